import math
import re
import struct
import threading

import numpy as np
import pytest

from packtwin.bridges.publisher import BridgedBattery, TelemetryPublisher
from tests.brokers import wait_until
from twin.bus.client import Bus
from twin.bus.messages import decode_telemetry
from twin.errors import PacktwinError

can = pytest.importorskip("can", reason="needs the extra packtwin[can]")

from packtwin.bridges.can_frames import CanBridge, open_can_bus  # noqa: E402
from packtwin.bridges.can_signals import FrameDecoder  # noqa: E402

TELEMETRY = "packtwin/v1/default/van/telemetry"
DBC = """VERSION ""
BU_: BMS

BO_ 256 Pack: 8 BMS
 SG_ Current : 0|16@1- (0.1,0) [-1000|1000] "A" Vector__XXX
 SG_ Voltage : 16|16@1+ (0.01,0) [0|0] "V" Vector__XXX
 SG_ Temp : 32|16@1+ (0.1,0) [0|0] "°F" Vector__XXX
 SG_ Soc : 48|16@1+ (0.1,0) [0|100] "%" Vector__XXX

BO_ 2566844926 Cells: 3 BMS
 SG_ Index M : 0|8@1+ (1,0) [0|0] "" Vector__XXX
 SG_ Cell10 m2 : 8|16@1+ (1,0) [0|0] "mV" Vector__XXX
 SG_ Cell2 m1 : 8|16@1+ (1,0) [0|0] "mV" Vector__XXX
 SG_ Cell1 m0 : 8|16@1+ (1,0) [0|0] "mV" Vector__XXX

VAL_ 256 Voltage 65535 "not available" ;
"""
SIGNALS = ["voltage=Pack.Voltage", "temperature=temp", "soc=Soc", "cells=Cell*"]
FLAGS = ["--speed", "max", *(word for signal in SIGNALS for word in ("--signal", signal))]


def pack_frame(time_s, current_a, voltage_v, temperature_c=20.0, soc=0.5):
    raw = (10 * current_a, 100 * voltage_v, 18 * temperature_c + 320, 1000 * soc)
    payload = struct.pack("<hHHH", *map(round, raw))
    return can.Message(timestamp=time_s, arbitration_id=0x100, is_extended_id=False, data=payload)


def cell_frame(time_s, index, millivolts):
    return can.Message(timestamp=time_s, arbitration_id=0x18FEF1FE, data=struct.pack("<BH", index, millivolts))


def write_trace(path, frames):
    with can.Logger(path) as writer:
        for frame in frames:
            writer.on_message_received(frame)
    return path


@pytest.fixture
def dbc(tmp_path):
    path = tmp_path / "bms.dbc"
    path.write_bytes(DBC.replace("\n", "\r\n").encode("cp1252"))  # as Vector's tools save it
    return path


@pytest.fixture
def replay(cleanup, any_broker, collect, dbc):
    def run(trace):
        telemetry, notes = collect(any_broker, TELEMETRY), []
        publisher = TelemetryPublisher(
            cleanup.enter_context(Bus(any_broker.settings)), BridgedBattery("van"), notes.append
        )
        CanBridge(FrameDecoder(dbc, SIGNALS), 1.0, publisher, notes.append).replay(trace, np.inf, threading.Event())
        return [decode_telemetry(message.payload) for message in telemetry.wait_for(publisher.samples_sent)], notes

    return run


@pytest.mark.parametrize("suffix", [".log", ".asc", ".blf", ".csv", ".trc"])
def test_a_trace_gives_the_mean_of_each_second_in_telemetrys_units(replay, tmp_path, suffix):
    frames = []
    for n in range(31):
        time_s = 1_700_000_000 + n / 10
        frames += [pack_frame(time_s, -n, 9.9), cell_frame(time_s, n % 3, 3200 + 100 * (n % 3))]
    got, _ = replay(write_trace(tmp_path / f"drive{suffix}", frames))
    assert [samples.current_a[0] for samples, _ in got] == pytest.approx([-4.5, -14.5, -24.5], abs=0.02)
    samples, bms_soc = got[-1]
    assert (samples.voltage_v[0], samples.temperature_c[0], bms_soc) == pytest.approx((9.9, 20.0, 0.5))
    assert samples.cell_voltages_v[0] == pytest.approx([3.2, 3.3, 3.4])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_trace_is_read_however_windows_saved_it(replay, tmp_path, encoding):
    trace = write_trace(tmp_path / "drive.trc", [pack_frame(1_700_000_000 + n, -n, 10) for n in range(4)])
    trace.write_text(trace.read_text().replace("\n;   ", "\n;   Prüfstand ", 1), encoding, newline="\r\n")
    assert [samples.current_a[0] for samples, _ in replay(trace)[0]] == [0, -1, -2]


def test_codes_for_no_value_short_frames_and_silence_are_not_taken_for_values(replay, tmp_path):
    short = can.Message(timestamp=3.5, arbitration_id=0x100, is_extended_id=False, data=b"\1")
    frames = [pack_frame(n, -5, 10) for n in (1, 2, 3)] + [short, pack_frame(4, -5, 655.35), pack_frame(7, 3000, 10)]
    frames += [pack_frame(n, -5, 10) for n in (10, 3600, 3601)]
    got, notes = replay(write_trace(tmp_path / "drive.log", frames))
    assert [samples.time_s[0] for samples, _ in got] == [2, 3, 4, 5, 6, 7, 11, 12, 13, 14, 15, 3601]
    assert [samples.time_s[0] for samples, _ in got if math.isnan(samples.voltage_v[0])] == [5, 6, 7]
    assert sum("not as the DBC file says" in note for note in notes) == 1


def test_a_live_bus_is_opened_again_if_it_fails_and_is_only_listened_to(cleanup, any_broker, collect, dbc, tmp_path):
    telemetry, notes, stop = collect(any_broker, TELEMETRY), [], threading.Event()
    publisher = TelemetryPublisher(cleanup.enter_context(Bus(any_broker.settings)), BridgedBattery("van"), notes.append)
    bridge, opened = CanBridge(FrameDecoder(dbc, SIGNALS), 0.05, publisher, notes.append), []

    def open_bus():
        opened.append(open_can_bus("virtual", str(tmp_path), None))
        if len(opened) == 1:
            opened[0].shutdown()
        return opened[-1]

    thread = threading.Thread(target=bridge.follow, args=(open_bus, stop))
    thread.start()
    cleanup.callback(thread.join)
    cleanup.callback(stop.set)
    bms = cleanup.enter_context(can.Bus(str(tmp_path), "virtual"))
    wait_until(lambda: bms.send(pack_frame(0, -42.0, 371.2)) or telemetry.messages, "a sample")
    assert any("The CAN bus is away" in note for note in notes)
    samples = decode_telemetry(telemetry.messages[0].payload).samples
    assert (samples.current_a[0], samples.voltage_v[0]) == pytest.approx((-42.0, 371.2))
    assert bms.recv(0) is None


@pytest.mark.parametrize(
    ("signals", "message"),
    [
        ([], "the voltage could be Pack.Voltage, Cells.Cell"),
        (["voltage=Voltgae"], 'Did you mean "Voltage"?'),
        (["voltage=Cell*"], "Choose one with --signal voltage="),
        (["voltage=Soc"], "is in '%', which is no unit for voltage_v"),
        (["volts=Voltage"], "at most once for each of current, voltage"),
    ],
)
def test_a_signal_that_is_not_clear_is_refused_with_the_way_out(dbc, signals, message):
    with pytest.raises(PacktwinError, match=re.escape(message)):
        FrameDecoder(dbc, signals)


@pytest.mark.parametrize("text", ["", "time_s,current_a\n0,1\n", DBC[:140]], ids=len)
def test_a_file_that_is_no_dbc_is_refused(dbc, text):
    dbc.write_text(text)
    with pytest.raises(PacktwinError, match=r"bms\.dbc: "):
        FrameDecoder(dbc, SIGNALS)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("other.log", "(1.0) can0 123#00\n", "there was no current_a in Pack (0x100)"),
        ("torn.log", "(1.0) can0 100#0000E80300000000\nrubbish\n", "cannot read frame 2"),
        ("drive.xyz", "", ".asc, .blf"),
    ],
)
def test_a_trace_without_samples_gets_a_plain_message(packtwin, any_broker, dbc, tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    where = ("--broker", any_broker.url, "--id", "van")
    result = packtwin("bridge", "can", "--dbc", dbc, *FLAGS, "--trace", tmp_path / name, *where)
    assert result.returncode != 0
    assert message in result.stderr
    assert "Traceback" not in result.stderr
