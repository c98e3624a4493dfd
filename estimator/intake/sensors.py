"""Faults of the current and voltage sensors, found by how the two answer each other.

None of this uses the filter, so a wrong SoC cannot hide a fault or feign one. Currents are C-rates and voltages
are a cell's. The thresholds leave the training logs of the three bundled models without an event.
"""

import math

import numpy as np

from estimator.events import Note
from estimator.intake import wrap
from estimator.intake.clock import SLOW_LOGGER_S
from estimator.records import Record, Records
from twin.arrays import Floats
from twin.kernels import inline
from twin.logs import polarity
from twin.logs.polarity import Evidence
from twin.models.charge import soc_change

_FIRST_OHM_AH = 0.05  # what a step in current does to the voltage, until steps have been seen
_COLD_OHM_AH = 0.5  # and what it might do
_FIRST_WEIGHT = 0.05  # of that prior mean, in squared C-rate
_FIRST_RESOLUTION_V = 0.1  # coarser than any logger's, until a smaller change is seen
_SMALLEST_STEP_C_RATE = 0.05  # the answer to a smaller step is lost in the noise
_CHANGES_REMEMBERED = 300.0  # samples, in the mean of the voltage's noise

# Spikes.
_ANSWER_MARGIN = 3.0  # the voltage may answer a step in the current by this many times the usual
_VOLTAGE_SPIKE_V = 0.15  # a jump this much larger still is set aside,
_LOAD_MARGIN = 2.0  # allowing for a load that swung from one sign to the other unseen,
_UNSEEN_PEAK_S = 10.0  # and reached its peak so far, if the samples are this far apart
_PEAK_MARGIN, _CURRENT_SPIKE_C_RATE = 2.0, 3.0  # a current is set aside above this multiple of its peak, plus this,
_UNANSWERED_SHARE = 0.1  # if the voltage gives less than this share of the usual answer
_CURRENT_RETURN, _VOLTAGE_RETURN = 0.5, 0.2  # it was a spike if the next reading is back within this share of it

# A signal that stands still while the other swings.
_SURE_LOAD_C_RATE = 0.1  # less may be an offset, on a battery that rests or floats at a still voltage
_SMALLEST_SWING_V, _SWING_OVER_NOISE = 0.006, 3.0  # a swing is at least this, and so many times noise or resolution
_SWING_MEMORY_S, _SLOW_SWING_MEMORY_S = 900.0, 7200.0  # of the count of the current's swings, and of the voltage's
_SMOOTHING_S, _MOST_SMOOTHED = 30.0, 5.0  # the voltage is first smoothed over this time, or over so many samples
_STUCK_VOLTAGE_SWINGS, _STUCK_CURRENT_SWINGS = 2.0, 3.0  # more than these show a stuck sensor,
_STUCK_SAMPLES, _STUCK_S = 10, 60.0  # once it has stood still for this long
_UNUSED_SOC, _STUCK_SOC = 0.05, 0.25  # a voltage that is still over so much discharge is not used, and is stuck

SENSORS = np.dtype(
    [
        (name, "f8")
        for name in (
            "c_rate",  # the last readings that were believed
            "voltage_v",
            "peak_c_rate",
            "current_jump",  # a reading that was set aside, less the one before it; zero if there is none
            "voltage_jump",
            "step",  # the last change in the current
            "stuck_current_s",  # how long a fault has lasted; zero while there is none
            "stuck_voltage_s",
            "blind_s",
            "resolution_v",
            "noise_v",
            "changes",
            "smooth_v",
            "still_soc",
        )
    ]
    + [("still_voltage", "f8", 5), ("still_current", "f8", 5), ("polarity", "f8", len(Evidence))]
    + wrap.FIELDS
)
# What is kept about the other signal while one stands still.
_SAMPLES, _SECONDS, _SWINGS, _DIRECTION, _EXTREME = range(5)

_remember, _significance = inline(polarity.remember), inline(polarity.significance)
_is_reversed = inline(polarity.is_reversed)


def new_sensors() -> Records:
    """Sensors that have given no reading."""
    sensors = np.zeros(1, SENSORS)
    sensors["voltage_v"], sensors["resolution_v"] = math.nan, _FIRST_RESOLUTION_V
    return sensors


@inline
def is_faulty(sensors: Record) -> bool:
    """Whether a sensor is known to be wrong, or the voltage has been missing for minutes."""
    return bool(sensors["stuck_voltage_s"] + sensors["modulus_a"] > 0.0 or sensors["blind_s"] > 2.0 * SLOW_LOGGER_S)


@inline
def is_reversed(sensors: Record) -> bool:
    """Whether the voltage steps against the current."""
    return bool(sensors["polarity"][Evidence.REVERSED] and not sensors["stuck_current_s"])


@inline
def step_resistance(sensors: Record) -> float:
    """The size of the voltage's answer to a step in the current, in ohm Ah."""
    answer_square = sensors["polarity"][Evidence.ANSWER_SQUARE] + _FIRST_WEIGHT * _FIRST_OHM_AH**2
    return math.sqrt(answer_square / (sensors["polarity"][Evidence.STEP_SQUARE] + _FIRST_WEIGHT))


@inline
def voltage_follows_on(sensors: Record, c_rate: float, voltage_v: float, allowed_v: float) -> bool:
    """Whether a voltage is within `allowed_v` of the last one, given the change in current. A missing one is."""
    resistance = max(step_resistance(sensors), _COLD_OHM_AH / (1.0 + sensors["polarity"][Evidence.STEPS]))
    allowed_v += _ANSWER_MARGIN * resistance * abs(c_rate - sensors["c_rate"])
    return not abs(voltage_v - sensors["voltage_v"]) > allowed_v


@inline
def check(sensors: Record, dt_s: float, c_rate: float, voltage_v: float, notes: Floats) -> tuple[float, float]:
    """The current and voltage to use.

    Args:
        sensors: What has been seen of them, which is updated.
        dt_s: The time since the last sample. Zero says that this one does not follow on from it.
        c_rate: The current as it was read. Positive on charge.
        voltage_v: A cell's, or NaN.
        notes: The sample's row of `Note`s, into which a fault is written.
    """
    if dt_s == 0.0:
        sensors["voltage_v"], sensors["voltage_jump"], sensors["current_jump"] = math.nan, 0.0, 0.0
    c_rate = _without_current_spike(sensors, c_rate, voltage_v, notes)
    voltage_v = _without_voltage_spike(sensors, dt_s, c_rate, voltage_v, notes)
    stuck = False
    if not math.isnan(voltage_v):
        _learn(sensors, c_rate - sensors["c_rate"], voltage_v - sensors["voltage_v"])
        _watch_current(sensors, dt_s, c_rate, voltage_v)
        stuck = _watch_voltage(sensors, dt_s, c_rate, voltage_v, notes)
    sensors["blind_s"] = sensors["blind_s"] + min(dt_s, SLOW_LOGGER_S) if math.isnan(voltage_v) else 0.0
    if not sensors["voltage_jump"]:
        sensors["voltage_v"] = voltage_v
    sensors["step"] = c_rate - sensors["c_rate"]
    sensors["c_rate"], sensors["peak_c_rate"] = c_rate, max(sensors["peak_c_rate"], abs(c_rate))
    return c_rate, math.nan if stuck else voltage_v


@inline
def _without_current_spike(sensors: Record, c_rate: float, voltage_v: float, notes: Floats) -> float:
    """A current far above any so far, which the voltage does not answer, is believed only when it comes twice."""
    step, suspect = c_rate - sensors["c_rate"], sensors["current_jump"]
    sensors["current_jump"] = 0.0
    if suspect:
        if abs(step) < _CURRENT_RETURN * abs(suspect):
            notes[Note.CURRENT_SPIKE] = suspect
    elif abs(c_rate) > _PEAK_MARGIN * sensors["peak_c_rate"] + _CURRENT_SPIKE_C_RATE:
        answer_v = voltage_v - sensors["voltage_v"]
        if abs(answer_v) < _UNANSWERED_SHARE * step_resistance(sensors) * abs(step):
            sensors["current_jump"] = step
            return float(sensors["c_rate"])
    return c_rate


@inline
def _without_voltage_spike(sensors: Record, dt_s: float, c_rate: float, voltage_v: float, notes: Floats) -> float:
    """A jump that the current does not explain is believed only when it comes twice."""
    step_v, suspect_v = voltage_v - sensors["voltage_v"], sensors["voltage_jump"]
    sensors["voltage_jump"] = 0.0
    if suspect_v:
        explained_v = abs(c_rate - sensors["c_rate"]) * step_resistance(sensors)
        if abs(step_v) < _VOLTAGE_RETURN * abs(suspect_v) + explained_v < abs(suspect_v):
            notes[Note.VOLTAGE_SPIKE] = suspect_v
    elif dt_s <= SLOW_LOGGER_S:
        # Between slow samples the load may have done anything that it has done before.
        load = max(abs(c_rate), abs(sensors["c_rate"]), sensors["peak_c_rate"] * min(dt_s / _UNSEEN_PEAK_S, 1.0))
        allowed_v = _VOLTAGE_SPIKE_V + _LOAD_MARGIN * step_resistance(sensors) * load
        if not voltage_follows_on(sensors, c_rate, voltage_v, allowed_v):
            sensors["voltage_jump"] = step_v
            return math.nan
    return voltage_v


@inline
def _learn(sensors: Record, step: float, answer_v: float) -> None:
    """Learn the voltage's resolution, its noise, and how it answers a step in the current."""
    if not abs(answer_v) > 0.0:
        return
    sensors["resolution_v"] = min(sensors["resolution_v"], abs(answer_v))
    sensors["changes"] = min(sensors["changes"] + 1.0, _CHANGES_REMEMBERED)
    unexplained_v = abs(answer_v - step_resistance(sensors) * step)
    sensors["noise_v"] += (unexplained_v - sensors["noise_v"]) / sensors["changes"]
    if abs(step) >= _SMALLEST_STEP_C_RATE:
        evidence = sensors["polarity"]
        _remember(evidence, step, sensors["step"], answer_v)
        _is_reversed(evidence, _significance(evidence[0], evidence[1], evidence[2], evidence[3]))


@inline
def _watch_voltage(sensors: Record, dt_s: float, c_rate: float, voltage_v: float, notes: Floats) -> bool:
    """True if the voltage should have moved. A charger holds it still, but under a current that only tapers."""
    still, same = sensors["still_voltage"], voltage_v == sensors["voltage_v"]
    visible = max(_SMALLEST_SWING_V, _SWING_OVER_NOISE * sensors["resolution_v"]) / step_resistance(sensors)
    _count_swings(still, same, dt_s, c_rate, max(visible, _SURE_LOAD_C_RATE), _SWING_MEMORY_S)
    drawing = c_rate < -_SURE_LOAD_C_RATE
    sensors["still_soc"] = sensors["still_soc"] + drawing * soc_change(c_rate, dt_s) if same else 0.0
    unlikely = still[_SWINGS] > _STUCK_VOLTAGE_SWINGS or sensors["still_soc"] < -_STUCK_SOC
    unlikely |= sensors["stuck_voltage_s"] > 0.0
    stuck = unlikely and still[_SAMPLES] >= _STUCK_SAMPLES and still[_SECONDS] > _STUCK_S
    if stuck and not sensors["stuck_voltage_s"]:
        notes[Note.STUCK_VOLTAGE] = still[_SECONDS]
    sensors["stuck_voltage_s"] = still[_SECONDS] if stuck else 0.0
    return bool(stuck or (drawing and (sensors["still_soc"] < -_UNUSED_SOC or still[_DIRECTION] != 0.0)))


@inline
def _watch_current(sensors: Record, dt_s: float, c_rate: float, voltage_v: float) -> None:
    """Under a steady current the voltage may settle, warm up and run down. It does not keep swinging."""
    still, same = sensors["still_current"], c_rate == sensors["c_rate"] and sensors["smooth_v"] > 0.0
    sensors["smooth_v"] += (voltage_v - sensors["smooth_v"]) / (
        min(max(_SMOOTHING_S / max(dt_s, 1.0), 1.0), _MOST_SMOOTHED) if same else 1.0
    )
    swing_v = max(_SMALLEST_SWING_V, _SWING_OVER_NOISE * sensors["noise_v"])
    _count_swings(still, same, dt_s, sensors["smooth_v"], swing_v, _SLOW_SWING_MEMORY_S)
    if sensors["stuck_current_s"]:
        # A dead sensor is right again once the battery rests.
        stuck = same and (c_rate != 0.0 or still[_SWINGS] > 1.0)
        sensors["stuck_current_s"] = sensors["stuck_current_s"] + dt_s if stuck else 0.0
    elif still[_SWINGS] > _STUCK_CURRENT_SWINGS and still[_SAMPLES] >= _STUCK_SAMPLES and still[_SECONDS] > _STUCK_S:
        sensors["stuck_current_s"] = still[_SECONDS]


@inline
def _count_swings(still: Floats, same: bool, dt_s: float, other: float, size: float, memory_s: float) -> None:
    """While one signal stands still, keep a fading count of the other's moves of this size, up and down in turn."""
    if not same:
        still[_SAMPLES] = still[_SECONDS] = still[_SWINGS] = still[_DIRECTION] = 0.0
        still[_EXTREME] = other
        return
    still[_SAMPLES] += 1.0
    still[_SECONDS] += dt_s
    still[_SWINGS] /= 1.0 + dt_s / memory_s
    move = other - still[_EXTREME]
    if move * still[_DIRECTION] > 0.0:
        still[_EXTREME] = other
    elif abs(move) > size:
        still[_EXTREME], still[_DIRECTION] = other, math.copysign(1.0, move)
        still[_SWINGS] += 1.0
