import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.stats import norm

from estimator.filters.base import Output
from estimator.filters.catalogue import make_filter
from estimator.filters.linear.particles import KNOWN_VARIANCE
from tests.estimator.filters.linear.exact import SHORT, VAGUE, posterior
from twin.errors import PacktwinError
from twin.models.linear import Regime

INTERVAL = [Output.SOC, Output.SOC_LOW, Output.SOC_HIGH]
SINGLE = VAGUE.changed(transition=[[1.0]], **{name: getattr(VAGUE, name)[:1] for name in Regime._fields})


def run(filter, inputs):
    outputs = np.empty((len(inputs), len(Output)))
    filter.run(np.ascontiguousarray(inputs, dtype=float), outputs)
    return outputs


def drive(samples=200):
    noise = np.random.default_rng(0)
    dt_s, c_rate = np.r_[0, noise.uniform(0.1, 5, samples - 1)], noise.normal(-0.5, 1, samples)
    voltage_v = 3.2 + 0.9 * (0.6 + np.cumsum(c_rate * dt_s) / 3600) + 0.02 * c_rate + noise.normal(0, 0.02, samples)
    return np.column_stack([dt_s, c_rate, voltage_v, np.full(samples, 25.0)])


@pytest.mark.parametrize(("initial_soc", "prior"), [(None, (0.5, 1 / 12)), (0.6, (0.6, KNOWN_VARIANCE))])
def test_one_regime_is_the_kalman_filter(initial_soc, prior):
    peer, expected = KalmanFilter(1, 1, 1), []
    peer.x[0, 0], peer.P[0, 0] = prior
    for dt_s, c_rate, voltage_v, _ in drive():
        peer.predict(u=np.array([[c_rate]]), B=np.array([[0.95 * dt_s / 3600]]), Q=1e-4 * dt_s)
        peer.update(voltage_v - 0.02 * c_rate - 3.2, R=0.02**2, H=np.array([[0.9]]))
        expected.append(norm.ppf([0.5, 0.05, 0.95], peer.x[0, 0], np.sqrt(peer.P[0, 0])))
    found = run(make_filter("rbpf", SINGLE, initial_soc=initial_soc, particles=7), drive())
    assert found[:, INTERVAL] == pytest.approx(np.array(expected), abs=1e-10)


def exact_estimate(samples):
    paths, chances, means, covariances, _ = posterior(VAGUE, SHORT, 0.5, 1 / 12, samples)
    mean, spread = means[:, -1], np.sqrt(covariances[:, -1, -1])
    points = [brentq(lambda x, p: chances @ norm.cdf(x, mean, spread) - p, 0, 1, (level,)) for level in (0.05, 0.95)]
    return [chances @ mean, *points, np.bincount(paths[:, -1], chances).argmax()]


def test_more_particles_approach_the_posterior_over_every_regime_path():
    exact = np.array([exact_estimate(samples) for samples in range(1, len(SHORT) + 1)])
    errors = []
    for particles in (10, 300, 30_000):
        runs = np.array(
            [run(make_filter("rbpf", VAGUE, particles=particles, seed=k), SHORT.inputs()) for k in range(8)]
        )
        errors.append(np.sqrt(np.mean((runs[..., Output.SOC] - exact[:, 0]) ** 2)))
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
    assert errors[2] < 2e-4
    assert runs[0][:, INTERVAL] == pytest.approx(exact[:, :3], abs=1e-3)
    assert (runs[0][:, Output.REGIME] == exact[:, 3]).all()


@given(st.integers(0, 200))
def test_a_restored_filter_goes_on_with_the_same_numbers(cut):
    first, second = make_filter("rbpf", VAGUE, seed=1), make_filter("rbpf", VAGUE, seed=2)
    early = run(first, drive()[:cut])
    second.restore(first.state())
    whole = run(make_filter("rbpf", VAGUE, seed=1), drive())
    np.testing.assert_array_equal(np.vstack([early, run(second, drive()[cut:])]), whole)


@pytest.mark.parametrize(("name", "value"), [("regimes", 3), ("regimes", -1), ("cloud", 0.0)])
def test_impossible_particles_are_not_restored(name, value):
    filter = make_filter("rbpf", VAGUE)
    with pytest.raises(PacktwinError, match="do not fit"):
        filter.restore(filter.state() | {name: np.full_like(filter.state()[name], value)})


def test_a_missing_voltage_counts_charge_and_a_gap_widens_the_interval():
    steady = SINGLE.changed(soc_variance=[0.0])
    rows = [[360, -1.0, np.nan, 25], [600, np.nan, np.nan, 25]]
    counted, after_gap = run(make_filter("rbpf", steady, initial_soc=0.6), rows)
    assert counted[Output.SOC] == after_gap[Output.SOC] == pytest.approx(0.6 - 0.095)
    assert counted[Output.SOC_HIGH] - counted[Output.SOC_LOW] < 0.001
    assert after_gap[Output.SOC_HIGH] - after_gap[Output.SOC_LOW] > 0.1


@given(st.lists(st.tuples(st.floats(0, 1e7), st.floats(-1e3, 1e3), st.floats(-1e6, 1e6), st.just(25.0)), min_size=1))
def test_absurd_samples_leave_an_ordered_estimate(rows):
    absorbing = VAGUE.changed(transition=[[1.0, 0.0], [0.5, 0.5]])
    soc, low, high = run(make_filter("rbpf", absorbing), rows)[:, INTERVAL].T
    assert ((low >= 0) & (low <= soc) & (soc <= high) & (high <= 1)).all()


def test_a_new_model_or_particle_count_keeps_the_estimate():
    filter = make_filter("rbpf", VAGUE, particles=2000)
    before = run(filter, drive())[-1, INTERVAL]
    filter.set_particles(500)
    filter.adopt(SINGLE)
    assert run(filter, [[0, 0, np.nan, 25]])[0, INTERVAL] == pytest.approx(before, abs=0.003)


def test_a_temperature_far_from_the_training_is_flagged():
    filter = make_filter("rbpf", VAGUE.changed(temperature_range_c=(10, 30)))
    rows = [[1, 0, 3.74, temperature_c] for temperature_c in (20, -10, np.nan, 50)]
    assert run(filter, rows)[:, Output.OUTSIDE].tolist() == [0, 1, 0, 1]
