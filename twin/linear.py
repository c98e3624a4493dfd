"""The `linear` model of Kalawoun (2015), for one cell. With regime s and C-rate c, positive on charge:

soc[t]     = soc[t-1] + charge_gain[s] c dt / 3600 + N(0, soc_variance[s] dt)
voltage[t] = slope_v[s] soc[t] + resistance_ohm_ah[s] c + intercept_v[s] + N(0, voltage_variance[s])
"""

from typing import Literal, Self

from pydantic import model_validator

from twin.compiled import inline
from twin.model import Model, Vector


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
        for name in ("charge_gain", "slope_v", "resistance_ohm_ah", "intercept_v", "soc_variance", "voltage_variance"):
            if len(getattr(self, name)) != self.regimes:
                raise ValueError(f"{name} needs one value for each of the {self.regimes} regimes")
        if self.soc_variance.min() < 0 or self.voltage_variance.min() <= 0:
            raise ValueError("soc_variance must not be negative, and voltage_variance must be positive")
        return self


@inline
def linear_voltage(slope_v: float, resistance_ohm_ah: float, intercept_v: float, soc: float, c_rate: float) -> float:
    """The mean voltage in one regime."""
    return slope_v * soc + resistance_ohm_ah * c_rate + intercept_v
