"""A run of skipped samples: how far the SoC may have moved while the estimate stood still.

Whatever the cause, such a run may be the battery's present. Nothing here reaches the filter, so a run that turns out
to be old data leaves no trace.

A skipped sample is answered with the SoC before it. From the fourth in a row the status is `degraded`, and the interval
widens by the charge that those samples show, or that an unknown current might have carried. If their clock is behind
and their voltage has moved by 50 mV a cell, the interval is the whole range. Repeats that are recognised as such do not
count, and nor do the samples that share a stamp of a coarse clock. A run that turns out to be old data leaves no trace.
"""

import math

from estimator.events import Note
from estimator.filters.belief import UNSEEN_C_RATE
from estimator.filters.mixture import NORMAL_95
from estimator.intake import clock as timing
from estimator.records import Record
from twin.arrays import Floats
from twin.kernels import inline
from twin.models.charge import soc_change

_FEW = 3.0  # skipped samples in a row, which any link may bring
_REPLAYED, _REPLAYED_SOC = 64.0, 0.02  # and so many, with so little charge, after one that is known for a repeat
_MARGIN = 1.5  # on the charge that they show, for a worn battery and for intervals that are only guessed
_FROZEN, _FROZEN_AT_FIRST, _FIRST_TICKS = 20.0, 200.0, 8.0  # samples beyond the usual number on one time stamp
_SHARING_MEMORY = 0.99  # of that number, from one stamp to the next

FIELDS = [
    (name, "f8")
    for name in (
        "skipped",  # samples since the last that was taken, or known for a repeat
        "skipped_soc",  # their net charge
        "skipped_doubt",  # and what may have passed besides
        "replaying",
        "seen_s",  # the last sample, taken or not
        "seen_value",
        "sharing",  # samples that have shared the newest time stamp, each with other readings
        "frozen",  # 1 once they are too many
        "usual_sharing",  # a coarse clock gives several samples one stamp
    )
]


@inline
def skip(run: Record, clock: Record, time_s: float, c_rate: float, value: float, doubt: float) -> None:
    """Add a sample to the run.

    Args:
        run: The intake's record.
        clock: The clock's.
        time_s: The sample's time, which may be anything.
        c_rate: Zero if it is not usable.
        value: What stands for its measurements.
        doubt: The C-rate that may have flowed besides.
    """
    dt_s = time_s - run["seen_s"]
    if not (run["skipped"] and 0.0 < dt_s <= timing.LONGEST_BRIDGE_S):
        dt_s = _period_s(run, clock)
    run["skipped_soc"] += soc_change(c_rate, dt_s)
    run["skipped_doubt"] += soc_change(doubt, dt_s)
    run["skipped"], run["seen_s"], run["seen_value"] = run["skipped"] + 1.0, time_s, value


@inline
def skip_invalid(run: Record, clock: Record, time_s: float, c_rate: float, peak_c_rate: float) -> None:
    """Add a sample without a usable time or current. A NaN current may be any that the battery has shown."""
    if math.isnan(c_rate):
        skip(run, clock, time_s, 0.0, math.nan, max(peak_c_rate, NORMAL_95 * UNSEEN_C_RATE))
    else:
        skip(run, clock, time_s, c_rate, math.nan, 0.0)


@inline
def skip_late(run: Record, clock: Record, time_s: float, c_rate: float, value: float, follows_on: bool) -> None:
    """Add a sample that is behind the clock. If its voltage does not follow on, the battery may be anywhere."""
    if not (run["skipped"] or run["replaying"] or follows_on):
        run["skipped_doubt"] = 1.0
    skip(run, clock, time_s, c_rate, value, 0.0)


@inline
def share_stamp(run: Record, clock: Record, time_s: float, c_rate: float, value: float, notes: Floats) -> None:
    """Take note of a sample with the newest time stamp. With other readings it is no repeat."""
    if value != run["seen_value"]:
        skip(run, clock, time_s, c_rate, value, 0.0)
        run["sharing"] += 1.0
        notes[Note.FROZEN_CLOCK] = run["sharing"] if run["sharing"] == _frozen_at(run, clock) else 0.0
        run["frozen"] = run["sharing"] >= _frozen_at(run, clock)


@inline
def repeat(run: Record) -> None:
    """A sample is known for an old one, and so are those before it."""
    run["skipped"] = run["skipped_soc"] = run["skipped_doubt"] = 0.0
    run["replaying"] = 1.0


@inline
def end(run: Record, clock: Record, time_s: float, value: float) -> float:
    """A sample is about to be taken. Returns for how long the clock has stood still without making up for it."""
    lost_s = 0.0
    if run["sharing"] >= _frozen_at(run, clock) and time_s > clock["now_s"]:
        lost_s = max(run["sharing"] * _period_s(run, clock) - (time_s - clock["now_s"]), 0.0)
    run["usual_sharing"] = max(_SHARING_MEMORY * run["usual_sharing"], min(run["sharing"], _excused(run)))
    run["skipped"] = run["skipped_soc"] = run["skipped_doubt"] = run["replaying"] = run["sharing"] = 0.0
    run["seen_s"], run["seen_value"], run["frozen"] = time_s, value, 0.0
    return lost_s


@inline
def reach(run: Record) -> float:
    """How far the SoC may be from the estimate. Zero while the run is too short to doubt it, and only then."""
    soc = _MARGIN * (abs(run["skipped_soc"]) + run["skipped_doubt"])
    excused = _excused(run) + _REPLAYED * (run["replaying"] > 0.0 and soc < _REPLAYED_SOC)
    return float(soc + 1e-9) if run["skipped"] > excused else 0.0


@inline
def _excused(run: Record) -> float:
    return float(_FEW + 2.0 * math.floor(run["usual_sharing"] + 0.5))


@inline
def _frozen_at(run: Record, clock: Record) -> float:
    return _excused(run) + (_FROZEN if clock["ticks"] > _FIRST_TICKS else _FROZEN_AT_FIRST)


@inline
def _period_s(run: Record, clock: Record) -> float:
    return float(timing.recent_interval_s(clock) / (1.0 + math.floor(run["usual_sharing"] + 0.5)))
