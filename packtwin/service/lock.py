"""One `packtwin run` to a state folder. The system frees the lock when its process ends, however that happens."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from twin.errors import PacktwinError


@contextlib.contextmanager
def only_copy(folder: Path) -> Iterator[None]:
    """Raises PacktwinError if another process holds the folder, or if it cannot be written."""
    path = folder / "run.lock"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if path.exists() and path.stat().st_size:
            path.write_bytes(b"")  # it never holds anything
        # SQLite knows how to lock a file on every system.
        connection = sqlite3.connect(path, timeout=0.0, isolation_level=None)
    except (OSError, sqlite3.Error) as error:
        raise PacktwinError(f"{folder}: the state cannot be kept there: {error}. Name another state_dir.") from error
    with contextlib.closing(connection):
        try:
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise PacktwinError(f"{path}: cannot be written: {error}. Name another state_dir.") from error
            raise PacktwinError(
                f"packtwin is already running with the state in {folder}. Stop that one, or name another state_dir."
            ) from None
        yield
