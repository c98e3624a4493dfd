"""Readings that no battery gives, such as the 0 V or 850 °C that a logger writes when a sensor drops out."""

import numpy as np

from twin.arrays import Flags
from twin.log import Log

# Shares of a log's median voltage. A lithium-ion cell's whole range lies within 0.55 and 1.4 of any voltage in use.
_VOLTAGE_SHARES = (0.4, 1.5)
_TEMPERATURES_C = (-70.0, 120.0)


def glitches(log: Log) -> dict[str, Flags]:
    """For each column that has any, the samples at which it is impossible."""
    low_v, high_v = np.multiply(_VOLTAGE_SHARES, np.median(log.voltage_v))
    found = {"voltage_v": (log.voltage_v < low_v) | (log.voltage_v > high_v)}
    if log.temperature_c is not None:
        found["temperature_c"] = (log.temperature_c <= _TEMPERATURES_C[0]) | (log.temperature_c >= _TEMPERATURES_C[1])
    return {name: flags for name, flags in found.items() if flags.any()}


def glitch_notes(log: Log) -> list[str]:
    """A sentence for each column with impossible readings."""
    return [
        f"{log.name}: {name} is impossible in {flags.sum():,} of its samples, first {getattr(log, name)[flags][0]:g} "
        f"at {log.time_s[flags][0]:.10g} s. They spoil the model: blank them, and fit again."
        for name, flags in glitches(log).items()
    ]
