"""The `linear` model of Kalawoun (2015), for one cell. With regime s and C-rate c, positive on charge:

soc[t]     = soc[t-1] + charge_gain[s] c dt / 3600 + N(0, soc_variance[s] dt)
voltage[t] = slope_v[s] soc[t] + resistance_ohm_ah[s] c + intercept_v[s] + N(0, voltage_variance[s])

Given the regimes this is linear and Gaussian, and `predict`, `innovate` and `correct` are its Kalman filter.
There `mean` and `variance` are those of the SoC, from 0 to 1, and `voltage_v` is the measured one.
"""

from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from twin.arrays import Floats
from twin.kernels import inline
from twin.models.charge import soc_change
from twin.models.model import Model, Vector


class Regime(NamedTuple):
    """One regime's parameters: a row of `LinearModel.table`."""

    charge_gain: float
    slope_v: float
    resistance_ohm_ah: float
    intercept_v: float
    soc_variance: float
    voltage_variance: float


GAIN, SLOPE, RESISTANCE, INTERCEPT, SOC_VARIANCE, VOLTAGE_VARIANCE = range(len(Regime._fields))
LINE = slice(SLOPE, INTERCEPT + 1)
"""The columns of a table that multiply the SoC, the C-rate and 1 to give the voltage."""


class LinearModel(Model):
    """A straight-line voltage and two variances for each regime."""

    kind: Literal["linear"] = "linear"
    charge_gain: Vector
    slope_v: Vector
    resistance_ohm_ah: Vector
    intercept_v: Vector
    soc_variance: Vector
    """Per second."""
    voltage_variance: Vector

    @model_validator(mode="after")
    def _check_regimes(self) -> Self:
        for name in Regime._fields:
            if len(getattr(self, name)) != self.regimes:
                raise ValueError(f"{name} needs one value for each of the {self.regimes} regimes")
        if self.soc_variance.min() < 0 or self.voltage_variance.min() <= 0:
            raise ValueError("soc_variance must not be negative, and voltage_variance must be positive")
        return self

    @cached_property
    def table(self) -> Floats:
        """The parameters as the compiled equations take them: a row for each regime."""
        return np.column_stack([getattr(self, name) for name in Regime._fields])

    def _curves(self) -> dict[str, tuple[Floats, Floats]]:
        lines = zip(self.intercept_v, self.slope_v, self.resistance_ohm_ah, strict=True)
        return {
            f"regime {number}": (empty_v + np.array([0.0, slope_v]), np.full(2, ohm_ah))
            for number, (empty_v, slope_v, ohm_ah) in enumerate(lines)
        }


@inline
def regime_of(table: Floats, row: int) -> Regime:
    """A table's row as plain numbers, which a loop over particles keeps in registers."""
    return Regime(table[row, 0], table[row, 1], table[row, 2], table[row, 3], table[row, 4], table[row, 5])


@inline
def linear_voltage(slope_v: float, resistance_ohm_ah: float, intercept_v: float, soc: float, c_rate: float) -> float:
    """The mean voltage in one regime."""
    return slope_v * soc + resistance_ohm_ah * c_rate + intercept_v


@inline
def predict(regime: Regime, mean: float, variance: float, dt_s: float, c_rate: float) -> tuple[float, float]:
    """The mean and variance of the SoC, dt_s later."""
    return mean + regime.charge_gain * soc_change(c_rate, dt_s), variance + regime.soc_variance * dt_s


@inline
def innovate(regime: Regime, mean: float, variance: float, c_rate: float, voltage_v: float) -> tuple[float, float]:
    """The measured less the expected voltage, and the variance of that difference."""
    expected_v = linear_voltage(regime.slope_v, regime.resistance_ohm_ah, regime.intercept_v, mean, c_rate)
    return voltage_v - expected_v, regime.slope_v * regime.slope_v * variance + regime.voltage_variance


@inline
def correct(regime: Regime, mean: float, variance: float, c_rate: float, voltage_v: float) -> tuple[float, float]:
    """The mean and variance of the SoC once the voltage is known."""
    error_v, error_variance = innovate(regime, mean, variance, c_rate, voltage_v)
    share = variance / error_variance
    return mean + share * regime.slope_v * error_v, share * regime.voltage_variance
