"""A node's resident memory: for each battery, and over ten million samples."""

from benchmarks.row import Row
from benchmarks.traffic import bench, echo, telemetry
from benchmarks.versions import THIS

_BATCH = 200


def rows() -> list[Row]:
    return [_each_battery()]


def details() -> list[Row]:
    return [_long_run()]


def _each_battery() -> Row:
    payloads, memory = telemetry(3, rate_hz=1, batch=10), []
    with bench(THIS, "--profile", "telematics-5s") as running:
        for fleet in (range(50), range(50, 5000)):
            running.play(payloads, fleet, window=20)
            memory.append(running.memory_bytes)
    with echo() as running:
        peer = f"paho echo: {running.memory_bytes / 1e6:.0f} MB"
    return Row(
        "a node's memory", f"{memory[0] / 1e6:.0f} MB, and {(memory[1] - memory[0]) / 4950e3:.0f} kB a battery", peer
    )


def _long_run() -> Row:
    fleet, payloads = range(100), telemetry(100_000 // _BATCH, rate_hz=10, batch=_BATCH)
    tenth = len(payloads) // 10
    with bench(THIS, "--profile", "60s") as running:
        running.play(payloads[:tenth], fleet, window=100)
        early_mb = running.memory_bytes / 1e6
        run = running.play(payloads[tenth:], fleet, window=100)
        late_mb = running.memory_bytes / 1e6
    return Row(
        f"node, memory after {run.field('samples').max() * len(fleet):,} samples",
        f"{late_mb:.1f} MB, at {run.messages_per_s * _BATCH:,.0f} samples a second",
        f"{early_mb:.1f} MB (after a tenth of them)",
    )
