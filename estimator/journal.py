"""The notes that kernels have left: as events to be taken, and as the dates of the faults that stand."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from estimator.events import MEANINGS, Finding, Note
from estimator.records import State, labels, names_in
from estimator.results import Event, StandingFault
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.severities import SEVERITIES, WARNING

MAX_WAITING = 1000
QUIET_S = 60.0
_RECENT_S = 600.0  # a fault that only single samples show stands for so long after the last of them
_MOST_TOLD = 256
_FILTER_FAILED = -1  # in the place of a note
_FAILURE_REMEDY = "Mend the filter, or run the node with the default one."
# These can come with every sample, so each is told at most once in QUIET_S.
_FREQUENT = {
    Note.REPEATED,
    Note.LATE,
    Note.INVALID,
    Note.WILD_TIME,
    Note.VOLTAGE_SPIKE,
    Note.CURRENT_SPIKE,
    Note.IMPOSSIBLE_VOLTAGE,
    Note.CELL_COUNT,
}


class _Told(NamedTuple):
    since_s: float  # on the battery's clock
    elapsed_s: float  # when it was last noted
    figure: float


class Journal:
    """The events that wait to be taken, the newest MAX_WAITING of them, and a count of every kind."""

    __slots__ = ("_failure", "_faults", "_told_s", "_waiting", "counts")

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._waiting: list[Event] = []
        self._told_s: dict[int, float] = {}
        self._faults: dict[tuple[int, int], _Told] = {}  # by note and cell, the oldest first
        self._failure = ""

    def read(self, notes: Floats, times_s: Floats, elapsed_s: Floats) -> None:
        """Turn notes into events, and wipe them. Unlike the samples' own `times_s`, `elapsed_s` never jumps back."""
        rows, columns = np.nonzero(notes[:, : Note.CELL])
        for row, note in zip(rows.tolist(), columns.tolist(), strict=True):
            meaning, figure, time_s = MEANINGS[note], notes.item(row, note), times_s.item(row)
            cell = int(notes[row, Note.CELL]) if note >= Note.STUCK_CELL else 0
            if meaning.severity:
                self._date(note, cell, _Told(time_s, elapsed_s.item(row), figure), goes_on=note in _FREQUENT)
            elif note == Note.NEW_CLOCK:
                self._faults = {key: told._replace(since_s=told.since_s + figure) for key, told in self._faults.items()}
            if note == Note.LOW_SOC:  # every full cycle ends so, and each estimate says it
                continue
            self.counts[meaning.kind] += 1
            if note in _FREQUENT:
                if elapsed_s[row] < self._told_s.get(note, -math.inf) + QUIET_S:
                    continue
                self._told_s[note] = elapsed_s[row]
            message = f"{meaning.message.format(figure, cell=cell)} {meaning.remedy}".rstrip()
            self._keep(Event(meaning.kind, message, _known(time_s), meaning.details(figure, cell)))
        notes[rows] = 0.0

    def _date(self, note: int, cell: int, told: _Told, *, goes_on: bool) -> None:
        earlier = self._faults.pop(_key(note, cell), None)
        if goes_on and earlier and told.elapsed_s - earlier.elapsed_s < _RECENT_S:
            told = told._replace(since_s=earlier.since_s)
        self._faults[_key(note, cell)] = told
        if len(self._faults) > _MOST_TOLD:
            del self._faults[next(iter(self._faults))]

    def add(self, event: Event) -> None:
        """Keep an event that no kernel has noted."""
        self.counts[event.kind] += 1
        self._keep(event)

    def _keep(self, event: Event) -> None:
        self._waiting.append(event)
        del self._waiting[:-MAX_WAITING]

    def add_failure(self, message: str, time_s: float, elapsed_s: float) -> None:
        """Keep a failure of a user's filter."""
        self.add(Event("filter_failed", message, _known(time_s)))
        self._date(_FILTER_FAILED, 0, _Told(time_s, elapsed_s, 0.0), goes_on=True)
        self._failure = message

    def take(self) -> list[Event]:
        """The events since the last call."""
        events, self._waiting = self._waiting, []
        return events

    def standing(self, findings: Iterable[Finding], time_s: float, elapsed_s: float) -> list[StandingFault]:
        """The findings in words, the most urgent first. One that was never noted is dated `time_s` from now on."""
        faults, findings = [], list(findings)
        if self._is_recent(Note.CELL_COUNT, elapsed_s):
            findings.append((Note.CELL_COUNT, 0, math.nan))
        for note, cell, figure in findings:
            told = self._faults.setdefault(_key(note, cell), _Told(time_s, elapsed_s, np.nan_to_num(figure).item()))
            meaning, figure = MEANINGS[note], told.figure if math.isnan(figure) else figure
            message, details = meaning.message.format(figure, cell=cell), meaning.details(figure, cell)
            faults.append(
                StandingFault(
                    meaning.kind, str(meaning.severity), _known(told.since_s), message, meaning.remedy, details
                )
            )
        if self._is_recent(_FILTER_FAILED, elapsed_s):
            since_s = _known(self._faults[_FILTER_FAILED, 0].since_s)
            faults.append(StandingFault("filter_failed", WARNING, since_s, self._failure, _FAILURE_REMEDY))
        return sorted(faults, key=lambda fault: -SEVERITIES.index(fault.severity))

    def _is_recent(self, note: int, elapsed_s: float) -> bool:
        return (told := self._faults.get((note, 0))) is not None and elapsed_s - told.elapsed_s < _RECENT_S

    def state(self) -> State:
        """The dates of the faults, by their notes' names."""
        faults = {key: told for key, told in self._faults.items() if key[0] != _FILTER_FAILED}
        rows = np.array([(cell, *told) for (_, cell), told in faults.items()])
        return {"told": rows, "told_notes": labels([Note(note).name for note, _ in faults])} if faults else {}

    def restore(self, state: State) -> None:
        """Go on from a `state`, which may lack the dates. Raises PacktwinError if they are damaged."""
        names, rows = names_in(state.get("told_notes")), state.get("told", np.empty((0, 4)))
        if rows.shape != (len(names), 4) or rows.dtype.kind != "f" or not np.isfinite(rows[:, 0]).all():
            raise PacktwinError("the saved dates of the faults do not fit.")
        self._faults = {
            (Note[name], int(cell)): _Told(*told)
            for name, (cell, *told) in zip(names, rows.tolist(), strict=True)
            if name in Note.__members__
        }


def _key(note: int, cell: int) -> tuple[int, int]:
    """A voltage's alarm is one fault, whichever cell is furthest out just now."""
    if note in (Note.HIGH_CELL, Note.LOW_CELL):
        return (Note.HIGH_VOLTAGE if note == Note.HIGH_CELL else Note.LOW_VOLTAGE), 0
    return note, cell


def _known(time_s: float) -> float | None:
    return time_s if math.isfinite(time_s) else None
