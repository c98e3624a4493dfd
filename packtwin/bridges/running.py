"""An MQTT bridge, and the announcer for Home Assistant, each as one call that lasts until it is told to stop.

Either may run on any thread. Both raise PacktwinError for settings that cannot be used, and for a broker that is
absent or refuses at the start. After that they outlast any outage. `note` gets lines for a log.
"""

import contextlib
import threading
from collections.abc import Callable, Iterable

from packtwin.bridges.mapping import shown
from packtwin.bridges.mqtt import MqttBridge
from packtwin.bridges.outlet import Outlet
from packtwin.bridges.settings import BridgeSettings
from packtwin.homeassistant.announcer import Announcer
from twin.bus.client import Bus, BusSettings
from twin.bus.topics import topic_filter
from twin.errors import PacktwinError

DISCOVERY_PREFIX = "homeassistant"
_STEP_S = 0.5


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
        outlet = Outlet(bus, battery, note, follows_soc=mapping.flow.sign != "sure")
        bridge = MqttBridge(mapping, source or broker, outlet, note)
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(bridge.source)
            except PacktwinError as error:
                raise PacktwinError(f"{error} {mapping.advice}".rstrip()) from error
            if mapping.flow.sign == "often_opposite" and not battery.invert_current:
                note("This logger is often set to the opposite sign. If its first sample is, give --invert-current.")
            place = settings.prefix or shown(mapping.flow.topic[0])
            note(f"The bridge is listening to {place} on {bridge.source.settings.url}.")
            while not stop.is_set():
                bridge.step()
        bridge.finish()


def run_announcer(
    broker: BusSettings,
    stop: threading.Event,
    note: Callable[[str], None],
    *,
    groups: Iterable[str] = (),
    discovery_prefix: str = DISCOVERY_PREFIX,
    home: BusSettings | None = None,
) -> None:
    """Announce the batteries of these groups, or of all. `home` is Home Assistant's broker, if that is another."""
    prefix = discovery_prefix.removesuffix("/")
    if not prefix or not prefix.isprintable() or "+" in prefix or "#" in prefix:
        raise PacktwinError(f"--discovery-prefix {prefix!r:.60} must be a topic without wildcards.")
    filters = [topic_filter("soc", group) for group in dict.fromkeys(groups)] or [topic_filter("soc")]
    forward = home is not None and home.url != broker.url
    announcer = Announcer(home or broker, prefix, note, forward=forward)
    with contextlib.ExitStack() as stack:
        bus = stack.enter_context(announcer.home)
        if home:
            bus = stack.enter_context(Bus(broker, note=note))
        if forward:
            announcer.pass_syncs_to(bus)
        for answers in filters:
            bus.subscribe(answers, announcer.hear, qos=0)
        note(f"Announcing batteries to Home Assistant on {(home or broker).url}.")
        while not stop.wait(_STEP_S):
            announcer.step()
        announcer.finish()
