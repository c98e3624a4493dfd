"""How many answers one node gives inside the deadline, from a cold start with the whole fleet arriving at once."""

import numpy as np

from benchmarks.row import Row
from benchmarks.traffic import bench, telemetry

_SECONDS = 25


def rows() -> list[Row]:
    return [
        _hold(batteries=200, rate_hz=10, batch=1, profile="bms-100ms", target=0.999),
        _hold(batteries=1000, rate_hz=10, batch=10, profile="bms-1s", target=0.999),
        _hold(batteries=10, rate_hz=100, batch=1, profile="bms-10ms", target=0.99),
    ]


def _hold(*, batteries: int, rate_hz: int, batch: int, profile: str, target: float) -> Row:
    payloads = telemetry(_SECONDS * rate_hz // batch, rate_hz, batch)
    with bench("node", "--profile", profile) as running:
        run = running.play(payloads, range(batteries), per_s=batteries * rate_hz / batch)
    met, particles = run.field("deadline_met").mean(), run.field("particles")
    round_trips = (run.round_trips_ms <= run.field("deadline_ms")).mean()
    return Row(
        f"node, {batteries:,} batteries at {rate_hz} Hz{f' in batches of {batch}' if batch > 1 else ''}, {profile}",
        f"p99 {np.percentile(run.field('latency_ms'), 99):.1f} ms, {run.cpu_s / run.seconds:.0%} of a core, "
        f"{(particles == particles.max()).mean():.0%} at full effort",
        f"{round_trips:.2%} of whole round trips in time",
        f"{met:.2%} in time",
        f"at least {100 * target:g} %",
        bool(met >= target),
    )
