"""`packtwin report`: logs or a state folder in, the batteries' health out."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource
from rich.console import Console

from estimator.stops import Stops
from packtwin.commands.log_options import log_options
from packtwin.commands.model_options import model_options
from packtwin.commands.stop_options import stop_options
from packtwin.glossary import ExplainingCommand
from packtwin.terminal import say
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.models.model import Model

if TYPE_CHECKING:
    from packtwin.health.gathering import Report
    from twin.models.tailoring import Nameplate

_FOR_A_STATE_FOLDER = ("sources", "state_dir", "config_file", "outputs", "as_json")


@click.command(cls=ExplainingCommand)
@click.argument("sources", metavar="[LOG]...", nargs=-1, type=click.Path(path_type=Path))
@click.option("--state-dir", type=click.Path(path_type=Path), help="Report on this state folder, in place of logs.")
@click.option(
    "--config",
    "config_file",
    type=click.Path(dir_okay=False, path_type=Path),
    help="A packtwin.toml. Each [[battery]] describes the log that is named after its id. Without logs, its state "
    "folder is reported on.  [default: without logs, packtwin.toml]",
)
@click.option(
    "--out",
    "outputs",
    multiple=True,
    type=click.Path(dir_okay=False, path_type=Path),
    help="A file to write, ending in .html, .json or .csv. It may be given several times.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the report as JSON, in place of a table.")
@functools.partial(model_options, required=False)
@stop_options
@log_options
def command(
    sources: tuple[Path, ...],
    state_dir: Path | None,
    config_file: Path | None,
    outputs: tuple[Path, ...],
    as_json: bool,
    model: Model | None,
    nameplate: Nameplate,
    stops: Stops,
    particles: int | None,
    seed: int,
    read: Callable[[Path], Log],
) -> None:
    """Rank batteries by health, and say which need attention. Each LOG is one battery's.

    Without logs, it reads the state folder of `run`, `node` or `dashboard`, which may go on running.
    """
    from packtwin.health import files, tables
    from packtwin.health.gathering import report_on_logs

    for output in outputs:
        files.check_output(output)
    if state_dir is None and len(sources) == 1 and sources[0].is_dir():
        state_dir, sources = sources[0], ()
    if sources and state_dir:
        raise PacktwinError("Give either logs or --state-dir. A report is made from one or the other.")
    if sources:
        from packtwin.health.describing import Descriptions

        described = Descriptions(None if model is None else (model, nameplate, stops), config_file, particles, seed)
        report = report_on_logs(sources, functools.partial(described.start, read))
    else:
        report = _from_state(state_dir, config_file)
    for output in outputs:
        files.write_report(output, report)
        say(f"Wrote {output}.")
    if as_json:
        click.echo(tables.as_json(report), nl=False)
    else:
        Console().print(tables.as_terminal_table(report))
    if report.problems:
        raise PacktwinError("\n".join(["The report leaves these out:", *report.problems]))


def _from_state(state_dir: Path | None, config_file: Path | None) -> Report:
    from packtwin.health.gathering import report_on_state
    from packtwin.service.config import FILE_NAME, Config

    context = click.get_current_context()
    for option in context.command.params:
        is_given = context.get_parameter_source(option.name or "") is ParameterSource.COMMANDLINE
        if is_given and option.name not in _FOR_A_STATE_FOLDER:
            raise PacktwinError(f"{option.opts[0]} goes with logs. Name some, or leave it out for a state folder.")
    if not (state_dir or config_file or Path(FILE_NAME).exists()):
        raise PacktwinError(f"There is no {FILE_NAME} here. Name some logs, or give --state-dir or --config.")
    return report_on_state(state_dir or Config(config_file or Path(FILE_NAME)).state_dir)
