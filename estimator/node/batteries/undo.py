"""The states that a replay, an import or a restore has displaced, on a battery's retained `undo` topic."""

import contextlib
import time
import zlib
from typing import Literal

import msgpack
from pydantic import BaseModel, ConfigDict, TypeAdapter

from estimator.node.publishing.publisher import NodePublisher
from estimator.node.storage.checkpoint import read_label
from twin.errors import PacktwinError

FORMAT = 1
MOST_STATES = 3
_STATE = TypeAdapter(dict[str, bytes])
_ONE_SITTING_S = 86_400.0

Cause = Literal["replay", "import", "restore"]


class Displaced(BaseModel):
    """A battery's whole state, as it was."""

    model_config = ConfigDict(frozen=True, strict=True)

    cause: Cause
    at_s: float
    samples: int
    is_replayed: bool
    """Whether an earlier replay of the same day made it."""
    packed: bytes
    """A msgpack map of the payloads by their kind, compressed by zlib."""

    def state(self) -> dict[str, bytes]:
        """Raises PacktwinError if it is damaged."""
        try:
            return _STATE.validate_python(msgpack.unpackb(zlib.decompress(self.packed)))
        except (zlib.error, ValueError, TypeError):
            raise PacktwinError("the state that was set aside is damaged.") from None


class Undo:
    """`states` has the newest first."""

    __slots__ = ("_key", "_publisher", "states")

    def __init__(self, key: tuple[str, str], publisher: NodePublisher) -> None:
        self._key, self._publisher = key, publisher
        self.states: list[Displaced] = []

    def inherit(self, payload: bytes) -> None:
        """Take what an earlier node left, as far as it can be read."""
        with contextlib.suppress(ValueError, TypeError, LookupError):
            envelope = msgpack.unpackb(payload)
            for fields in envelope["states"][:MOST_STATES] if envelope["format"] == FORMAT else ():
                self.states.append(Displaced.model_validate(fields))

    def put(self, state: dict[str, bytes], cause: Cause, in_place_of: Displaced | None = None) -> bool:
        """Keep a state, if it is one. Of too many, a replay's own goes, or else that with the fewest samples."""
        older, now_s = [other for other in self.states if other is not in_place_of], time.time()
        try:
            samples = read_label(state.get("checkpoint", b"")).odometer.samples
        except PacktwinError:
            return False
        packed = zlib.compress(msgpack.packb(state), 1)
        is_replayed = bool(older) and cause == older[0].cause == "replay" and now_s < older[0].at_s + _ONE_SITTING_S
        if len(older) >= MOST_STATES:
            older.remove(min(reversed(older), key=lambda other: (not other.is_replayed, other.samples)))
        self.states = [
            Displaced(cause=cause, at_s=now_s, samples=samples, is_replayed=is_replayed, packed=packed),
            *older,
        ]
        self.publish()
        return True

    def find(self, number: int | None) -> Displaced:
        """Counted from 1 for the newest. By default, several replays in a row are undone together."""
        if not self.states:
            raise PacktwinError("there is nothing to undo: no replay, import or restore has displaced a state of it.")
        if number is None:
            return next((state for state in self.states if not state.is_replayed), self.states[0])
        if not 1 <= number <= len(self.states):
            raise PacktwinError(f"it has no earlier state {number}, as only {len(self.states)} can be brought back.")
        return self.states[number - 1]

    def publish(self) -> None:
        """Publish the states, if there are any."""
        if self.states:
            states = [state.model_dump() for state in self.states]
            self._publisher.publish(self._key, "undo", msgpack.packb({"format": FORMAT, "states": states}))
