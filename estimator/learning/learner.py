"""What the choice of regimes and relearning need of a method, and the circuit methods in that form."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from estimator.learning import circuit
from estimator.learning.task import Fitted, Trace, Training
from twin.circuit import CircuitModel
from twin.model import Model
from twin.progress import Progress, silent


class Learner(Protocol):
    """A learning method with its settings. It skips a sample whose voltage is NaN, but counts its charge."""

    def learn(self, training: Training, regimes: int | None, *, final: bool, progress: Progress = silent) -> Fitted:
        """Fit a model. One that is not `final` is only compared, so work that leaves its likelihood alone can go."""

    def log_likelihood(self, model: Model, traces: Sequence[Trace]) -> float:
        """Of other traces, as `learn` reckons it."""


@dataclass(frozen=True)
class CircuitLearner:
    """The circuit's tables by least squares on the reference SoC."""

    seed: int = 0
    start: CircuitModel | None = None

    def learn(self, training: Training, regimes: int | None, *, final: bool, progress: Progress = silent) -> Fitted:
        return circuit.fit_circuit(
            training, regimes=regimes, seed=self.seed, start=self.start, calibrate=final, progress=progress
        )

    def log_likelihood(self, model: Model, traces: Sequence[Trace]) -> float:
        assert isinstance(model, CircuitModel)
        return circuit.log_likelihood(model, traces)
