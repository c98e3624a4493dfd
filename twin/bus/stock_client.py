"""paho through its public members alone, for any version of it. It offers what `PahoClient` does, at twice the cost.

paho cannot be made to give up a message. So those that are unconfirmed are kept here, and each connection gets a new
client, which is given them again.
"""

import contextlib
import itertools
import select
import socket
import ssl
import time
from collections.abc import Callable
from typing import Any, cast

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from twin.bus.size_limit import Outgoing

Deliver = Callable[[bytes, bytes, bool, bool, int], None]
"""Takes a message's topic, payload, whether it was retained, whether it is a repeat, and its number or 0."""
MOST_NUMBER = 65_535
_STALLED_S = 1.0  # paho does not say when a packet is incomplete, so bytes that end in none count as one for so long


def publish_on_free_number(client: mqtt.Client, message: Outgoing) -> int:
    """Returns the message's number. Raises OverflowError if every one awaits its acknowledgement.

    paho drops a message whose number is still in use, and those at QoS 0 use up numbers too. So behind a slow broker
    it can come round to the unconfirmed ones.
    """
    for _ in range(MOST_NUMBER):
        if (sent := client.publish(*message)).rc != mqtt.MQTT_ERR_QUEUE_SIZE:
            return sent.mid
    raise OverflowError("MQTT has no number left for another message.")


def hand_over(got: mqtt.MQTTMessage, deliver: Deliver) -> None:
    """Deliver a message that paho has read."""
    try:
        topic = got.topic.encode()
    except UnicodeDecodeError as error:
        topic = error.object
    deliver(topic, bytes(got.payload), bool(got.retain), bool(got.dup), got.mid if got.qos else 0)


class StockLink:
    """What `BufferedSocket` offers a `Connection`, on a socket that paho reads and writes by itself."""

    error = None
    may_have_more = True

    def __init__(self, client: mqtt.Client) -> None:
        self._client, self._raw = client, cast(socket.socket, client.socket())
        self._raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.received = b""
        """The first bytes that arrived, except under TLS."""
        self.filled_at, self.is_in_a_packet, self.queued_bytes = 0.0, False, 0

    @property
    def unread(self) -> bool:
        """Whether there is something that `select` would not show: bytes inside TLS, or the end of the connection."""
        return self._client.socket() is None or (isinstance(self._raw, ssl.SSLSocket) and self._raw.pending() > 0)

    @property
    def unsent_bytes(self) -> int:
        """At most so many: all that was published since paho's queue was last empty."""
        self.queued_bytes = max(self.queued_bytes, 1) if self._client.want_write() else 0
        return self.queued_bytes

    def wake_at(self, size: int) -> None:
        """Every byte wakes `select`."""

    def fill(self) -> bool:
        """Whether there is anything to read."""
        if not (self.unread or select.select([self._raw], [], [], 0)[0]):
            return False
        if not (self.received or isinstance(self._raw, ssl.SSLSocket)):
            with contextlib.suppress(OSError):
                self.received = self._raw.recv(4, socket.MSG_PEEK)
        self.filled_at, self.is_in_a_packet = time.perf_counter(), True
        return True

    def drain(self) -> None:
        """Write as much as the system takes now."""
        if self._client.want_write() and self._client.socket():
            self._client.loop_write()

    def close(self) -> None:
        self.drain()
        self._raw.close()

    def fileno(self) -> int:
        return self._raw.fileno()


class StockClient:
    """For MQTT 3.1.1 on one thread. `prepare` gives each new client its address, its login and its callbacks."""

    def __init__(
        self, client_id: str, *, durable: bool, deliver: Deliver, prepare: Callable[[mqtt.Client], None]
    ) -> None:
        self.unconfirmed: dict[int, Outgoing] = {}
        """The messages at QoS 1 that the broker has not acknowledged, by number. One that is removed is given up."""
        self._client_id, self._durable, self._deliver, self._prepare = client_id, durable, deliver, prepare
        self._numbers, self._sent = itertools.count(1), dict[int, int]()  # ours, by the present client's
        self._link: StockLink | None = None
        self._is_accepted = False

    def __getattr__(self, name: str) -> Any:
        """Subscribing, acknowledging, leaving and the loop are paho's own."""
        return getattr(self.__dict__["_client"], name)

    @property
    def is_receiving(self) -> bool:
        """Whether a packet seems to have begun to arrive, and not ended."""
        return bool(
            self._link and self._link.is_in_a_packet and time.perf_counter() < self._link.filled_at + _STALLED_S
        )

    def reconnect(self) -> None:
        """Raises OSError if the broker cannot be reached."""
        self._link, self._sent, self._is_accepted = None, {}, False
        client = self._client = mqtt.Client(
            CallbackAPIVersion.VERSION2, self._client_id, not self._durable, reconnect_on_failure=False, manual_ack=True
        )
        client.max_inflight_messages = 0  # paho would hold back an answer, and let its acknowledgement overtake it
        self._prepare(client)
        self._on_connect, self._on_subscribe = cast(Any, client.on_connect), cast(Any, client.on_subscribe)
        client.on_connect, client.on_subscribe = self._take_greeting, self._take_subscription
        client.on_message, client.on_publish = self._take_message, self._take_acknowledgement
        client.reconnect()
        if not client.socket():
            raise ConnectionResetError
        self._link = StockLink(client)

    def socket(self) -> StockLink | None:
        """None once the connection has ended."""
        return self._link if self._client.socket() else None

    def send_message(self, topic: str, payload: bytes, qos: int, retain: bool) -> None:
        """Publish at QoS 0 or 1."""
        message, number = Outgoing(topic, payload, qos, retain), next(self._numbers)
        if qos:
            self.unconfirmed[number] = message
        if self._is_accepted:
            self._send(number, message)

    def _send(self, number: int, message: Outgoing) -> None:
        if link := self.socket():
            link.queued_bytes = link.unsent_bytes + len(message.payload)
            mid = publish_on_free_number(self._client, message)
            if message.qos:
                self._sent[mid] = number

    def _end_packet(self) -> None:
        if self._link:
            self._link.is_in_a_packet = False

    def _take_greeting(self, client: Any, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        self._end_packet()
        self._is_accepted = not reason.is_failure
        for number, message in list(self.unconfirmed.items()) if self._is_accepted else ():
            self._send(number, message)
        self._on_connect(client, userdata, flags, reason, properties)

    def _take_subscription(self, *arguments: Any) -> None:
        self._end_packet()
        self._on_subscribe(*arguments)

    def _take_message(self, client: Any, userdata: Any, got: mqtt.MQTTMessage) -> None:
        self._end_packet()
        hand_over(got, self._deliver)

    def _take_acknowledgement(self, client: Any, userdata: Any, mid: int, *_: Any) -> None:
        if self.unconfirmed.pop(self._sent.pop(mid, 0), None):
            self._end_packet()
