"""Relearning on a recent window, starting at the current model (Kalawoun 2015, section 8.2)."""

from dataclasses import fields, replace

import numpy as np

from estimator.learning.learner import Learner
from estimator.learning.reference import MIN_SAMPLES
from estimator.learning.task import Fitted, Trace, Training
from estimator.pipeline import Pipeline
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.models.model import Model
from twin.progress import Progress

_ANCHOR_S = 3600.0
_NARROW_WINDOW = 0.3  # of the SoC


def with_estimated_reference(log: Log, model: Model, seed: int) -> Log:
    """A recording with the model's own estimate as its `soc_ref`.

    The estimate is taken once an hour and at the end, and charge is counted back from there. So the filter's
    first minutes, and its response to each voltage, are not learned as if they were the battery's.
    """
    estimates = Pipeline(model, seed=seed).feed(log.samples())
    counted = np.cumsum(log.current_a * log.dt_s) / 3600.0 / estimates.capacity_ah[-1]
    hours = (log.time_s - log.time_s[0]) // _ANCHOR_S
    anchors = np.flatnonzero(np.diff(hours, append=np.inf))
    soc = counted + np.interp(log.time_s, log.time_s[anchors], (estimates.soc - counted)[anchors])
    return replace(log, soc_ref=soc.clip(0, 1))


def recent(training: Training, seconds: float) -> Training:
    """The last so many seconds of each log."""
    traces = [_tail(trace, seconds) for trace in training.traces]
    samples = sum(map(len, traces))
    if samples < MIN_SAMPLES:
        raise PacktwinError(f"the last {seconds:g} s hold {samples} samples, and fitting needs {MIN_SAMPLES}.")
    return replace(training, traces=[trace for trace in traces if len(trace) > 1])


def _tail(trace: Trace, seconds: float) -> Trace:
    time_s = trace.dt_s.cumsum()
    kept = time_s >= time_s[-1] - seconds
    columns = {field.name: getattr(trace, field.name)[kept] for field in fields(trace) if field.name != "name"}
    columns["dt_s"][0] = 0.0
    return Trace(trace.name, **columns)


def relearn(learner: Learner, training: Training, start: Model, progress: Progress) -> Fitted:
    """Go on from `start`, and report how well it did on the same data. The new model covers the ranges of both."""
    fitted = learner.learn(training, start.regimes, final=True, progress=progress)
    ranges = {}
    for name in ("voltage_range_v", "soc_range", "temperature_range_c"):
        limits = [*(getattr(start, name) or ()), *(getattr(fitted.model, name) or ())]
        ranges[name] = (min(limits), max(limits)) if limits else None
    notes = list(fitted.report.get("notes", []))
    low, high = training.common_fields()["soc_range"]
    if high - low < _NARROW_WINDOW:
        notes.append(f"These logs cover a SoC of only {low:.2f} to {high:.2f}. Check the new model outside that.")
    before = {"log_likelihood_before": round(learner.log_likelihood(start, training.traces), 1), "notes": notes}
    return replace(fitted, model=fitted.model.changed(credit=start.credit, **ranges), report=fitted.report | before)
