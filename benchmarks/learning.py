"""How long Monte Carlo EM takes on data like the thesis's table 3.1. No peer learns this model."""

import time
from typing import Any

from benchmarks.row import Row
from benchmarks.table_3_1 import CAPACITY_AH, SERIES, simulate
from estimator.learning.catalogue import fit


def rows() -> list[Row]:
    _timed(200, regimes=2, iterations=2)  # compiles
    start_s, iterations = _timed(10_000, regimes=4, starts=1)
    auto_s, _ = _timed(3000, regimes="auto")
    return [
        Row(
            "`fit --method mcem --regimes 4`, 10,000 samples, 200 particles, one start",
            f"{start_s:.1f} s for {iterations} iterations",
        ),
        Row(
            "`fit --method mcem --regimes auto`, 3,000 samples, on all cores",
            f"{auto_s:.1f} s for 1 to 7 regimes",
        ),
    ]


def _timed(samples: int, **choices: Any) -> tuple[float, int]:
    log, began = simulate(0, samples), time.perf_counter()
    fitted = fit([log], capacity_ah=CAPACITY_AH, series=SERIES, method="mcem", particles=200, **choices)
    return time.perf_counter() - began, fitted.report["iterations"]
