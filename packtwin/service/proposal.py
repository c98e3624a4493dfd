"""The family and the number in series that a battery's voltages suggest."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

# A cell's voltage on an ordinary day, and the numbers in series that batteries are mostly built with.
_USUAL_V = {"lfp": (3.15, 3.45), "nmc": (3.45, 4.22)}
_MIDDLE_V = {"lfp": 3.3, "nmc": 3.85}
_USUAL_SERIES = {"lfp": (16, 8, 4, 1, 15), "nmc": (96, 14, 13, 10, 7, 20, 12, 6, 3, 1, 108, 98, 90)}
_POSSIBLE_V = {"lfp": (2.5, 3.67), "nmc": (2.8, 4.3)}


class Proposal(NamedTuple):
    """None for what the voltages do not suggest. What is not sure should be confirmed by the owner."""

    family: str | None
    family_is_sure: bool
    series: int | None
    series_is_sure: bool


def propose(
    voltage_v: float | None, cells_v: Sequence[float], family: str | None = None, series: int | None = None
) -> Proposal:
    """`family` and `series` are what the owner has said already."""
    if (
        series is None
        and cells_v
        and (not voltage_v or abs(voltage_v / statistics.median(cells_v) - len(cells_v)) < 0.5)
    ):
        series = len(cells_v)
    cell_v = statistics.median(cells_v) if cells_v else voltage_v / series if voltage_v and series else None
    family_is_sure = family is not None
    if family is None and cell_v:
        family = _family_of(cell_v)
        family_is_sure = family is not None and not _USUAL_V["nmc"][0] <= cell_v <= _POSSIBLE_V["lfp"][1]
    if series is not None or not voltage_v:
        return Proposal(family, family_is_sure, series, series is not None)
    for name, (lowest_v, highest_v) in _USUAL_V.items():
        if family in (None, name):
            fitting = [count for count in _USUAL_SERIES[name] if lowest_v <= voltage_v / count <= highest_v]
            if fitting or family:
                return Proposal(
                    name, family_is_sure, fitting[0] if fitting else max(round(voltage_v / _MIDDLE_V[name]), 1), False
                )
    return Proposal(family, family_is_sure, None, False)


def _family_of(cell_v: float) -> str | None:
    """An oxide cell is on LFP's plateau only when it is all but empty, and LFP above it only at the end of a charge."""
    if _POSSIBLE_V["nmc"][0] <= cell_v < _USUAL_V["lfp"][1]:
        return "lfp"
    return "nmc" if _USUAL_V["nmc"][0] <= cell_v <= _POSSIBLE_V["nmc"][1] else None
