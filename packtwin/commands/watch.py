"""`packtwin watch`."""

import click
from rich.console import Console

from packtwin.commands.bus_options import bus_options
from packtwin.fleet.follow import follow
from packtwin.fleet.table import live_table
from packtwin.fleet.view import FleetView
from packtwin.stopping import stop_on_signals
from packtwin.terminal import say
from twin.bus.client import Bus, BusSettings


@click.command()
@bus_options
@click.option("--group", "groups", multiple=True, metavar="NAME", help="Show only this group. Repeat it for more.")
def command(settings: BusSettings, groups: tuple[str, ...]) -> None:
    """Show a live table of the batteries on the bus, until Ctrl-C."""
    fleet = FleetView(curves=False)
    with Bus(settings, note=say) as bus:
        follow(bus, fleet, groups)
        stop = stop_on_signals()
        with live_table(fleet.overview, Console()) as show:
            while not stop.wait(0.05):
                show(settings.url if bus.connected else f"{settings.url}: connection lost, trying again")
