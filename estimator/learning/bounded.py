"""Least squares with some unknowns held non-negative, from the normal equations.

scipy's `nnls` and `lsq_linear` free one bound at a time and cannot start from an earlier answer: on the two
thousand unknowns of a circuit they take many seconds for each of the dozens of solutions that a fit needs.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from twin.arrays import Flags, Floats

_MOST_ROUNDS = 40
_FREE_ROUNDS = 12  # in which a bound may also be let go,
_LEAST_GRADIENT = 1e-4  # if it holds back more than this, in standard deviations


def solve_bounded(gram: Floats, moment: Floats, bounded: Flags, guess: Floats | None = None) -> Floats:
    """Minimise x·gram·x / 2 − moment·x with x[bounded] ≥ 0, by block principal pivoting.

    Pivoting can cycle among a few unknowns that hardly matter, so late rounds only add bounds, which must end.
    """
    held = np.zeros(len(moment), dtype=bool) if guess is None else bounded & (guess <= 0)
    solution = np.zeros(len(moment))
    for round_ in range(_MOST_ROUNDS):
        free = np.flatnonzero(~held)
        factor = cho_factor(gram.take(free, 0).take(free, 1).T, overwrite_a=True, check_finite=False)
        solution[:] = 0.0
        solution[free] = cho_solve(factor, moment[free], check_finite=False)
        wrong = bounded & (solution < 0)
        if round_ < _FREE_ROUNDS:
            wrong |= held & (gram @ solution - moment < -_LEAST_GRADIENT * np.sqrt(gram.diagonal()))
        if not wrong.any():
            break
        held ^= wrong
    return np.where(bounded, np.maximum(solution, 0.0), solution)
