"""Test the estimator's tuned constants, or search for better ones.

    python -m scripts.tune ablate FOLDER... [--only RULE...]
    python -m scripts.tune search FOLDER... [--only CONSTANT...]

`ablate` switches off each rule of scripts/rules.py in turn, and prints what that does to each folder's loss. A rule
that costs nothing anywhere can go, unless a test shows a case that the folders lack. `search` scales one constant at
a time up and down, and keeps what clearly lowers the mean loss. Copy its result into the source.
scripts/dials.py says how constants are named.

A folder is one of `benchmarks.unseen`, estimated with the families, or the data of a bundled model under its name.
Of that, `ablate` scores `test/` and any `aged/`, and `search` scores `train/`, so that nothing is searched for on the
test logs. Each is also scored as a slow logger would have written it.

The constants in the source did not come from this script. The families' began with a search like this one, and were
finished by trial. Each module says which data its own were tuned on.
"""

import argparse
import functools
import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean

import numpy as np

import packtwin
from benchmarks.hard_cases import on_new_scale
from benchmarks.unseen import Battery, batteries, compare, mean, measure
from estimator.evaluation.cases import outcomes
from estimator.evaluation.scoring import SETTLING_S
from estimator.learning.online import refitting  # noqa: F401  It is imported late in use, and has constants too
from packtwin.terminal import progress_bar
from scripts import build_families
from scripts.dials import Turn, dials, value_of
from scripts.rules import RULES, Rule
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.models.model_file import bundled_names
from twin.progress import Progress

STEP, SWEEPS = 1.7, 2
SEEDS = 8
"""For a bundled model, whose few logs give a loss that can move by a third with the seed. Other folders get one."""
CLEAR = 0.01
"""The share of a loss by which it must change to count. The table's first row shows what chance alone does."""
WEIGHTS = {"mae": 2, "score": 0.5, "wrong_ok": 0.2, "capacity": 0.2}
FIRST_WEIGHTS = {"first_mae": 1, "first_score": 0.25, "first_wrong_ok": 0.2}
"""Of the figures of `benchmarks.unseen`, for the settled estimate and for the first hours."""
_PARTS = {"ablate": ("test", "aged"), "search": ("train",)}
_SLOW_LOGGER = 5  # keeps one sample in so many
SEARCHED = [
    *(f"families.{key}" for key in build_families.TUNED),
    *(f"family.{key}" for key in ("tempering", "detail_soc", "overpotential_noise", "idle_s", "jump_rate")),
    *(f"family.{key}" for key in ("poor_offset_sd", "good_offset_sd", "soc_drift", "offset_drift", "growth_drift")),
]


@dataclass(frozen=True)
class DataSet:
    """A folder of logs. `loss` takes the filter's seed."""

    name: str
    of_families: bool
    loss: Callable[[int], float]

    def losses(self, first_seed: int = 0) -> Floats:
        """With as many seeds as this kind of folder needs."""
        return np.array([self.loss(first_seed + seed) for seed in range(1 if self.of_families else SEEDS)])


def data_sets(folder: Path, parts: Sequence[str], rows: int | None) -> list[DataSet]:
    """Read a folder. Raises PacktwinError if it is of neither kind.

    Args:
        folder: With a `batteries.csv`, or named as a bundled model is.
        parts: Of the second kind, the subfolders to read. It must have the first.
        rows: Of the first kind, how many of each log's last rows to keep. None keeps all.
    """
    if (folder / "batteries.csv").is_file():
        chosen = [replace(one, log=one.log[-rows:]) if rows else one for one in batteries(folder)]
        return [DataSet(folder.name, True, functools.partial(_family_loss, chosen))]
    name, found = folder.name, {part: sorted(folder.glob(f"{part}/*.csv")) for part in parts}
    if name not in bundled_names() or not found[parts[0]]:
        raise PacktwinError(f"{folder}: has no batteries.csv, nor is it a bundled model's, with {parts[0]}/*.csv.")
    logs = {part: [packtwin.read_log(path) for path in paths] for part, paths in found.items() if paths}
    logs["slow"] = [log[::_SLOW_LOGGER] for log in logs[parts[0]]]
    return [
        DataSet(f"{name} {part}", False, functools.partial(_fitted_loss, name, own, aged=part == "aged"))
        for part, own in logs.items()
    ]


def _family_loss(chosen: list[Battery], seed: int) -> float:
    families = _families(tuple(build_families.TUNED.items()))

    def estimate(battery: Battery, log: packtwin.Log) -> packtwin.Estimates:
        return packtwin.estimate(log, families[battery.family], **battery.nameplate, seed=seed)

    return _weighted([measure(battery, estimate) for battery in chosen])


@functools.lru_cache(1)
def _families(tuned: tuple[tuple[str, float], ...]) -> dict[str, packtwin.Model]:
    builders = build_families.lfp, build_families.nmc, build_families.other
    return {build.__name__: build(dict(tuned)) for build in builders}


def _fitted_loss(name: str, logs: list[packtwin.Log], seed: int, *, aged: bool) -> float:
    model, found = packtwin.load_model(name), []
    for one in outcomes(logs, model, filters=["rbpf"], conditions=["known", "field"], seed=seed):
        time_s, estimates = one.case.samples.time_s, one.estimates["rbpf"]
        log = logs[one.case.log][-len(time_s) :]
        estimates = on_new_scale(estimates, model.capacity_ah) if aged else estimates
        found.append(compare(log, estimates, time_s > time_s[0] + SETTLING_S, own_scale=False))
    return _weighted(found)


def _weighted(found: list[dict[str, float]]) -> float:
    weights = WEIGHTS | FIRST_WEIGHTS
    return sum(weight * mean(found, name) for name, weight in weights.items() if any(name in one for one in found))


def ablate(sets: Sequence[DataSet], rules: Mapping[str, Rule], turn: Turn, progress: Progress) -> Iterator[str]:
    """The lines of a table of each loss's change in per cent. A rule's row ends at the first set that needs it."""
    progress("The losses as they are", 0.0)
    losses = [one.losses() for one in sets]
    yield f"| without | {' | '.join(one.name for one in sets)} | |\n|---|{'--:|' * len(sets)}---|"
    chance = (_change(one.losses(first_seed=SEEDS), before)[0] for one, before in zip(sets, losses, strict=True))
    yield f"| nothing, with other seeds | {' | '.join(f'{100 * change:+.1f}' for change in chance)} | |"
    for done, (name, rule) in enumerate(rules.items()):
        progress("Switching rules off", done / len(rules))
        turn(rule.off)
        cells, needed = [], False
        for one, before in zip(sets, losses, strict=True):
            if needed or one.of_families not in rule.applies:
                cells.append("")
                continue
            change, error = _change(one.losses(), before)
            cells.append(f"{100 * change:+.1f}" if change else "same")
            needed = not change <= max(CLEAR, 2 * error)  # as it is if the loss is NaN
        yield f"| {name} | {' | '.join(cells)} | {'needed' if needed else 'free' if any(cells) else 'not tried'} |"


def _change(after: Floats, before: Floats) -> tuple[float, float]:
    """The mean change of a loss as a share of it, seed by seed, and the standard error of that mean."""
    changes = (after - before) / before.mean()
    return float(changes.mean()), float(changes.std() / math.sqrt(max(len(changes) - 1, 1)))


def search(sets: Sequence[DataSet], names: Sequence[str], turn: Turn, progress: Progress) -> Iterator[str]:
    """A line for each trial of a coordinate search, and the best values at the end of each sweep."""
    best, least = {name: value_of(name) for name in names}, fmean(one.losses().mean() for one in sets)
    for sweep in range(SWEEPS):
        for done, name in enumerate(names):
            progress(f"Sweep {sweep + 1} of {SWEEPS}", done / len(names))
            for factor in (STEP, 1 / STEP):
                turn(trial := best | {name: float(f"{best[name] * factor:.2g}")})
                loss = fmean(one.losses().mean() for one in sets)
                yield f"{name} = {trial[name]:g}: {loss:.3f}, against {least:.3f}"
                if loss < least * (1 - CLEAR):
                    best, least = trial, loss
                    break
        yield "best: " + ", ".join(f"{name} = {value:g}" for name, value in best.items())


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the table, or the trials."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", choices=_PARTS)
    parser.add_argument("folders", nargs="+", type=Path, help="for `ablate`, put the smallest first")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="these rules, or these constants")
    parser.add_argument("--rows", type=int, help="to save time, only so many last rows of each unseen battery")
    options = parser.parse_args(arguments)
    if options.job == "search":
        names = options.only or SEARCHED
        job = functools.partial(search, names=names)
    else:
        if unknown := set(options.only or ()) - set(RULES):
            parser.error(f"scripts/rules.py has no rule {', '.join(sorted(unknown))}.")
        rules = {name: RULES[name] for name in options.only or RULES}
        names, job = [name for rule in rules.values() for name in rule.off], functools.partial(ablate, rules=rules)
    try:
        with dials(names) as turn, progress_bar() as progress:
            sets = [one for folder in options.folders for one in data_sets(folder, _PARTS[options.job], options.rows)]
            for line in job(sets, turn=turn, progress=progress):
                print(line, flush=True)
    except PacktwinError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
