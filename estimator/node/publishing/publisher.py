"""What a node publishes about batteries, with a bound on the rate of events."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from estimator.node.storage import checkpoint
from estimator.node.storage.state_file import Store
from estimator.results import Event
from twin.bus.allowance import Allowance
from twin.bus.messages import encode_json
from twin.bus.topics import ROOT
from twin.text.escaping import printable
from twin.text.levels import Failure, Routine

EVENT_BURST, EVENTS_PER_S = 30, 1.0  # of one kind, for one battery
NODE_EVENT_BURST, NODE_EVENTS_PER_S = 1000, 100.0
LEARNINGS_PER_S = 5.0  # of those that can wait. Each takes some milliseconds, and answers queue behind it
_MAX_UNCONFIRMED = 30_000  # MQTT has 65,535 message numbers
_NOTED_KINDS = frozenset(
    (
        "no_model",
        "family_used",
        "series_inferred",
        "rejected",
        "unknown_key",
        "impossible_stops",
        "earlier_info_used",
        "time_unit",
        "fast_clock",
        "unreadable_value",
        "checkpoint_refused",
        "checkpoint_too_large",
        "not_learning",
        "learning_lost",
        "internal_error",
        "filter_failed",
        "impossible_voltage",
        "cold_start",
        "replayed_over",
        "reversed_current",
        "wrapped_current",
        "one_way_current",
        "stuck_sensor",
        "unseen_drain",
        "current_offset",
        "wrong_capacity",
        "high_voltage",
        "low_voltage",
        "high_temperature",
        "cold_charging",
    )
)
_LEVELS: dict[str, type[str]] = dict.fromkeys(("family_used", "series_inferred", "cold_start"), Routine)
_LEVELS |= dict.fromkeys(("internal_error", "filter_failed", "no_model"), Failure)
_NOTE_PERIOD_S = 60.0


@dataclass(slots=True)
class _Allowance(Allowance):
    """Of events, with a count of those that were left out."""

    suppressed: int = 0


class Publisher(Protocol):
    """What a publisher needs of a `Connection`."""

    @property
    def unconfirmed(self) -> int: ...
    @property
    def most_bytes(self) -> float: ...
    def publish(self, topic: str, payload: bytes, *, qos: int, retain: bool) -> object: ...


class Unplugged:
    """Stands for the connection where there is no broker. It keeps the `events`."""

    unconfirmed, most_bytes = 0, math.inf

    def __init__(self) -> None:
        self.events: list[bytes] = []

    def publish(self, topic: str, payload: bytes, *, qos: int, retain: bool) -> None:
        if topic.endswith("/event"):
            self.events.append(payload)


class NodePublisher:
    """Batteries are given by their group and name. `note` hears of the events that the node's operator should know."""

    def __init__(self, connection: Publisher, note: Callable[[str], None], store: Store | None = None) -> None:
        self.events_suppressed = 0
        self._connection, self._note, self._store = connection, note, store
        self._too_large: set[tuple[tuple[str, str], str]] = set()
        self._next_note_at: dict[str, float] = {}
        self._overall = Allowance(NODE_EVENT_BURST, NODE_EVENTS_PER_S)
        self._learnings = Allowance(LEARNINGS_PER_S / 2, LEARNINGS_PER_S)
        self._allowances: dict[tuple[tuple[str, str], str], _Allowance] = {}

    def publish(self, key: tuple[str, str], kind: str, payload: bytes, *, retain: bool = True) -> None:
        """Publish at QoS 1. Waiting for a broker that is far behind could deadlock, so that one gets QoS 0."""
        if self._store and retain:
            self._store.put(key, kind, payload)
        if len(payload) > min(checkpoint.MAX_BYTES, self._connection.most_bytes) and kind not in ("soc", "event"):
            self._tell_too_large(key, kind, len(payload))
            if len(payload) > checkpoint.MAX_BYTES:  # under that, the connection keeps it for another try
                return
        qos = int(self._connection.unconfirmed < _MAX_UNCONFIRMED)
        self._connection.publish(f"{ROOT}/{key[0]}/{key[1]}/{kind}", payload, qos=qos, retain=retain)

    def _tell_too_large(self, key: tuple[str, str], kind: str, size: int) -> None:
        if (key, kind) not in self._too_large:
            self._too_large.add((key, kind))
            remedy = "The state file has it." if self._store else "Raise its limit on packets, or give --state-dir."
            message = f"the {kind} has {size:,} bytes, which is more than the broker seems to take. {remedy}"
            self.report(key, Event("checkpoint_too_large", message), time.perf_counter())

    def secure(self, key: tuple[str, str]) -> None:
        """Have a battery's latest checkpoint written to the disk soon, if there is a state file."""
        if self._store:
            self._store.secure(key)

    def answer(self, key: tuple[str, str], payload: bytes, time_s: float) -> None:
        """Publish a `soc` that has been counted up to this time."""
        self.publish(key, "soc", payload)
        if self._store:
            self._store.pace(key, time_s)

    def admits_learning(self, now: float) -> bool:
        """Whether one more `learning` that could also wait may be published now. If so, it is counted."""
        return self._learnings.admits(now)

    def report(self, key: tuple[str, str], event: Event, now: float) -> None:
        """Publish an event, unless there have been too many. The next of its kind says how many were `suppressed`."""
        if event.kind in _NOTED_KINDS and now >= self._next_note_at.get(event.kind, now):
            self._next_note_at[event.kind] = now + _NOTE_PERIOD_S
            self._note(_LEVELS.get(event.kind, str)(f"{key[0]}/{key[1]}: {printable(event.message)}"))
        own = self._allowances.get((key, event.kind)) or _Allowance(EVENT_BURST, EVENTS_PER_S)
        once = event.kind == "cold_start"  # bounded by the number of batteries, and never left out
        if not once and (own.left(now) < 1 or self._overall.left(now) < 1):
            own.suppressed += 1
            self.events_suppressed += 1
            return
        self._allowances[key, event.kind] = own
        own.spent += 1
        self._overall.spent += not once
        fields = event.fields() | ({"suppressed": own.suppressed} if own.suppressed else {})
        own.suppressed = 0
        self.publish(key, "event", encode_json(fields), retain=False)

    def forget_quiet(self, now: float) -> None:
        """Drop the allowances that are whole again, so that made-up names cannot fill the memory."""
        self._allowances = {key: own for key, own in self._allowances.items() if own.left(now) < own.burst}


def internal_error(error: Exception) -> Event:
    """The event for a fault of ours."""
    return Event("internal_error", f"packtwin failed on this battery: {type(error).__name__}: {str(error)[:200]}")
