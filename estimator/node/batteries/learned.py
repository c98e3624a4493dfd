"""What a battery has learned, on its retained topics: `learning` for the next node, `model` and `curve` for anyone.

They are derived from the filter's state and change slowly, so they are published far less often than a checkpoint.

A node learns the model of each battery that has a family, or `learn` in its `info`. The filter does that as part of
each step, so the checkpoint holds all that was learned.

The retained `model` and `curve` are published with the `model_learned` event. They are renewed once an hour of the
battery's time, when it turns stale, and at a clean stop. A fast replay renews them at most once a minute.

The retained `learning` topic is published at the same times. It holds a copy of the learned model, on which the filter
goes on after a damaged checkpoint, a new `initial_soc`, or an upgrade that changes the family. Only such a battery
needs the topic at a later start. If it is lost then, the SoC goes on with a `learning_lost` event, and the curve is
learned again. A cleared checkpoint, or a log sent again, forgets what was learned.
"""

import math
import zlib

from estimator.node.batteries.track import Track
from estimator.node.publishing.publisher import NodePublisher
from twin.arrays import Floats
from twin.bus.messages import encode_json
from twin.models.circuit import CircuitModel
from twin.models.model_file import model_bytes

PERIOD_S = 3600.0
"""Of the battery's clock."""
LEAST_PAUSE_S = 60.0
"""Of the node's clock, between those that can wait, however fast a log is replayed."""
_KINDS = ("learning", "model", "curve")


class Learned:
    """Knows what the broker holds of one battery's learning, and when that is out of date."""

    __slots__ = ("_held", "_key", "_period_s", "_publisher", "_saved", "_saved_at", "_saved_s", "inherited")

    def __init__(self, key: tuple[str, str], publisher: NodePublisher) -> None:
        self.inherited: bytes | None = None
        """The `learning` that an earlier node left, until the battery starts."""
        self._key, self._publisher = key, publisher
        self._held = False
        self._saved: int | None = None  # the track's `changes` at the last `save`
        self._saved_at, self._saved_s = -math.inf, math.nan
        # The first period is cut by a share that the name sets, so a fleet does not save all at once.
        self._period_s = PERIOD_S * (0.5 + zlib.crc32(key[1].encode()) / 2**33)

    def take_inherited(self) -> bytes | None:
        """What an earlier node left, once."""
        payload, self.inherited = self.inherited, None
        self._held |= payload is not None
        return payload

    def is_behind(self, track: Track) -> bool:
        """Whether the track may have learned what the broker has not."""
        return track.learner is not None and track.changes != self._saved

    def is_due(self, track: Track, now: float, *, silent: bool) -> bool:
        """Whether it is time to `save` again."""
        if not self.is_behind(track):
            return False
        time_s = track.estimator.tally()[0]
        if math.isnan(self._saved_s):
            self._saved_s = time_s
        wanted = silent or abs(time_s - self._saved_s) >= self._period_s
        return wanted and now >= self._saved_at + LEAST_PAUSE_S and self._publisher.admits_learning(now)

    def save(self, track: Track, now: float) -> None:
        """Publish `learning`, and any model that was learned. The checkpoint of this moment must go first."""
        if (learner := track.learner) is None:
            return
        self._held, self._saved, self._period_s = True, track.changes, PERIOD_S
        self._saved_at, self._saved_s = now, learner.tally()[0]
        model = learner.own_model()
        self._publisher.publish(self._key, "learning", track.learning(model))
        if model is not learner.family:
            self._publisher.publish(self._key, "model", model_bytes(model))
            self._publisher.publish(self._key, "curve", _curves(model, learner.family, track.choice.name))

    def doubt_broker(self) -> None:
        """After an outage, the broker may have lost all three topics."""
        self._saved, self._period_s = None, 0.0

    def clear(self, *, held: bool = False) -> None:
        """Remove the topics, as they are of a battery that is forgotten. `held` says that an earlier node left some."""
        if self._held or held:
            for kind in _KINDS:
                self._publisher.publish(self._key, kind, b"")
        self._held, self._saved, self._saved_s = False, None, math.nan


def _curves(model: CircuitModel, family: CircuitModel, name: str) -> bytes:
    seen = model.spread.learned_soc if model.spread else None
    return encode_json({"model": name, "ocv_v": _ocv_v(model), "family_ocv_v": _ocv_v(family), "learned_soc": seen})


def _ocv_v(model: CircuitModel) -> Floats:
    """A cell's, at each point of SoC."""
    return model.room_ocv_v[::2].round(4)
