"""By how much the ends of this battery's charges, or of its discharges, have come later than was foreseen.

Through a run, each look ahead says at what count of charge it will end. When it does end, the errors of all those
looks are known. They are regressed on the SoC that seemed left, each by its stated certainty, so that a first
run of a battery that was hardly known teaches little.
"""

from twin.arrays import Floats
from twin.kernels import inline

RUN, PAST = range(2)
_WEIGHT, _LEFT, _LEFT2, _END, _END_LEFT, _CAPACITY = range(6)
SHAPE = (2, 6)

_OFFSET_SD, _SLOPE_SD = 0.06, 0.15  # of the error, before any run has ended
_LEAST_SD = 0.02  # two runs differ by this much, however sure the filter is
_RELEARNED = 0.02  # a run counts for half if the filter has since changed its capacity by this share
_KEPT = 0.8  # of the earlier runs, as another ends


@inline
def note(sums: Floats, moved: float, left: float, end: float, deviation: float, capacity: float) -> None:
    """After so much more SoC, a look that sees this much left, and the `end` at that count, give or take so much."""
    weight, kept = moved / (deviation**2 + _LEAST_SD**2), 1.0 / (1.0 + 0.5 * moved)
    for i, value in enumerate((1.0, left, left * left, end, end * left, capacity)):
        sums[RUN, i] = kept * sums[RUN, i] + weight * value


@inline
def drop(sums: Floats) -> None:
    """Forget a run that was broken off."""
    for i in range(SHAPE[1]):
        sums[RUN, i] = 0.0


@inline
def conclude(sums: Floats, end: float, capacity: float) -> None:
    """The run has ended at this count. What the filter has learned from it must not be corrected for again."""
    relearned = (sums[RUN, _CAPACITY] / max(sums[RUN, _WEIGHT], 1e-9) / capacity - 1.0) / _RELEARNED
    sums[RUN, _END] = end * sums[RUN, _WEIGHT] - sums[RUN, _END]
    sums[RUN, _END_LEFT] = end * sums[RUN, _LEFT] - sums[RUN, _END_LEFT]
    for i in range(SHAPE[1] if sums[RUN, _WEIGHT] else 0):
        sums[PAST, i] = (_KEPT * sums[PAST, i] + sums[RUN, i] / (1.0 + relearned**2)) / (1.0 + relearned**2)
    drop(sums)


@inline
def further(sums: Floats, left: float) -> float:
    """How much more SoC there has been to go, when so much seemed left."""
    first, second = sums[PAST, _WEIGHT] + _OFFSET_SD**-2, sums[PAST, _LEFT2] + _SLOPE_SD**-2
    cross, end, end_left = sums[PAST, _LEFT], sums[PAST, _END], sums[PAST, _END_LEFT]
    return float(
        (second * end - cross * end_left + left * (first * end_left - cross * end)) / (first * second - cross**2)
    )
