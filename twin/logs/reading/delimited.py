"""CSV, TSV and their relatives, read a block at a time."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from twin.errors import PacktwinError
from twin.logs.reading.choices import DecimalMark
from twin.logs.reading.header import Header, Row, find_header
from twin.logs.reading.numerals import decimal_mark
from twin.logs.reading.records import REMEMBERED_ROWS, Records, is_totals
from twin.logs.reading.selection import Search
from twin.logs.reading.source import OpenedFile
from twin.logs.reading.table import Cells, Chunk, Table

# Commas come late, as they also mark decimals and stand in names.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_LONGEST_RECORD_LINES = 5

# Where spaces separate fields, a date keeps its time of day, in brackets or not, and a name keeps its unit.
_ENCLOSED = r'(?:"|^\[(?=\d))((?<=")[^"]*(?=")|(?<=\[)[^]]*(?=])).'
_SPACED_FIELD = re.compile(_ENCLOSED + r"|(\d+[-./]\d+[-./]\d+ \d+:\S+(?: [AP]M)?|\S+(?: [(\[][^\d\s]+[)\]])?)")
_WRAPPED_LINE = re.compile(r'"((?:[^"]++|"")*+)"[,;\t ]*')


def delimited_table(source: OpenedFile, search: Search) -> Table:
    """Find a text file's separator and header."""
    head = source.head_text()
    lines = head.split("\n")
    found: list[tuple[Header, str]] = []
    for separator in _SEPARATORS:
        if separator in head and (header := find_header(_first_rows(lines, separator), search)):
            if found and header.preview and max(map(len, header.preview)) < 2:
                continue  # it stands in the names, and not in the rows
            found.append((header, separator))
            if header.score[0] >= search.needed:
                break
    if not found:
        raise PacktwinError("there is no table in it: no line has several names or numbers with separators between.")
    header, separator = max(found, key=lambda pair: (pair[0].score[0], pair[1] != " ", len(pair[0].headings)))
    decimal = search.choices.decimal or decimal_mark(cell for row in header.preview for cell in row[:50])
    body = _Body(source, separator, header, decimal, search)
    return Table(header.headings, header.preview, body.blocks, decimal, layout=header.layout)


@dataclass(frozen=True)
class _Body:
    source: OpenedFile
    separator: str
    header: Header
    decimal: DecimalMark | None
    search: Search

    def blocks(self, indices: Sequence[int]) -> Iterator[Chunk]:
        records = Records(self.header, self.search, commas_separate=self.separator == ",")
        for first_line, text, done in self.source.text_blocks(skip_lines=self.header.last_line):
            lines = text.removesuffix("\n").split("\n")
            may_be_cut = not text.endswith("\n")
            needs_a_look = may_be_cut or is_totals(lines[-1].partition(self.separator)[0])
            columns = None if needs_a_look else self._plain_numbers(text, len(lines), indices)
            if columns is not None:
                records.remember([line.split(self.separator) for line in lines[-REMEMBERED_ROWS:]])
                yield Chunk(np.arange(first_line, first_line + len(lines)), columns, done)
            else:
                rows = _rows(lines, self.separator, first_line)
                yield records.block(rows, indices, done, may_be_cut=may_be_cut)

    def _plain_numbers(self, text: str, lines: int, indices: Sequence[int]) -> list[Cells] | None:
        """The fast way, through numpy's parser: for a block of even rows whose wanted cells are all plain numbers."""
        width = len(self.header.headings)
        trailing = lines if text.count(self.separator + "\n") == lines else 0
        spare = text.count(self.separator) - lines * (width - 1)
        if self.separator == " " or '"' in text or self.header.indent or spare not in (0, trailing):
            return None
        if self.decimal == "comma" and self.separator != ",":
            text = text.replace(".", "?").replace(",", ".")  # a point now needs the closer look
        try:
            # Asking for the last column too makes sure that no row is short, and so that none is long.
            fields = [(f"f{number}", "f8") for number in range(len(indices))] + [("last", "U1")]
            wanted = [*indices, width - 1]
            values = np.loadtxt(io.StringIO(text), fields, None, self.separator, usecols=wanted, ndmin=1)
        except ValueError:
            return None
        return [values[name].copy() for name, _ in fields[:-1]] if len(values) == lines else None


def _first_rows(lines: list[str], separator: str) -> Iterator[Row]:
    """Rows for the search of the header, which seldom needs more than the first hundred."""
    return itertools.chain.from_iterable(
        _rows(lines[start : start + 200], separator, start + 1) for start in range(0, len(lines), 200)
    )


def _rows(lines: list[str], separator: str, first_line: int) -> list[Row]:
    if separator == " ":
        split = ([inside or bare for inside, bare in _SPACED_FIELD.findall(line)] for line in lines)
        return list(enumerate(split, first_line))
    if not any('"' in line for line in lines):
        return list(enumerate((line.split(separator) for line in lines), first_line))
    lines = [_unwrapped(line, separator) for line in lines]
    rows: list[Row] = []
    start = 0
    while start < len(lines):
        count, cells = _quoted_record(lines[start : start + _LONGEST_RECORD_LINES], separator)
        start += count
        rows.append((first_line + start - 1, cells))
    return rows


def _unwrapped(line: str, separator: str) -> str:
    """A line without the quotes that a spreadsheet puts round it when it has taken the whole for one cell."""
    whole = _WRAPPED_LINE.fullmatch(line)
    return whole[1].replace('""', '"') if whole and separator in whole[1] else line


def _quoted_record(lines: list[str], separator: str) -> tuple[int, list[str]]:
    """The first record and its number of lines. Quotes may hold a line break, but a stray one swallows no rows."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        cells = next(reader)
        if all("\n" not in cell or cell.count(separator) < len(cells) - 1 for cell in cells):
            return reader.line_num, cells
    except csv.Error:
        pass
    return 1, [cell.strip().removeprefix('"').removesuffix('"') for cell in lines[0].split(separator)]
