"""Kalman steps on all the particles' Gaussians at once.

The particle is the last index of every array, so that each loop over particles vectorises. Covariances are packed
as lower triangles in single precision, which quarters what a battery takes in memory and in a checkpoint.

`state`, `source` and `target` are indices. A mean is in its state's unit, and a variance or a `noise` in its square.
"""

from typing import NamedTuple

from twin.arrays import Floats
from twin.kernels import inline, kernel


class Gaussians(NamedTuple):
    """A Gaussian for each particle."""

    means: Floats  # [state, particle]
    covariances: Floats  # [at(state, state), particle]


@inline
def at(i: int, j: int) -> int:
    """The row that holds the covariance of states i and j."""
    high, low = max(i, j), min(i, j)
    return high * (high + 1) // 2 + low


@kernel
def project(gaussians: Gaussians, slopes: Floats, crossed: Floats, variances: Floats) -> None:
    """Write the covariance of each state with `slopes · state` into `crossed`, and the variance of that sum."""
    covariances, (states, particles) = gaussians.covariances, slopes.shape
    for p in range(particles):
        variances[p] = 0.0
    for i in range(states):
        for p in range(particles):
            crossed[i, p] = 0.0
        for j in range(states):
            row = at(i, j)
            for p in range(particles):
                crossed[i, p] += covariances[row, p] * slopes[j, p]
        for p in range(particles):
            variances[p] += crossed[i, p] * slopes[i, p]


@kernel
def select(gaussians: Gaussians, state: int, crossed: Floats) -> None:
    """As `project`, for one state alone. Its variance is `crossed[state]`."""
    for i in range(len(crossed)):
        row = at(i, state)
        for p in range(crossed.shape[1]):
            crossed[i, p] = gaussians.covariances[row, p]


@kernel
def condition(gaussians: Gaussians, crossed: Floats, innovations: Floats, precisions: Floats, shares: Floats) -> None:
    """The Kalman update, in which each state takes only its share of the gain. A precision of zero changes nothing.

    A share of zero is Schmidt's update: the state is not learned, and its variance still reaches the others. Shares in
    between are the partial update of Brink (2017).

    Args:
        gaussians: Updated in place.
        crossed: From `project` or `select`: the covariance of each state with the measurement, [state, particle].
        innovations: The measurement less what each particle expects, in the measurement's unit.
        precisions: One over the variance of each innovation.
        shares: For each state, from 0 to 1.
    """
    means, covariances = gaussians
    states, particles = crossed.shape
    for i in range(states):
        for p in range(particles):
            means[i, p] += shares[i] * crossed[i, p] * precisions[p] * innovations[p]
        for j in range(i + 1):
            row, share = at(i, j), 1.0 - (1.0 - shares[i]) * (1.0 - shares[j])
            for p in range(particles):
                covariances[row, p] -= share * crossed[i, p] * precisions[p] * crossed[j, p]


@kernel
def accumulate(gaussians: Gaussians, target: int, source: int, factors: Floats) -> None:
    """The covariances after `target` gains `factors` times `source`. The caller moves the means."""
    covariances, own, both, other = gaussians.covariances, at(target, target), at(target, source), at(source, source)
    for p in range(len(factors)):
        covariances[own, p] += factors[p] * (2.0 * covariances[both, p] + factors[p] * covariances[other, p])
    for i in range(len(gaussians.means)):
        if i != target:
            into, of = at(target, i), at(source, i)
            for p in range(len(factors)):
                covariances[into, p] += factors[p] * covariances[of, p]


@kernel
def evolve(gaussians: Gaussians, state: int, keep: float, noise: float) -> None:
    """Multiply a state by `keep`, and add independent noise of this variance."""
    means, covariances = gaussians
    own = at(state, state)
    if keep != 1.0:
        for i in range(len(means)):
            row = at(state, i)
            for p in range(means.shape[1]):
                covariances[row, p] *= keep
    for p in range(means.shape[1]):
        means[state, p] *= keep
        covariances[own, p] = covariances[own, p] * keep + noise


@kernel
def reset(gaussians: Gaussians, particle: int, state: int, mean: float, variance: float) -> None:
    """Forget what one particle knew of a state, and give it this distribution."""
    for i in range(len(gaussians.means)):
        gaussians.covariances[at(state, i), particle] = 0.0
    gaussians.means[state, particle], gaussians.covariances[at(state, state), particle] = mean, variance


@kernel
def copy(gaussians: Gaussians, source: int, target: int) -> None:
    """Make one particle's Gaussian the same as another's."""
    means, covariances = gaussians
    for row in range(len(means)):
        means[row, target] = means[row, source]
    for row in range(len(covariances)):
        covariances[row, target] = covariances[row, source]
