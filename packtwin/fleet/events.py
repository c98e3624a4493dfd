"""Events as a view lists them, and which of them tell of a fault."""

from collections import deque
from dataclasses import dataclass
from typing import Any

FAULTS = frozenset(
    {
        *("stuck_sensor", "reversed_current", "one_way_current", "wrapped_current", "current_offset", "unseen_drain"),
        *("impossible_voltage", "wrong_capacity", "model_drift", "weak_cell", "leaking_cell", "fast_clock", "no_model"),
        *("loose_tap", "sorted_cells", "frozen_clock", "filter_failed"),
        *("high_voltage", "low_voltage", "high_temperature", "low_temperature", "cold_charging"),
    }
)


@dataclass(eq=False)
class ListedEvent:
    """An `event` message. `count` is how often it came in a row, and `heard_s` when it last did."""

    group: str
    name: str
    kind: str
    message: str
    heard_s: float
    count: int = 1

    def row(self, now_s: float) -> dict[str, Any]:
        """The event as plain values."""
        return {
            "group": self.group,
            "name": self.name,
            "kind": self.kind,
            "message": self.message,
            "fault": self.kind in FAULTS,
            "count": self.count,
            "age_s": round(now_s - self.heard_s, 1),
        }


class EventList:
    """The latest events. Faults have room of their own, so that routine events never push one out."""

    def __init__(self, most: int) -> None:
        self._lists: tuple[deque[ListedEvent], ...] = deque(maxlen=most), deque(maxlen=most)

    def put(self, event: ListedEvent) -> None:
        """List an event, or move it to the top."""
        own = self._lists[event.kind in FAULTS]
        if event in own:
            own.remove(event)
        own.appendleft(event)

    def rows(self, now_s: float) -> list[dict[str, Any]]:
        """Each as plain values: the faults, and then the rest, with the newest first."""
        return [event.row(now_s) for own in reversed(self._lists) for event in own]
