"""The four ways to learn a linear model: on the reference SoC, or with it hidden by `mcem`, `mcem-map` or `gibbs`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from estimator.learning.linear import priors
from estimator.learning.linear.conjugate import ConjugatePrior
from estimator.learning.linear.drift import counted_steps, with_drift
from estimator.learning.linear.em import Summit, exact_em, expect_with_soc, monte_carlo_em
from estimator.learning.linear.gibbs import relabelled, sample
from estimator.learning.linear.guess import Guess, guess_of
from estimator.learning.linear.paths import particle_log_likelihood
from estimator.learning.linear.starts import STARTS, resumed
from estimator.learning.linear.summary import posterior_report, regime_rows
from estimator.learning.parallel import Advance, side_by_side
from estimator.learning.task import Fitted, Trace, Training
from twin.errors import PacktwinError
from twin.kernels.draws import stream
from twin.models.linear import RESISTANCE, LinearModel
from twin.models.model import Model
from twin.progress import Progress, silent

DEFAULT_REGIMES = 4
DEFAULT_STARTS = 4
MAX_LINEAGE = 100_000_000
"""Samples in a log times particles. Each start keeps four bytes for each."""

_PARTICLES = 200  # the thesis's choice for up to four regimes
_ITERATIONS = 100
_GIBBS_PARTICLES = 20
_SWEEPS = 1500  # enough for every parameter of the thesis's table 3.1 to mix
_FEWEST_SWEEPS = 20
_BURN_IN = 0.25
_NEEDS_A_START = (
    "On a real battery a linear model needs to be told the starting SoC, and its intervals are far too narrow. "
    "For use rather than study, fit a circuit model."
)


@dataclass(frozen=True)
class LinearLearner:
    """A method and its settings. What is None gets the method's default."""

    method: str = "reference"
    seed: int = 0
    start: LinearModel | None = None
    """A model to go on from, in place of random starts."""
    starts: int = DEFAULT_STARTS
    init: str | None = None
    """How starts are made. By default both ways, in turn: each sometimes finds a summit that the other misses."""
    particles: int | None = None
    iterations: int | None = None

    def learn(self, training: Training, regimes: int | None, *, final: bool, progress: Progress = silent) -> Fitted:
        """Fit a model. Unless it is `final`, `gibbs` stops at the mode of its posterior."""
        self._check(training.traces)
        traces = self._visible(training.traces)
        regimes = self.start.regimes if self.start else regimes or DEFAULT_REGIMES
        pooled = priors.pool(traces)
        prior = self._prior(traces, pooled)
        climb = partial(self._climb, traces, pooled, prior, regimes)
        count = 1 if self.start or regimes == 1 else self.starts
        summits = side_by_side(climb, count, partial(progress, "Climbing from each start"))
        guess, log_likelihood, _, iterations = max(summits, key=lambda summit: summit.objective)
        if self.start is None:
            guess = guess.renumbered(np.argsort(guess.table[:, RESISTANCE]))
        report: dict[str, Any] = (
            {"notes": []} if self.method == "reference" else {"iterations": iterations, "notes": []}
        )
        report["log_likelihood_by_start"] = [round(summit.log_likelihood, 1) for summit in summits]

        if self.method == "reference":
            guess = with_drift(guess, traces)
        elif self.method == "gibbs" and final:
            chain = partial(self._chain, guess, traces, pooled, prior)
            chains = side_by_side(chain, self.starts, partial(progress, "Sampling the posterior"))
            tables, transitions, _ = zip(*(draw for chain in chains for draw in chain), strict=True)
            guess = Guess(np.mean(tables, axis=0), np.mean(transitions, axis=0), guess.step_s)
            log_likelihood = self._log_likelihood(guess, traces)
            report = {"chains": len(chains), "draws": len(tables)} | posterior_report(chains)
        report["notes"].insert(0, _NEEDS_A_START)
        if training.slow_tests:
            report["notes"].append("A linear model has no open-circuit voltage curve, so --ocv was not used.")
        report["by_regime"] = regime_rows(guess)
        model = guess.as_model(replace(training, traces=traces, slow_tests=[]))
        return Fitted(model, log_likelihood, self._free_parameters(regimes), report)

    def log_likelihood(self, model: Model, traces: Sequence[Trace]) -> float:
        """Of other traces, as `learn` reckons it."""
        assert isinstance(model, LinearModel)
        return self._log_likelihood(guess_of(model), self._visible(traces))

    def observations(self, model: Model, traces: Sequence[Trace]) -> int:
        """The number of terms in that likelihood."""
        return sum(map(len, traces))

    def _check(self, traces: Sequence[Trace]) -> None:
        longest, particles = max(traces, key=len), self.particles or _PARTICLES
        if self.method != "reference" and len(longest) * particles > MAX_LINEAGE:
            raise PacktwinError(
                f"{longest.name}: {len(longest):,} samples times {particles:,} particles is over the limit of "
                f"{MAX_LINEAGE:,}. Lower --particles, or split the log."
            )
        if self.method == "gibbs" and (self.particles == 1 or (self.iterations or _SWEEPS) < _FEWEST_SWEEPS):
            raise PacktwinError(f"gibbs needs at least 2 particles and {_FEWEST_SWEEPS} iterations.")

    def _visible(self, traces: Sequence[Trace]) -> list[Trace]:
        """A method that hides the SoC gets the charge counted from the start, so it cannot see the reference."""
        if self.method == "reference":
            return list(traces)
        return [replace(trace, soc=trace.soc[0] + counted_steps(trace).cumsum()) for trace in traces]

    def _prior(self, traces: Sequence[Trace], pooled: priors.Pooled) -> ConjugatePrior:
        if self.method == "reference":
            return priors.flat()
        if self.method == "mcem":
            return priors.through_the_start(traces, pooled.variance)
        return priors.weak(pooled, guess_of(self.start) if self.start else None)

    def _climb(
        self,
        traces: Sequence[Trace],
        pooled: priors.Pooled,
        prior: ConjugatePrior,
        regimes: int,
        number: int,
        advance: Advance,
    ) -> Summit:
        if self.start:
            guess = resumed(self.start, traces, prior)
        else:
            make_start = STARTS[self.init or list(STARTS)[number % len(STARTS)]]
            random = np.random.default_rng([self.seed, number])
            guess = make_start(traces, pooled, regimes, random, lambda done: advance(0.2 * done))

        def climbing(done: float) -> None:
            advance(0.2 + 0.8 * done)

        iterations = self.iterations if self.iterations and self.method != "gibbs" else _ITERATIONS
        if self.method == "reference":
            return exact_em(guess, traces, prior, iterations, climbing)
        particles, draws = self._particles_for(regimes), stream(self.seed, number)
        return monte_carlo_em(guess, traces, prior, iterations, climbing, particles=particles, draws=draws)

    def _chain(
        self,
        mode: Guess,
        traces: Sequence[Trace],
        pooled: priors.Pooled,
        prior: ConjugatePrior,
        number: int,
        advance: Advance,
    ) -> list[Guess]:
        sweeps, random = self.iterations or _SWEEPS, np.random.default_rng([self.seed, number, 1])
        draws = sample(
            mode, traces, prior, sweeps, advance, particles=self.particles or _GIBBS_PARTICLES, random=random
        )
        return [relabelled(draw, mode, pooled.information) for draw in draws[int(_BURN_IN * sweeps) :]]

    def _log_likelihood(self, guess: Guess, traces: Sequence[Trace]) -> float:
        if self.method == "reference":
            return expect_with_soc(guess, traces)[0]
        return particle_log_likelihood(guess, traces, self._particles_for(guess.regimes), stream(self.seed))

    def _particles_for(self, regimes: int) -> int:
        return 1 if regimes == 1 else self.particles or _PARTICLES  # with one regime, one particle is exact

    def _free_parameters(self, regimes: int) -> int:
        """Those on which the likelihood depends. Given the reference, the SoC's own equation plays no part."""
        return regimes * (regimes - 1) + regimes * (4 if self.method == "reference" else 6)
