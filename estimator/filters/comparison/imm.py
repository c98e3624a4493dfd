"""The interacting multiple model filter: a Kalman filter of the SoC for each regime, mixed before every step.

It answers the same question as `rbpf`, but merges all the regime paths that end alike into one Gaussian.
"""

import math
from typing import NamedTuple

import numpy as np

from estimator.filters.base import Input, Output
from estimator.filters.belief import UNKNOWN_VARIANCE, clip, lost, measured, pass_time, report, take_voltage
from estimator.filters.comparison.base import ComparisonFilter
from estimator.filters.comparison.cell import Cell, begin_step, expect, slope
from estimator.filters.comparison.scalar_kalman import NOISE, Noise, correct
from estimator.filters.linear.particles import KNOWN_VARIANCE
from estimator.records import State
from twin.arrays import Floats
from twin.kernels import kernel
from twin.models.circuit import CircuitModel
from twin.models.linear import LinearModel, linear_voltage
from twin.models.model import Model
from twin.models.regimes import stationary, transition_over

# The rows of `_Bank.belief` and `_Bank.voltage`, which have a column for each regime.
_CHANCE, _MEAN, _VARIANCE = range(3)
_RESIDUAL_V, _SLOPE_V, _NOISE_VARIANCE = range(3)


class _Bank(NamedTuple):
    belief: Floats
    voltage: Floats
    scratch: Floats
    transition: Floats
    step_s: float
    switching: Floats  # the transition matrix over `switching_s[0]`
    switching_s: Floats


class _Imm(ComparisonFilter):
    def state(self) -> State:
        return super().state() | {"belief": self._bank.belief}

    def _prepare(self) -> None:
        model = self.model
        belief, voltage, scratch = np.zeros((3, 3, model.regimes))
        belief[_CHANCE] = stationary(model.transition)
        self._bank = _Bank(belief, voltage, scratch, model.transition, model.step_s, np.eye(model.regimes), np.zeros(1))

    def _belief(self) -> tuple[float, float]:
        return _merge(self._bank.belief, self._bank.belief[_CHANCE])

    def _place(self, soc: float, variance: float) -> None:
        self._bank.belief[_MEAN], self._bank.belief[_VARIANCE] = soc, variance


class CircuitImm(_Imm):
    """An extended Kalman filter for each regime's resistance and noise."""

    kinds = ("circuit",)
    model: CircuitModel
    noise = NOISE

    def _run_from(self, first: int, inputs: Floats, outputs: Floats) -> int:
        factors = self.model.regime_resistance, self.model.regime_noise
        return _run_circuit(self._bank, self._cell, *factors, self.noise, self._clock, first, inputs, outputs)


class LinearImm(_Imm):
    """An exact Kalman filter for each regime's line. It takes the model at its word: errors are independent."""

    kinds = ("linear",)
    model: LinearModel

    def __init__(self, model: Model, *, initial_soc: float | None, particles: int, seed: int) -> None:
        super().__init__(model, initial_soc=initial_soc, particles=particles, seed=seed)
        if initial_soc is not None:
            self._place(initial_soc, KNOWN_VARIANCE)  # as firm a start as `rbpf` takes on this kind of model

    def _prepare(self) -> None:
        super()._prepare()
        model = self.model
        lines = model.slope_v, model.resistance_ohm_ah, model.intercept_v
        self._regimes = np.column_stack([model.charge_gain, model.soc_variance, model.voltage_variance, *lines])

    def _run_from(self, first: int, inputs: Floats, outputs: Floats) -> int:
        return _run_linear(self._bank, self._regimes, self._clock, first, inputs, outputs)


@kernel
def _merge(belief: Floats, weights: Floats) -> tuple[float, float]:
    """The mean and variance of the regimes' Gaussians, mixed by weights that add up to one."""
    mean = variance = 0.0
    for i in range(len(weights)):
        mean += weights[i] * belief[_MEAN, i]
    for i in range(len(weights)):
        variance += weights[i] * (belief[_VARIANCE, i] + (belief[_MEAN, i] - mean) ** 2)
    return mean, variance


@kernel
def _interact(bank: _Bank, dt_s: float) -> None:
    """Start each regime's filter from the mixture of those that it may have followed."""
    belief, mixed, origins = bank.belief, bank.scratch, bank.voltage[0]
    if dt_s != bank.switching_s[0]:
        transition_over(bank.transition, dt_s / bank.step_s, bank.switching)
        bank.switching_s[0] = dt_s
    for j in range(len(origins)):
        chance = 0.0
        for i in range(len(origins)):
            origins[i] = belief[_CHANCE, i] * bank.switching[i, j] + 1e-300  # an impossible regime stays finite
            chance += origins[i]
        for i in range(len(origins)):
            origins[i] /= chance
        mixed[_CHANCE, j] = chance
        mixed[_MEAN, j], mixed[_VARIANCE, j] = _merge(belief, origins)
    for quantity in range(3):
        for j in range(len(origins)):
            belief[quantity, j] = mixed[quantity, j]


@kernel
def _predict(belief: Floats, regime: int, change: float, variance: float) -> None:
    belief[_MEAN, regime] = clip(belief[_MEAN, regime] + change)
    belief[_VARIANCE, regime] = min(belief[_VARIANCE, regime] + variance, UNKNOWN_VARIANCE)


@kernel
def _correct(bank: _Bank, share: float) -> None:
    """Correct each filter by its row of `bank.voltage`, and weigh the regimes by how well they foresaw it."""
    belief, voltage, scores = bank.belief, bank.voltage, bank.scratch[0]
    best, total = -math.inf, 0.0
    for j in range(len(scores)):
        residual_v, slope_v, noise = voltage[_RESIDUAL_V, j], voltage[_SLOPE_V, j], voltage[_NOISE_VARIANCE, j]
        spread = slope_v**2 * belief[_VARIANCE, j] + noise
        scores[j] = math.log(belief[_CHANCE, j]) - 0.5 * (residual_v**2 / spread + math.log(spread))
        best = max(best, scores[j])
        corrected = correct(belief[_MEAN, j], belief[_VARIANCE, j], residual_v, slope_v, noise, share)
        belief[_MEAN, j], belief[_VARIANCE, j] = corrected
    for j in range(len(scores)):
        scores[j] = math.exp(scores[j] - best)
        total += scores[j]
    for j in range(len(scores)):
        belief[_CHANCE, j] = scores[j] / total


@kernel
def _report(bank: _Bank, corrected: bool, outputs: Floats, row: int) -> None:
    chances, likeliest = bank.belief[_CHANCE], 0
    for j in range(len(chances)):
        if chances[j] > chances[likeliest]:
            likeliest = j
    soc, variance = _merge(bank.belief, chances)
    report(outputs, row, soc, variance)
    outputs[row, Output.REGIME] = likeliest
    if corrected:
        outputs[row, Output.RESIDUAL_V] = bank.voltage[_RESIDUAL_V, likeliest]
        outputs[row, Output.NOISE_V] = math.sqrt(bank.voltage[_NOISE_VARIANCE, likeliest])


@kernel
def _run_circuit(
    bank: _Bank,
    cell: Cell,
    gains: Floats,
    noises: Floats,
    noise: Noise,
    clock: Floats,
    first: int,
    inputs: Floats,
    outputs: Floats,
) -> int:
    for row in range(first, len(inputs)):
        if lost(clock, inputs, row):
            return row
        dt_s, _, counted, gap_variance = begin_step(cell, clock, inputs, row)
        _interact(bank, dt_s)
        for j in range(len(gains)):
            _predict(bank.belief, j, counted, noise.soc_variance * dt_s + gap_variance)
        if measured(inputs, row):
            voltage_v, temperature_c = inputs[row, Input.VOLTAGE_V], inputs[row, Input.TEMPERATURE_C]
            for j in range(len(gains)):
                expected = expect(cell, bank.belief[_MEAN, j], temperature_c)
                bank.voltage[_RESIDUAL_V, j] = voltage_v - expected.rest_v - gains[j] * expected.overpotential_v
                bank.voltage[_SLOPE_V, j] = slope(cell, expected.surface_soc, temperature_c)
                bank.voltage[_NOISE_VARIANCE, j] = (noises[j] * expected.noise_v) ** 2 + expected.memory_error_v**2
            _correct(bank, take_voltage(clock, noise.correlation_s))
        _report(bank, measured(inputs, row), outputs, row)
    return len(inputs)


@kernel
def _run_linear(bank: _Bank, regimes: Floats, clock: Floats, first: int, inputs: Floats, outputs: Floats) -> int:
    for row in range(first, len(inputs)):
        dt_s, c_rate = inputs[row, Input.DT_S], inputs[row, Input.C_RATE]
        counted, gap_variance = pass_time(clock, c_rate, dt_s)
        _interact(bank, dt_s)
        for j in range(len(regimes)):
            charge_gain, soc_variance, voltage_variance = regimes[j, 0], regimes[j, 1], regimes[j, 2]
            slope_v, resistance_ohm_ah, intercept_v = regimes[j, 3], regimes[j, 4], regimes[j, 5]
            _predict(bank.belief, j, charge_gain * counted, soc_variance * dt_s + gap_variance)
            voltage_v = linear_voltage(slope_v, resistance_ohm_ah, intercept_v, bank.belief[_MEAN, j], c_rate)
            bank.voltage[_RESIDUAL_V, j] = inputs[row, Input.VOLTAGE_V] - voltage_v
            bank.voltage[_SLOPE_V, j], bank.voltage[_NOISE_VARIANCE, j] = slope_v, voltage_variance
        if measured(inputs, row):
            take_voltage(clock, 1.0)
            _correct(bank, 1.0)
        _report(bank, measured(inputs, row), outputs, row)
    return len(inputs)
