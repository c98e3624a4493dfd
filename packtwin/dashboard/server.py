"""The HTTP server: the page's files, and the fleet view as JSON. Every route only reads."""

import asyncio
import functools
import gzip
import ipaddress
import os
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import orjson
import plotly.offline
from aiohttp import web
from aiohttp.typedefs import Handler

from packtwin.fleet.history import SPANS_S
from packtwin.fleet.view import Fleet
from twin.errors import PacktwinError

_STATIC = Path(__file__).with_name("static")
# Some systems map .js to text/plain, which a browser refuses to run as a module.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    # Plotly styles its charts inline. Scripts and requests may come from this server alone.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
}


def listen(host: str, port: int) -> socket.socket:
    """A listening socket; port 0 takes a free one. Raises PacktwinError if the address cannot be had."""
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such host"
        raise PacktwinError(
            f"cannot serve on {host}, port {port}: {cause.lower()}. Choose another --port or --host."
        ) from error


def is_loopback(host: str) -> bool:
    """Whether a name or address means this machine and no other."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")


@contextmanager
def serve(listener: socket.socket, fleet: Fleet, connected: Callable[[], bool]) -> Iterator[str]:
    """Serve the page from a thread while the block runs, and give its address."""
    host, port = listener.getsockname()[:2]
    loop = asyncio.new_event_loop()
    runner = web.AppRunner(_application(fleet, connected, is_loopback(host)), access_log=None, shutdown_timeout=0.5)
    loop.run_until_complete(runner.setup())
    loop.run_until_complete(web.SockSite(runner, listener).start())
    thread = threading.Thread(target=loop.run_forever, name="dashboard", daemon=True)
    thread.start()
    try:
        yield f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.run_until_complete(runner.cleanup())
        loop.close()


def _application(fleet: Fleet, connected: Callable[[], bool], loopback: bool) -> web.Application:
    files = {path.name: path for path in _STATIC.iterdir() if path.suffix in _TYPES}

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        # Without this, a foreign site could point its own name at 127.0.0.1 and read the fleet through the browser.
        if loopback and not is_loopback(_host_of(request)):
            raise web.HTTPForbidden(text="This dashboard answers to localhost only. See its --host option.")
        response = await handler(request)
        response.headers.update(_HEADERS)
        response.headers.setdefault("Cache-Control", "no-cache")
        return response

    async def static(request: web.Request) -> web.Response:
        path = files.get(request.match_info.get("name", "index.html"))
        if path is None:
            raise web.HTTPNotFound()
        return web.Response(body=path.read_bytes(), content_type=_TYPES[path.suffix], charset="utf-8")

    async def overview(request: web.Request) -> web.Response:
        state = fleet.overview(trends="trends" in request.query)
        return _json(state | {"connected": connected()}, compress=not loopback)

    async def battery(request: web.Request) -> web.Response:
        query = request.query
        span_s = next((span_s for span_s in SPANS_S if str(span_s) == query.get("span_s")), SPANS_S[-1])
        return _json(fleet.detail(query.get("group", ""), query.get("name", ""), span_s), compress=not loopback)

    application = web.Application(middlewares=[guard])
    routes = {"/": static, "/static/{name}": static, "/plotly.js": _plotly}
    routes |= {"/_page/fleet": overview, "/_page/battery": battery}
    application.add_routes(web.get(path, handler) for path, handler in routes.items())
    return application


def _host_of(request: web.Request) -> str:
    try:
        return request.url.host or ""
    except ValueError:
        return ""


def _json(value: object, *, compress: bool) -> web.Response:
    response = web.Response(body=orjson.dumps(value), content_type="application/json")  # NaN becomes null
    if compress:
        response.enable_compression()
    return response


async def _plotly(request: web.Request) -> web.Response:
    packed = "gzip" in request.headers.get("Accept-Encoding", "")
    headers = {"Cache-Control": "max-age=86400", "Vary": "Accept-Encoding"}
    if packed:
        headers["Content-Encoding"] = "gzip"
    body = await asyncio.to_thread(_plotly_source, packed)
    return web.Response(body=body, headers=headers, content_type=_TYPES[".js"], charset="utf-8")


@functools.cache
def _plotly_source(packed: bool) -> bytes:
    source: bytes = plotly.offline.get_plotlyjs().encode()
    return gzip.compress(source, compresslevel=4) if packed else source
