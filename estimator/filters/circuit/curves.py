"""The voltage that a window's mean currents would give, as a curve over SoC, and one particle's view of it.

The particles share the measured current, so the curve is worked out once, and only where a particle looks.
"""

import math
from typing import NamedTuple

import numpy as np

from estimator.filters.circuit import knots, state
from estimator.filters.circuit.gaussians import Gaussians
from estimator.filters.circuit.prior import Statistics
from estimator.filters.circuit.state import Belief, Shared, Window
from twin.arrays import Floats
from twin.kernels import inline, kernel
from twin.models import equations
from twin.models.equations import HYSTERESIS, NOISE, RESISTANCE, Circuit, Place

_REST_V, _OVERPOTENTIAL_V, _SLOW_V, _HYSTERESIS_V, _BRANCHES = range(5)
# The rows of `Curves.past`, for each branch: the share of its first state that is left, and then, for the particle in
# hand, what is left of a LOAD of one, of a SURGE of one, and of its own two.
_FADING, _OF_LOAD, _OF_SURGE, _LEFT = range(4)

QUICK_BRANCHES_S = 30.0
"""A branch with a longer time constant is slow: diffusion, and not charge transfer."""
_KINETIC_SHARE = 0.7  # over a drive, the mean kinetic drive over what its slope at zero current would give
_FOOT_OF_WALL = 0.97  # the SoC at which a flat curve begins to rise
# After a time t of load, a branch holds about t / (t + this × tau) of it. That is 1 - exp(-t / tau), but cheaper.
_FILLING_TAUS = 0.6
_SURGE_ONSET_S = 60.0  # a battery that has been used for less has had no time for a surge
_LEAST_LOAD_C_RATE = 1e-3  # as a divisor
_SHORTEST_CHORD_SOC = 0.002  # to either side, so that the slope does not step at each column of the tables


class Curves(NamedTuple):
    """One window's curves. A row of `columns` holds NaN until it is needed."""

    columns: Floats
    factors: Floats
    place: Place  # of the surface SoC of the filter's last estimate
    shift: float  # from the SoC at the end of the window to the surface's mean over it
    offset_ohm_ah: float  # how the voltage answers a steady error in the current
    past: Floats
    ceiling: float  # the highest SoC at which the curve is read


@kernel
def window_curves(circuit: Circuit, statistics: Statistics, belief: Belief) -> Curves:
    """Turn the window's sums of terms into means, and prepare its curves."""
    window, shared, branches = belief.window, belief.shared, len(circuit.time_constants_s)
    readings, factors = window[Window.READINGS], np.empty(circuit.tables.shape[2])
    for quantity in range(len(factors)):
        factors[quantity] = belief.window_terms[quantity] / readings
    factors[HYSTERESIS] = shared[Shared.HYSTERESIS_MIDDLE]
    soc = shared[Shared.SOC] + shared[Shared.SHIFT] + shared[Shared.FADE] * window[Window.CHARGE]
    lag = shared[Shared.FADE] * (window[Window.CHARGE] - window[Window.CHARGE_SO_FAR] / readings)
    place = equations.locate_surface(circuit, soc - lag, shared[Shared.TEMPERATURE_C], factors)
    past = np.empty((4, branches))
    fading = past[_FADING]
    equations.decays(circuit, shared[Shared.AGE_S] - 0.5 * window[Window.SECONDS] * (1.0 - 1.0 / readings), fading)
    offset_ohm_ah = 0.0
    for j in range(branches + 1):
        ohmic, kinetic_v = _branch(circuit, place, j)
        offset_ohm_ah += (ohmic + kinetic_v * window[Window.STEEPNESS] / readings) * (1.0 - fading[j - 1] if j else 1.0)
    columns = np.empty((circuit.tables.shape[1], _BRANCHES + branches))
    for column in range(len(columns)):
        columns[column, _REST_V] = math.nan
    offset_ohm_ah *= 1.0 - window[Window.ZERO_S] / max(window[Window.SECONDS], 1e-9)
    top = ceiling(statistics, window[Window.VOLTAGE_V] / readings)
    return Curves(columns, factors, place, equations.soc_at(circuit, place) - soc, offset_ohm_ah, past, top)


@inline
def ceiling(statistics: Statistics, voltage_v: float) -> float:
    """A full LFP cell relaxes from its wall to the plateau, so a voltage down there does not rule out full."""
    return _FOOT_OF_WALL if statistics.wall and voltage_v < statistics.ends_v[0] else math.inf


@inline
def noise_at(circuit: Circuit, curves: Curves, soc: float) -> float:
    """The model's `noise_v` for a cell with this SoC, from 0 to 1."""
    return equations.read(circuit, equations.moved(circuit, curves.place, soc + curves.shift), NOISE)


@inline
def unseen_variance(circuit: Circuit, statistics: Statistics, window: Floats, curves: Curves) -> float:
    """Of the window's mean voltage: from the sensor's noise, and from current that slow samples did not show."""
    quick_ohm_ah, readings = 0.0, window[Window.READINGS]
    for j in range(min(len(circuit.time_constants_s) + 1, 2)):
        ohmic, kinetic_v = _branch(circuit, curves.place, j)
        quick_ohm_ah += ohmic + kinetic_v * _KINETIC_SHARE / circuit.kinetic_c_rate
    return float((statistics.prior.sensor_v**2 + quick_ohm_ah**2 * window[Window.UNSEEN_C_RATE] / readings) / readings)


@kernel
def expect(
    circuit: Circuit, statistics: Statistics, shared: Floats, curves: Curves, gaussians: Gaussians, slopes: Floats
) -> Floats:
    """Three rows: each particle's mean voltage, its overpotential, and the variance that the curve's bend adds.

    Also writes the voltage's slope against each state but BIAS. The slope against the SoC is a chord through three
    sigma points, which stays right where the curve bends inside the particle's spread. They are those of the
    Gauss-Hermite rule: at √3 standard deviations, with weights of 1/6, and the second difference squared over 18.
    """
    means, past, surge_s = gaussians.means, curves.past, statistics.prior.surge_s
    branches, of_family = len(circuit.time_constants_s), knots.has_knots(statistics)
    expected = np.empty((3, means.shape[1]))
    for p in range(means.shape[1]):
        load, first_soc = means[state.LOAD, p], means[state.SOC, p] - shared[Shared.CHARGE]
        # A load cannot have lasted longer than it takes to come here from full, or from empty.
        used_s = 3600.0 * max(1.0 - first_soc if load < 0 else first_soc, 0.0) / (abs(load) + _LEAST_LOAD_C_RATE)
        used_s = min(used_s, shared[Shared.UNSEEN_S])
        surface, variance = knots.place_on_curve(statistics, gaussians, p)
        surface += curves.shift
        for j in range(branches):
            tau_s = circuit.time_constants_s[j]
            past[_OF_LOAD, j] = past[_FADING, j] * used_s / (used_s + _FILLING_TAUS * tau_s)
            past[_OF_SURGE, j] = past[_FADING, j] * used_s * surge_s / ((used_s + _SURGE_ONSET_S) * (surge_s + tau_s))
            past[_LEFT, j] = past[_OF_LOAD, j] * load + past[_OF_SURGE, j] * means[state.SURGE, p]
            surface += equations.surface_lag(circuit, curves.place, j) * past[_LEFT, j]
        gain = means[state.GROWTH, p] + means[state.GAIN, p]
        slow_gain = means[state.SLOW_GROWTH, p] if of_family else 0.0
        reach = math.sqrt(3.0 * (variance + statistics.detail**2) + _SHORTEST_CHORD_SOC**2)
        mean_v = mean_overpotential_v = mean_slow_v = chord = bend_v = 0.0
        for side in range(-1, 2):
            place = equations.moved(circuit, curves.place, min(surface + side * reach, curves.ceiling))
            for column in range(place.left, place.left + 2):
                if math.isnan(curves.columns[column, _REST_V]):
                    _fill(circuit, curves, column)
            overpotential_v, slow_v = _between(curves, place, _OVERPOTENTIAL_V), _between(curves, place, _SLOW_V)
            for j in range(branches):
                left_v = _between(curves, place, _BRANCHES + j) * past[_LEFT, j]
                overpotential_v += left_v
                slow_v += left_v * (circuit.time_constants_s[j] > QUICK_BRANCHES_S)
            voltage_v = _between(curves, place, _REST_V) + gain * overpotential_v + slow_gain * slow_v
            weight = 1.0 / 6.0 if side else 2.0 / 3.0
            mean_v += weight * voltage_v
            mean_overpotential_v += weight * overpotential_v
            mean_slow_v += weight * slow_v
            chord += side * voltage_v / (2.0 * reach)
            bend_v += voltage_v if side else -2.0 * voltage_v

        place = equations.moved(circuit, curves.place, min(surface, curves.ceiling))
        slopes[state.SOC, p], slopes[state.FADE, p], slopes[state.OFFSET, p] = chord, 0.0, -gain * curves.offset_ohm_ah
        slopes[state.GROWTH, p] = slopes[state.GAIN, p] = mean_overpotential_v
        slopes[state.LOAD, p] = slopes[state.SURGE, p] = slopes[state.DRAIN, p] = 0.0
        for j in range(branches):
            own_gain = gain + slow_gain * (circuit.time_constants_s[j] > QUICK_BRANCHES_S)
            slope = own_gain * _between(curves, place, _BRANCHES + j) + chord * equations.surface_lag(circuit, place, j)
            slopes[state.LOAD, p] += slope * past[_OF_LOAD, j]
            slopes[state.SURGE, p] += slope * past[_OF_SURGE, j]
        slopes[state.HYSTERESIS_ERROR, p] = hysteresis_v = _between(curves, place, _HYSTERESIS_V)
        mean_v += hysteresis_v * means[state.HYSTERESIS_ERROR, p]
        mean_v += slopes[state.OFFSET, p] * (means[state.OFFSET, p] - shared[Shared.OFFSET])
        if of_family:
            hysteresis_v *= shared[Shared.HYSTERESIS_MIDDLE] + means[state.HYSTERESIS_ERROR, p]
            slopes[state.SLOW_GROWTH, p], slopes[state.HYSTERESIS_GROWTH, p] = mean_slow_v, hysteresis_v
            slopes[state.COUNTED_SOC, p] = slopes[state.KNEE, p] = 0.0
            slopes[state.HYSTERESIS_ERROR, p] *= 1.0 + means[state.HYSTERESIS_GROWTH, p]
            knot, right = knots.level_knots(statistics, means[state.SOC, p])
            mean_v += hysteresis_v * means[state.HYSTERESIS_GROWTH, p] + knots.interpolate(means, p, knot, right)
            knots.write_slopes(statistics, means[state.SOC, p], chord, 1.0, slopes, p)
        expected[0, p], expected[1, p], expected[2, p] = mean_v, mean_overpotential_v, bend_v**2 / 18.0
    return expected


@inline
def slow_overpotential(circuit: Circuit, place: Place, factors: Floats) -> float:
    """The part of the overpotential that is in the slow branches."""
    total_v, kinetics = 0.0, RESISTANCE + len(circuit.time_constants_s) + 1
    for j in range(len(circuit.time_constants_s)):
        if circuit.time_constants_s[j] > QUICK_BRANCHES_S:
            ohmic, kinetic_v = _branch(circuit, place, 1 + j)
            total_v += ohmic * factors[RESISTANCE + 1 + j] + kinetic_v * factors[kinetics + 1 + j]
    return total_v


@kernel
def _fill(circuit: Circuit, curves: Curves, column: int) -> None:
    columns = curves.columns
    place = equations.moved(circuit, curves.place, column / (len(columns) - 1))
    columns[column, _REST_V], columns[column, _OVERPOTENTIAL_V] = equations.combine(circuit, place, curves.factors)
    columns[column, _SLOW_V] = slow_overpotential(circuit, place, curves.factors)
    columns[column, _HYSTERESIS_V] = equations.read(circuit, place, HYSTERESIS)
    for j in range(len(circuit.time_constants_s)):
        ohmic, kinetic_v = _branch(circuit, place, 1 + j)
        columns[column, _BRANCHES + j] = ohmic + kinetic_v * _KINETIC_SHARE / circuit.kinetic_c_rate


@inline
def _branch(circuit: Circuit, place: Place, term: int) -> tuple[float, float]:
    """The resistance and the kinetic voltage in series (term 0) or in a branch."""
    kinetics = RESISTANCE + len(circuit.time_constants_s) + 1
    return equations.read(circuit, place, RESISTANCE + term), equations.read(circuit, place, kinetics + term)


@inline
def _between(curves: Curves, place: Place, quantity: int) -> float:
    right = place.right if quantity == _REST_V else min(max(place.right, 0.0), 1.0)
    low = curves.columns[place.left, quantity]
    return float(low + right * (curves.columns[place.left + 1, quantity] - low))
