"""`packtwin cluster`."""

from pathlib import Path
from typing import Any

import click

from packtwin.commands.bus_options import bus_options
from packtwin.commands.node_options import node_options
from packtwin.glossary import ExplainingCommand
from packtwin.stopping import stop_on_signals
from packtwin.terminal import say
from twin.bus.connection import probe
from twin.bus.settings import BusSettings


@click.command(cls=ExplainingCommand)
@bus_options
@click.option(
    "--group", "groups", multiple=True, metavar="G", help="A group to serve; repeat for more.  [default: all]"
)
@click.option("--nodes", type=click.IntRange(1), help="How many nodes share the groups.  [default: one for each]")
@click.option("--ray-address", metavar="HOST:PORT", help="Join this Ray cluster, or `auto`.  [default: a local one]")
@node_options
def command(settings: BusSettings, nodes: int | None, ray_address: str | None, **options: Any) -> None:
    """Run nodes as Ray actors, which Ray places and restarts, until Ctrl-C or SIGTERM."""
    from estimator.node.models.library import Library
    from estimator.node.settings import NodeSettings
    from packtwin.cluster import ray_session, run_nodes, share
    from twin.models.model_file import bundled_names, names_family

    if options["model"] not in (None, *bundled_names()) and not names_family(options["model"]):
        options["model"] = str(Path(options["model"]).absolute())  # an actor has a working folder of its own
    metrics = options.pop("metrics_host"), options.pop("metrics_port")
    shares = share(NodeSettings(**options), nodes)
    Library(shares[0], say)  # a bad model is refused here, once
    probe(settings)
    with ray_session(ray_address, cpus=len(shares)) as ray:
        run_nodes(ray, settings, shares, metrics, stop_on_signals())
