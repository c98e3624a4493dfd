"""Joins readings that arrive apart into samples, whose current is the mean over the interval that ends at them.

Time is always passed in, so nothing here knows whether it runs live, from a trace or in a test.
No joiner makes a sample for a time when the logger was silent: that is left as a gap for the estimator.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from packtwin.bridges.readings import PLAIN, JoinedSample, LatestReadings, Quantity, Reading, ReportingRules

Timing = Literal["periodic", "continuous"]

_MAX_SETTLE_S = (
    0.5  # the wait for the rest of a report: it delays every sample, so it is no longer than a slow link needs
)
_LATE = 1.5  # in periods: from here on, a report was held back rather than delayed
_SHORTEST_S = 0.001
_CLOCK_STEP_S = 1.0  # a smaller step back is jitter, as between the channels of a CAN trace


class Joiner(ABC):
    """Takes a logger's messages and the passing of time, and returns the samples that they complete."""

    def __init__(self, period_s: float, timeout_s: float, repeats: bool, rules: ReportingRules = PLAIN) -> None:
        self._period_s = period_s
        self.timeout_s = timeout_s
        self._repeats, self._rules = repeats, rules
        self._now_s = -math.inf
        self._start_afresh()

    def take(self, now_s: float, readings: Sequence[Reading]) -> list[JoinedSample]:
        """Note one message. With no readings it only shows that the logger is alive."""
        return self.tick(now_s) + self._take(readings)

    def tick(self, now_s: float) -> list[JoinedSample]:
        """Let time pass. If the clock was set back, all that was heard is forgotten, as its age is unknown."""
        if now_s < self._now_s - _CLOCK_STEP_S:
            samples = self.finish()
            self._start_afresh()
            self._now_s = now_s
            return samples
        self._now_s = max(self._now_s, now_s)
        return self._advance()

    @abstractmethod
    def finish(self) -> list[JoinedSample]:
        """The samples that have been begun, when no more messages will come."""

    def _start_afresh(self) -> None:
        self._latest = LatestReadings(self.timeout_s, self._repeats, self._rules)

    @abstractmethod
    def _advance(self) -> list[JoinedSample]: ...

    @abstractmethod
    def _take(self, readings: Sequence[Reading]) -> list[JoinedSample]: ...


class PeriodicJoiner(Joiner):
    """For a logger that reports every `period_s`, in a burst of messages. Each burst is a sample.

    A current stands for the period before its report. Before that, while the logger held repeats back, the
    one that it had reported earlier was flowing.
    """

    _burst_s: float | None
    _previous: JoinedSample | None
    _in_burst: set[Quantity]

    def finish(self) -> list[JoinedSample]:
        if self._burst_s is None:
            return []
        time_s, self._burst_s = self._burst_s, None
        self._in_burst.clear()
        electrical, previous = self._latest.electrical, self._previous
        if electrical is None:
            self._previous = None
            return []
        interval_s = time_s - previous.time_s if previous else math.inf
        if interval_s < _SHORTEST_S:
            return []
        sample = self._previous = self._latest.sample(time_s, *electrical)
        if (
            previous
            and previous.current_a != sample.current_a
            and _LATE * self._period_s < interval_s <= self.timeout_s
        ):
            return [previous._replace(time_s=time_s - self._period_s, cell_voltages_v=None), sample]
        return [sample]

    def _start_afresh(self) -> None:
        super()._start_afresh()
        self._burst_s, self._previous, self._in_burst = None, None, set()

    def _advance(self) -> list[JoinedSample]:
        settle_s = min(_MAX_SETTLE_S, self._period_s / 2)
        return self.finish() if self._burst_s is not None and self._now_s >= self._burst_s + settle_s else []

    def _take(self, readings: Sequence[Reading]) -> list[JoinedSample]:
        electrical = {reading.quantity for reading in readings} & {Quantity.CURRENT, Quantity.VOLTAGE}
        samples = self.finish() if electrical & self._in_burst else []  # the next report has begun
        if self._burst_s is None:
            self._burst_s = self._now_s
        self._in_burst |= electrical
        self._latest.take(self._now_s, readings)
        return samples


@dataclass
class _Interval:
    """The integrals of current and voltage from `start_s` to `end_s`. The voltage was known for `measured_s`."""

    start_s: float
    end_s: float
    ampere_seconds: float = 0.0
    volt_seconds: float = 0.0
    measured_s: float = 0.0

    def extend(self, end_s: float, current_a: float, voltage_v: float) -> None:
        self.ampere_seconds += current_a * (end_s - self.end_s)
        if not math.isnan(voltage_v):
            self.volt_seconds += voltage_v * (end_s - self.end_s)
            self.measured_s += end_s - self.end_s
        self.end_s = end_s


class ContinuousJoiner(Joiner):
    """For a source that sends a value as it changes, or many times a second. Each value holds until the next,
    and a sample is the mean of current and of voltage over `period_s`."""

    _interval: _Interval | None

    def finish(self) -> list[JoinedSample]:
        interval, self._interval = self._interval, None
        if interval is None or (length_s := interval.end_s - interval.start_s) < _SHORTEST_S:
            return []
        # Rounded so that a value that never changed comes out as it went in.
        current_a = round(interval.ampere_seconds / length_s, 6)
        voltage_v = round(interval.volt_seconds / interval.measured_s, 6) if interval.measured_s else math.nan
        return [self._latest.sample(interval.end_s, current_a, voltage_v)]

    def _start_afresh(self) -> None:
        super()._start_afresh()
        self._interval = None

    def _advance(self) -> list[JoinedSample]:
        if self._interval is None or (electrical := self._latest.electrical) is None:
            return []
        samples = []
        until_s = min(self._now_s, self._latest.expires_s)
        while (due_s := self._interval.start_s + self._period_s) <= until_s:
            self._interval.extend(due_s, *electrical)
            samples += self.finish()
            self._interval = _Interval(due_s, due_s)
        self._interval.extend(until_s, *electrical)
        return samples + self.finish() if until_s < self._now_s else samples

    def _take(self, readings: Sequence[Reading]) -> list[JoinedSample]:
        self._latest.take(self._now_s, readings)
        if self._latest.electrical is None:
            return self.finish()
        self._interval = self._interval or _Interval(self._now_s, self._now_s)
        return []


JOINERS: dict[Timing, type[Joiner]] = {"periodic": PeriodicJoiner, "continuous": ContinuousJoiner}
