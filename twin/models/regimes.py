"""The Markov chain of regimes, over any length of time."""

import numpy as np

from twin.arrays import Floats
from twin.kernels import inline, kernel

_SETTLED_STEPS = 2.0**24  # further steps change nothing but the rounding error


@kernel
def transition_over(transition: Floats, steps: float, out: Floats) -> None:
    """Write the chain's transition matrix over `steps` of its own step into `out`.

    Whole steps are an exact matrix power. A fraction of a step scales the chance of leaving a regime.
    """
    regimes = len(transition)
    steps = min(steps, _SETTLED_STEPS)
    whole = int(steps)
    fraction = steps - whole if whole != steps or whole == 0 else 1.0
    for i in range(regimes):
        for j in range(regimes):
            out[i, j] = fraction * transition[i, j] + (1.0 - fraction) * (i == j)
    if fraction == 1.0:
        whole -= 1
    if whole == 0:
        return
    power, scratch = transition.copy(), np.empty_like(transition)
    while whole:
        if whole & 1:
            _multiply(out, power, scratch)
        _multiply(power, power, scratch)
        whole >>= 1


@inline
def _multiply(left: Floats, right: Floats, scratch: Floats) -> None:
    """left = left @ right, with rows brought back to a sum of one."""
    regimes = len(left)
    for i in range(regimes):
        for j in range(regimes):
            scratch[i, j] = 0.0
            for k in range(regimes):
                scratch[i, j] += left[i, k] * right[k, j]
    for i in range(regimes):
        total = 0.0
        for j in range(regimes):
            total += scratch[i, j]
        for j in range(regimes):
            left[i, j] = scratch[i, j] / total


def stationary(transition: Floats) -> Floats:
    """The share of time spent in each regime in the long run, from an even start."""
    settled = np.empty_like(transition)
    transition_over(0.5 * (transition + np.eye(len(transition))), _SETTLED_STEPS, settled)
    shares: Floats = settled.mean(axis=0)
    return shares


@inline
def pick(chances: Floats, draw: float) -> int:
    """The regime on which `draw` falls, which is uniform from zero to the sum of `chances`."""
    for regime in range(len(chances) - 1):
        draw -= chances[regime]
        if draw < 0.0:
            return regime
    return len(chances) - 1
