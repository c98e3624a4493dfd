"""The bytes of checkpoints that a battery puts on the bus in a day at 1 Hz, beside those of its telemetry."""

import packtwin
from benchmarks.row import Row
from benchmarks.traffic import FAMILY, MODEL, bench
from benchmarks.versions import THIS, Version, versions
from twin.bus.messages import encode_telemetry

_DAY_S = 86_400


def rows() -> list[Row]:
    """A simulated cell that drives, parks and charges. Each message is sent when the one before has been answered."""
    scenario = {"preset": "cell", "sampling": {"period_s": 1, "parked_period_s": 1}}
    samples = packtwin.simulate(scenario, duration_s=_DAY_S, model=MODEL, seed=0)[0].log.samples()
    payloads = [encode_telemetry(samples[row : row + 1]) for row in range(len(samples))]

    def megabytes(version: Version, *flags: str) -> str:
        with bench(version, "--profile", "bms-1s", *flags) as running:
            return f"{running.checkpoint_bytes(payloads) / 1e6:.1f} MB"

    what, peer = "checkpoints of a battery at 1 Hz, a day", f"its telemetry: {sum(map(len, payloads)) / 1e6:.1f} MB"
    fitted, *earlier = (megabytes(version) for version in versions())
    return [Row(what, f"{fitted}; with a family {megabytes(THIS, *FAMILY)}", peer, *earlier)]
