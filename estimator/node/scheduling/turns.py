"""How much of a battery's telemetry its estimator is given at once: a part of a long batch, or several messages."""

import itertools
import time
from typing import Any

import numpy as np

from estimator.node.scheduling.inbox import Job
from estimator.pipeline import Pipeline
from twin.bus.messages import Frame

TURN_S = 0.001
"""About how long one battery may keep the others waiting."""
MOST_MESSAGES = 32
"""In one turn. Their answers take about that long."""
_FIRST_ROWS = 16


class Turns:
    """`rows` is the number of samples that one battery's estimator has been found to take in a turn."""

    __slots__ = ("rows",)

    def __init__(self) -> None:
        self.rows = _FIRST_ROWS

    def take(self, estimator: Pipeline, job: Job, frames: list[Frame], counted_to_s: float) -> list[dict[str, Any]]:
        """Estimate these frames, of which `job` has the first. Returns an estimate for each one that is finished.

        What the broker repeats after a fault may have been answered before it. Such samples are left out here, as
        the estimator has not seen those between its checkpoint and its tally, and could take them for a new clock.
        """
        rows, cells_v = frames[0].rows, frames[0].cells_v
        if len(frames) > 1:
            rows = np.concatenate([frame.rows for frame in frames])
            cells_v = None if cells_v is None else np.concatenate([frame.cells_v for frame in frames])
            lasts = [end - 1 for end in itertools.accumulate(len(frame.rows) for frame in frames)]
        elif len(rows) > self.rows or job.rows_done or job.message.repeated:
            part = np.arange(job.rows_done, min(job.rows_done + self.rows, len(rows)))
            job.rows_done += len(part)
            part = part[~(rows[part, 0] <= counted_to_s)] if job.message.repeated else part
            lasts = [len(part) - 1] if job.rows_done == len(rows) else []
            if not len(part):
                tally = {"net_charge_ah": estimator.tally()[1], "counted_to_s": counted_to_s} | estimator.meter()
                return [estimator.latest() | tally for _ in lasts]
            rows, cells_v = rows[part], None if cells_v is None else cells_v[part]
        else:
            lasts = [len(rows) - 1]
        if len(rows) == 1 < self.rows:  # a lone sample says little of what many cost
            return estimator.answer(rows, cells_v, lasts)
        began = time.perf_counter()
        answers = estimator.answer(rows, cells_v, lasts)
        self.rows = max(1, self.rows // 2, int(len(rows) * TURN_S / (time.perf_counter() - began)))
        return answers
