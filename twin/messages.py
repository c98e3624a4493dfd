"""What sources put on the bus, `telemetry` and `info`, and the limits on both.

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
from twin.errors import PacktwinError
from twin.log import Samples
from twin.model import MAX_SERIES, first_fault
from twin.profiles import period_s

MAX_MESSAGE_BYTES = 2_000_000
MAX_INFO_BYTES = 16_000
MAX_BATCH = 10_000
MAX_CELLS = MAX_SERIES
MAX_NESTING = 8
MAX_MAGNITUDE = 1e15

_REQUIRED = ("time_s", "current_a", "voltage_v")
_MEASURED = (*_REQUIRED, "temperature_c", "cell_voltages_v")
_KNOWN = frozenset((*_MEASURED, "bms_soc"))
_PLAIN = _KNOWN - {"cell_voltages_v"}
_NUMBERS = frozenset((int, float))
_NUMBERS_OR_NULL = _NUMBERS | {type(None)}
_MSGPACK_MAPS = frozenset((*range(0x80, 0x90), 0xDE, 0xDF))
_MSGPACK_NUMBER_BYTES = 9


class Telemetry(NamedTuple):
    """One message's samples, and the BMS's own state of charge at the last of them, if it gave one."""

    samples: Samples
    bms_soc: float | None


class Frame(NamedTuple):
    """Telemetry as a node takes it: no arrays are made for a lone sample without cell voltages."""

    last: tuple[float, float, float, float | None]
    """The last sample's time, current, voltage and temperature."""
    samples: Samples | None
    bms_soc: float | None
    starts_log_s: float = math.nan
    """The first sample's time, if the source says that a log begins with it."""


class Info(BaseModel):
    """What a source says of its battery. `model` is a name that the node knows, never a path."""

    model_config = ConfigDict(frozen=True, extra="ignore", strict=True, allow_inf_nan=False)

    model: str | None = Field(default=None, min_length=1, max_length=128)
    series: int | None = Field(default=None, ge=1, le=MAX_SERIES)
    capacity_ah: float | None = Field(default=None, ge=1e-6, le=1e7)
    full_v: float | None = Field(default=None, gt=0, le=1e7)
    empty_v: float | None = Field(default=None, gt=0, le=1e7)
    learn: bool | None = None
    initial_soc: float | None = Field(default=None, ge=0, le=1)
    profile: str | None = None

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
        return self

    @classmethod
    def checked(cls, **fields: Any) -> Self:
        """Like the constructor, but raises PacktwinError for a bad field."""
        return cls._of(fields)

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        """Read an `info` message. An empty one, which clears the retained topic, says nothing."""
        return cls._of(decode_map(payload, MAX_INFO_BYTES) if payload else {})

    def encode(self) -> bytes:
        """The JSON of the fields that are set."""
        return orjson.dumps(self.model_dump(exclude_none=True))

    @classmethod
    def _of(cls, fields: dict[str, Any]) -> Self:
        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            raise PacktwinError(first_fault(error).replace("..", ".")) from error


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
    return min(MAX_BATCH, MAX_MESSAGE_BYTES // (_MSGPACK_NUMBER_BYTES * (len(_KNOWN) + cells)))


def decode_telemetry(payload: bytes) -> Telemetry:
    """Read a msgpack or JSON `telemetry` message. Raises PacktwinError if any part of it cannot be used."""
    return _telemetry(decode_map(payload))


def decode_frame(payload: bytes) -> Frame:
    """Like `decode_telemetry`, and several times quicker for the commonest message."""
    fields = decode_map(payload)
    get = fields.get
    last: Any = get("time_s"), get("current_a"), get("voltage_v"), get("temperature_c")
    if _PLAIN.issuperset(fields):
        for value in last[:3] if last[3] is None else last:
            if type(value) not in _NUMBERS or not -MAX_MAGNITUDE <= value <= MAX_MAGNITUDE:
                break
        else:
            return Frame(last, None, _bms_soc(get("bms_soc")))
    samples, bms_soc = _telemetry(fields)
    temperature_c = None if samples.temperature_c is None else samples.temperature_c.item(-1)
    last = samples.time_s.item(-1), samples.current_a.item(-1), samples.voltage_v.item(-1), temperature_c
    return Frame(last, samples, bms_soc, samples.time_s.item(0) if get("starts_log") is True else math.nan)


def _telemetry(fields: dict[str, Any]) -> Telemetry:
    for name in _REQUIRED:
        if name not in fields:
            raise PacktwinError(f"{name} is missing. Telemetry needs time_s, current_a and voltage_v.")
    if not _KNOWN.issuperset(fields):
        _check_nesting([value for name, value in fields.items() if name not in _KNOWN])
    batch = type(fields["time_s"]) is list
    if batch and not 1 <= len(fields["time_s"]) <= MAX_BATCH:
        raise PacktwinError(f"a batch holds 1 to {MAX_BATCH:,} samples, and this one {len(fields['time_s']):,}.")
    read = _column if batch else _single
    time_s, current_a, voltage_v = (read(name, fields[name]) for name in _REQUIRED)
    temperature, cells = fields.get("temperature_c"), fields.get("cell_voltages_v")
    temperature_c = None if temperature is None else read("temperature_c", temperature)
    cell_voltages_v = None if cells is None or cells == [] else _cell_rows(cells if batch else [cells])
    samples = Samples(time_s, current_a, voltage_v, temperature_c, cell_voltages_v)
    return Telemetry(samples, _bms_soc(fields.get("bms_soc")))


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


def _single(name: str, value: object) -> Floats:
    if type(value) is list:
        raise PacktwinError(f"{name} is a list, and time_s is not. Send one value for each, or lists of one length.")
    return _column(name, [value])


def _column(name: str, values: object) -> Floats:
    if type(values) is not list:
        raise PacktwinError(f"time_s is a list, and {name} is not. Send one value for each, or lists of one length.")
    required = name in _REQUIRED
    if not (_NUMBERS if required else _NUMBERS_OR_NULL).issuperset(map(type, values)):
        raise PacktwinError(f"{name} holds something that is not a number.")
    column = np.array(values, dtype=np.float64)
    largest = (np.maximum if required else np.fmax).reduce(np.abs(column), initial=0.0)
    if math.isnan(largest):
        raise PacktwinError(f"{name} holds NaN.")
    if largest > MAX_MAGNITUDE:
        raise PacktwinError(f"{name} holds a number beyond {MAX_MAGNITUDE:g}.")
    return column


def _cell_rows(rows: object) -> Floats:
    if type(rows) is not list or set(map(type, rows)) != {list} or len(set(map(len, rows))) != 1:
        raise PacktwinError("cell_voltages_v must hold a list of voltages for each sample, all of one length.")
    if not 1 <= len(rows[0]) <= MAX_CELLS:
        raise PacktwinError(f"cell_voltages_v has {len(rows[0]):,} cells, and must have 1 to {MAX_CELLS:,}.")
    return _column("cell_voltages_v", [voltage for row in rows for voltage in row]).reshape(len(rows), -1)


def _bms_soc(value: object) -> float | None:
    """The figure is only shown beside the estimate, so a bad one must not cost the message's charge."""
    last = value[-1] if type(value) is list and value else value
    return float(last) if type(last) in _NUMBERS and isinstance(last, int | float) and 0 <= last <= 1 else None


def _check_nesting(values: list[Any]) -> None:
    for _ in range(MAX_NESTING):
        inner = [value.values() if type(value) is dict else value for value in values if type(value) in (dict, list)]
        if not inner:
            return
        values = [item for items in inner for item in items]
    raise PacktwinError(f"the message is nested more than {MAX_NESTING} deep.")
