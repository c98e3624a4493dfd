"""Where a climb begins: independent or nested starts (Kalawoun 2015, section 5.5.1.1).

Both end with a few iterations of exact EM on the traces' SoC, which a method that hides the SoC has counted from
the current. Those cost a twentieth of Monte Carlo iterations, and leave them little to do.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import entr

from estimator.learning.chain import usual_step_s
from estimator.learning.linear.conjugate import ConjugatePrior
from estimator.learning.linear.em import Summit, exact_em, regime_chances
from estimator.learning.linear.guess import Guess
from estimator.learning.linear.priors import USUAL_SOC_VARIANCE, Pooled, flat
from estimator.learning.parallel import Advance
from estimator.learning.task import Trace
from twin.arrays import Floats
from twin.models.linear import LINE, VOLTAGE_VARIANCE, LinearModel
from twin.models.regimes import transition_over

_WARM_UP = 25  # iterations
_STAY = 0.9

Start = Callable[[Sequence[Trace], Pooled, int, np.random.Generator, Advance], Guess]


def independent(
    traces: Sequence[Trace], pooled: Pooled, regimes: int, random: np.random.Generator, advance: Advance
) -> Guess:
    """Every regime's line is drawn around the pooled one, and the chain at random."""
    table = _single(traces, pooled).table.repeat(regimes, axis=0)
    table[:, LINE] += [_nudge(pooled, pooled.variance, random) for _ in range(regimes)]
    transition = _STAY * np.eye(regimes) + (1 - _STAY) * random.dirichlet(np.ones(regimes), regimes)
    return exact_em(Guess(table, transition, usual_step_s(traces)), traces, flat(), _WARM_UP, advance).guess


def nested(
    traces: Sequence[Trace], pooled: Pooled, regimes: int, random: np.random.Generator, advance: Advance
) -> Guess:
    """Grow from one regime. Each of the two regimes of greatest entropy is split in turn, and the better is kept."""
    guess = _single(traces, pooled)

    def settle(grown: Guess) -> Summit:
        return exact_em(grown, traces, flat(), _WARM_UP, lambda done: advance((grown.regimes - 2) / (regimes - 1)))

    while guess.regimes < regimes:
        vaguest = np.argsort(-entropies(guess, traces))[:2]
        summits = [settle(_split(guess, regime, pooled, random)) for regime in vaguest]
        guess = max(summits, key=lambda summit: summit.objective).guess
    return guess


def resumed(model: LinearModel, traces: Sequence[Trace], prior: ConjugatePrior) -> Guess:
    """An earlier model at these traces' step, inside the prior's limits and with no impossible transition."""
    step_s, transition = usual_step_s(traces), np.empty_like(model.transition)
    transition_over(model.transition, step_s / model.step_s, transition)
    transition += 1e-9
    return Guess(model.table.clip(prior.lowest, prior.highest), transition / transition.sum(axis=1)[:, None], step_s)


def entropies(guess: Guess, traces: Sequence[Trace]) -> Floats:
    """For each regime, the uncertainty about the samples in which it is the likeliest (equation 5.46)."""
    chances = np.vstack([regime_chances(guess, trace)[1] for trace in traces])
    return np.bincount(chances.argmax(axis=1), entr(chances.max(axis=1)), guess.regimes).astype(float)


def _single(traces: Sequence[Trace], pooled: Pooled) -> Guess:
    table = np.array([[1.0, *pooled.line, USUAL_SOC_VARIANCE, pooled.variance]])
    return Guess(table, np.ones((1, 1)), usual_step_s(traces))


def _split(guess: Guess, regime: int, pooled: Pooled, random: np.random.Generator) -> Guess:
    parents, twins = [*range(guess.regimes), regime], [regime, guess.regimes]
    table, transition = guess.table[parents], guess.transition[parents][:, parents]
    table[twins, LINE] += np.outer([1, -1], _nudge(pooled, table[regime, VOLTAGE_VARIANCE], random))
    transition[:, twins] /= 2
    transition[np.ix_(twins, twins)] *= 2 * np.array([[_STAY, 1 - _STAY], [1 - _STAY, _STAY]])
    return Guess(table, transition, guess.step_s)


def _nudge(pooled: Pooled, variance: float, random: np.random.Generator) -> Floats:
    """A random change to a line that moves its voltages, over the data, by about that variance."""
    return random.multivariate_normal(np.zeros(3), variance / 3 * np.linalg.inv(pooled.information), method="cholesky")


STARTS: dict[str, Start] = {"nested": nested, "independent": independent}
