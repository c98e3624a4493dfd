"""One program of a kind to a state folder. The system frees the lock when its process ends, however that happens."""

import contextlib
import sqlite3
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from twin.errors import PacktwinError
from twin.storage.database import identity, may_pass

_RENEWAL_S = 1.0


class TakenError(PacktwinError):
    """Another process holds the lock."""


@contextlib.contextmanager
def only_copy(path: Path, refusal: str, note: Callable[[str], None]) -> Iterator[None]:
    """Hold the lock at `path`. Raises PacktwinError with `refusal` if another has it, or if it can be no file's path.

    A lock that the disk does not allow yet, or that is removed, is taken as soon as it can be.
    """
    lock, ended = _Lock(path), threading.Event()
    try:
        if not lock.take():
            raise TakenError(refusal)
    except (OSError, sqlite3.Error) as error:
        if not may_pass(error, path):
            raise PacktwinError(f"{path.parent}: the state cannot be kept there: {error}. Name another.") from error

    def renew() -> None:
        told = False
        while not ended.wait(_RENEWAL_S):
            with contextlib.suppress(OSError, sqlite3.Error):
                if not lock.take() and not told:
                    told = True
                    note(refusal)

    renewing = threading.Thread(target=renew, name="packtwin-lock", daemon=True)
    renewing.start()
    try:
        yield
    finally:
        ended.set()
        renewing.join()
        lock.release()


class _Lock:
    """SQLite knows how to lock a file on every system."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._connection: sqlite3.Connection | None = None
        self._held: tuple[int, int] | None = None

    def take(self) -> bool:
        """Returns False if another process holds the file that is at the path now."""
        if self._held and self._held == identity(self._path):
            return True
        self.release()
        self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if self._path.exists() and self._path.stat().st_size:
            self._path.write_bytes(b"")  # it never holds anything
        self._connection = sqlite3.connect(self._path, timeout=0.0, isolation_level=None, check_same_thread=False)
        try:
            self._connection.execute("PRAGMA journal_mode = OFF")
            self._connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            self.release()
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                return False
            raise
        self._held = identity(self._path)
        return True

    def release(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = self._held = None
