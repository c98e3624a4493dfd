"""The flags that say where an owner's battery stops."""

import functools
from typing import Any

import click

from estimator.stops import OF_A_FORECAST, Stops
from packtwin.commands.bus_options import Command
from twin.bus.messages import Info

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
_ALARM_OPTIONS = tuple(
    click.option(flag, type=float, metavar=unit, help=f"{what} is a fault.  [default: the chemistry's]")
    for flag, unit, what in (
        ("--min-cell-v", "V", "A cell below this voltage"),
        ("--max-cell-v", "V", "A cell above this voltage"),
        ("--min-temperature-c", "C", "A temperature below this"),
        ("--max-temperature-c", "C", "A temperature above this"),
        ("--min-charging-c", "C", "Charging below this temperature"),
    )
)


def stop_options(command: Command, *, alarms: bool = True) -> Command:
    """Add the flags for the reserve and the limits, and pass `stops: Stops`. Some only raise `alarms`."""

    @functools.wraps(command)
    def with_stops(*arguments: Any, **options: Any) -> Any:
        stops = Stops(*(options.pop(name, None) for name in Stops._fields))
        Info.checked(**{name: value for name, value in stops._asdict().items() if name not in OF_A_FORECAST})
        return command(*arguments, stops=stops, **options)

    for option in reversed(_OPTIONS + _ALARM_OPTIONS * alarms):
        with_stops = option(with_stops)
    return with_stops
