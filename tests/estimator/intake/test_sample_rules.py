import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx  # noqa: PT013

from estimator.pipeline import Pipeline
from tests.estimator.batteries import PLAIN, changed, counter, drive, kinds, plain_log
from twin.logs.log import Samples

SAMPLE_SOC = 15 / 36_000  # the most that one sample of a drive carries


def width(estimates):
    return estimates.soc_high - estimates.soc_low


def test_a_clean_log_is_counted_exactly_and_raises_no_event():
    samples, truth = drive()
    estimator = counter()
    assert estimator.feed(samples).soc == approx(truth, abs=1e-12)
    assert kinds(estimator) == []


@given(st.lists(st.tuples(st.integers(1, 2999), st.integers(1, 2999)), min_size=1, max_size=4))
def test_resent_runs_count_once(resends):
    samples, truth = drive(3000)
    order, sent = [], 0
    for at, back in sorted(resends):
        order += [*range(sent, at), *range(max(at - back, 0), at)]
        sent = at
    estimator = counter()
    estimates = estimator.feed(samples[np.array([*order, *range(sent, 3000)])])
    assert (estimates.soc[-1], estimates.samples[-1]) == (approx(truth[-1], abs=1e-12), 3000)
    assert set(kinds(estimator)) <= {"repeated_sample", "late_sample"}


@pytest.mark.parametrize("batch", [1, 10])
def test_late_samples_are_skipped_as_their_time_has_been_counted(batch):
    samples, truth = plain_log(np.arange(300), -10.0)
    late = np.arange(100, 100 + batch)
    order = np.insert(np.delete(np.arange(300), late), 140, late)
    estimator = counter()
    estimates = estimator.feed(samples[order])
    assert (estimates.soc[140 : 140 + batch] == estimates.soc[139]).all()
    assert (estimates.soc[-1], estimates.samples[-1]) == (approx(truth[-1]), 300 - batch)
    assert kinds(estimator) == ["late_sample"]


@pytest.mark.parametrize(("period_s", "batch"), [(0.1, 1), (0.1, 10), (1.0, 1), (1.0, 5)])
def test_a_link_that_loses_delays_and_repeats_is_never_taken_for_a_new_clock(period_s, batch):
    random, messages = np.random.default_rng(0), 100_000 // batch
    samples, _ = plain_log(np.arange(100_000) * period_s, -0.1, soc=0.9)
    chances = random.random(messages)
    sent = np.concatenate([np.flatnonzero(chances > 0.05), np.flatnonzero(chances > 0.9)])
    delay_s = random.uniform(1, 10, len(sent)) * (random.random(len(sent)) < 0.2) * (sent > 0)
    order = sent[np.argsort(sent * batch * period_s + delay_s, kind="stable")]
    estimator = counter(0.9)
    estimator.feed(samples[(order[:, None] * batch + np.arange(batch)).ravel()])
    assert "clock_jump" not in estimator.event_counts
    assert estimator.tally()[1] == approx(-0.1 * 100_000 * period_s / 3600, rel=1e-3)


@pytest.mark.parametrize("wild_s", [150.0, 5000.0, 1.7e9, 1.7e12, -1e9, 0.0])
def test_one_wild_time_stamp_costs_only_its_own_sample(wild_s):
    samples, _ = drive()
    estimator = Pipeline(PLAIN)
    estimates = estimator.feed(changed(samples, "time_s", 100, wild_s))
    without = Pipeline(PLAIN).feed(samples[np.arange(600) != 100])
    assert np.array_equal(estimates.soc[101:], without.soc[100:])
    assert kinds(estimator)


@pytest.mark.parametrize("wild", [slice(0, 1), slice(100, 102), slice(100, 150)])
def test_good_samples_are_taken_up_again_after_a_wild_start_or_a_wild_batch(wild):
    samples, truth = drive()
    estimator = counter()
    estimates = estimator.feed(changed(samples, "time_s", wild, samples.time_s[wild] + 1.7e9))
    assert estimates.soc[-1] == approx(truth[-1], abs=2 * SAMPLE_SOC)
    assert "clock_jump" in kinds(estimator)


def test_no_sequence_of_wild_times_blocks_the_stream_for_good():
    samples, _ = drive(1000)
    wild = changed(samples, "time_s", slice(100, 106), [1e5, 1e5 + 1, 1e5 + 2, 1e7, 1e7 + 1, 1e7 + 2])
    assert counter().feed(wild).samples[-1] == 1000


@pytest.mark.parametrize("step_s", [-2000.0, -1998.5, -600.0, -20.0, 1.7e9])
def test_no_charge_is_lost_when_the_clock_is_set_or_the_logger_restarts(step_s):
    samples, truth = drive(3000)
    estimator = counter()
    estimates = estimator.feed(changed(samples, "time_s", slice(2000, None), samples.time_s[2000:] + step_s))
    assert (estimates.soc[-1], estimates.samples[-1]) == (approx(truth[-1], abs=SAMPLE_SOC), 3000)
    assert kinds(estimator).count("clock_jump") == 1


def test_a_restart_does_not_make_the_soc_jump():
    samples, truth = drive(1200)
    estimates = Pipeline(PLAIN).feed(changed(samples, "time_s", slice(600, None), samples.time_s[:600]))
    assert abs(estimates.soc - truth)[300:].max() < 0.01


def test_a_battery_charged_while_its_logger_was_off_is_found_again():
    estimator = Pipeline(PLAIN)
    estimator.feed(drive(soc=0.3)[0])
    samples, truth = drive(seed=1, soc=0.9)
    assert abs(estimator.feed(samples).soc - truth)[60:].max() < 0.02


@pytest.mark.parametrize(("period_s", "silence_s"), [(1, 36_000), (5, 600), (5, 90)])
def test_the_current_is_not_integrated_over_a_silence_and_the_interval_widens(period_s, silence_s):
    before = np.arange(50) * period_s
    time_s = np.concatenate([before, before + before[-1] + silence_s])
    estimator = counter()
    samples, _ = plain_log(time_s, np.repeat([-1.0, -20.0], 50))
    estimates = estimator.feed(changed(samples, "voltage_v", slice(50, None), math.nan))
    assert estimator.tally()[1] == approx(-49 * (1 + 20) * period_s / 3600)
    assert min(width(estimates)[50:52]) > 1.5 * width(estimates)[49]
    assert [event.details for event in estimator.take_events() if event.kind == "gap"] == [{"gap_s": silence_s}]


def test_a_steady_current_is_not_integrated_all_night_either():
    estimator = counter()
    for time_s in [0, 1, 2, 30_000, 60_000, 90_000, 90_001]:
        estimator.step(time_s, -5.0, 3.9)
    assert estimator.tally()[1] == approx(-3 * 5 / 3600)


def test_a_short_gap_in_a_steady_current_is_counted_with_doubt():
    samples, truth = plain_log([*range(50), *range(450, 500)], -10.0)
    estimator = counter()
    estimates = estimator.feed(samples)
    assert estimates.soc == approx(truth)
    assert width(estimates)[50] > width(estimates)[49]
    assert kinds(estimator) == ["gap"]


@pytest.mark.parametrize(
    ("intervals_s", "current_a"),
    [
        ([1] * 50 + [60] * 20 + [1] * 50, [-10] * 50 + [0] * 20 + [-10] * 50),
        ([5] * 50 + [600] * 9 + [10] * 50, [-10] * 49 + [-0.01] * 10 + [3] * 50),
        ([300] * 20, [-1] * 20),
        ([1, 1, 2, 1, 7, 1, 33, 2, 60, 1, 1, 45, 60, 60, 3], [-9, -3, 2, -8, -5, 1, -4, -9, -6, 2, -7, -3, -3, -4, 1]),
    ],
    ids=["rests once a minute", "OVMS", "slow and steady", "event-triggered"],
)
def test_loggers_that_vary_their_pace_have_no_gaps(intervals_s, current_a):
    samples, truth = plain_log(np.cumsum([0, *intervals_s]), [current_a[0], *current_a])
    estimator = counter()
    assert estimator.feed(samples).soc == approx(truth)
    assert kinds(estimator) == []


def test_the_first_current_of_a_drive_is_not_counted_over_the_idle_interval_before_it():
    samples = Samples([*range(0, 6001, 600), 6005], [0] * 10 + [-20, -20], [4.0] * 10 + [3.8, 3.8])
    estimator = counter()
    estimator.feed(samples)
    assert estimator.tally()[1] == approx(-100 / 3600)


@pytest.mark.parametrize(
    ("column", "value", "kind"),
    [
        ("voltage_v", 4.8, "spike"),
        ("voltage_v", 2.9, "spike"),
        ("voltage_v", 0.0, "impossible_voltage"),
        ("voltage_v", 6553.5, "impossible_voltage"),
        ("voltage_v", math.inf, "impossible_voltage"),
        ("current_a", -327.0, "spike"),
        ("current_a", 1e30, "invalid_sample"),
        ("current_a", math.nan, "invalid_sample"),
        ("time_s", math.nan, "invalid_sample"),
        ("time_s", math.inf, "invalid_sample"),
    ],
)
def test_a_bad_value_is_reported_and_leaves_the_estimate_alone(column, value, kind):
    samples, _ = drive()
    estimator = Pipeline(PLAIN)
    estimates = estimator.feed(changed(samples, column, 300, value))
    assert estimates.soc == approx(Pipeline(PLAIN).feed(samples).soc, abs=0.002)
    assert kinds(estimator) == [kind]


def test_a_true_step_to_a_large_current_is_counted_at_once():
    samples, truth = plain_log(np.arange(20), [0] * 10 + [-60] * 10)
    estimator = counter()
    assert estimator.feed(samples).soc == approx(truth)
    assert kinds(estimator) == []


def test_without_voltages_the_charge_is_counted_and_the_status_is_degraded():
    samples, truth = drive(900)
    estimates = Pipeline(PLAIN, initial_soc=0.8).feed(changed(samples, "voltage_v", slice(300, 600), math.nan))
    assert estimates.soc == approx(truth, abs=0.01)
    assert list(estimates.status[[299, 599, 899]]) == ["ok", "degraded", "ok"]


def test_a_flood_of_repeats_is_told_once_a_minute_and_counted_in_full():
    estimator = counter()
    estimator.feed(drive()[0][np.repeat(np.arange(600), 3)])
    assert kinds(estimator) == ["repeated_sample"] * 10
    assert estimator.event_counts == {"repeated_sample": 1200}
