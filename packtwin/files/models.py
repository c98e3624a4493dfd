"""The model of a log file's battery, for the commands that estimate files. What is decided is said on the terminal."""

from pathlib import Path

import numpy as np

from estimator.intake.screening import possible_voltages
from packtwin.terminal import say
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.models.model import Model
from twin.models.tailoring import Nameplate, Tailored, TailoringError, tailor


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


def _check_size(path: Path, log: Log, model: Model) -> None:
    """Refuse a log of another battery, of which no voltage could be used."""
    voltage_v = log.voltage_v[np.isfinite(log.voltage_v)]
    lowest_v, highest_v = possible_voltages(model)
    cell_v = voltage_v / model.series
    if len(cell_v) == 0 or ((lowest_v <= cell_v) & (cell_v <= highest_v)).mean() > 0.1:
        return
    usual_v = float(np.median(voltage_v))
    cells_v = log.cell_voltages_v
    series = max(round(2 * usual_v / sum(model.voltage_range_v)), 1) if cells_v is None else cells_v.shape[1]
    raise PacktwinError(
        f"{path}: {usual_v:.4g} V is impossible for this model's cells with {model.series} in series. "
        f"Give the battery's size with --series (about {series}) and --capacity-ah, or choose another --model."
    )
