"""Days and weeks of use, on simulated batteries that differ from the estimator's model."""

import itertools
import os

import numpy as np
import pytest

from tests.estimator.filters.circuit.batteries import estimate, string

DAY_S = 86_400
CHEMISTRIES = ["panasonic-18650pf", "a123-lfp"]
SEEDS = range(int(os.environ.get("PACKTWIN_SEEDS", 3)))
PARTIAL_CYCLES = [
    {"do": "drive", "until_soc": 0.3},
    {"do": "park", "duration_s": [10_000, 40_000]},
    {"do": "charge", "c_rate": 0.3, "until_soc": 0.8},
    {"do": "park", "duration_s": [10_000, 40_000]},
]
every_chemistry_and_seed = pytest.mark.parametrize(("name", "seed"), list(itertools.product(CHEMISTRIES, SEEDS)))


def held(log, found):
    """The share of the whole run's time for which the 90 % interval holds the truth."""
    inside = (found.soc_low - 0.0025 <= log.soc_ref) & (log.soc_ref <= found.soc_high + 0.0025)
    return np.average(inside, weights=log.dt_s)


def counted(log):
    return log.soc_ref[0] + log.current_a @ log.dt_s / 3600 / 100


@every_chemistry_and_seed
def test_a_capacity_of_85_per_cent_is_found_within_3_per_cent_in_five_cycles(name, seed):
    routine = [{"do": "drive", "until_soc": 0.15}, {"do": "charge"}, {"do": "park", "duration_s": 3600}]
    run = string(name, routine, 3 * DAY_S, battery={"capacity_ah": 85}, seed=seed)
    fifth = np.flatnonzero((run.log.soc_ref[1:] < 0.2) & (run.log.soc_ref[:-1] >= 0.2))
    fifth = fifth[np.diff(fifth, prepend=-1000) > 500][4]
    found = estimate(run.log[:fifth], name, seed=seed)
    assert found.capacity_ah[-1] == pytest.approx(run.true_capacity_ah[fifth], rel=0.03)


@every_chemistry_and_seed
def test_thirty_days_of_partial_cycles_with_an_offset_are_within_3_points_but_for_moments(name, seed):
    log = string(name, PARTIAL_CYCLES, 30 * DAY_S, sensors={"current_offset_a": 0.5}, seed=seed).log
    error = np.abs(estimate(log, name, initial_soc=0.8, seed=seed).soc - log.soc_ref)
    assert abs(counted(log) - log.soc_ref[-1]) > 3
    assert np.average(error, weights=log.dt_s) < 0.015
    assert log.dt_s[error > 0.03].sum() < 600  # as a drive's first voltage may pass for a sign of a charge


@every_chemistry_and_seed
def test_a_small_offset_through_a_winter_without_a_full_charge_does_not_walk_the_estimate_off(name, seed):
    log = string(
        name, PARTIAL_CYCLES, 60 * DAY_S, sensors={"current_offset_a": -0.1}, period_s=10, ambient_c=8, seed=seed
    ).log
    assert log.soc_ref.max() < 0.85
    assert counted(log) < log.soc_ref[-1] - 1
    assert held(log, estimate(log, name, seed=seed)) > 0.8


@every_chemistry_and_seed
def test_a_standby_drain_under_the_dead_band_is_followed(name, seed):
    routine = [{"do": "drive", "duration_s": 1200}, {"do": "park", "duration_s": 30 * DAY_S, "current_a": -0.1}]
    sensors = {"current_dead_band_a": 0.5, "current_offset_a": 0, "current_noise_a": 0.05}
    log = string(name, routine, 18 * DAY_S, sensors=sensors, seed=seed).log
    assert not log.current_a[log.time_s > 1300].any()
    assert counted(log) > log.soc_ref[-1] + 0.4
    assert held(log, estimate(log, name, seed=seed)) > 0.8


@every_chemistry_and_seed
def test_a_battery_that_floats_for_weeks_stays_full(name, seed):
    routine = [{"do": "charge", "c_rate": 0.2}, {"do": "park", "duration_s": 600}]
    log = string(name, routine, 21 * DAY_S, sensors={"current_offset_a": -0.3}, period_s=30, seed=seed).log
    found = estimate(log, name, seed=seed)
    assert counted(log) < 0 < 0.97 < log.soc_ref[-1]
    assert held(log, found) > 0.8
    assert found.soc[-1] > 0.95
