"""Watching the samples for a constant-voltage phase, a float or a collapse. `ends` weighs what each may mean."""

import math

from estimator.filters.circuit.prior import Statistics
from estimator.filters.circuit.state import Shared
from twin.arrays import Floats
from twin.kernels import inline

_STEADY_V, _STEADY_S = 0.006, 120.0  # how far a charger's constant voltage wanders, and how long it lasts at the least
_FALL, _LEAST_FALL_C_RATE = 3.0, 0.02  # the current falls by this factor, and by more than noise or an offset does
_TAPERED_C_RATE = 0.15  # above this, too much charge is still to come to call the battery full
_UNFALLEN = 0.9  # a current above this share of its peak has not begun to taper
_SWITCHED = 0.6  # a current that falls to this share in one sample has been switched
_FINISHED_C_RATE = 0.025  # at which data sheets end a charge
_FLOAT_C_RATE = 0.02
_WELL_ABOVE_V, _HASTE = 0.05, 8.0  # this far above the taper's voltage, a float counts so much sooner
_FURTHER_V, _OFF_KNEE_SOC = 0.15, 0.3  # a knee counts again this far down, and is left this far up and at this SoC
_TO_COME_ERROR = 0.7  # the standard deviation of the charge to come, as a share of it


@inline
def collapse(statistics: Statistics, shared: Floats, soc: float, voltage_v: float, overpotential_v: float) -> float:
    """The surface SoC, if the voltage has fallen on to the knee by more than the load explains; or NaN.

    A visit to the knee counts again each time that the voltage has fallen well further.
    """
    (empty_v, top_v), prior = statistics.knee_v, statistics.prior
    rest_v = voltage_v - prior.knee_margin * min(overpotential_v, 0.0)
    if rest_v > top_v + _FURTHER_V and soc > _OFF_KNEE_SOC:
        shared[Shared.KNEE_V] = 0.0
    if not (prior.knee_chance and rest_v < (shared[Shared.KNEE_V] - _FURTHER_V if shared[Shared.KNEE_V] else top_v)):
        return math.nan
    shared[Shared.KNEE_V] = max(rest_v, 1e-3)
    return prior.knee_soc * max((rest_v - empty_v) / (top_v - empty_v + 1e-9), 0.0) ** 2


@inline
def watch(
    statistics: Statistics, shared: Floats, dt_s: float, c_rates: tuple[float, float], voltage_v: float
) -> tuple[float, float]:
    """The charge that is still to come if this sample shows a taper, with its standard deviation; or NaN.

    `c_rates` are the last current and this one. A taper counts again each time that its current has halved.
    """
    before, c_rate = c_rates
    floats = statistics.steep_at_full and voltage_v >= statistics.taper_v and abs(c_rate) < _FLOAT_C_RATE
    floated_s, first_s = shared[Shared.FLOAT_S], statistics.prior.float_s
    haste = _HASTE if voltage_v > statistics.taper_v + _WELL_ABOVE_V and floated_s < first_s else 1.0
    shared[Shared.FLOAT_S] = floated_s + dt_s * haste if floats else 0.0
    if (shared[Shared.FLOAT_S] + first_s) // (2.0 * first_s) > (floated_s + first_s) // (2.0 * first_s):
        return statistics.prior.full_sd, 2.0 * statistics.prior.full_sd
    shared[Shared.STEADY_S] += dt_s
    if abs(voltage_v - shared[Shared.STEADY_V]) > _STEADY_V or c_rate <= max(_SWITCHED * before, 0.0):
        shared[Shared.STEADY_V], shared[Shared.PEAK_C_RATE], shared[Shared.TAPERED_C_RATE] = voltage_v, 0.0, 0.0
    peak = shared[Shared.PEAK_C_RATE] = max(shared[Shared.PEAK_C_RATE], c_rate)
    if c_rate >= _UNFALLEN * peak:
        shared[Shared.STEADY_S] = 0.0
    last = shared[Shared.TAPERED_C_RATE]
    most = (
        0.5 * last * (last > _FINISHED_C_RATE)
        if last
        else min(peak / _FALL, peak - _LEAST_FALL_C_RATE, _TAPERED_C_RATE)
    )
    if not (voltage_v >= statistics.taper_v and 0.0 < c_rate <= most and shared[Shared.STEADY_S] >= _STEADY_S):
        return math.nan, 0.0
    shared[Shared.TAPERED_C_RATE] = c_rate
    # The current goes on falling exponentially, as it has so far.
    to_come = shared[Shared.STEADY_S] / 3600.0 / math.log(peak / c_rate) * max(c_rate - 0.5 * _FINISHED_C_RATE, 0.0)
    return to_come, math.hypot(statistics.prior.full_sd, _TO_COME_ERROR * to_come)
