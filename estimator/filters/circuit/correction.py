"""Weighing and updating the particles by a window's mean voltage."""

import math

import numpy as np

from estimator.filters.circuit import gaussians, knots
from estimator.filters.circuit.curves import QUICK_BRANCHES_S, Curves, expect, noise_at, unseen_variance
from estimator.filters.circuit.gaussians import at
from estimator.filters.circuit.prior import Statistics
from estimator.filters.circuit.state import (
    BIAS,
    FADE,
    GROWTH,
    HYSTERESIS_ERROR,
    HYSTERESIS_GROWTH,
    SLOW_GROWTH,
    SOC,
    SURGE,
    Belief,
    Shared,
    Window,
)
from twin.arrays import Floats
from twin.kernels import draws, inline, kernel
from twin.models.equations import Circuit
from twin.models.regimes import pick, transition_over

# What a battery can be. A linearised update can overshoot these.
_SOC_LIMITS, _FADE_LIMITS, _GROWTH_LIMITS = (-0.05, 1.05), (0.5, 4.0), (0.1, 10.0)
_SOC_OVERSHOOT = 0.005  # how far past empty or full a particle may lie before it is projected back
_HYSTERESIS_OVERSHOOT = 0.2  # the same for hysteresis, on its range of -1 to 1
_DOUBLING_K, _DOUBLING_SOC = 10.0, 0.1  # this far outside the fitted range, the model's error is twice as large
_TAIL_SCORE = 3.0  # past the outlier score, the density falls as the deviation to the power of minus this
_LEAST_BIAS = 0.1  # of `Errors.bias` as a divisor, as a model may state none


@inline
def beyond(value: float, limits: tuple[float, float]) -> float:
    """How far a value lies outside a range, in the unit of both."""
    return max(limits[0] - value, value - limits[1], 0.0)


@inline
def extrapolation_factor(statistics: Statistics, shared: Floats, soc: float) -> float:
    """The factor on errors outside the fitted range of temperature and of `soc`, which is from 0 to 1."""
    outside_k = beyond(shared[Shared.TEMPERATURE_C], statistics.temperature_range_c)
    return 1.0 + outside_k / _DOUBLING_K + beyond(min(max(soc, 0.0), 1.0), statistics.soc_range) / _DOUBLING_SOC


@kernel
def correct(circuit: Circuit, statistics: Statistics, belief: Belief, curves: Curves) -> None:
    """Draw each particle's regime from the optimal proposal, update its Gaussian, and weigh it."""
    prior, window, shared, weights = statistics.prior, belief.window, belief.shared, belief.weights
    means, regimes = belief.gaussians.means, len(statistics.transition)
    chain, chances, scores = np.empty((regimes, regimes)), np.empty(regimes), np.empty(regimes)
    transition_over(statistics.transition, window[Window.SECONDS] / statistics.step_s, chain)
    slopes, crossed, variances = np.empty(means.shape), np.empty(means.shape), np.empty(len(weights))
    expected = expect(circuit, statistics, shared, curves, belief.gaussians, slopes)

    # One noise level serves all the particles. Given their own, they would crowd to where the model is quietest.
    level = soc = overpotential_v = 0.0
    for p in range(len(weights)):
        level += weights[p] * math.log(noise_at(circuit, curves, means[SOC, p]) + 1e-6)
        soc += weights[p] * means[SOC, p]
        overpotential_v += weights[p] * expected[1, p]
    noise_v = math.exp(level) * extrapolation_factor(statistics, shared, soc)
    shortness = statistics.step_s / min(max(window[Window.SECONDS], 1.0), statistics.step_s)
    white = noise_v**2 + (prior.overpotential_noise * overpotential_v) ** 2
    # Thousands of like readings at rest would let small changes in the linearisation pass for evidence.
    white *= shortness * min(1.0 + shared[Shared.IDLE_S] / prior.idle_s, prior.most_idle)
    sensors = unseen_variance(circuit, statistics, window, curves)
    unsettled = math.exp(-shared[Shared.AGE_S] / QUICK_BRANCHES_S)
    bias_v2 = noise_v**2 + (prior.cell_bias_v / max(statistics.bias, _LEAST_BIAS)) ** 2
    shared[Shared.DETAIL_V] = 0.0
    for p in range(len(weights)):
        slopes[BIAS, p] = math.sqrt(bias_v2 + (statistics.detail * slopes[SOC, p]) ** 2)
        shared[Shared.DETAIL_V] += weights[p] * statistics.detail * abs(slopes[SOC, p])
    gaussians.project(belief.gaussians, slopes, crossed, variances)

    residuals_v, precisions = np.empty(len(weights)), np.empty(len(weights))
    position = draws.reserve(belief.stream, len(weights))
    for p in range(len(weights)):
        innovation_v = window[Window.VOLTAGE_V] / window[Window.READINGS] - expected[0, p]
        innovation_v -= slopes[BIAS, p] * means[BIAS, p]
        steady = variances[p] + sensors + expected[2, p] * shortness + (unsettled * slopes[SURGE, p]) ** 2
        least = math.inf
        for regime in range(regimes):
            variance = steady + white * statistics.regime_noise[regime] ** 2
            residual_v = innovation_v - (statistics.regime_resistance[regime] - 1.0) * expected[1, p]
            scores[regime] = heavy_tailed(residual_v**2 / variance, prior.outlier_score)
            chances[regime] = (chain[belief.regimes[p], regime] + 1e-12) / math.sqrt(variance)
            least = min(least, scores[regime])
        total = 0.0
        for regime in range(regimes):
            chances[regime] *= math.exp(0.5 * (least - scores[regime]))
            total += chances[regime]
        regime = belief.regimes[p] = pick(chances, total * draws.uniform_at(position, p))
        weights[p] = math.log(weights[p] + 1e-300) + prior.tempering * (math.log(total + 1e-300) - 0.5 * least)

        residuals_v[p] = innovation_v - (statistics.regime_resistance[regime] - 1.0) * expected[1, p]
        variance = steady + white * statistics.regime_noise[regime] ** 2
        precisions[p] = 1.0 / max(variance, residuals_v[p] ** 2 / prior.outlier_score)
    gaussians.condition(belief.gaussians, crossed, residuals_v, precisions, statistics.shares)
    constrain(statistics, belief)
    normalise_logs(weights)


@inline
def heavy_tailed(score: float, limit: float) -> float:
    """A squared deviation that grows only as a logarithm past the limit, so that one window decides little.

    Both are in squared standard deviations.
    """
    return score if score <= limit else limit + _TAIL_SCORE * math.log(1.0 + (score - limit) / _TAIL_SCORE)


@kernel
def constrain(statistics: Statistics, belief: Belief) -> None:
    """Bring back the particles that have left what a battery can be."""
    means, covariances = belief.gaussians
    middle, of_family = belief.shared[Shared.HYSTERESIS_MIDDLE], knots.has_knots(statistics)
    limits = (-1.0 - middle, 1.0 - middle)
    _project_onto(statistics, belief, HYSTERESIS_ERROR, limits, _HYSTERESIS_OVERSHOOT, _HYSTERESIS_OVERSHOOT, True)
    # A bound is not a measurement. Taken for one in every window, it would make a family sure of its SoC.
    _project_onto(statistics, belief, SOC, (0.0, 1.0), _SOC_OVERSHOOT, 2.0 * _SOC_OVERSHOOT, not of_family)
    for p in range(means.shape[1]):
        means[SOC, p] = min(max(means[SOC, p], _SOC_LIMITS[0]), _SOC_LIMITS[1])
        means[FADE, p] = min(max(means[FADE, p], _FADE_LIMITS[0]), _FADE_LIMITS[1])
        means[GROWTH, p] = min(max(means[GROWTH, p], _GROWTH_LIMITS[0]), _GROWTH_LIMITS[1])
        covariances[at(SOC, SOC), p] = max(covariances[at(SOC, SOC), p], 1e-12)
        if of_family:
            means[SLOW_GROWTH, p] = max(means[SLOW_GROWTH, p], -means[GROWTH, p])
            means[HYSTERESIS_GROWTH, p] = max(means[HYSTERESIS_GROWTH, p], -1.0)


@kernel
def _project_onto(
    statistics: Statistics,
    belief: Belief,
    state: int,
    limits: tuple[float, float],
    margin: float,
    deviation: float,
    narrows: bool,
) -> None:
    """Where a state is outside its limits by more than the margin, move it as a measurement at the limit would."""
    means, outside = belief.gaussians.means, 0
    for p in range(means.shape[1]):
        outside += beyond(means[state, p], limits) > margin
    if not outside:
        return
    crossed, innovations, precisions = np.empty(means.shape), np.empty(means.shape[1]), np.empty(means.shape[1])
    gaussians.select(belief.gaussians, state, crossed)
    for p in range(means.shape[1]):
        innovations[p] = min(max(means[state, p], limits[0]), limits[1]) - means[state, p]
        precisions[p] = (abs(innovations[p]) > margin) / (crossed[state, p] + deviation**2)
        if not narrows:
            for i in range(len(means)):
                means[i, p] += statistics.shares[i] * crossed[i, p] * precisions[p] * innovations[p]
    if narrows:
        gaussians.condition(belief.gaussians, crossed, innovations, precisions, statistics.shares)


@inline
def normalise_logs(weights: Floats) -> None:
    """Turn the logarithms of weights into weights that add up to one."""
    greatest, total = -math.inf, 0.0
    for i in range(len(weights)):
        greatest = max(greatest, weights[i])
    for i in range(len(weights)):
        weights[i] = math.exp(weights[i] - greatest)
        total += weights[i]
    for i in range(len(weights)):
        weights[i] /= total
