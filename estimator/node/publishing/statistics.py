"""The rates, latencies and misses in a node's status."""

from collections import deque
from typing import Any

import numpy as np

from twin.arrays import Floats

_PERIODS = 10  # percentiles cover this many reports


class Metrics:
    """Totals since the start, rates since the last report, and latencies over the last few."""

    def __init__(self, now: float) -> None:
        self.messages = self.samples = self.deadline_misses = self.rejected = 0
        self._latencies_ms: list[float] = []
        self._recent_ms: deque[Floats] = deque(maxlen=_PERIODS)
        self._started = self._reported = now
        self._samples_reported = 0

    def count_answer(self, samples: int, latency_ms: float, deadline_met: bool) -> None:
        """Note one answered message."""
        self.messages += 1
        self.samples += samples
        self.deadline_misses += not deadline_met
        self._latencies_ms.append(latency_ms)

    def report(self, now: float) -> dict[str, Any]:
        """The figures for a status message. A percentile is None if there has been no answer lately."""
        elapsed_s = max(now - self._reported, 1e-9)
        self._recent_ms.append(np.array(self._latencies_ms))
        recent = np.sort(np.concatenate(self._recent_ms))
        fields: dict[str, Any] = {
            "uptime_s": round(now - self._started, 1),
            "messages_per_s": round(len(self._latencies_ms) / elapsed_s, 1),
            "samples_per_s": round((self.samples - self._samples_reported) / elapsed_s, 1),
            "messages": self.messages,
            "samples": self.samples,
            "rejected": self.rejected,
            "deadline_misses": self.deadline_misses,
        }
        for name, share in (("p50", 0.5), ("p99", 0.99), ("max", 1.0)):
            fields[f"latency_{name}_ms"] = float(recent[round(share * (len(recent) - 1))]) if len(recent) else None
        self._latencies_ms, self._reported, self._samples_reported = [], now, self.samples
        return fields
