"""`packtwin dashboard`."""

import click

from packtwin.broker.listener import LOOPBACK
from packtwin.commands.bus_options import bus_options
from packtwin.dashboard.server import is_loopback, listen, serve
from packtwin.fleet.follow import follow
from packtwin.fleet.view import Fleet
from packtwin.stopping import stop_on_signals
from packtwin.terminal import say
from twin.bus import Bus, BusSettings


@click.command()
@bus_options
@click.option("--group", "groups", multiple=True, metavar="NAME", help="Show only this group. Repeat it for more.")
@click.option("--port", type=click.IntRange(0, 65535), default=8050, help="The page's port. 0 takes a free one.")
@click.option("--host", default=LOOPBACK, help="The address to listen on. The page has no login.")
def command(settings: BusSettings, groups: tuple[str, ...], port: int, host: str) -> None:
    """Serve a live web page of the batteries on the bus, until Ctrl-C. It only subscribes."""
    fleet = Fleet(curves=True)
    with listen(host, port) as listener, Bus(settings, note=say) as bus:
        follow(bus, fleet, groups)
        stop = stop_on_signals()
        with serve(listener, fleet, lambda: bus.connected) as address:
            if not is_loopback(listener.getsockname()[0]):
                say("The page has no login: anyone who can reach this port can see the batteries.")
            say(f"Dashboard: {address}")
            while not stop.wait(0.5):
                pass
