"""The number of particles does not change what the filter believes."""

import numpy as np
import pytest

import packtwin
from estimator.filters.base import Output
from estimator.filters.circuit.filter import CircuitFilter
from estimator.filters.circuit.first import no_particles
from estimator.filters.circuit.state import REVERSED, Mark
from estimator.filters.circuit.thinning import thin
from tests.seeds import every_seed

COUNTS = (6, 9, 24, 30, 200)
MODELS = ["lfp", "nmc", "panasonic-18650pf"]
POOL = 40


def sized(name):
    return packtwin.load_model(name).resized(series=1, capacity_ah=100)


def drawn_pool(random):
    pool = no_particles(sized("nmc"), POOL)
    roots = random.normal(0, 0.01, pool.covariances.shape)
    pool.weights[:] = random.dirichlet(np.full(POOL, 0.5))
    pool.means[:], pool.covariances[:] = random.normal(0, 0.03, pool.means.shape), roots @ roots.transpose(0, 2, 1)
    return pool


def moments(particles):
    mean = particles.weights @ particles.means
    apart = particles.means - mean
    return mean, np.tensordot(particles.weights, particles.covariances, 1) + apart.T * particles.weights @ apart


@every_seed
@pytest.mark.parametrize("near", [0.0, 1.0])
@pytest.mark.parametrize("room", [1, 2, 6, 16, 39, 128])
def test_thinning_keeps_the_mean_and_the_covariance_of_the_mixture(room, near, seed):
    random, kept = np.random.default_rng(seed), no_particles(sized("nmc"), room)
    pool = drawn_pool(random)
    expected = moments(pool)
    thin(pool, kept, near, random.random())
    assert kept.weights.sum() == pytest.approx(1)
    assert np.count_nonzero(kept.weights) == min(room, POOL) or near
    for found, values in zip(moments(kept), expected, strict=True):
        np.testing.assert_allclose(found, values, atol=1e-8)


@every_seed
def test_particles_that_disagree_about_the_sensor_are_never_merged(seed):
    pool, kept = drawn_pool(np.random.default_rng(seed)), no_particles(sized("nmc"), 6)
    pool.marks[::4, Mark.SENSOR] = REVERSED
    chance = pool.weights[::4].sum()
    thin(pool, kept, np.inf, 0.5)
    assert np.count_nonzero(kept.weights) == 2
    assert kept.weights[kept.marks[:, Mark.SENSOR] == REVERSED] == pytest.approx([chance])


def first_outputs(name, seed, voltage_v):
    """A row for each of the COUNTS."""
    outputs = np.empty((len(COUNTS), 1, len(Output)))
    for particles, output in zip(COUNTS, outputs, strict=True):
        running = CircuitFilter(sized(name), initial_soc=None, particles=particles, seed=seed, learn=True)
        running.run(np.array([[0.0, 0.0, voltage_v, 25.0]]), output)
    return outputs[:, 0]


@pytest.mark.parametrize("name", MODELS)
def test_the_number_of_particles_does_not_change_the_prior(name):
    found = first_outputs(name, 0, np.nan)
    for column in (Output.CAPACITY, Output.OFFSET_SD):
        assert found[:, column] == pytest.approx(found[-1, column], rel=1e-4)
    # Merged particles keep the moments, and only nearly the quantiles.
    for column in (Output.CAPACITY_LOW, Output.CAPACITY_HIGH):
        assert found[:, column] == pytest.approx(found[-1, column], abs=0.02)


@every_seed
@pytest.mark.parametrize("name", MODELS)
def test_nor_does_it_change_the_means_or_the_offset_s_doubt_after_the_first_voltage(name, seed):
    found = first_outputs(name, seed, np.median(sized(name).ocv_v))
    for column in (Output.SOC, Output.CAPACITY, Output.OFFSET_SD):
        assert found[:, column] == pytest.approx(found[-1, column], rel=1e-3)
