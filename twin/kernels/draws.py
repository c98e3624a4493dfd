"""Random numbers inside kernels: SplitMix64, whose whole state is one word and so fits in a checkpoint."""

import math

import numpy as np

from twin.arrays import Words
from twin.kernels import inline

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def stream(*seed: int) -> Words:
    """The state of a new stream. Different seeds, or tuples of them, give unrelated streams."""
    return np.random.SeedSequence(seed).generate_state(1, np.uint64).astype(np.uint64)


@inline
def uniform_at(position: np.uint64, ahead: int) -> float:
    """The draw in (0, 1) that lies `ahead` places after a stream's position. It has no state, so it vectorises."""
    word = position + _GOLDEN * np.uint64(ahead + 1)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    word ^= word >> np.uint64(31)
    return (float(np.int64(word >> np.uint64(12))) + 0.5) * 2.0**-52


@inline
def reserve(state: Words, count: int) -> np.uint64:
    """Move the stream on by `count` draws, and return the position from which `uniform_at` reads them."""
    position: np.uint64 = state[0]
    state[0] = position + _GOLDEN * np.uint64(count)
    return position


@inline
def uniform(state: Words) -> float:
    """The next draw in (0, 1)."""
    return uniform_at(reserve(state, 1), 0)


@inline
def normal(state: Words) -> float:
    """The next standard normal draw, by Marsaglia's polar method."""
    while True:
        x, y = 2.0 * uniform(state) - 1.0, 2.0 * uniform(state) - 1.0
        radius = x * x + y * y
        if radius < 1.0:
            return x * math.sqrt(-2.0 * math.log(radius) / radius)
