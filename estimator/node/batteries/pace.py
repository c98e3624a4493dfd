"""Finds a source whose `time_s` is an uptime in milliseconds, by how it runs against the times of arrival.

The pace alone proves nothing, as a replay can run a thousand times faster than real time too. It only raises a doubt.
The proof is that, read as seconds, an unbroken stretch of samples moves more charge than the battery can hold.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from twin.bus.messages import Frame
from twin.logs.unix_time import MICROSECONDS, MILLISECONDS, SECONDS, TimeUnit
from twin.models.charge import soc_change

_FEWEST_STEPS, _SHORTEST_S = 3, 1.0
_TOLERANCE = 0.1  # of the pace over a run
_EARLY_TOLERANCE = 0.25  # of the pace over a run that is too short to be called steady
_SHORTEST_PERIOD_S = 0.005  # no logger is quicker, and a replay at full speed is
_SHORTEST_STEP = _SHORTEST_PERIOD_S * MILLISECONDS.per_second
_IMPOSSIBLE_SWING = 1.5  # capacities
_GAP = 3.0  # a step so many times the one before
_DAY_S = 86400.0


class _Moment(NamedTuple):
    stamp: float
    arrived: float


@dataclass(slots=True)
class _Run:
    """Messages that have kept the pace of one unit, and the charge that they would move if it were seconds."""

    unit: TimeUnit
    start: _Moment
    steps: int = 0
    misfit: float = math.inf
    is_steady: bool = False
    step: float = 0.0
    soc: float = 0.0
    lowest: float = 0.0
    highest: float = 0.0

    def count(self, step: float, c_rate: float) -> None:
        if step > _GAP * self.step:
            self.soc = self.lowest = self.highest = 0.0
        else:
            self.soc += soc_change(c_rate, step)
            self.lowest, self.highest = min(self.lowest, self.soc), max(self.highest, self.soc)
        self.steps, self.step = self.steps + 1, step or self.step


class Pace:
    """`hear` each message once, and then read its times in `unit`."""

    __slots__ = ("_last", "_recorded", "_run", "unit")

    def __init__(self) -> None:
        self.unit = SECONDS
        self._last = _Moment(math.nan, math.nan)
        self._run: _Run | None = None
        self._recorded = False

    @property
    def is_suspect(self) -> bool:
        """Whether the latest messages have about the pace of a finer unit. The first of them is enough."""
        return self._run is not None and self.unit is SECONDS

    @property
    def is_in_doubt(self) -> bool:
        """Whether they keep that pace closely enough for the count of charge to be distrusted."""
        run = self._run if self.unit is SECONDS else None
        return run is not None and (run.is_steady or (run.steps > 1 and run.misfit <= _EARLY_TOLERANCE))

    @property
    def steady_unit(self) -> TimeUnit | None:
        """The finer unit whose pace the source has kept steadily, while its times are still read as seconds."""
        return self._run.unit if self._run and self._run.is_steady and self.unit is SECONDS else None

    def would_stay_in_seconds(self, frame: Frame, arrived: float) -> bool:
        """Whether there is no suspicion, and this message would raise none."""
        if self._run is not None or self.unit is not SECONDS:
            return False
        return (
            frame.last[0] - self._last.stamp < _SHORTEST_STEP
            or self._new_run(self._last, _Moment(frame.last[0], arrived), len(frame.rows)) is None
        )

    def hear(self, frame: Frame, arrived: float, unix_s: float, capacity_ah: float) -> None:
        """Note a message as it was sent. `unix_s` is the node's own time of day."""
        last, now = self._last, _Moment(frame.last[0], arrived)
        self._last, step = now, now.stamp - last.stamp
        starts_log = not math.isnan(frame.starts_log_s)
        self._recorded = starts_log or (self._recorded and not step < 0)
        # An uptime passes through the time of day too, but does not jump there.
        if self._recorded or (abs(now.stamp - unix_s) < _DAY_S and not 0 <= step < _DAY_S * self.unit.per_second):
            self.unit, self._run = SECONDS, None
            return
        run = self._run
        if run is None and self.unit is SECONDS and step < _SHORTEST_STEP:
            return  # the usual case, and too short a step to begin a run
        if run is None or step < 0 or not 0.5 < _pace(run.start, now) / run.unit.per_second < 2:
            run = self._run = self._new_run(last, now, len(frame.rows))
        if run is None:
            return
        current_a = float(frame.samples.current_a.mean()) if len(frame.rows) > 1 else frame.last[1]
        run.count(step, current_a / capacity_ah)
        run.misfit = abs(_pace(run.start, now) / run.unit.per_second - 1)
        if run.steps >= _FEWEST_STEPS and arrived - run.start.arrived >= _SHORTEST_S:
            run.is_steady |= run.misfit <= _TOLERANCE
        if run.is_steady and (run.unit is SECONDS or run.highest - run.lowest > _IMPOSSIBLE_SWING):
            self.unit, self._run = run.unit, None

    def _new_run(self, last: _Moment, now: _Moment, rows: int) -> _Run | None:
        pace, period = _pace(last, now), (now.stamp - last.stamp) / rows
        for unit in (MILLISECONDS, MICROSECONDS) if self.unit is SECONDS else (SECONDS,):
            if 0.5 < pace / unit.per_second < 2 and period >= _SHORTEST_PERIOD_S * unit.per_second:
                return _Run(unit, last)
        return None


def _pace(first: _Moment, last: _Moment) -> float:
    return (last.stamp - first.stamp) / max(last.arrived - first.arrived, 1e-9)
