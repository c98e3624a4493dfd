"""The combined+3 open-circuit voltage curve on a scaled state of charge (Ahmed 2019)."""

from pydantic import Field

from twin.model import Parameters, Vector


class ScaledOcv(Parameters):
    """The curve's coefficients and its scaling."""

    epsilon: float = Field(ge=0, lt=0.5)
    coefficients: Vector
