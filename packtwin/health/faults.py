"""A battery's faults: those that stand, from its `faults` message, and earlier ones, from its events."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from estimator.results import Event
from packtwin.fleet.events import FAULTS
from packtwin.fleet.payloads import Fields, number, text
from twin.bus.faults import faults_in
from twin.severities import SEVERITIES, WARNING


class Fault(NamedTuple):
    """What is wrong, since when, and what to do. `cell` counts from 1."""

    kind: str
    severity: str
    since_s: float | None
    message: str
    remedy: str
    cell: int | None


class EarlierFault(NamedTuple):
    """A kind of fault that was told so many `times`, with the time and the first sentence of the last."""

    kind: str
    times: int
    last_s: float | None
    message: str


def standing_faults(message: Fields, place: Callable[[float], float] = float) -> list[Fault]:
    """`place` gives the place in the history of a time on the battery's clock."""
    faults = []
    for fault in faults_in(message):
        since_s, cell = number(fault.get("since_s")), number(fault.get("cell"))
        severity = fault["severity"] if fault["severity"] in SEVERITIES else WARNING
        words = text(fault["message"]), text(fault["remedy"])
        known = None if since_s is None else place(since_s)
        faults.append(Fault(text(fault["kind"], 40), severity, known, *words, int(cell) if cell else None))
    return faults


def earlier_faults(events: Iterable[Event], standing: list[Fault]) -> list[EarlierFault]:
    """Of events in the order of time, the kinds of fault that do not stand. One's `repeats` count too."""
    kinds, found = FAULTS - {fault.kind for fault in standing}, dict[str, EarlierFault]()
    for event in events:
        if event.kind in kinds:
            times = event.details.get("repeats", 1) + (found[event.kind].times if event.kind in found else 0)
            what = event.message.partition(". ")[0].rstrip(".")
            found[event.kind] = EarlierFault(event.kind, times, event.time_s, f"{what}.")
    return list(found.values())
