"""The table of accuracy against instructions, on the Panasonic cell's test drives in the `field` condition."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

import packtwin
from benchmarks.firmware.drives import CELL, arguments_of
from benchmarks.firmware.emulating import HERE, Image
from benchmarks.unseen import Battery
from estimator import scoring
from estimator.filters.firmware.budget import plan
from estimator.filters.firmware.parameters import parameters_of
from estimator.filters.firmware.sources import sources
from estimator.filters.firmware.targets import DEFAULT_TARGET, TARGETS
from estimator.filters.firmware.tuning import FITTED

_PARTICLES = (3, 6, 12)
_SOFT_EVERY = 7  # without floating point the emulator is slow, so it counts one case in so many


def field_cases(data: Path, name: str, condition: str = "field") -> list[scoring.Case]:
    """Of a bundled model's test logs."""
    model = packtwin.load_model(name)
    logs = [packtwin.read_log(path) for path in sorted(data.glob(f"{name}/test/*.csv"))]
    return [*scoring.cases(logs, condition, capacity_ah=model.capacity_ah, series=model.series)]


def with_firmware(battery: Battery, log: packtwin.Log) -> packtwin.Estimates:
    """For `benchmarks.unseen`."""
    return packtwin.estimate(log, battery.family, filter="firmware", **battery.nameplate)


def figures_of(cases: Sequence[scoring.Case], results: np.ndarray) -> scoring.Figures:
    """From the results of all the cases, one after another."""
    pieces = np.split(results, np.cumsum([len(case.samples) for case in cases])[:-1])
    return scoring.overall(
        [
            scoring.score(case, own["soc"], own["soc_low"], own["soc_high"])
            for case, own in zip(cases, pieces, strict=True)
        ]
    )


def table(folder: Path, data: Path) -> Iterator[str]:
    """Its lines. Every target gives the same estimates for the same files, so those come from the quickest."""
    model, cases = packtwin.load_model(CELL), field_cases(data, CELL)
    drives = [arguments_of(case.samples) for case in cases]
    tangent = FITTED._replace(tuning=FITTED.tuning._replace(chord=0.0, bend=0.0))  # for the peer
    yield "| target | filter | error | held | mean call | worst call |\n|---|---|--:|--:|--:|--:|"
    for target in TARGETS:
        rows = [
            (f"{n} particles", parameters_of(model, n, plan(model, target, particles=n).jobs_per_call), None)
            for n in _PARTICLES
        ]
        for name, parameters, peer in [
            *rows,
            ("extended Kalman", parameters_of(model, 3, 1, tangent), HERE / "kalman.c"),
        ]:
            files = sources(model, parameters)
            run = Image(folder, files, DEFAULT_TARGET, peer).run(drives)
            found, counts = figures_of(cases, run.results), run.instructions
            if target != DEFAULT_TARGET:
                counted = drives[:: _SOFT_EVERY if target == "cortex-m0" else 1]
                counts = Image(folder, files, target, peer).run(counted).instructions
            mean, worst = np.round([counts.mean(), counts.max()], -2)
            yield f"| `{target}` | {name} | {found.mae:.2f} | {found.coverage:.0f} % | {mean:,.0f} | {worst:,.0f} |"
