"""The model's observation: the voltage that a particle expects of a window.

The particles share the measured current, so the circuit is worked out once, as curves over the surface SoC, and only
where a particle looks. A particle's voltage is then a curve of its own in the surface SoC, plus a linear part.
"""

import math
from typing import NamedTuple

import numpy as np

from estimator.filters.circuit import frame, state
from estimator.filters.circuit.dynamics import branch_of, hidden_s, sign_of
from estimator.filters.circuit.prior import Statistics
from estimator.filters.circuit.state import BRANCHES, FIRST_BRANCH, FIRST_KNOT, Belief, Shared, Summary, Window
from twin.arrays import Floats
from twin.kernels import inline, kernel
from twin.models import equations
from twin.models.equations import HYSTERESIS, NOISE, OCV, RESISTANCE, ROOM_C, Circuit, Place

QUICK_BRANCHES_S = 30.0
"""A branch with a longer time constant is slow: diffusion, and not charge transfer."""
_OCV_V, _HYSTERESIS_V, _QUICK_V, _SLOW_V, _STEADY_OHM_AH, _BRANCH_OHM_AH = range(6)
CURVES = _BRANCH_OHM_AH + BRANCHES
_KINETIC_SHARE = 0.7  # over a drive, the mean kinetic drive over what its slope at zero current would give
LOW_SOC = 0.15
"""Here the state LOW has fallen to 1/e of its effect."""
_DOUBLING_K, _DOUBLING_SOC = 10.0, 0.1  # this far outside the fitted range, the model's error is twice as large


class Curves(NamedTuple):
    """One window's curves, at the columns of the model's tables. A row holds NaN until it is needed."""

    columns: Floats
    factors: Floats  # the mean of the circuit's `terms`
    place: Place  # which gives the temperature
    lead: float  # of the surface over the bulk
    behind: float  # the charge from the mean reading to the end of the window
    noise_v: float
    """One level serves all the particles. Given their own, they would crowd to where the model is quietest."""


@inline
def beyond(value: float, limits: tuple[float, float]) -> float:
    """How far a value lies outside a range, in the unit of both."""
    return max(limits[0] - value, value - limits[1], 0.0)


@inline
def noise_at(circuit: Circuit, statistics: Statistics, shared: Floats, place: Place, soc: float) -> float:
    """The model's `noise_v`, which grows outside the range that it was fitted on."""
    outside = beyond(shared[Shared.TEMPERATURE_C], statistics.temperature_range_c) / _DOUBLING_K
    outside += beyond(min(max(soc, 0.0), 1.0), statistics.soc_range) / _DOUBLING_SOC
    return equations.read(circuit, place, NOISE) * (1.0 + outside)


@inline
def lead_of(circuit: Circuit, place: Place, factors: Floats) -> float:
    """How far diffusion puts the model's surface SoC ahead of its bulk."""
    lead = 0.0
    for j in range(len(circuit.time_constants_s)):
        lead += equations.surface_lag(circuit, place, j) * factors[RESISTANCE + 1 + j]
    return lead


@inline
def overpotentials(circuit: Circuit, place: Place, factors: Floats) -> tuple[float, float]:
    """The model's, in its quick terms and in its slow ones."""
    quick_v, slow_v, branches = 0.0, 0.0, len(circuit.time_constants_s)
    for term in range(branches + 1):
        ohmic, kinetic = RESISTANCE + term, RESISTANCE + branches + 1 + term
        volts = equations.read(circuit, place, ohmic) * factors[ohmic]
        volts += equations.read(circuit, place, kinetic) * factors[kinetic]
        if term and circuit.time_constants_s[term - 1] > QUICK_BRANCHES_S:
            slow_v += volts
        else:
            quick_v += volts
    return quick_v, slow_v


@inline
def term_ohm_ah(circuit: Circuit, place: Place, term: int) -> float:
    """The usual slope of the voltage against the current, in series (term 0) or in a branch."""
    kinetic_v = equations.read(circuit, place, RESISTANCE + len(circuit.time_constants_s) + 1 + term)
    return equations.read(circuit, place, RESISTANCE + term) + kinetic_v * _KINETIC_SHARE / circuit.kinetic_c_rate


@kernel
def window_curves(circuit: Circuit, statistics: Statistics, belief: Belief, count: int) -> Curves:
    """Prepare the curves of the open window, which has readings. So many particles are in use."""
    window, shared, particles = belief.window, belief.shared, belief.particles
    factors = np.empty(circuit.tables.shape[2])
    for quantity in range(len(factors)):
        factors[quantity] = belief.window_terms[quantity] / window[Window.READINGS]
    columns = np.empty((circuit.tables.shape[1], CURVES))
    for column in range(len(columns)):
        columns[column, _OCV_V] = math.nan
    place = equations.locate(circuit, 0.5, shared[Shared.TEMPERATURE_C])
    lead, level = lead_of(circuit, place, factors), 0.0
    for p in range(count):
        soc = particles.means[p, state.PLACE]
        noise_v = noise_at(circuit, statistics, shared, equations.moved(circuit, place, soc + lead), soc)
        level += particles.weights[p] * math.log(noise_v + 1e-6)
    behind = window[Window.CHARGE] - window[Window.CHARGE_SO_FAR] / window[Window.READINGS]
    return Curves(columns, factors, place, lead, behind, math.exp(level))


@inline
def factor_of(value: float) -> float:
    """The factor that a state such as SLOW stands for: positive, one at zero, and never steeper than two.

    An exponential would make a state that has grown the cheapest explanation of every further error.
    """
    return value + math.sqrt(1.0 + value * value)


@inline
def _log_slope(value: float) -> float:
    """Of `factor_of`."""
    return 1.0 / math.sqrt(1.0 + value * value)


@inline
def gain_of(mean: Floats, shared: Floats, slopes: Floats, scale: float) -> float:
    """The battery's overpotential over the model's. `slopes` gets those of its logarithm, times `scale`."""
    colder_k, low = ROOM_C - shared[Shared.TEMPERATURE_C], math.exp(-max(mean[state.PLACE], 0.0) / LOW_SOC)
    slopes[state.RESISTANCE] = slopes[state.GAIN] = scale
    slopes[state.COLD], slopes[state.LOW] = colder_k * scale, low * scale * _log_slope(low * mean[state.LOW])
    usual = math.exp(min(mean[state.RESISTANCE] + mean[state.GAIN] + colder_k * mean[state.COLD], 4.0))
    return usual * factor_of(low * mean[state.LOW])


@kernel
def expect(
    circuit: Circuit, statistics: Statistics, belief: Belief, curves: Curves, p: int, marks: Floats, work: Floats
) -> tuple[float, float, float]:
    """A particle's surface SoC, the linear part of its voltage, and its overpotential.

    The rows of `work` get the slopes of the first two against each state, and the weight of each curve.
    """
    prior, window, shared = statistics.prior, belief.window, belief.shared
    mean, covariance = belief.particles.means[p], belief.particles.covariances[p]
    of_surface, of_voltage, mix = work[0], work[1], work[2]
    for i in range(len(mean)):
        of_surface[i] = of_voltage[i] = 0.0
    sign, seconds = sign_of(marks), max(window[Window.SECONDS], 1e-9)
    place = mean[state.PLACE] - sign * curves.behind * math.exp(-mean[state.CAPACITY])
    reach = math.sqrt(max(covariance[state.PLACE, state.PLACE], 0.0))
    shift, shift_slope = frame.read(mean, statistics.shift_soc, FIRST_KNOT, place, reach, of_surface)
    levels = FIRST_KNOT + len(statistics.shift_soc)
    level_v, level_slope = frame.read(mean, statistics.level_soc, levels, place, reach, of_voltage)

    lag, lead = factor_of(mean[state.LAG]), sign * curves.lead
    for k in range(BRANCHES):
        branch = branch_of(circuit, k)
        lag_h = equations.surface_lag(circuit, curves.place, branch) if branch >= 0 else 0.0
        lead += lag_h * mean[FIRST_BRANCH + k]
        of_surface[FIRST_BRANCH + k] = lag_h * lag
    of_surface[state.PLACE], of_surface[state.LAG] = 1.0 + shift_slope, lag * lead * _log_slope(mean[state.LAG])
    of_surface[state.DETAIL] = 1.0
    surface = place + shift + lag * lead + mean[state.DETAIL]

    # The current that the reading has wrong.
    sensed, hidden = 1.0 - window[Window.ZERO_S] / seconds, hidden_s(marks, window) / seconds
    missed = hidden * mean[state.DRAIN] - sign * sensed * (mean[state.OFFSET] - belief.summary[Summary.OFFSET])
    slow, width = factor_of(mean[state.SLOW]), factor_of(mean[state.WIDTH])
    mix[_OCV_V], mix[_HYSTERESIS_V], mix[_QUICK_V], mix[_SLOW_V], mix[_STEADY_OHM_AH] = (
        0.0,
        0.0,
        sign,
        sign * slow,
        missed,
    )
    for k in range(BRANCHES):
        mix[_BRANCH_OHM_AH + k] = slow * mean[FIRST_BRANCH + k]
    at = _locate(circuit, curves, surface)
    model_v = _mixed(curves, at, mix)
    gain = gain_of(mean, shared, of_voltage, 0.0)
    gain_of(mean, shared, of_voltage, gain * model_v)
    slow_v = sign * _between(curves, at, _SLOW_V)
    for k in range(BRANCHES):
        slow_v += _between(curves, at, _BRANCH_OHM_AH + k) * mean[FIRST_BRANCH + k]
        of_voltage[FIRST_BRANCH + k] = gain * slow * _between(curves, at, _BRANCH_OHM_AH + k)
    steady, width_v = gain * _between(curves, at, _STEADY_OHM_AH), _between(curves, at, _HYSTERESIS_V)
    of_voltage[state.PLACE], of_voltage[state.SLOW] = level_slope, gain * slow * slow_v * _log_slope(mean[state.SLOW])
    of_voltage[state.OFFSET], of_voltage[state.DRAIN] = -sign * sensed * steady, hidden * steady
    of_voltage[state.HYSTERESIS] = width_v * width
    of_voltage[state.WIDTH] = width_v * width * mean[state.HYSTERESIS] * _log_slope(mean[state.WIDTH])
    of_voltage[state.BIAS] = math.hypot(statistics.bias * curves.noise_v, prior.cell_bias_v)
    for curve in range(CURVES):
        mix[curve] *= gain
    mix[_OCV_V], mix[_HYSTERESIS_V] = 1.0, mean[state.HYSTERESIS] * width
    return surface, level_v + of_voltage[state.BIAS] * mean[state.BIAS], gain * model_v


@inline
def voltage_at(circuit: Circuit, curves: Curves, mix: Floats, surface: float) -> float:
    """The curved part of a particle's voltage, from the weights that `expect` gave."""
    return _mixed(curves, _locate(circuit, curves, surface), mix)


@inline
def _locate(circuit: Circuit, curves: Curves, surface: float) -> Place:
    place = equations.moved(circuit, curves.place, surface)
    for column in range(place.left, place.left + 2):
        if math.isnan(curves.columns[column, _OCV_V]):
            _fill(circuit, curves, column)
    return place


@inline
def _mixed(curves: Curves, place: Place, mix: Floats) -> float:
    total_v = 0.0
    for curve in range(CURVES):
        total_v += mix[curve] * _between(curves, place, curve)
    return total_v


@inline
def _between(curves: Curves, place: Place, curve: int) -> float:
    right = place.right if curve == _OCV_V else min(max(place.right, 0.0), 1.0)
    low = curves.columns[place.left, curve]
    return float(low + right * (curves.columns[place.left + 1, curve] - low))


@kernel
def _fill(circuit: Circuit, curves: Curves, column: int) -> None:
    row, place = curves.columns[column], equations.moved(circuit, curves.place, column / (len(curves.columns) - 1))
    row[_OCV_V], row[_HYSTERESIS_V] = equations.read(circuit, place, OCV), equations.read(circuit, place, HYSTERESIS)
    row[_QUICK_V], row[_SLOW_V] = overpotentials(circuit, place, curves.factors)
    row[_STEADY_OHM_AH] = 0.0
    for term in range(len(circuit.time_constants_s) + 1):
        row[_STEADY_OHM_AH] += term_ohm_ah(circuit, place, term)
    for k in range(BRANCHES):
        branch = branch_of(circuit, k)
        row[_BRANCH_OHM_AH + k] = term_ohm_ah(circuit, place, 1 + branch) if branch >= 0 else 0.0
