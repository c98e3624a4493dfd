"""What the circuit filter assumes, and what it believes before the first sample."""

import math
from typing import NamedTuple

import numpy as np

from estimator.filters.belief import UNKNOWN_VARIANCE
from estimator.filters.circuit.gaussians import Gaussians, reset
from estimator.filters.circuit.state import (
    BIAS,
    COUNTED_SOC,
    DRAIN,
    FADE,
    FIRST_KNOT,
    FITTED_STATES,
    GROWTH,
    HYSTERESIS_ERROR,
    HYSTERESIS_GROWTH,
    KNEE,
    LOAD,
    OFFSET,
    SLOW_GROWTH,
    SOC,
    STATE_NAMES,
    SURGE,
)
from twin.arrays import Floats
from twin.kernels import kernel
from twin.models.circuit import CircuitModel

STRATA = 6
"""Each hypothesis about the battery starts at this many states of charge."""
LOST_VARIANCE = 0.25**2
"""A particle this unsure of its SoC is placed afresh by the next voltage."""
_SEEN_SOC = 0.05  # a knot this near to where the curve was learned counts as learned
_RESTED_HYSTERESIS_VARIANCE = 0.6  # more than a uniform range of -1 to 1 has, as it mostly lies at one end
NO_COUNT = 4.0
"""The variance of a count with no start. It is so wide that the next end teaches nothing else."""


class Prior(NamedTuple):
    """What is assumed of every battery. Currents are C-rates, and a SoC runs from 0 to 1.

    A `drift` is a variance for each second, and a `drift_per_charge` one for each capacity of charge that passes.

    The defaults were tuned on the training logs of the three bundled models, each log estimated with a model fitted
    without it, and age imitated by overstating the capacity. Those for rest and drift were tuned on weeks of simulated
    use, and those for gaps on the logs of docs/accuracy.md. `scripts/tune.py` tests them, and did not find them.
    """

    # The hypotheses at the start. Each has its own particles.
    aged_chance: float = 0.3  # that the battery is older than the one that was fitted
    poor_sensor_chance: float = 0.2  # that the current sensor has a large offset
    rested_chance: float = 0.3  # that the first sample finds no polarisation
    full_chance: float = 0.1  # that a rested battery is exactly full, as chargers leave it
    told_wrong_chance: float = 0.01  # that a given initial SoC is wrong
    # Standard deviations at the start.
    told_sd: float = 0.002  # of a given initial SoC that is right
    good_offset_sd: float = 0.005  # of the offset of a good sensor, and of a poor one
    poor_offset_sd: float = 0.02
    drain_sd: float = 5e-4  # of the current that flows while the sensor reads exactly zero
    fade_sd: float = 0.018  # of a new battery's capacity and resistance, as shares of the model's
    growth_sd: float = 0.015
    aged_fade: float = 0.12  # an aged battery's prior means of those two above one, each with its deviation
    aged_fade_sd: float = 0.05
    aged_growth: float = 0.17
    aged_growth_sd: float = 0.13
    aged_correlation: float = 0.7  # between the two, so that the resistance warns of a lost capacity
    cell_bias_v: float = 0.004  # how far another cell of the type, or a sensor, lies from the fitted one
    # What the battery did before the first sample.
    load_spread: float = 0.8  # the deviation of its load, over that of the model's `usage`
    load_memory_s: float = 600.0  # how long the load after the first sample says something of the load before
    surge_sd: float = 0.45  # of the load in its last minutes, about the mean load
    surge_s: float = 150.0  # how long such a surge lasts
    hysteresis_sd: float = 0.23  # of a battery in use, on the range of -1 to 1. Its prior mean follows the usual load
    # Rest.
    hysteresis_drift: float = 2e-7  # at rest, where a current too small to measure may move it
    resting_c_rate: float = 0.004  # a current below this may be an offset, and moves no hysteresis
    working_c_rate: float = 0.05  # from here up, the model's error changes at its full rate
    resting_pace: float = 0.005  # and at rest at this share of it, as the same voltage says nothing new
    idle_s: float = 900.0  # for each such time at rest, a window's white noise counts once more,
    most_idle: float = 200.0  # up to this many times, so that a slow drain is still followed
    # Process noise.
    soc_drift: float = 5e-11  # the current sensor's noise, and self-discharge
    offset_drift: float = 2e-13  # a sensor's offset follows its temperature
    fade_drift: float = 1e-11  # ageing
    growth_drift: float = 1e-9
    jump_rate: float = 1e-8  # per second: the chance that the SoC, the offset or the health has jumped
    # Measurement noise.
    aliasing: float = 0.3  # how far the current strays between slow samples, over how far it moves across them
    instant_aliasing: float = 11.0  # the variance of the current at one instant, over that of its mean
    sensor_v: float = 0.002  # the deviation of one reading of a cell's voltage
    change_noise: float = 0.5  # of the voltage's change from window to window, in units of the model's noise
    change_gain_sd: float = 0.25  # and as a share of that change
    outlier_score: float = 9.0  # past this squared deviation, the tails of the voltage's density turn heavy
    split_sd: float = 0.01  # copies of a particle that is less sure of its SoC than this share out its range
    allows_unlike: bool = True  # whether the interval widens for use unlike the training logs
    # Gaps.
    used_gap_chance: float = 0.04  # that the battery was used in a logger's first gap
    used_gap_weight: float = 3.0  # and how many gaps of evidence that is worth
    # The rest matter only with a family.
    tempering: float = 1.0  # the power of a voltage's likelihood in the weights, as its errors last
    detail_soc: float = 0.1  # the charge over which the curve's fine error changes
    overpotential_noise: float = 0.0  # white, as a share of the overpotential
    knot_drift_per_charge: float = 0.02  # as a share of the variance that the knot has lost: curves change with age
    fade_drift_per_charge: float = 0.0  # lets a measured capacity follow the fastest ageing
    soc_drift_per_charge: float = 0.0  # the sensor's gain differs between charge and discharge


FITTED_PRIOR = Prior()
"""For a battery of the type that its model was fitted to."""

FAMILY_PRIOR = Prior(
    poor_sensor_chance=0.4,
    good_offset_sd=0.0007,
    poor_offset_sd=0.005,
    drain_sd=2e-4,
    surge_sd=0.2,
    hysteresis_sd=0.6,
    cell_bias_v=0.0,
    resting_pace=0.02,
    soc_drift=1e-10,
    aliasing=0.5,
    instant_aliasing=4.0,
    allows_unlike=False,
    growth_drift=2e-8,
    tempering=0.9,
    overpotential_noise=0.1,
    fade_drift_per_charge=0.006**2,
    soc_drift_per_charge=0.003**2,
)
"""For a battery that its model was not fitted to. Its voltage says too little to find a large offset quickly.

These were tuned on the real and simulated batteries of docs/accuracy.md: a coordinate search began, and trial finished.
"""


class Statistics(NamedTuple):
    """The random part of a model, and the filter's prior, as kernels take them."""

    transition: Floats
    regime_resistance: Floats
    regime_noise: Floats
    step_s: float
    bias: float
    bias_s: float
    gain: float
    gain_s: float
    interval_scale: float
    load: float
    load_sd: float
    load_s: float
    soc_range: tuple[float, float]
    temperature_range_c: tuple[float, float]
    shift_soc: Floats  # the knots of a family's curve; empty for a fitted model
    level_soc: Floats
    knot_variances: Floats
    detail: float
    ends_v: tuple[float, float, float]  # those of `twin.models.circuit.Ends`, or NaN
    knee_ocv_v: Floats
    wall: bool
    shares: Floats  # of the Kalman gain that each state takes from a voltage
    prior: Prior


def state_names(model: CircuitModel) -> list[str]:
    """The states of a filter with this model."""
    if model.spread is None:
        return STATE_NAMES[:FITTED_STATES]
    shifts, levels = model.spread.shift_soc, model.spread.level_soc
    return [*STATE_NAMES, *(f"shift_{soc:g}" for soc in shifts), *(f"level_{soc:g}" for soc in levels)]


def statistics_of(model: CircuitModel, prior: Prior | None) -> Statistics:
    """Without a prior, the one that suits the model."""
    errors, usage, spread, ends = model.errors, model.usage, model.spread, model.settled_ends
    prior = prior or (FAMILY_PRIOR if spread else FITTED_PRIOR)
    shares, none = np.ones(len(state_names(model))), np.zeros(0)
    if spread:
        shares[FADE] = shares[COUNTED_SOC] = shares[KNEE] = 0.0
        if spread.learned_soc:  # what is left of the shift is an error of level and scale, which no voltage can show
            unseen = np.maximum(spread.learned_soc[0] - spread.shift_soc, spread.shift_soc - spread.learned_soc[1])
            shares[FIRST_KNOT : FIRST_KNOT + len(unseen)] = unseen > _SEEN_SOC
    return Statistics(
        model.transition,
        model.regime_resistance,
        model.regime_noise,
        model.step_s,
        errors.bias,
        errors.bias_s,
        errors.gain,
        errors.gain_s,
        errors.interval_scale,
        usage.c_rate,
        usage.c_rate_sd * prior.load_spread,
        usage.duration_s,
        model.soc_range,
        model.temperature_range_c or (-math.inf, math.inf),
        spread.shift_soc if spread else none,
        spread.level_soc if spread else none,
        np.r_[spread.shift_covariance.diagonal(), spread.level_covariance_v2.diagonal()] if spread else none,
        spread.detail if spread else 0.0,
        (ends.taper_v, ends.full_v, ends.knee_v) if ends else (math.nan,) * 3,
        none if ends is None or ends.knee_ocv_v is None else ends.knee_ocv_v,
        bool(ends and ends.wall),
        shares,
        prior,
    )


def first_particles(
    model: CircuitModel, statistics: Statistics, initial_soc: float | None, particles: int
) -> tuple[Gaussians, Floats]:
    """The Gaussians and weights before the first sample.

    Each mix of rest, sensor and age has its STRATA, as far as the particles go. A family has one wide Gaussian for
    age, since its voltage would choose between two on no good evidence.

    Args:
        model: The battery's, or its family.
        statistics: Of that model.
        initial_soc: From 0 to 1, or None if it is not known.
        particles: How many to make.
    """
    prior, spread, states = statistics.prior, model.spread, len(statistics.shares)
    hypothesis = np.arange(particles) // STRATA * (2 if spread else 1)
    aged, rested, poor_sensor = hypothesis & 1 != 0, hypothesis & 2 != 0, hypothesis & 4 == 0
    weights = np.where(aged, prior.aged_chance, 1.0 - prior.aged_chance)
    weights *= np.where(rested, prior.rested_chance, 1.0 - prior.rested_chance)
    weights *= np.where(poor_sensor, prior.poor_sensor_chance, 1.0 - prior.poor_sensor_chance)

    means, full = np.zeros((states, particles)), np.zeros((states, states, particles))
    means[SOC], full[SOC, SOC] = 0.5, UNKNOWN_VARIANCE
    if initial_soc is not None:
        trusting = np.arange(particles) % STRATA < STRATA - 1
        means[SOC], full[SOC, SOC, trusting] = initial_soc, prior.told_sd**2
        weights[~trusting] *= prior.told_wrong_chance * (STRATA - 1)
    full[OFFSET, OFFSET] = np.where(poor_sensor, prior.poor_offset_sd, prior.good_offset_sd) ** 2
    full[BIAS, BIAS], full[DRAIN, DRAIN] = statistics.bias**2, prior.drain_sd**2
    if spread is None:
        means[FADE], means[GROWTH] = 1.0 + aged * prior.aged_fade, 1.0 + aged * prior.aged_growth
        full[FADE, FADE] = np.where(aged, prior.aged_fade_sd, prior.fade_sd) ** 2
        full[GROWTH, GROWTH] = np.where(aged, prior.aged_growth_sd, prior.growth_sd) ** 2
        full[GROWTH, FADE] = aged * prior.aged_correlation * prior.aged_fade_sd * prior.aged_growth_sd
    else:
        means[FADE], full[FADE, FADE] = 1.0 / spread.health, (spread.health_sd / spread.health**2) ** 2
        means[GROWTH], full[GROWTH, GROWTH] = 1.0, spread.resistance**2
        means[COUNTED_SOC] = means[SOC]
        full[COUNTED_SOC, COUNTED_SOC] = np.where(full[SOC, SOC] < LOST_VARIANCE, full[SOC, SOC], NO_COUNT)
        full[SLOW_GROWTH, SLOW_GROWTH], full[KNEE, KNEE] = spread.slow_resistance**2, 1.0
        full[HYSTERESIS_GROWTH, HYSTERESIS_GROWTH] = spread.hysteresis**2
        levels = FIRST_KNOT + len(spread.shift_soc)
        full[FIRST_KNOT:levels, FIRST_KNOT:levels] = spread.shift_covariance[..., None]
        full[levels:, levels:] = spread.level_covariance_v2[..., None]
    gaussians = Gaussians(means, np.ascontiguousarray(full[np.tril_indices(states)], np.float32))
    _reset_polarisations(statistics, gaussians, rested)
    return gaussians, weights / weights.sum()


@kernel
def _reset_polarisations(statistics: Statistics, gaussians: Gaussians, rested: np.ndarray) -> None:
    for particle in range(len(rested)):
        reset_polarisation(statistics, gaussians, particle, rested[particle])


@kernel
def reset_polarisation(statistics: Statistics, gaussians: Gaussians, particle: int, rested: bool) -> None:
    """Give a particle the polarisation and hysteresis of a battery that has been resting, or of one in use."""
    prior = statistics.prior
    prior_mean = statistics.load / math.hypot(statistics.load, statistics.load_sd)
    reset(gaussians, particle, LOAD, 0.0 if rested else statistics.load, 0.0 if rested else statistics.load_sd**2)
    reset(gaussians, particle, SURGE, 0.0, 0.0 if rested else prior.surge_sd**2)
    variance = _RESTED_HYSTERESIS_VARIANCE if rested else prior.hysteresis_sd**2
    reset(gaussians, particle, HYSTERESIS_ERROR, 0.0 if rested else prior_mean, variance)
