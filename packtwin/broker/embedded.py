"""The embedded broker: amqtt in this process, for a machine without Mosquitto. It keeps nothing on disk."""

import asyncio
import logging
import ssl
import threading
from collections.abc import Callable
from typing import Any

from amqtt.broker import Broker
from amqtt.errors import BrokerError

from packtwin.broker.listener import Listener
from packtwin.broker.passwords import Passwords
from twin.bus.settings import load_certificates
from twin.errors import PacktwinError


def serve(listener: Listener, stop: threading.Event, ready: Callable[[], None]) -> None:
    """Run until `stop` is set. Raises PacktwinError for what only Mosquitto can do."""
    if listener.acl_file or listener.ca_file or not listener.on_loopback:
        raise PacktwinError(
            "The embedded broker listens only on loopback, and checks neither an ACL nor client certificates. "
            "Install Mosquitto for these."
        )
    for noisy in ("amqtt", "transitions", "asyncio"):  # they log each client that leaves, with a traceback
        logging.getLogger(noisy).setLevel(logging.CRITICAL)

    async def run() -> None:
        broker = _Broker(listener)
        try:
            await broker.start()
        except BrokerError as error:
            raise PacktwinError(f"The embedded broker cannot start on {listener.url}: {error.__cause__}.") from error
        try:
            ready()
            while not stop.is_set():
                await asyncio.sleep(0.1)
        finally:
            broker.hang_up()

    asyncio.run(run())


class _Broker(Broker):  # type: ignore[misc]
    """amqtt with Mosquitto's password files, and with its departures from MQTT mended where they would hurt us."""

    def __init__(self, listener: Listener) -> None:
        super().__init__({"listeners": {"default": {"type": "tcp", "bind": str(listener.port)}}, "plugins": {}})
        self._listener = listener
        self._server: asyncio.Server | None = None
        self._clients: set[asyncio.StreamWriter] = set()
        self._passwords = Passwords(listener.password_file) if listener.password_file else None

    async def _create_server_instance(self, name: str, kind: Any, *unused: Any) -> Any:
        ours, context = self._listener, None
        if ours.cert_file:
            context = load_certificates(ssl.Purpose.CLIENT_AUTH, None, ours.cert_file, ours.key_file)
        self._server = await super()._create_server_instance(name, kind, ours.host, ours.port, context)
        return self._server

    async def stream_connected(self, reader: Any, writer: asyncio.StreamWriter, listener_name: str) -> None:
        self._clients.add(writer)
        try:
            await super().stream_connected(reader, writer, listener_name)
        finally:
            self._clients.discard(writer)

    def hang_up(self) -> None:
        """Free the port and drop the clients, as the process may live on. amqtt's own shutdown waits for each."""
        if self._server is not None:
            self._server.close()
        for client in self._clients:
            client.transport.abort()

    async def _authenticate(self, session: Any, listener: Any) -> bool:
        session.is_anonymous = True  # or amqtt queues without limit for an absent client, and marks it all retained
        session.delivered_message_queue = _Forwarder(self, session)
        return self._passwords is None or self._passwords.accepts(session.username, session.password)

    async def _publish_retained_messages_for_subscription(self, subscription: tuple[str, int], session: Any) -> None:
        """amqtt would send a new client the retained messages for every other client's subscriptions."""
        if any(holder is session for holder, _ in self.subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)

    async def forward(self, session: Any, message: Any) -> None:
        """Pass a client's message to the subscribers."""
        if message.topic and message.topic[0] != "$" and not {"+", "#"} & set(message.topic):
            await self._broadcast_message(session, message.topic, message.data)
            if message.retain:
                await self.retain_message(session, message.topic, message.data, message.qos)


class _Forwarder(asyncio.Queue[Any]):
    """Stands in for a client's queue, where amqtt leaves acknowledged messages to be lost if the client then leaves."""

    def __init__(self, broker: _Broker, session: Any) -> None:
        super().__init__()
        self._broker, self._session = broker, session

    async def put(self, item: Any) -> None:
        await self._broker.forward(self._session, item)
