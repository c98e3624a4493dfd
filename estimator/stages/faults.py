"""Which stage stands out from the others: small, resistive or leaking.

A fault must be large enough to matter, sure enough by the stage's own filter, and far outside the spread of the
other stages. Each is told once, and again only after it has gone away.
"""

import math

from estimator.events import Note
from estimator.records import Record, Records
from estimator.stages.filter import LEAK, LEAK_UNIT_S, OFFSET, PACE, RESISTANCE, covariance_of
from twin.arrays import Floats
from twin.kernels import inline, kernel

SMALL_BY = 0.06
RESISTIVE_BY = 0.5
LEAKS_A_DAY = 0.01
LEAKED = 0.02  # balancing also drains a stage, but only one that is above the others
_OWN_SDS = 1.5  # at 2, a stage at 90 % went untold on 3 of 24 simulated drives to cut-off
_SPREADS = 3.5
_LEAKED_SHARE = 0.4  # of how far a stage lies below the rest. Less may be its filter still finding that out
_FIRST_PASSED = 0.3  # until then, a low stage on a plateau looks like a resistive one
_PER_OFFSET = 20.0  # a stage on another part of the curve seems to have another resistance
_DAY = 86400.0 / LEAK_UNIT_S


@inline
def _bit(note: int) -> int:
    return 1 << (note - Note.STUCK_CELL.value)


@inline
def was_told(stage: Record, note: int) -> bool:
    """Whether a fault has been told, and is still there."""
    return bool(int(stage["faults"]) & _bit(note))


@inline
def tell(stage: Record, number: int, note: int, figure: float, notes: Floats) -> None:
    """Note a fault unless it has been told. A sample has room for one cell, so another waits for its turn."""
    if not was_told(stage, note) and not notes[Note.CELL]:
        stage["faults"] += _bit(note)
        notes[note], notes[Note.CELL] = figure, number


@inline
def forgive(stage: Record, note: int) -> None:
    """Let a fault be told again."""
    stage["faults"] = int(stage["faults"]) & ~_bit(note)


@kernel
def review(stages: Records, is_flat: bool, passed: float, notes: Floats) -> None:
    """Look for faults after an update. `passed` is the charge, in capacities, since the first."""
    least_leaked = 2.0 * LEAKED if is_flat else LEAKED  # a plateau leaves an offset in doubt by as much
    mean_offset = _moments(stages, OFFSET)[0] / len(stages)
    for note, state, limit in (
        (Note.LEAKING_CELL.value, LEAK, LEAKS_A_DAY / _DAY),
        (Note.SMALL_CELL.value, PACE, SMALL_BY),
        (Note.RESISTIVE_CELL.value, RESISTANCE, RESISTIVE_BY),
    ):
        total, squares = _moments(stages, state)
        for index in range(len(stages)):
            stage = stages[index]
            own = float(stage["mean"][state])
            others = (total - own) / (len(stages) - 1)
            excess = own - others
            if excess < 0.5 * limit:
                if state != LEAK or stage["leaked"] < 0.25 * LEAKED:
                    forgive(stage, note)
                continue
            spread = math.sqrt(max((squares - own * own) / (len(stages) - 1) - others * others, 0.0))
            sure = excess - _OWN_SDS * math.sqrt(covariance_of(stage, state, state))
            below = mean_offset - stage["mean"][OFFSET]
            apart = _PER_OFFSET * abs(below) * (state == RESISTANCE)
            if excess < max(limit, apart, _SPREADS * spread) or sure < 0.5 * limit:
                continue
            if state == PACE:
                tell(stage, index + 1, note, (1.0 + others) / (1.0 + own), notes)
            elif state == RESISTANCE:
                if passed > _FIRST_PASSED or not is_flat:
                    tell(stage, index + 1, note, (1.0 + own) / (1.0 + others), notes)
            elif below > LEAKED and stage["leaked"] > max(least_leaked, _LEAKED_SHARE * below):
                tell(stage, index + 1, note, excess * _DAY, notes)


@inline
def _moments(stages: Records, state: int) -> tuple[float, float]:
    total = squares = 0.0
    for index in range(len(stages)):
        value = float(stages[index]["mean"][state])
        total += value
        squares += value * value
    return total, squares
