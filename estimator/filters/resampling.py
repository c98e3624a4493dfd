"""Resampling, for every particle filter. Weights need not add up to one."""

from twin.arrays import Floats, Integers
from twin.kernels import inline


@inline
def effective_sample_size(weights: Floats) -> float:
    """How many equally weighted particles these are worth: from 1 to their number."""
    total = squares = 0.0
    for i in range(len(weights)):
        total += weights[i]
        squares += weights[i] * weights[i]
    return total * total / squares


@inline
def systematic(weights: Floats, draw: float, ancestors: Integers) -> None:
    """Fill `ancestors`, of any length, with rising indices into `weights`, from one uniform draw in (0, 1).

    Each particle gets its expected number of copies, rounded up or down.
    """
    total, last = 0.0, 0
    for i in range(len(weights)):
        total += weights[i]
        if weights[i] > 0.0:
            last = i  # rounding must not carry the final tooth of the comb on to a particle without weight
    spacing = total / len(ancestors)
    source, reached = 0, weights[0]
    for i in range(len(ancestors)):
        while reached <= (i + draw) * spacing and source < last:
            source += 1
            reached += weights[source]
        ancestors[i] = source
