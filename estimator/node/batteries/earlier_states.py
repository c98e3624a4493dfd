"""The states that a battery had under other descriptions, on its retained `shelf` topic.

A node cannot tell a new `info` from a mistaken one. So a state that does not suit the new one is set aside, and is
brought back if the battery is described as before.
"""

import contextlib
from typing import NamedTuple, Self

import msgpack

from estimator.node.models.library import Choice
from estimator.node.publishing.publisher import NodePublisher
from estimator.node.storage.checkpoint import read_label
from estimator.node.storage.label import Label
from twin.bus.messages import Info
from twin.errors import PacktwinError

FORMAT = 1
MOST_STATES = 3


class Saved(NamedTuple):
    """The payloads of a battery's `checkpoint` and `learning`. The second is empty if it does not learn."""

    checkpoint: bytes
    learning: bytes
    label: Label

    @classmethod
    def of(cls, checkpoint: bytes, learning: bytes) -> Self:
        """Raises PacktwinError if the checkpoint is damaged."""
        label = read_label(checkpoint)
        if label.info is None and learning:
            with contextlib.suppress(PacktwinError):
                label = label.model_copy(update={"lineage": read_label(learning).lineage, "learn": True})
        return cls(checkpoint, learning, label)

    def suits(self, choice: Choice) -> bool:
        """Whether it was made with this model, at this size."""
        return self.label.learn == choice.learn and self.label.lineage in (choice.lineage, choice.identity)


class Shelf:
    """Holds at most MOST_STATES, and knows what the broker has of them."""

    __slots__ = ("_key", "_publisher", "_states")

    def __init__(self, key: tuple[str, str], publisher: NodePublisher) -> None:
        self._key, self._publisher = key, publisher
        self._states: list[Saved] = []

    def inherit(self, payload: bytes) -> None:
        """Take what an earlier node left, as far as it can be read."""
        with contextlib.suppress(ValueError, TypeError, LookupError):
            envelope = msgpack.unpackb(payload)
            for checkpoint, learning in envelope["states"][: MOST_STATES + 1] if envelope["format"] == FORMAT else ():
                with contextlib.suppress(PacktwinError):
                    self._states.append(Saved.of(checkpoint, learning))

    def find(self, choice: Choice) -> Saved | None:
        """The state that was made with this model."""
        return next((saved for saved in self._states if saved.suits(choice)), None)

    def series_under(self, info: Info) -> int | None:
        """The number in series that the battery had when it was last described in just this way."""
        return next((saved.label.series for saved in self._states if saved.label.is_of(info)), None)

    def put(self, saved: Saved, beside: Saved | None = None) -> None:
        """Set a state aside. On a full shelf, the one that was in use for the fewest samples makes way.

        `beside` is about to be removed, and takes no room.
        """
        own = saved.label.lineage, saved.label.learn
        others = (other for other in self._states if other is not beside)
        states = [saved, *(other for other in others if (other.label.lineage, other.label.learn) != own)]
        self._states = sorted(states, key=_worth, reverse=True)[:MOST_STATES] + ([beside] if beside else [])
        self.publish()

    def remove(self, saved: Saved) -> None:
        """Let go of a state that is in use again, once its checkpoint has been published."""
        self._keep([other for other in self._states if other is not saved])

    def clear(self) -> None:
        """Let go of all, as the battery is forgotten."""
        self._keep([])

    def publish(self) -> None:
        """Publish the states, if there are any."""
        if self._states:
            self._publisher.publish(self._key, "shelf", self.payload())

    def payload(self) -> bytes:
        """The message, which is empty if there are no states."""
        states = [saved[:2] for saved in self._states]
        return msgpack.packb({"format": FORMAT, "states": states}) if states else b""

    def _keep(self, states: list[Saved]) -> None:
        if self._states and not states:
            self._publisher.publish(self._key, "shelf", b"")
        self._states = states
        self.publish()


def _worth(saved: Saved) -> float:
    """A checkpoint without a label is from before any of the others."""
    return saved.label.own_samples if saved.label.info else float("inf")
