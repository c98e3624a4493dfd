"""A battery's history and events as CSV, a piece at a time, so that years of it take little memory."""

import math
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np

from packtwin.dashboard.history.archive import Archive
from packtwin.dashboard.history.summaries import Summaries, columns, health_columns, unpack
from packtwin.dashboard.history.tables import COARSEST_S, KEPT, Key
from twin.logs.unix_time import is_unix_time
from twin.logs.writing import header_line, row_blocks


def history_csv(archive: Archive, key: Key, span_s: float) -> Iterator[bytes]:
    """A row for each slot of the span, as fine as it is still kept."""
    from_s = _start_s(archive, key, span_s)
    yield header_line(list(_table(key, unpack())))
    coarse = archive.summaries(key, COARSEST_S, from_s - COARSEST_S, math.inf)
    for start_s, estimates in zip(coarse["first_s"] // COARSEST_S * COARSEST_S, coarse["estimates"], strict=True):
        for slot_s in sorted(KEPT):
            rows = archive.summaries(key, slot_s, start_s, start_s + COARSEST_S)
            if rows["estimates"].sum() >= estimates:  # none of these slots has been thinned away
                yield _lines(_table(key, rows[rows["last_s"] >= from_s]))
                break


def events_csv(archive: Archive, key: Key, span_s: float) -> Iterator[bytes]:
    """A row for each event of the span, or for its repeats within an hour."""
    events = archive.events(key, _start_s(archive, key, span_s))
    table = _places(key, [event.time_s for event in events]) | {
        "kind": [event.kind for event in events],
        "count": [event.repeats for event in events],
        "message": [event.message for event in events],
    }
    yield header_line(list(table)) + _lines(table)


def _start_s(archive: Archive, key: Key, span_s: float) -> float:
    found = archive.timeline(key)
    return -math.inf if found is None or found[0].latest_s is None else found[0].latest_s - span_s


def _table(key: Key, rows: Summaries) -> dict[str, Any]:
    counts = {name: rows[name] for name in ("estimates", "gap_s")}
    return (
        _places(key, rows["first_s"].tolist())
        | {"until_s": rows["last_s"]}
        | counts
        | columns(rows)
        | health_columns(rows)
    )


def _places(key: Key, times_s: list[float]) -> dict[str, Any]:
    dates = [
        f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d %H:%M:%S}" if is_unix_time(time_s) else "" for time_s in times_s
    ]
    return {"group": [key[0]] * len(dates), "battery": [key[1]] * len(dates), "utc": dates, "time_s": np.array(times_s)}


def _lines(table: Mapping[str, Any]) -> bytes:
    return b"".join(block for _, block in row_blocks(table))
