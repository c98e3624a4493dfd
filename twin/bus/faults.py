"""The `faults` message, which lists what is wrong with a battery now."""

from typing import Any

from twin.bus.messages import decode_map, encode_json
from twin.errors import PacktwinError

MOST_FAULTS = 100

_WORDS = ("kind", "severity", "message", "remedy")


def encode_faults(faults: list[dict[str, Any]]) -> bytes:
    """The payload for the first MOST_FAULTS of them."""
    return encode_json({"faults": faults[:MOST_FAULTS]})


def faults_in(fields: dict[str, Any]) -> list[dict[str, Any]]:
    """The entries of a message that have a kind, a severity, a message and a remedy. Anyone may have sent it."""
    listed = fields.get("faults")
    return [
        fault
        for fault in (listed[:MOST_FAULTS] if isinstance(listed, list) else ())
        if isinstance(fault, dict) and all(isinstance(fault.get(name), str) for name in _WORDS)
    ]


def decode_faults(payload: bytes) -> list[dict[str, Any]]:
    """The faults in a payload, and none if it is cleared or cannot be read."""
    try:
        return faults_in(decode_map(payload))
    except PacktwinError:
        return []


def identity(fault: dict[str, Any]) -> str:
    """What stays the same while a fault lasts and its figures change."""
    if "cell_v" in fault:  # it goes from cell to cell
        return str(fault["kind"])
    figures = sorted(fault.keys() - {*_WORDS, "since_s", "sensor", "cell"})
    return " ".join(map(str, (fault["kind"], fault.get("sensor", ""), fault.get("cell", ""), *figures)))
