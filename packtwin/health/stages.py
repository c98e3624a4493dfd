"""What the series stages of a pack say of it: which one ends a discharge, and what imbalance costs."""

from typing import NamedTuple

import numpy as np

from packtwin.fleet.payloads import Fields, fraction, number
from twin.models.model import MAX_SERIES


class Stages(NamedTuple):
    """`weakest_cell` counts from 1. It has the least charge left, and so a healthy pack has one too."""

    soc: list[float]
    capacity_ah: list[float]
    weakest_cell: int | None
    imbalance_ah: float
    """What perfect balancing would add: the pack would then hold as much as its smallest stage."""


def stages_of(cells: Fields | None) -> Stages | None:
    """From the fields of a `cells` message, or None if they are not those of a pack."""
    socs, capacities = (cells.get(name) if cells else None for name in ("soc", "capacity_ah"))
    if not (cells and isinstance(socs, list) and isinstance(capacities, list)):
        return None
    if not 1 < len(socs) == len(capacities) <= MAX_SERIES:
        return None
    soc, capacity_ah = np.array([*map(fraction, socs)], float), np.array([*map(number, capacities)], float)
    if not (np.isfinite(soc).all() and (capacity_ah > 0.0).all()):
        return None
    usable_ah = (soc * capacity_ah).min() + ((1.0 - soc) * capacity_ah).min()
    weakest = cells.get("weakest_cell")
    weakest = weakest if type(weakest) is int and 1 <= weakest <= len(soc) else None
    return Stages(soc.tolist(), capacity_ah.tolist(), weakest, max(float(capacity_ah.min() - usable_ah), 0.0))
