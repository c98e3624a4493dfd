"""The hidden SoC along one path of regimes: its likelihood, its smoother, and draws from its posterior.

`inputs` are a filter's rows, and `start` is the SoC at the first of them, from 0 to 1. `table` has a row of
parameters for each regime, and `path` has the regime at each sample.
"""

import math
from typing import NamedTuple

import numpy as np

from estimator.filters.base import Input
from estimator.filters.linear.particles import KNOWN_VARIANCE
from twin.arrays import Floats, Integers
from twin.kernels import inline, kernel
from twin.models.linear import correct, innovate, predict, regime_of


class SocPath(NamedTuple):
    """The SoC at each sample, and the variance of it and of its step from the sample before."""

    mean: Floats
    variance: Floats
    step_variance: Floats


def known(soc: Floats) -> SocPath:
    """A SoC that is known exactly."""
    return SocPath(soc, np.zeros(len(soc)), np.zeros(len(soc)))


@inline
def sample_at(inputs: Floats, t: int) -> tuple[float, float, float]:
    """A row's interval, C-rate and voltage."""
    return inputs[t, Input.DT_S], inputs[t, Input.C_RATE], inputs[t, Input.VOLTAGE_V]


@kernel
def filter_along(table: Floats, inputs: Floats, start: float, path: Integers) -> tuple[float, Floats, Floats]:
    """The log likelihood of the voltages, and the filtered mean and variance of the SoC at each sample."""
    means, variances = np.empty(len(path)), np.empty(len(path))
    mean, variance, log_likelihood = start, KNOWN_VARIANCE, 0.0
    for t in range(len(path)):
        regime = regime_of(table, path[t])
        dt_s, c_rate, voltage_v = sample_at(inputs, t)
        mean, variance = predict(regime, mean, variance, dt_s, c_rate)
        if not math.isnan(voltage_v):
            error_v, error_variance = innovate(regime, mean, variance, c_rate, voltage_v)
            log_likelihood -= 0.5 * (math.log(2.0 * math.pi * error_variance) + error_v * error_v / error_variance)
            mean, variance = correct(regime, mean, variance, c_rate, voltage_v)
        means[t], variances[t] = mean, variance
    return log_likelihood, means, variances


def smooth(table: Floats, inputs: Floats, start: float, path: Integers) -> SocPath:
    """The posterior of the SoC given all the voltages, by the Rauch-Tung-Striebel smoother."""
    _, means, variances = filter_along(table, inputs, start, path)
    return SocPath(means, variances, _backward(table, inputs, path, means, variances, np.zeros(len(path))))


def draw_soc(table: Floats, inputs: Floats, start: float, path: Integers, random: np.random.Generator) -> Floats:
    """One SoC path from that posterior, by forward filtering and backward sampling."""
    _, means, variances = filter_along(table, inputs, start, path)
    _backward(table, inputs, path, means, variances, random.standard_normal(len(path)))
    return means


@kernel
def _backward(table: Floats, inputs: Floats, path: Integers, means: Floats, variances: Floats, noise: Floats) -> Floats:
    """Smooth in place, and return the steps' variances. With standard normal `noise`, `means` becomes a draw."""
    step_variances = np.zeros(len(path))
    means[-1] += noise[-1] * math.sqrt(variances[-1])
    for t in range(len(path) - 1, 0, -1):
        dt_s, c_rate, _ = sample_at(inputs, t)
        predicted, predicted_variance = predict(regime_of(table, path[t]), means[t - 1], variances[t - 1], dt_s, c_rate)
        gain = min(variances[t - 1] / predicted_variance, 1.0)
        variance_given_next = (1.0 - gain) * variances[t - 1]
        means[t - 1] += gain * (means[t] - predicted) + noise[t - 1] * math.sqrt(variance_given_next)
        variances[t - 1] = variance_given_next + gain * gain * variances[t]
        step_variances[t] = variance_given_next + (1.0 - gain) ** 2 * variances[t]
    return step_variances
