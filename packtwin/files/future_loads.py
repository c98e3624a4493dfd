"""The load of a forecast, from a file."""

import math
from pathlib import Path

import numpy as np

from estimator.forecast.asking import MAX_TIMES
from estimator.future_load import FutureLoad
from simulator.loads import road_power_w
from simulator.profile_files import read_cycle
from simulator.scenario import Scenario, Vehicle
from twin.errors import PacktwinError
from twin.text.user_text import read_toml


def load_of_file(path: Path, vehicle_file: Path | None, duration_s: float | None) -> FutureLoad:
    """The file's first row is the present. It is cut or repeated to fill a duration."""
    if not path.exists():
        raise PacktwinError(f"{path}: no such file.")
    table = read_cycle(path)
    time_s = table["time_s"] - table["time_s"][0]
    if "speed_kmh" in table:
        vehicle = Vehicle() if vehicle_file is None else read_toml(vehicle_file, Scenario).vehicle
        table["power_w"] = (vehicle.load_share or 1.0) * road_power_w(time_s, table["speed_kmh"], vehicle)
    elif vehicle_file is not None:
        raise PacktwinError(f"{path}: it has a current or a power, so --vehicle has no effect. Leave it out.")
    end_s = time_s[-1] if duration_s is None else duration_s
    if not end_s / time_s[-1] * (len(time_s) - 1) <= MAX_TIMES:
        raise PacktwinError(f"{path}: a forecast has at most {MAX_TIMES:,} times. Give a shorter --duration.")
    laps = math.ceil(end_s / time_s[-1])
    after_s = (time_s[1:] + time_s[-1] * np.arange(laps)[:, np.newaxis]).ravel()
    rows = int(np.searchsorted(after_s, end_s)) + 1
    current_a, power_w = (np.tile(table[k][1:], laps)[:rows] if k in table else None for k in ("current_a", "power_w"))
    return FutureLoad(after_s[:rows].clip(max=end_s), current_a, power_w)
