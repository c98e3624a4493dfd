"""A telemetry message's fields as `Samples`, in whichever form a source has written them.

A sample needs its time and its current. Anything else that cannot be read is left out, and costs only itself.
"""

import contextlib
import math
from collections import Counter
from datetime import UTC, datetime
from typing import Any, NamedTuple

import msgpack
import numpy as np

from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.logs.log import Samples
from twin.logs.unix_time import SECONDS, unix_unit
from twin.models.model import MAX_SERIES
from twin.text.spelling import nearest_key

MAX_BATCH = 10_000
MAX_CELLS = MAX_SERIES
MAX_MAGNITUDE = 1e15
LEAST_DIVISOR_V = 0.5
"""A lower voltage is a sensor that has dropped out, and cannot turn a power into a current."""
FIELDS = ("time_s", "current_a", "power_w", "voltage_v", "temperature_c", "cell_voltages_v", "bms_soc", "starts_log")

_MAX_TIME = 5e18  # the year 2128, in nanoseconds
_MAX_CELL_VOLTAGES = 2_000_000  # more than a message holds, so only rows that were filled in can pass it
_PLAIN = frozenset((int, float, type(None)))
_SHAPES = "Send one value for each, or lists of one length."


class Remark(NamedTuple):
    """How a field was read, if not as it stands. Its source's owner should be told once for each kind and field."""

    kind: str
    field: str
    message: str


class Columns:
    """Reads one message. `remarks` fills as it does."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self.remarks: list[Remark] = []
        self._fields = fields
        self._batch = type(fields.get("time_s")) is list
        self._rows = len(fields["time_s"]) if self._batch else 1

    def samples(self, earlier_v: float = math.nan) -> Samples:
        """Raises PacktwinError unless every sample has a time and a current.

        A power is divided by its own voltage, or else by the latest, which before this message was `earlier_v`.
        """
        fields = self._fields
        if not 1 <= self._rows <= MAX_BATCH:
            raise PacktwinError(f"a batch holds 1 to {MAX_BATCH:,} samples, and this one {self._rows:,}.")
        time_s = self._in_seconds(self._required("time_s", _MAX_TIME))
        if "voltage_v" not in fields:
            advice = self._misspelling("voltage_v")
            self._remark("unreadable_value", "voltage_v", f"is missing, so only the charge is counted.{advice}")
        if type(fields.get("voltage_v")) is list:
            self._values("voltage_v")
        voltage_v = self._optional("voltage_v")
        voltage_v = np.full(self._rows, math.nan) if voltage_v is None else voltage_v
        if fields.get("current_a") is None and "power_w" in fields:
            current_a = _current_of(self._required("power_w"), voltage_v, earlier_v)
        else:
            current_a = self._required("current_a")
        return Samples(time_s, current_a, voltage_v, self._optional("temperature_c"), self._cells())

    def _values(self, name: str) -> list[Any]:
        """The field's value for each sample. Raises PacktwinError if it has another shape than the time."""
        value = self._fields[name]
        if (type(value) is list) != self._batch:
            listed, single = ("time_s", name) if self._batch else (name, "time_s")
            raise PacktwinError(f"{listed} is a list, and {single} is not. {_SHAPES}")
        if self._batch and len(value) != self._rows:
            raise PacktwinError(f"{name} has {len(value):,} values, and time_s has {self._rows:,}. {_SHAPES}")
        return value if self._batch else [value]

    def _required(self, name: str, most: float = MAX_MAGNITUDE) -> Floats:
        if name not in self._fields:
            raise PacktwinError(
                f"{name} is missing. Telemetry needs time_s, and current_a or power_w.{self._misspelling(name)}"
            )
        values = self._values(name)
        column = self._numbers(name, values)
        largest = np.abs(column).max()
        if math.isnan(largest):
            wanted = "a number or an ISO 8601 time" if name == "time_s" else "a number"
            raise PacktwinError(f"{name} holds {_shown(values[np.isnan(column).argmax()])}, which is not {wanted}.")
        if largest > most:
            raise PacktwinError(f"{name} holds a number beyond {most:g}.")
        return column

    def _optional(self, name: str) -> Floats | None:
        value = self._fields.get(name)
        if value is None:
            return None
        if self._batch and name == "temperature_c" and type(value) is not list:
            return self._measured(name, [value]).repeat(self._rows)
        try:
            return self._measured(name, self._values(name))
        except PacktwinError as error:
            self._remark("unreadable_value", name, f"is left out: {error}")
            return None

    def _cells(self) -> Floats | None:
        name = "cell_voltages_v"
        value = self._fields.get(name)
        if value is None or value == []:
            return None
        rows = value if self._batch and type(value) is list else [value]
        rows = [row.split(",") if type(row) is str and "," in row else row for row in rows]
        lengths = Counter(len(row) for row in rows if type(row) is list and row)
        cells = lengths.most_common(1)[0][0] if lengths else 0
        if cells > MAX_CELLS:
            raise PacktwinError(f"{name} has {cells:,} cells, and must have 1 to {MAX_CELLS:,}.")
        usable = len(rows) == self._rows and 0 < cells * self._rows <= _MAX_CELL_VOLTAGES
        if not usable or lengths[cells] + rows.count(None) + rows.count([]) < len(rows):
            self._remark("unreadable_value", name, "is left out where it is not a list with a voltage for each cell.")
        if not usable:
            return None
        # In a row of another length, nothing says which cell is missing.
        whole = (row if type(row) is list and len(row) == cells else [None] * cells for row in rows)
        return self._measured(name, [voltage for row in whole for voltage in row]).reshape(self._rows, cells)

    def _measured(self, name: str, values: list[Any]) -> Floats:
        """NaN for what is not a measurement."""
        column = self._numbers(name, values)
        unusable = np.flatnonzero(~(np.abs(column) <= MAX_MAGNITUDE))
        column[unusable] = math.nan
        odd = (value for row in unusable.tolist() if (value := values[row]) is not None and value == value)
        if (first := next(odd, None)) is not None:
            self._remark("unreadable_value", name, f"holds {_shown(first)}. Such a value is taken as not measured.")
        return column

    def _numbers(self, name: str, values: list[Any]) -> Floats:
        if _PLAIN.issuperset(map(type, values)):
            return np.array(values, dtype=np.float64)
        column = np.array([as_number(value) for value in values])
        if any(type(values[row]) is str for row in np.flatnonzero(np.isfinite(column)).tolist()):
            self._remark("number_as_text", name, "comes as text, and is read as a number.")
        if name == "time_s" and len(dated := np.flatnonzero(np.isnan(column))):
            column[dated] = [_date_s(values[row]) for row in dated.tolist()]
            self._remark("time_unit", name, "is a date, and is read as seconds since 1970. Without a zone it is UTC.")
        return column

    def _in_seconds(self, times: Floats) -> Floats:
        if (unit := unix_unit(times.max())) is SECONDS:
            return times
        self._remark("time_unit", "time_s", f"counts {unit.name} since 1970, and is turned into seconds.")
        if unix_unit(times.min()) is unit:
            return times / unit.per_second
        return np.array([time / unix_unit(time).per_second for time in times.tolist()])

    def _misspelling(self, name: str) -> str:
        others = [key for key in self._fields if type(key) is str and key not in FIELDS][:20]
        meant = next((key for key in others if nearest_key(key, FIELDS) == name), None)
        return f' Did you mean "{name}" by {_shown(meant)}?' if meant else ""

    def _remark(self, kind: str, name: str, message: str) -> None:
        self.remarks.append(Remark(kind, name, f"{name} {message}"))


def as_number(value: Any) -> float:
    """A number, also if it is written as text. NaN for anything else."""
    if type(value) in (float, int, str):
        with contextlib.suppress(ValueError):
            return float(value)
    return math.nan


def _date_s(value: Any) -> float:
    if isinstance(value, msgpack.Timestamp):
        return float(value.to_unix())
    if type(value) is str and len(value) > len("2026-01-31"):  # a day alone cannot time a sample
        with contextlib.suppress(ValueError):
            moment = datetime.fromisoformat(value.strip())
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return math.nan


def _current_of(power_w: Floats, voltage_v: Floats, earlier_v: float) -> Floats:
    known_v = np.r_[earlier_v, voltage_v]
    rows = np.flatnonzero(known_v >= LEAST_DIVISOR_V)
    if not len(rows):
        raise PacktwinError("power_w gives no current until a voltage_v has come.")
    latest = np.maximum(np.searchsorted(rows, np.arange(1, len(known_v)), side="right") - 1, 0)
    current_a: Floats = power_w / known_v[rows[latest]]
    return current_a


def _shown(value: Any) -> str:
    return {type(None): "null", list: "a list", dict: "a map"}.get(type(value)) or f"{value!r:.40}"
