"""A fleet's telemetry through a real Mosquitto to a node or an echo, timed on its way back."""

import contextlib
import subprocess
import tempfile
import threading
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import orjson
import psutil

from benchmarks.versions import THIS, Version
from packtwin import simulate_current
from packtwin.broker.listener import free_port
from packtwin.broker.mosquitto import find_mosquitto
from twin.arrays import Floats
from twin.bus.connection import Connection
from twin.bus.messages import encode_telemetry
from twin.bus.settings import BusSettings
from twin.bus.topics import NODES, topic, topic_filter
from twin.errors import PacktwinError
from twin.logs.log import Samples
from twin.models.model_file import load_model

MODEL = "panasonic-18650pf"
FAMILY = ("--model", "nmc", "--capacity-ah", "2.9", "--series", "1")
_PATIENCE_S = 60.0


def telemetry(messages: int, rate_hz: float, batch: int = 1, cells: int = 0) -> list[bytes]:
    """One simulated battery's messages. It is discharged and charged in turn, so it can go on for any time."""
    model, time_s = load_model(MODEL), np.arange(messages * batch) / rate_hz
    c_rate = -0.8 * np.cos(2 * np.pi * time_s / 3600) + 0.5 * np.sin(time_s / 3)
    scenario = {"preset": "cell", "battery": {"model": MODEL, "initial_soc": 0.6, "series": cells or 1}}
    scenario["sensors"] = {"cell_voltages": bool(cells)}
    log = simulate_current(time_s, c_rate * model.capacity_ah, scenario, seed=0).log
    samples = Samples(log.time_s, log.current_a, log.voltage_v, log.temperature_c, log.cell_voltages_v)
    return [encode_telemetry(samples[first : first + batch]) for first in range(0, len(samples), batch)]


@dataclass(frozen=True)
class Run:
    """What came back, in the order that it came."""

    seconds: float
    cpu_s: float
    """The processor time of the node or echo."""
    round_trips_ms: Floats
    answers: list[bytes]

    @property
    def messages_per_s(self) -> float:
        return len(self.answers) / self.seconds

    def field(self, name: str) -> Floats:
        """One field of each of a node's answers."""
        return np.array([orjson.loads(answer)[name] for answer in self.answers])


class Bench:
    """A responder's process, and a client that plays a whole fleet."""

    def __init__(self, url: str, responder: psutil.Process, info: bytes) -> None:
        self.url, self._responder, self._info = url, responder, info
        self._described = self._checkpoint_bytes = 0

    @property
    def memory_bytes(self) -> int:
        """The responder's resident memory."""
        return int(self._responder.memory_info().rss)

    def status(self) -> dict[str, Any]:
        """The node's latest status. Call it between plays."""
        give_up_at = time.perf_counter() + _PATIENCE_S
        with self._connected(NODES) as connection:
            while time.perf_counter() < give_up_at:
                for message in connection.receive():
                    return dict(orjson.loads(message.payload))
                connection.wait(0.1)
        raise PacktwinError("The node has published no status.")

    def checkpoint_bytes(self, payloads: list[bytes]) -> int:
        """Of the checkpoints that one battery's messages bring about."""
        with self._connected(topic_filter("soc"), topic_filter("checkpoint")) as connection:
            self._play(connection, payloads, range(1), None, 1)
        return self._checkpoint_bytes

    def play(self, payloads: list[bytes], batteries: range, *, per_s: float | None = None, window: int = 500) -> Run:
        """Have each battery send each payload: evenly at `per_s` in all, or as fast as keeps `window` unanswered."""
        with self._connected(topic_filter("soc")) as connection:
            return self._play(connection, payloads, batteries, per_s, window)

    @contextlib.contextmanager
    def _connected(self, *filters: str) -> Iterator[Connection]:
        """A new connection each time, as a broker drops one that lies idle while another responder is measured."""
        with contextlib.closing(Connection(BusSettings(self.url), note=print)) as connection:
            for name in filters:
                connection.subscribe(name, qos=0)
            connection.open()
            while not connection.subscribed and NODES not in filters:
                connection.wait(0.1)
                connection.receive()
            yield connection

    def _play(
        self, connection: Connection, payloads: list[bytes], batteries: range, per_s: float | None, window: int
    ) -> Run:
        total = len(payloads) * len(batteries)
        topics = [topic("default", f"b{number}", "telemetry") for number in batteries]
        sent_at: dict[str, deque[float]] = {topic("default", f"b{number}", "soc"): deque() for number in batteries}
        waiting = list(sent_at.values())
        for number in range(self._described, batteries.stop if self._info else 0):
            connection.publish(topic("default", f"b{number}", "info"), self._info, retain=True)
        self._described = max(self._described, batteries.stop)
        trips_s, answers, sent = [], list[bytes](), 0
        began = heard_at = time.perf_counter()
        cpu_s = sum(self._responder.cpu_times()[:2])
        while len(answers) < total:
            now = time.perf_counter()
            due = len(answers) + window if per_s is None else int((now - began) * per_s) + 1
            while sent < min(due, total):
                step, battery = divmod(sent, len(topics))
                connection.publish(topics[battery], payloads[step])
                waiting[battery].append(now if per_s is None else began + sent / per_s)
                sent += 1
            connection.wait(max(0.0, began + sent / per_s - time.perf_counter()) if per_s and sent < total else 0.1)
            for message in connection.receive(0.002):
                if message.retained:
                    continue
                if sent_at.get(message.topic) and b'"status":"stale"' not in message.payload:
                    heard_at = message.arrived
                    trips_s.append(heard_at - sent_at[message.topic].popleft())
                    answers.append(message.payload)
                elif message.topic.endswith("/checkpoint"):
                    self._checkpoint_bytes += len(message.payload)
            if now - heard_at > _PATIENCE_S:
                raise PacktwinError(f"{sent - len(answers):,} messages got no answer.")
        cpu_s = sum(self._responder.cpu_times()[:2]) - cpu_s
        return Run(heard_at - began, cpu_s, 1000 * np.array(trips_s), answers)


def bench(version: Version, *flags: str, cells: int = 0) -> contextlib.AbstractContextManager[Bench]:
    """A fresh Mosquitto with a node on it, for batteries with so many cell voltages."""
    info = orjson.dumps({"series": cells}) if cells else b""
    return _bench(version, ["packtwin", "node", "--model", MODEL, *flags, "--broker"], info)


def echo() -> contextlib.AbstractContextManager[Bench]:
    """A fresh Mosquitto with a bare paho client on it."""
    return _bench(THIS, ["benchmarks.paho_echo"], b"")


@contextlib.contextmanager
def _bench(version: Version, responder: list[str], info: bytes) -> Iterator[Bench]:
    if not find_mosquitto():
        raise PacktwinError("The node's benchmarks need Mosquitto.")
    port = str(free_port())
    url = f"mqtt://127.0.0.1:{port}"
    with (
        tempfile.TemporaryDirectory() as folder,
        _running(THIS, ["packtwin", "broker", "--port", port, "--data-dir", folder], "is listening"),
        _running(version, [*responder, url], "is online") as process,
    ):
        yield Bench(url, process, info)


@contextlib.contextmanager
def _running(version: Version, module: list[str], ready: str) -> Iterator[psutil.Process]:
    command = version.command(*module)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=version.environment()) as process:
        try:
            if not any(ready in line for line in process.stderr or ()):
                raise PacktwinError(f"`python -m {' '.join(module)}` did not start.")
            threading.Thread(target=list, args=(process.stderr,), daemon=True).start()  # or a full pipe would stop it
            yield psutil.Process(process.pid)
        finally:
            process.terminate()
