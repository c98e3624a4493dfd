"""`packtwin estimate`: logs in, a CSV of estimates for each out."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from estimator.stops import Stops
from packtwin.commands.filter_option import filter_option
from packtwin.commands.log_options import log_options
from packtwin.commands.model_options import model_options
from packtwin.commands.stop_options import stop_options
from packtwin.glossary import ExplainingCommand
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.models.model import Model

if TYPE_CHECKING:
    from estimator.pipeline import Pipeline
    from twin.models.tailoring import Nameplate


@click.command(cls=ExplainingCommand)
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=click.Path(path_type=Path))
@model_options
@stop_options
@click.option("--out-dir", required=True, type=click.Path(path_type=Path), help="The folder for the estimates.")
@click.option("--initial-soc", type=float, help="The SoC at the first sample, from 0 to 1, if it is known.")
@filter_option("filter_name", default="rbpf", help="The filter to run.")
@click.option(
    "--save-model",
    "model_file",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Save the model that was learned from one log, for other batteries of the same type.",
)
@log_options
def command(
    logs: tuple[Path, ...],
    model: Model,
    nameplate: Nameplate,
    stops: Stops,
    out_dir: Path,
    initial_soc: float | None,
    filter_name: str,
    model_file: Path | None,
    particles: int | None,
    seed: int,
    read: Callable[[Path], Log],
) -> None:
    """Estimate the state of charge of logs. Each gets a CSV of the same name, with a row for each sample."""
    from estimator.learning.pipeline import LearningPipeline, make_estimator
    from packtwin.files.estimating import estimate_files
    from packtwin.files.models import check_saving, save_learned, settled_for, tailor_aloud

    tailored = tailor_aloud(model, nameplate, filter_name)
    build = functools.partial(
        make_estimator,
        learn=tailored.learn,
        filter=filter_name,
        initial_soc=initial_soc,
        particles=particles,
        seed=seed,
    )
    if any(log.exists() for log in logs):  # or a mistyped name would wait for the compiler
        build(tailored.stand_in)  # a bad flag is refused before any log is read
    (Stops(stops.reserve_soc) if tailored.lacks_series else stops).of_a_cell(tailored.stand_in)
    if model_file is not None:
        check_saving(model_file, len(logs), tailored.learn)
    latest: Pipeline | None = None

    def start(path: Path, log: Log) -> Pipeline:
        nonlocal latest
        latest = build(settled_for(path, log, tailored).model)
        try:
            latest.stops = stops
        except PacktwinError as error:
            raise PacktwinError(f"{path}: {error}") from error
        return latest

    estimate_files(logs, out_dir, read, start)
    if model_file is not None:
        assert isinstance(latest, LearningPipeline)
        save_learned(latest, model_file, logs[0])
