"""A summary stands for the estimates in a slot of time. Merging summaries keeps their extremes, means and gaps."""

from collections.abc import Callable, Iterable
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from packtwin.fleet.payloads import SOH_SOURCES

QUANTITIES = (
    *("soc", "soc_low", "soc_high", "bms_soc", "current_a", "voltage_v", "temperature_c", "regime", "soh"),
    *("capacity_ah", "capacity_low_ah", "capacity_high_ah", "resistance_ohm", "degraded"),
)


def _layout(quantities: int) -> np.dtype[np.void]:
    each = ("<f4", quantities)
    return np.dtype(
        [
            ("first_s", "<f8"),
            ("last_s", "<f8"),
            ("estimates", "<u4"),
            ("gap_s", "<f4"),  # the silences that ended in the slot
            ("after_gap", "u1"),  # whether its first estimate ended one
            ("weight_s", *each),  # for how long each quantity was known
            ("mean", *each),
            ("min", *each),
            ("max", *each),
            ("soh_source", "u1"),  # the least sure in the slot, as a place in `SOURCES`. Format 1 ends before this
        ]
    )


SUMMARY = _layout(len(QUANTITIES))
"""These bytes are in the file, so a change here is a new format."""
_SUMMARY_2 = _layout(len(QUANTITIES) - 1)

SOURCES = ("", *SOH_SOURCES)

Summaries = NDArray[np.void]

# The columns of a chart or an export. An interval is the envelope of those in the slot, so it never looks surer.
_COLUMNS = {
    "soc": ("soc", "mean"),
    "soc_min": ("soc", "min"),
    "soc_max": ("soc", "max"),
    "soc_low": ("soc_low", "min"),
    "soc_high": ("soc_high", "max"),
    "bms_soc": ("bms_soc", "mean"),
    "current_a": ("current_a", "mean"),
    "current_min_a": ("current_a", "min"),
    "current_max_a": ("current_a", "max"),
    "voltage_v": ("voltage_v", "mean"),
    "voltage_min_v": ("voltage_v", "min"),
    "voltage_max_v": ("voltage_v", "max"),
    "temperature_c": ("temperature_c", "mean"),
    "temperature_min_c": ("temperature_c", "min"),
    "temperature_max_c": ("temperature_c", "max"),
    "capacity_ah": ("capacity_ah", "mean"),
    "capacity_low_ah": ("capacity_low_ah", "min"),
    "capacity_high_ah": ("capacity_high_ah", "max"),
    "soh": ("soh", "mean"),
    "regime": ("regime", "max"),
    "degraded_share": ("degraded", "mean"),
}


class DamagedRow(Exception):
    """What a row of the file holds cannot be read. SQLite itself does not check that."""


def unpack(content: bytes = b"", layout: np.dtype[np.void] = SUMMARY) -> Summaries:
    """Summaries from their bytes. Raises DamagedRow if these are cut short."""
    if len(content) % layout.itemsize:
        raise DamagedRow("a summary is cut short")
    return np.frombuffer(content, layout)


def unpack_rows(rows: Iterable[bytes]) -> Summaries:
    """Summaries from the bytes of each. Old ones are never rewritten for their own sake: their length tells them."""
    readers: dict[int, Callable[[bytes], bytes]] = {SUMMARY.itemsize: bytes, _SUMMARY_2.itemsize: from_format_2}
    return unpack(b"".join(readers.get(size, from_format_1)(b"".join(run)) for size, run in groupby(rows, len)))


def from_format_1(content: bytes) -> bytes:
    """The bytes of summaries of format 1, which did not say where the health came from, as they are now."""
    size = _SUMMARY_2.itemsize - 1
    return from_format_2(b"".join(content[start : start + size] + b"\0" for start in range(0, len(content), size)))


def from_format_2(content: bytes) -> bytes:
    """The bytes of summaries of format 2, which had no resistance, as they are now."""
    old, place = unpack(content, _SUMMARY_2), QUANTITIES.index("resistance_ohm")
    rows = np.zeros(len(old), SUMMARY)
    for name in SUMMARY.names or ():
        unknown = 0.0 if name == "weight_s" else np.nan
        rows[name] = old[name] if old[name].ndim == 1 else np.insert(old[name], place, unknown, axis=1)
    return rows.tobytes()


def summarise(table: NDArray[np.float64]) -> Summaries:
    """One summary for each row of: a time, the time that it stands for, the gap before it, `QUANTITIES`, a source."""
    rows, values = np.zeros(len(table), SUMMARY), table[:, 3:-1]
    rows["soh_source"] = table[:, -1]
    rows["first_s"] = rows["last_s"] = table[:, 0]
    rows["estimates"], rows["gap_s"], rows["after_gap"] = 1, table[:, 2], table[:, 2] > 0
    rows["weight_s"] = np.where(np.isnan(values), 0.0, table[:, 1:2])
    rows["mean"] = rows["min"] = rows["max"] = values
    return rows


def merge(slot_s: float, *parts: Summaries) -> Summaries:
    """One summary for each slot that has any, in order of time."""
    rows = unpack(b"".join(part.tobytes() for part in parts))
    if not len(rows):
        return rows
    rows = rows[np.argsort(rows["first_s"], kind="stable")]
    starts = np.flatnonzero(np.diff(rows["first_s"] // slot_s, prepend=-np.inf))
    merged = rows[starts]
    for name, combine in (("last_s", np.fmax), ("min", np.fmin), ("max", np.fmax), ("soh_source", np.minimum)):
        merged[name] = combine.reduceat(rows[name], starts)
    for name in ("estimates", "gap_s"):
        merged[name] = np.add.reduceat(rows[name], starts)
    weights = rows["weight_s"].astype(float)
    merged["weight_s"] = totals = np.add.reduceat(weights, starts)
    with np.errstate(invalid="ignore"):  # a quantity that was never known stays NaN
        merged["mean"] = np.add.reduceat(weights * np.nan_to_num(rows["mean"]), starts) / totals
    return merged


def columns(rows: Summaries) -> dict[str, NDArray[np.float32]]:
    """What summaries say of each quantity, by name. NaN marks what was not known."""
    return {name: rows[figure][:, QUANTITIES.index(quantity)] for name, (quantity, figure) in _COLUMNS.items()}


def health_columns(rows: Summaries) -> dict[str, NDArray[np.generic]]:
    """The envelope of the health's intervals, which is the capacity's over the rated capacity, and its source."""
    named = columns(rows)
    with np.errstate(invalid="ignore", divide="ignore"):
        per_ah = named["soh"] / named["capacity_ah"]
        bounds = {"soh_low": named["capacity_low_ah"] * per_ah, "soh_high": named["capacity_high_ah"] * per_ah}
    return {**bounds, "soh_source": np.array(SOURCES).take(rows["soh_source"], mode="clip")}
