"""`packtwin sync`."""

import click

from packtwin.commands.bus_options import bus_options
from packtwin.syncing import send_sync
from packtwin.terminal import say
from twin.bus.client import BusSettings
from twin.bus.topics import DEFAULT_GROUP


@click.command()
@bus_options
@click.option("--id", "name", required=True, metavar="ID", help="The battery's name on the bus.")
@click.option("--group", default=DEFAULT_GROUP, metavar="G", help="The battery's group.")
@click.option("--soc", type=float, required=True, metavar="X", help="Its state of charge now, from 0 to 1.")
@click.option(
    "--wait-s", type=click.FloatRange(0, 3600, min_open=True), default=10.0, help="How many seconds to wait for a node."
)
def command(settings: BusSettings, name: str, group: str, soc: float, wait_s: float) -> None:
    """Tell the node a battery's state of charge now: --soc 1 if it is full. What was learned is kept.

    The exit status is 0 only if a node has taken it.
    """
    click.echo(send_sync(settings, group, name, soc, wait_s, say))
