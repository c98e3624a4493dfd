"""The dashboard's history of one battery of 16 cells: what it writes in a day at 1 Hz, and its size after a year."""

import math
import random
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.row import Row
from packtwin.dashboard.history.archive import Archive
from packtwin.fleet.view import Report

DAY_S = 86_400


def rows() -> list[Row]:
    # Not in the system's temporary folder, which may be in memory, where nothing counts as written.
    with tempfile.TemporaryDirectory(dir=".") as name:
        folder, end_s = Path(name), time.time()
        fill_history(folder, end_s=end_s)
        size_mb = sum(path.stat().st_size for path in folder.iterdir()) / 1e6
        day_mb = written_in_a_day(folder, end_s) / 1e6
    return [Row("history, after a year", f"{size_mb:.1f} MB"), Row("history, written a day", f"{day_mb:.1f} MB")]


def fill_history(
    state_dir: Path, *, days: float = 365, group: str = "default", name: str = "house", end_s: float | None = None
) -> None:
    """Give a battery a simulated history that ends now, or at `end_s`, in the dashboard's own way.

    A summary is as large for one estimate as for many, so this sends one for each of the finest slots that will be
    kept. The file is then as large as after that time at 1 Hz.
    """
    end_s = time.time() if end_s is None else end_s
    now_s = end_s - days * DAY_S
    chance, saved_at_s = random.Random(0), now_s
    with Archive(state_dir, print, lambda: now_s) as archive:
        while now_s < end_s:
            now_s = min(end_s, now_s + (60 if end_s - now_s < 9 * DAY_S else 900))
            for kind, fields in _messages(now_s, chance, event_share=0.01):
                archive.take(Report(group, name, kind, fields))
            if now_s - saved_at_s > DAY_S:
                archive.save()
                saved_at_s = now_s


def written_in_a_day(state_dir: Path, start_s: float, event_share: float = 1 / 600) -> int:
    """The bytes that the system sends to the disk for a day at 1 Hz, with the log and its checkpoints."""
    now_s, chance, process = start_s, random.Random(1), psutil.Process()
    before = process.io_counters().write_bytes
    with Archive(state_dir, print, lambda: now_s) as archive:
        for _ in range(DAY_S):
            now_s += 1
            for kind, fields in _messages(now_s, chance, event_share):
                archive.take(Report("default", "house", kind, fields))
            archive.maintain()
    return process.io_counters().write_bytes - before


def _messages(time_s: float, chance: random.Random, event_share: float) -> Iterator[tuple[str, dict[str, object]]]:
    """A house battery that the sun fills each day, and more so in summer."""
    day, year = 2 * math.pi * time_s / DAY_S, 2 * math.pi * time_s / (365.25 * DAY_S)
    swing = 0.25 - 0.1 * math.cos(year) + 0.05 * math.sin(day / 5.3)
    soc, capacity_ah = 0.55 - swing * math.sin(day), 275 + chance.gauss(0, 0.1)
    current_a = -swing * math.cos(day) * 275 * 2 * math.pi / 24 + chance.gauss(0, 3)
    estimate = {"time_s": time_s, "soc": soc, "soc_low": soc - 0.02, "soc_high": soc + 0.02, "status": "ok"}
    estimate |= {
        "current_a": current_a,
        "voltage_v": 51.8 + 2 * soc + 0.01 * current_a,
        "bms_soc": round(soc + 0.04, 2),
    }
    estimate |= {"temperature_c": 18 - 6 * math.cos(year) + chance.gauss(0, 0.2), "regime": 0, "soh": capacity_ah / 280}
    estimate |= {"capacity_ah": capacity_ah, "capacity_low_ah": capacity_ah - 8, "capacity_high_ah": capacity_ah + 8}
    estimate |= {"energy_wh": soc * capacity_ah * 52, "net_charge_ah": soc * capacity_ah, "counted_to_s": time_s}
    estimate |= {"latency_ms": chance.random(), "deadline_ms": 5000, "deadline_met": True, "answered_at_s": time_s}
    estimate |= {"model": "lfp", "series": 16, "particles": 128, "node": "node", "stale_after_s": 15, "weakest_cell": 3}
    estimate["resistance_ohm"] = chance.gauss(0.008, 1e-5)
    estimate |= {"learning": "learned", "learned_share": 0.8, "learning_advice": None, "samples": int(time_s)}
    yield "soc", estimate
    yield "cells", {"soc": [soc + 0.001 * cell for cell in range(16)], "capacity_ah": [capacity_ah] * 16}
    if chance.random() < event_share:
        message = f"A voltage of {chance.uniform(40, 60):.2f} V was not believed."
        yield "event", {"kind": "spike", "message": message, "time_s": time_s}


if __name__ == "__main__":
    for row in rows():
        print(f"{row.what}: {row.ours}")
