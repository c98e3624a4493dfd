"""What the firmware assumes of every battery. scripts/tune_firmware.py fits these.

A current is a C-rate. The defaults are a fitted model's, and the constants that a variant has no use for keep them.
"""

from typing import NamedTuple

from twin.models.circuit import CircuitModel
from twin.models.model import Model


class Tuning(NamedTuple):
    """The constants that the C reads. An export carries the comments of `MEANINGS`."""

    count_walk: float = 0.0016
    count_error: float = 0.0019
    parked_walk: float = 0.0035
    drain_sd: float = 3e-4
    aliasing: float = 0.19
    offset_walk: float = 1e-4
    capacity_walk: float = 0.0013
    resistance_walk: float = 0.012
    hysteresis_walk: float = 0.17
    resting_c_rate: float = 0.0055
    resting_pace: float = 0.0068
    detail_soc: float = 0.086
    pattern_charge: float = 29.0
    white: float = 1.9
    short_windows: float = 1.6
    idle_doubt: float = 27.0
    unsettled: float = 0.49
    instant_aliasing: float = 0.57
    sensor_v: float = 0.0024
    cell_bias_v: float = 0.0017
    chord: float = 2.5
    bend: float = 2.4
    outlier_score: float = 10.0
    tempering: float = 0.91
    moved_chance: float = 0.2
    lost_chance: float = 0.01
    full_chance: float = 0.11
    rested_chance: float = 0.34
    charged_sd: float = 0.009
    load_carry: float = 0.15
    load_spread: float = 0.85
    load_share: float = 0.055
    surge_share: float = 0.64
    hysteresis_sd: float = 0.2
    full_sd: float = 0.005
    full_score: float = 4.0
    owner_top: float = 0.21
    owner_top_sd: float = 0.76
    bound_margin: float = 0.0042
    near: float = 0.1
    least_reach: float = 0.002


MEANINGS = {
    "count_walk": "",
    "count_error": "of the SoC, over one capacity of charge",
    "parked_walk": "which in a sleep grows with the time itself",
    "drain_sd": "of the C-rate that flows while the sensor reads zero",
    "aliasing": "how far the current strays between slow samples, over how far it moves across them",
    "offset_walk": "",
    "capacity_walk": "and over one capacity of charge",
    "resistance_walk": "",
    "hysteresis_walk": "",
    "resting_c_rate": "a smaller current may be the sensor's error",
    "resting_pace": "lasting errors change at this share of their rate while nothing flows",
    "detail_soc": "the charge over which the fine error of a family's curve changes,",
    "pattern_charge": "and over which its main patterns do",
    "white": "the voltage's white noise, over the model's noise",
    "short_windows": "a short window has at most so many times its variance,",
    "idle_doubt": "and so has one of a long rest, whose readings are all alike",
    "unsettled": "the error of the quick branches just after a start, as a share of the load's voltage",
    "instant_aliasing": "as `aliasing`, for the current at one instant",
    "sensor_v": "",
    "cell_bias_v": "how far another cell of the type lies from the fitted one",
    "chord": "the square of its half length, in standard deviations of the SoC",
    "bend": "the variance that the curve's bend adds, over its square",
    "outlier_score": "past this squared deviation, the tails turn heavy",
    "tempering": "the power of a voltage's likelihood in the weights",
    "moved_chance": "that the SoC moves in a sleep, until this battery's habit is known,",
    "lost_chance": "and at any other time",
    "full_chance": "that a battery which may be anywhere is full,",
    "rested_chance": "or else at rest",
    "charged_sd": "of the SoC that a charger leaves",
    "load_carry": "how much of the first current was flowing before it",
    "load_spread": "the standard deviation of that load, over the model's usual one,",
    "load_share": "and over the first current",
    "surge_share": "how far one branch strays from that load",
    "hysteresis_sd": "after that load",
    "full_sd": "of the SoC at the end of a charge",
    "full_score": "past this squared deviation from full, the count was lost",
    "owner_top": "of what a low charging voltage leaves unfilled, the part that the owner counts",
    "owner_top_sd": "",
    "bound_margin": "how far the SoC may pass an end",
    "near": "particles within this squared distance merge",
    "least_reach": "of the interval, beyond the posterior's",
}


class Prior(NamedTuple):
    """The constants that shape the first particle and the tables. Those that name a model's field multiply it."""

    capacity: float = 0.93  # over the model's, or over a family's usual health
    capacity_sd: float = 0.09
    most_capacity: float = 2.0
    offset_sd: float = 0.016
    resistance: float = 1.15
    resistance_sd: float = 0.26
    bias: float = 0.8
    bias_s: float = 0.82
    gain: float = 1.3
    gain_s: float = 0.78
    capacity_hold: float = 0.0  # the part of its correction that a state does not take
    offset_hold: float = 0.0
    # For a fitted model: a battery that is still as it was then, and a good sensor.
    new_chance: float = 0.72
    new_capacity_sd: float = 0.016
    new_resistance_sd: float = 0.025
    good_chance: float = 0.65
    good_offset_sd: float = 0.0045
    # For a model with a spread.
    patterns: float = 0.83
    pattern_hold: float = 0.33
    detail: float = 1.15
    level: float = 1.25
    slow: float = 0.8
    ageing: float = 0.085  # the usual loss of lithium, and its standard deviation
    top_sd: float = 0.0086  # of the SoC that a charger has left in a sleep


class Assumptions(NamedTuple):
    """Both."""

    tuning: Tuning
    prior: Prior


FITTED = Assumptions(Tuning(), Prior())
FAMILY = Assumptions(
    Tuning(
        count_walk=0.0024,
        count_error=0.0049,
        aliasing=0.13,
        capacity_walk=0.0028,
        resistance_walk=0.045,
        resting_pace=0.014,
        short_windows=4.5,
        cell_bias_v=0.0035,
        chord=2.0,
        bend=1.5,
        outlier_score=8.6,
        tempering=0.35,
        moved_chance=0.41,
        full_chance=0.47,
        rested_chance=0.39,
        charged_sd=0.012,
        load_carry=0.62,
        load_spread=0.27,
        load_share=0.4,
        surge_share=0.76,
        hysteresis_sd=0.76,
        bound_margin=0.017,
        least_reach=0.0045,
    ),
    Prior(
        capacity=0.95,
        capacity_sd=0.12,
        most_capacity=1.15,  # cells hardly pass their rating, but a curve flatter than the family's makes it seem so
        offset_sd=0.0031,
        resistance=1.2,
        resistance_sd=0.095,
        bias_s=1.0,
        gain=1.0,
        gain_s=1.2,
        capacity_hold=0.59,
        offset_hold=0.1,
    ),
)
LEARNED = Assumptions(FAMILY.tuning, FAMILY.prior._replace(capacity=1.0, resistance=1.0))
"""For a model that was learned from one battery, and so is of that battery as it then was."""
LINEAR = Assumptions(
    Tuning(white=1.5, tempering=0.3),
    Prior(
        capacity=1.0,
        capacity_sd=0.03,
        offset_sd=0.01,
        bias=1.0,
        bias_s=2.0,
        gain=1.5,
        gain_s=2.0,
        capacity_hold=0.9,
        offset_hold=0.9,
    ),
)
"""Round numbers from a coarse grid over the script's loss, which is too rough here for its search."""


def assumptions_for(model: Model) -> Assumptions:
    """Those that suit a model."""
    if not isinstance(model, CircuitModel):
        return LINEAR
    return FITTED if model.spread is None else LEARNED if model.spread.learned_soc else FAMILY
