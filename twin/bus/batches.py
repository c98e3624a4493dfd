"""Counting and dividing the samples of a message that has been encoded already."""

from typing import Any

import msgpack

from twin.bus import topics
from twin.bus.messages import decode_map
from twin.errors import PacktwinError


def samples_in(topic: str, payload: bytes) -> int:
    """How many samples a message holds: none unless it is telemetry."""
    time_s = _telemetry(topic, payload).get("time_s")
    return len(time_s) if isinstance(time_s, list) else int(time_s is not None)


def halves(topic: str, payload: bytes) -> list[bytes]:
    """Two messages that say together what a batch of telemetry says. Any other message has no halves."""
    fields = _telemetry(topic, payload)
    if not isinstance(time_s := fields.get("time_s"), list) or (count := len(time_s)) < 2:
        return []
    columns = {name: value for name, value in fields.items() if isinstance(value, list) and len(value) == count}
    first = fields | {name: value[: count // 2] for name, value in columns.items()}
    second = fields | {name: value[count // 2 :] for name, value in columns.items()}
    second.pop("starts_log", None)
    if "bms_soc" not in columns:  # it is of the last sample
        first.pop("bms_soc", None)
    return [msgpack.packb(first), msgpack.packb(second)]


def _telemetry(topic: str, payload: bytes) -> dict[str, Any]:
    try:
        return decode_map(payload) if (address := topics.parse(topic)) and address.kind == "telemetry" else {}
    except PacktwinError:
        return {}
