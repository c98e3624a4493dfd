"""Faults as state: each stands from when it is found until it is mended, with its date and its latest figures."""

import math
from dataclasses import replace

import numpy as np
import pytest

import packtwin
from estimator.pipeline import Pipeline
from estimator.stops import Stops
from simulator.planning import make_plan
from tests.estimator.batteries import PLAIN, changed, drive
from tests.estimator.stages.test_readings import DAY_S, TIME_S, string, with_order, with_tap
from tests.estimator.test_saved_state import stored
from twin.logs.log import Samples
from twin.models.model_file import load_model


def kinds(estimator):
    return [fault.kind for fault in estimator.faults()]


def lfp(seconds, *, cell_v=3.3, top_v=None, current_a=0.0, temperature_c=20.0, from_s=0, cells=True):
    """Four cells at 1 Hz, of which the third may differ."""
    time_s, ripple = np.arange(from_s, from_s + seconds, dtype=float), 1e-3 * np.sin(np.arange(seconds))
    cells_v = np.array([cell_v, cell_v + 0.002, top_v or cell_v, cell_v - 0.002]) + ripple[:, None]
    steady = np.ones(seconds)
    return Samples(
        time_s, current_a * steady + ripple, cells_v.sum(1), temperature_c * steady, cells_v if cells else None
    )


def house(**stops):
    estimator = Pipeline(load_model("lfp").resized(series=4, capacity_ah=100))
    estimator.stops = Stops(**stops)
    return estimator


def alarms(estimator):
    return [fault for fault in estimator.faults() if fault.kind.startswith(("high", "low", "cold"))]


@pytest.mark.parametrize(
    ("reading", "stops", "kind", "details"),
    [
        ({"cell_v": 3.45, "top_v": 3.85}, {}, "high_voltage", {"cell": 3, "cell_v": 3.85}),
        ({"cell_v": 3.85, "cells": False}, {}, "high_voltage", {"cell_v": 3.85}),
        ({"cell_v": 3.45, "top_v": 3.6}, {"max_cell_v": 3.55}, "high_voltage", {"cell": 3, "cell_v": 3.6}),
        ({"cell_v": 3.6}, {"max_v": 14.0}, "high_voltage", {"cell_v": 3.6}),
        ({"top_v": 2.2}, {}, "low_voltage", {"cell": 3, "cell_v": 2.2}),
        ({"temperature_c": 65}, {}, "high_temperature", {"temperature_c": 65}),
        ({"temperature_c": 47}, {"max_temperature_c": 45}, "high_temperature", {"temperature_c": 47}),
        ({"temperature_c": -30}, {}, "low_temperature", {"temperature_c": -30}),
        ({"temperature_c": -3, "current_a": 10}, {}, "cold_charging", {"temperature_c": -3}),
        ({"temperature_c": 0, "current_a": 10}, {"min_charging_c": 5}, "cold_charging", {"temperature_c": 0}),
    ],
)
def test_a_reading_beyond_a_limit_stands_until_it_is_well_inside(reading, stops, kind, details):
    estimator = house(**stops)
    estimator.feed(lfp(120, from_s=1000, **reading))
    [fault] = [fault for fault in alarms(estimator) if fault.kind != "low_soc"]
    assert (fault.kind, fault.details) == (kind, pytest.approx(details, abs=0.003))
    assert 1010 <= fault.since_s <= 1031
    assert [event.time_s for event in estimator.take_events() if event.kind == kind] == [fault.since_s]
    estimator.feed(lfp(200, from_s=1120, cells=reading.get("cells", True)))
    assert kind not in kinds(estimator)


@pytest.mark.parametrize(
    "samples",
    [
        lfp(300, cell_v=3.65, current_a=5),
        lfp(300, temperature_c=-15, current_a=-30),
        changed(lfp(300, temperature_c=-5), "current_a", np.s_[100:120], 30.0),  # braking
        changed(lfp(300), "temperature_c", 100, 85.0),
        changed(lfp(300), "cell_voltages_v", np.s_[100:105, 1], 3.9),
        changed(lfp(300), "cell_voltages_v", np.s_[100:, 1], 0.0),
        with_tap(lfp(300), 2, 0.6 * (np.arange(300) > 100)),
    ],
)
def test_a_full_charge_a_cold_discharge_a_glitch_and_a_loose_tap_raise_no_alarm(samples):
    estimator = house()
    estimator.feed(samples)
    assert alarms(estimator) == []
    assert not [event for event in estimator.take_events() if event.kind.startswith(("high", "low", "cold"))]


def test_a_cell_stays_too_high_between_lists_that_come_once_a_minute():
    estimator, samples = house(), lfp(600, cell_v=3.45, top_v=3.85)
    estimator.feed(changed(samples, "cell_voltages_v", np.arange(600) % 60 > 0, math.nan))
    [fault] = alarms(estimator)
    assert (fault.details["cell"], fault.since_s) == (3, 60)


@pytest.mark.parametrize(("reserve_soc", "limit"), [(None, 0.1), (0.2, 0.2)])
def test_a_low_soc_stands_without_an_event_and_its_figure_follows(reserve_soc, limit):
    samples, truth = drive(2000, soc=0.32)
    estimator = packtwin.Estimator(PLAIN, reserve_soc=reserve_soc)
    found = estimator.feed(samples)
    [fault] = estimator.faults()
    assert (fault.kind, fault.details["soc"]) == ("low_soc", pytest.approx(found.soc[-1], abs=1e-5))
    assert truth[int(fault.since_s)] == pytest.approx(limit, abs=0.01)
    assert estimator.take_events() == []


SAMPLES = drive(3000)[0]
DURING = slice(600, 1500)


@pytest.mark.parametrize(
    ("column", "wrong", "kind"),
    [
        ("current_a", SAMPLES.current_a[599], "stuck_sensor"),
        ("voltage_v", SAMPLES.voltage_v[599], "stuck_sensor"),
        ("current_a", -SAMPLES.current_a[DURING], "reversed_current"),
        ("current_a", SAMPLES.current_a[DURING] % 65.536, "wrapped_current"),
        ("voltage_v", 4 * SAMPLES.voltage_v[DURING], "impossible_voltage"),
        ("time_s", 599, "frozen_clock"),
    ],
)
def test_a_sensors_fault_keeps_its_date_through_a_restart_and_ends_when_it_is_mended(column, wrong, kind):
    samples, first, second = changed(SAMPLES, column, DURING, wrong), Pipeline(PLAIN), Pipeline(PLAIN)
    first.feed(samples[:1000])
    told_s = next(event.time_s for event in first.take_events() if event.kind == kind)
    second.restore(stored(first.state()))
    second.feed(samples[1000:1450])
    [fault] = second.faults()
    assert (fault.kind, fault.since_s) == (kind, told_s)
    assert fault.remedy
    second.feed(samples[1450:])
    assert second.faults() == []


@pytest.mark.parametrize("seed", range(2))
def test_a_loose_tap_and_a_sorted_list_end_when_they_are_mended(seed):
    episodes = (TIME_S > DAY_S) & (TIME_S < 2 * DAY_S) & (TIME_S % 1800 < 600)
    for samples, kind in (
        (with_tap(string(12, seed), 5, 0.3 * episodes), "loose_tap"),
        (with_order(string(12, seed), episodes, 1), "sorted_cells"),
    ):
        estimator = Pipeline(PLAIN.resized(series=12))
        estimator.feed(samples[:2870])
        assert kinds(estimator) == [kind]
        estimator.feed(samples[2870:3000])
        assert kinds(estimator) == []


def test_a_weak_cell_has_its_figure_of_today_and_a_checkpoint_without_dates_keeps_it():
    scenario = {"battery": {"series": 16}, "sampling": {"period_s": 5}}
    weak = {"faults": [{"kind": "weak_cell", "stage": 7, "capacity": 0.8}]}
    [run] = packtwin.simulate(scenario | weak, vehicles=1, duration_s=20_000)
    estimator = Pipeline(make_plan(scenario).model)
    estimator.feed(run.log.samples())
    [event], [fault] = estimator.take_events(), [fault for fault in estimator.faults() if fault.kind != "low_soc"]
    assert (fault.kind, fault.since_s, fault.details["cell"]) == ("weak_cell", event.time_s, 7)
    now_ah = estimator.cells()["capacity_ah"]
    assert fault.details["capacity_ratio"] == pytest.approx(now_ah[6] / np.delete(now_ah, 6).mean(), abs=0.002)
    assert abs(fault.details["capacity_ratio"] - 0.8) < abs(event.details["capacity_ratio"] - 0.8)

    older = Pipeline(estimator.model)
    older.restore({name: array for name, array in stored(estimator.state()).items() if not name.startswith("told")})
    assert replace(fault, since_s=run.log.time_s[-1]) in older.faults()


def test_a_faults_date_moves_with_a_clock_that_is_set():
    estimator = house()
    estimator.feed(lfp(100, temperature_c=70))
    estimator.feed(lfp(100, temperature_c=70, from_s=1_800_000_000))
    assert alarms(estimator)[0].since_s == pytest.approx(1_800_000_000 - 90, abs=2)
