"""Draws of a battery's state for the filters that have only an interval, and for packs whose stages differ."""

from dataclasses import replace

import numpy as np

from estimator.filters.mixture import NORMAL_95
from estimator.outlook.battery import Usable, span_of
from estimator.records import Record
from twin.arrays import Floats
from twin.models.battery_state import BatteryState
from twin.models.circuit import CircuitModel
from twin.models.equations import ROOM_C
from twin.models.model import Model

_USUAL_USE_S = 900.0


def rough_draws(
    model: Model, outlook: Record, temperature_c: float, count: int, random: np.random.Generator
) -> list[BatteryState]:
    """Batteries that have had the recent load for a while, with the outlook's intervals of SoC and capacity."""
    by_soc, by_capacity = random.standard_normal((2, count))
    reach = np.where(by_soc < 0, outlook["soc"] - outlook["soc_low"], outlook["soc_high"] - outlook["soc"])
    socs = np.clip(outlook["soc"] + by_soc * reach / NORMAL_95, 0.0, 1.0)
    capacities_ah = model.capacity_ah * outlook["capacity"] * np.exp(outlook["capacity_sd"] * by_capacity)
    c_rate, c_rates, drives = outlook["load"] / max(outlook["load_weight"], 1e-300), np.zeros(0), np.zeros(0)
    if isinstance(model, CircuitModel):
        filled = -np.expm1(-_USUAL_USE_S / model.time_constants_s)
        c_rates, drives = filled * c_rate, filled * np.arcsinh(c_rate / model.kinetic_c_rate)
    rest = (
        float(outlook["resistance"]),
        0.0,
        c_rates * model.capacity_ah,
        drives,
        ROOM_C if np.isnan(temperature_c) else temperature_c,
    )
    return [
        BatteryState(model, soc, capacity_ah, *rest, weight=1.0 / count)
        for soc, capacity_ah in zip(socs.tolist(), capacities_ah.tolist(), strict=True)
    ]


def within_window(state: BatteryState, window: Floats) -> BatteryState:
    """The state of a pack from that of its mean stage, which it can use only inside a window, a row of `Usable`."""
    empty, span = window.item(Usable.EMPTY), span_of(window)
    soc, (low, high) = min(max((state.soc - empty) / span, 0.0), 1.0), state.curve_ends
    place, width = low + state.soc * (high - low), span * (high - low)
    ends = place - soc * width, place + (1.0 - soc) * width
    return replace(state, soc=soc, capacity_ah=state.capacity_ah * span, curve_ends=ends)
