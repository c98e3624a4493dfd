import numpy as np
import pytest
from scipy.signal import lfilter

from estimator.learning.convergence import effective_draws, r_hat


def autoregressive(correlation, length=100_000):
    return lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=(4, length)))


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_effective_draws_follow_the_closed_form_for_an_autoregression(correlation):
    draws = autoregressive(correlation)
    assert effective_draws(draws) == pytest.approx(draws.size * (1 - correlation) / (1 + correlation), rel=0.1)
    assert r_hat(draws) == pytest.approx(1, abs=0.005)


def test_r_hat_sees_a_stray_chain_a_drift_and_chains_that_are_stuck():
    draws = autoregressive(0.0, 500)
    assert r_hat(draws + np.array([[0], [0], [0], [2]])) > 1.2
    assert r_hat(draws + np.linspace(0, 3, 500)) > 1.2
    assert r_hat(np.arange(4.0)[:, None].repeat(500, axis=1)) > 1.2
    assert effective_draws(np.ones((4, 500))) < 10
