"""The circuit filter's loop over samples."""

import math

import numpy as np

from estimator.filters.base import Input, Output
from estimator.filters.belief import clip
from estimator.filters.circuit import ends, gaps, knots, population, unlike
from estimator.filters.circuit.correction import beyond, constrain, correct, extrapolation_factor
from estimator.filters.circuit.curves import ceiling, slow_overpotential, window_curves
from estimator.filters.circuit.prediction import predict
from estimator.filters.circuit.prior import Statistics
from estimator.filters.circuit.resistance import weigh_resistance
from estimator.filters.circuit.state import Belief, Shared, Window
from twin.arrays import Floats
from twin.kernels import direct, inline, kernel
from twin.models import equations
from twin.models.charge import soc_change
from twin.models.equations import HYSTERESIS, NOISE, Circuit

_MARGIN_K, _MARGIN_SOC = 3.0, 0.03  # how far outside the fitted range an estimate is not yet called degraded
_SWING_S = 120.0  # the memory of `Shared.SWING`: about one stretch of driving
_SLEW_PER_S = 0.01 / 300  # of SoC: a new model's correction is shown at a point in five minutes, and not as a step


@direct
@kernel
def run(
    circuit: Circuit, statistics: Statistics, belief: Belief, inputs: Floats, outputs: Floats, closes: bool
) -> None:
    """Take rows of `Input`, and write rows of `Output`. If it `closes`, the open window is corrected first.

    Python closes a window through here, as a call of its own would compile most of the filter a second time.
    """
    if closes:
        _close_window(circuit, statistics, belief)
    window, shared = belief.window, belief.shared
    decay, terms = np.empty(len(circuit.time_constants_s)), np.empty(circuit.tables.shape[2])
    for row in range(len(inputs)):
        dt_s, reading, voltage_v = inputs[row, Input.DT_S], inputs[row, Input.C_RATE], inputs[row, Input.VOLTAGE_V]
        if not math.isnan(inputs[row, Input.TEMPERATURE_C]):
            shared[Shared.TEMPERATURE_C] = inputs[row, Input.TEMPERATURE_C]
            shared[Shared.TEMPERATURE_DOUBT_K] = beyond(shared[Shared.TEMPERATURE_C], statistics.temperature_range_c)
        if row == 0 or dt_s != inputs[row - 1, Input.DT_S]:
            equations.decays(circuit, dt_s, decay)
        gap = math.isnan(reading)
        # A sensor that reads exactly zero is in its dead band, or switched off, and has no offset.
        c_rate = 0.0 if gap or reading == 0.0 else reading - shared[Shared.OFFSET]
        drive = equations.kinetic_drive(circuit, c_rate)
        equations.advance(circuit, belief.memory, decay, c_rate, drive, dt_s)
        equations.terms(circuit, belief.memory, c_rate, drive, terms)
        if gap:
            voltage_v = math.nan
            shared[Shared.AGE_S] += dt_s
            window[Window.UNCOUNTED] += gaps.unseen_variance(shared, dt_s) * (dt_s < gaps.LONG_GAP_S)
        else:
            if reading == 0.0:
                window[Window.ZERO_S] += dt_s
            else:
                shared[Shared.FINEST_C_RATE] = min(shared[Shared.FINEST_C_RATE], abs(reading))
            _count(circuit, statistics, belief, dt_s, c_rate, voltage_v, terms)
        # Windows start short, so that the first voltages take effect at once.
        if gap or window[Window.SECONDS] >= min(statistics.step_s, 0.5 * shared[Shared.AGE_S]) - 1e-6:
            _close_window(circuit, statistics, belief)
        if gap and dt_s >= gaps.LONG_GAP_S:
            gaps.cross(statistics, belief, dt_s)
            population.sum_up(statistics, belief)
        outputs[row, Output.END_SOC] = outputs[row, Output.END_SD] = math.nan
        for look in range(2):  # the second reports what an end has shown
            overpotential_v = _report(circuit, statistics, belief, voltage_v, terms, outputs[row])
            if look or math.isnan(voltage_v + statistics.ends_v[0]):
                break
            measurement = ends.watch(circuit, statistics, belief, dt_s, c_rate, voltage_v, overpotential_v)
            if math.isnan(measurement[0]):
                break
            outputs[row, Output.END_SOC], outputs[row, Output.END_SD] = measurement[:2]
            _close_window(circuit, statistics, belief)
            ends.observe(statistics, belief, measurement)
            constrain(statistics, belief)
            population.sum_up(statistics, belief)
        unlike.follow_misfit(shared, dt_s, outputs[row, Output.RESIDUAL_V] / outputs[row, Output.NOISE_V])


@inline
def _count(
    circuit: Circuit,
    statistics: Statistics,
    belief: Belief,
    dt_s: float,
    c_rate: float,
    voltage_v: float,
    terms: Floats,
) -> None:
    """Add a sample to the window."""
    window, shared = belief.window, belief.shared
    window[Window.SECONDS] += dt_s
    window[Window.CHARGE] += soc_change(c_rate, dt_s)
    shared[Shared.AGE_S] += dt_s
    shared[Shared.SINCE_JUMP_S] += dt_s
    shared[Shared.SLEW] -= math.copysign(min(abs(shared[Shared.SLEW]), _SLEW_PER_S * dt_s), shared[Shared.SLEW])
    shared[Shared.COUNTED_S] = min(shared[Shared.COUNTED_S] + dt_s, gaps.LONGEST_COUNTED_S)
    share = min(dt_s / shared[Shared.COUNTED_S], 1.0)
    shared[Shared.MEAN_SQUARE_C_RATE] += share * (c_rate**2 - shared[Shared.MEAN_SQUARE_C_RATE])
    # A slow logger's current and voltage are seldom both means: one of them misses what happened in between.
    swing = (c_rate - shared[Shared.LAST_C_RATE]) ** 2
    shared[Shared.SWING] += (swing - shared[Shared.SWING]) * dt_s / (dt_s + min(_SWING_S, shared[Shared.AGE_S]) + 1e-9)
    shared[Shared.LAST_C_RATE] = c_rate
    unseen = (statistics.prior.aliasing * max(dt_s - 1.0, 0.0) / max(dt_s, 1.0)) ** 2 * shared[Shared.SWING]
    window[Window.UNCOUNTED] += unseen * soc_change(1.0, dt_s) ** 2
    if not math.isnan(voltage_v):
        window[Window.READINGS] += 1.0
        window[Window.VOLTAGE_V] += voltage_v
        window[Window.CHARGE_SO_FAR] += window[Window.CHARGE]
        window[Window.STEEPNESS] += equations.kinetic_slope(circuit, c_rate)
        window[Window.UNSEEN_C_RATE] += unseen * statistics.prior.instant_aliasing
        for quantity in range(len(terms)):
            belief.window_terms[quantity] += terms[quantity]


@kernel
def _close_window(circuit: Circuit, statistics: Statistics, belief: Belief) -> None:
    """One step of the particle filter, over the samples since the last."""
    predict(circuit, statistics, belief)
    if belief.window[Window.READINGS] > 0.0:
        curves = window_curves(circuit, statistics, belief)
        population.place_lost(circuit, statistics, belief, curves)
        if not knots.has_knots(statistics):  # a family's slow errors are too large to cancel
            weigh_resistance(circuit, statistics, belief, curves)
        correct(circuit, statistics, belief, curves)
    population.sum_up(statistics, belief)
    if population.is_depleted(belief.weights):
        population.resample(statistics, belief, belief)
    population.allow_jump(statistics, belief)
    for sums in (belief.window, belief.window_terms):
        for i in range(len(sums)):
            sums[i] = 0.0


@inline
def _report(
    circuit: Circuit, statistics: Statistics, belief: Belief, voltage_v: float, terms: Floats, output: Floats
) -> float:
    """Write the last correction's estimate, moved on by the charge counted since.

    Returns the overpotential: the battery's as it is estimated, or the model's if that is larger.
    """
    shared = belief.shared
    soc = clip(shared[Shared.SOC] + shared[Shared.FADE] * belief.window[Window.CHARGE])
    widening = extrapolation_factor(statistics, shared, soc)
    scale = statistics.interval_scale * math.sqrt(widening)
    if statistics.prior.allows_unlike:
        scale *= unlike.widening(shared)
    output[Output.SOC] = shown = clip(soc + shared[Shared.SLEW])
    output[Output.SOC_LOW] = clip(min(soc - scale * shared[Shared.BELOW], shown))
    output[Output.SOC_HIGH] = clip(max(soc + scale * shared[Shared.ABOVE], shown))
    output[Output.REGIME] = shared[Shared.REGIME]
    output[Output.CAPACITY] = 1.0 / shared[Shared.FADE]
    output[Output.CAPACITY_SD] = shared[Shared.FADE_SD] / shared[Shared.FADE]
    output[Output.CAPACITY_SOURCE] = 2.0 * (output[Output.CAPACITY_SD] < 0.045)
    output[Output.CAPACITY_LOW] = output[Output.CAPACITY_HIGH] = math.nan
    output[Output.RESISTANCE] = shared[Shared.GROWTH]
    output[Output.OFFSET] = shared[Shared.OFFSET]
    output[Output.SHIFT] = shared[Shared.SHIFT] + soc - shown
    terms[HYSTERESIS] = shared[Shared.HYSTERESIS]
    on_curve = min(soc + shared[Shared.SHIFT], ceiling(statistics, voltage_v))
    place = equations.locate_surface(circuit, on_curve, shared[Shared.TEMPERATURE_C], terms)
    rest_v, fitted_v = equations.combine(circuit, place, terms)
    overpotential_v = shared[Shared.GROWTH] * fitted_v
    if knots.has_knots(statistics):
        overpotential_v += shared[Shared.SLOW_GROWTH] * slow_overpotential(circuit, place, terms)
    output[Output.RESIDUAL_V] = voltage_v - rest_v - shared[Shared.LEVEL_V] - overpotential_v
    noise_v2 = (widening * equations.read(circuit, place, NOISE)) ** 2 + shared[Shared.DETAIL_V] ** 2
    output[Output.NOISE_V] = math.sqrt(noise_v2 + shared[Shared.GAIN_VARIANCE] * fitted_v**2)
    too_hot_or_cold = beyond(shared[Shared.TEMPERATURE_C], statistics.temperature_range_c) > _MARGIN_K
    output[Output.OUTSIDE] = too_hot_or_cold or beyond(soc, statistics.soc_range) > _MARGIN_SOC
    return float(overpotential_v if abs(overpotential_v) > abs(fitted_v) else fitted_v)
