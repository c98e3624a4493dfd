"""Whether the model still fits its battery.

A filter explains what it can of the voltage by the SoC, the capacity and the resistance. So there are three signs
of drift: a residual that stays large, and either of the two factors that it has had to move far. The limits leave
the training logs of the three bundled models without an event.
"""

import math
from collections.abc import Iterator

from estimator.events import Finding, Note
from estimator.filters.base import Input, Output
from estimator.records import Record, Records
from twin.arrays import Floats
from twin.kernels import inline

NOISE_RATIO = 4.0  # the limit of the residual, over its expected size
RESISTANCE_RATIO, CAPACITY_RATIO = 1.7, 1.4  # and of the two factors, in either direction
MEMORY_S = 900.0  # of each sign's mean square
SETTLING_S = 600.0  # joined under load, a filter does not yet know what the RC branches hold

_NOISE_FLOOR_V = 0.005  # a model can be fitted closer than a real sensor reads
_SLOW_S = 3.0  # samples further apart are a slow logger's,
_MOST_SMOOTHED = 8.0  # and its residual is smoothed over up to so many of them
_MOST_WEIGHT, _MOST_SQUARE = 0.02, 4.0  # of one sample in a mean square, so that it takes many to pass the limit
_CLEARED_SQUARE = 0.4  # below which drift is over, so that it is not told again and again
_LEAST_RESISTANCE = 1e-3  # of the factor, which keeps its logarithm finite
_RESIDUAL, _RESISTANCE, _CAPACITY = range(3)

FIELDS = [
    ("fitted", "f8"),  # 0 for a family, whose resistance is only a guess
    ("watched_s", "f8"),
    ("ratio", "f8"),  # of the residual to its expected size
    ("misfit", "f8", 3),  # the fading mean square of each sign, on a scale where 1 is its limit
    ("drifted", "f8", 3),
]


def forget(records: Records) -> None:
    """Start afresh, as with a new model."""
    records["watched_s"] = records["ratio"] = records["misfit"] = records["drifted"] = 0.0


@inline
def misfits(record: Record) -> bool:
    """Whether there is drift that the filter cannot take up, so that its estimate is not to be trusted."""
    return bool(record["drifted"][_RESIDUAL])


def findings(record: Record) -> Iterator[Finding]:
    """The signs that are beyond their limits."""
    drifted = record["drifted"].tolist()
    if drifted[_RESIDUAL]:
        yield Note.DRIFT, 0, NOISE_RATIO * math.sqrt(record["misfit"][_RESIDUAL])
    if drifted[_RESISTANCE]:
        yield Note.RESISTANCE_DRIFT, 0, float(record["resistance"])
    if drifted[_CAPACITY]:
        yield Note.CAPACITY_DRIFT, 0, float(record["capacity"])


@inline
def watch(record: Record, row: Floats, output: Floats, notes: Floats) -> None:
    """Follow one of the filter's rows.

    Args:
        record: The outlook's.
        row: The `Input`.
        output: What the filter made of it.
        notes: The sample's row of `Note`s, into which a finding is written.
    """
    dt_s = row[Input.DT_S]
    record["watched_s"] = 0.0 if math.isnan(row[Input.C_RATE]) else record["watched_s"] + dt_s
    ratio = output[Output.RESIDUAL_V] / math.sqrt(output[Output.NOISE_V] ** 2 + _NOISE_FLOOR_V**2)
    if math.isnan(ratio) or record["watched_s"] < SETTLING_S:
        return
    share = min(dt_s / MEMORY_S, _MOST_WEIGHT)
    resistance, capacity = output[Output.RESISTANCE], output[Output.CAPACITY]
    # A slow logger pairs the mean current with the voltage of one instant. That scatters the residual, which is
    # therefore smoothed, and makes the resistance look low.
    record["ratio"] += (ratio - record["ratio"]) / min(max(dt_s, 1.0), _MOST_SMOOTHED)
    looks_low = resistance < 1.0 and dt_s > _SLOW_S
    if _crosses(record, _RESIDUAL, record["ratio"] / NOISE_RATIO, share):
        notes[Note.DRIFT] = NOISE_RATIO * math.sqrt(record["misfit"][_RESIDUAL])
    size = math.log(max(resistance, _LEAST_RESISTANCE)) / math.log(RESISTANCE_RATIO)
    if record["fitted"] and not looks_low and _crosses(record, _RESISTANCE, size, share):
        notes[Note.RESISTANCE_DRIFT] = resistance
    nearest = capacity  # to the model's, of those that its interval allows
    if output[Output.CAPACITY_LOW] > 0.0:
        nearest = min(max(1.0, output[Output.CAPACITY_LOW]), output[Output.CAPACITY_HIGH])
    if _crosses(record, _CAPACITY, math.log(nearest) / math.log(CAPACITY_RATIO), share):
        notes[Note.CAPACITY_DRIFT] = capacity


@inline
def _crosses(record: Record, sign: int, size: float, share: float) -> bool:
    """True when a sign passes its limit. Capping the size keeps a short burst from doing so."""
    misfit, drifted = record["misfit"], record["drifted"]
    misfit[sign] += share * (min(size * size, _MOST_SQUARE) - misfit[sign])
    crosses = misfit[sign] > 1.0 and not drifted[sign]
    drifted[sign] = misfit[sign] > (_CLEARED_SQUARE if drifted[sign] else 1.0)
    return bool(crosses)
