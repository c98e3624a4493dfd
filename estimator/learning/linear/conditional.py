"""The step of particle Gibbs that redraws a path of regimes, with the SoC integrated out.

It is a conditional particle filter (Andrieu, Doucet and Holenstein 2010): the last particle is held to the old path.
That particle's ancestor is drawn afresh at each sample (Lindsten, Jordan and Schön 2014), without which the early
part of a long path would never change. The posterior of the path is left invariant by any number of particles.
"""

import math

import numpy as np

from estimator.filters.linear.particles import (
    KNOWN_VARIANCE,
    MEAN,
    VARIANCE,
    Work,
    kalman_step,
    move,
    new_cloud,
    new_work,
    weigh,
)
from estimator.learning.linear.guess import Guess
from estimator.learning.linear.kalman import sample_at
from estimator.learning.linear.paths import Lineage, remember, trace_back
from estimator.learning.task import Trace
from twin.arrays import Floats, Integers, Words
from twin.kernels import inline, kernel
from twin.kernels.draws import uniform
from twin.kernels.vector_math import exp, log
from twin.models.linear import innovate, predict, regime_of
from twin.models.regimes import pick, transition_over


def redraw_path(guess: Guess, trace: Trace, path: Integers, particles: int, draws: Words) -> Integers:
    """The next path of a Markov chain whose stationary distribution is the posterior of the regimes."""
    inputs, lineage = trace.inputs(), np.empty((len(trace), particles), np.int32)
    cloud, regimes = new_cloud(particles, guess.regimes, trace.soc[0], KNOWN_VARIANCE)
    future = _future(guess.table, inputs, path)
    _run(*guess, inputs, path, future, cloud, regimes, new_work(particles, guess.regimes), lineage, draws)
    return trace_back(lineage, guess.regimes, int(uniform(draws) * particles))


@kernel
def _future(table: Floats, inputs: Floats, path: Integers) -> Floats:
    """What the voltages after each sample say of its SoC x, along the path: exp(shift x − precision x² / 2)."""
    future, precision, shift = np.zeros((len(path), 2)), 0.0, 0.0
    for t in range(len(path) - 1, 0, -1):
        regime = regime_of(table, path[t])
        dt_s, c_rate, voltage_v = sample_at(inputs, t)
        if not math.isnan(voltage_v):
            above_empty_v, noise = innovate(regime, 0.0, 0.0, c_rate, voltage_v)
            precision += regime.slope_v * regime.slope_v / noise
            shift += regime.slope_v * above_empty_v / noise
        step, step_variance = predict(regime, 0.0, 0.0, dt_s, c_rate)
        kept = 1.0 / (1.0 + precision * step_variance)
        precision, shift = kept * precision, kept * (shift - precision * step)
        future[t - 1, 0], future[t - 1, 1] = precision, shift
    return future


@kernel
def _run(
    table: Floats,
    transition: Floats,
    step_s: float,
    inputs: Floats,
    path: Integers,
    future: Floats,
    cloud: Floats,
    regimes: Integers,
    work: Work,
    lineage: Lineage,
    draws: Words,
) -> None:
    particles, chain_dt_s = len(regimes), -1.0
    running, scores = np.empty(work.chances.size), np.empty(particles)
    for t in range(len(inputs)):
        dt_s, c_rate, voltage_v = sample_at(inputs, t)
        if dt_s != chain_dt_s:
            transition_over(transition, dt_s / step_s, work.chain[:-1])
            chain_dt_s = dt_s
        weigh(table, cloud, regimes, work, dt_s, c_rate, voltage_v)
        _draw_independently(work, running, draws)

        best, held = -math.inf, path[t]
        for i in range(particles):
            mean, variance = kalman_step(table, held, cloud[MEAN, i], cloud[VARIANCE, i], dt_s, c_rate, voltage_v)
            # A chance that has underflowed must still leave the held particle an ancestor.
            scores[i] = log(work.chances[held, i] + 1e-300) + _foresight(mean, variance, future[t, 0], future[t, 1])
        for i in range(particles):
            best = max(best, scores[i])
        total = 0.0
        for i in range(particles):
            scores[i] = exp(scores[i] - best)
            total += scores[i]
        work.ancestors[-1], work.entered[-1] = pick(scores, uniform(draws) * total), held

        move(table, cloud, regimes, work, dt_s, c_rate, voltage_v)
        remember(work, lineage, t)


@inline
def _foresight(mean: float, variance: float, precision: float, shift: float) -> float:
    """The log of the mean of exp(shift x − precision x² / 2) over a Gaussian x."""
    spread = 1.0 + precision * variance
    return 0.5 * ((shift * (2.0 * mean + shift * variance) - precision * mean * mean) / spread - log(spread))


@inline
def _draw_independently(work: Work, running: Floats, draws: Words) -> None:
    """Multinomial resampling of (regime, ancestor). Systematic resampling would not do here: its draws are tied."""
    particles, total = len(work.ancestors), 0.0
    for j in range(len(work.chances)):
        for i in range(particles):
            total += work.chances[j, i]
            running[j * particles + i] = total
    for i in range(particles - 1):
        target, first, left = uniform(draws) * total, 0, len(running)
        while left > 1:
            half = left // 2
            first += half * (running[first + half - 1] < target)
            left -= half
        work.entered[i], work.ancestors[i] = first // particles, first % particles
