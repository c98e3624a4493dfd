"""A plain BMS on the logs of `benchmarks.unseen`, with the same sensor: `python -m benchmarks.plain_bms FOLDER...`.

It is told the true start, counts charge on the rated capacity, and goes back to 100 % whenever the voltage is above
the `full_v` of batteries.csv with under C/20 flowing. Like packtwin, it is scored on each log's second half.
"""

import csv
import sys
from pathlib import Path

import numpy as np

from benchmarks.unseen import GAP_S, batteries
from packtwin import Log

TAIL_C_RATE = 0.05


def full_voltages(folder: Path) -> dict[str, float]:
    """By the battery's name."""
    with (folder / "batteries.csv").open() as file:
        return {row["name"]: float(row["full_v"]) for row in csv.DictReader(file)}


def plain_bms(log: Log, capacity_ah: float, full_v: float) -> np.ndarray:
    """Its SoC after each sample. Nothing is counted across a gap."""
    c_rate = log.current_a / capacity_ah
    is_full = (log.voltage_v > full_v) & (np.abs(c_rate) < TAIL_C_RATE)
    charges = np.where(log.dt_s < GAP_S, c_rate * log.dt_s / 3600, 0.0)
    socs, soc = np.empty(len(log)), log.soc_ref[0]
    for row, charge in enumerate(charges):
        socs[row] = soc = 1.0 if is_full[row] else min(1.0, max(0.0, soc + charge))
    return socs


def main(folders: list[Path]) -> None:
    """Print each battery's mean error in points, and their mean without the family `other`."""
    for folder in folders:
        full_v, known = full_voltages(folder), []
        for battery in batteries(folder):
            log = battery.log
            late = slice((len(log) + 1) // 2, None)
            soc, truth = plain_bms(log, battery.nameplate["capacity_ah"], full_v[battery.name])[late], log.soc_ref[late]
            if battery.own_scale:
                soc = np.polynomial.Polynomial.fit(soc, truth, 1)(soc)
            error = 100 * np.abs(soc - truth).mean()
            print(f"{battery.name:16}{error:5.1f}")
            known += [error] * (battery.family != "other")
        print(f"{'mean':16}{np.mean(known):5.1f}")


if __name__ == "__main__":
    main([Path(folder) for folder in sys.argv[1:]] or sys.exit(__doc__))
