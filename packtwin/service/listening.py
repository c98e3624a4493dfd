"""Which loggers are on a broker, found by listening to all of it for a while."""

import time
from collections import deque
from collections.abc import Callable

from packtwin.bridges.recognition import Found, Heard, recognise, wake_up_calls, with_namesakes
from twin.bus.client import Bus, BusSettings, Message
from twin.bus.topics import ROOT
from twin.errors import PacktwinError

_MOST_TOPICS, _MOST_BYTES = 100_000, 65_536  # a camera's pictures are on the same broker
_MOST_LIVE, _VALUE_BYTES = 20_000, 32
_LOOK_S, _SETTLED_S = 0.5, 3.0


def listen(settings: BusSettings, seconds: float, note: Callable[[str], None]) -> list[Found]:
    """Listen for so long, or until each logger has shown its values and no new topic has come for a moment.

    Raises PacktwinError if the broker is absent or refuses.
    """
    heard: Heard = {}
    live: deque[tuple[str, bytes]] = deque(maxlen=_MOST_LIVE)

    def hear(message: Message) -> None:
        has_room = len(heard) < _MOST_TOPICS or message.topic in heard
        if has_room and 0 < len(message.payload) <= _MOST_BYTES and not message.topic.startswith(ROOT):
            heard[message.topic] = message.payload
            if not message.retained and len(message.payload) <= _VALUE_BYTES:
                live.append((message.topic, message.payload))

    def loggers() -> list[Found]:
        return [with_namesakes(logger, list(live)) for logger in recognise(dict(heard))]

    woken: set[str] = set()
    with Bus(settings, note=note) as bus:
        _subscribe_to_all(bus, hear)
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
                found = loggers()
                is_whole = all(logger.voltage_v and logger.current_a is not None for logger in found)
                if found and is_whole and all(now >= began + logger.patience_s for logger in found):
                    return found
    return loggers()


def _subscribe_to_all(bus: Bus, hear: Callable[[Message], None]) -> None:
    """EMQX denies # and +/# by default, and allows the same under another spelling. No logger has a shorter topic."""
    try:
        bus.subscribe("#", hear, qos=0)
    except PacktwinError:
        try:
            bus.subscribe("+/+/#", lambda _: None, qos=0)  # the handler of # still gets each message
        except PacktwinError as error:
            advice = "Allow that, or name the logger with --bridge and --prefix, and give --listen 0."
            raise PacktwinError(f"{error} {advice}") from error
