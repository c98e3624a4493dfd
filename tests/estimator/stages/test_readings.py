"""Loose taps and sorted lists, on a string whose true readings are known."""

import functools
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

import packtwin
from estimator.pipeline import Pipeline
from tests.estimator.batteries import PLAIN, kinds
from tests.estimator.test_pipeline import saved
from twin.logs.log import Samples

SEEDS = range(3)
DAY_S = 86_400
TIME_S = np.arange(0, 4 * DAY_S, 60.0)
EPISODES = (TIME_S > DAY_S) & (TIME_S % 1800 < 600)


@functools.cache
def string(series, seed, lags=None, noise_v=0.0005, digits=3):
    """PLAIN cells that cycle daily under a rough load. By default the second is 4 points low."""
    random = np.random.default_rng(seed)
    current_a = -0.8 * np.sin(2 * np.pi * TIME_S / DAY_S) + np.repeat(random.normal(0, 0.3, len(TIME_S) // 5), 5)
    soc = 0.85 + np.cumsum(current_a - current_a.mean()) * 60 / 36_000
    lags = random.normal(0, 0.002, series) + 0.04 * (np.arange(series) == 1) if lags is None else np.array(lags)
    ohms = 0.01 * random.normal(1, 0.05, series)
    cells_v = 3.2 + soc[:, None] - lags + (current_a - current_a.mean())[:, None] * ohms
    read_v = (cells_v + random.normal(0, noise_v, cells_v.shape)).round(digits)
    return Samples(TIME_S, current_a - current_a.mean(), cells_v.sum(axis=1).round(2), None, read_v)


def with_tap(samples, tap, shift_v):
    """The tap above cell `tap` is off by so much. Tap 0 is the string's negative end."""
    taps = np.arange(samples.cell_voltages_v.shape[1] + 1)
    return replace(samples, cell_voltages_v=samples.cell_voltages_v + np.outer(shift_v, -np.diff(1.0 * (taps != tap))))


def with_order(samples, when, sign):
    in_order = sign * np.sort(sign * samples.cell_voltages_v, axis=1)
    return replace(samples, cell_voltages_v=np.where(when[:, None], in_order, samples.cell_voltages_v))


def run(samples):
    estimator = Pipeline(PLAIN.resized(series=samples.cell_voltages_v.shape[1]))
    return estimator.feed(samples), estimator.take_events()


def named(events):
    return [(event.kind, event.details.get("cell")) for event in events]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("series", "tap", "shift_v"),
    [(12, 5, 0.3), (12, 2, 0.3), (12, 5, -0.02), (12, 5, 3.5), (12, 0, 0.3), (12, 12, -0.1), (4, 3, 0.2), (2, 1, 0.2)],
)
def test_a_tap_that_floats_at_times_is_named_once_and_moves_no_estimate(series, tap, shift_v, seed):
    sound, _ = run(string(series, seed))
    found, events = run(with_tap(string(series, seed), tap, shift_v * EPISODES))
    assert named(events) == [("loose_tap", max(tap, 1))]
    assert events[0].details["shift_v"] == pytest.approx(abs(shift_v), abs=0.015)
    assert found.soc == pytest.approx(sound.soc, abs=0.005)
    assert found.cell_soc[1:] == pytest.approx(sound.cell_soc[1:], abs=0.005)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("shift_v", [0.1, 0.4])
def test_a_tap_that_is_loose_at_the_start_leaves_no_trace_once_it_has_held(shift_v, seed):
    sound, _ = run(string(12, seed))
    found, events = run(with_tap(string(12, seed), 5, shift_v * (TIME_S % 1800 < 600)))
    assert named(events) == [("loose_tap", 5)]
    assert found.cell_soc[1000:] == pytest.approx(sound.cell_soc[1000:], abs=0.005)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("series", [6, 16])
@pytest.mark.parametrize("volts_a_day", [0.02, -0.1, 3.0])
def test_a_tap_that_drifts_is_not_taken_for_a_leak(volts_a_day, series, seed):
    sound, _ = run(string(series, seed))
    shift_v = np.clip(volts_a_day * np.maximum(TIME_S / DAY_S - 1, 0), -0.3, 0.3)
    found, events = run(with_tap(string(series, seed), 4, shift_v))
    assert named(events) == [("loose_tap", 4)]
    assert found.soc[-1] == pytest.approx(sound.soc[-1], abs=0.03)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("series", [4, 12, 96])
@pytest.mark.parametrize(("sign", "current"), [(1, 1), (-1, 1), (-1, -1)])
def test_a_list_that_is_sorted_at_times_is_named_once_and_moves_no_estimate(sign, current, series, seed):
    samples = string(series, seed)
    sound, _ = run(samples)
    found, events = run(with_order(samples, current * samples.current_a > 0, sign))
    assert named(events) == [("sorted_cells", None)]
    assert found.soc[1000:] == pytest.approx(sound.soc[1000:], abs=0.01)
    assert set(found.weakest_cell[1000:]) == {2}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_list_that_is_always_sorted_still_gives_the_usable_soc_and_names_no_cell(sign, seed):
    samples = string(12, seed)
    leaking = replace(samples, cell_voltages_v=samples.cell_voltages_v - np.outer(TIME_S * 3e-7, np.arange(12) == 4))
    sound, events = run(leaking)
    assert named(events) == [("leaking_cell", 5)]
    found, events = run(with_order(leaking, TIME_S >= 0, sign))
    assert named(events) == [("sorted_cells", None)]
    assert found.soc[1000:] == pytest.approx(sound.soc[1000:], abs=0.01)
    assert not found.weakest_cell[1000:].any()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("lags", "noise_v", "digits"),
    [
        ((0.0, 0.03), 0.0005, 3),
        ((0.0, 0.0), 0.005, 3),
        ((0.0, 0.01, 0.02), 0.0005, 3),
        ((0.0, 0.002, 0.004), 0.003, 3),
        ((0.03, 0.02, 0.01, 0.0), 0.0005, 3),
        ((0.0,) * 4, 0.003, 2),
        ((0.0,) * 16, 0.0005, 2),
        ((0.0,) * 16, 0.0005, 1),
        ((0.0,) * 48 + (0.01,) * 48, 0.0005, 2),
        ((0.0,) * 5 + (0.05, -0.05) + (0.0,) * 5, 0.0005, 3),
    ],
)
def test_sound_cells_that_lie_in_order_or_apart_or_read_alike_raise_nothing(lags, noise_v, digits, seed):
    _, events = run(string(len(lags), seed, lags, noise_v, digits))
    assert events == []


def test_bad_readings_are_met_alike_however_the_samples_are_split_or_saved():
    samples = with_tap(string(12, 0), 5, 0.3 * EPISODES)
    samples = with_tap(samples, 9, 0.1 * np.maximum(TIME_S / DAY_S - 2, 0))
    samples = with_order(samples, TIME_S % (DAY_S / 2) < 900, -1)
    whole, events = run(samples)
    assert named(events) == [("sorted_cells", None), ("loose_tap", 5), ("loose_tap", 9)]
    estimator, told = Pipeline(PLAIN.resized(series=12)), []
    for first, last in pairwise([*range(0, len(samples), 241), len(samples)]):
        assert np.array_equal(estimator.feed(samples[first:last]).soc, whole.soc[first:last])
        told += estimator.take_events()
        state, estimator = saved(estimator), Pipeline(estimator.model)
        estimator.restore(state)
    assert told == events


def test_stages_that_were_saved_without_their_taps_go_on():
    samples, first, second = string(12, 0), Pipeline(PLAIN.resized(series=12)), Pipeline(PLAIN.resized(series=12))
    first.feed(samples[:1000])
    second.restore(released(first))
    assert second.feed(samples[1000:]).cell_soc == pytest.approx(first.feed(samples[1000:]).cell_soc, abs=1e-4)
    assert kinds(second) == []


def released(estimator):
    state = saved(estimator)
    del state["taps"]
    for name, last in (("pack", "window"), ("stages", "faults")):
        fields = state[name].dtype.names
        state[name] = state[name][list(fields[: fields.index(last) + 1])]
    return state


@pytest.mark.parametrize(
    ("path", "series"),
    [
        ("packs/leaf-96s-cells.csv", 96),
        *((f"raw/bitrode-leaf-6s-module-{rate}c.csv", 6) for rate in ("0_3", "1_0", "2_0")),
    ],
)
def test_the_readings_of_real_packs_are_believed(data, path, series):
    estimator = packtwin.Estimator("nmc", series=series, capacity_ah=65)
    estimator.feed(packtwin.read_log(data / path))
    assert not {"loose_tap", "sorted_cells"} & set(kinds(estimator))
