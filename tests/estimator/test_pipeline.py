import gc
import math
import tracemalloc
from itertools import pairwise

import numpy as np
import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimator.pipeline import Pipeline
from estimator.records import as_numbers
from estimator.results import Estimate
from tests.estimator.batteries import PLAIN, changed, counter, drive, kinds, plain_log
from twin.errors import PacktwinError
from twin.logs.log import Samples
from twin.models.linear import LinearModel
from twin.models.model_file import load_model

STRING = PLAIN.resized(series=3)
LINEAR = LinearModel(
    capacity_ah=10.0,
    series=3,
    voltage_range_v=(3.0, 4.2),
    charge_gain=[1.0],
    slope_v=[1.0],
    resistance_ohm_ah=[0.1],
    intercept_v=[3.2],
    soc_variance=[1e-9],
    voltage_variance=[1e-5],
)


def rough_log():
    """Three stages, with cell voltages on some samples only, and most kinds of bad sample."""
    one, _ = drive(400)
    one = changed(one, "current_a", slice(320, 370), -one.current_a[320:370])
    cells_v = one.voltage_v[:, None] + [0.0, -0.02, 0.02]
    samples = Samples(one.time_s, one.current_a, cells_v.sum(axis=1), np.full(400, 25.0), cells_v)
    samples = changed(samples, "cell_voltages_v", np.arange(400) % 7 != 6, math.nan)
    samples = changed(samples, "time_s", slice(200, 300), samples.time_s[200:300] + 3000)
    samples = changed(samples, "time_s", slice(300, None), samples.time_s[:100])
    samples = changed(samples, "time_s", [50, 60, 61, 90], [1e9, 59, 20, math.nan])
    return changed(samples, "voltage_v", [120, 130], [0.0, 14.5])


def saved(estimator):
    return {name: array.copy() for name, array in estimator.state().items()}


@given(st.sets(st.integers(0, 400), max_size=6), st.sampled_from([STRING, LINEAR]))
def test_splitting_the_samples_or_restoring_between_them_changes_nothing(cuts, model):
    samples, whole = rough_log(), Pipeline(model)
    expected = whole.feed(samples).columns()
    edges, estimator, parts = [0, *sorted(cuts), 400], Pipeline(model), []
    for first, last in pairwise(edges):
        parts.append(estimator.feed(samples[first:last]).columns())
        state, estimator = saved(estimator), Pipeline(model, seed=9, particles=7)
        estimator.restore(state)
    for name, column in expected.items():
        np.testing.assert_array_equal(np.concatenate([part[name] for part in parts]), column, err_msg=name)
    assert estimator.cells() == whole.cells()


def test_single_steps_give_the_numbers_and_events_of_one_feed():
    samples, whole, single = rough_log(), Pipeline(STRING), Pipeline(STRING)
    expected = whole.feed(samples)
    for n in range(len(samples)):
        cells_v = samples.cell_voltages_v[n].tolist() if n % 7 == 6 else None
        estimate = single.step(samples.time_s[n], samples.current_a[n], samples.voltage_v[n], 25.0, cells_v)
        assert estimate[1:7] == tuple(getattr(expected, name)[n] for name in Estimate._fields[1:7])
    assert single.latest() == whole.latest() == estimate._asdict()
    assert single.cells() == whole.cells()
    assert single.take_events() == whole.take_events() != []


anything = st.floats() | st.floats(-20, 20) | st.floats(0, 1e4)


@given(
    st.lists(st.tuples(anything, anything, anything, anything, st.tuples(anything, anything, anything)), max_size=30)
)
def test_any_numbers_give_a_sound_estimate(rows):
    estimator = Pipeline(STRING)
    estimator.step(0.0, 0.0, 11.0, 25.0, [3.7] * 3)
    for row in rows:
        estimate = estimator.step(*row)
        assert 0 <= estimate.soc_low <= estimate.soc <= estimate.soc_high <= 1
        assert all(
            math.isfinite(value) for value in estimate._replace(status=None, soh_source=None) if value is not None
        )
    assert np.isfinite(estimator.cells()["soc"] + estimator.cells()["capacity_ah"]).all()
    assert orjson.dumps([estimator.latest(), *(event.fields() for event in estimator.take_events())])
    Pipeline(STRING).restore(saved(estimator))


def test_energy_and_time_to_empty_are_those_of_the_closed_form():
    estimator = Pipeline(PLAIN.resized(series=4), filter="coulomb", initial_soc=0.8)
    for time_s in range(721):
        estimate = estimator.step(time_s, -5.0, 4 * (3.95 - time_s / 7200))
    assert (estimate.soc, estimate.soh, estimate.capacity_ah) == pytest.approx((0.7, 1.0, 10.0))
    assert estimate.energy_wh == pytest.approx(4 * 10 * (3.2 * 0.7 + 0.7**2 / 2))
    assert (estimate.time_to_empty_s, estimate.time_to_full_s) == (pytest.approx(7 / 5 * 3600), None)


def test_the_time_to_full_follows_a_charge_and_a_rest_has_neither_time():
    estimates = counter(0.5).feed(plain_log(np.arange(2000), [2.0] * 901 + [0.0] * 1099, soc=0.5)[0])
    assert 4.5 / 2 * 3600 < estimates.time_to_full_s[900] < 4.5 / 2 * 3600 + 900  # and the taper
    assert np.isnan([estimates.time_to_empty_s[900], estimates.time_to_empty_s[-1], estimates.time_to_full_s[-1]]).all()


def test_the_status_goes_from_converging_to_ok():
    estimator = Pipeline(PLAIN)
    assert (estimator.latest()["status"], estimator.latest()["samples"]) == ("converging", 0)
    assert estimator.feed(drive()[0]).status[-1] == "ok"


def test_a_temperature_outside_the_training_logs_degrades_the_estimate():
    estimator = Pipeline(PLAIN.changed(temperature_range_c=(10.0, 35.0)))
    statuses = [estimator.step(time_s, 0.0, 3.9, 20.0 if time_s < 300 else -25.0).status for time_s in range(600)]
    assert (statuses[299], statuses[-1]) == ("ok", "degraded")


def test_correcting_less_often_drops_no_charge_and_says_degraded():
    samples, truth = drive()
    estimator = Pipeline(PLAIN, initial_soc=0.8)
    estimator.correct_every = 10
    estimates = estimator.feed(samples)
    assert estimates.soc == pytest.approx(truth, abs=0.005)
    assert set(estimates.status) == {"degraded"}
    estimator.correct_every = 1
    assert estimator.step(600, samples.current_a[-1], samples.voltage_v[-1]).status == "ok"


def test_another_model_and_another_particle_count_keep_the_soc():
    samples, truth = drive()
    estimator = Pipeline(PLAIN)
    estimator.feed(samples[:300])
    estimator.adopt(PLAIN.changed(resistance_ohm_ah=[[[0.101]]]))
    estimator.set_particles(20)
    assert estimator.feed(samples[300:]).soc == pytest.approx(truth[300:], abs=0.01)
    assert estimator.particles == 20
    with pytest.raises(PacktwinError, match="linear"):
        estimator.adopt(LINEAR)


@pytest.mark.parametrize("checkpoint", [195, 201])
def test_catching_up_with_a_tally_loses_no_charge_and_counts_resent_samples_once(checkpoint):
    samples, _ = drive()
    samples = changed(samples, "time_s", slice(200, None), samples.time_s[200:] + (3000 if checkpoint > 200 else 0))
    first, second = counter(), counter()
    first.feed(samples[:checkpoint])
    second.restore(saved(first))
    first.feed(samples[checkpoint:208])
    second.catch_up(*first.tally(), first.latest()["samples"])
    assert second.latest()["time_s"] == samples.time_s[207]
    first.feed(samples[208:])
    second.feed(samples[np.r_[208:220, 150:600]])
    assert (second.latest()["soc"], second.latest()["samples"]) == (pytest.approx(first.latest()["soc"]), 600)
    assert set(kinds(second)) <= {"repeated_sample", "late_sample"}


@pytest.mark.parametrize("damage", ["missing", "short", "nan", "negative"])
def test_a_damaged_state_is_refused_whole_or_does_no_harm(damage):
    source = Pipeline(STRING)
    source.feed(rough_log())
    for name, array in saved(source).items():
        state, estimator = saved(source), Pipeline(STRING)
        if damage == "missing":
            del state[name]
        elif damage == "short":
            state[name] = array[..., :-1]
        elif as_numbers(array).dtype.kind == "f" and not name.startswith("filter."):
            as_numbers(state[name])[...] = math.nan if damage == "nan" else -1e30
        try:
            estimator.restore(state)
        except PacktwinError:
            assert estimator.latest()["samples"] == 0
        for time_s in range(100, 130):
            assert 0 <= estimator.step(time_s, -1.0, 11.7, 25.0, [3.9] * 3).soc <= 1, name


def test_a_value_that_is_no_number_is_refused():
    with pytest.raises(PacktwinError, match="numbers"):
        Pipeline(PLAIN).step(0, "full", 3.7)


def test_a_car_with_its_cells_takes_under_50_kb():
    model = load_model("bmw-i3-pack")

    def running():
        estimator = Pipeline(model)
        estimator.step(0, -10.0, 96 * 3.9, 20.0, [3.9] * 96)
        return estimator

    running()
    tracemalloc.start()
    fleet = [running() for _ in range(20)]
    gc.collect()  # empties the interpreter's free lists, which do not grow with the fleet
    used, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert used / len(fleet) < 50_000
