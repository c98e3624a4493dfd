"""Carrying the particles over a window: its charge is counted, and the errors drift."""

import math

import numpy as np

from estimator.filters.circuit import gaussians, knots
from estimator.filters.circuit.gaussians import Gaussians, at, evolve
from estimator.filters.circuit.prior import LOST_VARIANCE, NO_COUNT, Statistics
from estimator.filters.circuit.state import (
    BIAS,
    COUNTED_SOC,
    DRAIN,
    FADE,
    FIRST_KNOT,
    GAIN,
    GROWTH,
    HYSTERESIS_ERROR,
    LOAD,
    OFFSET,
    SLOW_GROWTH,
    SOC,
    Belief,
    Shared,
    Window,
)
from twin.kernels import inline, kernel
from twin.models import equations
from twin.models.equations import Circuit

_GAIN_PER_K = 0.015  # about half of how fast the bundled models' resistances change with temperature
_UNMEASURED_SD = 0.035  # of the capacity, as a share. One that is less sure than this has not been measured,
_UNMEASURED_DRIFT_SHARE = 0.1  # and drifts this much as fast, as its prior already allows for ageing
_SURE_ZERO_S = 60.0  # a current that reads exactly zero for less may only be passing through it
_ZERO_OFFSET_SD = 1e-4  # C-rate: the offset that such a sensor may still have, beside its rounding
_LOAD_MEMORIES = 4.0  # after so many of `Prior.load_memory_s`, the load says too little of the past to be worth it


@kernel
def predict(circuit: Circuit, statistics: Statistics, belief: Belief) -> None:
    """Count the window's charge with each particle's own offset and capacity, and let the errors drift."""
    prior, window, shared, means = statistics.prior, belief.window, belief.shared, belief.gaussians.means
    seconds, particles = window[Window.SECONDS], len(belief.weights)
    shared[Shared.CHARGE] += window[Window.CHARGE]
    offset_h, zero_h = (seconds - window[Window.ZERO_S]) / 3600.0, window[Window.ZERO_S] / 3600.0
    by_fade, by_offset, by_drain = np.empty(particles), np.empty(particles), np.empty(particles)
    for p in range(particles):
        by_fade[p] = window[Window.CHARGE] - (means[OFFSET, p] - shared[Shared.OFFSET]) * offset_h
        by_fade[p] += means[DRAIN, p] * zero_h
        by_offset[p], by_drain[p] = -means[FADE, p] * offset_h, means[FADE, p] * zero_h
    for state in (SOC, COUNTED_SOC):
        if state < len(means):
            for p in range(particles):
                means[state, p] += means[FADE, p] * by_fade[p]
            gaussians.accumulate(belief.gaussians, state, FADE, by_fade)
            gaussians.accumulate(belief.gaussians, state, OFFSET, by_offset)
            if zero_h:
                gaussians.accumulate(belief.gaussians, state, DRAIN, by_drain)
    _drift(circuit, statistics, belief)
    if shared[Shared.ZERO_S] >= 0.0:
        shared[Shared.ZERO_S] += window[Window.ZERO_S]
        if shared[Shared.ZERO_S] > _SURE_ZERO_S and shared[Shared.FINEST_C_RATE] < prior.good_offset_sd:
            _trust_zero(statistics, belief)

    age = shared[Shared.AGE_S] / prior.load_memory_s
    if seconds > 1e-6 and age < _LOAD_MEMORIES:
        # People go on driving much as they have been, so the load now is a measurement of the load before.
        noise = statistics.load_sd**2 * prior.load_memory_s / seconds * (1.0 + age**2)
        crossed, innovations, precisions = np.empty(means.shape), np.empty(particles), np.empty(particles)
        gaussians.select(belief.gaussians, LOAD, crossed)
        for p in range(particles):
            innovations[p] = window[Window.CHARGE] * 3600.0 / seconds - means[LOAD, p]
            precisions[p] = 1.0 / (crossed[LOAD, p] + noise)
        gaussians.condition(belief.gaussians, crossed, innovations, precisions, statistics.shares)


@kernel
def _trust_zero(statistics: Statistics, belief: Belief) -> None:
    """A sensor that resolves small currents, and reads exactly zero at rest, has next to no offset.

    It may only have been switched off, so a particle that has already found an offset keeps it.
    """
    means, weights = belief.gaussians.means, belief.weights
    crossed, precisions = np.empty(means.shape), np.empty(len(weights))
    gaussians.select(belief.gaussians, OFFSET, crossed)
    for p in range(len(weights)):
        variance = crossed[OFFSET, p] + belief.shared[Shared.FINEST_C_RATE] ** 2 / 12.0 + _ZERO_OFFSET_SD**2
        precisions[p] = (means[OFFSET, p] ** 2 < statistics.prior.outlier_score * variance) / variance
    gaussians.condition(belief.gaussians, crossed, -means[OFFSET], precisions, statistics.shares)
    belief.shared[Shared.ZERO_S] = -1.0


@inline
def add_count_noise(particles: Gaussians, p: int, variance: float) -> None:
    """Allow for charge that particle `p` has not counted. `variance` is that of a SoC from 0 to 1."""
    particles.covariances[at(SOC, SOC), p] += variance
    if len(particles.means) > COUNTED_SOC:
        particles.covariances[at(COUNTED_SOC, COUNTED_SOC), p] += variance if variance < LOST_VARIANCE else NO_COUNT


@inline
def _drift(circuit: Circuit, statistics: Statistics, belief: Belief) -> None:
    prior, window, shared, particles = statistics.prior, belief.window, belief.shared, belief.gaussians
    seconds, passed = window[Window.SECONDS], abs(window[Window.CHARGE])
    c_rate = passed * 3600.0 / max(seconds, 1e-9)
    keep, noise = _move_hysteresis(circuit, statistics, belief, c_rate > prior.resting_c_rate)
    evolve(particles, HYSTERESIS_ERROR, keep, noise)
    shared[Shared.IDLE_S] = 0.0 if c_rate > prior.working_c_rate else shared[Shared.IDLE_S] + seconds
    lifetimes = min(prior.resting_pace + (c_rate / prior.working_c_rate) ** 2, 1.0) * seconds / statistics.bias_s
    keep = math.exp(-lifetimes - knots.has_knots(statistics) * passed / prior.detail_soc)
    evolve(particles, BIAS, keep, statistics.bias**2 * (1.0 - keep**2))
    # An uncertain temperature makes the resistance uncertain at once.
    keep = math.exp(-seconds / statistics.gain_s)
    settled = statistics.gain**2 + (_GAIN_PER_K * shared[Shared.TEMPERATURE_DOUBT_K]) ** 2
    kept = shared[Shared.GAIN_VARIANCE] * keep**2
    noise = max(settled - kept, settled * (1.0 - keep**2))
    shared[Shared.GAIN_VARIANCE] = kept + noise
    evolve(particles, GAIN, keep, noise)
    miscount = prior.soc_drift * seconds + prior.soc_drift_per_charge * passed + window[Window.UNCOUNTED]
    for p in range(len(belief.weights)):
        add_count_noise(particles, p, miscount)
    evolve(particles, OFFSET, 1.0, prior.offset_drift * seconds)
    ageing = prior.fade_drift_per_charge * (1.0 if shared[Shared.FADE_SD] < _UNMEASURED_SD else _UNMEASURED_DRIFT_SHARE)
    evolve(particles, FADE, 1.0, prior.fade_drift * seconds + ageing * passed)
    keep = math.exp(-passed / prior.detail_soc)  # what flows unmeasured is another thing at each parking
    evolve(particles, DRAIN, keep, prior.drain_sd**2 * (1.0 - keep**2))
    evolve(particles, GROWTH, 1.0, prior.growth_drift * seconds)
    if knots.has_knots(statistics):
        evolve(particles, SLOW_GROWTH, 1.0, prior.growth_drift * seconds)
        # A random walk, capped at the family's spread. One that fell back to zero would average the error out.
        for knot, variance in enumerate(statistics.knot_variances):
            row = at(FIRST_KNOT + knot, FIRST_KNOT + knot)
            for p in range(len(belief.weights)):
                room = max(variance - particles.covariances[row, p], 0.0)
                particles.covariances[row, p] += room * min(prior.knot_drift_per_charge * passed, 1.0)


@inline
def _move_hysteresis(circuit: Circuit, statistics: Statistics, belief: Belief, flowing: bool) -> tuple[float, float]:
    """Move both ends of its range. Returns the share of each particle's deviation that is left, and the new noise."""
    window, shared = belief.window, belief.shared
    middle, reach = shared[Shared.HYSTERESIS_MIDDLE], shared[Shared.HYSTERESIS_REACH]
    if not flowing:
        noise = statistics.prior.hysteresis_drift * window[Window.SECONDS]
        shared[Shared.HYSTERESIS_REACH] = min(math.sqrt(reach**2 + 3.0 * noise), 1.0)  # as if it were uniform
        return 1.0, noise
    low = equations.hysteresis_after(circuit, middle - reach, window[Window.CHARGE])
    high = equations.hysteresis_after(circuit, middle + reach, window[Window.CHARGE])
    shared[Shared.HYSTERESIS_MIDDLE], shared[Shared.HYSTERESIS_REACH] = 0.5 * (high + low), 0.5 * (high - low)
    return 0.5 * (high - low) / max(reach, 1e-9), 0.0
