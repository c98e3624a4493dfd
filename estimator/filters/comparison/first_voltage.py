"""The SoC that a single voltage suggests, worked out on a grid.

A filter that linearises, or that has few particles, cannot start from "anywhere from empty to full": it would
trust the slope at its first guess, or keep a handful of particles. It starts from this instead.
"""

import numpy as np

from estimator.filters.belief import UNKNOWN_VARIANCE
from estimator.filters.comparison.cell import Cell, expect, follow, mean_and_variance
from twin.arrays import Floats
from twin.kernels import kernel
from twin.models.linear import LinearModel, linear_voltage
from twin.models.regimes import stationary

_GRID = np.linspace(0.0, 1.0, 401)


def circuit_likelihood(cell: Cell, dt_s: float, c_rate: float, voltage_v: float, temperature_c: float) -> Floats:
    """The log-likelihood of the next sample at each SoC of the grid. The cell is left as it was."""
    ahead = cell._replace(memories=cell.memories.copy())
    follow(ahead, c_rate, dt_s)
    means, variances = np.empty((2, len(_GRID)))
    _sweep(ahead, _GRID, temperature_c, means, variances)
    return _log_normal(voltage_v - means, variances)


def linear_likelihood(model: LinearModel, c_rate: float, voltage_v: float) -> Floats:
    """The same for a linear model, whose regime is unknown too."""
    lines = zip(model.slope_v, model.resistance_ohm_ah, model.intercept_v, strict=True)
    means = np.array([[linear_voltage(*line, soc, c_rate) for soc in _GRID] for line in lines])
    shares = np.log(np.maximum(stationary(model.transition), 1e-300))[:, None]
    total: Floats = np.logaddexp.reduce(shares + _log_normal(voltage_v - means, model.voltage_variance[:, None]))
    return total


def posterior(log_likelihood: Floats, soc: float, variance: float) -> tuple[float, float]:
    """The mean and variance of the SoC, from those before the sample."""
    if variance < UNKNOWN_VARIANCE:
        log_likelihood = log_likelihood - 0.5 * (_GRID - soc) ** 2 / variance
    weights = np.exp(log_likelihood - log_likelihood.max())
    mean = float(np.average(_GRID, weights=weights))
    return mean, float(np.average((_GRID - mean) ** 2, weights=weights) + _GRID[1] ** 2)


def _log_normal(residual: Floats, variance: Floats) -> Floats:
    density: Floats = -0.5 * (residual**2 / variance + np.log(variance))
    return density


@kernel
def _sweep(cell: Cell, socs: Floats, temperature_c: float, means: Floats, variances: Floats) -> None:
    for i in range(len(socs)):
        means[i], variances[i] = mean_and_variance(cell, expect(cell, socs[i], temperature_c))
