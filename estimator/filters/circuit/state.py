"""All that the circuit filter keeps. A checkpoint stores these names, so a field may be added anywhere."""

from enum import IntEnum
from typing import NamedTuple

from estimator.filters.circuit.gaussians import Gaussians
from twin.arrays import Floats, Integers, Words

STATE_NAMES: list[str] = []
"""Of the states in each particle's Gaussian. The knots of a family's curve follow them."""


def _state(name: str) -> int:
    STATE_NAMES.append(name)
    return len(STATE_NAMES) - 1


SOC = _state("soc")
OFFSET = _state("offset")  # what the current sensor reads too high, in C
FADE = _state("fade")  # the model's capacity over the battery's, which also takes up the sensor's gain error
GROWTH = _state("growth")  # the battery's resistance over the model's
LOAD = _state("load")  # the C-rate at which the battery was used before the first sample
SURGE = _state("surge")  # how much more it was in the last minutes of that
HYSTERESIS_ERROR = _state("hysteresis")  # its distance from the middle of the range that the count leaves open
BIAS = _state("bias")  # this and the next are the lasting parts of `twin.models.circuit.Errors`
GAIN = _state("gain")
DRAIN = _state("drain")  # the C-rate that flows while the current reads exactly zero
FITTED_STATES = len(STATE_NAMES)
"""A model that was fitted to the battery has only the states so far."""
SLOW_GROWTH = _state("slow_growth")  # what the slow branches have on top of GROWTH
HYSTERESIS_GROWTH = _state("hysteresis_growth")  # the battery's hysteresis over the model's, less one
COUNTED_SOC = _state("counted_soc")  # the SoC by counting from end to end, which no voltage moves
KNEE = _state("knee")  # how far the knee at empty lies from the model's, in standard deviations
FIRST_KNOT = len(STATE_NAMES)


class Window(IntEnum):
    """Sums over the samples since the last correction."""

    SECONDS = 0
    CHARGE = 1  # in SoC of the model's capacity, less the estimated offset
    UNCOUNTED = 2  # the variance of the charge that passed unseen
    ZERO_S = 3  # the time in which the current read exactly zero, and so had no offset
    READINGS = 4  # samples with a voltage: the rest are sums over these
    VOLTAGE_V = 5
    CHARGE_SO_FAR = 6
    STEEPNESS = 7  # the slope of the kinetic drive against the current
    UNSEEN_C_RATE = 8  # the variance of the current about what the sample says


class Shared(IntEnum):
    """What the particles have in common, and what they said at the last correction."""

    AGE_S = 0  # since the first sample, or the last long gap
    CHARGE = 1  # since then
    UNSEEN_S = 2  # how long the battery may have been used before then
    HYSTERESIS_MIDDLE = 3
    HYSTERESIS_REACH = 4  # half the width of its range
    SINCE_JUMP_S = 5
    LAST_C_RATE = 6
    SWING = 7  # the recent mean square of the current's change from sample to sample
    MEAN_SQUARE_C_RATE = 8
    COUNTED_S = 9  # the time that this mean covers
    GAPS = 10  # a fading count of long gaps
    IDLE_S = 11  # since the current was last at a working level
    TEMPERATURE_C = 12
    TEMPERATURE_DOUBT_K = 13  # how far it lies outside the fitted range, or may lie from what is assumed
    GAIN_VARIANCE = 14
    LAST_VOLTAGE_V = 15  # the last window's mean
    LAST_ALONG = 16  # and its surface SoC, counted from the SoC at the first sample
    SOC = 17
    BELOW = 18  # how far the interval reaches
    ABOVE = 19
    REGIME = 20
    FADE = 21
    FADE_SD = 22
    GROWTH = 23
    SLOW_GROWTH = 24
    OFFSET = 25
    HYSTERESIS = 26  # times its growth
    SHIFT = 27  # of a family's curve, at this SoC
    LEVEL_V = 28
    DETAIL_V = 29  # the standard deviation of what its knots cannot follow
    GROWTH_SD = 30
    SLEW = 31  # what is still added to the reported SoC, so that a new model makes no jump
    MISFIT = 32  # see `unlike`
    FINEST_C_RATE = 33  # the smallest current that has been read, other than zero
    ZERO_S = 34  # how long it has read exactly zero; negative once that has been taken into account


class Charger(IntEnum):
    """What `ends` has seen of full and empty."""

    STEADY_V = 0  # the voltage that is being held
    STEADY_S = 1
    PEAK_C_RATE = 2  # the most current at that voltage
    C_RATE = 3  # the last
    RESTED_S = 4  # how long the current has been small
    PAST_END = 5  # samples in a row beyond the voltage of an end
    PAST_END_S = 6
    TOP_V = 7  # the highest at which the battery has been full
    END_SOC = 8  # the last measurement of this visit to an end
    END_SD = 9  # the standard deviation of its best; zero between visits
    SINCE_END_S = 10
    FROM_SOC = 11  # the last measurement of the visit before


class Belief(NamedTuple):
    """All that one filter has learned."""

    gaussians: Gaussians
    weights: Floats
    regimes: Integers
    used_gaps: Floats
    """Each particle's fading count of the gaps in which it takes the battery to have been used."""
    memory: Floats
    """The circuit's, for a cell that was rested at the first sample. Each particle adds its own LOAD and SURGE."""
    window: Floats
    window_terms: Floats
    """The sums of the circuit's `terms` over the window."""
    last_terms: Floats
    """The last window's mean terms."""
    shared: Floats
    charger: Floats
    stream: Words
