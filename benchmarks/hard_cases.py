"""The default filter on a slow logger and on an aged cell: `python -m benchmarks.hard_cases`, with $PACKTWIN_DATA."""

import os
from pathlib import Path

import packtwin
from estimator.evaluation import scoring
from estimator.evaluation.cases import outcomes

NAME = "panasonic-18650pf"


def figures(logs: list[packtwin.Log], *, since_full: bool = False) -> scoring.Figures:
    """In the `field` condition. An aged cell's reference counts the charge since full over the new cell's capacity."""
    model, found = packtwin.load_model(NAME), []
    for outcome in outcomes(logs, model, filters=["rbpf"], conditions=["field"]):
        estimates = outcome.estimates["rbpf"]
        share = estimates.capacity_ah / model.capacity_ah if since_full else 1.0
        soc, low, high = (1 - (1 - column) * share for column in (estimates.soc, estimates.soc_low, estimates.soc_high))
        found.append(scoring.score(outcome.case, soc, low, high))
    return scoring.overall(found)


if __name__ == "__main__":
    folder = Path(os.environ["PACKTWIN_DATA"], NAME)
    tests, aged = (
        [packtwin.read_log(path) for path in sorted(folder.glob(f"{part}/*.csv"))] for part in ("test", "aged")
    )
    print("one sample in five:", figures([log[::5] for log in tests]))
    print("aged:", figures(aged, since_full=True))
