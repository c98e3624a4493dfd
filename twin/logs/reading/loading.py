"""Load a table's columns as floats in packtwin's units, and keep what is needed to say where a bad cell was."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from twin.arrays import Floats, Integers
from twin.errors import PacktwinError
from twin.logs.reading.choices import Choices, UnsettledError, counted, quoted
from twin.logs.reading.headings import Heading
from twin.logs.reading.numerals import NumberParser
from twin.logs.reading.quantities import COUNTER, Fit, LogQuantity, unit_named
from twin.logs.reading.table import Table
from twin.logs.reading.units import Unit, is_unit
from twin.progress import Progress

Parser = Callable[[Sequence[str]], Floats]

_OVERFLOW = 1e20  # above Unix time in nanoseconds, and below the 9.9e37 that instruments write for an overload


@dataclass(eq=False)
class Column:
    """A column and its parser. `load` fills in `values`, with NaN for each cell that is blank, infinite or unreadable.

    `unreadable` lists the rows of those that were not blank, and `example` is the first of them, with its place.
    `rank` is that of its claim to a quantity. A `spare` column is only evidence, so nothing in it refuses the file.
    """

    heading: Heading
    parse: Parser
    rank: int = Fit.GOOD
    spare: bool = False
    missing: tuple[float, ...] = ()
    ignore_sign: bool = False
    values: Floats = field(default_factory=lambda: np.empty(0))
    unreadable: list[int] = field(default_factory=list)
    example: tuple[int, str] | None = None

    @property
    def name(self) -> str:
        return quoted(self.heading.name)

    @property
    def is_empty(self) -> bool:
        return bool(np.isnan(self.values[:1]).all() and np.isnan(self.values).all())

    @property
    def unit(self) -> Unit | None:
        """The unit that the user, a layout, the heading or the cells state."""
        return self.parse.unit if isinstance(self.parse, NumberParser) else None


@dataclass(frozen=True)
class RowNumbers:
    """The line or row number of each row that was loaded, and of each that was too broken to load."""

    places: Integers
    broken: list[int]


def number_column(
    table: Table,
    heading: Heading,
    quantity: LogQuantity,
    choices: Choices,
    rank: int = Fit.GOOD,
    *,
    spare: bool = False,
) -> Column:
    """A column of numbers, ready to load."""
    rule = table.layout.rule(quantity) if table.layout else None
    rule = rule if rule and rule.place_of(heading) is not None else None
    unit = unit_named(quantity, rule.unit) if rule and rule.unit else quantity.unit_of(heading)
    # What the user says of a quantity's unit is not meant for a lesser candidate that states its own.
    unit = (unit if spare and quantity is not COUNTER else None) or stated_unit(quantity, choices) or unit
    parser = NumberParser(quantity.units, unit, choices.decimal or table.decimal)
    return Column(heading, parser, rank, spare, rule.missing if rule else (), bool(rule and rule.ignore_sign))


def stated_unit(quantity: LogQuantity, choices: Choices) -> Unit | None:
    """The unit that the user gave for a quantity."""
    return None if (text := choices.units.get(quantity.name)) is None else unit_named(quantity, text)


def check_unit(column: Column, quantity: LogQuantity) -> None:
    """Refuse a column whose heading has a unit that is not one of the quantity's."""
    if column.unit is None and column.heading.unit:
        cause = f"{column.name} is in {quoted(column.heading.unit)}, which is not a unit of {quantity.name}."
        if is_unit(column.heading.unit):
            raise UnsettledError(cause, f"Name another column with --column {quantity.name}=NAME.")
        raise UnsettledError(cause, f"Give its unit with --unit {quantity.name}=UNIT.")


def load(table: Table, columns: Sequence[Column], progress: Progress, *, most_rows: int | None = None) -> RowNumbers:
    """Read the table once, or as far as the block that has `most_rows`, and fill in the columns."""
    parts: list[list[Floats]] = [[] for _ in columns]
    places: list[Integers] = []
    broken: list[int] = []
    rows = 0
    for block in table.blocks([column.heading.index for column in columns]):
        broken += block.broken
        if len(block.places):
            places.append(block.places)
            for column, cells, part in zip(columns, block.columns, parts, strict=True):
                part.append(_parsed(column, cells, block.places, rows))
            rows += len(block.places)
        progress("Reading", block.done)
        if most_rows is not None and rows >= most_rows:
            break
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
        if column.missing:
            column.values[np.isin(column.values, column.missing)] = np.nan
        if column.ignore_sign:
            column.values = np.abs(column.values)
    return RowNumbers(np.concatenate(places), broken)


def _parsed(column: Column, cells: Floats | Sequence[str], places: Integers, first_row: int) -> Floats:
    if isinstance(cells, np.ndarray) and not isinstance(column.parse, NumberParser):
        cells = [str(cell) for cell in cells]
    try:
        values = cells if isinstance(cells, np.ndarray) else column.parse(cells)
    except UnsettledError:
        if not column.spare:
            raise
        return np.full(len(cells), np.nan)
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
    column.unreadable += [first_row + row for row in unreadable]
    return np.where(finite, values, np.nan)
