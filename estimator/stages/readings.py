"""Cell readings that are not their cells': shifted by a loose tap, or put in order by the logger.

Stages in series carry one current, so from one list to the next they all move the same way. A loose tap moves its two
neighbours in opposite ways instead. What the pack's voltage has beyond the list's sum counts as one more reading, which
neighbours both ends, so that a tap at an end is found like any other. Tap t lies between readings t − 1 and t.

A sorted list shows by an order that luck cannot explain, or by readings that change places as the order comes or goes.

Each is told once, and again only after a week without it. The readings beside a loose tap are left out until they come
together again, and those cells are blamed for nothing for a week. Sorted lists are left out of the stages' filters,
though their median is still used.

If every list is sorted, packtwin follows the lowest reading, the next lowest and so on as if they were cells. That
still gives the usable SoC and capacity, but no `weakest_cell`, `weak_cell` or `leaking_cell`.

What cannot be found:

- A jump must exceed 10 mV, the readings' noise and the cells' own move since the last list. With fewer than six stages,
  or at an end of the string, it must also exceed what a steep curve could do with the charge that has passed.
- A drifting tap is found once it looks like a leak, and only with six stages or more. It passes for a leak at an end of
  the string, and can do so on LFP with fewer than twelve. A tap that is off by a steady amount from the start passes
  for imbalance, up to 0.25 V.
- A tap at an end is not found if the logger gives the sum of the cells as the pack's voltage.
- A list of fewer than eight cells that is always sorted cannot be told from cells that lie in order.
- Readings in steps of 50 mV or more raise no `weak_cell` or `leaking_cell`.
"""

import math
from collections.abc import Iterator

import numpy as np

from estimator.events import Finding, Note
from estimator.intake.screening import Step
from estimator.records import Record, Records
from estimator.stages.faults import AFRESH, FORGOTTEN_S, SHIFTED
from twin.arrays import Floats
from twin.kernels import inline, kernel

_LEAST_JUMP_V = 0.01
_OVER_RESOLUTION, _OVER_NOISE, _OVER_OTHERS = 2.5, 8.0, 4.0  # a jump is also more than so many times each of these
_FIRST_RESOLUTION_V, _FIRST_SCATTER_V, _SCATTER_LISTS = 0.05, 0.002, 50.0  # and the memory of the latter
_STEEPEST_V, _FURTHEST_V = 20.0, 0.25  # how far a stage may leave the rest for each unit of SoC, and at most
_WITNESSES = 4  # so many other stages that stay together show that the curve is not steep here
_MISMATCH = 0.25  # the share of a jump that its explanation may leave over
_LUCK, _LEAST_VALUES = 1.0 / 40_000, 4  # a chance of being in order. Fewer values may be modules, read coarsely
_SIGNS = 3.0  # so many lists must show a fault before it is told
_MENDED_S = 3600.0  # a fault that comes and goes stands until it has been away for so long
_DOUBT_S = 3600.0  # no cell is blamed for so long after a change of places that was too small to prove anything

_Scales = tuple[float, float, float]  # the least jump, the common move, and how far a steep curve may take one stage
# Each tap, and the reading above it: as it last came, and as it should have been.
TAP = np.dtype([(name, "f4") for name in ("read_v", "sound_v", "is_loose", "signs", "sign_s")])
FIELDS = [
    (name, "f8")
    for name in (
        "resolution_v",
        "scatter_v",  # the fading mean of how far a reading's move is from the common one
        "sum_scatter_v",  # and of the move of what the pack has beyond the sum
        "lists",
        "unlisted_soc",  # the charge since the last list: 1 if it is not known
        "was_in_order",
        "used_order",  # 1 if the stages have been given a list that was in order
        "has_places",  # 1 once a list has been out of order, so that a place in it stands for a cell
        "signs",  # of sorting, and the elapsed time of the last
        "sign_s",
        "doubt_to_s",
    )
]


def new_taps(pack: Records, stages: int) -> Records:
    """Taps that are taken to be sound, on stages that are taken to be alike."""
    pack["resolution_v"], pack["scatter_v"], pack["unlisted_soc"] = _FIRST_RESOLUTION_V, _FIRST_SCATTER_V, 1.0
    return np.zeros(stages + 1, TAP)


def findings(pack: Record, taps: Records, drifted: Floats, now_s: float) -> Iterator[Finding]:
    """The faults of the readings that last. `drifted` is above zero for each stage whose upper tap has drifted."""
    if pack["signs"] >= _SIGNS and (not pack["has_places"] or now_s - pack["sign_s"] < _MENDED_S):
        yield Note.SORTED_CELLS, 0, 1.0
    if taps["signs"].any() or drifted.any():
        loose = (taps["signs"] >= _SIGNS) & ((taps["is_loose"] > 0) | (now_s - taps["sign_s"] < _MENDED_S))
        for tap in np.flatnonzero(loose | np.r_[False, drifted > 0]).tolist():
            yield Note.LOOSE_TAP if 0 < tap < len(drifted) else Note.LOOSE_END_TAP, max(tap, 1), math.nan


@inline
def _are_ranks(pack: Record) -> bool:
    """Whether every list has been sorted. Its places then give the pack's limits as well as ever, but name no cell."""
    return bool(pack["signs"] >= _SIGNS and not pack["has_places"])


@inline
def describe(pack: Record, step: Floats) -> None:
    """Write what the lists so far are good for into a sample's `Step`."""
    is_fine = pack["resolution_v"] < _FIRST_RESOLUTION_V
    step[Step.RANKED], step[Step.RESOLUTION_V] = _are_ranks(pack), pack["resolution_v"] * is_fine
    step[Step.CAN_BLAME] = is_fine and not _are_ranks(pack) and step[Step.ELAPSED_S] >= pack["doubt_to_s"]


@kernel
def vet(
    pack: Record, taps: Records, cells_v: Floats, pack_v: float, now_s: float, work: Floats, notes: Floats
) -> Floats:
    """Put NaN, `SHIFTED` or `AFRESH` in place of a list's bad readings. Returns it as sound taps would give it.

    Args:
        pack: The record of `Stages`.
        taps: One for each stage, and one more.
        cells_v: The list.
        pack_v: The whole battery's voltage.
        now_s: The elapsed time.
        work: Room for two rows, each with a value for each tap.
        notes: The sample's row of `Note`s.
    """
    sound_v: Floats = work[0]
    count, moves_v = len(cells_v), work[1]
    total_v, present, sound_v[count] = 0.0, 0, pack_v
    for k in range(count):
        cells_v[k] = sound_v[k] = cells_v[k] if abs(cells_v[k]) < 2.0 * pack["highest_v"] else math.nan
        sound_v[count] -= cells_v[k]
        if not math.isnan(cells_v[k]):
            change_v, taps[k]["read_v"] = abs(np.float32(cells_v[k]) - taps[k]["read_v"]), cells_v[k]
            pack["resolution_v"] = min(pack["resolution_v"], change_v or math.inf)
            if not ((k == 0 and taps[0]["is_loose"]) or (k == count - 1 and taps[count]["is_loose"])):
                total_v, present = total_v + cells_v[k] - taps[k]["sound_v"], present + 1
    if not present:
        return cells_v
    common_v, scatter_v = total_v / present, 0.0
    for k in range(count):
        moves_v[k] = sound_v[k] - taps[k]["sound_v"] - common_v
        scatter_v += 0.0 if math.isnan(moves_v[k]) or _is_shifted(taps, k) else abs(moves_v[k]) / present
    moves_v[count] = sound_v[count] - taps[count]["sound_v"]
    least_v = max(_LEAST_JUMP_V, _OVER_RESOLUTION * pack["resolution_v"], _OVER_NOISE * pack["scatter_v"])
    steep_v = min(_STEEPEST_V * pack["unlisted_soc"], _FURTHEST_V)
    scales_v = least_v, common_v if pack["lists"] else 0.0, steep_v  # the first list's common move is the whole voltage
    if not _check_order(pack, taps, cells_v, scales_v, now_s, notes):
        for tap in range(count + 1):
            if taps[tap]["is_loose"] or abs(moves_v[max(tap - 1, 0)]) > 0.5 * least_v:
                _check_tap(pack, taps, tap, cells_v, moves_v, scales_v, now_s, notes)
    for k in range(count):
        if _is_shifted(taps, k):
            is_told = _is_known(taps[k], now_s) or _is_known(taps[k + 1], now_s)
            cells_v[k] = SHIFTED if is_told else math.nan
            taps[k]["sound_v"] = sound_v[k] = taps[k]["sound_v"] + common_v
        else:
            taps[k]["sound_v"] = taps[k]["sound_v"] + common_v if math.isnan(sound_v[k]) else sound_v[k]
    taps[count]["sound_v"], pack["unlisted_soc"] = sound_v[count], 0.0
    pack["lists"] = min(pack["lists"] + 1.0, _SCATTER_LISTS)
    pack["scatter_v"] += (min(scatter_v, least_v / _OVER_OTHERS) - pack["scatter_v"]) / (pack["lists"] + 1.0)
    if not (math.isnan(moves_v[count]) or _is_shifted(taps, 0) or _is_shifted(taps, count - 1)):
        pack["sum_scatter_v"] += (abs(moves_v[count]) - pack["sum_scatter_v"]) / _SCATTER_LISTS
    return sound_v[:count]


@inline
def _is_shifted(taps: Records, reading: int) -> bool:
    return bool(taps[reading]["is_loose"] or taps[reading + 1]["is_loose"])


@inline
def _is_known(record: Record, now_s: float) -> bool:
    return bool(record["signs"] >= _SIGNS and now_s - record["sign_s"] < FORGOTTEN_S)


@inline
def _is_news(record: Record, now_s: float) -> bool:
    """Count a sign of a fault. True when it is time to tell."""
    signs = record["signs"] if now_s - record["sign_s"] < FORGOTTEN_S else 0.0
    record["signs"], record["sign_s"] = min(signs, _SIGNS) + 1.0, now_s
    return bool(record["signs"] == _SIGNS)


@inline
def _check_tap(
    pack: Record,
    taps: Records,
    tap: int,
    cells_v: Floats,
    moves_v: Floats,
    scales_v: _Scales,
    now_s: float,
    notes: Floats,
) -> None:
    """A tap is loose from a jump that takes its neighbours apart, until they are as close as they were before."""
    (least_v, common_v, steep_v), count = scales_v, len(cells_v)
    is_end, own, other = tap == 0 or tap == count, max(tap - 1, 0), tap or count
    # An end cell's shift has a share in the common move.
    shift_v = moves_v[own] * count / (count - 1) if is_end else 0.5 * (moves_v[own] - moves_v[other])
    share_v = is_end * shift_v / count
    if not taps[tap]["is_loose"]:
        others_v = 0.0
        for k in range(count):
            if k != own and k != other and not (math.isnan(moves_v[k]) or _is_shifted(taps, k)):
                others_v += abs(moves_v[k] + share_v) / (count - 2 + is_end)
        natural_v, left_v = least_v + abs(common_v - share_v), moves_v[own] + share_v + moves_v[other]
        witnessed = count - 2 >= _WITNESSES and pack["unlisted_soc"] < 1.0
        if witnessed and _is_known(taps[tap], now_s):
            natural_v, left_v = least_v, left_v * (not is_end)
        elif is_end or not witnessed:
            natural_v = max(natural_v + steep_v, is_end * _OVER_OTHERS * pack["sum_scatter_v"])
        jumped = abs(shift_v) > max(natural_v, _OVER_OTHERS * others_v) and abs(left_v) < _MISMATCH * abs(shift_v)
        if not jumped or _is_shifted(taps, own):
            return
    beside = count - 2 if tap == count else max(tap, 1)
    apart_v = abs(taps[own]["read_v"] - taps[beside]["read_v"]) - abs(taps[own]["sound_v"] - taps[beside]["sound_v"])
    if apart_v < least_v and taps[tap]["is_loose"]:
        taps[tap]["is_loose"] = 0.0
        return
    if apart_v < least_v:  # they have jumped together, so it was loose until now
        cells_v[own] = cells_v[min(tap, count - 1)] = AFRESH
    else:
        taps[tap]["is_loose"] = 1.0
    if not (notes[Note.CELL] or math.isnan(shift_v)) and _is_news(taps[tap], now_s):
        notes[Note.LOOSE_END_TAP.value if is_end else Note.LOOSE_TAP.value], notes[Note.CELL] = abs(shift_v), own + 1


@inline
def _check_order(pack: Record, taps: Records, cells_v: Floats, scales_v: _Scales, now_s: float, notes: Floats) -> bool:
    """True if this list or the last was sorted, so that its readings' moves say nothing."""
    rises = falls = present = ties = 0
    chance, last_v = 1.0, math.nan  # that these values come in one given order
    for reading_v in cells_v:
        if not math.isnan(reading_v):
            rises, falls = rises + (reading_v > last_v), falls + (reading_v < last_v)
            if rises and falls:
                break
            present, ties, last_v = present + 1, ties + 1 if reading_v == last_v else 1, reading_v
            chance *= ties / present
    in_order, was_in_order, were_ranks = not (rises and falls), pack["was_in_order"] > 0.0, _are_ranks(pack)
    least_v, common_v, steep_v = scales_v
    swap_v = _swap(taps, cells_v, common_v) if in_order != was_in_order else 0.0
    swapped = swap_v > least_v + abs(common_v) + steep_v
    if swap_v > max(_LEAST_JUMP_V, _OVER_RESOLUTION * pack["resolution_v"]) and not _is_known(pack, now_s):
        pack["doubt_to_s"] = now_s + _DOUBT_S
    unlikely = in_order and chance < _LUCK and rises + falls + 1 >= _LEAST_VALUES
    if pack["signs"] < _SIGNS and not (unlikely or swapped):
        pack["signs"] = 0.0  # luck does not last
    elif unlikely or swapped:
        pack["signs"] = max(pack["signs"], (_SIGNS - 1.0) * swapped)
        notes[Note.SORTED_CELLS] = _is_news(pack, now_s)
    sorts = were_ranks or unlikely or _is_known(pack, now_s)
    if in_order and not (sorts and pack["has_places"]):
        pack["used_order"] = pack["used_order"] or rises + falls > 0
    elif sorts and (in_order or (pack["used_order"] and pack["signs"] >= _SIGNS)):
        pack["used_order"] *= in_order
        for k in range(len(cells_v)):
            cells_v[k] = math.nan if in_order else AFRESH
    pack["was_in_order"], pack["has_places"] = in_order, pack["has_places"] or not in_order
    return bool(sorts and (in_order or was_in_order))


@inline
def _swap(taps: Records, cells_v: Floats, common_v: float) -> float:
    """The furthest that a reading has moved, if the list holds the same values as the last one. Otherwise zero."""
    jump_v = 0.0
    for k in range(len(cells_v)):
        if math.isnan(cells_v[k]):
            return 0.0
        jump_v = max(jump_v, abs(cells_v[k] - common_v - taps[k]["sound_v"]))
    if jump_v < _LEAST_JUMP_V:
        return 0.0
    for reading_v in cells_v:
        lower = higher = 0  # how many more values lay clearly below it, and above it, than do now
        for k in range(len(cells_v)):
            above_v = taps[k]["sound_v"] + common_v - reading_v
            lower += int(above_v < -_MISMATCH * jump_v) - int(cells_v[k] < reading_v)
            higher += int(above_v > _MISMATCH * jump_v) - int(cells_v[k] > reading_v)
        if max(lower, higher) > 0:
            return 0.0
    return jump_v
