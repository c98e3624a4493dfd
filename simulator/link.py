"""The way from a logger to the broker, on which messages are lost, late, repeated or held while it is offline."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from simulator.scenario import Fault, Link, draw
from simulator.trace import TIME, SimulatedRows

_DAY_S = 86_400.0


class Delivery(NamedTuple):
    """Samples, and the simulated time at which they reach the broker."""

    due_s: float
    samples: SimulatedRows
    is_repeat: bool


class Uplink:
    """One vehicle's link. Losses have their own random stream, so files and the bus lack the same samples."""

    def __init__(self, link: Link, faults: list[Fault], clock_rate: float, random: np.random.Generator) -> None:
        self._link, self._clock_rate = link, clock_rate
        self._losses, self._delays, self._outages = random.spawn(3)
        self._scheduled = sorted((f.at_s, f.at_s + f.duration_s) for f in faults if f.kind == "offline")
        self._spell = self._spell_after(0.0)
        self._waiting: SimulatedRows | None = None

    def deliver(self, samples: SimulatedRows, *, last: bool = False) -> SimulatedRows:
        """The samples of the messages that are now complete, less those that are lost."""
        link = self._link
        if self._waiting is not None:
            samples = SimulatedRows.joined([self._waiting, samples])
        complete = len(samples) if last else len(samples) - len(samples) % link.batch
        samples, self._waiting = samples[:complete], samples[complete:] if complete < len(samples) else None
        if not link.lost:
            return samples
        arrives = self._losses.random(math.ceil(complete / link.batch)) >= link.lost
        return samples[np.repeat(arrives, link.batch)[:complete]]

    def messages(self, delivered: SimulatedRows, lag_s: float) -> Iterator[Delivery]:
        """Cut what `deliver` gave into messages. A backlog is due all at once, when the link is back."""
        link, random = self._link, self._delays
        for start in range(0, len(delivered), link.batch):
            samples = delivered[start : start + link.batch]
            due_s = self._online_at(float(samples.table[-1, TIME]) / self._clock_rate + lag_s)
            if link.late and random.random() < link.late:
                due_s += draw(link.delay_s, random)
            yield Delivery(due_s, samples, False)
            if link.repeated and random.random() < link.repeated:
                yield Delivery(due_s + draw(link.delay_s, random), samples, True)

    def _online_at(self, time_s: float) -> float:
        while self._spell[1] <= time_s:
            self._spell = self._spell_after(self._spell[1])
        for start_s, end_s in sorted([self._spell, *self._scheduled]):
            if start_s <= time_s < end_s:
                time_s = end_s
        return time_s

    def _spell_after(self, time_s: float) -> tuple[float, float]:
        if not self._link.offline_per_day:
            return math.inf, math.inf
        start_s = time_s + self._outages.exponential(_DAY_S / self._link.offline_per_day)
        return start_s, start_s + draw(self._link.offline_s, self._outages)
