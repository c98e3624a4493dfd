"""The opener of SQLite files, against real files."""

import shutil
import sqlite3
import stat
from contextlib import closing

import pytest

from twin.errors import PacktwinError
from twin.storage.database import discard_database, is_damage, open_database

SCHEMA = "CREATE TABLE things (name TEXT, body BLOB)"


def filled(path, version=1):
    connection = open_database(path, SCHEMA, version, pytest.fail)
    with connection:
        connection.executemany("INSERT INTO things VALUES (?, zeroblob(500))", [(str(n),) for n in range(100)])
    return connection


def things(path, note=pytest.fail):
    with closing(open_database(path, SCHEMA, 1, note)) as connection:
        return len(connection.execute("SELECT * FROM things").fetchall())


def as_a_power_cut_leaves_it(source, target):
    for ending in ("", "-wal"):
        shutil.copy(f"{source}{ending}", f"{target}{ending}")


def test_a_new_file_is_private_and_a_commit_needs_no_clean_close(tmp_path):
    path = tmp_path / "state #1?" / "a.sqlite"
    with closing(filled(path)) as connection:
        assert connection.execute("PRAGMA user_version").fetchone() == (1,)
        as_a_power_cut_leaves_it(path, tmp_path / "cut.sqlite")
    assert [stat.S_IMODE(each.stat().st_mode) for each in (path.parent, path)] == [0o700, 0o600]
    assert things(path) == things(tmp_path / "cut.sqlite") == 100


def test_a_newer_format_is_refused_untouched_even_if_only_its_log_says_so(tmp_path):
    with closing(filled(tmp_path / "closed.sqlite", version=2)):
        as_a_power_cut_leaves_it(tmp_path / "closed.sqlite", tmp_path / "cut.sqlite")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for name in ("closed.sqlite", "cut.sqlite"):
        with pytest.raises(PacktwinError, match=f"{name}: its format is 2, and this packtwin reads up to 1"):
            things(tmp_path / name)
    assert {path: path.read_bytes() for path in tmp_path.iterdir() if path.name != "cut.sqlite-shm"} == before


@pytest.mark.parametrize(
    "spoil",
    [
        lambda content: b"no database at all" * 20,
        lambda content: content[:10_000],
        lambda content: content[:8192] + b"\xff" * 4096 + content[12_288:],
        lambda content: content.replace(b"CREATE TABLE", b"CREATE \xff\xfeBLE"),
        lambda content: content.replace(b"things", b"others"),
        lambda content: content[:60] + bytes(4) + content[64:],
    ],
    ids=["text", "cut short", "a page", "the schema", "other tables", "no version"],
)
def test_a_damaged_or_foreign_file_is_named_and_set_aside(tmp_path, spoil):
    path, notes = tmp_path / "a.sqlite", []
    filled(path).close()
    spoilt = spoil(path.read_bytes())
    for aside in ("a.sqlite.damaged", "a.sqlite.damaged-2"):
        path.write_bytes(spoilt)
        assert things(path, notes.append) == 0
        assert (tmp_path / aside).read_bytes() == spoilt
        assert str(path) in notes[-1]
        assert aside in notes[-1]


def test_the_log_of_a_foreign_file_goes_with_it(tmp_path):
    with closing(open_database(tmp_path / "other.sqlite", "CREATE TABLE others (a)", 1, pytest.fail)):
        as_a_power_cut_leaves_it(tmp_path / "other.sqlite", tmp_path / "a.sqlite")
    assert things(tmp_path / "a.sqlite", [].append) == 0
    with closing(sqlite3.connect(tmp_path / "a.sqlite.damaged")) as aside:
        assert aside.execute("SELECT name FROM sqlite_master").fetchall() == [("others",)]


def test_damage_that_shows_later_is_told_from_other_errors_and_set_aside(tmp_path):
    path, notes = tmp_path / "a.sqlite", []
    filled(path).close()
    connection = open_database(path, SCHEMA, 1, pytest.fail)
    connection.execute("PRAGMA max_page_count = 1")
    with pytest.raises(sqlite3.Error, match="full") as full, connection:
        connection.execute("INSERT INTO things VALUES ('', zeroblob(50000))")
    path.write_bytes(path.read_bytes()[:8192].ljust(path.stat().st_size, b"\xff"))
    connection.execute("PRAGMA shrink_memory")
    with pytest.raises(sqlite3.Error) as damage:
        connection.execute("SELECT * FROM things").fetchall()
    assert (is_damage(full.value), is_damage(damage.value)) == (False, True)
    discard_database(connection, path, damage.value, notes.append)
    assert "malformed" in notes[0]
    assert things(path) == 0


def test_a_place_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(PacktwinError, match=r"a\.sqlite: cannot be used: File exists"):
        things(tmp_path / "file" / "a.sqlite")
