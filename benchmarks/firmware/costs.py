"""Count what `estimator/filters/firmware/budget.py` plans by."""

import json
import re
import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from benchmarks.firmware.drives import drive, eventful, models
from benchmarks.firmware.emulating import Image
from estimator.filters.firmware import budget
from estimator.filters.firmware.parameters import FEWEST_PARTICLES, MOST_PARTICLES, STATES, parameters_of
from estimator.filters.firmware.sources import sources
from estimator.filters.firmware.targets import TARGETS
from twin.models.model import Model

_SEEDS = range(2)
_LINEAR_ROWS = 300  # it corrects at each sample, so it soon shows all that it can do


def count(folder: Path, target: str, model: Model, particles: int) -> Mapping[str, int]:
    """The worst call with no job, what one job adds, and the worst with them all; and the means of a drive."""
    worst, mean, stack_bytes = {}, {}, 0
    rows = _LINEAR_ROWS if model.kind == "linear" else None
    usual, others = drive()[:rows], [eventful(seed)[:rows] for seed in _SEEDS]
    for jobs in (0, 1, budget.ALL_JOBS):
        parameters = parameters_of(model, particles, jobs)
        image = Image(folder, sources(model, parameters), target)
        run = image.run([usual, *others])
        mean[jobs] = run.instructions[: len(usual)].mean()
        worst[jobs], stack_bytes = run.instructions.max(), max(stack_bytes, run.results["stack_bytes"].max())
    found = {
        "no_job": worst[0],
        "one_job": worst[1] - worst[0],
        "all_jobs": worst[budget.ALL_JOBS],
        "mean_count": mean[0],
        "mean_correction": (mean[budget.ALL_JOBS] - mean[0]) * parameters.numbers["window_s"],
        "state_bytes": run.results["state_bytes"][0],
        "stack_bytes": stack_bytes,
        "code_bytes": image.flash_bytes() - parameters.table_bytes,
    }
    return {name: int(np.ceil(value)) for name, value in found.items()}


def write_costs(folder: Path) -> None:
    """Each figure is a list for the fewest and the most particles, of a list for each size of model."""
    costs: dict[str, dict[str, object]] = {target: {} for target in TARGETS}
    for target, variant in ((target, variant) for target in TARGETS for variant in STATES):
        print(f"Counting {variant} on {target}", file=sys.stderr)
        pair = models(variant)
        found = [[count(folder, target, model, n) for model in pair] for n in (FEWEST_PARTICLES, MOST_PARTICLES)]
        figures = {name: [[one[name] for one in row] for row in found] for name in found[0][0]}
        costs[target][variant] = {"sizes": [*map(budget.size_of, pair)]} | figures
    text = re.sub(r"\n {4,}(?=[\[\d])|\n +(?=\])", "", json.dumps(costs, indent=1))
    Path(budget.__file__).with_name("costs.json").write_text(re.sub(r",(?=[\[\d])", ", ", text) + "\n")
