"""`packtwin homeassistant`."""

import contextlib

import click

from packtwin.bridges.announcer import Announcer
from packtwin.commands.bus_options import bus_options, bus_options_for
from packtwin.stopping import stop_on_signals
from packtwin.terminal import say
from twin.bus import Bus, BusSettings
from twin.errors import PacktwinError
from twin.topics import topic_filter

_STEP_S = 0.5


@click.command()
@bus_options
@click.option("--group", "groups", multiple=True, metavar="G", help="Announce this group only. May be repeated.")
@click.option("--discovery-prefix", default="homeassistant", metavar="TOPIC", help="As set in Home Assistant.")
@bus_options_for("homeassistant", required=False)
def command(
    settings: BusSettings, groups: tuple[str, ...], discovery_prefix: str, homeassistant_settings: BusSettings | None
) -> None:
    """Announce the batteries to Home Assistant by MQTT discovery, and keep their availability true.

    Give --homeassistant-broker if Home Assistant does not use the bus's broker.
    """
    prefix = discovery_prefix.removesuffix("/")
    if not prefix or not prefix.isprintable() or "+" in prefix or "#" in prefix:
        raise PacktwinError(f"--discovery-prefix {prefix!r:.60} must be a topic without wildcards.")
    filters = [topic_filter("soc", group) for group in dict.fromkeys(groups)] or [topic_filter("soc")]
    home_settings = homeassistant_settings or settings
    announcer = Announcer(home_settings, prefix, say, forward=home_settings.url != settings.url)
    stop = stop_on_signals()
    with contextlib.ExitStack() as stack:
        bus = stack.enter_context(announcer.home)
        if homeassistant_settings:
            bus = stack.enter_context(Bus(settings, note=say))
        for answers in filters:
            bus.subscribe(answers, announcer.hear, qos=0)
        say(f"Announcing batteries to Home Assistant on {home_settings.url}.")
        while not stop.wait(_STEP_S):
            announcer.step()
        announcer.finish()
