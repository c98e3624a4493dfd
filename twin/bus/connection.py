"""A connection to a broker that its owner drives from one thread, and that reconnects and resubscribes by itself.

Most programs want `twin.bus.client.Bus`, which runs one of these in the background.
"""

import math
import select
import socket
import ssl
import time
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import paho.mqtt
from paho.mqtt import client as mqtt
from paho.mqtt.reasoncodes import ReasonCode

from twin.bus.buffered_socket import BufferedSocket
from twin.bus.settings import BusSettings
from twin.bus.size_limit import Outgoing, SizeLimit
from twin.bus.stock_client import StockClient, StockLink
from twin.errors import PacktwinError
from twin.stock import takes_short_cuts
from twin.text.levels import Routine

IS_STOCK = not takes_short_cuts(paho.mqtt.__version__, tested=("2.1", "2.2"))
if IS_STOCK:
    _Client = StockClient
else:
    from twin.bus.paho_client import PahoClient as _Client  # type: ignore[assignment]

Link = BufferedSocket | StockLink

ANSWER_TIMEOUT_S = 20.0
_KEEPALIVE_S = 30
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.05, 2.0
_STEADY_S = 5.0  # a connection that ends sooner does not reset the wait between attempts
_UPKEEP_S = 1.0
_MOST_UNSENT_BYTES = 1_000_000
_REFUSED = "the broker refused us"
_CONNACK, _WRONG_VERSION = b"\x20", (b"\x01", b"\x84")  # as MQTT 3.1.1 and 5 say it
_EXPIRED, _WRONG_NAME = (9, 10), (62, 64)  # OpenSSL's X509_V_ERR codes


class RefusedError(PacktwinError):
    """The broker is there, and does not take our login."""


class Message(NamedTuple):
    """A message from the broker."""

    topic: str
    payload: bytes
    retained: bool
    """The broker kept it from earlier: it is not news."""
    repeated: bool = False
    """The broker sent it before, and got no acknowledgement."""
    arrived: float = 0.0
    """By `time.perf_counter`."""
    receipt: tuple[int, int] | None = None
    """What `Connection.acknowledge` needs. None if the broker wants no acknowledgement."""


class Connection:
    """MQTT 3.1.1 at QoS 0 and 1. With a `durable_id`, the broker keeps our messages while we are away.

    `will` is a topic and a payload that the broker publishes, retained, if we vanish. `note` is told of outages,
    and `give_up` of each message that is too large and can neither be split nor wait.
    """

    def __init__(
        self,
        settings: BusSettings,
        *,
        note: Callable[[str], None],
        durable_id: str | None = None,
        will: tuple[str, bytes] | None = None,
        give_up: Callable[[Outgoing], None] = lambda _: None,
    ) -> None:
        self.settings = settings
        self.connected = False
        self.connections = 0
        """How many times the broker has accepted us."""
        self.refused_filters: list[str] = []
        self._note = note
        self._limit = SizeLimit(lambda text: note(f"{settings.url}: {text}"), give_up)
        self._filters: dict[str, int] = {}
        self._requests: dict[int, str] = {}
        self._inbox: list[Message] = []
        self._socket: Link | None = None
        self._failure = ""
        self._retry_s, self._retry_at, self._connected_at, self._upkeep_at = _FIRST_RETRY_S, 0.0, 0.0, 0.0
        client_id = durable_id or f"packtwin{uuid.uuid4().hex[:15]}"
        context = settings.tls_context()

        def prepare(client: mqtt.Client) -> None:
            client.username_pw_set(settings.username, settings.password)
            if context:
                client.tls_set_context(context)
            if will:
                client.will_set(*will, qos=1, retain=True)
            client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
            client.connect_async(settings.host, settings.port, _KEEPALIVE_S)

        self._client = _Client(client_id, durable=bool(durable_id), deliver=self._deliver, prepare=prepare)

    @property
    def subscribed(self) -> bool:
        """Whether the broker has answered every subscription."""
        return self.connected and not self._requests

    @property
    def unconfirmed(self) -> int:
        """How many QoS 1 messages the broker has not acknowledged. They are sent again after a reconnect."""
        return len(self._client.unconfirmed)

    @property
    def most_bytes(self) -> float:
        """The largest payload that is sent whole, while the broker seems to refuse larger ones."""
        return self._limit.most_bytes

    @property
    def withheld(self) -> int:
        """How many retained messages wait for that limit to be lifted."""
        return len(self._limit.withheld)

    def undelivered(self) -> list[Outgoing]:
        """The messages that are unconfirmed or withheld."""
        return [*self._in_flight().values(), *self._limit.withheld.values()]

    @property
    def is_receiving(self) -> bool:
        """Whether a message is on its way in."""
        return self._client.is_receiving or bool(self._socket and self._socket.unread)

    @property
    def unsent_bytes(self) -> int:
        """What has been published, and not yet taken by the network."""
        return self._socket.unsent_bytes if self._socket else 0

    @property
    def has_room(self) -> bool:
        """Whether it is connected, and the network keeps up with what is published."""
        return self.connected and self.unsent_bytes < _MOST_UNSENT_BYTES

    @property
    def link(self) -> Link | None:
        """Its socket, which can `wake` the owner from another connection's `wait`."""
        return self._socket

    def open(self) -> None:
        """Connect for the first time. Raises PacktwinError if the broker is absent, untrusted or refuses us."""
        self._dial()
        give_up_at = time.monotonic() + ANSWER_TIMEOUT_S
        while self._socket and not self.connections and time.monotonic() < give_up_at:
            self.wait(0.1)
            self._inbox = self.receive()
        if not self.connections:
            self.close()
            kind = RefusedError if self._failure.startswith(_REFUSED) else PacktwinError
            raise kind(f"{self.settings.url}: {self._failure or 'no answer. Is this an MQTT broker?'}")

    def close(self) -> None:
        """Leave in good order, so that the will is not published."""
        self.connected = False
        if self._socket:
            self._client.disconnect()
            self._socket.close()
            self._socket = None

    def subscribe(self, topic_filter: str, qos: int = 1) -> None:
        """Subscribe now, and after every reconnect."""
        self._filters[topic_filter] = qos
        if self.connected:
            self._requests[self._client.subscribe(topic_filter, qos)[1] or 0] = topic_filter

    def unsubscribe(self, topic_filter: str) -> None:
        """End a subscription, which may be one that the broker remembers from an earlier run."""
        self._filters.pop(topic_filter, None)
        self._client.unsubscribe(topic_filter)

    def publish(self, topic: str, payload: bytes, *, qos: int = 1, retain: bool = False) -> None:
        """Queue a message, to leave at the next `send` or `wait`. Call it only while `connected`."""
        if len(payload) <= self._limit.most_bytes and not self._limit.withheld:
            self._client.send_message(topic, payload, qos, retain)
        else:
            self._send_all(self._limit.admit(Outgoing(topic, payload, qos, retain)))

    def lift_limit(self) -> None:
        """Try large messages again, and first those that were withheld. It happens by itself from time to time."""
        self._send_all(self._limit.lift(time.monotonic()))

    def acknowledge(self, receipt: tuple[int, int] | None) -> None:
        """Tell the broker that a message is dealt with. A receipt from before a reconnect means nothing now."""
        if receipt and self.connected and receipt[0] == self.connections:
            self._client.ack(receipt[1], 1)

    def send(self) -> None:
        """Hand what is queued to the network."""
        if self._socket:
            self._socket.drain()

    def wait(self, timeout_s: float, wake: socket.socket | Link | None = None, *, shortest_bytes: int = 1) -> bool:
        """Send what is queued, then sleep until the broker or `wake` has something, or the time is up.

        Given the size of the shortest message that matters, it sleeps through an acknowledgement, which halves the
        times that a node wakes. `receive` reads it later. Returns whether `wake` has something.
        """
        self.send()
        link = self._socket
        if self._inbox or (link and link.unread):
            return False
        if link:
            link.wake_at(shortest_bytes if self.subscribed and not self._client.is_receiving else 1)
        else:
            timeout_s = min(timeout_s, max(0.0, self._retry_at - time.monotonic()))
        if readers := [source for source in (link, wake) if source and source.fileno() >= 0]:
            return wake in select.select(readers, [link] if link and link.unsent_bytes else [], [], timeout_s)[0]
        time.sleep(timeout_s)
        return False

    def receive(self, budget_s: float = 0.01) -> list[Message]:
        """Read for up to `budget_s` without waiting, and keep the connection up. Returns the messages, in order."""
        now = time.monotonic()
        if not self._socket and self.connections and now >= self._retry_at:
            self._dial()
        if link := self._socket:
            known, until = self.connections, time.perf_counter() + budget_s
            while link.fill() and not self._client.loop_read() and link.may_have_more and time.perf_counter() < until:
                pass
            if self._client.want_write():
                self._client.loop_write()
            if now >= self._upkeep_at:
                self._upkeep_at = now + _UPKEEP_S
                self._client.loop_misc()
                if self.connected and now >= self._limit.lift_at and math.isfinite(self.most_bytes):
                    self.lift_limit()
            if self._client.socket() is None:
                if not self.connected and link.received[:1] == _CONNACK and link.received[3:4] in _WRONG_VERSION:
                    self._failure = "the broker does not speak MQTT 3.1.1, which packtwin needs. Enable it there."
                self._lost(link.error)
            elif self.connections != known:
                self._established()
        messages, self._inbox = self._inbox, []
        return messages

    def _dial(self) -> None:
        try:
            self._client.reconnect()
        except OSError as error:
            self._lost(error)
        else:
            self._socket = self._client.socket()
            self.send()

    def _established(self) -> None:
        self.connected, self._connected_at, self._failure = True, time.monotonic(), ""
        if self.connections > 1:
            self._note(Routine(f"{self.settings.url}: connected again."))
        for topic_filter, qos in self._filters.items():
            self.subscribe(topic_filter, qos)

    def _lost(self, error: OSError | None) -> None:
        now = time.monotonic()
        if self.connected:
            steady = now - self._connected_at > _STEADY_S
            self._note(f"{self.settings.url}: the connection is lost. Trying again.")
            self._look_for_oversize()
            if steady:
                self._retry_s = _FIRST_RETRY_S
        elif isinstance(error, ConnectionRefusedError):
            # The broker is starting again, perhaps with another limit.
            self._limit.lift_at = min(self._limit.lift_at, now)
        self._failure = self._failure or _explain(error, self.settings)
        self.connected, self._socket = False, None
        self._requests.clear()
        self._retry_at, self._retry_s = now + self._retry_s, min(2 * self._retry_s, _LONGEST_RETRY_S)

    def _look_for_oversize(self) -> None:
        if (instead := self._limit.after_loss(self._in_flight(), time.monotonic())) is not None:
            replaced = list(self._client.unconfirmed)
            self._send_all(instead)  # first, so that another thread never finds nothing unconfirmed
            for number in replaced:
                del self._client.unconfirmed[number]
            self._retry_s = _FIRST_RETRY_S

    def _in_flight(self) -> dict[int, Outgoing]:
        sent = self._client.unconfirmed.copy()  # in one step, as another thread may ask
        return {number: Outgoing(each.topic, bytes(each.payload), 1, each.retain) for number, each in sent.items()}

    def _send_all(self, messages: list[Outgoing]) -> None:
        for message in messages:
            self._client.send_message(*message)

    def _on_connect(self, client: Any, userdata: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        if not reason.is_failure:
            self.connections += 1
            return
        failure = f"{_REFUSED} ({str(reason).lower()}). Check the user name, password and certificate."
        if self.connections and failure != self._failure:
            self._note(f"{self.settings.url}: {failure}")
        self._failure = failure

    def _on_subscribe(self, client: Any, userdata: Any, mid: int, reasons: list[ReasonCode], properties: Any) -> None:
        topic_filter = self._requests.pop(mid, None)
        if topic_filter and reasons[0].is_failure and topic_filter not in self.refused_filters:
            self.refused_filters.append(topic_filter)

    def _deliver(self, topic: bytes, payload: bytes, retained: bool, repeated: bool, number: int) -> None:
        try:
            name = topic.decode()
        except UnicodeDecodeError:
            name = ""  # which matches nothing, and is still acknowledged
        arrived = self._socket.filled_at if self._socket else 0.0
        receipt = (self.connections, number) if number else None
        self._inbox.append(Message(name, payload, retained, repeated, arrived, receipt))


def probe(settings: BusSettings) -> None:
    """Connect and leave. Raises PacktwinError if the broker is absent, untrusted or refuses us."""
    connection = Connection(settings, note=lambda _: None)
    connection.open()
    connection.close()


def _explain(error: OSError | None, settings: BusSettings) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"the broker's certificate is not trusted: {error.verify_message.rstrip('.')}. {_remedy(error, settings)}"
        )
    if isinstance(error, ConnectionRefusedError):
        return "no broker is listening there. Start one with `packtwin broker`."
    if error is None or isinstance(error, ssl.SSLError | ConnectionError):
        if settings.url.startswith("mqtts:"):
            return "the broker ended the TLS connection. It may want a client certificate that it trusts, or mqtt://."
        return "the connection was closed before any answer. Is this an MQTT broker, and does it need mqtts://?"
    return f"cannot reach the broker: {error.strerror or error}."


def _remedy(error: ssl.SSLCertVerificationError, settings: BusSettings) -> str:
    if error.verify_code in _WRONG_NAME:
        return "Give the name that it was made for with --server-name, such as venus.local for a Victron GX."
    if error.verify_code in _EXPIRED:
        return "Check this computer's clock, or renew the certificate."
    if settings.ca_file:
        return f"{settings.ca_file} must hold the authority that signed it, or the certificate if it signed itself."
    return "Name its authority with --ca-file."
