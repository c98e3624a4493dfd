"""A battery's measurements over time: `Samples` as an estimator sees them, and a `Log`, which may hold a reference.

Current is positive on charge, and is the mean over the interval that ends at the sample's time. Current and
voltage are the whole battery's. NaN in an optional column means that it was not measured at that sample.

As read from a file: a test's time is preferred to a date. A date with dots has the day first, and with slashes the
order that runs without a jump is taken. A column without a unit is taken as s, A, V or °C, unless its values show
otherwise. Cells that are not named `cell_1_v` and onwards must add up to the voltage within 5 %. A thermometer that
stays at 0 or −40 is taken for an unconnected one.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from twin.arrays import Flags, Floats, Integers
from twin.errors import PacktwinError

POSSIBLE_TEMPERATURES_C = (-70.0, 120.0)
"""Outside this, a reading is a sensor that has dropped out."""


def as_floats(name: str, column: ArrayLike) -> Floats:
    """A caller's column as plain numbers. A masked value becomes NaN, a duration seconds, and a date Unix time.

    numpy's own conversion would give the value under a mask, and a time in its own unit, such as nanoseconds.
    """
    try:
        values = np.asarray(column)
        kind = getattr(getattr(column, "dtype", None), "kind", values.dtype.kind)  # pandas' zoned dates say it here
        if kind == "M":
            values = np.asarray(column, "datetime64[us]") - np.datetime64(0, "us")
        if kind in "mM":
            values = values / np.timedelta64(1, "s")
        if isinstance(column, np.ma.MaskedArray):
            values = np.where(column.mask, np.nan, values)
        return np.ascontiguousarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise PacktwinError(f"{name} must hold numbers: {error}") from error


@dataclass(frozen=True, eq=False)
class Samples:
    """Columns of one length. `cell_voltages_v` has a row for each sample and a column for each series stage."""

    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats | None = None
    cell_voltages_v: Floats | None = None

    def __post_init__(self) -> None:
        if self.time_s is None or self.current_a is None or self.voltage_v is None:
            raise PacktwinError("a log needs time_s, current_a and voltage_v. Give NaN for a value that is missing.")
        for name, column in self._columns().items():
            values = as_floats(name, column)
            dimensions = 2 if name == "cell_voltages_v" else 1
            if values.ndim != dimensions:
                raise PacktwinError(f"{name} has {values.ndim} dimensions, and needs {dimensions}.")
            if name != "time_s" and len(values) != len(self):
                raise PacktwinError(f"{name} has {len(values)} rows, and time_s has {len(self)}.")
            object.__setattr__(self, name, values)

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | Flags | Integers) -> Self:
        if isinstance(rows, int | np.integer | str):
            raise PacktwinError("a log takes slices, as in log[10:20]. Read its values by column, as in log.time_s[0].")
        return replace(self, **{name: column[rows] for name, column in self._columns().items()})

    @property
    def dt_s(self) -> Floats:
        """The interval that ends at each sample: zero for the first."""
        return np.diff(self.time_s, prepend=self.time_s[:1])

    def _columns(self) -> dict[str, Floats]:
        values = ((column.name, getattr(self, column.name)) for column in fields(self) if not column.kw_only)
        return {name: column for name, column in values if column is not None}


@dataclass(frozen=True, eq=False)
class Log(Samples):
    """A battery's measurements, as columns of one length that can be sliced together. NaN is a missing value.

    Args:
        time_s: The times in seconds. numpy's durations are taken as seconds, and its dates as Unix time.
        current_a: The whole battery's current in A: positive on charge, and the mean over the interval that ends at the
            sample.
        voltage_v: The whole battery's voltage in V.
        temperature_c: The cells' temperature in °C.
        cell_voltages_v: The cells' voltages in V, with a column for each cell in series.
        soc_ref: The reference state of charge, from 0 to 1, for fitting and scoring. No estimator sees it.
        name: What messages call this log.
        epoch_s: The Unix time at which `time_s` is zero, if the log has dates beside its own count of seconds.

    Raises PacktwinError for a column that does not hold numbers, or has another length.
    """

    soc_ref: Floats | None = None
    name: str = field(default="log", kw_only=True)
    epoch_s: float | None = field(default=None, kw_only=True)

    def dated(self) -> Self:
        """The same log with Unix time as its `time_s`. Without an `epoch_s`, it stays as it is."""
        if self.epoch_s is None:
            return self
        return replace(self, time_s=np.round(self.time_s + self.epoch_s, 6), epoch_s=None)

    def samples(self) -> Samples:
        """The measurements without the reference: all that an estimator may see."""
        return Samples(self.time_s, self.current_a, self.voltage_v, self.temperature_c, self.cell_voltages_v)
