"""One step of the Rao-Blackwellised particle filter on a `linear` model, shared by filtering and learning.

A particle is a regime, with the Kalman filter of the SoC along its past regimes. `weigh` scores every regime that
each particle could enter, which gives the optimal proposal (Kalawoun 2015, section 3.5). The new weights do not
depend on the regime that is then drawn, so `select` resamples before the draw, and copies of a particle can part.
"""

import math
from typing import NamedTuple

import numpy as np

from estimator.filters.resampling import effective_sample_size, systematic
from twin.arrays import Floats, Integers, Words
from twin.kernels import inline, kernel
from twin.kernels.draws import reserve, uniform, uniform_at
from twin.kernels.vector_math import exp
from twin.models.linear import correct, innovate, predict, regime_of

WEIGHT, MEAN, VARIANCE = range(3)
"""The rows of a cloud, which has a column for each particle."""

KNOWN_VARIANCE = 1e-5**2
"""Of a start that is given. The model takes its voltage errors to be independent, so it soon talks itself out of any
start that it doubts: see "A known start" in docs/methods/linear.md."""

_RESAMPLE_BELOW = 0.5  # of the particles, as an effective sample size
_NEVER = 1e300


class Work(NamedTuple):
    """The scratch space of a step."""

    chain: Floats  # [regime left, regime entered]; a last row is for particles that have not had a regime yet
    chances: Floats  # [regime entered, particle]
    surprises: Floats  # [regime entered, particle]
    ancestors: Integers
    entered: Integers
    spare: Floats  # as a cloud


def new_cloud(particles: int, regimes: int, mean: float, variance: float) -> tuple[Floats, Integers]:
    """Equal particles, and their regimes: none as yet, so the first sample finds each regime as likely."""
    cloud = np.repeat([[1.0 / particles], [mean], [variance]], particles, axis=1)
    return cloud, np.full(particles, regimes, dtype=np.int64)


def new_work(particles: int, regimes: int) -> Work:
    """The scratch space for so many particles and regimes."""
    return Work(
        np.full((regimes + 1, regimes), 1.0 / regimes),
        np.empty((regimes, particles)),
        np.empty((regimes, particles)),
        np.empty(particles, np.int64),
        np.empty(particles, np.int64),
        np.empty((3, particles)),
    )


@kernel
def weigh(
    table: Floats, cloud: Floats, regimes: Integers, work: Work, dt_s: float, c_rate: float, voltage_v: float
) -> float:
    """Fill `work.chances` with the posterior of (regime entered, particle). Returns the voltage's log likelihood."""
    chain, chances, surprises = work.chain, work.chances, work.surprises
    particles, least = len(regimes), _NEVER
    for j in range(len(table)):
        for i in range(particles):
            chances[j, i] = cloud[WEIGHT, i] * chain[np.uint64(regimes[i]), j]
    if math.isnan(voltage_v):
        return 0.0
    for j in range(len(table)):
        regime = regime_of(table, j)
        for i in range(particles):
            mean, variance = predict(regime, cloud[MEAN, i], cloud[VARIANCE, i], dt_s, c_rate)
            error_v, error_variance = innovate(regime, mean, variance, c_rate, voltage_v)
            precision = 1.0 / math.sqrt(error_variance)
            surprises[j, i] = 0.5 * (error_v * precision) ** 2 if chances[j, i] > 1.0 / _NEVER else _NEVER
            chances[j, i] *= precision
        for i in range(particles):
            least = min(least, surprises[j, i])
    total = 0.0
    for j in range(len(table)):
        for i in range(particles):
            # Below e⁻²⁰⁰ is as good as nothing, and subnormal numbers are slow.
            chances[j, i] *= exp(least - surprises[j, i]) if surprises[j, i] - least < 200.0 else 0.0
            total += chances[j, i]
    for j in range(len(table)):
        for i in range(particles):
            chances[j, i] /= total
    return math.log(total / math.sqrt(2.0 * math.pi)) - least


@kernel
def select(cloud: Floats, work: Work, draws: Words) -> None:
    """Set the new weights, each particle's ancestor and the regime that it enters, from `work.chances`."""
    chances, ancestors, totals = work.chances, work.ancestors, work.spare[WEIGHT]
    particles = len(ancestors)
    for i in range(particles):
        totals[i] = 0.0
    for j in range(len(chances)):
        for i in range(particles):
            totals[i] += chances[j, i]
    if effective_sample_size(totals) < _RESAMPLE_BELOW * particles:
        systematic(totals, uniform(draws), ancestors)
        for i in range(particles):
            cloud[WEIGHT, i] = 1.0 / particles
    else:
        for i in range(particles):
            cloud[WEIGHT, i], ancestors[i] = totals[i], i
    position = reserve(draws, particles)
    for i in range(particles):
        ancestor = np.uint64(ancestors[i])
        left, entered = uniform_at(position, i) * totals[ancestor], 0
        for j in range(len(chances) - 1):
            left -= chances[j, ancestor]
            entered += left > 0.0
        work.entered[i] = entered


@kernel
def move(
    table: Floats, cloud: Floats, regimes: Integers, work: Work, dt_s: float, c_rate: float, voltage_v: float
) -> None:
    """Make each particle its ancestor's child: a Kalman step in the regime that it enters."""
    spare = work.spare
    for i in range(len(regimes)):
        ancestor, regimes[i] = np.uint64(work.ancestors[i]), work.entered[i]
        spare[MEAN, i], spare[VARIANCE, i] = cloud[MEAN, ancestor], cloud[VARIANCE, ancestor]
    for i in range(len(regimes)):
        cloud[MEAN, i], cloud[VARIANCE, i] = kalman_step(
            table, regimes[i], spare[MEAN, i], spare[VARIANCE, i], dt_s, c_rate, voltage_v
        )


@inline
def kalman_step(
    table: Floats, entered: int, mean: float, variance: float, dt_s: float, c_rate: float, voltage_v: float
) -> tuple[float, float]:
    """The SoC's mean and variance after a sample in a given regime. A NaN voltage makes no correction."""
    regime = regime_of(table, entered)
    mean, variance = predict(regime, mean, variance, dt_s, c_rate)
    if math.isnan(voltage_v):
        return mean, variance
    return correct(regime, mean, variance, c_rate, voltage_v)
