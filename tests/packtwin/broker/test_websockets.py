"""The broker's listener for browsers."""

import queue

import pytest
import trustme
from paho.mqtt import client as mqtt

from packtwin.broker.listener import free_port

# CONNECT, and a subscription to "t". Gives the payload of the first message, which is the retained one.
IN_A_PAGE = """
const [socket, done] = [new WebSocket(arguments[0], "mqtt"), arguments[1]];
let heard = "";
socket.binaryType = "arraybuffer";
socket.onerror = () => done("refused");
socket.onopen = () => socket.send(Uint8Array.of(16, 13, 0, 4, 77, 81, 84, 84, 4, 2, 0, 60, 0, 1, 97));
socket.onmessage = ({ data }) => {
  if (!heard) socket.send(Uint8Array.of(130, 6, 0, 1, 0, 1, 116, 0));
  heard += new TextDecoder().decode(data);
  if (heard.endsWith("kept")) done("kept");
};
"""


def echoed(port, payload, origin=None, ca_file=None):
    client, heard = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, transport="websockets"), queue.SimpleQueue()
    client.ws_set_options(headers={"Origin": origin} if origin else None)
    if ca_file:
        client.tls_set(ca_file)
    client.on_connect = lambda *_: client.subscribe("echo")
    client.on_subscribe = lambda *_: client.publish("echo", payload)
    client.on_message = lambda *given: heard.put(given[2].payload)
    client.connect("127.0.0.1", port)
    client.loop_start()
    try:
        return heard.get(timeout=100)
    finally:
        client.disconnect()
        client.loop_stop()


@pytest.mark.parametrize("kind", ["mosquitto", "embedded"])
def test_a_page_on_this_machine_gets_messages_and_a_foreign_one_is_refused(start_broker, chromium, kind):
    port = free_port()
    broker = start_broker(kind, "--websocket-port", port, "--websocket-origin", "https://fleet.example")
    broker.publish("t", "kept", retain=True)
    chromium.get(f"http://127.0.0.1:{port}/")
    assert chromium.execute_async_script(IN_A_PAGE, f"ws://127.0.0.1:{port}/mqtt") == "kept"
    chromium.get("about:blank")
    assert echoed(port, b"x" * 300_000, "https://fleet.example") == b"x" * 300_000
    for origin in ("https://other.example", "null", "http://127.0.0.1.other.example"):
        with pytest.raises(mqtt.WebsocketConnectionError):
            echoed(port, b"", origin)


def test_with_a_certificate_the_socket_has_tls_too(spawn, tmp_path):
    authority, port = trustme.CA(), free_port()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
    flags = ("--port", free_port(), "--cert-file", tmp_path / "own.pem", "--websocket-port", port)
    spawn("broker", "--temporary", *flags).wait_for("is listening")
    assert echoed(port, b"secret", ca_file=str(tmp_path / "ca.pem")) == b"secret"
