"""Each logger's own rules, through one real broker."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from click.testing import CliRunner

from packtwin.bridges.publisher import BridgedBattery
from packtwin.bridges.running import run_bridge
from packtwin.bridges.settings import BridgeSettings
from packtwin.broker.listener import free_port
from packtwin.broker.mosquitto import find_mosquitto
from packtwin.cli import main
from tests.brokers import Broker, wait_until
from tests.packtwin.bridges.emulated import Batmon, Esphome, HomeAssistant, OpenDtu, Ovms, Rig, samples_of
from tests.packtwin.bridges.test_faults import ampere_hours
from twin.bus.client import BusSettings
from twin.bus.messages import decode_telemetry
from twin.errors import PacktwinError
from twin.text.user_text import check_table


@pytest.fixture(scope="module")
def bus(tmp_path_factory):
    broker = Broker("mosquitto" if find_mosquitto() else "embedded", tmp_path_factory.mktemp("broker")).start()
    yield broker
    broker.stop()


@pytest.fixture
def follow(bus, cleanup, collect, request):
    """`follow(logger)` gives a rig under a prefix of the test's own, and a call that ends it and gives its messages."""
    name = request.node.name

    def start(logger, retained=(), **battery):
        logger.prefix = f"{name}/{logger.prefix}"
        for topic, payload in retained:
            bus.publish(f"{logger.prefix}/{topic}", payload, retain=True)
        telemetry = collect(bus, f"packtwin/v1/default/{name}/telemetry")
        rig = Rig(cleanup, bus, logger, BridgedBattery(name, **battery))
        return rig, lambda: telemetry.wait_for(rig.finish())

    return start


@pytest.mark.parametrize(
    "logger",
    [
        Esphome(),
        Esphome("jk-bms_"),
        Esphome("jbd_", "temperature"),
        OpenDtu(),
        HomeAssistant(),
        HomeAssistant(power=True),
    ],
    ids=["esphome", "named", "jbd", "opendtu", "homeassistant", "kilowatts"],
)
def test_a_loggers_charge_cells_and_temperature_arrive(follow, logger):
    rig, finish = follow(logger)
    for time_s in range(0, 401, 5):
        rig.report(time_s, -60.0 if time_s < 300 else 0.0, 13.2 + time_s % 3 / 10, 21.0, 0.64)
    messages = finish()
    samples, (last, bms_soc) = samples_of(messages), decode_telemetry(messages[-1].payload)
    assert ampere_hours(samples) == pytest.approx(-5.0, abs=60 * 5.05 / 3600)
    assert np.isfinite(samples.voltage_v).all()
    assert (last.current_a[0], last.temperature_c[0], bms_soc) == (0.0, pytest.approx(21.0), 0.64)
    assert last.cell_voltages_v[0] == pytest.approx([last.voltage_v[0] / 4] * 4, abs=0.05)


def test_two_bmss_on_one_esphome_device_are_not_mixed(follow):
    left = [(f"sensor/{bms}_{name}/state", "1") for bms in ("bms0", "bms1") for name in ("current", "total_voltage")]
    rig, finish = follow(Esphome("bms1_"), left)
    rig.report(0, -5.0, 13.2)
    assert finish() == []
    assert rig.notes == ["The logger has several devices: 'bms0', 'bms1'. Choose one with --device."]


def test_the_old_values_that_opendtu_repeats_are_not_counted(follow):
    rig, finish = follow(OpenDtu())
    for time_s in range(0, 500, 5):
        rig.logger.age_s = time_s - 100 if 100 < time_s < 450 else 0
        rig.report(time_s, -60.0, 13.2)
    assert samples_of(finish()).time_s.tolist() == [*range(0, 131, 5), *range(450, 500, 5)]


def test_home_assistants_steady_voltage_is_taken_from_the_broker_once_it_shows_life(follow):
    rig, finish = follow(HomeAssistant(), [("sensor/bms_voltage/state", "13.25"), ("sensor/bms_current/state", "-99")])
    for time_s, current_a in ((100, "-5"), (2000, "-6"), (2010, "unavailable")):
        rig.at(time_s, [(f"{rig.logger.prefix}/sensor/bms_current/state", current_a)])
    samples = samples_of(finish())
    assert samples.time_s.tolist() == [*range(105, 401, 5), 2005, 2010]
    assert (set(samples.voltage_v), set(samples.current_a)) == ({13.25}, {-5.0, -6.0})


@pytest.mark.parametrize("power", [False, True])
def test_a_voltage_or_temperature_that_fails_does_not_cost_the_charge(follow, power):
    rig, finish = follow(HomeAssistant(power=power))
    rig.report(0, -36.0, 13.2)
    broken = [("bms_voltage", "unavailable"), ("bms_temperature", "probe error")]
    for time_s in range(200, 1001, 200):
        rig.at(time_s, [(f"{rig.logger.prefix}/sensor/{name}/state", payload) for name, payload in broken])
    samples = samples_of(finish())
    assert samples.current_a == pytest.approx([-36.0] * len(samples))
    assert samples.time_s[-1] >= 1000
    assert np.isnan(samples.voltage_v[samples.time_s > 205]).all()
    assert sum("only the charge is counted" in note for note in rig.notes) == 1


def test_ovms_is_asked_for_a_steady_charge_and_a_frozen_current_is_not_counted_for_long(follow, bus, collect):
    requests = collect(bus, "+/ovms/me/car/client/+/request/metric")
    rig, finish = follow(Ovms())
    assert {"v.b.current", "v.b.voltage"} <= set(requests.wait_for(1)[0].payload.decode().split(","))
    for time_s in range(0, 8 * 3600, 80):
        if time_s % 1200 == 0:
            rig.logger._sent.clear()  # it sends every value again
        rig.report(time_s, 9.0 if time_s < 3600 else -1.5, 360.0 + min(time_s, 3600) // 600)
        if time_s % 4000 == 0:
            rig.catch_up()
    samples = samples_of(finish())
    assert ampere_hours(samples[samples.time_s < 3600]) == pytest.approx(9.0, abs=0.1)
    assert 3600 < samples.time_s[-1] <= 3600 + 900
    assert len(requests.messages) == 1


@pytest.mark.parametrize(("add_on", "inverted", "turned"), [(False, False, 0), (True, True, 0), (True, False, 1)])
def test_batmon_under_a_steady_load_is_turned_round_only_if_it_reads_backwards(follow, add_on, inverted, turned):
    rig, finish = follow(Batmon(), invert_current=inverted)
    for time_s in range(0, 600, 10):
        rig.report(time_s, 30.0 if add_on else -30.0, 52.0, 20.0, round(0.8 - 30 * time_s / 3600 / 100, 2))
    assert samples_of(finish()).current_a[-1] == -30.0
    assert sum("turned it round" in note for note in rig.notes) == turned


def test_a_bridge_runs_on_a_thread_from_a_table_of_settings(bus, collect):
    table = {"id": "house", "bridge": "esphome", "prefix": "jk", "model": "lfp", "series": 4, "capacity_ah": 280}
    heard, stop, notes = collect(bus, "packtwin/v1/default/house/+"), threading.Event(), []
    with ThreadPoolExecutor(1) as thread, contextlib.ExitStack() as stack:
        stack.callback(stop.set)
        running = thread.submit(run_bridge, check_table(table, BridgeSettings, "x"), bus.settings, stop, notes.append)
        wait_until(lambda: notes or running.done())
        for name, payload in (("total_voltage", "13.2"), ("current", "-2.5")):
            bus.publish(f"jk/sensor/{name}/state", payload)
        info, telemetry = (
            heard.first(lambda got, kind=kind: got.topic.endswith(kind)) for kind in ("info", "telemetry")
        )
    assert running.result() is None
    assert info.json == {"model": "lfp", "series": 4, "capacity_ah": 280}
    assert decode_telemetry(telemetry.payload).samples.current_a[0] == -2.5


def test_a_victron_that_does_not_answer_is_explained(bus):
    settings = BridgeSettings(id="gx", bridge="victron", prefix="N/abc/battery/1")
    with pytest.raises(PacktwinError, match="Switch on MQTT"):
        run_bridge(
            settings, bus.settings, threading.Event(), print, source=BusSettings(f"mqtt://127.0.0.1:{free_port()}")
        )


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ({"bridge": "esphom"}, 'Did you mean "esphome"'),
        ({"bridge": "custom"}, "needs a mapping"),
        ({"capacity": 1}, 'Did you mean "capacity_ah"'),
        ({"series": 0}, "series"),
        ({"device": "a"}, "--device has no effect"),
        ({"bridge": "esphome", "device": "a/#"}, "cannot stand in a topic"),
        ({"bridge": "homeassistant"}, "--entity voltage=sensor.NAME"),
        ({"bridge": "homeassistant", "entities": {"curent": "a"}}, 'Did you mean "current"'),
        ({"bridge": "homeassistant", "entities": {"cells": "sensor.cell_1"}}, "for each cell's number"),
        ({"bridge": "homeassistant", "entities": {"current": "switch.a"}}, "a sensor's entity id"),
    ],
)
def test_settings_that_cannot_work_are_refused_with_the_way_out(table, said):
    with pytest.raises(PacktwinError, match=said):
        check_table({"id": "a", "bridge": "ovms", "prefix": "p"} | table, BridgeSettings, "x").filled_mapping()


def test_the_command_passes_its_entities_on(monkeypatch):
    runs = []
    monkeypatch.setattr("packtwin.commands.bridge.stop_on_signals", threading.Event)
    monkeypatch.setattr("packtwin.commands.bridge.run_bridge", lambda settings, *_, **__: runs.append(settings))
    flags = "--broker mqtt://127.0.0.1:1 --id a --prefix ha --series 4 --entity power=sensor.p --entity voltage=v"
    assert CliRunner().invoke(main, ["bridge", "homeassistant", *flags.split()]).exit_code == 0
    assert runs == [
        BridgeSettings(
            id="a", bridge="homeassistant", prefix="ha", series=4, entities={"power": "sensor.p", "voltage": "v"}
        )
    ]


def test_probes_that_have_only_ever_read_zero_are_left_out_of_the_mean(follow):
    rig, finish = follow(Esphome())
    for step, probes in enumerate([(24.9, 24.8, 0, 0), (0, 1, 0, 0)]):
        values = {"total_voltage": 13.2, "current": -1} | {
            f"temperature_sensor_{n + 1}": c for n, c in enumerate(probes)
        }
        rig.at(5 * step, [(f"{rig.logger.prefix}/sensor/{name}/state", str(value)) for name, value in values.items()])
    assert [decode_telemetry(got.payload).samples.temperature_c[0] for got in finish()] == pytest.approx([24.85, 0.5])


@pytest.mark.parametrize(
    ("socs", "warnings"),
    [([0.4, 0.9] * 4, 1), ([0.4, 0.4, 0.45] * 3, 1), ([0.4, 0.41] * 4, 0), ([0.8, 0] * 4, 0), ([0.4, 0.6, 0.8, 1], 0)],
)
def test_two_bmss_on_the_same_topics_are_told_of_once_with_the_remedy(follow, socs, warnings):
    rig, finish = follow(Esphome())
    for step, soc in enumerate(socs):
        rig.report(2.5 * step, -1.0, 13.2, 20.0, soc)
    finish()
    assert sum("two BMSs" in note and "names of their own" in note for note in rig.notes) == warnings
