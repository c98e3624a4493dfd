"""The `bridge` command as a process, by the real clock."""

import json
import signal
import time

import pytest

from packtwin.broker.listener import free_port
from tests.brokers import wait_until
from tests.packtwin.bridges.emulated import LOGGERS, BatteryEmulator
from twin.bus.client import Bus
from twin.bus.messages import decode_telemetry

TELEMETRY = "packtwin/v1/default/van/telemetry"


def start_bridge(spawn, broker, logger, *flags):
    arguments = ("--broker", broker.url, "--id", "van", "--prefix", logger.prefix, *flags)
    return spawn("bridge", logger.kind, *arguments).wait_for("is listening")


def send(broker, messages):
    with Bus(broker.settings) as bus:
        for topic, payload in messages:
            bus.publish(topic, payload)


def whole_sample(telemetry):
    """The first sample with everything in it: on a busy machine, a report may be spread over two."""
    decoded = (decode_telemetry(message.payload) for message in list(telemetry.messages))
    return next((got for got in decoded if got.bms_soc and got.samples.temperature_c == 21.0), None)


@pytest.mark.parametrize("logger", LOGGERS)
def test_a_report_becomes_telemetry_stamped_with_the_time_of_day(any_broker, spawn, collect, logger):
    telemetry = collect(any_broker, TELEMETRY)
    bridge = start_bridge(spawn, any_broker, logger)
    before_s = time.time()
    send(any_broker, logger().report(0, -12.5, 371.2, 21.0, 0.64))
    samples, bms_soc = wait_until(lambda: whole_sample(telemetry), "a sample")
    assert (samples.current_a[0], samples.voltage_v[0], bms_soc) == (-12.5, 371.2, 0.64)
    assert before_s <= samples.time_s[0] <= time.time()
    assert bridge.stop(signal.SIGINT) == 0
    assert "-12.5 A (discharging), 371.2 V" in bridge.output


def test_a_custom_logger_on_another_broker_is_bridged_with_its_info(start_broker, any_broker, spawn, collect, tmp_path):
    source = start_broker("embedded")
    mapping = tmp_path / "shed.toml"
    mapping.write_text(
        '[current_a]\ntopic = "{prefix}/bms"\npath = "mA"\nscale = 0.001\n'
        '[voltage_v]\ntopic = "{prefix}/bms"\npath = "V"\n'
        '[cell_voltages_v]\ntopic = "{prefix}/bms"\npath = "cells"\n'
    )
    telemetry = collect(any_broker, "packtwin/v1/home/shed/telemetry")
    where = ("--broker", any_broker.url, "--source-broker", source.url, "--group", "home", "--id", "shed")
    battery = ("--model", "a123-lfp", "--series", 2, "--capacity-ah", 100, "--reserve-soc", 0.2, "--invert-current")
    spawn("bridge", "custom", "--mapping", mapping, "--prefix", "shed", *where, *battery).wait_for("is listening")
    source.publish("shed/bms", {"mA": 2500, "V": 6.6, "cells": [3.31, 3.29]})
    samples = decode_telemetry(telemetry.wait_for(1)[0].payload).samples
    assert (samples.current_a[0], samples.cell_voltages_v.tolist()) == (-2.5, [[3.31, 3.29]])
    info = collect(any_broker, "packtwin/v1/home/shed/info").wait_for(1)[0]
    assert info.retained
    assert info.json == {"model": "a123-lfp", "series": 2, "capacity_ah": 100, "reserve_soc": 0.2}


def test_bridges_go_on_after_a_broker_restart_and_after_bad_messages(broker, spawn, collect):
    emulator = start_bridge(spawn, broker, BatteryEmulator, "--series", 96)
    broker.restart()
    info, telemetry = collect(broker, "packtwin/v1/default/van/info"), collect(broker, TELEMETRY)
    rubbish = [b"\xff\x00", b"[" * 5000, json.dumps({"battery_current": {}, "battery_voltage": 1}), b"x" * 300_000]

    def gets_through():
        send(broker, [("BE/info", payload) for payload in rubbish] + BatteryEmulator().report(0, 3.0, 380.0))
        time.sleep(0.2)
        return telemetry.messages and "are skipped" in emulator.output

    wait_until(gets_through, "a sample")
    assert decode_telemetry(telemetry.messages[0].payload).samples.current_a[0] == 3.0
    assert info.wait_for(1)[0].json["series"] == 96
    assert emulator.output.count("are skipped") == 1
    assert "Traceback" not in emulator.output


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "--prefix is missing. Give ovms/USER/VEHICLE"),
        (("--prefix", "ovms/+/car"), "wildcards"),
        (("--prefix", "ovms/me/car", "--model", "mine.json"), "Start the node with --model mine.json"),
        (("--prefix", "ovms/me/car", "--series", "0"), "series"),
        (("--prefix", "ovms/me/car", "--group", "a/b"), "cannot name a group"),
    ],
)
def test_bad_flags_get_one_plain_message(packtwin, flags, message):
    result = packtwin("bridge", "ovms", "--broker", f"mqtt://127.0.0.1:{free_port()}", "--id", "van", *flags)
    assert result.returncode != 0
    assert message in result.stderr
    assert result.stderr.count("\n") == 1
