"""Batteries on which scripts/tune.py tries the filter's constants, and the loss that it scores them by.

A constant is named `family.FIELD` or `fitted.FIELD` for a field of `FAMILY_PRIOR` or `FITTED_PRIOR`, and
`families.KEY` for one of `scripts.build_families.TUNED`. The filter is run alone, on rows that the intake made once.
"""

import csv
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import packtwin
from benchmarks.unseen import REFERENCE_SLACK, SETTLING_S, Battery, batteries, joins
from estimator import scoring
from estimator.events import Note
from estimator.filters.base import Input, Output
from estimator.filters.circuit.filter import CircuitFilter
from estimator.filters.circuit.prior import FAMILY_PRIOR, FITTED_PRIOR, Prior
from estimator.intake import screening
from estimator.intake.clock import new_clock
from estimator.intake.sensors import new_sensors
from scripts import build_families
from twin.arrays import Floats, Integers
from twin.errors import PacktwinError
from twin.logs.log import Samples
from twin.models.model import Model
from twin.models.model_file import bundled_names

Values = Mapping[str, float]
"""Constants by name. The others are as in the source."""
Trial = Callable[[Values, int], float]
"""One battery's loss with these constants. The number chooses where it is joined."""

DEFAULTS = {
    f"{owner}.{name}": value
    for owner, values in (
        ("family", FAMILY_PRIOR._asdict()),
        ("fitted", FITTED_PRIOR._asdict()),
        ("families", build_families.TUNED),
    )
    for name, value in values.items()
}
_INTERVAL, _WRONG_OK, _CAPACITY, _CAPACITY_INTERVAL, _FIRST_HOURS = 0.3, 0.25, 0.07, 0.025, 0.4
"""The weights in the loss, beside the mean error. All are in points."""
_OK_REACH, _WRONG = 0.04, 0.05
_JOINS = 3  # so many of a battery's joins are scored in one trial


@dataclass(frozen=True, eq=False)
class Case:
    """The filter's rows for a log, which of them each scored sample ends with, and the reference there."""

    rows: Floats
    scored: Integers
    truth: Floats

    def run(self, model: Model, prior: Prior, initial_soc: float | None = None) -> Floats:
        """The filter's outputs at the scored samples."""
        outputs, particles = np.empty((len(self.rows), len(Output))), CircuitFilter.usual_particles(model)
        running = CircuitFilter(model, initial_soc=initial_soc, particles=particles, seed=0, prior=prior, learn=True)
        running.run(self.rows, outputs)
        return outputs[self.scored]


def case_of(samples: Samples, truth: Floats, scored: np.ndarray, model: Model) -> Case:
    """Pass a log through the intake. A sample that it holds back or skips is not scored."""
    count, intake = len(samples), screening.new_intake()
    temperature_c = np.full(count, np.nan) if samples.temperature_c is None else samples.temperature_c
    table = np.column_stack([samples.time_s, samples.current_a, samples.voltage_v, temperature_c])
    rows, steps = np.empty((screening.most_rows(count), len(Input))), np.zeros((count, len(screening.Step)))
    screening.set_battery(intake, model, False)
    screening.screen(intake, new_clock(), new_sensors(), 1, table, rows, steps, np.zeros((count, len(Note))))
    ends, scored = steps[:, screening.Step.ROWS].astype(int), scored & (steps[:, screening.Step.TAKEN] > 0)
    return Case(rows[: ends[-1]].copy(), ends[scored] - 1, truth[scored])


def trials_of(folder: Path, parts: tuple[str, ...]) -> list[Trial]:
    """Read a folder of `benchmarks.unseen`, or these subfolders of the data of a bundled model under its name.

    Raises PacktwinError if it is neither.
    """
    if (folder / "batteries.csv").is_file():
        with (folder / "batteries.csv").open() as file:
            known = {row["name"] for row in csv.DictReader(file) if row["family"] != "other"}
        # The pack's usable charge is the stages' business, so a log with cell voltages is left out.
        return [_unseen(one) for one in batteries(folder) if one.name in known and one.log.cell_voltages_v is None]
    paths = [(part, path) for part in parts for path in sorted(folder.glob(f"{part}/*.csv"))]
    if folder.name not in bundled_names() or not paths:
        raise PacktwinError(f"{folder}: has no batteries.csv, nor is it a bundled model's, with {parts[0]}/*.csv.")
    model = packtwin.load_model(folder.name)
    return [_fitted(model, packtwin.read_log(path), seed, part == "aged") for seed, (part, path) in enumerate(paths)]


def _own(values: Values, owner: str) -> dict[str, float]:
    return {name.partition(".")[2]: value for name, value in values.items() if name.startswith(f"{owner}.")}


def _unseen(battery: Battery) -> Trial:
    log, rated_ah = battery.log, battery.nameplate["capacity_ah"]
    sized = packtwin.load_model(battery.family).resized(series=int(battery.nameplate["series"]), capacity_ah=rated_ah)
    whole = case_of(log, log.soc_ref, np.arange(len(log)) >= len(log) / 2, sized)
    parts = [] if battery.own_scale else [*joins(battery)]
    firsts = [case_of(part, part.soc_ref, part.time_s > part.time_s[0] + SETTLING_S, sized) for part in parts]
    health, own_scale, build = battery.last_ah / rated_ah, battery.own_scale, getattr(build_families, battery.family)

    def trial(values: Values, number: int) -> float:
        model = build(build_families.TUNED | _own(values, "families"))
        prior = FAMILY_PRIOR._replace(**_own(values, "family"))
        found = whole.run(model, prior)
        capacity, low, high = 100 * found[-1, [Output.CAPACITY, Output.CAPACITY_LOW, Output.CAPACITY_HIGH]] / health
        loss = _CAPACITY * abs(capacity - 100) + _CAPACITY_INTERVAL * _interval_score(low, high, 100.0)
        loss += _soc_loss(found, whole.truth, own_scale)
        for first in (firsts[(number + 3 * k) % len(firsts)] for k in range(_JOINS * bool(firsts))):
            loss += _FIRST_HOURS / _JOINS * _soc_loss(first.run(model, prior), first.truth, False)
        return float(loss)

    return trial


def _fitted(model: Model, log: packtwin.Log, seed: int, aged: bool) -> Trial:
    cases = []
    for condition, sign in (("known", 0), ("field", 0), ("field", 1)):
        size = {"capacity_ah": model.capacity_ah, "series": model.series}
        for one in scoring.cases([log], condition, **size, seed=seed, first=sign):
            samples = replace(one.samples, cell_voltages_v=None)
            scored = samples.time_s > samples.time_s[0] + SETTLING_S
            cases.append((case_of(samples, log.soc_ref[-len(samples) :], scored, model), one.initial_soc))

    def trial(values: Values, _: int) -> float:
        losses = []
        for case, initial_soc in cases:
            found = case.run(model, FITTED_PRIOR._replace(**_own(values, "fitted")), initial_soc)
            if aged:  # its reference counts against the capacity that it had when new
                found[:, : Output.REGIME] = 1 - (1 - found[:, : Output.REGIME]) * found[:, [Output.CAPACITY]]
            losses.append(_soc_loss(found, case.truth, False))
        return float(np.mean(losses))

    return trial


def _soc_loss(found: Floats, truth: Floats, own_scale: bool) -> float:
    soc, low, high = found[:, : Output.REGIME].T
    if own_scale:
        error = np.abs(np.polyval(np.polyfit(soc, truth, 1), soc) - truth)
        return float(100 * np.mean(error + 0.5 * _INTERVAL * (high - low) / 2))
    error, ok = np.abs(soc - truth), np.maximum(soc - low, high - soc) < _OK_REACH
    score = _interval_score(low - REFERENCE_SLACK, high + REFERENCE_SLACK, truth)
    return float(100 * np.mean(error + _INTERVAL * score + _WRONG_OK * (ok & (error > _WRONG))))


def _interval_score(low: Floats, high: Floats, truth: Floats | float) -> Floats:
    """Half of Winkler's, which is least for the central 90 % of the truth's distribution."""
    return (high - low) / 2 + 10 * (np.maximum(low - truth, 0) + np.maximum(truth - high, 0))
