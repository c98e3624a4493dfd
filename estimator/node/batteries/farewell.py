"""A node's last messages: the state of every battery, and that the node is offline."""

import time
from collections.abc import Callable, Collection

from estimator.node.batteries.served import ServedBattery
from twin.bus.connection import Connection
from twin.bus.messages import encode_json

OFFLINE = encode_json({"online": False})
_SAVING_S, _RECONNECTING_S, _LOOK_S = 30.0, 3.0, 0.1


class Farewell:
    """Its time runs from when it is made. A node that `has_disk` does not wait for a broker that is away."""

    def __init__(self, connection: Connection, *, has_disk: bool) -> None:
        self._connection, self._has_disk = connection, has_disk
        self._until, self._away_s = time.monotonic() + _SAVING_S, 0.0

    def save(self, batteries: Collection[ServedBattery]) -> None:
        """Publish all that they have not yet published."""
        for battery in batteries:
            if self._can_save():
                battery.publish_faults(time.perf_counter())
                battery.flush_checkpoint()
                battery.publish_cells(time.perf_counter())
        for battery in batteries:  # last, as the checkpoints matter more
            if self._can_save():
                battery.flush_learning(time.perf_counter())

    def leave(self, status_topic: str) -> str | None:
        """Say that the node is offline, and wait until the broker has it all. Returns what was lost, if anything."""
        connection = self._connection
        if connection.connected:
            connection.publish(status_topic, OFFLINE, retain=True)
        connection.lift_limit()  # what seemed too large goes last, as it may end the connection
        is_confirmed = self._wait_for(lambda: not connection.unconfirmed)
        if self._has_disk:
            return None
        if not is_confirmed:
            return "the broker is away, so the last checkpoints were not saved."
        return "the last checkpoints were too large, and were not saved." if connection.withheld else None

    def _can_save(self) -> bool:
        return self._wait_for(lambda: self._connection.has_room) or self._has_disk

    def _wait_for(self, done: Callable[[], bool]) -> bool:
        connection = self._connection
        while not (connection.connected and done()) and (now := time.monotonic()) < self._until:
            if not connection.connected and (self._has_disk or self._away_s > _RECONNECTING_S):
                break
            connection.wait(_LOOK_S)
            self._away_s += 0.0 if connection.connected else time.monotonic() - now
            connection.receive()
        return connection.connected and done()
