"""One step of the particle filter: carry the particles over a window, then weigh them by its mean voltage."""

import math

import numpy as np

from estimator.filters.circuit import gaussians
from estimator.filters.circuit.curves import Curves, expect, noise_at, unseen_variance
from estimator.filters.circuit.gaussians import STATES, at
from estimator.filters.circuit.prior import (
    BIAS,
    FADE,
    GAIN,
    GROWTH,
    HYSTERESIS,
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
    c_rate = abs(window[Window.CHARGE]) / max(hours, 1e-12)

    keep, noise = np.ones(STATES), np.zeros(STATES)
    keep[HYSTERESIS], noise[HYSTERESIS] = _move_hysteresis(circuit, statistics, belief, c_rate > prior.resting_c_rate)
    shared[Shared.IDLE_S] = 0.0 if c_rate > prior.working_c_rate else shared[Shared.IDLE_S] + seconds
    pace = min(prior.resting_pace + (c_rate / prior.working_c_rate) ** 2, 1.0)
    keep[BIAS], keep[GAIN] = math.exp(-pace * seconds / statistics.bias_s), math.exp(-seconds / statistics.gain_s)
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
        if seconds > 1e-6 and age < 4.0:
            # People go on driving much as they have been, so the load now is a measurement of the load before.
            doubt = statistics.load_sd**2 * prior.load_memory_s / seconds * (1.0 + age**2)
            gaussians.observe(gaussian, LOAD, window[Window.CHARGE] / hours, doubt, scratch)


@inline
def _move_hysteresis(circuit: Circuit, statistics: Statistics, belief: Belief, flowing: bool) -> tuple[float, float]:
    """Move both ends of its range. Returns the share of each particle's deviation that is left, and the new doubt."""
    window, shared = belief.window, belief.shared
    middle, reach = shared[Shared.HYSTERESIS_MIDDLE], shared[Shared.HYSTERESIS_REACH]
    if not flowing:
        doubt = statistics.prior.hysteresis_drift * window[Window.SECONDS]
        shared[Shared.HYSTERESIS_REACH] = min(math.sqrt(reach**2 + 3.0 * doubt), 1.0)
        return 1.0, doubt
    low = equations.hysteresis_after(circuit, middle - reach, window[Window.CHARGE])
    high = equations.hysteresis_after(circuit, middle + reach, window[Window.CHARGE])
    shared[Shared.HYSTERESIS_MIDDLE], shared[Shared.HYSTERESIS_REACH] = 0.5 * (high + low), 0.5 * (high - low)
    return 0.5 * (high - low) / max(reach, 1e-9), 0.0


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
    # Thousands of like readings at rest would let small changes in the linearisation pass for evidence.
    white = noise_v**2 * shortness * min(1.0 + shared[Shared.IDLE_S] / prior.idle_s, prior.most_idle)
    sensors = unseen_variance(circuit, statistics, window, curves)
    unsettled = math.exp(-shared[Shared.AGE_S] / _QUICK_BRANCHES_S)

    slopes, covariances = np.empty(STATES), np.empty(STATES)
    slopes[BIAS] = math.hypot(noise_v, prior.cell_bias_v / max(statistics.bias, 0.1))
    position = draws.reserve(belief.stream, len(weights))
    for i in range(len(weights)):
        gaussian = belief.gaussians[i]
        mean_v, overpotential_v, bend = expect(circuit, statistics, shared, curves, gaussian, slopes)
        surprise_v = window[Window.VOLTAGE_V] / readings - mean_v - slopes[BIAS] * gaussian[BIAS]
        steady = gaussians.project(gaussian, slopes, covariances) + sensors
        steady += bend * shortness + (unsettled * slopes[SURGE]) ** 2

        least = math.inf
        for regime in range(regimes):
            variance = steady + white * statistics.regime_noise[regime] ** 2
            miss_v = surprise_v - (statistics.regime_resistance[regime] - 1.0) * overpotential_v
            scores[regime] = heavy_tailed(miss_v**2 / variance, prior.outlier_score)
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
        _keep_possible(gaussian, shared[Shared.HYSTERESIS_MIDDLE], covariances)
    normalise_logs(weights)


@inline
def heavy_tailed(score: float, limit: float) -> float:
    """A squared deviation that grows only as a logarithm past the limit, so that one window decides little."""
    return score if score <= limit else limit + 3.0 * math.log(1.0 + (score - limit) / 3.0)


@inline
def _keep_possible(gaussian: Floats, middle: float, scratch: Floats) -> None:
    hysteresis = middle + gaussian[HYSTERESIS]
    if abs(hysteresis) > 1.2:
        gaussians.observe(gaussian, HYSTERESIS, math.copysign(1.0, hysteresis) - middle, 0.2**2, scratch)
    if beyond(gaussian[SOC], (0.0, 1.0)) > _OVERSHOOT:
        gaussians.observe(gaussian, SOC, 1.0 if gaussian[SOC] > 1.0 else 0.0, (2.0 * _OVERSHOOT) ** 2, scratch)
    gaussian[SOC] = min(max(gaussian[SOC], -0.05), 1.05)
    gaussian[FADE] = min(max(gaussian[FADE], _FADE_LIMITS[0]), _FADE_LIMITS[1])
    gaussian[GROWTH] = min(max(gaussian[GROWTH], _GROWTH_LIMITS[0]), _GROWTH_LIMITS[1])
    gaussian[at(SOC, SOC)] = max(gaussian[at(SOC, SOC)], 1e-12)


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
