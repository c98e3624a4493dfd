"""The particles before the first sample: a battery that is new, aged or misrated, with a good sensor or a poor one."""

import itertools
import math

import numpy as np

from estimator.filters.belief import UNKNOWN_VARIANCE
from estimator.filters.circuit import gaussian, state
from estimator.filters.circuit.prior import Prior, state_names
from estimator.filters.circuit.state import FIRST_KNOT, Mark, Particles
from twin.arrays import Floats
from twin.models.circuit import CircuitModel
from twin.models.regimes import stationary

_OLDER_SIBLING_CHANCE = 0.05
_RESTED_HYSTERESIS_VARIANCE = 0.6  # more than a uniform range of -1 to 1 has, as it mostly lies at one end


def no_particles(model: CircuitModel, room: int) -> Particles:
    """Room for so many."""
    states = len(state_names(model))
    marks = np.zeros((room, Mark.REGIMES + model.regimes))
    return Particles(np.zeros(room), np.zeros((room, states)), np.zeros((room, states, states)), marks)


def first_particles(model: CircuitModel, prior: Prior, initial_soc: float | None) -> Particles:
    """They are the same however many a filter keeps. `initial_soc` is from 0 to 1, or None if it is not known."""
    sensors = (1.0 - prior.poor_sensor_chance, prior.good_offset_sd), (prior.poor_sensor_chance, prior.poor_offset_sd)
    rare = model.rare_shape
    shapes = ((1.0 - rare.chance, None), (rare.chance, rare)) if rare else ((1.0, None),)
    kinds = [kind for kind in itertools.product(_ages(model, prior), sensors, shapes) if kind[0][0] * kind[1][0] > 0.0]
    particles = no_particles(model, len(kinds))
    particles.means[:], particles.covariances[:] = _common(model, prior, initial_soc)
    particles.marks[:, Mark.REGIMES :] = stationary(model.transition)
    both = [state.CAPACITY, state.RESISTANCE]
    for p, ((chance, means, (capacity_sd, resistance_sd), correlation), sensor, (common, shape)) in enumerate(kinds):
        particles.weights[p], particles.means[p, both] = chance * sensor[0] * common, means
        if shape:
            shifts = slice(FIRST_KNOT, FIRST_KNOT + len(shape.shift))
            particles.means[p, shifts], particles.covariances[p, shifts, shifts] = shape.shift, shape.shift_covariance
        crossed = -correlation * capacity_sd * resistance_sd
        particles.covariances[p][np.ix_(both, both)] = [[capacity_sd**2, crossed], [crossed, resistance_sd**2]]
        particles.covariances[p, state.OFFSET, state.OFFSET] = sensor[1] ** 2
        # A cell that is built for power has less of every resistance, diffusion included.
        particles.means[p, state.LAG] = prior.lag_power * means[1]
        gaussian.shear(particles.covariances[p], state.LAG, state.RESISTANCE, prior.lag_power)
    return particles


def _ages(model: CircuitModel, prior: Prior) -> list[tuple[float, tuple[float, float], tuple[float, float], float]]:
    """Each one's chance, then the means, standard deviations and correlation of its capacity and its resistance."""
    spread, rated = model.spread, 1.0 - prior.misrated_chance
    usual, scatter = (math.log(spread.health), spread.resistance) if spread else (0.0, 0.0)
    new_sd = math.hypot(prior.new_capacity_sd, spread.health_sd / spread.health if spread else 0.0)
    if spread and spread.learned_soc:  # its capacity and its resistance are those of a battery as it is now
        prior = prior._replace(aged_chance=_OLDER_SIBLING_CHANCE, new_capacity=0.0)
    new = (usual + prior.new_capacity, 0.0), (new_sd, math.hypot(scatter, prior.new_resistance_sd))
    old_sds = math.hypot(new_sd, prior.aged_capacity_sd), math.hypot(scatter, prior.aged_resistance_sd)
    return [
        (rated * (1.0 - prior.aged_chance), *new, 0.0),
        (
            rated * prior.aged_chance,
            (usual + prior.aged_capacity, prior.aged_resistance),
            old_sds,
            prior.aged_correlation,
        ),
        (prior.misrated_chance, (usual, 0.0), (prior.misrated_sd, math.hypot(scatter, prior.misrated_sd)), 0.5),
    ]


def _common(model: CircuitModel, prior: Prior, initial_soc: float | None) -> tuple[Floats, Floats]:
    spread, states = model.spread, len(state_names(model))
    mean, deviations = np.zeros(states), np.zeros(states)
    mean[state.PLACE], mean[state.LIMIT] = 0.5 if initial_soc is None else initial_soc, prior.limit_soc
    for index, deviation in (
        (state.PLACE, math.sqrt(UNKNOWN_VARIANCE) if initial_soc is None else prior.told_sd),
        (state.LIMIT, prior.limit_sd),
        (state.DRAIN, prior.drain_sd),
        (state.SLOW, math.hypot(prior.slow_sd, spread.slow_resistance if spread else 0.0)),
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
