"""A charge that the logger missed: after a gap, the filter is sure of a SoC well above the one before."""

import math

from estimator.events import Note
from estimator.filters.base import Input, Output
from estimator.filters.circuit.gaps import LONG_GAP_S
from estimator.records import Record
from twin.arrays import Floats
from twin.kernels import inline
from twin.models.charge import soc_change

_SETTLING_S, _WATCH_S = 300.0, 1800.0  # after a gap: the filter needs the first, and later gains have other causes
_LEAST_SOC = 0.05  # a smaller gain may be the voltage's recovery at rest

FIELDS = [
    ("gap_soc", "f8"),  # where the count puts the SoC if nothing happened in the gap
    ("gap_reach", "f8"),  # how far the interval reached above it
    ("gap_watch_s", "f8"),  # how much longer to watch
]


@inline
def watch(record: Record, row: Floats, output: Floats, notes: Floats) -> None:
    """Follow one of the filter's rows, before the outlook does.

    Args:
        record: The outlook's.
        row: The `Input`.
        output: What the filter made of it.
        notes: The sample's row of `Note`s, into which a finding is written.
    """
    dt_s, c_rate = row[Input.DT_S], row[Input.C_RATE]
    if math.isnan(c_rate):
        if dt_s >= LONG_GAP_S:
            record["gap_soc"], record["gap_reach"] = record["soc"], record["soc_high"] - record["soc"]
            record["gap_watch_s"] = _WATCH_S
    elif record["gap_watch_s"] > 0.0:
        record["gap_watch_s"] -= dt_s
        record["gap_soc"] += soc_change(c_rate, dt_s) / output[Output.CAPACITY]
        gained = output[Output.SOC] - record["gap_soc"]
        margin = math.hypot(record["gap_reach"], output[Output.SOC] - output[Output.SOC_LOW])
        if record["gap_watch_s"] < _WATCH_S - _SETTLING_S and gained > max(margin, _LEAST_SOC):
            notes[Note.UNLOGGED_CHARGE], record["gap_watch_s"] = gained, 0.0
