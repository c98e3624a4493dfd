"""The model's constants: what is assumed of every battery, and what its model file says of this one."""

import math
from typing import NamedTuple

import numpy as np

from estimator.filters.circuit.state import STATE_NAMES
from twin.arrays import Floats
from twin.models.circuit import CircuitModel

_UNLEARNED_DETAIL = 0.35  # of a family's usual shift, the share that its two main patterns leave


class Prior(NamedTuple):
    """Currents are C-rates, and a SoC runs from 0 to 1. scripts/tune.py fits these, and the defaults are a family's.

    A capacity or a resistance is the logarithm of its ratio to the model's. A `rate` is a chance for each day. A `walk`
    is the standard deviation that a state gains in a day, or over one capacity of charge if it says so.
    """

    # The battery and its sensor. A standard deviation comes beside the one that the family states.
    aged_chance: float = 0.38
    new_capacity: float = 0.03
    new_capacity_sd: float = 0.026
    new_resistance_sd: float = 0.0
    aged_capacity: float = -0.18
    aged_capacity_sd: float = 0.077
    aged_resistance: float = 0.28
    aged_resistance_sd: float = 0.0
    aged_correlation: float = 0.31  # of a lost capacity with a grown resistance
    lithium_share: float = 0.9  # of the lost capacity, the part that is lost lithium and so changes the curve's shape
    lithium_share_sd: float = 0.4
    misrated_chance: float = 0.04  # that the rating or the sensor's scale is wrong, or the battery worn out
    misrated_loss: float = 0.26
    misrated_sd: float = 0.35
    poor_sensor_chance: float = 0.37
    good_offset_sd: float = 0.00096
    poor_offset_sd: float = 0.0041
    drain_sd: float = 0.00025
    cold_sd: float = 0.016  # for each kelvin
    low_sd: float = 0.55  # of the resistance near empty
    step_sd: float = 0.4  # of the resistance that steps of the current show, against the lasting one
    lag_sd: float = 0.31
    lag_power: float = 0.32  # diffusion lags as this power of the resistance
    # Where it is at the first sample, and what it has been doing.
    told_sd: float = 0.002
    told_wrong_chance: float = 0.01
    rested_chance: float = 0.37
    full_chance: float = 0.27
    load_carry: float = 0.59  # how much of the first current was flowing before it
    load_memory_s: float = 800.0
    load_spread: float = 0.34  # the standard deviation of that load, over the one in the model's `usage`
    load_share: float = 0.33  # and over the first current
    surge_share: float = 0.56  # how far one branch strays from that load
    hysteresis_sd: float = 0.69
    # Drift.
    count_walk: float = 0.0022
    count_walk_per_charge: float = 0.0044
    aliasing: float = 0.14  # how far the current strays between slow samples, over how far it moves across them
    offset_walk: float = 5.8e-05
    capacity_walk: float = 0.0012
    capacity_walk_per_charge: float = 0.003
    resistance_walk: float = 0.039
    knot_walk_per_charge: float = 0.016  # over the family's standard deviation
    hysteresis_walk: float = 0.14
    # The voltage's errors.
    white: float = 1.9  # over the model's `noise_v`
    short_windows: float = 4.0  # a short window has at most so many times the variance
    instant_aliasing: float = 0.51  # as `aliasing`, for the current at one instant
    sensor_v: float = 0.0024
    cell_bias_v: float = 0.0  # how far another cell of the type lies from the fitted one
    resting_pace: float = 0.015  # lasting errors change at this share of their rate while nothing flows
    detail_soc: float = 0.1  # the charge over which the curve's fine error changes
    detail_v: float = 0.13  # and the voltage
    white_detail: float = 1.0  # what is new of it in each window, as a share
    visits: float = 3.5  # after so many passes over the same range, more of them are revisits
    adrift_charge: float = 6.0  # and after this much charge without one of the ends, they leave the curve alone
    settled_s: float = 1800.0  # a longer rest says no more of the battery itself
    idle_doubt: float = 0.0  # and its readings have up to so many times more variance, as they are all alike
    step_noise: float = 0.2  # of the resistance that one window's steps show, as a share
    outlier_score: float = 10.0  # past this squared deviation, the tails turn heavy
    tempering: float = 0.67  # the power of a voltage's likelihood in the weights, as its errors are not the model's
    # Gaps: the chances of a logger's first, and how many gaps they are worth.
    charged_chance: float = 0.27
    limit_chance: float = 0.07
    elsewhere_chance: float = 0.057
    swap_chance: float = 0.017
    habit_weight: float = 3.5
    limit_soc: float = 0.82  # where owners' limits lie
    limit_sd: float = 0.071
    charged_sd: float = 0.011  # of the SoC that a charger leaves
    parked_walk: float = 0.0035
    # Ends.
    taper_chance: float = 0.9  # that a taper is at full or at the limit
    taper_limit_chance: float = 0.12
    taper_habit_weight: float = 0.31
    new_top_chance: float = 0.099  # that a charger has been turned up
    float_s: float = 1100.0  # a cell whose voltage rises steeply at full stays up there this long only when full
    full_sd: float = 0.005
    knee_chance: float = 0.67  # that a collapse is the knee
    knee_soc: float = 0.03  # of the surface, at the top of the knee
    knee_margin: float = 0.91  # a collapse must be deeper than this share of the overpotential
    knee_lead: float = 0.8  # the bulk then holds this share of what diffusion would leave there
    knee_lead_error: float = 0.28
    empty_sd: float = 0.013
    # Where the owner puts the ends, which no voltage can tell.
    owner_sd: float = 0.017  # of empty
    owner_share: float = 0.38  # of the charge that a load strands, the part that the owner does not count
    owner_share_sd: float = 0.53
    owner_top: float = 0.21  # of what a low charging voltage leaves unfilled, the part that the owner counts
    owner_top_sd: float = 0.53
    # Jumps.
    lost_rate: float = 1e-3  # of the count
    lost_sd: float = 0.23
    offset_rate: float = 1e-3
    drain_rate: float = 1e-2
    capacity_rate: float = 1e-2
    capacity_jump: float = 0.6  # up or down
    capacity_jump_sd: float = 0.12
    resistance_rate: float = 1e-2
    reversed_rate: float = 1e-3
    blind_rate: float = 0.05
    blind_sd: float = 0.08  # of the current that a blind sensor misses
    blind_soc_sd: float = 0.05  # the error of a SoC that rests on a current read off the voltage
    blind_s: float = 3000.0  # and how long that stays the same
    mended_rate: float = 0.3
    # The algorithm.
    near: float = 0.1  # particles within this Bhattacharyya distance merge
    bound_margin: float = 0.019  # how far the SoC may pass an end


FAMILY_PRIOR = Prior()
LEARNED_PRIOR = Prior(aged_chance=0.4, new_capacity=0.0, low_sd=0.1, white=1.0)
"""For a model with a spread that was learned from one battery as it then was, and may be used for a more worn one."""
FITTED_PRIOR = Prior(
    aged_chance=0.22,
    new_capacity=0.0,
    new_capacity_sd=0.016,
    aged_capacity=-0.11,
    aged_capacity_sd=0.059,
    aged_resistance=0.3,
    new_resistance_sd=0.012,
    aged_resistance_sd=0.11,
    aged_correlation=0.75,
    misrated_chance=0.001,
    poor_sensor_chance=0.27,
    good_offset_sd=0.0059,
    poor_offset_sd=0.016,
    drain_sd=5e-4,
    cold_sd=0.0,
    low_sd=0.0,
    step_sd=0.035,
    lag_sd=0.02,
    lag_power=0.0,
    rested_chance=0.39,
    full_chance=0.09,
    load_carry=0.14,
    load_memory_s=1000.0,
    load_spread=0.7,
    load_share=0.0,
    surge_share=0.77,
    hysteresis_sd=0.2,
    count_walk=0.0014,
    count_walk_per_charge=0.0012,
    aliasing=0.16,
    capacity_walk_per_charge=0.001,
    resistance_walk=0.012,
    white=1.25,
    short_windows=1.3,
    instant_aliasing=0.83,
    cell_bias_v=0.0031,
    swap_chance=0.002,
    resting_pace=0.0043,
    step_noise=0.45,
    outlier_score=9.8,
    tempering=1.0,
    idle_doubt=30.0,
    capacity_rate=1e-5,
    lost_rate=1e-4,
    bound_margin=0.0044,
)


class Statistics(NamedTuple):
    """The random part of a model, and the prior, as kernels take them. The names are those of the model's file."""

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
    taper_v: float  # NaN if full is not recognised by its voltage
    knee_v: tuple[float, float]  # the rest voltages at empty and at the top of the knee; NaN if it is not known
    steep_at_full: bool
    has_curve: bool  # whether the knots are states
    learns: bool  # and whether each is free, or the curve only shifts and stretches as a whole
    states: int
    ages: Floats  # a row for each: the factor, value and variance of a measurement, which the module `ages` explains
    prior: Prior


class Age(NamedTuple):
    """A battery's capacity and resistance, as logarithms of their ratios to the model's."""

    chance: float
    capacity: float
    capacity_sd: float
    resistance: float
    resistance_sd: float
    correlation: float  # of a smaller capacity with a larger resistance
    lost: float  # of that capacity, by ageing


def ages_of(model: CircuitModel, prior: Prior) -> list[Age]:
    """New, aged and misrated."""
    spread, rated = model.spread, 1.0 - prior.misrated_chance
    usual, scatter = (math.log(spread.health), spread.resistance) if spread else (0.0, 0.0)
    new_sd = math.hypot(prior.new_capacity_sd, spread.health_sd / spread.health if spread else 0.0)
    new = usual + prior.new_capacity, new_sd, 0.0, math.hypot(scatter, prior.new_resistance_sd)
    aged = usual + prior.aged_capacity, math.hypot(new_sd, prior.aged_capacity_sd)
    grown = prior.aged_resistance, math.hypot(scatter, prior.aged_resistance_sd), prior.aged_correlation
    misrated = usual - prior.misrated_loss, prior.misrated_sd
    return [
        Age(rated * (1.0 - prior.aged_chance), *new, 0.0, 0.0),
        Age(rated * prior.aged_chance, *aged, *grown, prior.new_capacity - prior.aged_capacity),
        Age(prior.misrated_chance, *misrated, 0.0, math.hypot(scatter, prior.misrated_sd), 0.5, 0.0),
    ]


def _as_measurements(ages: list[Age]) -> Floats:
    """Each age's share of the prior over the one Gaussian that stands for all, as a factor on a normal density."""
    chances, means, deviations = np.array(ages)[:, :3].T
    chances = chances / chances.sum()
    means = means - chances @ means
    whole = chances @ (means**2 + deviations**2)
    means, variances = means / math.sqrt(whole), np.minimum(deviations**2 / whole, 0.98)
    noises = variances / (1.0 - variances)
    scales = chances * np.exp(0.5 * means**2 / (1.0 - variances)) / np.sqrt(1.0 - variances)
    return np.column_stack([scales, means / (1.0 - variances), noises])


def state_names(model: CircuitModel) -> list[str]:
    """The states of a filter with this model."""
    shifts, levels = (model.spread.shift_soc, model.spread.level_soc) if model.spread else ((), ())
    return [*STATE_NAMES, *(f"shift_{soc:g}" for soc in shifts), *(f"level_{soc:g}" for soc in levels)]


def statistics_of(model: CircuitModel, prior: Prior | None, learn: bool) -> Statistics:
    """Without a prior, the one that suits the model."""
    errors, usage, spread, ends, none = model.errors, model.usage, model.spread, model.settled_ends, np.zeros(0)
    prior = prior or (FITTED_PRIOR if not spread else LEARNED_PRIOR if spread.learned_soc else FAMILY_PRIOR)
    ocv_v = model.room_ocv_v.tolist()
    has_knee = ends is not None and ends.knee_v > 0.5 * ocv_v[0]
    return Statistics(
        model.transition,
        model.regime_resistance,
        model.regime_noise,
        model.step_s,
        errors.bias,
        errors.bias_s,
        errors.gain,
        errors.gain_s,
        max(errors.interval_scale, 1.0),  # the interval is never narrower than the posterior
        usage.c_rate,
        usage.c_rate_sd,
        usage.duration_s,
        model.soc_range,
        model.temperature_range_c or (-math.inf, math.inf),
        spread.shift_soc if spread else none,
        spread.level_soc if spread else none,
        np.r_[spread.shift_covariance.diagonal(), spread.level_covariance_v2.diagonal()] if spread else none,
        math.hypot(
            spread.detail,
            0.0 if learn else _UNLEARNED_DETAIL * math.sqrt(np.median(spread.shift_covariance.diagonal())),
        )
        if spread
        else 0.0,
        ends.taper_v if ends else math.nan,
        (ocv_v[0], ocv_v[round(prior.knee_soc * (len(ocv_v) - 1))]) if has_knee else (math.nan, math.nan),
        bool(ends and ends.wall),
        spread is not None,
        learn and spread is not None,
        len(state_names(model)),
        _as_measurements(ages_of(model, prior)[:2]) if spread else np.array([[1.0, 0.0, 1e8]]),
        prior,
    )
