"""Picks out a logger's steps in current, for `twin.logs.polarity` to judge their sign."""

import numpy as np

from packtwin.bridges.readings import JoinedSample
from twin.logs import polarity

_MAX_INTERVAL_S = 60.0  # over longer, the change in charge moves the voltage more than the resistance does
_MIN_VOLTAGE_STEP = 0.0005  # of the voltage: 2 mV a cell
_MIN_CURRENT_STEP = 0.1  # of the current; at constant power it moves against the voltage, but by far less


class PolarityCheck:
    """A bridge does not know the capacity, so a step counts by its share of the current and the voltage."""

    def __init__(self) -> None:
        self._previous: JoinedSample | None = None
        self._change_a = 0.0
        self._evidence = np.zeros(len(polarity.Evidence))

    def finds_reversed(self, sample: JoinedSample) -> bool:
        """Whether this sample completes the evidence for a reversed current. The check then starts again."""
        previous, self._previous = self._previous, sample
        if previous is None or not 0.0 < sample.time_s - previous.time_s <= _MAX_INTERVAL_S:
            return False
        before_a, self._change_a = self._change_a, sample.current_a - previous.current_a
        change_v = sample.voltage_v - previous.voltage_v
        least_a = _MIN_CURRENT_STEP * max(abs(sample.current_a), abs(previous.current_a))
        if not (abs(self._change_a) > least_a and abs(change_v) > _MIN_VOLTAGE_STEP * sample.voltage_v):
            return False
        with np.errstate(all="ignore"):
            polarity.remember(self._evidence, self._change_a, before_a, change_v)
            found = polarity.is_reversed(self._evidence, polarity.significance(*self._evidence[:4]))
        if found or not np.isfinite(self._evidence).all():
            self._previous, self._evidence[:] = None, 0.0
        return found
