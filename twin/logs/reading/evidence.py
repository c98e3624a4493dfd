"""How well one series bears another out: a counter or a state of charge the current, and the voltage its steps.

A battery has a positive resistance: when the current steps towards charge, the voltage steps up. And whatever counts
charge must move as the current adds up. All series here are of one length, in the order of time, and finite.
"""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Floats, Integers
from twin.logs.polarity import significance
from twin.logs.reading.gaps import pauses

# A change counts as a step from this share of the peak current. Smaller ones include the drift of a constant-power
# or constant-voltage charge, in which voltage and current do move against each other.
_STEP_SHARE = 0.1
# Every 4th and 16th sample is tried too, for fast loggers and for those whose voltage lags their current.
_STRIDES = (1, 4, 16)
_BETTER_SHIFTED = 1.3
_GLITCH_SHARE = 0.35
# Steps that all go one way must move the voltage by more than relaxation does between two samples.
_LONE_STEP_SHARE = 0.005
_BEYOND_CHANCE_T = (4.0, 6.0, 6.0)  # each further stride is one more chance, with fewer samples

_MOST_STRETCHES, _TICKS_A_STRETCH = 24, 12
_ONE_WAY_SHARE = 0.95
FOLLOWS = 0.25
"""The largest misfit at which a counter is said to follow a current."""
STRONG_CORRELATION = 0.6
"""From this `step_correlation` on, a voltage is plainly that of the battery through which the current flows."""
_LEAST_COUNTER_RANGE = 2.5  # in its smallest ticks: a counter that spans less may only flicker
_UNSIGNED_MISFIT_MARGIN = 0.01
_MOST_POWER_MISFIT = 0.1
_LEAST_STRETCH_SHARE = 0.3  # of the median count: the ratio over a smaller one is mostly rounding
_MISFIT_QUANTILE, _PEAK_QUANTILE = 0.75, 0.995
_FEWEST_CHANGES = 5
_MOST_STEP_PEAKS = 4  # a larger step of the current is a glitch


@dataclass(frozen=True)
class StepResponse:
    """The voltage's response to the current's steps. Positive figures mean that charge is counted as positive.

    `t` is the t statistic of the resistance. `agreement` runs from -1 to 1: the vote of the steps, by their size.
    `steps` is the number in the rarer direction.
    """

    t: float = 0.0
    agreement: float = 0.0
    steps: int = 0
    correlation: float = 0.0
    resistance_ohm: float = 0.0

    def exceeds(self, t: float, agreement: float) -> bool:
        return abs(self.t) >= t and self.agreement * np.sign(self.t) >= agreement


@dataclass(frozen=True)
class Tally:
    """A counter beside a current. `scale` is the counter's change for each Ah, and `ticks` how often it changed.

    `misfit` is the relative error that three stretches in four stay under. `growth` runs from -1 to 1, and is
    positive if the counter grows in size while the current is positive. `turns` says that it moves both ways
    under a current that has no sign.
    """

    scale: float = np.nan
    misfit: float = np.inf
    growth: float = 0.0
    ticks: int = 0
    turns: bool = False


def responses(current_a: Floats, voltage_v: Floats) -> list[StepResponse]:
    """The response at each of a few spacings of the samples, the closest first.

    A logger that asks for one value after the other may have them a row apart. Their steps then oppose each other
    within a row, so a shift that fits far better is undone.
    """
    closest = _response(current_a, voltage_v)
    if abs(closest.correlation) * _BETTER_SHIFTED < 1:
        shifts = [(current_a[:-1], voltage_v[1:]), (current_a[1:], voltage_v[:-1])]
        shifted, pair = max(((_response(*pair), pair) for pair in shifts), key=lambda found: abs(found[0].correlation))
        if step_correlation([shifted]) > max(STRONG_CORRELATION, _BETTER_SHIFTED * abs(closest.correlation)):
            closest, (current_a, voltage_v) = shifted, pair
    return [closest, *(_response(current_a[::stride], voltage_v[::stride]) for stride in _STRIDES[1:])]


def step_correlation(found: list[StepResponse]) -> float:
    """From 0 to 1, how closely the voltage follows the current's steps, in either sense."""
    return max(abs(each.correlation) * (abs(each.t) >= t) for each, t in zip(found, _BEYOND_CHANCE_T, strict=False))


def tally(time_s: Floats, current_a: Floats, counter: Floats, *, is_net: bool) -> Tally:
    """Unless it `is_net`, a counter may also count one direction alone, or both upwards. Any may be reset."""
    dt_s, moves = np.diff(time_s), np.diff(counter)
    counts = (dt_s >= 0) & ~pauses(dt_s) & (np.abs(counter[1:]) >= 0.5 * np.abs(counter[:-1]))
    moves, charge_ah = moves * counts, current_a[1:] * dt_s * counts / 3600
    ticks = np.flatnonzero(moves)
    if len(ticks) < 3 or np.ptp(counter) < _LEAST_COUNTER_RANGE * np.abs(moves[ticks]).min():
        return Tally()
    # Stretches run from tick to tick, where even a coarse counter is exact.
    stretches = min(_MOST_STRETCHES, max(len(ticks) // _TICKS_A_STRETCH, min(len(ticks) - 1, 3)))
    ends = ticks[np.linspace(0, len(ticks) - 1, stretches + 1).astype(int)]
    # What counts one direction grows. What shrinks is a remainder, or else a capacity that fades with use.
    shrinks = np.diff(np.abs(counter))[ticks].sum() < -_ONE_WAY_SHARE * np.abs(moves).sum()
    views = (
        [charge_ah] if is_net or shrinks else [charge_ah, np.abs(charge_ah), charge_ah.clip(0), charge_ah.clip(None, 0)]
    )
    misfit, ah_per_count = min(_follow(moves, view, ends) for view in views)
    if not is_net and current_a.min() >= 0 and abs(moves.sum()) < _ONE_WAY_SHARE * np.abs(moves).sum():
        unsigned = _follow(np.abs(moves), charge_ah, ends)
        if unsigned[0] < min(FOLLOWS, misfit + _UNSIGNED_MISFIT_MARGIN):
            return Tally(1 / unsigned[1], unsigned[0], 0.0, len(ticks), turns=True)
    growth = np.diff(np.abs(counter))[ticks] * np.sign(current_a[1:][ticks])
    return Tally(1 / ah_per_count, misfit, growth.sum() / np.abs(moves).sum(), len(ticks))


def power_ratio(power_w: Floats, current_a: Floats, voltage_v: Floats) -> float:
    """The power over the product of current and voltage, or NaN if that is not one number."""
    loaded = np.abs(current_a) > _STEP_SHARE * _peak(current_a)
    if loaded.sum() < 3:
        return np.nan
    misfit, ratio = _proportion(np.abs(power_w[loaded] / (current_a * voltage_v)[loaded]))
    return ratio if misfit < _MOST_POWER_MISFIT else np.nan


def cosine(first: Floats, second: Floats) -> float:
    return float((first * second).sum() / np.sqrt(np.square(first).sum() * np.square(second).sum()))


def _follow(moves: Floats, charge_ah: Floats, ends: Integers) -> tuple[float, float]:
    """The misfit of a counter's moves to the charge, over the stretches between `ends`, and the Ah for each count."""
    counted, passed_ah = (np.diff(np.cumsum(steps)[ends]) for steps in (moves, charge_ah))
    usable = np.abs(counted) > _LEAST_STRETCH_SHARE * np.median(np.abs(counted))
    return _proportion(passed_ah[usable] / counted[usable]) if usable.sum() >= 2 else (np.inf, np.nan)


def _proportion(ratios: Floats) -> tuple[float, float]:
    """How far ratios are from being one number, and that number."""
    middle = float(np.median(ratios))
    if middle == 0 or not np.isfinite(middle):
        return np.inf, np.nan
    return float(np.quantile(np.abs(ratios / middle - 1), _MISFIT_QUANTILE, method="nearest")), middle


def _peak(current_a: Floats) -> float:
    """The largest current, robust to a single spike."""
    flowing = current_a[current_a != 0]
    return float(np.quantile(np.abs(flowing[:: 1 + len(flowing) // 100_000]), _PEAK_QUANTILE)) if len(flowing) else 0.0


def _response(current_a: Floats, voltage_v: Floats) -> StepResponse:
    if len(current_a) <= _FEWEST_CHANGES:
        return StepResponse()
    peak = _peak(current_a)
    current_step, voltage_step = np.diff(current_a), np.diff(voltage_v)
    level = np.median(np.abs(voltage_v[:: 1 + len(voltage_v) // 10_000]))
    # A logger that reads 0 V until the contactor closes makes a step that is not the battery's.
    real = np.abs(voltage_step) <= _GLITCH_SHARE * level
    real &= np.abs(current_step) <= _MOST_STEP_PEAKS * peak
    if not real.all():
        current_step, voltage_step = current_step[real], voltage_step[real]
    current_step *= np.abs(current_step) >= _STEP_SHARE * peak
    votes = current_step * np.sign(voltage_step)
    steps = int(min((current_step > 0).sum(), (current_step < 0).sum()))
    if len(votes) < _FEWEST_CHANGES or not votes.any():
        return StepResponse(steps=steps)
    if steps == 0 and np.abs(voltage_step[current_step != 0]).max() < _LONE_STEP_SHARE * level:
        return StepResponse()
    step_square, step_response = np.square(current_step).sum(), (current_step * voltage_step).sum()
    t = significance(len(votes), step_square, np.square(voltage_step).sum(), step_response)
    correlation, resistance_ohm = cosine(current_step, voltage_step), step_response / step_square
    return StepResponse(t, votes.sum() / np.abs(votes).sum(), steps, correlation, resistance_ohm)
