"""A bounded summary of a battery's life: its recent use without a break, and the rare rows of all before.

A row is a stretch of like samples. The circuit is linear in its `terms`, so their means say all that the mean
voltage can teach.
"""

import functools
import math
from typing import Any

import numpy as np

from estimator.filters.base import Input, Output
from estimator.filters.circuit.ends import knee_sd
from estimator.filters.circuit.gaps import LONG_GAP_S
from estimator.intake.screening import Step
from estimator.records import Record, Records, State, take
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.kernels import inline, kernel
from twin.models import equations
from twin.models.charge import soc_change
from twin.models.circuit import CircuitModel
from twin.models.equations import RESISTANCE, ROOM_C, Circuit

RECENT_ROWS, SPARE_ROWS, RARE_ROWS = 2000, 256, 800  # they bound the memory, and the time of a refit
HYSTERESIS_RATES = (8.0, 20.0, 50.0)  # for each unit of SoC. A refit chooses the one that fits best

_SHORTEST_S, _USUAL_S, _LONGEST_S = 15.0, 60.0, 1800.0  # a row ends no sooner by charge, by load, and at rest
_ROW_SOC, _STEEP_ROW_SOC, _STEEP_SOC = 0.012, 0.004, 0.06  # the most charge in a row, and the same near an end
_CHANGE_C_RATE, _CHANGE_SHARE = 0.03, 0.25  # a change of load that starts a new row
_SETTLING_S = 600.0  # after a start or a fault, until the circuit's memory is known
_ALIASING = 0.5  # how far the current strays between slow samples, over how far it moves across them
_GAP_C_RATE = 0.3  # the most that is taken to flow in a short gap
_UNKNOWN_GAP_S = -86_400.0  # see "gap_s"
# The kinds of use of which the rare rows keep the newest: by SoC, temperature and C-rate.
_SOC_BINS, _KELVIN_BIN, _LOAD_EDGES = 40, 8.0, (-1.0, -0.3, -0.05, -0.005, 0.005, 0.05, 0.3, 1.0)

_TALLY = (
    "rows",  # in `recent`; the next one is open
    "dropped",  # rows that have left `recent`, so that a row keeps its number
    "throughput",  # in capacities, charge and discharge alike
    "counted_soc",  # as the intake counts it
    "elapsed_s",
    "trusted_s",  # since the start, or the last fault
    "last_c_rate",
    "full_seen",
    "empty_sd",  # of the best measurement of empty; zero before any
    "empty_soc",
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
        "soc",  # at its end: the filter's, until a label takes its place
        "anchored",  # 1 if full had been seen when that was written
        "fade",  # the rated capacity over the battery's, as then believed
        "fade_sd",
        "end_soc",  # shown by full or empty at its end
        "end_sd",  # zero if neither was seen
    )
    arrays = [("terms", "f4", 2 * branches + 2), ("hysteresis", "f4", len(HYSTERESIS_RATES))]
    row = np.dtype([*((name, "f4") for name in names), *arrays, *((name, "f4") for name in later)])
    memory = [("memory", "f8", 1 + 2 * branches), ("hysteresis", "f8", len(HYSTERESIS_RATES))]
    return row, np.dtype([*((name, "f8") for name in _TALLY), *memory])


class History:
    """What a battery has done. `room` is the number of recent rows that it keeps."""

    def __init__(self, model: CircuitModel, room: int = RECENT_ROWS) -> None:
        row, tally = _types(len(model.time_constants_s))
        self._circuit, self._room = tuple(model.circuit), room
        self._recent, self._rare = np.zeros(room + SPARE_ROWS, row), np.zeros(0, row)
        self._open, self.tally = np.zeros(1, _doubled(row)), np.zeros(1, tally)

    def record(self, steps: Floats, rows: Floats, outputs: Floats) -> None:
        """Take the filter's rows for some samples, and what it made of them.

        Args:
            steps: The intake's `Step` for each sample.
            rows: The filter's rows of `Input` for those samples.
            outputs: What the filter made of each row.
        """
        _record(self.tally, self._open, self._recent, self._circuit, steps, rows, outputs)

    def count(self, name: str) -> float:
        """One figure of the tally."""
        return float(self.tally[name][0])

    @property
    def recent(self) -> Records:
        """The rows since the oldest that is kept, in order."""
        return self._recent[: int(self.count("rows"))]

    @property
    def rare(self) -> Records:
        """Older rows, in order: the newest of each mix of SoC, temperature and load."""
        return self._rare

    def make_room(self) -> None:
        """Once `recent` is full, move its oldest eighth among the rare rows."""
        rows = self.recent
        if len(rows) < self._room:
            return
        leaving = len(rows) - self._room * 7 // 8
        self._rare = _rarest(np.concatenate([self._rare, rows[:leaving][rows["readings"][:leaving] > 0]]))
        self._recent[: len(rows) - leaving] = rows[leaving:].copy()
        self.tally["rows"] -= leaving
        self.tally["dropped"] += leaving

    def relabel(self, first: int, soc: Floats, fade: Floats, fade_sd: float, anchored: bool) -> None:
        """Write labels for the rows from number `first`, as far as they are still recent.

        Args:
            first: The number of the first row, counted over the battery's life.
            soc: At the end of each row, from 0 to 1.
            fade: The rated capacity over the battery's, in each row.
            fade_sd: Its standard deviation, as a share.
            anchored: Whether the labels go back to a full battery.
        """
        gone = int(self.count("dropped")) - first
        rows = self.recent[: max(len(soc) - gone, 0)] if gone >= 0 else self.recent[:0]
        rows["soc"], rows["fade"] = soc[gone:][: len(rows)], fade[gone:][: len(rows)]
        rows["fade_sd"], rows["anchored"] = np.minimum(rows["fade_sd"], fade_sd), anchored

    def bridge(self, counted_soc: float, elapsed_s: float) -> None:
        """Go on at a later state of the intake. Of the time between, only the net charge is known.

        Args:
            counted_soc: The intake's net charge so far, in capacities.
            elapsed_s: The time that its samples have covered.
        """
        seconds, charge = elapsed_s - self.count("elapsed_s"), counted_soc - self.count("counted_soc")
        if seconds == 0.0:
            return
        known = 0.0 < seconds <= 4 * _LONGEST_S and math.isfinite(charge)
        opened = self._open[0]
        opened["readings"] = self.tally["trusted_s"] = 0.0
        for name in ("voltage_v", "temperature_c", "charge_so_far", "terms", "hysteresis"):
            opened[name] = 0.0
        if known:
            opened["seconds"] += seconds
            opened["offset_h"] += seconds / 3600.0
            opened["charge"] += charge
        else:
            opened["gap_s"] = _UNKNOWN_GAP_S
        self.tally["counted_soc"], self.tally["elapsed_s"] = counted_soc, elapsed_s

    def break_off(self) -> None:
        """What comes next does not follow on from what has been."""
        if self._open["seconds"][0]:
            _close(self.tally[0], self._open[0], self._recent)
        self._open["gap_s"], self.tally["trusted_s"] = _UNKNOWN_GAP_S, 0.0

    def note_full(self, soc: float, deviation: float) -> None:
        """End the open row at its next sample, with this SoC and standard deviation, both from 0 to 1, as its end."""
        self._open["end_soc"], self._open["end_sd"], self.tally["full_seen"] = soc, deviation, 1.0

    def drop(self, seconds: float) -> None:
        """Forget the last so many seconds. What comes next does not follow on."""
        self.break_off()
        rows = self.recent
        ends_ago_s = np.cumsum(np.r_[0.0, (rows["seconds"] + np.abs(rows["gap_s"]))[:0:-1]])[: len(rows)]
        gone = int(np.count_nonzero(ends_ago_s < seconds))
        self.tally["rows"] -= gone
        self.tally["dropped"] += gone

    def clear(self) -> None:
        """Forget all that the battery has done."""
        self.drop(math.inf)
        self._rare = self._rare[:0]
        for name in ("throughput", "full_seen", "empty_sd", "empty_soc"):
            self.tally[name] = 0.0

    def state(self) -> State:
        """The live arrays."""
        return {"tally": self.tally, "open": self._open, "recent": self.recent, "rare": self._rare}

    def restore(self, state: State) -> None:
        """Go on from a `state`, on a new history. Raises PacktwinError if it is damaged."""
        recent, rare = (state.get(name, np.zeros(())) for name in ("recent", "rare"))
        if recent.ndim != 1 or rare.ndim != 1 or len(recent) > len(self._recent) or len(rare) > RARE_ROWS:
            raise PacktwinError("the saved history is damaged.")
        take("tally", self.tally, state.get("tally"))
        self.tally["rows"], self._rare = len(recent), np.zeros(len(rare), self._rare.dtype)
        for name, array in self.state().items():
            if name != "tally":
                take(name, array, state.get(name))
            if not all(np.isfinite(array[field]).all() for field in array.dtype.names or ()):
                raise PacktwinError("the saved history is damaged.")


@functools.cache
def _doubled(row: np.dtype[np.void]) -> np.dtype[np.void]:
    """The open row holds sums of thousands of samples, which single precision would spoil."""
    return np.dtype([(name, "f8", row[name].shape) for name in row.names or ()])


def _rarest(rows: Records) -> Records:
    """The newest row of every kind, then the second newest, and so on while there is room."""
    load = np.digitize(rows["charge"] * 3600.0 / np.maximum(rows["seconds"], 1.0), _LOAD_EDGES)
    soc = np.clip(rows["soc"], 0.0, 1.0)
    place = np.floor(_SOC_BINS * (np.arcsin(np.sqrt(soc)) * 2 / np.pi))  # finer towards both ends
    kinds = np.column_stack([place, rows["temperature_c"] // _KELVIN_BIN, load])[::-1]
    kind = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(kind, kind="stable")
    rank = np.empty(len(rows), np.int64)
    rank[order] = np.arange(len(rows)) - np.searchsorted(kind[order], kind[order])
    newest_first = np.argsort(rank, kind="stable")[:RARE_ROWS]
    return rows[np.sort(len(rows) - 1 - newest_first)]


@kernel
def _record(
    tallies: Records,
    opens: Records,
    recent: Records,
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
            tally["elapsed_s"] += dt_s
            if steps[n, Step.MISCOUNTED]:
                tally["trusted_s"] = 0.0
            elif math.isnan(reading):
                _skip(tally, opened, recent, dt_s)
            else:
                tally["trusted_s"] = 0.0 if steps[n, Step.FAULTY] else tally["trusted_s"] + dt_s
                equations.terms(circuit, tally["memory"], c_rate, drive, terms)
                opened["sample"] = steps[n, Step.SAMPLES]
                _add(tally, opened, rows[row], output, c_rate, terms)
                if _is_complete(opened, c_rate):
                    _close(tally, opened, recent)
            row += 1
        tally["counted_soc"] = steps[n, Step.COUNTED_SOC]


@inline
def _add(tally: Record, opened: Record, row: Floats, output: Floats, c_rate: float, terms: Floats) -> None:
    dt_s, reading, voltage_v = row[Input.DT_S], row[Input.C_RATE], row[Input.VOLTAGE_V]
    charge, hysteresis = soc_change(c_rate, dt_s), tally["hysteresis"]
    for k in range(len(hysteresis)):
        hysteresis[k] = min(max(hysteresis[k] + HYSTERESIS_RATES[k] * charge, -1.0), 1.0)
    tally["throughput"] += abs(charge)
    opened["seconds"] += dt_s
    opened["charge"] += soc_change(reading, dt_s)
    opened["offset_h"] += dt_s / 3600.0 * (reading != 0.0)
    opened["uncounted"] += soc_change(_ALIASING * (c_rate - tally["last_c_rate"]), max(dt_s - 1.0, 0.0)) ** 2
    tally["last_c_rate"] = c_rate
    opened["soc"], opened["anchored"] = output[Output.SOC], tally["full_seen"]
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
    soc, deviation = output[Output.END_SOC], output[Output.END_SD]
    if not math.isnan(soc):
        opened["end_soc"], opened["end_sd"] = soc, deviation
        whole = math.hypot(deviation, knee_sd(soc))
        if soc > 0.5:
            tally["full_seen"] = 1.0
        elif not 0.0 < tally["empty_sd"] < whole:
            tally["empty_soc"], tally["empty_sd"] = soc, whole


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
def _skip(tally: Record, opened: Record, recent: Records, dt_s: float) -> None:
    if dt_s < LONG_GAP_S:
        opened["uncounted"] += soc_change(min(abs(tally["last_c_rate"]) + _CHANGE_C_RATE, _GAP_C_RATE), dt_s) ** 2
        return
    if opened["seconds"]:
        _close(tally, opened, recent)
    opened["gap_s"] += math.copysign(dt_s, opened["gap_s"])


@kernel
def _close(tally: Record, opened: Record, recent: Records) -> None:
    if tally["rows"] >= len(recent):
        return  # it stays open, and goes on counting, until there is room
    row, readings = recent[int(tally["rows"])], max(opened["readings"], 1.0)
    tally["rows"] += 1.0
    row["seconds"], row["charge"], row["offset_h"] = opened["seconds"], opened["charge"], opened["offset_h"]
    row["uncounted"], row["gap_s"], row["readings"] = opened["uncounted"], opened["gap_s"], opened["readings"]
    row["voltage_v"], row["temperature_c"] = opened["voltage_v"] / readings, opened["temperature_c"] / readings
    row["charge_so_far"], row["sample"] = opened["charge_so_far"] / readings, opened["sample"]
    row["soc"], row["anchored"] = opened["soc"], opened["anchored"]
    row["fade"], row["fade_sd"] = opened["fade"], opened["fade_sd"]
    row["end_soc"], row["end_sd"] = opened["end_soc"], opened["end_sd"]
    for k in range(len(opened["terms"])):
        row["terms"][k], opened["terms"][k] = opened["terms"][k] / readings, 0.0
    for k in range(len(opened["hysteresis"])):
        row["hysteresis"][k], opened["hysteresis"][k] = opened["hysteresis"][k] / readings, 0.0
    opened["seconds"] = opened["charge"] = opened["offset_h"] = opened["uncounted"] = opened["gap_s"] = 0.0
    opened["readings"] = opened["voltage_v"] = opened["temperature_c"] = opened["charge_so_far"] = 0.0
    opened["end_soc"] = opened["end_sd"] = 0.0
