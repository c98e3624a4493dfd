"""Keeping the particles few, without changing what they believe.

Particles that say the same are merged. If too many are left, the survivors are drawn as by Fearnhead and Clifford
(2003), which keeps no two copies of one. Each of the others joins the survivor that is most like it, so the mean and
the covariance of the whole stay as they were, at any number of particles.
"""

import math

import numpy as np

from estimator.filters.circuit import frame, gaussian
from estimator.filters.circuit.state import (
    CAPACITY,
    DRAIN,
    FIRST_KNOT,
    FIRST_TRAIT,
    OFFSET,
    PLACE,
    RESISTANCE,
    Mark,
    Particles,
)
from twin.arrays import Floats
from twin.kernels import inline, kernel

_NEGLIGIBLE = 1e-11  # a weight from which no hypothesis comes back before it is proposed again
_SURVIVAL_POWER = 0.25  # on the weights, so that an unlikely hypothesis has time to prove itself
# The states by which particles are compared, each with a standard deviation below which differences do not matter.
# The SoC and the capacity between the ends come first.
_TRAITS = (
    (PLACE, 0.004),
    (CAPACITY, 0.01),
    (PLACE, 0.01),
    (CAPACITY, 0.02),
    (OFFSET, 2e-4),
    (DRAIN, 2e-4),
    (RESISTANCE, 0.05),
    (FIRST_TRAIT - 1, 0.03),  # the slowest branch
    (FIRST_KNOT + 4, 0.02),  # the middle of the curve
)


@inline
def alive(particles: Particles) -> int:
    """How many are in use."""
    count = 0
    while count < len(particles.weights) and particles.weights[count] > 0.0:
        count += 1
    return count


@inline
def likeliest(particles: Particles) -> int:
    """The one with the most weight."""
    best = 0
    for p in range(len(particles.weights)):
        if particles.weights[p] > particles.weights[best]:
            best = p
    return best


@kernel
def normalise(weights: Floats) -> None:
    """Make the weights of the particles in use add up to one."""
    total = 0.0
    for p in range(len(weights)):
        total += weights[p]
    for p in range(len(weights)):
        weights[p] = max(weights[p] / total, 1e-100)


@kernel
def with_room(particles: Particles, more: int) -> Particles:
    """A copy of those in use, with room for so many more."""
    count, states = alive(particles), particles.means.shape[1]
    room = count + more
    pool = Particles(
        np.zeros(room),
        np.empty((room, states)),
        np.empty((room, states, states), np.float32),
        np.empty((room, particles.marks.shape[1])),
    )
    for p in range(count):
        _copy(particles, p, pool, p)
    return pool


@inline
def branch(pool: Particles, parent: int, weight: float) -> int:
    """Add a copy of a particle, with this weight. Returns its place."""
    child = alive(pool)
    _copy(pool, parent, pool, child)
    pool.weights[child] = max(weight, 1e-100)
    return child


@kernel
def _copy(source: Particles, p: int, target: Particles, q: int) -> None:
    target.weights[q] = source.weights[p]
    for i in range(source.marks.shape[1]):
        target.marks[q, i] = source.marks[p, i]
    for i in range(source.means.shape[1]):
        target.means[q, i] = source.means[p, i]
        for j in range(source.means.shape[1]):
            target.covariances[q, i, j] = source.covariances[p, i, j]


@kernel
def thin(pool: Particles, kept: Particles, near: float, draw: float) -> None:
    """Fill `kept` from the pool, which is used up. Particles within `near` merge, and `draw` is uniform in (0, 1)."""
    count, weights = alive(pool), pool.weights
    normalise(weights[:count])
    traits, order = np.empty((count, 2, len(_TRAITS))), np.empty(count, np.int64)
    for p in range(count):
        _describe(pool.means[p], pool.covariances[p], traits[p])
        place = p
        while place and weights[order[place - 1]] < weights[p]:
            order[place], place = order[place - 1], place - 1
        order[place] = p

    distinct = 0
    for place in range(count):
        p = order[place]
        if weights[p] > _NEGLIGIBLE and not _join(pool, traits, p, order[:distinct], near):
            order[distinct], distinct = p, distinct + 1
    survivors = min(distinct, len(kept.weights))
    if distinct > survivors:
        _draw_survivors(weights, order[:distinct], survivors, draw)
        for p in order[survivors:distinct]:
            _join(pool, traits, p, order[:survivors], math.inf)
    for q in range(len(kept.weights)):
        if q < survivors:
            _copy(pool, order[q], kept, q)
        else:
            kept.weights[q] = 0.0
    normalise(kept.weights[:survivors])


@inline
def _describe(mean: Floats, covariance: Floats, traits: Floats) -> None:
    for k, (state, least) in enumerate(_TRAITS):
        if state >= len(mean):
            traits[0, k] = traits[1, k] = 1.0
            continue
        variance = max(covariance[state, state], 0.0)
        if k < 2:
            variance = frame.capacity_variance(covariance) if k else frame.soc_variance(mean, covariance)
        traits[0, k], traits[1, k] = mean[state], variance + least**2


@kernel
def _join(pool: Particles, traits: Floats, p: int, others: np.ndarray, near: float) -> bool:
    """Merge a particle into the nearest of the others with its sensor, by Bhattacharyya's distance, if one is near."""
    nearest = -1
    for q in others:
        if pool.marks[q, Mark.SENSOR] == pool.marks[p, Mark.SENSOR]:
            distance, widths = 0.0, 1.0
            for k in range(traits.shape[2]):
                both = traits[p, 1, k] + traits[q, 1, k]
                distance += 0.25 * (traits[p, 0, k] - traits[q, 0, k]) ** 2 / both
                widths *= 0.25 * both**2 / (traits[p, 1, k] * traits[q, 1, k])
            if distance < near and distance + 0.25 * math.log(widths) < near:
                nearest, near = q, distance + 0.25 * math.log(widths)
    if nearest < 0:
        return False
    pool.weights[nearest] += pool.weights[p]
    share = pool.weights[p] / pool.weights[nearest]
    gaussian.blend(pool.means[nearest], pool.covariances[nearest], pool.means[p], pool.covariances[p], share)
    own, other = math.exp(-pool.marks[nearest, Mark.EVIDENCE]), math.exp(-pool.marks[p, Mark.EVIDENCE])
    for mark in range(pool.marks.shape[1]):
        pool.marks[nearest, mark] += share * (pool.marks[p, mark] - pool.marks[nearest, mark])
    # Once the evidence has been forgotten, the one will weigh as much as the two would have.
    pool.marks[nearest, Mark.EVIDENCE] = -math.log((1.0 - share) * own + share * other)
    return True


@kernel
def _draw_survivors(weights: Floats, order: np.ndarray, survivors: int, draw: float) -> None:
    """Bring so many to the front of `order`, in which the weights fall. The heaviest are sure, and the first always."""
    sure, rest = 1, 0.0
    for p in order[1:]:
        rest += float(weights[p]) ** _SURVIVAL_POWER
    while sure < survivors and weights[order[sure]] ** _SURVIVAL_POWER * (survivors - sure) >= rest:
        rest -= float(weights[order[sure]]) ** _SURVIVAL_POWER
        sure += 1
    teeth, found = (survivors - sure) / max(rest, 1e-300), sure
    for place in range(sure, len(order)):
        draw += teeth * float(weights[order[place]]) ** _SURVIVAL_POWER
        if draw >= 1.0 and found < survivors:
            order[found], order[place] = order[place], order[found]
            draw, found = draw - 1.0, found + 1
