"""Linear interpolation between knots, as the weights that a regression on the knots' values needs."""

import numpy as np

from twin.arrays import Floats, Integers


def neighbours(values: Floats, knots: Floats, *, extend: bool = False) -> tuple[Integers, Floats]:
    """The two knots around each value, and their weights, both as [value, side].

    Args:
        values: In the unit of the knots.
        knots: One or more, rising.
        extend: Whether the line carries on past the first and last knot. Otherwise it stays level there.
    """
    left = np.clip(np.searchsorted(knots, values) - 1, 0, max(len(knots) - 2, 0))
    right = (values - knots[left]) / np.diff(knots, append=np.inf)[left]
    if not extend:
        right = right.clip(0.0, 1.0)
    return np.column_stack([left, np.minimum(left + 1, len(knots) - 1)]), np.column_stack([1.0 - right, right])


def hat_basis(values: Floats, knots: Floats) -> Floats:
    """The weights of `neighbours` as a whole matrix, [value, knot]."""
    columns, shares = neighbours(values, knots)
    weights, rows = np.zeros((len(values), len(knots))), np.arange(len(values))
    weights[rows, columns[:, 1]] = shares[:, 1]
    weights[rows, columns[:, 0]] = shares[:, 0]  # last, as a single knot is both neighbours
    return weights
