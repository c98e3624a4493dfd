"""`packtwin homeassistant`."""

import click

from packtwin.commands.bus_options import bus_options, bus_options_for
from packtwin.homeassistant.running import DISCOVERY_PREFIX, run_announcer
from packtwin.stopping import stop_on_signals
from packtwin.terminal import say
from twin.bus.client import BusSettings


@click.command()
@bus_options
@click.option("--group", "groups", multiple=True, metavar="G", help="Announce this group only. May be repeated.")
@click.option(
    "--discovery-prefix",
    default=DISCOVERY_PREFIX,
    metavar="TOPIC",
    help="The discovery prefix that is set in Home Assistant.",
)
@bus_options_for("homeassistant", required=False)
def command(
    settings: BusSettings, groups: tuple[str, ...], discovery_prefix: str, homeassistant_settings: BusSettings | None
) -> None:
    """Announce the batteries to Home Assistant by MQTT discovery, and keep their availability true.

    Give --homeassistant-broker if Home Assistant does not use the bus's broker.
    """
    stop, home = stop_on_signals(), homeassistant_settings
    run_announcer(settings, stop, say, groups=groups, discovery_prefix=discovery_prefix, home=home)
