"""The voltage of a pack's typical stage, which is what its filter should see.

One stage on the knee of the curve pulls the mean voltage down by far more than it pulls the mean SoC, and a filter
would take that for lost capacity. The median voltage has no such bias: it is the voltage of the median stage.
"""

import math

from twin.arrays import Floats
from twin.kernels import kernel

_PRECISION_V = 0.0002  # of the median: well under a reading's resolution


@kernel
def skew(cells_v: Floats, pack_cell_v: float, lowest_v: float, highest_v: float) -> float:
    """How far the median stage is above the pack's voltage a stage. NaN if the readings cannot say.

    Args:
        cells_v: Each stage's reading.
        pack_cell_v: The pack's voltage over the number of stages.
        lowest_v: A reading below this is a fault,
        highest_v: and so is one above this.
    """
    total_v, low_v, high_v = 0.0, math.inf, -math.inf
    for reading_v in cells_v:
        total_v, low_v, high_v = total_v + reading_v, min(low_v, reading_v), max(high_v, reading_v)
    if math.isnan(total_v + pack_cell_v) or low_v < lowest_v or high_v > highest_v:
        return math.nan
    median_v = median(cells_v)
    # A wrong reading spoils the first, and readings older than the pack's spoil the second: take what both show.
    above_cells_v, above_pack_v = median_v - total_v / len(cells_v), median_v - pack_cell_v
    if above_cells_v * above_pack_v <= 0.0:
        return 0.0
    return math.copysign(min(abs(above_cells_v), abs(above_pack_v)), above_cells_v)


@kernel
def median(values_v: Floats) -> float:
    """The middle one of some voltages, none of which is NaN."""
    low_v, high_v, count = math.inf, -math.inf, len(values_v)
    for value_v in values_v:
        low_v, high_v = min(low_v, value_v), max(high_v, value_v)
    return 0.5 * (_rank(values_v, (count - 1) // 2, low_v, high_v) + _rank(values_v, count // 2, low_v, high_v))


@kernel
def _rank(values: Floats, rank: int, low: float, high: float) -> float:
    """The value with `rank` others below it, by bisection. Counting vectorises, which sorting does not."""
    while high - low > _PRECISION_V:
        middle, below = 0.5 * (low + high), 0
        for index in range(len(values)):
            below += values[index] <= middle
        low, high = (low, middle) if below > rank else (middle, high)
    return 0.5 * (low + high)
