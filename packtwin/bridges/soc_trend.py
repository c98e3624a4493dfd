"""Notices a reversed current under a steady load, where the voltage cannot: the BMS's own SoC goes the other way."""

import math

from packtwin.bridges.readings import JoinedSample

_STEPS, _CHANGE = 2, 0.015  # of the SoC. The first step only marks the start, as it may be one of rounding
_LARGEST_STEP = 0.021  # a larger one is the BMS correcting itself
_LONGEST_STEP_S = 3600.0
_LONGEST_INTERVAL_S = 120.0
_LEAST_A = 1.0  # below it, a BMS that goes by the voltage may well move against the current


class SocTrend:
    """Follows a stretch in which the current keeps one sign, and every step of the SoC opposes it."""

    def __init__(self) -> None:
        self._previous: JoinedSample | None = None
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._steps, self._change, self._stepped_s = -1, 0.0, math.inf

    def finds_reversed(self, sample: JoinedSample) -> bool:
        """Whether this sample completes the evidence for a reversed current."""
        previous, self._previous = self._previous, sample
        if previous is None or previous.bms_soc is None or sample.bms_soc is None:
            self._start_afresh()
            return False
        step = sample.bms_soc - previous.bms_soc
        is_unbroken = (
            0.0 <= sample.time_s - previous.time_s <= _LONGEST_INTERVAL_S
            and sample.time_s - self._stepped_s <= _LONGEST_STEP_S
            and sample.current_a * previous.current_a > 0.0
            and abs(sample.current_a) >= _LEAST_A
        )
        if not is_unbroken or step * sample.current_a > 0.0 or abs(step) > _LARGEST_STEP:
            self._start_afresh()
        elif step:
            self._steps, self._stepped_s = self._steps + 1, sample.time_s
            self._change += abs(step) if self._steps else 0.0
        return self._steps >= _STEPS and self._change >= _CHANGE
