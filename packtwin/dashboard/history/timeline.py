"""Where a battery's estimates lie in its history, whatever its clock does, and which silences are gaps."""

from dataclasses import dataclass, field
from statistics import median_low

from twin.logs.unix_time import is_unix_time

_SHORTEST_GAP_S = 60.0
_GAP_PACES = 3.0
_LATE_S = 60.0  # a clock that goes back further has started again
_PACES = 5


@dataclass
class Timeline:
    """Unix time is kept as it is. Another clock is shifted each time that it starts again, so that nothing is lost.

    Its fields are in the file.
    """

    clock_s: float | None = None
    """The battery's latest `time_s`."""
    shift_s: float = 0.0
    heard_at_s: float = 0.0
    paces_s: list[float] = field(default_factory=list)
    before_gap_s: float | None = None
    """The clock before its latest step, if that was a gap. A wild time stamp is followed by a return to it."""

    @property
    def latest_s(self) -> float | None:
        """The place of the latest estimate."""
        return None if self.clock_s is None else self.place(self.clock_s)

    def place(self, time_s: float) -> float:
        """The place in the history of a time on the battery's present clock."""
        return time_s if is_unix_time(time_s) else time_s + self.shift_s

    def advance(self, time_s: float, now_s: float, stale_after_s: float) -> tuple[float, float]:
        """Take an estimate's time. Returns the time that it stands for, and the gap before it or 0."""
        pace_s = median_low(self.paces_s) if self.paces_s else None
        before_s, away_s = self.clock_s, max(now_s - self.heard_at_s, pace_s or 1.0)
        if before_s is not None and self.before_gap_s is not None and self.before_gap_s < time_s < before_s - _LATE_S:
            before_s = self.before_gap_s
        self.clock_s, self.heard_at_s, self.before_gap_s = time_s, now_s, None
        if before_s is None:
            return 1.0, 0.0
        step_s = time_s - before_s
        if is_unix_time(time_s) != is_unix_time(before_s) or (step_s < -_LATE_S and not is_unix_time(time_s)):
            step_s = away_s  # by our own clock, as the battery's says nothing of it
            if not is_unix_time(time_s):
                self.shift_s = self.place(before_s) + step_s - time_s
        if step_s <= 0:
            return pace_s or 1.0, 0.0
        self.paces_s = [*self.paces_s[1 - _PACES :], step_s]
        if pace_s is None or step_s <= max(_SHORTEST_GAP_S, stale_after_s, _GAP_PACES * pace_s):
            return max(step_s, 1e-3), 0.0
        self.before_gap_s = before_s
        return pace_s, step_s
