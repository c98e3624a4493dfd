"""Brute force on short series: every regime path, each as one joint Gaussian. It shares no code with the product."""

import itertools

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from estimator.learning.task import Trace
from twin.models.linear import LinearModel

# The regimes overlap and the SoC wanders, so that a few samples leave real doubt about both.
VAGUE = LinearModel(
    capacity_ah=1.0,
    voltage_range_v=(3.0, 4.2),
    transition=[[0.8, 0.2], [0.35, 0.65]],
    charge_gain=[0.95, 1.08],
    slope_v=[0.9, 0.6],
    resistance_ohm_ah=[0.02, 0.04],
    intercept_v=[3.2, 3.39],
    soc_variance=[1e-4, 9e-4],
    voltage_variance=[0.02**2, 0.04**2],
)
SHORT = Trace(
    "short",
    dt_s=np.array([0.0, 1.0, 1.0, 3.0, 1.0, 2.0, 1.0]),
    c_rate=np.array([0.0, -1.0, -3.0, 2.0, -2.0, -4.0, 1.0]),
    voltage_v=np.array([3.74, 3.70, 3.65, 3.82, np.nan, 3.60, 3.75]),
    temperature_c=np.full(7, np.nan),
    soc=np.full(7, 0.6),
)


def given_path(model, trace, path, mean, variance):
    """The voltages' log density, and the mean and covariance of the SoC given them."""
    path, seen = np.array(path), np.isfinite(trace.voltage_v[: len(path)])
    dt_s, c_rate, voltage_v = (column[: len(path)] for column in (trace.dt_s, trace.c_rate, trace.voltage_v))
    soc = mean + np.cumsum(model.charge_gain[path] * c_rate * dt_s / 3600)
    walked = variance + np.cumsum(model.soc_variance[path] * dt_s)
    covariance = np.minimum.outer(walked, walked)
    observe = np.diag(model.slope_v[path])[seen]
    errors = (voltage_v - model.resistance_ohm_ah[path] * c_rate - model.intercept_v[path])[seen] - observe @ soc
    spread = observe @ covariance @ observe.T + np.diag(model.voltage_variance[path][seen])
    gain = np.linalg.solve(spread, observe @ covariance).T
    return multivariate_normal.logpdf(errors, cov=spread), soc + gain @ errors, covariance - gain @ observe @ covariance


def log_prior(model, trace, path):
    """The log chance of a path. Intervals are whole steps."""
    steps = (np.linalg.matrix_power(model.transition, int(dt_s)) for dt_s in trace.dt_s[1:])
    moves = zip(steps, path, path[1:], strict=False)
    return -np.log(model.regimes) + sum(np.log(chain[left, entered]) for chain, left, entered in moves)


def posterior(model, trace, mean, variance, samples=None):
    """Every path, its chance, the SoC's mean and covariance along it, and the log likelihood."""
    paths = np.array(list(itertools.product(range(model.regimes), repeat=samples or len(trace))))
    fits = [given_path(model, trace, path, mean, variance) for path in paths]
    densities, means, covariances = map(np.array, zip(*fits, strict=True))
    joint = densities + [log_prior(model, trace, path) for path in paths]
    return paths, np.exp(joint - logsumexp(joint)), means, covariances, logsumexp(joint)
