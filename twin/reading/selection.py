"""Which columns hold a quantity: those that the user names, or else those whose names fit it best."""

import fnmatch
import shlex
from collections.abc import Sequence
from dataclasses import dataclass

from twin.reading import vocabulary
from twin.reading.choices import Choices, UnsettledError, listed, printable, quoted
from twin.reading.headings import Heading
from twin.reading.quantities import CELLS, CURRENT, VOLTAGE, Fit, Quantity

NONE = "none"
"""In place of a column's name: leave the quantity out."""


@dataclass(frozen=True)
class Search:
    """What a reader is after, for telling a header from the lines above it and one table from another."""

    quantities: tuple[Quantity, ...]
    choices: Choices
    needed: int

    def score(self, headings: Sequence[Heading]) -> tuple[int, int]:
        """As `fits`. A table in long form names its quantities in its rows, so it may have them all."""
        fits = self.fits(headings)
        return max(fits, (self.needed, -99)) if long_form_columns(headings) else fits

    def fits(self, headings: Sequence[Heading]) -> tuple[int, int]:
        """How many of the quantities these headings offer, and then how well. Higher is better."""
        fits = []
        for quantity in self.quantities:
            if name := self.choices.columns.get(quantity.name):
                found = [Fit.OWN] if matching(headings, name) else []
            else:
                found = [fit for fit, _ in ranked(quantity, headings)]
                if quantity is VOLTAGE and not found:
                    found = [fit for fit, _ in ranked(CELLS, headings)]
            fits += found[:1]
        return len(fits), -sum(fits)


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


def ranked(quantity: Quantity, headings: Sequence[Heading]) -> list[tuple[Fit, Heading]]:
    """The headings that could mean a quantity, the likeliest first."""
    fits = [(fit, heading) for heading in headings if (fit := quantity.fit(heading)) is not None]
    return sorted(fits, key=lambda pair: (pair[0], pair[1].name == "T"))  # beside "t", "T" is the temperature


def chosen(quantity: Quantity, headings: Sequence[Heading], choices: Choices) -> list[Heading] | None:
    """The columns that the user named for a quantity, or None if that is left to the reader."""
    name = choices.columns.get(quantity.name)
    if name is None:
        return None
    found = matching(headings, name)
    if not found and name.lower() != NONE:
        cause = f"there is no column {quoted(name)} to take for the {quantity.name}."
        raise UnsettledError(cause, f"The columns are {listed([heading.name for heading in headings], 40)}.")
    return found


def candidates(quantity: Quantity, headings: Sequence[Heading], choices: Choices) -> list[Heading]:
    """The columns with the best claim to a quantity. Where there are several, none has a better claim."""
    if (named := chosen(quantity, headings, choices)) is not None:
        return named
    fits = ranked(quantity, headings)
    if not fits:
        return []
    best = fits[0][0]
    rivals = [heading for fit, heading in fits if fit == best]
    if quantity is CURRENT and best != Fit.OWN:
        # BioLogic's <I> is the mean over the interval, which is just what a log holds.
        if means := [heading for heading in rivals if heading.name.lower().startswith("<i>")]:
            return means
        # Several currents meet at a battery, and only a name without any qualifier is surely their sum.
        if all(set(heading.words) & vocabulary.BATTERY for heading in rivals):
            return [heading for _, heading in fits]
    return rivals


def missing(quantity: Quantity, headings: Sequence[Heading]) -> UnsettledError:
    """The error for a quantity that no column fits."""
    names = listed([heading.name for heading in headings if heading.name], 40)
    cause = f"no column looks like the {quantity.name} ({quantity.column}). The columns are {names}."
    return UnsettledError(cause, f"Name it with --column {quantity.name}=NAME, or give its number for NAME.")


def ambiguous(quantity: Quantity, rivals: Sequence[Heading]) -> UnsettledError:
    """The error for columns that fit a quantity equally well and differ."""
    names = [heading.name for heading in rivals]
    count = "two" if len(rivals) == 2 else len(rivals)
    cause = f"{count} columns could be the {quantity.name} ({listed(names)})."
    if names.count(names[0]) > 1:
        return UnsettledError(cause, f"Choose one by its number, as --column {quantity.name}={rivals[0].index + 1}.")
    return UnsettledError(cause, f"Choose one with --column {shlex.quote(f'{quantity.name}={printable(names[0])}')}.")


def matching(headings: Sequence[Heading], name: str) -> list[Heading]:
    """Headings by their name, by their name without a unit, by their number from 1, or by a pattern with *."""
    name = " ".join(name.split())
    pattern = name.lower().replace("[", "[[]")
    tests = (
        lambda heading: heading.name == name,
        lambda heading: heading.name.lower() == name.lower(),
        lambda heading: heading.name.replace("[", "(").rpartition("(")[0].strip().lower() == name.lower(),
        lambda heading: str(heading.index + 1) == name,
        lambda heading: "*" in name and fnmatch.fnmatchcase(heading.name.lower(), pattern),
    )
    return next((found for test in tests if (found := list(filter(test, headings)))), [])
