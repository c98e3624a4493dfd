"""What may change at a stroke: the count, the sensor, or the battery."""

import math

from estimator.filters.circuit import gaussian, state
from estimator.filters.circuit.dynamics import DAY_S, WORKING_C_RATE, missed_sd
from estimator.filters.circuit.prior import Statistics
from estimator.filters.circuit.state import (
    BLIND,
    CAPACITY,
    PLACE,
    RESISTANCE,
    REVERSED,
    SOUND,
    Belief,
    Mark,
    Particles,
    Shared,
    Summary,
    Window,
)
from estimator.filters.circuit.thinning import alive, branch, likeliest, with_room
from twin.arrays import Floats
from twin.kernels import inline, kernel

PERIOD_S = 1800.0
"""Jumps are proposed at least this often."""
_MISCOUNT_SD, _OFFSET_SD, _DRAIN_SD, _RESISTANCE_SD = 0.15, 0.015, 0.003, 0.5  # the sizes of jumps
_URGENCY = 10.0  # they are proposed so much oftener for each misfit
_TOGETHER = 0.7  # the correlation of those of the capacity and the resistance
_DOUBLED_SHARE = 1e-3  # a capacity jumps past its rating this much as often as it falls
_MENDED_ODDS = 10.0  # for a blind sensor that is seen to move again


@inline
def are_due(belief: Belief) -> bool:
    """Jumps are proposed sooner after voltages that nobody expected, and at once when a sensor sticks or mends."""
    shared = belief.shared
    changed = _has_moved(shared) if belief.summary[Summary.BLIND] > 0.5 else shared[Shared.STUCK] > 0.0
    return bool(changed or shared[Shared.SINCE_JUMP_S] >= PERIOD_S / (1.0 + _URGENCY * shared[Shared.MISFITS]))


@inline
def _has_moved(shared: Floats) -> bool:
    """Whether the reading has moved since it stood still. If it stood at zero, it must have gone both ways."""
    return bool(shared[Shared.SEEN_IN] + shared[Shared.SEEN_OUT] > shared[Shared.STILL_AT_ZERO])


@kernel
def propose(statistics: Statistics, belief: Belief) -> Particles:
    """Branch over what may have jumped since the last time. Jumps are rare, so only the likeliest particle does."""
    prior, shared, window, best = statistics.prior, belief.shared, belief.window, likeliest(belief.particles)
    pool, seconds = with_room(belief.particles, 8), shared[Shared.SINCE_JUMP_S]
    weight, sensor = pool.weights[best] * min(seconds / DAY_S, 1.0), pool.marks[best, Mark.SENSOR]
    for rate, index, deviation in (
        (prior.lost_rate, PLACE, prior.lost_sd),
        (prior.offset_rate * (window[Window.ZERO_S] == 0.0), state.OFFSET, _OFFSET_SD),
        (prior.drain_rate * (window[Window.ZERO_S] > 0.0), state.DRAIN, _DRAIN_SD),
        (prior.resistance_rate, RESISTANCE, _RESISTANCE_SD),
    ):
        if rate:
            covariance = pool.covariances[branch(pool, best, weight * rate)]
            covariance[index, index] += deviation**2
    if prior.capacity_rate and sensor != BLIND and shared[Shared.IDLE_S] < prior.settled_s:
        _scale(pool, best, weight * prior.capacity_rate, -prior.capacity_jump, prior.capacity_jump_sd**2)
        _scale(pool, best, weight * prior.capacity_rate, prior.capacity_jump, prior.capacity_jump_sd**2)

    still = window[Window.STILL_S] > 0.5 * window[Window.SECONDS]
    miscount = min(math.sqrt(shared[Shared.MEAN_SQUARE_C_RATE]), WORKING_C_RATE) * min(seconds, PERIOD_S) / 3600.0
    miscount += _MISCOUNT_SD * min(abs(shared[Shared.READING]), 1.0) * (shared[Shared.AGE_S] < seconds)
    mended = _has_moved(shared)
    for other, rate in ((SOUND, prior.mended_rate), (REVERSED, prior.reversed_rate), (BLIND, prior.blind_rate * still)):
        chance, changes = weight * rate, sensor != BLIND or mended
        if sensor == BLIND:
            chance = (other == SOUND) * (
                _MENDED_ODDS * pool.weights[best] * mended + weight * prior.reversed_rate * (not still)
            )
        if other != sensor and chance:
            child = branch(pool, best, chance)
            pool.marks[child, Mark.SENSOR] = other
            pool.covariances[child, PLACE, PLACE] += changes * miscount**2
            pool.covariances[child, RESISTANCE, RESISTANCE] += changes * (0.5 * _RESISTANCE_SD) ** 2
            if other == BLIND or sensor == BLIND:
                deviation = missed_sd(statistics, shared) if other == BLIND else prior.drain_sd
                gaussian.reset(pool.means[child], pool.covariances[child], state.DRAIN, 0.0, deviation**2)
    # The branches share out their parent's weight. Were they added to it, the likeliest would win by being so.
    total = pool.weights[best]
    for child in range(alive(belief.particles), alive(pool)):
        total += pool.weights[child]
    for child in range(alive(belief.particles), alive(pool)):
        pool.weights[child] *= pool.weights[best] / total
    pool.weights[best] *= pool.weights[best] / total
    return pool


@kernel
def _scale(pool: Particles, p: int, weight: float, size: float, variance: float) -> None:
    """A parallel pack drops out or comes back, or the sensor's scale changes. Either moves the resistance too.

    Smaller jumps are left out, as they would soak up the model's errors. A battery seldom gains more than it has lost.
    """
    gained = max(pool.means[p, CAPACITY] + size, 0.0)
    child = branch(pool, p, weight * max(math.exp(-0.5 * gained**2 / variance), _DOUBLED_SHARE))
    mean, covariance = pool.means[child], pool.covariances[child]
    mean[CAPACITY] += size
    mean[RESISTANCE] -= size
    covariance[CAPACITY, CAPACITY] += variance
    covariance[RESISTANCE, RESISTANCE] += variance
    covariance[RESISTANCE, CAPACITY] -= _TOGETHER * variance
    covariance[CAPACITY, RESISTANCE] -= _TOGETHER * variance
