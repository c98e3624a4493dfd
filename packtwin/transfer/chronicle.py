"""The history that a dashboard would have kept of past logs, had it been there."""

import math
from collections.abc import Sequence

import numpy as np

from estimator.pipeline import Pipeline
from estimator.results import Estimates
from packtwin.dashboard.history.pieces import Piece
from packtwin.dashboard.history.summaries import QUANTITIES, SOURCES, Summaries, merge, summarise
from packtwin.dashboard.history.tables import KEPT
from packtwin.dashboard.history.track import MINUTE_S, PastEvent
from packtwin.fleet.payloads import text
from twin.arrays import Floats
from twin.logs.log import Log
from twin.progress import Progress

_ROWS = 1000  # at a time, so that few events are pushed out before they are taken
_SHORTEST_GAP_S, _GAP_PACES = 60.0, 3.0  # as on a live battery's timeline
_QUARTER_S = sorted(KEPT)[1]


def chronicle(logs: Sequence[Log], estimator: Pipeline, progress: Progress) -> Piece:
    """Run a new estimator through the logs, so that each day shows what could be known by then."""
    minutes, events, total, done = list[Summaries](), dict[tuple[float, str, str], PastEvent](), sum(map(len, logs)), 0
    before_s = logs[0].time_s[0]
    for log in logs:
        steps_s, before_s = np.diff(log.time_s, prepend=before_s), log.time_s[-1]
        for first in range(0, len(log), _ROWS):
            part = log[first : first + _ROWS]
            found = estimator.feed(part.samples())
            table = _table(part, steps_s[first : first + _ROWS], found, estimator.resistance_ohm() or math.nan)
            minutes.append(merge(MINUTE_S, summarise(table)))
            for event in estimator.take_events():
                time_s, kind, message = event.time_s or float(part.time_s[-1]), event.kind, text(event.message)
                earlier = events.get(same := (time_s // 3600, kind, message))
                events[same] = PastEvent(time_s, kind, message, 1 + (earlier.repeats if earlier else 0), time_s)
            done += len(part)
            progress("Estimating the past", done / total)
    rows = merge(MINUTE_S, *minutes)
    # A history keeps only so many minutes, so the older ones need not travel as such.
    fine = rows["first_s"] >= rows["first_s"][-KEPT[MINUTE_S] :][0] // _QUARTER_S * _QUARTER_S
    return Piece({MINUTE_S: rows[fine], _QUARTER_S: merge(_QUARTER_S, rows[~fine])}, sorted(events.values()))


def _table(log: Log, steps_s: Floats, found: Estimates, resistance_ohm: float) -> Floats:
    """The rows that `summarise` takes."""
    pace_s = float(np.median(steps_s[steps_s > 0])) if (steps_s > 0).any() else 1.0
    is_gap = steps_s > max(_SHORTEST_GAP_S, _GAP_PACES * pace_s)
    measured = {name: getattr(log, name) for name in ("current_a", "voltage_v", "temperature_c")}
    known = measured | {"bms_soc": log.soc_ref, "degraded": found.status == "degraded"}
    known["resistance_ohm"] = np.full(len(log), resistance_ohm)
    values = [known[name] if name in known else getattr(found, name) for name in QUANTITIES]
    sources = sum(place * (found.soh_source == source) for place, source in enumerate(SOURCES))
    weights_s = np.where(is_gap | (steps_s <= 0), pace_s, steps_s)
    columns = [log.time_s, weights_s, steps_s * is_gap, *values, sources]
    return np.column_stack([np.full(len(log), math.nan) if column is None else column for column in columns])
