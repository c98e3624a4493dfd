"""Which columns hold a quantity: those that the user or a layout names, or else those whose names fit it."""

import fnmatch
import functools
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from twin.logs.reading import vocabulary
from twin.logs.reading.choices import Choices, Hint, UnsettledError, listed, quoted
from twin.logs.reading.headings import Heading
from twin.logs.reading.quantities import CELLS, CURRENT, OF_A_LOG, POWER, TIME, VOLTAGE, Fit, LogQuantity
from twin.text.escaping import printable

if TYPE_CHECKING:
    from twin.logs.reading.layout import Layout

NONE = "none"
"""In place of a column's name: leave the quantity out."""

NAMED = -1000
"""The rank of a column that the user names. A layout's come after it, and from 0 on a rank is a name's `Fit`."""

FITS = "The rest of the file fits {}."

_STAND_INS = {VOLTAGE: CELLS, CURRENT: POWER}


@dataclass(frozen=True)
class Search:
    """What a reader is after, for telling a header from the lines above it and one table from another."""

    quantities: tuple[LogQuantity, ...]
    choices: Choices
    needed: int

    def score(self, headings: Sequence[Heading]) -> tuple[int, int]:
        """As `fits`. A table in long form names its quantities in its rows, so it may have them all."""
        if (layout := self.layout_of(headings)) and layout.describes(headings):
            return self.needed, 0
        fits = self.fits(headings)
        return max(fits, (self.needed, -99)) if long_form_columns(headings) else fits

    def fits(self, headings: Sequence[Heading]) -> tuple[int, int]:
        """How many of the quantities these headings offer, and then how well. Higher is better."""
        fits = []
        for quantity in self.quantities:
            stand_in = _STAND_INS.get(quantity)
            found = self._fit(quantity, headings)
            if not found and stand_in and stand_in not in self.quantities:
                found = self._fit(stand_in, headings)
            fits += found
        return len(fits), -sum(fits)

    def may_use(self, heading: Heading) -> bool:
        """Whether a column could be of any use."""
        if any(matching([heading], name) for name in self.choices.columns.values()):
            return True
        return any(quantity.fit(heading) is not None for quantity in {*OF_A_LOG, *self.quantities})

    def layout_of(self, headings: Sequence[Heading]) -> "Layout | None":
        """The layout that the user gave, or the built-in one that has these headings."""
        if self.choices.layout is not None:
            return next(iter(self._layouts), None)
        if {TIME.column, VOLTAGE.column} <= {heading.name for heading in headings}:
            return None
        return next((layout for layout in self._layouts if layout.describes(headings)), None)

    def layout_of_rows(self, rows: Sequence[Sequence[str]]) -> "Layout | None":
        """The layout that names the fields of such rows, for a file that has no header."""
        known = (each for each in self._layouts if self.choices.layout or each.first_field or each.row)
        return next((layout for layout in known if any(map(layout.describes_row, rows))), None)

    @functools.cached_property
    def _layouts(self) -> Sequence["Layout"]:
        if self.choices.layout == NONE or VOLTAGE not in self.quantities:
            return ()
        # Checking layouts takes a library that a plain log need not wait for.
        from twin.logs.reading.layout import built_in_layouts, load_layout

        return [*built_in_layouts().values()] if self.choices.layout is None else [load_layout(self.choices.layout)]

    def _fit(self, quantity: LogQuantity, headings: Sequence[Heading]) -> list[Fit]:
        if name := self.choices.columns.get(quantity.name):
            return [Fit.OWN] if matching(headings, name) else []
        layout = self.layout_of(headings) if self.choices.layout else None
        return [Fit(max(rank, 0)) for rank, _ in claims(quantity, headings, Choices(), layout)[:1]]


def long_form_columns(headings: Sequence[Heading]) -> tuple[Heading, Heading] | None:
    """The columns of signals' names and of their values, if the table has a row for each reading."""
    names = ("signal", "signal name", "pid", "entity id", "field", "parameter", "metric", "topic", "channel", "name")
    signal = column_named(headings, names)
    value = signal and column_named(headings, ("physical value", "value", "state"))
    return (signal, value) if signal and value else None


def column_named(headings: Sequence[Heading], names: Sequence[str]) -> Heading | None:
    """The column with the earliest of these names, whatever its case and underscores."""
    by_name = {heading.name.lower().replace("_", " ").strip(): heading for heading in headings}
    return next((by_name[name] for name in names if name in by_name), None)


def ranked(quantity: LogQuantity, headings: Sequence[Heading]) -> list[tuple[Fit, Heading]]:
    """The headings that could mean a quantity, the likeliest first."""
    fits = [(fit, heading) for heading in headings if (fit := quantity.fit(heading)) is not None]
    return sorted(fits, key=lambda pair: (pair[0], pair[1].name == "T"))  # beside "t", "T" is the temperature


def chosen(quantity: LogQuantity, headings: Sequence[Heading], choices: Choices) -> list[Heading] | None:
    """The columns that the user named for a quantity, or None if that is left to the reader."""
    name = choices.columns.get(quantity.name)
    if name is None:
        return None
    found = matching(headings, name)
    if not found and name.lower() != NONE:
        cause = f"there is no column {quoted(name)} to take for the {quantity.name}."
        raise UnsettledError(cause, f"The columns are {listed([heading.name for heading in headings], 40)}.")
    return found


def claims(
    quantity: LogQuantity, headings: Sequence[Heading], choices: Choices, layout: "Layout | None"
) -> list[tuple[int, Heading]]:
    """The columns that could hold a quantity, each with its rank, the best first."""
    named = chosen(quantity, headings, choices)
    if named == []:
        return []
    ranks: dict[Heading, int] = dict.fromkeys(named or (), NAMED)
    if rule := layout and layout.rule(quantity):
        for heading in headings:
            if (place := rule.place_of(heading)) is not None:
                ranks.setdefault(heading, place - len(rule.column))
    fits = ranked(quantity, headings)
    if quantity is VOLTAGE and (fits or ranks):
        fits += [(Fit.LAST_RESORT, heading) for heading in headings if _is_some_voltage(heading)]
    for fit, heading in fits:
        if not (layout and layout.ignores(heading)):
            ranks.setdefault(heading, fit)
    return sorted(((rank, heading) for heading, rank in ranks.items()), key=lambda pair: pair[0])


def _is_some_voltage(heading: Heading) -> bool:
    """Whether a column is in volts under a name that says nothing, so that only evidence could make it the voltage."""
    refused = vocabulary.NOT_A_MEASUREMENT | vocabulary.ANOTHER_DEVICE | vocabulary.CELL
    return VOLTAGE.unit_of(heading) is not None and VOLTAGE.fit(heading) is None and not refused & set(heading.words)


def missing(quantity: LogQuantity, headings: Sequence[Heading], hints: Sequence[Hint] = ()) -> UnsettledError:
    """The error for a quantity that no column fits."""
    names = listed([heading.name for heading in headings if heading.name], 40)
    cause = f"no column looks like the {quantity.name} ({quantity.column}). The columns are {names}."
    watts = " For a column of watts, give --column power=NAME." if quantity is CURRENT else ""
    return UnsettledError(cause, _name_it(quantity) + watts, hints)


def ambiguous(quantity: LogQuantity, candidates: Sequence[Heading]) -> UnsettledError:
    """The error for columns that fit a quantity equally well and differ. The first is the likeliest."""
    names = [heading.name for heading in candidates]
    count = "two" if len(candidates) == 2 else len(candidates)
    cause = f"{count} columns could be the {quantity.name} ({listed(names)})."
    # One of several numbered voltages may be a cell's, and would answer the current as well as the battery's does.
    whole = [each for each in candidates[:8] if quantity is not VOLTAGE or CELLS.fit(each) is None]
    flags = [column_flag(quantity, each, by_number=names.count(each.name) > 1) for each in whole]
    return UnsettledError(cause, _name_it(quantity), [Hint("Choose one with {}.", each) for each in flags])


def _name_it(quantity: LogQuantity) -> str:
    return f"Name it with --column {quantity.name}=NAME, or give its number for NAME."


def column_flag(quantity: LogQuantity, heading: Heading, *, by_number: bool = False) -> str:
    """The flag that names a column, as a shell needs it."""
    name = heading.index + 1 if by_number or not heading.name else printable(heading.name)
    return f"--column {shlex.quote(f'{quantity.name}={name}')}"


def matching(headings: Sequence[Heading], name: str) -> list[Heading]:
    """Headings by their name, by their name without a unit, by their number from 1, or by a pattern with *."""
    name = " ".join(name.split())
    pattern = name.lower().replace("[", "[[]")
    tests = (
        lambda heading: heading.name == name,
        lambda heading: heading.name.lower() == name.lower(),
        lambda heading: heading.name.replace("[", "(").rpartition("(")[0].strip().lower() == name.lower(),
        lambda heading: heading.name.partition(": ")[2] == name,
        lambda heading: str(heading.index + 1) == name,
        lambda heading: "*" in name and fnmatch.fnmatchcase(heading.name.lower(), pattern),
    )
    return next((found for test in tests if (found := list(filter(test, headings)))), [])
