"""Readings that no battery gives, such as the 0 V or 850 °C that a logger writes when a sensor drops out."""

from dataclasses import replace
from typing import Any

import numpy as np

from twin.arrays import Flags
from twin.logs.log import POSSIBLE_TEMPERATURES_C, Log

# Shares of a log's median voltage. A lithium-ion cell's whole range lies within 0.55 and 1.4 of any voltage in use.
_VOLTAGE_SHARES = (0.4, 1.5)


def _glitches(log: Log) -> dict[str, Flags]:
    """For each column that has any, the samples at which it is impossible."""
    low_v, high_v = np.multiply(_VOLTAGE_SHARES, np.median(log.voltage_v))
    found = {"voltage_v": (log.voltage_v < low_v) | (log.voltage_v > high_v)} if low_v > 0 else {}
    if log.temperature_c is not None:
        found["temperature_c"] = (log.temperature_c <= POSSIBLE_TEMPERATURES_C[0]) | (
            log.temperature_c >= POSSIBLE_TEMPERATURES_C[1]
        )
    return {name: flags for name, flags in found.items() if flags.any()}


def without_glitches(log: Log, notes: list[str]) -> Log:
    """The log with each impossible reading replaced from its neighbours, and a note of it. Its charge is kept."""
    for name, flags in _glitches(log).items():
        column = getattr(log, name)
        notes.append(
            f"{log.name}: {name} is impossible in {flags.sum():,} of its samples, first {column[flags][0]:g} "
            f"at {log.time_s[flags][0]:.10g} s. The readings around them were used in their place."
        )
        good = ~flags & np.isfinite(column)
        around = np.interp(log.time_s, log.time_s[good], column[good]) if good.any() else np.nan
        changes: dict[str, Any] = {name: np.where(flags, around, column)}
        log = replace(log, **changes)
    return log
