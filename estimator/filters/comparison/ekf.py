"""The extended Kalman filter on a scaled SoC (Ahmed 2019, section 2.5).

Its one state is the scaled SoC of `twin.models.scaled_ocv`. Where the model has the combined+3 formula, the filter
reads the open-circuit voltage and its derivative from that, with the noise that EM learned. With any other circuit
model it reads the table, which needs no scaling. The rest of the voltage is the circuit's.
"""

import math
from typing import NamedTuple

import numpy as np

from estimator.filters.base import Input, Output
from estimator.filters.belief import UNKNOWN_VARIANCE, clip, lost, measured, report, take_voltage
from estimator.filters.comparison.base import ComparisonFilter
from estimator.filters.comparison.cell import Cell, begin_step, expect, mean_and_variance, slope
from estimator.filters.comparison.scalar_kalman import NOISE, Noise, correct
from estimator.records import State
from twin.arrays import Floats
from twin.kernels import inline, kernel
from twin.models import equations
from twin.models.circuit import CircuitModel
from twin.models.scaled_ocv import scale, unscale, voltage_and_slope


class _Curve(NamedTuple):
    epsilon: float
    coefficients: Floats  # none for a table


class ExtendedKalman(ComparisonFilter):
    """Linearises the open-circuit voltage at its estimate."""

    kinds = ("circuit",)
    model: CircuitModel
    noise = NOISE

    def state(self) -> State:
        return super().state() | {"scaled": self._scaled}

    def _prepare(self) -> None:
        self._scaled = np.zeros(2)  # mean and variance
        self._curve, self._noise = _Curve(0.0, np.zeros(0)), self.noise
        if (formula := self.model.scaled_ocv) is not None:
            self._curve = _Curve(formula.epsilon, formula.coefficients)
            self._noise = self.noise._replace(soc_variance=self.noise.soc_variance + formula.soc_variance)
            self._cell = self._cell._replace(noise=self._cell.noise * formula.voltage_noise)

    def _belief(self) -> tuple[float, float]:
        (x, variance), epsilon = self._scaled.tolist(), self._curve.epsilon
        return unscale(x, epsilon), variance / (1.0 - 2.0 * epsilon) ** 2

    def _place(self, soc: float, variance: float) -> None:
        epsilon = self._curve.epsilon
        self._scaled[:] = scale(soc, epsilon), variance * (1.0 - 2.0 * epsilon) ** 2

    def _run_from(self, first: int, inputs: Floats, outputs: Floats) -> int:
        return _run(self._cell, self._curve, self._noise, self._scaled, self._clock, first, inputs, outputs)


@inline
def _linearise(cell: Cell, curve: _Curve, x: float, temperature_c: float) -> tuple[float, float, float]:
    """The voltage at a scaled SoC, its variance, and its slope against that SoC."""
    expected = expect(cell, unscale(x, curve.epsilon), temperature_c)
    voltage_v, variance = mean_and_variance(cell, expected)
    if len(curve.coefficients) == 0:
        return voltage_v, variance, slope(cell, expected.surface_soc, temperature_c)
    soc = clip(expected.surface_soc)
    table_v = equations.read(cell.circuit, equations.locate(cell.circuit, soc, temperature_c), equations.OCV)
    formula_v, slope_v = voltage_and_slope(curve.coefficients, scale(soc, curve.epsilon))
    return voltage_v - table_v + formula_v, variance, slope_v


@kernel
def _run(
    cell: Cell, curve: _Curve, noise: Noise, scaled: Floats, clock: Floats, first: int, inputs: Floats, outputs: Floats
) -> int:
    epsilon, span = curve.epsilon, 1.0 - 2.0 * curve.epsilon
    for row in range(first, len(inputs)):
        if lost(clock, inputs, row):
            return row
        dt_s, _, counted, gap_variance = begin_step(cell, clock, inputs, row)
        x = scale(clip(unscale(scaled[0] + span * counted, epsilon)), epsilon)
        variance = min(scaled[1] + span**2 * (noise.soc_variance * dt_s + gap_variance), span**2 * UNKNOWN_VARIANCE)
        residual_v, voltage_variance = math.nan, 1.0
        if measured(inputs, row):
            voltage_v, voltage_variance, slope_v = _linearise(cell, curve, x, inputs[row, Input.TEMPERATURE_C])
            residual_v = inputs[row, Input.VOLTAGE_V] - voltage_v
            share = take_voltage(clock, noise.correlation_s)
            x, variance = correct(x, variance, residual_v, slope_v, voltage_variance, share)
        scaled[0], scaled[1] = x, variance
        report(outputs, row, unscale(x, epsilon), variance / span**2)
        outputs[row, Output.RESIDUAL_V], outputs[row, Output.NOISE_V] = residual_v, math.sqrt(voltage_variance)
    return len(inputs)
