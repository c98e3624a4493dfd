"""Full and empty, recognised from how the battery behaves.

They are the only measurements of a family's SoC that do not go through its curve. The capacity is learned from
the charge counted between them, and from nothing else, so no error of the curve can pass for it.
"""

import math

import numpy as np

from estimator.filters.circuit import gaussians, knots
from estimator.filters.circuit.correction import heavy_tailed, normalise_logs
from estimator.filters.circuit.gaussians import at
from estimator.filters.circuit.prior import Statistics
from estimator.filters.circuit.state import COUNTED_SOC, FADE, KNEE, OFFSET, SOC, Belief, Charger, Shared
from twin.arrays import Floats
from twin.kernels import inline, kernel
from twin.models import equations
from twin.models.circuit import KNEE_SOC
from twin.models.equations import HYSTERESIS, OCV, ROOM_C, Circuit

# A taper.
_STEADY_V = 0.006  # how far a charger's constant voltage wanders
_STEADY_S = 120.0  # how long a taper takes at the least, and a rest that shows a voltage to be held
_TAPER_FALL = 3.0  # in a taper the current falls by this factor,
_LEAST_FALL_C_RATE = 0.02  # and by this much, which noise and an offset do not
_TAPERED_C_RATE = 0.15  # above this, too much charge is still to come to call the battery full
_UNFALLEN = 0.9  # a current above this share of its peak has not begun to taper
_STEP_FALL = 0.6  # a current that falls to this share in one sample has been switched

# Full without a taper.
_STOPPED_C_RATE = 0.008  # a current below this may be a sensor's offset
_FLOAT_C_RATE, _FLOAT_S = 0.02, 900.0  # a battery on its wall floats if its current stays below this for this long
_HIGH_S = 20.0  # a voltage that is above full for less time may be a pulse of regeneration
_OVERPOTENTIAL_MARGIN = 1.15  # the overpotential may be this multiple of its estimate,
_GROWTH_SDS = 3.0  # and so many standard deviations of the resistance more

# The charge that is still to come at full.
_FINISHED_C_RATE = 0.025  # at which data sheets end a charge
_FINISHED_SHARE = 0.05  # of its peak, at which a gentle charge has finished
_WALL_TAPER_H = 0.12  # the time constant of a taper up a wall, where none has been measured
_GENTLE_C_RATE = 0.35  # a charge below this climbs the wall without a taper,
_UP_THE_WALL_V = 0.05  # and this rise of its voltage leaves 1/e as much to come,
_GENTLE_ERROR = 0.4  # with a standard deviation of this share of what a taper would have added
_TO_COME_ERROR = 0.7  # the standard deviation of the charge to come, as a share of it
_FULL_SD = 0.005  # of the SoC at the end of a taper. Twice this without one

# Without a wall, full is the highest voltage at which the battery has been seen to stop.
_SENSOR_V, _RELAXING_V = 0.003, 0.02  # how far below that voltage a full battery may taper, and rest
_MOST_SHORT = 0.012  # a charge that ends further short of it than this, in SoC, is not full
_UNCONFIRMED_SD = 0.025  # of the SoC at the first taper at a low voltage, which may be the sun setting
_TOP_FORGETTING_V_PER_S = 0.0005 / 86_400  # so that a charger that has been turned down is believed in the end
_TOP_SOC, _LEAST_TOP_RISE_V = 0.1, 0.01  # the chord that turns volts short into SoC, and a floor for a level one

# Empty.
_EMPTY_SD = 0.012  # of the SoC that the knee shows, apart from the errors below
_KNEE_SD = 0.3  # how far cells differ in the charge that is left at a voltage on the knee, as a share of it
_KNEE_HYSTERESIS_SOC = 0.1  # where the hysteresis is read, as its table is least sure at empty
_SURE_KNEE_SOC = 0.07  # a voltage that collapses further from empty than this does so from load or cold
_LIGHT_V = 0.04  # under less overpotential than this, all of the knee is believed,
_KNOWN_PAST_S = 3600.0  # once the polarisation from before the first sample has had this long to go
_STRANDED_PER_K, _STRANDING_V = 0.008, 0.3  # the SoC that a cold cell cannot give at this overpotential
_STRANDED_PER_C = 0.015  # and that any cell cannot give, for each C above one
_STRANDED_SHARE = 0.7  # of those two, the mean and also the standard deviation

# A measurement.
_LEAVE_SOC = 0.05  # how far the SoC must move for the next end to be another visit
_BETTER_SHARE = 0.7  # within a visit, a measurement is new if its standard deviation is under this share of the best
_REPEAT_S = 1800.0  # and otherwise is repeated this often, so that an offset cannot count a floating battery down
_LEAST_SPAN_SOC = 0.3  # two ends closer than this say nothing of the capacity
_JUMP_SCORE = 6.0  # a squared deviation that is more likely a jump in the count than an error of the capacity
_MOST_FADE_SD = 0.15  # to which such a jump may widen the capacity, as a share

Measurement = tuple[float, float, bool]
"""A SoC that an end shows, or NaN; its standard deviation; and whether it is new, not a repeat of this visit's."""


@inline
def watch(
    circuit: Circuit,
    statistics: Statistics,
    belief: Belief,
    dt_s: float,
    c_rate: float,
    voltage_v: float,
    overpotential_v: float,
) -> Measurement:
    """Follow a sample, and return the SoC that it shows if the battery is full or empty.

    Args:
        circuit: The model's tables.
        statistics: Its end voltages.
        belief: The filter's state, whose `charger` is updated.
        dt_s: The time since the last sample.
        c_rate: The current, less the sensor's offset. Positive on charge.
        voltage_v: A cell's.
        overpotential_v: The part of that voltage which the current is estimated to cause.
    """
    charger, (taper_v, _, knee_v) = belief.charger, statistics.ends_v
    charger[Charger.SINCE_END_S] += dt_s
    charger[Charger.TOP_V] -= _TOP_FORGETTING_V_PER_S * dt_s
    charger[Charger.RESTED_S] = charger[Charger.RESTED_S] + dt_s if abs(c_rate) < _FLOAT_C_RATE else 0.0
    if abs(belief.shared[Shared.SOC] - charger[Charger.END_SOC]) > _LEAVE_SOC:
        charger[Charger.END_SD] = 0.0
    most_v = overpotential_v * (
        _OVERPOTENTIAL_MARGIN + _GROWTH_SDS * belief.shared[Shared.GROWTH_SD] / max(belief.shared[Shared.GROWTH], 1.0)
    )
    if voltage_v >= taper_v:
        return _near_full(circuit, statistics, charger, dt_s, c_rate, voltage_v, voltage_v - max(most_v, 0.0))
    charger[Charger.STEADY_V] = charger[Charger.PAST_END_S] = 0.0
    if voltage_v < knee_v and c_rate < _STOPPED_C_RATE:
        return _near_empty(
            circuit, statistics, belief, voltage_v, min(overpotential_v, 0.0), voltage_v - min(most_v, 0.0)
        )
    charger[Charger.PAST_END] = 0.0
    return math.nan, 0.0, False


@kernel
def _near_full(
    circuit: Circuit,
    statistics: Statistics,
    charger: Floats,
    dt_s: float,
    c_rate: float,
    voltage_v: float,
    rest_v: float,
) -> Measurement:
    """`rest_v` is the least that the voltage can be without its overpotential."""
    wall, full_v = statistics.wall, statistics.ends_v[1]
    tapered = _tapers(charger, dt_s, c_rate, voltage_v)
    # Without a wall, a high voltage shows full only once the charge has stopped there.
    stays_high = _stays_high(charger, dt_s, rest_v >= full_v and (wall or c_rate < _STOPPED_C_RATE))
    floats = wall and charger[Charger.RESTED_S] >= _FLOAT_S
    if charger[Charger.RESTED_S] >= _STEADY_S:  # full is not below where the battery has rested
        charger[Charger.TOP_V] = max(charger[Charger.TOP_V], min(rest_v, charger[Charger.STEADY_V]))
    if not (tapered or floats or stays_high):
        return math.nan, 0.0, False

    sure = tapered or (wall and stays_high)
    to_come, deviation = _rest_of_taper(charger, c_rate, tapered), _FULL_SD if sure else 2.0 * _FULL_SD
    if not wall:
        end_v = voltage_v if tapered else rest_v
        short = (charger[Charger.TOP_V] - end_v - (_SENSOR_V if tapered else _RELAXING_V)) / _top_slope(circuit)
        if short > _MOST_SHORT:
            return math.nan, 0.0, False
        to_come += max(short, 0.0)
        if short < -_MOST_SHORT and end_v < full_v:
            deviation = _UNCONFIRMED_SD
        charger[Charger.TOP_V] = max(charger[Charger.TOP_V], end_v)
    elif _UNFALLEN * charger[Charger.PEAK_C_RATE] < c_rate < _GENTLE_C_RATE:
        deviation = math.hypot(deviation, _GENTLE_ERROR * to_come)
        to_come *= math.exp(min(full_v - rest_v, 0.0) / _UP_THE_WALL_V)
    if not sure:
        to_come += _FULL_SD
    return _once_a_visit(charger, 1.0 - to_come, math.hypot(deviation, _TO_COME_ERROR * to_come))


@inline
def _stays_high(charger: Floats, dt_s: float, high: bool) -> bool:
    """Whether the voltage has been high for two samples, and for longer than a pulse."""
    charger[Charger.PAST_END] = charger[Charger.PAST_END] + 1.0 if high else 0.0
    charger[Charger.PAST_END_S] = charger[Charger.PAST_END_S] + dt_s if high else 0.0
    return bool(charger[Charger.PAST_END] >= 2.0 and charger[Charger.PAST_END_S] >= _HIGH_S)


@inline
def _rest_of_taper(charger: Floats, c_rate: float, tapered: bool) -> float:
    """The SoC that is still to come if the current decays exponentially, as it has so far, until it is finished."""
    taper_h, finished, peak = _WALL_TAPER_H, _FINISHED_C_RATE, charger[Charger.PEAK_C_RATE]
    if tapered:
        taper_h = charger[Charger.STEADY_S] / 3600.0 / math.log(peak / c_rate)
        finished = min(finished, _FINISHED_SHARE * peak)
    return taper_h * max(c_rate - finished, 0.0)


@inline
def _top_slope(circuit: Circuit) -> float:
    """Of the curve just below full, in volts for each unit of SoC."""
    full = equations.locate(circuit, 1.0, ROOM_C)
    below = equations.moved(circuit, full, 1.0 - _TOP_SOC)
    return max(equations.read(circuit, full, OCV) - equations.read(circuit, below, OCV), _LEAST_TOP_RISE_V) / _TOP_SOC


@inline
def _tapers(charger: Floats, dt_s: float, c_rate: float, voltage_v: float) -> bool:
    """Whether the current has fallen far, by degrees, while the voltage stood still."""
    switched = c_rate < _STEP_FALL * charger[Charger.C_RATE]
    charger[Charger.STEADY_S] += dt_s
    if abs(voltage_v - charger[Charger.STEADY_V]) > _STEADY_V or switched or c_rate <= 0.0:
        charger[Charger.STEADY_V], charger[Charger.STEADY_S], charger[Charger.PEAK_C_RATE] = voltage_v, 0.0, 0.0
    peak = charger[Charger.PEAK_C_RATE] = max(charger[Charger.PEAK_C_RATE], c_rate)
    charger[Charger.C_RATE] = c_rate
    if c_rate > _UNFALLEN * peak:
        charger[Charger.STEADY_S] = 0.0
    fallen = 0.0 < c_rate <= min(peak / _TAPER_FALL, peak - _LEAST_FALL_C_RATE, _TAPERED_C_RATE)
    return bool(fallen and charger[Charger.STEADY_S] >= _STEADY_S)


@kernel
def _near_empty(
    circuit: Circuit, statistics: Statistics, belief: Belief, voltage_v: float, overpotential_v: float, rest_v: float
) -> Measurement:
    """On the knee the voltage gives the SoC. `rest_v` is the most that it can be without its overpotential."""
    charger, shared = belief.charger, belief.shared
    place = equations.locate(circuit, _KNEE_HYSTERESIS_SOC, ROOM_C)
    hysteresis_v = shared[Shared.HYSTERESIS] * equations.read(circuit, place, HYSTERESIS)
    charger[Charger.PAST_END] += 1.0
    most = _near_knee(statistics, rest_v - hysteresis_v)
    light = rest_v - voltage_v < _LIGHT_V and shared[Shared.AGE_S] > min(shared[Shared.UNSEEN_S], _KNOWN_PAST_S)
    if charger[Charger.PAST_END] < 2.0 or most > (KNEE_SOC if light else _SURE_KNEE_SOC):
        return math.nan, 0.0, False
    soc = _near_knee(statistics, voltage_v - hysteresis_v - 0.5 * overpotential_v)
    cold_k = max(ROOM_C - shared[Shared.TEMPERATURE_C], 0.0)
    stranded = _STRANDED_PER_K * cold_k * min(-overpotential_v / _STRANDING_V, 1.0)
    stranded += _STRANDED_PER_C * max(-shared[Shared.LAST_C_RATE] - 1.0, 0.0)
    stranded *= _STRANDED_SHARE
    return _once_a_visit(charger, soc + stranded, math.hypot(_EMPTY_SD, 0.5 * (most - soc) + stranded))


@inline
def _near_knee(statistics: Statistics, voltage_v: float) -> float:
    """The SoC at which the knee has this voltage: 1 if it is above the knee."""
    knee_v = statistics.knee_ocv_v
    for k in range(len(knee_v)):
        if knee_v[k] >= voltage_v:
            past = (knee_v[k] - voltage_v) / (knee_v[k] - knee_v[k - 1]) if k else 0.0
            return float(KNEE_SOC * (k - past) / (len(knee_v) - 1))
    return 1.0


@inline
def _once_a_visit(charger: Floats, soc: float, deviation: float) -> Measurement:
    """One visit to an end is one measurement, however long it lasts, unless a clearly better one comes."""
    whole = math.hypot(deviation, knee_sd(soc))
    is_new = charger[Charger.END_SD] == 0.0 or whole < _BETTER_SHARE * charger[Charger.END_SD]
    if not is_new and charger[Charger.SINCE_END_S] < _REPEAT_S:
        return math.nan, 0.0, False
    if charger[Charger.END_SD] == 0.0:
        charger[Charger.FROM_SOC] = charger[Charger.END_SOC]
    charger[Charger.END_SOC], charger[Charger.SINCE_END_S] = soc, 0.0
    if is_new:
        charger[Charger.END_SD] = whole
    return soc, deviation, is_new


@inline
def knee_sd(soc: float) -> float:
    """The part of an end's error that is the same at every visit, as a SoC from 0 to 1 like `soc`."""
    return _KNEE_SD * soc if soc < 0.5 else 0.0


@kernel
def observe(statistics: Statistics, belief: Belief, measurement: Measurement) -> None:
    """Weigh and update the particles by a SoC that an end has shown."""
    soc, deviation, is_new = measurement
    shares, belief.shared[Shared.SLEW] = np.ones(len(belief.gaussians.means)), 0.0
    shares[FADE] = is_new and abs(soc - belief.charger[Charger.FROM_SOC]) > _LEAST_SPAN_SOC
    if knots.has_knots(statistics):
        _observe(statistics, belief, COUNTED_SOC, soc, deviation, is_new, shares)
        shares[FADE] = shares[OFFSET] = shares[COUNTED_SOC] = shares[KNEE] = 0.0
    _observe(statistics, belief, SOC, soc, deviation, is_new, shares)


@kernel
def _observe(
    statistics: Statistics, belief: Belief, state: int, soc: float, deviation: float, is_new: bool, shares: Floats
) -> None:
    (means, covariances), weights = belief.gaussians, belief.weights
    crossed, innovations, precisions = np.empty(means.shape), np.empty(len(weights)), np.empty(len(weights))
    slopes, variances = np.zeros(means.shape), np.empty(len(weights))
    for p in range(len(weights)):
        slopes[state, p], innovations[p] = 1.0, soc - means[state, p]
        if len(means) > KNEE:
            slopes[KNEE, p] = knee_sd(soc)
            innovations[p] -= knee_sd(soc) * means[KNEE, p]
    gaussians.project(belief.gaussians, slopes, crossed, variances)
    for p in range(len(weights)):
        variance = variances[p] + deviation**2
        score = heavy_tailed(innovations[p] ** 2 / variance, statistics.prior.outlier_score)
        weights[p] = math.log(weights[p] / math.sqrt(variance) + 1e-300) - 0.5 * score
        jump = max(innovations[p] ** 2 / _JUMP_SCORE - variance, 0.0)
        covariances[at(state, state), p] += jump
        crossed[state, p] += jump
        precisions[p] = 1.0 / (variance + jump)
        # If it was the capacity after all, the next pair of ends is believed.
        room = max(_MOST_FADE_SD**2 - covariances[at(FADE, FADE), p], 0.0)
        covariances[at(FADE, FADE), p] += shares[FADE] * min(jump, room)
    gaussians.condition(belief.gaussians, crossed, innovations, precisions, shares)
    if not is_new:
        gaussians.evolve(belief.gaussians, state, 1.0, (0.5 * deviation) ** 2)  # the same error does not average out
    normalise_logs(weights)
