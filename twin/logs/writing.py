"""CSV files that read back exactly, and that a spreadsheet never takes for formulas.

Numbers are written with the fewest digits that give the same float again. NaN is an empty field.
"""

import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np
import orjson
from numpy.typing import ArrayLike, NDArray

from twin.arguments import as_path, check_type
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.logs.log import Log, Samples
from twin.progress import Progress, silent

_VALUES_A_BLOCK = 200_000
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")  # noqa: RUF001 - East Asian spreadsheets take these too


def log_columns(samples: Samples) -> dict[str, Floats]:
    """The columns of a log, under the names that they have in a file."""
    columns = {"time_s": samples.time_s, "current_a": samples.current_a, "voltage_v": samples.voltage_v}
    if samples.temperature_c is not None:
        columns["temperature_c"] = samples.temperature_c
    if isinstance(samples, Log) and samples.soc_ref is not None:
        columns["soc_ref"] = samples.soc_ref
    if samples.cell_voltages_v is not None:
        columns |= {f"cell_{number}_v": cell for number, cell in enumerate(samples.cell_voltages_v.T, start=1)}
    return columns | date_column(samples)


def date_column(samples: Samples) -> dict[str, Floats]:
    """The column that keeps a log's dates, if it has any beside its `time_s`. It goes last."""
    return {"unix_time_s": samples.dated().time_s} if isinstance(samples, Log) and samples.epoch_s is not None else {}


def write_log(path: Path | str, log: Samples, *, progress: Progress = silent) -> None:
    """Write a log. The file appears whole or not at all.

    Args:
        path: The CSV file to write. An earlier one is replaced.
        log: The samples to write.
        progress: Called now and then with the name of a stage, and the share of it that is done.
    """
    check_type("the second argument", log, Samples, "a Log")
    write_table(path, log_columns(log), progress=progress)


def write_table(path: Path | str, columns: Mapping[str, ArrayLike], *, progress: Progress = silent) -> None:
    """Write columns of numbers, flags or text, all of one length. The file appears whole or not at all."""
    path = as_path(path)
    with replacing(path) as file:
        file.write(header_line(list(columns)))
        for done, block in row_blocks(columns):
            file.write(block)
            progress(f"Writing {path.name}", done)


class TableWriter:
    """Writes a table as its rows come, to a file that must not exist yet.

    Each `append` reaches the operating system before it returns. A column that it lacks is left blank, and one that
    is new is added to the file, blank in the rows so far.
    """

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path)
        self._names: list[str] = []
        self._file: BinaryIO | None = None

    def append(self, columns: Mapping[str, ArrayLike]) -> None:
        """Add rows. After `close` this opens the file again, so that many writers need few open files."""
        if not self._names:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("xb") as file:
                file.write(header_line(list(columns)))
            self._names = list(columns)
        elif new := [name for name in columns if name not in self._names]:
            self._widen(new)
        self._file = self._file or self.path.open("ab")
        blank = np.full(np.shape(next(iter(columns.values()))), np.nan)
        self._file.writelines(
            block for _, block in row_blocks({name: columns.get(name, blank) for name in self._names})
        )
        self._file.flush()

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _widen(self, names: list[str]) -> None:
        self.close()
        with replacing(self.path) as wider, self.path.open("rb") as narrow:
            narrow.seek(len(header_line(self._names)))
            self._names += names
            wider.write(header_line(self._names))
            in_quotes = False
            for line in narrow:
                in_quotes ^= line.count(b'"') % 2 == 1
                wider.write(line if in_quotes else line[:-1] + b"," * len(names) + b"\n")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced, and a folder fails here
        with path.open("wb") as file:
            yield file
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("xb") as file:
                yield file
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise PacktwinError(f"{path}: cannot write it: {error.strerror or error}.") from error


def header_line(names: Sequence[str]) -> bytes:
    return b",".join(map(_text_field, names)) + b"\n"


def row_blocks(columns: Mapping[str, ArrayLike]) -> Iterator[tuple[float, bytes]]:
    """The rows as text, a block at a time, each with the share of all rows that it completes."""
    arrays = [np.asarray(column) for column in columns.values()]
    if any(array.ndim != 1 for array in arrays) or len({len(array) for array in arrays}) != 1:
        shapes = {name: array.shape for name, array in zip(columns, arrays, strict=True)}
        raise PacktwinError(f"A table needs columns of one length, and these have the shapes {shapes}.")
    rows, step = len(arrays[0]), max(1, _VALUES_A_BLOCK // len(arrays))
    for start in range(0, rows, step):
        fields = [_fields(array[start : start + step]) for array in arrays]
        yield min(1.0, (start + step) / rows), b"\n".join(map(b",".join, zip(*fields, strict=True))) + b"\n"


def _fields(column: NDArray[Any]) -> list[bytes]:
    if column.dtype.kind in "fiub":
        # orjson prints the shortest exact digits many times faster than Python's own formatting.
        text = orjson.dumps(np.ascontiguousarray(column), option=orjson.OPT_SERIALIZE_NUMPY)
        fields = text[1:-1].replace(b"null", b"").split(b",")
        for row in np.flatnonzero(np.isinf(column)):
            fields[row] = b"inf" if column[row] > 0 else b"-inf"
        return fields
    values = column.tolist()
    written = {value: _field(value) for value in set(values)}
    return [written[value] for value in values]


def _field(value: object) -> bytes:
    if value is None:
        return b""
    return _fields(np.array([value]))[0] if isinstance(value, int | float) else _text_field(str(value))


def _text_field(text: str) -> bytes:
    if text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r")):
        text = "'" + text
    # A spreadsheet set to another separator splits at these whatever the quotes, and what follows starts a cell.
    for separator in ";\t\n\r":
        first, *others = text.split(separator)
        guarded = ("'" + part if part.lstrip(' "').startswith(_FORMULA_STARTS) else part for part in others)
        text = separator.join([first, *guarded])
    if any(mark in text for mark in ',;"\t\n\r'):
        text = '"' + text.replace('"', '""') + '"'
    return text.encode(errors="replace")
