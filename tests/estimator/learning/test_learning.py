"""A battery's own model, learned as it runs."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import packtwin
from estimator.learning.labelling.field import label
from estimator.learning.pipeline import LearningPipeline
from estimator.node.storage.checkpoint import decode_checkpoint, encode_checkpoint
from tests.estimator.owners import DAY_S, RATED_AH, Cell, cycles, error, full_charge, held, joined, later, run
from tests.seeds import every_seed
from twin.progress import silent

both = pytest.mark.parametrize("family", ["lfp", "nmc"])


def learner(family, **options):
    return LearningPipeline(packtwin.load_model(family).resized(series=1, capacity_ah=RATED_AH), **options)


def curve_error_v(model, cell, soc):
    return np.abs(np.interp(soc, np.linspace(0, 1, model.ocv_v.shape[1]), model.ocv_v[0]) - cell.ocv_v(soc)).mean()


def partial(count):
    return [(-0.2, ("soc", 0.3)), (0.0, ("s", 14_400)), (0.2, ("soc", 0.8)), (0.0, ("s", 14_400))] * count


@both
@every_seed
def test_the_curve_is_learned_and_serves_a_sibling(family, seed, tmp_path):
    cell, estimator, soc = (
        Cell(family, health=0.92, offset_c=-0.002),
        learner(family, seed=seed),
        np.arange(0.1, 0.95, 0.01),
    )
    estimator.feed(run(cell, 0.6, full_charge(cell) + cycles(cell, 5, 0.005), seed).samples())
    assert curve_error_v(estimator.own_model(), cell, soc) < min(
        0.008, 0.6 * curve_error_v(estimator.family, cell, soc)
    )
    assert estimator.learning() == {
        "learning": "learned",
        "learned_share": pytest.approx(1, abs=0.02),
        "learning_advice": None,
    }

    packtwin.save_model(estimator.own_model(), tmp_path / "mine.json")
    log = run(replace(cell, offset_c=0.0), 0.55, [(-0.2, ("soc", 0.15))], seed)
    own = packtwin.estimate(log, tmp_path / "mine.json")
    assert error(log, own)[-40:].mean() < 0.02
    assert held(log, own) > 0.8


@both
@every_seed
def test_one_full_charge_anchors_weeks_of_partial_cycles_with_an_offset(family, seed):
    cell = Cell(family, health=0.97, offset_c=0.002)
    log = run(cell, 0.9, full_charge(cell) + partial(30), seed)
    estimator = learner(family, seed=seed)
    found = estimator.feed(log.samples())
    early, late = (part.mean() for part in np.array_split(found.soc - log.soc_ref, 10)[5::4])
    assert late == pytest.approx(early, abs=0.005)  # the offset would make it 30 points
    assert held(log, found) > 0.8
    assert "empty" in estimator.learning()["learning_advice"]


@both
@every_seed
def test_after_one_whole_cycle_they_are_within_two_points(family, seed):
    cell = Cell(family, health=0.97, offset_c=0.002)
    log = run(cell, 0.9, full_charge(cell) + cycles(cell, 1, 0.005) + partial(30), seed)
    assert error(log, learner(family, seed=seed).feed(log.samples()))[len(log) // 2 :].mean() < 0.02


@every_seed
def test_labels_go_back_from_a_full_charge_and_across_gaps(seed):
    cell = Cell("lfp", health=0.97, offset_c=0.003)
    log = run(cell, 0.6, partial(3) + full_charge(cell), seed)
    log = log[np.convolve(np.abs(log.current_a) > 0.7, np.ones(21), "same") > 0]
    counted = np.cumsum(log.current_a * log.dt_s * (log.dt_s < 900)) / 3600 / RATED_AH
    labels = label([log], learner("lfp").family, [counted], None, silent)
    errors = np.abs(labels.soc[0] - log.soc_ref)
    assert np.count_nonzero(log.dt_s > 900) >= 5
    assert errors.mean() < 0.015
    assert np.mean(errors < 2 * labels.soc_sd[0] + 0.005) > 0.9
    assert labels.offset_c_rate == pytest.approx(0.003, abs=0.001)


@both
@every_seed
def test_asking_for_the_learned_model_changes_no_estimate(family, seed):
    cell, asked = Cell(family, offset_c=0.003), learner(family, seed=seed)
    log, parts = run(cell, 0.9, full_charge(cell) + partial(3), seed), []
    for first in range(0, len(log), 250):
        parts.append(asked.feed(log[first : first + 250].samples()).soc)
        model = asked.own_model()
    assert model is not asked.family
    np.testing.assert_array_equal(np.concatenate(parts), learner(family, seed=seed).feed(log.samples()).soc)


@every_seed
def test_it_follows_a_battery_that_ages(seed):
    cell = Cell("nmc", fade_a_day=0.012)
    log = run(cell, 0.9, cycles(cell, 36, 0.005), seed)
    found = learner("nmc", seed=seed).feed(log.samples())
    health = 1 - 0.012 * log.time_s / DAY_S
    assert health[-1] < 0.85
    assert np.abs(found.soh - health)[len(log) // 5 :].max() < 0.025
    assert error(log, found)[len(log) // 5 :].mean() < 0.012


@pytest.mark.parametrize("use", ["float", "steady"])
def test_a_history_that_teaches_nothing_leaves_the_family_in_place(use):
    cell = Cell("lfp", offset_c=-0.002)
    routine = [*full_charge(cell), (0.0, ("s", 21 * DAY_S))] if use == "float" else [(0.1, ("soc", 0.95))]
    estimator = learner("lfp")
    estimator.feed(run(cell, 0.95 if use == "float" else 0.05, routine).samples())
    assert estimator.own_model() is estimator.family
    assert estimator.learning()["learning"] == "family"


def test_a_battery_that_was_never_full_says_so():
    estimator = learner("nmc")
    estimator.feed(run(Cell("nmc"), 0.7, partial(2)).samples())
    assert estimator.learning()["learning"] == "learning"
    assert estimator.learning()["learning_advice"] == "not yet seen full"
    assert [event.kind for event in estimator.take_events()] == ["model_learned"]


@pytest.mark.parametrize(("fault", "kind"), [("voltage_v", "stuck_sensor"), ("current_a", "reversed_current")])
def test_two_hours_of_a_faulty_sensor_do_not_spoil_the_curve(fault, kind):
    cell, soc = Cell("nmc"), np.arange(0.15, 0.95, 0.01)
    log = run(cell, 0.9, cycles(cell, 7, 0.005))
    column, first = getattr(log, fault).copy(), np.flatnonzero((log.soc_ref < 0.8) & (log.current_a < -5))
    first = first[first > len(log) // 2][0]
    column[first : first + 120] = column[first] if fault == "voltage_v" else -column[first : first + 120]
    estimator = learner("nmc")
    estimator.feed(replace(log, **{fault: column}).samples())
    assert kind in estimator.event_counts
    assert curve_error_v(estimator.own_model(), cell, soc) < 0.008


def cold_over_warm(model):
    ohm_ah = model.resistance_ohm_ah.sum(axis=0).mean(axis=1)
    return np.divide(*np.interp([-5, 22], model.temperatures_c, ohm_ah))


def test_what_is_saved_is_bounded_and_keeps_a_cold_day_of_long_ago():
    cell, estimator = Cell("nmc"), learner("nmc")
    cold = run(replace(cell, ohm_ah=5 * cell.ohm_ah), 0.99, cycles(cell, 1, 0.2))
    cold, warm = replace(cold, temperature_c=0 * cold.time_s - 5), run(cell, 0.99, cycles(cell, 1, 0.2))
    estimator.feed(joined(*(later(day, n * DAY_S) for n, day in enumerate([warm, cold, *[warm] * 60]))).samples())
    saved = [encode_checkpoint(state, "", "rbpf") for state in (estimator.learning_state(), estimator.state())]
    assert sum(map(len, saved)) < 100_000
    assert abs(cold_over_warm(estimator.own_model()) - 5) < 0.5 * abs(cold_over_warm(estimator.family) - 5)


SHORT = run(Cell("lfp"), 0.9, cycles(Cell("lfp"), 2, 0.3))


@settings(max_examples=8)
@given(st.sets(st.integers(1, len(SHORT) - 1), max_size=4))
def test_splitting_the_samples_or_restarting_between_them_changes_nothing(cuts):
    whole, estimator, parts = learner("lfp"), learner("lfp"), []
    expected = whole.feed(SHORT.samples())
    for first, last in pairwise([0, *sorted(cuts), len(SHORT)]):
        parts.append(estimator.feed(SHORT[first:last].samples()).soc)
        saved = [encode_checkpoint(state, "", "rbpf") for state in (estimator.learning_state(), estimator.state())]
        estimator = learner("lfp", seed=5)
        estimator.restore_learning(decode_checkpoint(saved[0], "rbpf")[0])
        estimator.restore(decode_checkpoint(saved[1], "rbpf")[0])
    assert whole.own_model() is not whole.family
    np.testing.assert_array_equal(np.concatenate(parts), expected.soc)


@both
@every_seed
def test_a_state_that_was_saved_at_any_moment_can_be_restored(family, seed):
    cell = Cell(family, offset_c=0.002)
    day = run(cell, 0.9, [*cycles(cell, 1, 0.005), (0.0, ("s", 7200))], seed)
    samples, estimator = joined(day, later(day, 2 * DAY_S)).samples(), learner(family, seed=seed)
    for first in range(0, len(samples), 11):
        soc, other = estimator.feed(samples[first : first + 11]).soc[-1], learner(family)
        other.restore(estimator.state())
        assert other.latest()["soc"] == soc


def test_single_steps_give_the_numbers_of_one_feed():
    single = learner("lfp")
    rows = zip(SHORT.time_s, SHORT.current_a, SHORT.voltage_v, SHORT.temperature_c, strict=True)
    assert [single.step(*row).soc for row in rows] == learner("lfp").feed(SHORT.samples()).soc.tolist()


@settings(max_examples=15)
@given(st.integers(0, 10_000), st.sampled_from(["time_s", "current_a", "voltage_v", "temperature_c"]))
def test_wild_readings_never_break_it(seed, name):
    random, column = np.random.default_rng(seed), getattr(SHORT, name).copy()
    for first in random.integers(0, len(SHORT), 6):
        wild = random.choice([np.nan, np.inf, 0.0, -1.0, 1e12, 50.0, 1.2])
        column[first : first + random.choice([1, 3, 40])] *= wild
    found = learner("lfp").feed(replace(SHORT.samples(), **{name: column}))
    assert ((found.soc_low >= 0) & (found.soc_low <= found.soc) & (found.soc <= found.soc_high)).all()
    assert np.isfinite(found.capacity_high_ah).all()


def test_a_fitted_model_can_be_told_to_learn():
    cell = Cell("nmc")
    log = run(cell, 0.9, cycles(cell, 4, 0.005))
    estimator = packtwin.Estimator(
        packtwin.load_model("panasonic-18650pf").changed(step_s=30.0), capacity_ah=RATED_AH, learn=True
    )
    found = estimator.feed(log)
    assert estimator.learning()["learning"] != "family"
    assert error(log, found)[len(log) // 2 :].mean() < 0.02
