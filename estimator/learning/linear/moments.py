"""The sufficient statistics of a linear model: all that learning needs of the samples, regimes and SoC."""

import math
from typing import NamedTuple

import numpy as np

from estimator.learning.chain import is_usual
from estimator.learning.linear.kalman import SocPath, sample_at
from twin.arrays import Floats, Integers
from twin.kernels import inline, kernel
from twin.models.charge import soc_change


class Moments(NamedTuple):
    """Weighted sums over the samples of each regime."""

    voltage: Floats  # [regime, 4, 4]: the products of (SoC, C-rate, 1, voltage)
    charge: Floats  # [regime, 2, 2]: the products of (counted step, step of the SoC), over the step's seconds
    steps: Floats  # [regime]
    transitions: Floats  # [regime left, regime entered]

    @property
    def voltages(self) -> Floats:
        """The number of voltages in each regime."""
        return self.voltage[:, 2, 2]


def no_moments(regimes: int) -> Moments:
    """Sums of nothing."""
    return Moments(np.zeros((regimes, 4, 4)), np.zeros((regimes, 2, 2)), np.zeros(regimes), np.zeros((regimes,) * 2))


@kernel
def add_path(moments: Moments, inputs: Floats, soc: SocPath, path: Integers, weight: float, step_s: float) -> None:
    """Add a trace along one path of regimes."""
    for t in range(len(path)):
        regime = path[t]
        dt_s, c_rate, voltage_v = sample_at(inputs, t)
        _add_voltage(moments.voltage, regime, weight, soc.mean[t], c_rate, voltage_v)
        moments.voltage[regime, 0, 0] += 0.0 if math.isnan(voltage_v) else weight * soc.variance[t]
        if t > 0 and dt_s > 0.0:
            counted, step = soc_change(c_rate, dt_s), soc.mean[t] - soc.mean[t - 1]
            moments.charge[regime, 0, 0] += weight * counted * counted / dt_s
            moments.charge[regime, 0, 1] += weight * counted * step / dt_s
            moments.charge[regime, 1, 0] = moments.charge[regime, 0, 1]
            moments.charge[regime, 1, 1] += weight * (step * step + soc.step_variance[t]) / dt_s
            moments.steps[regime] += weight
            moments.transitions[path[t - 1], regime] += weight * is_usual(dt_s, step_s)


@kernel
def add_voltages(voltage: Floats, inputs: Floats, soc: Floats, chances: Floats) -> None:
    """Add a trace whose SoC is known to `Moments.voltage`, each sample shared out by its regimes' chances."""
    for t in range(len(soc)):
        _, c_rate, voltage_v = sample_at(inputs, t)
        for regime in range(chances.shape[1]):
            _add_voltage(voltage, regime, chances[t, regime], soc[t], c_rate, voltage_v)


@inline
def _add_voltage(voltage: Floats, regime: int, weight: float, soc: float, c_rate: float, voltage_v: float) -> None:
    if not math.isnan(voltage_v):
        values = (soc, c_rate, 1.0, voltage_v)
        for a in range(4):
            for b in range(4):
                voltage[regime, a, b] += weight * values[a] * values[b]


def squared_errors(products: Floats, coefficients: Floats) -> Floats:
    """Each regime's sum of squared errors, when the last of the quantities in `products` is regressed on the rest."""
    contrast = np.column_stack([-coefficients, np.ones(len(coefficients))])
    errors: Floats = np.einsum("ka,kab,kb->k", contrast, products, contrast)
    return np.maximum(errors, 0.0)
