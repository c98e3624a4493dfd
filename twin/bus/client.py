"""The bus client for sources and viewers: publish from any thread, and have handlers called in the background.

    with Bus(BusSettings("mqtt://localhost:1883")) as bus:
        bus.subscribe(topic_filter("soc"), lambda message: print(message.topic, message.payload))
        bus.publish(topic("default", "van", "telemetry"), encode_telemetry(samples))
        bus.flush()

It reconnects and resubscribes for as long as it is open, and buffers what is published meanwhile.
"""

import contextlib
import logging
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Self

from paho.mqtt.matcher import MQTTMatcher

from twin.bus.batches import samples_in
from twin.bus.connection import ANSWER_TIMEOUT_S, Connection, Message
from twin.bus.settings import BusSettings
from twin.bus.size_limit import Outgoing
from twin.errors import PacktwinError

__all__ = ["Bus", "BusSettings", "Handler", "Message", "UndeliveredError"]

Handler = Callable[[Message], object]

BUFFER_MESSAGES = 100_000
BUFFER_BYTES = 64_000_000
_WINDOW = 200  # messages on their way to the broker at once, and so the most that a reconnect can repeat
_AHEAD = 1000  # how far a publisher may run ahead of a broker that is there
_CLOSING_S, _FINISHING_S = 3.0, 5.0
_NOTE_PERIOD_S = 10.0
_LOG = logging.getLogger("packtwin")


class UndeliveredError(PacktwinError):
    """Not all that was published has been acknowledged. `samples` counts those in the telemetry among it."""

    def __init__(self, cause: str, messages: int, samples: int) -> None:
        count, noun = (samples, "sample") if samples else (messages, "message")
        super().__init__(f"{cause}, and {count:,} {noun}{' was' if count == 1 else 's were'} not delivered.")
        self.cause, self.samples = cause, samples


class Bus:
    """A context manager. Entering raises PacktwinError if the broker is absent, untrusted or refuses us.

    While the broker is away, up to BUFFER_MESSAGES and BUFFER_BYTES wait. Beyond that the oldest are dropped and
    counted in `dropped`; a `lossless` bus makes `publish` wait instead, which suits a source that can pause. It
    sends nothing more once a message has proved too large, and `publish` then raises UndeliveredError.
    `note` is told of outages and of handlers that raise. `on_connect` is called after each connect, on the
    thread of the handlers. `durable_id` and `will` are those of `Connection`.
    """

    def __init__(
        self,
        settings: BusSettings,
        *,
        note: Callable[[str], None] = _LOG.warning,
        lossless: bool = False,
        on_connect: Callable[[], object] | None = None,
        durable_id: str | None = None,
        will: tuple[str, bytes] | None = None,
    ) -> None:
        self.settings = settings
        self.dropped = self._dropped_samples = 0
        self._why_dropped = ""
        self._note, self._lossless, self._on_connect = note, lossless, on_connect
        self._connection = Connection(settings, note=note, durable_id=durable_id, will=will, give_up=self._give_up)
        self._changed = threading.Condition()  # guards the outbox and the requests
        self._outbox: deque[Outgoing] = deque()
        self._outbox_bytes = 0
        self._requests: deque[tuple[str, Handler, int]] = deque()
        self._announced: dict[str, bytes] = {}
        self._handlers = MQTTMatcher()  # type: ignore[no-untyped-call]
        self._by_filter: dict[str, list[Handler]] = {}
        self._next_note_at = 0.0
        self._closing = self._woken = False
        self._thread = threading.Thread(target=self._run, name="packtwin-bus", daemon=True)

    def __enter__(self) -> Self:
        self._connection.open()
        self._alarm, self._bell = socket.socketpair()
        self._thread.start()
        try:
            self._await_subscriptions()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self.pending or not self.connected or self._has_failed, _CLOSING_S)
            self._closing = True
            self._wake()
        self._thread.join()
        self._alarm.close()
        self._bell.close()

    @property
    def connected(self) -> bool:
        """Whether the broker is there now."""
        return self._connection.connected

    @property
    def pending(self) -> int:
        """How many published messages the broker has not yet taken."""
        with self._changed:
            connection = self._connection
            return len(self._outbox) + connection.withheld + (connection.unconfirmed or bool(connection.unsent_bytes))

    def publish(self, topic: str, payload: bytes | str, *, qos: int = 1, retain: bool = False) -> None:
        """Send a message, in order with the others. Outside a handler, waits while the broker is far behind."""
        if not topic or "+" in topic or "#" in topic or "\0" in topic or len(topic.encode()) > 0xFFFF:
            raise PacktwinError(f"{topic[:200]!r} is not a topic that can be published to.")
        message = Outgoing(topic, payload.encode() if isinstance(payload, str) else payload, min(qos, 1), retain)
        with self._changed:
            if threading.current_thread() is not self._thread:
                self._changed.wait_for(self._has_room)
            if self._has_failed:
                self._drop(message, self._why_dropped)
                raise self.shortfall(self._why_dropped)
            while self._is_full():
                self._drop(self._take(), "the buffer was full")
                self._note_sparingly(f"{self.settings.url}: the buffer is full, so the oldest messages are dropped.")
            self._outbox.append(message)
            self._outbox_bytes += len(message.payload)
            self._wake()

    def announce(self, topic: str, payload: bytes | str) -> None:
        """Publish a retained message, and again after each reconnect, as a restarted broker may have lost it."""
        self.publish(topic, payload, retain=True)
        with self._changed:
            self._announced[topic] = payload.encode() if isinstance(payload, str) else payload

    def subscribe(self, topic_filter: str, handler: Handler, *, qos: int = 1) -> None:
        """Have `handler` called with each matching message, one at a time, on the bus's own thread.

        Returns once the broker has confirmed it, unless the bus is not connected or the caller is a handler.
        Raises PacktwinError if the broker refuses.
        """
        levels = topic_filter.split("/")
        if not topic_filter or "#" in topic_filter[:-1] or any(len(x) > 1 and {"+", "#"} & set(x) for x in levels):
            raise PacktwinError(f"{topic_filter[:200]!r} is not a topic filter.")
        with self._changed:
            self._requests.append((topic_filter, handler, min(qos, 1)))
            self._wake()
        if self._thread.is_alive() and threading.current_thread() is not self._thread:
            self._await_subscriptions()

    def flush(self, timeout_s: float = 60.0) -> None:
        """Wait until the broker has everything published.

        Raises UndeliveredError if it takes none for `timeout_s`, or if any was dropped.
        """
        with self._changed:
            while (waiting := self.pending) and not self._has_failed:
                if not self._changed.wait_for(lambda: self.pending != waiting or self._has_failed, timeout_s):
                    raise self.shortfall(f"the broker has taken nothing for {timeout_s:g} s")
            if self.dropped:
                raise self.shortfall(self._why_dropped)

    def finish(self) -> None:
        """For a source that was told to stop: a short `flush`, which raises only if samples were not delivered."""
        try:
            self.flush(_FINISHING_S)
        except UndeliveredError as error:
            if error.samples:
                raise

    def shortfall(self, cause: str) -> UndeliveredError:
        """The error that counts all that was dropped, or has not been acknowledged by now."""
        with self._changed:
            waiting = [*self._outbox, *self._connection.undelivered()]
            samples = self._dropped_samples + sum(samples_in(message.topic, message.payload) for message in waiting)
            return UndeliveredError(f"{self.settings.url}: {cause}", self.dropped + len(waiting), samples)

    def _await_subscriptions(self) -> None:
        connection = self._connection
        with self._changed:
            if not self._changed.wait_for(
                lambda: not self.connected or (not self._requests and connection.subscribed), ANSWER_TIMEOUT_S
            ):
                raise PacktwinError(f"{self.settings.url}: the broker does not answer our subscription.")
            if connection.refused_filters:
                raise PacktwinError(f"{self.settings.url}: we may not read {connection.refused_filters.pop()}.")

    def _is_full(self) -> bool:
        return len(self._outbox) >= BUFFER_MESSAGES or self._outbox_bytes >= BUFFER_BYTES

    @property
    def _has_failed(self) -> bool:
        return self._lossless and bool(self.dropped)

    def _give_up(self, message: Outgoing) -> None:
        self._drop(message, "a message was too large")

    def _drop(self, message: Outgoing, cause: str) -> None:
        with self._changed:
            self.dropped += 1
            self._dropped_samples += samples_in(message.topic, message.payload)
            self._why_dropped = cause

    def _has_room(self) -> bool:
        if self._has_failed:
            return True
        if self.connected:
            return len(self._outbox) < _AHEAD and not self._is_full()
        return self._closing or not (self._lossless and self._is_full())

    def _take(self) -> Outgoing:
        message = self._outbox.popleft()
        self._outbox_bytes -= len(message.payload)
        return message

    def _wake(self) -> None:
        if not self._woken and self._thread.is_alive():
            self._woken = True
            self._bell.send(b"\0")

    def _run(self) -> None:
        connection, greeted = self._connection, 0
        try:
            while not self._closing:
                messages = connection.receive()
                if connection.connected and greeted != connection.connections:
                    greeted = connection.connections
                    self._greet()
                self._hand_over()
                for message in messages:
                    for handlers in list(self._handlers.iter_match(message.topic)):  # type: ignore[no-untyped-call]
                        for handler in handlers:
                            self._survive(partial(handler, message), message.topic)
                    connection.acknowledge(message.receipt)
                connection.wait(0.5, self._alarm)
        finally:
            connection.close()

    def _greet(self) -> None:
        with self._changed:
            for topic, payload in self._announced.items():
                self._connection.publish(topic, payload, retain=True)
        if self._on_connect:
            self._survive(self._on_connect, "connecting")

    def _hand_over(self) -> None:
        """Give the connection the new subscriptions, and as many messages as its window takes."""
        connection = self._connection
        with self._changed:
            if self._woken:
                self._woken = False
                with contextlib.suppress(OSError):
                    self._alarm.recv(1)
            while self._requests:
                topic_filter, handler, qos = self._requests.popleft()
                self._handlers[topic_filter] = self._by_filter.setdefault(topic_filter, [])
                self._by_filter[topic_filter].append(handler)
                connection.subscribe(topic_filter, qos)
            connection.send()
            while self._outbox and connection.connected and connection.unconfirmed < _WINDOW and not self._has_failed:
                if connection.unsent_bytes > BUFFER_BYTES // 64:
                    connection.send()
                    if connection.unsent_bytes:
                        break
                topic, payload, qos, retain = self._take()
                connection.publish(topic, payload, qos=qos, retain=retain)
            connection.send()
            self._changed.notify_all()

    def _survive(self, call: Callable[[], object], place: str) -> None:
        try:
            call()
        except Exception as error:  # one bad message must not end the thread that keeps the connection
            self._note_sparingly(f"{place!r} was skipped: {type(error).__name__}: {str(error)[:200]!r}")

    def _note_sparingly(self, text: str) -> None:
        if time.monotonic() >= self._next_note_at:
            self._next_note_at = time.monotonic() + _NOTE_PERIOD_S
            self._note(text)
