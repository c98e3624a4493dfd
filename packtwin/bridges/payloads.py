"""Turns a logger's MQTT messages into readings, as a mapping says."""

import math
import re
from typing import Any

import orjson

from packtwin.bridges.mapping import NUMBER, CurrentSource, Mapping, Source
from packtwin.bridges.readings import Quantity, Reading
from twin.errors import PacktwinError
from twin.model import MAX_SERIES

MAX_PAYLOAD_BYTES = 2**18  # a list of 2,000 cells takes a twentieth of this

_NO_VALUE = {"", "nan", "none", "null", "unavailable", "unknown"}
_LISTS = {Quantity.TEMPERATURE, Quantity.CELLS}


class Decoder:
    """Decodes the messages of one logger. The mapping's prefix has been filled in."""

    def __init__(self, mapping: Mapping) -> None:
        self._alive_topic = mapping.alive_topic
        self._sources = [(_pattern(source.topic), quantity, source) for quantity, source in mapping.sources.items()]

    @property
    def filters(self) -> list[str]:
        """The topic filters to subscribe to."""
        topics = [source.topic for _, _, source in self._sources] + ([self._alive_topic] if self._alive_topic else [])
        levels = (["+" if level == NUMBER else level for level in topic.split("/")] for topic in topics)
        return list(dict.fromkeys(map("/".join, levels)))

    def decode(self, topic: str, payload: bytes) -> list[Reading] | None:
        """The readings in a message: an empty list for a sign of life, None if it says nothing about the battery.

        Raises PacktwinError if the payload is not what the mapping expects.
        """
        readings = []
        for pattern, quantity, source in self._sources:
            found = pattern.fullmatch(topic)
            if found and (values := _values(_parse(payload), quantity, source)) is not None:
                readings.append(Reading(quantity, values, int(found[1]) if found.groups() else None))
        return readings if readings or topic == self._alive_topic else None


def _pattern(topic: str) -> re.Pattern[str]:
    return re.compile("/".join("([0-9]{1,4})" if level == NUMBER else re.escape(level) for level in topic.split("/")))


def _parse(payload: bytes) -> Any:
    """JSON, or else the payload as text."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise PacktwinError(f"the payload is over the limit of {MAX_PAYLOAD_BYTES // 1024} kB")
    text = payload.decode("utf-8-sig", errors="replace").strip("\0 \t\r\n")
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        return text


def _values(document: Any, quantity: Quantity, source: Source) -> tuple[float, ...] | None:
    """The values of a quantity: none if the logger marks them invalid, None if this message does not have them."""
    if source.path and not _is_no_value(document):
        if not isinstance(document, dict | list):
            raise PacktwinError(f"{quantity} should be in a JSON object, and the payload is {_shown(document)}")
        try:
            entries = [_follow(document, path) for path in source.path]
        except LookupError:
            return None
    else:
        entries = [document]
    items = [item for entry in entries for item in _items(entry, quantity)]
    if len(items) > MAX_SERIES:
        raise PacktwinError(f"{quantity} has {len(items)} values, and the limit is {MAX_SERIES}")
    sign = -1.0 if isinstance(source, CurrentSource) and source.positive_on == "discharge" else 1.0
    values = [sign * (_number(item, quantity) * source.scale + source.offset) + 0.0 for item in items]  # never -0.0
    valid = tuple(filter(math.isfinite, values))
    # One dead probe leaves the others usable, but a missing cell would shift every cell after it.
    return valid if quantity is Quantity.TEMPERATURE or len(valid) == len(values) else ()


def _follow(document: Any, path: str) -> Any:
    """The entry at a path such as `pack.cells[0].mV`. Raises LookupError if there is none."""
    if isinstance(document, dict) and path in document:  # a key may have dots of its own
        return document[path]
    for step in re.findall(r"[^.\[\]]+", path.removeprefix("$")):
        if isinstance(document, list) and step.isdecimal():
            document = document[int(step)]
        elif isinstance(document, dict):
            document = document[step]
        elif document is not None:
            raise LookupError(step)
    return document


def _items(entry: Any, quantity: Quantity) -> list[Any]:
    if quantity in _LISTS and isinstance(entry, list):
        return entry
    if quantity is Quantity.CELLS and isinstance(entry, str):
        return list(entry.split(","))
    return [entry]


def _number(item: Any, quantity: Quantity) -> float:
    if _is_no_value(item):
        return math.nan
    if isinstance(item, int | float | str) and not isinstance(item, bool):
        try:
            return float(item)
        except ValueError:
            pass
    advice = ". Give its path in the mapping" if isinstance(item, dict) else ""
    raise PacktwinError(f"{quantity} should be a number, and is {_shown(item)}{advice}")


def _is_no_value(entry: Any) -> bool:
    return entry is None or (isinstance(entry, str) and entry.strip().lower() in _NO_VALUE)


def _shown(entry: Any) -> str:
    kinds: dict[type, str] = {dict: "a JSON object", list: "a list"}
    return kinds.get(type(entry)) or f"{entry!r:.40}"
