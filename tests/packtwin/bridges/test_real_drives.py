"""A real drive, from a logger's own format through a broker, a bridge and a node to a state of charge."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest

from packtwin.bridges.publisher import BridgedBattery
from packtwin.broker.mosquitto import find_mosquitto
from tests.brokers import Broker, Process, wait_until
from tests.packtwin.bridges.emulated import EPOCH_S, LOGGERS, BatteryEmulator, Ovms, Rig
from tests.packtwin.homeassistant.test_homeassistant import shown
from twin.bus.messages import encode_telemetry
from twin.logs.reading.reader import read_log

POINT = 0.01


@pytest.fixture(scope="module")
def drive(data):
    return read_log(data / "bmw-i3-pack" / "test" / "winter-38.csv")


@pytest.fixture(scope="module")
def bus(tmp_path_factory):
    """A broker with a node, which the tests share: each has batteries of its own."""
    with contextlib.ExitStack() as stack:
        broker = Broker("mosquitto" if find_mosquitto() else "embedded", tmp_path_factory.mktemp("broker")).start()
        stack.callback(broker.stop)
        # With a fixed number of particles, a busy machine changes nothing.
        node = Process("node", "--broker", broker.url, "--model", "bmw-i3-pack", "--particles", 64, "--profile", "60s")
        stack.callback(node.stop)
        node.wait_for("is online")
        yield broker


@pytest.fixture
def answers(bus, collect):
    """`answers(battery, count)` waits for that battery's first `count` answers."""
    collector = collect(bus, "packtwin/v1/default/+/soc")

    def of(battery, count):
        def live():
            own = [got for got in list(collector.messages) if got.topic.split("/")[3] == battery]
            return len(own) >= count and [got.json for got in own if got.json["status"] != "stale"]

        return wait_until(lambda: (found := live()) and len(found) >= count and found, f"{battery}'s answers")

    return of


@pytest.fixture
def direct(bus, answers):
    """`direct(battery, log)` is the last SoC when the log is sent as telemetry."""

    def send(battery, log):
        bus.publish(f"packtwin/v1/default/{battery}/telemetry", encode_telemetry(log.samples()))
        return answers(battery, 1)[-1]["soc"]

    return send


@pytest.mark.parametrize("logger", LOGGERS)
def test_a_drive_through_each_bridge_ends_within_a_point_of_telemetry(cleanup, drive, bus, answers, direct, logger):
    log = drive[:: logger.period_s]
    rig = Rig(cleanup, bus, logger())
    rig.play(log)
    last = answers(logger.kind, rig.finish())[-1]
    expected = direct(f"{logger.kind}-direct", log)
    print(f"{logger.kind}: {100 * (last['soc'] - expected):+.3f} points from telemetry")
    assert last["time_s"] - EPOCH_S == pytest.approx(log.time_s[-1], abs=0.1)
    assert last["soc"] == pytest.approx(expected, abs=POINT)
    assert last["bms_soc"] == pytest.approx(log.soc_ref[-1], abs=0.002)


def test_a_drive_as_a_can_trace_ends_within_a_point_of_telemetry(drive, bus, answers, direct, packtwin, tmp_path):
    from tests.packtwin.bridges.test_can import DBC, FLAGS, pack_frame, write_trace

    (dbc := tmp_path / "bms.dbc").write_text(DBC, "utf-8")
    rows = np.c_[drive.time_s, -drive.current_a, drive.voltage_v, drive.temperature_c].tolist()
    frames = [pack_frame(EPOCH_S + time_s - 1 + tenth / 10, *values) for time_s, *values in rows for tenth in range(10)]
    where = ("--trace", write_trace(tmp_path / "drive.blf", frames), "--broker", bus.url, "--id", "can")
    result = packtwin("bridge", "can", "--dbc", dbc, *FLAGS, "--invert-current", *where)
    assert f"Sent {len(drive):,} samples" in result.stderr
    difference = answers("can", len(drive))[-1]["soc"] - direct("can-direct", drive)
    print(f"can: {100 * difference:+.3f} points from telemetry")
    assert abs(difference) < POINT


@pytest.mark.parametrize("turns_s", [0, 600])
def test_a_sign_that_is_wrong_or_turns_round_with_new_firmware_is_put_right(
    cleanup, drive, bus, answers, direct, turns_s
):
    log, name = drive[::5], f"turned-{turns_s}"
    rig = Rig(cleanup, bus, Ovms(), BridgedBattery(name))
    rig.play(replace(log, current_a=np.where(log.time_s >= turns_s, -log.current_a, log.current_a)))
    last = answers(name, rig.finish())[-1]
    expected = direct(f"{name}-direct", log)
    print(f"sign turned at {turns_s} s: {100 * (last['soc'] - expected):+.3f} points from telemetry")
    assert sum("turned it round" in note for note in rig.notes) == 1
    assert last["soc"] == pytest.approx(expected, abs=3 * POINT)


def test_a_night_of_silence_under_load_is_not_counted_as_charge(cleanup, drive, bus, answers, direct):
    log = drive[::5]
    stops = 100 + np.argmin(log.current_a[100:200])  # the last current before it and the first after it are large
    assert log.current_a[stops] < -30
    rig = Rig(cleanup, bus, Ovms(), BridgedBattery("night"))
    rig.play(log[: stops + 1])
    rig.logger = Ovms()  # on reconnecting it sends every value again
    rig.play(replace(log, time_s=log.time_s + 36_000)[stops:])
    estimates = answers("night", rig.finish())
    before, after = estimates[stops], estimates[stops + 1]
    assert after["time_s"] - before["time_s"] == pytest.approx(36_000, abs=0.1)
    assert after["soc_low"] < before["soc"] < after["soc_high"]
    assert after["soc_high"] - after["soc_low"] > before["soc_high"] - before["soc_low"]
    assert estimates[-1]["soc"] == pytest.approx(direct("night-direct", log), abs=3 * POINT)


def test_a_jump_in_the_bms_soc_is_passed_on_and_does_not_move_the_estimate(cleanup, drive, bus, answers):
    log, estimates = drive[:1000:5], {}
    for name, jump in [("steady", 0.0), ("jumping", -0.15)]:
        with contextlib.ExitStack() as stack:
            rig = Rig(stack, bus, BatteryEmulator(), BridgedBattery(name))
            rig.play(log, log.soc_ref + jump * (log.time_s > 500))
            estimates[name] = answers(name, rig.finish())
    assert [answer["soc"] for answer in estimates["jumping"]] == [answer["soc"] for answer in estimates["steady"]]
    assert estimates["steady"][-1]["bms_soc"] - estimates["jumping"][-1]["bms_soc"] == pytest.approx(0.15, abs=1e-3)


def test_a_silent_logger_turns_stale_on_the_bus_and_unavailable_in_home_assistant(bus, spawn, collect):
    everything = collect(bus, "#")
    spawn("homeassistant", "--broker", bus.url, "--group", "shed").wait_for("Announcing")
    bus.publish("packtwin/v1/shed/van/info", {"profile": "bms-1s"}, retain=True)
    where = ("--broker", bus.url, "--group", "shed", "--id", "van", "--prefix", "BE")
    spawn("bridge", "battery-emulator", *where).wait_for("is listening")
    for topic, payload in BatteryEmulator().report(0, -12.5, 371.2):
        bus.publish(topic, payload)
    wait_until(lambda: shown(everything, "soc") not in (None, "unavailable"), "the SoC")
    everything.first(lambda got: got.topic == "packtwin/v1/shed/van/soc" and got.json["status"] == "stale")
    wait_until(lambda: shown(everything, "soc") == "unavailable", "Home Assistant to be told")
