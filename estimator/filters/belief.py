"""What the reference filters assume before they see data, and how they report a Gaussian belief."""

import math

from estimator.filters.base import Output
from twin.arrays import Floats
from twin.charge import soc_change
from twin.compiled import inline

Z_90 = 1.6448536269514722  # the 95 % point of the standard normal
UNKNOWN_VARIANCE = 1.0 / 12.0  # of a SoC that is anywhere from empty to full
TOLD_VARIANCE = 0.005**2  # a start that is given is taken to be good to half a point
GAP_C_RATE = 0.5  # the standard deviation of the mean current over an interval that nobody measured


def start(initial_soc: float | None) -> tuple[float, float]:
    """The mean and variance of the SoC before the first sample."""
    return (0.5, UNKNOWN_VARIANCE) if initial_soc is None else (initial_soc, TOLD_VARIANCE)


@inline
def gap_variance(dt_s: float) -> float:
    """The variance of the change in SoC over a gap."""
    return min(soc_change(GAP_C_RATE, dt_s) ** 2, UNKNOWN_VARIANCE)


@inline
def clip(soc: float) -> float:
    """The nearest SoC from empty to full."""
    return min(max(soc, 0.0), 1.0)


@inline
def report(outputs: Floats, row: int, soc: float, variance: float) -> None:
    """Write a Gaussian belief about the SoC, and the neutral value of every other column."""
    reach = Z_90 * math.sqrt(max(variance, 0.0))
    outputs[row, Output.SOC] = clip(soc)
    outputs[row, Output.SOC_LOW] = clip(clip(soc) - reach)
    outputs[row, Output.SOC_HIGH] = clip(clip(soc) + reach)
    outputs[row, Output.REGIME] = 0.0
    outputs[row, Output.CAPACITY] = 1.0
    outputs[row, Output.RESISTANCE] = 1.0
    outputs[row, Output.OFFSET] = 0.0
    outputs[row, Output.RESIDUAL_V] = math.nan
    outputs[row, Output.NOISE_V] = 1.0
    outputs[row, Output.OUTSIDE] = 0.0
