"""`LearningPipeline`: an estimator that refits its model to its battery as the samples come."""

import math
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from estimator.block import Block
from estimator.filters.circuit.filter import CircuitFilter
from estimator.learning.online.history import RECENT_ROWS, History
from estimator.learning.online.prior import as_prior
from estimator.learning.online.request import MEASURED_EMPTY_SD, Refit, Request
from estimator.pipeline import SYNC_SD, Pipeline
from estimator.records import State, named, take
from estimator.results import Estimate, Event
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.models.circuit import CircuitModel
from twin.models.model import Model
from twin.models.model_file import model_bytes, parse_model

REVIEW_PERIOD_S = 1800.0
"""Whether to refit is decided at the first sample of each such period of the battery's clock."""
_FEW_SAMPLES = 256  # up to this, Python looks through their times sooner than numpy does

# A refit is due after this much charge, in capacities: at first, then as a share of all so far, and at the most.
_FIRST_THROUGHPUT, _THROUGHPUT_SHARE, _MOST_THROUGHPUT = 0.4, 0.2, 20.0
_NEWS_THROUGHPUT = 0.1  # or after this much, with a first full or empty, a new temperature, or drift
_DRIFT_SHARE = 0.25  # of the usual charge, before drift calls for another refit
_FULL_SOC = 0.95  # an owner who gives this or more has seen the battery full, and is not guessing
_NEW_TEMPERATURE_K = 8.0  # this far from any temperature so far, the resistance differs by a quarter
_MOST_CORRECTION = 0.25  # of the SoC. Labels that differ more from the filter are more likely lost than right


class _Schedule(IntEnum):
    PERIOD = 0  # of the last review; NaN before any
    THROUGHPUT = 1  # this and the next four as they were at the last refit
    ROWS = 2
    ENDS = 3
    COLDEST_C = 4
    WARMEST_C = 5
    MODELS = 6  # how many have been taken
    LEARNED_S = 7  # the elapsed time at the last
    SPOILT = 8  # 1 if that was fitted to a fault


class LearningPipeline(Pipeline):
    """Its `model` begins as the `family` that it is given, and becomes the battery's own.

    A refit runs inside the call that brings its sample, so the numbers are the same however the samples are split.
    With `deferred`, the caller runs it: `take_request`, then `refitting.run_refit` anywhere, then `take_refit`.
    """

    def __init__(
        self,
        model: Model,
        *,
        initial_soc: float | None = None,
        particles: int | None = None,
        seed: int = 0,
        deferred: bool = False,
        room: int = RECENT_ROWS,
    ) -> None:
        """Raises PacktwinError for a model that cannot learn.

        Args:
            model: A family with the battery's size, or a fitted circuit model.
            initial_soc: From 0 to 1, or None if it is not known.
            particles: None for the filter's usual number.
            seed: Of their random draws.
            deferred: Whether the caller runs the refits.
            room: The number of recent rows in the history.
        """
        self.family = learnable(model)
        self._deferred, self._room = deferred, room
        self._forget()
        super().__init__(self.family, initial_soc=initial_soc, particles=particles, seed=seed)

    def _forget(self) -> None:
        self.history = History(self.family, self._room)
        self._schedule = np.zeros(len(_Schedule))
        self._schedule[[_Schedule.PERIOD, _Schedule.COLDEST_C, _Schedule.WARMEST_C]] = math.nan
        self._period, self._due, self._answer_is_stale = math.nan, False, False
        self._waiting: tuple[Request, float] | None = None

    def step(
        self,
        time_s: float,
        current_a: float,
        voltage_v: float,
        temperature_c: float | None = None,
        cell_voltages_v: Sequence[float] | Floats | None = None,
    ) -> Estimate:
        estimate = super().step(time_s, current_a, voltage_v, temperature_c, cell_voltages_v)
        if estimate.time_s is not None and estimate.time_s // REVIEW_PERIOD_S != self._period:
            self._review(estimate.time_s // REVIEW_PERIOD_S)
        return estimate

    def _parts(self, time_s: Floats) -> Iterable[slice]:
        if len(time_s) <= _FEW_SAMPLES and {time // REVIEW_PERIOD_S for time in time_s.tolist()} == {self._period}:
            return super()._parts(time_s)
        return self._parts_between_reviews(time_s)

    def _parts_between_reviews(self, time_s: Floats) -> Iterator[slice]:
        known = np.flatnonzero(np.isfinite(time_s))
        periods, first = time_s[known] // REVIEW_PERIOD_S, 0
        for change in np.flatnonzero(periods != np.r_[self._period, periods[:-1]]).tolist():
            last = int(known[change]) + 1
            yield from (slice(first + part.start, first + part.stop) for part in super()._parts(time_s[first:last]))
            self._review(float(periods[change]))
            first = last
        yield from (slice(first + part.start, first + part.stop) for part in super()._parts(time_s[first:]))

    def _conclude(self, block: Block, cells_v: Floats, cell_soc: Floats) -> None:
        self.history.record(block.steps, block.rows, block.outputs)
        super()._conclude(block, cells_v, cell_soc)

    def _unlearn(self, since_s: float) -> None:
        """Drop the history since then. A model that was fitted to any of it gives way at the next refit."""
        if since_s <= 0.0:
            self._schedule[[_Schedule.THROUGHPUT, _Schedule.ROWS, _Schedule.ENDS]] = 0.0
            self.history.clear()
        self.history.drop(self._audit.elapsed_s - since_s)
        self._answer_is_stale = self._waiting is not None
        if self.model is not self.family and self._schedule[_Schedule.LEARNED_S] > since_s:
            self._schedule[_Schedule.SPOILT] = 1.0

    def _offer_gauge(self) -> None:
        """The audit keeps the curve that it has, at first the family's, until it trusts a learned one."""
        if self._model is self.family or (self._audit.trusts_refits and not self._schedule[_Schedule.SPOILT]):
            self._audit.adopt(self._model)
        elif not self._audit.has_gauge:
            self._audit.adopt(self.family)

    def sync(self, soc: float) -> None:
        """As for any estimator. A battery that is said to be full anchors the labels, as one that is seen full does."""
        super().sync(soc)
        if soc >= _FULL_SOC:
            self.history.note_full(soc, SYNC_SD)
        else:
            self.history.break_off()
        self._answer_is_stale = self._waiting is not None

    def _review(self, period: float) -> None:
        self._period = self._schedule[_Schedule.PERIOD] = period
        self.history.make_room()
        self._offer_gauge()
        self._due = self._due or bool(self._schedule[_Schedule.SPOILT]) or self._has_news()
        if not self._deferred and (request := self.take_request()):
            from estimator.learning.online.refitting import run_refit  # scipy takes a while to import

            self.take_refit(run_refit(request))

    def _has_news(self) -> bool:
        history, then = self.history, self._schedule
        new = history.count("throughput") - then[_Schedule.THROUGHPUT]
        if new < _NEWS_THROUGHPUT:
            return False
        usual = min(max(_THROUGHPUT_SHARE * then[_Schedule.THROUGHPUT], _FIRST_THROUGHPUT), _MOST_THROUGHPUT)
        # Half the room, so that every row is labelled before it leaves.
        if new >= usual or history.count("dropped") + history.count("rows") - then[_Schedule.ROWS] >= self._room / 2:
            return True
        coldest_c, warmest_c = self._temperatures_c()
        unseen_k = max(then[_Schedule.COLDEST_C] - coldest_c, warmest_c - then[_Schedule.WARMEST_C])
        drifted = self._outlook["drifted"][0, 0] and new >= _DRIFT_SHARE * usual
        return bool(self._ends() > then[_Schedule.ENDS] or unseen_k > _NEW_TEMPERATURE_K or drifted)

    def _ends(self) -> float:
        return self.history.count("full_seen") + self._empty_is_measured()

    def _empty_is_measured(self) -> bool:
        return 0.0 < self.history.count("empty_sd") < MEASURED_EMPTY_SD

    def _temperatures_c(self) -> tuple[float, float]:
        rows = self.history.recent
        measured_c = rows["temperature_c"][rows["readings"] > 0]
        return (float(measured_c.min()), float(measured_c.max())) if len(measured_c) else (math.nan, math.nan)

    @property
    def refit_is_due(self) -> bool:
        """Whether `take_request` would give one."""
        return self._due and self._waiting is None

    def request(self) -> Request:
        """The history as it is now."""
        history, model = self.history, self.family if self._schedule[_Schedule.SPOILT] else self.model
        assert isinstance(model, CircuitModel)
        seen = bool(history.count("full_seen")), history.count("empty_soc"), history.count("empty_sd")
        return Request(self.family, model, history.recent.copy(), history.rare, int(history.count("dropped")), *seen)

    def take_request(self) -> Request | None:
        """The refit that is due, if there is one. No other is given until its result has been taken."""
        if not self.refit_is_due:
            return None
        self._waiting = self.request(), self.history.count("throughput")
        return self._waiting[0]

    def take_refit(self, refit: Refit | None) -> bool:
        """Take the answer to the last request, or None if it failed. Returns whether the model has changed."""
        if self._waiting is None:
            return False
        (request, throughput), self._waiting, self._due = self._waiting, None, False
        if self._answer_is_stale:
            self._answer_is_stale, self._due = False, True
            return False
        history, schedule, correction = self.history, self._schedule, refit.correction if refit else None
        rows = request.first_row + len(request.recent)
        schedule[[_Schedule.THROUGHPUT, _Schedule.ROWS, _Schedule.ENDS]] = throughput, rows, self._ends()
        coldest_c, warmest_c = self._temperatures_c()
        schedule[_Schedule.COLDEST_C] = np.fmin(schedule[_Schedule.COLDEST_C], coldest_c)
        schedule[_Schedule.WARMEST_C] = np.fmax(schedule[_Schedule.WARMEST_C], warmest_c)
        self._due = self._deferred and self._has_news()  # a log may have ended while the refit ran
        if schedule[_Schedule.SPOILT] or self._audit.mode:
            return self._replace_spoilt(refit.model if refit else None)
        if refit is None or correction is None or refit.soc is None or refit.fade is None:
            return False
        since = history.recent[max(rows - int(history.count("dropped")), 0) :]
        if history.count("full_seen") > request.full_seen or (since["gap_s"] != 0).any():
            self._due = True  # the filter has since learned what these labels could not know
            return False
        if abs(correction.soc) > _MOST_CORRECTION:
            return False
        history.relabel(refit.first_row, refit.soc, refit.fade, correction.scale_sd, correction.anchored)
        if refit.model is None:
            return False
        assert isinstance(self._filter, CircuitFilter)
        self._filter.relearn(refit.model, correction._replace(soc=0.0) if since["end_sd"].any() else correction)
        self._change_model(refit.model)
        schedule[_Schedule.MODELS] += 1
        schedule[_Schedule.LEARNED_S] = self._audit.elapsed_s
        if schedule[_Schedule.MODELS] == 1:
            message = "The battery's own model has been learned, and is used from now on."
            self._journal.add(Event("model_learned", message, self.latest()["time_s"]))
        return True

    def _replace_spoilt(self, model: CircuitModel | None) -> bool:
        """The labels end before the fault, so they say nothing of the SoC now."""
        if not self._schedule[_Schedule.SPOILT]:
            return False
        self._schedule[[_Schedule.SPOILT, _Schedule.LEARNED_S]] = 0.0
        super().adopt(model or self.family)
        return True

    def learning(self) -> dict[str, Any]:
        spread = self.model.spread if isinstance(self.model, CircuitModel) else None
        low, high = (spread.learned_soc if spread else None) or (0.0, 0.0)
        if not self.history.count("full_seen"):
            advice = "not yet seen full"
        elif low == high:
            advice = "not yet used over a fifth of its charge, at more than one current"
        elif not self._empty_is_measured():
            advice = "not yet seen empty, so the capacity is uncertain"
        else:
            advice = None
        stage = "family" if low == high else "learning" if advice else "learned"
        return {"learning": stage, "learned_share": round(high - low, 2), "learning_advice": advice}

    def adopt(self, model: Model) -> None:
        """Go on from another family, or another size. What was learned from the old one is forgotten."""
        family = learnable(model)
        super().adopt(family)
        self.family = family
        self._forget()
        self._join_history()

    def restore(self, state: State, *, other_model: bool = False) -> None:
        """As for any estimator. `restore_learning` comes first, as it sets the model that the state belongs to."""
        super().restore(state, other_model=other_model)
        self._join_history()

    def _join_history(self) -> None:
        self.history.bridge(*self._intake[["counted_soc", "elapsed_s"]].item())

    def learning_state(self) -> State:
        """The history and the learned model. They are large and change slowly, so they are not part of `state`."""
        state = {f"history.{name}": array for name, array in self.history.state().items()}
        model = b"" if self.model is self.family else model_bytes(self.model)
        return state | {"schedule": named(self._schedule, _Schedule), "model": np.frombuffer(model, np.uint8)}

    def restore_learning(self, state: State) -> None:
        """Go on from a `learning_state`. Raises PacktwinError, and changes nothing, if it does not fit."""
        history, schedule, saved = History(self.family, self._room), self._schedule.copy(), state.get("model")
        history.restore({name.removeprefix("history."): array for name, array in state.items()})
        take("schedule", named(schedule, _Schedule), state.get("schedule"))
        model = parse_model(saved.tobytes()) if saved is not None and saved.size else self.family
        same = ("kind", "series", "capacity_ah", "needs")
        if any(getattr(model, name) != getattr(self.family, name) for name in same) or learnable(model) is not model:
            raise PacktwinError("the saved model is not one of this battery.")
        assert isinstance(model, CircuitModel)
        if not np.array_equal(model.time_constants_s, self.family.time_constants_s):
            raise PacktwinError("the saved model is not one of this family.")
        super().adopt(model)
        self.history, self._schedule, self._period = history, schedule, float(schedule[_Schedule.PERIOD])


def learnable(model: Model) -> CircuitModel:
    """A model that states how far the battery may differ from it. Raises PacktwinError if it is not a circuit."""
    if not isinstance(model, CircuitModel):
        raise PacktwinError(f"only a circuit model can be learned as it runs, and this one is {model.kind}.")
    return model if model.spread and model.ends else as_prior(model)


def make_estimator(
    model: Model, *, learn: bool, filter: str = "rbpf", deferred: bool = False, **options: Any
) -> Pipeline:
    """A `LearningPipeline` if `learn` is set and the filter is the default, which alone can use what is learned."""
    if learn and filter == "rbpf":
        return LearningPipeline(model, deferred=deferred, **options)
    return Pipeline(model, filter=filter, **options)
