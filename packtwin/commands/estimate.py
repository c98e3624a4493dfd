"""`packtwin estimate`: logs in, a CSV of estimates for each out."""

import functools
from collections.abc import Callable
from pathlib import Path

import click

from estimator.battery import Estimator
from estimator.filters.catalogue import NAMES
from packtwin.commands.log_options import log_options
from packtwin.estimate_files import estimate_files
from twin.log import Log
from twin.model_file import load_model


@click.command()
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("--model", required=True, metavar="MODEL", help="A model file, or the name of a bundled model.")
@click.option("--out-dir", required=True, type=click.Path(path_type=Path), help="The folder for the estimates.")
@click.option("--series", type=int, help="Stages in series, if not the model's.")
@click.option("--capacity-ah", type=float, help="The battery's rated capacity, if not the model's.")
@click.option("--initial-soc", type=float, help="The SoC at the first sample, from 0 to 1, if it is known.")
@click.option("--filter", "filter_name", type=click.Choice(NAMES), default="rbpf", help="The filter to run.")
@click.option("--particles", type=int, help="The number of particles, if not the filter's own.")
@click.option("--seed", type=int, default=0, help="Fixes the filter's random numbers.")
@log_options
def command(
    logs: tuple[Path, ...],
    model: str,
    out_dir: Path,
    series: int | None,
    capacity_ah: float | None,
    initial_soc: float | None,
    filter_name: str,
    particles: int | None,
    seed: int,
    read: Callable[[Path], Log],
) -> None:
    """Estimate the state of charge of logs. Each gets a CSV of the same name, with a row for each sample."""
    battery = load_model(model).resized(series=series, capacity_ah=capacity_ah)
    start = functools.partial(
        Estimator, battery, filter=filter_name, initial_soc=initial_soc, particles=particles, seed=seed
    )
    start()  # a bad flag is refused before any log is read
    estimate_files(logs, out_dir, read, start)
