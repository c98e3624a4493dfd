"""All that the circuit filter keeps. A checkpoint stores these names, so a field may be added anywhere."""

from enum import IntEnum
from typing import NamedTuple

from twin.arrays import Floats, Words

STATE_NAMES: list[str] = []
"""Of the states in each particle's Gaussian, which the package explains. The knots of a family's curve follow them."""


def _state(name: str) -> int:
    STATE_NAMES.append(name)
    return len(STATE_NAMES) - 1


PLACE, OFFSET, DRAIN, HYSTERESIS = map(_state, ("place", "offset", "drain", "hysteresis"))
GAIN, BIAS, DETAIL = map(_state, ("gain", "bias", "detail"))
BRANCHES = 3
"""So many of the slowest RC branches may hold a current that the filter has not seen."""
FIRST_BRANCH = min(_state(f"branch_{number}") for number in range(BRANCHES))
FIRST_TRAIT = len(STATE_NAMES)
"""The states from here on describe the battery, and change only as it ages."""
EMPTY, FULL, WEAR, LIMIT = map(_state, ("empty", "full", "wear", "limit"))
CAPACITY, RESISTANCE, COLD, STEP = map(_state, ("capacity", "resistance", "cold", "step"))
FIRST_SHAPE = len(STATE_NAMES)
"""Those from here on give the shape of its voltage over a cycle."""
SLOW, LOW, LAG, WIDTH = map(_state, ("slow", "low", "lag", "width"))
FIRST_KNOT = len(STATE_NAMES)

FULL_SOC, EMPTY_SOC = 0.95, 0.08
"""A battery that is known to lie beyond one of these has been seen at that end."""

SOUND, REVERSED, BLIND = range(3)
"""What the current sensor can be."""
PARKED, USED, CHARGED, TO_LIMIT, ELSEWHERE = range(5)
OUTCOMES = 5
"""What can have happened in a gap."""
NO_GAP, SHORT_GAP, LONG_GAP, TAPER = range(4)
"""The occasions with habits of their own. The first is a voltage that jumps between two samples."""
HABIT_MEMORY = 0.97
"""The share of a habit that is left after each occasion."""


class Mark(IntEnum):
    """A particle's discrete state, and what its path of such states has been. Merging averages them."""

    SENSOR = 0
    SWAPPED = 1  # 1 from a swap until it has been told
    RECHARGED = 2  # the same for a charge in a gap,
    GAINED = 3  # with the SoC that it brought
    EVIDENCE = 4  # the logarithm of what revisits have lately done to its weight
    HABITS = 5  # a fading count of each outcome, on each occasion
    REGIMES = 5 + 4 * OUTCOMES  # the chance of each of the model's regimes


class Particles(NamedTuple):
    """Weighted Gaussians. Those in use come first, and the rest have no weight."""

    weights: Floats
    means: Floats  # [particle, state]
    covariances: Floats  # [particle, state, state], in single precision
    marks: Floats  # [particle, Mark]


class Window(IntEnum):
    """Sums over the samples since the last correction."""

    SECONDS = 0
    CHARGE = 1  # in capacities of the model, less the estimated offset
    UNCOUNTED = 2  # the variance of the charge that passed unseen
    ZERO_S = 3  # the time in which the current read exactly zero, and so had no offset
    STILL_S = 4  # and in which it read the same as before
    READINGS = 5  # samples with a voltage: the rest are sums over these
    VOLTAGE_V = 6
    CHARGE_SO_FAR = 7
    UNSEEN_C_RATE = 8  # the variance of the current about what the sample says
    MODEL_V = 9  # the model's overpotential and the measured one, with their squares and their product
    FOUND_V = 10
    MODEL_V2 = 11
    FOUND_V2 = 12
    PRODUCT_V2 = 13
    REST_V = 14  # and the rest voltage that was taken from the measured one
    REST_V2 = 15


class Shared(IntEnum):
    """What the particles have in common."""

    AGE_S = 0  # since the first sample, or the last gap
    STARTED = 1  # 1 once a voltage has placed the battery
    GAP_S = 2  # of a gap that no voltage has yet followed
    GAP_SD = 3  # of the SoC, if the battery went on being used in it
    GAP_CHARGE = 4  # counted since it ended
    SINCE_JUMP_S = 5  # since jumps were last proposed
    MISFITS = 6  # the windows since then whose voltage the particles did not expect
    FOLLOWS_ON = 7  # above 0 while the last voltage is recent, and nothing has been set since
    NEWS_S = 8  # since a gap or a jump was last branched on
    READING = 9  # the last, as a C-rate
    SWING = 10  # the recent mean square of the current's change from sample to sample
    MEAN_SQUARE_C_RATE = 11
    COUNTED_S = 12  # the time that this mean covers
    TEMPERATURE_C = 13
    TEMPERATURE_DOUBT_K = 14  # how far it lies outside the fitted range, or may lie from what is assumed
    GAIN_VARIANCE = 15
    RESIDUAL_V = 16  # this and the next at the last voltage
    OVERPOTENTIAL_V = 17
    SEEN_IN = 18  # 1 if the sensor has read a charge since it last stood still,
    SEEN_OUT = 19  # and a discharge
    STILL_AT_ZERO = 20  # 1 if it stood at zero, as one that works one way does
    STEADY_V = 21  # the voltage that a charger is holding
    STEADY_S = 22
    PEAK_C_RATE = 23  # the most current at that voltage
    TAPERED_C_RATE = 24  # the current at which this taper last counted; zero before
    KNEE_V = 25  # the rest voltage at which this visit to the knee last counted; zero between visits
    FLOAT_S = 26  # how long it has floated
    IDLE_S = 27  # since the battery was last at work
    FULL_SEEN = 28  # 1 once the battery is known to have been full,
    EMPTY_SEEN = 29  # and empty
    LOWEST_SOC = 30  # the range over which it has been used
    HIGHEST_SOC = 31
    REVISITED = 32  # the charge that has passed since that range last grew
    LEARNED = 33  # 1 once that is enough to call its model its own
    GUESSED_CAPACITY_SD = 34  # as a share, before anything was known
    END_SD = 35  # of the SoC when this visit to an end was last told; zero between visits
    SCATTER_V2 = 36  # the recent mean square of the residual's change from sample to sample
    STRANDED = 37  # the SoC that was left in the bulk when the voltage last collapsed
    TOLD = 38  # 1 once the owner has said what the SoC is
    INFORMED = 39  # 1 once the capacity has been more than a guess
    SINCE_FULL = 40  # the charge that has passed since the battery was last seen there
    SINCE_EMPTY = 41
    STUCK = 42  # as `Input.STUCK`


class Summary(IntEnum):
    """What the particles said at the last correction. From `PLACE` on, it is what the likeliest one said."""

    SOC = 0
    BELOW = 1  # how far the interval reaches
    ABOVE = 2
    SOC_PER_CHARGE = 3
    CAPACITY = 4  # over the model's
    CAPACITY_LOW = 5
    CAPACITY_HIGH = 6
    OFFSET = 7
    OFFSET_SD = 8
    DRAIN = 9
    DRAIN_SD = 10
    REVERSED = 11  # the chance of that
    BLIND = 12
    PLACE = 13  # on the model's curve
    LEVEL_V = 14
    SLOPE_V = 15  # of that curve
    RESISTANCE = 16
    SLOW = 17
    LAG = 18
    HYSTERESIS = 19
    ENERGY = 20  # in the charge that is left, over what the model's curve gives
    SIGN = 21
    REGIME = 22
    LOW = 23  # these three as in `Output`
    EMPTY_PLACE = 24
    RESISTANCE_SD = 25


class Belief(NamedTuple):
    """All that one filter has learned."""

    particles: Particles
    memory: Floats
    """The circuit's, for a cell that was rested at the first sample. Each particle adds its own branches."""
    window: Floats
    window_terms: Floats
    """The sums of the circuit's `terms` over the window."""
    shared: Floats
    summary: Floats
    stream: Words
