"""Keeping the particles where they are needed: placing, resampling and renewing them, and summing them up."""

import math

import numpy as np

from estimator.filters.circuit import gaussians, knots
from estimator.filters.circuit.curves import Curves, expect, noise_at
from estimator.filters.circuit.gaussians import Gaussians, at
from estimator.filters.circuit.prediction import add_count_noise
from estimator.filters.circuit.prior import LOST_VARIANCE, STRATA, Statistics, reset_polarisation
from estimator.filters.circuit.state import (
    BIAS,
    DRAIN,
    FADE,
    FIRST_KNOT,
    FITTED_STATES,
    GROWTH,
    HYSTERESIS_ERROR,
    HYSTERESIS_GROWTH,
    LOAD,
    OFFSET,
    SLOW_GROWTH,
    SOC,
    Belief,
    Shared,
    Window,
)
from estimator.filters.mixture import summarise
from estimator.filters.resampling import effective_sample_size, systematic
from twin.arrays import Floats
from twin.kernels import draws, inline, kernel
from twin.models.equations import Circuit

# Placing a particle by the first voltage.
_GRID = 200  # states of charge at which that voltage's likelihood is worked out
_EDGES = (0.002, 0.1, 0.3, 0.5, 0.7, 0.9, 0.998)  # of the strata, as shares of that likelihood
_FREEDOM = 8.0  # the degrees of freedom of its Student distribution
_ANY_GROWTH_SD = 0.15  # of the resistance over the model's, wide enough for a new battery and an old one
_ANY_LOAD_SHARE = 0.6  # of the usual load: the mean over a battery at rest and one in use, and its added deviation
_ANY_BIAS_VARIANCE = 2.0  # in units of the model's noise: its lasting and its white part together
_NARROWEST_SOC = 0.003  # of a stratum, as two edges may fall on one point of the grid
_STRATUM_SD = 0.45  # over its width. More than a uniform distribution's 0.29, so that neighbours overlap
_MAY_BE_FULL_SOC, _RESTED_FULL_SD = 0.97, 0.005  # a rested stratum that reaches this is taken for full, this surely

# Jumps.
_JUMP_PERIOD_S = 600.0  # each costs a particle, so they are tried no more often than this
_MOST_JUMP_CHANCE = 0.01  # of one trial, however long since the last
_SOC_JUMP = 0.05  # a jump's standard deviation in the SoC, and in the other states in their own units
_JUMPS = ((OFFSET, 0.01), (DRAIN, 0.002), (FADE, 0.05), (GROWTH, 0.1))


@kernel
def place_lost(circuit: Circuit, statistics: Statistics, belief: Belief, curves: Curves) -> None:
    """Spread the particles that do not know their SoC over the places on the curve that this voltage allows.

    Each takes one stratum, and the stratum's width as a factor on its weight, so the prior stays uniform.
    """
    weights, covariances = belief.weights, belief.gaussians.covariances
    lost = last = 0
    for p in range(len(weights)):
        if _is_lost(statistics, belief.gaussians, p):
            lost, last = lost + 1, p
    if not lost:
        return
    edges, placed = _strata(circuit, statistics, belief, curves, last), 0
    for p in range(len(weights)):
        if _is_lost(statistics, belief.gaussians, p):
            strata, stratum = (STRATA, placed % STRATA) if lost >= STRATA else (1, 0)
            low, high = edges[stratum], edges[stratum + STRATA - strata + 1]
            width, placed = max(high - low, _NARROWEST_SOC), placed + 1
            if stratum == STRATA - 1 and high > _MAY_BE_FULL_SOC and covariances[at(LOAD, LOAD), p] == 0.0:
                width = statistics.prior.full_chance  # a rested battery is often exactly full
                gaussians.reset(belief.gaussians, p, SOC, 1.0, _RESTED_FULL_SD**2)
            else:
                knots.move_to(statistics, belief.gaussians, p, 0.5 * (low + high), (_STRATUM_SD * width) ** 2)
            weights[p] *= width * strata
    normalise(weights)


@inline
def _is_lost(statistics: Statistics, particles: Gaussians, p: int) -> bool:
    if particles.covariances[at(SOC, SOC), p] < LOST_VARIANCE:
        return False
    return knots.place_on_curve(statistics, particles, p)[1] >= LOST_VARIANCE


@inline
def _strata(circuit: Circuit, statistics: Statistics, belief: Belief, curves: Curves, like: int) -> Floats:
    """Edges from a broad, heavy-tailed likelihood that covers a battery at rest or in use, new or old.

    What is known of a family's curve and resistances is taken from the particle `like`.
    """
    shared, (means, covariances) = belief.shared, belief.gaussians
    probes = Gaussians(np.zeros((len(means), _GRID)), np.zeros((len(covariances), _GRID), np.float32))
    growth_variance = max(_ANY_GROWTH_SD**2, covariances[at(GROWTH, GROWTH), like]) + shared[Shared.GAIN_VARIANCE]
    for k in range(_GRID):
        reset_polarisation(statistics, probes, k, False)
        probes.means[LOAD, k] *= _ANY_LOAD_SHARE
        probes.covariances[at(LOAD, LOAD), k] += probes.means[LOAD, k] ** 2
        probes.means[SOC, k] = (k + 0.5) / _GRID
        probes.means[OFFSET, k], probes.means[GROWTH, k] = shared[Shared.OFFSET], shared[Shared.GROWTH]
        probes.covariances[at(GROWTH, GROWTH), k] = growth_variance
        probes.covariances[at(BIAS, BIAS), k] = _ANY_BIAS_VARIANCE
        for state in range(FITTED_STATES, len(means)):
            if not FIRST_KNOT <= state < FIRST_KNOT + len(statistics.shift_soc):
                probes.means[state, k] = means[state, like]
                probes.covariances[at(state, state), k] = covariances[at(state, state), like]
    slopes, crossed, variances = np.empty(probes.means.shape), np.empty(probes.means.shape), np.empty(_GRID)
    means_v = expect(circuit, statistics, shared, curves, probes, slopes)[0]
    for k in range(_GRID):
        slopes[BIAS, k] = math.hypot(noise_at(circuit, curves, (k + 0.5) / _GRID), statistics.detail * slopes[SOC, k])
    gaussians.project(probes, slopes, crossed, variances)
    voltage_v = belief.window[Window.VOLTAGE_V] / belief.window[Window.READINGS]
    mass = np.zeros(_GRID + 1)
    for k in range(_GRID):
        variance = variances[k] + (slopes[SOC, k] / _GRID) ** 2 + statistics.prior.sensor_v**2
        score = (voltage_v - means_v[k]) ** 2 / variance
        mass[k + 1] = mass[k] + (1.0 + score / _FREEDOM) ** (-0.5 * (_FREEDOM + 1.0)) / math.sqrt(variance)
    edges, k = np.empty(STRATA + 1), 0
    for edge in range(STRATA + 1):
        while k < _GRID and mass[k] < _EDGES[edge] * mass[_GRID]:
            k += 1
        edges[edge] = (k - (edge == 0)) / _GRID
    return edges


@inline
def is_depleted(weights: Floats) -> bool:
    """Whether the effective sample size has fallen under half. See `resample` for why it is of the roots."""
    return effective_sample_size(_roots(weights)) < 0.5 * len(weights)


@kernel
def resample(statistics: Statistics, belief: Belief, into: Belief) -> None:
    """Draw a new population, of any size, which may take the place of the old.

    Ancestors are drawn by the square root of their weights, and keep the other root. So an unlikely hypothesis,
    such as an old battery, lives until the evidence is in.
    """
    roots, ancestors = _roots(belief.weights), np.empty(len(into.weights), np.int64)
    systematic(roots, draws.uniform(belief.stream), ancestors)
    _gather(belief.gaussians.means, ancestors, into.gaussians.means)
    _gather(belief.gaussians.covariances, ancestors, into.gaussians.covariances)
    regimes, used_gaps = belief.regimes.copy(), belief.used_gaps.copy()
    for p, ancestor in enumerate(ancestors):
        into.regimes[p], into.used_gaps[p], into.weights[p] = regimes[ancestor], used_gaps[ancestor], roots[ancestor]
    normalise(into.weights)
    _split(statistics, into.gaussians, ancestors)


@kernel
def _gather(source: Floats, ancestors: np.ndarray, target: Floats) -> None:
    drawn = np.empty(len(ancestors))
    for row in range(len(source)):
        for p in range(len(drawn)):
            drawn[p] = source[row, ancestors[p]]
        for p in range(len(drawn)):
            target[row, p] = drawn[p]


@inline
def _split(statistics: Statistics, particles: Gaussians, ancestors: np.ndarray) -> None:
    """Copies of one ancestor share out its range of places on the curve: each has half its variance.

    The variance of the curve itself stays whole in each, where no resampling can lose it.
    """
    count, means = len(ancestors), particles.means
    slopes, crossed, variances = np.zeros(means.shape), np.empty(means.shape), np.empty(count)
    for p in range(count):
        slopes[SOC, p] = 1.0
        if knots.has_knots(statistics):
            knots.write_slopes(statistics, means[SOC, p], 1.0, 0.0, slopes, p)
    gaussians.project(particles, slopes, crossed, variances)
    innovations, precisions = np.zeros(count), np.zeros(count)
    first = last = 0
    for p in range(count):
        if p == last:
            first = p
            while last < count and ancestors[last] == ancestors[first]:
                last += 1
        copies = last - first
        if copies > 1 and statistics.prior.split_sd**2 < variances[p] < LOST_VARIANCE:
            draw = (p - first - 0.5 * (copies - 1)) / math.sqrt((copies**2 - 1) / 12)
            innovations[p], precisions[p] = draw * math.sqrt(2.0 * variances[p]), 0.5 / variances[p]
    gaussians.condition(particles, crossed, innovations, precisions, statistics.shares)


@kernel
def branch(belief: Belief, source: int, weight: float) -> int:
    """Turn the least likely other particle into a copy of `source` with this weight, and return it.

    A negative weight keeps the copy from being chosen again. The caller normalises the weights.
    """
    weights, worst = belief.weights, source
    for p in range(len(weights)):
        if p != source and weights[p] >= 0.0 and (worst == source or weights[p] < weights[worst]):
            worst = p
    if worst != source:
        gaussians.copy(belief.gaussians, source, worst)
        weights[worst], belief.regimes[worst] = weight, belief.regimes[source]
        belief.used_gaps[worst] = belief.used_gaps[source]
    return worst


@inline
def likeliest(weights: Floats) -> int:
    """The place of the greatest weight."""
    best = 0
    for p in range(len(weights)):
        best = p if weights[p] > weights[best] else best
    return best


@inline
def allow_jump(statistics: Statistics, belief: Belief) -> None:
    """Now and then, turn the least likely particle into the likeliest one after a jump, with that jump's chance."""
    shared = belief.shared
    chance = min(statistics.prior.jump_rate * shared[Shared.SINCE_JUMP_S], _MOST_JUMP_CHANCE)
    if shared[Shared.SINCE_JUMP_S] < _JUMP_PERIOD_S or chance == 0.0 or len(belief.weights) == 1:
        return
    shared[Shared.SINCE_JUMP_S] = 0.0
    jumped = branch(belief, likeliest(belief.weights), chance)
    add_count_noise(belief.gaussians, jumped, _SOC_JUMP**2)
    for state, deviation in _JUMPS:
        if statistics.shares[state]:  # a jump that no voltage can confirm would ride along with the others
            belief.gaussians.covariances[at(state, state), jumped] += deviation**2
    normalise(belief.weights)


@kernel
def sum_up(statistics: Statistics, belief: Belief) -> None:
    """Write the particles' means, their interval and their likeliest regime into what they share."""
    weights, shared, (means, covariances) = belief.weights, belief.shared, belief.gaussians
    chances = np.zeros(len(statistics.transition))
    fade = fade_square = growth = growth_variance = slow_growth = offset = hysteresis = shift = level_v = 0.0
    for p, weight in enumerate(weights):
        fade += weight * means[FADE, p]
        fade_square += weight * (means[FADE, p] ** 2 + covariances[at(FADE, FADE), p])
        growth += weight * means[GROWTH, p]
        growth_variance += weight * covariances[at(GROWTH, GROWTH), p]
        offset += weight * means[OFFSET, p]
        own_hysteresis = shared[Shared.HYSTERESIS_MIDDLE] + means[HYSTERESIS_ERROR, p]
        chances[belief.regimes[p]] += weight
        if knots.has_knots(statistics):
            own_hysteresis *= 1.0 + means[HYSTERESIS_GROWTH, p]
            slow_growth += weight * means[SLOW_GROWTH, p]
            shift += weight * knots.interpolate(means, p, *knots.shift_knots(statistics, means[SOC, p]))
            level_v += weight * knots.interpolate(means, p, *knots.level_knots(statistics, means[SOC, p]))
        hysteresis += weight * own_hysteresis
    shared[Shared.FADE], shared[Shared.FADE_SD] = fade, math.sqrt(max(fade_square - fade**2, 0.0))
    shared[Shared.GROWTH], shared[Shared.SLOW_GROWTH], shared[Shared.OFFSET] = growth, slow_growth, offset
    shared[Shared.GROWTH_SD] = math.sqrt(max(growth_variance, 0.0))
    shared[Shared.HYSTERESIS], shared[Shared.SHIFT], shared[Shared.LEVEL_V] = hysteresis, shift, level_v
    soc, low, high = summarise(weights, means[SOC], covariances[at(SOC, SOC)])
    shared[Shared.SOC], shared[Shared.BELOW], shared[Shared.ABOVE] = soc, max(soc - low, 0.0), max(high - soc, 0.0)
    shared[Shared.REGIME] = likeliest(chances)


@kernel
def normalise(weights: Floats) -> None:
    """Make the sizes of the weights add up to one."""
    total = 0.0
    for weight in weights:
        total += abs(weight)
    for p in range(len(weights)):
        weights[p] = abs(weights[p]) / total


@inline
def _roots(weights: Floats) -> Floats:
    roots = np.empty(len(weights))
    for p in range(len(weights)):
        roots[p] = math.sqrt(weights[p])
    return roots
