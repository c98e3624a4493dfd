"""A battery's own curve, and where empty and full lie on it.

No voltage can tell a smaller battery from a steeper curve, or a fuller one from a higher curve. A Kalman filter that
holds the SoC and the curve side by side forgets this each time it linearises anew, and its capacity runs away. So, as
in robot mapping, the curve is drawn against the counted charge, and its two ends are states of their own:

    soc = (place - empty) / (1 + full - empty)

A voltage sees the place and the curve, and never the ends. They move only through what the family says of a curve's
shape, or when an end is reached. After each update `rescale` puts their means back at 0 and 1.
"""

import math

from estimator.filters.circuit import gaussian
from estimator.filters.circuit.prior import Statistics
from estimator.filters.circuit.state import CAPACITY, EMPTY, FIRST_KNOT, FULL, LIMIT, PLACE
from twin.arrays import Floats
from twin.kernels import inline, kernel

_LEAST_REACH = 0.005  # of a chord along the curve, so that its slope does not step at a knot
MOST_MOVE = 0.3
"""Of either end in one update."""


@kernel
def read(mean: Floats, knots: Floats, first: int, place: float, reach: float, slopes: Floats) -> tuple[float, float]:
    """The mean and the slope of the shift or the level, over a place give or take `reach`.

    Its knots are the states from `first` on. The weight of each is added to `slopes`.
    """
    if len(knots) == 0:
        return 0.0, 0.0
    reach = max(reach, _LEAST_REACH)
    value = slope = 0.0
    for side in (-1.0, 1.0):
        at, left = min(max(place + side * reach, knots[0]), knots[-1]), 0
        while at > knots[left + 1]:
            left += 1
        right = (at - knots[left]) / (knots[left + 1] - knots[left])
        slopes[first + left] += 0.5 * (1.0 - right)
        slopes[first + left + 1] += 0.5 * right
        found = mean[first + left] + right * (mean[first + left + 1] - mean[first + left])
        value += 0.5 * found
        slope += side * found / (2.0 * reach)
    return value, slope


@inline
def soc_slopes(mean: Floats, slopes: Floats) -> None:
    """Write the slope of the SoC against each state."""
    for state in range(len(slopes)):
        slopes[state] = 0.0
    slopes[PLACE], slopes[EMPTY], slopes[FULL] = 1.0, mean[PLACE] - 1.0, -mean[PLACE]


@inline
def soc_variance(mean: Floats, covariance: Floats) -> float:
    """Its mean is the place."""
    return _variance(covariance, PLACE, mean[PLACE] - 1.0, -mean[PLACE])


@inline
def capacity_variance(covariance: Floats) -> float:
    """Of the logarithm of the capacity from empty to full, whose mean is the state CAPACITY."""
    return _variance(covariance, CAPACITY, -1.0, 1.0)


@inline
def _variance(covariance: Floats, state: int, of_empty: float, of_full: float) -> float:
    ends = of_empty**2 * covariance[EMPTY, EMPTY] + of_full**2 * covariance[FULL, FULL]
    crossed = of_empty * (covariance[state, EMPTY] + of_full * covariance[EMPTY, FULL])
    return max(float(covariance[state, state] + ends + 2.0 * (crossed + of_full * covariance[state, FULL])), 1e-12)


@kernel
def put(mean: Floats, covariance: Floats, soc: float, deviation: float) -> None:
    """Forget the place, and take that of a SoC which is known with this standard deviation."""
    gaussian.reset(mean, covariance, PLACE, soc, deviation**2)
    gaussian.shear(covariance, PLACE, EMPTY, 1.0 - soc)
    gaussian.shear(covariance, PLACE, FULL, soc)


@kernel
def move_ends(mean: Floats, covariance: Floats, soc: float, deviation: float) -> None:
    """Keep the place and the capacity, and move both ends so that the SoC is this. `rescale` must follow."""
    gaussian.shear(covariance, FULL, EMPTY, -1.0)  # which leaves the error of the span there
    gaussian.reset(mean, covariance, EMPTY, mean[PLACE] - soc, deviation**2)
    gaussian.shear(covariance, EMPTY, PLACE, 1.0)
    gaussian.shear(covariance, EMPTY, FULL, -soc)
    gaussian.shear(covariance, FULL, EMPTY, 1.0)
    mean[FULL] = mean[EMPTY]


@kernel
def anchor(statistics: Statistics, mean: Floats, covariance: Floats) -> None:
    """Let the present place and the counted charge define the curve's axis, so that all doubt of them is the ends'."""
    place = mean[PLACE]
    for knot in range(-3, len(statistics.shift_soc)):
        state = (EMPTY, FULL, LIMIT)[knot + 3] if knot < 0 else FIRST_KNOT + knot
        at = (0.0, 1.0, mean[LIMIT])[knot + 3] if knot < 0 else statistics.shift_soc[knot]
        sign = 1.0 if knot < 0 else -1.0
        gaussian.shear(covariance, state, PLACE, -sign)
        gaussian.shear(covariance, state, CAPACITY, sign * (at - place))
    gaussian.reset(mean, covariance, PLACE, place, 0.0)
    gaussian.reset(mean, covariance, CAPACITY, mean[CAPACITY], 0.0)


@kernel
def rescale(statistics: Statistics, mean: Floats) -> None:
    """Stretch the axis so that empty is at 0 and full at 1 again."""
    empty, full = min(max(mean[EMPTY], -MOST_MOVE), MOST_MOVE), min(max(mean[FULL], -MOST_MOVE), MOST_MOVE)
    span = 1.0 + full - empty
    mean[PLACE], mean[LIMIT] = (mean[PLACE] - empty) / span, (mean[LIMIT] - empty) / span
    mean[CAPACITY] += math.log(span)
    mean[EMPTY] = mean[FULL] = 0.0
    shifts = len(statistics.shift_soc)
    for first, knots in ((FIRST_KNOT, statistics.shift_soc), (FIRST_KNOT + shifts, statistics.level_soc)):
        before = 0.0
        for knot in range(len(knots)):
            moved, value = empty + (full - empty) * knots[knot], mean[first + knot]
            if 0 < knot < len(knots) - 1:
                slope = (mean[first + knot + 1] - before) / (knots[knot + 1] - knots[knot - 1])
                mean[first + knot] += slope * moved
            mean[first + knot] += moved * (first == FIRST_KNOT)
            before = value


@kernel
def confine(statistics: Statistics, mean: Floats, covariance: Floats, slopes: Floats, crossed: Floats) -> None:
    """Bring back a SoC that has passed empty or full. A bound is not a measurement, so nothing grows surer."""
    margin = statistics.prior.bound_margin
    beyond = mean[PLACE] - min(max(mean[PLACE], -margin), 1.0 + margin)
    if beyond == 0.0:
        return
    if beyond > 0.0 and statistics.has_curve and not statistics.steep_at_full:
        covariance[FULL, FULL] += beyond * margin  # full is as high as the owner has ever charged
    soc_slopes(mean, slopes)
    variance = gaussian.project(covariance, slopes, crossed) + margin**2
    for state in range(len(mean)):
        mean[state] -= crossed[state] * beyond / variance
    rescale(statistics, mean)
    mean[PLACE] = min(max(mean[PLACE], -2.0 * margin), 1.0 + 2.0 * margin)
