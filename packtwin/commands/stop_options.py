"""The flags that say where an owner's battery stops."""

import functools
from typing import Any

import click

from estimator.stops import Stops
from packtwin.commands.bus_options import Command

_OPTIONS = (
    click.option(
        "--reserve-soc", type=float, metavar="X", help="The SoC, from 0 to 1, at which a discharge stops.  [default: 0]"
    ),
    click.option(
        "--min-v", type=float, metavar="V", help="The whole battery's lowest voltage.  [default: the model's]"
    ),
    click.option(
        "--max-v", type=float, metavar="V", help="The whole battery's highest voltage.  [default: the model's]"
    ),
)


def stop_options(command: Command) -> Command:
    """Add the flags for the reserve and the voltage limits, and pass `stops: Stops`."""

    @functools.wraps(command)
    def with_stops(*arguments: Any, **options: Any) -> Any:
        stops = Stops(*(options.pop(name) for name in Stops._fields))
        return command(*arguments, stops=stops, **options)

    for option in reversed(_OPTIONS):
        with_stops = option(with_stops)
    return with_stops
