"""What a family makes of a battery that it has never seen, with learning and without."""

from dataclasses import replace

import numpy as np
import pytest

import packtwin
from tests.estimator.owners import DAY_S, RATED_AH, Cell, cycles, error, full_charge, joined, later, run
from tests.seeds import every_seed

pytestmark = [every_seed, pytest.mark.parametrize("learn", [False, True])]
both = pytest.mark.parametrize("family", ["lfp", "nmc"])


def estimate(log, family, learn, seed, **options):
    return packtwin.estimate(log, family, **{"series": 1, "capacity_ah": RATED_AH} | options, learn=learn, seed=seed)


def half_width(found):
    return (found.soc_high - found.soc_low) / 2


@both
def test_without_an_end_the_curve_s_error_does_not_average_out_and_the_capacity_does_not_creep(family, learn, seed):
    routine = [(-0.2, ("soc", 0.35)), (0.0, ("s", 7200)), (0.25, ("soc", 0.8)), (0.0, ("s", 7200))] * 30
    log = run(Cell(family), 0.7, routine, seed)
    found = estimate(log, family, learn, seed)
    assert np.ptp(found.capacity_ah[len(log) // 2 :]) < 0.02 * RATED_AH
    assert found.capacity_low_ah[-1] < RATED_AH < found.capacity_high_ah[-1]
    early, late = (part.mean() for part in np.array_split(half_width(found), 5)[1::3])
    assert late > max(0.8 * early, 0.04)
    assert error(log, found)[-len(log) // 5 :].mean() < 1.5 * late
    assert not ((found.status == "ok") & (error(log, found) > 0.05)).any()


@both
def test_full_and_empty_give_the_capacity_of_an_old_battery_with_a_poor_sensor(family, learn, seed):
    cell = Cell(family, health=0.78, offset_c=0.003)
    log = run(cell, 0.6, full_charge(cell) + cycles(cell, 6, 0.005), seed)
    found = estimate(log, family, learn, seed)
    assert found.capacity_ah[-1] == pytest.approx(78, rel=0.025)
    assert found.capacity_low_ah[-1] < 78 < found.capacity_high_ah[-1] < found.capacity_low_ah[-1] + 6
    assert error(log, found)[len(log) // 2 :].mean() < 0.015
    assert found.status[-1] == "ok"


@pytest.mark.parametrize(
    ("family", "routine", "top"),
    [
        ("nmc", [(0.3, ("v", 4.19))], 1.0),
        ("nmc", [(0.3, ("v", 4.12))], 0.94),  # full is where the owner's charger tapers
        ("lfp", [(0.3, ("v", 3.45))], 1.0),
        ("lfp", [(0.3, ("soc", 0.998)), (0.0, ("s", 600))], 1.0),  # the BMS cuts the charge
        ("lfp", [(0.01, ("soc", 0.992)), (0.0, ("s", 7200))], 1.0),  # a float
    ],
)
def test_full_is_recognised(family, routine, top, learn, seed):
    log = run(Cell(family), 0.8, [(-0.2, ("s", 1800)), *routine], seed)
    found = estimate(log, family, learn, seed)
    assert log.soc_ref[-1] == pytest.approx(top, abs=0.012)
    assert found.soc[-1] > 0.975
    assert found.soc_low[-1] > top - 0.06  # a low taper may yet be a limit


@pytest.mark.parametrize(("family", "end"), [("nmc", ("soc", 0.85)), ("lfp", ("soc", 0.85)), ("lfp", ("v", 3.335))])
def test_a_charge_that_stops_early_or_tapers_on_the_plateau_has_not_shown_full(family, end, learn, seed):
    log = run(Cell(family), 0.45, [(-0.2, ("s", 1800)), (0.2, end), (0.0, ("s", 7200))], seed)
    found = estimate(log, family, learn, seed)
    assert found.soc_low[-1] < log.soc_ref[-1] < 0.9
    assert found.status[-1] == "converging"


@both
def test_the_soc_is_kept_through_parking(family, learn, seed):
    cell = Cell(family)
    measuring = [*full_charge(cell), *cycles(cell, 1, 0.005)]  # or the doubt of its health would hide that of parking
    log = run(cell, 0.9, [*measuring, *[(-0.3, ("s", 900)), (0.0, ("s", 4 * 3600))] * 7], seed)
    awake = np.convolve(np.abs(log.current_a) > 0.5, np.ones(5), "same") > 0
    found = estimate(log[awake], family, learn, seed)
    assert np.count_nonzero(log[awake].dt_s > 3600) >= 6
    assert error(log[awake], found)[-60:].max() < 0.03
    assert half_width(found)[-1] < 0.08
    assert found.soc_low[-1] < log[awake].soc_ref[-1] < found.soc_high[-1]


@both
def test_a_charge_that_was_not_logged_is_found(family, learn, seed):
    cell = Cell(family)
    before = run(cell, 0.9, [*full_charge(cell), (-0.3, ("soc", 0.15)), (0.0, ("s", 600))], seed)
    after = later(run(cell, 0.9, [(0.0, ("s", 300)), (-0.2, ("s", 3600))], seed), before.time_s[-1] + 36_000)
    found = estimate(joined(before, after), family, learn, seed)
    assert found.soc_low[-1] < after.soc_ref[-1] < found.soc_high[-1]
    assert found.soc[-1] == pytest.approx(after.soc_ref[-1], abs=0.15)


def test_a_current_of_exactly_zero_has_no_offset(learn, seed):
    cell = Cell("lfp", offset_c=0.003)
    log = run(cell, 0.9, [*cycles(cell, 4, 0.4), (-0.2, ("soc", 0.5)), (0.0, ("s", 3 * DAY_S))], seed)
    parked = log.time_s > log.time_s[-1] - 3 * DAY_S
    found = estimate(replace(log, current_a=np.where(parked, 0.0, log.current_a)), "lfp", learn, seed)
    assert np.ptp(found.soc[parked]) < 0.02  # the offset would make it 22 points


def test_an_impossible_health_is_never_ok(learn, seed):
    cell = Cell("nmc")
    found = estimate(run(cell, 0.9, cycles(cell, 8, 0.005), seed), "nmc", learn, seed, capacity_ah=60)
    assert found.soh[-1] > 1.4
    assert set(found.status[found.soh > 1.25]) == {"degraded"}
