"""`packtwin node`."""

from typing import Any

import click

from packtwin.commands.bus_options import bus_options
from packtwin.commands.node_options import node_options
from packtwin.glossary import ExplainingCommand
from packtwin.stopping import stop_on_signals
from packtwin.terminal import as_log, say
from twin.bus.settings import BusSettings


@click.command(cls=ExplainingCommand)
@bus_options
@click.option("--id", metavar="NAME", help="The name under which the broker keeps its queue.  [default: node.GROUP]")
@click.option("--group", "groups", multiple=True, metavar="G", help="A group to own; repeat for more.  [default: all]")
@node_options
def command(settings: BusSettings, metrics_host: str, metrics_port: int | None, **options: Any) -> None:
    """Estimate the state of charge of the batteries on the bus, until Ctrl-C or SIGTERM."""
    from estimator.node.node import Node
    from estimator.node.settings import NodeSettings
    from packtwin.monitoring import monitored

    with as_log(), monitored(metrics_host, metrics_port, say) as monitor:
        node = monitor.node = Node(settings, NodeSettings(**options), say)
        node.prepare()
        node.serve(stop_on_signals())
