"""The node's peer: a bare paho client that sends each telemetry payload back on the battery's `soc` topic."""

import socket
import sys
from typing import Any

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion


def main(port: int) -> None:
    client = mqtt.Client(CallbackAPIVersion.VERSION2)

    def on_connect(*_: Any) -> None:
        link: Any = client.socket()
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.subscribe("packtwin/v1/+/+/telemetry", qos=1)

    def on_message(_: Any, __: Any, message: mqtt.MQTTMessage) -> None:
        client.publish(message.topic.removesuffix("telemetry") + "soc", message.payload, qos=1)

    client.max_inflight_messages = 0
    client.on_connect, client.on_message = on_connect, on_message
    client.on_subscribe = lambda *_: print("The echo is online.", file=sys.stderr, flush=True)
    client.connect("127.0.0.1", port)
    client.loop_forever()


if __name__ == "__main__":
    main(int(sys.argv[1].rpartition(":")[2]))
