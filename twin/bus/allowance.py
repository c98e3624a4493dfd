"""A bound on how often something is sent."""

from dataclasses import dataclass


@dataclass(slots=True)
class Allowance:
    """A token bucket."""

    burst: float
    per_s: float
    spent: float = 0.0
    updated: float = 0.0

    def left(self, now: float) -> float:
        """How many more may be sent at this time, in seconds."""
        self.spent, self.updated = max(0.0, self.spent - (now - self.updated) * self.per_s), now
        return self.burst - self.spent

    def admits(self, now: float) -> bool:
        """Whether one more may be sent. If so, it is counted."""
        admitted = self.left(now) >= 1
        self.spent += admitted
        return admitted
