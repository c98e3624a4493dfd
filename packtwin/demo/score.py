"""The demo's result: the node's answers against the simulator's truth, in memory that does not grow with time."""

import itertools
import threading
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from packtwin.fleet.payloads import Fields, number
from packtwin.fleet.view import Report

SETTLING_S = 300.0
"""Each vehicle's first seconds are not scored: the node starts with no idea of its charge."""


@dataclass
class _ScoredVehicle:
    first_s: float = float("inf")
    samples: int = 0
    unpaired: dict[tuple[str, float], Fields] = field(default_factory=dict)


class Score:
    """Pairs each answer with the truth of its time, whichever of the two comes first."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._vehicles: defaultdict[tuple[str, str], _ScoredVehicle] = defaultdict(_ScoredVehicle)
        self._latencies_ms: Counter[float] = Counter()
        self._pairs = self._covered = self._misses = 0
        self._error_sum = 0.0
        self._learned_after_s: float | None = None
        self.driven_s = 0.0
        """The simulated time that the truth has covered."""

    def take(self, report: Report) -> None:
        """Take a message about a battery."""
        fields, kind = report.fields or {}, report.kind
        time_s, soc = number(fields.get("time_s")), number(fields.get("soc"))
        if kind not in ("soc", "truth") or time_s is None or soc is None or fields.get("status") == "stale":
            return
        with self._lock:
            vehicle = self._vehicles[report.group, report.name]
            vehicle.first_s = min(vehicle.first_s, time_s)
            if kind == "soc":
                self._count(vehicle, fields)
                if self._learned_after_s is None and fields.get("learning") in ("learning", "learned"):
                    self._learned_after_s = time_s - vehicle.first_s
            else:
                self.driven_s = max(self.driven_s, time_s - vehicle.first_s)
            other = vehicle.unpaired.pop(("truth" if kind == "soc" else "soc", time_s), None)
            if other is None:
                vehicle.unpaired[kind, time_s] = fields
            elif time_s - vehicle.first_s >= SETTLING_S:
                self._compare(*((fields, other["soc"]) if kind == "soc" else (other, soc)))

    def samples_estimated(self) -> int:
        """The samples that the node says it has taken, over the simulator's vehicles."""
        with self._lock:
            return sum(vehicle.samples for vehicle in self._vehicles.values())

    def summary(self) -> dict[str, float | None]:
        """The figures so far. One that has no data yet is None."""
        samples = self.samples_estimated()
        with self._lock:
            return {
                "samples_estimated": samples,
                "mae": round(100 * self._error_sum / self._pairs, 3) if self._pairs else None,
                "coverage": round(self._covered / self._pairs, 3) if self._pairs else None,
                "latency_p99_ms": self._latency_p99_ms(),
                "deadline_misses": self._misses,
                "learned_after_s": self._learned_after_s,
            }

    def _count(self, vehicle: _ScoredVehicle, answer: Fields) -> None:
        vehicle.samples = max(vehicle.samples, int(number(answer.get("samples")) or 0))
        self._misses += answer.get("deadline_met") is False
        if (latency_ms := number(answer.get("latency_ms"))) is not None:
            self._latencies_ms[float(f"{latency_ms:.3g}")] += 1

    def _compare(self, answer: Fields, truth: float) -> None:
        low, high = number(answer.get("soc_low")), number(answer.get("soc_high"))
        self._pairs += 1
        self._error_sum += abs(answer["soc"] - truth)
        self._covered += low is not None and high is not None and low <= truth <= high

    def _latency_p99_ms(self) -> float | None:
        values = sorted(self._latencies_ms)
        below = itertools.accumulate(self._latencies_ms[value] for value in values)
        wanted = 0.99 * self._latencies_ms.total()
        return next((value for value, count in zip(values, below, strict=True) if count >= wanted), None)
