"""Samples as they come, into rows that a filter can trust. docs/estimates.md states each rule.

A sample that ends an unusual interval is held until the next one shows that its time stamp was not wild. Its own
answer does not wait. After a gap a copy of the filter gives it, and otherwise it is the last estimate, moved on.
"""

import math
from collections.abc import Iterator
from enum import IntEnum

import numpy as np

from estimator.events import Finding, Note
from estimator.filters.base import Input
from estimator.intake import clock as timing
from estimator.intake import sensors as sensing
from estimator.intake import skipping
from estimator.intake.wrap import unwrap
from estimator.records import Record, Records
from twin.arrays import Floats
from twin.kernels import inline, kernel
from twin.logs.log import POSSIBLE_TEMPERATURES_C
from twin.models.charge import soc_change
from twin.models.model import Model

MAX_C_RATE = 100.0
MAX_TIME_S = 1e18
_RESTART_S = 60.0  # the outage assumed at a restart that the voltage has come through unchanged
_UNKNOWN_OUTAGE_S, _UNCHANGED_V = 86400.0, 0.05  # and at one where a cell's has moved by more than this
_GLITCH_S = 10.0  # an impossible voltage that lasts longer is a fault
_CUT_OFF_SHARE = 0.93  # of the model's highest voltage. Above this, a BMS may end a charge
_LOWEST_SHARE, _HIGHEST_SHARE = 0.6, 1.2  # of the ends of the model's range of voltage, beyond which no cell lives


class Sample(IntEnum):
    """The columns of the samples, for the whole battery."""

    TIME_S = 0
    CURRENT_A = 1
    VOLTAGE_V = 2
    TEMPERATURE_C = 3


class Step(IntEnum):
    """What became of each sample."""

    ROWS = 0  # how many of the filter's rows have been written, up to and including this sample's
    TAKEN = 1  # 1 if the last of those rows is this very sample
    HELD_SOC = 2  # the charge that a held sample will add
    COMING_GAP_S = 3  # the gap that it will bring
    FAULTY = 4
    SAMPLES = 5
    ELAPSED_S = 6
    SKEW_V = 7  # what `Stages.typify` has added to the voltage
    REVERSED = 8  # 1 while the intake turns a reversed current round
    STUCK = 9  # 1 while the voltage's steps show that the current is stuck
    WRAPPED_S = 10  # for how long a wrap that has just been found was counted as it was read
    COUNTED_SOC = 11
    COUNTED_TO_S = 12  # the time of the last sample that was taken
    RANKED = 13  # from `Stages.typify`: 1 while every list of cell voltages has been sorted
    CAN_BLAME = 14  # and 1 if they are good enough to blame a cell
    RESOLUTION_V = 15  # and their smallest step, or zero if that is not known
    SKIPPED_SOC = 16  # how far the SoC may have moved in a run of skipped samples. Zero if there is no such run
    WOKE = 17  # 1 if it is held, and is the first after a gap. The next three are then its row of `Input`,
    WOKE_C_RATE = 18
    WOKE_V = 19
    WOKE_TEMPERATURE_C = 20
    WOKE_SOC = 21  # and these are what a copy of the filter makes of it
    WOKE_LOW = 22
    WOKE_HIGH = 23
    CHARGED_WH = 24  # from the outlook: the energy that has gone in, and come out
    DISCHARGED_WH = 25


INTAKE = np.dtype(
    [
        (name, "f8")
        for name in (
            "capacity_ah",
            "series",
            "lowest_v",
            "highest_v",
            "cut_off_v",  # above this a BMS may end a charge
            "mends",  # 1 if the filter cannot allow for a reversed or stuck current itself
            "samples",
            "elapsed_s",
            "counted_soc",  # the net charge in all the rows written
            "impossible",  # 1 while the voltage is out of range
            "held_s",  # NaN while no sample is held
            "held_c_rate",
            "held_voltage_v",
            "held_temperature_c",
            "held_soc",
            "held_gap_s",
            "temperature_c",  # the last that was taken
            "rows",
        )
    ]
    + skipping.FIELDS
)


def most_rows(samples: int) -> int:
    """The most rows that `screen` writes for so many samples."""
    return 4 * samples + 4


def new_intake() -> Records:
    """An intake that holds no sample. It needs a `set_battery`."""
    intake = np.zeros(1, INTAKE)
    intake["held_s"] = math.nan
    return intake


def possible_voltages(model: Model) -> tuple[float, float]:
    """The range outside which a cell's voltage is taken for a fault."""
    return _LOWEST_SHARE * model.voltage_range_v[0], _HIGHEST_SHARE * model.voltage_range_v[1]


def set_battery(intake: Records, model: Model, mends: bool) -> None:
    """Give the intake the battery's size and limits, and say whether it `mends` a reversed or stuck current."""
    intake["mends"] = mends
    for name in ("counted_soc", "held_c_rate", "held_soc"):
        intake[name] *= intake["capacity_ah"] / model.capacity_ah
    intake["capacity_ah"], intake["series"] = model.capacity_ah, model.series
    intake["lowest_v"], intake["highest_v"] = possible_voltages(model)
    intake["cut_off_v"] = _CUT_OFF_SHARE * model.voltage_range_v[1]


def findings(intake: Record, sensors: Record) -> Iterator[Finding]:
    """The faults of the clock and the sensors that last."""
    if intake["frozen"]:
        yield Note.FROZEN_CLOCK, 0, float(intake["sharing"])
    if intake["impossible"] and sensors["blind_s"] > _GLITCH_S:
        yield Note.IMPOSSIBLE_VOLTAGE, 0, math.nan
    if sensors["stuck_voltage_s"]:
        yield Note.STUCK_VOLTAGE, 0, float(sensors["stuck_voltage_s"])
    if sensors["modulus_a"]:
        yield Note.WRAPPED_CURRENT, 0, float(sensors["modulus_a"])


@kernel
def screen(
    intakes: Records,
    clocks: Records,
    all_sensors: Records,
    correct_every: int,
    samples: Floats,
    rows: Floats,
    steps: Floats,
    notes: Floats,
) -> bool:
    """Write the filter's rows, and each sample's step and notes. True if any step has WOKE or WRAPPED_S."""
    intake, clock, sensors = intakes[0], clocks[0], all_sensors[0]
    intake["rows"], unusual = 0.0, False
    for n in range(len(samples)):
        voltage_v, temperature_c = samples[n, Sample.VOLTAGE_V] / intake["series"], samples[n, Sample.TEMPERATURE_C]
        time_s, current_a = samples[n, Sample.TIME_S], samples[n, Sample.CURRENT_A]
        sample, ohm_ah = (time_s, current_a, voltage_v), sensing.step_resistance(sensors)
        c_rate = unwrap(sensors, sample, intake["capacity_ah"], ohm_ah, notes[n]) / intake["capacity_ah"]
        if not POSSIBLE_TEMPERATURES_C[0] < temperature_c < POSSIBLE_TEMPERATURES_C[1]:
            temperature_c = math.nan
        taken = False
        if abs(time_s) <= MAX_TIME_S and abs(c_rate) <= MAX_C_RATE:
            if time_s > intake["held_s"]:
                _release(intake, clock, sensors, rows, notes[n])
            dt_s = _place(intake, clock, sensors, time_s, c_rate, voltage_v, temperature_c, rows, notes[n])
            taken = dt_s >= 0.0
            if taken:
                _take(intake, clock, sensors, time_s, dt_s, c_rate, voltage_v, temperature_c, rows, notes[n])
                if int(intake["samples"] - 1.0) % correct_every:
                    rows[int(intake["rows"]) - 1, Input.VOLTAGE_V] = math.nan
        else:
            notes[n, Note.INVALID] = 1.0
            c_rate = c_rate if abs(c_rate) <= MAX_C_RATE else math.nan
            skipping.skip_invalid(intake, clock, time_s, c_rate, sensors["peak_c_rate"])
        step = steps[n]
        _describe(intake, clock, sensors, taken, correct_every > 1, step)
        if notes[n, Note.GAP] and step[Step.COMING_GAP_S] and intake["lowest_v"] <= voltage_v <= intake["highest_v"]:
            step[Step.WOKE], step[Step.WOKE_C_RATE], step[Step.WOKE_V] = 1.0, c_rate, voltage_v
            step[Step.WOKE_TEMPERATURE_C] = temperature_c
        unusual |= step[Step.WOKE] + step[Step.WRAPPED_S] > 0.0
    return unusual


@kernel
def catch_up(
    intakes: Records,
    clocks: Records,
    all_sensors: Records,
    time_s: float,
    counted_soc: float,
    samples: float,
    rows: Floats,
    steps: Floats,
    notes: Floats,
) -> None:
    """As `screen`, for samples of which only the last time, the net charge and the number are known."""
    intake, clock, sensors = intakes[0], clocks[0], all_sensors[0]
    intake["rows"] = 0.0
    if time_s >= intake["held_s"]:
        _release(intake, clock, sensors, rows, notes[0])
    dt_s = time_s - clock["now_s"]
    if dt_s > 0.0:
        c_rate = min(max((counted_soc - intake["counted_soc"]) / soc_change(1.0, dt_s), -MAX_C_RATE), MAX_C_RATE)
        # One long row would be taken for a slow logger's, whose current is a poor guide to the charge.
        pieces = int(min(max(samples - intake["samples"], 1.0), len(rows) - intake["rows"]))
        for _ in range(pieces):
            _write(intake, rows, dt_s / pieces, c_rate, math.nan, intake["temperature_c"])
        # No landmark is left: one with other values would make a repeat of this sample look like a new clock.
        clock["now_s"], sensors["c_rate"], sensors["voltage_v"] = time_s, c_rate, math.nan
    intake["samples"], intake["held_s"] = samples, math.nan
    skipping.end(intake, clock, time_s, math.nan)
    _describe(intake, clock, sensors, False, False, steps[0])


@inline
def _describe(intake: Record, clock: Record, sensors: Record, taken: bool, thinned: bool, step: Floats) -> None:
    held = not math.isnan(intake["held_s"])
    step[Step.ROWS], step[Step.TAKEN], step[Step.WOKE] = intake["rows"], taken, 0.0
    step[Step.HELD_SOC] = intake["held_soc"] if held else 0.0
    step[Step.COMING_GAP_S] = intake["held_gap_s"] if held else 0.0
    step[Step.SKIPPED_SOC] = skipping.reach(intake)
    step[Step.FAULTY] = thinned or intake["impossible"] > 0.0 or sensing.is_faulty(sensors)
    step[Step.COUNTED_SOC], step[Step.COUNTED_TO_S] = intake["counted_soc"], clock["now_s"]
    step[Step.REVERSED], step[Step.STUCK] = (
        intake["mends"] * sensing.is_reversed(sensors),
        sensors["stuck_current_s"] > 0.0,
    )
    step[Step.WRAPPED_S], sensors["wrapped_s"] = sensors["wrapped_s"], 0.0
    step[Step.SAMPLES], step[Step.ELAPSED_S] = intake["samples"] + held, intake["elapsed_s"]


@inline
def _place(
    intake: Record,
    clock: Record,
    sensors: Record,
    time_s: float,
    c_rate: float,
    voltage_v: float,
    temperature_c: float,
    rows: Floats,
    notes: Floats,
) -> float:
    """The interval to count with a sample, or -1 if the sample is skipped or held."""
    dt_s: float = time_s - clock["now_s"]
    if math.isnan(dt_s):
        return 0.0
    value = _value(c_rate, voltage_v)
    if dt_s == 0.0 or time_s == intake["held_s"]:
        notes[Note.REPEATED] = 1.0
        skipping.share_stamp(intake, clock, time_s, c_rate, value, notes)
        return -1.0
    if dt_s < 0.0 and timing.was_taken(clock, time_s, value):
        notes[Note.REPEATED] = 1.0
        skipping.repeat(intake)
        return -1.0
    if dt_s < 0.0:
        if not timing.proves_new_clock(clock, time_s, c_rate, value):
            notes[Note.LATE] = -dt_s
            follows_on = sensing.voltage_follows_on(sensors, c_rate, voltage_v, _UNCHANGED_V)
            skipping.skip_late(intake, clock, time_s, c_rate, value, follows_on)
            return -1.0
        # The run's samples were skipped as they came, so their charge is counted now.
        notes[Note.NEW_CLOCK] = clock["run_from_s"] - clock["now_s"]
        _change_clock(intake, clock, sensors, c_rate, voltage_v, rows)
        run_s = time_s - clock["run_from_s"]
        _write(intake, rows, run_s, clock["run_soc"] / soc_change(1.0, run_s), math.nan, temperature_c)
        intake["samples"] += clock["run_samples"] - 1.0
        intake["held_s"] = math.nan
        return 0.0
    if time_s < intake["held_s"]:
        notes[Note.WILD_TIME] = intake["held_s"] - time_s
        intake["held_s"] = math.nan
    if timing.is_ordinary(clock, dt_s, sensors["c_rate"], c_rate):
        return dt_s
    intake["held_s"], intake["held_c_rate"] = time_s, c_rate
    intake["held_voltage_v"], intake["held_temperature_c"] = voltage_v, temperature_c
    intake["held_soc"] = soc_change(c_rate, dt_s) if timing.can_bridge(dt_s, sensors["c_rate"], c_rate) else 0.0
    intake["held_gap_s"] = timing.unknown_s(dt_s, sensors["c_rate"], c_rate) if dt_s <= timing.LONGEST_GAP_S else 0.0
    if intake["held_gap_s"]:
        notes[Note.GAP] = dt_s
    skipping.skip(intake, clock, time_s, c_rate, value, 0.0)  # until the next sample bears it out
    return -1.0


@kernel
def _release(intake: Record, clock: Record, sensors: Record, rows: Floats, notes: Floats) -> None:
    """Take the held sample, whose time a later one has confirmed."""
    time_s, c_rate = intake["held_s"], intake["held_c_rate"]
    voltage_v, temperature_c = intake["held_voltage_v"], intake["held_temperature_c"]
    dt_s, intake["held_s"] = time_s - clock["now_s"], math.nan
    if dt_s > timing.LONGEST_GAP_S:
        notes[Note.NEW_CLOCK] = dt_s
        _change_clock(intake, clock, sensors, c_rate, voltage_v, rows)
    elif intake["held_gap_s"]:
        clock["gap_from_s"], clock["gap_to_s"] = clock["now_s"], time_s
        _write(intake, rows, intake["held_gap_s"], math.nan, math.nan, temperature_c)
    counted_s = dt_s if timing.can_bridge(dt_s, sensors["c_rate"], c_rate) else 0.0
    _take(intake, clock, sensors, time_s, counted_s, c_rate, voltage_v, temperature_c, rows, notes)


@inline
def _change_clock(
    intake: Record, clock: Record, sensors: Record, c_rate: float, voltage_v: float, rows: Floats
) -> None:
    """The two clocks say nothing of how long the logger was off, so the voltage has to."""
    unchanged = sensing.voltage_follows_on(sensors, c_rate, voltage_v, _UNCHANGED_V)
    _write(intake, rows, _RESTART_S if unchanged else _UNKNOWN_OUTAGE_S, math.nan, math.nan, math.nan)
    timing.restart(clock)


@kernel
def _take(
    intake: Record,
    clock: Record,
    sensors: Record,
    time_s: float,
    dt_s: float,
    c_rate: float,
    voltage_v: float,
    temperature_c: float,
    rows: Floats,
    notes: Floats,
) -> None:
    lost_s = skipping.end(intake, clock, time_s, _value(c_rate, voltage_v))
    if lost_s > 0.0:
        _write(intake, rows, lost_s, math.nan, math.nan, temperature_c)
    timing.tick(clock, time_s, _value(c_rate, voltage_v))
    if not math.isnan(voltage_v):
        intake["impossible"] = not intake["lowest_v"] <= voltage_v <= intake["highest_v"]
        if intake["impossible"]:
            notes[Note.IMPOSSIBLE_VOLTAGE] = voltage_v + 1e-300  # so that a reading of zero is a note too
            voltage_v = math.nan
    was_charging = sensors["voltage_v"] > intake["cut_off_v"] and sensors["c_rate"] >= 0.0
    c_rate, voltage_v = sensing.check(sensors, dt_s, c_rate, voltage_v, notes)
    if was_charging and notes[Note.VOLTAGE_SPIKE] > 0.0:
        notes[Note.VOLTAGE_SPIKE] = 0.0  # a BMS has ended the charge, and the charger's own voltage showed
    if intake["mends"] and sensors["stuck_current_s"]:
        c_rate = voltage_v = math.nan
    elif intake["mends"] and sensing.is_reversed(sensors):
        c_rate = -c_rate
    _write(intake, rows, dt_s, c_rate, voltage_v, temperature_c)
    rows[int(intake["rows"]) - 1, Input.STUCK] = sensors["stuck_current_s"] > 0.0
    intake["samples"], intake["temperature_c"] = intake["samples"] + 1.0, temperature_c


@inline
def _write(intake: Record, rows: Floats, dt_s: float, c_rate: float, voltage_v: float, temperature_c: float) -> None:
    row = int(intake["rows"])
    rows[row, Input.DT_S], rows[row, Input.C_RATE], rows[row, Input.STUCK] = dt_s, c_rate, 0.0
    rows[row, Input.VOLTAGE_V], rows[row, Input.TEMPERATURE_C] = voltage_v, temperature_c
    intake["rows"] += 1.0
    intake["elapsed_s"] += dt_s
    intake["counted_soc"] += 0.0 if math.isnan(c_rate) else soc_change(c_rate, dt_s)


@inline
def _value(c_rate: float, voltage_v: float) -> float:
    """One number that tells a sample from another with the same time."""
    return c_rate + (math.pi * voltage_v if abs(voltage_v) < 1e6 else 0.0)
