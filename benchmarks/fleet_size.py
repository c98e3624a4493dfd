"""How many batteries at 10 Hz one node answers in time, beside a bare paho client that sends each message back."""

import contextlib

from benchmarks.row import Row
from benchmarks.traffic import Bench, bench, echo, telemetry
from benchmarks.versions import versions
from twin.errors import PacktwinError

_IN_TIME = 0.99  # of whole round trips, from the source and back to it
_SECONDS, _TRIALS, _CLOSE = 12, 14, 1.07
_MOST = 30_000


def rows() -> list[Row]:
    return [
        _row("one sample a message, 100 ms", batch=1, cells=0, guess=400),
        _row("one sample with 96 cell voltages, 100 ms", batch=1, cells=96, guess=300),
        _row("one-second batches, 1 s", batch=10, cells=0, guess=2500),
        _row("one-second batches with 96 cell voltages, 1 s", batch=10, cells=96, guess=1000),
    ]


def _row(what: str, *, batch: int, cells: int, guess: int) -> Row:
    flags = ("--profile", f"{100 * batch}ms", "--max-batteries", str(_MOST))
    payloads = telemetry(_TRIALS * (1 + _SECONDS * 10 // batch), rate_hz=10, batch=batch, cells=cells)
    nodes = [bench(version, *flags, cells=cells) for version in versions()]
    ours = _most_held(nodes[0], payloads, batch, guess, may_lose=False)
    peer, *earlier = (_most_held(one, payloads, batch, guess, may_lose=True) for one in (echo(), *nodes[1:]))
    return Row(f"batteries in time at 10 Hz: {what}", f"{ours:,}", f"paho echo: {peer:,}", *(f"{n:,}" for n in earlier))


def _most_held(
    responder: contextlib.AbstractContextManager[Bench], payloads: list[bytes], batch: int, size: int, *, may_lose: bool
) -> int:
    """By bisection. Each battery has been started before it is timed. A flooded paho client loses messages."""
    held, failed, each = 0, _MOST, len(payloads) // _TRIALS
    with responder as running:
        for first in range(0, len(payloads), each):
            running.play(payloads[first : first + 1], range(size))
            in_time = 0.0
            with contextlib.suppress(*[PacktwinError] * may_lose):
                run = running.play(payloads[first + 1 : first + each], range(size), per_s=size * 10 / batch)
                in_time = (run.round_trips_ms <= 100 * batch).mean()
            if in_time >= _IN_TIME:
                held = size
            else:
                failed = size
            if failed <= _CLOSE * held:
                break
            size = round(min((max(held, failed / 2) * failed) ** 0.5, 1.5 * size))
    return held
