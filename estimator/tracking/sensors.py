"""Faults of the current and voltage sensors, found by how the two answer each other.

None of this uses the filter, so a wrong SoC cannot hide a fault or feign one. Currents are C-rates and voltages
are a cell's. The thresholds leave the training logs of the three bundled models without an event.
"""

import math

import numpy as np

from estimator.tracking.clock import SLOW_LOGGER_S
from estimator.tracking.events import Note
from estimator.tracking.records import Record, Records
from twin.arrays import Floats
from twin.charge import soc_change
from twin.compiled import inline

_FIRST_OHM_AH = 0.05  # what a step in current does to the voltage, until steps have been seen
_COLD_OHM_AH = 0.5  # and what it might do
_FIRST_WEIGHT = 0.05  # in squared C-rate
_SMALLEST_STEP_C_RATE = 0.05
_STEPS_REMEMBERED = 30.0
_VOLTAGE_SPIKE_V = 0.15
_CURRENT_SPIKE_C_RATE = 3.0
_SWING_V = 0.04  # above the resolution of any logger's voltage
_STUCK_SAMPLES, _STUCK_S = 10, 60.0

SENSORS = np.dtype(
    [
        (name, "f8")
        for name in (
            "c_rate",  # the last readings that were believed
            "voltage_v",
            "peak_c_rate",
            "current_jump",  # a reading that was set aside, less the one before it; zero if there is none
            "voltage_jump",
            "steps",  # fading sums over the steps in current and the voltage's answers
            "step_square",
            "step_answer",
            "answer_square",
            "reversed_s",  # how long a fault has lasted; zero while there is none
            "stuck_current_s",
            "stuck_voltage_s",
            "blind_s",
            "fast_v",
            "slow_v",
            "still_soc",
        )
    ]
    + [("still_voltage", "f8", 6), ("still_current", "f8", 6)]
)
# What is kept about the other signal while one stands still.
_SAMPLES, _SECONDS, _LOWEST, _HIGHEST, _RISE, _FALL = range(6)


def new_sensors() -> Records:
    """Sensors that have given no reading."""
    sensors = np.zeros(1, SENSORS)
    sensors["voltage_v"] = math.nan
    return sensors


@inline
def is_faulty(sensors: Record) -> bool:
    """Whether a sensor is known to be wrong, or the voltage has been missing for minutes."""
    lasting_s = sensors["reversed_s"] + sensors["stuck_current_s"] + sensors["stuck_voltage_s"]
    return bool(lasting_s > 0.0 or sensors["blind_s"] > 2.0 * SLOW_LOGGER_S)


@inline
def step_resistance(sensors: Record) -> float:
    """The size of the voltage's answer to a step in C-rate."""
    answer = abs(sensors["step_answer"]) + _FIRST_WEIGHT * _FIRST_OHM_AH
    return float(answer / (sensors["step_square"] + _FIRST_WEIGHT))


@inline
def voltage_follows_on(sensors: Record, c_rate: float, voltage_v: float, allowed_v: float) -> bool:
    """Whether a voltage is near the last one, given the change in current. A missing one is."""
    resistance = max(step_resistance(sensors), _COLD_OHM_AH / (1.0 + sensors["steps"]))
    allowed_v += 3.0 * resistance * abs(c_rate - sensors["c_rate"])
    return not abs(voltage_v - sensors["voltage_v"]) > allowed_v


@inline
def check(sensors: Record, dt_s: float, c_rate: float, voltage_v: float, notes: Floats) -> tuple[float, float, float]:
    """The current and voltage to use, and the seconds for which a current that has just recovered was wrong.

    A `dt_s` of zero says that the sample does not follow on from the last.
    """
    if dt_s == 0.0:
        sensors["voltage_v"], sensors["voltage_jump"], sensors["current_jump"] = math.nan, 0.0, 0.0
    c_rate = _without_current_spike(sensors, c_rate, voltage_v, notes)
    voltage_v = _without_voltage_spike(sensors, dt_s, c_rate, voltage_v, notes)
    wrong_s, stuck = 0.0, False
    if not math.isnan(voltage_v):
        wrong_s = _watch_current(sensors, dt_s, c_rate, voltage_v, notes)
        wrong_s += _watch_sign(sensors, dt_s, c_rate, voltage_v, notes)
        stuck = _watch_voltage(sensors, dt_s, c_rate, voltage_v, notes)
    sensors["blind_s"] = sensors["blind_s"] + min(dt_s, SLOW_LOGGER_S) if math.isnan(voltage_v) else 0.0
    if not sensors["voltage_jump"]:
        sensors["voltage_v"] = voltage_v
    sensors["c_rate"], sensors["peak_c_rate"] = c_rate, max(sensors["peak_c_rate"], abs(c_rate))
    return c_rate, math.nan if stuck else voltage_v, wrong_s


@inline
def _without_current_spike(sensors: Record, c_rate: float, voltage_v: float, notes: Floats) -> float:
    """A current far above any so far, which the voltage does not answer, is believed only when it comes twice."""
    step, suspect = c_rate - sensors["c_rate"], sensors["current_jump"]
    sensors["current_jump"] = 0.0
    if suspect:
        if abs(step) < 0.5 * abs(suspect):
            notes[Note.CURRENT_SPIKE] = suspect
    elif abs(c_rate) > 2.0 * sensors["peak_c_rate"] + _CURRENT_SPIKE_C_RATE:  # noqa: SIM102
        if abs(voltage_v - sensors["voltage_v"]) < 0.1 * step_resistance(sensors) * abs(step):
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
        if abs(step_v) < 0.2 * abs(suspect_v) + explained_v < abs(suspect_v):
            notes[Note.VOLTAGE_SPIKE] = suspect_v
    elif dt_s <= SLOW_LOGGER_S:
        # Between slow samples the load may have done anything that it has done before.
        load = max(abs(c_rate), abs(sensors["c_rate"]), sensors["peak_c_rate"] * min(dt_s / 10.0, 1.0))
        if not voltage_follows_on(sensors, c_rate, voltage_v, _VOLTAGE_SPIKE_V + 2.0 * step_resistance(sensors) * load):
            sensors["voltage_jump"] = step_v
            return math.nan
    return voltage_v


@inline
def _watch_sign(sensors: Record, dt_s: float, c_rate: float, voltage_v: float, notes: Floats) -> float:
    """The voltage of a battery steps the same way as its charging current."""
    step, answer_v = c_rate - sensors["c_rate"], voltage_v - sensors["voltage_v"]
    if sensors["reversed_s"]:
        sensors["reversed_s"] += dt_s
    if not (abs(step) >= _SMALLEST_STEP_C_RATE and abs(answer_v) > 0.0):
        return 0.0
    kept = 1.0 - 1.0 / _STEPS_REMEMBERED
    sensors["steps"] = kept * sensors["steps"] + 1.0
    sensors["step_square"] = kept * sensors["step_square"] + step * step
    sensors["step_answer"] = kept * sensors["step_answer"] + step * answer_v
    sensors["answer_square"] = kept * sensors["answer_square"] + answer_v * answer_v
    correlation = sensors["step_answer"] / math.sqrt(sensors["step_square"] * sensors["answer_square"])
    wrong_s: float = sensors["reversed_s"]
    if not wrong_s and correlation < -0.75 and sensors["steps"] > 0.5 * _STEPS_REMEMBERED:
        notes[Note.REVERSED_CURRENT] = 1.0
        sensors["reversed_s"] = dt_s * _STEPS_REMEMBERED
    elif wrong_s and correlation > 0.3:
        sensors["reversed_s"] = 0.0
        return 4.0 * wrong_s  # charge was counted the wrong way, which is twice as wrong as not at all
    return 0.0


@inline
def _watch_voltage(sensors: Record, dt_s: float, c_rate: float, voltage_v: float, notes: Floats) -> bool:
    """A charger holds the voltage still while the current tapers. Nothing does while it swings, or discharges."""
    still = sensors["still_voltage"]
    same = voltage_v == sensors["voltage_v"]
    swing_v = _swing(still, same, dt_s, c_rate) * step_resistance(sensors)
    sensors["still_soc"] = sensors["still_soc"] + soc_change(c_rate, dt_s) if same else 0.0
    suspect: bool = swing_v > _SWING_V or sensors["still_soc"] < -0.25
    stuck = suspect and still[_SAMPLES] >= _STUCK_SAMPLES and still[_SECONDS] > _STUCK_S
    if stuck and not sensors["stuck_voltage_s"]:
        notes[Note.STUCK_VOLTAGE] = still[_SECONDS]
    sensors["stuck_voltage_s"] = still[_SECONDS] if stuck else 0.0
    return suspect


@inline
def _watch_current(sensors: Record, dt_s: float, c_rate: float, voltage_v: float, notes: Floats) -> float:
    """Under a steady current the voltage drifts one way. The band-pass takes out that drift, and the noise."""
    still = sensors["still_current"]
    same = c_rate == sensors["c_rate"] and dt_s > 0.0
    if not same or not sensors["slow_v"]:
        sensors["fast_v"] = sensors["slow_v"] = voltage_v
    sensors["fast_v"] += (voltage_v - sensors["fast_v"]) / 5.0
    sensors["slow_v"] += (voltage_v - sensors["slow_v"]) / 40.0
    _swing(still, same, dt_s, sensors["fast_v"] - sensors["slow_v"])
    swung = min(still[_HIGHEST], -still[_LOWEST]) > 0.5 * _SWING_V and min(still[_RISE], still[_FALL]) > _SWING_V
    stuck = swung and still[_SAMPLES] >= _STUCK_SAMPLES and still[_SECONDS] > _STUCK_S
    wrong_s: float = sensors["stuck_current_s"]
    if stuck and not wrong_s:
        notes[Note.STUCK_CURRENT] = still[_SECONDS]
    sensors["stuck_current_s"] = still[_SECONDS] if stuck else 0.0
    return 0.0 if stuck else 2.0 * wrong_s


@inline
def _swing(still: Floats, same: bool, dt_s: float, other: float) -> float:
    """How far the other signal has both risen and fallen since this one last changed."""
    if not same:
        still[_SAMPLES] = still[_SECONDS] = still[_RISE] = still[_FALL] = 0.0
        still[_LOWEST] = still[_HIGHEST] = other
        return 0.0
    still[_SAMPLES] += 1.0
    still[_SECONDS] += dt_s
    still[_LOWEST], still[_HIGHEST] = min(still[_LOWEST], other), max(still[_HIGHEST], other)
    still[_RISE], still[_FALL] = max(still[_RISE], other - still[_LOWEST]), max(still[_FALL], still[_HIGHEST] - other)
    return float(min(still[_RISE], still[_FALL]))
