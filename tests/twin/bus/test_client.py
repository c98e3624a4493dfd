"""The bus client against real brokers."""

import contextlib
import socket
import threading

import pytest

from packtwin.broker.listener import free_port
from tests.brokers import wait_until
from twin.bus import client as bus_module
from twin.bus.client import Bus, BusSettings
from twin.bus.connection import Connection, probe
from twin.errors import PacktwinError


def numbers(messages):
    return [int(message.payload) for message in messages]


def test_all_that_a_client_published_before_leaving_arrives_in_order(broker, collect):
    received = collect(broker, "counting")
    broker.publish("counting", *map(str, range(1500)))
    assert numbers(received.wait_for(1500)) == list(range(1500))


def test_a_message_whose_number_comes_round_to_an_unconfirmed_one_is_not_lost(any_broker, collect):
    received = collect(any_broker, "counting")
    with contextlib.closing(Connection(any_broker.settings, note=print)) as connection:
        connection.open()
        for number in range(3):  # their acknowledgements are not read, as behind a broker that is far behind
            connection.publish("counting", b"%d" % number)
        for _ in range(65_535 - 3):
            connection.publish("unheard", b"", qos=0)
        connection.publish("counting", b"3")
        assert connection.unconfirmed == 4
        wait_until(lambda: (connection.wait(0.01), connection.receive(), connection.unconfirmed)[-1] == 0)
    assert numbers(received.wait_for(4)) == [0, 1, 2, 3]


def test_large_messages_arrive_whole(broker):
    received, payload = [], bytes(range(256)) * 8000
    with Bus(broker.settings) as bus:
        bus.subscribe("large", received.append)
        for _ in range(4):
            bus.publish("large", payload)
        wait_until(lambda: len(received) == 4)
    assert all(message.payload == payload for message in received)


def test_a_handler_is_told_whether_a_message_was_retained(broker, collect):
    broker.publish("a/old", "1", retain=True)
    collect(broker, "a/#")
    received = []
    with Bus(broker.settings) as bus:
        bus.subscribe("a/+", received.append)
        bus.publish("a/new", "2", retain=True)
        wait_until(lambda: any(message.topic == "a/new" for message in received))
    assert [(message.topic, message.retained) for message in received] == [("a/old", True), ("a/new", False)]


def test_a_handler_that_raises_does_not_end_the_subscription(any_broker):
    received, notes = [], []
    with Bus(any_broker.settings, note=notes.append) as bus:
        bus.subscribe("n", lambda message: received.append(int(message.payload)))
        bus.publish("n", "not a number")
        bus.publish("n", "7")
        assert wait_until(lambda: received) == [7]
    assert "ValueError" in notes[0]


def test_after_a_broker_restart_a_client_resubscribes_and_sends_what_it_buffered(broker, collect):
    received = []
    with Bus(broker.settings) as bus:
        bus.subscribe("n", received.append)
        bus.announce("about", "me")
        bus.flush()
        broker.stop()
        wait_until(lambda: not bus.connected)
        for number in range(500):
            bus.publish("n", str(number))
        broker.start()
        wait_until(lambda: len(received) >= 500)
        assert collect(broker, "about").wait_for(1)[0].payload == b"me"
    assert numbers(received) == list(range(500))


@pytest.mark.parametrize(("lossless", "expected"), [(False, range(20, 30)), (True, range(30))])
def test_a_full_buffer_drops_the_oldest_or_waits(any_broker, monkeypatch, lossless, expected):
    monkeypatch.setattr(bus_module, "BUFFER_MESSAGES", 10)
    received = []
    with Bus(any_broker.settings, lossless=lossless) as bus:
        bus.subscribe("n", received.append)
        any_broker.stop()
        wait_until(lambda: not bus.connected)
        source = threading.Thread(target=lambda: [bus.publish("n", str(number)) for number in range(30)])
        source.start()
        wait_until(lambda: bus.pending == 10 and (lossless or not source.is_alive()))
        with pytest.raises(PacktwinError, match=f"{10 if lossless else 30} messages were not delivered"):
            bus.flush(timeout_s=0.05)
        any_broker.start()
        wait_until(lambda: len(received) == len(expected))
    assert numbers(received) == list(expected)
    assert bus.dropped == 30 - len(expected)


def test_an_absent_broker_is_one_plain_message():
    with (
        pytest.raises(PacktwinError, match="no broker is listening"),
        Bus(BusSettings(f"mqtt://127.0.0.1:{free_port()}")),
    ):
        pass


@pytest.mark.parametrize(
    "url", ["", "localhost:1883", "http://x", "mqtt://", "mqtt://a:b", "mqtt://a:0", "mqtt://a..b"]
)
def test_a_bad_address_is_refused(url):
    with pytest.raises(PacktwinError, match="mqtt://host:port"):
        BusSettings(url)


@pytest.mark.parametrize("reply", [b"", b"HTTP/1.1 400 Bad Request\r\n" * 9, b"\x20\x01\x00", b"\x20\x02\x00\x63"])
def test_a_server_that_is_no_broker_is_one_plain_message(reply):
    def answer():
        with server.accept()[0] as link:
            link.recv(1000)
            link.sendall(reply)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=answer).start()
        with pytest.raises(PacktwinError, match=r"MQTT broker|refused us"):
            probe(BusSettings(f"mqtt://127.0.0.1:{server.getsockname()[1]}"))


def test_a_password_in_the_address_is_used_and_never_shown():
    settings = BusSettings("mqtts://me:s%40fe@[::1]")
    assert (settings.url, settings.username, settings.password) == ("mqtts://[::1]:8883", "me", "s@fe")
    assert "s@fe" not in repr(settings)
