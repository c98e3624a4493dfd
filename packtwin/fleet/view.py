"""The whole fleet, in bounded memory. The bus's thread writes to it while a terminal or a web server reads."""

import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from typing import Any, NamedTuple

from packtwin.fleet.battery import BatteryView
from packtwin.fleet.events import EventList, ListedEvent
from packtwin.fleet.history import SPANS_S
from packtwin.fleet.payloads import Fields, fraction, number, text

MAX_BATTERIES = 5000
MAX_NODES = 200
MAX_EVENTS = 30

_NODE_FIGURES = ("batteries", "samples_per_s", "queue_depth")
_NO_SUCH = "sync skipped"  # how a node answers for a mistyped name, which is no battery
_SMALL_FLEET = 24
_RECENT_ANSWERS = 5000
_RECENT_S = 60.0
_NODE_SILENT_S = 5.0  # a node renews its status each second. A broker that was killed may still hold a dead node's


class Report(NamedTuple):
    """A message about a battery. `fields` is None when its topic was cleared."""

    group: str
    name: str
    kind: str
    fields: Fields | None
    retained: bool = False


class FleetView:
    """Every battery and node heard of. With `curves`, each battery keeps its history too."""

    def __init__(self, *, curves: bool, clock: Callable[[], float] = time.monotonic) -> None:
        self._curves, self._clock = curves, clock
        self._lock = threading.Lock()
        self._batteries: OrderedDict[tuple[str, str], BatteryView] = OrderedDict()  # the longest silent first
        self._nodes: dict[str, dict[str, Any]] = {}
        self._events = EventList(MAX_EVENTS)
        self._recent: deque[tuple[float, float | None]] = deque(maxlen=_RECENT_ANSWERS)  # when, and the latency
        self._turned_away = False

    def take(self, report: Report) -> None:
        """Take a message about a battery. Clearing its retained `soc` removes the battery."""
        group, name, kind, fields, retained = report
        key, now_s = (text(group), text(name)), self._clock()
        with self._lock:
            if fields is None:
                if kind == "soc":
                    self._batteries.pop(key, None)
                elif kind == "curve" and key in self._batteries:
                    self._batteries[key].take_curve({})
                elif kind == "faults" and key in self._batteries:
                    self._batteries[key].take_faults({})
            elif kind == "faults" and key not in self._batteries and not fields.get("faults"):
                return  # or it would bring back a battery whose other topics were cleared
            elif kind == "event" and key not in self._batteries and text(fields.get("message")).startswith(_NO_SUCH):
                return
            elif (battery := self._batteries.get(key) or self._admit(key, now_s)) is None:
                self._turned_away = True
            elif kind == "soc":
                if battery.take_soc(fields, now_s, retained=retained):
                    self._batteries.move_to_end(key)
                    self._recent.append((now_s, number(fields.get("latency_ms"))))
            elif kind == "truth":
                time_s, soc = number(fields.get("time_s")), fraction(fields.get("soc"))
                if time_s is not None and soc is not None:
                    battery.take_truth(time_s, soc, is_a_logs=fields.get("source") == "log")
            elif kind == "cells":
                battery.take_cells(fields)
            elif kind == "curve":
                battery.take_curve(fields)
            elif kind == "info":
                battery.take_info(fields)
            elif kind == "event":
                self._events.put(battery.take_event(fields, now_s))
            elif kind == "faults":
                battery.take_faults(fields)

    def recall_event(self, group: str, name: str, kind: str, message: str, count: int, age_s: float) -> None:
        """List an event from before the view began, if its battery is in the fleet. Give the oldest first."""
        with self._lock:
            if battery := self._batteries.get((group, name)):
                event = ListedEvent(group, name, kind, message, self._clock() - age_s, count)
                battery.events.put(event)
                self._events.put(event)

    def take_node(self, name: str, fields: Fields | None) -> None:
        """Take a node's status. Clearing it removes the node."""
        name = text(name)
        with self._lock:
            self._nodes.pop(name, None)
            if fields is not None:
                flags = {flag: fields.get(flag) is True for flag in ("online", "overloaded")}
                figures = {figure: number(fields.get(figure)) for figure in _NODE_FIGURES}
                self._nodes[name] = {"name": name, "heard_s": self._clock(), **flags, **figures}
            if len(self._nodes) > MAX_NODES:
                del self._nodes[min(self._nodes, key=lambda name: self._nodes[name]["online"])]  # offline ones go first

    def has(self, group: str, name: str) -> bool:
        """Whether this battery is in the fleet."""
        with self._lock:
            return (group, name) in self._batteries

    def node_online(self) -> bool:
        """Whether any node says that it is online."""
        with self._lock:
            return any(node["online"] for node in self._node_rows(self._clock()))

    def overview(self, *, trends: bool = False) -> dict[str, Any]:
        """A row for each battery, the nodes, the latest events with the newest first, and the totals.

        With `trends`, each row of a small fleet has a coarse curve too.
        """
        now_s = self._clock()
        with self._lock:
            batteries = [battery.row(now_s) for battery in self._batteries.values()]
            if trends and len(batteries) <= _SMALL_FLEET:
                for row, battery in zip(batteries, self._batteries.values(), strict=True):
                    row["trend"] = battery.trend()
            recent = [answer for answer in self._recent if now_s - answer[0] < _RECENT_S]
            events = self._events.rows(now_s)
            nodes = self._node_rows(now_s)
            turned_away = self._turned_away and len(batteries) >= MAX_BATTERIES
        latencies = sorted(latency for _, latency in recent if latency is not None)
        return {
            "batteries": batteries,
            "nodes": nodes,
            "events": events,
            "answers": sum(battery["answers"] for battery in batteries),
            "misses": sum(battery["misses"] for battery in batteries),
            "answers_per_s": len(recent) / max(1.0, now_s - recent[0][0]) if recent else 0.0,
            "estimating": any(node["online"] for node in nodes) or bool(recent and not nodes),
            "latency_p99_ms": latencies[len(latencies) * 99 // 100] if latencies else None,
            "turned_away": turned_away,
        }

    def detail(self, group: str, name: str, span_s: int = SPANS_S[-1]) -> dict[str, Any] | None:
        """All that is known of one battery, or None if it is not in the fleet."""
        now_s = self._clock()
        with self._lock:
            battery = self._batteries.get((group, name))
            if battery is None:
                return None
            return {"battery": battery.row(now_s)} | battery.detail(now_s, span_s)

    def _node_rows(self, now_s: float) -> list[dict[str, Any]]:
        nodes = (self._nodes[name] for name in sorted(self._nodes))
        return [node | {"online": node["online"] and now_s - node["heard_s"] < _NODE_SILENT_S} for node in nodes]

    def _admit(self, key: tuple[str, str], now_s: float) -> BatteryView | None:
        """A new battery. In a full fleet it takes the place of the longest silent one, if any is silent."""
        if len(self._batteries) >= MAX_BATTERIES:
            if not next(iter(self._batteries.values())).is_silent(now_s):
                return None
            self._batteries.popitem(last=False)
        self._batteries[key] = BatteryView(*key, now_s, curves=self._curves)
        return self._batteries[key]
