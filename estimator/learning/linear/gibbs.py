"""Particle Gibbs sampling of a linear model's parameters, with the SoC hidden (Kalawoun 2015, chapter 4)."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from estimator.learning.linear.conditional import redraw_path
from estimator.learning.linear.conjugate import ConjugatePrior
from estimator.learning.linear.guess import Guess
from estimator.learning.linear.kalman import draw_soc, filter_along, known
from estimator.learning.linear.moments import Moments, add_path, no_moments
from estimator.learning.linear.paths import draw_paths
from estimator.learning.parallel import Advance
from estimator.learning.task import Trace
from twin.arrays import Floats, Integers
from twin.kernels.draws import stream
from twin.models.linear import GAIN, INTERCEPT, LINE, SLOPE, SOC_VARIANCE, VOLTAGE_VARIANCE

_Logs = Sequence[tuple[Floats, float, Integers]]
"""Each log's inputs, start and path."""

_STRETCH = 0.05  # about the spread of the gains' prior


def sample(
    guess: Guess,
    traces: Sequence[Trace],
    prior: ConjugatePrior,
    sweeps: int,
    advance: Advance,
    *,
    particles: int,
    random: np.random.Generator,
) -> list[Guess]:
    """One chain from `guess`: the parameters after each sweep."""
    draws, chain = stream(int(random.integers(2**63))), []
    paths = [draw_paths(guess, trace, particles, 1, draws)[1][0] for trace in traces]
    inputs, starts = [trace.inputs() for trace in traces], [trace.soc[0] for trace in traces]
    for sweep in range(sweeps):
        paths = [redraw_path(guess, trace, path, particles, draws) for trace, path in zip(traces, paths, strict=True)]
        logs = list(zip(inputs, starts, paths, strict=True))
        guess = _stretch(_jump(guess, logs, prior, random), logs, prior, random)
        moments = no_moments(guess.regimes)
        for rows, start, path in logs:
            add_path(moments, rows, known(draw_soc(guess.table, rows, start, path, random)), path, 1.0, guess.step_s)
        guess = draw_parameters(guess, moments, prior, random)
        chain.append(guess)
        advance((sweep + 1) / sweeps)
    return chain


def draw_parameters(guess: Guess, moments: Moments, prior: ConjugatePrior, random: np.random.Generator) -> Guess:
    """Each group of parameters in turn, from its conjugate posterior."""
    table = guess.table.copy()
    table[:, LINE] = prior.line_given(moments, table).draw(random)
    for column, posterior in (
        (VOLTAGE_VARIANCE, prior.voltage_variance_given),
        (GAIN, prior.gain_given),
        (SOC_VARIANCE, prior.soc_variance_given),
    ):
        table[:, column] = posterior(moments, table).draw_between(prior.lowest[column], prior.highest[column], random)
    transition = np.array([random.dirichlet(row) for row in prior.transition_given(moments)])
    return Guess(table, transition, guess.step_s)


def _jump(guess: Guess, logs: _Logs, prior: ConjugatePrior, random: np.random.Generator) -> Guess:
    """Metropolis steps from the prior on each gain and SoC variance, with the SoC integrated out.

    A drawn SoC pins these far more tightly than the voltages do, so their conjugate draws alone would hardly move.
    """
    table, current = guess.table, _log_likelihood(guess.table, logs)
    for column, belief in ((GAIN, prior.gain), (SOC_VARIANCE, prior.soc_variance)):
        for regime in range(len(table)):
            proposal = table.copy()
            offers = belief.draw_between(prior.lowest[column], prior.highest[column], random)
            proposal[regime, column] = offers[regime % len(offers)]
            proposed = _log_likelihood(proposal, logs)
            if current - proposed < random.exponential():
                table, current = proposal, proposed
    return guess._replace(table=table)


def _stretch(guess: Guess, logs: _Logs, prior: ConjugatePrior, random: np.random.Generator) -> Guess:
    """A Metropolis step along the ridge where greater gains and smaller slopes give the same voltages.

    The move keeps volume and is as likely as its reverse, so only the posterior decides.
    """
    factor, table = np.exp(random.normal(0, _STRETCH)), guess.table.copy()
    table[:, GAIN] *= factor
    table[:, SLOPE] /= factor
    table[:, INTERCEPT] += (guess.table[:, SLOPE] - table[:, SLOPE]) * np.mean([start for _, start, _ in logs])
    if (table != table.clip(prior.lowest, prior.highest)).any():
        return guess
    proposal = guess._replace(table=table)
    current, proposed = (_log_likelihood(each.table, logs) + prior.log_density(each) for each in (guess, proposal))
    return proposal if current - proposed < random.exponential() else guess


def _log_likelihood(table: Floats, logs: _Logs) -> float:
    return sum(filter_along(table, *log)[0] for log in logs)


def relabelled(draw: Guess, pivot: Guess, information: Floats) -> Guess:
    """A draw with its regimes numbered as the most alike of `pivot`, since a chain may swap their names.

    Likeness is the Kullback-Leibler divergence of the voltage, over samples with that `information`.
    """
    apart = pivot.table[:, None, LINE] - draw.table[None, :, LINE]
    variances = draw.table[None, :, VOLTAGE_VARIANCE]
    misfit = np.einsum("pda,ab,pdb->pd", apart, information, apart) + pivot.table[:, None, VOLTAGE_VARIANCE]
    return draw.renumbered(linear_sum_assignment(misfit / variances + np.log(variances))[1])
