"""The bridge for a logger that publishes on MQTT."""

import math
import queue
import time
from collections.abc import Callable
from dataclasses import dataclass

from packtwin.bridges import namesakes
from packtwin.bridges.devices import devices_among, lacks_device
from packtwin.bridges.joining import JOINERS
from packtwin.bridges.mapping import KeepAlive, Mapping, shown
from packtwin.bridges.payloads import Decoder
from packtwin.bridges.publisher import TelemetryPublisher
from packtwin.bridges.readings import Quantity, Reading
from packtwin.bridges.relay import Relay
from twin.bus.client import Bus, BusSettings, Message
from twin.errors import PacktwinError

_MAX_WAITING = 100_000
_MAX_PUT_BY = 2000  # topics
_TICK_S = 0.1
_MIXED_LEAPS, _MIXED_WITHIN_S, _REMINDER_S = 3, 300.0, 3600.0


@dataclass
class _Asking:
    """When a request was last sent, and whether with its first payload."""

    request: KeepAlive
    sent_s: float = -math.inf
    was_first: bool = False


class MqttBridge:
    """Follows a logger's topics. Enter `source`, its connection to the logger's broker, and keep calling `step`.

    Loggers send no time stamps, so `clock` stamps each message as it arrives. For the same reason the session is
    never durable: messages that a broker had queued would all be stamped with the time of their delivery.
    """

    def __init__(
        self,
        mapping: Mapping,
        settings: BusSettings,
        publisher: TelemetryPublisher,
        note: Callable[[str], None],
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._mapping, self._note, self._clock = mapping, note, clock
        self._decoder = Decoder(mapping)
        joiner = JOINERS[mapping.timing](mapping.period_s, mapping.timeout_s, mapping.repeats, mapping.rules)
        places = {
            quantity: f"on {shown(source.topic[0])}" + (f" at {source.path[0]}" if source.path else "")
            for quantity, source in mapping.sources.items()
        }
        self._relay = Relay(joiner, publisher, places, note, mapping.advice)
        self._arrivals: queue.Queue[tuple[float, Message]] = queue.Queue(_MAX_WAITING)
        self._askings: list[_Asking] = []
        self._unheard: set[Quantity] = set()
        self._told_of_retained = False
        self._lacks_device = lacks_device(mapping)
        self._namesakes, self._told_of_namesakes_s = namesakes.Namesakes(), -math.inf
        self._put_by: dict[str, tuple[float, Message]] = {}  # the last on each topic, while it cannot be used yet
        self.source = Bus(settings, note=note, on_connect=self._ask_afresh)
        for topic_filter in self._decoder.filters:
            self.source.subscribe(topic_filter, self._stamp, qos=0)

    def step(self) -> None:
        """Handle the next message, or wait a moment for one."""
        try:
            now_s, message = self._arrivals.get(timeout=_TICK_S)
        except queue.Empty:
            now_s = self._clock()
            if self._arrivals.empty():  # time must not run ahead of a message that is waiting
                self._relay.tick(now_s)
        else:
            self._take(now_s, message)
        if self.source.connected:
            self._ask(now_s)

    def finish(self) -> None:
        """Send the samples of all that has arrived."""
        for _ in range(self._arrivals.qsize()):
            self._take(*self._arrivals.get())
        self._relay.tick(self._clock())
        self._relay.finish()

    def _stamp(self, message: Message) -> None:
        self._arrivals.put_nowait((self._clock(), message))

    def _take(self, now_s: float, message: Message) -> None:
        if self._lacks_device:
            self._seek_device(now_s, message)
            return
        readings = None
        if not message.retained or self._decoder.is_unit(message.topic):
            readings = self._decode(now_s, message)
        elif self._mapping.keeps_state:
            self._keep(now_s, message)
        elif not self._told_of_retained:
            self._told_of_retained = True
            self._note("The broker has kept earlier values of the logger. Their age is unknown, so they are not used.")
        if readings is None:
            self._relay.tick(now_s)
            return
        # The logger is alive, so what it left on the broker is its state now.
        kept, self._put_by = self._put_by.values(), {}
        readings = [reading for _, old in kept for reading in self._decode(now_s, old) or ()] + readings
        if self._unheard:
            self._unheard = self._unheard - {reading.quantity for reading in readings}
        self._relay.take(now_s, readings)
        if self._mapping.shares_topics and abs(now_s - self._told_of_namesakes_s) > _REMINDER_S:
            self._namesakes.take(now_s, readings)
            if self._namesakes.leaps_since(now_s - _MIXED_WITHIN_S) >= _MIXED_LEAPS:
                self._told_of_namesakes_s = now_s
                self._note(f"The estimate cannot be trusted: {namesakes.CAUSE}")

    def _decode(self, now_s: float, message: Message) -> list[Reading] | None:
        try:
            readings = self._decoder.decode(message.topic, message.payload)
        except PacktwinError as error:
            self._relay.complain(now_s, f"{message.topic!r}: {error}. Such messages are skipped.")
            return None
        if self._decoder.fault:
            self._relay.complain(now_s, f"{message.topic!r}: {self._decoder.fault}. Such values are left out.")
        return readings

    def _keep(self, now_s: float, message: Message) -> None:
        self._put_by.pop(message.topic, None)
        self._put_by[message.topic] = now_s, message
        if len(self._put_by) > _MAX_PUT_BY:
            del self._put_by[next(iter(self._put_by))]

    def _seek_device(self, now_s: float, message: Message) -> None:
        """Retained messages come first, so by the first live one they have shown every device that there is."""
        self._keep(now_s, message)
        devices = [] if message.retained else devices_among(self._mapping, self._put_by)
        if len(devices) == 1:
            self._decoder, self._lacks_device = Decoder(self._mapping.with_device(devices[0])), False
            kept, self._put_by = self._put_by.values(), {}
            for arrival in kept:
                self._take(*arrival)
            return
        if devices:
            names = ", ".join(f"{device!r:.60}" for device in devices[:10])
            self._relay.complain(now_s, f"The logger has several devices: {names}. Choose one with --device.")
        self._relay.tick(now_s)

    def _ask_afresh(self) -> None:
        """Changes were missed while we were away, so every request starts again with its first payload."""
        self._unheard = {Quantity.CURRENT, Quantity.VOLTAGE}
        self._askings = [_Asking(request) for request in self._mapping.request]

    def _ask(self, now_s: float) -> None:
        for asking in self._askings:
            request = asking.request
            if abs(now_s - asking.sent_s) < request.every_s or (request.until_heard and not self._unheard):
                continue
            # A first payload makes a device send all that it has, so it is never used twice in a row.
            starved = now_s - self._relay.sampled_s > 2 * self._mapping.period_s and not asking.was_first
            asking.was_first, asking.sent_s = starved or math.isinf(asking.sent_s), now_s
            first_payload = request.payload if request.first_payload is None else request.first_payload
            self.source.publish(request.topic, first_payload if asking.was_first else request.payload, qos=0)
