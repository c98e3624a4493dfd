"""One battery's estimator over its life on a node: its start, its checkpoints, new models and changes of effort."""

import math
import zlib
from typing import Any

from estimator.battery import Estimator
from estimator.filters.catalogue import filter_class
from estimator.node.checkpoint import decode_checkpoint, encode_checkpoint
from estimator.node.governor import Effort
from estimator.node.library import Choice
from estimator.node.settings import NodeSettings

CHECKPOINT_PERIOD_S = 10.0


class Track:
    """An `Estimator` with the model that it was given, and the state of its checkpoints."""

    __slots__ = ("_period_s", "_saved_s", "_settings", "choice", "estimator", "unsaved")

    def __init__(self, choice: Choice, settings: NodeSettings, initial_soc: float | None) -> None:
        self.choice = choice
        self.estimator = Estimator(
            choice.model, filter=settings.filter, initial_soc=initial_soc, particles=settings.particles
        )
        self.unsaved = False
        """Whether the estimator has changed since the last checkpoint."""
        self._settings = settings
        self._saved_s = self._period_s = math.nan

    def resume(self, checkpoint: bytes, answer: dict[str, Any]) -> None:
        """Go on from a checkpoint. Raises PacktwinError if it does not fit, and the track must not be used then.

        Samples are acknowledged once answered, so those since the checkpoint will not come again. Their charge is
        the difference between the tally in the last `answer` and the checkpoint's own.
        """
        state, identity = decode_checkpoint(checkpoint, self._settings.filter)
        self.estimator.restore(state, other_model=identity != self.choice.identity)
        time_s, charge_ah, samples = (answer.get(name) for name in ("counted_to_s", "net_charge_ah", "samples"))
        if isinstance(time_s, float) and isinstance(charge_ah, float) and isinstance(samples, int):
            later_s = time_s - self.estimator.tally()[0]
            if 0 < later_s <= CHECKPOINT_PERIOD_S and samples > self.estimator.latest()["samples"]:
                self.estimator.catch_up(time_s, charge_ah, samples)

    def adopt(self, choice: Choice) -> None:
        """Go on with another model of the same kind."""
        self.estimator.adopt(choice.model)
        self.choice, self._saved_s, self.unsaved = choice, math.nan, True

    def exert(self, effort: Effort, affordable: float) -> None:
        """Work at this effort. `affordable` is the share of the filter's particles that the deadline has room for."""
        estimator, particles = self.estimator, self._settings.particles
        estimator.correct_every = effort.correct_every
        if particles is None:
            usual = filter_class(self._settings.filter, self.choice.model.kind).usual_particles(self.choice.model)
            particles = max(estimator.fewest_particles, round(usual * affordable * effort.particles))
        if estimator.particles not in (0, particles):
            estimator.set_particles(particles)

    def checkpoint_is_due(self, time_s: float, step_s: float) -> bool:
        """Whether another message like the last would end too long after the checkpoint, or the clock went back."""
        return not (step_s >= 0 and 0 <= time_s - self._saved_s <= self._period_s - step_s)

    def checkpoint(self, name: str) -> bytes:
        """The state now. The first period is cut by a share that `name` sets, so a fleet does not save all at once."""
        share = zlib.crc32(name.encode()) / 2**32 if math.isnan(self._period_s) else 1.0
        self._saved_s, self._period_s, self.unsaved = self.estimator.tally()[0], share * CHECKPOINT_PERIOD_S, False
        return encode_checkpoint(self.estimator.state(), self.choice.identity, self._settings.filter)
