"""What a filter takes over from one with another model: all that describes the battery itself, and not its curve."""

import math

import numpy as np

from estimator.filters.circuit import gaussian, learned, state
from estimator.filters.circuit.dynamics import sign_of
from estimator.filters.circuit.state import Mark, Particles
from twin.arrays import Floats
from twin.models.circuit import CircuitModel

_OF_THE_BATTERY = (state.PLACE, state.OFFSET, state.DRAIN, state.CAPACITY, state.LIMIT, state.HYSTERESIS)
_OF_THE_BRANCHES = tuple(range(state.FIRST_BRANCH, state.FIRST_TRAIT))
_PLAUSIBLE_HEALTH = (0.5, 1.25)  # outside this, an inherited capacity is taken for the old model's error
_FOREIGN_SD = ((state.PLACE, 0.1), (state.OFFSET, 0.002), (state.CAPACITY, 0.07))  # what another cell's model got wrong
_REFITTED_RESISTANCE_SD = 0.13


def count_in(pool: Particles, charge: float) -> None:
    """Move each particle by the charge in a window that was still open, in capacities of its model."""
    for mean, marks in zip(pool.means, pool.marks, strict=True):
        moved = sign_of(marks) * charge * math.exp(-mean[state.CAPACITY])
        mean[state.PLACE] = min(max(mean[state.PLACE] + moved, -1.0), 2.0)


def change_model(
    pool: Particles,
    first: Particles,
    model: CircuitModel,
    capacity_ratio: float,
    *,
    same_branches: bool,
    of_family: bool,
) -> bool:
    """Make another model's particles this one's. Returns whether they have kept their capacity.

    Args:
        pool: The particles, with this model's states.
        first: One particle that knows nothing.
        model: The new one.
        capacity_ratio: Its capacity over the old one's.
        same_branches: Whether the two have as many RC branches.
        of_family: Whether the old one was a family. If only the new one is, the old one was fitted to another cell.
    """
    health = np.average(np.exp(pool.means[:, state.CAPACITY]), weights=pool.weights) / capacity_ratio
    plausible = (of_family and capacity_ratio == 1.0) or bool(_PLAUSIBLE_HEALTH[0] <= health <= _PLAUSIBLE_HEALTH[1])
    kept = {*_OF_THE_BATTERY, *(_OF_THE_BRANCHES if same_branches else ())} - (set() if plausible else {state.CAPACITY})
    forgotten = [index for index in range(pool.means.shape[1]) if index not in kept]
    pool.marks[:, Mark.REGIMES :] = first.marks[0, Mark.REGIMES :]
    for mean, covariance in zip(pool.means, pool.covariances, strict=True):
        covariance[:] = learned.on_soc_axis(mean, covariance, np.zeros(0))
        mean[state.CAPACITY] -= math.log(capacity_ratio)
        for c_rate in (state.OFFSET, state.DRAIN):
            gaussian.relax(mean, covariance, c_rate, 1.0 / capacity_ratio, 0.0)
        for index, deviation in _FOREIGN_SD if model.spread and not of_family else ():
            covariance[index, index] += deviation**2
        _forget(mean, covariance, forgotten, first)
        if not model.spread:
            gaussian.reset(mean, covariance, state.RESISTANCE, 0.0, _REFITTED_RESISTANCE_SD**2)
    return plausible


def _forget(mean: Floats, covariance: Floats, states: list[int], first: Particles) -> None:
    covariance[states] = covariance[:, states] = 0.0
    block = np.ix_(states, states)
    mean[states], covariance[block] = first.means[0, states], first.covariances[0][block]
