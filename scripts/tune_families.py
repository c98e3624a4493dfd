"""Search for the figures of the families that are judgement: `python -m scripts.tune_families FOLDER...`.

The folders are those of `benchmarks.unseen`, and each counts the same. One figure at a time is scaled up and down,
and a change is kept only if it clearly lowers the loss. Copy the result into `FAMILY_PRIOR` and
scripts/build_families.py. The curves and their spread are not searched.
"""

import functools
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import packtwin
from benchmarks.unseen import Battery, batteries, mean, measure
from estimator.filters.circuit import prior
from estimator.pipeline import Pipeline
from scripts import build_families

STEP, LEAST_GAIN, SWEEPS, MOST_ROWS = 1.7, 0.01, 2, 40_000
OF_THE_PRIOR = (
    "tempering",
    "detail_soc",
    "knot_drift_per_charge",
    "overpotential_noise",
    "soc_drift_per_charge",
    "soc_drift",
    "poor_offset_sd",
    "good_offset_sd",
    "offset_drift",
    "growth_drift",
    "idle_s",
    "jump_rate",
)


def loss(sets: list[list[Battery]], figures: dict[str, float]) -> float:
    """Error and interval score, of the first hours and of the settled estimate, and broken promises."""
    prior.FAMILY_PRIOR = prior.FAMILY_PRIOR._replace(**{name: figures[name] for name in OF_THE_PRIOR})
    models = {model.name: model for model in (build_families.lfp(figures), build_families.nmc(figures))}

    def estimate(battery: Battery, log: packtwin.Log) -> packtwin.Estimates:
        return Pipeline(models[battery.family].resized(**battery.nameplate)).feed(log.samples())

    weights = {"mae": 2, "score": 0.5, "wrong_ok": 0.2, "first_mae": 1, "first_score": 0.25, "first_wrong_ok": 0.2}
    with ThreadPoolExecutor(2) as pool:
        found = [list(pool.map(functools.partial(measure, estimate=estimate), chosen)) for chosen in sets]
    return sum(weight * mean(one, name) for one in found for name, weight in weights.items()) / len(sets)


def main(folders: list[Path]) -> None:
    """Print each trial, and the figures at the end of each sweep."""
    sets = [
        [replace(one, log=one.log[-MOST_ROWS:]) for one in batteries(folder) if one.family != "other"]
        for folder in folders
    ]
    best = build_families.TUNED | {name: getattr(prior.FAMILY_PRIOR, name) for name in OF_THE_PRIOR}
    least = loss(sets, best)
    for _ in range(SWEEPS):
        for name in best:
            for factor in (STEP, 1 / STEP):
                trial = best | {name: float(f"{best[name] * factor:.2g}")}
                found = loss(sets, trial)
                print(f"{name} = {trial[name]:g}: {found:.2f}, against {least:.2f}", flush=True)
                if found < least * (1 - LEAST_GAIN):
                    best, least = trial, found
                    break
        print(best, flush=True)


if __name__ == "__main__":
    main([Path(folder) for folder in sys.argv[1:]] or sys.exit(__doc__))
