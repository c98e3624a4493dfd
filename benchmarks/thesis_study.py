"""The thesis's simulated benchmark: `python -m benchmarks.thesis_study`.

The data are 500 samples from the three regimes of table 3.1, for each of ten seeds. The thesis gives no chain or
current, so here a regime stays with chance 0.95 and goes to each other with 0.025, the current is drawn every second,
evenly from 0 to 0.3, and the SoC starts at 100 %. A tolerance is about three standard errors for a regime of 80
samples. The SoC's variance is not identified, as its effect on the voltage is a twentieth of the noise, and the gains
hardly are.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks.table_3_1 import (
    CAPACITY_AH,
    QUANTITIES,
    SERIES,
    START_SOC,
    TOLERANCES,
    TRUTH,
    identifiable,
    simulate,
)
from estimator.filters.base import Output
from estimator.filters.catalogue import make_filter
from estimator.learning.catalogue import fit
from estimator.learning.reference import prepare
from estimator.learning.selection import CRITERIA
from estimator.learning.task import Fitted

SEEDS = range(10)
METHODS = ("mcem", "mcem-map", "gibbs")


def print_table(rows: Sequence[Sequence[object]]) -> None:
    """As Markdown, with the first row for a heading."""
    for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def _fit(seed: int, **choices: Any) -> Fitted:
    return fit([simulate(seed)], capacity_ah=CAPACITY_AH, series=SERIES, seed=seed, **choices)


def _criteria() -> None:
    choices = [_fit(seed, method="mcem", regimes="auto", criterion="cv").report["choices"] for seed in SEEDS]
    counts = {name: Counter(choice[name] for choice in choices) for name in CRITERIA}
    print_table(
        [["regimes chosen", *range(1, 8)], *([name, *(counts[name][k] for k in range(1, 8))] for name in counts)]
    )


def _recovery() -> None:
    fits = {method: [_fit(seed, method=method, regimes=3) for seed in SEEDS] for method in METHODS}
    truth = identifiable(TRUTH)
    errors = {method: np.abs([identifiable(found.model) - truth for found in fits[method]]) for method in METHODS}
    rows: list[list[object]] = [["quantity", "truth", "tolerance", *METHODS]]
    for row, name in enumerate(QUANTITIES):
        found = [
            f"{_three(np.median(error, axis=0), 2)} ({(error <= TOLERANCES[row]).sum()}/{error.size})"
            for error in (errors[method][:, row] for method in METHODS)
        ]
        rows.append([name, _three(truth[row], 3), _three(TOLERANCES[row], 2), *found])
    print_table(rows)

    held: dict[str, list[bool]] = {}
    for row in (row for fitted in fits["gibbs"] for row in fitted.report["posterior"]):
        name, _, entered = row["parameter"].partition("_to_")
        true = getattr(TRUTH, name)[(row["regime"], int(entered)) if entered else row["regime"]]
        held.setdefault(name, []).append(row["low"] <= true <= row["high"])
    print_table([["90 % interval of", *held], ["held the truth", *(f"{sum(hit)}/{len(hit)}" for hit in held.values())]])
    print(f"gibbs reported convergence for {sum(found.report['converged'] for found in fits['gibbs'])} seeds.\n")


def _three(values: Sequence[float], digits: int) -> str:
    return ", ".join(f"{value:.{digits}g}" for value in values)


def soc_error(particles: int, seed: int, initial_soc: float | None) -> float:
    """The true model's root-mean-square error in points, over the last 400 samples."""
    trace = prepare([simulate(seed)], capacity_ah=CAPACITY_AH, series=SERIES).traces[0]
    outputs = np.empty((len(trace), len(Output)))
    make_filter("rbpf", TRUTH, initial_soc=initial_soc, particles=particles, seed=seed).run(trace.inputs(), outputs)
    return 100 * float(np.sqrt(np.mean((outputs[:, Output.SOC] - trace.soc)[100:] ** 2)))


def _particles() -> None:
    counts = (1, 3, 10, 100, 500)
    rows = [
        [name, *(f"{np.mean([soc_error(count, seed, start) for seed in range(100)]):.3f}" for count in counts)]
        for name, start in (("known start", START_SOC), ("unknown start", None))
    ]
    print_table([["particles", *counts], *rows])


if __name__ == "__main__":
    _particles()
    _criteria()
    _recovery()
