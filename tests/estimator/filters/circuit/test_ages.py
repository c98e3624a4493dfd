"""New against aged, weighed after the fact, is the same as a particle for each."""

import numpy as np
import pytest
from scipy.stats import norm

import packtwin
from estimator.filters.circuit import ages, gaussian
from estimator.filters.circuit.first import first_particles
from estimator.filters.circuit.prior import FAMILY_PRIOR, ages_of, statistics_of
from estimator.filters.circuit.state import CAPACITY

MODEL = packtwin.load_model("lfp")
PRIOR = FAMILY_PRIOR._replace(misrated_chance=0.0, poor_sensor_chance=0.0)


@pytest.mark.parametrize(("measured", "deviation"), [(0.0, 100.0), (0.02, 0.08), (-0.3, 0.1), (-0.1, 0.01)])
def test_the_posterior_is_that_of_the_two_priors_in_closed_form(measured, deviation):
    statistics = statistics_of(MODEL, PRIOR, True)
    particles = first_particles(MODEL, statistics, None)
    [mean], [covariance] = particles.means, particles.covariances
    slopes, measurement = np.eye(len(mean))[CAPACITY], (measured - mean[CAPACITY], deviation**2)
    gaussian.observe(mean, covariance, slopes, np.empty(len(mean)), measurement, 1e9, len(mean))
    found = ages.posterior(statistics, particles)

    chances, means, deviations = np.array(ages_of(MODEL, PRIOR)[:2])[:, :3].T
    weights = chances * norm.pdf(measured, means, np.hypot(deviations, deviation))
    gains = deviations**2 / (deviations**2 + deviation**2)
    assert found.weights == pytest.approx(weights / weights.sum(), abs=1e-4)
    assert found.means[:, CAPACITY] == pytest.approx(means + gains * (measured - means), abs=1e-4)
    assert found.covariances[:, CAPACITY, CAPACITY] == pytest.approx((1 - gains) * deviations**2, rel=1e-3)
