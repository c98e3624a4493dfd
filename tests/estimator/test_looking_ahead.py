"""The times, the deliverable energy and the power limits of each estimate, against closed forms and real logs."""

import numpy as np
import pytest

import packtwin as twin
from packtwin import Estimator, PacktwinError
from tests.seeds import every_seed
from tests.simulator.batteries import RESISTOR, seconds

CELL = "panasonic-18650pf"


def steady(current_a, duration_s=360, soc=0.8, **stops):
    """RESISTOR holds 2 Ah from 3.0 to 4.2 V, behind 0.05 Ω."""
    time_s = seconds(duration_s)
    volts = 3.0 + 1.2 * (soc + current_a * time_s / 7200) + 0.05 * current_a
    log = twin.Log(time_s, np.full(len(time_s), current_a), volts)
    return twin.estimate(log, RESISTOR, filter="coulomb", initial_soc=soc, **stops)


@pytest.mark.parametrize(
    ("stops", "end_soc"),
    [({"min_v": 3.26}, 0.3), ({"reserve_soc": 0.4}, 0.4), ({"min_v": 3.5, "reserve_soc": 0.1}, 0.5)],
)
def test_a_steady_discharge_ends_at_the_voltage_or_the_reserve(stops, end_soc):
    found = steady(-2.0, **stops)
    left = 0.7 - end_soc
    assert found.time_to_empty_s[-1] == pytest.approx(3600 * left, rel=0.005)
    assert found.deliverable_wh[-1] == pytest.approx(2 * left * (2.9 + 0.6 * (0.7 + end_soc)), rel=0.005)


def cycled(steps, seed):
    """A log of another cell than the family's, and what a family makes of it."""
    routine = [{"do": "protocol", "steps": steps, "times": 4}]
    scenario = {"preset": "cell", "routine": routine, "sampling": {"period_s": 10}, "battery": {"switching": False}}
    repeatable = twin.load_model(CELL).changed(noise_v=[[1e-4]])
    log = twin.simulate(scenario, duration_s=60_000, seed=seed, model=repeatable)[0].log
    return log, twin.estimate(log, "nmc", series=1, capacity_ah=2.9)


def errors(log, mask, predicted_s):
    """For each whole run of the mask, the worst relative error from a fifth to four fifths of its time."""
    edges = np.flatnonzero(np.diff(np.r_[False, mask])).tolist()
    runs = [(first, end) for first, end in zip(edges[::2], edges[1::2], strict=False) if end - first > 100]
    rows = [(np.arange(first + (end - first) // 5, end - (end - first) // 5), end - 1) for first, end in runs]
    return [np.abs(predicted_s[some] / (log.time_s[last] - log.time_s[some]) - 1).max() for some, last in rows]


@every_seed
@pytest.mark.parametrize("end", ["C/8", "C/50"])
def test_the_chargers_end_and_the_cut_off_are_learned(seed, end):
    steps = ["Discharge at 1 C until 3.2 V", "Rest for 10 minutes", "Charge at 1 C until 4.15 V"]
    log, found = cycled([*steps, f"Hold at 4.15 V until {end}", "Rest for 10 minutes"], seed)
    to_full = errors(log, log.current_a > 0.04, found.time_to_full_s)
    to_empty = errors(log, log.current_a < -1, found.time_to_empty_s)
    assert to_full[3] < 0.2
    assert to_empty[3] < 0.15 < to_empty[0]


@every_seed
def test_a_kettle_hardly_moves_a_houses_time_to_empty(seed):
    time_s, random = seconds(480, 60.0), np.random.default_rng(seed)
    current_a = -0.03 - 0.3 * np.repeat(np.arange(121) % 20 == random.integers(5), 4)[:481]
    soc = 0.9 + np.cumsum(current_a) / 120
    log = twin.Log(time_s, current_a, 3.0 + 1.2 * soc + 0.05 * current_a)
    hours = twin.estimate(log, RESISTOR, filter="coulomb", initial_soc=0.9).time_to_empty_s[240:] / 3600
    assert hours == pytest.approx(2 * soc[240:] * (3.0 + 0.6 * soc[240:]) / (0.045 * 4.0), rel=0.25)


def test_a_heavy_load_after_a_light_one_is_believed_at_once():
    time_s = seconds(7260)
    current_a = np.where(time_s > 7200, -2.0, -0.02)
    soc = 0.9 + np.cumsum(current_a) / 7200
    found = twin.estimate(twin.Log(time_s, current_a, 3.0 + 1.2 * soc + 0.05 * current_a), RESISTOR, min_v=2.9)
    assert found.time_to_empty_s[-1] == pytest.approx(3600 * soc[-1], rel=0.15)


@pytest.mark.parametrize("name", ["25c-cycle1", "10c-cycle3", "0c-cycle4"])
def test_halfway_through_a_real_drive_the_deliverable_energy_is_near_what_came(data, name):
    log = twin.read_log(data / CELL / "train" / f"{name}.csv")
    given_wh = np.cumsum(-log.current_a * log.voltage_v * log.dt_s / 3600)
    found, half = twin.estimate(log, CELL), np.argmax(given_wh >= given_wh[-1] / 2)
    assert found.energy_wh[half] > 1.25 * given_wh[-1] / 2
    assert found.deliverable_wh[half] == pytest.approx(given_wh[-1] / 2, rel=0.2)


def test_the_drop_in_a_real_pulse_is_foreseen_from_those_before(data):
    log = twin.read_log(data / "raw" / "bitrode-leaf-cell-hppc.csv")
    starts = np.flatnonzero((log.current_a[1:] < -20) & (np.abs(log.current_a[:-1]) < 1)) + 1
    estimator, drops = Estimator("nmc", series=1, capacity_ah=33.1), []
    for fed, start in zip([0, *starts], starts, strict=False):
        estimator.feed(log[fed:start])
        pulse = log[start : np.searchsorted(log.time_s, log.time_s[start - 1] + 9, "right")]
        end_v = estimator.forecast(pulse.time_s - log.time_s[start - 1], pulse.current_a).voltage_v[-1]
        drops.append((log.voltage_v[start - 1] - end_v) / (log.voltage_v[start - 1] - pulse.voltage_v[-1]))
    assert drops[1:] == pytest.approx([1] * 9, abs=0.15)


@every_seed
@pytest.mark.parametrize(("model", "series"), [(CELL, 1), ("nmc", 1), (CELL, 6)])
def test_the_battery_keeps_its_voltages_at_the_published_limits_which_are_near_the_forecasts(seed, model, series):
    odd = [{"stage": 4, "resistance": 1.6}] if series > 1 else []
    tables = {"preset": "cell", "battery": {"series": series, "initial_soc": 0.7}, "cells": odd}
    pack, random = twin.Pack(tables, seed), np.random.default_rng(seed)
    estimator = Estimator(model, series=series, capacity_ah=2.997, min_v=3.1 * series, max_v=4.1 * series)
    for _ in range(4):
        for current_a in np.repeat(random.uniform(-6, 2, 40), 10):
            read = pack.step(1.0, current_a)
            now = estimator.step(read.time_s, read.current_a, read.voltage_v, read.temperature_c, read.cell_voltages_v)
        published = now.discharge_limit_w, now.charge_limit_w
        for sign, limit_w, asked_w in zip((-1, 1), published, estimator.power_limits(), strict=True):
            trial = pack.copy()
            for _ in range(10):
                trial.step(1.0, power_w=sign * limit_w)
            assert 3.1 < trial.truth.cells.voltage_v.min() <= trial.truth.cells.voltage_v.max() < 4.1
            assert limit_w == pytest.approx(asked_w, rel=0.3)


def test_the_first_answer_after_a_gap_has_the_new_limits():
    estimator = Estimator(CELL)
    for time_s in range(600):
        warm = estimator.step(time_s, 0.0, 4.05, 25.0)
    woke, next_one = (estimator.step(time_s, 0.0, 3.5, -10.0) for time_s in (90_000, 90_001))
    assert woke.discharge_limit_w < 0.5 * warm.discharge_limit_w
    assert woke[-3:] == pytest.approx(next_one[-3:], rel=0.25)


def test_an_estimators_stops_hold_in_its_forecasts_unless_others_are_named():
    estimator, hour = Estimator(RESISTOR, initial_soc=0.6, reserve_soc=0.5), seconds(360, 10.0)[1:]
    estimator.feed(twin.Log(seconds(60), np.zeros(61), np.full(61, 3.72)))
    assert estimator.forecast(hour, -2.0).ends_s == pytest.approx(360, rel=0.1)
    assert estimator.forecast(hour, -2.0, reserve_soc=0.3).ends_s == pytest.approx(1080, rel=0.1)


def test_stops_wait_for_a_familys_size_and_impossible_ones_are_refused():
    assert Estimator("lfp", capacity_ah=100, series=16, min_v=48).step(0, 0, 53.0).discharge_limit_w > 0
    with pytest.raises(PacktwinError, match="the whole battery's"):
        Estimator("lfp", capacity_ah=100, min_v=2.8).step(0, 0, 13.2)
    with pytest.raises(PacktwinError, match="a fraction"):
        Estimator("lfp", capacity_ah=100, reserve_soc=20)
