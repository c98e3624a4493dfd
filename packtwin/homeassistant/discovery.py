"""The MQTT discovery messages that make a battery a device in Home Assistant."""

import re
from importlib.metadata import version
from typing import Any, NamedTuple

from twin.bus.topics import topic
from twin.severities import NOTICE

STATUS_TOPIC = "packtwin/homeassistant/status"
"""Whether the announcer is running: its last will makes every battery unavailable."""
EXPIRES_AFTER_S = 60
"""Home Assistant itself drops a state that is this old. After a power cut, no last will tells it to."""
_MOST_FAULTS = 10  # Home Assistant stores no attributes of over 16 kB


class _Sensor(NamedTuple):
    """A field of the `soc` message as an entity. Home Assistant stores each change, so values are rounded."""

    field: str
    name: str
    unit: str
    device_class: str | None
    factor: float = 1
    decimals: int = 0
    options: dict[str, Any] | None = None
    only_if: str = ""


_DIAGNOSTIC = {"entity_category": "diagnostic"}
_OPTIONAL = _DIAGNOSTIC | {"enabled_by_default": False}  # most loggers announce these themselves
_COUNTER = {"state_class": "total_increasing"}  # which its energy page needs
_HEALTH = {"icon": "mdi:battery-heart-variant"}
# Home Assistant keeps statistics of a sensor for years, so a guess is left unknown. An older node names no source.
_IS_NO_GUESS = " and value_json.soh_source | default('') != 'rated'"
_SOURCES = {"rated": "not measured yet", "curve": "rough estimate", "ends": "measured"}

# Home Assistant shows an entity of class `battery` as its device's charge, so only the SoC has that class.
_SENSORS = (
    _Sensor("soc", "State of charge", "%", "battery", 100, 1),
    _Sensor("soh", "State of health", "%", None, 100, 1, _HEALTH, _IS_NO_GUESS),
    _Sensor("soh_low", "State of health at least", "%", None, 100, 0, _HEALTH),
    _Sensor("soh_high", "State of health at most", "%", None, 100, 0, _HEALTH),
    _Sensor("time_to_empty_s", "Time to empty", "min", "duration", 1 / 60),
    _Sensor("time_to_full_s", "Time to full", "min", "duration", 1 / 60),
    _Sensor("energy_wh", "Energy left", "Wh", "energy_storage"),
    _Sensor("deliverable_wh", "Deliverable energy", "Wh", "energy_storage"),
    _Sensor("discharge_limit_w", "Discharge power limit", "W", "power"),
    _Sensor("charge_limit_w", "Charge power limit", "W", "power"),
    _Sensor("charged_wh", "Energy charged", "kWh", "energy", 0.001, 3, _COUNTER),
    _Sensor("discharged_wh", "Energy discharged", "kWh", "energy", 0.001, 3, _COUNTER),
    _Sensor("soc_low", "State of charge at least", "%", None, 100, 0, _DIAGNOSTIC),
    _Sensor("soc_high", "State of charge at most", "%", None, 100, 0, _DIAGNOSTIC),
    _Sensor("current_a", "Current", "A", "current", 1, 1, _OPTIONAL),
    _Sensor("voltage_v", "Voltage", "V", "voltage", 1, 2, _OPTIONAL),
    _Sensor("temperature_c", "Temperature", "°C", "temperature", 1, 1, _OPTIONAL),
)
_STATUS = {
    "name": "Estimate",
    "device_class": "enum",
    "options": ["converging", "ok", "degraded", "stale"],
    "value_template": "{{ value_json.status if value_json is defined and value_json.status is defined else None }}",
} | _DIAGNOSTIC
_SOURCE = {
    "name": "State of health basis",
    "device_class": "enum",
    "options": list(_SOURCES.values()),
    "value_template": f"{{{{ {_SOURCES}.get(value_json.soh_source | default('') | string) "
    "if value_json is defined else None }}",
} | _HEALTH
_PROBLEM = {
    "name": "Problem",
    "device_class": "problem",
    "value_template": "{{ value_json.problem if value_json is defined else None }}",
}
_BUTTON = {"name": "Mark as full", "payload_press": '{"soc": 1}', "qos": 1, "icon": "mdi:battery-sync"}


def availability_topic(group: str, battery: str) -> str:
    """Where a battery is said to be `online` or `offline`."""
    return f"packtwin/homeassistant/{group}/{battery}/availability"


def state_topic(group: str, battery: str) -> str:
    """Where a battery's answer is repeated while it is current. It is not retained, or it would seem new at a start."""
    return f"packtwin/homeassistant/{group}/{battery}/state"


def problem_topic(group: str, battery: str) -> str:
    """Where a battery's `problem_state` is retained."""
    return f"packtwin/homeassistant/{group}/{battery}/problem"


def problem_state(faults: list[dict[str, Any]]) -> dict[str, Any]:
    """The problem entity's state and attributes. A mere notice does not turn it on."""
    return {
        "problem": "ON" if any(fault["severity"] != NOTICE for fault in faults) else "OFF",
        "summary": " ".join(f"{fault['message']} {fault['remedy']}" for fault in faults[:_MOST_FAULTS]),
        "faults": faults[:_MOST_FAULTS],
    }


def configurations(discovery_prefix: str, group: str, battery: str) -> dict[str, dict[str, Any]]:
    """The configuration of each of a battery's entities, by its discovery topic."""
    device_id = f"packtwin-{_escaped(group)}-{_escaped(battery)}"
    shared = {
        "availability": [{"topic": STATUS_TOPIC}, {"topic": availability_topic(group, battery)}],
        "availability_mode": "all",
        "device": {
            "identifiers": [device_id],
            "name": battery if group == "default" else f"{group} {battery}",
            "manufacturer": "packtwin",
            "model": "Battery twin",
        },
        "origin": {"name": "packtwin", "sw_version": version("packtwin")},
    }
    sensors = {sensor.field: _numeric(sensor) for sensor in _SENSORS} | {"status": _STATUS, "soh_source": _SOURCE}
    reading = {"state_topic": state_topic(group, battery), "expire_after": EXPIRES_AFTER_S}
    entities = [("sensor", field, sensor | reading) for field, sensor in sensors.items()]
    entities.append(("button", "sync", _BUTTON | {"command_topic": topic(group, battery, "sync")}))
    # A parked van's weak cell is still weak, so this one stays available while the battery is silent.
    problem = dict.fromkeys(("state_topic", "json_attributes_topic"), problem_topic(group, battery))
    entities.append(("binary_sensor", "problem", _PROBLEM | problem | {"availability": [{"topic": STATUS_TOPIC}]}))
    return {
        f"{discovery_prefix}/{kind}/{device_id}/{name}/config": shared | entity | {"unique_id": f"{device_id}-{name}"}
        for kind, name, entity in entities
    }


def _numeric(sensor: _Sensor) -> dict[str, Any]:
    value = f"value_json.{sensor.field}"
    scaled = value if sensor.factor == 1 else f"({value} * {sensor.factor:.8g})"
    is_known = f"value_json is defined and {value} is number{sensor.only_if}"
    entity = {
        "name": sensor.name,
        "unit_of_measurement": sensor.unit,
        "state_class": "measurement",
        "suggested_display_precision": sensor.decimals,
        # "None" makes the state unknown. An empty text would leave the last value standing.
        "value_template": f"{{{{ {scaled} | round({sensor.decimals}) if {is_known} else None }}}}",
    }
    return entity | ({"device_class": sensor.device_class} if sensor.device_class else {}) | (sensor.options or {})


def _escaped(name: str) -> str:
    """A name in the few characters that a discovery topic allows, such that no two names come out the same."""
    return re.sub("[^A-Za-z0-9]", lambda found: f"_{ord(found[0]):x}_", name)
