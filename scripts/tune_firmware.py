"""Fit the constants of estimator/filters/firmware/tuning.py.

    python -m scripts.tune_firmware fitted|linear DATA/panasonic-18650pf DATA/a123-lfp DATA/bmw-i3-pack
    python -m scripts.tune_firmware family FOLDER...

For a fitted model, each half of `train/` is scored with a model that was fitted on the other half, and `aged/` with the
bundled one. `test/` is never read. For a family, a folder is one of `benchmarks.unseen`. The search is an evolution
strategy that is drawn back towards the constants in the source. Copy its result there.
"""

import argparse
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import packtwin
from benchmarks.unseen import REFERENCE_SLACK, SETTLING_S, batteries, joins
from estimator import scoring
from estimator.filters.firmware import tuning
from estimator.filters.firmware.hosting import Gauge, Result
from estimator.filters.firmware.parameters import parameters_of, variant_of
from estimator.filters.firmware.tuning import Assumptions, Prior, Tuning
from scripts.trials import Case, case_of
from scripts.tune import moved
from twin.arrays import Floats
from twin.models.model import Model

_PARTICLES = {"fitted": 12, "family": 6, "linear": 10}
_INTERVAL, _MISS, _CAPACITY = 0.3, 15.0, 0.05  # weights in the loss. A miss costs more than in Winkler's score
_PAIRS, _BATCH, _STEP, _RATE, _PULL = 24, 6, 0.25, 0.25, 0.015
_SHARES = ("chance", "carry", "tempering", "pace", "hold")  # the endings of constants that lie from 0 to 1
_FIXED = (
    "capacity",
    "capacity_sd",
    "most_capacity",
    "resistance",
    "near",
    "full_sd",
    "lost_chance",
    "sensor_v",
    "parked_walk",
    "drain_sd",
    "offset_walk",
)
"""These are facts, or are set for events that the logs hardly have."""


@dataclass(frozen=True, eq=False)
class Trial:
    """Some cases of one battery, each with its weight and the SoC that it is told."""

    model: Model
    cases: list[tuple[Case, float, float | None]]
    slack: float = 0.0
    health: float | None = None
    aged: bool = False

    def figures(self, assumed: Assumptions) -> Floats:
        """For each case: the loss, the error and the half width in points, and how often the interval held."""
        variant, found = variant_of(self.model), []
        parameters = parameters_of(self.model, _PARTICLES[variant], 1000, assumed)
        for case, weight, told in self.cases:
            gauge = Gauge(variant, parameters)
            if told is not None:
                gauge.set_soc(told, 0.003)
            results = gauge.run(case.rows[:, :4] * [1, self.model.capacity_ah, self.model.series, 1])[case.scored]
            socs, capacity = results[:, : Result.REGIME].T, results[:, Result.CAPACITY]
            soc, low, high = 1 - (1 - socs) * capacity if self.aged else socs  # its reference is of the new cell
            missed = np.maximum(low - self.slack - case.truth, 0) + np.maximum(case.truth - high - self.slack, 0)
            error, reach = np.abs(soc - case.truth).mean(), (high - low).mean() / 2
            loss = error + _INTERVAL * (reach + _MISS * missed.mean())
            loss += _CAPACITY * abs(capacity[-1] / self.health - 1) if self.health and weight == 1 else 0.0
            found.append([weight * loss, error, reach, (missed == 0).mean()])
        return 100 * np.array(found)


def fitted_trials(folder: Path, kind: str) -> Iterator[Trial]:
    """A trial for each log."""
    bundled = packtwin.load_model(folder.name)
    size = {"capacity_ah": bundled.capacity_ah, "series": bundled.series}
    train, aged, slow = (
        [packtwin.read_log(path) for path in sorted(folder.glob(pattern))]
        for pattern in ("train/*.csv", "aged/*.csv", "ocv*.csv")
    )
    groups = [(bundled, aged, True)] if kind == "circuit" else []
    if len(train) < 4:  # too few to halve
        groups += [(bundled if kind == "circuit" else packtwin.fit(train, kind=kind, **size), train, False)]
    else:
        for half in (0, 1):
            model = packtwin.fit(train[half::2], ocv=slow if kind == "circuit" else (), kind=kind, **size)
            groups += [(model, train[1 - half :: 2], False)]
    for model, logs, is_aged in groups:
        for seed, log in enumerate(logs):
            cases = []
            for condition, sign in (("known", 0), ("cold", 0), ("field", 0), ("field", 1)):
                for one in scoring.cases([log], condition, **size, seed=seed, first=sign):
                    scored = one.samples.time_s > one.samples.time_s[0] + SETTLING_S
                    cases.append((case_of(one.samples, one.soc_ref, scored, model), 1.0, one.initial_soc))
            if cases:
                yield Trial(model, cases, aged=is_aged)


def family_trials(folder: Path) -> Iterator[Trial]:
    """A trial for each battery of a known chemistry that has a true reference."""
    for battery in batteries(folder):
        if battery.family != "other" and not battery.own_scale:
            log, rated_ah = battery.log, battery.nameplate["capacity_ah"]
            model = packtwin.load_model(battery.family)
            model = model.resized(series=int(battery.nameplate["series"]), capacity_ah=rated_ah)
            cases = [(case_of(log, log.soc_ref, np.arange(len(log)) >= len(log) / 2, model), 1.0, None)]
            for part in [*joins(battery)][::2]:
                cases.append((case_of(part, part.soc_ref, part.time_s > part.time_s[0] + SETTLING_S, model), 0.1, None))
            yield Trial(model, cases, REFERENCE_SLACK, battery.last_ah / rated_ah)


def search(folders: Sequence[Sequence[Trial]], start: Assumptions, rounds: int) -> Iterator[Assumptions]:
    """The best constants so far, after each round."""
    first = start.tuning._asdict() | start.prior._asdict()
    names = [name for name, value in first.items() if value and name not in _FIXED]
    random, steps, averaged = np.random.default_rng(0), np.zeros(len(names)), np.zeros(len(names))

    def at(place: Floats) -> Assumptions:
        values = dict(first)
        for name, step in zip(names, place.tolist(), strict=True):
            values[name] = float(f"{moved(first[name], step, name.endswith(_SHARES)):.3g}")
        return Assumptions(*(kind(*(values[name] for name in kind._fields)) for kind in (Tuning, Prior)))

    for done in range(rounds):
        ways, changes = random.choice([-1.0, 1.0], (_PAIRS, len(names))), np.zeros(_PAIRS)
        for pair, way in enumerate(ways):
            up, down = at(steps + _STEP * way), at(steps - _STEP * way)
            for drawn in range(_BATCH):
                folder = folders[drawn % len(folders)]
                trial = folder[random.integers(len(folder))]
                one, other = (trial.figures(assumed)[:, 0].sum() for assumed in (up, down))
                changes[pair] += (one - other) / (one + other)
        slopes = (changes @ ways) / (_PAIRS * (np.sqrt(np.mean(changes**2)) + 1e-9))
        steps -= (_RATE * slopes + _PULL * steps) / math.sqrt(1 + done / 20)
        averaged += max(0.15, 1 / (done + 1)) * (steps - averaged)
        yield at(averaged)


def main() -> None:
    """Print the constants after each round."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("variant", choices=_PARTICLES)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--rounds", type=int, default=40)
    options = parser.parse_args()
    kind = "linear" if options.variant == "linear" else "circuit"
    folders = [
        [*(family_trials(folder) if options.variant == "family" else fitted_trials(folder, kind))]
        for folder in options.folders
    ]
    for assumed in search(folders, getattr(tuning, options.variant.upper()), options.rounds):
        print(assumed, flush=True)


if __name__ == "__main__":
    main()
