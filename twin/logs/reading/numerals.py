"""Numbers as files spell them: either decimal mark, grouped thousands, every kind of minus, a unit alongside."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from twin.arrays import Floats
from twin.logs.reading.choices import DecimalMark, UnsettledError, quoted
from twin.logs.reading.units import Unit, Units, find_unit

_NUMBER = re.compile(r"([-+(]?) ?([.,]?\d(?:[\d.,' ]{0,400}\d)?[.,]?)([eE][-+]?\d+)?([-)]?) ?([^\d.,:]{0,12})")
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[.,' ]\d{2,3})*[.,' ]\d{3}")
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u200b": None, "\ufeff": None})


def tidy(cell: str) -> str:
    """A cell without the spaces, wide digits and spreadsheet quoting that do not change its meaning."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_SIGNS)
    return cell.strip().removeprefix('="').strip("\"' ")


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, with a unit or without."""
    return _NUMBER.fullmatch(tidy(cell)) is not None


def decimal_mark(cells: Iterable[str]) -> DecimalMark | None:
    """The mark that most of these cells show for certain. "1,234" shows nothing, and "0,123" and "1,23" do."""
    marks = [_mark_shown(match[2]) for cell in cells if (match := _NUMBER.fullmatch(tidy(cell)))]
    commas, points = marks.count("comma"), marks.count("point")
    return None if commas == points else "comma" if commas > points else "point"


class NumberParser:
    """Turns a column's cells into floats, with NaN for whatever is not a number.

    Cells may carry units. The values are then all in `unit`, which is the first one met if the column had none.
    """

    def __init__(self, units: Units, unit: Unit | None, decimal: DecimalMark | None) -> None:
        self.unit = unit
        self._units = units
        self._decimal = decimal

    def __call__(self, cells: Sequence[str]) -> Floats:
        text = "\n".join(cells)
        grouping = "." if self._decimal == "comma" else ","
        if grouping not in text and "_" not in text:  # Python would read 1_0 as 10
            plain = [cell.replace(",", ".") for cell in cells] if "," in text else cells
            try:
                return np.array([float(cell) if cell else math.nan for cell in plain])
            except ValueError:
                pass
        mark = decimal_mark(cells[:: 1 + len(cells) // 500]) or self._decimal
        values = {cell: self._parse(cell, mark) for cell in dict.fromkeys(cells)}
        return np.array([values[cell] for cell in cells])

    def _parse(self, cell: str, mark: DecimalMark | None) -> float:
        match = _NUMBER.fullmatch(tidy(cell))
        if match is None:
            return math.nan
        before, digits, exponent, after, suffix = match.groups("")
        if before + after not in ("", "+", "-", "()"):
            return math.nan
        mark = _mark_shown(digits) or mark
        if mark is None and "," in digits:
            cause = f"the comma in {quoted(cell)} could mark decimals or thousands."
            raise UnsettledError(cause, "Say which with --decimal comma or --decimal point.")
        whole, _, fraction = digits.partition("," if mark == "comma" else ".")
        if _GROUPED.fullmatch(whole):
            whole = re.sub(r"\D", "", whole)
        if not (whole + fraction).isdecimal():
            return math.nan
        value = float(f"{'-' if before + after in ('-', '()') else ''}{whole}.{fraction}{exponent}")
        return self._in_the_columns_unit(value, suffix) if suffix else value

    def _in_the_columns_unit(self, value: float, suffix: str) -> float:
        unit = find_unit(suffix, self._units)
        if unit is None:
            return math.nan
        self.unit = self.unit or unit
        return value if unit == self.unit else self.unit.from_own(unit.to_own(value))


def _mark_shown(digits: str) -> DecimalMark | None:
    last = max(digits.rfind("."), digits.rfind(","))
    if last < 0 or _EITHER.fullmatch(digits):
        return None
    if digits.count(digits[last]) > 1:  # thousands, or else a date
        return None if not _GROUPED.fullmatch(digits) else "point" if digits[last] == "," else "comma"
    return "comma" if digits[last] == "," else "point"
