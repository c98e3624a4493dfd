"""Readings beyond the chemistry's limits or the owner's, and a low SoC.

An alarm needs two samples and some seconds beyond its limit, so that neither a glitch nor a pulse raises one. It ends
once the reading has been well inside for a minute.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from estimator.events import Finding, Note
from estimator.intake.screening import Step
from estimator.records import Record
from estimator.stops import Stops
from twin.arrays import Floats
from twin.kernels import inline
from twin.models.model import Model
from twin.models.series import DROPOUT_V


class _Chemistry(NamedTuple):
    """The usual limits of a data sheet."""

    min_cell_v: float = -math.inf
    max_cell_v: float = math.inf
    min_temperature_c: float = -20.0
    max_temperature_c: float = 60.0
    min_charging_c: float = -math.inf


_CHEMISTRIES = {
    "lfp": _Chemistry(2.5, 3.65, min_charging_c=0.0),
    "nmc": _Chemistry(2.5, 4.25, min_charging_c=0.0),
    "lead-acid": _Chemistry(1.7, 2.5, max_temperature_c=50.0),
}
_TOPS_V = {"lfp": (3.45, 3.75), "nmc": (4.0, 4.5)}  # by which a fitted model shows its chemistry
_ERROR_V, _STOP_ERROR_V, _ERROR_K = 0.05, 0.03, 1.0  # a charger or a sensor may be so far beyond a limit that it keeps
_LOW_SOC, _SURE_SOC = 0.1, 0.1  # and how far above its limit the SoC's interval may reach
_CHARGING_C_RATE = 0.02
_CLEARS_S, _UNREAD_S = 60.0, 3600.0  # an alarm also ends when its sensor has been missing for so long

_HIGH_V, _LOW_V, _HOT, _COLD, _COLD_CHARGING, _EMPTY = range(6)
_MEAN_HIGH_V, _MEAN_LOW_V = 6, 7  # further limits, on the mean cell
_NOTES = (
    Note.HIGH_VOLTAGE,
    Note.LOW_VOLTAGE,
    Note.HIGH_TEMPERATURE,
    Note.LOW_TEMPERATURE,
    Note.COLD_CHARGING,
    Note.LOW_SOC,
)
_NOTE_OF, _ALARMS = tuple(map(int, _NOTES)), len(_NOTES)
_RAISES_S = (10.0, 10.0, 10.0, 10.0, 30.0, 10.0)  # braking charges a battery for less than that half minute
_WELL_INSIDE = (0.03, 0.1, 2.0, 2.0, 1.0, 0.03)

FIELDS = [
    ("alarms", "f8", _ALARMS),  # 1 while each lasts
    ("alarm_samples", "f8", _ALARMS),  # in a row that speak for a change,
    ("alarm_from_s", "f8", _ALARMS),  # and the elapsed time of the first
    ("alarm_read_s", "f8", _ALARMS),
    ("alarm_figures", "f8", _ALARMS),
    ("alarm_cells", "f8", _ALARMS),  # counted from 1, or 0 for the whole battery
]


def limits_for(model: Model, stops: Stops) -> Floats:
    """The limit of each alarm, and those of the mean cell. The owner's take the place of the chemistry's."""
    return _limits(getattr(model, "family", None), *model.voltage_range_v, model.series, stops)


@functools.lru_cache(maxsize=256)  # a fleet's batteries share theirs
def _limits(family: str | None, low_v: float, high_v: float, series: int, stops: Stops) -> Floats:
    name = family or next((n for n, (a, b) in _TOPS_V.items() if a <= high_v <= b), "")
    usual = _CHEMISTRIES.get(name, _Chemistry())

    def own_or(name: str, otherwise: float) -> float:
        return otherwise if (own := getattr(stops, name)) is None else float(own)

    return np.array(
        [
            own_or("max_cell_v", max(usual.max_cell_v, high_v) + _ERROR_V),
            own_or("min_cell_v", min(usual.min_cell_v, low_v) - _ERROR_V),
            own_or("max_temperature_c", usual.max_temperature_c),
            own_or("min_temperature_c", usual.min_temperature_c - _ERROR_K),
            own_or("min_charging_c", usual.min_charging_c),
            own_or("reserve_soc", _LOW_SOC),
            own_or("max_v", math.inf) / series + _STOP_ERROR_V,
            own_or("min_v", -math.inf) / series - _STOP_ERROR_V,
        ]
    )


@inline
def watch(
    record: Record,
    limits: Floats,
    reading: tuple[float, float, float],
    cells_v: Floats,
    socs: tuple[float, float],
    step: Floats,
    notes: Floats,
) -> None:
    """Follow a sample that was taken.

    Args:
        record: The outlook's.
        limits: From `limits_for`.
        reading: Its C-rate, its mean cell's voltage in V and its temperature in °C. Each may be NaN.
        cells_v: Its cell voltages in V, of which only the sound ones are finite. It may be empty.
        socs: The SoC after it, and the top of its interval.
        step: The intake's.
        notes: Its row of `Note`s.
    """
    (c_rate, mean_v, temperature_c), now_s = reading, step[Step.ELAPSED_S]
    high_v, low_v, highest, lowest = -math.inf, math.inf, 0, 0
    for k in range(len(cells_v)):
        if DROPOUT_V < cells_v[k] < math.inf:
            if cells_v[k] > high_v:
                high_v, highest = cells_v[k], k + 1
            if cells_v[k] < low_v:
                low_v, lowest = cells_v[k], k + 1
    for alarm in range(_ALARMS):
        figure, cell = temperature_c, 0
        if alarm in (_HIGH_V, _LOW_V):
            sign, cell_v, cell = (1.0, high_v, highest) if alarm == _HIGH_V else (-1.0, low_v, lowest)
            excess = sign * (cell_v - limits[alarm]) if cell else math.nan
            by_mean = max(sign * (mean_v - limits[alarm]), sign * (mean_v - limits[_MEAN_HIGH_V + alarm]))
            # Some loggers send the cells less often than the pack, whose mean cannot clear one of them.
            is_of_a_cell = record["alarm_cells"][alarm] and (record["alarms"][alarm] or record["alarm_samples"][alarm])
            if by_mean > max(excess if cell else 0.0, 0.0) or not (cell or is_of_a_cell):
                cell_v, cell, excess = mean_v, 0, by_mean
            elif by_mean > excess:
                excess = by_mean
            figure, cell = cell_v, -1 if cell and step[Step.RANKED] else cell
        elif alarm == _EMPTY:
            figure, excess = socs[0], limits[alarm] - max(socs[0], socs[1] - _SURE_SOC)
        elif alarm == _COLD_CHARGING and not c_rate > _CHARGING_C_RATE:
            figure, excess = record["alarm_figures"][alarm], -math.inf
        else:
            excess = (temperature_c - limits[alarm]) * (1.0 if alarm == _HOT else -1.0)
        _follow(record, alarm, excess, figure, cell, now_s, notes)


@inline
def _follow(record: Record, alarm: int, excess: float, figure: float, cell: int, now_s: float, notes: Floats) -> None:
    """`excess` is how far the reading is beyond its limit, or NaN if there is none. Cell -1 has no known place."""
    lasts = record["alarms"][alarm] > 0.0
    if math.isnan(excess):
        if now_s - record["alarm_read_s"][alarm] > _UNREAD_S:
            record["alarms"][alarm] = record["alarm_samples"][alarm] = 0.0
        return
    record["alarm_read_s"][alarm] = now_s
    if excess > 0.0:
        record["alarm_figures"][alarm], record["alarm_cells"][alarm] = figure, cell
    if not (excess < -_WELL_INSIDE[alarm] if lasts else excess > 0.0):
        record["alarm_samples"][alarm] = 0.0
        return
    if not record["alarm_samples"][alarm]:
        record["alarm_from_s"][alarm] = now_s
    record["alarm_samples"][alarm] += 1.0
    waited_s = now_s - record["alarm_from_s"][alarm]
    if waited_s >= (_CLEARS_S if lasts else _RAISES_S[alarm]) and (lasts or cell <= 0 or not notes[Note.CELL]):
        record["alarms"][alarm], record["alarm_samples"][alarm] = not lasts, 0.0
        if not lasts and cell > 0:
            notes[Note.HIGH_CELL + alarm], notes[Note.CELL] = figure, cell
        elif not lasts:
            notes[_NOTE_OF[alarm]] = figure + 1e-300  # so that a reading of zero is a note too


def findings(record: Record) -> Iterator[Finding]:
    """The alarms that last, each with its last reading beyond the limit."""
    for alarm in np.flatnonzero(record["alarms"]).tolist():
        cell = max(int(record["alarm_cells"][alarm]), 0)
        yield Note(Note.HIGH_CELL + alarm) if cell else _NOTES[alarm], cell, float(record["alarm_figures"][alarm])
