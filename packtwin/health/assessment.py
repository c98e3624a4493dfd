"""One battery's figures. They are small, so that a report holds those of a whole fleet and only one battery's past."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from packtwin.fleet.payloads import Fields, number, soh_source, text
from packtwin.health.bms import Implied, implied_capacity
from packtwin.health.evidence import Evidence, Past, median
from packtwin.health.faults import EarlierFault, Fault
from packtwin.health.stages import Stages, stages_of
from packtwin.health.trend import Trend, trend_of
from packtwin.health.use import Use, use_of

POINTS = 120
"""The most in a battery's history."""
_RATED_AH = (1e-6, 1e9)


class Health(NamedTuple):
    """The capacity over the rated one, and its 90 % interval."""

    low: float
    soh: float
    high: float
    rated_ah: float


class Point(NamedTuple):
    """The medians of a period. The capacity is `measured` if it was more than a guess throughout."""

    time_s: float
    capacity_ah: float | None
    capacity_low_ah: float | None
    capacity_high_ah: float | None
    measured: bool
    resistance_ohm: float | None


@dataclass(frozen=True, eq=False)
class Assessment:
    """What is None is not known. `health` is only a guess unless it `is_measured`."""

    id: str
    group: str | None
    health: Health | None
    soh_source: str
    status: str
    advice: str
    """What would make the health surer, in the estimator's words."""
    span_s: tuple[float, float] | None
    silent_s: float | None
    resistance_ohm: float | None
    history: list[Point]
    use: Use
    trend: Trend
    bms: Implied | None
    stages: Stages | None
    faults: list[Fault]
    earlier_faults: list[EarlierFault]

    @property
    def is_measured(self) -> bool:
        """Whether the health rests on more than the rating."""
        return self.soh_source != "rated"

    @property
    def measured(self) -> Health | None:
        """The health, unless it is a guess."""
        return self.health if self.is_measured else None

    @property
    def bms_soh(self) -> float | None:
        """The capacity that its BMS implies, over the rated one."""
        return self.bms.capacity_ah / self.health.rated_ah if self.bms and self.health else None

    @property
    def capacity_wh(self) -> float | None:
        """Its capacity at the voltage at which it has been discharged."""
        health, volts = self.health, self.use.discharge_v
        return health.soh * health.rated_ah * volts if health and volts else None

    @property
    def name(self) -> str:
        """With its group, unless that is the usual one."""
        return self.id if self.group in (None, "default") else f"{self.group}/{self.id}"


def assess(evidence: Evidence) -> Assessment:
    """Boil the evidence down."""
    latest, past = evidence.latest, evidence.past
    health = _health(latest)
    source = (health and soh_source(latest)) or "rated"
    history = [_point(period) for period in past.periods(POINTS)]
    return Assessment(
        evidence.id,
        evidence.group,
        health,
        source,
        status=text(latest.get("last_status", latest.get("status")), 20),
        advice=text(latest.get("learning_advice")),
        span_s=(float(past.time_s[0]), float(past.time_s[-1])) if len(past) else None,
        silent_s=evidence.silent_s,
        resistance_ohm=(history and history[-1].resistance_ohm) or number(latest.get("resistance_ohm")),
        history=history,
        use=use_of(past, health and health.rated_ah),
        trend=trend_of(past, health.rated_ah, health[:3]) if health and source != "rated" else Trend("too_short"),
        bms=implied_capacity(past),
        stages=stages_of(evidence.cells),
        faults=evidence.faults,
        earlier_faults=evidence.earlier_faults,
    )


def ranked(batteries: list[Assessment]) -> list[Assessment]:
    """The lowest health first. Those whose health is a guess have no rank, and come last by their names."""
    return sorted(batteries, key=lambda each: (each.measured.soh if each.measured else np.inf, each.name))


def _health(latest: Fields) -> Health | None:
    """By way of the capacity's interval, which the answers of every release have."""
    names = ("soh", "capacity_low_ah", "capacity_ah", "capacity_high_ah")
    soh, low_ah, capacity_ah, high_ah = (number(latest.get(name)) or 0.0 for name in names)
    if not (soh > 0.0 and 0.0 < low_ah <= capacity_ah <= high_ah and _RATED_AH[0] < capacity_ah / soh < _RATED_AH[1]):
        return None
    rated_ah = capacity_ah / soh
    return Health(low_ah / rated_ah, soh, high_ah / rated_ah, rated_ah)


def _point(period: Past) -> Point:
    capacity_ah, low_ah, high_ah = map(median, (period.capacity_ah, period.capacity_low_ah, period.capacity_high_ah))
    measured = bool(period.is_measured.all())
    return Point(float(period.time_s[-1]), capacity_ah, low_ah, high_ah, measured, median(period.resistance_ohm))
