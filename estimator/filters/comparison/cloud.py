"""A cloud of weighted particles: its noise, its weights, its resampling and its bounds."""

import math
from typing import NamedTuple

import numpy as np

from estimator.filters.resampling import systematic
from twin.arrays import Floats, Integers, Words
from twin.kernels import draws, kernel
from twin.kernels.vector_math import exp

_BINS = 256
_REACH = 4.5  # standard deviations. By Cantelli's inequality the 5 and 95 % points lie within 4.36.


class Cloud(NamedTuple):
    """A row of `points` for each particle, and weights that add up to one."""

    points: Floats
    weights: Floats
    stream: Words
    # The rest is scratch.
    spare: Floats
    ancestors: Integers
    bins: Floats


def make_cloud(points: Floats, stream: Words) -> Cloud:
    """Equally weighted particles."""
    count = len(points)
    scratch = np.zeros_like(points), np.zeros(count, dtype=np.int64), np.zeros(_BINS)
    return Cloud(points, np.full(count, 1.0 / count), stream, *scratch)


def resized(cloud: Cloud, particles: int) -> Cloud:
    """The same distribution as so many equally weighted particles."""
    ancestors = np.zeros(particles, dtype=np.int64)
    systematic(cloud.weights, draws.uniform(cloud.stream), ancestors)
    return make_cloud(cloud.points[ancestors], cloud.stream)


@kernel
def jitter(cloud: Cloud, variances: Floats) -> None:
    """Add noise to every state.

    The first state's is Gaussian. The others' is uniform, which is far cheaper, and Gaussian after a few steps.
    """
    points, spread = cloud.points, math.sqrt(variances[0])
    for i in range(len(points)):
        points[i, 0] += spread * draws.normal(cloud.stream)
    for state in range(1, len(variances)):
        position, width = draws.reserve(cloud.stream, len(points)), math.sqrt(12.0 * variances[state])
        for i in range(len(points)):
            points[i, state] += width * (draws.uniform_at(position, i) - 0.5)


@kernel
def reweigh(weights: Floats, scores: Floats, out: Floats) -> None:
    """Write the weights times the exponential of the scores, brought back to a sum of one."""
    best, total = -math.inf, 0.0
    for i in range(len(weights)):
        if weights[i] > 0.0:
            best = max(best, scores[i])
    for i in range(len(weights)):
        out[i] = weights[i] * exp(min(scores[i] - best, 0.0))
        total += out[i]
    for i in range(len(weights)):
        out[i] /= total


@kernel
def resample(cloud: Cloud, chances: Floats) -> None:
    """Replace the particles by equally weighted ones drawn by these chances, and note their `ancestors`."""
    points, spare, ancestors = cloud.points, cloud.spare, cloud.ancestors
    systematic(chances, draws.uniform(cloud.stream), ancestors)
    for i in range(len(points)):
        for state in range(points.shape[1]):
            spare[i, state] = points[ancestors[i], state]
    for i in range(len(points)):
        cloud.weights[i] = 1.0 / len(points)
        for state in range(points.shape[1]):
            points[i, state] = spare[i, state]


@kernel
def moments(values: Floats, weights: Floats) -> tuple[float, float]:
    """The mean and variance of one state."""
    mean = variance = 0.0
    for i in range(len(values)):
        mean += weights[i] * values[i]
    for i in range(len(values)):
        variance += weights[i] * (values[i] - mean) ** 2
    return mean, variance


@kernel
def bounds(values: Floats, weights: Floats, bins: Floats) -> tuple[float, float]:
    """The 5 and 95 % points of one state, from its cumulative weight (Roaldsnes 2018, table 5.7).

    The weight is added up over narrow bins, which spares sorting the particles at every step.
    """
    mean, variance = moments(values, weights)
    spread = math.sqrt(variance) + 1e-12
    start, width = mean - _REACH * spread, 2.0 * _REACH * spread / len(bins)
    for k in range(len(bins)):
        bins[k] = 0.0
    for i in range(len(values)):
        bins[int(min(max((values[i] - start) / width, 0.0), len(bins) - 1.0))] += weights[i]
    low, high, below = mean, mean, 0.0
    for k in range(len(bins)):
        above = below + bins[k]
        if below < 0.05 <= above:
            low = start + width * (k + (0.05 - below) / bins[k])
        if below < 0.95 <= above:
            high = start + width * (k + (0.95 - below) / bins[k])
        below = above
    return low, high
