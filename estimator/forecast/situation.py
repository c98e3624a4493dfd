"""Where a forecast starts."""

from typing import NamedTuple

from estimator.stops import Stops
from twin.arrays import Floats
from twin.models.battery_state import BatteryState

DRAWS = 100
AHEAD, PACE, RESISTANCE = range(3)
"""The columns of the stages: its SoC less the typical one's, and by what share it is faster and resists more."""


class Situation(NamedTuple):
    """A battery at its last sample. Currents are C-rates of the model, and voltages are a cell's."""

    draws: list[BatteryState]
    """Of equal weight, and with one model."""
    c_rate: float
    voltage_v: float
    """As measured at that current, or NaN."""
    scatter_v: float
    """The standard deviation of the voltage's readings from one to the next, beyond what the model explains."""
    stages: Floats
    """Those that may be the first to meet a limit. Without cell voltages there are none."""
    quick: Floats
    """What the last steps in the current have shown, as `outlook.pulses` has it, over the filter's resistance."""
    stops: Stops
    """The owner's, which hold where a question names no others."""
    usual_w: float
    """The whole battery's recent mean power, positive on charge: the load behind its times to empty and full."""
