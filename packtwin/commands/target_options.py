"""The flags by which `import`, `backup` and `restore` find the batteries."""

import functools
from pathlib import Path
from typing import Any

import click

from packtwin.commands.bus_options import Command, optional_bus_options
from packtwin.service.config import FILE_NAME
from packtwin.terminal import say
from twin.bus.settings import BusSettings
from twin.errors import PacktwinError


def target_options(command: Command) -> Command:
    """Add them, and pass `target: Target` and `group`."""

    @click.option("--group", metavar="G", help="The batteries' group, if that is needed to tell them apart.")
    @click.option(
        "--config",
        type=click.Path(dir_okay=False, path_type=Path),
        help=f"The file of `packtwin run`, which may be running or not.  [default: {FILE_NAME}]",
    )
    @optional_bus_options
    @click.option(
        "--wait-s",
        type=click.FloatRange(0, 3600, min_open=True),
        default=10.0,
        help="How many seconds to wait for a node or a dashboard.",
    )
    @functools.wraps(command)
    def with_target(config: Path | None, settings: BusSettings | None, wait_s: float, **options: Any) -> Any:
        from packtwin.transfer.target import Target

        if config and settings:
            raise PacktwinError("--config names its own broker. Give only one of --config and --broker.")
        return command(target=Target(settings, config or Path(FILE_NAME), wait_s, say), **options)

    return with_target
