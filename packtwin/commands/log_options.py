"""The flags of every command that reads logs."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from packtwin import glossary
from packtwin.glossary import explained_option
from packtwin.terminal import progress_bar, say
from twin.logs.log import Log
from twin.logs.reading.layout import BUILT_IN
from twin.logs.reading.reader import read_log

_LAYOUTS = ", ".join(sorted(path.stem for path in BUILT_IN.glob("*.toml")))


def _pairs(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts:
        quantity, _, value = text.partition("=")
        if not value.strip():
            raise click.BadParameter(f"{text!r} is not of the form {option.metavar}.")
        if pairs.setdefault(quantity, value) != value:
            raise click.BadParameter(f"{quantity!r} is given twice.")
    return pairs


# Keyed by the reader's keywords. The command gets them under other names, so that they cannot clash with its own.
_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "columns": (
        "--column",
        {
            "metavar": "QUANTITY=NAME",
            "multiple": True,
            "callback": _pairs,
            "help": "The column for time, current, power, voltage, temperature, soc, cells or counter: a name, a "
            "number, a pattern with *, or none.",
        },
    ),
    "units": (
        "--unit",
        {"metavar": "QUANTITY=UNIT", "multiple": True, "callback": _pairs, "help": "A column's unit, as current=mA."},
    ),
    "current_sign": (
        "--current-sign",
        {"meanings": glossary.CURRENT_SIGNS, "help": "The sign of the file's current, if nothing in it shows it."},
    ),
    "decimal": ("--decimal", {"meanings": glossary.DECIMAL_MARKS, "help": "The file's decimal mark."}),
    "date_order": ("--date-order", {"meanings": glossary.DATE_ORDERS, "help": "The order in the file's dates."}),
    "time_zone": (
        "--time-zone",
        {"metavar": "ZONE", "help": "That of dates which name none, such as Europe/Berlin.  [default: UTC]"},
    ),
    "time_backwards": (
        "--time-backwards",
        {"meanings": glossary.TIMES_BACKWARDS, "help": "What to do if the time runs backwards."},
    ),
    "table": ("--table", {"metavar": "NAME", "help": "The sheet of a workbook, or the struct of a MATLAB file."}),
    "layout": (
        "--layout",
        {
            "metavar": "NAME|FILE",
            "help": f"What the columns mean: a file of your own, none, or a built-in layout: {_LAYOUTS}.",
        },
    ),
}


def log_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the reader's flags, and pass `read: Callable[[Path], Log]`, which reports on standard error."""

    @functools.wraps(command)
    def with_reader(*arguments: Any, **options: Any) -> Any:
        choices = {keyword: options.pop(f"reader_{keyword}") for keyword in _OPTIONS}

        def read(path: Path) -> Log:
            notes: list[str] = []
            with progress_bar() as progress:
                log = read_log(path, **choices, note=notes.append, progress=progress)
            say("\n".join(notes))
            return log

        return command(*arguments, read=read, **options)

    for keyword, (flag, settings) in reversed(_OPTIONS.items()):
        option = explained_option if "meanings" in settings else click.option
        option(flag, f"reader_{keyword}", **settings)(with_reader)
    return with_reader
