"""A stretch of a battery's history, as it goes from logs into a dashboard, and into and out of a backup.

As bytes, it is a msgpack map of its `format`, the names of its `quantities`, its `slots` by their length in seconds,
and its `events`. Each field of the summaries stands under its name, so a history with other quantities can read it.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import msgpack
import numpy as np
from pydantic import TypeAdapter

from packtwin.dashboard.history.summaries import QUANTITIES, SUMMARY, Summaries, merge
from packtwin.dashboard.history.tables import COARSEST_S, KEPT
from packtwin.dashboard.history.track import MINUTE_S, PastEvent
from twin.arrays import Flags, Floats
from twin.errors import PacktwinError

FORMAT = 1
MOST_ROWS = 400
"""Of summaries and events in a message, or else those of one of the coarsest slots. It is about 100 kB."""
_EVENTS = TypeAdapter(list[PastEvent])
_NAMES = SUMMARY.names or ()
_MOST_S = 1e18


class Piece(NamedTuple):
    """No two of its summaries stand for the same estimate."""

    slots: dict[int, Summaries]
    """By the lengths in `KEPT`, and in order of time."""
    events: list[PastEvent]

    @classmethod
    def finest(cls, kept: dict[int, Summaries], events: list[PastEvent]) -> "Piece":
        """From the same time at each length. A slot gives way to the finer ones only if those are all still there."""
        slots: dict[int, Summaries] = {}
        for slot_s in sorted(KEPT):
            rows, finer = kept[slot_s], merge(slot_s, *slots.values())
            counts = dict(zip((finer["first_s"] // slot_s).tolist(), finer["estimates"].tolist(), strict=True))
            rows = rows[rows["estimates"] > [counts.get(place, 0) for place in (rows["first_s"] // slot_s).tolist()]]
            places = rows["first_s"] // slot_s
            slots = {own_s: own[~np.isin(own["first_s"] // slot_s, places)] for own_s, own in slots.items()}
            slots[slot_s] = rows
        return cls(slots, events)

    @property
    def estimates(self) -> int:
        """How many it stands for."""
        return sum(int(rows["estimates"].sum()) for rows in self.slots.values())

    @property
    def last_s(self) -> float:
        """The time of its last estimate."""
        return max(float(rows["last_s"].max(initial=-math.inf)) for rows in self.slots.values())

    @property
    def from_s(self) -> float:
        """The start of the first of the coarsest slots that it touches."""
        return float(self._places().min(initial=math.inf)) * COARSEST_S

    @property
    def to_s(self) -> float:
        """The end of the last."""
        return float(self._places().max(initial=-math.inf) + 1.0) * COARSEST_S

    def apart_from(self, known: "Piece") -> "Piece":
        """Without what falls in a time that another has."""
        slots = {s: rows[~known._touches(rows["first_s"], rows["last_s"])] for s, rows in self.slots.items()}
        times_s = np.array([event.time_s for event in self.events])
        return Piece(slots, list(itertools.compress(self.events, ~known._touches(times_s, times_s))))

    def parts(self) -> Iterator["Piece"]:
        """Small enough for a message each. They are cut only between the coarsest slots."""
        places, counts = np.unique(self._places(), return_counts=True)
        first = 0
        while first < len(places):
            end = first + max(int(np.searchsorted(counts[first:].cumsum(), MOST_ROWS, side="right")), 1)
            from_s, to_s = places[first] * COARSEST_S, (places[end - 1] + 1.0) * COARSEST_S
            slots = {
                s: rows[slice(*np.searchsorted(rows["first_s"], (from_s, to_s)))] for s, rows in self.slots.items()
            }
            yield Piece(slots, [event for event in self.events if from_s <= event.time_s < to_s])
            first = end

    def pack(self) -> bytes:
        """Its bytes."""
        slots = [(slot_s, {name: rows[name].tobytes() for name in _NAMES}) for slot_s, rows in self.slots.items()]
        return bytes(msgpack.packb({"format": FORMAT, "quantities": QUANTITIES, "slots": slots, "events": self.events}))

    @classmethod
    def from_packed(cls, packed: bytes) -> "Piece":
        """The reverse of `pack`. Raises PacktwinError if the bytes are damaged."""
        try:
            fields = msgpack.unpackb(packed)
            if fields["format"] != FORMAT:
                raise ValueError
            slots = {slot_s: _summaries(columns, fields["quantities"]) for slot_s, columns in fields["slots"]}
            piece = cls(slots, _EVENTS.validate_python(fields["events"]))
            if (
                not slots
                or slots.keys() - KEPT.keys()
                or not (np.abs(piece._places()) < _MOST_S).all()
                or piece.from_s > piece.to_s
            ):
                raise ValueError
        except (ValueError, TypeError, LookupError, OverflowError):
            raise PacktwinError("a piece of its history is damaged, or of a newer format.") from None
        return piece

    def _places(self) -> Floats:
        times_s = [*(rows["first_s"] for rows in self.slots.values()), np.array([e.time_s for e in self.events])]
        return np.asarray(np.concatenate(times_s) // COARSEST_S)

    def _touches(self, first_s: Floats, last_s: Floats) -> Flags:
        """Whether each of these spans has any of its time. A minute with an estimate counts as a whole."""
        touches = np.zeros(len(first_s), bool)
        for slot_s, rows in self.slots.items():
            starts_s, ends_s = rows["first_s"], rows["last_s"]
            if slot_s == MINUTE_S:
                starts_s = starts_s // MINUTE_S * MINUTE_S
                ends_s = np.nextafter(starts_s + MINUTE_S, -math.inf)
            touches |= np.searchsorted(starts_s, last_s, side="right") > np.searchsorted(ends_s, first_s)
        return touches


def _summaries(columns: dict[str, bytes], quantities: list[str]) -> Summaries:
    rows = np.zeros(len(columns["first_s"]) // SUMMARY["first_s"].itemsize, SUMMARY)
    for name in _NAMES:
        values = np.frombuffer(columns[name], SUMMARY[name].base)
        if rows[name].ndim == 1:
            rows[name] = values.reshape(len(rows))
            continue
        known = dict(zip(quantities, values.reshape(len(rows), len(quantities)).T, strict=True))
        for place, quantity in enumerate(QUANTITIES):
            rows[name][:, place] = known.get(quantity, 0.0 if name == "weight_s" else math.nan)
    if not (rows["first_s"] <= rows["last_s"]).all() or (np.diff(rows["first_s"]) < 0).any():
        raise ValueError
    return rows
