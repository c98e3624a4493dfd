"""The model of a log file's battery, for the commands that estimate files. What is decided is said on the terminal."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from estimator.intake.screening import possible_voltages
from estimator.learning.pipeline import LearningPipeline
from packtwin.terminal import say
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.models.model import Model
from twin.models.model_file import load_model, save_model
from twin.models.tailoring import Nameplate, Tailored, TailoringError, tailor

_LEAST_POSSIBLE_SHARE = 0.1  # of a log's voltages, for it to be of the model's battery


def tailor_aloud(model: Model, nameplate: Nameplate, filter: str) -> Tailored:
    """All that can be decided, or refused, before any log is read."""
    tailored = tailor(model, nameplate, filter)
    for notice in tailored.notices:
        say(notice.message)
    return tailored


def settled_for(path: Path, log: Log, tailored: Tailored, earlier_series: int | None = None) -> Tailored:
    """With this log's number in series. Raises PacktwinError if that stays open, or the log is of another battery."""
    try:
        settled = tailored.settled(log, earlier_series)
    except TailoringError as error:
        raise PacktwinError(f"{path}: {error}") from error
    if settled.lacks_series:
        raise PacktwinError(f"{path}: there is no voltage that tells the number of cells in series. Give --series.")
    _check_size(path, log, settled.model)
    if settled.model.series != earlier_series:
        for notice in settled.notices:
            say(f"{path}: {notice.message}")
    return settled


def settled_for_all(paths: Sequence[Path], logs: Sequence[Log], tailored: Tailored) -> Tailored:
    """As `settled_for`, for logs that must all be of one battery."""
    first = settled_for(paths[0], logs[0], tailored)
    for path, log in zip(paths[1:], logs[1:], strict=True):
        if (series := settled_for(path, log, tailored, first.model.series).model.series) != first.model.series:
            raise PacktwinError(
                f"{path} has {series} in series, and {paths[0]} has {first.model.series}. Evaluate them apart."
            )
    return first


def _check_size(path: Path, log: Log, model: Model) -> None:
    """Refuse a log of another battery, of which no voltage could be used."""
    voltage_v = log.voltage_v[np.isfinite(log.voltage_v)]
    lowest_v, highest_v = possible_voltages(model)
    cell_v = voltage_v / model.series
    if len(cell_v) == 0 or ((lowest_v <= cell_v) & (cell_v <= highest_v)).mean() > _LEAST_POSSIBLE_SHARE:
        return
    usual_v = float(np.median(voltage_v))
    cells_v = log.cell_voltages_v
    series = max(round(2 * usual_v / sum(model.voltage_range_v)), 1) if cells_v is None else cells_v.shape[1]
    raise PacktwinError(
        f"{path}: {usual_v:.4g} V is impossible for this model's cells with {model.series} in series. "
        f"Give the battery's size with --series (about {series}) and --capacity-ah, or choose another --model."
    )


def check_saving(path: Path, logs: int, learn: bool) -> None:
    """Refuse a --save-model that could not be followed, before any log is read."""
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


def save_learned(estimator: LearningPipeline, path: Path, log: Path) -> None:
    """Write the model that was learned from a log. Raises PacktwinError if none was."""
    if (model := estimator.own_model()) is estimator.family:
        raise PacktwinError(
            f"{path} is not written, as nothing was learned from {log} that improves on --model. "
            "Give a longer log, which covers a fifth of the charge or more at several currents."
        )
    _check_replaceable(path)  # the estimates may have gone there
    save_model(model, path)
    say(f"{path}: the learned model. Give it as --model for other batteries of this type.")
