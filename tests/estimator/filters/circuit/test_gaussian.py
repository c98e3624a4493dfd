"""The algebra of one Gaussian, against the same in matrices."""

import numpy as np
import pytest
from scipy.stats import norm

from estimator.filters.circuit import gaussian
from tests.seeds import every_seed

STATES, NO_OUTLIERS = 6, 1e9
pytestmark = every_seed


@pytest.fixture
def random(seed):
    return np.random.default_rng(seed)


def drawn(random):
    """A mean, and a covariance in single precision, as a particle has them."""
    root = random.normal(size=(STATES, STATES))
    return random.normal(size=STATES), (root @ root.T / STATES + 0.1 * np.eye(STATES)).astype(np.float32)


def assert_is(found, expected):
    for array, values in zip(found, expected, strict=True):
        np.testing.assert_allclose(array, values, atol=1e-5)
    np.testing.assert_array_equal(found[1], found[1].T)


def kalman(mean, covariance, slopes, residuals, noise):
    gain = covariance @ slopes.T @ np.linalg.inv(slopes @ covariance @ slopes.T + noise)
    return mean + gain @ residuals, covariance - gain @ slopes @ covariance


def test_a_shear_is_a_linear_map_of_the_errors(random):
    (mean, covariance), change = drawn(random), np.eye(STATES)
    change[1, 4] = -0.7
    expected = mean, change @ covariance @ change.T
    gaussian.shear(covariance, 1, 4, -0.7)
    assert_is((mean, covariance), expected)


@pytest.mark.parametrize("keep", [0.0, 0.6, 1.0])
def test_relaxing_is_a_step_of_a_gauss_markov_process(keep, random):
    (mean, covariance), own = drawn(random), np.diag(np.arange(STATES) == 2)
    change = np.eye(STATES) - (1 - keep) * own
    expected = change @ mean, change @ covariance @ change + 0.3 * own
    gaussian.relax(mean, covariance, 2, keep, 0.3)
    assert_is((mean, covariance), expected)


def test_a_state_that_is_reset_is_independent_of_the_rest(random):
    (mean, covariance), own = drawn(random), np.arange(STATES) == 3
    expected = np.where(own, 5.0, mean), covariance * np.outer(~own, ~own) + np.diag(0.2 * own)
    gaussian.reset(mean, covariance, 3, 5.0, 0.2)
    assert_is((mean, covariance), expected)


def test_a_projection_gives_a_linear_function_s_variance_and_its_covariance_with_each_state(random):
    (slopes, covariance), crossed = drawn(random), np.empty(STATES)
    slopes[2] = 0.0
    assert gaussian.project(covariance, slopes, crossed) == pytest.approx(slopes @ covariance @ slopes)
    assert crossed == pytest.approx(covariance @ slopes)


@pytest.mark.parametrize("free", [STATES, 4])
def test_observing_is_the_update_of_kalman_or_with_states_held_of_schmidt(free, random):
    (mean, covariance), slopes = drawn(random), random.normal(size=STATES)
    variance = slopes @ covariance @ slopes + 0.2
    gain = covariance @ slopes / variance * (np.arange(STATES) < free)
    rest = np.eye(STATES) - np.outer(gain, slopes)  # Joseph's form, which holds for any gain
    expected = mean + 0.8 * gain, rest @ covariance @ rest.T + 0.2 * np.outer(gain, gain)
    density = gaussian.observe(mean, covariance, slopes, np.empty(STATES), (0.8, 0.2), NO_OUTLIERS, free)
    assert_is((mean, covariance), expected)
    assert density == pytest.approx(norm.pdf(0.8, scale=np.sqrt(variance)))


def test_the_further_an_outlier_lies_the_less_it_moves_the_mean(random):
    (mean, covariance), slopes = drawn(random), random.normal(size=STATES)
    deviation, moves = np.sqrt(slopes @ covariance @ slopes + 0.2), []
    for score in (3, 10, 100):
        moved, measurement = mean.copy(), (score * deviation, 0.2)
        density = gaussian.observe(moved, covariance.copy(), slopes, np.empty(STATES), measurement, 9.0, STATES)
        assert density > 0.999 * norm.pdf(score) / deviation
        moves.append(slopes @ (moved - mean))
    assert moves[0] > moves[1] > moves[2] > 0


def standard_pair(covariance, random):
    """The slopes of two functions of the states that are independent standard normals."""
    slopes = random.normal(size=(2, STATES))
    return np.linalg.solve(np.linalg.cholesky(slopes @ covariance @ slopes.T), slopes)


def test_absorbing_the_posterior_of_two_functions_is_the_update_by_their_measurement(random):
    mean, covariance = drawn(random)
    pair, (mixing, residuals) = standard_pair(covariance, random), np.split(random.normal(size=(3, 2)), [2])
    centre, spread = kalman(np.zeros(2), np.eye(2), mixing, residuals[0], 0.3 * np.eye(2))
    expected = kalman(mean, covariance, mixing @ pair, residuals[0], 0.3 * np.eye(2))
    gaussian.absorb(mean, covariance, *(pair @ covariance), (*centre, *spread[0], spread[1, 1]), STATES)
    assert_is((mean, covariance), expected)


def test_absorbing_adds_no_doubt(random):
    mean, covariance = drawn(random)
    first, second = standard_pair(covariance, random) @ covariance
    expected = mean + 2 * first, covariance - 0.75 * np.outer(second, second)
    gaussian.absorb(mean, covariance, first, second, (2.0, 0.0, 4.0, 0.0, 0.25), STATES)
    assert_is((mean, covariance), expected)


def test_a_blend_has_the_moments_of_the_mixture(random):
    (mean, covariance), (other_mean, other_covariance) = drawn(random), drawn(random)
    middle = 0.7 * mean + 0.3 * other_mean
    square = 0.7 * (covariance + np.outer(mean, mean)) + 0.3 * (other_covariance + np.outer(other_mean, other_mean))
    gaussian.blend(mean, covariance, other_mean, other_covariance, 0.3)
    assert_is((mean, covariance), (middle, square - np.outer(middle, middle)))
