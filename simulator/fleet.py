"""All the vehicles of a scenario on one SimPy clock, as a stream of samples or of messages."""

import heapq
import itertools
import math
from collections.abc import Iterator
from datetime import timedelta
from functools import partial

import simpy

from simulator.life import Life
from simulator.link import Delivery
from simulator.plan import Plan
from simulator.rig import Rig
from simulator.trace import SimulatedRows
from twin.progress import Progress, silent


class Fleet:
    """One run of a plan. Read either `samples` or `messages`, once. Both name a vehicle by its index in `rigs`."""

    def __init__(self, plan: Plan) -> None:
        vehicles = plan.scenario.vehicles
        self.plan = plan
        self.rigs = [Rig(plan, number) for number in range(1, vehicles + 1)]
        self._clock = simpy.Environment()
        self._ready: list[tuple[int, SimulatedRows]] = []
        chargers = simpy.Resource(self._clock, plan.scenario.chargers or vehicles)
        for index, rig in enumerate(self.rigs):
            self._clock.process(Life(self._clock, chargers, plan, rig, partial(self._collect, index)).live())

    @property
    def time_s(self) -> float:
        """The simulated time that the run has reached."""
        return float(self._clock.now)

    def samples(self, progress: Progress = silent) -> Iterator[tuple[int, SimulatedRows]]:
        """Each vehicle's samples in order, a few dozen at a time."""
        while self._clock.peek() < math.inf:
            self._clock.step()
            yield from self._ready
            self._ready.clear()
            self.report(progress, self.time_s)

    def messages(self) -> Iterator[tuple[int, Delivery]]:
        """Every vehicle's messages, in the order in which they are due."""
        queue: list[tuple[float, int, int, Delivery]] = []
        order = itertools.count()
        for index, samples in self.samples():
            # Real loggers are not in step with each other, so a fleet's messages are spread over the period.
            lag_s = self.plan.scenario.sampling.period_s * index / len(self.rigs)
            for message in self.rigs[index].link.messages(samples, lag_s):
                heapq.heappush(queue, (message.due_s, next(order), index, message))
            while queue and queue[0][0] < self.time_s:
                yield heapq.heappop(queue)[2:]
        while queue:
            yield heapq.heappop(queue)[2:]

    def report(self, progress: Progress, time_s: float) -> None:
        """Name the time as well as the share, since a routine that runs once has no known end."""
        progress(f"Simulated {timedelta(seconds=int(time_s))}", min(time_s / self.plan.duration_s, 1.0))

    def _collect(self, index: int, samples: SimulatedRows) -> None:
        if len(samples):
            self._ready.append((index, samples))
