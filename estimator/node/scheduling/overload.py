"""Decides what an overloaded node gives up, so that it catches up and a busy one stays exact.

A backlog alone is not overload. A log replayed at full speed keeps a node busy and misses every deadline, but
its battery is far ahead of real time, and turns protect the others. So two things are watched:

- the live load: the share of the node's time spent on batteries whose clocks run no faster than ours;
- messages that have waited for seconds.

Overload first puts off what has no deadline. The filter is given less to do only while it takes enough of the time to
be worth saving on, which the default filter seldom does.
"""

from typing import NamedTuple

# Chosen by reasoning, and checked by the overload tests and benchmark. Two windows in a row must be overloaded,
# so that one stall of the machine changes nothing.
_WINDOW_S = 0.25
_SATURATED, _PRESSED, _RELAXED = 0.9, 0.5, 0.4
_LATE_SHARE = 0.05
_CALM_WINDOWS = 2
_OVERDUE_S = 5.0
_WORTH_SAVING = 1 / 3
_BEHIND_S = 1.0


class Effort(NamedTuple):
    """The share of its particles that a filter keeps, and one sample in how many has its voltage used."""

    particles: float
    correct_every: int


_FEWER_PARTICLES = (Effort(1.0, 1), Effort(0.5, 1), Effort(0.25, 1), Effort(0.0, 1))
_COUNTING = (Effort(0.0, 4), Effort(0.0, 16), Effort(0.0, 64))


class Governor:
    """Told of each turn and each wait, it moves up and down a ladder of efforts."""

    def __init__(self, now: float, *, fixed_particles: bool) -> None:
        self._ladder = _FEWER_PARTICLES[: 1 if fixed_particles else None] + _COUNTING
        self.overloaded = False
        """Whether work without a deadline should wait. Only then may a battery get less than full effort."""
        self._is_saturated = False
        self._live_rung = self._backlog_rung = 0
        self._overloaded_windows = self._calm_windows = 0
        self._open_window(now)

    def effort(self, waited_s: float) -> Effort:
        """The effort for a message that has waited this long."""
        if not self.overloaded:
            return self._ladder[0]
        return self._ladder[max(self._live_rung, self._backlog_rung if waited_s > _BEHIND_S else 0)]

    def count_turn(self, took_s: float, filter_s: float, pace: float, waited_s: float, late: bool) -> None:
        """`pace` is our time over the battery's: 1 for a live battery, near 0 for a fast replay."""
        live_s = took_s * min(pace, 1.0)
        self._turns_s += took_s
        self._filter_s += filter_s
        self._live_s += live_s
        self._late_s += live_s * late
        self._overdue |= late and waited_s > _OVERDUE_S

    def count_idle(self, idle_s: float) -> None:
        """Note time spent asleep."""
        self._idle_s += idle_s

    def review(self, now: float) -> None:
        """Change the effort, if a window has ended and calls for it."""
        elapsed_s = now - self._began
        if elapsed_s < _WINDOW_S:
            return
        busy_s, lowest = elapsed_s - self._idle_s, len(self._ladder) - 1
        live_load = busy_s / elapsed_s * self._live_s / self._turns_s if self._turns_s else 0.0
        overloaded = live_load > _SATURATED or (live_load > _PRESSED and self._late_s > _LATE_SHARE * self._live_s)
        self._overloaded_windows = self._overloaded_windows + 1 if overloaded else 0
        self._calm_windows = self._calm_windows + 1 if self._is_calm(live_load, busy_s) else 0
        worth_saving = self._filter_s > _WORTH_SAVING * busy_s
        if self._overloaded_windows >= 2:
            self._is_saturated, self._live_rung = True, min(self._live_rung + worth_saving, lowest)
        elif self._calm_windows >= _CALM_WINDOWS:
            self._is_saturated, self._live_rung = self._live_rung > 1, max(self._live_rung - 1, 0)
            self._calm_windows = 0
        if not self._overdue:
            self._backlog_rung = max(self._backlog_rung - 1, 0)
        elif worth_saving:
            self._backlog_rung = min(self._backlog_rung + 1, lowest)
        self.overloaded = self._is_saturated or self._backlog_rung > 0
        self._open_window(now)

    def _is_calm(self, live_load: float, busy_s: float) -> bool:
        """Whether the load would still be bearable with the filter's part of it doubled."""
        if live_load < _RELAXED:
            return True
        return self._late_s == 0 and live_load * (1 + self._filter_s / busy_s) < _SATURATED

    def _open_window(self, now: float) -> None:
        self._began = now
        self._turns_s = self._filter_s = self._live_s = self._late_s = self._idle_s = 0.0
        self._overdue = False
