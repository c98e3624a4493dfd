"""The history as the dashboard uses it: fed from the bus, saved in time, and going on whatever the disk does."""

import math
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Self

from packtwin.dashboard.history import tables
from packtwin.dashboard.history.pieces import Piece
from packtwin.dashboard.history.summaries import DamagedRow, Summaries, merge, unpack
from packtwin.dashboard.history.tables import Key
from packtwin.dashboard.history.timeline import Timeline
from packtwin.dashboard.history.track import OpenHistory, PastEvent
from packtwin.fleet.payloads import text
from packtwin.fleet.view import MAX_BATTERIES, FleetView, Report
from twin.errors import PacktwinError
from twin.storage.database import (
    Database,
    discard_database,
    identity,
    is_damage,
    kept_in_place,
    may_pass,
    open_database,
)
from twin.text.levels import Failure, Routine

FILE_NAME = "history.sqlite"
SAVE_PERIOD_S = 50.0
"""Under a minute, with time to spare for a slow card."""

_MOST_UNSAVED_S = 60.0
_MOST_WAITING = 50_000
_RECALLED_EVENTS_S = 7 * 86_400


class Archive:
    """A context manager, which saves as it ends. Any thread may use it, and `take` never waits for the disk.

    Raises PacktwinError for a file of a newer format, or a folder that cannot be made. A disk that is full or
    read-only is no error: `trouble` says so, and the newest history waits in memory.
    """

    def __init__(self, state_dir: Path, note: Callable[[str], None], clock: Callable[[], float] = time.time) -> None:
        self.path = state_dir / FILE_NAME
        self.trouble = ""
        self._note, self._clock = note, clock
        self._lock = threading.RLock()
        self._waiting: deque[tuple[Report, float]] = deque(maxlen=_MOST_WAITING)
        self._tracks: dict[Key, OpenHistory] = {}
        self._unread: set[Key] = set()  # begun while the file could not say whether it has them
        self._file: Database | None = None
        self._saved_at_s = clock()
        self._saved_to_s: dict[Key, float] = {}
        try:
            self._open()
        except PacktwinError as error:
            if not may_pass(error.__cause__, self.path):
                raise
            self._complain(error.__cause__)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self.save(file_all=True)
            if self._file is not None:
                self._file.close()
                self._file = None

    def take(self, report: Report) -> None:
        """Take a message about a battery."""
        if report.kind != "truth":
            self._waiting.append((report, self._clock()))

    def maintain(self) -> None:
        """Work in what was taken, and save if that is due. Call it about once a second."""
        with self._lock:
            self._work_in()
            is_late = not 0 <= self._clock() - self._saved_at_s < SAVE_PERIOD_S  # the clock may have been set back
            was_removed = self._file is not None and identity(self.path) != self._file.identity
            if is_late or (not self.trouble and (was_removed or any(map(self._runs_ahead, self._tracks)))):
                self.save()

    def _runs_ahead(self, key: Key) -> bool:
        """Whether a battery whose clock is faster than ours, as in a replay, has a minute that is not saved."""
        latest_s = self._tracks[key].timeline.latest_s or 0.0
        return latest_s - self._saved_to_s.setdefault(key, latest_s) > _MOST_UNSAVED_S

    def save(self, *, file_all: bool = False) -> None:
        """Write all that was taken, in one transaction."""
        with self._lock:
            self._work_in()
            self._saved_at_s = self._clock()
            self._saved_to_s = {key: track.timeline.latest_s or 0.0 for key, track in self._tracks.items()}
            with self._surviving():
                file = self._file = kept_in_place(
                    self._file or self._open(), self.path, tables.SCHEMA, tables.FORMAT, self._note
                )
                for key in list(self._unread):
                    if earlier := tables.track(file, key):
                        self._tracks[key].follow_on(earlier)
                    self._unread.remove(key)
                changed = {key: track for key, track in self._tracks.items() if track.unsaved or file_all}
                filing = {key: file_all or track.is_due() for key, track in changed.items()}
                with file:
                    for key, track in changed.items():
                        tables.save(file, key, track, filing=filing[key])
                for key, track in changed.items():
                    track.unsaved = False
                    if filing[key]:
                        track.mark_filed()
                if self.trouble:
                    self.trouble = ""
                    self._note(Routine(f"{self.path}: the history is being saved again."))

    def recall(self, fleet: FleetView, groups: Sequence[str] = ()) -> None:
        """Put the saved batteries of these groups, by default all, into a fleet as stale, with their last events."""
        with self._lock, self._surviving():
            if (file := self._file) is None:
                return
            recent: list[tuple[Key, PastEvent]] = []
            for key, track in tables.tracks(file):
                if not track.listed or (groups and key[0] not in groups):
                    continue
                for kind, fields in tables.messages(file, key).items():
                    fleet.take(Report(*key, kind, fields, retained=True))
                if track.estimate is not None:
                    stale = {"status": "stale", "answered_at_s": track.timeline.heard_at_s}
                    stale["last_status"] = track.estimate.get("last_status", track.estimate.get("status"))
                    fleet.take(Report(*key, "soc", track.estimate | stale, retained=True))
                from_s = (track.timeline.latest_s or track.timeline.heard_at_s) - _RECALLED_EVENTS_S
                recent += [(key, event) for event in (tables.events(file, key, from_s) + track.events)[-300:]]
            for key, event in sorted(recent, key=lambda pair: pair[1].heard_at_s):
                age_s = max(0.0, self._clock() - event.heard_at_s)
                fleet.recall_event(*key, event.kind, event.message, event.repeats, age_s)

    def timeline(self, key: Key) -> tuple[Timeline, float] | None:
        """A battery's timeline and `OpenHistory.unbroken_from_s`, if it has a history."""
        with self._lock:
            self._work_in()
            track = self._find(key)
            return (replace(track.timeline), track.unbroken_from_s) if track else None

    def summaries(self, key: Key, slot_s: int, from_s: float, to_s: float) -> Summaries:
        """A battery's slots of one of the lengths in `tables.KEPT` that start from `from_s` and before `to_s`."""
        with self._lock:
            filed, track = unpack(), self._find(key)
            with self._surviving():
                if self._file is not None:
                    filed = tables.summaries(self._file, key, slot_s, from_s, to_s)
            newest = track.minutes() if track else unpack()
            starts_s = newest["first_s"] // slot_s * slot_s
            return merge(slot_s, filed, newest[(starts_s >= from_s) & (starts_s < to_s)])

    def events(self, key: Key, from_s: float) -> list[PastEvent]:
        """A battery's events from a time on, the oldest first. Repeats within an hour are one."""
        with self._lock:
            filed, track = [], self._find(key)
            with self._surviving():
                if self._file is not None:
                    filed = tables.events(self._file, key, from_s)
            merged: dict[tuple[float, str, str], PastEvent] = {}
            for event in filed + (track.events if track else []):
                same = (event.time_s // 3600, event.kind, event.message)
                merged[same] = event._replace(repeats=event.repeats + merged[same].repeats) if same in merged else event
        return sorted(event for event in merged.values() if event.time_s >= from_s)

    def fill(self, key: Key, piece: Piece) -> int:
        """Add what the history lacks of a piece, and return how many estimates that stands for.

        Raises PacktwinError if it cannot be written.
        """
        with self._lock:
            self._work_in()
            new = piece.apart_from(self.piece(key, piece.from_s, piece.to_s))
            track = self._tracks[key] = self._find(key) or OpenHistory()
            if track.estimate is None and new.estimates and new.last_s > (track.timeline.latest_s or -math.inf):
                track.timeline = Timeline(new.last_s, heard_at_s=self._clock())
            with self._surviving():
                with (file := self._file or self._open()):
                    tables.save(file, key, track, filing=False)
                    tables.fill(file, key, new.slots, new.events)
                return new.estimates
            raise PacktwinError(f"{self.path}: the history cannot be saved ({self.trouble or 'it was damaged'}).")

    def piece(self, key: Key, from_s: float, to_s: float) -> Piece:
        """A battery's history between two starts of the coarsest slots, as finely as it is kept."""
        with self._lock:
            self._work_in()
            slots = {slot_s: self.summaries(key, slot_s, from_s, to_s) for slot_s in tables.KEPT}
            return Piece.finest(slots, [event for event in self.events(key, from_s) if event.time_s < to_s])

    def _open(self) -> Database:
        self._file = open_database(self.path, tables.SCHEMA, tables.FORMAT, self._note)
        return self._file

    def _find(self, key: Key) -> OpenHistory | None:
        if key not in self._tracks and self._file is not None:
            with self._surviving():
                if track := tables.track(self._file, key):
                    self._tracks[key] = track
        return self._tracks.get(key)

    def _work_in(self) -> None:
        for _ in range(len(self._waiting)):
            report, now_s = self._waiting.popleft()
            key = (text(report.group), text(report.name))
            track = self._find(key)
            if track is None and report.fields is not None and self._make_room():
                track = self._tracks[key] = OpenHistory()
                self._unread.add(key)
            if track is not None:
                track.take(report, now_s)

    def _make_room(self) -> bool:
        """Whether another battery fits in memory, if need be in the place of one that the file has whole."""
        if len(self._tracks) >= MAX_BATTERIES:
            long_ago_s = self._clock() - 2 * SAVE_PERIOD_S
            for key, track in self._tracks.items():
                if not track.unsaved and track.timeline.heard_at_s < long_ago_s:
                    del self._tracks[key]
                    break
        return len(self._tracks) < MAX_BATTERIES

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        """End the block early if the file fails. A damaged one is set aside, and the next save starts a new one."""
        try:
            yield
        except PacktwinError as error:
            self._complain(error.__cause__ or error)
        except (sqlite3.Error, DamagedRow) as error:
            if self._file is None or (isinstance(error, sqlite3.Error) and not is_damage(error)):
                self._complain(error)
                return
            file, self._file = self._file, None
            for track in self._tracks.values():
                track.unsaved = True
            try:
                discard_database(file, self.path, error, self._note)
            except PacktwinError as refusal:
                self._complain(refusal)

    def _complain(self, cause: object) -> None:
        if not self.trouble:
            self._note(
                Failure(f"{self.path}: the history cannot be saved ({cause}). The dashboard goes on, and keeps trying.")
            )
        self.trouble = str(cause)
