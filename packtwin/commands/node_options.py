"""The flags that `node` and `cluster` share. But for the metrics', their names are those of `NodeSettings`."""

from pathlib import Path

import click

from estimator.filters.catalogue import MAX_PARTICLES
from packtwin import glossary
from packtwin.broker.listener import LOOPBACK
from packtwin.commands.bus_options import Command
from packtwin.commands.filter_option import filter_option
from packtwin.commands.nameplate_options import nameplate_options
from packtwin.commands.stop_options import stop_options
from packtwin.glossary import explained_option
from twin.bus.profiles import DEFAULT_PROFILE

_OPTIONS = (
    explained_option(
        "--model",
        meanings=glossary.MODELS,
        metavar="M",
        help="A family (lfp, nmc or other), a bundled model, or a model file, for batteries whose info names none. "
        "The flags for the size and the stops fill in what the info of those batteries leaves out.",
    ),
    nameplate_options,
    stop_options,
    click.option(
        "--models-dir",
        type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
        help="A folder of NAME.json models that info may name. New and changed files are taken up while running.",
    ),
    click.option(
        "--state-dir",
        type=click.Path(file_okay=False, resolve_path=True, path_type=Path),
        help="Also keep each battery's state in this folder, for a broker that loses it.",
    ),
    explained_option(
        "--profile",
        meanings=glossary.PROFILES,
        default=DEFAULT_PROFILE,
        metavar="P",
        help="The deadline for batteries whose info gives none: a profile, or a period such as 250ms.",
    ),
    filter_option("filter", default="rbpf", help="The filter to run."),
    click.option(
        "--particles",
        type=click.IntRange(1, MAX_PARTICLES),
        help="Always use this many particles.  [default: the filter's own number, and fewer when overloaded]",
    ),
    click.option(
        "--max-batteries", type=click.IntRange(1), default=10_000, help="Refuse new batteries beyond this many."
    ),
    click.option(
        "--metrics-port",
        type=click.IntRange(0, 65535),
        help="Serve /metrics for Prometheus, and /health, on this port. 0 takes a free one.  [default: off]",
    ),
    click.option("--metrics-host", default=LOOPBACK, help="The address for that. It has no login."),
    click.option("--refit-share", type=float, hidden=True, expose_value=False, help="It has no effect any more."),
)


def node_options(command: Command) -> Command:
    """Add the flags that say how a node estimates."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
