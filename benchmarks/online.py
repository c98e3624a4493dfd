"""What learning as it runs costs: on a month of a house battery, on ten months, and for one step."""

import time

import numpy as np

import packtwin
from benchmarks.row import Row, best_seconds
from estimator.learning.pipeline import LearningPipeline
from estimator.node.storage.checkpoint import encode_checkpoint

DAY_S = 86_400
ROUTINE = [
    {"do": "drive", "until_soc": 0.25},
    {"do": "park", "duration_s": [10_000, 30_000]},
    {"do": "charge", "c_rate": 0.2},
    {"do": "park", "duration_s": [10_000, 30_000]},
]


def rows() -> list[Row]:
    scenario = {
        "preset": "cell",
        "battery": {"series": 4, "capacity_ah": 100},
        "sensors": {"cell_voltages": False},
        "sampling": {"period_s": 10, "parked_period_s": 10},
        "routine": ROUTINE,
    }
    log = packtwin.simulate(scenario, duration_s=300 * DAY_S, model="a123-lfp")[0].log
    family = packtwin.load_model("lfp").resized(series=4, capacity_ah=100)
    seconds, month = [], log[log.time_s <= 30 * DAY_S]
    for part in (log[:20_000], month, log):
        estimator, began = LearningPipeline(family), time.perf_counter()
        estimator.feed(part.samples())
        seconds.append(time.perf_counter() - began)
    _, month_s, ten_s = seconds
    plain_s = best_seconds(lambda: packtwin.estimate(month, family, learn=False), 1)
    size = len(encode_checkpoint(estimator.state(), "", "rbpf"))
    own, fitted = (_step_us(family), _step_us(packtwin.load_model("a123-lfp").resized(series=4, capacity_ah=100)))
    return [
        Row("a month of 10 s samples, with learning", f"{month_s:.1f} s", f"without: {plain_s:.1f} s"),
        Row("ten months", f"{ten_s:.1f} s"),
        Row("a battery's checkpoint after ten months", f"{size / 1e3:.0f} kB"),
        Row("`Estimator.step` with a family that learns", f"{own:.1f} µs", f"a fitted model: {fitted:.1f} µs"),
    ]


def _step_us(model: packtwin.Model) -> float:
    currents_a = np.random.default_rng(0).normal(-10, 10, 5000).tolist()

    def steps() -> None:
        estimator = packtwin.Estimator(model, learn=None if model.name == "lfp" else False)
        for time_s, current_a in enumerate(currents_a):
            estimator.step(time_s, current_a, 4 * (3.29 + 0.001 * current_a), 20.0)

    return 1e6 * best_seconds(steps) / len(currents_a)
