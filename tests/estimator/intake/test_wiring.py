"""Owners' faults of wiring, sensors and settings: each is named, does no lasting harm, and is never `ok` and wrong."""

import functools
import os
from dataclasses import replace

import numpy as np
import pytest

import packtwin
from estimator.learning.pipeline import LearningPipeline
from tests.estimator.owners import DAY_S, RATED_AH, Cell, error, held, run
from twin.models.tailoring import Nameplate, tailor

SEEDS = range(int(os.environ.get("PACKTWIN_SEEDS", 1)))
ONSET_S, END_S = 4.1 * DAY_S, 7.1 * DAY_S
FAULTS = {
    "reversed": (np.negative, "reversed_current"),
    "wrapped": (lambda amps: amps % 655.36, "wrapped_current"),
    "wrapped past 100 C": (lambda amps: amps % 65536, "wrapped_current"),
    "dead": (np.zeros_like, "stuck_sensor"),
    "stuck": (lambda amps: np.full_like(amps, -2.5), "stuck_sensor"),
    "charge only": (lambda amps: amps.clip(0), "one_way_current"),
    "discharge only": (lambda amps: amps.clip(None, 0), "one_way_current"),
    "unsigned": (np.abs, "one_way_current"),
    "half": (lambda amps: amps / 2, "wrong_capacity"),
    "false load": (lambda amps: amps - 2.5, "current_offset"),
}
# On `nmc` a false load takes days to be named, which docs/faults.md lists among the limits.
CASES = [(name, family) for name in FAULTS for family in ("lfp", "nmc") if (name, family) != ("false load", "nmc")]


@functools.cache
def house(family, seed, days=10):
    """Each day a base load, a busy evening, a night, and a charge that ends in a taper."""
    top_v = 3.48 if family == "lfp" else 4.19
    day = [(-0.015, ("s", 4 * 3600)), (-0.11, ("s", 3 * 3600)), (-0.015, ("s", 11 * 3600))]
    day += [(0.12, ("v", top_v)), (0.0, ("s", 3600))]
    return run(Cell(family), 0.99, day * days, seed)


def estimate(log, family, **options):
    estimator = packtwin.Estimator(family, **{"series": 1, "capacity_ah": RATED_AH} | options)
    found = estimator.feed(log)
    return found, [event for event in estimator.take_events() if event.kind not in ("model_learned", "model_drift")]


@functools.cache
def without_fault(family, seed):
    return estimate(house(family, seed), family, seed=seed)[0]


def with_fault(log, fault):
    during = (log.time_s >= ONSET_S) & (log.time_s < END_S)
    return replace(log, current_a=np.where(during, fault(log.current_a), log.current_a))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("name", "family"), CASES)
def test_a_fault_is_named_within_a_day_and_leaves_no_trace(name, family, seed):
    fault, kind = FAULTS[name]
    log = with_fault(house(family, seed), fault)
    found, events = estimate(log, family, seed=seed)
    matters_s = log.time_s[np.argmax(np.abs(np.cumsum(log.current_a - house(family, seed).current_a)) / 60 > 5)]
    assert all(event.time_s >= ONSET_S for event in events)
    assert any(event.kind == kind and event.time_s < matters_s + DAY_S for event in events), events

    during = (log.time_s > matters_s + DAY_S) & (log.time_s < END_S)
    assert (found.status[during] == "degraded").all()
    assert error(log, found)[during].mean() < 0.1
    assert np.mean((error(log, found) > 0.05) & (found.status == "ok")) < 0.05
    assert held(log, found) > 0.85
    last_day = log.time_s > log.time_s[-1] - DAY_S
    assert "degraded" not in found.status[last_day]
    sound = without_fault(family, seed)
    assert error(log, found)[last_day].mean() < max(0.02, error(log, sound)[last_day].mean() + 0.005)
    assert found.capacity_low_ah[-1] < RATED_AH < found.capacity_high_ah[-1]
    assert min(abs(found.capacity_ah[-1] - ah) for ah in (RATED_AH, sound.capacity_ah[-1])) < 0.06 * RATED_AH


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("learn", [False, True])
@pytest.mark.parametrize("family", ["lfp", "nmc"])
def test_a_sound_house_raises_no_fault(family, learn, seed):
    assert estimate(house(family, seed), family, seed=seed, learn=learn)[1] == []


@pytest.mark.parametrize(("family", "stated"), [("lfp", 0.35), ("nmc", 0.4), ("nmc", 2.5)])
def test_a_wrong_capacity_is_found_and_the_right_one_named(family, stated):
    log = house(family, 0)
    found, events = estimate(log, family, capacity_ah=stated * RATED_AH)
    assert {event.kind for event in events} == {"wrong_capacity"}
    assert events[0].time_s < 3 * DAY_S
    assert found.capacity_ah[-1] == pytest.approx(RATED_AH, rel=0.25)
    assert found.status[-1] == "degraded"


@pytest.mark.parametrize("family", ["lfp", "nmc"])
@pytest.mark.parametrize("drain", [0.0, 0.003])
def test_a_drain_below_the_sensors_threshold_is_told_from_rest(family, drain):
    log = run(Cell(family), 0.99, [(-0.1, ("soc", 0.75)), (-drain, ("s", 7 * DAY_S))])
    found, events = estimate(replace(log, current_a=log.current_a * (log.current_a < -1)), family)
    assert [event.kind for event in events] == ["unseen_drain"] * (drain > 0)
    assert (found.status[-1] == "degraded") == (drain > 0)
    assert not drain or held(log, found) > 0.85
    assert error(log, found)[-1] < 0.15


def test_a_charge_that_the_logger_missed_is_named():
    log = house("nmc", 0)
    found, events = estimate(logged := log[(log.current_a < -0.1) | (log.time_s < 2 * DAY_S)], "nmc")
    assert {event.kind for event in events} == {"gap", "unlogged_charge"}
    assert error(logged, found)[-1000:].mean() < 0.03


def test_a_log_that_is_wrapped_from_its_first_sample_is_unwrapped():
    log = house("lfp", 0)[:3000]
    found, events = estimate(replace(log, current_a=log.current_a % 655.36), "lfp")
    assert [event.kind for event in events] == ["wrapped_current"]
    assert error(log, found)[-1000:].max() < 0.03


def test_a_real_charge_just_under_a_modulus_is_not_unwrapped():
    log = run(Cell("nmc"), 0.2, [(0.0, ("s", 600)), (0.8, ("soc", 0.8))])
    found, events = estimate(replace(log, current_a=0.75 * log.current_a), "nmc", capacity_ah=75.0)
    assert 0.75 * log.current_a.max() == pytest.approx(60, abs=1)
    assert events == []
    assert found.soc[-1] - found.soc[9] == pytest.approx(0.6, abs=0.1)


def test_a_fault_gives_the_same_numbers_however_it_is_split_or_saved():
    samples = with_fault(house("lfp", 0), lambda amps: amps.clip(0)).samples()[5000:11000]
    model = tailor(packtwin.load_model("lfp"), Nameplate(1, RATED_AH)).model
    whole = LearningPipeline(model, seed=3).feed(samples)
    estimator, parts = LearningPipeline(model, seed=3), []
    for first in range(0, len(samples), 37):
        parts.append(estimator.feed(samples[first : first + 37]).soc)
        if first == 37 * 60:
            saved, estimator = estimator, LearningPipeline(model, seed=3)
            estimator.restore_learning(saved.learning_state())
            estimator.restore(saved.state())
            assert estimator.latest()["status"] == "degraded"
    assert np.concatenate(parts) == pytest.approx(whole.soc, abs=1e-6)


def test_the_seed_still_counts_after_a_reversed_current():
    log = with_fault(house("nmc", 0), np.negative)[5000:12000]
    first, again, other = (estimate(log, "nmc", seed=seed, learn=False)[0].soc[-500:] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert np.abs(first - other).max() > 1e-5


@pytest.mark.parametrize("learn", [False, True])
def test_sync_sets_the_soc_each_time_and_keeps_the_capacity(learn):
    log = house("lfp", 0)[:4000]
    estimator = packtwin.Estimator("lfp", series=1, capacity_ah=RATED_AH, learn=learn)
    before = estimator.feed(log[:3500])
    for first in (3500, 3700):
        estimator.sync(0.42)
        after = estimator.feed(log[first : first + 200])
        assert after.soc[0] == pytest.approx(0.42, abs=0.01)
        assert after.capacity_ah[0] == pytest.approx(before.capacity_ah[-1], rel=0.01)
        before = after
    with pytest.raises(packtwin.PacktwinError, match="from 0 to 1"):
        estimator.sync(42)


def test_a_battery_that_is_never_seen_full_is_anchored_by_a_sync_through_later_cycles():
    cycles = [(-0.1, ("soc", 0.5)), (0.15, ("soc", 0.85))]
    log = run(Cell("nmc"), 0.85, cycles * 6)
    top = int(np.argmax(log.soc_ref[:1500]))
    estimator = packtwin.Estimator("nmc", series=1, capacity_ah=RATED_AH)
    estimator.feed(log[: top + 1])
    estimator.sync(1.0)  # this owner calls the charger's limit full
    later = estimator.feed(log[top + 1 :])
    assert estimator.learning()["learning_advice"] != "not yet seen full"
    assert later.soc[-1] == pytest.approx(1.0, abs=0.03)


@pytest.mark.parametrize("per_second", [1e3, 1e6, 1e9])
def test_times_since_1970_in_a_finer_unit_count_the_same_charge(per_second):
    log = house("nmc", 0)[:300]
    log = replace(log, time_s=log.time_s + 1.79e9)
    found, events = estimate(replace(log, time_s=log.time_s * per_second), "nmc")
    assert [event.kind for event in events] == ["time_unit"]
    assert found.soc == pytest.approx(estimate(log, "nmc")[0].soc, abs=1e-4)
