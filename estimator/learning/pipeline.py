"""`LearningPipeline`: an estimator whose filter also learns its battery's curve, and can give it as a model."""

from typing import Any

import numpy as np

from estimator.filters.circuit.filter import CircuitFilter
from estimator.learning.fitted_prior import as_prior
from estimator.pipeline import Pipeline
from estimator.records import State
from twin.errors import PacktwinError
from twin.models.circuit import CircuitModel
from twin.models.model import Model
from twin.models.model_file import model_bytes, parse_model

_MEASURED_EMPTY_SD = 0.025  # in the history of format 2, an empty that was this sure had measured the capacity


class LearningPipeline(Pipeline):
    """The filter runs on a `model`, which is at first the `family`, and holds how the battery differs from it."""

    learns = True

    def __init__(
        self, model: Model, *, initial_soc: float | None = None, particles: int | None = None, seed: int = 0
    ) -> None:
        """Raises PacktwinError for a model that cannot learn.

        Args:
            model: A family with the battery's size, or a fitted circuit model.
            initial_soc: From 0 to 1, or None if it is not known.
            particles: None for the filter's usual number.
            seed: Of their random draws.
        """
        self.family = self._recalled = learnable(model)
        self._ends_seen = False, False
        super().__init__(self.family, initial_soc=initial_soc, particles=particles, seed=seed)

    @property
    def _learner(self) -> CircuitFilter:
        assert isinstance(self._known.filter, CircuitFilter)
        return self._known.filter

    def own_model(self) -> CircuitModel:
        """The battery's own model as it is known now, or `model` until enough has been learned."""
        return self._learner.own_model()

    def learning(self) -> dict[str, Any]:
        share, full_seen, empty_seen = self._learner.progress()
        if not full_seen:
            advice = "not yet seen full"
        elif not share:
            advice = "not yet used over a fifth of its charge, at more than one current"
        elif not empty_seen:
            advice = "not yet seen empty, so the capacity is uncertain"
        else:
            advice = None
        stage = "family" if not share else "learning" if advice else "learned"
        return {"learning": stage, "learned_share": round(share, 2), "learning_advice": advice}

    def adopt(self, model: Model) -> None:
        """Go on from another family, or another size. The curve that was learned from the old one is forgotten."""
        family = learnable(model)
        super().adopt(family)
        self.family = self._recalled = family

    def restore(self, state: State, *, other_model: bool = False) -> None:
        """As for any estimator. `restore_learning` comes first, as it sets the model that the state belongs to."""
        super().restore(state, other_model=other_model)
        self._learner.note_ends(*self._ends_seen)

    def learning_state(self, own_model: CircuitModel | None = None) -> State:
        """The model that `state` belongs to, and the battery's own, from which a new estimate can start.

        Give the `own_model` if it is at hand, as it takes some milliseconds to derive.
        """
        models = {"model": self.model, "own_model": own_model or self.own_model()}
        files = {name: b"" if model is self.family else model_bytes(model) for name, model in models.items()}
        ends_seen = np.array(self._learner.progress()[1:])
        return {name: np.frombuffer(file, np.uint8) for name, file in files.items()} | {"ends_seen": ends_seen}

    def restore_learning(self, state: State) -> None:
        """Take a `learning_state`, before `restore` or `start_cold`.

        Raises PacktwinError, and changes nothing, if it does not fit.
        """
        if "model" not in state:
            raise PacktwinError("what was saved is damaged.")
        model, ends_seen = self._parsed(state["model"].tobytes()), _ends_seen(state)
        self._recalled = self._parsed(state["own_model"].tobytes()) if "own_model" in state else model
        self._ends_seen = ends_seen
        self._run_on(model)

    def run_on_recalled(self) -> None:
        """After `restore_learning`, for a state of another model: run on the battery's own, to keep its curve."""
        self._run_on(self._recalled)

    def _run_on(self, model: CircuitModel) -> None:
        if model is not self.model:
            super().adopt(model)

    def start_cold(self, initial_soc: float | None) -> None:
        """After `restore_learning`, where there is no state: a new estimate from the battery's own model."""
        self.run_on_recalled()
        self.restore(LearningPipeline(self._recalled, initial_soc=initial_soc, particles=self.particles).state())

    def _parsed(self, file: bytes) -> CircuitModel:
        model = parse_model(file) if file else self.family
        same = ("kind", "series", "capacity_ah", "needs")
        if any(getattr(model, name) != getattr(self.family, name) for name in same) or learnable(model) is not model:
            raise PacktwinError("the saved model is not one of this battery.")
        assert isinstance(model, CircuitModel)
        return model


def _ends_seen(state: State) -> tuple[bool, bool]:
    """Whether the battery has been full, and empty. Format 2 had that in the tally of a history."""
    tally, seen = state.get("history.tally"), state.get("ends_seen")
    if tally is not None and {"full_seen", "empty_sd"} <= {*(tally.dtype.names or ())}:
        return bool(tally["full_seen"].any()), bool(0.0 < tally["empty_sd"].sum() < _MEASURED_EMPTY_SD)
    if seen is None or seen.shape != (2,) or seen.dtype.kind != "b":
        raise PacktwinError("what was saved is damaged.")
    return bool(seen[0]), bool(seen[1])


def learnable(model: Model) -> CircuitModel:
    """A model that states how far the battery may differ from it. Raises PacktwinError if it is not a circuit."""
    if not isinstance(model, CircuitModel):
        raise PacktwinError(f"only a circuit model can be learned as it runs, and this one is {model.kind}.")
    return model if model.spread and model.ends else as_prior(model)


def make_estimator(model: Model, *, learn: bool, filter: str = "rbpf", **options: Any) -> Pipeline:
    """A `LearningPipeline` if `learn` is set and the filter is the default, which alone can learn."""
    return (
        LearningPipeline(model, **options) if learn and filter == "rbpf" else Pipeline(model, filter=filter, **options)
    )
