"""What filters assume where they have no data, and how they report a belief.

The comparison filters, which are all but the two `rbpf`s, each keep a `clock` of two times since the last voltage
that they used: all the seconds, and those of them that fell in gaps.
"""

import math

from estimator.filters.base import Input, Output
from estimator.filters.mixture import NORMAL_95
from estimator.results import RATED
from twin.arrays import Floats
from twin.kernels import inline
from twin.models.charge import soc_change

UNKNOWN_VARIANCE = 1.0 / 12.0  # of a SoC that is anywhere from empty to full
TOLD_VARIANCE = 0.005**2  # a start that is given is taken to be good to half a point
UNSEEN_C_RATE = 0.5  # the standard deviation of a current that nobody measured: before the start, or in a gap
_UNESTIMATED_RESISTANCE_SD = 0.15
_LOST_S = 360.0  # a gap that leaves the SoC in doubt by five points, too wide to linearise over
LONG_AGO_S = 86_400.0  # an unknown past is taken as a gap of this length

SINCE_S, GAP_S = range(2)


def start(initial_soc: float | None) -> tuple[float, float]:
    """The mean and variance of the SoC before the first sample."""
    return (0.5, UNKNOWN_VARIANCE) if initial_soc is None else (initial_soc, TOLD_VARIANCE)


@inline
def gap_variance(dt_s: float) -> float:
    """The variance of the change in SoC over a gap."""
    return min(soc_change(UNSEEN_C_RATE, dt_s) ** 2, UNKNOWN_VARIANCE)


@inline
def measured(inputs: Floats, row: int) -> bool:
    """Whether a row can correct the estimate. A voltage says little without the current that caused it."""
    return not math.isnan(inputs[row, Input.C_RATE] + inputs[row, Input.VOLTAGE_V])


@inline
def lost(clock: Floats, inputs: Floats, row: int) -> bool:
    """Whether this row holds the first voltage since an unknown start or a long gap."""
    return bool(clock[GAP_S] >= _LOST_S) and measured(inputs, row)


@inline
def pass_time(clock: Floats, c_rate: float, dt_s: float) -> tuple[float, float]:
    """Move the clock on. Returns the change in SoC that was counted, and the variance that a gap adds.

    The unseen current is taken to be steady, so a gap widens the interval as much in one row as in many.
    """
    clock[SINCE_S] += dt_s
    if not math.isnan(c_rate):
        return soc_change(c_rate, dt_s), 0.0
    before = gap_variance(clock[GAP_S])
    clock[GAP_S] += dt_s
    return 0.0, gap_variance(clock[GAP_S]) - before


@inline
def take_voltage(clock: Floats, correlation_s: float) -> float:
    """Reset the clock. Returns the share of an independent measurement that this voltage is worth."""
    share = min(float(clock[SINCE_S]) / correlation_s, 1.0)
    clock[SINCE_S] = clock[GAP_S] = 0.0
    return share


@inline
def clip(soc: float) -> float:
    """The nearest SoC from empty to full."""
    return min(max(soc, 0.0), 1.0)


@inline
def report(outputs: Floats, row: int, soc: float, variance: float) -> None:
    """Write a Gaussian belief about the SoC, and the neutral value of every other column."""
    soc, reach = clip(soc), NORMAL_95 * math.sqrt(max(variance, 0.0))
    outputs[row, Output.SOC] = soc
    outputs[row, Output.SOC_LOW] = clip(soc - reach)
    outputs[row, Output.SOC_HIGH] = clip(soc + reach)
    outputs[row, Output.REGIME] = 0.0
    outputs[row, Output.CAPACITY] = 1.0
    outputs[row, Output.RESISTANCE] = 1.0
    outputs[row, Output.OFFSET] = 0.0
    outputs[row, Output.RESIDUAL_V] = math.nan
    outputs[row, Output.NOISE_V] = 1.0
    outputs[row, Output.OUTSIDE] = outputs[row, Output.SHIFT] = 0.0
    outputs[row, Output.CAPACITY_SD] = outputs[row, Output.END_SOC] = outputs[row, Output.END_SD] = math.nan
    for column in range(Output.OFFSET_SD, Output.ENERGY):
        outputs[row, column] = 0.0
    outputs[row, Output.CAPACITY_SOURCE], outputs[row, Output.ENERGY] = RATED, 1.0
    outputs[row, Output.SLOW] = outputs[row, Output.LAG] = outputs[row, Output.LOW] = 1.0
    outputs[row, Output.EMPTY_PLACE], outputs[row, Output.RESISTANCE_SD] = 0.0, _UNESTIMATED_RESISTANCE_SD
    outputs[row, Output.CAPACITY_LOW] = outputs[row, Output.CAPACITY_HIGH] = math.nan
