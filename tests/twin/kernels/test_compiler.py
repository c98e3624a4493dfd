"""Kernels are compiled with shortcuts of our own. They must still do what Python does, and free what they take."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pytest
from numba.core.runtime import _nrt_python, rtsys

from twin.kernels import inline, kernel


class Column(IntEnum):
    FIRST = 0
    SECOND = 1


class Limits(NamedTuple):
    low: float
    high: float


class State(NamedTuple):
    table: np.ndarray
    counts: np.ndarray
    limits: Limits
    flag: bool


@inline
def _clip(limits, value):
    return min(max(value, limits.low), limits.high)


@kernel
def _add(state, row, column, amount=1.5):
    state.table[row, column] = _clip(state.limits, state.table[row, column] + amount)
    state.counts[column] += state.flag


@kernel
def indexes(state):
    _add(state, -1, Column.SECOND)
    _add(state, 0, -2, amount=100)
    _add(state, np.uint8(1), 0)
    return state.table[-1][Column.SECOND]


@kernel
def changes_its_argument(state):
    total = 0.0
    for step in range(3):
        total += _clip(state.limits, 100.0)
        state = State(state.table + step, state.counts, Limits(0.0, total), True)
        _add(state, 0, 0)
    return total + state.table.sum()


@kernel
def _shift(values):
    values[1:] = values[:-1]


@kernel
def copies_between_overlapping_slices(state):
    _shift(state.table[0])
    return state.table[0, 2]


@kernel
def _last_row(state):
    return state.table[-1]


@kernel
def _doubled(state):
    return State(2.0 * state.table, state.counts, state.limits, False)


@kernel
def returns_a_view_of_a_new_array(state):
    row = _last_row(_doubled(state))
    return row + np.ones_like(state.table)[0]


@kernel
def selects_by_a_mask(state):
    return state.counts[state.counts > 0][0]


def _state(layout):
    table = np.arange(24.0).reshape(4, 6)
    table = {"C": table, "F": np.asfortranarray(table), "strided": table[::-1, ::2]}[layout]
    return State(table, np.arange(6, dtype=np.int32), Limits(1.0, 30.0), True)


@pytest.fixture
def held_blocks():
    """How many blocks of memory compiled code holds."""
    _nrt_python.memsys_enable_stats()
    yield lambda: (stats := rtsys.get_allocation_stats()).mi_alloc - stats.mi_free
    _nrt_python.memsys_disable_stats()


@pytest.mark.parametrize(
    ("function", "layout"),
    [
        *((indexes, layout) for layout in ("C", "F", "strided")),
        (changes_its_argument, "C"),
        (copies_between_overlapping_slices, "C"),
        (returns_a_view_of_a_new_array, "C"),
        (selects_by_a_mask, "C"),
    ],
)
def test_a_kernel_does_what_python_does_and_keeps_no_memory(function, layout, held_blocks, monkeypatch):
    ours, pythons = _state(layout), _state(layout)
    result = function(ours)
    before = held_blocks()
    function(_state(layout))
    assert held_blocks() == before

    for name, value in list(globals().items()):
        monkeypatch.setitem(globals(), name, getattr(value, "py_func", value))
    np.testing.assert_equal((result, *ours), (function.py_func(pythons), *pythons))


@kernel
def _refuse(limits):
    if limits.low > limits.high:
        raise ValueError("the limits are crossed")


@kernel
def checks(state):
    _refuse(state.limits)


def test_an_error_in_an_inner_kernel_reaches_python():
    with pytest.raises(ValueError, match="crossed"):
        checks(_state("C")._replace(limits=Limits(2.0, 1.0)))
