"""The joint central-difference Kalman filter (Roaldsnes 2018, tables 4.1 and 5.3) over the states of `joint`.

As in the thesis, one set of sigma points serves both the prediction and the correction of a step.
"""

import math
from typing import NamedTuple

import numpy as np

from estimator.filters.base import Input, Output
from estimator.filters.belief import UNKNOWN_VARIANCE, clip, lost, measured, report, take_voltage
from estimator.filters.comparison import joint
from estimator.filters.comparison.base import ComparisonFilter
from estimator.filters.comparison.cell import Cell, begin_step
from estimator.filters.comparison.joint import CAPACITY, SERIES, SOC, TUNING, Tuning
from estimator.records import State
from twin.arrays import Floats
from twin.kernels import kernel

STEP = math.sqrt(3.0)  # the distance of the sigma points that matches a Gaussian's kurtosis


class _SigmaPointBelief(NamedTuple):
    mean: Floats
    covariance: Floats  # only the lower triangle is kept
    # The rest is scratch.
    root: Floats
    points: Floats
    weights: Floats
    voltages: Floats
    column: Floats
    terms: Floats


class CentralDifferenceKalman(ComparisonFilter):
    """Carries a Gaussian through the model on 2n + 1 sigma points."""

    kinds = ("circuit",)
    tuning = TUNING

    def state(self) -> State:
        return super().state() | {"mean": self._gaussian.mean, "covariance": self._gaussian.covariance}

    def _prepare(self) -> None:
        mean, spread = joint.prior(len(self._cell.decay), self.tuning)
        joint.take_currents(self._cell, mean[None])
        states, weights = len(mean), sigma_weights(len(mean))
        self._gaussian = _SigmaPointBelief(
            mean,
            np.diag(spread**2),
            root=np.zeros((states, states)),
            points=np.zeros((len(weights), states)),
            weights=weights,
            voltages=np.zeros(len(weights)),
            column=np.zeros(states),
            terms=np.zeros_like(self._cell.terms[0]),
        )

    def _belief(self) -> tuple[float, float]:
        return float(self._gaussian.mean[SOC]), float(self._gaussian.covariance[SOC, SOC])

    def _place(self, soc: float, variance: float) -> None:
        self._gaussian.covariance[:, SOC] = 0.0
        self._gaussian.mean[SOC], self._gaussian.covariance[SOC, SOC] = soc, variance

    def _run_from(self, first: int, inputs: Floats, outputs: Floats) -> int:
        return _run(self._gaussian, self._cell, self.tuning, self._clock, first, inputs, outputs)


def sigma_weights(states: int) -> Floats:
    """The weight of each sigma point, the central one first."""
    return np.array([1.0 - states / STEP**2] + [0.5 / STEP**2] * (2 * states))


@kernel
def sigma_points(mean: Floats, covariance: Floats, root: Floats, points: Floats) -> None:
    """Write the mean, then the points on either side of it along each column of the covariance's Cholesky root.

    The central weight is negative, so the covariance can lose a direction. That column is then left at zero.
    """
    states = len(mean)
    for j in range(states):
        pivot = 0.0
        for i in range(j, states):
            rest = covariance[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            if i == j and rest > 1e-12 * covariance[j, j] and rest > 0.0:
                pivot = 1.0 / math.sqrt(rest)
            root[i, j] = rest * pivot
    for i in range(states):
        points[0, i] = mean[i]
        for j in range(states):
            reach = STEP * root[i, j]
            points[1 + j, i], points[1 + states + j, i] = mean[i] + reach, mean[i] - reach


@kernel
def _gather(gaussian: _SigmaPointBelief) -> None:
    """Take the mean and covariance of the points, and add the process variances in `column`."""
    mean, covariance, points, weights = gaussian.mean, gaussian.covariance, gaussian.points, gaussian.weights
    for i in range(len(mean)):
        total = 0.0
        for point in range(len(weights)):
            total += weights[point] * points[point, i]
        mean[i] = total
        for j in range(i + 1):
            total = 0.0
            for point in range(len(weights)):
                total += weights[point] * (points[point, i] - mean[i]) * (points[point, j] - mean[j])
            covariance[i, j] = total
        covariance[i, i] += gaussian.column[i]


@kernel
def _correct(gaussian: _SigmaPointBelief, voltage_v: float, noise_v: float, share: float) -> float:
    """Correct by a voltage that is worth `share` of an independent one. Returns the residual."""
    mean, covariance, weights, voltages = gaussian.mean, gaussian.covariance, gaussian.weights, gaussian.voltages
    cross, expected_v, variance = gaussian.column, 0.0, 0.0
    for point in range(len(weights)):
        expected_v += weights[point] * voltages[point]
    for point in range(len(weights)):
        variance += weights[point] * (voltages[point] - expected_v) ** 2
    for i in range(len(mean)):
        cross[i] = 0.0
        for point in range(len(weights)):
            cross[i] += weights[point] * (gaussian.points[point, i] - mean[i]) * (voltages[point] - expected_v)
    # With a negative central weight the sum can fall below what the SoC alone explains, and a variance below zero.
    variance = max(variance, cross[SOC] ** 2 / covariance[SOC, SOC])
    precision = share / (share * variance + noise_v**2)
    for i in range(len(mean)):
        mean[i] += precision * cross[i] * (voltage_v - expected_v)
        for j in range(i + 1):
            covariance[i, j] -= precision * cross[i] * cross[j]
    return voltage_v - expected_v


@kernel
def _run(
    gaussian: _SigmaPointBelief, cell: Cell, tuning: Tuning, clock: Floats, first: int, inputs: Floats, outputs: Floats
) -> int:
    mean, covariance, points = gaussian.mean, gaussian.covariance, gaussian.points
    for row in range(first, len(inputs)):
        if lost(clock, inputs, row):
            return row
        dt_s, c_rate, counted, gap_variance = begin_step(cell, clock, inputs, row)
        sigma_points(mean, covariance, gaussian.root, points)
        joint.propagate(cell, tuning, points, c_rate, counted, dt_s)
        joint.process_variances(cell, tuning, dt_s, gap_variance, gaussian.column)
        _gather(gaussian)
        residual_v, noise_v = math.nan, 1.0
        if measured(inputs, row):
            temperature_c = inputs[row, Input.TEMPERATURE_C]
            joint.observe(cell, points, temperature_c, gaussian.terms, gaussian.voltages)
            noise_v = joint.voltage_noise(cell, mean[SOC], temperature_c)
            share = take_voltage(clock, tuning.correlation_s)
            residual_v = _correct(gaussian, inputs[row, Input.VOLTAGE_V], noise_v, share)
        mean[SOC] = clip(mean[SOC])
        if covariance[SOC, SOC] > UNKNOWN_VARIANCE:
            for i in range(len(mean)):
                covariance[i, SOC] = UNKNOWN_VARIANCE if i == SOC else 0.0
        report(outputs, row, mean[SOC], covariance[SOC, SOC])
        joint.report_parameters(outputs, row, mean[CAPACITY], mean[SERIES])
        outputs[row, Output.RESIDUAL_V], outputs[row, Output.NOISE_V] = residual_v, noise_v
    return len(inputs)
