"""Read a log, or any table of measurements, from a file."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.log import Log
from twin.progress import Progress, silent


def _quiet(message: str) -> None:
    """Report nothing."""


def read_log(
    path: Path | str,
    *,
    columns: Mapping[str, str] | None = None,
    note: Callable[[str], None] = _quiet,
    progress: Progress = silent,
) -> Log:
    """Read a battery's measurements. The log's name is the file's, without its suffix."""
    table = _read(path)
    for quantity, name in (columns or {}).items():
        own = next(own for own in ("time_s", "current_a", "voltage_v", "temperature_c") if own.startswith(quantity))
        table[own] = table[name]
    for name in ("time_s", "current_a", "voltage_v"):
        if name not in table:
            raise PacktwinError(f"{path}: no column {name}.")
    cells = [column for name, column in table.items() if name.startswith("cell_") and name.endswith("_v")]
    return Log(
        table["time_s"],
        table["current_a"],
        table["voltage_v"],
        table.get("temperature_c"),
        np.column_stack(cells) if cells else None,
        table.get("soc_ref"),
        name=Path(path).stem,
    )


def read_table(
    path: Path | str, quantities: Sequence[str], *, note: Callable[[str], None] = _quiet
) -> dict[str, Floats]:
    """`time_s`, and those of `quantities` that the file has, such as `speed_kmh`, `current_a` and `power_w`."""
    table = _read(path)
    if "time_s" not in table:
        raise PacktwinError(f"{path}: no column time_s.")
    return {name: table[name] for name in ("time_s", *quantities) if name in table}


def _read(path: Path | str) -> dict[str, Floats]:
    try:
        with Path(path).open(encoding="utf-8-sig") as file:
            names = file.readline().strip().split(",")
            values = np.loadtxt(file, delimiter=",", ndmin=2)
    except (OSError, ValueError) as error:
        raise PacktwinError(f"{path}: {error}") from error
    return dict(zip(names, np.ascontiguousarray(values.T), strict=True))
