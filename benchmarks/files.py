"""`packtwin convert` on a million rows: beside numpy's reader and writer, and beside a quarter of the rows."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.row import Row
from twin.logs.writing import write_table

_ROWS = 1_000_000
_NUMPY = """
import sys, numpy as np
np.savetxt(sys.argv[2], np.loadtxt(sys.argv[1], delimiter=",", skiprows=1), "%s", ",")
"""
# A child's peak memory starts from its parent's, so a small process of its own starts it and takes the figures.
_METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
"""


class _Cost(NamedTuple):
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.megabytes:.0f} MB"


def rows() -> list[Row]:
    """CPU time and peak memory of whole processes, start-up included."""
    with tempfile.TemporaryDirectory() as folder:
        ours = _converting(Path(folder), _write_log, _ROWS)
        peer = _cost("-c", _NUMPY, Path(folder, "in.csv"), Path(folder, "out.csv"))
    return [Row("`convert` of a million rows", str(ours), f"numpy: {peer}")]


def details() -> list[Row]:
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for kind, write in (("a clean log", _write_log), ("an export with dates and decimal commas", _write_export)):
            whole, quarter = (_converting(Path(folder), write, count) for count in (_ROWS, _ROWS // 4))
            found.append(Row(f"`convert` of {kind}", str(whole), f"a quarter of the rows: {quarter}"))
    return found


def _converting(folder: Path, write: Callable[[Path, int], None], count: int) -> _Cost:
    write(folder / "in.csv", count)
    return _cost("-m", "packtwin", "convert", folder / "in.csv", "--out", folder / "out.csv")


def _cost(*arguments: object) -> _Cost:
    command = [sys.executable, "-c", _METER, sys.executable, *map(str, arguments)]
    runs = [subprocess.run(command, check=True, capture_output=True, text=True).stdout for _ in range(2)]
    return min(_Cost(*map(float, run.split())) for run in runs)


def _drive(count: int) -> dict[str, np.ndarray]:
    random = np.random.default_rng(0)
    current_a = random.normal(-1, 2, count).round(4)
    return {
        "time_s": np.arange(count, dtype=float),
        "current_a": current_a,
        "voltage_v": (3.7 + 0.03 * current_a + random.normal(0, 0.002, count)).round(4),
        "temperature_c": random.normal(25, 1, count).round(1),
        "soc_ref": np.linspace(1, 0, count).round(5),
    }


def _write_log(path: Path, count: int) -> None:
    write_table(path, _drive(count))


def _write_export(path: Path, count: int) -> None:
    drive = _drive(count)
    stamps = np.datetime_as_string(np.datetime64("2025-01-01T00:00:00") + np.arange(count)).tolist()
    values = zip(stamps, *(drive[name].tolist() for name in ("current_a", "voltage_v", "temperature_c")), strict=True)
    lines = (f"{stamp};{-1000 * current:.1f};{voltage};{heat};DCH\n" for stamp, current, voltage, heat in values)
    path.write_text("Date;Current [mA];Voltage [V];Temp [C];Status\n" + "".join(lines).replace(".", ","))
