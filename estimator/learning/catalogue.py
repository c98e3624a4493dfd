"""The learning methods by name, behind one call: `fit`."""

from collections.abc import Sequence

from estimator.learning.circuit import fit_circuit
from estimator.learning.reference import prepare
from estimator.learning.task import Fitted
from twin.errors import PacktwinError
from twin.log import Log
from twin.model import MAX_REGIMES
from twin.progress import Progress, silent

METHODS = {"circuit": ("reference",)}
"""The methods for each kind of model, the default first."""


def fit(
    logs: Sequence[Log],
    *,
    ocv: Sequence[Log] = (),
    capacity_ah: float | None = None,
    series: int | None = None,
    kind: str = "circuit",
    regimes: int | None = None,
    method: str | None = None,
    initial_soc: float | None = None,
    seed: int = 0,
    progress: Progress = silent,
) -> Fitted:
    """Learn a model from logs and, if there are any, slow tests of the open-circuit voltage."""
    if kind not in METHODS:
        raise PacktwinError(f"there is no kind of model {kind!r}. Choose from {', '.join(METHODS)}.")
    if method is not None and method not in METHODS[kind]:
        raise PacktwinError(f"a {kind} model has no method {method!r}. Choose from {', '.join(METHODS[kind])}.")
    if regimes is not None and not 1 <= regimes <= MAX_REGIMES:
        raise PacktwinError(f"a model has 1 to {MAX_REGIMES} regimes, not {regimes}.")
    training = prepare(logs, ocv, capacity_ah=capacity_ah, series=series, initial_soc=initial_soc)
    fitted = fit_circuit(training, regimes=regimes, seed=seed, progress=progress)
    return Fitted(fitted.model, fitted.log_likelihood, fitted.parameters, fitted.report | {"notes": training.notes})
