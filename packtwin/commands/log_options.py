"""The flags of every command that reads logs."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from packtwin.terminal import progress_bar, say
from twin.log import Log
from twin.reading.reader import read_log


def log_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the reader's flags, and pass `read: Callable[[Path], Log]`, which reports on standard error."""

    @click.option("--column", "columns", multiple=True, metavar="QUANTITY=NAME", help="Choose a quantity's column.")
    @functools.wraps(command)
    def with_reader(*arguments: Any, columns: tuple[str, ...], **options: Any) -> Any:
        def read(path: Path) -> Log:
            with progress_bar() as progress:
                chosen = dict(pair.partition("=")[::2] for pair in columns)
                return read_log(path, columns=chosen, note=say, progress=progress)

        return command(*arguments, read=read, **options)

    return with_reader
