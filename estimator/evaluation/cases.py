"""Filters side by side on logs with a reference: every case of `scoring`, through the same `Pipeline` as in use."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from estimator.evaluation import scoring
from estimator.filters.base import Output
from estimator.filters.catalogue import make_filter
from estimator.learning.online.learner import make_estimator
from estimator.results import Estimates
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.models.model import Model
from twin.progress import Progress, silent


@dataclass(frozen=True, eq=False)
class CaseResult:
    """What each filter made of one case."""

    condition: str
    case: scoring.Case
    estimates: dict[str, Estimates]

    def figures(self, filter: str) -> scoring.Figures:
        """One filter's errors."""
        estimates = self.estimates[filter]
        return scoring.score(self.case, estimates.soc, estimates.soc_low, estimates.soc_high)


def outcomes(
    logs: Sequence[Log],
    model: Model,
    *,
    filters: Sequence[str],
    conditions: Sequence[str],
    particles: int | None = None,
    seed: int = 0,
    learn: bool = False,
    progress: Progress = silent,
) -> Iterator[CaseResult]:
    """Run the filters on every case. With `learn`, the default filter learns afresh in each.

    Raises PacktwinError for a log that has no reference or is too short.
    """
    cases = functools.partial(scoring.cases, capacity_ah=model.capacity_ah, series=model.series)
    for log in logs:
        if not any(cases([log], "known")):
            raise PacktwinError(
                f"{log.name}: too short to score. It needs {scoring.FEWEST_SCORED} samples with a soc_ref "
                f"after the first {scoring.SETTLING_S:.0f} s, which do not count."
            )
    for done, condition in enumerate(conditions):
        for case in cases(logs, condition, seed=seed):
            progress("Evaluating", (done + case.log / len(logs)) / len(conditions))
            start = functools.partial(
                make_estimator, model, learn=learn, initial_soc=case.initial_soc, particles=particles, seed=seed
            )
            yield CaseResult(condition, case, {name: start(filter=name).feed(case.samples) for name in filters})


def residual_v(case: scoring.Case, model: Model, filter: str, particles: int | None, seed: int) -> Floats:
    """The battery's measured voltage less the model's at the filter's estimate."""
    inputs = case.inputs(model.capacity_ah, model.series)
    outputs = np.empty((len(inputs), len(Output)))
    make_filter(filter, model, initial_soc=case.initial_soc, particles=particles, seed=seed).run(inputs, outputs)
    return outputs[:, Output.RESIDUAL_V] * model.series
