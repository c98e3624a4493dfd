"""How long a source may be silent before its battery is stale, learned from the silences between its messages."""

PERIODS = 3
SHORTEST_S = 5.0
LOGGER_S = 15.0  # loggers that send on change fall back to one message in 10 or 11 s without warning
_STREAMING_S = 1.0


class Silence:
    """The last four silences. The second longest counts, so that one outage does not lengthen the next wait."""

    __slots__ = ("_silences_s", "heard_at", "stale_after_s")

    def __init__(self, now: float) -> None:
        self.heard_at = now
        self.stale_after_s = LOGGER_S
        self._silences_s = [0.0, 0.0, 0.0, _STREAMING_S]

    def hear(self, now: float, period_s: float) -> None:
        """Note a message from a source whose profile has this period."""
        self._silences_s = [*self._silences_s[1:], now - self.heard_at]
        self.heard_at = now
        *_, usual_s, longest_s = sorted(self._silences_s)
        floor_s = SHORTEST_S if longest_s < _STREAMING_S else LOGGER_S
        self.stale_after_s = max(floor_s, PERIODS * usual_s, PERIODS * period_s)

    def is_silent(self, now: float) -> bool:
        """Whether the next message is overdue."""
        return now - self.heard_at > self.stale_after_s
