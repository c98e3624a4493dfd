"""`packtwin dashboard`."""

from pathlib import Path
from typing import Any

import click

from packtwin.broker.listener import LOOPBACK
from packtwin.commands.bus_options import bus_options
from packtwin.dashboard.running import PORT, run_dashboard
from packtwin.stopping import stop_on_signals
from packtwin.terminal import say
from twin.bus.client import BusSettings


@click.command()
@bus_options
@click.option("--group", "groups", multiple=True, metavar="NAME", help="Show only this group. Repeat it for more.")
@click.option("--port", type=click.IntRange(0, 65535), default=PORT, help="The page's port. 0 takes a free one.")
@click.option("--host", default=LOOPBACK, help="The address to listen on. The page has no login.")
@click.option(
    "--state-dir",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep the history in this folder, through restarts. Without it, a day is kept in memory.",
)
def command(settings: BusSettings, **options: Any) -> None:
    """Serve a live web page of the batteries on the bus, until Ctrl-C. It changes nothing there."""
    run_dashboard(settings, stop_on_signals(), say, ready=lambda address: say(f"Dashboard: {address}"), **options)
