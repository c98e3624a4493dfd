"""The short ways through paho, on a socket whose other end is the test."""

import contextlib
import socket

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from twin.bus.connection import IS_STOCK
from twin.bus.paho_client import PahoClient

pytestmark = pytest.mark.skipif(IS_STOCK, reason="the short ways are not taken")
ACCEPTED, PING_ANSWER = b"\x20\x02\x00\x00", b"\xd0\x00"
SIZES = st.sampled_from([0, 1, 120, 127, 128, 16_375, 16_384, 70_000])  # around where a length needs another byte
MESSAGES = st.tuples(
    st.sampled_from([b"a", "café/1".encode(), b"\xff"]),
    SIZES.map(lambda size: (bytes(range(256)) * 274)[:size]),
    st.booleans(),
    st.booleans(),
    st.sampled_from([0, 1, 256, 65_535]),
)


def publish_packet(topic, payload, retained, repeated, number):
    body = len(topic).to_bytes(2) + topic + (number.to_bytes(2) if number else b"") + payload
    left, length = len(body), []
    while left >= 128:
        left, low = divmod(left, 128)
        length.append(low + 128)
    return bytes([0x30 + 8 * repeated + 2 * bool(number) + retained, *length, left]) + body


@contextlib.contextmanager
def connected(delivered):
    """A client, and a function that gives it bytes and returns its last result."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        client = PahoClient("test", durable=False, deliver=lambda *message: delivered.append(message), prepare=id)
        client.connect(*server.getsockname())
        link = client.socket()

        def give(data):
            link.received, link.position, failure = data, 0, 0
            while link.unread and not failure:
                failure = client.loop_read()
            return failure

        with contextlib.closing(link):
            give(ACCEPTED)
            link.unsent.clear()
            yield client, give


@settings(max_examples=60, deadline=None)
@given(st.lists(MESSAGES | st.none(), max_size=6), st.data())
def test_messages_arrive_whole_and_in_order_wherever_the_stream_is_cut(messages, data):
    stream, delivered = b"".join(publish_packet(*one) if one else PING_ANSWER for one in messages), []
    cuts = sorted(data.draw(st.lists(st.integers(0, len(stream)) | st.integers(0, min(8, len(stream))), max_size=4)))
    with connected(delivered) as (client, give):
        assert not any(give(stream[first:end]) for first, end in zip([0, *cuts], [*cuts, len(stream)], strict=True))
        assert not client.is_receiving
    assert delivered == list(filter(None, messages))


@pytest.mark.parametrize("cut", [0, 1])
def test_an_answer_leaves_before_its_acknowledgement_and_is_kept_until_it_is_confirmed(cut):
    with connected([]) as (client, give):
        client.send_message("a", b"answer", 1, True)
        client.ack(7, 1)
        [number] = client.unconfirmed
        assert client.socket().unsent == publish_packet(b"a", b"answer", True, False, number) + b"\x40\x02\x00\x07"
        confirmation = b"\x40\x02" + number.to_bytes(2)
        give(confirmation[:cut])
        give(confirmation[cut:])
        assert not client.unconfirmed


@given(st.lists(st.tuples(st.sampled_from(["a", "café/1"]), SIZES.map(bytes), st.integers(0, 1), st.booleans())))
def test_a_message_is_sent_as_paho_sends_it_and_again_after_a_reconnect(messages):
    streams = []
    for send in (PahoClient.send_message, PahoClient.publish):
        with connected([]) as (client, _):
            for message in messages:
                send(client, *message)
            first = bytes(client.socket().unsent)
            client.reconnect()
            with contextlib.closing(link := client.socket()):
                link.unsent.clear()
                link.received = ACCEPTED
                client.loop_read()
                streams.append((first, bytes(link.unsent)))
    assert streams[0] == streams[1]
    assert [bool(stream) for stream in streams[0]] == [bool(messages), any(qos for _, _, qos, _ in messages)]


def test_numbers_start_again_at_one_and_a_wildcard_is_refused():
    with connected([]) as (client, _):
        for _ in range(65_536):
            client.unconfirmed.clear()
            client.send_message("a", b"", 1, False)
        assert list(client.unconfirmed) == [1]
        with pytest.raises(ValueError, match="wildcard"):
            client.send_message("a/#", b"", 1, False)


@pytest.mark.parametrize("packet", [b"\x30\x03\x00\x09a", b"\x36\x05\x00\x01a\x00\x01", b"\x30\x02\x00\x00"])
def test_a_malformed_packet_is_not_delivered(packet):
    delivered = []
    with connected(delivered) as (_, give), contextlib.suppress(Exception):  # paho 2.1 raises for some
        give(packet)
    assert not delivered
