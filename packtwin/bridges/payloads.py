"""Turns a logger's MQTT messages into readings, as a mapping says."""

import math
import re
from typing import Any, NamedTuple

import orjson
from paho.mqtt.client import topic_matches_sub

from packtwin.bridges.mapping import DEVICE, NUMBER, CurrentSource, Mapping, Source
from packtwin.bridges.readings import Quantity, Reading
from twin.errors import PacktwinError
from twin.models.model import MAX_SERIES

MAX_PAYLOAD_BYTES = 2**18  # a list of 2,000 cells takes a twentieth of this

_NO_VALUE = {"", "nan", "none", "null", "unavailable", "unknown"}
_LISTS = {Quantity.TEMPERATURE, Quantity.CELLS}
_NUMBERS_A_TOPIC = 10_000
_VOLTS = {"V": (1.0, 0.0), "mV": (1e-3, 0.0)}
# For each table, the units that its `unit_topic` may name, each with its scale and offset.
_UNITS = {
    "current_a": {"A": (1.0, 0.0), "mA": (1e-3, 0.0)},
    "power_w": {"W": (1.0, 0.0), "kW": (1e3, 0.0), "mW": (1e-3, 0.0)},
    "voltage_v": _VOLTS,
    "cell_voltages_v": _VOLTS,
    "temperature_c": {"°C": (1.0, 0.0), "°F": (5 / 9, -160 / 9), "K": (1.0, -273.15)},
}


class _Extraction(NamedTuple):
    """One topic of one of the mapping's tables."""

    pattern: re.Pattern[str]
    table: str
    source: Source
    place: int
    """Which of the table's topics it is."""


class Decoder:
    """Decodes the messages of one logger. The mapping has been put `under` its prefix."""

    def __init__(self, mapping: Mapping) -> None:
        self.capacity_ah: float | None = None
        """The last that the logger has given."""
        self.fault: str | None = None
        """What was left out of the last message, if any of it could not be read."""
        self._mapping = mapping
        self._tables = {
            name: table for name, table in mapping.tables.items() if name != "power_w" or not mapping.current_a
        }
        # The age comes first, as it may share a payload with the values that it is about.
        tables = sorted(self._tables.items(), key=lambda item: item[0] != "data_age_s")
        self._taps = [
            _Extraction(_pattern(topic), name, source, place)
            for name, source in tables
            for place, topic in enumerate(source.topic)
        ]
        self._unit_taps = [(_pattern(source.unit_topic), name) for name, source in tables if source.unit_topic]
        self._units: dict[str, str] = {}
        self._unitless: dict[str, dict[str, bytes]] = {}  # the last payload on each topic of a table
        self._is_old = False

    @property
    def filters(self) -> list[str]:
        """The topic filters to subscribe to. None covers another, or a message would come twice."""
        topics = [topic for source in self._tables.values() for topic in source.topics]
        topics += [self._mapping.alive_topic] if self._mapping.alive_topic else []
        levels = (
            ["+" if NUMBER in level or DEVICE in level else level for level in topic.split("/")] for topic in topics
        )
        filters = list(dict.fromkeys(map("/".join, levels)))
        return [own for own in filters if not any(other != own and topic_matches_sub(other, own) for other in filters)]

    def is_unit(self, topic: str) -> bool:
        """Whether the topic names a quantity's unit, which holds however old the message is."""
        return any(pattern.fullmatch(topic) for pattern, _ in self._unit_taps)

    def decode(self, topic: str, payload: bytes) -> list[Reading] | None:
        """The readings in a message: an empty list for a sign of life, None if it says nothing about the battery.

        Raises PacktwinError if the current is not what the mapping expects. Any other value is left out then.
        """
        self.fault, readings = None, []
        for pattern, table in self._unit_taps:
            if pattern.fullmatch(topic) and (unit := str(_parse(payload) or "")) != self._units.get(table):
                self._units[table] = unit
                # A unit may follow the first value that it is about.
                again = (self.decode(*message) for message in self._unitless.pop(table, {}).items())
                return [reading for readings in again for reading in readings or ()] or None
        for tap in self._taps:
            if not (found := tap.pattern.fullmatch(topic)) or (values := self._read(tap, payload)) is None:
                continue
            if tap.source.unit_topic and tap.table not in self._units:
                self._unitless.setdefault(tap.table, {})[topic] = payload
            if tap.table == "capacity_ah":
                self.capacity_ah = next((value for value in values if value > 0), self.capacity_ah)
            elif tap.table == "data_age_s":
                self._is_old = bool(values) and values[0] > self._mapping.timeout_s
                readings += [Reading(Quantity.CURRENT, ()), Reading(Quantity.VOLTAGE, ())] if self._is_old else []
            elif not self._is_old:
                quantity = Quantity.CURRENT if tap.table == "power_w" else Quantity(tap.table)
                is_one_of_many = quantity in _LISTS and (found.groups() or len(tap.source.topic) > 1)
                number = tap.place * _NUMBERS_A_TOPIC + int(next(iter(found.groups()), 0)) if is_one_of_many else None
                readings.append(Reading(quantity, values, number))
        return readings if readings or topic == self._mapping.alive_topic else None

    def _read(self, tap: _Extraction, payload: bytes) -> tuple[float, ...] | None:
        try:
            units, unit = _UNITS.get(tap.table), self._units.get(tap.table)
            if units and unit and unit not in units:
                raise PacktwinError(f"{tap.table} should be in {' or '.join(units)}, and is in {unit!r:.20}")
            scale, offset = units[unit] if units and unit else (1.0, 0.0)
            values = _values(_parse(payload), tap.table, tap.source)
            return values and tuple(value * scale + offset for value in values)
        except PacktwinError as error:
            if isinstance(tap.source, CurrentSource):
                raise
            self.fault = str(error)
            return ()


def _pattern(topic: str) -> re.Pattern[str]:
    return re.compile("([0-9]{1,4})".join(map(re.escape, topic.split(NUMBER))))


def _parse(payload: bytes) -> Any:
    """JSON, or else the payload as text."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise PacktwinError(f"the payload is over the limit of {MAX_PAYLOAD_BYTES // 1024} kB")
    text = payload.decode("utf-8-sig", errors="replace").strip("\0 \t\r\n")
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        return text


def _values(document: Any, quantity: str, source: Source) -> tuple[float, ...] | None:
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
    return valid if quantity == Quantity.TEMPERATURE or len(valid) == len(values) else ()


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


def _items(entry: Any, quantity: str) -> list[Any]:
    if quantity in _LISTS and isinstance(entry, list):
        return entry
    if quantity == Quantity.CELLS and isinstance(entry, str):
        return list(entry.split(","))
    return [entry]


def _number(item: Any, quantity: str) -> float:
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
