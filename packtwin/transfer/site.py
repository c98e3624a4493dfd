"""Where batteries are kept, as an import, a backup or a restore sees it, and the way there over the bus."""

import contextlib
import queue
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from estimator.node.storage.state_file import Key
from twin.bus import orders, topics
from twin.bus.client import Bus, Message
from twin.bus.orders import TO_DASHBOARD, TO_NODE, Channel, Fields
from twin.errors import PacktwinError
from twin.text.escaping import printable

Note = Callable[[str], None]

_AGAIN_S = 2.0  # orders go at QoS 0, and one that comes twice is obeyed once
_QUIET_S = 0.2
_NEVER_S = 1e18


class UnansweredError(PacktwinError):
    """Nobody has taken an order."""


class Site(ABC):
    """`folder` is where a restore leaves the state that it displaces."""

    def __init__(self, folder: Path, note: Note, *, has_history: bool = True) -> None:
        self.folder, self._note, self._has_history = folder, note, has_history

    @abstractmethod
    def batteries(self) -> list[Key]:
        """Those that may have a state."""

    @abstractmethod
    def describe(self, key: Key, info: bytes) -> None:
        """Retain the `info` that a node has taken from an order, as the node itself may not."""

    @abstractmethod
    def _exchange(self, channel: Channel, key: Key, order_id: str, order: bytes) -> bytes:
        """The receipt."""

    def order(self, key: Key, do: str, channel: Channel = TO_NODE, **fields: Any) -> Fields:
        """Raises PacktwinError if the order is refused or not answered."""
        order_id = uuid.uuid4().hex
        _, receipt = orders.decode(self._exchange(channel, key, order_id, orders.encode(order_id, fields | {"do": do})))
        if "error" in receipt:
            raise PacktwinError(printable(f"{'/'.join(key)}: {receipt['error']!s:.600}"))
        return receipt

    def history(self, key: Key) -> Iterator[bytes]:
        """A battery's history in pieces, if one is kept."""
        receipt = self._first_of_history(key, None)
        while receipt:
            yield receipt["piece"]
            receipt = self.order(key, "read", TO_DASHBOARD, from_s=receipt["to_s"])
            receipt = receipt if "piece" in receipt else {}

    def keeps_history(self, key: Key) -> bool:
        """Whether there is a history to fill. If no dashboard answers, that is said once."""
        self._first_of_history(key, _NEVER_S)
        return self._has_history

    def fill(self, key: Key, pieces: Iterable[bytes]) -> int:
        """Add what the history lacks, and return how many estimates that stands for."""
        return sum(self.order(key, "fill", TO_DASHBOARD, piece=piece)["added"] for piece in pieces)

    def _first_of_history(self, key: Key, from_s: float | None) -> Fields:
        try:
            receipt = self.order(key, "read", TO_DASHBOARD, from_s=from_s) if self._has_history else {}
        except UnansweredError as error:
            self._note(f"The history is left out: {error}")
            self._has_history, receipt = False, {}
        return receipt if "piece" in receipt else {}


class LiveSite(Site):
    """A node and a dashboard that are running."""

    def __init__(self, bus: Bus, wait_s: float, folder: Path, note: Note, *, has_history: bool = True) -> None:
        super().__init__(folder, note, has_history=has_history)
        self._bus, self._wait_s, self._heard = bus, wait_s, set[str]()
        self._receipts: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def batteries(self) -> list[Key]:
        found: set[Key] = set()

        def hear(message: Message) -> None:
            if message.payload and (address := topics.parse(message.topic)):
                found.add(address[:2])

        self._bus.subscribe(topics.topic_filter("soc"), hear, qos=0)
        count = -1
        while count != len(found):  # MQTT does not mark the last retained message
            count = len(found)
            time.sleep(_QUIET_S)
        return sorted(found.copy())

    def describe(self, key: Key, info: bytes) -> None:
        self._bus.publish(topics.topic(*key, "info"), info, retain=True)
        self._bus.flush(self._wait_s)

    def _exchange(self, channel: Channel, key: Key, order_id: str, order: bytes) -> bytes:
        if (answers := topics.topic(*key, channel.receipt)) not in self._heard:
            self._bus.subscribe(answers, lambda message: self._receipts.put(message.payload), qos=0)
            self._heard.add(answers)
        until = time.monotonic() + self._wait_s
        while (now := time.monotonic()) < until:
            self._bus.publish(topics.topic(*key, channel.order), order, qos=0)
            again_at = min(now + _AGAIN_S, until)
            while (left_s := again_at - time.monotonic()) > 0:
                with contextlib.suppress(queue.Empty, PacktwinError):
                    if orders.decode(receipt := self._receipts.get(timeout=left_s))[0] == order_id:
                        return receipt
        who = "node" if channel is TO_NODE else "dashboard with a --state-dir"
        raise UnansweredError(
            f"no {who} has answered within {self._wait_s:g} s. Check that one of this version runs for the group "
            f"{key[0]}, and that the ACL allows the topics {channel.order} and {channel.receipt}."
        )
