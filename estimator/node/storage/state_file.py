"""Each battery's state on disk: `state.sqlite` holds a copy of what the node keeps in the broker's retained topics.

An SD card wears with each write. So the small last answer, whose tally has the charge, is written every 45 s, and the
large checkpoint every five minutes. A thread does the writing, so no answer waits for the disk.

The format is in SQLite's `user_version`. Early checkpoints are not written, and the broker's `info` always wins.
"""

import sqlite3
import threading
import time
import zlib
from collections.abc import Callable
from contextlib import closing, nullcontext
from pathlib import Path

from twin.errors import PacktwinError
from twin.storage.database import (
    Database,
    discard_database,
    identity,
    is_damage,
    kept_in_place,
    may_pass,
    open_database,
    open_to_read,
)
from twin.text.levels import Failure, Routine

FILE_NAME, FORMAT = "state.sqlite", 1
KINDS = ("info", "checkpoint", "soc", "learning", "shelf", "faults", "undo")
WRITE_PERIOD_S = 45.0
"""On the node's clock, or on a battery's if that runs faster."""
_LEAST_PAUSE_S, _LOOK_S = 0.5, 1.0
_SCHEMA = """CREATE TABLE kept (
    battery_group TEXT NOT NULL,
    battery TEXT NOT NULL,
    kind TEXT NOT NULL,      -- the last level of the topic
    payload BLOB NOT NULL,   -- its retained message, compressed by zlib
    PRIMARY KEY (battery_group, battery, kind)
)"""

Key = tuple[str, str]
Kept = dict[Key, dict[str, bytes]]
"""Each battery's payloads, by their kind."""


class Store:
    """Raises PacktwinError for a folder that cannot be made, or a file of a newer format.

    A disk that is full or read-only is no error: the state waits in memory until it can be written.
    """

    def __init__(self, folder: Path, note: Callable[[str], None]) -> None:
        self.path, self._note = folder / FILE_NAME, note
        self.was_lost = False
        """Set when the file has been replaced by an empty one, so that all must be put again."""
        self._lock, self._urgent = threading.Lock(), threading.Event()
        self._waiting: dict[tuple[Key, str], bytes] = {}
        self._spare: dict[Key, bytes] = {}  # checkpoints that are written only if something calls for them
        self._answered_s: dict[Key, float] = {}  # each battery's time at its first answer since the last write
        self._closing, self._failure = threading.Event(), ""
        self._thread = threading.Thread(target=self._run, name="packtwin-store", daemon=True)
        self._database: Database | None = None
        try:
            self._database = open_database(self.path, _SCHEMA, FORMAT, note)
        except PacktwinError as error:
            if not may_pass(error.__cause__, self.path):
                raise
            self._complain(error.__cause__)

    def read(self, owns: Callable[[str], bool]) -> Kept:
        """All that is kept of the batteries in the groups that a node `owns`. Call it before `start`."""
        kept: Kept = {}
        if not (self._database or (identity(self.path) and self.path.stat().st_size)):
            return kept
        try:
            with nullcontext(self._database) if self._database else closing(open_to_read(self.path, FORMAT)) as file:
                for group, battery, kind, payload in file.execute("SELECT * FROM kept"):
                    if kind in KINDS and owns(group):
                        try:
                            kept.setdefault((group, battery), {})[kind] = zlib.decompress(payload)
                        except (zlib.error, TypeError):
                            self._note(f"{self.path}: the {kind} of {group}/{battery} is damaged, and is not used.")
        except sqlite3.Error as error:
            self._start_anew(error)
        return kept

    def start(self) -> None:
        """Begin to write."""
        self._thread.start()

    def put(self, key: Key, kind: str, payload: bytes) -> None:
        """Keep a retained message. An empty one clears its kind."""
        if kind not in KINDS:
            return
        with self._lock:
            if kind == "checkpoint":
                self._spare[key] = payload
                return
            self._waiting[key, kind] = payload
        if kind not in (
            "soc",
            "faults",
        ):  # what was learned, or a shelf, is of no use without the checkpoint that goes with it
            self.secure(key)

    def secure(self, key: Key) -> None:
        """Write a battery's latest checkpoint soon."""
        with self._lock:
            if key in self._spare:
                self._waiting[key, "checkpoint"] = self._spare.pop(key)
        self._urgent.set()

    def pace(self, key: Key, time_s: float) -> None:
        """Tell the battery's time at the answer that was just put."""
        if not 0.0 <= time_s - self._answered_s.setdefault(key, time_s) < WRITE_PERIOD_S:
            self._urgent.set()

    def flush(self) -> None:
        """Write all that waits, on a store that was not started. Raises PacktwinError, and drops it, if that fails."""
        for key in list(self._spare):
            self.secure(key)
        self._write()
        if self._waiting:
            self._waiting = {}
            raise PacktwinError(f"{self.path}: the state cannot be saved: {self._failure or 'the file was damaged'}.")

    def close(self) -> None:
        """Write all that waits, and close the file."""
        for key in list(self._spare):
            self.secure(key)
        self._closing.set()
        self._urgent.set()
        if self._thread.is_alive():
            self._thread.join()
        self._write()
        if self._database:
            self._database.close()

    def _run(self) -> None:
        written_at = time.monotonic()
        while not self._closing.wait(_LEAST_PAUSE_S):
            is_due = self._urgent.wait(_LOOK_S) or time.monotonic() > written_at + WRITE_PERIOD_S - _LOOK_S
            was_removed = self._database and not self._failure and identity(self.path) != self._database.identity
            if is_due or was_removed:
                self._urgent.clear()
                self._write()
                written_at = time.monotonic()

    def _write(self) -> None:
        with self._lock:
            waiting, self._waiting, self._answered_s = self._waiting, {}, {}
        try:
            database = self._database or open_database(self.path, _SCHEMA, FORMAT, self._note)
            database = self._database = kept_in_place(database, self.path, _SCHEMA, FORMAT, self._note)
            with database:
                for (key, kind), payload in waiting.items():
                    _write_one(database, key, kind, payload)
        except (sqlite3.Error, PacktwinError) as error:
            with self._lock:
                self._waiting = waiting | self._waiting
            if isinstance(error, sqlite3.Error) and is_damage(error):
                self._start_anew(error)
            else:
                self._complain(error.__cause__ or error)
        else:
            if self._failure and waiting:
                self._failure = ""
                self._note(Routine(f"{self.path}: the state is being saved again."))

    def _complain(self, cause: object) -> None:
        if self._failure != str(cause):
            self._note(Failure(f"{self.path}: the state is not being saved: {cause}. It is tried again."))
        self._failure = str(cause)

    def _start_anew(self, error: sqlite3.Error) -> None:
        database, self._database, self.was_lost = self._database, None, True
        try:
            if database:
                discard_database(database, self.path, error, self._note)
                self._database = open_database(self.path, _SCHEMA, FORMAT, self._note)
        except PacktwinError as failure:
            self._note(str(failure))


def _write_one(database: Database, key: Key, kind: str, payload: bytes) -> None:
    if not payload:
        database.execute("DELETE FROM kept WHERE (battery_group, battery, kind) = (?, ?, ?)", (*key, kind))
        return
    # An update in place, which unlike a replacement leaves the index unwritten.
    statement = "INSERT INTO kept VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE SET payload = excluded.payload"
    database.execute(statement, (*key, kind, zlib.compress(payload, 1)))
