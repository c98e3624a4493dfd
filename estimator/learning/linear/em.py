"""Expectation-maximisation: exact where the SoC is known, and Monte Carlo where it is hidden (Kalawoun 2015, ch. 5)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimator.learning.chain import forward_backward
from estimator.learning.linear.conjugate import ConjugatePrior
from estimator.learning.linear.guess import Guess
from estimator.learning.linear.kalman import smooth
from estimator.learning.linear.moments import Moments, add_path, add_voltages, no_moments
from estimator.learning.linear.paths import draw_paths, particle_log_likelihood
from estimator.learning.parallel import Advance
from estimator.learning.task import Trace
from twin.arrays import Floats, Words
from twin.kernels import kernel
from twin.models.linear import GAIN, LINE, SOC_VARIANCE, VOLTAGE_VARIANCE, innovate, regime_of

# Resampling leaves the particles of a long log with one common past, so smoothing them all, as the thesis does,
# repeats the same work. These few are drawn by weight.
_PATHS = 4
_WINDOW = 5  # iterations over which the noise of Monte Carlo EM is averaged
_TOLERANCE = 2e-5  # of the log likelihood, a sample and iteration
_FEWEST_VOLTAGES = 6.0  # a line fits three exactly, so a regime with few more keeps its line and noise


class Summit(NamedTuple):
    """Where a climb ended."""

    guess: Guess
    log_likelihood: float
    objective: float
    """With the log prior or penalty."""
    iterations: int


def maximise(guess: Guess, moments: Moments, prior: ConjugatePrior) -> Guess:
    """The M step: each group of parameters in turn goes to its mode. One without data stays as it is.

    The priors are conjugate, so the thesis's one-step-late approximation is not needed.
    """
    table, seen, stepped = guess.table.copy(), moments.voltages >= _FEWEST_VOLTAGES, moments.steps > 0
    table[seen, LINE] = prior.line_given(moments, table).mode(table[:, LINE])[seen]
    table[seen, VOLTAGE_VARIANCE] = prior.voltage_variance_given(moments, table).mode()[seen]
    if stepped.any():
        table[stepped, GAIN] = prior.gain_given(moments, table).mode(table[:, [GAIN]])[stepped, 0]
        table = table.clip(prior.lowest, prior.highest)
        table[stepped, SOC_VARIANCE] = prior.soc_variance_given(moments, table).mode()[stepped]
    counts = prior.transition_given(moments) - 1
    transition = np.where(seen[:, None], counts / counts.sum(axis=1, keepdims=True), guess.transition)
    return Guess(table.clip(prior.lowest, prior.highest), transition, guess.step_s)


def regime_chances(guess: Guess, trace: Trace) -> tuple[float, Floats, Floats]:
    """`forward_backward` for a trace whose SoC is known."""
    log_density = _log_density(guess.table, trace.soc, trace.c_rate, trace.voltage_v)
    return forward_backward(log_density, trace.dt_s, guess.transition, guess.step_s)


@kernel
def _log_density(table: Floats, soc: Floats, c_rate: Floats, voltage_v: Floats) -> Floats:
    log_density = np.empty((len(soc), len(table)))
    for j in range(len(table)):
        regime = regime_of(table, j)
        scale = np.log(2.0 * np.pi * regime.voltage_variance)
        for t in range(len(soc)):
            error_v, variance = innovate(regime, soc[t], 0.0, c_rate[t], voltage_v[t])
            log_density[t, j] = 0.0 if np.isnan(error_v) else -0.5 * (scale + error_v * error_v / variance)
    return log_density


def expect_with_soc(guess: Guess, traces: Sequence[Trace]) -> tuple[float, Moments]:
    """The exact E step given the SoC, and the log likelihood of the voltages."""
    total, moments = 0.0, no_moments(guess.regimes)
    for trace in traces:
        log_likelihood, chances, transitions = regime_chances(guess, trace)
        add_voltages(moments.voltage, trace.inputs(), trace.soc, chances)
        moments.transitions[:] += transitions
        total += log_likelihood
    return total, moments


def expect_by_particles(guess: Guess, traces: Sequence[Trace], particles: int, draws: Words) -> tuple[float, Moments]:
    """The Monte Carlo E step with the SoC hidden, and the estimated log likelihood."""
    total, moments = 0.0, no_moments(guess.regimes)
    for trace in traces:
        inputs = trace.inputs()
        log_likelihood, paths = draw_paths(guess, trace, particles, _PATHS, draws)
        for path in paths:
            add_path(moments, inputs, smooth(guess.table, inputs, trace.soc[0], path), path, 1 / _PATHS, guess.step_s)
        total += log_likelihood
    return total, moments


def exact_em(guess: Guess, traces: Sequence[Trace], prior: ConjugatePrior, iterations: int, advance: Advance) -> Summit:
    """Climb on a known SoC. The gains and the SoC's variances stay as they are."""
    tolerance, objective = _TOLERANCE * sum(map(len, traces)), -np.inf
    for iteration in range(iterations + 1):
        log_likelihood, moments = expect_with_soc(guess, traces)
        before, objective = objective, log_likelihood + prior.log_density(guess)
        if objective - before < tolerance or iteration == iterations:
            break
        guess = maximise(guess, moments, prior)
        advance((iteration + 1) / iterations)
    return Summit(guess, log_likelihood, objective, iteration)


def monte_carlo_em(
    guess: Guess,
    traces: Sequence[Trace],
    prior: ConjugatePrior,
    iterations: int,
    advance: Advance,
    *,
    particles: int,
    draws: Words,
) -> Summit:
    """Climb with the SoC hidden, until one window of iterations is no better than the one before."""
    tolerance = _TOLERANCE * _WINDOW * sum(map(len, traces))
    objectives: list[float] = []
    history: list[Moments] = []
    for iteration in range(iterations):
        log_likelihood, moments = expect_by_particles(guess, traces, particles, draws)
        objectives.append(log_likelihood + prior.log_density(guess))
        history.append(moments)
        recent, earlier = objectives[-_WINDOW:], objectives[-2 * _WINDOW : -_WINDOW]
        if len(earlier) == _WINDOW and np.mean(recent) - np.mean(earlier) < tolerance:
            averaged = Moments(*(np.mean(sums, axis=0) for sums in zip(*history[-_WINDOW:], strict=True)))
            guess = maximise(guess, averaged, prior)
            break
        guess = maximise(guess, moments, prior)
        advance((iteration + 1) / iterations)
    log_likelihood = particle_log_likelihood(guess, traces, particles, draws)
    return Summit(guess, log_likelihood, log_likelihood + prior.log_density(guess), len(objectives))
