"""Measure, and print the table of docs/performance.md: `python -m benchmarks`. Run nothing else meanwhile.

- The step has busbars, an odd cell, ageing, coolant and the user's balancing, and its truth is read each time.
- The year has two half-hour drives and a 7 kW charge each day, with a sample each minute, or parked every ten. The
  drives take most of it. With a sample every 10 s, or parked every minute, it takes half as long again.
- The first start compiles on two cores. With one, it takes longer.

`linear_filter` needs `pip install joblib cloudpickle && pip install --no-deps particles==0.4`, as that package asks for
an old numpy. `forecast` needs `pip install progpy`, and `--against 749d341` needs `pip install threadpoolctl`.
"""

import argparse
import contextlib
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

from benchmarks.row import measure
from benchmarks.versions import checked_out

TABLE = ("messages", "fleet_size", "checkpoints", "node_memory", "start", "circuit_filter", "simulator", "files")
OTHERS = (
    "estimates",
    "forecast",
    "pulses",
    "questions",
    "linear_filter",
    "learning",
    "online",
    "history",
    "running",
    "report",
)


def main() -> None:
    """Each benchmark gets a fresh process, with one thread for linear algebra."""
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"run only these, in more detail: {', '.join(TABLE + OTHERS)}")
    parser.add_argument("--against", metavar="COMMIT", help="measure this version's node, start and simulator too")
    options = parser.parse_args()
    if unknown := set(options.names) - {*TABLE, *OTHERS}:
        parser.error(f"there is no benchmark {', '.join(sorted(unknown))}")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    headings = ["what", "packtwin", "beside it", *([options.against] if options.against else [])]
    with checked_out(options.against) if options.against else contextlib.nullcontext():
        print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
        for name in options.names or TABLE:
            print(f"Measuring {name}", file=sys.stderr)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                for row in process.submit(measure, name, bool(options.names)).result():
                    print(f"| {' | '.join(row[: len(headings)])} |", flush=True)


if __name__ == "__main__":
    main()
