"""Which loggers are on a broker, found by listening to all of it for a while."""

import time
from collections.abc import Callable

from packtwin.bridges.recognition import Found, Heard, recognise, wake_up_calls
from twin.bus.client import Bus, BusSettings, Message
from twin.bus.topics import ROOT

_MOST_TOPICS, _MOST_BYTES = 100_000, 65_536  # a camera's pictures are on the same broker
_LOOK_S, _SETTLED_S = 0.5, 3.0


def listen(settings: BusSettings, seconds: float, note: Callable[[str], None]) -> list[Found]:
    """Listen for so long, or until each logger has shown its values and no new topic has come for a moment.

    Raises PacktwinError if the broker is absent or refuses.
    """
    heard: Heard = {}

    def hear(message: Message) -> None:
        has_room = len(heard) < _MOST_TOPICS or message.topic in heard
        if has_room and 0 < len(message.payload) <= _MOST_BYTES and not message.topic.startswith(ROOT):
            heard[message.topic] = message.payload

    woken: set[str] = set()
    with Bus(settings, note=note) as bus:
        bus.subscribe("#", hear, qos=0)
        began = news_at = time.monotonic()
        topics = 0
        while (now := time.monotonic()) < began + seconds:
            time.sleep(min(_LOOK_S, seconds))
            if len(heard) != topics:
                topics, news_at = len(heard), now
                for topic, payload in wake_up_calls(dict(heard)).items():
                    if topic not in woken:
                        woken.add(topic)
                        bus.publish(topic, payload, qos=0)
            elif now > news_at + _SETTLED_S:
                found = recognise(dict(heard))
                if found and all(logger.voltage_v and logger.current_a is not None for logger in found):
                    return found
    return recognise(dict(heard))
