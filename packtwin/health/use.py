"""How a battery has been used, in the time that was logged. Nothing is assumed of the gaps."""

from typing import NamedTuple

import numpy as np

from packtwin.health.evidence import DAY_S, Past
from twin.arrays import Floats

HOT_C, FULL_SOC = 35.0, 0.95


class Use(NamedTuple):
    """A share is of the logged time in which its quantity was known. What was never known is None."""

    logged_days: float
    cycles: float | None
    """The charge given, over the rated capacity. Regeneration within a slot is taken off."""
    discharge_v: float | None
    """The mean voltage at which that charge was given."""
    hot_hours: float | None
    hot_share: float | None
    hottest_c: float | None
    full_hours: float | None
    full_share: float | None
    hot_and_full_hours: float | None


def use_of(past: Past, rated_ah: float | None) -> Use:
    """From the slots that are fine enough."""
    past = past[~past.is_coarse]
    hours, is_hot, is_full = past.logged_s / 3600.0, past.temperature_c > HOT_C, past.soc >= FULL_SOC
    given_ah = hours * np.nan_to_num(-past.current_a).clip(0.0)
    weights = given_ah * (past.voltage_v > 0.0)
    heat_h, soc_h = _known_hours(hours, past.temperature_c), _known_hours(hours, past.soc)
    hot_h, full_h = float(hours @ is_hot), float(hours @ is_full)
    return Use(
        logged_days=float(past.logged_s.sum() / DAY_S),
        cycles=float(given_ah.sum() / rated_ah) if rated_ah and _known_hours(hours, past.current_a) else None,
        discharge_v=float(np.average(np.nan_to_num(past.voltage_v), weights=weights)) if weights.any() else None,
        hot_hours=hot_h if heat_h else None,
        hot_share=hot_h / heat_h if heat_h else None,
        hottest_c=float(np.nanmax(past.temperature_c)) if heat_h else None,
        full_hours=full_h if soc_h else None,
        full_share=full_h / soc_h if soc_h else None,
        hot_and_full_hours=float(hours @ (is_hot & is_full)) if heat_h and soc_h else None,
    )


def _known_hours(hours: Floats, values: Floats) -> float:
    return float(hours @ np.isfinite(values))
