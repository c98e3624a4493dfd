"""`packtwin estimate`: logs in, a CSV of estimates for each out."""

import functools
from collections.abc import Callable
from pathlib import Path

import click

from estimator.filters.catalogue import NAMES
from estimator.learning.online.learner import LearningPipeline, make_estimator
from estimator.pipeline import Pipeline
from packtwin.commands.log_options import log_options
from packtwin.commands.model_options import model_options
from packtwin.files.estimating import estimate_files
from packtwin.files.models import settled_for, tailor_aloud
from packtwin.terminal import say
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.models.model import Model
from twin.models.model_file import load_model, save_model
from twin.models.tailoring import Nameplate


@click.command()
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=click.Path(path_type=Path))
@model_options
@click.option("--out-dir", required=True, type=click.Path(path_type=Path), help="The folder for the estimates.")
@click.option("--initial-soc", type=float, help="The SoC at the first sample, from 0 to 1, if it is known.")
@click.option("--filter", "filter_name", type=click.Choice(NAMES), default="rbpf", help="The filter to run.")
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
    out_dir: Path,
    initial_soc: float | None,
    filter_name: str,
    model_file: Path | None,
    particles: int | None,
    seed: int,
    read: Callable[[Path], Log],
) -> None:
    """Estimate the state of charge of logs. Each gets a CSV of the same name, with a row for each sample."""
    tailored = tailor_aloud(model, nameplate, filter_name)
    build = functools.partial(
        make_estimator,
        learn=tailored.learn,
        filter=filter_name,
        initial_soc=initial_soc,
        particles=particles,
        seed=seed,
    )
    build(tailored.stand_in)  # a bad flag is refused before any log is read
    if model_file is not None:
        _check_saving(model_file, len(logs), tailored.learn)
    latest: Pipeline | None = None

    def start(path: Path, log: Log) -> Pipeline:
        nonlocal latest
        latest = build(settled_for(path, log, tailored).model)
        return latest

    estimate_files(logs, out_dir, read, start)
    if model_file is not None:
        assert isinstance(latest, LearningPipeline)
        _save(latest, model_file, logs[0])


def _check_saving(path: Path, logs: int, learn: bool) -> None:
    if logs > 1:
        raise PacktwinError(
            f"--save-model takes one log, as each of these {logs} would learn a model of its own. "
            "To learn one model from several logs, use `packtwin fit`."
        )
    if not learn:
        raise PacktwinError(
            "--save-model has nothing to save while learning is off. "
            "Give --learn, with a family or a circuit model and the default filter."
        )
    _check_replaceable(path)


def _check_replaceable(path: Path) -> None:
    if path.exists() and path.stat().st_size:
        try:
            load_model(path)
        except PacktwinError:
            raise PacktwinError(f"{path} exists, and does not hold a model. Choose another --save-model.") from None


def _save(estimator: LearningPipeline, path: Path, log: Path) -> None:
    if estimator.model is estimator.family:
        raise PacktwinError(
            f"{path} is not written, as nothing was learned from {log} that improves on --model. "
            "Give a longer log, which covers a fifth of the charge or more at several currents."
        )
    _check_replaceable(path)  # the estimates may have gone there
    save_model(estimator.model, path)
    say(f"{path}: the learned model. Give it as --model for other batteries of this type.")
