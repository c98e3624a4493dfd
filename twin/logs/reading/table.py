"""What every file format is reduced to: headings, and rows that come a block at a time."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from twin.arrays import Floats, Integers
from twin.errors import PacktwinError
from twin.logs.reading.choices import DecimalMark, UnsettledError, listed, quoted
from twin.logs.reading.headings import Heading, parse_heading
from twin.logs.reading.selection import Search

if TYPE_CHECKING:
    from twin.logs.reading.layout import Layout

Cells = Floats | Sequence[str]
"""A column's values: floats where the format could give them at once, or else text."""

ROWS_A_BLOCK = 20_000
MOST_FIELDS = 5000
MOST_VALUES = 200_000_000


@dataclass(frozen=True)
class Chunk:
    """Some rows of the columns asked for. `places` are their line numbers, and `broken` those of lines left out."""

    places: Integers
    columns: list[Cells]
    done: float
    broken: Sequence[int] = ()


@dataclass(frozen=True)
class Table:
    """`blocks` takes the indices of columns, and starts from the top each time. `preview` is the first rows as text."""

    headings: list[Heading]
    preview: list[list[str]]
    blocks: Callable[[Sequence[int]], Iterator[Chunk]]
    decimal: DecimalMark | None = None
    place: Callable[[int], str] = "line {}".format
    remarks: list[str] = field(default_factory=list)
    layout: "Layout | None" = None
    was_long: bool = False

    def first_cells(self, heading: Heading) -> list[str]:
        """The first values of a column, without the blanks."""
        return [cell for row in self.preview if heading.index < len(row) and (cell := row[heading.index].strip())]


def check_size(rows: int, fields: int) -> None:
    """Refuse to spread a file's readings over a table too large for memory."""
    if fields > MOST_FIELDS:
        raise PacktwinError(f"it has more than the limit of {MOST_FIELDS:,} different fields.")
    if rows * fields > MOST_VALUES:
        raise PacktwinError(f"its rows times its fields pass the limit of {MOST_VALUES:,}. Split it, or export as CSV.")


def table_of_columns(columns: Mapping[str, Cells], places: Integers | None = None, broken: Sequence[int] = ()) -> Table:
    """A table of columns that are in memory already. Without line numbers in `places`, its rows count from 1."""
    values = list(columns.values())
    rows = len(values[0]) if values else 0
    numbers = np.arange(1, rows + 1) if places is None else places

    def blocks(indices: Sequence[int]) -> Iterator[Chunk]:
        for start in range(0, rows, ROWS_A_BLOCK):
            part = slice(start, start + ROWS_A_BLOCK)
            yield Chunk(
                numbers[part], [values[index][part] for index in indices], start / rows, () if start else broken
            )

    return Table(
        headings=[parse_heading(index, name) for index, name in enumerate(columns)],
        preview=[[str(column[row]) for column in values] for row in range(min(rows, 50))],
        blocks=blocks,
        place=("row {}" if places is None else "line {}").format,
    )


def table_of_records(records: Sequence[Mapping[str, Any]]) -> Table:
    """A table of rows that are in memory already, blank where a row lacks a field."""
    names = dict.fromkeys(name for record in records for name in record)
    check_size(len(records), len(names))
    return table_of_columns({name: cells_of([record.get(name) for record in records]) for name in names})


def cells_of(values: list[Any]) -> Cells:
    """A column of floats if these are all numbers or None, and otherwise of text."""
    if set(map(type, values)) <= {int, float, type(None)}:
        with contextlib.suppress(OverflowError):
            return np.array(values, dtype=np.float64)
    return ["" if value is None else str(value) for value in values]


def best_tables(tables: Mapping[str, Table], search: Search) -> dict[str, Table]:
    """Of a file's sheets or structs, the one that the user named, or else all those that fit the search best."""
    if (wanted := search.choices.table) is not None:
        found = {name: table for name, table in tables.items() if wanted in (name, name.rpartition(".")[2])}
        if not found:
            raise UnsettledError(f"there is no table {quoted(wanted)}.", f"The tables are {listed(list(tables))}.")
        tables = found
    scores = {name: search.score(table.headings) for name, table in tables.items()}
    best = max(scores.values())
    names = [name for name in tables if scores[name] == best]
    if best[0] < search.needed:  # none will do, and the largest makes for the most useful message
        names = [max(names, key=lambda name: len(tables[name].preview) * len(tables[name].headings))]
    return {name: tables[name] for name in names}


def several_tables(names: Sequence[str]) -> UnsettledError:
    """The error for a file with more than one log in it."""
    cause = f"{len(names)} tables in it could be the log ({listed(names, 6)})."
    return UnsettledError(cause, f"Choose one with --table {quoted(names[0])}.")
