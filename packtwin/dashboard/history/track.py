"""What is in memory of one battery's history: its timeline, and the newest part, which is not yet in the tables."""

import contextlib
import math
import zlib
from array import array
from dataclasses import asdict
from typing import NamedTuple, Self

import msgpack
import numpy as np
import orjson

from packtwin.dashboard.history.summaries import (
    QUANTITIES,
    SOURCES,
    DamagedRow,
    Summaries,
    from_format_1,
    from_format_2,
    merge,
    summarise,
    unpack,
)
from packtwin.dashboard.history.timeline import Timeline
from packtwin.fleet.leaps import Leaps
from packtwin.fleet.payloads import Fields, fraction, number, soh_source, text
from packtwin.fleet.view import Report
from twin.bus.faults import faults_in, identity
from twin.logs.unix_time import is_unix_time

MINUTE_S = 60

_FRACTIONS = ("soc", "soc_low", "soc_high", "bms_soc")
_WIDTH = 4 + len(QUANTITIES)
_LOOSE_ESTIMATES = 64
_MOST_MINUTES = 2880  # what waits while the disk is full
_MOST_EVENTS = 500
_MOST_MESSAGE_BYTES = 100_000
# With about this much, a battery's row still fits one page of the file, and so a save writes one page.
_FILE_AT_MINUTES = 20
_FILE_AT_EVENTS = 60


class PastEvent(NamedTuple):
    """An event, or its repeats within an hour with the time of the last."""

    time_s: float
    kind: str
    message: str
    repeats: int
    heard_at_s: float


class OpenHistory:
    """`messages` holds the latest message of each other kind until it is filed. None stands for a cleared one."""

    def __init__(self) -> None:
        self.timeline = Timeline()
        self.estimate: Fields | None = None
        self.messages: dict[str, Fields | None] = {}
        self.events: list[PastEvent] = []
        self.listed = self.unsaved = False
        self.unbroken_from_s = math.inf
        """The battery's time since which this process has heard it on one clock and with no gap."""
        self._minutes = unpack()
        self._loose = array("d")
        self._standing: list[str] | None = None
        self._faults_have_changed = False
        self._leaps: Leaps | None = None
        self._undated: list[PastEvent] = []  # they wait for the first estimate to show the battery's clock

    def take(self, report: Report, now_s: float) -> None:
        """Take a message that arrived at this Unix time."""
        kind, fields = report.kind, report.fields
        self.unsaved = True
        self.listed |= fields is not None and kind != "faults"
        if kind == "soc" and fields is None:
            self.listed, self.estimate = False, None
            self.messages = dict.fromkeys(("info", "cells", "curve", "faults"))
        elif kind == "soc" and fields is not None:
            self._take_estimate(fields, now_s, repeated=report.retained or fields.get("status") == "stale")
        elif kind == "event" and fields is not None:
            times_s = (number(fields.get("time_s")), self.timeline.clock_s, now_s)
            time_s = self.timeline.place(next(time_s for time_s in times_s if time_s is not None))
            said = text(fields.get("kind"), 40) or "event", text(fields.get("message"))
            event = PastEvent(time_s, *said, 1, now_s)
            if said[0] == "cold_start" and times_s[0] is None:
                self._undated = [event]
            else:
                self.events = [*self.events[1 - _MOST_EVENTS :], event]
        else:
            self.messages[kind] = fields
        if kind == "faults":  # their figures wait like the cells, but not their beginnings and ends
            standing, self._standing = self._standing, [identity(fault) for fault in faults_in(fields or {})]
            self._faults_have_changed |= standing != self._standing

    def minutes(self) -> Summaries:
        """A summary of each minute that is not yet filed."""
        if self._loose:
            fresh = summarise(np.array(self._loose).reshape(-1, _WIDTH))
            self._minutes, self._loose = merge(MINUTE_S, self._minutes, fresh)[-_MOST_MINUTES:], array("d")
        return self._minutes

    def is_due(self) -> bool:
        """Whether it is time to file. The cells change all the time, and wait for the rest."""
        waiting = len(self._minutes) + len(self._loose) // _WIDTH >= _FILE_AT_MINUTES
        return (
            (waiting and len(self.minutes()) >= _FILE_AT_MINUTES)
            or len(self.events) >= _FILE_AT_EVENTS
            or bool(self.messages.keys() - {"cells", "faults"})
            or self._faults_have_changed
        )

    def mark_filed(self) -> None:
        """Forget what the tables now hold."""
        self._minutes, self._loose, self.events, self.messages = unpack(), array("d"), [], {}
        self._faults_have_changed = False

    def follow_on(self, earlier: "OpenHistory") -> None:
        """Take over what an earlier run left unfiled."""
        self._minutes = merge(MINUTE_S, earlier.minutes(), self.minutes())
        self.events = earlier.events + self.events

    def pack(self, *, filed: bool) -> bytes:
        """The battery's row in the file. If its newest part is being `filed`, that is left out."""
        state = {"timeline": asdict(self.timeline), "estimate": pack_fields(self.estimate), "listed": self.listed}
        state |= {"summaries_3": b"" if filed else self.minutes().tobytes(), "events": [] if filed else self.events}
        return zlib.compress(msgpack.packb(state))

    @classmethod
    def from_packed(cls, packed: bytes) -> Self:
        """The reverse of `pack`. Raises DamagedRow if the bytes are damaged."""
        track = cls()
        try:
            state = msgpack.unpackb(zlib.decompress(packed))
            track.timeline, track.listed = Timeline(**state["timeline"]), state["listed"]
            track.estimate = orjson.loads(state["estimate"])
            minutes = state.get("summaries_3")
            if minutes is None:
                minutes = from_format_2(state["summaries"]) if "summaries" in state else from_format_1(state["minutes"])
            track._minutes, track.events = unpack(minutes), [PastEvent(*event) for event in state["events"]]
        except (zlib.error, KeyError, TypeError, ValueError) as error:
            raise DamagedRow(f"a battery's row cannot be read: {error}") from error
        return track

    def _take_estimate(self, fields: Fields, now_s: float, *, repeated: bool) -> None:
        time_s, timeline = number(fields.get("time_s")), self.timeline
        samples, before = number(fields.get("samples")), self.estimate or {}
        self.estimate = fields
        skipped = samples is not None and samples == before.get("samples")  # answered with the estimate before it
        if time_s is None or skipped:
            return
        if timeline.clock_s is not None and (time_s == timeline.clock_s or (repeated and time_s < timeline.clock_s)):
            return
        if repeated:
            now_s = min(now_s, number(fields.get("answered_at_s")) or now_s)
        self._leaps = self._leaps or Leaps(timeline.clock_s, timeline.heard_at_s)
        for believed_s, believed in self._leaps.admit(time_s, fields, now_s):
            self._add(believed_s, believed, now_s)

    @staticmethod
    def _is_ahead(place_s: float, time_s: float, now_s: float) -> bool:
        """Whether a count of seconds that follows on dates has outrun them, as when a log is replayed at speed."""
        return not is_unix_time(time_s) and is_unix_time(now_s) and place_s > now_s + MINUTE_S

    def _add(self, time_s: float, fields: Fields, now_s: float) -> None:
        timeline, shift_s = self.timeline, self.timeline.shift_s
        weight_s, gap_s = timeline.advance(time_s, now_s, number(fields.get("stale_after_s")) or 0.0)
        if self._is_ahead(timeline.place(time_s), time_s, now_s):
            timeline.shift_s = now_s - time_s
        if gap_s or timeline.shift_s != shift_s or time_s < self.unbroken_from_s:
            self.unbroken_from_s = time_s
        if self._undated:
            self.events.append(self._undated.pop()._replace(time_s=timeline.place(time_s)))
        values = [(fraction if name in _FRACTIONS else number)(fields.get(name)) for name in QUANTITIES[:-1]]
        self._loose.extend([timeline.place(time_s), weight_s, gap_s, *(math.nan if v is None else v for v in values)])
        self._loose.extend([fields.get("status") == "degraded", SOURCES.index(soh_source(fields))])
        if len(self._loose) >= _LOOSE_ESTIMATES * _WIDTH:
            self.minutes()


def pack_fields(fields: Fields | None) -> bytes:
    """A message as JSON. One that is outsize, or that JSON cannot hold, is null."""
    with contextlib.suppress(TypeError):
        if len(packed := orjson.dumps(fields)) <= _MOST_MESSAGE_BYTES:
            return packed
    return b"null"
