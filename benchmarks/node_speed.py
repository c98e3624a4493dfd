"""A node beside a bare paho echo on the same broker, and its cost a message with ten times the batteries."""

import numpy as np

from benchmarks.row import Row
from benchmarks.traffic import Run, bench, telemetry

_FLEET = range(100)
_ROUNDS, _ROUND = 9, 150


def rows() -> list[Row]:
    payloads = telemetry(160 + _ROUNDS * _ROUND, rate_hz=10)
    paced: dict[str, float] = {}
    with bench("echo") as echoing, bench("node") as estimating:
        for name, running in (("echo", echoing), ("node", estimating)):
            running.play(payloads[:10], _FLEET, per_s=1000)
            paced[name] = np.percentile(running.play(payloads[10:160], _FLEET, per_s=1000).round_trips_ms, 99)
        # In turn, as the speed of a shared machine drifts. The round with the median ratio is reported.
        parts = (payloads[first : first + _ROUND] for first in range(160, len(payloads), _ROUND))
        rounds = [(estimating.play(part, _FLEET), echoing.play(part, _FLEET)) for part in parts]
    with bench("node", "--profile", "bms-1s") as running:
        slow = telemetry(35, rate_hz=10)
        running.play(slow[:1], range(1000))
        large = running.play(slow[1:], range(1000))

    node, echo = sorted(rounds, key=lambda pair: pair[0].messages_per_s / pair[1].messages_per_s)[_ROUNDS // 2]
    share, slowdown = node.messages_per_s / echo.messages_per_s, paced["node"] / paced["echo"]
    full_effort = len({count for run, _ in rounds for count in run.field("particles")}) == 1
    growth = _cpu_us(large) / _cpu_us(node)
    return [
        Row(
            "node, single-sample messages a second",
            f"{node.messages_per_s:,.0f}{'' if full_effort else ', with fewer particles'}",
            f"{echo.messages_per_s:,.0f} (paho echo, at {_cpu_us(echo):.0f} µs of processor time each)",
            f"{share:.0%}",
            "at least 60 %",
            share >= 0.6 and full_effort,
        ),
        Row(
            "node, round-trip p99 at 1,000 messages a second",
            f"{paced['node']:.2f} ms",
            f"{paced['echo']:.2f} ms (paho echo)",
            f"{slowdown:.1f} times",
            "at most 3 times",
            bool(slowdown <= 3),
        ),
        Row(
            "node, processor time a message, 1,000 batteries",
            f"{_cpu_us(large):.0f} µs",
            f"{_cpu_us(node):.0f} µs (100 batteries)",
            f"{growth:.2f} times",
            "at most 1.5 times",
            growth <= 1.5,
        ),
    ]


def _cpu_us(run: Run) -> float:
    return 1e6 * run.cpu_s / len(run.answers)
