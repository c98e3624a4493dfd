"""Whether a node meets its deadlines while its batteries are refitted, beside the same load without learning."""

from typing import NamedTuple

import numpy as np

from benchmarks.row import Row
from benchmarks.traffic import MODEL, Run, bench
from benchmarks.versions import THIS
from simulator.recording import simulate_current
from twin.bus.messages import encode_telemetry
from twin.logs.log import Samples

_SECONDS = 25
_WITH_HISTORY = 60  # batteries. Their refits outlast the measurement
_HISTORY_S, _HISTORY_PERIOD_S, _BATCH = 36 * 3600, 10.0, 1000  # long enough to fill a history
_CAPACITY_AH = 3.0


class _Measured(NamedTuple):
    run: Run
    refits: int
    worker_cpu_s: float
    refits_left: int

    @property
    def met(self) -> float:
        """The share of whole round trips that were in time: a node that is held up also reads late."""
        return float((self.run.round_trips_ms <= self.run.field("deadline_ms")).mean())

    def __str__(self) -> str:
        p99, worst = np.percentile(self.run.round_trips_ms, [99, 100])
        return f"p99 {p99:.1f} ms, worst {worst:.0f} ms, {self.met:.2%} of round trips in time"


def rows() -> list[Row]:
    # Small fleets, as the worker is a fourth busy process on what may be two cores.
    return [_compare(100, 10, "bms-100ms"), _compare(10, 100, "bms-10ms")]


def _compare(batteries: int, rate_hz: int, profile: str) -> Row:
    payloads = _telemetry(rate_hz)
    learning, fixed = (_measure(*payloads, batteries, rate_hz, profile, flag) for flag in ("--learn", "--no-learn"))
    return Row(
        f"node during refits, {batteries} batteries at {rate_hz} Hz, {profile}",
        f"{learning}; {learning.refits} refits in {learning.worker_cpu_s / learning.run.seconds:.0%} of a core, "
        f"and {learning.refits_left} still waiting",
        f"{fixed} (without learning)",
    )


def _telemetry(rate_hz: int) -> tuple[list[bytes], list[bytes]]:
    """A cell's past in batches, and the live samples that follow it."""
    past_s = np.arange(0.0, _HISTORY_S, _HISTORY_PERIOD_S)
    time_s = np.r_[past_s, _HISTORY_S + np.arange(_SECONDS * rate_hz) / rate_hz]
    c_rate = -0.9 * np.cos(2 * np.pi * time_s / 7200) + 0.4 * np.sin(time_s / 50)
    scenario = {"preset": "cell", "battery": {"model": MODEL, "initial_soc": 0.55}}
    log = simulate_current(time_s, c_rate * _CAPACITY_AH, scenario, seed=0).log
    samples = Samples(log.time_s, log.current_a, log.voltage_v, log.temperature_c)
    past, live = samples[: len(past_s)], samples[len(past_s) :]
    batches = [encode_telemetry(past[first : first + _BATCH]) for first in range(0, len(past), _BATCH)]
    return batches, [encode_telemetry(live[row : row + 1]) for row in range(len(live))]


def _measure(past: list[bytes], live: list[bytes], batteries: int, rate_hz: int, profile: str, flag: str) -> _Measured:
    family = ("--model", "nmc", "--capacity-ah", str(_CAPACITY_AH), "--series", "1")
    with bench(THIS, *family, "--profile", profile, flag) as running:
        running.play(past, range(_WITH_HISTORY), window=_WITH_HISTORY)
        running.play(live[:1], range(batteries))
        before = running.status()
        run = running.play(live[1:], range(batteries), per_s=batteries * rate_hz)
        after = running.status()
    refits, cpu_s = (after[name] - before[name] for name in ("refits", "refit_cpu_s"))
    return _Measured(run, refits, cpu_s, after["refits_waiting"])
