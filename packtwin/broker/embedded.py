"""The embedded broker: amqtt in this process, for a machine without Mosquitto. It keeps nothing on disk."""

import asyncio
import logging
import ssl
import threading
from collections.abc import Callable
from typing import Any

from amqtt.broker import Broker

from packtwin.broker.listener import Listener
from packtwin.broker.passwords import Passwords
from twin.bus_settings import load_certificates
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
        await _Broker(listener).start()
        ready()
        while not stop.is_set():
            await asyncio.sleep(0.1)

    asyncio.run(run())


class _Broker(Broker):  # type: ignore[misc]
    """amqtt with Mosquitto's password files, and with its departures from MQTT mended where they would hurt us."""

    def __init__(self, listener: Listener) -> None:
        super().__init__({"listeners": {"default": {"type": "tcp", "bind": str(listener.port)}}, "plugins": {}})
        self._listener = listener
        self._passwords = Passwords(listener.password_file) if listener.password_file else None

    async def _create_server_instance(self, name: str, kind: Any, *unused: Any) -> Any:
        ours, context = self._listener, None
        if ours.cert_file:
            context = load_certificates(ssl.Purpose.CLIENT_AUTH, None, ours.cert_file, ours.key_file)
        return await super()._create_server_instance(name, kind, ours.host, ours.port, context)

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
