"""Tell a file's format from its content. Its name plays no part."""

from dataclasses import replace

from twin.errors import PacktwinError
from twin.logs.reading import ardupilot
from twin.logs.reading.delimited import delimited_table
from twin.logs.reading.json_lines import json_table, looks_like_json
from twin.logs.reading.labelled_lines import labelled_table, looks_labelled
from twin.logs.reading.long_form import with_a_column_for_each_signal
from twin.logs.reading.selection import Search
from twin.logs.reading.source import OpenedFile
from twin.logs.reading.table import Table
from twin.progress import Progress

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_NOT_READ = {
    b"\x89HDF": "an HDF5 file",
    b"MDF ": "an MDF recording",
    b"LOGG": "a BLF trace of CAN frames, which `packtwin bridge can` reads",
    b"BIO-LOGIC": "BioLogic's binary format",
    b"NEWARE": "Neware's binary format",
    b"\x00\x01\x00\x00Standard": "an Access database",
    b"version https://git-lfs": "a Git LFS pointer, not the data that it stands for",
}
_LETTERS_PER_CONTROL = 50  # text has no more control characters than one in so many


def open_table(source: OpenedFile, search: Search, progress: Progress) -> Table:
    """The table in a file, with a column for each signal."""
    table = _table(source, search, progress)
    table = replace(table, layout=table.layout or search.layout_of(table.headings))
    return with_a_column_for_each_signal(ardupilot.of_one_battery(table, search.choices.table), search, progress)


def _table(source: OpenedFile, search: Search, progress: Progress) -> Table:
    """The libraries for MATLAB, workbooks and Parquet are imported only when one is met."""
    if source.head.startswith(b"MATLAB") and source.head[126:128] in (b"IM", b"MI"):
        from twin.logs.reading.matlab import matlab_table

        return matlab_table(source, search)
    if source.head.startswith(_WORKBOOKS):
        from twin.logs.reading.workbook import workbook_table

        return workbook_table(source, search)
    if source.head.startswith(b"PAR1"):
        from twin.logs.reading.parquet import parquet_table

        return parquet_table(source)
    text = source.head_text()
    if source.head.startswith(ardupilot.BINARY_START) or ardupilot.TEXT_FORMAT.search(text):
        return ardupilot.ardupilot_table(source, progress)
    for signature, kind in _NOT_READ.items():
        if source.head.startswith(signature):
            raise PacktwinError(f"this is {kind}. Export the measurements as CSV.")
    start = text[:4096]
    controls = sum(letter < " " and letter not in "\t\n" for letter in start)
    if controls > len(start) / _LETTERS_PER_CONTROL or (source.head.count(0) > 3 and "\n" not in text):
        raise PacktwinError("this is not text, but a binary file of a kind that is not read. Export it as CSV.")
    if not text.strip():
        raise PacktwinError("the file is empty.")
    if looks_labelled(text):
        return labelled_table(source, search.choices)
    return json_table(source, progress) if looks_like_json(text) else delimited_table(source, search)
