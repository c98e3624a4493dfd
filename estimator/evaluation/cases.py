"""Filters side by side on logs with a reference: every case of `scoring`, through the same `Pipeline` as in use."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from estimator import scoring
from estimator.learning.pipeline import make_estimator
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
    residual_v: Floats
    """The battery's measured voltage less the model's at the first filter's estimate. NaN where it used none."""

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

    Raises PacktwinError for a log that has no reference or is too short, and if a user's filter fails.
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
            estimators = {name: start(filter=name) for name in filters}
            residuals_v: list[Floats] = []
            estimators[filters[0]].residuals_v = residuals_v
            try:
                estimates = {name: estimator.feed(case.samples) for name, estimator in estimators.items()}
            except PacktwinError as error:
                raise PacktwinError(f"{case.name}, {condition}: {error}") from error
            yield CaseResult(condition, case, estimates, np.concatenate(residuals_v))
