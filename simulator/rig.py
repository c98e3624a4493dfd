"""One battery with its instruments, link and faults: what a vehicle carries, and what a test bench drives."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from simulator.link import Uplink
from simulator.pack import Pack, Stretch
from simulator.plan import Plan
from simulator.sampling import Sampler
from simulator.sensors import Instruments
from simulator.stepping import EMPTY, FULL
from simulator.trace import SimulatedRows

_Kind = Literal["derated", "cut_off", "full"]


@dataclass(frozen=True)
class Incident:
    """Something that the BMS did.

    Attributes:
        time_s: The true time in seconds, not that of the logger's clock.
        kind: "derated" if it limited the current, "cut_off" if it ended a discharge, or "full".
        stage: The cell in series that caused it, counted from 1.
        message: What happened, in words.
    """

    time_s: float
    kind: _Kind
    stage: int
    message: str


class Rig:
    """Each part has its own random stream, so a change to the sensors or the fleet's size leaves the cells alone."""

    def __init__(self, plan: Plan, number: int, *, protected: bool = True) -> None:
        scenario = plan.scenario
        cells, sensors, link, self.random = np.random.default_rng([scenario.seed, number]).spawn(4)
        faults = [fault for fault in scenario.faults if fault.vehicle in (None, number)]
        self.pack = Pack(plan.model, scenario, cells, protected)
        instruments = Instruments(scenario, plan.model, faults, sensors)
        self.link = Uplink(scenario.link, faults, instruments.clock_rate, link)
        self.incidents: list[Incident] = []
        self._derated_s, self._derating_stage = 0.0, 0
        self._sampler = Sampler(scenario.sampling, instruments)
        self._damage = sorted((f for f in faults if f.kind in ("weak_cell", "soft_short")), key=lambda f: f.at_s)

    def apply_faults(self) -> float:
        """Do the damage that is due by now, and return the time of the next."""
        while self._damage and self._damage[0].at_s <= self.pack.time_s:
            self.pack.damage(self._damage.pop(0))
        return self._damage[0].at_s if self._damage else math.inf

    def log(self, steps: SimulatedRows, period_s: float | None) -> SimulatedRows:
        """The samples that these steps deliver."""
        return self.link.deliver(self._sampler.take(steps, period_s))

    def finish(self) -> SimulatedRows:
        """The samples that are still to be delivered when the run ends."""
        return self.link.deliver(
            self._sampler.take(SimulatedRows.empty(0, self.pack.model.series), None, last=True), last=True
        )

    def note(self, stretch: Stretch) -> None:
        """Keep count of what the BMS did in a stretch of steps."""
        if stretch.derated_s:
            self._derated_s, self._derating_stage = self._derated_s + stretch.derated_s, stretch.limiting_stage
        if stretch.ending in (EMPTY, FULL):
            self.note_derating()
            state = f"{self.pack.soc:.1%} SoC, with stage {stretch.limiting_stage} at its limit"
            if stretch.ending == EMPTY:
                self._add("cut_off", stretch.limiting_stage, f"cut off at {state}")
            else:
                self._add("full", stretch.limiting_stage, f"charged to {state}")

    def note_derating(self) -> None:
        """At the end of a drive, make one incident of all the time for which it had less than it asked for."""
        if self._derated_s:
            message = f"derated for {self._derated_s:g} s, as the load asked for more than the pack can give"
            self._add("derated", self._derating_stage, message)
            self._derated_s = 0.0

    def _add(self, kind: _Kind, stage: int, message: str) -> None:
        self.incidents.append(Incident(self.pack.time_s, kind, stage, message))
