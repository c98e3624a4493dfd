"""Batteries that are logged only while in use: charges that nobody saw, owners' habits, and swapped packs."""

import numpy as np
import pytest

import packtwin
from tests.estimator.owners import RATED_AH, STEP_S, Cell, cycles, error, full_charge, joined, later, run
from tests.seeds import every_seed

pytestmark = every_seed
both = pytest.mark.parametrize("family", ["lfp", "nmc"])
NIGHT_S = 36_000


def estimate(log, family, seed):
    estimator = packtwin.Estimator(family, series=1, capacity_ah=RATED_AH, seed=seed)
    return estimator.feed(log), estimator.take_events()


def with_gaps(logs, gap_s):
    """The logs one after another, and the row at which each but the first begins."""
    whole = logs[0]
    for log in logs[1:]:
        whole = joined(whole, later(log, whole.time_s[-1] + gap_s))
    return whole, np.cumsum([len(log) for log in logs[:-1]])


def trip(cell, soc, down_to, seed):
    return run(cell, soc, [(0.0, ("s", 2 * STEP_S)), (-0.3, ("soc", down_to))], seed)


def measured(cell, down_to, seed):
    """Whole cycles, which measure the capacity, and then a discharge."""
    return run(cell, 0.9, [*full_charge(cell), *cycles(cell, 3, 0.005), (-0.3, ("soc", down_to))], seed)


@pytest.mark.parametrize(("family", "after"), [("nmc", 0.25), ("nmc", 0.6), ("nmc", 0.99), ("lfp", 0.995)])
def test_the_first_answer_after_a_gap_uses_its_own_voltage(family, after, seed):
    cell = Cell(family)
    log, [first] = with_gaps([measured(cell, 0.25, seed), trip(cell, after, 0.2, seed)], NIGHT_S)
    found, _ = estimate(log[: first + 1], family, seed)
    assert found.soc[-1] == pytest.approx(after, abs=0.08)
    assert found.soc_low[-1] - 0.01 < after < found.soc_high[-1] + 0.01


@pytest.mark.parametrize("limit", [0.75, 0.9])
def test_gaps_that_usually_end_at_the_owner_s_limit_are_learned(limit, seed):
    """The limits lie on the plateau of LFP, where the voltage cannot tell them apart."""
    cell, ends = Cell("lfp"), np.random.default_rng(seed).uniform(0.08, 0.4, 20)
    trips = [trip(cell, limit, end, seed + n) for n, end in enumerate(ends)]
    log, firsts = with_gaps([measured(cell, 0.25, seed), *trips], NIGHT_S)
    found, _ = estimate(log, "lfp", seed)
    widths = (found.soc_high - found.soc_low)[firsts]
    assert error(log, found)[firsts[-5:]].mean() < 0.03
    assert widths[-5:].mean() < 0.5 * widths[0]


@both
@pytest.mark.parametrize("gap_s", [0, 300])
def test_a_swapped_pack_is_named_and_estimated_afresh_and_does_not_move_the_capacity(family, gap_s, seed):
    cell = Cell(family, health=0.9)
    packs = [trip(cell, 0.995, 0.15, seed + n) for n in range(6)]
    log, firsts = with_gaps([measured(cell, 0.15, seed), *packs], gap_s)
    found, events = estimate(log, family, seed)
    told_s = [event.time_s for event in events if event.kind == "pack_swapped"]
    assert told_s == pytest.approx(log.time_s[firsts], abs=900)
    assert error(log, found)[firsts + 10].max() < 0.05
    assert found.capacity_ah[firsts[0] :] == pytest.approx(found.capacity_ah[firsts[0] - 1], rel=0.03)


@both
def test_charges_that_were_not_logged_are_named_and_do_not_move_the_capacity(family, seed):
    cell, ends = Cell(family, health=0.9), np.random.default_rng(seed).uniform(0.15, 0.6, 15)
    trips = [trip(cell, 0.995, end, seed + n) for n, end in enumerate(ends)]
    log, firsts = with_gaps([measured(cell, 0.25, seed), *trips], NIGHT_S)
    found, events = estimate(log, family, seed)
    assert {event.kind for event in events} - {"model_learned"} == {"gap", "unlogged_charge"}
    assert found.capacity_ah[firsts[0] :] == pytest.approx(found.capacity_ah[firsts[0] - 1], rel=0.03)
    assert error(log, found)[firsts[0] :].mean() < 0.03
