"""What the circuit filter keeps, and what it believes before the first sample."""

import math
from enum import IntEnum
from typing import NamedTuple

from estimator.filters.belief import UNKNOWN_VARIANCE
from estimator.filters.circuit.gaussians import STATES, at, reset
from twin.arrays import Floats, Integers, Words
from twin.compiled import kernel

(
    SOC,
    OFFSET,  # what the current sensor reads too high, in C
    FADE,  # the model's capacity over the battery's, which also takes up the sensor's gain error
    GROWTH,  # the battery's resistance over the model's
    LOAD,  # the C-rate at which the battery was used before the first sample
    SURGE,  # how much more it was in the last minutes of that
    HYSTERESIS,  # how far hysteresis lies from the middle of the range that the counted charge leaves open
    BIAS,  # the two lasting parts of `twin.circuit.Errors`
    GAIN,
) = range(STATES)

STRATA = 6
"""Each hypothesis about the battery starts at this many states of charge."""
LOST_VARIANCE = 0.25**2
"""A particle this unsure of its SoC is placed afresh by the next voltage."""


class Prior(NamedTuple):
    """What is assumed of every battery: chances, standard deviations, and variances per second (`drift`).

    The values were searched for on the training logs of the three bundled models together, each log estimated with
    a model fitted without it. Age was imitated by overstating the capacity. The values for rest and for drift
    were set on weeks of simulated use.
    """

    aged_chance: float = 0.3
    poor_sensor_chance: float = 0.5
    rested_chance: float = 0.3
    full_chance: float = 0.1
    told_wrong_chance: float = 0.01
    parked_chance: float = 0.5
    told_sd: float = 0.002
    good_offset_sd: float = 0.004
    poor_offset_sd: float = 0.02
    fade_sd: float = 0.018
    growth_sd: float = 0.015
    aged_fade: float = 0.12
    aged_fade_sd: float = 0.05
    aged_growth: float = 0.17
    aged_growth_sd: float = 0.13
    aged_correlation: float = 0.7
    load_spread: float = 0.8  # times the model's usual spread of load
    load_memory_s: float = 600.0  # how long the load after the first sample says something of the load before
    surge_sd: float = 0.45
    surge_s: float = 150.0
    hysteresis_lean: float = 1.0
    hysteresis_sd: float = 0.4
    hysteresis_drift: float = 2e-7  # at rest, where a current too small to measure may move it
    resting_c_rate: float = 0.004
    working_c_rate: float = 0.05  # from here up, the model's error changes at its full pace
    resting_pace: float = 0.02  # and this is its pace at rest, where the same voltage says nothing new
    idle_s: float = 900.0  # for each such time at rest, a window's white noise counts once more
    most_idle: float = 200.0
    cell_bias_v: float = 0.003  # how far another cell of the type, or a sensor, lies from the fitted one
    soc_drift: float = 1e-10
    offset_drift: float = 2e-12
    fade_drift: float = 1e-11
    growth_drift: float = 1e-9
    aliasing: float = 0.5  # how far the current strays between slow samples, over how far it moves across them
    instant_aliasing: float = 4.0  # the variance of the current at one instant, over that of its mean
    sensor_v: float = 0.002
    change_noise: float = 0.5  # of the voltage's change from window to window, in units of the model's noise
    change_gain_sd: float = 0.25  # and as a share of that change
    upset_rate: float = 1e-8  # per second: the chance that the SoC, the offset or the health has jumped
    outlier_score: float = 9.0  # past this squared deviation, the tails of the voltage's density turn heavy
    split_sd: float = 0.01  # copies of a particle that is less sure than this share out its range of SoC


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
    prior: Prior


class Window(IntEnum):
    """Sums over the samples since the last correction. The means of the circuit's `terms` follow them."""

    SECONDS = 0
    CHARGE = 1  # in SoC of the model's capacity, less the estimated offset
    UNCOUNTED = 2  # the variance of the charge that passed unseen
    READINGS = 3  # samples with a voltage: the rest are sums over these
    VOLTAGE_V = 4
    CHARGE_SO_FAR = 5
    STEEPNESS = 6  # the slope of the kinetic drive against the current
    UNSEEN_C_RATE = 7  # the variance of the current about what the sample says
    TERMS = 8


class Shared(IntEnum):
    """What the particles have in common, and what they said at the last correction."""

    AGE_S = 0  # since the first sample, or the last long gap
    CHARGE = 1  # since then
    HYSTERESIS_MIDDLE = 2
    HYSTERESIS_REACH = 3  # half the width of its range
    SINCE_UPSET_S = 4
    LAST_C_RATE = 5
    SWING = 6  # the recent mean square of the current's change from sample to sample
    TEMPERATURE_C = 7
    TEMPERATURE_DOUBT_K = 8  # how far it lies outside the fitted range, or may lie from what is assumed
    GAIN_VARIANCE = 9
    SOC = 10
    BELOW = 11  # how far the interval reaches
    ABOVE = 12
    REGIME = 13
    FADE = 14
    GROWTH = 15
    OFFSET = 16
    HYSTERESIS = 17
    LAST_VOLTAGE_V = 18  # the last window's mean
    LAST_ALONG = 19  # and its surface SoC, counted from the SoC at the first sample
    IDLE_S = 20  # since the current was last at a working level


class Belief(NamedTuple):
    """All that one filter has learned."""

    gaussians: Floats
    weights: Floats
    regimes: Integers
    memory: Floats
    """The circuit's, for a cell that was rested at the first sample. Each particle adds its own LOAD and SURGE."""
    window: Floats
    last_terms: Floats
    """The last window's mean terms."""
    shared: Floats
    stream: Words


@kernel
def first_particles(statistics: Statistics, initial_soc: float, gaussians: Floats, weights: Floats) -> None:
    """Fill zeroed Gaussians, and weights in proportion. An `initial_soc` of NaN is unknown.

    With 48 or more particles, every mix of age, rest and sensor has its STRATA.
    """
    prior = statistics.prior
    for i in range(len(weights)):
        gaussian, hypothesis = gaussians[i], i // STRATA
        aged, rested, poor_sensor = hypothesis & 1 != 0, hypothesis & 2 != 0, hypothesis & 4 == 0
        weights[i] = prior.aged_chance if aged else 1.0 - prior.aged_chance
        weights[i] *= prior.rested_chance if rested else 1.0 - prior.rested_chance
        weights[i] *= prior.poor_sensor_chance if poor_sensor else 1.0 - prior.poor_sensor_chance
        gaussian[SOC], gaussian[at(SOC, SOC)] = initial_soc, prior.told_sd**2
        if math.isnan(initial_soc):
            gaussian[SOC], gaussian[at(SOC, SOC)] = 0.5, UNKNOWN_VARIANCE
        elif i % STRATA == STRATA - 1:
            gaussian[at(SOC, SOC)] = UNKNOWN_VARIANCE
            weights[i] *= prior.told_wrong_chance * (STRATA - 1)
        gaussian[at(OFFSET, OFFSET)] = (prior.poor_offset_sd if poor_sensor else prior.good_offset_sd) ** 2
        gaussian[FADE], gaussian[GROWTH] = 1.0 + aged * prior.aged_fade, 1.0 + aged * prior.aged_growth
        gaussian[at(FADE, FADE)] = (prior.aged_fade_sd if aged else prior.fade_sd) ** 2
        gaussian[at(GROWTH, GROWTH)] = (prior.aged_growth_sd if aged else prior.growth_sd) ** 2
        gaussian[at(FADE, GROWTH)] = aged * prior.aged_correlation * prior.aged_fade_sd * prior.aged_growth_sd
        gaussian[at(BIAS, BIAS)] = statistics.bias**2
        forget_past(statistics, gaussian, rested)


@kernel
def forget_past(statistics: Statistics, gaussian: Floats, rested: bool) -> None:
    """Give a particle the polarisation and hysteresis of a battery that has been resting, or of one in use."""
    prior = statistics.prior
    lean = prior.hysteresis_lean * statistics.load / math.hypot(statistics.load, statistics.load_sd)
    reset(gaussian, LOAD, 0.0 if rested else statistics.load, 0.0 if rested else statistics.load_sd**2)
    reset(gaussian, SURGE, 0.0, 0.0 if rested else prior.surge_sd**2)
    reset(gaussian, HYSTERESIS, 0.0 if rested else lean, 0.6 if rested else prior.hysteresis_sd**2)
