"""Finding the loggers among what a broker carries."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from packtwin.bridges.recognition import recognise, wake_up_calls
from packtwin.bridges.settings import BridgeSettings
from tests.packtwin.bridges.emulated import LOGGERS, Esphome, HomeAssistant, OpenDtu

CLUTTER = {
    "zigbee2mqtt/plug": '{"current": 1, "voltage": 230}',
    "plug/status": "online",
    "plug/sensor/current/state": "0.4",
    "plug/sensor/voltage/state": "230",
    "N/abc123/solarcharger/279/Dc/0/Current": '{"value": 3}',
    "N/abc123/solarcharger/279/Dc/0/Voltage": '{"value": 13.2}',
    "printer/info": "ready",
    "homeassistant/sensor/plug/current/config": "{}",
}


def heard(*loggers, extra=()):
    messages = [message for logger in loggers for message in logger.report(0, -12.5, 13.2, 21.0, 0.64)]
    return {topic: payload.encode() for topic, payload in (CLUTTER | dict(messages) | dict(extra)).items()}


def test_every_logger_on_one_broker_is_found_with_settings_that_read_it():
    loggers = [kind() for kind in (*LOGGERS, OpenDtu, HomeAssistant)] + [Esphome("jk-bms_")]
    every = recognise(heard(*loggers))
    found = {logger.settings["bridge"]: logger for logger in every}
    assert len(every) == len(loggers)
    for logger in loggers:
        own = found[logger.kind]
        assert (own.settings["prefix"], own.voltage_v, own.bms_soc) == (logger.prefix, 13.2, pytest.approx(0.64))
        assert own.current_a == (12.5 if logger.kind == "batmon" else -12.5)  # ours is not set up as the add-on is
        assert own.sign_is_sure == (logger.kind not in ("batmon", "homeassistant"))
        assert BridgeSettings(id="a", **own.settings).filled_mapping().voltage_v
    for kind in ("esphome", "opendtu", "homeassistant"):
        assert found[kind].cell_voltages_v == pytest.approx([3.3] * 4)
    assert (found["esphome"].capacity_ah, found["ovms"].capacity_ah) == (280, None)
    assert found["homeassistant"].settings["entities"] == HomeAssistant().entities


def test_each_bms_of_an_esphome_device_is_a_logger():
    found = recognise(heard(Esphome("bms0_"), Esphome("bms1_")))
    assert [logger.settings for logger in found] == [
        {"bridge": "esphome", "prefix": "jk", "device": device} for device in ("bms0", "bms1")
    ]


def test_an_esphome_bms_seen_through_home_assistant_is_read_as_entities():
    relayed = Esphome("jk_bms_")
    relayed.prefix = "homeassistant"
    [found] = recognise(heard(relayed))
    assert found.settings["entities"]["current"] == "sensor.jk_bms_current"
    assert (found.settings["bridge"], found.voltage_v, len(found.cell_voltages_v)) == ("homeassistant", 13.2, 4)


def test_entities_whose_names_say_nothing_are_offered_by_their_units():
    units = {"akku_spannung": "V", "netz": "V", "akku_strom": "A", "keller": "°C", "regen": "mm"}
    extra = {f"x/sensor/{name}/unit_of_measurement": json.dumps(unit) for name, unit in units.items()}
    [found] = recognise(heard(extra=extra | {f"x/sensor/{name}/state": "1" for name in units}))
    assert found.settings == {"bridge": "homeassistant", "prefix": "x", "entities": {}}
    assert {key: names for key, names in found.candidates.items() if names} == {
        "voltage": ["sensor.akku_spannung", "sensor.netz"],
        "current": ["sensor.akku_strom"],
        "temperature": ["sensor.keller"],
    }


def test_a_sleeping_victron_is_woken():
    assert wake_up_calls(heard()) == {}
    assert wake_up_calls(heard(extra={"gx/N/abc123/system/0/Serial": "{}"})) == {"gx/R/abc123/keepalive": ""}


@given(st.text(max_size=4), st.binary(max_size=6))
def test_any_prefix_and_payload_gives_only_settings_that_can_be_used(prefix, payload):
    topics = [topic.partition("/")[2] for topic in heard(Esphome(), HomeAssistant(), OpenDtu())]
    for found in recognise({f"{prefix}/{topic}": payload for topic in topics}):
        assert not found.settings.get("entities", True) or BridgeSettings(id="a", **found.settings).filled_mapping()
