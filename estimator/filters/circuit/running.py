"""The circuit filter's loop over samples: count, and at the end of each window predict, branch, weigh and thin."""

import math

import numpy as np

from estimator.filters.base import Input, Output
from estimator.filters.belief import UNKNOWN_VARIANCE, UNSEEN_C_RATE
from estimator.filters.circuit import charger, dynamics, ends, frame, gaps, jumps, summary
from estimator.filters.circuit.correction import correct
from estimator.filters.circuit.dynamics import DAY_S, RESTING_C_RATE, WORKING_C_RATE
from estimator.filters.circuit.prior import Statistics
from estimator.filters.circuit.state import PLACE, Belief, Particles, Shared, Summary, Window
from estimator.filters.circuit.thinning import alive, thin
from estimator.filters.circuit.voltage import beyond, lead_of
from twin.arrays import Floats
from twin.kernels import direct, draws, inline, kernel
from twin.models import equations
from twin.models.charge import soc_change
from twin.models.equations import Circuit

FIRST_COUNTED_S = 600.0
"""The weight of the assumed current in its mean square."""
_SWING_S = 120.0  # the memory of `Shared.SWING`: about one stretch of driving
_MOST_CHARGE, _MOST_STEPS = 0.015, 10.0  # a window ends at so much charge, and at rest after so many of `step_s`
_SURPRISE_SDS = 5.0  # a residual that changes by this much between two samples may be another battery's
# Its standard deviation has these shares of the overpotential and of its change, and this for the current's swings.
_LOAD_ERROR, _STEP_ERROR, _SWING_OHM_AH = 0.1, 0.4, 0.02
_RECENT_SAMPLES = 4.0  # a jump is seen across fewer samples without a voltage, as the intake holds one back as a spike
_SCATTER_SAMPLES = 100.0  # the memory of `Shared.SCATTER_V2`
_LEAST_GAP_S = 60.0  # a shorter gap only blurs the count
_UNSEEN_OVER_USUAL = 2.0  # the standard deviation of the current in a gap, over its usual root mean square


@direct
@kernel
def run(
    circuit: Circuit, statistics: Statistics, belief: Belief, inputs: Floats, outputs: Floats, closes: bool
) -> None:
    """Take rows of `Input`, and write rows of `Output`. If it `closes`, the open window is corrected first.

    Python closes a window through here, as a call of its own would compile most of the filter a second time.
    """
    if closes:
        _close_window(circuit, statistics, belief, False)
    shared = belief.shared
    decay, terms = np.empty(len(circuit.time_constants_s)), np.empty(circuit.tables.shape[2])
    for row in range(len(inputs)):
        dt_s, reading, voltage_v = inputs[row, Input.DT_S], inputs[row, Input.C_RATE], inputs[row, Input.VOLTAGE_V]
        output = outputs[row]
        output[Output.END_SOC] = output[Output.END_SD] = output[Output.RESIDUAL_V] = math.nan
        output[Output.SWAPPED] = output[Output.GAINED] = output[Output.LEARNED] = 0.0
        output[Output.NOISE_V] = 1.0
        if not math.isnan(inputs[row, Input.TEMPERATURE_C]):
            shared[Shared.TEMPERATURE_C] = inputs[row, Input.TEMPERATURE_C]
            shared[Shared.TEMPERATURE_DOUBT_K] = beyond(shared[Shared.TEMPERATURE_C], statistics.temperature_range_c)
        shared[Shared.STUCK] = inputs[row, Input.STUCK] if inputs.shape[1] > Input.STUCK else 0.0
        if row == 0 or dt_s != inputs[row - 1, Input.DT_S]:
            equations.decays(circuit, dt_s, decay)
        # A sensor that reads exactly zero is in its dead band, or switched off, and has no offset.
        c_rate = 0.0 if math.isnan(reading) or reading == 0.0 else reading - belief.summary[Summary.OFFSET]
        drive = equations.kinetic_drive(circuit, c_rate)
        equations.advance(circuit, belief.memory, decay, c_rate, drive, dt_s)
        equations.terms(circuit, belief.memory, c_rate, drive, terms)
        if math.isnan(reading):
            _cross_gap(circuit, statistics, belief, dt_s)
        else:
            _take(circuit, statistics, belief, (dt_s, reading, c_rate, voltage_v), terms, output)
        summary.report(statistics, belief, output)


@inline
def _take(
    circuit: Circuit,
    statistics: Statistics,
    belief: Belief,
    sample: tuple[float, float, float, float],
    terms: Floats,
    output: Floats,
) -> None:
    """Take a sample: its interval, its reading, that reading less the offset, and its voltage."""
    (dt_s, reading, c_rate, voltage_v), window, shared = sample, belief.window, belief.shared
    before, charge = shared[Shared.READING] - (reading - c_rate), window[Window.CHARGE] + soc_change(c_rate, dt_s)
    rest_v, model_v, noise_v = summary.foresee(circuit, statistics, belief, charge, terms)
    gain = belief.summary[Summary.SIGN] * belief.summary[Summary.RESISTANCE]
    placed = shared[Shared.STARTED] > 0.0 and not shared[Shared.GAP_S]
    surprised = _is_surprise(statistics, shared, voltage_v - rest_v, gain * model_v, noise_v)
    if surprised:
        _close_window(circuit, statistics, belief, False)
    _count(statistics, belief, dt_s, reading, c_rate)
    if not math.isnan(voltage_v):
        _add_reading(belief, voltage_v, rest_v, model_v, terms)

    to_come, to_come_sd, empty = math.nan, 0.0, math.nan
    if placed and not surprised and not math.isnan(voltage_v):
        sign = belief.summary[Summary.SIGN]
        to_come, to_come_sd = charger.watch(statistics, shared, dt_s, (sign * before, sign * c_rate), voltage_v)
        empty = charger.collapse(statistics, shared, belief.summary[Summary.SOC], voltage_v, gain * model_v)
    first = not placed and not math.isnan(voltage_v)
    if surprised or first or not (math.isnan(to_come) and math.isnan(empty)) or _is_over(statistics, belief):
        _close_window(circuit, statistics, belief, surprised)
        if not math.isnan(to_come):
            _keep(statistics, belief, ends.taper(statistics, belief, to_come, to_come_sd))
        if not math.isnan(empty):
            lead = lead_of(circuit, equations.locate(circuit, 0.5, shared[Shared.TEMPERATURE_C]), terms)
            _keep(statistics, belief, ends.knee(statistics, belief, empty, belief.summary[Summary.LAG] * lead))
        if not (math.isnan(to_come) and math.isnan(empty)):
            summary.sum_up(circuit, statistics, belief)
        summary.tell(statistics, belief, output)
        rest_v, model_v, noise_v = summary.foresee(circuit, statistics, belief, 0.0, terms)
        gain = belief.summary[Summary.SIGN] * belief.summary[Summary.RESISTANCE]
    shared[Shared.FOLLOWS_ON] = max(shared[Shared.FOLLOWS_ON] - 1.0, 0.0)
    if not math.isnan(voltage_v):
        shared[Shared.FOLLOWS_ON] = _RECENT_SAMPLES
        shared[Shared.OVERPOTENTIAL_V] = gain * model_v
        shared[Shared.RESIDUAL_V] = output[Output.RESIDUAL_V] = voltage_v - rest_v - gain * model_v
        output[Output.NOISE_V] = math.sqrt(noise_v**2 + shared[Shared.GAIN_VARIANCE] * (gain * model_v) ** 2 + 1e-12)


@inline
def _is_surprise(statistics: Statistics, shared: Floats, found_v: float, expected_v: float, noise_v: float) -> bool:
    """Whether the overpotential has jumped since the last sample, by more than the load explains."""
    change_v = found_v - expected_v - shared[Shared.RESIDUAL_V]
    if math.isnan(change_v) or not shared[Shared.FOLLOWS_ON]:
        return False
    variance = noise_v**2 + statistics.prior.sensor_v**2 + shared[Shared.SCATTER_V2]
    variance += (_LOAD_ERROR * expected_v) ** 2 + _SWING_OHM_AH**2 * shared[Shared.SWING]
    variance += (_STEP_ERROR * (expected_v - shared[Shared.OVERPOTENTIAL_V])) ** 2
    shared[Shared.SCATTER_V2] += (change_v**2 - shared[Shared.SCATTER_V2]) / _SCATTER_SAMPLES
    return bool(change_v**2 > _SURPRISE_SDS**2 * variance)


@inline
def _count(statistics: Statistics, belief: Belief, dt_s: float, reading: float, c_rate: float) -> None:
    window, shared = belief.window, belief.shared
    window[Window.SECONDS] += dt_s
    window[Window.CHARGE] += soc_change(c_rate, dt_s)
    shared[Shared.GAP_CHARGE] += soc_change(c_rate, dt_s)
    window[Window.ZERO_S] += dt_s * (reading == 0.0)
    if reading in (0.0, shared[Shared.READING]):
        window[Window.STILL_S] += dt_s
    if window[Window.STILL_S] > max(0.9 * window[Window.SECONDS], 4.0 * dt_s):
        shared[Shared.SEEN_IN], shared[Shared.SEEN_OUT], shared[Shared.STILL_AT_ZERO] = 0.0, 0.0, reading == 0.0
    elif abs(c_rate) > RESTING_C_RATE and reading != shared[Shared.READING]:
        shared[Shared.SEEN_IN if c_rate > 0.0 else Shared.SEEN_OUT] = 1.0
    shared[Shared.AGE_S] += dt_s
    shared[Shared.IDLE_S] = shared[Shared.IDLE_S] + dt_s if abs(c_rate) < 2.0 * RESTING_C_RATE else 0.0
    shared[Shared.SINCE_JUMP_S] += dt_s
    shared[Shared.NEWS_S] += dt_s
    shared[Shared.COUNTED_S] = min(shared[Shared.COUNTED_S] + dt_s, DAY_S)
    share = min(dt_s / shared[Shared.COUNTED_S], 1.0)
    shared[Shared.MEAN_SQUARE_C_RATE] += share * (c_rate**2 - shared[Shared.MEAN_SQUARE_C_RATE])
    # A slow logger's current and voltage are seldom both means: one of them misses what happened in between.
    swing = (reading - shared[Shared.READING]) ** 2 * max(dt_s - 1.0, 0.0) ** 2 / max(dt_s, 1.0) ** 2
    shared[Shared.SWING] += (swing - shared[Shared.SWING]) * dt_s / (dt_s + min(_SWING_S, shared[Shared.AGE_S]) + 1e-9)
    shared[Shared.READING] = reading
    window[Window.UNCOUNTED] += shared[Shared.SWING] * soc_change(statistics.prior.aliasing, dt_s) ** 2


@inline
def _add_reading(belief: Belief, voltage_v: float, rest_v: float, model_v: float, terms: Floats) -> None:
    window, found_v = belief.window, voltage_v - rest_v
    window[Window.READINGS] += 1.0
    window[Window.REST_V] += rest_v
    window[Window.REST_V2] += rest_v**2
    window[Window.VOLTAGE_V] += voltage_v
    window[Window.CHARGE_SO_FAR] += window[Window.CHARGE]
    window[Window.UNSEEN_C_RATE] += belief.shared[Shared.SWING]
    window[Window.MODEL_V] += model_v
    window[Window.FOUND_V] += found_v
    window[Window.MODEL_V2] += model_v**2
    window[Window.FOUND_V2] += found_v**2
    window[Window.PRODUCT_V2] += model_v * found_v
    for quantity in range(len(terms)):
        belief.window_terms[quantity] += terms[quantity]


@inline
def _is_over(statistics: Statistics, belief: Belief) -> bool:
    """Windows start short, so that the first voltages take effect at once, and grow long at rest."""
    seconds, passed = belief.window[Window.SECONDS] + 1e-6, abs(belief.window[Window.CHARGE])
    working = passed >= soc_change(WORKING_C_RATE, statistics.step_s)
    longest_s = min(statistics.step_s * (1.0 if working else _MOST_STEPS), 0.5 * belief.shared[Shared.AGE_S])
    return bool(seconds >= longest_s or passed >= _MOST_CHARGE)


@kernel
def _cross_gap(circuit: Circuit, statistics: Statistics, belief: Belief, dt_s: float) -> None:
    """Let a gap pass as if the battery were parked. What else may have happened waits for the next voltage."""
    _close_window(circuit, statistics, belief, False)
    shared, particles = belief.shared, belief.particles
    usual = min(_UNSEEN_OVER_USUAL * math.sqrt(shared[Shared.MEAN_SQUARE_C_RATE]), UNSEEN_C_RATE)
    used_sd = min(soc_change(max(usual, abs(shared[Shared.READING])), dt_s), math.sqrt(UNKNOWN_VARIANCE))
    blur = used_sd if dt_s < _LEAST_GAP_S else min(statistics.prior.parked_walk * dt_s / DAY_S, used_sd)
    for p in range(alive(particles)):
        particles.covariances[p, PLACE, PLACE] += blur**2
        dynamics.pause(circuit, statistics, particles.means[p], particles.covariances[p], dt_s)
    shared[Shared.GAIN_VARIANCE] *= math.exp(-2.0 * dt_s / statistics.gain_s)
    shared[Shared.STEADY_V] = 0.0
    shared[Shared.FOLLOWS_ON] *= dt_s < _LEAST_GAP_S
    if dt_s >= _LEAST_GAP_S:
        shared[Shared.GAP_S] += dt_s
        shared[Shared.GAP_SD] = min(shared[Shared.GAP_SD] + used_sd, math.sqrt(UNKNOWN_VARIANCE))
        shared[Shared.AGE_S] = shared[Shared.GAP_CHARGE] = shared[Shared.IDLE_S] = 0.0
    summary.sum_up(circuit, statistics, belief)


@kernel
def _close_window(circuit: Circuit, statistics: Statistics, belief: Belief, surprised: bool) -> None:
    """One step of the particle filter, over the samples since the last."""
    shared, is_read = belief.shared, belief.window[Window.READINGS] > 0.0
    placed = shared[Shared.STARTED] > 0.0 and not shared[Shared.GAP_S]
    if is_read and placed and (surprised or jumps.are_due(belief)):
        shared[Shared.SINCE_JUMP_S] += jumps.PERIOD_S * surprised
        _keep(statistics, belief, jumps.propose(statistics, belief))
        shared[Shared.SINCE_JUMP_S] = shared[Shared.MISFITS] = 0.0
    dynamics.predict(circuit, statistics, belief)
    if is_read and placed and not surprised:
        correct(circuit, statistics, belief, False)
    elif is_read:
        _find_place(circuit, statistics, belief)
    if is_read:
        shared[Shared.GAP_CHARGE] = 0.0
    for sums in (belief.window, belief.window_terms):
        for i in range(len(sums)):
            sums[i] = 0.0
    summary.sum_up(circuit, statistics, belief)


@kernel
def _find_place(circuit: Circuit, statistics: Statistics, belief: Belief) -> None:
    """Weigh the first voltage of all, or the first after a gap or a jump, against all that may have happened."""
    shared, particles = belief.shared, belief.particles
    summary.forget_news(belief)
    if shared[Shared.STARTED]:
        pool = gaps.after_gap(circuit, statistics, belief)
    else:
        pool = gaps.start(circuit, statistics, belief)
    branched = Belief(pool, belief.memory, belief.window, belief.window_terms, shared, belief.summary, belief.stream)
    correct(circuit, statistics, branched, True)
    _keep(statistics, belief, pool)
    if not shared[Shared.STARTED]:
        shared[Shared.STARTED], shared[Shared.SINCE_JUMP_S] = 1.0, DAY_S  # a fault may be older than the first sample
        for p in range(alive(particles) * statistics.has_curve):
            frame.anchor(statistics, particles.means[p], particles.covariances[p])
    shared[Shared.GAP_S] = shared[Shared.GAP_SD] = shared[Shared.NEWS_S] = 0.0


@inline
def _keep(statistics: Statistics, belief: Belief, pool: Particles) -> None:
    thin(pool, belief.particles, statistics.prior.near, draws.uniform(belief.stream))
