"""The load of a forecast, and the times at which a steady one is looked at."""

from typing import NamedTuple

import numpy as np

from estimator.forecast.asking import MAX_AFTER_S
from estimator.forecast.situation import Situation
from twin.arrays import Floats

_TIMES = 500
_TO_SPARE = 1.5  # the time that is looked ahead, over that in which the load passes the rated capacity
_RESTING_S = 3600.0
_RECENT_LOAD_S = 86_400.0


class FutureLoad(NamedTuple):
    """The first arguments of a forecast."""

    after_s: Floats
    current_a: Floats | float | None
    power_w: Floats | float | None


def steady_load(
    situation: Situation, current_a: float | None, power_w: float | None, duration_s: float | None
) -> FutureLoad:
    """Without a duration, it lasts until any battery of this size would have met a limit.

    Without a current or a power it is the recent load, which says little about more than a day.
    """
    model, longest_s = situation.draws[0].model, MAX_AFTER_S
    if current_a is None and power_w is None:
        power_w, longest_s = situation.usual_w, _RECENT_LOAD_S
    size_a = abs(current_a or (power_w or 0.0) / (model.series * model.voltage_range_v[1]))
    if duration_s is None:
        duration_s = min(_TO_SPARE * 3600 * model.capacity_ah / size_a, longest_s) if size_a > 0 else _RESTING_S
    return FutureLoad(duration_s * np.arange(1, _TIMES + 1) / _TIMES, current_a, power_w)
