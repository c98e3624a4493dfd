"""How much wider a fitted model's interval must be, the less the battery and its use are like the training logs.

The weights were searched for on models fitted with one temperature left out, and on an aged cell (docs/model.md).
"""

import math

from estimator.filters.circuit.state import Shared
from twin.arrays import Floats
from twin.kernels import inline

_LEAST = 0.95
_PER_GROWTH, _USUAL_GROWTH, _PER_FADE, _MOST_SHARE = 11.0, 1.04, 10.0, 0.2
_PER_K_OF_FROST = 0.045
_PER_MISFIT, _MISFIT_S, _WORST_MISFIT = 0.3, 900.0, 4.0


@inline
def follow_misfit(shared: Floats, dt_s: float, ratio: float) -> None:
    """Keep the fading mean square of the residual over its expected size, less one."""
    if not math.isnan(ratio):
        excess = min(ratio * ratio, _WORST_MISFIT**2) - 1.0
        shared[Shared.MISFIT] += (excess - shared[Shared.MISFIT]) * min(dt_s / _MISFIT_S, 0.1)


@inline
def widening(shared: Floats) -> float:
    """The factor on the interval."""
    factor = _LEAST + _PER_GROWTH * min(max(shared[Shared.GROWTH] - _USUAL_GROWTH, 0.0), _MOST_SHARE)
    factor += _PER_FADE * min(abs(shared[Shared.FADE] - 1.0), _MOST_SHARE)
    factor += _PER_K_OF_FROST * max(-shared[Shared.TEMPERATURE_C], 0.0)
    return float(factor + _PER_MISFIT * (math.sqrt(max(shared[Shared.MISFIT], 0.0) + 1.0) - 1.0))
