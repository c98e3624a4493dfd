"""Real brokers and packtwin processes for tests of the bus.

def test_something(broker, spawn, collect):     # once for each kind of broker; `mosquitto` for that alone
    answers = collect(broker, "packtwin/v1/+/+/soc")
    start_node(spawn, broker, "--model", "bmw-i3-pack")
    broker.publish("packtwin/v1/default/van/telemetry", {"time_s": 0, "current_a": -12.5, "voltage_v": 371.2})
    assert 0 < answers.wait_for(1)[0].json["soc"] < 1
"""

import contextlib
import json
import signal
import socket
import subprocess
import sys
import threading
import time
import uuid
from typing import NamedTuple

import pytest
from paho.mqtt import client as mqtt

from packtwin.broker.listener import free_port
from packtwin.broker.mosquitto import find_mosquitto
from twin.bus.client import Bus, BusSettings

PATIENCE_S = 120  # for a busy machine. What a node needs is compiled before the tests, in precompile.py


def wait_until(condition, what="the condition", timeout_s=PATIENCE_S):
    """Poll until `condition()` is true, and return its value."""
    give_up_at = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < give_up_at, f"timed out waiting for {what}"
        time.sleep(0.01)
    return value


class Process:
    """A packtwin command in the background. `output` is all that it has written, on either stream."""

    def __init__(self, *arguments, **options):
        self.popen = subprocess.Popen(
            [sys.executable, "-m", "packtwin", *map(str, arguments)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            **options,
        )
        self.pid = self.popen.pid
        self.output = ""
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with self.popen.stdout as lines:
            for line in lines:
                self.output += line

    @property
    def alive(self):
        return self.popen.poll() is None

    def wait_for(self, text):
        wait_until(lambda: text in self.output or not self._reader.is_alive(), repr(text))
        assert text in self.output, f"the command ended without saying {text!r}:\n{self.output}"
        return self

    def wait(self):
        """Wait for the command to end, and return its exit status."""
        status = self.popen.wait(PATIENCE_S)
        self._reader.join(5)
        return status

    def stop(self, how=signal.SIGTERM):
        self.popen.send_signal(how)
        try:
            return self.wait()
        finally:
            self.popen.kill()

    def kill(self):
        return self.stop(signal.SIGKILL)


class Broker:
    """`packtwin broker` on a free port. Mosquitto keeps its sessions and retained messages over `restart`."""

    def __init__(self, kind, folder, *arguments):
        self.kind, self.port = kind, free_port()
        self.url = f"{'mqtts' if '--cert-file' in arguments else 'mqtt'}://127.0.0.1:{self.port}"
        self.settings = BusSettings(self.url)
        self._arguments = [*(["--embedded"] if kind == "embedded" else ["--data-dir", folder]), *arguments]

    def start(self):
        self.process = Process("broker", "--port", self.port, *self._arguments).wait_for("is listening")
        return self

    def stop(self):
        self.process.stop()

    def restart(self):
        self.stop()
        self.start()

    def publish(self, topic, *payloads, retain=False):
        """Publish at QoS 1, and wait until the broker has it all. A dict goes as JSON."""
        with Bus(self.settings) as bus:
            for payload in payloads:
                bus.publish(topic, json.dumps(payload) if isinstance(payload, dict) else payload, retain=retain)
            bus.flush()


class Received(NamedTuple):
    topic: str
    payload: bytes
    retained: bool

    @property
    def json(self):
        return json.loads(self.payload)


class Collector:
    """Every message that matches a filter, in `messages`, read by a plain paho client that reconnects.

    It is durable, so with Mosquitto it also gets what was published while it was reconnecting. The event
    `cold_start`, which every new battery gets, goes into `cold_starts` instead.
    """

    def __init__(self, broker, topic_filter):
        self.messages, self.cold_starts = [], []
        self.subscriptions = 0
        client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, uuid.uuid4().hex[:20], clean_session=False)
        client.on_connect = lambda *_: client.subscribe(topic_filter, 1)
        client.on_subscribe = lambda *_: setattr(self, "subscriptions", self.subscriptions + 1)
        client.on_message = self._take
        client.username_pw_set(broker.settings.username, broker.settings.password)
        if context := broker.settings.tls_context():
            client.tls_set_context(context)
        client.reconnect_delay_set(0.05, 0.2)
        client.connect("127.0.0.1", broker.port)
        client.loop_start()
        self._client = client
        wait_until(lambda: self.subscriptions, "the subscription")

    def _take(self, _, __, got):
        is_cold = got.topic.endswith("/event") and b'"cold_start"' in got.payload
        (self.cold_starts if is_cold else self.messages).append(Received(got.topic, got.payload, got.retain))

    def wait_for(self, count):
        """All the messages, once there are at least this many."""
        wait_until(lambda: len(self.messages) >= count, f"{count} messages")
        return list(self.messages)

    def first(self, wanted):
        """The first message, past or to come, for which `wanted(message)` is true."""
        return wait_until(lambda: next(filter(wanted, list(self.messages)), None), "a matching message")

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()


def start_node(spawn, broker, *arguments, **options):
    """Start `packtwin node` on a broker, and return its process once it is online."""
    return spawn("node", "--broker", broker.url, *arguments, **options).wait_for("is online")


@pytest.fixture
def cleanup():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def start_broker(cleanup, need, tmp_path_factory):
    """`start_broker("mosquitto" or "embedded", *flags)`, stopped after the test."""

    def start(kind, *arguments):
        need(kind == "embedded" or find_mosquitto(), "needs Mosquitto")
        started = Broker(kind, tmp_path_factory.mktemp("broker"), *arguments).start()
        cleanup.callback(started.stop)
        return started

    return start


@pytest.fixture(params=["mosquitto", "embedded"])
def broker(request, start_broker):
    """Each kind of broker in turn."""
    return start_broker(request.param)


@pytest.fixture
def mosquitto(start_broker):
    return start_broker("mosquitto")


@pytest.fixture
def any_broker(start_broker):
    """One broker, for a test that is not about the bus: Mosquitto if it is installed."""
    return start_broker("mosquitto" if find_mosquitto() else "embedded")


@pytest.fixture
def spawn(cleanup):
    """`spawn(*arguments)` starts a packtwin command as a `Process`, stopped after the test."""

    def start(*arguments, **options):
        process = Process(*arguments, **options)
        cleanup.callback(process.stop)
        return process

    return start


@pytest.fixture
def collect(cleanup):
    """`collect(broker, topic_filter)` gives a subscribed `Collector`, closed after the test."""
    return lambda broker, topic_filter: cleanup.enter_context(contextlib.closing(Collector(broker, topic_filter)))


def is_listening(port):
    with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True


@pytest.fixture
def stock(need, cleanup, tmp_path):
    """`stock(*lines)` starts Mosquitto with its own defaults, but for these lines."""
    need(find_mosquitto(), "needs Mosquitto")

    def start(*lines):
        broker, config = Broker("mosquitto", tmp_path), tmp_path / "stock.conf"
        config.write_text("\n".join([f"listener {broker.port} 127.0.0.1", "allow_anonymous true", *lines, ""]))
        process = cleanup.enter_context(subprocess.Popen([find_mosquitto(), "-c", config], stderr=subprocess.DEVNULL))
        cleanup.callback(process.kill)
        wait_until(lambda: is_listening(broker.port))
        return broker

    return start
