"""A battery's retained `faults` topic: its estimator's, and those that only a node can see."""

from typing import Any

from estimator.node.publishing.publisher import NodePublisher
from estimator.results import StandingFault
from twin.bus.faults import decode_faults, encode_faults, identity

_LOOK_S, _FAULTY_LOOK_S = 5.0, 1.0  # between two looks at a battery that sends. An event brings one at once


class FaultTopic:
    """Until the battery's estimator runs, what an earlier node published stands."""

    __slots__ = ("_key", "_payload", "_publisher", "_since_s", "_standing", "is_lost", "look_at")

    def __init__(self, key: tuple[str, str], publisher: NodePublisher) -> None:
        self.look_at = 0.0
        """When the next look is due."""
        self.is_lost = False
        """Whether the broker may lack the last message."""
        self._key, self._publisher, self._payload = key, publisher, b""
        self._standing: tuple[str, ...] = ()
        self._since_s: dict[str, float | None] = {}

    def inherit(self, payload: bytes) -> None:
        """Take over an earlier node's message."""
        faults = decode_faults(payload)
        self._payload, self._standing = encode_faults(faults), tuple(map(identity, faults))
        self._since_s = {fault["kind"]: since_s for fault in faults if type(since_s := fault.get("since_s")) is float}

    def publish(self, faults: list[StandingFault] | None, own: list[StandingFault], now: float) -> bool:
        """Publish the estimator's faults, or None without one, and the node's `own`, if they have changed.

        Returns whether any has begun or ended.
        """
        self._since_s = {fault.kind: self._since_s.get(fault.kind, fault.since_s) for fault in own}
        listed: list[dict[str, Any]] = [fault.fields() for fault in faults or ()]
        if faults is None:
            listed = [fault for fault in decode_faults(self._payload) if fault["kind"] != "no_model"]
        listed += [fault.fields() | {"since_s": self._since_s[fault.kind]} for fault in own]
        self.look_at = now + (_FAULTY_LOOK_S if listed else _LOOK_S)
        payload, before = encode_faults(listed), self._standing
        if payload != self._payload or self.is_lost:
            self._payload, self._standing = payload, tuple(map(identity, listed))
            self.repeat()
        return self._standing != before

    def repeat(self) -> None:
        """Publish the last message again, if there is one."""
        self.is_lost = False
        if self._payload:
            self._publisher.publish(self._key, "faults", self._payload)
