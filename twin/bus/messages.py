"""What sources put on the bus, `telemetry`, `info` and `sync`, and the limits on them.

Decoding trusts nothing: any payload gives either a checked value or a PacktwinError that says what is wrong.
"""

import codecs
import math
from typing import Any, NamedTuple, Self

import msgpack
import numpy as np
import orjson
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from twin.arrays import Floats
from twin.bus.plain_telemetry import read_plain
from twin.bus.profiles import period_s
from twin.bus.telemetry_columns import FIELDS, MAX_BATCH, Columns, Remark, as_number
from twin.errors import PacktwinError
from twin.logs.log import Samples
from twin.models.model import MAX_SERIES, first_fault

MAX_MESSAGE_BYTES = 2_000_000
MAX_INFO_BYTES = 16_000
MAX_NESTING = 8

_MEASURED = ("time_s", "current_a", "voltage_v", "temperature_c", "cell_voltages_v")
_KNOWN = frozenset(FIELDS)
_PLAIN = frozenset((*_MEASURED, "bms_soc"))
_MSGPACK_MAPS = frozenset((*range(0x80, 0x90), 0xDE, 0xDF))
_MSGPACK_NUMBER_BYTES = 9


class Telemetry(NamedTuple):
    """One message's samples, and the BMS's own state of charge at the last of them, if it gave one."""

    samples: Samples
    bms_soc: float | None


class Frame(NamedTuple):
    """Telemetry as a node takes it."""

    last: tuple[float, float, float, float | None]
    """The last sample's time, current, voltage and temperature."""
    rows: Floats
    """The same four for each sample, with NaN for None."""
    cells_v: Floats | None
    bms_soc: float | None
    starts_log_s: float = math.nan
    """The first sample's time, if the source says that a log begins with it."""
    remarks: tuple[Remark, ...] = ()

    @property
    def samples(self) -> Samples:
        """As columns."""
        time_s, current_a, voltage_v, temperature_c = self.rows.T
        return Samples(time_s, current_a, voltage_v, None if self.last[3] is None else temperature_c, self.cells_v)

    def in_seconds(self, per_second: float) -> Self:
        """With its times divided by so much."""
        return self._replace(last=(self.last[0] / per_second, *self.last[1:]), rows=self.rows / (per_second, 1, 1, 1))


class StrictMessage(BaseModel):
    """A small message whose values are checked strictly."""

    model_config = ConfigDict(frozen=True, extra="ignore", strict=True, allow_inf_nan=False)

    @classmethod
    def checked(cls, **fields: Any) -> Self:
        """Like the constructor, but raises PacktwinError for a bad field."""
        return cls._of(fields)

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        """Read a message. An empty one, which clears a retained topic, says nothing."""
        return cls.with_unknown_keys(payload)[0]

    @classmethod
    def with_unknown_keys(cls, payload: bytes) -> tuple[Self, tuple[str, ...]]:
        """Like `decode`, with the keys that were ignored."""
        fields = decode_map(payload, MAX_INFO_BYTES) if payload else {}
        return cls._of(fields), tuple(str(key) for key in fields if key not in cls.model_fields)

    def encode(self) -> bytes:
        """The JSON of the fields that are set."""
        return orjson.dumps(self.model_dump(exclude_none=True))

    @classmethod
    def _of(cls, fields: dict[str, Any]) -> Self:
        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            raise PacktwinError(first_fault(error).replace("..", ".")) from error


class Info(StrictMessage):
    """What a source says of its battery. `model` is a name that the node knows, never a path."""

    model: str | None = Field(default=None, min_length=1, max_length=128)
    series: int | None = Field(default=None, ge=1, le=MAX_SERIES)
    capacity_ah: float | None = Field(default=None, ge=1e-6, le=1e7)
    full_v: float | None = Field(default=None, gt=0, le=1e7)
    empty_v: float | None = Field(default=None, gt=0, le=1e7)
    learn: bool | None = None
    initial_soc: float | None = Field(default=None, ge=0, le=1)
    profile: str | None = None
    reserve_soc: float | None = Field(default=None, ge=0, le=1)
    min_v: float | None = Field(default=None, gt=0, le=1e7)
    max_v: float | None = Field(default=None, gt=0, le=1e7)
    min_cell_v: float | None = Field(default=None, gt=0, le=1e7)
    max_cell_v: float | None = Field(default=None, gt=0, le=1e7)
    min_temperature_c: float | None = Field(default=None, ge=-100, le=200)
    max_temperature_c: float | None = Field(default=None, ge=-100, le=200)
    min_charging_c: float | None = Field(default=None, ge=-100, le=200)

    def without_stops(self) -> Self:
        """What the battery is, apart from where its owner stops it."""
        return self.model_copy(
            update={key: None for key in Info.model_fields if key.startswith(("reserve", "min", "max"))}
        )

    @field_validator("series", mode="before")
    @classmethod
    def _whole(cls, series: object) -> object:
        return int(series) if isinstance(series, float) and series.is_integer() else series

    @field_validator("profile")
    @classmethod
    def _known(cls, profile: str | None) -> str | None:
        if profile is not None:
            period_s(profile)
        return profile

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.full_v and self.empty_v and self.full_v <= self.empty_v:
            raise ValueError("full_v must be above empty_v")
        for quantity in ("v", "cell_v", "temperature_c"):
            low, high = getattr(self, f"min_{quantity}"), getattr(self, f"max_{quantity}")
            if low is not None and high is not None and high <= low:
                raise ValueError(f"min_{quantity} must be below max_{quantity}")
        return self


class Sync(StrictMessage):
    """A battery's state of charge now. A node obeys each `id` once, and repeats it in the event that answers."""

    soc: float
    id: str | None = Field(default=None, min_length=1, max_length=64)

    @field_validator("soc")
    @classmethod
    def _fraction(cls, soc: float) -> float:
        if not 0 <= soc <= 1:
            raise ValueError(f"{soc:g} is not a fraction from 0 to 1. For 80 %, give 0.8")
        return soc


def encode_json(fields: dict[str, Any]) -> bytes:
    """A JSON payload. It takes numpy's numbers and arrays, and writes NaN as null."""
    return orjson.dumps(fields, option=orjson.OPT_SERIALIZE_NUMPY)


def encode_telemetry(samples: Samples, bms_soc: float | None = None, *, starts_log: bool = False) -> bytes:
    """A msgpack payload: plain values for one sample, lists for several. Send at most `longest_batch` samples."""
    rows = 0 if len(samples) == 1 else slice(None)
    fields = {name: column[rows].tolist() for name in _MEASURED if (column := getattr(samples, name)) is not None}
    if bms_soc is not None:
        fields["bms_soc"] = float(bms_soc)
    if starts_log:
        fields["starts_log"] = True
    payload: bytes = msgpack.packb(fields)
    return payload


def longest_batch(samples: Samples) -> int:
    """The most rows of these samples that one message can hold."""
    cells = 0 if samples.cell_voltages_v is None else samples.cell_voltages_v.shape[1]
    return min(MAX_BATCH, MAX_MESSAGE_BYTES // (_MSGPACK_NUMBER_BYTES * (len(_PLAIN) + cells)))


def decode_telemetry(payload: bytes) -> Telemetry:
    """Read a msgpack or JSON `telemetry` message. Raises PacktwinError unless each sample has a time and a current."""
    fields = decode_map(payload)
    return Telemetry(_columns(fields).samples(), _bms_soc(fields.get("bms_soc")))


def decode_frame(payload: bytes, earlier_v: float = math.nan) -> Frame:
    """Like `decode_telemetry`, and several times quicker for a message of plain numbers.

    `earlier_v` is the battery's last voltage, for a power that comes without one.
    """
    fields = decode_map(payload)
    bms_soc = _bms_soc(fields.get("bms_soc"))
    if _PLAIN.issuperset(fields) and (plain := read_plain(fields)):
        return Frame(*plain, bms_soc)
    columns = _columns(fields)
    samples = columns.samples(earlier_v)
    measured_c = samples.temperature_c
    temperature_c = np.full(len(samples), math.nan) if measured_c is None else measured_c
    rows = np.array([samples.time_s, samples.current_a, samples.voltage_v, temperature_c]).T
    time_s, current_a, voltage_v, last_c = rows[-1].tolist()
    last = time_s, current_a, voltage_v, None if measured_c is None else last_c
    starts_log_s = rows.item(0, 0) if fields.get("starts_log") is True else math.nan
    return Frame(last, rows, samples.cell_voltages_v, bms_soc, starts_log_s, tuple(columns.remarks))


def _columns(fields: dict[str, Any]) -> Columns:
    if not _KNOWN.issuperset(fields):
        _check_nesting([value for name, value in fields.items() if name not in _KNOWN])
    return Columns(fields)


def decode_map(payload: bytes, max_bytes: int = MAX_MESSAGE_BYTES) -> dict[str, Any]:
    """Read any msgpack or JSON map. Raises PacktwinError for anything else."""
    if len(payload) > max_bytes:
        raise PacktwinError(f"the message has {len(payload):,} bytes, and the limit is {max_bytes:,}.")
    try:
        if payload and payload[0] in _MSGPACK_MAPS:
            fields = msgpack.unpackb(payload, max_array_len=MAX_BATCH, max_map_len=MAX_BATCH)
        else:
            fields = orjson.loads(payload.removeprefix(codecs.BOM_UTF8))
    except (ValueError, TypeError, OverflowError) as error:
        reason = str(error)[:120] or "it is damaged or nested too deeply"
        raise PacktwinError(f"the message cannot be read as JSON or msgpack: {reason}.") from None
    if type(fields) is not dict:
        raise PacktwinError("the message must be a map of names to values.")
    return fields


def _bms_soc(value: object) -> float | None:
    """The figure is only shown beside the estimate, so a bad one must not cost the message's charge."""
    if value is None:
        return None
    soc = as_number(value[-1] if type(value) is list and value else value)
    return soc if 0 <= soc <= 1 else None


def _check_nesting(values: list[Any]) -> None:
    for _ in range(MAX_NESTING):
        inner = [value.values() if type(value) is dict else value for value in values if type(value) in (dict, list)]
        if not inner:
            return
        values = [item for items in inner for item in items]
    raise PacktwinError(f"the message is nested more than {MAX_NESTING} deep.")
