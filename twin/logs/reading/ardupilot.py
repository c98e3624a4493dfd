"""The battery's records among all those of an ArduPilot flight log. A binary log needs `packtwin[ardupilot]`."""

import io
import itertools
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

from twin.errors import PacktwinError, missing_extra
from twin.logs.reading.choices import UnsettledError, listed, quoted
from twin.logs.reading.selection import column_named
from twin.logs.reading.source import OpenedFile
from twin.logs.reading.table import ROWS_A_BLOCK, Table, table_of_columns, table_of_records
from twin.progress import Progress

BINARY_START = b"\xa3\x95\x80"
TEXT_FORMAT = re.compile(r"^FMT, ?\d+, ?\d+, ?\w+,", re.MULTILINE)

# Older versions have a kind of record for each battery.
_BATTERY_OF = {"CURR": 0, "CUR2": 1, "BAT": 0} | {f"BAT{number + 1}": number for number in range(1, 9)}

_Records = Iterator[tuple[str, dict[str, Any]]]


def ardupilot_table(source: OpenedFile, progress: Progress) -> Table:
    """A row for each record of a battery, with the battery's number in `Inst`."""
    damage = io.StringIO()
    records = _binary(source, damage, progress) if source.head.startswith(BINARY_START) else _text(source, progress)
    rows = [{"Inst": fields.pop("Instance", _BATTERY_OF[kind])} | fields for kind, fields in records]
    if not rows:
        raise PacktwinError("this ArduPilot log has no BAT or CURR records. Check BATT_MONITOR and LOG_BITMASK.")
    return replace(table_of_records(rows), remarks=["skipped damaged parts of the log."] if damage.tell() else [])


def of_one_battery(table: Table, wanted: str | None) -> Table:
    """Where the rows of several batteries take turns, those of the one that the user named, or else of the first."""
    if not (table.layout and (column := column_named(table.headings, ("inst", "instance")))):
        return table
    rows = [row for block in table.blocks(range(len(table.headings))) for row in zip(*block.columns, strict=True)]
    numbers = [str(row[column.index]).strip().removesuffix(".0") for row in rows]
    present = sorted(set(filter(str.isdigit, numbers)))
    if (taken := wanted or min(present, default="0")) not in present:
        raise UnsettledError(f"there is no battery {quoted(taken)}.", f"The batteries are {listed(present)}.")
    own = zip(*(map(str, row) for row, number in zip(rows, numbers, strict=True) if number == taken), strict=True)
    found = table_of_columns({heading.name: cells for heading, cells in zip(table.headings, own, strict=True)})
    remarks = [f"took battery {taken} of {listed(present)}. For another, give --table NUMBER."] * (len(present) > 1)
    return replace(found, layout=table.layout, decimal=table.decimal, remarks=table.remarks + remarks)


def _text(source: OpenedFile, progress: Progress) -> _Records:
    names: dict[str, list[str]] = {}
    for _, text, done in source.text_blocks():
        for line in re.findall(r"^(?:FMT|BAT|CUR).*", text, re.MULTILINE):
            kind, *cells = map(str.strip, line.rstrip(", ").split(","))
            if kind == "FMT" and len(cells) > 4 and cells[2] in _BATTERY_OF:
                names[cells[2]] = cells[4:]
            elif kind in names and len(cells) == len(names[kind]):
                yield kind, dict(zip(names[kind], cells, strict=True))
        progress("Reading", done)


def _binary(source: OpenedFile, damage: io.StringIO, progress: Progress) -> _Records:
    try:
        from pymavlink.DFReader import DFReader_binary
    except ImportError as error:
        raise missing_extra("this is a binary ArduPilot log, which", "ardupilot") from error
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "log.bin")).write_bytes(source.content())  # it may have been gzipped, or a pipe
        # Every record is read, as pymavlink's index of them ends at the first damaged one.
        with _quietly(damage, lambda: DFReader_binary(str(path))) as log:
            while batch := _quietly(damage, lambda: list(itertools.islice(iter(log.recv_msg, None), ROWS_A_BLOCK))):
                yield from ((each.get_type(), each.to_dict()) for each in batch if each.get_type() in _BATTERY_OF)
                progress("Reading", log.percent / 100)


def _quietly(damage: io.StringIO, step: Callable[[], Any]) -> Any:
    """pymavlink prints what it skips, and has no error of its own."""
    try:
        with redirect_stdout(damage), redirect_stderr(damage):
            return step()
    except Exception as error:
        raise PacktwinError(f"the ArduPilot log is damaged ({error}).") from error
