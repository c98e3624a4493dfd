"""`packtwin convert` on a million rows: beside numpy's reader and writer, and beside a quarter of the rows."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.processes import Cost, process_cost
from benchmarks.row import Row
from twin.logs.writing import write_table

_ROWS = 1_000_000
_NUMPY = """
import sys, numpy as np
np.savetxt(sys.argv[2], np.loadtxt(sys.argv[1], delimiter=",", skiprows=1), "%s", ",")
"""


def rows() -> list[Row]:
    """CPU time and peak memory of whole processes, start-up included."""
    with tempfile.TemporaryDirectory() as folder:
        ours = _converting(Path(folder), _write_log, _ROWS)
        peer = process_cost("-c", _NUMPY, Path(folder, "in.csv"), Path(folder, "out.csv"))
    return [Row("`convert` of a million rows", str(ours), f"numpy: {peer}")]


def details() -> list[Row]:
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for kind, write in (("a clean log", _write_log), ("an export with dates and decimal commas", _write_export)):
            whole, quarter = (_converting(Path(folder), write, count) for count in (_ROWS, _ROWS // 4))
            found.append(Row(f"`convert` of {kind}", str(whole), f"a quarter of the rows: {quarter}"))
    return found


def _converting(folder: Path, write: Callable[[Path, int], None], count: int) -> Cost:
    write(folder / "in.csv", count)
    return process_cost("-m", "packtwin", "convert", folder / "in.csv", "--out", folder / "out.csv")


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
