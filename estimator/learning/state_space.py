"""Exact EM for a linear Gaussian state-space model (Ahmed 2019, sections 3.4 to 3.6).

    x[k] = transition x[k-1] + N(0, process_covariance)       x[0] = N(start_mean, start_covariance)
    z[k] = observation x[k] + N(0, measurement_covariance)

Measurements are an array [series, step, measurement]. A step that holds a NaN was not measured, which also pads
short series. All series are stepped together, so many short ones cost little more than one.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from twin.arrays import Flags, Floats
from twin.errors import PacktwinError
from twin.progress import Progress, silent

LEARNABLE = ("transition", "process_covariance", "process_scale", "observation", "measurement_covariance", "start")
"""`process_scale` keeps the shape of the process covariance and learns one factor on it (section 3.6)."""


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The matrices of the model. An `observation` that is not learned may be an array [series, step, ...] of them."""

    transition: Floats
    process_covariance: Floats
    observation: Floats
    measurement_covariance: Floats
    start_mean: Floats
    start_covariance: Floats


class Smoothed(NamedTuple):
    """The state given every measurement, as arrays [series, step, ...]."""

    means: Floats
    covariances: Floats
    lagged: Floats  # the covariance of each state after the first with the one before it
    log_likelihood: float


def smooth(model: StateSpace, measurements: Floats) -> Smoothed:
    """The Kalman filter, then the Rauch-Tung-Striebel smoother."""
    series, steps, _ = measurements.shape
    states, transition = len(model.start_mean), model.transition
    seen, values, observation = _masked(model, measurements)
    predicted, means = np.empty((2, series, steps, states, 1))
    predicted_covariances, covariances = np.empty((2, series, steps, states, states))
    log_likelihood = 0.0
    for k in range(steps):
        if k == 0:
            predicted[:, k], predicted_covariances[:, k] = model.start_mean[:, None], model.start_covariance
        else:
            predicted[:, k] = transition @ means[:, k - 1]
            predicted_covariances[:, k] = transition @ covariances[:, k - 1] @ transition.T + model.process_covariance
        cross = predicted_covariances[:, k] @ observation[:, k].mT
        precision = np.linalg.inv(observation[:, k] @ cross + model.measurement_covariance)
        residual = values[:, k] - observation[:, k] @ predicted[:, k]
        means[:, k] = predicted[:, k] + cross @ precision @ residual
        covariances[:, k] = _symmetric(predicted_covariances[:, k] - cross @ precision @ cross.mT)
        surprise = (residual.mT @ precision @ residual).ravel() - np.linalg.slogdet(precision / (2 * math.pi))[1]
        log_likelihood -= 0.5 * float(surprise[seen[:, k]].sum())
    gains = covariances[:, :-1] @ transition.T @ np.linalg.inv(predicted_covariances[:, 1:])
    for k in reversed(range(steps - 1)):
        gain = gains[:, k]
        means[:, k] += gain @ (means[:, k + 1] - predicted[:, k + 1])
        covariances[:, k] += gain @ (covariances[:, k + 1] - predicted_covariances[:, k + 1]) @ gain.mT
    return Smoothed(means[..., 0], covariances, covariances[:, 1:] @ gains.mT, log_likelihood)


def fit_state_space(
    model: StateSpace,
    measurements: Floats,
    learn: Collection[str] = ("process_covariance", "measurement_covariance"),
    *,
    iterations: int = 200,
    tolerance: float = 1e-4,
    progress: Progress = silent,
) -> tuple[StateSpace, list[float]]:
    """Learn the named parts, starting from `model`. Returns the result, and the log-likelihood at each iteration.

    It stops once an iteration gains less than `tolerance`. Raises PacktwinError for a part that cannot be learned.
    """
    if unknown := set(learn) - set(LEARNABLE):
        raise PacktwinError(f"EM cannot learn {min(unknown)!r}. Choose from {', '.join(LEARNABLE)}.")
    if measurements.ndim != 3 or measurements.shape[2] != len(model.measurement_covariance):
        raise PacktwinError(f"measurements must be an array [series, step, {len(model.measurement_covariance)}].")
    if not np.isfinite(measurements[:, 1:]).all(axis=-1).any():
        raise PacktwinError("EM needs a series with a measurement after its first step.")
    smoothed = smooth(model, measurements)
    history = [smoothed.log_likelihood]
    for iteration in range(iterations):
        progress("EM", iteration / iterations)
        model = _maximise(model, measurements, smoothed, learn)
        smoothed = smooth(model, measurements)
        history.append(smoothed.log_likelihood)
        if history[-1] - history[-2] < tolerance:
            break
    return model, history


def _maximise(model: StateSpace, measurements: Floats, smoothed: Smoothed, learn: Collection[str]) -> StateSpace:
    seen, values, observation = _masked(model, measurements)
    means = smoothed.means[..., None]
    squares = smoothed.covariances + means @ means.mT
    # Steps after a series' last measurement are padding: counting them would only slow EM down.
    moved = np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1][:, 1:]
    after, before = squares[:, 1:][moved].mean(axis=0), squares[:, :-1][moved].mean(axis=0)
    across = (smoothed.lagged + means[:, 1:] @ means[:, :-1].mT)[moved].mean(axis=0)

    if "transition" in learn:
        model = replace(model, transition=across @ np.linalg.inv(before))
    transition = model.transition
    process = _symmetric(after - 2 * across @ transition.T + transition @ before @ transition.T)
    if "process_covariance" in learn:
        model = replace(model, process_covariance=process)
    elif "process_scale" in learn:
        factor = np.trace(np.linalg.solve(model.process_covariance, process)) / len(process)
        model = replace(model, process_covariance=factor * model.process_covariance)

    if "observation" in learn:
        observation = (values @ means.mT)[seen].mean(axis=0) @ np.linalg.inv(squares[seen].mean(axis=0))
        model = replace(model, observation=observation)
    if "measurement_covariance" in learn:
        residual = values - observation @ means
        noise = residual @ residual.mT + observation @ smoothed.covariances @ observation.mT
        model = replace(model, measurement_covariance=_symmetric(noise[seen].mean(axis=0)))

    if "start" in learn:
        mean = smoothed.means[:, 0].mean(axis=0)
        model = replace(model, start_mean=mean, start_covariance=squares[:, 0].mean(axis=0) - np.outer(mean, mean))
    return model


def _masked(model: StateSpace, measurements: Floats) -> tuple[Flags, Floats, Floats]:
    """Which steps were measured, and each step's column of values and observation matrix: zeros where it was not."""
    seen = np.asarray(np.isfinite(measurements).all(axis=-1))
    mask = seen[..., None, None]
    return seen, np.where(mask, measurements[..., None], 0.0), np.where(mask, model.observation, 0.0)


def _symmetric(matrices: Floats) -> Floats:
    mean: Floats = 0.5 * (matrices + matrices.mT)
    return mean
