"""Find the header among a table's first rows, below any title block, and the row of units under it."""

import collections
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from twin.logs.reading.clocks import is_clock, is_date
from twin.logs.reading.headings import Heading, parse_heading
from twin.logs.reading.numerals import is_number
from twin.logs.reading.quantities import CURRENT, TIME, VOLTAGE
from twin.logs.reading.selection import Search
from twin.logs.reading.table import check_size
from twin.logs.reading.units import is_unit

if TYPE_CHECKING:
    from twin.logs.reading.layout import Layout

PREVIEW_ROWS = 60

Row = tuple[int, list[str]]
"""The number of the line on which a row ends, and its cells."""
_MORE_PREVIEWS = 5  # how much further to look while no header names enough


@dataclass(frozen=True)
class Header:
    """`last_line` is the last line that holds no data: 0 if the file has no header and its columns are numbered."""

    headings: list[Heading]
    line: int
    last_line: int
    preview: list[list[str]]
    score: tuple[int, int]
    layout: "Layout | None"

    @property
    def indent(self) -> int:
        """Unnamed columns on the left that data leave blank. Neware fills them in its rows of step totals."""
        unnamed = next((heading.index for heading in self.headings if heading.name), 0)
        indented = sum(not "".join(row[:unnamed]).strip() for row in self.preview)
        return unnamed if 2 * indented > len(self.preview) else 0


def find_header(rows: Iterable[Row], search: Search) -> Header | None:
    """The row whose names fit the search best. Among equals it is the last above the data, or else the first."""
    seen: list[Row] = []
    best: tuple[tuple[int, int], int] | None = None
    data_rows = 0
    for line, cells in rows:
        if not "".join(cells).strip():
            continue
        seen.append((line, cells))
        check_size(0, len(cells))
        if _is_data(cells):
            data_rows += 1
            if data_rows >= PREVIEW_ROWS * (1 if best and best[0][0] >= search.needed else _MORE_PREVIEWS):
                break
        elif sum(bool(cell.strip()) for cell in cells) >= 2:
            score = search.score(_headings(cells))
            if best is None or score > best[0] or (score == best[0] and not data_rows and not _is_units(cells)):
                best, data_rows = (score, len(seen) - 1), 0
    if best is None or best[0][0] < search.needed:
        data = [(line, cells) for line, cells in seen if _is_data(cells)]
        if data and (unnamed := _without_header(data, search)) and (best is None or unnamed.layout):
            return unnamed
        if best is None:
            return None

    score, position = best
    (line, names), *below = seen[position:]
    last_line, units = line, list[str]()
    if below and _is_units(below[0][1]):
        (last_line, units), *below = below
    preview = [cells for _, cells in below[:PREVIEW_ROWS]]
    names = _rejoined(names, preview)
    if _rows_are_numbered(names, preview):
        names, units = ["", *names], ["", *units]
    headings = _headings(names, units, _devices(names, seen[position - 1][1]) if position else ())
    return Header(headings, line, last_line, preview, max(score, search.score(headings)), search.layout_of(headings))


def _without_header(data: Sequence[Row], search: Search) -> Header:
    """Columns named by a layout that knows such rows, or else by their numbers."""
    preview = [cells for _, cells in data]
    [(width, _)] = collections.Counter(map(len, preview)).most_common(1)
    usual = [cells for cells in preview if len(cells) == width]
    if layout := search.layout_of_rows(usual[:5]):
        return Header(_headings(layout.names(width)), 0, data[0][0] - 1, usual, (search.needed, 0), layout)
    numbers = _headings([str(number + 1) for number in range(len(preview[0]))])
    return Header(numbers, 0, 0, preview, search.score(numbers), search.layout_of(numbers))


def _devices(names: Sequence[str], above: Sequence[str]) -> list[str]:
    """The row above the header, if it tells apart currents or voltages of one name. A blank repeats its neighbour."""
    cells = [" ".join(cell.split()) for cell in [*above, *[""] * len(names)][: len(names)]]
    devices: list[str] = []
    for cell in cells:
        devices.append(cell or "".join(devices[-1:]))
    electric = [
        each.index for each in _headings(names) if CURRENT.fit(each) is not None or VOLTAGE.fit(each) is not None
    ]
    apart = len({(devices[index], names[index]) for index in electric}) > len({names[index] for index in electric})
    return devices if apart and not _is_data(above) else []


def _rows_are_numbered(names: Sequence[str], preview: Sequence[Sequence[str]]) -> bool:
    """Whether each row starts with its number, for which the header has no name, as R writes them."""
    if len(preview) < 3 or any(len(row) != len(names) + 1 or not row[-1].strip() for row in preview):
        return False
    if [row[0] for row in preview] != [str(number + 1) for number in range(len(preview))]:
        return False
    seconds = [(len(row[1].partition(".")[0]), row[1]) for row in preview]
    return TIME.fit(parse_heading(0, names[0])) is not None and all(a < b for a, b in itertools.pairwise(seconds))


def _headings(names: Sequence[str], units: Sequence[str] = (), devices: Sequence[str] = ()) -> list[Heading]:
    cells = itertools.zip_longest(names, units[: len(names)], devices, fillvalue="")
    return [parse_heading(index, *column) for index, column in enumerate(cells)]


def _is_data(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells[:50] if cell.strip()]
    values = sum(is_number(cell) or is_clock(cell) or is_date(cell) for cell in filled)
    return values >= 2 and 3 * values > len(filled)


def _is_units(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell.strip(" -")]
    units = sum(is_unit(cell) and not is_number(cell) for cell in filled)
    return units > 0 and 4 * units >= len(filled) and not _is_data(cells)


def _rejoined(names: list[str], preview: list[list[str]]) -> list[str]:
    """Mend names such as `Current, A` that were written without quotes, and so outnumber the columns."""
    joined: list[str] = []
    for name in names:
        if joined and (is_unit(name) or name.strip().startswith(("(", "["))):
            joined[-1] += f", {name.strip()}"
        else:
            joined.append(name)
    widths = [len(row) for row in preview]
    return joined if widths.count(len(joined)) > widths.count(len(names)) else names
