"""An MQTT bridge as one call, on any thread, that lasts until it is told to stop.

It raises PacktwinError for settings that cannot be used, and for a broker that is absent or refuses at the start.
After that it outlasts any outage, and raises at the end if samples were lost to one. `note` gets lines for a log.
"""

import contextlib
import threading
from collections.abc import Callable

from packtwin.bridges.mapping import shown
from packtwin.bridges.mqtt import MqttBridge
from packtwin.bridges.publisher import TelemetryPublisher
from packtwin.bridges.settings import BridgeSettings
from twin.bus.client import Bus, BusSettings
from twin.errors import PacktwinError
from twin.text.levels import Routine


def run_bridge(
    settings: BridgeSettings,
    broker: BusSettings,
    stop: threading.Event,
    note: Callable[[str], None],
    *,
    source: BusSettings | None = None,
) -> None:
    """Publish a logger's data on `broker`. `source` is the logger's broker, if that is another."""
    mapping, battery = settings.filled_mapping(), settings.battery()
    with Bus(broker, note=note) as bus:
        publisher = TelemetryPublisher(bus, battery, note, follows_soc=mapping.flow.sign != "sure")
        bridge = MqttBridge(mapping, source or broker, publisher, note)
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(bridge.source)
            except PacktwinError as error:
                raise PacktwinError(f"{error} {mapping.advice}".rstrip()) from error
            if mapping.flow.sign == "often_opposite" and not battery.invert_current:
                note("This logger is often set to the opposite sign. If its first sample is, give --invert-current.")
            place = settings.prefix or shown(mapping.flow.topic[0])
            note(Routine(f"The bridge is listening to {place} on {bridge.source.settings.url}."))
            while not stop.is_set():
                bridge.step()
        bridge.finish()
        bus.finish()
