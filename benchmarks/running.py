"""All of `packtwin run` for one battery of 16 cells at 1 Hz: its memory, its writes, and its state after a year.

The battery first lives for ten days, quickly, so that it has a learned model. Its logger then publishes in real time
for a quarter of an hour. The writes of the hourly `learning` are added from one of them.
"""

import json
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.history import fill_history
from benchmarks.row import Row
from packtwin.broker.listener import free_port
from twin.bus.client import Bus, BusSettings
from twin.bus.messages import encode_telemetry
from twin.logs.log import Samples
from twin.models.model_file import load_model

LIVE_S, PAST_S, PAST_STEP_S, CELLS = 900, 10 * 86_400, 60, 16
LEARNINGS_A_DAY = 24
TOPIC = "packtwin/v1/default/house"
CONFIG = """state_dir = "state"
[own_broker]
port = {broker}
[dashboard]
port = {page}
[homeassistant]
[[battery]]
id = "house"
bridge = "esphome"
prefix = "jk"
model = "lfp"
series = 16
capacity_ah = 280
"""


def rows() -> list[Row]:
    # Not in the system's temporary folder, which may be in memory, where nothing counts as written.
    with tempfile.TemporaryDirectory(dir=".") as name:
        folder, port = Path(name).absolute(), free_port()
        (folder / "packtwin.toml").write_text(CONFIG.format(broker=port, page=free_port()))
        fill_history(folder / "state", end_s=time.time() - PAST_S)
        command = [sys.executable, "-m", "packtwin", "run", folder / "packtwin.toml"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
            try:
                next(line for line in run.stderr or () if "bridge is listening" in line)
                threading.Thread(target=list, args=(run.stderr,), daemon=True).start()
                memory, written = _measure(psutil.Process(run.pid), BusSettings(f"mqtt://127.0.0.1:{port}"))
            finally:
                run.terminate()
        size = sum(path.stat().st_size for path in (folder / "state").iterdir())
    figures = (("memory, with its broker", memory), ("writes in a day", written), ("state after a year", size))
    return [Row(f"`run`, 16 cells at 1 Hz: {what}", f"{size / 1e6:.0f} MB") for what, size in figures]


def _measure(run: psutil.Process, settings: BusSettings) -> tuple[float, float]:
    """The most resident memory while it is live, and the bytes written in a day."""
    answers, learnings, samples = [{}], [], _life(time.time() - PAST_S)
    with Bus(settings) as bus:
        bus.subscribe(f"{TOPIC}/soc", lambda message: answers.append(json.loads(message.payload)))
        bus.subscribe(f"{TOPIC}/learning", lambda message: learnings.append(len(message.payload)))
        for first in range(0, len(samples), 120):
            bus.publish(f"{TOPIC}/telemetry", encode_telemetry(batch := samples[first : first + 120]))
            while answers[-1].get("time_s") != batch.time_s[-1]:
                time.sleep(0.01)
        memory, noise, processes = 0, np.random.default_rng(0), [run, *run.children(recursive=True)]
        for second in range(-60, LIVE_S):  # a minute for the writes of the past to end
            if second == 0:
                before, told = sum(process.io_counters().write_bytes for process in processes), len(learnings)
            cells_v = samples.voltage_v[-1] / CELLS + noise.normal(0, 0.001, CELLS)
            readings = {f"cell_voltage_{n + 1}": cell_v for n, cell_v in enumerate(cells_v)}
            for name, value in (readings | {"total_voltage": cells_v.sum(), "current": noise.normal(-3, 0.5)}).items():
                bus.publish(f"jk/sensor/{name}/state", f"{value:.3f}", qos=0)
            memory = max(memory, sum(process.memory_info().rss for process in processes))
            time.sleep(1.0 - time.time() % 1.0)
        written = sum(process.io_counters().write_bytes for process in processes) - before
    assert answers[-1]["learning"] != "family", answers[-1]
    assert answers[-1]["samples"] > len(samples) + 0.9 * LIVE_S, answers[-1]
    one_learning = 2 * learnings[-1]  # uncompressed, into the log and again into the file
    return memory, max(
        written - one_learning * (len(learnings) - told), 0
    ) * 86_400 / LIVE_S + LEARNINGS_A_DAY * one_learning


def _life(start_s: float) -> Samples:
    """A cycle a day between 30 and 90 %, under a restless load."""
    time_s, noise = np.arange(0, PAST_S, PAST_STEP_S), np.random.default_rng(0)
    c_rate = 0.3 * 2 * np.pi / 24 * np.cos(2 * np.pi * time_s / 86_400) * noise.uniform(0.5, 1.5, len(time_s))
    soc, ocv_v = 0.6 + np.cumsum(c_rate) * PAST_STEP_S / 3600, load_model("a123-lfp").circuit.tables[0, :, 1]
    cell_v = np.interp(soc, np.linspace(0, 1, len(ocv_v)), ocv_v) + 0.15 * c_rate
    cells_v = cell_v[:, None] + noise.normal(0, 0.001, (len(time_s), CELLS))
    return Samples(np.round(start_s) + time_s, 280 * c_rate, cells_v.sum(axis=1), None, cells_v)
