"""Notices a reversed current: a battery's voltage rises with a step towards charge, and never falls with it."""

from collections import deque
from collections.abc import Sequence
from statistics import StatisticsError, correlation
from typing import NamedTuple

from packtwin.bridges.readings import Sample

# Set so that no training log of the bundled models is called reversed, at 1 to 10 s a sample, with noise or with
# current and voltage a sample apart, nor are three million samples of noise at rest.
_STEPS = 24
_MAX_AGREEING = 1
_STEP_CORRELATION = -0.9
_LEVEL_CORRELATION = -0.75

_MAX_INTERVAL_S = 60.0  # over longer, the change in charge moves the voltage more than the resistance does
_MIN_VOLTAGE_STEP = 0.0005  # of the voltage: 2 mV a cell
_MIN_CURRENT_STEP = 0.1  # of the current; at constant power it moves against the voltage, but by far less


class _Step(NamedTuple):
    change_a: float
    change_v: float
    current_a: float
    voltage_v: float


class PolarityCheck:
    """Compares the latest steps in current with the steps in voltage that came with them."""

    def __init__(self) -> None:
        self._previous: Sample | None = None
        self._steps: deque[_Step] = deque(maxlen=_STEPS)

    def finds_reversed(self, sample: Sample) -> bool:
        """Whether this sample completes the evidence for a reversed current. The check then starts again."""
        previous, self._previous = self._previous, sample
        if previous is None or not 0.0 < sample.time_s - previous.time_s <= _MAX_INTERVAL_S:
            return False
        change_a, change_v = sample.current_a - previous.current_a, sample.voltage_v - previous.voltage_v
        level_a = max(abs(sample.current_a), abs(previous.current_a))
        if abs(change_a) <= _MIN_CURRENT_STEP * level_a or abs(change_v) <= _MIN_VOLTAGE_STEP * sample.voltage_v:
            return False
        self._steps.append(_Step(change_a, change_v, sample.current_a, sample.voltage_v))
        if len(self._steps) < _STEPS or not _are_opposed(self._steps):
            return False
        self._previous = None
        self._steps.clear()
        return True


def _are_opposed(steps: Sequence[_Step]) -> bool:
    if sum(step.change_a * step.change_v > 0.0 for step in steps) > _MAX_AGREEING:
        return False
    changes_a, changes_v, currents_a, voltages_v = zip(*steps, strict=True)
    if min(changes_a) > 0.0 or max(changes_a) < 0.0:  # a ramp, in which the charge moves the voltage too
        return False
    try:
        # A voltage that is reported a sample late can oppose the changes in current, but not its level.
        return (
            correlation(changes_a, changes_v) < _STEP_CORRELATION
            and correlation(currents_a, voltages_v) < _LEVEL_CORRELATION
        )
    except (StatisticsError, OverflowError, ValueError):  # steps that are all alike, or absurdly large
        return False
