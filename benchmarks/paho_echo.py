"""The node's peer: a bare paho client that sends each telemetry payload back on the battery's `soc` topic."""

import socket
import sys

from paho.mqtt import client as mqtt


def main(port: int) -> None:
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.max_inflight_messages = 0
    client.on_socket_open = lambda _, __, link: link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.on_connect = lambda *_: client.subscribe("packtwin/v1/+/+/telemetry", 1)
    client.on_subscribe = lambda *_: print("The echo is online.", file=sys.stderr, flush=True)
    client.on_message = lambda _, __, got: client.publish(got.topic.removesuffix("telemetry") + "soc", got.payload, 1)
    client.connect("127.0.0.1", port)
    client.loop_forever()


if __name__ == "__main__":
    main(int(sys.argv[1]))
