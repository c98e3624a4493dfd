"""One battery's estimator over its life on a node: its start, its checkpoints, new models and changes of effort."""

import itertools
import math
import time
from typing import Any

from estimator.filters.catalogue import filter_class
from estimator.learning.pipeline import LearningPipeline, make_estimator
from estimator.node.models.library import Choice
from estimator.node.scheduling.overload import Effort
from estimator.node.settings import NodeSettings
from estimator.node.storage.checkpoint import decode_checkpoint, encode_checkpoint, read_label
from estimator.node.storage.label import Label, Odometer, Span, joined
from estimator.node.storage.when_to_save import LONG_PERIOD_S, Saving
from estimator.pipeline import Pipeline
from estimator.stops import Stops
from twin.errors import PacktwinError
from twin.logs.unix_time import is_unix_time
from twin.models.circuit import CircuitModel

_LONGEST_CATCH_UP_S = 7 * 86400.0  # over longer, a count says less than the voltage does
_LONGEST_UNSAVED_S = 2 * LONG_PERIOD_S
_LEARNED = " learned "
_CHANGES = itertools.count()


class Track:
    """A `Pipeline` with the model that it was given, and the state of its checkpoints."""

    __slots__ = (
        "_began_at",
        "_carried",
        "_checkpointed",
        "_identity",
        "_settings",
        "changes",
        "choice",
        "estimator",
        "imported",
        "live_from_s",
        "saving",
    )

    def __init__(self, choice: Choice, settings: NodeSettings, initial_soc: float | None) -> None:
        self._settings, self.choice = settings, choice
        self.estimator = self._new_estimator(choice, initial_soc)
        self._identify()
        self.changes = self._checkpointed = next(_CHANGES)
        """Takes a value that no track has had before, whenever the estimator changes."""
        self.saving = Saving()
        self.imported: tuple[Span, ...] = ()
        self.live_from_s: float | None = None
        self._carried = Odometer()  # what the odometer has beyond the estimator's tally
        self._began_at = 0  # the odometer's samples when this model came into use

    def _new_estimator(self, choice: Choice, initial_soc: float | None) -> Pipeline:
        filter, particles = self._settings.filter, self._settings.particles
        estimator = make_estimator(
            choice.model, learn=choice.learn, filter=filter, initial_soc=initial_soc, particles=particles
        )
        estimator.reports_failures, estimator.stops = True, choice.stops
        return estimator

    def _identify(self) -> None:
        """Name what a checkpoint belongs to: the model that the filter runs on, and whether it learns."""
        self._identity, learner = self.choice.identity, self.learner
        if learner and learner.model is not learner.family:
            self._identity += f"{_LEARNED}{learner.model.fingerprint()}"
        elif learner:
            self._identity += " learning"

    def _is_ours(self, identity: str) -> bool:
        """A learned model is the same whichever version of its family we have."""
        learned = identity.partition(_LEARNED)[2]
        return identity == self._identity or (learned != "" and learned == self._identity.partition(_LEARNED)[2])

    @property
    def identity(self) -> str:
        """Of the model that the filter runs on."""
        return self._identity

    def seen(self) -> tuple[Span, ...]:
        """The times of all that it has learned from, imported or live."""
        first_s = max(self.estimator.clock_began_s(), self.live_from_s or -math.inf)
        last_s = self.estimator.tally()[0]
        return joined([*self.imported, *([(first_s, last_s)] if first_s <= last_s else [])])

    def present_s(self) -> float:
        """The date of its last sample, or today's if its clock has no dates."""
        time_s = self.estimator.tally()[0]
        return time_s if is_unix_time(time_s) else time.time()

    @property
    def learner(self) -> LearningPipeline | None:
        """The estimator, if it learns."""
        return self.estimator if isinstance(self.estimator, LearningPipeline) else None

    @property
    def unsaved(self) -> bool:
        """Whether the estimator has changed since the last checkpoint."""
        return self.changes != self._checkpointed

    @property
    def odometer(self) -> Odometer:
        """How far the battery has come, with this track and those before it."""
        (time_s, charge_ah), carried = self.estimator.tally(), self._carried
        samples = carried.samples + self.estimator.latest()["samples"]
        return Odometer(carried.time_s if math.isnan(time_s) else time_s, carried.charge_ah + charge_ah, samples)

    @property
    def own_samples(self) -> int:
        """How many samples the battery has had with this model."""
        return self.odometer.samples - self._began_at

    def carry_on(self, odometer: Odometer, own_samples: int = 0) -> None:
        """Set the odometer to that of the track before."""
        charge_ah, samples = self.estimator.tally()[1], self.estimator.latest()["samples"]
        self._carried = Odometer(odometer.time_s, odometer.charge_ah - charge_ah, odometer.samples - samples)
        self._began_at = odometer.samples - own_samples

    def catch_up(self, odometer: Odometer) -> None:
        """After `resume` from a state that was set aside, count the charge that has passed since."""
        then, own_samples = self.odometer, self.own_samples
        if 0 < odometer.time_s - then.time_s <= _LONGEST_CATCH_UP_S and odometer.samples > then.samples:
            carried = self._carried
            samples = odometer.samples - carried.samples
            self.estimator.catch_up(odometer.time_s, odometer.charge_ah - carried.charge_ah, samples)
        self.carry_on(odometer, own_samples)

    def note_change(self) -> None:
        """Call this whenever the estimator is given something."""
        self.changes = next(_CHANGES)

    def recall(self, learning: bytes) -> None:
        """Take what another track has learned, and then `resume` or `start_cold`.

        Raises PacktwinError, and changes nothing, if it does not fit.
        """
        if self.learner is None:
            raise PacktwinError("learning is now off for this battery.")
        state, identity = decode_checkpoint(learning, self._settings.filter_identity)
        if identity != self.choice.lineage:
            raise PacktwinError("it began from another model, or from a battery of another size.")
        self.learner.restore_learning(state)
        self._identify()

    def start_cold(self, initial_soc: float | None) -> None:
        """After `recall`, where there is no checkpoint: a new estimate from the battery's own model."""
        assert self.learner is not None
        self.learner.start_cold(initial_soc)
        self._identify()

    def resume(self, checkpoint: bytes, answer: dict[str, Any]) -> bool:
        """Go on from a checkpoint. Raises PacktwinError if it does not fit, and the track must start cold then.

        Samples are acknowledged once answered, so those since the checkpoint will not come again. Their charge is
        the difference between the tally in the last `answer` and the checkpoint's own. Returns whether the
        checkpoint was made with a learned model that we do not have.
        """
        state, identity = decode_checkpoint(checkpoint, self._settings.filter_identity)
        if self.learner and not self._is_ours(identity):  # the curve in its particles is then of no use
            self.learner.run_on_recalled()
            self._identify()
        self.estimator.restore(state, other_model=not self._is_ours(identity))
        label = read_label(checkpoint)
        odometer = label.odometer if label.info else self.odometer
        own_samples = label.own_samples if label.info else odometer.samples
        goes_on = label.lineage in (self.choice.lineage, self._identity) and label.learn == self.choice.learn
        self.carry_on(odometer, own_samples if goes_on else 0)
        self.imported, self.live_from_s = (label.imported or ()) if goes_on else (), label.live_from_s
        time_s, charge_ah, samples = (answer.get(name) for name in ("counted_to_s", "net_charge_ah", "samples"))
        if isinstance(time_s, float) and isinstance(charge_ah, float) and isinstance(samples, int):
            later_s = time_s - self.estimator.tally()[0]
            if 0 < later_s <= _LONGEST_UNSAVED_S and samples > self.estimator.latest()["samples"]:
                self.estimator.catch_up(time_s, charge_ah, samples)
        return _LEARNED in identity and _LEARNED not in self._identity

    def redescribe(self, choice: Choice) -> None:
        """Go on with the same model, under another `info` or other stops."""
        self.choice, self.estimator.stops = choice, choice.stops

    def adopt(self, choice: Choice) -> None:
        """Go on with another model of the same kind, or with learning turned on or off. What was learned is lost."""
        old, old_identity = self.estimator, self._identity
        if choice.learn == self.choice.learn:
            old.stops = Stops()  # they may not suit the new model
            old.adopt(choice.model)
        else:
            self.estimator = self._new_estimator(choice, None)
        self.redescribe(choice)
        self._identify()
        if self.estimator is not old:
            self.estimator.restore(old.state(), other_model=self._identity != old_identity)
        self._began_at, self.imported = self.odometer.samples, ()
        self.note_change()

    def set_effort(self, effort: Effort, affordable: float) -> None:
        """Work at this effort. `affordable` is the share of the filter's particles that the deadline has room for."""
        estimator, particles = self.estimator, self._settings.particles
        kind = filter_class(self._settings.filter, estimator.model.kind)
        estimator.correct_every = effort.correct_every if kind.corrects_each_sample else 1
        if particles is None:
            usual = kind.usual_particles(estimator.model)
            particles = max(estimator.fewest_particles, round(usual * affordable * effort.particles))
        if estimator.particles not in (0, particles):
            estimator.set_particles(particles)

    def checkpoint(self, name: str, *, early: bool = False, **remarks: Any) -> bytes:
        """The state now, to be published. `name` is the battery's."""
        payload = self.state(**remarks)
        self.saving.note(name, self.estimator.latest(), *self.estimator.tally(), early=early, size=len(payload))
        self._checkpointed = self.changes
        return payload

    def state(self, **remarks: Any) -> bytes:
        """A checkpoint that does not count as published. `remarks` are further fields of its `Label`."""
        choice, odometer = self.choice, self.odometer
        label = Label(
            lineage=choice.lineage,
            learn=choice.learn,
            series=choice.model.series,
            info=choice.info,
            stops=choice.stops,
            odometer=odometer,
            own_samples=odometer.samples - self._began_at,
            imported=self.imported or None,
            live_from_s=self.live_from_s,
            **remarks,
        )
        return encode_checkpoint(self.estimator.state(), self._identity, self._settings.filter_identity, label)

    def learning(self, own_model: CircuitModel | None = None) -> bytes:
        """A learner's `learning_state`, marked with the model that it began from."""
        assert self.learner is not None
        state = self.learner.learning_state(own_model)
        return encode_checkpoint(state, self.choice.lineage, self._settings.filter_identity)
