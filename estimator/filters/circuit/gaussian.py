"""The algebra of one Gaussian, done in place. `mean` is a vector, and `covariance` a whole symmetric matrix."""

import math

from twin.arrays import Floats
from twin.kernels import inline, kernel

Moments = tuple[float, float, float, float, float]
"""Of two variables: their means, then the first's variance, their covariance, and the second's variance."""
_TAIL_POWER = 3.0  # past the outlier score, a density falls as the deviation to the power of minus this


@kernel
def shear(covariance: Floats, target: int, source: int, factor: float) -> None:
    """The error of one state gains a multiple of another's."""
    for j in range(len(covariance)):
        covariance[target, j] += factor * covariance[source, j]
    covariance[target, target] += factor * covariance[target, source]
    for j in range(len(covariance)):
        covariance[j, target] = covariance[target, j]


@kernel
def relax(mean: Floats, covariance: Floats, state: int, keep: float, noise: float) -> None:
    """A step of a Gauss-Markov process: a share of the state is kept, and noise of this variance is added."""
    mean[state] *= keep
    for j in range(len(covariance)):
        covariance[state, j] *= keep
    for j in range(len(covariance)):
        covariance[j, state] = covariance[state, j]
    covariance[state, state] = covariance[state, state] * keep + noise


@inline
def reset(mean: Floats, covariance: Floats, state: int, value: float, variance: float) -> None:
    """Forget a state, and give it this mean and variance."""
    relax(mean, covariance, state, 0.0, variance)
    mean[state] = value


@kernel
def project(covariance: Floats, slopes: Floats, crossed: Floats) -> float:
    """The variance of a linear function of the states. `crossed` gets its covariance with each state."""
    for j in range(len(slopes)):
        crossed[j] = 0.0
    for i in range(len(slopes)):
        if slopes[i] != 0.0:
            for j in range(len(slopes)):
                crossed[j] += slopes[i] * covariance[i, j]
    return max(dot(slopes, crossed), 0.0)


@inline
def dot(one: Floats, other: Floats) -> float:
    """The inner product, without a call into BLAS."""
    total = 0.0
    for j in range(len(one)):
        total += one[j] * other[j]
    return total


@kernel
def absorb(
    mean: Floats,
    covariance: Floats,
    first: Floats,
    second: Floats,
    moments: Moments,
    free: int,
) -> None:
    """Take in what has been learned of two functions of the states, which were independent standard normals.

    Args:
        mean: Of the states.
        covariance: Of the states.
        first: The covariance of the first function with each state.
        second: That of the second.
        moments: Theirs now.
        free: States from this one on keep their distribution, as in Schmidt's filter.
    """
    one, other, one_variance, shared, other_variance = moments
    # An outlier can leave more doubt than there was. Let through, a run of them would undo all that had been learned.
    middle, apart = 0.5 * (one_variance + other_variance) - 1.0, 0.5 * (one_variance - other_variance)
    radius = math.sqrt(apart**2 + shared**2) + 1e-30
    larger, smaller = min(middle + radius, 0.0), min(middle - radius, 0.0)
    middle, share = 0.5 * (larger + smaller), 0.5 * (larger - smaller) / radius
    for i in range(len(mean)):
        by_first = (middle + share * apart) * first[i] + share * shared * second[i]
        by_second = (middle - share * apart) * second[i] + share * shared * first[i]
        for j in range(min(i + 1, free)):
            covariance[i, j] += by_first * first[j] + by_second * second[j]
        if covariance[i, i] < 0.0:  # by rounding
            for j in range(len(mean)):
                covariance[max(i, j), min(i, j)] = 0.0
    _mirror(covariance)
    for i in range(free):
        mean[i] += one * first[i] + other * second[i]


@kernel
def _mirror(covariance: Floats) -> None:
    """Copy the lower triangle over the upper. A checkpoint holds only one, so they must agree to the last bit."""
    for i in range(len(covariance)):
        for j in range(i):
            covariance[j, i] = covariance[i, j]


@inline
def surprise(residual: float, variance: float, outlier_score: float) -> tuple[float, float]:
    """The density of a residual, up to √2π, and the variance to update with. Both allow for heavy tails."""
    score = residual * residual / variance
    if score <= outlier_score:
        return math.exp(-0.5 * score) / math.sqrt(variance), variance
    tail = 1.0 + (score - outlier_score) / _TAIL_POWER
    return math.exp(-0.5 * outlier_score) / (tail * math.sqrt(tail * variance)), variance * score / outlier_score


@kernel
def observe(
    mean: Floats,
    covariance: Floats,
    slopes: Floats,
    crossed: Floats,
    measurement: tuple[float, float],
    outlier_score: float,
    free: int,
) -> float:
    """Kalman's update by a measurement, given as its residual and the variance of its noise. Returns its density.

    `crossed` is room to work in.
    """
    residual, noise = measurement
    density, variance = surprise(residual, project(covariance, slopes, crossed) + noise, outlier_score)
    absorb(mean, covariance, crossed, crossed, (residual / variance, 0.0, 1.0 - 1.0 / variance, 0.0, 1.0), free)
    return density / math.sqrt(2.0 * math.pi)


@kernel
def blend(mean: Floats, covariance: Floats, other_mean: Floats, other_covariance: Floats, share: float) -> None:
    """Become the Gaussian with the moments of a mixture, in which the other has this share."""
    for i in range(len(mean)):
        apart = share * (1.0 - share) * (other_mean[i] - mean[i])
        for j in range(i + 1):
            covariance[i, j] += share * (other_covariance[i, j] - covariance[i, j]) + apart * (other_mean[j] - mean[j])
    _mirror(covariance)
    for i in range(len(mean)):
        mean[i] += share * (other_mean[i] - mean[i])
