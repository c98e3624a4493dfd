"""A vehicle's life as a SimPy process: it drives, parks, queues for a charger and charges.

A vehicle works out its next few dozen steps at once and then waits for the clock to catch up. So samples are ready
before they are due, and a run gives the same numbers at any speed.
"""

import math
from collections.abc import Callable, Generator

import numpy as np
import simpy

from simulator.loads import Load
from simulator.plan import Plan
from simulator.rig import Rig
from simulator.scenario import MAX_DURATION_S, Activity, draw
from simulator.stepping import EMPTY, GOING
from simulator.trace import SimulatedRows

Process = Generator[simpy.Event, object, None]

LONGEST_STEP_S = 1.0
LONGEST_PARKED_STEP_S = 60.0
_STEPS_AT_ONCE = 128
_QUEUE_CHECK_S = 10.0
_REST = Load.constant(0.0, MAX_DURATION_S, is_power=False)


class Life:
    """Takes a rig through the scenario's routine, and hands its samples to `emit`."""

    def __init__(
        self,
        clock: simpy.Environment,
        chargers: simpy.Resource,
        plan: Plan,
        rig: Rig,
        emit: Callable[[SimulatedRows], None],
    ) -> None:
        self._clock, self._chargers, self._plan, self._rig, self._emit = clock, chargers, plan, rig, emit
        self._pack, self._scenario = rig.pack, plan.scenario
        self._stranded = False
        self._stagger = int(rig.random.integers(_STEPS_AT_ONCE))  # so that a fleet does not all work at one moment

    def live(self) -> Process:
        """The whole run."""
        self._rig.apply_faults()
        self._emit(self._rig.log(self._pack.run(np.zeros(1), 0.0).trace, None))
        activities = {"drive": self._drive, "park": self._park, "charge": self._charge}
        while not self._over:
            began_s = self._pack.time_s
            for activity in self._scenario.routine:
                yield from activities[activity.do](activity)
            if not self._scenario.repeat:
                break
            if self._pack.time_s == began_s:  # nothing in the routine can be done
                yield from self._run(_REST, 60 * LONGEST_PARKED_STEP_S)
        self._emit(self._rig.finish())

    @property
    def _over(self) -> bool:
        return self._pack.time_s >= self._plan.duration_s

    def _duration_s(self, activity: Activity) -> float:
        return math.inf if activity.duration_s is None else draw(activity.duration_s, self._rig.random)

    def _drive(self, activity: Activity) -> Process:
        load, duration_s = self._plan.load(activity, self._rig.random), self._duration_s(activity)
        if activity.duration_s is None and activity.until_soc is None:
            duration_s = load.duration_s
        drains = load.integral[-1] < 0
        if drains and (self._stranded or (activity.until_soc and self._pack.soc <= activity.until_soc)):
            return
        self._stranded = False
        yield from self._run(load, duration_s, -1, activity.until_soc)
        self._rig.note_derating()

    def _park(self, activity: Activity) -> Process:
        standby = Load.constant(activity.current_a or 0.0, MAX_DURATION_S, is_power=False)
        yield from self._run(standby, self._duration_s(activity))
        self._rig.note_derating()

    def _charge(self, activity: Activity) -> Process:
        target = 1.0 if activity.until_soc is None else activity.until_soc
        if self._pack.soc >= target or (self._pack.soc >= activity.below_soc and not self._stranded):
            return
        with self._chargers.request() as charger:
            while not charger.triggered and not self._over:
                yield from self._run(_REST, _QUEUE_CHECK_S)
            rate = activity.power_w or activity.c_rate * self._pack.model.capacity_ah
            load = Load.constant(rate, MAX_DURATION_S, is_power=activity.power_w is not None)
            yield from self._run(load, self._duration_s(activity), 1, activity.until_soc)
        self._stranded = False

    def _run(self, load: Load, duration_s: float, direction: int = 0, until_soc: float | None = None) -> Process:
        """Apply a load for whole steps, until its time is up or the pack ends it. Without a direction it is parked."""
        pack, rig, sampling = self._pack, self._rig, self._scenario.sampling
        period_s, longest_s = sampling.period_s, LONGEST_STEP_S
        if not direction and sampling.parked_period_s:
            period_s, longest_s = sampling.parked_period_s, LONGEST_PARKED_STEP_S
        step_s = period_s / math.ceil(period_s / longest_s)
        began_s, taken = pack.time_s, 0
        while not self._over:
            remaining = math.ceil(min(duration_s, self._plan.duration_s - began_s) / step_s - 1e-9) - taken
            if remaining <= 0:
                return
            until_fault = (rig.apply_faults() - pack.time_s) / step_s
            steps = math.ceil(min(remaining, until_fault, _STEPS_AT_ONCE - (taken + self._stagger) % _STEPS_AT_ONCE))
            edges_s = step_s * np.arange(taken, taken + steps + 1, dtype=np.float64)
            stretch = pack.run(
                np.minimum(np.round(began_s + edges_s[1:], 9), self._plan.duration_s),
                load.means(edges_s),
                is_power=load.is_power,
                direction=direction,
                until_soc=until_soc,
                surroundings_c=self._scenario.thermal.coolant_c if direction else None,
            )
            taken += steps
            rig.note(stretch)
            self._emit(rig.log(stretch.trace, period_s if step_s < period_s else None))
            yield self._clock.timeout(max(pack.time_s - self._clock.now, 0.0))
            if stretch.ending != GOING:
                self._stranded = stretch.ending == EMPTY
                return
