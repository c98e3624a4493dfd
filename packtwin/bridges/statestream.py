"""Which of the sensors that Home Assistant's `mqtt_statestream` publishes could be a battery's."""

import re

from packtwin.bridges.mapping import ENTITY_KEYS, match_names

_KEY_OF_UNIT = {"A": "current", "mA": "current", "W": "power", "kW": "power", "V": "voltage", "mV": "voltage"}
_KEY_OF_UNIT |= {"°C": "temperature", "°F": "temperature", "%": "soc"}
_NAMES = {
    "current": "current|amps",
    "power": "power|watts",
    "voltage": "(?:total_|pack_)?(?:voltage|volts)",
    "temperature": "temp(?:erature)?(?:_sensor)?(?:_1)?",
    "soc": "soc(?:_percent)?|state_of_charge",
    "cells": r"cell_(?:volt(?:age)?_)?\{n\}(?:_voltage)?",
}
_CELL_NUMBER = re.compile(r"(cell_(?:volt(?:age)?_)?)\d+(?=(?:_voltage)?$)")
_OF_A_BATTERY = re.compile("batt|bms|pack|shunt|akku|lifepo|lfp")
_ATTRIBUTES = ("/unit_of_measurement", "/friendly_name", "/last_changed")
_USUAL_PREFIX = re.compile(r"(?:^|[/_-])(?:ha|hass|home_?assistant|statestream)(?:$|[/_-])", re.IGNORECASE)


def is_evident(prefix: str, heard: dict[str, bytes]) -> bool:
    """Whether the topics under a prefix are Home Assistant's. An ESPHome device's states have the same form."""
    return bool(_USUAL_PREFIX.search(prefix)) or any(topic.endswith(_ATTRIBUTES) for topic in heard)


def candidates(prefix: str, heard: dict[str, bytes]) -> dict[str, list[str]]:
    """The entities for each quantity, by their unit or else their name. Those named like a battery's come first."""
    found: dict[str, set[str]] = {key: set() for key in ENTITY_KEYS}
    for topic in heard:
        if parts := match_names("/sensor/{entity}/state", topic.removeprefix(prefix)):
            name = _CELL_NUMBER.sub(r"\1{n}", parts["entity"])
            unit = heard.get(f"{topic.removesuffix('state')}unit_of_measurement", b"")
            by_name = next((key for key in reversed(_NAMES) if _stem(key, name) is not None), None)
            by_unit = _KEY_OF_UNIT.get(unit.decode(errors="replace").replace("\\u00b0", "°").strip('"'))
            if (key := by_unit if unit and by_name != "cells" else by_name) and "/" not in name:
                found[key].add(f"sensor.{name}")
    return {key: sorted(names, key=lambda name: (not _OF_A_BATTERY.search(name), name)) for key, names in found.items()}


def batteries(entities: dict[str, list[str]]) -> list[dict[str, str]]:
    """The sets of candidates whose names differ only in the quantity, and that have what a bridge needs.

    A plug or an inverter has a voltage and a current too, so a set also needs a battery's name, a SoC or cells.
    """
    by_stem: dict[str, dict[str, str]] = {}
    for key, names in entities.items():
        for name in names:
            if (stem := _stem(key, name.removeprefix("sensor."))) is not None:
                by_stem.setdefault(stem, {}).setdefault(key, name)
    return [
        {key: name for key, name in own.items() if key != "power" or "current" not in own}
        for stem, own in by_stem.items()
        if "voltage" in own and own.keys() & {"current", "power"}
        if _OF_A_BATTERY.search(stem) or own.keys() & {"soc", "cells"}
    ]


def _stem(key: str, name: str) -> str | None:
    found = re.fullmatch(f"(?:(.*?)_)??(?:{_NAMES[key]})", name)
    return found[1] or "" if found else None
