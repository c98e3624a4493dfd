"""Kalman steps on a Gaussian that is packed into one row: its mean, then the lower triangle of its covariance.

Packing halves what a battery takes in memory and in a checkpoint.
"""

import math

from twin.arrays import Floats
from twin.compiled import inline

STATES = 9
WIDTH = STATES + STATES * (STATES + 1) // 2


@inline
def at(i: int, j: int) -> int:
    """Where the covariance of states i and j stands in the row."""
    high, low = max(i, j), min(i, j)
    return STATES + high * (high + 1) // 2 + low


@inline
def project(gaussian: Floats, slopes: Floats, out: Floats) -> float:
    """Write the covariance of each state with `slopes · state`, and return the variance of that sum."""
    variance = 0.0
    for i in range(STATES):
        total = 0.0
        for j in range(STATES):
            total += gaussian[at(i, j)] * slopes[j]
        out[i] = total
        variance += total * slopes[i]
    return variance


@inline
def condition(gaussian: Floats, covariances: Floats, surprise: float, variance: float) -> None:
    """The Kalman update, for a measurement with these covariances with the states and this total variance."""
    precision = 1.0 / variance
    for i in range(STATES):
        gain = covariances[i] * precision
        gaussian[i] += gain * surprise
        for j in range(i + 1):
            gaussian[at(i, j)] -= gain * covariances[j]


@inline
def observe(gaussian: Floats, state: int, value: float, noise: float, scratch: Floats) -> None:
    """Condition on a measurement of one state."""
    for i in range(STATES):
        scratch[i] = gaussian[at(i, state)]
    condition(gaussian, scratch, value - gaussian[state], scratch[state] + noise)


@inline
def narrow(gaussian: Floats, state: int, draw: float, scratch: Floats) -> None:
    """Halve a state's variance and move the mean by a normal draw. Over all draws the distribution is unchanged."""
    variance = gaussian[at(state, state)]
    observe(gaussian, state, gaussian[state] + draw * math.sqrt(2.0 * variance), variance, scratch)


@inline
def accumulate(gaussian: Floats, target: int, source: int, factor: float) -> None:
    """The covariance after `target` gains `factor` times `source`. The caller moves the mean."""
    own = gaussian[at(target, target)] + factor * (
        2.0 * gaussian[at(target, source)] + factor * gaussian[at(source, source)]
    )
    for i in range(STATES):
        gaussian[at(target, i)] += factor * gaussian[at(source, i)]
    gaussian[at(target, target)] = own


@inline
def fade(gaussian: Floats, keep: Floats, noise: Floats) -> None:
    """Multiply each state by its share in `keep`, and add independent noise of these variances."""
    for i in range(STATES):
        gaussian[i] *= keep[i]
        for j in range(i + 1):
            gaussian[at(i, j)] *= keep[i] * keep[j]
        gaussian[at(i, i)] += noise[i]


@inline
def reset(gaussian: Floats, state: int, mean: float, variance: float) -> None:
    """Forget what was known of a state, and give it this distribution."""
    for i in range(STATES):
        gaussian[at(state, i)] = 0.0
    gaussian[state], gaussian[at(state, state)] = mean, variance


@inline
def copy(source: Floats, target: Floats) -> None:
    """Make one Gaussian the same as another."""
    for i in range(WIDTH):
        target[i] = source[i]
