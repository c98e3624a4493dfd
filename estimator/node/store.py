"""Each battery's state on disk: `state.sqlite` holds a copy of what the node keeps in the broker's retained topics.

An SD card wears with each write. So the small last answer, whose tally has the charge, is written every 45 s, and the
large checkpoint every five minutes. A thread does the writing, so no answer waits for the disk.
"""

import sqlite3
import threading
import zlib
from collections.abc import Callable
from pathlib import Path

from twin.errors import PacktwinError
from twin.storage.database import discard_database, is_damage, open_database

FILE_NAME, FORMAT = "state.sqlite", 1
KINDS = ("info", "checkpoint", "soc", "learning", "shelf")
WRITE_PERIOD_S = 45.0
"""On the node's clock, or on a battery's if that runs faster."""
_LEAST_PAUSE_S = 0.5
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
    """Raises PacktwinError for a folder that cannot be written, or a file of a newer format."""

    def __init__(self, folder: Path, note: Callable[[str], None]) -> None:
        self.path, self._note = folder / FILE_NAME, note
        self.was_lost = False
        """Set when the file has been replaced by an empty one, so that all must be put again."""
        self._database = open_database(self.path, _SCHEMA, FORMAT, note)
        self._lock, self._urgent = threading.Lock(), threading.Event()
        self._waiting: dict[tuple[Key, str], bytes] = {}
        self._spare: dict[Key, bytes] = {}  # checkpoints that are written only if something calls for them
        self._answered_s: dict[Key, float] = {}  # each battery's time at its first answer since the last write
        self._closing, self._failure = threading.Event(), ""
        self._thread = threading.Thread(target=self._run, name="packtwin-store", daemon=True)

    def read(self, owns: Callable[[str], bool]) -> Kept:
        """All that is kept of the batteries in the groups that a node `owns`. Call it before `start`."""
        kept: Kept = {}
        try:
            for group, battery, kind, payload in self._database.execute("SELECT * FROM kept"):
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
        if kind != "soc":  # what was learned, or a shelf, is of no use without the checkpoint that goes with it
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

    def close(self) -> None:
        """Write all that waits, and close the file."""
        for key in list(self._spare):
            self.secure(key)
        self._closing.set()
        self._urgent.set()
        if self._thread.is_alive():
            self._thread.join()
        self._write()
        self._database.close()

    def _run(self) -> None:
        while not self._closing.wait(_LEAST_PAUSE_S):
            self._urgent.wait(WRITE_PERIOD_S - _LEAST_PAUSE_S)
            self._urgent.clear()
            self._write()

    def _write(self) -> None:
        with self._lock:
            waiting, self._waiting, self._answered_s = self._waiting, {}, {}
        try:
            with self._database:
                for (key, kind), payload in waiting.items():
                    self._write_one(key, kind, payload)
        except sqlite3.Error as error:
            with self._lock:
                self._waiting = waiting | self._waiting
            if is_damage(error):
                self._start_anew(error)
            elif self._failure != str(error):
                self._note(f"{self.path}: the state is not being saved: {error}. It is tried again.")
            self._failure = str(error)
        else:
            if self._failure and waiting:
                self._failure = ""
                self._note(f"{self.path}: the state is being saved again.")

    def _write_one(self, key: Key, kind: str, payload: bytes) -> None:
        if not payload:
            self._database.execute("DELETE FROM kept WHERE (battery_group, battery, kind) = (?, ?, ?)", (*key, kind))
            return
        # An update in place, which unlike a replacement leaves the index unwritten.
        statement = "INSERT INTO kept VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE SET payload = excluded.payload"
        self._database.execute(statement, (*key, kind, zlib.compress(payload, 1)))

    def _start_anew(self, error: sqlite3.Error) -> None:
        try:
            discard_database(self._database, self.path, error, self._note)
            self._database, self.was_lost = open_database(self.path, _SCHEMA, FORMAT, self._note), True
        except PacktwinError as failure:
            self._note(str(failure))
