"""The rest of a file, held against a column that may be its current."""

import functools
from collections.abc import Sequence

import numpy as np

from twin.arrays import Floats
from twin.logs.reading import evidence, vocabulary
from twin.logs.reading.evidence import FOLLOWS, StepResponse, Tally
from twin.logs.reading.measures import Measure

_ONE_WAY = 0.8
_TICKS_FOR_A_VOTE = 5


class CrossCheck:
    """What a file's counters, states of charge and voltages say of one current, in the rows that have it."""

    def __init__(self, time: Measure, current: Measure, counters: Sequence[Measure], socs: Sequence[Measure]) -> None:
        self.current = current
        self._all_s, self._counters, self._socs = time.values, counters, socs
        known = np.isfinite(time.values) & np.isfinite(current.values)
        self._rows = slice(None) if known.all() else np.flatnonzero(known)
        steps = np.diff(time.values[self._rows])
        self._forward = -1 if (steps < 0).sum() > (steps > 0).sum() else 1
        self.time_s, self.current_a = self._own_rows(time.values), self._own_rows(current.values)
        self._responses: dict[Measure, list[StepResponse]] = {}

    @functools.cached_property
    def counters(self) -> dict[Measure, Tally]:
        return {counter: self._tally(counter, is_net=False) for counter in self._counters}

    @functools.cached_property
    def socs(self) -> dict[Measure, Tally]:
        return {soc: self._tally(soc, is_net=True) for soc in self._socs}

    def responses(self, voltage: Measure) -> list[StepResponse]:
        if voltage not in self._responses:
            self._responses[voltage] = evidence.responses(self.current_a, self.beside(voltage))
        return self._responses[voltage]

    def step_correlation(self, voltage: Measure) -> float:
        return evidence.step_correlation(self.responses(voltage))

    def sign_votes(self) -> list[tuple[int, str]]:
        """1 for each column by which charge is positive, and -1 for each by which discharge is, with its reason."""
        votes = [
            (int(np.sign(found.scale)), f"{soc.name} {'rises' if found.scale > 0 else 'falls'} as it adds up")
            for soc, found in self.socs.items()
            if _tells(found)
        ][:1]
        for counter, found in self.counters.items():
            if _tells(found) and abs(found.growth) > _ONE_WAY and (way := self._way_of(counter)):
                reason = f"{counter.name} grows while it is {'positive' if found.growth > 0 else 'negative'}"
                return [*votes, (int(np.sign(found.growth)) * way, reason)]
        return votes

    def beside(self, other: Measure) -> Floats:
        """Another series at this one's samples: from the same rows, or if it has rows of its own, the nearest."""
        values = self._own_rows(other.values)
        known = np.isfinite(values)
        if known.all():
            return values
        if 2 * known.sum() > len(known):
            return values[np.maximum.accumulate(np.where(known, np.arange(len(known)), known.argmax()))]
        rows = np.flatnonzero(np.isfinite(other.values) & np.isfinite(self._all_s))
        if not len(rows):
            return np.zeros(len(values))
        rows = rows[np.argsort(self._all_s[rows], kind="stable")]
        read_at_s = self._all_s[rows]
        return other.values[rows[np.searchsorted((read_at_s[1:] + read_at_s[:-1]) / 2, self.time_s)]]

    def _way_of(self, counter: Measure) -> int:
        """1 if a counter's name says that it grows with charge, -1 if with discharge, and otherwise 0."""
        words = {each: each.words for each in self._counters}
        # Below zero it may have run backwards. Battery monitors alone always write what was consumed so.
        if np.nanmedian(counter.values) < 0 and "consumed" not in words[counter]:
            return 0
        if words[counter] & vocabulary.DRAINS:
            return 0 if words[counter] & (vocabulary.CHARGE | vocabulary.FILLS) else -1
        # "Charge" may be the noun. It names a direction where discharge has a counter of its own.
        paired = any(name & vocabulary.DISCHARGE and not name & vocabulary.CHARGE for name in words.values())
        return int(bool(words[counter] & vocabulary.FILLS or (paired and words[counter] & vocabulary.CHARGE)))

    def _own_rows(self, values: Floats) -> Floats:
        return values[self._rows][:: self._forward]

    def _tally(self, counter: Measure, *, is_net: bool) -> Tally:
        return evidence.tally(self.time_s, self.current_a, self.beside(counter), is_net=is_net)


def _tells(found: Tally) -> bool:
    return found.misfit < FOLLOWS and found.ticks >= _TICKS_FOR_A_VOTE
