"""Load a table's columns as floats in packtwin's units, and keep what is needed to say where a bad cell was."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from twin.arrays import Floats, Integers
from twin.errors import PacktwinError
from twin.progress import Progress
from twin.reading.choices import Choices, UnsettledError, counted, quoted
from twin.reading.headings import Heading
from twin.reading.numerals import NumberParser
from twin.reading.quantities import Quantity
from twin.reading.table import Table
from twin.reading.units import Unit, find_unit

Parser = Callable[[Sequence[str]], Floats]

_OVERFLOW = 1e20  # above Unix time in nanoseconds, and below the 9.9e37 that instruments write for an overload


@dataclass(eq=False)
class Column:
    """A column and its parser. `load` fills in `values`, with NaN for each cell that is blank, infinite or unreadable.

    `unreadable` counts the cells that were not blank, and `example` is the first of them, with its place.
    """

    heading: Heading
    parse: Parser
    values: Floats = field(default_factory=lambda: np.empty(0))
    unreadable: int = 0
    example: tuple[int, str] | None = None

    @property
    def name(self) -> str:
        return quoted(self.heading.name)

    @property
    def unit(self) -> Unit | None:
        """The unit that the user, the heading or the cells state."""
        return self.parse.unit if isinstance(self.parse, NumberParser) else None


@dataclass(frozen=True)
class Rows:
    """The line or row number of each row that was loaded, and of each that was too broken to load."""

    places: Integers
    broken: list[int]


def number_column(table: Table, heading: Heading, quantity: Quantity, choices: Choices) -> Column:
    """A column of numbers, ready to load."""
    unit = stated_unit(quantity, choices) or quantity.unit_of(heading)
    return Column(heading, NumberParser(quantity.units, unit, choices.decimal or table.decimal))


def stated_unit(quantity: Quantity, choices: Choices) -> Unit | None:
    """The unit that the user gave for a quantity."""
    if (text := choices.units.get(quantity.name)) is None:
        return None
    if (unit := find_unit(text, quantity.units)) is None:
        known = {unit: spelling for spelling, unit in reversed(quantity.units.items())}
        symbols = [unit.symbol if find_unit(unit.symbol, quantity.units) else known[unit] for unit in reversed(known)]
        raise PacktwinError(f"{quoted(text)} is not a unit of {quantity.name}. The units are {', '.join(symbols)}.")
    return unit


def check_unit(column: Column, quantity: Quantity) -> None:
    """Refuse a column whose heading has a unit that is not one of the quantity's."""
    if column.unit is None and column.heading.unit:
        cause = f"{column.name} is in {quoted(column.heading.unit)}, which is not a unit of {quantity.name}."
        raise UnsettledError(cause, f"Give its unit, as --unit {quantity.name}={quantity.own_unit.symbol}.")


def load(table: Table, columns: Sequence[Column], progress: Progress) -> Rows:
    """Read the table once, and fill in the columns."""
    parts: list[list[Floats]] = [[] for _ in columns]
    places: list[Integers] = []
    broken: list[int] = []
    for block in table.blocks([column.heading.index for column in columns]):
        broken += block.broken
        if len(block.places):
            places.append(block.places)
            for column, cells, part in zip(columns, block.columns, parts, strict=True):
                part.append(_parsed(column, cells, block.places))
        progress("Reading", block.done)
    rows = sum(map(len, places))
    if len(broken) > rows:
        raise PacktwinError(
            f"{counted(len(broken), 'row')}, from {table.place(broken[0])} on, do not line up with the "
            f"{len(table.headings)} columns of the header. If commas mark decimals, separate fields with semicolons."
        )
    if not rows:
        raise PacktwinError("there is a header, and no rows below it.")
    for column, part in zip(columns, parts, strict=True):
        column.values = np.concatenate(part)
        part.clear()
    return Rows(np.concatenate(places), broken)


def _parsed(column: Column, cells: Floats | Sequence[str], places: Integers) -> Floats:
    if isinstance(cells, np.ndarray) and not isinstance(column.parse, NumberParser):
        cells = [str(cell) for cell in cells]
    values = cells if isinstance(cells, np.ndarray) else column.parse(cells)
    finite = np.abs(values) < _OVERFLOW
    if finite.all():
        return values
    lacking = np.flatnonzero(~finite.reshape(len(values), -1).any(axis=1))
    if isinstance(cells, np.ndarray):
        unreadable = lacking[~np.isnan(cells[lacking])].tolist()
    else:
        unreadable = [row for row in lacking.tolist() if cells[row].strip().lower() not in ("", "nan")]
    if unreadable and column.example is None:
        column.example = int(places[unreadable[0]]), str(cells[unreadable[0]]).strip()
    column.unreadable += len(unreadable)
    return np.where(finite, values, np.nan)
