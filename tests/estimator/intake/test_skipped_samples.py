"""While samples are skipped the estimate stands still, and must say so."""

import functools
import math
from itertools import pairwise

import numpy as np
import pytest

from estimator.pipeline import Pipeline
from tests.estimator.batteries import PLAIN, changed, kinds, plain_log
from tests.estimator.test_pipeline import saved

SEEDS = range(3)
DAY_S = 86_400
FEW = 4


@functools.cache
def life(seed, period_s=1, idle_s=100_000):
    """A long idle time and then 1,500 s at about 1 C. Gives the samples, the truth, and where the drive starts."""
    random, start = np.random.default_rng(seed), idle_s // period_s + seed
    current_a = np.r_[random.normal(0, 0.5, start), random.normal(-10, 2, 1500 // period_s)]
    return *plain_log(1.7e9 + np.arange(len(current_a)) * period_s, current_a), start


def settled(samples):
    estimator = Pipeline(PLAIN)
    assert estimator.feed(samples).status[-1] == "ok"
    return estimator


def holds(found, truth):
    return (found.soc_low - 0.005 < truth) & (truth < found.soc_high + 0.005)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("period_s", "idle_s", "back_s", "most"),
    [
        *((1, 100_000, back_s, 130) for back_s in (30, 600, 3600, 3600.5, DAY_S, 400 * DAY_S)),
        *((60, 10 * DAY_S, back_s, 10) for back_s in (3600, DAY_S)),
        (2, 3 * DAY_S, 2 * DAY_S, 600),
    ],
)
def test_a_clock_that_is_set_back_is_never_ok_until_it_is_recognised(period_s, idle_s, back_s, most, seed):
    samples, truth, start = life(seed, period_s, idle_s)
    estimator = settled(samples[:start])
    found = estimator.feed(changed(samples, "time_s", slice(None), samples.time_s - back_s)[start:])
    skipped = np.flatnonzero(found.samples == start)
    assert len(skipped) < most
    assert set(found.status[skipped[FEW - 1 :]]) <= {"degraded"}
    assert holds(found, truth[start:])[FEW:].all()
    assert (found.samples[-1], found.soc[-1]) == (len(samples), pytest.approx(truth[-1], abs=0.01))
    assert kinds(estimator).count("clock_jump") == 1


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("behind_s", [20, 3000])
def test_a_computer_that_boots_with_an_old_time_finds_the_battery_as_it_now_is(behind_s, seed):
    samples, _, start = life(seed)
    estimator, seconds = settled(samples[:start]), np.arange(900)
    later, truth = plain_log(seconds, np.random.default_rng(seed).normal(-3, 1, 900), soc=0.5)
    time_s = samples.time_s[start] - behind_s + seconds + DAY_S * (seconds >= 600)
    found = estimator.feed(changed(later, "time_s", slice(None), time_s))
    assert "ok" not in found.status[FEW:][abs(found.soc - truth)[FEW:] > 0.05]
    assert found.soc[[300, -1]] == pytest.approx(truth[[300, -1]], abs=0.02)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("fault", ["frozen", "stopped", "no current", "huge current", "no time", "falling time"])
def test_any_run_of_skipped_samples_is_degraded_and_its_interval_holds_the_truth(fault, seed):
    samples, truth, start = life(seed, idle_s=2000)
    run, seconds = slice(start, start + 900), np.arange(len(samples) - start)
    bad = {
        "frozen": changed(samples, "time_s", run, samples.time_s[start - 1]),
        "stopped": changed(samples, "time_s", np.s_[start:], samples.time_s[start - 1] + np.maximum(seconds - 899, 0)),
        "no current": changed(samples, "current_a", run, math.nan),
        "huge current": changed(samples, "current_a", run, 1e9),
        "no time": changed(samples, "time_s", run, math.nan),
        "falling time": changed(samples, "time_s", run, 4e9 - seconds[:900]),
    }[fault]
    estimator = settled(bad[:start])
    found = estimator.feed(bad[start:])
    assert set(found.status[FEW - 1 : 900]) == {"degraded"}
    assert holds(found, truth[start:])[FEW:900].all()
    assert (found.soc_high - found.soc_low)[30] < 0.06
    assert "ok" not in found.status[abs(found.soc - truth[start:]) > 0.05]
    assert found.soc[-1] == pytest.approx(truth[-1], abs=0.02)
    assert kinds(estimator).count("frozen_clock") == (fault in ("frozen", "stopped"))


@pytest.mark.parametrize("each", [2, 10, 60])
def test_a_coarse_clock_is_not_a_frozen_one(each):
    samples, _, _ = life(0, idle_s=2000)
    estimator = Pipeline(PLAIN)
    found = estimator.feed(changed(samples, "time_s", slice(None), samples.time_s // each * each))
    assert "degraded" not in found.status[600:]
    assert not {"frozen_clock", "gap"} & set(kinds(estimator))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("lost", [0.0, 0.05])
@pytest.mark.parametrize(("back", "count"), [(20, 20), (1000, 1000), (15_000, 15_000), (9000, 300), (DAY_S, 500)])
def test_a_replay_changes_no_estimate_afterwards_even_if_it_brings_samples_that_were_lost(back, count, lost, seed):
    samples, _, start = life(seed)
    first = samples[:start][np.r_[np.random.default_rng(seed).random(start - 1) >= lost, True]]
    plain, replayed = settled(first), settled(first)
    during = replayed.feed(samples[start - back : start - back + count])
    assert set(during.soc) == {plain.latest()["soc"]}
    expected, found = (estimator.feed(samples[start:]).columns() for estimator in (plain, replayed))
    for name, column in expected.items():
        np.testing.assert_array_equal(found[name], column, name)


def test_a_short_replay_stays_ok():
    samples, _, start = life(0, idle_s=2000)
    assert set(settled(samples[:start]).feed(samples[start - 30 : start + 10]).status) == {"ok"}


def test_skipped_samples_are_met_alike_however_they_are_split_or_saved():
    samples, _, start = life(0, idle_s=6000)
    samples = changed(samples, "time_s", np.s_[start:], samples.time_s[start:] - 4000)
    samples = changed(samples, "time_s", np.s_[start + 300 : start + 400], samples.time_s[start + 299])
    samples = changed(samples, "current_a", np.s_[start + 500 : start + 600], math.nan)
    whole, estimator = Pipeline(PLAIN).feed(samples), Pipeline(PLAIN)
    for first, last in pairwise([0, *range(start, start + 700, 13)]):
        found = estimator.feed(samples[first:last])
        assert np.array_equal(found.soc_low, whole.soc_low[first:last])
        assert np.array_equal(found.status, whole.status[first:last])
        state, estimator = saved(estimator), Pipeline(PLAIN)
        estimator.restore(state)
