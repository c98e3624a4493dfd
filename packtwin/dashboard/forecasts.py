"""The forecasts that open pages want. Pages share them, so that any number of pages are a few questions to a node."""

import threading
import time
import uuid
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from packtwin.fleet.payloads import Fields, number, read_fields, text
from twin.bus import topics
from twin.bus.allowance import Allowance
from twin.bus.client import Bus, Message
from twin.bus.questions import Ask
from twin.errors import PacktwinError

RENEW_S = 10.0
PATIENCE_S = 30.0
_OF_A_BATTERY = 4, 0.5  # at once, and a second: half of what a node takes, so that programs have the rest
_OF_ALL = 10, 4.0
_MOST_KEPT, _KEPT_S = 200, 60.0
_MOST_TIMES = 1000
_BANDS = ("after_s", "soc", "soc_low", "soc_high", "voltage_v", "voltage_low_v", "voltage_high_v")
_NUMBERS = ("current_a", "power_w", "ends_s", "ends_low_s", "ends_high_s")
_SILENCE = "No node has answered. It may be away or of an older release, or the broker's ACL may not allow ask."


class Wish(NamedTuple):
    """A battery and a steady load. With neither a current nor a power, it is the recent load."""

    group: str
    name: str
    current_a: float | None = None
    power_w: float | None = None


@dataclass(slots=True)
class _Entry:
    shown: dict[str, Any]
    due_s: float = 0.0
    id: str | None = None
    """Of the question that is open."""


class Forecasts:
    """Of these groups, by default all. `latest` asks a node when that is due, and a later call has the answer."""

    def __init__(self, bus: Bus, groups: Sequence[str] = (), clock: Callable[[], float] = time.monotonic) -> None:
        self._bus, self._clock = bus, clock
        self._lock = threading.Lock()
        self._entries: OrderedDict[Wish, _Entry] = OrderedDict()  # the longest unwanted first
        self._allowances: dict[tuple[str, str], Allowance] = {}
        self._overall = Allowance(*_OF_ALL)
        self._obstacle = ""
        for group in set(groups) or [None]:
            try:
                bus.subscribe(topics.topic_filter("answer", group), self._hear, qos=0)
            except PacktwinError as error:
                self._obstacle = str(error)

    def latest(self, wish: Wish) -> dict[str, Any]:
        """A `forecast`, an `error`, or nothing yet. Raises PacktwinError for a wish that is no question."""
        ask = Ask.checked(id=uuid.uuid4().hex, current_a=wish.current_a, power_w=wish.power_w)
        topic, now_s = topics.topic(wish.group, wish.name, "ask"), self._clock()
        if self._obstacle:
            return {"error": self._obstacle}
        with self._lock:
            entry = self._entries.pop(wish, None)
            if entry is None or now_s > entry.due_s + _KEPT_S:
                entry = _Entry({}, now_s)
            self._entries[wish] = entry
            if len(self._entries) > _MOST_KEPT:
                self._entries.popitem(last=False)
            if now_s < entry.due_s:
                return entry.shown
            if entry.id:
                entry.shown, entry.id = {"error": _SILENCE}, None
            if not (self._bus.connected and self._admits(wish[:2], now_s)):
                return entry.shown
            entry.id, entry.due_s = str(ask.id), now_s + PATIENCE_S
            shown = entry.shown
        self._bus.publish(topic, ask.encode(), qos=0)
        return shown

    def _admits(self, key: tuple[str, str], now_s: float) -> bool:
        self._allowances = {other: own for other, own in self._allowances.items() if own.left(now_s) < own.burst}
        own = self._allowances.setdefault(key, Allowance(*_OF_A_BATTERY))
        return own.left(now_s) >= 1 and self._overall.admits(now_s) and own.admits(now_s)

    def _hear(self, message: Message) -> None:
        address = topics.parse(message.topic)
        with self._lock:
            open_ones = [own for wish, own in self._entries.items() if own.id and address and wish[:2] == address[:2]]
        if not open_ones or (fields := read_fields(message.payload)) is None:
            return
        with self._lock:
            for entry in open_ones:
                if entry.id and entry.id == fields.get("id"):
                    entry.shown, entry.id, entry.due_s = _shown(fields), None, self._clock() + RENEW_S


def _shown(fields: Fields) -> dict[str, Any]:
    """Anyone may have published it, so only numbers and short texts are passed on."""
    if "error" in fields:
        return {"error": text(fields["error"]) or "The node has refused the question."}
    bands = {name: _column(fields.get(name)) for name in _BANDS}
    if not bands["after_s"] or any(None in band or len(band) != len(bands["after_s"]) for band in bands.values()):
        return {"error": "The answer is not a forecast."}
    numbers = {name: number(fields.get(name)) for name in _NUMBERS}
    return {"forecast": bands | numbers | {name: text(fields.get(name)) for name in ("summary", "status")}}


def _column(values: object) -> list[float | None]:
    return [number(value) for value in values] if isinstance(values, list) and len(values) <= _MOST_TIMES else []
