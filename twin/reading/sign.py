"""Which way a current is counted, from how the voltage answers it.

A battery has a positive resistance: when the current steps towards charge, the voltage steps up. Where the current
has no steps, there is the slower fact that charging raises the voltage.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from twin.arrays import Floats
from twin.reading import vocabulary
from twin.reading.choices import Note

# A change counts as a step from this share of the peak current. Smaller ones include the drift of a constant-power
# or constant-voltage charge, in which voltage and current do move against each other.
_STEP_SHARE = 0.1
# Every 4th and 16th sample is tried too, for fast loggers and for those whose voltage lags their current.
_STRIDES = (1, 4, 16)
_GLITCH_SHARE = 0.35
# Steps that all go one way must move the voltage by more than relaxation does between two samples.
_LONE_STEP_SHARE = 0.005

# Set on pieces of the public training drives, of 6 to 3,000 rows, clean and with noisy sensors: the limits lie
# beyond the worst piece that points the wrong way. tests/files/test_sign.py repeats this on the other drives.
_CLEAR_T, _CLEAR_AGREEMENT = 6.0, 0.5
_OVERWHELMING_T, _OVERWHELMING_AGREEMENT, _OVERWHELMING_STEPS = 12.0, 0.8, 10

# Relaxation after a load can move the voltage against a small current, but not this far for this long.
_TREND_SHARE, _TREND_S, _TREND_CORRELATION = 0.03, 600.0, 0.8

_FLAG = "--current-sign charge-positive or --current-sign discharge-positive"


@dataclass(frozen=True)
class _Response:
    """The voltage's answer to the current's steps. Positive figures mean that charge is counted as positive.

    `t` is the t statistic of the resistance. `agreement` runs from -1 to 1: the vote of the steps, by their size.
    `steps` is the number in the rarer direction.
    """

    t: float
    agreement: float
    steps: int

    def exceeds(self, t: float, agreement: float) -> bool:
        return abs(self.t) >= t and self.agreement * np.sign(self.t) >= agreement


def charge_positive(time_s: Floats, current_a: Floats, voltage_v: Floats, *, defined: bool, warn: Note) -> Floats:
    """The current, positive on charge. If its column's name `defined` the sign, only overwhelming evidence turns it."""
    responses = [_response(current_a[::stride], voltage_v[::stride]) for stride in _STRIDES]
    response = max(responses, key=lambda response: abs(response.t) * response.exceeds(0, _CLEAR_AGREEMENT))
    if response.exceeds(_CLEAR_T, _CLEAR_AGREEMENT):
        direction, reason = np.sign(response.t), "the voltage falls when it rises"
    else:
        direction, reason = _trend(time_s, current_a, voltage_v), "the voltage falls as it adds up"
    if direction == 0 and not defined and current_a.any():
        warn(f"the voltage does not show the current's sign, so positive was taken for charge. To settle it: {_FLAG}.")
    if direction >= 0:
        return current_a
    overwhelming = response.exceeds(_OVERWHELMING_T, _OVERWHELMING_AGREEMENT) and response.steps >= _OVERWHELMING_STEPS
    if defined and not overwhelming:
        warn(
            f"the current may be positive on discharge: {reason}. Its name says otherwise, so it was kept as it is. "
            f"To settle it: {_FLAG}."
        )
        return current_a
    warn(
        f"reversed the current's sign: {reason}, so the file counts discharge as positive. "
        "To keep it as it is, give --current-sign charge-positive."
    )
    return reversed_sign(current_a)


def reversed_sign(current_a: Floats) -> Floats:
    """The opposite current, with no negative zeros."""
    return 0.0 - current_a


def parse_modes(cells: Sequence[str]) -> Floats:
    """1 where a cycler says that it charges, -1 where it discharges, and 0 elsewhere."""
    directions = {}
    for cell in set(cells):
        words = set(re.findall(r"[^\W\d_]+", cell.lower()))
        discharges = words & vocabulary.DISCHARGE or words == {"d"} or "放电" in cell
        charges = words & vocabulary.CHARGE or words == {"c"} or "充电" in cell
        directions[cell] = -1.0 if discharges else 1.0 if charges else 0.0
    return np.array([directions[cell] for cell in cells])


def _response(current_a: Floats, voltage_v: Floats) -> _Response:
    size = np.abs(current_a)
    peak = np.quantile(size[size > 0], 0.995) if size.any() else 0.0  # deaf to a single spike
    current_step, voltage_step = np.diff(current_a), np.diff(voltage_v)
    level = np.median(np.abs(voltage_v))
    # A logger that reads 0 V until the contactor closes makes a step that is not the battery's.
    real = np.abs(voltage_step) <= _GLITCH_SHARE * level
    real &= np.abs(current_step) <= 4 * peak
    current_step, voltage_step = current_step[real], voltage_step[real]
    current_step[np.abs(current_step) < _STEP_SHARE * peak] = 0.0
    votes = current_step * np.sign(voltage_step)
    if len(votes) < 5 or not votes.any():
        return _Response(0.0, 0.0, 0)
    steps = min((current_step > 0).sum(), (current_step < 0).sum())
    if steps == 0 and np.abs(voltage_step[current_step != 0]).max() < _LONE_STEP_SHARE * level:
        return _Response(0.0, 0.0, 0)
    correlation = _cosine(current_step, voltage_step)
    t = correlation * np.sqrt((len(votes) - 1) / max(1 - correlation**2, 0.02))
    return _Response(t, votes.sum() / np.abs(votes).sum(), steps)


def _trend(time_s: Floats, current_a: Floats, voltage_v: Floats) -> float:
    charge = np.cumsum(current_a * np.diff(time_s, prepend=time_s[0]))
    low, high = np.quantile(voltage_v, [0.02, 0.98])
    if time_s[-1] - time_s[0] < _TREND_S or high - low <= _TREND_SHARE * abs(high) or np.ptp(charge) == 0:
        return 0.0
    correlation = _cosine(charge - charge.mean(), np.clip(voltage_v, low, high) - np.clip(voltage_v, low, high).mean())
    return float(np.sign(correlation)) if abs(correlation) >= _TREND_CORRELATION else 0.0


def _cosine(first: Floats, second: Floats) -> float:
    return float((first * second).sum() / np.sqrt(np.square(first).sum() * np.square(second).sum()))
