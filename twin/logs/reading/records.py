"""Which rows of text line up with the header. Apps add fields as they grow, and a write may stop in mid-number."""

import collections
import math
import re
from collections.abc import Sequence

import numpy as np

from twin.errors import PacktwinError
from twin.logs.reading import vocabulary
from twin.logs.reading.header import Header, Row
from twin.logs.reading.selection import Search, long_form_columns
from twin.logs.reading.table import Chunk

REMEMBERED_ROWS = 20
_PLAIN_NUMBER = re.compile(r"[-+]?(\d*)(?:([.,])(\d*))?")
_MOST_WIDENING = 1.25  # of a row, by the fields that a known app adds


class Records:
    """One pass over a table's rows, which remembers the latest good ones."""

    def __init__(self, header: Header, search: Search, *, commas_separate: bool = False) -> None:
        self._header, self._search, self._width = header, search, len(header.headings)
        self._known_app = header.layout is not None and long_form_columns(header.headings) is None
        self._may_be_split = commas_separate and _look_split(header.preview)
        usual = [cells for cells in header.preview if len(cells) == self._width]
        self._recent = collections.deque(usual[:1], maxlen=REMEMBERED_ROWS)
        self._usual_width = min([self._width, *map(len, header.preview[:2])])

    def remember(self, rows: Sequence[list[str]]) -> None:
        """Note good rows that were read some other way."""
        self._recent.extend(rows)

    def block(self, rows: Sequence[Row], indices: Sequence[int], done: float, *, may_be_cut: bool = False) -> Chunk:
        """The wanted columns of some rows. A row that does not line up is left out as broken."""
        width, indent = self._width, self._header.indent
        places, kept, broken = [], [], []
        last_line = rows[-1][0] if may_be_cut and rows else None
        for line, cells in rows:
            if not (cells and cells[0].strip()) and not "".join(cells).strip():
                continue
            if self._known_app and cells[0] and cells[0] == self._header.headings[0].name:
                self._check_repeated_header(line, cells)
            if (
                is_totals(cells[0])
                or (indent and "".join(cells[:indent]).strip())
                or ((len(cells) != width or line == last_line) and not self._lines_up(cells, line == last_line))
            ):
                broken.append(line)
                continue
            self._recent.append(cells)
            places.append(line)
            kept.append(cells if len(cells) >= width else cells + [""] * (width - len(cells)))
        columns = [[cells[index] for cells in kept] for index in indices]
        return Chunk(np.array(places, dtype=np.int64), list(columns), done, broken)

    def _check_repeated_header(self, line: int, cells: Sequence[str]) -> None:
        """Apps write the header again when they start again, and by then it may list other columns."""
        pairs = zip(cells, self._header.headings, strict=False)
        if any(" ".join(cell.split()) != heading.name for cell, heading in pairs if heading.name):
            raise PacktwinError(f"line {line} is a new header, with other columns. Split the file there.")

    def _lines_up(self, cells: list[str], ends_the_file: bool) -> bool:
        if len(cells) > self._width:
            return not "".join(cells[self._width :]).strip() or self._has_fields_added(cells)
        if len(cells) < self._usual_width and (ends_the_file or (self._known_app and not self._header.line)):
            return False  # without a header, only its length tells a record of another kind
        if not ends_the_file and self._recent and len(self._recent[-1]) <= len(cells):
            return True
        heading = self._header.headings[len(cells) - 1]
        matters = self._known_app or long_form_columns(self._header.headings) or self._search.may_use(heading)
        earlier = [row[heading.index].strip() for row in self._recent if len(row) > heading.index]
        return not (matters and _looks_cut(cells[-1].strip(), [cell for cell in earlier if cell]))

    def _has_fields_added(self, cells: list[str]) -> bool:
        """Whether a long row has more fields at its end, rather than a separator too many within it."""
        if not self._recent:
            return self._known_app or not self._may_be_split
        before = self._recent[-1]
        if len(before) == len(cells):
            return True
        last = min(len(before), self._width) - 1
        in_place, shifted = (
            _difference(cells[index], before[last]) for index in (last, last + len(cells) - len(before))
        )
        return in_place == 0 or in_place < shifted or (self._known_app and len(cells) < _MOST_WIDENING * self._width)


def is_totals(first_cell: str) -> bool:
    """Whether a row holds the sums that someone has added below the samples."""
    return first_cell.strip(" :").lower() in vocabulary.TOTALS


def _difference(cell: str, other: str) -> float:
    try:
        return abs(float(cell) - float(other))
    except ValueError:
        return 0.0 if re.sub(r"[\d\s]", "", cell) == re.sub(r"[\d\s]", "", other) else math.inf


def _look_split(rows: Sequence[Sequence[str]]) -> bool:
    """Whether commas may have split the numbers in these rows, as decimal marks or between thousands."""
    if not any(re.fullmatch(r" ?-?\d*\.\d+", cell) for cells in rows for cell in cells):
        return True
    pairs = ([f"{cells[index]},{cells[index + 1]}" for cells in rows] for index in range(min(map(len, rows)) - 1))
    return any(all(re.fullmatch(r" ?-?[1-9]\d{0,2},\d{3}(\.\d+)?", pair) for pair in column) for column in pairs)


def _looks_cut(cell: str, earlier: Sequence[str]) -> bool:
    """Whether a field is shorter than those above it in a way that its value does not explain."""
    if not cell or len(earlier) < 2:
        return False
    number, others = _PLAIN_NUMBER.fullmatch(cell), [_PLAIN_NUMBER.fullmatch(other) for other in earlier]
    numbers = [other for other in others if other]
    if not number or len(numbers) < len(others):  # a date, or a number with an exponent or a unit
        lengths = {len(other.lstrip("-")) for other in earlier if re.search(r"\d", other)}
        return len(lengths) == 1 and len(cell.lstrip("-")) < min(lengths) and bool(re.search(r"\d", cell))
    whole, mark, decimals = number.groups("")
    if mark:
        places = {len(other[3] or "") for other in numbers}
        return not decimals or (len(places) == 1 and len(numbers) > 3 and len(decimals) < min(places))
    if all(other[2] for other in numbers) and (whole != "0" or len({len(other[3]) for other in numbers}) == 1):
        return True
    shorter = len(whole) < min(len(other[1]) for other in numbers)
    return shorter and whole != "0" and 2 * int(whole[:300] or 0) < int(numbers[-1][1][:300])
