"""MQTT over websockets, for browsers: each socket's bytes are passed to the broker's own listener, and back.

Mosquitto may be built without websockets, and it would let any site that the user visits reach a broker on loopback.
"""

import asyncio
import contextlib
import ssl
import threading
from collections.abc import Callable, Iterator
from urllib.parse import urlsplit

from aiohttp import WSMsgType, web

from packtwin.broker.listener import LOOPBACK, Listener, is_loopback
from twin.bus.settings import load_certificates
from twin.errors import PacktwinError
from twin.text.levels import Routine

_PIECE_BYTES, _MOST_BYTES = 65_536, 16_000_000


@contextlib.contextmanager
def websockets(listener: Listener, note: Callable[[str], None]) -> Iterator[None]:
    """Listen on the `websocket_port` while the block runs. Raises PacktwinError if it cannot be had."""
    served = None
    if listener.cert_file:
        served = load_certificates(ssl.Purpose.CLIENT_AUTH, None, listener.cert_file, listener.key_file)

    async def connect(request: web.Request) -> web.StreamResponse:
        if not _admits(listener, request.headers.get("Origin")):
            raise web.HTTPForbidden(text="This page may not connect. See the broker's --websocket-origin option.")
        return await _relay(request, listener)

    application, loop = web.Application(), asyncio.new_event_loop()
    application.router.add_get("/{path:.*}", connect)
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.1)
    thread = threading.Thread(target=loop.run_forever, name="websockets", daemon=True)
    url = listener.url.replace("mqtt", "ws", 1).removesuffix(str(listener.port)) + str(listener.websocket_port)
    with contextlib.closing(loop):
        loop.run_until_complete(runner.setup())
        try:
            loop.run_until_complete(
                web.TCPSite(runner, listener.host, listener.websocket_port, ssl_context=served).start()
            )
        except OSError as error:
            loop.run_until_complete(runner.cleanup())
            raise PacktwinError(
                f"Cannot listen on {url}: {error.strerror}. Choose another --websocket-port."
            ) from error
        thread.start()
        note(Routine(f"Browsers can connect at {url}"))
        try:
            yield
        finally:
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            loop.run_until_complete(runner.cleanup())


def _admits(listener: Listener, origin: str | None) -> bool:
    """A program sends no origin. Without a login, only this machine's own pages and the named ones may connect."""
    if origin is None or listener.authenticates or origin in ("file://", *listener.websocket_origins):
        return True
    with contextlib.suppress(ValueError):
        return is_loopback(urlsplit(origin).hostname or "")
    return False


async def _relay(request: web.Request, listener: Listener) -> web.StreamResponse:
    socket, trust = web.WebSocketResponse(protocols=("mqtt", "mqttv3.1"), max_msg_size=_MOST_BYTES), None
    if listener.cert_file:  # the broker must show the very certificate that it was given
        trust = ssl.create_default_context(cafile=listener.cert_file)
        trust.check_hostname, trust.verify_flags = False, ssl.VERIFY_X509_PARTIAL_CHAIN
    host = {"0.0.0.0": LOOPBACK, "::": "::1"}.get(listener.host, listener.host)
    try:
        reader, writer = await asyncio.open_connection(host, listener.port, ssl=trust)
    except OSError as error:
        raise web.HTTPBadGateway(text="The broker is not listening yet.") from error

    async def pass_back() -> None:
        with contextlib.suppress(OSError):
            while piece := await reader.read(_PIECE_BYTES):
                await socket.send_bytes(piece)
        await socket.close()

    with contextlib.closing(writer), contextlib.suppress(OSError):
        await socket.prepare(request)
        answers = asyncio.create_task(pass_back())
        try:
            async for message in socket:
                if message.type is not WSMsgType.BINARY:
                    break
                writer.write(message.data)
                await writer.drain()
        finally:
            answers.cancel()
    return socket
