"""The particles before the first sample: a battery that is new, aged or misrated, with a good sensor or a poor one."""

import itertools
import math

import numpy as np

from estimator.filters.belief import UNKNOWN_VARIANCE
from estimator.filters.circuit import state
from estimator.filters.circuit.prior import Age, Prior, Statistics, ages_of, state_names
from estimator.filters.circuit.state import FIRST_KNOT, Mark, Particles
from twin.arrays import Floats
from twin.models.circuit import CircuitModel
from twin.models.regimes import stationary

_RESTED_HYSTERESIS_VARIANCE = 0.6  # more than a uniform range of -1 to 1 has, as it mostly lies at one end


def no_particles(model: CircuitModel, room: int) -> Particles:
    """Room for so many."""
    states = len(state_names(model))
    marks = np.zeros((room, Mark.REGIMES + model.regimes))
    return Particles(np.zeros(room), np.zeros((room, states)), np.zeros((room, states, states), np.float32), marks)


def first_particles(model: CircuitModel, statistics: Statistics, initial_soc: float | None) -> Particles:
    """They are the same however many a filter keeps. `initial_soc` is from 0 to 1, or None if it is not known."""
    prior, rare = statistics.prior, model.rare_shape
    new, aged, misrated = ages_of(model, prior)
    groups = [[new, aged], [misrated]] if model.spread else [[new], [aged], [misrated]]
    ages = [(chance, _of_ages(model, prior, group)) for group in groups if (chance := sum(age.chance for age in group))]
    sensors = (1.0 - prior.poor_sensor_chance, prior.good_offset_sd), (prior.poor_sensor_chance, prior.poor_offset_sd)
    shapes = ((1.0 - rare.chance, None), (rare.chance, rare)) if rare else ((1.0, None),)
    kinds = [kind for kind in itertools.product(ages, sensors, shapes) if kind[1][0]]
    particles = no_particles(model, len(kinds))
    particles.marks[:, Mark.REGIMES :] = stationary(model.transition)
    for p, ((age_chance, by_age), (sensor_chance, offset_sd), (shape_chance, shape)) in enumerate(kinds):
        mean, covariance = _common(model, prior, initial_soc)
        covariance[state.OFFSET, state.OFFSET] = offset_sd**2
        if shape:
            shifts = slice(FIRST_KNOT, FIRST_KNOT + len(shape.shift))
            mean[shifts], covariance[shifts, shifts] = shape.shift, shape.shift_covariance
        if statistics.has_curve and not statistics.learns:
            levels = FIRST_KNOT + len(statistics.shift_soc)
            _keep_main_patterns(covariance, slice(FIRST_KNOT, levels), 2)
            _keep_main_patterns(covariance, slice(levels, None), 1)
        particles.weights[p] = age_chance * sensor_chance * shape_chance
        particles.means[p], particles.covariances[p] = mean + by_age[0], covariance + by_age[1]
    return particles


def _keep_main_patterns(covariance: Floats, knots: slice, patterns: int) -> None:
    """Where the curve is not to be learned, it may only move as a whole, and at its two ends."""
    whole = covariance[knots, knots]
    sizes, shapes = np.linalg.eigh(whole)
    main = shapes[:, -patterns:] * sizes[-patterns:] @ shapes[:, -patterns:].T
    ends = [0, -1] if patterns > 1 else []
    main[ends, ends] = whole[ends, ends]
    covariance[knots, knots] = (main + main.T) / 2


def _of_ages(model: CircuitModel, prior: Prior, ages: list[Age]) -> tuple[Floats, Floats]:
    """What being of any of these ages adds to the mean and the covariance. Of several, `ages` tells them apart."""
    chances = [age.chance for age in ages]
    means, causes = zip(*(_of_age(model, prior, age) for age in ages), strict=True)
    mean = np.average(means, 0, chances)
    spreads = [own.T @ own + np.outer(its - mean, its - mean) for its, own in zip(means, causes, strict=True)]
    covariance = np.average(spreads, 0, chances)
    if len(ages) > 1:
        with_capacity = covariance[state.CAPACITY]
        covariance[state.WEAR] = covariance[:, state.WEAR] = with_capacity / math.sqrt(with_capacity[state.CAPACITY])
    covariance[state.WEAR, state.WEAR] = 1.0
    return mean, covariance


def _of_age(model: CircuitModel, prior: Prior, age: Age) -> tuple[Floats, Floats]:
    """The mean of the states, and a row for how far each independent cause moves them."""
    capacity, resistance, lithium = np.zeros((3, len(state_names(model))))
    # A cell that is built for power has less of every resistance, diffusion included.
    resistance[[state.RESISTANCE, state.LAG]], capacity[state.CAPACITY] = (1.0, prior.lag_power), 1.0
    if age.lost and model.ageing_shift is not None:
        # Lost lithium cuts a piece off the curve, where lost electrode shrinks all of it alike.
        lithium[FIRST_KNOT : FIRST_KNOT + len(model.ageing_shift)] = model.ageing_shift
    shrinking = age.capacity_sd * capacity - prior.lithium_share * prior.aged_capacity_sd * lithium
    causes = (
        shrinking - age.correlation * age.resistance_sd * resistance,
        math.sqrt(1.0 - age.correlation**2) * age.resistance_sd * resistance,
        prior.lithium_share_sd * age.lost * lithium,
    )
    mean = age.capacity * capacity + age.resistance * resistance + prior.lithium_share * age.lost * lithium
    return mean, np.array(causes)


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
