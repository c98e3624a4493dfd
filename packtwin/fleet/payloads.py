"""Payloads as a view reads them: anyone may have published them, so a field that makes no sense is absent."""

from typing import Any

from twin.bus.messages import decode_map
from twin.bus.telemetry_columns import MAX_MAGNITUDE
from twin.errors import PacktwinError
from twin.text.escaping import printable

MAX_TEXT = 300

SOH_SOURCES = ("rated", "curve", "ends")
"""From the least sure to the surest."""
Fields = dict[str, Any]
_SOC_OVERSHOOT = 0.5


def read_fields(payload: bytes) -> Fields | None:
    """The map in a payload, or None if it holds anything else."""
    try:
        return decode_map(payload)
    except PacktwinError:
        return None


def number(value: object) -> float | None:
    """The value, if it is a number of a sensible size."""
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= MAX_MAGNITUDE:
        return float(value)
    return None


def soh_source(fields: Fields) -> str:
    """What an estimate's health rests on: one of `SOH_SOURCES`, or empty if its node does not say."""
    return str(fields["soh_source"]) if fields.get("soh_source") in SOH_SOURCES else ""


def fraction(value: object) -> float | None:
    """The value, if it could be a state of charge. A filter may stray a little past empty or full."""
    share = number(value)
    return share if share is not None and -_SOC_OVERSHOOT <= share <= 1 + _SOC_OVERSHOOT else None


def text(value: object, limit: int = MAX_TEXT) -> str:
    """The value as one short line, with control characters spelt out so that no terminal obeys them."""
    if not isinstance(value, str):
        return ""
    line = printable(value[: limit + 1])
    return line if len(line) <= limit else f"{line[: limit - 1]}…"
