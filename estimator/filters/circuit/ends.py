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

_STEADY_V, _STEADY_S = 0.006, 120.0  # how far a charger's voltage wanders, and how long a taper takes at the least
_TAPER_FALL, _LEAST_FALL_C_RATE = 3.0, 0.02  # a taper is a fall of the current by this factor, and by this much
_UNFALLEN = 0.9  # a current above this share of its peak has not begun to taper
_STEP_FALL = 0.6  # a current that falls to this share in one sample has been switched
_VISIBLE_STEP_C_RATE = 0.2  # unless the step is this large, which would have moved the voltage
_TAPERED_C_RATE, _FINISHED_C_RATE = 0.15, 0.025
_FINISHED_SHARE = 0.05  # of its peak, at which a gentle charge has finished
_WALL_TAPER_H = 0.12  # the time constant of a taper up a wall, which gives the charge that is still to come
_UP_THE_WALL_V, _GENTLE_C_RATE = 0.05, 0.35  # in a gentle charge, this rise of the voltage shortens it by the factor e
_STOPPED_C_RATE, _FLOAT_C_RATE, _FLOAT_S = 0.008, 0.02, 900.0
_HIGH_S = 20.0
_OVERPOTENTIAL_MARGIN, _GROWTH_SDS = 1.15, 3.0  # how much more than its estimate the overpotential may be
_SENSOR_V, _RELAXING_V = 0.003, 0.02  # how far below the highest so far a full battery may taper, and rest
_MOST_SHORT = 0.012  # a charge that ends further short than this, in SoC, is not full
_TOP_FORGETTING_V_PER_S = 0.0005 / 86_400
_FULL_SD, _EMPTY_SD = 0.005, 0.012
_SURE_KNEE_SOC = 0.07  # a voltage that collapses further from empty than this does so from load or cold
_LIGHT_V = 0.04  # under less overpotential than this, all of the knee is believed
_KNOWN_PAST_S = 3600.0  # and only once the polarisation from before the first sample has gone
_KNEE_SD = 0.3  # how far cells differ in the charge that is left at a voltage on the knee, as a share of it
_STRANDED_PER_K, _STRANDING_V = 0.008, 0.3  # the charge that a cold cell cannot give at this overpotential
_STRANDED_PER_C = 0.015  # and that any cell cannot give, for each C above one
_UNCONFIRMED_SD = 0.025  # of the first taper at a low voltage, which may be the sun setting
_REPEAT_S = 1800.0
_LEAVE_SOC = 0.05  # how far the SoC must move for the next end to be another visit
_TEACHING_SOC = 0.3  # two ends closer than this say nothing of the capacity
_JUMP_SCORE = 6.0  # a squared deviation that is more likely a jump in the count than an error of the capacity
_MOST_FADE_SD = 0.15

Sighting = tuple[float, float, bool]
"""A SoC that an end shows, or NaN; its standard deviation; and whether it is news, not a repeat of this visit's."""


@inline
def watch(
    circuit: Circuit,
    statistics: Statistics,
    belief: Belief,
    dt_s: float,
    c_rate: float,
    voltage_v: float,
    overpotential_v: float,
) -> Sighting:
    """Follow a sample."""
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
) -> Sighting:
    wall, tapered = statistics.wall, _tapers(charger, dt_s, c_rate, voltage_v)
    # Without a wall, a high voltage shows full only once the charge has stopped there.
    high = rest_v >= statistics.ends_v[1] and (wall or c_rate < _STOPPED_C_RATE)
    charger[Charger.PAST_END] = charger[Charger.PAST_END] + 1.0 if high else 0.0
    charger[Charger.PAST_END_S] = charger[Charger.PAST_END_S] + dt_s if high else 0.0
    stays_high = charger[Charger.PAST_END] >= 2.0 and charger[Charger.PAST_END_S] >= _HIGH_S
    floats = wall and charger[Charger.RESTED_S] >= _FLOAT_S
    if charger[Charger.RESTED_S] >= _STEADY_S:  # full is not below where the battery has rested
        charger[Charger.TOP_V] = max(charger[Charger.TOP_V], min(rest_v, charger[Charger.STEADY_V]))
    if not (tapered or floats or stays_high):
        return math.nan, 0.0, False

    taper_h = _WALL_TAPER_H
    if tapered:
        taper_h = charger[Charger.STEADY_S] / 3600.0 / math.log(charger[Charger.PEAK_C_RATE] / c_rate)
    finished = min(_FINISHED_C_RATE, _FINISHED_SHARE * charger[Charger.PEAK_C_RATE]) if tapered else _FINISHED_C_RATE
    to_come = taper_h * max(c_rate - finished, 0.0)
    deviation = _FULL_SD if tapered or (wall and stays_high) else 2.0 * _FULL_SD
    if wall and _UNFALLEN * charger[Charger.PEAK_C_RATE] < c_rate < _GENTLE_C_RATE:
        deviation = math.hypot(deviation, 0.4 * to_come)
        to_come *= math.exp(min(statistics.ends_v[1] - rest_v, 0.0) / _UP_THE_WALL_V)
    if not wall:  # up a wall, a higher voltage is hardly fuller
        end_v = voltage_v if tapered else rest_v
        short = (charger[Charger.TOP_V] - end_v - (_SENSOR_V if tapered else _RELAXING_V)) / _top_slope(circuit)
        if short > _MOST_SHORT:
            return math.nan, 0.0, False
        to_come += max(short, 0.0)
        if short < -_MOST_SHORT and end_v < statistics.ends_v[1]:
            deviation = _UNCONFIRMED_SD
        charger[Charger.TOP_V] = max(charger[Charger.TOP_V], end_v)
    if not tapered and not (wall and stays_high):
        to_come += _FULL_SD
    return _tell(charger, 1.0 - to_come, math.hypot(deviation, 0.7 * to_come))


@inline
def _top_slope(circuit: Circuit) -> float:
    """Of the curve's last tenth."""
    full = equations.locate(circuit, 1.0, ROOM_C)
    rise_v = equations.read(circuit, full, OCV) - equations.read(circuit, equations.moved(circuit, full, 0.9), OCV)
    return max(rise_v, 0.01) / 0.1


@inline
def _tapers(charger: Floats, dt_s: float, c_rate: float, voltage_v: float) -> bool:
    """Whether the current has fallen far, by degrees, while the voltage stood still."""
    last = charger[Charger.C_RATE]
    switched = c_rate < _STEP_FALL * last and last - c_rate < _VISIBLE_STEP_C_RATE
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
) -> Sighting:
    """On the knee the voltage gives the SoC. `rest_v` is the most that it can be without its overpotential."""
    charger, shared = belief.charger, belief.shared
    place = equations.locate(circuit, 0.0, ROOM_C)
    hysteresis_v = shared[Shared.HYSTERESIS] * equations.read(circuit, equations.moved(circuit, place, 0.1), HYSTERESIS)
    charger[Charger.PAST_END] += 1.0
    most = _near_knee(statistics, rest_v - hysteresis_v)
    light = rest_v - voltage_v < _LIGHT_V and shared[Shared.AGE_S] > min(shared[Shared.UNSEEN_S], _KNOWN_PAST_S)
    if charger[Charger.PAST_END] < 2.0 or most > (KNEE_SOC if light else _SURE_KNEE_SOC):
        return math.nan, 0.0, False
    soc = _near_knee(statistics, voltage_v - hysteresis_v - 0.5 * overpotential_v)
    cold_k = max(ROOM_C - shared[Shared.TEMPERATURE_C], 0.0)
    stranded = _STRANDED_PER_K * cold_k * min(-overpotential_v / _STRANDING_V, 1.0)
    stranded += _STRANDED_PER_C * max(-shared[Shared.LAST_C_RATE] - 1.0, 0.0)
    return _tell(charger, soc + 0.7 * stranded, math.hypot(_EMPTY_SD, 0.5 * (most - soc) + 0.7 * stranded))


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
def _tell(charger: Floats, soc: float, deviation: float) -> Sighting:
    """One visit to an end is one measurement, however long it lasts, unless a clearly better one comes."""
    whole = math.hypot(deviation, knee_sd(soc))
    news = charger[Charger.END_SD] == 0.0 or whole < 0.7 * charger[Charger.END_SD]
    if not news and charger[Charger.SINCE_END_S] < _REPEAT_S:
        return math.nan, 0.0, False
    if charger[Charger.END_SD] == 0.0:
        charger[Charger.FROM_SOC] = charger[Charger.END_SOC]
    charger[Charger.END_SOC], charger[Charger.SINCE_END_S] = soc, 0.0
    if news:
        charger[Charger.END_SD] = whole
    return soc, deviation, news


@inline
def knee_sd(soc: float) -> float:
    """The part of a sighting's error that is the same at every visit."""
    return _KNEE_SD * soc if soc < 0.5 else 0.0


@kernel
def observe(statistics: Statistics, belief: Belief, sighting: Sighting) -> None:
    """Weigh and update the particles by a SoC that an end has shown."""
    soc, deviation, news = sighting
    shares, belief.shared[Shared.SLEW] = np.ones(len(belief.gaussians.means)), 0.0
    shares[FADE] = news and abs(soc - belief.charger[Charger.FROM_SOC]) > _TEACHING_SOC
    if knots.has_knots(statistics):
        _observe(statistics, belief, COUNTED_SOC, soc, deviation, news, shares)
        shares[FADE] = shares[OFFSET] = shares[COUNTED_SOC] = shares[KNEE] = 0.0
    _observe(statistics, belief, SOC, soc, deviation, news, shares)


@kernel
def _observe(
    statistics: Statistics, belief: Belief, state: int, soc: float, deviation: float, news: bool, shares: Floats
) -> None:
    (means, covariances), weights = belief.gaussians, belief.weights
    crossed, surprises, precisions = np.empty(means.shape), np.empty(len(weights)), np.empty(len(weights))
    slopes, variances = np.zeros(means.shape), np.empty(len(weights))
    for p in range(len(weights)):
        slopes[state, p], surprises[p] = 1.0, soc - means[state, p]
        if len(means) > KNEE:
            slopes[KNEE, p] = knee_sd(soc)
            surprises[p] -= knee_sd(soc) * means[KNEE, p]
    gaussians.project(belief.gaussians, slopes, crossed, variances)
    for p in range(len(weights)):
        variance = variances[p] + deviation**2
        score = heavy_tailed(surprises[p] ** 2 / variance, statistics.prior.outlier_score)
        weights[p] = math.log(weights[p] / math.sqrt(variance) + 1e-300) - 0.5 * score
        jump = max(surprises[p] ** 2 / _JUMP_SCORE - variance, 0.0)
        covariances[at(state, state), p] += jump
        crossed[state, p] += jump
        precisions[p] = 1.0 / (variance + jump)
        # If it was the capacity after all, the next pair of ends is believed.
        room = max(_MOST_FADE_SD**2 - covariances[at(FADE, FADE), p], 0.0)
        covariances[at(FADE, FADE), p] += shares[FADE] * min(jump, room)
    gaussians.condition(belief.gaussians, crossed, surprises, precisions, shares)
    if not news:
        gaussians.evolve(belief.gaussians, state, 1.0, (0.5 * deviation) ** 2)  # the same error does not average out
    normalise_logs(weights)
