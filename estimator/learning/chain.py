"""Learning a Markov chain of regimes whose samples are independent given the regime: the E step of Baum-Welch."""

import math
from collections.abc import Sequence

import numpy as np

from estimator.learning.task import Trace
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.kernels import inline, kernel
from twin.models.regimes import transition_over


def usual_step_s(traces: Sequence[Trace]) -> float:
    """The median interval between samples, for which a transition matrix is learned."""
    intervals = np.concatenate([trace.dt_s for trace in traces])
    if not intervals.any():
        raise PacktwinError("time never moves on in these logs. Check their time column.")
    return float(np.quantile(intervals[intervals > 0], 0.5, method="lower"))


@inline
def is_usual(dt_s: float, step_s: float) -> bool:
    """Whether a change of regime over dt_s counts as one step of the chain. Other intervals do not teach it."""
    return 0.5 * step_s <= dt_s <= 1.5 * step_s


def forward_backward(
    log_density: Floats, dt_s: Floats, transition: Floats, step_s: float
) -> tuple[float, Floats, Floats]:
    """The log likelihood, each regime's chance at each sample, and the expected number of each transition.

    `log_density` has a row for each sample and a column for each regime. The first regime is any, with equal chance.
    """
    greatest = log_density.max(axis=1, keepdims=True)
    density = np.exp(np.maximum(log_density - greatest, -200.0), order="C")
    chances, counts = np.empty_like(density), np.zeros_like(transition)
    log_likelihood = _forward_backward(density, dt_s, transition, step_s, chances, counts)
    return log_likelihood + float(greatest.sum()), chances, counts


@kernel
def _forward_backward(
    density: Floats, dt_s: Floats, transition: Floats, step_s: float, chances: Floats, counts: Floats
) -> float:
    samples, regimes = density.shape
    chain, predicted, log_likelihood = np.empty_like(transition), np.empty_like(density), 0.0
    for t in range(samples):
        if t == 1 or dt_s[t] != dt_s[t - 1]:
            transition_over(transition, dt_s[t] / step_s, chain)
        total = 0.0
        for j in range(regimes):
            prior = 0.0 if t else 1.0 / regimes
            for i in range(regimes if t else 0):
                prior += chances[t - 1, i] * chain[i, j]
            predicted[t, j] = prior
            total += prior * density[t, j]
        for j in range(regimes):
            chances[t, j] = predicted[t, j] * density[t, j] / total
        log_likelihood += math.log(total)
    for t in range(samples - 1, 0, -1):
        if t < samples - 1 and dt_s[t] != dt_s[t + 1]:
            transition_over(transition, dt_s[t] / step_s, chain)
        for j in range(regimes):
            predicted[t, j] = chances[t, j] / max(predicted[t, j], 1e-300)
        for i in range(regimes):
            smoothed = 0.0
            for j in range(regimes):
                pair = chances[t - 1, i] * chain[i, j] * predicted[t, j]
                smoothed += pair
                counts[i, j] += pair * is_usual(dt_s[t], step_s)
            chances[t - 1, i] = smoothed
    return log_likelihood
