"""Accuracy on batteries that packtwin was never fitted on: `python -m benchmarks.unseen FOLDER...`.

A folder has a log for each battery, with its `soc_ref`, and `batteries.csv`. docs/accuracy.md describes both, and
the figures. The estimator is told a battery's family and rated size, and nothing else.

The folder has a log with `soc_ref` for each battery, and a `batteries.csv` with `name`, `family`, `series`, `rated_ah`,
`last_ah` (the true capacity at the end), `full_v`, `empty_v` and `reference` (`lab`, `bms` or `simulated`). No logs are
in this repository.
"""

import csv
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import packtwin

FIGURES = ("mae", "held", "half_width", "wrong_ok")
JOINS, JOIN_CHARGE, SETTLING_S, GAP_S = 8, 0.5, 300.0, 900.0
REFERENCE_SLACK = 0.0025


@dataclass(frozen=True)
class Battery:
    """A log, what its owner knows, and the capacity that it really had at the end."""

    name: str
    log: packtwin.Log
    family: str
    nameplate: dict[str, float]
    last_ah: float
    own_scale: bool
    """Whether the reference is a vehicle's BMS, whose 0 and 100 % are its own."""


Estimating = Callable[[Battery, packtwin.Log], packtwin.Estimates]


def batteries(folder: Path) -> Iterator[Battery]:
    """A laboratory's current is given the faults of a cheap sensor."""
    with (folder / "batteries.csv").open() as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        log, series, rated_ah = (
            packtwin.read_log(folder / f"{row['name']}.csv"),
            int(row["series"]),
            float(row["rated_ah"]),
        )
        if row["reference"] == "lab":
            noise, side = np.random.default_rng(0), len(log) % 2 * 2 - 1
            current_a = (1 + 0.01 * side) * log.current_a + rated_ah * noise.normal(0.003 * side, 0.001, len(log))
            log = replace(log, current_a=current_a, voltage_v=log.voltage_v + series * noise.normal(0, 0.001, len(log)))
        nameplate = {"series": series, "capacity_ah": rated_ah}
        if row["family"] == "other":
            nameplate |= {name: float(row[name]) for name in ("full_v", "empty_v")}
        yield Battery(row["name"], log, row["family"], nameplate, float(row["last_ah"]), row["reference"] == "bms")


def with_defaults(battery: Battery, log: packtwin.Log) -> packtwin.Estimates:
    """As a user would run it."""
    return packtwin.estimate(log, battery.family, **battery.nameplate)


def compare(log: packtwin.Log, found: packtwin.Estimates, rows: np.ndarray, own_scale: bool) -> dict[str, float]:
    """In points of SoC, and per cent of the rows. `score` is the interval score, which rewards an honest width."""
    truth, soc, low, high = log.soc_ref[rows], found.soc[rows], found.soc_low[rows], found.soc_high[rows]
    if own_scale:
        fitted = np.polynomial.Polynomial.fit(soc, truth, 1)
        return {"mae": 100 * np.abs(fitted(soc) - truth).mean(), "half_width": 50 * (high - low).mean()}
    outside = np.maximum(low - truth, truth - high).clip(0)
    return {
        "mae": 100 * np.abs(soc - truth).mean(),
        "held": 100 * (outside <= REFERENCE_SLACK).mean(),
        "half_width": 50 * (high - low).mean(),
        "wrong_ok": 100 * ((np.abs(soc - truth) > 0.05) & (found.status[rows] == "ok")).mean(),
        "score": 50 * (high - low + 20 * outside).mean(),
    }


def joins(battery: Battery) -> Iterator[packtwin.Log]:
    """The parts of its log that stand for an estimator's first hours."""
    log = battery.log
    passed = np.cumsum(np.abs(log.current_a) * log.dt_s * (log.dt_s < GAP_S)) / 3600 / battery.nameplate["capacity_ah"]
    for start in (np.arange(JOINS) + 0.3) / JOINS * passed[-1]:
        part = log[slice(*np.searchsorted(passed, [start, start + JOIN_CHARGE]))]
        if len(part) and (part.time_s > part.time_s[0] + SETTLING_S).sum() >= 10:
            yield part


def measure(battery: Battery, estimate: Estimating = with_defaults) -> dict[str, float]:
    """The figures of the log's second half, and with `first_` those of its first hours from several places."""
    log, whole = battery.log, estimate(battery, battery.log)
    figures = compare(log, whole, np.arange(len(log)) >= len(log) / 2, battery.own_scale)
    figures["capacity"] = 100 * (whole.capacity_ah[-1] / battery.last_ah - 1)
    if battery.own_scale:
        return figures
    firsts = [
        compare(part, estimate(battery, part), part.time_s > part.time_s[0] + SETTLING_S, False)
        for part in joins(battery)
    ]
    return figures | {f"first_{name}": np.mean([first[name] for first in firsts]) for name in firsts[0]}


def mean(found: list[dict[str, float]], name: str) -> float:
    """Of the sizes of a figure, over the batteries that have it."""
    return float(np.mean([abs(figures[name]) for figures in found if name in figures]))


def tenth(found: list[dict[str, float]], name: str) -> float:
    """The figure that the worst tenth of the batteries fall short of."""
    sizes = [abs(figures[name]) for figures in found if name in figures]
    return float(np.quantile(sizes, 0.1 if name.endswith("held") else 0.9))


def main(folders: list[Path], estimate: Estimating = with_defaults) -> None:
    """Print a table for each folder. Its mean leaves out the family `other`."""
    names = [*(f"first_{name}" for name in FIGURES), *FIGURES, "capacity"]
    for folder in folders:
        print(f"\n| {folder.name} | {' | '.join(names)} |\n|---|{'--:|' * len(names)}")
        chosen, known = list(batteries(folder)), []
        with ThreadPoolExecutor(2) as pool:
            for battery, figures in zip(chosen, pool.map(lambda one: measure(one, estimate), chosen), strict=True):
                cells = (f"{figures[name]:.1f}" if name in figures else "" for name in names)
                print(f"| {battery.name} | {' | '.join(cells)} |", flush=True)
                known += [figures] * (battery.family != "other")
        print(f"| mean | {' | '.join(f'{mean(known, name):.1f}' for name in names)} |")
        if len(known) >= 10:
            print(f"| worst tenth | {' | '.join(f'{tenth(known, name):.1f}' for name in names)} |")


if __name__ == "__main__":
    main([Path(folder) for folder in sys.argv[1:]] or sys.exit(__doc__))
