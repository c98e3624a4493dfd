"""Telemetry as owners write it: other units of time, text, missing values and power."""

import json
import math
from dataclasses import replace

import msgpack
import numpy as np
import pytest

from tests.estimator.node.desk import Desk
from tests.estimator.node.drives import ANSWERS, EVENTS, MODEL, about, answer_at, drive, same, undisturbed
from twin.bus.connection import Message
from twin.bus.messages import Sync, decode_frame
from twin.bus.topics import topic
from twin.errors import PacktwinError

NOON_S = 1_798_113_600  # 2026-12-24 12:00 UTC
SAMPLE = {"time_s": NOON_S, "current_a": -2.5, "voltage_v": 3.7}


def frames(**fields):
    """The sample with these fields, alone and twice in a batch, in both encodings."""
    single = SAMPLE | fields
    for message in (single, {name: [value] * 2 for name, value in single.items()}):
        yield from (decode_frame(json.dumps(message).encode()), decode_frame(msgpack.packb(message)))


@pytest.mark.parametrize(
    ("time", "told"),
    [
        (NOON_S + 0.25, []),
        (NOON_S * 10**3 + 250, ["time_unit"]),
        (NOON_S * 10**6 + 250_000, ["time_unit"]),
        (NOON_S * 10**9 + 250_000_000, ["time_unit"]),
        ("2026-12-24T12:00:00.250Z", ["time_unit"]),
        ("2026-12-24 12:00:00.25", ["time_unit"]),
        ("2026-12-24T13:00:00.250000000+01:00", ["time_unit"]),
        (f"{NOON_S}.25", ["number_as_text"]),
        (f"{NOON_S}250", ["number_as_text", "time_unit"]),
    ],
)
def test_every_form_of_one_moment_is_the_same_second(time, told):
    for frame in frames(time_s=time):
        assert frame.last[0] == pytest.approx(NOON_S + 0.25, abs=1e-6)
        assert [remark.kind for remark in frame.remarks] == told


def test_msgpacks_own_time_stamp_is_read():
    assert decode_frame(msgpack.packb(SAMPLE | {"time_s": msgpack.Timestamp(NOON_S)})).last[0] == NOON_S


@pytest.mark.parametrize("value", [None, "unavailable", "", True, {"value": 1}, 1e300, "nan"])
def test_a_value_that_cannot_be_read_costs_only_itself(value):
    for frame in frames(voltage_v=value, temperature_c=value, cell_voltages_v=["3.7", value], current_a="-2.5"):
        assert frame.last[:2] == (NOON_S, -2.5)
        assert np.isnan([frame.last[2], frame.last[3] or math.nan]).all()
        np.testing.assert_array_equal(frame.samples.cell_voltages_v[-1], [3.7, math.nan])
        unreadable = {remark.field for remark in frame.remarks if remark.kind == "unreadable_value"}
        assert unreadable == (set() if value is None else {"voltage_v", "temperature_c", "cell_voltages_v"})


def test_cells_and_temperatures_of_the_wrong_shape_cost_only_themselves():
    batch = {name: [value] * 4 for name, value in SAMPLE.items()}
    cells = [[3.6, 3.7], None, [3.7], "3.5,3.4"]
    samples = decode_frame(json.dumps(batch | {"cell_voltages_v": cells, "temperature_c": [20]}).encode()).samples
    np.testing.assert_array_equal(samples.cell_voltages_v, [[3.6, 3.7], [math.nan] * 2, [math.nan] * 2, [3.5, 3.4]])
    assert samples.temperature_c is None
    assert all(frame.samples.cell_voltages_v is None for frame in frames(cell_voltages_v="unavailable"))


def test_power_is_divided_by_the_latest_voltage_and_gives_way_to_a_current():
    batch = {"time_s": [0, 1, 2, 3], "power_w": [-100, -100, 80, 0], "voltage_v": [None, 40, 0, 50]}
    assert decode_frame(json.dumps(batch).encode(), 50.0).samples.current_a.tolist() == [-2, -2.5, 2, 0]
    assert {frame.last[1] for frame in frames(power_w=100)} == {-2.5}
    with pytest.raises(PacktwinError, match="until a voltage_v has come"):
        decode_frame(b'{"time_s": 0, "power_w": 5}')


def test_a_misspelt_field_is_named():
    with pytest.raises(PacktwinError, match="mean \"current_a\" by 'current'"):
        decode_frame(b'{"time_s": 0, "current": 1, "voltage_v": 3}')
    assert "by 'Voltage'" in decode_frame(b'{"time_s": 0, "current_a": 1, "Voltage": 3}').remarks[0].message


def test_a_node_gives_the_numbers_of_clean_samples_and_tells_of_each_habit_once(any_broker, collect, node_thread):
    answers, events, clean = collect(any_broker, ANSWERS), collect(any_broker, EVENTS), drive(30)
    voltage_v = np.where(clean.time_s % 7 == 3, math.nan, clean.voltage_v)
    clean = replace(clean, time_s=NOON_S + clean.time_s, voltage_v=voltage_v, temperature_c=None)
    messages, last_v = [], math.nan
    for time_s, current_a, volts in np.c_[clean.time_s, clean.current_a, voltage_v].tolist():
        last_v = last_v if math.isnan(volts) else volts
        fields = {"time_s": round(1000 * time_s), "power_w": repr(current_a * last_v), "temperature_c": "unavailable"}
        messages.append(fields | {"voltage_v": None if math.isnan(volts) else volts})
    with node_thread(any_broker, model=MODEL, profile="600s"):
        any_broker.publish(topic("default", "van", "telemetry"), *messages)
        answer_at(answers, NOON_S + 29)
        told = sorted((got.json["kind"], got.json["field"]) for got in events.wait_for(3))
    assert [answer["soc"] for answer in about(answers)] == same(undisturbed(clean).soc)
    assert told == [("number_as_text", "power_w"), ("time_unit", "time_s"), ("unreadable_value", "temperature_c")]


class Bench(Desk):
    def hear(self, samples, stamps, arrivals_s, **first):
        for row, (stamp, arrived) in enumerate(zip(stamps.tolist(), arrivals_s.tolist(), strict=True)):
            fields = {"time_s": stamp, "current_a": samples.current_a[row], "voltage_v": samples.voltage_v[row]}
            self.serve([json.dumps(fields | ({} if row else first)).encode()], arrived)

    def told(self):
        return [event["kind"] for event in self.events if event["kind"] in ("fast_clock", "time_unit")]


@pytest.mark.parametrize("period_s", [0.1, 1.0, 10.0])
def test_an_uptime_in_milliseconds_is_never_ok_until_it_is_read_rightly(period_s):
    bench, samples = Bench(), replace(drive(300, period_s=period_s, c_rate=-0.5), temperature_c=None)
    stamps = np.round(1000 * samples.time_s) + 4321
    arrivals_s = samples.time_s + np.random.default_rng(0).uniform(0, 0.03, 300)
    bench.hear(samples[:290], stamps[:290], arrivals_s[:290])
    assert bench.told()[-1:] == ["time_unit"]
    assert "ok" not in [answer["status"] for answer in bench.answers[3:] if answer["time_s"] in stamps]

    bench.battery.flush_checkpoint()
    restarted = Bench(bench.kept)
    restarted.hear(samples[290:], stamps[290:], arrivals_s[290:])
    last = restarted.answers[-1]
    charges_ah = samples.current_a * samples.dt_s / 3600
    unproven = sum(answer["time_s"] in stamps for answer in bench.answers)  # their charge is the most that is lost
    assert unproven * period_s <= 30
    read = replace(samples, time_s=np.r_[stamps[0], stamps[1:] / 1000])[np.r_[0, unproven:300]]
    assert (last["time_s"], last["soc"]) == (stamps[-1] / 1000, same(undisturbed(read).soc[-1]))
    assert last["net_charge_ah"] == pytest.approx(charges_ah.sum(), abs=-charges_ah[: unproven + 1].sum() + 1e-9)

    restarted.hear(samples[:20], samples.time_s[:20], 5000 + samples.time_s[:20])  # the firmware is mended
    assert (restarted.answers[-1]["time_s"], restarted.told()) == (samples.time_s[19], ["time_unit"])


@pytest.mark.parametrize(
    ("speed", "first", "told"),
    [
        (1, {}, []),
        (60, {}, []),
        (700, {}, []),
        (1e5, {}, []),
        (1000, {"starts_log": True}, []),
        (1000, {}, ["fast_clock"]),
    ],
)
def test_a_replay_at_any_speed_is_counted_in_seconds(speed, first, told):
    bench, samples = Bench(), replace(drive(280, period_s=10.0), temperature_c=None)
    bench.hear(samples, samples.time_s, samples.time_s / speed, **first)
    expected = undisturbed(samples)
    assert [answer["soc"] for answer in bench.answers] == same(expected.soc)
    assert bench.told() == told
    assert bench.answers[-1]["status"] == ("degraded" if told else expected.status[-1])


def test_a_sync_without_an_id_that_the_broker_sends_again_to_the_next_node_does_not_act_again():
    bench, samples = Bench(), drive(20)
    first = Message("", b"", False, receipt=(1, 7))
    bench.hear(samples[:10], samples.time_s[:10], samples.time_s[:10])
    assert bench.battery.sync(Sync(soc=0.5), first, 10.0)
    successor = Bench(bench.kept)
    assert successor.battery.sync(Sync(soc=0.5), first._replace(repeated=True), 11.0) is None
    assert successor.battery.sync(Sync(soc=0.6), first._replace(repeated=True, receipt=(1, 8)), 11.0)
    assert [(got["soc"], got["samples"]) for got in successor.answers] == [(pytest.approx(0.6), 10)]
