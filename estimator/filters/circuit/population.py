"""Keeping the particles where they are needed: placing, resampling and renewing them, and summing them up."""

import math

import numpy as np

from estimator.filters.circuit import gaussians
from estimator.filters.circuit.curves import Curves, expect, noise_at
from estimator.filters.circuit.gaussians import STATES, WIDTH, at
from estimator.filters.circuit.prior import (
    BIAS,
    FADE,
    GROWTH,
    HYSTERESIS,
    LOAD,
    LOST_VARIANCE,
    OFFSET,
    SOC,
    STRATA,
    Belief,
    Shared,
    Statistics,
    Window,
    forget_past,
)
from estimator.filters.mixture import summarise
from estimator.filters.resampling import effective_sample_size, systematic
from twin import draws
from twin.arrays import Floats, Integers
from twin.compiled import inline, kernel
from twin.equations import Circuit

_GRID = 200
_EDGES = (0.002, 0.1, 0.3, 0.5, 0.7, 0.9, 0.998)  # of the strata, as shares of the first voltage's likelihood
_UPSET_PERIOD_S = 600.0
_UPSET = ((SOC, 0.05), (OFFSET, 0.01), (FADE, 0.05), (GROWTH, 0.1))  # standard deviations of a jump


@kernel
def place_lost(circuit: Circuit, statistics: Statistics, belief: Belief, curves: Curves) -> None:
    """Spread the particles that do not know their SoC over the states of charge that this voltage allows.

    Each takes one stratum, and the stratum's width as a factor on its weight, so the prior stays uniform.
    """
    lost = 0
    for i in range(len(belief.weights)):
        lost += belief.gaussians[i, at(SOC, SOC)] >= LOST_VARIANCE
    if not lost:
        return
    edges, placed, total = _strata(circuit, statistics, belief, curves), 0, 0.0
    for i in range(len(belief.weights)):
        gaussian = belief.gaussians[i]
        if gaussian[at(SOC, SOC)] >= LOST_VARIANCE:
            strata, stratum = (STRATA, placed % STRATA) if lost >= STRATA else (1, 0)
            low, high = edges[stratum], edges[stratum + STRATA - strata + 1]
            width, placed = max(high - low, 0.003), placed + 1
            if stratum == STRATA - 1 and high > 0.97 and gaussian[at(LOAD, LOAD)] == 0.0:
                width = statistics.prior.full_chance  # a rested battery is often exactly full
                gaussians.reset(gaussian, SOC, 1.0, 0.005**2)
            else:
                gaussians.reset(gaussian, SOC, 0.5 * (low + high), (0.45 * width) ** 2)
            belief.weights[i] *= width * strata
        total += belief.weights[i]
    for i in range(len(belief.weights)):
        belief.weights[i] /= total


@inline
def _strata(circuit: Circuit, statistics: Statistics, belief: Belief, curves: Curves) -> Floats:
    """Edges from a broad, heavy-tailed likelihood that covers a battery at rest or in use, new or old."""
    probe, slopes, scratch = np.zeros(WIDTH), np.zeros(STATES), np.empty(STATES)
    forget_past(statistics, probe, False)
    probe[LOAD] *= 0.6
    probe[at(LOAD, LOAD)] += probe[LOAD] ** 2
    probe[OFFSET], probe[GROWTH] = belief.shared[Shared.OFFSET], belief.shared[Shared.GROWTH]
    probe[at(GROWTH, GROWTH)], probe[at(BIAS, BIAS)] = 0.15**2 + belief.shared[Shared.GAIN_VARIANCE], 2.0
    voltage_v = belief.window[Window.VOLTAGE_V] / belief.window[Window.READINGS]
    mass = np.zeros(_GRID + 1)
    for k in range(_GRID):
        probe[SOC] = (k + 0.5) / _GRID
        mean_v = expect(circuit, statistics, belief.shared, curves, probe, slopes)[0]
        slopes[BIAS] = noise_at(circuit, curves, probe[SOC])
        variance = gaussians.project(probe, slopes, scratch) + (slopes[SOC] / _GRID) ** 2 + statistics.prior.sensor_v**2
        mass[k + 1] = mass[k] + (1.0 + (voltage_v - mean_v) ** 2 / variance / 8.0) ** -4.5 / math.sqrt(variance)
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
def resample(statistics: Statistics, belief: Belief, into: Floats, weights: Floats, regimes: Integers) -> None:
    """Draw a new population, of any size, which may take the place of the old.

    Ancestors are drawn by the square root of their weights, and keep the other root. So an unlikely hypothesis,
    such as an old battery, lives until the evidence is in. Copies of one ancestor share out its range of SoC.
    """
    roots, ancestors = _roots(belief.weights), np.empty(len(weights), np.int64)
    systematic(roots, draws.uniform(belief.stream), ancestors)
    old, old_regimes, scratch = belief.gaussians.copy(), belief.regimes.copy(), np.empty(STATES)
    first = last = 0
    total = 0.0
    for i in range(len(ancestors)):
        if i == last:
            first = i
            while last < len(ancestors) and ancestors[last] == ancestors[first]:
                last += 1
        gaussians.copy(old[ancestors[i]], into[i])
        regimes[i], weights[i] = old_regimes[ancestors[i]], roots[ancestors[i]]
        total += weights[i]
        copies = last - first
        if copies > 1 and statistics.prior.split_sd**2 < into[i, at(SOC, SOC)] < LOST_VARIANCE:
            gaussians.narrow(into[i], SOC, (i - first - 0.5 * (copies - 1)) / math.sqrt((copies**2 - 1) / 12), scratch)
    for i in range(len(weights)):
        weights[i] /= total


@inline
def allow_upset(statistics: Statistics, belief: Belief) -> None:
    """Now and then, turn the least likely particle into the likeliest one after a jump, with that jump's chance."""
    weights, shared = belief.weights, belief.shared
    chance = min(statistics.prior.upset_rate * shared[Shared.SINCE_UPSET_S], 0.01)
    if shared[Shared.SINCE_UPSET_S] < _UPSET_PERIOD_S:
        return
    shared[Shared.SINCE_UPSET_S] = 0.0
    worst = best = 0
    for i in range(len(weights)):
        worst, best = (i if weights[i] < weights[worst] else worst), (i if weights[i] >= weights[best] else best)
    if worst == best or chance == 0.0:
        return
    gaussians.copy(belief.gaussians[best], belief.gaussians[worst])
    for state, deviation in _UPSET:
        belief.gaussians[worst, at(state, state)] += deviation**2
    others = (1.0 - chance) / (1.0 - weights[worst])
    for i in range(len(weights)):
        weights[i] *= others
    weights[worst], belief.regimes[worst] = chance, belief.regimes[best]


@kernel
def start_again(statistics: Statistics, belief: Belief, variance: float) -> None:
    """After a long gap: the battery either stood parked, or was used and its SoC moved by this variance."""
    count, shared = len(belief.weights), belief.shared
    ancestors = np.empty(max(count // 8, 1), np.int64)
    systematic(belief.weights, draws.uniform(belief.stream), ancestors)
    old, parked_chance, total = belief.gaussians.copy(), statistics.prior.parked_chance, 0.0
    for i in range(count):
        # Each ancestor gets eight: STRATA that were used, and two that were parked, one of which has set off since.
        gaussian, family, child = belief.gaussians[i], i // 8, i % 8
        gaussians.copy(old[ancestors[family % len(ancestors)]], gaussian)
        parked = child >= STRATA
        forget_past(statistics, gaussian, child == STRATA if parked else family % 3 == 1)
        gaussians.reset(gaussian, BIAS, 0.0, statistics.bias**2)
        gaussian[at(SOC, SOC)] += min(variance, 0.01**2) if parked else variance
        if child == STRATA:
            gaussians.reset(gaussian, HYSTERESIS, shared[Shared.HYSTERESIS], 0.3**2)
        belief.weights[i] = parked_chance / 2 if parked else (1.0 - parked_chance) / STRATA
        total += belief.weights[i]
    for i in range(count):
        belief.weights[i] /= total
    for i in range(len(belief.memory)):
        belief.memory[i] = 0.0
    shared[Shared.AGE_S] = shared[Shared.CHARGE] = 0.0
    shared[Shared.HYSTERESIS_MIDDLE], shared[Shared.HYSTERESIS_REACH] = 0.0, 1.0


@kernel
def sum_up(statistics: Statistics, belief: Belief) -> None:
    """Write the particles' means, their interval and their likeliest regime into what they share."""
    weights, shared = belief.weights, belief.shared
    means, variances, chances = np.empty(len(weights)), np.empty(len(weights)), np.zeros(len(statistics.transition))
    shared[Shared.FADE] = shared[Shared.GROWTH] = shared[Shared.OFFSET] = 0.0
    shared[Shared.HYSTERESIS] = shared[Shared.HYSTERESIS_MIDDLE]
    for i in range(len(weights)):
        means[i], variances[i] = belief.gaussians[i, SOC], belief.gaussians[i, at(SOC, SOC)]
        shared[Shared.FADE] += weights[i] * belief.gaussians[i, FADE]
        shared[Shared.GROWTH] += weights[i] * belief.gaussians[i, GROWTH]
        shared[Shared.OFFSET] += weights[i] * belief.gaussians[i, OFFSET]
        shared[Shared.HYSTERESIS] += weights[i] * belief.gaussians[i, HYSTERESIS]
        chances[belief.regimes[i]] += weights[i]
    soc, low, high = summarise(weights, means, variances)
    shared[Shared.SOC], shared[Shared.BELOW], shared[Shared.ABOVE] = soc, max(soc - low, 0.0), max(high - soc, 0.0)
    likeliest = 0
    for regime in range(len(chances)):
        likeliest = regime if chances[regime] > chances[likeliest] else likeliest
    shared[Shared.REGIME] = likeliest


@inline
def _roots(weights: Floats) -> Floats:
    roots = np.empty(len(weights))
    for i in range(len(weights)):
        roots[i] = math.sqrt(weights[i])
    return roots
