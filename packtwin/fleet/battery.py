"""One battery, as its messages on the bus describe it."""

import math
import time
from bisect import bisect_left, bisect_right
from collections import deque
from typing import Any

from packtwin.fleet.events import EventList, ListedEvent
from packtwin.fleet.history import SPANS_S, RecentCurves
from packtwin.fleet.leaps import Leaps
from packtwin.fleet.payloads import Fields, fraction, number, soh_source, text
from twin.bus.faults import faults_in
from twin.models.model import MAX_SERIES
from twin.severities import SEVERITIES, WARNING

STALE_AFTER_S = 15.0
"""The silence after which a battery is stale, unless its estimate says: three periods of the slowest profile."""
MAX_EVENTS = 30

_NODE_STATUSES = ("converging", "ok", "degraded", "stale")
# A parked car is stale too, so that ranks below all that is known to be wrong.
_TROUBLE = {"critical": 7, "degraded": 6, "warning": 5, "notice": 4, "stale": 3, "unknown": 2, "waiting": 2}
_STAGES = ("off", "family", "learning", "learned")
_CAPACITY = ("capacity_ah", "capacity_low_ah", "capacity_high_ah")
_MOST_OCV_POINTS = 201
_FRACTIONS = ("soc", "soc_low", "soc_high", "bms_soc")
_CURVES = (*_FRACTIONS, "current_a", "voltage_v", "regime")
_NUMBERS = (
    *("time_s", "current_a", "voltage_v", "temperature_c", "regime", "samples", "latency_ms"),
    *("soh", "capacity_ah", "energy_wh", "time_to_empty_s", "time_to_full_s", "weakest_cell"),
    *("capacity_low_ah", "capacity_high_ah", "learned_share", "soh_low", "soh_high"),
    *("deliverable_wh", "discharge_limit_w", "charge_limit_w"),
)
_TREND = ("time_s", "soc", "soc_low", "soc_high")
_TREND_POINTS = 60
_NEAR_S = 30.0  # a truth further than this from an estimate says little about it
_TRUTHS = 64  # the truth is published before its estimate, and can run this far ahead of it


class BatteryView:
    """The latest of each kind of message, the counts, and with `curves` the history."""

    def __init__(self, group: str, name: str, now_s: float, *, curves: bool) -> None:
        self.group, self.name = group, name
        self.heard_s = now_s
        self.events = EventList(MAX_EVENTS)
        self._last_event: ListedEvent | None = None
        self._latest: dict[str, float | None] = dict.fromkeys(_FRACTIONS + _NUMBERS)
        self._status, self._is_degraded = "waiting", False
        self._stale_after_s = STALE_AFTER_S
        self._answers = self._misses = 0
        self._faults: list[dict[str, Any]] = []
        self._leaps, self._truth_is_a_logs = Leaps(), False
        self._model = ""
        self._cells: dict[str, Any] | None = None
        self._learning = self._advice = self._soh_source = ""
        self._ocv: dict[str, list[float]] | None = None
        self._capacity = RecentCurves([*_CAPACITY, "guessed"], [math.inf]) if curves else None
        self._truths: deque[tuple[float, float]] = deque(maxlen=_TRUTHS)
        self._curves = RecentCurves(_CURVES) if curves else None
        self._truth_curve = RecentCurves(["soc"]) if curves else None

    def take_soc(self, fields: Fields, now_s: float, *, retained: bool) -> bool:
        """Take an estimate. Returns whether it answers telemetry just now: neither retained nor a stale notice."""
        self._latest = {name: fraction(fields.get(name)) for name in _FRACTIONS}
        self._latest |= {name: number(fields.get(name)) for name in _NUMBERS}
        status = fields.get("status")
        self._status = status if status in _NODE_STATUSES else "unknown"
        self._is_degraded = "degraded" in (status, fields.get("last_status"))
        self._stale_after_s = number(fields.get("stale_after_s")) or STALE_AFTER_S
        self._learning = fields["learning"] if fields.get("learning") in _STAGES else ""
        self._advice = text(fields.get("learning_advice"))
        self._soh_source = soh_source(fields)
        if self._curves and self._capacity and (time_s := self._latest["time_s"]) is not None:
            for believed_s, row in self._leaps.admit(
                time_s, self._latest | {"guessed": self._soh_source == "rated"}, now_s
            ):
                self._curves.add(believed_s, [row[name] for name in _CURVES])
                self._capacity.add(believed_s, [row[name] for name in (*_CAPACITY, "guessed")])
        if retained or status == "stale":
            # Only here does the node's clock count: a retained estimate may be of any age, and its node long dead.
            if (answered_at_s := number(fields.get("answered_at_s"))) is not None:
                self.heard_s = now_s - max(0.0, time.time() - answered_at_s)
            return False
        self.heard_s = now_s
        self._answers += 1
        self._misses += fields.get("deadline_met") is False
        return True

    def take_truth(self, time_s: float, soc: float, *, is_a_logs: bool = False) -> None:
        """Take the simulator's true state of charge, or the figure in a log, which may be only a BMS's."""
        self._truth_is_a_logs = is_a_logs
        self._truths.append((time_s, soc))
        if self._truth_curve is not None:
            self._truth_curve.add(time_s, [soc])

    def take_info(self, fields: Fields) -> None:
        """Take the source's description of the battery."""
        self._model = text(fields.get("model"), 60)

    def take_faults(self, fields: Fields) -> None:
        """Take the list of what is wrong now."""
        self._faults = [
            {
                "kind": text(fault["kind"], 40),
                "severity": fault["severity"] if fault["severity"] in SEVERITIES else WARNING,
                "since_s": number(fault.get("since_s")),
                "message": text(fault["message"]),
                "remedy": text(fault["remedy"]),
            }
            for fault in faults_in(fields)[:MAX_EVENTS]
        ]

    def take_cells(self, fields: Fields) -> None:
        """Take the estimate of each series stage. Anything but a list of them removes the map."""
        soc, capacity_ah = fields.get("soc"), fields.get("capacity_ah")
        if not isinstance(soc, list) or not 0 < len(soc) <= MAX_SERIES:
            self._cells = None
            return
        if not isinstance(capacity_ah, list) or len(capacity_ah) != len(soc):
            capacity_ah = []
        self._cells = {
            "soc": [fraction(value) for value in soc],
            "capacity_ah": [number(value) for value in capacity_ah],
            "weakest_cell": number(fields.get("weakest_cell")),
        }

    def take_curve(self, fields: Fields) -> None:
        """Take the learned open-circuit voltage and the family's. Anything else removes them."""
        ocv = {name: _numbers(fields.get(name)) for name in ("ocv_v", "family_ocv_v", "learned_soc")}
        self._ocv = ocv if self._curves and all(ocv.values()) and len(ocv["learned_soc"]) == 2 else None

    def take_event(self, fields: Fields, now_s: float) -> ListedEvent:
        """Take an event, and return its entry, which a repeat shares with the one before."""
        kind, message = text(fields.get("kind"), 40) or "event", text(fields.get("message"))
        event = self._last_event
        if event and (event.kind, event.message) == (kind, message):
            event.count, event.heard_s = event.count + 1, now_s
        else:
            event = self._last_event = ListedEvent(self.group, self.name, kind, message, now_s)
        self.events.put(event)
        return event

    def is_silent(self, now_s: float) -> bool:
        """Whether an estimate is overdue."""
        return now_s - self.heard_s > self._stale_after_s

    def row(self, now_s: float) -> dict[str, Any]:
        """The battery's present state as plain values, with None for what is not known."""
        status = "stale" if self.is_silent(now_s) and self._status != "waiting" else self._status
        troubles = (status, "degraded" * self._is_degraded, *(fault["severity"] for fault in self._faults))
        return self._latest | {
            "group": self.group,
            "name": self.name,
            "model": self._model,
            "status": status,
            "learning": self._learning,
            "learning_advice": self._advice,
            "soh_source": self._soh_source,
            "degraded": self._is_degraded,
            "trouble": max(bool(self._misses), *(_TROUBLE.get(trouble, 0) for trouble in troubles)),
            "faults": self._faults,
            "truth": self._truth(),
            "truth_name": "Log's SoC" if self._truth_is_a_logs else "Truth",
            "answers": self._answers,
            "misses": self._misses,
            "silent_s": round(now_s - self.heard_s, 1),
        }

    def detail(self, now_s: float, span_s: int) -> dict[str, Any]:
        """The curves over a span, the capacity over all time, the learned curve, the cells, and the latest events."""
        learned = {"ocv": self._ocv, "capacity": self._capacity.columns(math.inf) if self._capacity else {}}
        return {"cells": self._cells, "events": self.events.rows(now_s), **learned, **self._curves_over(span_s)}

    def trend(self) -> dict[str, Any]:
        """The state of charge and its truth over the longest span, in few points."""
        return {
            source: {name: _thinned(column) for name, column in columns.items() if name in _TREND}
            for source, columns in self._curves_over(SPANS_S[-1]).items()
        }

    def _curves_over(self, span_s: int) -> dict[str, dict[str, list[float]]]:
        """The estimates, and as much of the truth as lies beside them."""
        if self._curves is None or self._truth_curve is None:
            return {}
        curves, truth = self._curves.columns(span_s), self._truth_curve.columns(span_s)
        if times := curves["time_s"]:
            start = bisect_left(truth["time_s"], times[0] - _NEAR_S)
            end = bisect_right(truth["time_s"], times[-1] + _NEAR_S)
            truth = {name: column[start:end] for name, column in truth.items()}
        return {"curves": curves, "truth": truth}

    def _truth(self) -> float | None:
        """The truth nearest in time to the estimate, if any is near. Before the first estimate, the latest."""
        time_s = self._latest["time_s"]
        if not self._truths:
            return None
        nearest = self._truths[-1]
        if time_s is None:
            return nearest[1]
        for earlier in reversed(self._truths):
            if abs(earlier[0] - time_s) > abs(nearest[0] - time_s):
                break
            nearest = earlier
        return nearest[1] if abs(nearest[0] - time_s) <= _NEAR_S else None


def _numbers(values: object) -> list[float]:
    """A short list of two numbers or more, or else none."""
    if not isinstance(values, list) or not 2 <= len(values) <= _MOST_OCV_POINTS:
        return []
    numbers = [found for value in values if (found := number(value)) is not None]
    return numbers if len(numbers) == len(values) else []


def _thinned(column: list[float]) -> list[float]:
    return column[: -1 : 1 + len(column) // _TREND_POINTS] + column[-1:]
