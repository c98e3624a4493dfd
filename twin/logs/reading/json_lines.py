"""JSON Lines, an object for each sample or batch of samples, and JSON documents that hold the same."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import orjson

from twin.errors import PacktwinError
from twin.logs.reading.expansion import check_expansion
from twin.logs.reading.headings import LONGEST_NAME, parse_heading
from twin.logs.reading.quantities import TIME
from twin.logs.reading.source import LARGEST_IN_MEMORY, OpenedFile
from twin.logs.reading.table import Cells, Table, cells_of, check_size, table_of_columns
from twin.progress import Progress

_DEEPEST = 8
_BYTES_A_FIELD = 8

_Record = dict[str, Any]


def looks_like_json(head: str) -> bool:
    """Whether text opens with an object or a list of objects. Some cyclers open with a [Section] instead."""
    start = "".join(_without_remarks(head)[:200].split())
    return start.startswith(('{"', '[{"', "{}", "[]"))


def json_table(source: OpenedFile, progress: Progress) -> Table:
    """Nested objects give names with dots, and the items of a list are numbered from 1."""
    parts: dict[str, dict[int, Cells]] = {}
    places: list[np.ndarray[Any, Any]] = []
    broken: list[int] = []
    by_line = sum(isinstance(_parse(line), dict) for line in source.head_text().split("\n", 20)[:20]) > 1
    for records, lines in _by_line(source, broken, progress) if by_line else _whole(source):
        names = dict.fromkeys(name for record in records for name in record)
        rows, fields = sum(map(len, places)) + len(lines), len(parts.keys() | names)
        check_size(rows, fields)
        check_expansion(source.size, [rows * fields])
        for name in names:
            parts.setdefault(name, {})[len(places)] = cells_of([record.get(name) for record in records])
        places.append(np.array(lines, dtype=np.int64))
    if not parts:
        raise PacktwinError("there are no samples in it.")
    columns = {name: _joined(blocks, [len(lines) for lines in places]) for name, blocks in parts.items()}
    return table_of_columns(columns, np.concatenate(places) if by_line else None, broken)


def _by_line(source: OpenedFile, broken: list[int], progress: Progress) -> Iterator[tuple[list[_Record], list[int]]]:
    for first_line, text, done in source.text_blocks(longest_line=2**26):
        records, lines = [], []
        for number, line in enumerate(text.split("\n"), first_line):
            if isinstance(value := _parse(line), dict):
                samples = _samples(value, source)
                records += samples
                lines += [number] * len(samples)
            elif line.strip("[], \t"):
                broken.append(number)
        progress("Reading", done)
        yield records, lines


def _whole(source: OpenedFile) -> Iterator[tuple[list[_Record], list[int]]]:
    text = "".join(text for _, text, _ in source.text_blocks(longest_line=LARGEST_IN_MEMORY))
    try:
        document = json.loads(_without_remarks(text))
    except (ValueError, RecursionError) as error:
        raise PacktwinError(f"neither JSON Lines nor a JSON document: {error}.") from error
    if isinstance(document, dict):  # the samples may stand beside a description, as {"device": ..., "data": [...]}
        rows = _longest_list(document)
        document = rows if rows and "value" not in rows[0] else _readings(document) or rows or [document]
    records = [sample for item in document for sample in (_samples(item, source) if isinstance(item, dict) else [{}])]
    yield records, list(range(len(records)))


def _longest_list(parent: _Record) -> list[Any]:
    lists = [item for item in parent.values() if isinstance(item, list) and item and isinstance(item[0], dict)]
    return max(lists, key=len, default=[])


def _readings(parent: _Record, depth: int = 0) -> list[_Record]:
    """A chart's series in long form: {"vBat": {"unit": "V", "points": [{"time": ..., "value": ...}, ...]}, ...}."""
    found: list[list[_Record]] = []
    for name, item in parent.items():
        series = item if isinstance(item, dict) else {"points": item}
        if points := [point for point in _longest_list(series) if isinstance(point, dict) and "value" in point]:
            found.append([{"signal": name[:LONGEST_NAME], "unit": series.get("unit")} | each for each in points])
    if len(found) > 1:
        return [reading for series in found for reading in series]
    inner = (_readings(item, depth + 1) for item in parent.values() if isinstance(item, dict) and depth < _DEEPEST)
    return next(filter(None, inner), [])


def _without_remarks(text: str) -> str:
    """Text without the comment lines above it and the code fence around it."""
    return re.sub(r"\A(?:\s*+(?:#|//|```).*+)++", "", text).strip().removesuffix("```")


def _parse(line: str) -> Any:
    try:
        return orjson.loads(line)
    except orjson.JSONDecodeError:
        try:
            return json.loads(line.rstrip(", \t"))  # Python's parser takes the NaN that Python writes
        except (ValueError, RecursionError):
            return None


def _samples(message: _Record, source: OpenedFile) -> list[_Record]:
    """One flat record, or several if the message is a batch: one whose time is a list."""
    if not any(isinstance(value, list | dict) for value in message.values()):
        return [message]
    lists = {name: value for name, value in message.items() if isinstance(value, list)}
    count = next((len(value) for name, value in lists.items() if TIME.fit(parse_heading(0, name)) is not None), None)
    if count is None:
        return [_flattened(message)]
    columns = {name: value for name, value in lists.items() if len(value) == count}
    shared = _flattened({name: value for name, value in message.items() if name not in lists})
    check_expansion(source.size, [_BYTES_A_FIELD * count * len(shared)])
    return [shared | _flattened({name: value[row] for name, value in columns.items()}) for row in range(count)]


def _flattened(value: _Record | list[Any], prefix: str = "", depth: int = 0) -> _Record:
    flat: _Record = {}
    for name, item in value.items() if isinstance(value, dict) else enumerate(value, 1):
        if not isinstance(item, list | dict):
            flat[f"{prefix}{name}"] = item
        elif depth < _DEEPEST and len(f"{prefix}{name}") < LONGEST_NAME:
            flat |= _flattened(item, f"{prefix}{name}.", depth + 1)
    return flat


def _joined(blocks: dict[int, Cells], lengths: list[int]) -> Cells:
    """A whole column from its blocks, blank where a block lacks the field."""
    parts = [blocks[number] if number in blocks else np.full(length, np.nan) for number, length in enumerate(lengths)]
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    return [str(cell) for part in parts for cell in part]
