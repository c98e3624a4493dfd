"""The state of health is learned from whatever use a battery gets."""

import itertools

import pytest

import packtwin
from tests.estimator.owners import RATED_AH, Cell, cycles, full_charge, run
from tests.seeds import every_seed

pytestmark = every_seed
both = pytest.mark.parametrize("family", ["lfp", "nmc"])


def estimate(log, family, seed):
    return packtwin.estimate(log, family, series=1, capacity_ah=RATED_AH, seed=seed)


@both
def test_cycles_that_never_reach_empty_tell_a_worn_battery_from_a_new_one(family, seed):
    healths = []
    for cell in (Cell(family, health=0.72, offset_c=0.001), Cell(family, offset_c=0.001)):
        found = estimate(run(cell, 0.7, full_charge(cell) + cycles(cell, 8, 0.2), seed), family, seed)
        assert found.soh[-1] == pytest.approx(cell.health, rel=0.2)
        assert found.soh_source[-1] == "curve"
        healths.append(found.soh[-1])
    assert healths[1] - healths[0] > 0.5 * (1 - 0.72)


@both
def test_it_rests_on_the_rating_then_on_the_curve_and_then_on_the_ends(family, seed):
    cell = Cell(family, health=0.8)
    routine = [(0.0, ("s", 3600)), *full_charge(cell), *cycles(cell, 3, 0.2), *cycles(cell, 2, 0.005)]
    log = run(cell, 0.7, routine, seed)
    found = estimate(log, family, seed)
    assert [source for source, _ in itertools.groupby(found.soh_source)] == ["rated", "curve", "ends"]
    assert set(found.soh_source[log.time_s <= 3600]) == {"rated"}
    assert log.soc_ref[: list(found.soh_source).index("ends") + 1].min() < 0.1
    assert found.soh[-1] == pytest.approx(0.8, rel=0.025)
