"""The particles as a checkpoint holds them: only those in use, with their states by name.

`means` has a row for each state and `covariances` one for each pair, with a column for each particle. Formats 1 and 2
held the particles of an earlier filter in the same way, under other names.
"""

from typing import NamedTuple

import numpy as np

from estimator.filters.circuit.state import Particles
from estimator.filters.circuit.thinning import alive
from estimator.records import State, as_numbers, labels, names_in, packed_row
from twin.arrays import Floats
from twin.errors import PacktwinError

_UNFIT = "the saved particles do not fit this filter."


class Saved(NamedTuple):
    """Particles that were read from a checkpoint. `marks` is None for an earlier filter's."""

    names: list[str]
    weights: Floats
    means: Floats
    covariances: Floats
    marks: Floats | None


def pack(particles: Particles, names: list[str]) -> State:
    """Copies of the particles in use."""
    count, (rows, columns) = alive(particles), np.tril_indices(len(names))
    return {
        "states": labels(names),
        "weights": particles.weights[:count].copy(),
        "means": particles.means[:count].T.copy(),
        "covariances": particles.covariances[:count, rows, columns].T.copy(),
        "marks": particles.marks[:count].copy(),
    }


def unpack(state: State) -> Saved:
    """Undo `pack`. Raises PacktwinError if the state is damaged, or is another filter's."""
    if not all(np.isfinite(as_numbers(array)).all() for array in state.values()):
        raise PacktwinError("the saved particles are damaged.")
    if not {"means", "covariances", "weights", "shared"} <= state.keys() or not state["shared"].dtype.names:
        raise PacktwinError(_UNFIT)
    names, weights, marks = names_in(state.get("states")), state["weights"].astype(float), state.get("marks")
    shapes = weights.shape, state["means"].shape, state["covariances"].shape
    if shapes != ((weights.size,), (len(names), weights.size), (len(names) * (len(names) + 1) // 2, weights.size)):
        raise PacktwinError(_UNFIT)
    covariances = state["covariances"][packed_row(*np.indices((len(names),) * 2))].transpose(2, 0, 1).astype(float)
    if (weights < 0).any() or not weights.sum() > 0 or (np.abs(covariances) > 1e6).any():
        raise PacktwinError(_UNFIT)
    saved = Saved(names, weights, state["means"].T.astype(float), covariances, marks)
    if {"soc", "fade", "growth"} <= set(names):
        return _of_earlier_filter(saved)
    if not {"place", "capacity"} <= set(names) or marks is None or marks.ndim != 2 or len(marks) != len(weights):
        raise PacktwinError(_UNFIT)
    return saved


def _of_earlier_filter(saved: Saved) -> Saved:
    """It held the SoC, the inverse of the capacity, and the resistance. Those two become logarithms."""
    names = {"soc": "place", "offset": "offset", "drain": "drain", "fade": "capacity", "growth": "resistance"}
    names = {old: new for old, new in names.items() if old in saved.names}
    kept = [saved.names.index(old) for old in names]
    means, covariances = saved.means[:, kept], saved.covariances[:, kept][:, :, kept]
    slopes = np.ones(means.shape)
    for place, sign in ((-2, -1.0), (-1, 1.0)):
        factor = means[:, place].clip(0.05, 20.0)
        means[:, place], slopes[:, place] = sign * np.log(factor), sign / factor
    return Saved([*names.values()], saved.weights, means, covariances * slopes[:, None] * slopes[..., None], None)
