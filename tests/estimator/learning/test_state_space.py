"""EM for linear state-space models, against one joint Gaussian over every state and measurement."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from estimator.learning.state_space import LEARNABLE, StateSpace, fit_state_space, smooth
from twin.errors import PacktwinError


def random_model(rng, states, measured):
    def covariance(size):
        root = rng.normal(size=(size, size))
        return root @ root.T + 0.1 * np.eye(size)

    transition = rng.normal(size=(states, states))
    transition *= 0.9 / np.abs(np.linalg.eigvals(transition)).max()
    observation, mean = rng.normal(size=(measured, states)), rng.normal(size=states)
    return StateSpace(transition, covariance(states), observation, covariance(measured), mean, covariance(states))


def simulate(rng, model, series, steps):
    state, rows = rng.multivariate_normal(model.start_mean, model.start_covariance, series), []
    for _ in range(steps):
        noise = rng.multivariate_normal(np.zeros(len(model.observation)), model.measurement_covariance, series)
        rows.append(state @ model.observation.T + noise)
        state = state @ model.transition.T + rng.multivariate_normal(0 * state[0], model.process_covariance, series)
    return np.stack(rows, axis=1)


def test_the_smoother_is_gaussian_conditioning():
    rng, steps = np.random.default_rng(0), 6
    model = random_model(rng, 2, 2)
    measurements = simulate(rng, model, 1, steps)
    measurements[0, 2] = np.nan
    spread = np.linalg.inv(np.eye(2 * steps) - np.kron(np.eye(steps, k=-1), model.transition))
    mean = spread[:, :2] @ model.start_mean
    prior = spread @ block_diag(model.start_covariance, *[model.process_covariance] * (steps - 1)) @ spread.T
    seen = np.isfinite(measurements.ravel())
    observe, values = np.kron(np.eye(steps), model.observation)[seen], measurements.ravel()[seen]
    total = observe @ prior @ observe.T + np.kron(np.eye(steps - 1), model.measurement_covariance)
    gain = prior @ observe.T @ np.linalg.inv(total)
    posterior = (prior - gain @ observe @ prior).reshape(steps, 2, steps, 2)

    smoothed = smooth(model, measurements)
    assert smoothed.log_likelihood == pytest.approx(multivariate_normal(observe @ mean, total).logpdf(values))
    assert smoothed.means.ravel() == pytest.approx(mean + gain @ (values - observe @ mean))
    assert smoothed.covariances[0] == pytest.approx(np.array([posterior[k, :, k] for k in range(steps)]))
    assert smoothed.lagged[0] == pytest.approx(np.array([posterior[k + 1, :, k] for k in range(steps - 1)]))


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10_000),
    states=st.integers(1, 3),
    measured=st.integers(1, 2),
    learn=st.sets(st.sampled_from(LEARNABLE), min_size=1),
)
def test_em_never_lowers_the_likelihood(seed, states, measured, learn):
    rng = np.random.default_rng(seed)
    measurements = simulate(rng, random_model(rng, states, measured), 5, 15)
    measurements[rng.random((5, 15)) < 0.15] = np.nan
    measurements[0, 9:] = np.nan
    _, history = fit_state_space(random_model(rng, states, measured), measurements, learn, iterations=15)
    assert np.diff(history).min() > -1e-8
    assert history[-1] > history[0]


def test_em_ends_where_a_general_optimiser_does():
    rng, one = np.random.default_rng(1), np.eye(1)
    truth = StateSpace(0.8 * one, 0.5 * one, one, 0.3 * one, np.zeros(1), one)
    measurements = simulate(rng, truth, 100, 20)

    def model(x):
        return replace(truth, transition=x[0] * one, process_covariance=x[1] * one, measurement_covariance=x[2] * one)

    best = minimize(lambda x: -smooth(model(x), measurements).log_likelihood, [0.5, 1, 1], bounds=[(0.01, 5)] * 3).x
    learn = ("transition", "process_covariance", "measurement_covariance")
    found, _ = fit_state_space(model([0.5, 1, 1]), measurements, learn, iterations=500, tolerance=1e-7)
    assert [getattr(found, name).item() for name in learn] == pytest.approx(best, abs=0.002)
    assert best == pytest.approx([0.8, 0.5, 0.3], abs=0.08)


def test_em_learns_the_intensity_of_a_white_noise_acceleration():
    shape, position = np.array([[1 / 3, 1 / 2], [1 / 2, 1]]), np.array([[1.0, 0.0]])
    truth = StateSpace(np.array([[1.0, 1.0], [0.0, 1.0]]), 0.4 * shape, position, 2 * np.eye(1), np.zeros(2), np.eye(2))
    measurements = simulate(np.random.default_rng(2), truth, 100, 30)
    guess = replace(truth, process_covariance=3 * shape, measurement_covariance=0.2 * np.eye(1))
    found, _ = fit_state_space(guess, measurements, ("process_scale", "measurement_covariance"), tolerance=0.01)
    assert found.process_covariance == pytest.approx(0.4 * shape, rel=0.15)
    assert found.measurement_covariance.item() == pytest.approx(2.0, rel=0.1)


@pytest.mark.parametrize(
    ("shape", "learn", "message"),
    [((2, 5, 1), ["Q"], "cannot learn 'Q'"), ((5, 1), ["start"], "series, step, 1"), ((2, 1, 1), ["start"], "after")],
)
def test_what_em_cannot_use_is_refused(shape, learn, message):
    with pytest.raises(PacktwinError, match=message):
        fit_state_space(random_model(np.random.default_rng(0), 2, 1), np.zeros(shape), learn)
