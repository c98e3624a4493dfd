"""The capacity that a battery's own BMS implies: the charge that flows while its SoC moves, over that move.

A BMS jumps when it resets, and stands still at its ends while charge flows. So the record is cut into swings of ten
points, each gives a capacity, and their median is taken. The result is the BMS's belief, and no measurement: most
count on a capacity that they were told, and many keep a reserve beyond their 0 and 100 %.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from packtwin.health.evidence import Past

SWING_SOC = 0.1
_INSIDE_SOC = (0.01, 0.99)
_FEWEST_SWINGS, _MOST_SWINGS = 3, 100  # the latest, so that it speaks of the battery as it is now


class Implied(NamedTuple):
    """The median of the swings' capacities, and the range of their middle half. They end from `since_s` on."""

    capacity_ah: float
    low_ah: float
    high_ah: float
    since_s: float


def implied_capacity(past: Past) -> Implied | None:
    """None if the BMS's SoC has moved too little, or does not follow the current."""
    found = list(_swings(past))[-_MOST_SWINGS:]
    if len(found) < _FEWEST_SWINGS:
        return None
    low_ah, capacity_ah, high_ah = np.quantile([ah for _, ah in found], (0.25, 0.5, 0.75)).tolist()
    return Implied(capacity_ah, low_ah, high_ah, found[0][0]) if low_ah > 0.0 else None


def _swings(past: Past) -> Iterator[tuple[float, float]]:
    """The time at which each ends, and its capacity."""
    passed_ah = np.nan_to_num(past.current_a) * past.logged_s / 3600.0
    counted_ah = np.cumsum(passed_ah) - passed_ah / 2.0  # at the middle of each slot, where its mean SoC lies
    is_inside = (_INSIDE_SOC[0] < past.bms_soc) & (past.bms_soc < _INSIDE_SOC[1])
    is_broken = past.has_gap | past.is_coarse | np.isnan(past.current_a)
    from_soc = from_ah = math.nan
    columns = (column.tolist() for column in (past.time_s, past.bms_soc, counted_ah, is_inside, is_broken))
    for time_s, soc, charge_ah, inside, broken in zip(*columns, strict=True):
        if broken or not (inside or math.isnan(soc)):  # a BMS may send its SoC less often than the current
            from_soc = math.nan
        elif math.isnan(from_soc):
            from_soc, from_ah = soc, charge_ah
        elif abs(soc - from_soc) >= SWING_SOC:
            yield time_s, (charge_ah - from_ah) / (soc - from_soc)
            from_soc, from_ah = soc, charge_ah
