"""The smoother, the likelihood and the samplers of regime paths, against brute force."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

from estimator.filters.linear.particles import KNOWN_VARIANCE
from estimator.learning.linear.conditional import redraw_path
from estimator.learning.linear.em import expect_by_particles, regime_chances
from estimator.learning.linear.guess import guess_of
from estimator.learning.linear.kalman import draw_soc, filter_along, smooth
from estimator.learning.linear.paths import particle_log_likelihood
from tests.estimator.filters.linear.exact import SHORT, VAGUE, given_path, log_prior, posterior
from twin.kernels.draws import stream

GUESS, START, PATH = guess_of(VAGUE), SHORT.soc[0], np.array([0, 1, 1, 0, 0, 1, 0])


@pytest.fixture(scope="module")
def exact():
    return posterior(VAGUE, SHORT, START, KNOWN_VARIANCE)


def test_the_smoother_is_the_conditional_of_the_joint_gaussian():
    log_density, mean, covariance = given_path(VAGUE, SHORT, PATH, START, KNOWN_VARIANCE)
    found = smooth(GUESS.table, SHORT.inputs(), START, PATH)
    step = np.diff(np.eye(len(PATH)), axis=0)
    assert filter_along(GUESS.table, SHORT.inputs(), START, PATH)[0] == pytest.approx(log_density)
    assert found.mean == pytest.approx(mean)
    assert found.variance == pytest.approx(covariance.diagonal())
    assert found.step_variance[1:] == pytest.approx((step @ covariance @ step.T).diagonal())


def test_drawn_socs_have_that_mean_and_covariance():
    _, mean, covariance = given_path(VAGUE, SHORT, PATH, START, KNOWN_VARIANCE)
    random = np.random.default_rng(0)
    draws = np.array([draw_soc(GUESS.table, SHORT.inputs(), START, PATH, random) for _ in range(10_000)])
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert whitened.mean(axis=1) == pytest.approx(0, abs=0.04)
    assert np.cov(whitened) == pytest.approx(np.eye(len(PATH)), abs=0.05)


def test_the_particle_likelihood_is_unbiased_even_with_three_particles(exact):
    draws = stream(0)
    estimates = [particle_log_likelihood(GUESS, [SHORT], 3, draws) for _ in range(4000)]
    assert np.std(estimates) > 0.05
    assert logsumexp(estimates, b=1 / len(estimates)) == pytest.approx(exact[-1], abs=0.015)


def test_particle_gibbs_visits_each_path_as_often_as_the_posterior_says(exact):
    paths, chances = exact[:2]
    path, visits, draws = PATH, np.zeros(len(paths)), stream(0)
    for _ in range(30_000):
        path = redraw_path(GUESS, SHORT, path, 2, draws)
        visits[np.ravel_multi_index(path, (2,) * len(path))] += 1
    assert visits @ paths / visits.sum() == pytest.approx(chances @ paths, abs=0.015)
    assert abs(visits / visits.sum() - chances).sum() / 2 < 0.03


def test_the_monte_carlo_e_step_averages_to_the_exact_one(exact):
    paths, chances, means, covariances, _ = exact
    draws, seen = stream(0), np.isfinite(SHORT.voltage_v)
    runs = [expect_by_particles(GUESS, [SHORT], 100, draws)[1] for _ in range(1000)]
    voltage, charge = np.mean([run.voltage for run in runs], axis=0), np.mean([run.charge for run in runs], axis=0)
    step = np.diff(np.eye(len(SHORT)), axis=0)
    squares = means**2 + covariances.diagonal(axis1=1, axis2=2)
    step_squares = np.diff(means) ** 2 + (step @ covariances @ step.T).diagonal(axis1=1, axis2=2)
    for regime in range(2):
        inside = chances[:, None] * (paths == regime)
        assert voltage[regime, 0, 0] == pytest.approx((inside * squares)[:, seen].sum(), rel=0.04)
        assert voltage[regime, 0, 3] == pytest.approx((inside * means * SHORT.voltage_v)[:, seen].sum(), rel=0.04)
        assert charge[regime, 1, 1] == pytest.approx((inside[:, 1:] * step_squares / SHORT.dt_s[1:]).sum(), rel=0.04)


def test_forward_backward_is_the_sum_over_every_path(exact):
    paths = exact[0]
    mean_v = VAGUE.slope_v[paths] * SHORT.soc + VAGUE.resistance_ohm_ah[paths] * SHORT.c_rate + VAGUE.intercept_v[paths]
    joint = np.nansum(norm.logpdf(SHORT.voltage_v, mean_v, np.sqrt(VAGUE.voltage_variance[paths])), axis=1)
    joint += [log_prior(VAGUE, SHORT, path) for path in paths]
    weights, moves = np.exp(joint - logsumexp(joint)), np.zeros((2, 2))
    for t in np.flatnonzero(SHORT.dt_s == 1):
        np.add.at(moves, (paths[:, t - 1], paths[:, t]), weights)
    log_likelihood, chances, counts = regime_chances(GUESS, SHORT)
    assert log_likelihood == pytest.approx(logsumexp(joint))
    assert chances[:, 1] == pytest.approx(weights @ paths)
    assert counts == pytest.approx(moves)
