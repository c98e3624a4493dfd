"""Which loggers are on a broker, from the last payload on each of its topics. Nothing here does any I/O on the bus."""

import contextlib
import fnmatch
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from packtwin.bridges import statestream
from packtwin.bridges.devices import devices_among, lacks_device
from packtwin.bridges.mapping import BUILT_IN, PLACEHOLDER, Mapping, built_in_names, load_mapping, match_names
from packtwin.bridges.namesakes import Namesakes
from packtwin.bridges.payloads import Decoder
from packtwin.bridges.readings import LatestReadings, Quantity
from twin.errors import PacktwinError

Heard = dict[str, bytes]


@dataclass(frozen=True)
class Found:
    """A logger, and what it last said of its battery."""

    settings: dict[str, Any]
    """Keys of `BridgeSettings`: `bridge` and `prefix`, and `device`, `entities` or `invert_current` where needed."""
    voltage_v: float | None = None
    current_a: float | None = None
    """Positive on charge, if the settings are right."""
    cell_voltages_v: tuple[float, ...] = ()
    """Empty unless they are all there."""
    bms_soc: float | None = None
    capacity_ah: float | None = None
    sign_is_sure: bool = True
    """Otherwise the owner should confirm the direction of `current_a`."""
    candidates: dict[str, list[str]] = field(default_factory=dict)
    """For each key of `entities`, every entity that could serve. If none belong together, `entities` is empty."""
    is_mixed: bool = False
    """Two BMSs publish on its topics."""
    patience_s: float = 0.0
    """How long one must have listened to know that, unless more of its reports come first."""


def recognise(heard: Heard) -> list[Found]:
    """The built-in loggers whose topics are among these. Those that need the user to choose entities come last."""
    found: list[Found] = []
    for bridge, mapping in sorted(_mappings().items(), key=lambda item: item[1].has("entity")):
        for prefix in _prefixes(mapping, heard):
            own = {topic: payload for topic, payload in heard.items() if topic.startswith(f"{prefix}/")}
            settings: dict[str, Any] = {"bridge": bridge, "prefix": prefix}
            if mapping.flow.sign == "often_opposite":
                settings["invert_current"] = True
            is_stream = statestream.is_evident(prefix, own)
            with contextlib.suppress(PacktwinError):  # a prefix that is not of the logger's form
                if not mapping.has("entity"):
                    found += () if is_stream and mapping.has("device") else _by_device(mapping, settings, own)
                elif is_stream or not (f"{prefix}/status" in own or any(_is_at(one, prefix) for one in found)):
                    found += _by_entities(mapping, settings, own)
    return found


def with_namesakes(logger: Found, live: Sequence[tuple[str, bytes]]) -> Found:
    """The logger with `is_mixed` and `patience_s`, from the messages that were not retained, in their order."""
    mapping = _mappings()[logger.settings["bridge"]]
    if not mapping.shares_topics:
        return logger
    decoder = Decoder(mapping.under(logger.settings["prefix"], logger.settings.get("device", "")))
    namesakes, reports = Namesakes(), 0
    for topic, payload in live:
        with contextlib.suppress(PacktwinError):
            namesakes.take(0.0, readings := decoder.decode(topic, payload) or [])
            reports += any(reading.quantity is Quantity.BMS_SOC for reading in readings)
    return replace(logger, is_mixed=namesakes.leaps_since(0.0) > 0, patience_s=mapping.period_s * (reports < 3))


def wake_up_calls(heard: Heard) -> dict[str, str]:
    """The payload to publish on each topic, for loggers that show themselves but say no more until they are asked."""
    calls = {}
    for mapping in _mappings().values():
        beacon = mapping.prefix.beacon
        for parts in filter(None, (match_names(beacon, topic) for topic in heard)) if beacon else ():
            for request in mapping.request:
                if parts.keys() >= set(PLACEHOLDER.findall(request.topic)):
                    payload = request.payload if request.first_payload is None else request.first_payload
                    calls[request.topic.format_map(parts)] = payload
    return calls


@functools.cache
def _mappings() -> dict[str, Mapping]:
    return {name: load_mapping(BUILT_IN / f"{name}.toml") for name in built_in_names()}


def _is_at(logger: Found, prefix: str) -> bool:
    return bool(logger.settings["prefix"] == prefix)


def _prefixes(mapping: Mapping, heard: Heard) -> list[str]:
    matches = (match_names(pattern, topic) for pattern in mapping.voltage_v.topic for topic in heard)
    prefixes = {parts["prefix"] for parts in matches if parts}
    return sorted(prefix for prefix in prefixes if fnmatch.fnmatchcase(prefix, mapping.prefix.like))


def _by_device(mapping: Mapping, settings: dict[str, Any], heard: Heard) -> Iterator[Found]:
    filled = mapping.under(settings["prefix"])
    for device in devices_among(filled, heard) if lacks_device(filled) else [None]:
        own = settings if device is None else settings | {"device": device}
        if logger := _read(filled.with_device(device or ""), own, heard, {}):
            yield logger


def _by_entities(mapping: Mapping, settings: dict[str, Any], heard: Heard) -> Iterator[Found]:
    candidates = statestream.candidates(settings["prefix"], heard)
    batteries = statestream.batteries(candidates)
    for entities in batteries:
        filled = mapping.under(settings["prefix"], entities=entities)
        if logger := _read(filled, settings | {"entities": entities}, heard, candidates):
            yield logger
    if not batteries and candidates["voltage"] and (candidates["current"] or candidates["power"]):
        yield Found(settings | {"entities": {}}, sign_is_sure=False, candidates=candidates)


def _read(mapping: Mapping, settings: dict[str, Any], heard: Heard, candidates: dict[str, list[str]]) -> Found | None:
    """None unless the logger has both a current and a voltage, even if it marks them invalid."""
    decoder = Decoder(mapping.model_copy(update={"data_age_s": None}))  # old values still tell the battery's size
    latest = LatestReadings(mapping.timeout_s, mapping.repeats, mapping.rules)
    for topic in sorted(heard, key=decoder.is_unit, reverse=True):
        with contextlib.suppress(PacktwinError):
            latest.take(0.0, decoder.decode(topic, heard[topic]) or ())
    if not latest.has_heard_both:
        return None
    current_a = latest.electrical[0] if latest.electrical else None
    if current_a and settings.get("invert_current"):
        current_a = -current_a
    sample = latest.sample(0.0, 0.0, latest.voltage_v)
    voltage_v = latest.voltage_v if latest.voltage_v > 0 else None
    cells_v, is_sure = sample.cell_voltages_v or (), mapping.flow.sign == "sure"
    return Found(settings, voltage_v, current_a, cells_v, sample.bms_soc, decoder.capacity_ah, is_sure, candidates)
