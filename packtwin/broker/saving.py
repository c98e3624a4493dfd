"""When Mosquitto saves. It rewrites its whole database each time, so a long queue makes the saves rarer."""

from collections.abc import Callable
from pathlib import Path

from packtwin.broker.saved_state import Backlog, backlog

PERIOD_S = 30
_LONGEST_PERIOD_S = 6 * 3600
_QUEUE_BYTES_PER_S = 2000  # 170 MB a day
_NOTED_PERIOD_S = 300


class SaveSchedule:
    """Says when to ask for a save: every `PERIOD_S`, or more seldom if the last one was mostly queues."""

    def __init__(self, database: Path, note: Callable[[str], None], now_s: float) -> None:
        self._database, self._note = database, note
        self._asked_at_s = now_s
        self._period_s: float | None = None
        self._queues: Backlog | None = None
        self._arrivals: set[str] = set()  # between a save and the look at it
        self._noted = False

    def see_subscriber(self, client: str) -> None:
        """Take note that a client is here. If the long queue is its own, that is about to go."""
        if self._period_s is None:
            self._arrivals.add(client)
        elif self._queues and client == self._queues.client:
            self._period_s = PERIOD_S

    def is_due(self, now_s: float) -> bool:
        """Whether to ask now. If so, it is taken as done."""
        if now_s - self._asked_at_s < PERIOD_S:
            return False
        self._period_s = self._period_s or self._choose_period()  # only now has the last save surely ended
        if now_s - self._asked_at_s < self._period_s:
            return False
        self._asked_at_s, self._period_s = now_s, None
        return True

    def _choose_period(self) -> float:
        before, queues = self._queues, backlog(self._database)
        self._queues, arrivals, self._arrivals = queues, self._arrivals, set()
        if queues and (queues.client in arrivals or (before and queues.size < before.size)):
            return PERIOD_S  # it is being read
        period_s = min(max(PERIOD_S, queues.size / _QUEUE_BYTES_PER_S if queues else 0), _LONGEST_PERIOD_S)
        if queues and period_s >= _NOTED_PERIOD_S and not self._noted:
            self._note(
                f"Mosquitto holds {queues.size / 1e6:.1f} MB of queued messages, most of them for {queues.client!r}. "
                "To spare the disk it now saves less often, so a power cut would lose more. If that client is gone for "
                "good, connect once under its id with a clean session: mosquitto_sub -i ID -t none -E"
            )
        self._noted = period_s >= _NOTED_PERIOD_S
        return period_s
