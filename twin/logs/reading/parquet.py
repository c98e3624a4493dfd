"""Parquet files, read a batch at a time. They need the extra `packtwin[parquet]`."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from twin.errors import PacktwinError, missing_extra
from twin.logs.reading.expansion import check_expansion
from twin.logs.reading.header import PREVIEW_ROWS
from twin.logs.reading.headings import parse_heading
from twin.logs.reading.source import OpenedFile
from twin.logs.reading.table import ROWS_A_BLOCK, Cells, Chunk, Table, check_size

try:
    import pyarrow as pa
    import pyarrow.parquet as pq
except ImportError as error:
    raise missing_extra("this is a Parquet file, which", "parquet") from error

_BYTES_A_SAMPLE = 24  # a time, a current and a voltage
_LONGEST_TEXT = 200


def parquet_table(source: OpenedFile) -> Table:
    """The columns that hold one value for each row."""
    content = source.content()
    with _plain_errors():
        facts = pq.read_metadata(io.BytesIO(content))
        groups = [facts.row_group(number) for number in range(facts.num_row_groups)]
        rows = sum(group.num_rows for group in groups)
        check_expansion(len(content), [rows * _BYTES_A_SAMPLE])
        check_expansion(len(content), [group.total_byte_size for group in groups])
        names = [field.name for field in facts.schema.to_arrow_schema() if not pa.types.is_nested(field.type)]
        check_size(0, len(names))
        # Repeated text stays one string in memory, however many rows have it.
        file = pq.ParquetFile(io.BytesIO(content), read_dictionary=names)
        first = list(map(_cells, next((each.columns for each in file.iter_batches(PREVIEW_ROWS, columns=names)), [])))

    def blocks(indices: Sequence[int]) -> Iterator[Chunk]:
        wanted, start = [names[index] for index in indices], 1
        check_size(rows, len(wanted))
        with _plain_errors():
            for batch in file.iter_batches(ROWS_A_BLOCK, columns=list(dict.fromkeys(wanted))):
                places = np.arange(start, start := start + batch.num_rows)
                yield Chunk(places, [_cells(batch.column(name)) for name in wanted], (start - 1) / rows)

    headings = [parse_heading(index, name) for index, name in enumerate(names)]
    preview = [[str(cell) for cell in row] for row in zip(*first, strict=True)]
    return Table(headings, preview, blocks, place="row {}".format)


def _cells(column: Any) -> Cells:
    kind = column.type
    if pa.types.is_dictionary(kind):
        texts = [str(cell) for cell in _cells(column.dictionary)]
        return ["" if index is None else texts[index] for index in column.indices.to_pylist()]
    if pa.types.is_float32(kind):  # by its shortest digits, so that 3.7 does not become 3.700000047
        column = column.cast(pa.string()).cast(pa.float64())
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return np.array(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    if pa.types.is_timestamp(kind):
        moments = column.to_numpy(zero_copy_only=False)
        return list(np.where(np.isnat(moments), "", np.datetime_as_string(moments, "us")).tolist())
    if pa.types.is_duration(kind):
        seconds = column.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s")
        return [f"{second:.9f} s" if second == second else "" for second in seconds.tolist()]
    return ["" if cell is None else str(cell)[:_LONGEST_TEXT] for cell in column.to_pylist()]


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, KeyError, UnicodeError) as error:
        raise PacktwinError(f"the Parquet file is damaged or cut short ({error}).") from error
