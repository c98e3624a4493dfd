"""The short way to read the usual message, whose values are all numbers that can be used as they stand.

Whatever else a message holds is left to `telemetry_columns`, which gives the same numbers for these.
"""

import itertools
import math
from typing import Any

import numpy as np

from twin.arrays import Floats
from twin.bus.telemetry_columns import MAX_BATCH, MAX_CELLS, MAX_MAGNITUDE
from twin.logs.unix_time import MOST_SECONDS

_NUMBERS = frozenset((float, int))


def read_plain(fields: dict[str, Any]) -> tuple[Any, Floats, Floats | None] | None:
    """The last sample, a row of time, current, voltage and temperature for each, and the cell voltages. Or None."""
    get = fields.get
    given: Any = get("time_s"), get("current_a"), get("voltage_v"), get("temperature_c")
    cells = get("cell_voltages_v")
    if type(given[0]) is list:
        return _batch(given[0], given[1], given[2], given[3], cells)
    measured = given[:3] if given[3] is None else given
    if not (_are_plain(measured) and given[0] < MOST_SECONDS):
        return None
    if cells is not None and not (type(cells) is list and 0 < len(cells) <= MAX_CELLS and _are_plain(cells)):
        return None
    return given, np.array([given], float), None if cells is None else np.fromiter(cells, float, len(cells))[None]


def _batch(
    time_s: list[Any], current_a: Any, voltage_v: Any, temperature_c: Any, cells: Any
) -> tuple[Any, Floats, Floats | None] | None:
    count = len(time_s)
    temperatures_c = temperature_c if type(temperature_c) is list else [temperature_c] * count
    if not (0 < count <= MAX_BATCH and _are_lists((current_a, voltage_v, temperatures_c), count)):
        return None
    values = time_s + current_a + voltage_v + temperatures_c
    if not (_are_plain(values[:-count] if temperature_c is None else values) and max(time_s) < MOST_SECONDS):
        return None
    cells_v = None
    if cells is not None:
        if not (_are_lists((cells,), count) and type(cells[0]) is list and 0 < len(cells[0]) <= MAX_CELLS):
            return None
        if not (_are_lists(cells, len(cells[0])) and _are_plain(voltages := list(itertools.chain(*cells)))):
            return None
        cells_v = np.fromiter(voltages, float, len(voltages)).reshape(count, -1)
    return tuple(values[count - 1 :: count]), np.array(values, float).reshape(4, count).T, cells_v


def _are_lists(values: Any, length: int) -> bool:
    return all(type(value) is list and len(value) == length for value in values)


def _are_plain(values: Any) -> bool:
    # The norm is at least the largest magnitude, and is NaN or infinite if any value is.
    return _NUMBERS.issuperset(map(type, values)) and math.hypot(*values) <= MAX_MAGNITUDE
