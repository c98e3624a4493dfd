"""A node's status over HTTP: `/metrics` for Prometheus, and `/health` for a supervisor."""

import contextlib
import socket
import threading
import time
from collections.abc import Callable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import orjson
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from estimator.node.node import Node
from packtwin.broker.listener import is_loopback
from twin.errors import PacktwinError
from twin.text.levels import Routine

_SILENT_S = 5.0  # a node renews its status each second, but only while it has the broker
_COUNTERS = {
    "messages": "Telemetry messages answered.",
    "samples": "Samples in those messages.",
    "deadline_misses": "Answers that were late.",
    "rejected": "Messages that could not be used.",
    "events_suppressed": "Events left out as too many.",
}
_GAUGES = {
    "batteries": "Batteries that the node knows.",
    "queue_depth": "Messages that wait for their turn.",
    "overloaded": "1 while the node saves effort to keep up.",
}
_QUANTILES = {"0.5": "latency_p50_ms", "0.99": "latency_p99_ms", "1": "latency_max_ms"}


class Monitor(Collector):
    """It reports on whichever `node` it has last been given, so that it outlasts a node's restart."""

    def __init__(self) -> None:
        self.node: Node | None = None

    def trouble(self) -> str:
        """Why the node is not answering telemetry, or nothing if it is."""
        if not (self.node and self.node.status):
            return "the node is starting"
        silent_s = time.perf_counter() - self.node.status[0]
        return f"the node has been without its broker, or has hung, for {silent_s:.0f} s" * (silent_s > _SILENT_S)

    def collect(self) -> Iterator[Metric]:
        """The figures of the last status."""
        yield GaugeMetricFamily("packtwin_node_up", "1 while the node answers telemetry.", float(not self.trouble()))
        if not (self.node and self.node.status):
            return
        status = self.node.status[1]
        for family, figures in ((CounterMetricFamily, _COUNTERS), (GaugeMetricFamily, _GAUGES)):
            for name, meaning in figures.items():
                yield family(f"packtwin_node_{name}", meaning, float(status[name]))
        latency = GaugeMetricFamily(
            "packtwin_node_latency_seconds", "Of the last 10 s of answers.", labels=["quantile"]
        )
        for quantile, name in _QUANTILES.items():
            if status[name] is not None:
                latency.add_metric([quantile], status[name] / 1000)
        yield latency


@contextlib.contextmanager
def monitored(host: str, port: int | None, note: Callable[[str], None]) -> Iterator[Monitor]:
    """Serve a monitor while the block runs, if there is a port. Raises PacktwinError if the address cannot be had."""
    monitor = Monitor()
    if port is None:
        yield monitor
        return
    registry = CollectorRegistry()
    registry.register(monitor)
    ProcessCollector(registry=registry)

    class Routes(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            route, trouble = self.path.partition("?")[0], monitor.trouble()
            if route == "/metrics":
                encode, kind = choose_encoder(self.headers.get("Accept", ""))
                self._reply(HTTPStatus.OK, kind, encode(registry))
            elif route == "/health":
                body = orjson.dumps({"healthy": not trouble, "cause": trouble or None})
                self._reply(HTTPStatus.SERVICE_UNAVAILABLE if trouble else HTTPStatus.OK, "application/json", body)
            else:
                self._reply(HTTPStatus.NOT_FOUND, "text/plain", b"There are only /metrics and /health.\n")

        def _reply(self, status: HTTPStatus, kind: str, body: bytes) -> None:
            with contextlib.suppress(OSError):  # the client has left
                self.send_response(status)
                self.send_header("Content-Type", kind)
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

        def log_message(self, *_: Any) -> None:
            """A scrape every few seconds is no news."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

    try:
        server = Server((host, port), Routes)
    except OSError as error:
        raise PacktwinError(
            f"cannot serve metrics on {host}, port {port}: {error.strerror}. Choose another."
        ) from error
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), name="metrics", daemon=True).start()
        note(Routine(f"The metrics are at http://{f'[{host}]' if ':' in host else host}:{server.server_port}/metrics"))
        if not is_loopback(host):
            note("The metrics have no login: anyone who can reach this port can read them.")
        try:
            yield monitor
        finally:
            server.shutdown()
