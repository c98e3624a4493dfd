"""paho's client, with short ways for the packets that come by the thousand. All use of its private members is here.

paho keeps the session: logins, subscriptions, keep-alive, and what must be sent again. But it reads a packet a few
bytes at a time and queues each one that it writes, which together cost more than an estimate. A short way is kept only
if it buys a tenth: an overloaded node's message costs 88 % more without `_packet_read`, 28 % more without
`send_message`, and 12 % more without `_Sent`.
"""

import socket
import time
from collections.abc import Callable
from typing import Any, cast

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from twin.bus.buffered_socket import BufferedSocket
from twin.bus.size_limit import Outgoing
from twin.bus.stock_client import MOST_NUMBER, Deliver, hand_over, publish_on_free_number

_PUBLISH, _PUBACK = int(mqtt.PUBLISH), int(mqtt.PUBACK)
_KIND, _REPEAT, _QOS_2, _QOS_1, _RETAIN = 0xF0, 0x08, 0x04, 0x02, 0x01  # the bits of a packet's first byte
_MORE = 0x80  # in a byte of its length: another follows


class _Sent(mqtt.MQTTMessage):
    """A message that paho sends again after a reconnect. Its own class makes a lock for each."""

    qos, dup, state, properties, info = 1, False, mqtt.mqtt_ms_wait_for_puback, None, mqtt.MQTTMessageInfo(0)

    def __init__(self, number: int, topic: bytes, payload: bytes, retain: bool) -> None:
        self.mid, self.topic, self.payload, self.retain = number, topic, payload, retain


class PahoClient(mqtt.Client):
    """For MQTT 3.1.1 on one thread. Messages go to `deliver`, and wait for their acknowledgement."""

    def __init__(
        self, client_id: str, *, durable: bool, deliver: Deliver, prepare: Callable[[mqtt.Client], None]
    ) -> None:
        # Left to reconnect by itself, paho would change the socket under its owner.
        super().__init__(
            CallbackAPIVersion.VERSION2, client_id, not durable, reconnect_on_failure=False, manual_ack=True
        )
        self.max_inflight_messages = 0  # paho would hold back an answer, and let its acknowledgement overtake it
        self.unconfirmed = self._out_messages
        """The messages at QoS 1 that the broker has not acknowledged, by number. One that is removed is given up."""
        self._deliver = deliver
        self.on_message = lambda _, __, got: hand_over(got, deliver)
        prepare(self)

    @property
    def is_receiving(self) -> bool:
        """Whether a packet has begun to arrive, and not ended."""
        return bool(self._in_packet["command"])

    def _create_socket(self) -> Any:
        return BufferedSocket(cast(socket.socket, super()._create_socket()))

    def send_message(self, topic: str, payload: bytes, qos: int, retain: bool) -> None:
        """What `publish` does at QoS 0 or 1, without the means for another thread to wait for the message."""
        name, number = topic.encode(), self._last_mid % MOST_NUMBER + 1
        length = 2 + len(name) + 2 * qos + len(payload)
        is_plain = length < _MORE**2 and name and "+" not in topic and "#" not in topic
        if not is_plain or self.want_write() or (link := self.socket()) is None or number in self.unconfirmed:
            publish_on_free_number(self, Outgoing(topic, payload, qos, retain))
            return
        flags = _PUBLISH | _QOS_1 * qos | retain
        head = bytes((flags, length) if length < _MORE else (flags, length % _MORE | _MORE, length >> 7))
        self._last_mid = number
        if qos:
            self.unconfirmed[number] = _Sent(number, name, payload, retain)
        link.send(b"".join((head, len(name).to_bytes(2), name, number.to_bytes(2) * qos, payload)))
        self._last_msg_out = time.monotonic()

    def _packet_read(self) -> Any:
        link = cast(BufferedSocket, self.socket())
        if not self._in_packet["command"]:
            first = link.position
            link.position = self._read_whole(link.received, first)
            if link.position > first:
                self._last_msg_in = self._last_bytes_received = time.monotonic()  # its names in paho 2.1 and 2.2
            if not link.unread:
                return mqtt.MQTT_ERR_AGAIN
        return super()._packet_read()

    def _read_whole(self, data: bytes, at: int) -> int:
        """Take messages and acknowledgements. Returns where a packet begins that is rare, long, cut or malformed."""
        while at + 3 < len(data):
            flags, length, start = data[at], data[at + 1], at + 2
            if length & _MORE:
                if data[start] & _MORE:
                    break
                length, start = length - _MORE + (data[start] << 7), start + 1
            end = start + length
            if length < 2 or end > len(data):
                break
            word = data[start] << 8 | data[start + 1]
            if flags == _PUBACK and length == 2:
                self.unconfirmed.pop(word, None)
            else:
                topic_end = start + 2 + word
                payload_start = topic_end + 2 if flags & _QOS_1 else topic_end
                if flags & (_KIND | _QOS_2) != _PUBLISH or not word or payload_start > end:
                    break
                topic, number = data[start + 2 : topic_end], int.from_bytes(data[topic_end:payload_start])
                self._deliver(topic, data[payload_start:end], flags & _RETAIN > 0, flags & _REPEAT > 0, number)
            at = end
        return at
