"""What a log lacks: intervals in which its logger was off, and voltages."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from twin.arrays import Flags, Floats
from twin.logs.log import Log, Samples

_NEIGHBOURS = 5
_LONGER_BY = 10
_SHORTEST_GAP_S = 130.0
# The estimator too counts a current that is the same at both ends of up to a quarter of an hour.
_LONGEST_STEADY_S, _STEADY_SHARE = 900.0, 0.05


def pauses(steps: Floats) -> Flags:
    """Steps of a clock, in any unit, that are far longer than the usual ones both before and after them."""
    found = np.zeros(len(steps), dtype=bool)
    moving = np.flatnonzero(steps > 0)
    lengths = steps[moving]
    if len(lengths) > 2:
        long = np.flatnonzero(lengths > 3 * np.median(lengths))
        padded = np.pad(lengths, _NEIGHBOURS, mode="reflect")
        around = np.lib.stride_tricks.sliding_window_view(padded, _NEIGHBOURS)
        usual = np.maximum(np.median(around[long], axis=1), np.median(around[long + _NEIGHBOURS + 1], axis=1))
        found[moving[long]] = lengths[long] > _LONGER_BY * usual
    return found


def gaps(samples: Samples) -> Flags:
    """The samples that end a gap, and whose current so says nothing of the charge in their interval."""
    dt_s = samples.dt_s
    found = dt_s > _SHORTEST_GAP_S
    if found.any():
        change_a = np.abs(np.diff(samples.current_a, prepend=samples.current_a[:1]))
        steady = (change_a <= _STEADY_SHARE * np.abs(samples.current_a)) & (dt_s <= _LONGEST_STEADY_S)
        found &= pauses(dt_s) & ~steady
    return found


def where_voltage_is_known(logs: Sequence[Log]) -> Sequence[Log]:
    """Logs for fitting, in which each sample takes over the charge of those before it that have no voltage."""
    if not isinstance(logs, list | tuple) or not all(isinstance(log, Log) for log in logs):
        return logs  # for the fit to refuse in its own words
    return [_with_voltage(log) for log in logs]


def _with_voltage(log: Log) -> Log:
    if (known := ~np.isnan(log.voltage_v)).all() or not known.any():
        return log
    kept = log[known]
    charge_as = np.diff(np.cumsum(log.current_a * log.dt_s)[known], prepend=0.0)
    merged = (np.diff(np.flatnonzero(known), prepend=-1) > 1) & (kept.dt_s > 0)
    return replace(kept, current_a=np.divide(charge_as, kept.dt_s, out=kept.current_a.copy(), where=merged))
