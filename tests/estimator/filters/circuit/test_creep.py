"""The model's errors come back with every cycle. Over months they must not add up."""

import numpy as np
import pytest

import packtwin
from tests.estimator.owners import DAY_S, RATED_AH, STEP_S, Cell, full_charge, joined, later, run
from tests.seeds import every_seed

REPEATS = 17


@every_seed
@pytest.mark.parametrize("family", ["lfp", "nmc"])
@pytest.mark.parametrize("gets_full", [True, False])
def test_the_same_nine_days_for_five_months_end_as_they_began(family, gets_full, seed):
    cell = Cell(family, health=0.95, offset_c=0.001)
    charge = full_charge(cell) if gets_full else [(0.2, ("soc", 0.8))]
    day = [(-0.05, ("soc", 0.2)), (0.0, ("s", 3600)), *charge, (0.0, ("s", 4 * 3600))]
    first = run(cell, 0.9, full_charge(cell) + day, seed)
    days = run(cell, first.soc_ref[-1], day * 9, seed)
    # What the nine days leave over would add up too, so one reading takes it back.
    days.current_a[-2] -= (days.soc_ref[-1] - first.soc_ref[-1]) * cell.health * RATED_AH * 3600 / STEP_S
    log = joined(first, *(later(days, first.time_s[-1] + n * days.time_s[-1]) for n in range(REPEATS)))
    found = packtwin.estimate(log, family, series=1, capacity_ah=RATED_AH, seed=seed)
    at_low_end = (found.soc - log.soc_ref)[len(first) :].reshape(REPEATS, -1)[:, days.soc_ref < 0.25].mean(axis=1)
    assert np.abs(at_low_end[2:] - at_low_end[2]).max() < 0.01


@every_seed
@pytest.mark.parametrize("family", ["lfp", "nmc"])
def test_yet_a_curve_that_shrinks_shows_ageing_though_the_battery_is_never_empty(family, seed):
    cell = Cell(family, offset_c=0.001, fade_a_day=0.002)
    day = [(-0.05, ("soc", 0.2)), (0.0, ("s", 3600)), *full_charge(cell), (0.0, ("s", 4 * 3600))]
    log = run(cell, 0.9, full_charge(cell) + day * 100, seed)
    found = packtwin.estimate(log, family, series=1, capacity_ah=RATED_AH, seed=seed)
    early, true_soh = len(log) // 5, 1 - cell.fade_a_day * log.time_s / DAY_S
    assert true_soh[-1] / true_soh[early] < 0.87
    assert found.soh[-1] / found.soh[early] == pytest.approx(true_soh[-1] / true_soh[early], abs=0.03)
