"""Coulomb counting: the baseline that every other filter has to beat."""

import math

import numpy as np

from estimator.filters.base import Filter, Input, State
from estimator.filters.belief import gap_variance, report, start
from twin.arrays import Floats
from twin.charge import soc_change
from twin.compiled import kernel
from twin.model import Model


class CoulombCounter(Filter):
    """Adds up the current."""

    kinds = ("circuit", "linear")

    def __init__(self, model: Model, *, initial_soc: float | None, particles: int, seed: int) -> None:
        super().__init__(model, initial_soc=initial_soc, particles=particles, seed=seed)
        self._count = np.array(start(initial_soc))

    def run(self, inputs: Floats, outputs: Floats) -> None:
        _count(self._count, inputs, outputs)

    def state(self) -> State:
        return {"count": self._count}

    def adopt(self, model: Model) -> None:
        self.model = model


@kernel
def _count(count: Floats, inputs: Floats, outputs: Floats) -> None:
    for row in range(len(inputs)):
        dt_s, c_rate = inputs[row, Input.DT_S], inputs[row, Input.C_RATE]
        if math.isnan(c_rate):
            count[1] += gap_variance(dt_s)
        else:
            count[0] += soc_change(c_rate, dt_s)
        report(outputs, row, count[0], count[1])
