"""Coulomb counting: the baseline that every other filter has to beat.

It reads the voltage only to find an unknown start, and again after a long gap. Its interval grows with what the
current sensor may be out by.
"""

import math

import numpy as np

from estimator.filters.base import Input
from estimator.filters.belief import UNKNOWN_VARIANCE, clip, lost, pass_time, report
from estimator.filters.comparison.base import ComparisonFilter
from estimator.records import State
from twin.arrays import Floats
from twin.kernels import kernel
from twin.models.charge import soc_change

# Standard deviations assumed of an inexpensive current sensor.
_OFFSET_C_RATE = 0.01
_GAIN_ERROR = 0.01

_SOC, _VARIANCE, _COUNTED_S, _COUNTED_SOC = range(4)


class CoulombCounter(ComparisonFilter):
    """Adds up the current."""

    kinds = ("circuit", "linear")

    def state(self) -> State:
        return super().state() | {"count": self._count}

    def _prepare(self) -> None:
        self._count = np.zeros(4)

    def _belief(self) -> tuple[float, float]:
        return float(self._count[_SOC]), _variance(self._count)

    def _place(self, soc: float, variance: float) -> None:
        self._count[:] = soc, variance, 0.0, 0.0

    def _run_from(self, first: int, inputs: Floats, outputs: Floats) -> int:
        return _run(self._count, self._clock, first, inputs, outputs)


@kernel
def _variance(count: Floats) -> float:
    drift = soc_change(_OFFSET_C_RATE, count[_COUNTED_S]) ** 2 + (_GAIN_ERROR * count[_COUNTED_SOC]) ** 2
    return min(float(count[_VARIANCE] + drift), UNKNOWN_VARIANCE)


@kernel
def _run(count: Floats, clock: Floats, first: int, inputs: Floats, outputs: Floats) -> int:
    for row in range(first, len(inputs)):
        if lost(clock, inputs, row):
            return row
        dt_s, c_rate = inputs[row, Input.DT_S], inputs[row, Input.C_RATE]
        counted, gap_variance = pass_time(clock, c_rate, dt_s)
        count[_SOC] = clip(count[_SOC] + counted)
        count[_VARIANCE] += gap_variance
        if not math.isnan(c_rate):
            count[_COUNTED_S] += dt_s
            count[_COUNTED_SOC] += counted
        report(outputs, row, count[_SOC], _variance(count))
    return len(inputs)
