"""The flags that describe a battery, for every command that takes a model."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import click

from estimator.stops import Stops
from packtwin.commands.bus_options import Command
from packtwin.terminal import say
from twin.bus.messages import Info

if TYPE_CHECKING:
    from twin.models.tailoring import Nameplate

_OPTIONS = (
    click.option(
        "--capacity-ah", type=float, metavar="Q", help="The whole battery's rated capacity in Ah. A family needs it."
    ),
    click.option(
        "--series",
        type=int,
        metavar="N",
        help="The number of cells in series.  [default: the model's; for a family, from the voltage if it can be told]",
    ),
    click.option("--full-v", type=float, metavar="V", help="The whole battery's voltage at 100 %. `other` needs it."),
    click.option("--empty-v", type=float, metavar="V", help="The whole battery's voltage at 0 %. `other` needs it."),
    click.option(
        "--learn/--no-learn",
        default=None,
        help="Learn the battery's own model from its samples as it runs, starting from --model. --no-learn also keeps "
        "a bundled model at another capacity, which otherwise gives way to its family.  [default: on for a family]",
    ),
)


def nameplate_options(command: Command) -> Command:
    """Add the flags for a battery's size and ends, and pass `nameplate: Nameplate`."""

    @functools.wraps(command)
    def with_nameplate(*arguments: Any, **options: Any) -> Any:
        from twin.models.tailoring import Nameplate

        said = {field.name: options.pop(field.name) for field in dataclasses.fields(Nameplate)}
        return command(*arguments, nameplate=Nameplate(**said), **options)

    for option in reversed(_OPTIONS):
        with_nameplate = option(with_nameplate)
    return with_nameplate


def size_options(command: Command) -> Command:
    """Add the same flags but for `--learn`, and pass each by its own name."""
    for option in reversed(_OPTIONS[:-1]):
        command = option(command)
    return command


def info_of(model: str | None, nameplate: Nameplate, stops: Stops, **fields: Any) -> Info:
    """The `info` that a source publishes. Raises PacktwinError for a value that no node would take.

    What a family would lack is said and not refused, as the node may have a model file of the same name.
    """
    from twin.models.model_file import FAMILIES, load_family
    from twin.models.tailoring import TailoringError, tailor

    info = Info.checked(model=model, **dataclasses.asdict(nameplate), **stops._asdict(), **fields)
    if model is not None and model.lower() in FAMILIES:
        try:
            tailor(load_family(model), nameplate)
        except TailoringError as error:
            say(f"Warning: a node will not estimate this battery, as {error}")
    return info
