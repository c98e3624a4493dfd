"""What a node does about a source whose `time_s` may be a microcontroller's `millis()`."""

import time
from collections.abc import Callable

from estimator.node.batteries.earlier_states import Saved
from estimator.node.batteries.lifecycle import Lifecycle
from estimator.node.batteries.pace import Pace
from estimator.node.batteries.track import Track
from estimator.results import Event, StandingFault
from twin.bus.messages import Frame
from twin.logs.unix_time import SECONDS, UNITS
from twin.severities import WARNING

_KEPT_S = 60.0  # how long the state from before a suspicion outlasts it, as a slow link or a reboot breaks a run
_REMEDY = "Send time_s in seconds, such as millis() / 1000.0."


class Uptime:
    """A doubt changes only the status. A proof changes the unit, and undoes what was counted in the wrong one."""

    __slots__ = ("_before", "_kept_until", "_lifecycle", "_pace", "_report", "_told")

    def __init__(self, lifecycle: Lifecycle, report: Callable[[Event, float], None]) -> None:
        self._lifecycle, self._report = lifecycle, report
        self._pace = Pace()
        self._before: Saved | None = None
        self._kept_until = 0.0
        self._told = False

    @property
    def is_in_doubt(self) -> bool:
        """Whether the estimate may be counting far too much charge."""
        return self._pace.is_in_doubt

    def faults(self, time_s: float | None) -> list[StandingFault]:
        """The doubt, once it has been told and while it lasts."""
        message = "time_s runs far faster than real time, so too much charge may be counted."
        return [StandingFault("fast_clock", WARNING, time_s, message, _REMEDY)] * (self._told and self.is_in_doubt)

    def would_leave_alone(self, frame: Frame, arrived: float) -> bool:
        """Whether `in_seconds` would neither change this message nor look at the estimator."""
        return self._pace.would_stay_in_seconds(frame, arrived)

    def in_seconds(self, frame: Frame, track: Track, arrived: float, now: float) -> Frame:
        """Call this once for each message, before the estimator has it. The lifecycle may then have another track."""
        lifecycle, pace = self._lifecycle, self._pace
        unit = pace.unit = UNITS.get(lifecycle.time_unit, SECONDS)
        pace.hear(frame, arrived, time.time(), track.choice.model.capacity_ah)
        if pace.unit is not unit:
            self._change_unit(track, now)
        elif pace.is_suspect:
            self._before, self._kept_until = self._before or lifecycle.snapshot(track), now + _KEPT_S
            if (finer := pace.steady_unit) and not self._told:
                self._told = True
                message = (
                    f"time_s runs {finer.per_second:,.0f} times faster than real time, as if it counted "
                    f"{finer.name}. {_REMEDY} A replay should set starts_log on its first message."
                )
                self._report(Event("fast_clock", message), now)
        elif self._before and now > self._kept_until:
            self._before, self._told = None, False
        return frame if pace.unit is SECONDS else frame.in_seconds(pace.unit.per_second)

    def _change_unit(self, track: Track, now: float) -> None:
        lifecycle, unit, before = self._lifecycle, self._pace.unit, self._before
        lifecycle.time_unit, lifecycle.must_save, self._before, self._told = unit.name, True, None, False
        if unit is SECONDS:
            message = "time_s counts seconds again."
        else:
            undone = before is not None and lifecycle.go_back(before, track.choice, now)
            message = f"time_s counts {unit.name}, as in seconds it would move more charge than the battery holds. "
            message += f"It is turned into seconds{', and the wrong count is undone' if undone else ''}. {_REMEDY}"
        self._report(Event("time_unit", message, details={"field": "time_s"}), now)
