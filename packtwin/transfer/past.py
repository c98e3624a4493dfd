"""Log files as one battery's past: each at its own dates, in order, and with no time twice."""

import itertools
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from estimator.node.storage.label import Span, joined
from packtwin.transfer.site import Note
from twin.arrays import Integers
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.logs.unix_time import FIRST_DATE_S, in_words, is_unix_time
from twin.models.model import Model

_FAST_CLOCK_S = 300.0
_OVER_FULL = 1.05
_HOLE_S = 6 * 3600.0  # another log may have what lies in a longer gap
_STRAY_SHARE = 0.01


def read_past(paths: Sequence[Path], read: Callable[[Path], Log], start_s: float | None, note: Note) -> list[Log]:
    """`start_s` dates the first sample of a single log. Raises PacktwinError for one that cannot be placed."""
    if start_s is not None and len(paths) > 1:
        raise PacktwinError("--start dates one log. Import each of them with its own.")
    logs = [replace(_dated(path, read(path), start_s, note), name=str(path)) for path in paths]
    repeated: Counter[str] = Counter()
    past: list[Log] = []
    spans: tuple[Span, ...] = ()
    for log in sorted((run for log in logs for run in _runs(log)), key=lambda log: (log.time_s[0], -log.time_s[-1])):
        repeated[log.name] += len(log) - len(new := outside(log, spans))
        past += [new] * bool(len(new))
        spans = joined([*spans, span_of(log)])
    for name, count in (+repeated).items():
        note(f"{name}: left out {count:,} samples, as another of the logs has their time.")
    return past


def span_of(log: Log) -> Span:
    """From its first sample to its last."""
    return float(log.time_s[0]), float(log.time_s[-1])


def outside(log: Log, spans: Sequence[Sequence[float]]) -> Log:
    """The samples that lie in none of these spans, which are in order and apart."""
    firsts_s, lasts_s = np.reshape(spans, (-1, 2)).T
    apart = np.searchsorted(firsts_s, log.time_s, side="right") == np.searchsorted(lasts_s, log.time_s)
    return log if apart.all() else log[apart]


def runs_outside(log: Log, spans: Sequence[Sequence[float]]) -> list[Log]:
    """The same samples, cut wherever one of the spans lies between two of them."""
    new = outside(log, spans)
    return _cut(new, np.searchsorted(new.time_s, [span[0] for span in spans]))


def _runs(log: Log) -> list[Log]:
    return _cut(log, np.flatnonzero(log.dt_s > _HOLE_S))


def _cut(log: Log, rows: Integers) -> list[Log]:
    return [log[first:end] for first, end in itertools.pairwise(sorted({0, *rows.tolist(), len(log)}))]


def check_voltages(logs: Sequence[Log], model: Model) -> None:
    """Raises PacktwinError for a file that cannot be this battery's."""
    lowest_v, highest_v = (model.series * volts for volts in model.voltage_range_v)
    for name in dict.fromkeys(log.name for log in logs):
        voltage_v = np.concatenate([log.voltage_v[log.voltage_v > 0.0] for log in logs if log.name == name])
        if len(voltage_v) and not lowest_v <= (usual_v := np.median(voltage_v)) <= _OVER_FULL * highest_v:
            raise PacktwinError(
                f"{name}: its voltage is mostly about {usual_v:.4g} V, and this battery works from {lowest_v:.4g} to "
                f"{highest_v:.4g} V. Check --id. Nothing was imported."
            )


def _dated(path: Path, log: Log, start_s: float | None, note: Note) -> Log:
    log = (log if start_s is None else replace(log, epoch_s=start_s - log.time_s[0])).dated()
    if not is_unix_time(float(np.median(log.time_s))):
        raise PacktwinError(
            f"{path}: it has no dates, or they could have the day or the month first. Give that of its first sample "
            "as --start 2026-05-17T08:30, or give --date-order."
        )
    possible = (log.time_s > FIRST_DATE_S) & (log.time_s <= time.time() + _FAST_CLOCK_S)
    if (~possible).mean() > _STRAY_SHARE:
        raise PacktwinError(
            f"{path}: it runs from {in_words(log.time_s[0])} to {in_words(log.time_s[-1])}, which is not all in the "
            "past. If its dates are local, give --time-zone."
        )
    if not possible.all():
        note(f"{path}: left out {(~possible).sum():,} samples whose dates are in the future, or before 2001.")
    return log if possible.all() else log[possible]
