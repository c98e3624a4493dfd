"""The Kalman correction of one state by one voltage, for `ekf` and `imm`."""

from typing import NamedTuple

from twin.kernels import inline


class Noise(NamedTuple):
    """How a filter on a circuit model weighs the counted charge against the voltage."""

    soc_variance: float  # what a second adds
    correlation_s: float  # the voltages of so long a time are worth one independent measurement


# From a grid for `ekf` on the Panasonic training logs: the least error in the field condition among the settings whose
# interval held the truth about nine times in ten.
NOISE = Noise(soc_variance=2e-4**2, correlation_s=200.0)


@inline
def correct(
    mean: float, variance: float, residual_v: float, slope_v: float, voltage_variance: float, share: float
) -> tuple[float, float]:
    """The mean and variance after a voltage that is worth `share` of an independent one."""
    gain = share * variance * slope_v / (share * variance * slope_v**2 + voltage_variance)
    return mean + gain * residual_v, variance * (1.0 - gain * slope_v)
