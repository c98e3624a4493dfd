"""When a running battery needs a new checkpoint.

The next node goes on from the checkpoint, and adds the charge by which the last answer's tally is ahead of it. So no
charge is lost however old the checkpoint is. What would be lost is what the voltage has shown since. A checkpoint is
therefore written every five minutes, or ten if it is large,
and early once the estimate has left the one that counting alone would give.
"""

import math
import zlib
from typing import Any

PERIOD_S, LONG_PERIOD_S, LEAST_PAUSE_S = 300.0, 600.0, 10.0
"""Of the battery's clock."""
LARGE_BYTES = 40_000  # as a family's is
MOST_LOST_SOC = 0.005
_MOST_LOST_REACH = 0.02  # of either end of the interval
_MOST_LOST_CAPACITY = 0.01  # as a share


class Saving:
    """Told of each checkpoint, it says of each answer whether another must go before it."""

    __slots__ = ("_charge_ah", "_early_from_s", "_estimate", "_saved_s", "due_s")

    def __init__(self) -> None:
        self.due_s = math.nan
        """The end of the period."""
        self._saved_s = self._early_from_s = self._charge_ah = math.nan
        self._estimate = (math.nan,) * 4

    def note(
        self, name: str, estimate: dict[str, Any], time_s: float, charge_ah: float, *, early: bool, size: int
    ) -> None:
        """The first waits are cut by a share that the battery's `name` sets, so a fleet does not save all at once."""
        share = zlib.crc32(name.encode()) / 2**32 if math.isnan(self.due_s) else 1.0
        if not early:
            self.due_s = time_s + share * (LONG_PERIOD_S if size > LARGE_BYTES else PERIOD_S)
        self._saved_s, self._charge_ah = time_s, charge_ah
        self._early_from_s = max(time_s, estimate["time_s"] or time_s) + share * LEAST_PAUSE_S
        self._estimate = estimate["soc"], estimate["soc_low"], estimate["soc_high"], estimate["capacity_ah"]

    def is_due(self, time_s: float, step_s: float) -> bool:
        """Whether another step like the last would end after the period, or the clock has gone back."""
        return not (step_s >= 0 and self._saved_s <= time_s <= self.due_s - step_s)

    def is_outdated(self, answer: dict[str, Any]) -> bool:
        """Whether the next node could not give this answer from the checkpoint and the tally."""
        time_s, counted_to_s = answer["time_s"], answer["counted_to_s"]
        if time_s < self._early_from_s and counted_to_s < self._saved_s + LEAST_PAUSE_S:
            return False
        soc, low, high, capacity_ah = self._estimate
        moved = (answer["net_charge_ah"] - self._charge_ah) / capacity_ah
        return bool(
            time_s > counted_to_s  # the sample is held, and not yet in the tally
            or abs(answer["soc"] - min(max(soc + moved, 0.0), 1.0)) > MOST_LOST_SOC
            or abs(answer["soc_high"] - answer["soc_low"] - (high - low)) > 2 * _MOST_LOST_REACH
            or abs(answer["capacity_ah"] - capacity_ah) > _MOST_LOST_CAPACITY * capacity_ah
        )
