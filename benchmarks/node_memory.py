"""A node's resident memory: for each battery, at ten times the batteries, and over ten million samples."""

from benchmarks.row import Row
from benchmarks.traffic import bench, telemetry

_BATCH = 200


def rows() -> list[Row]:
    return [_each_battery(), _long_run()]


def _each_battery() -> Row:
    payloads, memory = telemetry(3, rate_hz=1, batch=10), []
    with bench("node", "--profile", "telematics-5s") as running:
        for fleet in (range(50), range(50, 500), range(500, 5000)):
            running.play(payloads, fleet, window=20)
            memory.append(running.memory_bytes)
    small_kb, large_kb = (memory[1] - memory[0]) / 450e3, (memory[2] - memory[1]) / 4500e3
    return Row(
        "node, memory a battery, 5,000 batteries",
        f"{large_kb:.1f} kB",
        f"{small_kb:.1f} kB (500 batteries)",
        f"{large_kb:.1f} kB",
        "at most 50 kB",
        large_kb <= 50,
    )


def _long_run() -> Row:
    fleet, payloads = range(100), telemetry(100_000 // _BATCH, rate_hz=10, batch=_BATCH)
    tenth = len(payloads) // 10
    with bench("node", "--profile", "60s") as running:
        running.play(payloads[:tenth], fleet, window=100)
        early_mb = running.memory_bytes / 1e6
        run = running.play(payloads[tenth:], fleet, window=100)
        late_mb = running.memory_bytes / 1e6
    return Row(
        f"node, memory after {run.field('samples').max() * len(fleet):,} samples",
        f"{late_mb:.1f} MB, at {run.messages_per_s * _BATCH:,.0f} samples a second",
        f"{early_mb:.1f} MB (after a tenth of them)",
        f"{late_mb - early_mb:+.1f} MB",
        "flat: under 2 MB more",
        late_mb - early_mb < 2,
    )
