"""Days and weeks of use, on simulated batteries that differ from the estimator's model."""

import numpy as np
import pytest

from tests.circuit.batteries import estimate, string

DAY_S = 86_400
CHEMISTRIES = ["panasonic-18650pf", "a123-lfp"]
PARTIAL_CYCLES = [
    {"do": "drive", "until_soc": 0.3},
    {"do": "park", "duration_s": [10_000, 40_000]},
    {"do": "charge", "c_rate": 0.3, "until_soc": 0.8},
    {"do": "park", "duration_s": [10_000, 40_000]},
]


def ends_inside(log, found):
    return found.soc_low[-1] <= log.soc_ref[-1] <= found.soc_high[-1]


def counted(log):
    return log.soc_ref[0] + log.current_a @ log.dt_s / 3600 / 100


@pytest.mark.parametrize("name", CHEMISTRIES)
def test_a_capacity_of_85_per_cent_is_found_within_3_per_cent_in_five_cycles(name):
    routine = [{"do": "drive", "until_soc": 0.15}, {"do": "charge"}, {"do": "park", "duration_s": 3600}]
    run = string(name, routine, 3 * DAY_S, battery={"capacity_ah": 85})
    fifth = np.flatnonzero((run.log.soc_ref[1:] < 0.2) & (run.log.soc_ref[:-1] >= 0.2))
    fifth = fifth[np.diff(fifth, prepend=-1000) > 500][4]
    found = estimate(run.log[:fifth], name)
    assert found.capacity_ah[-1] == pytest.approx(run.true_capacity_ah[fifth], rel=0.03)


@pytest.mark.parametrize("name", CHEMISTRIES)
def test_thirty_days_of_partial_cycles_with_an_offset_stay_within_3_points(name):
    log = string(name, PARTIAL_CYCLES, 30 * DAY_S, sensors={"current_offset_a": 0.5}).log
    error = np.abs(estimate(log, name, initial_soc=0.8).soc - log.soc_ref)
    print(f"{name}: worst {100 * error.max():.2f} points")
    assert abs(counted(log) - log.soc_ref[-1]) > 3
    assert error.max() < 0.03


@pytest.mark.parametrize("name", CHEMISTRIES)
def test_a_small_offset_through_a_winter_without_a_full_charge_does_not_walk_the_estimate_off(name):
    log = string(name, PARTIAL_CYCLES, 60 * DAY_S, sensors={"current_offset_a": -0.1}, period_s=10, ambient_c=8).log
    assert log.soc_ref.max() < 0.85
    assert counted(log) < log.soc_ref[-1] - 1
    assert ends_inside(log, estimate(log, name))


@pytest.mark.parametrize("name", CHEMISTRIES)
def test_a_standby_drain_under_the_dead_band_is_followed(name):
    routine = [{"do": "drive", "duration_s": 1200}, {"do": "park", "duration_s": 30 * DAY_S, "current_a": -0.1}]
    sensors = {"current_dead_band_a": 0.5, "current_offset_a": 0, "current_noise_a": 0.05}
    log = string(name, routine, 18 * DAY_S, sensors=sensors).log
    assert not log.current_a[log.time_s > 1300].any()
    assert counted(log) > log.soc_ref[-1] + 0.4
    assert ends_inside(log, estimate(log, name))


@pytest.mark.parametrize("name", CHEMISTRIES)
def test_a_battery_that_floats_for_weeks_stays_full(name):
    routine = [{"do": "charge", "c_rate": 0.2}, {"do": "park", "duration_s": 600}]
    log = string(name, routine, 21 * DAY_S, sensors={"current_offset_a": -0.3}, period_s=30).log
    found = estimate(log, name)
    assert counted(log) < 0 < 0.97 < log.soc_ref[-1]
    assert ends_inside(log, found)
    assert found.soc[-1] > 0.95
