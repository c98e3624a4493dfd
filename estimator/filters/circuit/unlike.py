"""How much wider a fitted model's interval must be, the less the battery and its use are like the training logs.

The weights were tuned on models fitted with one temperature left out, and on an aged cell (docs/accuracy.md).
"""

import math

from estimator.filters.circuit.state import Shared
from twin.arrays import Floats
from twin.kernels import inline

_LEAST = 0.95  # the factor for a battery and a use that are just like the training logs
_PER_GROWTH = 11.0  # what it gains for each unit of resistance over the model's,
_USUAL_GROWTH = 1.04  # above this, which a new cell's estimate reaches too
_PER_FADE = 10.0  # and for each unit of capacity over the model's, to either side
_MOST_SHARE = 0.2  # of either, beyond which the interval grows no wider
_PER_K_OF_FROST = 0.045  # for each kelvin below 0 °C, where a fit carries over least well from one use to another
_PER_MISFIT = 0.3  # for each standard deviation by which the residual is larger than expected
_MISFIT_S = 900.0  # the memory of that residual
_WORST_MISFIT, _MOST_WEIGHT = 4.0, 0.1  # one sample counts for at most these standard deviations, and this share


@inline
def follow_misfit(shared: Floats, dt_s: float, ratio: float) -> None:
    """Keep the fading mean square of the residual over its expected size (`ratio`), less one."""
    if not math.isnan(ratio):
        excess = min(ratio * ratio, _WORST_MISFIT**2) - 1.0
        shared[Shared.MISFIT] += (excess - shared[Shared.MISFIT]) * min(dt_s / _MISFIT_S, _MOST_WEIGHT)


@inline
def widening(shared: Floats) -> float:
    """The factor on the interval."""
    factor = _LEAST + _PER_GROWTH * min(max(shared[Shared.GROWTH] - _USUAL_GROWTH, 0.0), _MOST_SHARE)
    factor += _PER_FADE * min(abs(shared[Shared.FADE] - 1.0), _MOST_SHARE)
    factor += _PER_K_OF_FROST * max(-shared[Shared.TEMPERATURE_C], 0.0)
    return float(factor + _PER_MISFIT * (math.sqrt(max(shared[Shared.MISFIT], 0.0) + 1.0) - 1.0))
