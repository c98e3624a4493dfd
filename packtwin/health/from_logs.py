"""Evidence from a log: it is run through an estimator, and kept as a row for each minute."""

import math
from collections.abc import Callable

import numpy as np

from estimator.journal import MAX_WAITING
from estimator.pipeline import Pipeline
from estimator.results import Event
from packtwin.health.evidence import Evidence, Past
from packtwin.health.faults import earlier_faults, standing_faults
from twin.arrays import Flags, Floats
from twin.logs.log import POSSIBLE_TEMPERATURES_C, Log

_SLOT_S = 60.0
_LEAST_PIECES = 200  # the resistance is read after each piece of the log
_MOST_ROWS = MAX_WAITING // 2  # in a piece, so that no event is pushed out before it is taken
_LONGEST_INTERVAL_S = 7200.0  # a gap that ends the log is never confirmed, and so raises no event
_MOST_C_RATE = 100.0  # the estimator skips a sample beyond this
_ESTIMATED = ("soc", "capacity_ah", "capacity_low_ah", "capacity_high_ah")


def evidence_from(name: str, log: Log, estimator: Pipeline, advance: Callable[[float], None]) -> Evidence:
    """`advance` is told the share that is done. The log's own SoC stands for the BMS's, and no estimator sees it."""
    samples, count, events = log.samples(), len(log), list[Event]()
    columns = {name: np.empty(count) for name in (*_ESTIMATED, "resistance_ohm")}
    time_s, is_measured = np.empty(count), np.empty(count, bool)
    rows = min(math.ceil(count / _LEAST_PIECES), _MOST_ROWS)
    for first in range(0, count, rows):
        piece = slice(first, first + rows)
        found = estimator.feed(samples[piece])
        for column in _ESTIMATED:
            columns[column][piece] = getattr(found, column)
        columns["resistance_ohm"][piece] = estimator.resistance_ohm() or math.nan
        time_s[piece], is_measured[piece] = found.time_s, found.soh_source != "rated"
        events += estimator.take_events()
        advance(min(piece.stop / count, 1.0))

    unknown, most_a = np.full(count, math.nan), _MOST_C_RATE * estimator.model.capacity_ah
    columns["current_a"], columns["voltage_v"] = _within(log.current_a, -most_a, most_a), log.voltage_v
    columns["bms_soc"] = unknown if log.soc_ref is None else log.soc_ref
    heat = unknown if log.temperature_c is None else log.temperature_c
    columns["temperature_c"] = _within(heat, *POSSIBLE_TEMPERATURES_C)
    past = _by_minute(time_s, _ends_gap(time_s, events), is_measured, columns)
    faults = standing_faults({"faults": [fault.fields() for fault in estimator.faults()]})
    latest = estimator.latest() | estimator.learning()
    return Evidence(name, None, latest, past, estimator.cells(), faults, earlier_faults(events, faults))


def _within(values: Floats, lowest: float, highest: float) -> Floats:
    return np.where((lowest <= values) & (values <= highest), values, math.nan)


def _ends_gap(time_s: Floats, events: list[Event]) -> Flags:
    """Whether each sample follows a silence. It takes the estimator's word for that, as loggers may slow down."""
    dt_s = np.diff(time_s, prepend=time_s[0])
    told_s = [event.time_s for event in events if event.kind == "gap" and event.time_s is not None]
    return np.asarray(np.isin(time_s, told_s) | (dt_s > max(_LONGEST_INTERVAL_S, 3.0 * float(np.median(dt_s)))))


def _by_minute(time_s: Floats, ends_gap: Flags, is_measured: Flags, columns: dict[str, Floats]) -> Past:
    starts = np.flatnonzero(np.diff(time_s // _SLOT_S, prepend=-math.inf))
    logged_s = np.where(ends_gap, 0.0, np.diff(time_s, prepend=time_s[0]))
    means = {}
    for name, values in columns.items():
        weights = np.isfinite(values) * (logged_s + 1e-9)  # so that a sample which stands alone has a mean too
        with np.errstate(invalid="ignore"):
            sums = np.add.reduceat(np.where(weights > 0.0, values, 0.0) * weights, starts)
            means[name] = sums / np.add.reduceat(weights, starts)
    return Past(
        time_s=np.maximum.reduceat(time_s, starts),
        logged_s=np.add.reduceat(logged_s, starts),
        has_gap=np.logical_or.reduceat(ends_gap, starts),
        is_coarse=np.zeros(len(starts), bool),
        is_measured=np.logical_and.reduceat(is_measured, starts),
        **means,
    )
