"""Which way a current is counted: from the voltage's response to its steps, and from the file's counters.

Where those show nothing, there is the slower fact that charging raises the voltage.
"""

import re
from collections.abc import Sequence

import numpy as np

from twin.arrays import Floats
from twin.logs.polarity import CLEAR_T
from twin.logs.reading import evidence, vocabulary
from twin.logs.reading.choices import Note, UnsettledError, counted
from twin.logs.reading.gaps import pauses

# Set on pieces of the public training drives, of 6 to 3,000 rows, clean and with noisy sensors: the limits lie
# beyond the worst piece that points the wrong way. tests/twin/logs/test_sign.py repeats this on the other drives.
_CLEAR_AGREEMENT = 0.5
_OVERWHELMING_T, _OVERWHELMING_AGREEMENT, _OVERWHELMING_STEPS = 12.0, 0.8, 10

# Relaxation after a load can move the voltage against a small current, but not this far for this long.
_TREND_SHARE, _TREND_S, _TREND_CORRELATION = 0.03, 600.0, 0.8

_RESTING_SHARE = 0.01
_CLEAR_MOVE_SHARE = 0.003  # of the voltage: 10 mV a cell
_MINOR_SHARE = 0.1  # of all the charge that passed

_FLAG = "--current-sign charge-positive or --current-sign discharge-positive"

Vote = tuple[int, str]
"""1 if charge is positive or -1 if discharge is, and what shows it."""
_TREND_QUANTILES = (0.02, 0.98)  # voltages beyond them are clipped, so that a glitch makes no trend


def charge_positive(
    time_s: Floats,
    current_a: Floats,
    voltage_v: Floats,
    *,
    defined: bool,
    warn: Note,
    votes: Sequence[Vote] = (),
    usual: int = 0,
) -> Floats:
    """The current, positive on charge.

    `votes` are those of the file's counters, and `usual` is the sign that its app has, if that is known. A sign that
    is `defined` gives way only to a counter or to overwhelming evidence from the voltage.
    """
    response, by_voltage = _voltage_vote(time_s, current_a, voltage_v, steps_only=bool(votes))
    cast = [*votes, *by_voltage]
    expected = usual or 1
    total = sum(direction for direction, _ in cast) or (expected if usual or defined else 0)
    if cast and not total:
        cause = f"the file is at odds over the current's sign: {cast[0][1]}, but {cast[-1][1]}."
        raise UnsettledError(cause, f"Settle it with {_FLAG}.")
    if not total and current_a.any():
        warn(f"the voltage does not show the current's sign, so positive was taken for charge. To settle it: {_FLAG}.")
    direction = -1 if total < 0 else 1
    reason = next((reason for vote, reason in cast if vote == direction), "")
    overwhelming = response.exceeds(_OVERWHELMING_T, _OVERWHELMING_AGREEMENT) and response.steps >= _OVERWHELMING_STEPS
    if defined and direction != expected and not votes and not overwhelming:
        warn(
            f"the current may be positive on {_way(direction)}: {reason}. Its name says otherwise, so it was kept as "
            f"it is. To settle it: {_FLAG}."
        )
        direction = expected
    elif direction != expected and usual:
        warn(f"the current is positive on {_way(direction)}, which is not usual in this layout: {reason}.")
    elif direction != expected:
        warn(
            f"reversed the current's sign: {reason}, so the file counts discharge as positive. "
            "To keep it as it is, give --current-sign charge-positive."
        )
    return current_a if direction > 0 else reversed_sign(current_a)


def as_told(
    time_s: Floats, current_a: Floats, voltage_v: Floats, told: int, votes: Sequence[Vote], warn: Note
) -> Floats:
    """The current under the sign that the user gave, with a warning if the file speaks against it."""
    cast = [*votes, *_voltage_vote(time_s, current_a, voltage_v, steps_only=bool(votes))[1]]
    if cast and all(direction != told for direction, _ in cast):
        warn(f"the file speaks against --current-sign {_way(told)}-positive: {cast[0][1]}. The flag was followed.")
    return current_a if told > 0 else reversed_sign(current_a)


def has_no_sign(current_a: Floats) -> bool:
    """Whether a current is never negative by more than a sensor's offset."""
    return bool(current_a.min() >= -_RESTING_SHARE * current_a.max())


def by_modes(current_a: Floats, modes: Floats, name: str, warn: Note) -> Floats | None:
    """A current without a sign, made negative where a column of words says discharge. None if it never does."""
    if not (discharging := (modes < 0) & (current_a > _RESTING_SHARE * current_a.max())).any():
        return None
    warn(f"made the current negative in {counted(int(discharging.sum()), 'row')}, where {name} says discharge.")
    return np.where(modes < 0, reversed_sign(np.abs(current_a)), current_a)


def by_counter(current_a: Floats, counter: Floats, name: str, warn: Note) -> Floats:
    """A current without a sign, with that of the counter's next move. Which way is charge is still to be settled."""
    moves = np.nan_to_num(np.diff(counter, prepend=counter[0]))
    ticks = np.flatnonzero(moves)
    ways = moves[ticks[np.searchsorted(ticks, np.arange(len(moves))).clip(0, len(ticks) - 1)]] if len(ticks) else moves
    warn(f"the current has no sign, so it was given that in which {name} moves.")
    return np.where(ways < 0, reversed_sign(current_a), current_a)


def by_runs(time_s: Floats, current_a: Floats, voltage_v: Floats, warn: Note) -> Floats | None:
    """A current without a sign, where the voltage shows that some runs between rests charge and others discharge.

    A charge lifts the voltage as it starts and as it goes on, and lets it fall as it ends.
    """
    dt_s = np.diff(time_s, prepend=time_s[0])
    flowing = (current_a > _RESTING_SHARE * current_a.max()) & ~pauses(dt_s)
    edges = np.flatnonzero(np.diff(flowing, prepend=False, append=False))
    starts, ends = edges[::2], edges[1::2]
    if len(starts) < 2:
        return None
    level_v = np.pad(voltage_v, 1, mode="edge") / np.median(voltage_v)
    before, first, last, after = level_v[starts], level_v[starts + 1], level_v[ends], level_v[ends + 1]
    moves = np.array([first - before, last - first, last - after])
    shown = np.sign(moves) * (np.abs(moves) > _CLEAR_MOVE_SHARE)
    clear = (np.abs(shown.sum(axis=0)) == np.abs(shown).sum(axis=0)) & (np.abs(shown).sum(axis=0) >= 2)
    clear |= np.abs(moves[1]) > 3 * _TREND_SHARE
    charges = moves.sum(axis=0) > 0
    passed = np.cumsum(current_a * dt_s * flowing)
    shares = (passed[ends - 1] - passed[np.maximum(starts - 1, 0)]) / passed[-1]
    if not min(shares[clear & charges].sum(), shares[clear & ~charges].sum()) > _MINOR_SHARE:
        return None
    if shares[~clear].sum() > _MINOR_SHARE:
        warn("the current has no sign, though the voltage suggests both charge and discharge. It was given one sign.")
        return None
    # The tail of a charge is as small as a rest, so each run lasts until the next.
    run = np.maximum(np.searchsorted(starts, np.arange(len(current_a)), side="right") - 1, 0)
    warn(
        f"the current has no sign, so it was made negative in the {counted(int((~charges).sum()), 'run')} of "
        f"{len(starts):,} that lower the voltage. To keep it as it is, give --current-sign charge-positive."
    )
    return np.where(charges[run], current_a, reversed_sign(current_a))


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


def _way(direction: int) -> str:
    return "charge" if direction > 0 else "discharge"


def _voltage_vote(
    time_s: Floats, current_a: Floats, voltage_v: Floats, *, steps_only: bool
) -> tuple[evidence.StepResponse, list[Vote]]:
    responses = evidence.responses(current_a, voltage_v)
    response = max(responses, key=lambda response: abs(response.t) * response.exceeds(0, _CLEAR_AGREEMENT))
    if response.exceeds(CLEAR_T, _CLEAR_AGREEMENT):
        direction, when = int(np.sign(response.t)), "when it rises"
    else:
        direction, when = 0 if steps_only else _trend(time_s, current_a, voltage_v), "as it adds up"
    # A lone step may be a stale first reading, so it does not settle what the steady run after it denies.
    drift = 0 if steps_only or response.steps else _drift(current_a, voltage_v)
    votes = [(direction, when), *[(drift, "while it is steady")] * (drift != direction)]
    return response, [(way, f"the voltage {'rises' if way > 0 else 'falls'} {words}") for way, words in votes if way]


def _drift(current_a: Floats, voltage_v: Floats) -> int:
    usual_a = np.median(current_a)
    steady_v = voltage_v[np.abs(current_a - usual_a) < _MINOR_SHARE * abs(usual_a)]
    if len(steady_v) < (1 - _MINOR_SHARE) * len(voltage_v):
        return 0
    first_v, last_v = np.median(steady_v[:3]), np.median(steady_v[-3:])
    return int(np.sign((last_v - first_v) * usual_a)) if abs(last_v - first_v) > _TREND_SHARE * abs(first_v) else 0


def _trend(time_s: Floats, current_a: Floats, voltage_v: Floats) -> int:
    charge = np.cumsum(current_a * np.diff(time_s, prepend=time_s[0]))
    low, high = np.quantile(voltage_v, _TREND_QUANTILES)
    if time_s[-1] - time_s[0] < _TREND_S or high - low <= _TREND_SHARE * abs(high) or np.ptp(charge) == 0:
        return 0
    clipped_v = np.clip(voltage_v, low, high)
    correlation = evidence.cosine(charge - charge.mean(), clipped_v - clipped_v.mean())
    return int(np.sign(correlation)) if abs(correlation) >= _TREND_CORRELATION else 0
