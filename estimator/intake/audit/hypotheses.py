"""The challengers: what each takes to have changed, its handicap, and how it takes over."""

import math
from enum import IntEnum

import numpy as np

from estimator.derived.gauge import GaugeColumn, read
from estimator.filters.circuit.gaussians import at, reset
from estimator.intake.audit.state import (
    FADE,
    FLOW,
    GROWTH,
    LEVEL,
    POLARISATION,
    SHIFT,
    SOC,
    STEADY,
    Cause,
    Trait,
    gaussians_of,
    traits_of,
)
from estimator.records import Record
from twin.arrays import Floats
from twin.kernels import inline, kernel

HANDICAP = 10.0
"""The logarithm of the odds against a fault beginning at any one time."""
_GAP_HANDICAP = 3.0  # of a jump in the SoC after a long gap, in which one is likely
_SECOND_FAULT_HANDICAP = 12.0  # the least of a fault that would replace another
_SLACK = 3.0  # how far below its handicap a challenger may fall before it starts again
_PATIENCE_S = 43_200.0  # after this, one that has gained nothing starts again too
_SCALE_SD = 0.15  # of a scale about its recipe's, as a share: half the step from one recipe to the next
_SCALED_GROWTH_SD = 0.1  # the least that the resistance is off by with it, as a share
_KNOWN_FADE_SD, _KNOWN_STEADY_SD = 0.05, 0.002  # of the capacity and the offset (C-rate) from before a fault
_FREEDOM = 8.0  # of the Student distribution of a voltage that places a SoC
_PLACED_MARGIN = 2.0  # on the variance of that SoC, as the same voltage then updates it too
GROWTH_SD = 0.6
"""Of the resistance at the start and after a jump, as a share."""
SOC_JUMP, RESISTANCE_JUMP, FLIP = -1, -2, -3
"""Changes that keep the holder's view of the sensor: in the SoC, in the resistance, and in an unsigned current."""


class Recipe(IntEnum):
    """The columns of `RECIPES`."""

    CHANGE = 0  # a `Cause`, or one of the three above
    HANDICAP = 1
    GAIN = 2
    STEADY = 3  # the mean of that state, as a C-rate, and its standard deviation
    STEADY_SD = 4


# Each fault has a few recipes, a factor of two or three apart, from which its Gaussian finds the size.
# The handicap is larger for a fault that is rarer, or that an error of the curve imitates better.
RECIPES = np.array(
    [
        (Cause.NONE, 0.0, 1.0, 0.0, 0.0),  # the holder
        (SOC_JUMP, HANDICAP, 1.0, 0.0, 0.0),
        (RESISTANCE_JUMP, HANDICAP, 1.0, 0.0, 0.0),
        (FLIP, 3.0, 1.0, 0.0, 0.0),
        (Cause.NONE, 6.0, 1.0, 0.0, 0.0),
        (Cause.REVERSED, 14.0, -1.0, 0.0, _KNOWN_STEADY_SD),  # its steps are watched too, and say more
        (Cause.BLIND, HANDICAP, 1.0, -0.03, 0.015),
        (Cause.BLIND, HANDICAP, 1.0, 0.05, 0.03),
        *((Cause.DRAIN, 5.0, 1.0, -c_rate, 0.4 * c_rate) for c_rate in (0.0015, 0.005)),
        *((Cause.OFFSET, 8.0, 1.0, c_rate, 0.35 * abs(c_rate)) for c_rate in (-0.03, -0.01, 0.01, 0.03)),
        *((Cause.SCALE, 8.0, gain, 0.0, 0.0) for gain in (1.45, 2.0)),
        *((Cause.SCALE, 11.0, gain, 0.0, 0.0) for gain in (0.34, 0.5, 0.7)),
        *((Cause.SCALE, 15.0, gain, 0.0, 0.0) for gain in (0.1, 0.2, 3.0, 5.0, 10.0)),
    ]
)
JUMPED, RESISTIVE, FLIPPED, SOUND, REVERSED, BLIND = range(1, 7)
"""The places of six recipes."""
OUT = -2000.0
"""The score of a challenger that must start again."""


@inline
def cause_of(slot: int) -> float:
    """The cause of a challenger that is made from its own recipe."""
    return float(Cause.UNSIGNED.value if slot == FLIPPED else RECIPES[slot, Recipe.CHANGE])


@inline
def handicap(bank: Floats, slot: int) -> float:
    """How far behind the holder a challenger starts."""
    usual, is_sound = RECIPES[slot, Recipe.HANDICAP], traits_of(bank)[Trait.CAUSE, 0] == Cause.NONE.value
    return float(usual if is_sound or slot <= SOUND else max(usual, _SECOND_FAULT_HANDICAP))


@kernel
def renew(audit: Record, bank: Floats, gauge: Floats, voltage_v: float) -> None:
    """Start again each challenger that has fallen behind."""
    traits = traits_of(bank)
    for slot in range(1, len(RECIPES)):
        behind = -traits[Trait.SCORE, slot] - handicap(bank, slot)
        if not behind <= _SLACK or (behind > 0.0 and traits[Trait.AGE_S, slot] > _PATIENCE_S):
            spawn(audit, bank, slot)
            if slot == JUMPED:
                place(bank, gauge, slot, voltage_v)


@kernel
def spawn(audit: Record, bank: Floats, slot: int) -> None:
    """Make a challenger the holder's copy, with its own change. One that cannot apply gets no chance."""
    gaussians, traits, recipe = gaussians_of(bank), traits_of(bank), RECIPES[slot]
    change, held = recipe[Recipe.CHANGE], traits[Trait.CAUSE, 0]
    for row in range(len(bank)):
        bank[row, slot] = bank[row, 0]
    traits[Trait.SCORE, slot], traits[Trait.AGE_S, slot], applies = -handicap(bank, slot), 0.0, True
    traits[Trait.APART, slot] = 0.0
    if change == RESISTANCE_JUMP:
        gaussians.covariances[at(GROWTH, GROWTH), slot] += (GROWTH_SD * gaussians.means[GROWTH, 0]) ** 2
    elif change == FLIP:
        applies = (held == Cause.REVERSED.value or held == Cause.UNSIGNED.value) and not audit["discharging_s"]
        traits[Trait.CAUSE, slot], traits[Trait.GAIN, slot] = Cause.UNSIGNED.value, -traits[Trait.GAIN, 0]
    elif change != SOC_JUMP:
        gain, steady, steady_sd = recipe[Recipe.GAIN], recipe[Recipe.STEADY], recipe[Recipe.STEADY_SD]
        applies = change != held or change not in (Cause.NONE.value, Cause.REVERSED.value)
        applies &= change != Cause.OFFSET.value or abs(steady) > audit["most_offset"]
        applies &= held != Cause.UNSIGNED.value or change == Cause.NONE.value
        applies &= held != Cause.BLIND.value
        traits[Trait.CAUSE, slot], traits[Trait.GAIN, slot] = change, gain
        if not steady_sd:
            steady, steady_sd = traits[Trait.SOUND_STEADY, 0], _KNOWN_STEADY_SD
        reset(gaussians, slot, STEADY, steady, steady_sd**2)
        reset(gaussians, slot, FLOW, 0.0, 0.0)
        if change == Cause.SCALE.value or held != Cause.NONE.value:
            fade = traits[Trait.SOUND_FADE, 0]
            fade_sd = _SCALE_SD if change == Cause.SCALE.value else _KNOWN_FADE_SD
            reset(gaussians, slot, FADE, fade, (fade_sd * fade) ** 2)
        if change == Cause.SCALE.value:  # the scale may have been wrong all along, and the resistance have hidden it
            growth = gaussians.means[GROWTH, 0] * abs(traits[Trait.GAIN, 0])
            mean = growth / math.sqrt(gain)
            reset(gaussians, slot, GROWTH, mean, (0.5 * math.log(gain) * mean) ** 2 + (_SCALED_GROWTH_SD * mean) ** 2)
    if not applies:
        traits[Trait.SCORE, slot] = OUT


@kernel
def place(bank: Floats, gauge: Floats, slot: int, voltage_v: float) -> None:
    """Forget a hypothesis's SoC, and take it from the voltage alone. `voltage_v` is without its overpotential."""
    gaussians, total, first, second = gaussians_of(bank), 1e-300, 0.0, 0.0
    unknown_v2 = gaussians.covariances[at(POLARISATION, POLARISATION), slot]
    for row in range(len(gauge)):
        soc = row / (len(gauge) - 1)
        variance = gauge[row, GaugeColumn.LEVEL_SD_V] ** 2 + gauge[row, GaugeColumn.HYSTERESIS_V] ** 2 + unknown_v2
        residual_v = (
            min(max(voltage_v, gauge[0, GaugeColumn.OCV_V]), gauge[-1, GaugeColumn.OCV_V])
            - gauge[row, GaugeColumn.OCV_V]
        )
        weight = 1.0 / (math.sqrt(variance) * (1.0 + residual_v**2 / variance / _FREEDOM) ** 4)
        total, first, second = total + weight, first + weight * soc, second + weight * soc**2
    soc = first / total
    variance = second / total - soc**2 + read(gauge, soc, GaugeColumn.SHIFT_SD.value) ** 2
    reset(gaussians, slot, SOC, soc, _PLACED_MARGIN * variance)
    reset(gaussians, slot, SHIFT, 0.0, 1.0)
    reset(gaussians, slot, LEVEL, 0.0, read(gauge, soc, GaugeColumn.LEVEL_SD_V.value) ** 2)


@inline
def allow_jump(audit: Record, bank: Floats, gauge: Floats, voltage_v: float) -> None:
    """Let the SoC have jumped at little cost, as after a long gap."""
    spawn(audit, bank, JUMPED)
    place(bank, gauge, JUMPED, voltage_v)
    traits_of(bank)[Trait.SCORE, JUMPED] = -_GAP_HANDICAP


@kernel
def promote(bank: Floats, slot: int) -> None:
    """Make a challenger the holder. The old holder stays in its place, as a challenger."""
    traits = traits_of(bank)
    lead = traits[Trait.SCORE, slot]
    for row in range(len(bank)):
        bank[row, 0], bank[row, slot] = bank[row, slot], bank[row, 0]
    for other in range(len(RECIPES)):
        traits[Trait.SCORE, other] -= lead
    traits[Trait.APART, slot] = 1.0
