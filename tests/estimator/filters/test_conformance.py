"""What `estimator.filters.base` promises, for every filter in the catalogue and each kind of model that it suits."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimator.filters.base import Input, Output
from estimator.filters.catalogue import NAMES, filter_class, make_filter, names_for
from estimator.records import as_numbers
from tests.estimator.filters.cells import LINEAR, MODELS, TWO_RC, drive, run
from twin.errors import PacktwinError
from twin.models.model_file import bundled_names, load_model

NAN = np.nan
every_filter = pytest.mark.parametrize(("name", "kind"), [(name, kind) for kind in MODELS for name in names_for(kind)])


def width(row):
    return row[Output.SOC_HIGH] - row[Output.SOC_LOW]


def assert_well_formed(outputs, model):
    soc, low, high = outputs[:, [Output.SOC, Output.SOC_LOW, Output.SOC_HIGH]].T
    assert ((low >= 0) & (low <= soc) & (soc <= high) & (high <= 1)).all()
    assert np.isfinite(outputs[:, : Output.RESIDUAL_V]).all()
    assert not np.isinf(outputs).any()
    assert np.isin(outputs[:, Output.REGIME], range(model.regimes)).all()
    assert (outputs[:, [Output.CAPACITY, Output.RESISTANCE]] > 0).all()
    assert (outputs[np.isfinite(outputs[:, Output.RESIDUAL_V]), Output.NOISE_V] > 0).all()
    assert np.isin(outputs[:, Output.OUTSIDE], (0, 1)).all()
    assert np.isin(outputs[:, Output.CAPACITY_SOURCE], (0, 1, 2)).all()
    capacity, low, high = outputs[:, [Output.CAPACITY, Output.CAPACITY_LOW, Output.CAPACITY_HIGH]].T
    assert ((np.isnan(low) & np.isnan(high)) | ((low > 0) & (low <= capacity) & (capacity <= high))).all()


def rough(kind):
    """A drive with every kind of hole in it."""
    inputs = drive(kind, steps=400).inputs()
    inputs[:3, Input.VOLTAGE_V] = inputs[50:70, Input.VOLTAGE_V] = inputs[90:99, Input.TEMPERATURE_C] = NAN
    inputs[120], inputs[250] = (20.0, NAN, NAN, NAN), (3000.0, NAN, NAN, NAN)
    return inputs


@every_filter
@pytest.mark.parametrize("told", [0.8, None])
def test_it_follows_a_drive_from_a_known_or_an_unknown_start(name, kind, told):
    trace = drive(kind)
    outputs = run(make_filter(name, MODELS[kind], initial_soc=told), trace.inputs())
    assert kind in filter_class(name, kind).kinds
    assert_well_formed(outputs, MODELS[kind])
    assert np.abs(outputs[:, Output.SOC] - trace.soc)[500:].max() < 0.015
    assert outputs[-1, Output.SOC_LOW] < trace.soc[-1] < outputs[-1, Output.SOC_HIGH]


@every_filter
@pytest.mark.parametrize("step_s", [0.1, 5.0, 60.0])
def test_it_follows_a_drive_at_any_sampling_rate(name, kind, step_s):
    trace = drive(kind, steps=round(1500 / step_s), step_s=step_s)
    last = run(make_filter(name, MODELS[kind]), trace.inputs())[-1]
    assert last[Output.SOC] == pytest.approx(trace.soc[-1], abs=0.015)


@every_filter
def test_splitting_the_rows_changes_nothing(name, kind):
    inputs, whole, split = rough(kind), make_filter(name, MODELS[kind]), make_filter(name, MODELS[kind])
    pieces = [run(split, piece) for piece in np.split(inputs, [0, 1, 3, 4, 60, 121, 250, 251, 252])]
    np.testing.assert_array_equal(np.concatenate(pieces), run(whole, inputs))


@every_filter
@pytest.mark.parametrize("cut", [0, 2, 60, 251, 300])
def test_a_restored_filter_goes_on_exactly(name, kind, cut):
    inputs, first = rough(kind), make_filter(name, MODELS[kind], seed=1)
    run(first, inputs[:cut])
    second = make_filter(name, MODELS[kind], initial_soc=0.1, seed=2)
    second.restore({key: array.copy() for key, array in first.state().items()})
    np.testing.assert_array_equal(run(second, inputs[cut:]), run(first, inputs[cut:]))


@every_filter
def test_without_voltage_it_counts_charge(name, kind):
    outputs = run(make_filter(name, MODELS[kind], initial_soc=0.8), [(1.0, -1.0, NAN, NAN)] * 720)
    assert outputs[-1, Output.CAPACITY] == pytest.approx(1.0, abs=0.05)
    assert outputs[-1, Output.SOC] == pytest.approx(0.8 - 0.2 / outputs[-1, Output.CAPACITY], abs=0.005)
    assert np.isnan(outputs[:, Output.RESIDUAL_V]).all()


@every_filter
def test_before_any_voltage_an_unknown_start_says_so(name, kind):
    assert width(run(make_filter(name, MODELS[kind]), [(0.0, 0.0, NAN, NAN)])[0]) > 0.7


@every_filter
def test_a_gap_widens_the_interval_and_the_voltage_then_finds_the_new_charge(name, kind):
    running, after = make_filter(name, MODELS[kind], initial_soc=0.5), drive(kind, start=0.9, seed=1)
    before = run(running, drive(kind, steps=300, start=0.5).inputs())[-1]
    assert width(run(running, [(7200.0, NAN, NAN, NAN)])[0]) > 5 * width(before)
    assert run(running, after.inputs())[-1, Output.SOC] == pytest.approx(after.soc[-1], abs=0.02)


@every_filter
def test_it_marks_a_temperature_that_the_model_never_saw(name, kind):
    running = make_filter(name, MODELS[kind])
    for temperature_c, outside in ((25.0, 0), (NAN, 0), (-30.0, 1)):
        assert run(running, [(1.0, 0.0, 3.7, temperature_c)] * 30)[-1, Output.OUTSIDE] == outside


@every_filter
def test_the_seed_matters_only_with_particles(name, kind):
    filters = [make_filter(name, MODELS[kind], seed=seed) for seed in (1, 1, 2)]
    one, same, other = (run(running, rough(kind))[:, Output.SOC] for running in filters)
    np.testing.assert_array_equal(one, same)
    assert np.array_equal(one, other) == (filters[0].particles == 0)


@every_filter
def test_it_goes_on_with_fewer_and_then_more_particles(name, kind):
    trace, running = drive(kind), make_filter(name, MODELS[kind])
    for piece, particles in zip(np.split(trace.inputs(), 3), (running.fewest_particles, 300, 1), strict=True):
        last = run(running, piece)[-1]
        running.set_particles(particles)
        assert running.particles == (particles if running.default_particles else 0)
    assert last[Output.SOC] == pytest.approx(trace.soc[-1], abs=0.015)
    assert_well_formed(run(running, rough(kind)), MODELS[kind])


@every_filter
def test_adopting_a_model_of_another_shape_keeps_the_charge_and_its_interval(name, kind):
    if kind == "circuit":
        other = TWO_RC.changed(
            time_constants_s=[100.0],
            resistance_ohm_ah=[[[0.1]], [[0.1]]],
            transition=[[0.9, 0.1], [0.1, 0.9]],
            regime_resistance=[1.0, 1.2],
            regime_noise=[1.0, 2.0],
        )
    else:
        lines = ("charge_gain", "slope_v", "resistance_ohm_ah", "intercept_v", "soc_variance", "voltage_variance")
        other = LINEAR.changed(transition=[[1.0]], **{field: getattr(LINEAR, field)[:1] for field in lines})
    running, inputs = make_filter(name, MODELS[kind]), drive(kind).inputs()
    before = run(running, inputs[:1000])[-1]
    running.adopt(other)
    after = run(running, [(0.0, 0.0, NAN, NAN)])[0]
    assert running.model is other
    assert after[Output.SOC] == pytest.approx(before[Output.SOC], abs=0.002)
    assert width(after) == pytest.approx(width(before), rel=0.3)
    assert_well_formed(run(running, inputs[1000:]), other)


@every_filter
def test_adopting_the_same_model_hardly_shows(name, kind):
    inputs, filters = drive(kind).inputs(), [make_filter(name, MODELS[kind], initial_soc=0.8) for _ in range(2)]
    for running in filters:
        run(running, inputs[:1000])
    filters[0].adopt(MODELS[kind].changed(name="relearned"))
    adopted, undisturbed = (run(running, inputs[1000:])[:, Output.SOC] for running in filters)
    assert adopted == pytest.approx(undisturbed, abs=0.004)


def maybe(values):
    return st.one_of(values, st.just(NAN))


@every_filter
@given(
    rows=st.lists(
        st.tuples(
            st.sampled_from([0.0, 1e-3, 1.0, 60.0, 1e4, 1e8]),
            maybe(st.floats(-30, 30)),
            maybe(st.floats(0, 8)),
            maybe(st.floats(-60, 120)),
        ),
        max_size=40,
    ),
    told=st.sampled_from([None, 0.0, 0.5, 1.0]),
)
def test_no_rows_however_wild_break_it(name, kind, rows, told):
    running = make_filter(name, MODELS[kind], initial_soc=told)
    assert_well_formed(run(running, rows), MODELS[kind])
    assert all(np.isfinite(as_numbers(array)).all() for array in running.state().values())


@pytest.mark.parametrize("name", names_for("circuit"))
@pytest.mark.parametrize("bundled", bundled_names())
def test_it_reads_a_rested_cell_with_each_bundled_model(name, bundled):
    model = load_model(bundled)
    rested = partial(np.interp, xp=np.linspace(0, 1, model.ocv_v.shape[1]), fp=model.ocv_v[-1])
    outputs = run(make_filter(name, model), [(10.0, 0.0, rested(0.6), model.temperatures_c[-1])] * 200)
    assert_well_formed(outputs, model)
    assert outputs[-1, Output.SOC_LOW] < 0.6 < outputs[-1, Output.SOC_HIGH]


@pytest.mark.parametrize("name", sorted(set(NAMES) - set(names_for("linear"))))
def test_a_filter_that_does_not_suit_the_model_names_those_that_do(name):
    with pytest.raises(PacktwinError, match=f"{name} filter needs a circuit model.*rbpf, coulomb, imm"):
        make_filter(name, LINEAR)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "ukf"}, "no filter 'ukf'.*cdkf"),
        ({"initial_soc": 80}, "80 % is 0.8"),
        ({"initial_soc": NAN}, "initial SoC"),
        ({"particles": 0}, "from 1 to"),
        ({"particles": 2.5}, "whole number"),
        ({"particles": 10**9}, "from 1 to"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(PacktwinError, match=message):
        make_filter(**{"name": "bootstrap", "model": TWO_RC} | arguments)
