"""The processor time that a node spends on a message, beside a bare paho client that sends the same message back."""

import contextlib
import statistics

from benchmarks.row import Row
from benchmarks.traffic import FAMILY, bench, echo, telemetry
from benchmarks.versions import versions

_FLEET = range(100)
_WARMING_SAMPLES, _ROUNDS, _ROUND = 600, 5, 30  # a round is so many messages of each battery


def rows() -> list[Row]:
    return [
        _row("one sample"),
        _row("one sample with 96 cell voltages", cells=96),
        _row("ten samples", batch=10),
        _row("ten samples with 96 cell voltages each", batch=10, cells=96),
        _row("one sample, of a battery that is being learned", flags=FAMILY),
        _row("one sample, when the node is overloaded", per_s=None),
    ]


def _row(what: str, *, batch: int = 1, cells: int = 0, per_s: float | None = 1000, flags: tuple[str, ...] = ()) -> Row:
    """The responders take turns, as the speed of a shared machine drifts. The median round counts."""
    each, warming = _ROUND if per_s else 5 * _ROUND, _WARMING_SAMPLES // batch
    payloads = telemetry(warming + _ROUNDS * each, rate_hz=10, batch=batch, cells=cells)
    with contextlib.ExitStack() as stack:
        nodes = [bench(version, *flags, cells=cells) for version in (versions()[:1] if flags else versions())]
        responders = [stack.enter_context(responder) for responder in (nodes[0], echo(), *nodes[1:])]
        for responder in responders:  # a young filter corrects more often
            responder.play(payloads[:warming], _FLEET)
        rounds = [
            [
                responder.play(payloads[first : first + each], _FLEET, per_s=per_s, window=3000)
                for responder in responders
            ]
            for first in range(warming, len(payloads), each)
        ]
    ours, peer, *earlier = (
        f"{statistics.median(1e6 * run.cpu_s / len(run.answers) for run in runs):.0f} µs"
        for runs in zip(*rounds, strict=True)
    )
    return Row(f"a message of {what}", ours, f"paho echo: {peer}", *earlier)
