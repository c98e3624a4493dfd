"""MATLAB files up to version 7: vectors of one length, loose or as the fields of a struct at any depth."""

import contextlib
import io
import struct
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.io

from twin.errors import PacktwinError
from twin.logs.reading.choices import quoted
from twin.logs.reading.expansion import check_expansion
from twin.logs.reading.selection import Search
from twin.logs.reading.source import OpenedFile
from twin.logs.reading.table import Cells, Table, best_tables, several_tables, table_of_columns

_COMPRESSED = 15


def matlab_table(source: OpenedFile, search: Search) -> Table:
    """The struct whose fields fit the search best."""
    if source.head.startswith(b"MATLAB 7.3"):
        raise PacktwinError("packtwin does not read MATLAB 7.3 files. In MATLAB, save it again with the -v7 option.")
    content = source.content()
    check_expansion(len(content), _unpacked_sizes(content))
    try:
        with warnings.catch_warnings(action="ignore"):
            variables = scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)  # type: ignore[arg-type]
    except Exception as error:  # scipy raises a dozen kinds for a damaged file
        raise PacktwinError(f"the MATLAB file is damaged or cut short ({error}).") from error
    tables = _tables("", {name: value for name, value in variables.items() if not name.startswith("__")})
    if not tables:
        raise PacktwinError(
            "there are no vectors in it. Save a table or timetable as a struct: "
            "s = table2struct(t, 'ToScalar', true), or as CSV with writetable."
        )
    best = best_tables(tables, search)
    if len(best) > 1:
        raise several_tables(list(best))
    [(name, table)] = best.items()
    return replace(table, remarks=[f"read the struct {quoted(name)}."] if len(tables) > 1 and name else [])


def _unpacked_sizes(content: bytes) -> Iterator[int]:
    """The sizes of the compressed variables, a part at a time. Damage is left for the loader to report."""
    tag, start = struct.Struct("<II" if content[126:128] == b"IM" else ">II"), 128
    while start + tag.size <= len(content):
        kind, length = tag.unpack_from(content, start)
        start += tag.size + length
        if kind == _COMPRESSED:
            stream, end = zlib.decompressobj(), min(start, len(content))
            with contextlib.suppress(zlib.error):
                for first in range(start - length, end, 2**12):
                    yield len(stream.decompress(content[first : min(first + 2**12, end)]))


def _tables(path: str, fields: dict[str, Any]) -> dict[str, Table]:
    tables: dict[str, Table] = {}
    by_length: dict[int, dict[str, Cells]] = defaultdict(dict)
    for name, value in fields.items():
        inner = f"{path}.{name}".lstrip(".")
        if isinstance(value, dict):
            tables |= _tables(inner, value)
        elif _is_struct_array(value):
            if all(np.isscalar(field) for field in value[0].values()):  # a struct for each sample
                tables |= _tables(inner, {key: np.array([item[key] for item in value], object) for key in value[0]})
            else:
                for number, item in enumerate(value, 1):
                    tables |= _tables(f"{inner}({number})", item)
        elif isinstance(value, np.ndarray):
            for label, column in _columns(name, value).items():
                by_length[len(column)][label] = column
    for length, columns in by_length.items():
        tables[path if len(by_length) == 1 else f"{path}[{length}]"] = table_of_columns(columns)
    return tables


def _is_struct_array(items: Any) -> bool:
    if not (isinstance(items, list) or (isinstance(items, np.ndarray) and items.ndim == 1)):
        return False
    return len(items) > 0 and all(isinstance(item, dict) and item.keys() == items[0].keys() for item in items)


def _columns(name: str, array: np.ndarray[Any, Any]) -> dict[str, Cells]:
    if array.size < 2 or array.ndim > 2 or array.dtype.kind not in "fiuUO":
        return {}
    if array.ndim == 2:
        vectors = array.T if array.shape[0] >= array.shape[1] else array
        return {
            label: column
            for number, vector in enumerate(vectors, 1)
            for label, column in _columns(f"{name}.{number}", vector).items()
        }
    if array.dtype.kind in "UO":
        return {name: [str(cell) if np.isscalar(cell) else "" for cell in array]}
    return {name: array.astype(np.float64)}
