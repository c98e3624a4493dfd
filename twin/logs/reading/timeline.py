"""What becomes of time that does not run forward."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from twin.arrays import Flags, Floats, Integers
from twin.logs.reading.choices import Doubt, Hint, Note, TimeBackwards, UnsettledError, counted

Remedy = TimeBackwards | Literal["step timer"] | None

_STRAY_SHARE = 0.01
_MOST_RESET_SHARE = 0.1  # of the rows: more steps back come from mixed records, and not from a clock that was reset
_MOST_BREAKS_A_STEP = 4
_HINTS = (
    Hint("If the clock was reset, give {}.", "--time-backwards join"),
    Hint("If rows are out of order, give {}.", "--time-backwards sort"),
)


def runs_forward(time_s: Floats) -> bool:
    """Whether most rows have a time, and it advances but for a few stray rows."""
    known = time_s[np.isfinite(time_s)]
    return 2 * len(known) > len(time_s) and known[-1] > known[0] and _are_few(_strays(known))


def put_in_order(
    time_s: Floats, remedy: Remedy, place: Callable[[int], str], warn: Note
) -> tuple[Integers | slice, Floats]:
    """The rows to keep, in the order of time, and their times. `place` says where a row is in the file."""
    steps = np.diff(time_s)
    back = np.flatnonzero(steps < 0) + 1
    if not len(back):
        return slice(None), time_s
    first = f"at {place(back[0])}, from {time_s[back[0] - 1]:.15g} s to {time_s[back[0]]:.15g} s"
    where = f"time runs backwards {first}" + (
        f", and at {counted(len(back) - 1, 'later row')}" if back[1:].size else ""
    )
    if remedy == "sort":
        order = np.argsort(time_s, kind="stable")
        shuffles_runs = (np.diff(order) != 1).sum() > _MOST_BREAKS_A_STEP * len(back)  # as after a reset of the clock
        warn((Doubt if shuffles_runs else str)(f"{where}. Sorted the rows by time."))
        return order, time_s[order]
    if remedy is not None:
        seldom = remedy == "step timer" or len(back) <= 1 + _MOST_RESET_SHARE * len(steps)
        warn((str if seldom else Doubt)(f"{where}. Joined the pieces end to end."))
        usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
        shifts = np.zeros(len(time_s))
        # A step's timer tells how long ago the step began. After any other jump, take the usual interval.
        shifts[back] = (time_s[back] if remedy == "step timer" else usual) - steps[back - 1]
        return slice(None), np.maximum.accumulate(np.round(time_s + np.cumsum(shifts), 6))
    if not (steps > 0).any():
        warn("the newest row comes first, so the rows were reversed.")
        return slice(None, None, -1), time_s[::-1]
    strays = _strays(time_s)
    if not _are_few(strays):
        raise UnsettledError(f"{where}.", "Neither joining nor sorting mends it: it may mix several records.", _HINTS)
    warn(f"{where}. Left out {counted(int(strays.sum()), 'row')} out of order; --time-backwards sort keeps all.")
    return np.flatnonzero(~strays), time_s[~strays]


def _strays(time_s: Floats) -> Flags:
    """Rows behind an earlier one, or rows ahead of a later one, whichever are fewer."""
    behind = time_s < np.maximum.accumulate(time_s)
    ahead = time_s > np.minimum.accumulate(time_s[::-1])[::-1]
    return behind if behind.sum() <= ahead.sum() else ahead


def _are_few(strays: Flags) -> bool:
    return bool(strays.sum() <= max(1, _STRAY_SHARE * len(strays)))
