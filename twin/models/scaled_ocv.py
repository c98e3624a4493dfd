"""The combined+3 open-circuit voltage curve on a scaled state of charge (Ahmed 2019).

    x   = epsilon + (1 − 2 epsilon) soc
    ocv = k0 + k1 / x + k2 / x² + k3 / x³ + k4 / x⁴ + k5 x + k6 ln x + k7 ln(1 − x)

The formula has poles at 0 and 1. Scaling keeps the whole range of SoC, from 0 to 1, away from them by `epsilon`.
The coefficients are in volts.
"""

import math
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from twin.arrays import Floats
from twin.kernels import inline, kernel
from twin.models.model import Parameters, Vector

TERMS = 8


class ScaledOcv(Parameters):
    """The curve's coefficients and its scaling, with the noise that was learned for the `ekf` filter."""

    epsilon: float = Field(gt=0, lt=0.5)
    coefficients: Vector
    soc_variance: float = Field(default=0.0, ge=0)
    """What a second adds to the variance of the SoC, beyond the current sensor's share."""
    voltage_noise: float = Field(default=1.0, gt=0)
    """A factor on the model's `noise_v`."""

    @model_validator(mode="after")
    def _check_terms(self) -> Self:
        if len(self.coefficients) != TERMS:
            raise ValueError(f"coefficients needs the {TERMS} values k0 to k7")
        return self

    def __call__(self, soc: Floats) -> Floats:
        """The voltage at each SoC, held level beyond empty and full."""
        return basis(soc, self.epsilon) @ self.coefficients


def basis(soc: Floats, epsilon: float) -> Floats:
    """What multiplies each coefficient, with a row for each SoC."""
    points = np.clip(np.asarray(soc, dtype=np.float64), 0.0, 1.0)
    rows = np.empty((*points.shape, TERMS))
    _fill_basis(points.ravel(), epsilon, rows.reshape(-1, TERMS))
    return rows


@inline
def scale(soc: float, epsilon: float) -> float:
    """The scaled SoC."""
    return epsilon + (1.0 - 2.0 * epsilon) * soc


@inline
def unscale(x: float, epsilon: float) -> float:
    """The SoC of a scaled one."""
    return (x - epsilon) / (1.0 - 2.0 * epsilon)


@inline
def voltage_and_slope(coefficients: Floats, x: float) -> tuple[float, float]:
    """The curve, and its derivative with respect to the scaled SoC."""
    k, inverse = coefficients, 1.0 / x
    poles = inverse * (k[1] + inverse * (k[2] + inverse * (k[3] + inverse * k[4])))
    poles_slope = -(inverse**2) * (k[1] + inverse * (2.0 * k[2] + inverse * (3.0 * k[3] + inverse * 4.0 * k[4])))
    voltage_v = k[0] + poles + k[5] * x + k[6] * math.log(x) + k[7] * math.log(1.0 - x)
    return voltage_v, poles_slope + k[5] + k[6] * inverse - k[7] / (1.0 - x)


@kernel
def _fill_basis(socs: Floats, epsilon: float, rows: Floats) -> None:
    unit = np.zeros(TERMS)
    for term in range(TERMS):
        unit[term] = 1.0
        for i in range(len(socs)):
            rows[i, term] = voltage_and_slope(unit, scale(socs[i], epsilon))[0]
        unit[term] = 0.0
