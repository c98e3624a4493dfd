"""The particles before the first sample: a battery that is new, aged or misrated, with a good sensor or a poor one."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from estimator.filters.belief import UNKNOWN_VARIANCE
from estimator.filters.circuit import state
from estimator.filters.circuit.prior import Prior, Statistics, state_names
from estimator.filters.circuit.state import FIRST_KNOT, Mark, Particles
from twin.arrays import Floats
from twin.models.circuit import CircuitModel
from twin.models.regimes import stationary

_OLDER_SIBLING_CHANCE = 0.4  # that a learned model is used for a battery that is more worn than its own
_RESTED_HYSTERESIS_VARIANCE = 0.6  # more than a uniform range of -1 to 1 has, as it mostly lies at one end


def no_particles(model: CircuitModel, room: int) -> Particles:
    """Room for so many."""
    states = len(state_names(model))
    marks = np.zeros((room, Mark.REGIMES + model.regimes))
    return Particles(np.zeros(room), np.zeros((room, states)), np.zeros((room, states, states), np.float32), marks)


class _Age(NamedTuple):
    """A battery's capacity and resistance, as logarithms of their ratios to the model's."""

    chance: float
    capacity: float
    capacity_sd: float
    resistance: float
    resistance_sd: float
    correlation: float  # of a smaller capacity with a larger resistance
    lost: float  # of that capacity, by ageing


def first_particles(model: CircuitModel, statistics: Statistics, initial_soc: float | None) -> Particles:
    """They are the same however many a filter keeps. `initial_soc` is from 0 to 1, or None if it is not known."""
    prior = statistics.prior
    sensors = (1.0 - prior.poor_sensor_chance, prior.good_offset_sd), (prior.poor_sensor_chance, prior.poor_offset_sd)
    rare = model.rare_shape
    shapes = ((1.0 - rare.chance, None), (rare.chance, rare)) if rare else ((1.0, None),)
    kinds = [kind for kind in itertools.product(_ages(model, prior), sensors, shapes) if kind[0].chance * kind[1][0]]
    particles = no_particles(model, len(kinds))
    particles.marks[:, Mark.REGIMES :] = stationary(model.transition)
    for p, (age, (sensor_chance, offset_sd), (shape_chance, shape)) in enumerate(kinds):
        mean, covariance = _common(model, prior, initial_soc)
        covariance[state.OFFSET, state.OFFSET] = offset_sd**2
        if shape:
            shifts = slice(FIRST_KNOT, FIRST_KNOT + len(shape.shift))
            mean[shifts], covariance[shifts, shifts] = shape.shift, shape.shift_covariance
        if statistics.has_curve and not statistics.learns:
            levels = FIRST_KNOT + len(statistics.shift_soc)
            _keep_main_patterns(covariance, slice(FIRST_KNOT, levels), 2)
            _keep_main_patterns(covariance, slice(levels, None), 1)
        _give_age(model, prior, age, mean, covariance)
        particles.weights[p] = age.chance * sensor_chance * shape_chance
        particles.means[p], particles.covariances[p] = mean, covariance
    return particles


def _ages(model: CircuitModel, prior: Prior) -> list[_Age]:
    spread, rated = model.spread, 1.0 - prior.misrated_chance
    if spread and spread.learned_soc:  # its capacity and its resistance are those of a battery as it is now
        prior = prior._replace(aged_chance=_OLDER_SIBLING_CHANCE, new_capacity=0.0)
    usual, scatter = (math.log(spread.health), spread.resistance) if spread else (0.0, 0.0)
    new_sd = math.hypot(prior.new_capacity_sd, spread.health_sd / spread.health if spread else 0.0)
    new = usual + prior.new_capacity, new_sd, 0.0, math.hypot(scatter, prior.new_resistance_sd)
    aged = usual + prior.aged_capacity, math.hypot(new_sd, prior.aged_capacity_sd)
    grown = prior.aged_resistance, math.hypot(scatter, prior.aged_resistance_sd), prior.aged_correlation
    misrated = usual - prior.misrated_loss, prior.misrated_sd
    return [
        _Age(rated * (1.0 - prior.aged_chance), *new, 0.0, 0.0),
        _Age(rated * prior.aged_chance, *aged, *grown, prior.new_capacity - prior.aged_capacity),
        _Age(prior.misrated_chance, *misrated, 0.0, math.hypot(scatter, prior.misrated_sd), 0.5, 0.0),
    ]


def _keep_main_patterns(covariance: Floats, knots: slice, patterns: int) -> None:
    """Where the curve is not to be learned, it may only move as a whole, and at its two ends."""
    whole = covariance[knots, knots]
    sizes, shapes = np.linalg.eigh(whole)
    main = shapes[:, -patterns:] * sizes[-patterns:] @ shapes[:, -patterns:].T
    ends = [0, -1] if patterns > 1 else []
    main[ends, ends] = whole[ends, ends]
    covariance[knots, knots] = (main + main.T) / 2


def _give_age(model: CircuitModel, prior: Prior, age: _Age, mean: Floats, covariance: Floats) -> None:
    """Each cause adds its variance along the states that it moves."""
    capacity, resistance, lithium = np.zeros((3, len(mean)))
    # A cell that is built for power has less of every resistance, diffusion included.
    resistance[[state.RESISTANCE, state.LAG]], capacity[state.CAPACITY] = (1.0, prior.lag_power), 1.0
    if age.lost and model.ageing_shift is not None:
        # Lost lithium cuts a piece off the curve, where lost electrode shrinks all of it alike.
        lithium[FIRST_KNOT : FIRST_KNOT + len(model.ageing_shift)] = model.ageing_shift
    mean += age.capacity * capacity + age.resistance * resistance + prior.lithium_share * age.lost * lithium
    shrinking = age.capacity_sd * capacity - prior.lithium_share * prior.aged_capacity_sd * lithium
    for cause in (
        shrinking - age.correlation * age.resistance_sd * resistance,
        math.sqrt(1.0 - age.correlation**2) * age.resistance_sd * resistance,
        prior.lithium_share_sd * age.lost * lithium,
    ):
        covariance += np.outer(cause, cause)


def _common(model: CircuitModel, prior: Prior, initial_soc: float | None) -> tuple[Floats, Floats]:
    spread, states = model.spread, len(state_names(model))
    mean, deviations = np.zeros(states), np.zeros(states)
    mean[state.PLACE], mean[state.LIMIT] = 0.5 if initial_soc is None else initial_soc, prior.limit_soc
    for index, deviation in (
        (state.PLACE, math.sqrt(UNKNOWN_VARIANCE) if initial_soc is None else prior.told_sd),
        (state.LIMIT, prior.limit_sd),
        (state.DRAIN, prior.drain_sd),
        (state.SLOW, spread.slow_resistance if spread else 0.0),
        (state.COLD, prior.cold_sd),
        (state.LOW, prior.low_sd),
        (state.STEP, prior.step_sd),
        (state.LAG, prior.lag_sd),
        (state.HYSTERESIS, math.sqrt(_RESTED_HYSTERESIS_VARIANCE)),
        (state.WIDTH, spread.hysteresis if spread else 0.0),
        (state.BIAS, 1.0),
        (state.DETAIL, spread.detail if spread else 0.0),
    ):
        deviations[index] = deviation
    covariance = np.diag(deviations**2)
    if spread:
        levels = FIRST_KNOT + len(spread.shift_soc)
        covariance[FIRST_KNOT:levels, FIRST_KNOT:levels] = spread.shift_covariance
        covariance[levels:, levels:] = spread.level_covariance_v2
    return mean, covariance
