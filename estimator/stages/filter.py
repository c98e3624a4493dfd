"""A small extended Kalman filter for each series stage, on how it differs from the mean stage.

With z the mean stage's SoC, η its overpotential, and V(soc, gain) the model's voltage:

    soc[i]            = z + offset[i]
    Δ offset[i]       = pace[i] Δz − leak[i] Δt
    voltage[i] − mean = V(z + offset[i], 1 + resistance[i]) − V(z, 1) + bias[i]

A stage with a `pace` of 0.1 moves through its SoC 10 % faster than the mean, so it holds 1 / 1.1 of the charge.
Most of what the model gets wrong it gets wrong for every stage, and cancels. What does not cancel, such as where
a knee lies, stays wrong until the SoC has moved on, so it is weighed by the charge passed and not by the time.

The "mean stage" is the one that the pack's filter follows. Strictly it is the median (see `typical`), so the offsets
need not add up to zero.

The constants were set by trial on simulated packs of the three bundled chemistries.
"""

import math
from typing import NamedTuple

import numpy as np

from estimator.records import Record, Records
from twin.arrays import Floats
from twin.kernels import inline
from twin.models.charge import soc_change
from twin.models.equations import NOISE, Circuit, combine, locate, locate_surface, read

STATE_NAMES = ("offset", "pace", "resistance", "leak", "bias")
STATES = len(STATE_NAMES)
OFFSET, PACE, RESISTANCE_EXCESS, LEAK, BIAS = range(STATES)
LEAK_UNIT_S = 3600.0

# Standard deviations, in the order of the states: SoC, two shares, SoC in an hour, and volts.
_FIRST_SD = np.array([0.03, 0.04, 0.2, 4e-4, 0.0015])
_SD_AFTER_AN_HOUR = np.array([3e-4, 2e-4, 0.02, 4e-5, 1e-4])
_SD_OF_A_CHANGE = np.array([3e-3, 3e-3, 0.01, 2e-3, 0.0])
_LEAST_VARIANCE_SHARE = 1e-6  # of the first, which single precision still resolves
_PACE_LIMITS, _RESISTANCE_LIMITS = (-0.5, 4.0), (-0.9, 20.0)  # what a stage can be. A linearised update can overshoot
_LEAK_MEMORY_H = 72.0  # of the sum of a leak: long enough for the least that is a fault to show
_LONGEST_LEAK_H = 24.0  # a leak is not counted for more of a gap, as it is too little known
_LARGEST_STEP = 0.02  # of the offset: beyond it the curve is not the straight line that the update takes it for

# The mean stage's place on the curve is found on a grid.
_GRID_STEPS, _GRID_STEP_SD = 12, 0.25  # to either side, which reaches three standard deviations
_GRID_VARIANCE = 0.1  # in squared steps: about that of rounding to the grid
_FREEDOM = 8.0  # of the Student distribution of its voltage

# The error of a stage's voltage, beside the mean stage's.
NOISE_FLOOR_V = 0.0005  # half the usual resolution of a cell's reading
_CORRELATED_UPDATES = 4.0  # how many updates in a row make much the same error
_OVERPOTENTIAL_ERROR, _CURVE_ERROR = 0.02, 0.05  # shares of the overpotential, and of the expected difference
_LASTING_SOC = 0.05  # the charge over which the curve's error changes
_APART_SOC = 0.15  # stages this far apart share none of the curve's error
_UNFITTED_V = 0.5  # the error of a curve for each unit of SoC below the range that it was fitted on
_PLATEAU_SOC, _FOOT_SOC = 0.3, 0.94  # a flat curve is flat from the first, and rises steeply from the second
_RISE_ERROR = 0.5  # of the difference in voltage there, as no model has the shape of that rise
_NEAR, _ROUGH_BELOW_SOC = 0.5, 0.8  # a plateau shows a capacity within this share of _APART_SOC, below that rise

# A change in a stage shows as a mean of its innovations, each in standard deviations.
_MEAN_UPDATES, _LARGEST_MEAN = 20.0, 0.4  # the memory of that mean, and its limit
_LARGEST_INNOVATION = 3.0  # so that a few outliers do not reach the limit
_LASTING_MARGIN = 16.0  # on the variance of the lasting errors, which do not average out of the mean
_CHANGE_FLOOR_V, _PLATEAU_CHANGE_FLOOR_V = 0.001, 0.02  # the steps in a plateau are seldom where the model has them
_KNOWN_SD, _KNOWN_H = 0.015, 3.0  # an offset that was known this well, this lately, can be seen to change

# Single precision, as a pack of a hundred stages would otherwise outweigh its particle filter.
STAGE = np.dtype(
    [
        ("mean", "f4", STATES),
        ("covariance", "f4", STATES * (STATES + 1) // 2),  # the lower triangle
        ("leaked", "f4"),  # the fading sum of its leak
        ("lean", "f4"),  # the fading mean of the innovations, in standard deviations. Checkpoints have this name
        ("known_h", "f4"),  # how much longer its offset counts as known
        ("reading_v", "f4"),  # the last, believed or not
        ("deviation_v", "f4"),  # from the mean stage: the last that was believed
        ("sum_v", "f4"),  # of deviations since the last update
        ("readings", "f4"),
        ("still_from_v", "f4"),  # the mean stage's voltage when this reading last changed
        ("still_samples", "f4"),
        ("faults", "f4"),  # a bit for each that has been told
        ("mended_v", "f4"),  # while the tap above it has drifted: how close the next stage must come. Otherwise zero
        ("excused_to_s", "f4"),  # until this elapsed time it is blamed for nothing, as a tap beside it is loose
    ]
)


def new_stages(count: int) -> Records:
    """Stages that are taken to be alike, until their voltages say otherwise."""
    stages = np.zeros(count, STAGE)
    stages["covariance"] = np.diag(_FIRST_SD**2)[np.tril_indices(STATES)]
    stages["reading_v"] = math.nan
    return stages


@inline
def at(i: int, j: int) -> int:
    """The place in a packed covariance of states i and j."""
    high, low = max(i, j), min(i, j)
    return high * (high + 1) // 2 + low


@inline
def forget(stage: Record) -> None:
    """Start a stage again as `new_stages` does, as its readings were wrong."""
    for j in range(STATES):
        stage["mean"][j] = 0.0
        for k in range(j + 1):
            stage["covariance"][at(j, k)] = _FIRST_SD[j] ** 2 * (j == k)
    stage["leaked"] = stage["lean"] = stage["known_h"] = stage["sum_v"] = stage["readings"] = 0.0
    stage["deviation_v"], stage["reading_v"] = 0.0, math.nan


@inline
def stage_soc(stage: Record, mean_soc: float, moved: float) -> float:
    """A stage's SoC, when the mean stage's has `moved` by charge since the last update. All run from 0 to 1."""
    return float(mean_soc + stage["mean"][OFFSET] + stage["mean"][PACE] * moved)


@inline
def covariance_of(stage: Record, j: int, k: int) -> float:
    """The covariance of two states."""
    return float(stage["covariance"][at(j, k)])


@inline
def unpack(stage: Record, covariance: Floats) -> None:
    """Write a stage's covariance as the full matrix on which `predict` and `correct` work."""
    for j in range(STATES):
        for k in range(j + 1):
            covariance[j, k] = covariance[k, j] = covariance_of(stage, j, k)


@inline
def store(stage: Record, covariance: Floats) -> None:
    """Undo `unpack`."""
    for j in range(STATES):
        for k in range(j + 1):
            stage["covariance"][at(j, k)] = covariance[j, k]


@inline
def predict(stage: Record, covariance: Floats, dt_s: float, moved: float, revised: float) -> None:
    """Move a stage on.

    Args:
        stage: Its record.
        covariance: Its own, from `unpack`.
        dt_s: The time since the last update.
        moved: The change in the mean SoC by counted charge since then, on the scale from 0 to 1.
        revised: What the pack's filter has changed that SoC by besides.
    """
    mean, hours = stage["mean"], dt_s / LEAK_UNIT_S
    stage["known_h"] = max(stage["known_h"] - hours, 0.0)
    leaked = mean[LEAK] * min(hours, _LONGEST_LEAK_H)
    mean[OFFSET] += mean[PACE] * moved - leaked
    stage["leaked"] = max(stage["leaked"] / (1.0 + hours / _LEAK_MEMORY_H) + leaked, 0.0)
    for k in range(STATES):
        covariance[OFFSET, k] += covariance[PACE, k] * moved - covariance[LEAK, k] * hours
    for k in range(STATES):
        covariance[k, OFFSET] += covariance[k, PACE] * moved - covariance[k, LEAK] * hours
    # An offset that was read off the curve at the wrong SoC is wrong in proportion.
    covariance[OFFSET, OFFSET] += abs(revised) * (
        mean[OFFSET] ** 2 + mean[PACE] ** 2 + covariance[PACE, PACE] * abs(revised)
    )
    for k in range(STATES):
        room = max(_FIRST_SD[k] ** 2 - covariance[k, k], 0.0)
        covariance[k, k] += min(_SD_AFTER_AN_HOUR[k] ** 2 * hours, room)
    if covariance[OFFSET, OFFSET] > 4.0 * _FIRST_SD[OFFSET] ** 2:
        shrink = 2.0 * _FIRST_SD[OFFSET] / math.sqrt(covariance[OFFSET, OFFSET])
        for k in range(STATES):
            covariance[OFFSET, k] *= shrink
            covariance[k, OFFSET] *= shrink


@inline
def stage_voltage(
    circuit: Circuit, factors: Floats, soc: float, temperature_c: float, gain: float
) -> tuple[float, float]:
    """A stage's voltage, and its overpotential at a gain of one.

    Args:
        circuit: The model's tables.
        factors: The circuit's `terms`.
        soc: The stage's place on the curve, from 0 to 1.
        temperature_c: NaN if it is not measured.
        gain: Its resistance over the model's.
    """
    rest_v, overpotential_v = combine(circuit, locate_surface(circuit, soc, temperature_c, factors), factors)
    return rest_v + gain * overpotential_v, overpotential_v


class MeanStage(NamedTuple):
    """The mean stage over the readings of one update."""

    place: float  # on the model's curve
    place_sd: float
    below_v: float  # the model's voltage at `place`, and a standard deviation to either side
    voltage_v: float
    above_v: float
    temperature_c: float
    gain: float
    curve_v: float  # the standard deviation of the curve's error
    slope_error: float  # and of its slope's, as a share
    repeats: float  # how many updates make the same error of the curve
    steep_at_full: bool
    lowest_soc: float  # that the model was fitted on
    rough_pace_sd: float  # how well a plateau may show a stage's capacity


@inline
def mean_stage(
    circuit: Circuit, factors: Floats, pack: Record, place: float, residual_v: float, moved: float, dt_s: float
) -> MeanStage:
    """Find where on the curve the mean stage is. On a knee its own voltage says that far better than its SoC.

    Args:
        circuit: The model's tables.
        factors: The mean of the circuit's `terms` over the readings.
        pack: The record of `Stages`.
        place: Its SoC plus the curve's shift by the pack's filter, from 0 to 1.
        residual_v: That filter's mean residual over the readings.
        moved: The change in its SoC by counted charge since the last update.
        dt_s: The time since then.
    """
    temperature_c, gain, prior_sd = pack["temperature_c"], pack["gain"], pack["place_sd"]
    noise_v = read(circuit, locate(circuit, place, temperature_c), NOISE) + NOISE_FLOOR_V
    measured_v = stage_voltage(circuit, factors, place, temperature_c, gain)[0] + residual_v
    total = first = second = 0.0
    step = _GRID_STEP_SD * prior_sd
    for k in range(-_GRID_STEPS, _GRID_STEPS + 1):
        error_v = stage_voltage(circuit, factors, place + k * step, temperature_c, gain)[0] - measured_v
        weight = math.exp(-0.5 * (_GRID_STEP_SD * k) ** 2) * (1.0 + (error_v / noise_v) ** 2 / _FREEDOM) ** (
            -0.5 * _FREEDOM
        )
        total, first, second = total + weight, first + weight * k, second + weight * k * k
    place += step * first / total
    place_sd = step * math.sqrt(max(second / total - (first / total) ** 2, 0.0) + _GRID_VARIANCE)
    passed = abs(moved) + soc_change(pack["idle_c_rate"], max(dt_s, 1.0))
    return MeanStage(
        place,
        place_sd,
        stage_voltage(circuit, factors, place - place_sd, temperature_c, gain)[0],
        stage_voltage(circuit, factors, place, temperature_c, gain)[0],
        stage_voltage(circuit, factors, place + place_sd, temperature_c, gain)[0],
        temperature_c,
        gain,
        pack["curve_share"] * noise_v,
        pack["slope_error"],
        max(_LASTING_SOC / passed, 1.0) if pack["started"] else _CORRELATED_UPDATES,
        pack["is_flat"] > 0.0,
        pack["lowest_soc"],
        pack["rough_pace_sd"],
    )


@inline
def correct(
    stage: Record,
    covariance: Floats,
    circuit: Circuit,
    factors: Floats,
    typical: MeanStage,
    noise_v2: float,
    work: Floats,
) -> float:
    """Update a stage from its mean deviation since the last update. Returns the square of what is left unexplained.

    Args:
        stage: Its record.
        covariance: Its own, from `unpack`.
        circuit: The model's tables.
        factors: The mean of the circuit's `terms` over the readings.
        typical: The mean stage over the same readings.
        noise_v2: The variance of a stage's mean reading, in volts squared like the result.
        work: Room for two rows of states.
    """
    mean, slopes, shared, temperature_c = stage["mean"], work[0], work[1], typical.temperature_c
    soc, own_gain = typical.place + mean[OFFSET], typical.gain * (1.0 + mean[RESISTANCE_EXCESS])
    reach = max(math.sqrt(3.0 * covariance[OFFSET, OFFSET]), typical.place_sd)
    voltage_v, overpotential_v = stage_voltage(circuit, factors, soc, temperature_c, own_gain)
    fuller_v = stage_voltage(circuit, factors, soc + reach, temperature_c, own_gain)[0]
    emptier_v = stage_voltage(circuit, factors, soc - reach, temperature_c, own_gain)[0]
    slopes[OFFSET] = max((fuller_v - emptier_v) / (2.0 * reach), 0.0)
    slopes[PACE], slopes[RESISTANCE_EXCESS], slopes[LEAK], slopes[BIAS] = 0.0, typical.gain * overpotential_v, 0.0, 1.0
    deviation_v, expected_v = stage["sum_v"] / stage["readings"], voltage_v - typical.voltage_v
    innovation_v = deviation_v - expected_v - mean[BIAS]

    variance = _CORRELATED_UPDATES * (noise_v2 + NOISE_FLOOR_V**2)
    variance += (_OVERPOTENTIAL_ERROR * overpotential_v) ** 2 + (_CURVE_ERROR * expected_v) ** 2
    apart = min(abs(mean[OFFSET]) / _APART_SOC, 1.0)
    knee_v = slopes[OFFSET] * typical.place_sd - 0.5 * (typical.above_v - typical.below_v)
    lasting = (fuller_v + emptier_v - 2.0 * voltage_v) ** 2 / 18.0 + knee_v**2 + (apart * typical.curve_v) ** 2
    lasting += (_UNFITTED_V * apart * max(typical.lowest_soc - soc, 0.0)) ** 2
    lasting += typical.slope_error**2 * max(deviation_v**2, expected_v**2)
    on_plateau = typical.steep_at_full and soc > _PLATEAU_SOC
    floor_v = _PLATEAU_CHANGE_FLOOR_V if on_plateau else _CHANGE_FLOOR_V
    score = innovation_v / math.sqrt(variance + _LASTING_MARGIN * lasting + floor_v**2)
    score = min(max(score, -_LARGEST_INNOVATION), _LARGEST_INNOVATION)
    if on_rise := typical.steep_at_full and max(soc, typical.place) > _FOOT_SOC:
        score, lasting = 0.0, lasting + (_RISE_ERROR * max(abs(deviation_v), abs(expected_v))) ** 2
    variance += typical.repeats * lasting
    stage["lean"] += (score - stage["lean"]) / _MEAN_UPDATES
    if abs(stage["lean"]) > _LARGEST_MEAN:
        # The stage keeps drawing away from its filter: something has happened to it, as when a short begins.
        # If its offset was not known before, there is no sign of more than that being wrong.
        for k in range(STATES if stage["known_h"] > 0.0 and not on_plateau else 1):
            covariance[k, k] += _SD_OF_A_CHANGE[k] ** 2
    elif covariance[OFFSET, OFFSET] < _KNOWN_SD**2:
        stage["known_h"] = _KNOWN_H
    total = variance
    for j in range(STATES):
        shared[j] = 0.0
        for k in range(STATES):
            shared[j] += covariance[j, k] * slopes[k]
        total += slopes[j] * shared[j]
    total = max(total, variance, abs(shared[OFFSET] * innovation_v) / _LARGEST_STEP)
    is_rough = covariance[PACE, PACE] > typical.rough_pace_sd**2 and apart < _NEAR and soc < _ROUGH_BELOW_SOC
    is_rough &= mean[PACE] + shared[PACE] * innovation_v / total > 0.0  # a larger stage is no news
    withheld = 1.0 * (on_rise or (on_plateau and not is_rough))  # a plateau's errors come back in each cycle
    for j in range(STATES):
        slopes[j] = withheld * (j == PACE)  # the partial update of `gaussians.condition`
        mean[j] += (1.0 - slopes[j]) * shared[j] * innovation_v / total
    for j in range(STATES):
        for k in range(STATES):
            covariance[j, k] -= (1.0 - slopes[j] * slopes[k]) * shared[j] * shared[k] / total
        covariance[j, j] = max(covariance[j, j], _LEAST_VARIANCE_SHARE * _FIRST_SD[j] ** 2)
    mean[OFFSET] = min(max(mean[OFFSET], -1.0), 1.0)
    mean[PACE] = min(max(mean[PACE], _PACE_LIMITS[0]), _PACE_LIMITS[1])
    mean[RESISTANCE_EXCESS] = min(max(mean[RESISTANCE_EXCESS], _RESISTANCE_LIMITS[0]), _RESISTANCE_LIMITS[1])
    return float(min((innovation_v * variance / total) ** 2, variance) * (1.0 - typical.repeats * lasting / variance))
