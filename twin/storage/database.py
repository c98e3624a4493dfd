"""SQLite files that are written for years on an SD card, and survive a power cut.

`open_database` opens or makes one. If a later statement fails and `is_damage` says so, `discard_database` sets the
file aside, and `open_database` then starts a new one. `kept_in_place` writes one again that was removed while open.
"""

import errno
import os
import sqlite3
import sys
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

from twin.errors import PacktwinError
from twin.storage.set_aside import set_aside

_COMPANIONS = ("-wal", "-shm", "-journal")
_CHECKED_BYTES = 64 * 2**20  # reading all of a larger file would hold up the start
_SETTINGS = """
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;             -- a commit is on the disk when it returns, so commit seldom
    PRAGMA secure_delete = FAST;           -- some builds would write zeros over each page that is freed
    PRAGMA temp_store = MEMORY;
    PRAGMA journal_size_limit = 8388608;   -- the log is used again in place, but one burst does not keep it large
"""


class Database(sqlite3.Connection):
    """A connection that knows which file it has open."""

    identity: tuple[int, int] | None = None


def open_database(path: Path, schema: str, version: int, note: Callable[[str], None]) -> Database:
    """The file at `path`, made with the statements in `schema` if it is new. `version`, from 1, names its format.

    A damaged or foreign file is named through `note` and set aside. One of an older format is opened as it is, for the
    caller to upgrade. Any thread may use the connection, one at a time, and `with connection:` is a transaction.
    Raises PacktwinError for a newer format, which is left untouched, and for a place that cannot be written.
    """
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if path.exists() and (fault := _fault(path, schema, version)):
            set_aside(path, fault, note, _COMPANIONS)
        if not path.exists():
            path.touch(mode=0o600)
        return _connect(path, schema, version)
    except (OSError, sqlite3.Error) as error:
        cause = f"{error.strerror} ({error.filename})" if isinstance(error, OSError) else error
        raise PacktwinError(f"{path}: cannot be used: {cause}. Its folder must be writable and have room.") from error


def open_to_read(path: Path, version: int) -> sqlite3.Connection:
    """A file on a disk that is full or read-only. Raises PacktwinError if it cannot be read, or has a newer format."""
    try:
        # Without locks, and alone, SQLite keeps its index of the log in memory. With no log, it must not make one.
        has_log = Path(f"{path}-wal").exists()
        options = "immutable=1" if not has_log else "mode=ro" if sys.platform == "win32" else "mode=ro&vfs=unix-none"
        connection = sqlite3.connect(f"{path.absolute().as_uri()}?{options}", uri=True)
        connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        [(found_version,)] = connection.execute("PRAGMA user_version")
    except sqlite3.Error as error:
        raise PacktwinError(f"{path}: cannot be read: {error}.") from error
    _check_version(path, found_version, version)
    return connection


def kept_in_place(database: Database, path: Path, schema: str, version: int, note: Callable[[str], None]) -> Database:
    """The same connection, or one to a whole copy if its file has been removed or replaced.

    Raises PacktwinError if no copy can be written. The connection then stays usable, and it can be tried again.
    """
    if identity(path) == database.identity:
        return database
    draft = Path(f"{path}.new")
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft.unlink(missing_ok=True)
        draft.touch(mode=0o600)
        with closing(sqlite3.connect(draft)) as copy:
            database.backup(copy)
        if path.exists():
            set_aside(path, "put there while packtwin was running", note, _COMPANIONS)
        for ending in _COMPANIONS:
            Path(f"{path}{ending}").unlink(missing_ok=True)
        draft.replace(path)
        restored = _connect(path, schema, version)
    except (OSError, sqlite3.Error) as error:
        raise PacktwinError(f"{path}: it was removed, and cannot be written again: {error}.") from error
    database.close()  # SQLite sees that its file has moved, and leaves the new one's log alone
    note(f"{path}: it was removed, and has been written again.")
    return restored


def identity(path: Path) -> tuple[int, int] | None:
    """What tells the file that is at a path now from an earlier one. None if there is none."""
    try:
        facts = path.stat()
    except OSError:
        return None
    return facts.st_dev, facts.st_ino


def may_pass(error: BaseException | None, path: Path) -> bool:
    """Whether writing a file failed for the state of its disk or folder, and not for a mistaken path or its format."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EROFS):
        return True
    return isinstance(error, OSError | sqlite3.Error) and os.path.isdir(path.parent)  # noqa: PTH112  it never raises


def is_damage(error: sqlite3.Error) -> bool:
    """Whether the file is at fault, rather than a full disk, a lock or the statement."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def discard_database(connection: sqlite3.Connection, path: Path, cause: object, note: Callable[[str], None]) -> None:
    """Close a file that has turned out to be damaged, name it and set it aside. Raises PacktwinError if that fails."""
    with suppress(sqlite3.Error):
        connection.close()
    set_aside(path, f"damaged ({cause})", note, _COMPANIONS)


def _fault(path: Path, schema: str, version: int) -> str | None:
    """Why an existing file is of no use, if it is not. Nothing is written to it."""
    # A read-only connection would leave an empty log beside a file that has none.
    logged = any(Path(f"{path}{ending}").exists() for ending in _COMPANIONS)
    try:
        address = f"{path.absolute().as_uri()}?{'mode=ro' if logged else 'immutable=1'}"
        with closing(sqlite3.connect(address, uri=True)) as found, closing(sqlite3.connect(":memory:")) as wanted:
            [(found_version,)] = found.execute("PRAGMA user_version")
            _check_version(path, found_version, version)
            wanted.executescript(schema)
            columns = _columns(found)
            if (found_version < 1 and columns) or (found_version == version and not _columns(wanted) <= columns):
                return "not a file that packtwin wrote for this purpose"
            if path.stat().st_size <= _CHECKED_BYTES:
                [(verdict,)] = found.execute("PRAGMA quick_check(1)")
                if verdict != "ok":
                    return f"damaged ({verdict.splitlines()[-1]})"
    except UnicodeDecodeError:  # SQLite's complaint quotes the damaged bytes
        return "damaged (its list of tables cannot be read)"
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_READONLY_ROLLBACK:
            return None  # the power failed as the file was being made, and opening it for writing mends that
        # These statements are sound, so a plain error too means that the file is not.
        if is_damage(error) or getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) == sqlite3.SQLITE_ERROR:
            return f"damaged ({error})"
        raise
    return None


def _check_version(path: Path, found_version: int, version: int) -> None:
    if found_version > version:
        raise PacktwinError(
            f"{path}: its format is {found_version}, and this packtwin reads up to {version}. "
            "Upgrade packtwin, or move the file away to start anew."
        )


def _columns(connection: sqlite3.Connection) -> set[tuple[str, str]]:
    query = "SELECT t.name, c.name FROM sqlite_master t, pragma_table_info(t.name) c WHERE t.type = 'table'"
    return set(connection.execute(query))


def _connect(path: Path, schema: str, version: int) -> Database:
    connection = sqlite3.connect(path, check_same_thread=False, factory=Database)
    connection.identity = identity(path)
    try:
        connection.executescript(_SETTINGS)
        [(found_version,)] = connection.execute("PRAGMA user_version")
        if found_version < 1:
            connection.executescript(f"BEGIN IMMEDIATE; {schema}\n; PRAGMA user_version = {version}; COMMIT;")
        else:  # a file that can only be read must fail now, and not at the first save
            connection.executescript(f"BEGIN IMMEDIATE; PRAGMA user_version = {found_version}; ROLLBACK;")
    except sqlite3.Error:
        connection.close()
        raise
    return connection
