"""How a battery's curve differs from its family's: `ocv(soc + shift(soc)) + level(soc)`.

The voltage sees only the place on the family's curve, `soc + shift`. So the SoC and the shift keep a common error
that no number of voltages takes away. Only an end of the battery, or a start that is told, does.
"""

from estimator.filters.circuit.gaussians import Gaussians, at, reset
from estimator.filters.circuit.prior import Statistics
from estimator.filters.circuit.state import FIRST_KNOT, SOC
from twin.arrays import Floats
from twin.kernels import inline, kernel


@inline
def _between(knots: Floats, soc: float) -> tuple[int, float]:
    """The knot at or below a SoC, and the weight of the next."""
    left = 0
    while left < len(knots) - 2 and soc > knots[left + 1]:
        left += 1
    return left, min(max((soc - knots[left]) / (knots[left + 1] - knots[left]), 0.0), 1.0)


@inline
def shift_knots(statistics: Statistics, soc: float) -> tuple[int, float]:
    """The first of the two states that make up the shift at a SoC, and the weight of the second."""
    left, right = _between(statistics.shift_soc, soc)
    return FIRST_KNOT + left, right


@inline
def level_knots(statistics: Statistics, soc: float) -> tuple[int, float]:
    """The same for the level."""
    left, right = _between(statistics.level_soc, soc)
    return FIRST_KNOT + len(statistics.shift_soc) + left, right


@inline
def has_knots(statistics: Statistics) -> bool:
    """Whether the model is a family's."""
    return len(statistics.shift_soc) > 0


@inline
def interpolate(means: Floats, particle: int, left: int, right: float) -> float:
    """A particle's value between the state `left` and the next, which has the weight `right`."""
    return float(means[left, particle] + right * (means[left + 1, particle] - means[left, particle]))


@inline
def place_on_curve(statistics: Statistics, gaussians: Gaussians, particle: int) -> tuple[float, float]:
    """The mean and variance of a particle's `soc + shift`."""
    means, covariances = gaussians
    mean, variance = means[SOC, particle], covariances[at(SOC, SOC), particle]
    if has_knots(statistics):
        knot, right = shift_knots(statistics, mean)
        left = 1.0 - right
        mean += interpolate(means, particle, knot, right)
        variance += left * (2.0 * covariances[at(SOC, knot), particle] + left * covariances[at(knot, knot), particle])
        variance += 2.0 * right * covariances[at(SOC, knot + 1), particle]
        variance += 2.0 * right * left * covariances[at(knot, knot + 1), particle]
        variance += right**2 * covariances[at(knot + 1, knot + 1), particle]
    return mean, max(variance, 0.0)


@inline
def write_slopes(statistics: Statistics, soc: float, along: float, up: float, slopes: Floats, particle: int) -> None:
    """Write the knots' slopes for a quantity that has these slopes against the shift and the level.

    Args:
        statistics: Holds the knots.
        soc: Where the curve is read, from 0 to 1.
        along: The quantity's slope against the shift, for each unit of SoC.
        up: Its slope against the level, for each volt.
        slopes: Written to, [state, particle].
        particle: The column to write.
    """
    for state in range(FIRST_KNOT, len(slopes)):
        slopes[state, particle] = 0.0
    knot, right = shift_knots(statistics, soc)
    slopes[knot, particle], slopes[knot + 1, particle] = along * (1.0 - right), along * right
    knot, right = level_knots(statistics, soc)
    slopes[knot, particle], slopes[knot + 1, particle] = up * (1.0 - right), up * right


@kernel
def move_to(statistics: Statistics, gaussians: Gaussians, particle: int, place: float, variance: float) -> None:
    """Forget a particle's SoC, and give its `soc + shift` this distribution."""
    reset(gaussians, particle, SOC, place, variance)
    if not has_knots(statistics):
        return
    means, covariances = gaussians
    knot, right = shift_knots(statistics, place)
    knot, right = shift_knots(statistics, place - interpolate(means, particle, knot, right))
    means[SOC, particle] -= interpolate(means, particle, knot, right)
    for state in range(SOC + 1, len(means)):
        with_left, with_right = covariances[at(knot, state), particle], covariances[at(knot + 1, state), particle]
        covariances[at(SOC, state), particle] = -with_left - right * (with_right - with_left)
    with_left, with_right = covariances[at(SOC, knot), particle], covariances[at(SOC, knot + 1), particle]
    covariances[at(SOC, SOC), particle] -= with_left + right * (with_right - with_left)
