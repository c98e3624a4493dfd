"""A summary of a battery's logs, and the estimator that writes it.

A row is a stretch of like samples. The circuit is linear in its `terms`, so their means say all that the mean
voltage can teach.
"""

import functools
import math
from typing import Any

import numpy as np

from estimator.block import Block
from estimator.filters.base import Input, Output
from estimator.intake.screening import Step
from estimator.learning.pipeline import LearningPipeline
from estimator.records import Record, Records
from estimator.results import ENDS
from twin.arrays import Floats
from twin.kernels import inline, kernel
from twin.models import equations
from twin.models.charge import soc_change
from twin.models.circuit import CircuitModel
from twin.models.equations import RESISTANCE, ROOM_C, Circuit

HYSTERESIS_RATES = (8.0, 20.0, 50.0)  # for each unit of SoC. The smoother chooses the one that fits best
GIVEN_HEALTH_SD = 0.07  # of the capacity about the one that is given, as a share

_SHORTEST_S, _USUAL_S, _LONGEST_S = 15.0, 60.0, 1800.0  # a row ends no sooner by charge, by load, and at rest
_ROW_SOC, _STEEP_ROW_SOC, _STEEP_SOC = 0.012, 0.004, 0.06  # the most charge in a row, and the same near an end
_CHANGE_C_RATE, _CHANGE_SHARE = 0.03, 0.25  # a change of load that starts a new row
_SETTLING_S = 600.0  # after a start or a fault, until the circuit's memory is known
_ALIASING = 0.5  # how far the current strays between slow samples, over how far it moves across them
_GAP_C_RATE = 0.3  # the most that is taken to flow in a short gap
_LONG_GAP_S = 300.0
_UNKNOWN_GAP_S = -86_400.0  # see "gap_s"
_TALLY = (
    "rows",  # that are closed
    "trusted_s",  # since the start, or the last fault
    "last_c_rate",
)


@functools.cache
def _types(branches: int) -> tuple[np.dtype[np.void], np.dtype[np.void]]:
    names = (
        "seconds",
        "charge",  # as it was measured, in capacities
        "offset_h",  # the time in which the sensor's offset counts
        "uncounted",  # the variance of the charge that passed unseen
        "gap_s",  # of a long gap just before the row; negative if the battery may have done anything in it
        "readings",  # zero if its voltage is missing or not to be trusted. The next five are means over them
        "voltage_v",
        "temperature_c",
        "charge_so_far",
    )
    later = (
        "sample",  # the number of its last
        "soc",  # at its end: by the filter
        "fade",  # the rated capacity over the battery's, as then believed. Stored histories have this name
        "fade_sd",
        "end_soc",  # shown by full or empty at its end
        "end_sd",  # zero if neither was seen
    )
    arrays = [("terms", "f8", 2 * branches + 2), ("hysteresis", "f8", len(HYSTERESIS_RATES))]
    row = np.dtype([*((name, "f8") for name in names), *arrays, *((name, "f8") for name in later)])
    memory = [("memory", "f8", 1 + 2 * branches), ("hysteresis", "f8", len(HYSTERESIS_RATES))]
    return row, np.dtype([*((name, "f8") for name in _TALLY), *memory])


class Historian(LearningPipeline):
    """An estimator that keeps a history of the `samples` that it is going to be given."""

    def __init__(self, family: CircuitModel, initial_soc: float | None, samples: int) -> None:
        super().__init__(family, initial_soc=initial_soc)
        row, tally = _types(len(family.time_constants_s))
        self._circuit = tuple(family.circuit)
        self._rows, self._open, self._tally = np.zeros(samples + 1, row), np.zeros(1, row), np.zeros(1, tally)

    @property
    def history(self) -> Records:
        """The rows so far, in order."""
        return self._rows[: int(self._tally["rows"][0])]

    def break_off(self) -> None:
        """What comes next does not follow on from what has been."""
        if self._open["seconds"][0]:
            _close(self._tally[0], self._open[0], self._rows)
        self._open["gap_s"], self._tally["trusted_s"] = _UNKNOWN_GAP_S, 0.0

    def _conclude(self, block: Block, cells_v: Floats, cell_soc: Floats) -> None:
        _record(self._tally, self._open, self._rows, self._circuit, block.steps, block.rows, block.outputs)
        super()._conclude(block, cells_v, cell_soc)


@kernel
def _record(
    tallies: Records,
    opens: Records,
    history: Records,
    parameters: tuple[Any, ...],
    steps: Floats,
    rows: Floats,
    outputs: Floats,
) -> None:
    tally, opened, circuit, row = tallies[0], opens[0], Circuit(*parameters), 0
    decay, terms = np.empty(len(circuit.time_constants_s)), np.empty(circuit.tables.shape[2])
    for n in range(len(steps)):
        while row < steps[n, Step.ROWS]:
            dt_s, reading, output = rows[row, Input.DT_S], rows[row, Input.C_RATE], outputs[row]
            c_rate = reading - output[Output.OFFSET] if abs(reading) > 0.0 else 0.0
            drive = equations.kinetic_drive(circuit, c_rate)
            if row == 0 or dt_s != rows[row - 1, Input.DT_S]:
                equations.decays(circuit, dt_s, decay)
            equations.advance(circuit, tally["memory"], decay, c_rate, drive, dt_s)
            if math.isnan(reading):
                _skip(tally, opened, history, dt_s)
            else:
                faulty = steps[n, Step.FAULTY] or output[Output.REVERSED] + output[Output.BLIND] > 0.5
                tally["trusted_s"] = 0.0 if faulty else tally["trusted_s"] + dt_s
                equations.terms(circuit, tally["memory"], c_rate, drive, terms)
                opened["sample"] = steps[n, Step.SAMPLES]
                _add(tally, opened, rows[row], output, c_rate, terms)
                if _is_complete(opened, c_rate):
                    _close(tally, opened, history)
            row += 1


@inline
def _add(tally: Record, opened: Record, row: Floats, output: Floats, c_rate: float, terms: Floats) -> None:
    dt_s, reading, voltage_v = row[Input.DT_S], row[Input.C_RATE], row[Input.VOLTAGE_V]
    charge, hysteresis = soc_change(c_rate, dt_s), tally["hysteresis"]
    for k in range(len(hysteresis)):
        hysteresis[k] = min(max(hysteresis[k] + HYSTERESIS_RATES[k] * charge, -1.0), 1.0)
    opened["seconds"] += dt_s
    opened["charge"] += soc_change(reading, dt_s)
    opened["offset_h"] += dt_s / 3600.0 * (reading != 0.0)
    opened["uncounted"] += soc_change(_ALIASING * (c_rate - tally["last_c_rate"]), max(dt_s - 1.0, 0.0)) ** 2
    tally["last_c_rate"] = c_rate
    opened["soc"] = output[Output.SOC]
    # What the filter makes of the capacity from the family's curve alone is a poorer guess than the user's.
    opened["fade"], opened["fade_sd"] = 1.0, GIVEN_HEALTH_SD
    if output[Output.CAPACITY_SOURCE] == ENDS:
        opened["fade"], opened["fade_sd"] = 1.0 / output[Output.CAPACITY], output[Output.CAPACITY_SD]
    if tally["trusted_s"] >= _SETTLING_S and not math.isnan(voltage_v):
        opened["readings"] += 1.0
        opened["voltage_v"] += voltage_v
        opened["temperature_c"] += ROOM_C if math.isnan(row[Input.TEMPERATURE_C]) else row[Input.TEMPERATURE_C]
        opened["charge_so_far"] += opened["charge"]
        for k in range(len(opened["terms"])):
            opened["terms"][k] += terms[RESISTANCE + k]
        for k in range(len(hysteresis)):
            opened["hysteresis"][k] += hysteresis[k]
    if not math.isnan(output[Output.END_SOC]):
        opened["end_soc"], opened["end_sd"] = output[Output.END_SOC], output[Output.END_SD]


@inline
def _is_complete(opened: Record, c_rate: float) -> bool:
    seconds = opened["seconds"]
    if opened["end_sd"] or seconds >= _LONGEST_S:
        return True
    most = _ROW_SOC if _STEEP_SOC < opened["soc"] < 1.0 - _STEEP_SOC else _STEEP_ROW_SOC
    mean = opened["charge"] * 3600.0 / max(seconds, 1.0)
    changed = seconds >= _USUAL_S and abs(c_rate - mean) > _CHANGE_C_RATE + _CHANGE_SHARE * abs(mean)
    return bool(changed or (seconds >= _SHORTEST_S and abs(opened["charge"]) >= most))


@inline
def _skip(tally: Record, opened: Record, history: Records, dt_s: float) -> None:
    if dt_s < _LONG_GAP_S:
        opened["uncounted"] += soc_change(min(abs(tally["last_c_rate"]) + _CHANGE_C_RATE, _GAP_C_RATE), dt_s) ** 2
        return
    if opened["seconds"]:
        _close(tally, opened, history)
    opened["gap_s"] += math.copysign(dt_s, opened["gap_s"])


@kernel
def _close(tally: Record, opened: Record, history: Records) -> None:
    if tally["rows"] >= len(history):
        return  # it stays open, and goes on counting
    row, readings = history[int(tally["rows"])], max(opened["readings"], 1.0)
    tally["rows"] += 1.0
    row["seconds"], row["charge"], row["offset_h"] = opened["seconds"], opened["charge"], opened["offset_h"]
    row["uncounted"], row["gap_s"], row["readings"] = opened["uncounted"], opened["gap_s"], opened["readings"]
    row["voltage_v"], row["temperature_c"] = opened["voltage_v"] / readings, opened["temperature_c"] / readings
    row["charge_so_far"], row["sample"] = opened["charge_so_far"] / readings, opened["sample"]
    row["soc"] = opened["soc"]
    row["fade"], row["fade_sd"] = opened["fade"], opened["fade_sd"]
    row["end_soc"], row["end_sd"] = opened["end_soc"], opened["end_sd"]
    for k in range(len(opened["terms"])):
        row["terms"][k], opened["terms"][k] = opened["terms"][k] / readings, 0.0
    for k in range(len(opened["hysteresis"])):
        row["hysteresis"][k], opened["hysteresis"][k] = opened["hysteresis"][k] / readings, 0.0
    opened["seconds"] = opened["charge"] = opened["offset_h"] = opened["uncounted"] = opened["gap_s"] = 0.0
    opened["readings"] = opened["voltage_v"] = opened["temperature_c"] = opened["charge_so_far"] = 0.0
    opened["end_soc"] = opened["end_sd"] = 0.0
