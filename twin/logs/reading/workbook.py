"""Excel and OpenDocument workbooks, which is how Arbin and Neware export by default."""

import copy
import datetime
import functools
import io
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence

from python_calamine import CalamineError, CalamineWorkbook

from twin.errors import PacktwinError
from twin.logs.reading.choices import listed
from twin.logs.reading.expansion import check_expansion
from twin.logs.reading.header import Header, find_header
from twin.logs.reading.numerals import decimal_mark
from twin.logs.reading.records import Records
from twin.logs.reading.selection import Search
from twin.logs.reading.source import OpenedFile
from twin.logs.reading.table import ROWS_A_BLOCK, Chunk, Table, best_tables, several_tables

_ROWS_A_SHEET = 2**21  # more than a sheet can hold, so that one number gives a sheet and a row in it
_FILLED_CELL = re.compile(rb' r="([A-Z]{1,3})(\d{1,9})"[^<>/]{0,99}>')
_BYTES_A_CELL = 32


def workbook_table(source: OpenedFile, search: Search) -> Table:
    """The sheet whose columns fit the search best. A long test goes on in further sheets with the same header."""
    sheets = _sheets(source.content())
    headers = {}
    for name, rows in sheets.items():
        if header := find_header(((line, _texts(row)) for line, row in enumerate(rows[:1000], 1)), search):
            headers[name] = header
    if not headers:
        raise PacktwinError("no sheet has a table in it.")
    names = list(best_tables({name: _table([name], sheets, headers, search) for name in headers}, search))
    if any(headers[name].headings != headers[names[0]].headings for name in names):
        raise several_tables(names)
    table = _table(names, sheets, headers, search)
    if len(names) > 1:
        table.remarks.append(f"joined the sheets {listed(names)}. For one alone, give --table NAME.")
    elif len(sheets) > 1:
        table.remarks.append(f"read the sheet {listed(names)}.")
    return table


def _sheets(content: bytes) -> dict[str, Sequence[Sequence[object]]]:
    try:
        if content.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                check_expansion(len(content), _unpacked_sizes(archive, len(content)))
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        return {
            name: book.get_sheet_by_name(name, load_merged_cells=False).to_python(skip_empty_area=False)
            for name in book.sheet_names
        }
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise PacktwinError(
            f"not a workbook that can be read ({error}). Unpack it if it is an archive, or export the data as CSV."
        ) from error


def _unpacked_sizes(archive: zipfile.ZipFile, stored: int) -> Iterator[int]:
    for member in map(copy.copy, archive.infolist()):
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise zipfile.BadZipFile("it is compressed as no workbook is")
        member.file_size = 2**62  # the size that an archive states may be false
        rows = columns = 0
        with archive.open(member) as file:
            while part := file.read(2**20):
                yield len(part)
                # A sheet is loaded as one rectangle, however few of its cells are filled.
                if cells := _FILLED_CELL.findall(part):
                    letters, numbers = (
                        max(set(texts), key=lambda text: (len(text), text)) for texts in zip(*cells, strict=True)
                    )
                    column = functools.reduce(lambda total, letter: 26 * total + letter - ord("@"), letters, 0)
                    rows, columns = max(rows, int(numbers)), max(columns, column)
                    check_expansion(stored, [rows * columns * _BYTES_A_CELL])


def _table(
    names: list[str], sheets: dict[str, Sequence[Sequence[object]]], headers: dict[str, Header], search: Search
) -> Table:
    def blocks(indices: Sequence[int]) -> Iterator[Chunk]:
        for number, name in enumerate(names):
            rows, header = sheets[name], headers[name]
            records = Records(header, search)
            for start in range(header.last_line, len(rows), ROWS_A_BLOCK):
                texts = map(_texts, rows[start : start + ROWS_A_BLOCK])
                numbered = list(enumerate(texts, number * _ROWS_A_SHEET + start + 1))
                yield records.block(numbered, indices, (number + start / len(rows)) / len(names))

    def place(number: int) -> str:
        sheet, row = divmod(number, _ROWS_A_SHEET)
        return f"row {row} of {listed([names[sheet]])}"

    first = headers[names[0]]
    # Stored numbers arrive with a point, so only a comma in numbers stored as text needs settling.
    typed = (cell for row in sheets[names[0]][:200] for cell in row if isinstance(cell, str))
    decimal = search.choices.decimal or decimal_mark(typed)
    return Table(first.headings, first.preview, blocks, decimal, place, layout=first.layout)


def _texts(row: Sequence[object]) -> list[str]:
    return [_text(cell) for cell in row]


def _text(cell: object) -> str:
    if isinstance(cell, float):
        text = repr(cell)
        return text + "0" if text[-4:-3] == "." and "e" not in text else text  # 3.327 must never pass for thousands
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell)
