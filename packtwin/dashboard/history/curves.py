"""A battery's history as the page draws it: about as many points as a chart has room for, over any span."""

import math
import time
from bisect import bisect_left, bisect_right
from typing import Any

import numpy as np

from packtwin.dashboard.history.archive import Archive
from packtwin.dashboard.history.summaries import SOURCES, Summaries, columns, merge
from packtwin.dashboard.history.tables import COARSEST_S, KEPT, Key
from packtwin.dashboard.history.track import PastEvent
from packtwin.fleet.events import FAULTS, ListedEvent
from packtwin.fleet.history import SPANS_S
from packtwin.fleet.view import FleetView

LONG_SPANS_S = (7 * 86_400, 31 * 86_400, 366 * 86_400)

_POINTS = 750
# Nothing lies between two hours and a day, as such slots turn a daily cycle into a zigzag.
_SLOTS_S = (60, 120, 300, 900, 1800, 3600, 7200, *(86_400 * 2**power for power in range(5)))
_LIVE_S = 3600  # up to this span, what is in memory is finer than the file
_MOST_EVENTS = 200
_CAPACITY = ("time_s", "capacity_ah", "capacity_low_ah", "capacity_high_ah", "guessed")

Curves = dict[str, list[float]]


def detail(fleet: FleetView, archive: Archive, key: Key, span_s: int) -> dict[str, Any] | None:
    """`FleetView.detail`, with the curves and events of the span that ends at the battery's latest estimate."""
    live = fleet.detail(*key, min(span_s, SPANS_S[-1]))
    found = archive.timeline(key)
    if live is None or found is None or (end_s := found[0].latest_s) is None:
        return live
    timeline, unbroken_from_s = found
    coarse = archive.summaries(key, COARSEST_S, -math.inf, end_s + 1)
    if not len(coarse):
        return live
    age_s = max(0.0, end_s - coarse["first_s"][0])
    shown_s = min(span_s, age_s)
    rows, slot_s = _thinned(archive, key, end_s, shown_s)
    curves, means_until_s = _curves(rows), None
    if shown_s <= _LIVE_S:
        recent = (fleet.detail(*key, min(span_s, _LIVE_S)) or live)["curves"]
        recent = _from(recent, bisect_left(recent["time_s"], unbroken_from_s))
        recent["time_s"] = [timeline.place(time_s) for time_s in recent["time_s"]]
        curves, slot_s = _spliced(rows, recent), 0
        if "gap_s" in curves:  # which only summaries have
            means = [time_s for time_s, gap_s in zip(curves["time_s"], curves["gap_s"], strict=True) if gap_s >= 0]
            means_until_s = max(means, default=None)
    live["truth"]["time_s"] = [timeline.place(time_s) for time_s in live["truth"]["time_s"]]
    capacity = _curves(_thinned(archive, key, end_s, age_s)[0], breaks=False)
    return live | {
        "curves": curves,
        "slot_s": slot_s,
        "means_until_s": means_until_s,
        "capacity": {name: capacity[name] for name in _CAPACITY},
        "events": _event_rows(key, archive.events(key, end_s - span_s)),
    }


def _thinned(archive: Archive, key: Key, end_s: float, span_s: float) -> tuple[Summaries, int]:
    slot_s = next((slot_s for slot_s in _SLOTS_S if span_s <= slot_s * _POINTS), _SLOTS_S[-1])
    kept_s = max(kept_s for kept_s in KEPT if slot_s % kept_s == 0)
    return merge(slot_s, archive.summaries(key, kept_s, (end_s - span_s) // slot_s * slot_s, end_s + 1)), slot_s


def _curves(rows: Summaries, *, breaks: bool = True) -> Curves:
    """A point in the middle of each summary. One of NaN stands before each that follows a gap, and breaks the line."""
    times_s = (rows["first_s"] + rows["last_s"]) / 2
    # Imported logs may end long before the next estimate, which did not know of them when it came.
    is_apart = rows["first_s"][1:] - rows["last_s"][:-1] > 2.0 * rows["weight_s"][1:].max(axis=1) + _LIVE_S
    gaps = np.flatnonzero(rows["after_gap"][1:] | is_apart) + 1 if breaks else np.zeros(0, int)
    named = columns(rows) | {"gap_s": rows["gap_s"], "guessed": rows["soh_source"] == SOURCES.index("rated")}
    curves = {name: np.insert(column.astype(float).round(5), gaps, np.nan).tolist() for name, column in named.items()}
    return curves | {"time_s": np.insert(times_s, gaps, (times_s[gaps - 1] + times_s[gaps]) / 2).tolist()}


def _spliced(minutes: Summaries, recent: Curves) -> Curves:
    """The minutes up to where the points in memory begin, and then those."""
    if not recent["time_s"]:
        return _curves(minutes)
    older = minutes[minutes["first_s"] <= recent["time_s"][0]]
    if not len(older) or (len(older) == 1 and older["first_s"][0] > recent["time_s"][0] - 1):
        return recent
    recent = _from(recent, bisect_right(recent["time_s"], older["last_s"][-1]))
    blank = [math.nan] * len(recent["time_s"])
    return {
        name: column + recent.get(name.replace("_min", "").replace("_max", ""), blank)
        for name, column in _curves(older).items()
    }


def _from(curves: Curves, start: int) -> Curves:
    return {name: column[start:] for name, column in curves.items()}


def _event_rows(key: Key, events: list[PastEvent]) -> list[dict[str, Any]]:
    """The faults and then the rest, the last heard first. Of too many, each kind's newest and the faults stay."""
    newest = {event.kind: event for event in events}
    ranked = sorted(events, key=lambda event: (newest[event.kind] is event, event.kind in FAULTS, event.time_s))
    return [
        ListedEvent(*key, event.kind, event.message, event.heard_at_s, event.repeats).row(
            max(time.time(), event.heard_at_s)
        )
        | {"time_s": event.time_s}
        for event in sorted(
            ranked[-_MOST_EVENTS:], key=lambda event: (event.kind in FAULTS, event.heard_at_s, event.time_s)
        )[::-1]
    ]
