"""One step of the particle filter: carry the particles over a window, then weigh them by its mean voltage."""

import math

import numpy as np

from estimator.filters.circuit import gaussians
from estimator.filters.circuit.curves import Curves, expect, noise_at, quick_ohm_ah
from estimator.filters.circuit.gaussians import STATES, at
from estimator.filters.circuit.prior import (
    BIAS,
    FADE,
    GAIN,
    GROWTH,
    LOAD,
    OFFSET,
    SOC,
    SURGE,
    Belief,
    Shared,
    Statistics,
    Window,
)
from twin import draws, equations
from twin.arrays import Floats
from twin.compiled import inline, kernel
from twin.equations import Circuit
from twin.regimes import pick, transition_over

_GAIN_PER_K = 0.015  # about half of how fast the bundled models' resistances change with temperature
_FADE_LIMITS, _GROWTH_LIMITS = (0.5, 4.0), (0.1, 10.0)
_OVERSHOOT = 0.005  # how far past empty or full a particle may lie before it is pulled back
_QUICK_BRANCHES_S = 30.0


@inline
def beyond(value: float, limits: tuple[float, float]) -> float:
    """How far a value lies outside a range."""
    return max(limits[0] - value, value - limits[1], 0.0)


@inline
def distrust(statistics: Statistics, shared: Floats, soc: float) -> float:
    """The factor on errors outside the fitted range: it grows by one for each 10 K, and each 10 points."""
    outside_k = beyond(shared[Shared.TEMPERATURE_C], statistics.temperature_range_c)
    return 1.0 + outside_k / 10.0 + beyond(min(max(soc, 0.0), 1.0), statistics.soc_range) / 0.1


@kernel
def predict(circuit: Circuit, statistics: Statistics, belief: Belief) -> None:
    """Count the window's charge with each particle's own offset and capacity, and let the errors drift."""
    prior, window, shared = statistics.prior, belief.window, belief.shared
    seconds, hours = window[Window.SECONDS], window[Window.SECONDS] / 3600.0
    shared[Shared.CHARGE] += window[Window.CHARGE]
    for limit, side in ((Shared.HYSTERESIS_LOW, -1.0), (Shared.HYSTERESIS_HIGH, 1.0)):
        charge = window[Window.CHARGE] + side * prior.hysteresis_slip * hours
        shared[limit] = equations.hysteresis_after(circuit, shared[limit], charge)

    keep, noise = np.ones(STATES), np.zeros(STATES)
    keep[BIAS], keep[GAIN] = math.exp(-seconds / statistics.bias_s), math.exp(-seconds / statistics.gain_s)
    noise[BIAS] = statistics.bias**2 * (1.0 - keep[BIAS] ** 2)
    # Doubt about the temperature is doubt about the resistance, from the moment that it arises.
    settled = statistics.gain**2 + (_GAIN_PER_K * shared[Shared.TEMPERATURE_DOUBT_K]) ** 2
    kept = shared[Shared.GAIN_VARIANCE] * keep[GAIN] ** 2
    noise[GAIN] = max(settled - kept, settled * (1.0 - keep[GAIN] ** 2))
    shared[Shared.GAIN_VARIANCE] = kept + noise[GAIN]
    noise[SOC] = prior.soc_drift * seconds + window[Window.UNCOUNTED]
    noise[OFFSET], noise[FADE] = prior.offset_drift * seconds, prior.fade_drift * seconds
    noise[GROWTH] = prior.growth_drift * seconds

    scratch, age = np.empty(STATES), shared[Shared.AGE_S] / prior.load_memory_s
    for i in range(len(belief.weights)):
        gaussian = belief.gaussians[i]
        charge = window[Window.CHARGE] - (gaussian[OFFSET] - shared[Shared.OFFSET]) * hours
        gaussian[SOC] += gaussian[FADE] * charge
        gaussians.accumulate(gaussian, SOC, FADE, charge)
        gaussians.accumulate(gaussian, SOC, OFFSET, -gaussian[FADE] * hours)
        gaussians.fade(gaussian, keep, noise)
        if seconds > 0.0 and age < 4.0:
            # People go on driving much as they have been, so the load now is a measurement of the load before.
            doubt = statistics.load_sd**2 * prior.load_memory_s / seconds * (1.0 + age**2)
            gaussians.observe(gaussian, LOAD, window[Window.CHARGE] / hours, doubt, scratch)


@kernel
def correct(circuit: Circuit, statistics: Statistics, belief: Belief, curves: Curves) -> None:
    """Draw each particle's regime from the optimal proposal, update its Gaussian, and weigh it."""
    prior, window, shared, weights = statistics.prior, belief.window, belief.shared, belief.weights
    readings, regimes = window[Window.READINGS], len(statistics.transition)
    chain, chances, scores = np.empty((regimes, regimes)), np.empty(regimes), np.empty(regimes)
    transition_over(statistics.transition, window[Window.SECONDS] / statistics.step_s, chain)

    # One noise level serves all the particles. Given their own, they would crowd to where the model is quietest.
    level = soc = 0.0
    for i in range(len(weights)):
        level += weights[i] * math.log(noise_at(circuit, curves, belief.gaussians[i, SOC]) + 1e-6)
        soc += weights[i] * belief.gaussians[i, SOC]
    noise_v = math.exp(level) * distrust(statistics, shared, soc)
    shortness = statistics.step_s / min(max(window[Window.SECONDS], 1.0), statistics.step_s)
    white = noise_v**2 * shortness
    unseen = quick_ohm_ah(circuit, curves) ** 2 * window[Window.UNSEEN_C_RATE] / readings
    sensors = (prior.sensor_v**2 + unseen) / readings
    unsettled = math.exp(-shared[Shared.AGE_S] / _QUICK_BRANCHES_S)

    slopes, covariances = np.empty(STATES), np.empty(STATES)
    slopes[BIAS] = noise_v
    position = draws.reserve(belief.stream, len(weights))
    for i in range(len(weights)):
        gaussian = belief.gaussians[i]
        mean_v, overpotential_v, bend = expect(circuit, statistics, shared, curves, gaussian, slopes)
        surprise_v = window[Window.VOLTAGE_V] / readings - mean_v - noise_v * gaussian[BIAS]
        steady = gaussians.project(gaussian, slopes, covariances) + sensors
        steady += bend * shortness + (unsettled * slopes[SURGE]) ** 2

        least = math.inf
        for regime in range(regimes):
            variance = steady + white * statistics.regime_noise[regime] ** 2
            miss_v = surprise_v - (statistics.regime_resistance[regime] - 1.0) * overpotential_v
            scores[regime] = _heavy_tailed(miss_v**2 / variance, prior.outlier_score)
            chances[regime] = (chain[belief.regimes[i], regime] + 1e-12) / math.sqrt(variance)
            least = min(least, scores[regime])
        total = 0.0
        for regime in range(regimes):
            chances[regime] *= math.exp(0.5 * (least - scores[regime]))
            total += chances[regime]
        regime = belief.regimes[i] = pick(chances, total * draws.uniform_at(position, i))
        weights[i] = math.log(weights[i] * total + 1e-300) - 0.5 * least

        miss_v = surprise_v - (statistics.regime_resistance[regime] - 1.0) * overpotential_v
        variance = max(steady + white * statistics.regime_noise[regime] ** 2, miss_v**2 / prior.outlier_score)
        gaussians.condition(gaussian, covariances, miss_v, variance)
        _keep_possible(gaussian, covariances)
    _normalise_logs(weights)


@inline
def _heavy_tailed(score: float, limit: float) -> float:
    """A squared deviation that grows only as a logarithm past the limit, so that one window decides little."""
    return score if score <= limit else limit + 3.0 * math.log(1.0 + (score - limit) / 3.0)


@inline
def _keep_possible(gaussian: Floats, scratch: Floats) -> None:
    if beyond(gaussian[SOC], (0.0, 1.0)) > _OVERSHOOT:
        gaussians.observe(gaussian, SOC, 1.0 if gaussian[SOC] > 1.0 else 0.0, (2.0 * _OVERSHOOT) ** 2, scratch)
    gaussian[SOC] = min(max(gaussian[SOC], -0.05), 1.05)
    gaussian[FADE] = min(max(gaussian[FADE], _FADE_LIMITS[0]), _FADE_LIMITS[1])
    gaussian[GROWTH] = min(max(gaussian[GROWTH], _GROWTH_LIMITS[0]), _GROWTH_LIMITS[1])
    gaussian[at(SOC, SOC)] = max(gaussian[at(SOC, SOC)], 1e-12)


@inline
def _normalise_logs(weights: Floats) -> None:
    greatest, total = -math.inf, 0.0
    for i in range(len(weights)):
        greatest = max(greatest, weights[i])
    for i in range(len(weights)):
        weights[i] = math.exp(weights[i] - greatest)
        total += weights[i]
    for i in range(len(weights)):
        weights[i] /= total
