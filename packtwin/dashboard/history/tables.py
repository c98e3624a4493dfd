"""The format of `history.sqlite`, and the statements that read and write it.

A save rewrites only each battery's row in `batteries`, which carries its newest minutes. Now and then these are filed:
merged into `summaries` at each length of slot. So the usual save costs the disk one page.
"""

import sqlite3
from collections.abc import Iterable, Iterator

import orjson

from packtwin.dashboard.history.summaries import DamagedRow, Summaries, merge, unpack_rows
from packtwin.dashboard.history.track import MINUTE_S, OpenHistory, PastEvent, pack_fields
from packtwin.fleet.payloads import Fields

FORMAT = 3
SCHEMA = """
CREATE TABLE batteries (
    id INTEGER PRIMARY KEY, "group" TEXT NOT NULL, name TEXT NOT NULL, track BLOB NOT NULL, UNIQUE ("group", name)
);
CREATE TABLE summaries (
    battery INTEGER, slot_s INTEGER, start_s REAL, summary BLOB NOT NULL, PRIMARY KEY (battery, slot_s, start_s)
) WITHOUT ROWID;
CREATE TABLE events (
    battery INTEGER, hour REAL, kind TEXT, message TEXT, time_s REAL, repeats INTEGER, heard_at_s REAL,
    PRIMARY KEY (battery, hour, kind, message)
) WITHOUT ROWID;
CREATE TABLE messages (battery INTEGER, kind TEXT, fields BLOB NOT NULL, PRIMARY KEY (battery, kind));
"""

KEPT = {MINUTE_S: 8 * 1440, 900: 400 * 96, 21_600: 30 * 1461}
"""How many slots of each length are kept. They are counted, not dated, so that a wrong clock cannot wipe them."""
COARSEST_S = max(KEPT)
EVENTS_OF_A_KIND = 1000
"""So that a chatty kind does not push out a rare fault."""
_MOST_EVENTS = 20_000

Key = tuple[str, str]
_OF = 'battery = (SELECT id FROM batteries WHERE "group" = ? AND name = ?)'


def tracks(file: sqlite3.Connection) -> Iterator[tuple[Key, OpenHistory]]:
    """Every battery, as it was last saved."""
    for group, name, packed in file.execute('SELECT "group", name, track FROM batteries'):
        yield (group, name), OpenHistory.from_packed(packed)


def track(file: sqlite3.Connection, key: Key) -> OpenHistory | None:
    """One battery, as it was last saved."""
    found = file.execute('SELECT track FROM batteries WHERE "group" = ? AND name = ?', key).fetchone()
    return OpenHistory.from_packed(found[0]) if found else None


def messages(file: sqlite3.Connection, key: Key) -> dict[str, Fields]:
    """A battery's filed messages, by their kind."""
    found = file.execute(f"SELECT kind, fields FROM messages WHERE {_OF}", key)
    try:
        return {kind: fields for kind, packed in found if isinstance(fields := orjson.loads(packed), dict)}
    except orjson.JSONDecodeError as error:
        raise DamagedRow("a message cannot be read") from error


def summaries(file: sqlite3.Connection, key: Key, slot_s: int, from_s: float, to_s: float) -> Summaries:
    """The filed slots of one length that start from `from_s` and before `to_s`."""
    query = f"SELECT summary FROM summaries WHERE {_OF} AND slot_s = ? AND start_s >= ? AND start_s < ?"
    return _unpack_rows(file.execute(query, (*key, slot_s, from_s, to_s)))


def _unpack_rows(rows: Iterable[tuple[bytes]]) -> Summaries:
    return unpack_rows(row for (row,) in rows)


def events(file: sqlite3.Connection, key: Key, from_s: float) -> list[PastEvent]:
    """The filed events from a time on."""
    query = f"SELECT time_s, kind, message, repeats, heard_at_s FROM events WHERE {_OF} AND hour >= ? AND time_s >= ?"
    return [PastEvent(*row) for row in file.execute(query, (*key, from_s / 3600 - 1, from_s))]


def save(file: sqlite3.Connection, key: Key, track: OpenHistory, *, filing: bool) -> None:
    """Write a battery's row, and with `filing` move its newest part into the tables. The caller commits."""
    if file.execute("PRAGMA user_version").fetchone()[0] < FORMAT:
        file.execute(f"PRAGMA user_version = {FORMAT}")
    packed = track.pack(filed=filing)
    if not file.execute('UPDATE batteries SET track = ? WHERE "group" = ? AND name = ?', (packed, *key)).rowcount:
        file.execute("INSERT INTO batteries VALUES (NULL, ?, ?, ?)", (*key, packed))
    if not filing:
        return
    [(battery,)] = file.execute('SELECT id FROM batteries WHERE "group" = ? AND name = ?', key)
    for kind, fields in track.messages.items():
        file.execute("REPLACE INTO messages VALUES (?, ?, ?)", (battery, kind, pack_fields(fields)))
    for event in track.events:
        file.execute(
            "INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT (battery, hour, kind, message) DO UPDATE SET "
            "time_s = excluded.time_s, repeats = repeats + excluded.repeats, heard_at_s = excluded.heard_at_s",
            (battery, event.time_s // 3600, event.kind, event.message, event.time_s, event.repeats, event.heard_at_s),
        )
    begun = {slot_s: _file(file, battery, slot_s, merge(slot_s, track.minutes())) for slot_s in KEPT}
    if begun[COARSEST_S] or len(track.events) > len(track.minutes()) * 3:  # thinning reads all, so it is done seldom
        _thin(file, battery)


def fill(file: sqlite3.Connection, key: Key, slots: dict[int, Summaries], past: list[PastEvent]) -> None:
    """Add summaries, by the length of their slots, and events to a battery that has been saved. The caller commits."""
    [(battery,)] = file.execute('SELECT id FROM batteries WHERE "group" = ? AND name = ?', key)
    for slot_s in KEPT:
        _file(file, battery, slot_s, merge(slot_s, *(rows for own_s, rows in slots.items() if own_s <= slot_s)))
    file.executemany(
        "INSERT OR IGNORE INTO events VALUES (?, ?, ?, ?, ?, ?, ?)",
        ((battery, e.time_s // 3600, e.kind, e.message, e.time_s, e.repeats, e.heard_at_s) for e in past),
    )
    _thin(file, battery)


def _file(file: sqlite3.Connection, battery: int, slot_s: int, fresh: Summaries) -> bool:
    """Merge summaries into the slots of one length. Returns whether any slot is new."""
    query = "SELECT summary FROM summaries WHERE battery = ? AND slot_s = ? AND start_s = ?"
    places = [(battery, slot_s, start_s) for start_s in (fresh["first_s"] // slot_s * slot_s).tolist()]
    filed = _unpack_rows(row for place in places for row in file.execute(query, place))
    rows = zip(places, merge(slot_s, filed, fresh), strict=True)
    file.executemany("REPLACE INTO summaries VALUES (?, ?, ?, ?)", ((*place, row.tobytes()) for place, row in rows))
    return len(filed) < len(fresh)


def _thin(file: sqlite3.Connection, battery: int) -> None:
    for slot_s, kept in KEPT.items():
        file.execute(
            "DELETE FROM summaries WHERE battery = :battery AND slot_s = :slot_s AND start_s <= (SELECT start_s FROM "
            "summaries WHERE battery = :battery AND slot_s = :slot_s ORDER BY start_s DESC LIMIT 1 OFFSET :kept)",
            {"battery": battery, "slot_s": slot_s, "kept": kept},
        )
    for among, kept in (("PARTITION BY kind", EVENTS_OF_A_KIND), ("", _MOST_EVENTS)):
        file.execute(
            "DELETE FROM events WHERE battery = :battery AND (hour, kind, message) IN (SELECT hour, kind, message FROM "
            f"(SELECT *, row_number() OVER ({among} ORDER BY time_s DESC) AS place FROM events "
            "WHERE battery = :battery) WHERE place > :kept)",
            {"battery": battery, "kept": kept},
        )
