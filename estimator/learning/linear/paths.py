"""Paths of regimes from the particle filter, and its estimate of the likelihood (Kalawoun 2015, section 5.3)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from estimator.filters.linear.particles import KNOWN_VARIANCE, WEIGHT, Work, move, new_cloud, new_work, select, weigh
from estimator.filters.resampling import systematic
from estimator.learning.linear.guess import Guess
from estimator.learning.linear.kalman import sample_at
from estimator.learning.task import Trace
from twin.arrays import Floats, Integers, Words
from twin.kernels import inline, kernel
from twin.kernels.draws import uniform
from twin.models.regimes import transition_over

Lineage = NDArray[np.int32]
"""[sample, particle]: the particle's ancestor times the number of regimes, plus the regime that it entered."""


def draw_paths(guess: Guess, trace: Trace, particles: int, count: int, draws: Words) -> tuple[float, Integers]:
    """The estimated log likelihood of a trace, and `count` paths of equal weight from the posterior."""
    lineage = np.empty((len(trace), particles), np.int32)
    log_likelihood, weights = _filter(guess, trace, lineage, draws)
    survivors = np.empty(count, np.int64)
    systematic(weights, uniform(draws), survivors)
    return log_likelihood, np.array([trace_back(lineage, guess.regimes, survivor) for survivor in survivors.tolist()])


def particle_log_likelihood(guess: Guess, traces: Sequence[Trace], particles: int, draws: Words) -> float:
    """The logarithm of an unbiased estimate of the likelihood, with the SoC hidden after each trace's start."""
    return sum(_filter(guess, trace, np.empty((0, particles), np.int32), draws)[0] for trace in traces)


def _filter(guess: Guess, trace: Trace, lineage: Lineage, draws: Words) -> tuple[float, Floats]:
    cloud, regimes = new_cloud(lineage.shape[1], guess.regimes, trace.soc[0], KNOWN_VARIANCE)
    work = new_work(lineage.shape[1], guess.regimes)
    return _run(*guess, trace.inputs(), cloud, regimes, work, lineage, draws), cloud[WEIGHT]


@kernel
def _run(
    table: Floats,
    transition: Floats,
    step_s: float,
    inputs: Floats,
    cloud: Floats,
    regimes: Integers,
    work: Work,
    lineage: Lineage,
    draws: Words,
) -> float:
    log_likelihood, chain_dt_s = 0.0, -1.0
    for t in range(len(inputs)):
        dt_s, c_rate, voltage_v = sample_at(inputs, t)
        if dt_s != chain_dt_s:
            transition_over(transition, dt_s / step_s, work.chain[:-1])
            chain_dt_s = dt_s
        log_likelihood += weigh(table, cloud, regimes, work, dt_s, c_rate, voltage_v)
        select(cloud, work, draws)
        move(table, cloud, regimes, work, dt_s, c_rate, voltage_v)
        if len(lineage):
            remember(work, lineage, t)
    return log_likelihood


@inline
def remember(work: Work, lineage: Lineage, t: int) -> None:
    """Note where each particle came from at sample t."""
    for i in range(len(work.ancestors)):
        lineage[t, i] = work.ancestors[i] * len(work.chances) + work.entered[i]


@kernel
def trace_back(lineage: Lineage, regimes: int, particle: int) -> Integers:
    """The regimes through which one of the last particles came."""
    path = np.empty(len(lineage), np.int64)
    for t in range(len(lineage) - 1, -1, -1):
        path[t] = lineage[t, particle] % regimes
        particle = lineage[t, particle] // regimes
    return path
