"""The announcer as one call, on any thread, that lasts until it is told to stop.

It raises PacktwinError for a broker that is absent or refuses at the start, and after that outlasts any outage.
"""

import contextlib
import threading
from collections.abc import Callable, Iterable

from packtwin.homeassistant.announcer import Announcer, Gone
from twin.bus.client import Bus, BusSettings
from twin.bus.topics import topic_filter
from twin.errors import PacktwinError
from twin.text.levels import Routine

DISCOVERY_PREFIX = "homeassistant"
_STEP_S = 0.5


def run_announcer(
    broker: BusSettings,
    stop: threading.Event,
    note: Callable[[str], None],
    *,
    groups: Iterable[str] = (),
    discovery_prefix: str = DISCOVERY_PREFIX,
    home: BusSettings | None = None,
    gone: Gone | None = None,
) -> None:
    """Announce the batteries of these groups, or of all. `home` is Home Assistant's broker, if that is another."""
    prefix = discovery_prefix.removesuffix("/")
    if not prefix or not prefix.isprintable() or "+" in prefix or "#" in prefix:
        raise PacktwinError(f"--discovery-prefix {prefix!r:.60} must be a topic without wildcards.")
    chosen: list[str | None] = [*dict.fromkeys(groups)]
    filters = [topic_filter(kind, group) for group in chosen or [None] for kind in ("faults", "soc")]
    forward = home is not None and home.url != broker.url
    announcer = Announcer(home or broker, prefix, note, forward=forward, gone=gone)
    with contextlib.ExitStack() as stack:
        bus = stack.enter_context(announcer.home)
        if home:
            bus = stack.enter_context(Bus(broker, note=note))
        if forward:
            announcer.pass_syncs_to(bus)
        for answers in filters:
            bus.subscribe(answers, announcer.hear, qos=0)
        note(Routine(f"Announcing batteries to Home Assistant on {(home or broker).url}."))
        while not stop.wait(_STEP_S):
            announcer.step()
        announcer.finish()
