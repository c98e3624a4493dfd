"""Naming the faults that the filter has come to believe in. It decides; here they are only put into words.

A fault is told when it becomes sure, at most once a day, and lasts until it has clearly gone.
"""

import math
from collections.abc import Iterator

import numpy as np

from estimator.events import Finding, Note
from estimator.filters.base import Input, Output
from estimator.intake.screening import Step
from estimator.records import Record
from twin.arrays import Floats
from twin.kernels import inline
from twin.models.charge import soc_change

_SURE, _GONE = 0.95, 0.2  # chances
_SURE_SDS = 2.0
_OFFSET_C_RATE, _DRAIN_C_RATE = 0.007, 0.0005  # a sound sensor's offset, and a battery's own drain, are smaller
_HEALTHS = (0.62, 1.2)  # outside these, the rated capacity or the current is more likely wrong than the battery so
_CLEARED = 0.7  # a fault is over at this share of its limit
_LIVE_C_RATE, _LIVE_SOC = 0.005, 0.05  # a reading that is no noise, and the charge that shows a sensor to work one way
_ONE_WAY_SHARE = 0.25  # of the unseen charge, the most that may have gone the way in which the sensor works
_QUIET_S = 86_400.0
_REVERSED, _UNSIGNED, _BLIND, _ONE_WAY, _OFFSET, _DRAIN, _CAPACITY = _FAULTS = range(7)
_KINDS = len(_FAULTS)
_NOTES = {
    _REVERSED: Note.REVERSED_CURRENT,
    _UNSIGNED: Note.UNSIGNED_CURRENT,
    _BLIND: Note.STUCK_CURRENT,
    _ONE_WAY: Note.ONE_WAY_CURRENT,
    _DRAIN: Note.UNSEEN_DRAIN,
}

FIELDS = [
    ("faults", "f8", _KINDS),  # 1 while each lasts
    ("quiet_s", "f8", _KINDS),  # until each may be told again
    ("offset", "f8"),  # the latest C-rates that the sensor misses, at all times and while it reads zero
    ("drain", "f8"),
    ("only_positive", "f8"),  # 1 if no reading has been negative since the sign first seemed reversed
    ("unseen_soc", "f8", 2),  # the charge that has gone out and in, since the sensor went blind
    ("seen_soc", "f8"),  # and the net charge that it has read
]


@inline
def any_lasts(record: Record) -> bool:
    """Whether the estimate rests on a fault that has been named."""
    lasting = 0.0
    for fault in range(_KINDS):
        lasting += record["faults"][fault]
    return lasting > 0.0


@inline
def sign_of(record: Record, step: Floats) -> float:
    """The factor that gives a row's current its true sign, or NaN if it has none."""
    if record["faults"][_UNSIGNED]:
        return math.nan
    return -1.0 if record["faults"][_REVERSED] and not step[Step.REVERSED] else 1.0


def findings(record: Record) -> Iterator[Finding]:
    """The faults that last. One that another explains is left out."""
    lasts, capacity_ah, offset = record["faults"], float(record["capacity_ah"]), float(record["offset"])
    for fault in np.flatnonzero(lasts).tolist():
        if (fault == _REVERSED and lasts[_UNSIGNED]) or (fault == _BLIND and lasts[_ONE_WAY]):
            continue
        if fault == _OFFSET:
            yield Note.MISSED_LOAD if offset > 0.0 else Note.FALSE_LOAD, 0, abs(offset) * capacity_ah
        elif fault == _CAPACITY:
            capacity = float(record["capacity"])
            yield Note.SMALL_CAPACITY if capacity < 1.0 else Note.LARGE_CAPACITY, 0, capacity * capacity_ah
        else:
            yield _NOTES[fault], 0, float(record["drain"]) * capacity_ah


@inline
def watch(record: Record, step: Floats, row: Floats, output: Floats, notes: Floats) -> None:
    """Follow one of the filter's rows.

    Args:
        record: The outlook's.
        step: The intake's, for the sample that brought the row.
        row: The `Input`.
        output: What the filter made of it.
        notes: The sample's row of `Note`s, into which a finding is written.
    """
    for fault in range(_KINDS):
        record["quiet_s"][fault] -= row[Input.DT_S]
    _watch_sensor(record, step, row, output, notes)
    notes[Note.PACK_SWAPPED] += output[Output.SWAPPED]
    notes[Note.UNLOGGED_CHARGE] += output[Output.GAINED]
    notes[Note.MODEL_LEARNED] += output[Output.LEARNED]
    if record["faults"][_BLIND]:  # it explains all the rest
        record["faults"][_DRAIN] = 0.0
        return
    capacity_ah, offset, drain = record["capacity_ah"], output[Output.OFFSET], -output[Output.DRAIN]
    record["offset"], record["drain"] = offset, drain
    limit = _OFFSET_C_RATE * max(output[Output.CAPACITY], output[Output.CAPACITY_HIGH])
    # With a fitted model the voltage gives the offset at once, and the count is as good as ever.
    sure = not record["fitted"] and abs(offset) - _SURE_SDS * output[Output.OFFSET_SD] > limit
    if _begins(record, _OFFSET, sure, abs(offset) < _CLEARED * limit):
        notes[Note.MISSED_LOAD if offset > 0.0 else Note.FALSE_LOAD] = abs(offset) * capacity_ah
    sure = drain - _SURE_SDS * output[Output.DRAIN_SD] > _DRAIN_C_RATE
    if _begins(record, _DRAIN, sure, drain < _CLEARED * _DRAIN_C_RATE):
        notes[Note.UNSEEN_DRAIN] = drain * capacity_ah
    capacity = output[Output.CAPACITY]
    sure = output[Output.CAPACITY_HIGH] < _HEALTHS[0] or output[Output.CAPACITY_LOW] > _HEALTHS[1]
    if _begins(record, _CAPACITY, sure, _HEALTHS[0] < capacity < _HEALTHS[1]):
        notes[Note.SMALL_CAPACITY if capacity < 1.0 else Note.LARGE_CAPACITY] = capacity * capacity_ah


@inline
def _watch_sensor(record: Record, step: Floats, row: Floats, output: Floats, notes: Floats) -> None:
    """A sign that comes right without ever reading negative is missing. A blind sensor may still work one way."""
    faults, dt_s, c_rate = record["faults"], row[Input.DT_S], row[Input.C_RATE]
    was_reversed, chance = faults[_REVERSED], max(output[Output.REVERSED], step[Step.REVERSED])
    if _begins(record, _REVERSED, chance > _SURE, chance < _GONE) and not faults[_UNSIGNED]:
        notes[Note.REVERSED_CURRENT] = 1.0
    negative = c_rate < -_LIVE_C_RATE
    record["only_positive"] = not negative and (record["only_positive"] or faults[_REVERSED] > was_reversed)
    unsigned = record["only_positive"] and not faults[_REVERSED] and c_rate > _LIVE_C_RATE
    if _begins(record, _UNSIGNED, unsigned, negative):
        notes[Note.UNSIGNED_CURRENT] = 1.0

    chance, unseen = max(output[Output.BLIND], step[Step.STUCK]), record["unseen_soc"]
    if _begins(record, _BLIND, chance > _SURE, chance < _GONE) and record["quiet_s"][_ONE_WAY] <= 0.0:
        notes[Note.STUCK_CURRENT] = 1.0
    if not (faults[_BLIND] or faults[_ONE_WAY]):
        unseen[0] = unseen[1] = record["seen_soc"] = 0.0
    elif c_rate == 0.0:
        unseen[int(output[Output.DRAIN] > 0.0)] += abs(soc_change(output[Output.DRAIN], dt_s))
    elif unseen[0] + unseen[1] > 0.0 and not math.isnan(c_rate):
        record["seen_soc"] += soc_change(c_rate, dt_s)
    way = int(record["seen_soc"] > 0.0)
    one_way = abs(record["seen_soc"]) > _LIVE_SOC and unseen[way] < _ONE_WAY_SHARE * (unseen[0] + unseen[1])
    other_way = abs(c_rate) > _LIVE_C_RATE and int(c_rate > 0.0) != way
    if _begins(record, _ONE_WAY, one_way and not other_way, other_way):
        notes[Note.ONE_WAY_CURRENT] = 1.0
    if one_way and other_way:
        unseen[0] = unseen[1] = record["seen_soc"] = 0.0


@inline
def _begins(record: Record, fault: int, sure: bool, gone: bool) -> bool:
    """Follow a fault. True if it is to be told now."""
    begins = sure and not record["faults"][fault] and record["quiet_s"][fault] <= 0.0
    record["faults"][fault] = sure or (record["faults"][fault] and not gone)
    if record["faults"][fault]:
        record["quiet_s"][fault] = _QUIET_S
    return bool(begins)
