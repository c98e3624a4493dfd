"""The messages that wait for a node: a line for each battery, and the batteries take turns.

MQTT wants acknowledgements in the order of arrival, so a message's is held until all before it are finished.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from twin.bus.connection import Message
from twin.bus.messages import Frame
from twin.bus.topics import Address

# Past either, the node stops reading, and messages wait at the broker. The first is above the broker's window in
# broker_config/mosquitto.conf.
MAX_MESSAGES = 60_000
MAX_BYTES = 128_000_000


@dataclass(slots=True)
class _Receipt:
    value: tuple[int, int] | None
    finished: bool


@dataclass(slots=True)
class Job:
    """A message, and how far the work on it has come. A long batch takes several turns."""

    address: Address
    message: Message
    receipt: _Receipt = field(default_factory=lambda: _Receipt(None, False))
    frame: Frame | None = None
    rows_done: int = 0


class Inbox:
    """Call `next_turn` for a battery's line, work on it for a moment, then `end_turn`."""

    def __init__(self) -> None:
        self.depth = 0
        self._bytes = 0
        self._lines: dict[tuple[str, str], deque[Job]] = {}
        self._turns: deque[tuple[str, str]] = deque()
        self._receipts: deque[_Receipt] = deque()

    @property
    def full(self) -> bool:
        """Whether the node should stop reading."""
        return self.depth >= MAX_MESSAGES or self._bytes >= MAX_BYTES

    def waits_for(self, key: tuple[str, str]) -> bool:
        """Whether the battery with this group and name has a message waiting."""
        return key in self._lines

    def add(self, address: Address | None, message: Message) -> None:
        """Put a message at the end of its battery's line. One without an address is only acknowledged."""
        receipt = _Receipt(message.receipt, address is None)
        if message.receipt:
            self._receipts.append(receipt)
        if address is None:
            return
        key = address[:2]
        if key not in self._lines:
            self._lines[key] = deque()
            self._turns.append(key)
        self._lines[key].append(Job(address, message, receipt))
        self.depth += 1
        self._bytes += len(message.payload)

    def next_turn(self) -> deque[Job]:
        """The messages of the battery whose turn it is, oldest first. Call it only while `depth` is not zero."""
        return self._lines[self._turns[0]]

    def end_turn(self, finished: int) -> None:
        """Take so many messages out of the battery's line, and send it to the back."""
        key = self._turns.popleft()
        line = self._lines[key]
        for _ in range(finished):
            job = line.popleft()
            job.receipt.finished = True
            self._bytes -= len(job.message.payload)
        self.depth -= finished
        if line:
            self._turns.append(key)
        else:
            del self._lines[key]

    def take_receipts(self) -> Iterator[tuple[int, int] | None]:
        """The receipts of the messages that may be acknowledged now."""
        while self._receipts and self._receipts[0].finished:
            yield self._receipts.popleft().value
