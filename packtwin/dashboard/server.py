"""The HTTP server: the page's files, the fleet view and forecasts as JSON, and the history as CSV."""

import asyncio
import math
import os
import re
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import orjson
from aiohttp import web
from aiohttp.typedefs import Handler

from packtwin.broker.listener import is_loopback
from packtwin.dashboard.forecasts import Forecasts, Wish
from packtwin.dashboard.history.archive import Archive
from packtwin.dashboard.history.curves import LONG_SPANS_S, detail
from packtwin.dashboard.history.export import events_csv, history_csv
from packtwin.fleet.history import SPANS_S
from packtwin.fleet.view import FleetView
from twin.bus.messages import StrictMessage
from twin.errors import PacktwinError

_STATIC = Path(__file__).with_name("static")
# Some systems map .js to text/plain, which a browser refuses to run as a module.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_EXPORTS = {"history": history_csv, "events": events_csv}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
}


class _Wished(StrictMessage):
    group: str
    name: str
    current_a: float | None = None
    power_w: float | None = None


def listen(host: str, port: int) -> socket.socket:
    """A listening socket; port 0 takes a free one. Raises PacktwinError if the address cannot be had."""
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such host"
        raise PacktwinError(
            f"cannot serve on {host}, port {port}: {cause.lower()}. Choose another --port or --host, "
            "which for `run` are keys of packtwin.toml."
        ) from error


@contextmanager
def serve(
    listener: socket.socket,
    fleet: FleetView,
    forecasts: Forecasts,
    connected: Callable[[], bool],
    archive: Archive | None = None,
) -> Iterator[str]:
    """Serve the page from a thread while the block runs, and give its address."""
    host, port = listener.getsockname()[:2]
    loop = asyncio.new_event_loop()
    application = _application(fleet, forecasts, connected, archive, is_loopback(host))
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.5)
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
        loop.run_until_complete(loop.shutdown_default_executor())
        loop.close()


def _application(
    fleet: FleetView, forecasts: Forecasts, connected: Callable[[], bool], archive: Archive | None, loopback: bool
) -> web.Application:
    files = {path.name: path for path in _STATIC.iterdir() if path.suffix in _TYPES}

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        # Without this, a foreign site could point its own name at 127.0.0.1 and read the fleet through the browser.
        if loopback and not is_loopback(_host_of(request)):
            raise web.HTTPForbidden(text="This dashboard answers to localhost only. See its --host option.")
        return await handler(request)

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)
        response.headers.setdefault("Cache-Control", "no-cache")

    async def static(request: web.Request) -> web.Response:
        path = files.get(request.match_info.get("name", "index.html"))
        if path is None:
            raise web.HTTPNotFound()
        return web.Response(body=path.read_bytes(), content_type=_TYPES[path.suffix], charset="utf-8")

    async def overview(request: web.Request) -> web.Response:
        state = fleet.overview(trends="trends" in request.query)
        history = {"trouble": archive.trouble} if archive else None
        return _json(state | {"connected": connected(), "history": history}, compress=not loopback)

    async def battery(request: web.Request) -> web.Response:
        query = request.query
        key, spans_s = (query.get("group", ""), query.get("name", "")), SPANS_S + (LONG_SPANS_S if archive else ())
        span_s = next((span_s for span_s in spans_s if str(span_s) == query.get("span_s")), SPANS_S[-1])
        found = await asyncio.to_thread(detail, fleet, archive, key, span_s) if archive else fleet.detail(*key, span_s)
        return _json(found, compress=not loopback)

    async def export(request: web.Request) -> web.StreamResponse:
        if archive is None:
            raise web.HTTPNotFound(text="This dashboard keeps no history. Start it with --state-dir.")
        return await _export(request, archive)

    async def forecast(request: web.Request) -> web.Response:
        # A browser lets a foreign page send this type only if we agree first, which we never do.
        site = request.headers.get("Sec-Fetch-Site", "same-origin")
        if request.content_type != "application/json" or site != "same-origin":
            raise web.HTTPForbidden(text="Only the dashboard's own page may ask for a forecast.")
        try:
            wish = Wish(**_Wished.decode(await request.read()).model_dump())
            found = forecasts.latest(wish) if fleet.has(wish.group, wish.name) else {"error": "it is not on the bus."}
        except PacktwinError as error:
            return web.json_response({"error": str(error)}, status=web.HTTPBadRequest.status_code)
        return _json(found, compress=not loopback)

    application = web.Application(middlewares=[guard])
    application.on_response_prepare.append(add_headers)
    routes: dict[str, Handler] = {"/": static, "/static/{name}": static}
    routes |= {"/_page/fleet": overview, "/_page/battery": battery, "/{table:history|events}.csv": export}
    application.add_routes(web.get(path, handler) for path, handler in routes.items())
    application.add_routes([web.post("/_page/forecast", forecast)])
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


async def _export(request: web.Request, archive: Archive) -> web.StreamResponse:
    table, key = request.match_info["table"], (request.query.get("group", "default"), request.query.get("name", ""))
    try:
        span_s = float(request.query.get("span_s", math.inf))
    except ValueError:
        span_s = math.nan
    if not span_s > 0:
        raise web.HTTPBadRequest(text="span_s must be a number of seconds above 0. Leave it out for all the history.")
    if await asyncio.to_thread(archive.timeline, key) is None:
        raise web.HTTPNotFound(
            text=f"There is no history of {key[1]!r} in the group {key[0]!r}. Give name= and group=."
        )
    name = re.sub("[^A-Za-z0-9-]+", "_", key[1])
    response = web.StreamResponse(headers={"Content-Disposition": f'attachment; filename="{name}-{table}.csv"'})
    response.content_type, response.charset = "text/csv", "utf-8"
    pieces = _EXPORTS[table](archive, key, span_s)
    with suppress(ConnectionError):  # the download was cancelled
        await response.prepare(request)
        while (piece := await asyncio.to_thread(lambda: next(pieces, None))) is not None:
            await response.write(piece)
    return response
