"""Which stage stands out from the others: small, resistive or leaking.

A fault must be large enough to matter, sure enough by the stage's own filter, and far outside the spread of the
other stages. Each is told once, and again only after it has gone away. No cell gains charge, so a leak that a
neighbour mirrors is the tap between the two, drifting.
"""

import math
from collections.abc import Iterator

import numpy as np

from estimator.events import Finding, Note
from estimator.records import Record, Records
from estimator.stages.filter import LEAK, LEAK_UNIT_S, OFFSET, PACE, RESISTANCE_EXCESS, covariance_of, forget
from estimator.stages.typical import median
from twin.arrays import Floats
from twin.kernels import inline, kernel

SHIFTED, AFRESH = math.inf, -math.inf
"""In place of a reading: a tap beside it is known to be loose, or the stage's earlier readings were wrong."""

SMALL_BY = 0.06  # of the others' capacity: three times the spread of new cells
RESISTIVE_BY = 0.5  # of the others' resistance, which differs with each stage's temperature and connections
LEAKS_A_DAY = 0.01  # of the capacity: several times a sound cell's self-discharge
LEAKED = 0.02  # of SoC. Balancing also drains a stage, but only one that is above the others
FORGOTTEN_S = 7 * 86400.0  # a fault of the readings that comes and goes is told again after so long without it
_MIRRORED, _LEAST_MIRRORED = 0.6, 6  # the least ratio of a mirror's two sides, and the stages that can show one
_MANY, _GAINED = 12, 0.3  # among fewer stages a neighbour may be high by chance, and must gain this share of the leak
_CLEARED_SHARE, _CLEARED_LEAK_SHARE = 0.5, 0.25  # of a limit, and of LEAKED, below which a fault has gone
_OWN_SDS = 1.5  # few enough that one drive to the cut-off shows a stage at 90 %
_SPREADS = 3.5  # standard deviations of the other stages, which one of a hundred seldom reaches by chance
_LEAKED_SHARE = 0.4  # of how far a stage lies below the rest. Less may be its filter still finding that out
_FIRST_PASSED = 0.3  # in capacities. Until then, a low stage on a plateau looks like a resistive one
_PER_OFFSET = 20.0  # for each unit of SoC: a stage on another part of the curve seems to have another resistance
_DAY = 86400.0 / LEAK_UNIT_S


@inline
def _bit(note: int) -> int:
    return 1 << (note - Note.STUCK_CELL.value)


@inline
def is_announced(stage: Record, note: int) -> bool:
    """Whether a fault has been told, and is still there."""
    return bool(int(stage["faults"]) & _bit(note))


@inline
def announce(stage: Record, number: int, note: int, figure: float, notes: Floats) -> None:
    """Note a fault unless it has been told. A sample has room for one cell, so another waits for its turn.

    Args:
        stage: Its record.
        number: Its place in the pack, from 1.
        note: The `Note` of the fault.
        figure: The note's value: a ratio to the other stages, or the SoC that leaks in a day.
        notes: The sample's row of `Note`s.
    """
    if not is_announced(stage, note) and not notes[Note.CELL]:
        stage["faults"] += _bit(note)
        notes[note], notes[Note.CELL] = figure, number


@inline
def clear(stage: Record, note: int) -> None:
    """Let a fault be told again."""
    stage["faults"] = int(stage["faults"]) & ~_bit(note)


def findings(stages: Records) -> Iterator[Finding]:
    """The faults that have been told and are still there, with their figures now."""
    for index in np.flatnonzero(stages["faults"]).tolist():
        own = stages["mean"][index].astype(float)
        others = (stages["mean"].sum(axis=0, dtype=float) - own) / (len(stages) - 1)
        figures = {
            Note.STUCK_CELL: 1.0,
            Note.SMALL_CELL: (1.0 + others[PACE]) / (1.0 + own[PACE]),
            Note.RESISTIVE_CELL: (1.0 + own[RESISTANCE_EXCESS]) / (1.0 + others[RESISTANCE_EXCESS]),
            Note.LEAKING_CELL: max(own[LEAK] - others[LEAK], 0.0) * _DAY,
        }
        for note, figure in figures.items():
            if int(stages["faults"][index]) >> (note - Note.STUCK_CELL) & 1:
                yield note, index + 1, float(figure)


@kernel
def review(stages: Records, is_flat: bool, passed: float, now_s: float, notes: Floats) -> None:
    """Look for faults after an update. `passed` is the charge, in capacities, since the first."""
    least_leaked = 2.0 * LEAKED if is_flat else LEAKED  # a plateau leaves an offset uncertain by as much
    mean_offset = _moments(stages, OFFSET)[0] / len(stages)
    for note, state, limit in (
        (Note.LEAKING_CELL.value, LEAK, LEAKS_A_DAY / _DAY),
        (Note.SMALL_CELL.value, PACE, SMALL_BY),
        (Note.RESISTIVE_CELL.value, RESISTANCE_EXCESS, RESISTIVE_BY),
    ):
        total, squares = _moments(stages, state)
        for index in range(len(stages)):
            stage = stages[index]
            own = float(stage["mean"][state])
            others = (total - own) / (len(stages) - 1)
            excess = own - others
            if excess < _CLEARED_SHARE * limit:
                if state != LEAK or stage["leaked"] < _CLEARED_LEAK_SHARE * LEAKED:
                    clear(stage, note)
                continue
            mirror = _mirror(stages, index) if state == LEAK and not is_announced(stage, note) else index
            gain, rest = stages[mirror]["mean"][state] * (mirror != index), len(stages) - 1 - (mirror != index)
            spread = math.sqrt(max((squares - own**2 - gain**2) / rest - ((total - own - gain) / rest) ** 2, 0.0))
            sure = excess - _OWN_SDS * math.sqrt(covariance_of(stage, state, state))
            below = mean_offset - stage["mean"][OFFSET]
            apart = _PER_OFFSET * abs(below) * (state == RESISTANCE_EXCESS)
            if excess < max(limit, apart, _SPREADS * spread) or sure < _CLEARED_SHARE * limit:
                continue
            if state == LEAK and not (below > LEAKED and stage["leaked"] > max(least_leaked, _LEAKED_SHARE * below)):
                continue
            if mirror != index and not notes[Note.CELL]:
                _blame_tap(stages, min(index, mirror), min(stage["leaked"] / below, 1.0), now_s, notes)
                return
            if now_s < stage["excused_to_s"]:
                continue
            if state == LEAK:
                announce(stage, index + 1, note, excess * _DAY, notes)
            elif state == PACE:
                announce(stage, index + 1, note, (1.0 + others) / (1.0 + own), notes)
            elif passed > _FIRST_PASSED or not is_flat:
                announce(stage, index + 1, note, (1.0 + own) / (1.0 + others), notes)


@inline
def _mirror(stages: Records, index: int) -> int:
    """The neighbour that reads as much too high as a stage reads too low, or else that stage."""
    for beside in (index - 1, index + 1):
        if 0 <= beside < len(stages) and len(stages) >= _LEAST_MIRRORED:
            if len(stages) < _MANY and -stages[beside]["mean"][LEAK] < _GAINED * stages[index]["mean"][LEAK]:
                continue
            others_v = np.empty(len(stages) - 2)
            for k in range(len(others_v)):
                others_v[k] = stages[k + 2 * (k >= min(index, beside))]["deviation_v"]
            middle_v, scatter_v = median(others_v), 0.0
            for other_v in others_v:
                scatter_v += abs(other_v - middle_v) / len(others_v)
            low_v, high_v = middle_v - stages[index]["deviation_v"], stages[beside]["deviation_v"] - middle_v
            if min(low_v, high_v) > max(_MIRRORED * max(low_v, high_v), _SPREADS * scatter_v):
                return beside
    return index


@inline
def _blame_tap(stages: Records, lower: int, share: float, now_s: float, notes: Floats) -> None:
    """Set two stages aside until half of the drift has gone. The drift is this `share` of what lies between them."""
    apart_v = abs(stages[lower]["deviation_v"] - stages[lower + 1]["deviation_v"])
    if now_s >= stages[lower]["excused_to_s"]:
        notes[Note.LOOSE_TAP], notes[Note.CELL] = 0.5 * share * apart_v, lower + 1
    stages[lower]["mended_v"] = (1.0 - 0.5 * share) * apart_v
    for index in (lower, lower + 1):
        forget(stages[index])
        stages[index]["excused_to_s"] = now_s + FORGOTTEN_S


@inline
def heed_taps(stages: Records, cells_v: Floats, now_s: float) -> None:
    """Act on a list's `SHIFTED` and `AFRESH`, and set aside the readings beside a tap that has drifted."""
    for index in range(len(stages)):
        stage = stages[index]
        if stage["mended_v"] and index + 1 < len(stages):
            if abs(cells_v[index] - cells_v[index + 1]) < stage["mended_v"]:
                stage["mended_v"] = 0.0
            else:
                cells_v[index] = cells_v[index + 1] = SHIFTED
        if cells_v[index] == SHIFTED:
            stage["excused_to_s"] = now_s + FORGOTTEN_S
        elif cells_v[index] == AFRESH:
            forget(stage)


@inline
def _moments(stages: Records, state: int) -> tuple[float, float]:
    total = squares = 0.0
    for index in range(len(stages)):
        value = float(stages[index]["mean"][state])
        total += value
        squares += value * value
    return total, squares
