"""`packtwin estimate`: logs in, a CSV of estimates for each out."""

import functools
from collections.abc import Callable
from pathlib import Path

import click

from estimator.battery import Estimator
from estimator.filters.catalogue import NAMES
from packtwin.commands.log_options import log_options
from packtwin.commands.model_options import model_options
from packtwin.estimate_files import estimate_files
from packtwin.log_models import settled_for, tailor_aloud
from twin.log import Log
from twin.model import Model
from twin.tailoring import Nameplate


@click.command()
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=click.Path(path_type=Path))
@model_options
@click.option("--out-dir", required=True, type=click.Path(path_type=Path), help="The folder for the estimates.")
@click.option("--initial-soc", type=float, help="The SoC at the first sample, from 0 to 1, if it is known.")
@click.option("--filter", "filter_name", type=click.Choice(NAMES), default="rbpf", help="The filter to run.")
@log_options
def command(
    logs: tuple[Path, ...],
    model: Model,
    nameplate: Nameplate,
    out_dir: Path,
    initial_soc: float | None,
    filter_name: str,
    particles: int | None,
    seed: int,
    read: Callable[[Path], Log],
) -> None:
    """Estimate the state of charge of logs. Each gets a CSV of the same name, with a row for each sample."""
    tailored = tailor_aloud(model, nameplate, filter_name)
    build = functools.partial(Estimator, filter=filter_name, initial_soc=initial_soc, particles=particles, seed=seed)
    build(tailored.stand_in)  # a bad flag is refused before any log is read
    estimate_files(logs, out_dir, read, lambda path, log: build(settled_for(path, log, tailored).model))
