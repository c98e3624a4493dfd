"""Do several regimes beat one across temperatures? `python -m benchmarks.temperature_study $PACKTWIN_DATA`

Linear models learn from one Panasonic training drive at 10 °C and are scored at 0 to 25 °C, much as in the papers.
Then they learn from one at each of five temperatures, and are scored at all five.
Data: Phillip Kollmeyer, University of Wisconsin-Madison.

The paper's own data are not public. With the method `reference`, regimes make little difference from a known start: the
model then all but counts charge, and counted charge is what the reference is. The intervals are far too narrow
throughout, because the real voltage errors are correlated.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.thesis_study import print_table
from estimator.learning.catalogue import fit
from estimator.pipeline import Pipeline
from estimator.scoring import CONDITIONS, cases, overall, score
from twin.logs.log import Log
from twin.logs.reading.reader import read_log
from twin.models.model import Model

CAPACITY_AH = 2.997
TEMPERATURES = ("0c", "10c", "25c", "minus10c", "minus20c")


def _scored(model: Model, logs: Sequence[Log], condition: str) -> str:
    figures = []
    for case in cases(logs, condition, capacity_ah=CAPACITY_AH, series=1):
        found = Pipeline(model, initial_soc=case.initial_soc).feed(case.samples)
        figures.append(score(case, found.soc, found.soc_low, found.soc_high))
    whole = overall(figures)
    return f"{whole.mae:.2f}, {whole.worst:.1f}, {whole.coverage:.0f} %"


def compare(cell: Path, train_at: Sequence[str], test_at: Sequence[str], counts: Sequence[int]) -> None:
    """Print the mean error, the worst error and the coverage for each method, number of regimes and condition."""
    train = [read_log(cell / "train" / f"{name}-cycle1.csv") for name in train_at]
    test = [read_log(path) for name in sorted(test_at) for path in sorted(cell.glob(f"test/{name}-*.csv"))]
    rows: list[list[object]] = [["method", "regimes", "log likelihood a sample", *CONDITIONS]]
    for method in ("reference", "mcem"):
        for regimes in counts:
            fitted = fit(train, capacity_ah=CAPACITY_AH, kind="linear", method=method, regimes=regimes)
            fit_of_voltage = f"{fitted.log_likelihood / fitted.report['samples']:.2f}"
            rows.append([method, regimes, fit_of_voltage, *(_scored(fitted.model, test, name) for name in CONDITIONS)])
    print_table(rows)


if __name__ == "__main__":
    panasonic = Path(sys.argv[1], "panasonic-18650pf")
    compare(panasonic, ["10c"], ["0c", "10c", "25c"], (1, 4))
    compare(panasonic, TEMPERATURES, TEMPERATURES, (1, 2, 4, 7))
