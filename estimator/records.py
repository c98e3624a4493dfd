"""State with named fields.

Kernels keep their state in numpy records, or in arrays that an enum names. It is saved with those names and taken
back by them, so a field can be added, moved or removed and a checkpoint still opens.
"""

import functools
from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twin.arrays import Floats, Integers
from twin.errors import PacktwinError

Records = NDArray[np.void]
Record = Any
"""One element of `Records`, whose fields are read by name."""
State = dict[str, NDArray[Any]]
"""Arrays of numbers, of records, or of the `labels` that name another array's rows."""


@functools.cache
def _record_of(fields: type[IntEnum]) -> np.dtype[np.void]:
    return np.dtype([(field.name.lower(), "f8") for field in sorted(fields)])


def named(array: Floats, fields: type[IntEnum]) -> Records:
    """The same memory as records, for an array whose last index is one of these fields."""
    return array.view(_record_of(fields)).reshape(-1)


def as_numbers(array: NDArray[Any]) -> NDArray[Any]:
    """The same memory as plain numbers. Every field of a record must have the type of the first."""
    return array.view(array.dtype[0].base) if array.dtype.names else array


def labels(names: Sequence[str]) -> NDArray[np.uint8]:
    """Names as an array, to be saved beside the one whose rows they name."""
    return np.frombuffer(" ".join(names).encode(), np.uint8)


def names_in(saved: NDArray[Any] | None) -> list[str]:
    """Undo `labels`."""
    return [] if saved is None else saved.tobytes().decode(errors="replace").split()


def take(name: str, live: NDArray[Any], saved: NDArray[Any] | None) -> None:
    """Fill an array from a saved one. Of records, fields that were not saved keep their values.

    Raises PacktwinError if the saved array is missing, or of another shape or kind.
    """
    if saved is None or saved.shape != live.shape or saved.dtype.kind != live.dtype.kind:
        raise PacktwinError(f"the saved {name} does not fit.")
    if saved.dtype == live.dtype or not live.dtype.names:
        live[...] = saved
        return
    for field in set(live.dtype.names) & set(saved.dtype.names or ()):
        if saved[field].shape == live[field].shape:
            live[field] = saved[field]


def take_gaussians(
    live: tuple[Floats, Floats], names: Sequence[str], saved: tuple[Floats, Floats], saved_names: Sequence[str]
) -> None:
    """Fill Gaussians from saved ones, state by state. Each is means and packed covariances, with a row for each.

    A state that was not saved keeps its distribution, independent of those that were. Raises PacktwinError if the
    saved arrays do not match their names.
    """
    (means, covariances), count = live, len(saved_names)
    if saved[0].shape != (count, *means.shape[1:]) or saved[1].shape != (count * (count + 1) // 2, *means.shape[1:]):
        raise PacktwinError("the saved Gaussians do not fit.")
    places = np.array([saved_names.index(name) if name in saved_names else -1 for name in names])
    first, second = (places[states] for states in np.tril_indices(len(names)))
    both = (first >= 0) & (second >= 0)
    means[places >= 0] = saved[0][places[places >= 0]]
    covariances[(first >= 0) | (second >= 0)] = 0.0
    covariances[both] = saved[1][packed_row(first[both], second[both])]


def packed_row(first: Integers, second: Integers) -> Integers:
    """The rows of a packed lower triangle that hold the covariances of these pairs of states."""
    high, low = np.maximum(first, second), np.minimum(first, second)
    packed: Integers = high * (high + 1) // 2 + low
    return packed
