"""The default filter on a slow logger and on an aged cell: `python -m benchmarks.hard_cases`, with $PACKTWIN_DATA."""

import os
from dataclasses import replace
from pathlib import Path

import packtwin
from estimator import scoring
from estimator.evaluation.cases import outcomes

NAME = "panasonic-18650pf"


def on_new_scale(found: packtwin.Estimates, new_ah: float) -> packtwin.Estimates:
    """As an aged cell's reference is: one less the charge drawn since full, over the new cell's capacity."""
    share = found.capacity_ah / new_ah
    return replace(found, **{name: 1 - (1 - getattr(found, name)) * share for name in ("soc", "soc_low", "soc_high")})


def figures(logs: list[packtwin.Log], *, since_full: bool = False) -> scoring.Figures:
    """In the `field` condition."""
    model, found = packtwin.load_model(NAME), []
    for outcome in outcomes(logs, model, filters=["rbpf"], conditions=["field"]):
        own = on_new_scale(outcome.estimates["rbpf"], model.capacity_ah) if since_full else outcome.estimates["rbpf"]
        found.append(scoring.score(outcome.case, own.soc, own.soc_low, own.soc_high))
    return scoring.overall(found)


if __name__ == "__main__":
    folder = Path(os.environ["PACKTWIN_DATA"], NAME)
    tests, aged = (
        [packtwin.read_log(path) for path in sorted(folder.glob(f"{part}/*.csv"))] for part in ("test", "aged")
    )
    print("one sample in five:", figures([log[::5] for log in tests]))
    print("aged:", figures(aged, since_full=True))
