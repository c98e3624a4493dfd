"""Evidence from a state folder, which `run` may be writing meanwhile.

The files are opened read-only and never repaired, moved or upgraded. Each battery is read in one short transaction, so
its rows agree with each other, and the writer's log is not kept from being reused.
"""

import math
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from estimator.node.storage import state_file
from estimator.results import Event
from packtwin.dashboard.history import archive, tables
from packtwin.dashboard.history.summaries import QUANTITIES, SOURCES, DamagedRow, Summaries, merge, unpack
from packtwin.dashboard.history.tables import COARSEST_S, KEPT, Key
from packtwin.dashboard.history.track import OpenHistory
from packtwin.fleet.payloads import Fields, number, read_fields, text
from packtwin.health.evidence import DAY_S, MEANS, Evidence, Past
from packtwin.health.faults import earlier_faults, standing_faults
from twin.errors import PacktwinError
from twin.logs.log import POSSIBLE_TEMPERATURES_C
from twin.logs.unix_time import is_unix_time


class StateFolder:
    """`problems` names each file that cannot be read. Raises PacktwinError if the folder has neither of the two."""

    def __init__(self, folder: Path) -> None:
        self._history = folder / archive.FILE_NAME
        if not (self._history.exists() or (folder / state_file.FILE_NAME).exists()):
            raise PacktwinError(
                f"{folder}: this is no state folder, as it has neither {state_file.FILE_NAME} nor {archive.FILE_NAME}. "
                f"For the logs in a folder, name them, as in {folder / '*.csv'}."
            )
        self.problems: list[str] = []
        self._kept: dict[Key, dict[str, Fields]] = {}  # the node's last messages, by their kind
        self._with_history: set[Key] = set()
        for path, read in ((folder / state_file.FILE_NAME, self._read_kept), (self._history, self._read_names)):
            try:
                if path.exists():
                    read(path)
            except PacktwinError as error:
                self.problems.append(str(error))

    def _read_kept(self, path: Path) -> None:
        query = "SELECT battery_group, battery, kind, payload FROM kept WHERE kind IN ('soc', 'faults')"
        with snapshot(path, state_file.FORMAT) as file:
            rows = file.execute(query).fetchall()
        for group, name, kind, payload in rows:
            try:
                fields = read_fields(zlib.decompress(payload)) or {}
            except (zlib.error, TypeError):
                self.problems.append(f"{path}: the {kind} message of {text(group)}/{text(name)} is damaged.")
            else:
                self._kept.setdefault((text(group), text(name)), {})[kind] = fields

    def _read_names(self, path: Path) -> None:
        with snapshot(path, tables.FORMAT) as file:
            self._with_history = set(file.execute('SELECT "group", name FROM batteries'))

    def batteries(self) -> list[Key]:
        """The group and the name of each."""
        return sorted(self._kept.keys() | self._with_history)

    def evidence(self, key: Key, now_s: float) -> Evidence | None:
        """None for one that was removed, or has neither an estimate nor a fault. A damaged history is left out."""
        track, rows, events, filed = OpenHistory(), unpack(), list[Event](), dict[str, Fields]()
        try:
            if key in self._with_history:
                with snapshot(self._history, tables.FORMAT) as file:
                    track = tables.track(file, key) or track
                    rows, filed = _finest(file, key, track), tables.messages(file, key)
                    events = _events(file, key, track)
        except PacktwinError as error:
            self.problems.append(f"{'/'.join(key)}: {error}")
        kept = self._kept.get(key, {})
        faults = standing_faults(kept.get("faults") or filed.get("faults", {}), track.timeline.place)
        # The node's comes first, and so stands unless the history's is newer.
        answers = [answer for answer in (kept.get("soc"), track.estimate) if answer]
        if not (answers or faults):
            return None
        latest = max(answers, key=lambda answer: number(answer.get("answered_at_s")) or 0.0, default={})
        heard_s = number(latest.get("answered_at_s")) or track.timeline.heard_at_s
        past = _as_past(_on_its_clock(rows, track.timeline.latest_s or 0.0, now_s))
        silent_s, earlier = max(now_s - heard_s, 0.0) if heard_s else None, earlier_faults(events, faults)
        return Evidence(key[1], key[0], latest, past, filed.get("cells"), faults, earlier, silent_s)


@contextmanager
def snapshot(path: Path, version: int) -> Iterator[sqlite3.Connection]:
    """The file as it is now. Raises PacktwinError if it is damaged, foreign or of a newer format."""
    # With no log, nobody has the file open, and a read-only connection would leave an empty log beside it.
    options = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?{options}", uri=True, isolation_level=None)) as file:
            file.execute("BEGIN")
            if (found := file.execute("PRAGMA user_version").fetchone()[0]) > version:
                raise PacktwinError(
                    f"{path}: its format is {found}, and this packtwin reads up to {version}. Upgrade packtwin."
                )
            yield file
    except PacktwinError:
        raise
    except (sqlite3.Error, DamagedRow, ValueError, TypeError) as error:  # any column may hold any type
        raise PacktwinError(f"{path}: cannot be read: {error}.") from error


def _events(file: sqlite3.Connection, key: Key, track: OpenHistory) -> list[Event]:
    told = sorted(tables.events(file, key, -math.inf) + track.events)
    return [Event(text(each.kind), text(each.message), each.time_s, {"repeats": int(each.repeats)}) for each in told]


def _finest(file: sqlite3.Connection, key: Key, track: OpenHistory) -> Summaries:
    """Each stretch of the history in the shortest slots that still hold all of its estimates."""
    rows = unpack()
    for slot_s in sorted(KEPT):
        slots = merge(slot_s, tables.summaries(file, key, slot_s, -math.inf, math.inf), track.minutes())
        if not len(rows):
            rows = slots
        elif slots["estimates"].sum() > rows["estimates"].sum():  # the finer ones have been thinned
            from_s = math.ceil(rows["first_s"][0] / slot_s) * slot_s
            rows = np.concatenate([slots[slots["first_s"] < from_s], rows[rows["first_s"] >= from_s]])
    return rows


def _on_its_clock(rows: Summaries, latest_s: float, now_s: float) -> Summaries:
    """Without wild time stamps, nor what was logged before the battery's clock was set."""
    dated = np.array([is_unix_time(time_s) for time_s in rows["last_s"].tolist()], bool)
    ahead = dated & (rows["last_s"] > max(latest_s, now_s) + DAY_S)
    return rows.compress((dated == is_unix_time(latest_s)) & ~ahead)


def _as_past(rows: Summaries) -> Past:
    means = {name: rows["mean"][:, QUANTITIES.index(name)].astype(float) for name in MEANS}
    heat, (coldest_c, hottest_c) = QUANTITIES.index("temperature_c"), POSSIBLE_TEMPERATURES_C
    means["temperature_c"][(rows["min"][:, heat] < coldest_c) | (rows["max"][:, heat] > hottest_c)] = math.nan
    return Past(
        time_s=rows["last_s"].copy(),
        logged_s=rows["weight_s"].max(axis=1, initial=0.0).astype(float),
        has_gap=rows["gap_s"] > 0,
        is_coarse=rows["last_s"] - rows["first_s"] > max(slot_s for slot_s in KEPT if slot_s < COARSEST_S),
        is_measured=rows["soh_source"] > SOURCES.index("rated"),
        **means,
    )
