"""An import: past logs fill a battery's history and teach its estimator, while its node goes on answering."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimator.filters.catalogue import names_for
from estimator.learning.pipeline import make_estimator
from estimator.node.storage.checkpoint import decode_checkpoint, encode_checkpoint
from estimator.node.storage.state_file import Key
from estimator.pipeline import Pipeline
from estimator.stops import Stops
from packtwin.dashboard.history.pieces import Piece
from packtwin.transfer.chronicle import chronicle
from packtwin.transfer.past import check_voltages, runs_outside, span_of
from packtwin.transfer.site import Site
from twin.bus.messages import Info, encode_telemetry
from twin.bus.orders import Fields
from twin.logs.log import Log, Samples
from twin.models.model_file import parse_model
from twin.progress import Progress

_FIRST_SAMPLES = 200  # which settle a new battery's number of cells in series
_ROWS = 50_000


@dataclass
class Outcome:
    """What an import has done."""

    samples: int
    samples_taught: int = 0
    samples_added: int | None = None
    """To the history. None if none is kept."""
    declined: str = ""
    """Why new samples have taught nothing."""
    before: dict[str, Any] | None = None
    after: dict[str, Any] | None = None
    """The estimate before and after it was taught."""


def import_logs(site: Site, key: Key, logs: Sequence[Log], info: Info, progress: Progress) -> Outcome:
    """`logs` are those of `read_past`. `info` describes a battery that is new. Running it again is always safe."""
    first = logs[0][np.isfinite(logs[0].voltage_v)][:_FIRST_SAMPLES]
    first = first if len(first) else logs[0][:1]
    samples = encode_telemetry(Samples(first.time_s, first.current_a, first.voltage_v))
    lesson = site.order(key, "lesson", samples=samples, info=b"" if info == Info() else info.encode())
    check_voltages(logs, parse_model(lesson["model"]))
    if info != Info():
        site.describe(key, info.encode())
    outcome = Outcome(sum(map(len, logs)))
    if site.keeps_history(key):
        outcome.samples_added = site.fill(key, _packed(chronicle(logs, _estimator(lesson), progress), progress))
        lesson = site.order(key, "lesson", samples=samples)  # with what it has learned meanwhile
    if not (new := [run for log in logs for run in runs_outside(log, lesson["seen"])]):
        return outcome
    estimator = _estimator(lesson)
    goes_on = lesson["goes_on_after_s"] < new[0].time_s[0]
    if lesson["filter"] not in names_for(estimator.model.kind) or not (goes_on or estimator.can_be_taught):
        outcome.declined = f"its filter, {lesson['filter']}, cannot learn from past logs."
        return outcome
    if lesson["state"]:
        estimator.restore(decode_checkpoint(lesson["state"], lesson["filter"])[0])
    pupil = estimator if goes_on else estimator.pupil(abs(lesson["present_s"] - new[0].time_s[0]))
    _study(pupil, new, progress)
    taught = encode_checkpoint(pupil.state(), lesson["identity"], lesson["filter"])
    spans = [span_of(log) for log in new]
    receipt = site.order(
        key, "teach", samples=samples, identity=lesson["identity"], taught=taught, spans=spans, goes_on=bool(goes_on)
    )
    outcome.declined, outcome.before, outcome.after = (
        receipt.get("declined", ""),
        *map(receipt.get, ("before", "after")),
    )
    outcome.samples_taught = 0 if outcome.declined else sum(map(len, new))
    return outcome


def _estimator(lesson: Fields) -> Pipeline:
    """A new one like the node's. A user's filter is never loaded by a name from the bus, so ours stands in."""
    model = parse_model(lesson["model"])
    filter = lesson["filter"] if lesson["filter"] in names_for(model.kind) else "rbpf"
    estimator = make_estimator(model, learn=lesson["learn"], filter=filter)
    estimator.stops = Stops(**lesson["stops"])
    return estimator


def _packed(piece: Piece, progress: Progress) -> Iterator[bytes]:
    parts = list(piece.parts())
    for number, part in enumerate(parts):
        progress("Filling the history", number / len(parts))
        yield part.pack()


def _study(pupil: Pipeline, logs: Sequence[Log], progress: Progress) -> None:
    done, total = 0, sum(map(len, logs))
    for log in logs:
        for first in range(0, len(log), _ROWS):
            done += len(pupil.feed(log[first : first + _ROWS].samples()).time_s)
            progress("Learning", done / total)
