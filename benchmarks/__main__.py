"""Run the benchmarks and print their table: `python -m benchmarks [NAME...]`. Run nothing else meanwhile."""

import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

from benchmarks.row import measure

NAMES = (
    "linear_filter",
    "circuit_filter",
    "simulator",
    "estimates",
    "node_speed",
    "node_deadlines",
    "node_learning",
    "node_memory",
    "files",
    "learning",
    "online",
    "start",
    "history",
    "running",
)


def main(names: list[str]) -> None:
    """Each benchmark gets a fresh process, with one thread for linear algebra. A missed target exits with 1."""
    if unknown := set(names) - set(NAMES):
        sys.exit(f"There is no benchmark {', '.join(sorted(unknown))}. Choose from {', '.join(NAMES)}.")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    print("| what | packtwin | beside | result | target | met |\n|---|---|---|---|---|---|")
    all_met = True
    for name in names or NAMES:
        print(f"Measuring {name}", file=sys.stderr)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            try:
                rows = process.submit(measure, name).result()
            except ModuleNotFoundError as error:
                print(f"{name} needs {error.name}: see docs/performance.md.", file=sys.stderr)
                rows, all_met = [], False
        for row in rows:
            cells = (row.what, row.ours, row.peer, row.result, row.target, "yes" if row.met else "**no**")
            print(f"| {' | '.join(cells)} |", flush=True)
            all_met &= row.met
    sys.exit(not all_met)


if __name__ == "__main__":
    main(sys.argv[1:])
