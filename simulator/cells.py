"""The records in which a pack's cells and stages live, and how unequal cells are drawn.

Currents are C-rates of a nominal cell, and charges are shares of its capacity.
"""

from typing import Any

import numpy as np

from simulator.scenario import Ageing, BatterySettings, Thermal
from twin.arrays import Floats

Records = Any
"""A numpy record array, or one record of it. Kernels read the fields as attributes."""

SECONDS_A_YEAR = 365.25 * 86_400

CELL = np.dtype(
    [
        # As built
        ("new_capacity", float),
        ("new_resistance", float),
        ("self_discharge", float),
        ("cooling_rate", float),  # per second
        ("ageing_pace", float),
        # State
        ("soc", float),
        ("temperature_c", float),
        ("fade", float),
        ("regime", np.int64),
        # The step in hand: the cell's `Response`, and its share of the current
        ("capacity", float),
        ("gain", float),
        ("rest_v", float),
        ("held_v", float),
        ("ohmic_ohm_ah", float),
        ("kinetic_v", float),
        ("conductance", float),  # c_rate = source + conductance × the stage's voltage
        ("source", float),
        ("c_rate", float),
        ("drive", float),
    ]
)

STAGE = np.dtype(
    [
        ("short", float),  # a soft short's conductance
        ("shunt", float),  # that, and the balancing resistor's while it is on
        ("charge", float),  # the mean of its cells'
        ("capacity", float),
        ("open_v", float),  # voltage_v = open_v + ohm_ah × the pack's C-rate
        ("ohm_ah", float),
        ("voltage_v", float),
    ]
)

REGIME = np.dtype(
    [
        ("resistance", float),  # the circuit kind's factors
        ("noise", float),
        ("charge_gain", float),  # the linear kind's parameters
        ("soc_deviation", float),
        ("slope_v", float),
        ("resistance_ohm_ah", float),
        ("intercept_v", float),
        ("noise_v", float),
    ]
)

_SELF_DISCHARGE_SPREAD = 0.2
_TEMPERATURE_SPREAD_C = 3.0  # at a thermal spread of 1


def draw_cells(
    shape: tuple[int, int],
    battery: BatterySettings,
    thermal: Thermal,
    ageing: Ageing,
    *,
    soc: float,
    ambient_c: float,
    regime_shares: Floats,
    random: np.random.Generator,
) -> Records:
    """Cells at rest, by stage and place in the stage. Their factors are log-normal about 1."""

    def factors(spread: float) -> Floats:
        return np.exp(spread * random.standard_normal(shape))

    cells = np.zeros(shape, CELL).view(np.recarray)
    cells.new_capacity = factors(battery.capacity_spread)
    cells.new_resistance = factors(battery.resistance_spread)
    cells.self_discharge = battery.self_discharge_per_month * 12 * 3600 / SECONDS_A_YEAR
    cells.self_discharge *= factors(_SELF_DISCHARGE_SPREAD)
    cells.cooling_rate = factors(thermal.spread) / thermal.cooling_s
    cells.ageing_pace = factors(ageing.spread)
    cells.soc = np.clip(soc + battery.soc_spread * random.standard_normal(shape), 0.0, 1.0)
    cells.temperature_c = ambient_c + thermal.spread * _TEMPERATURE_SPREAD_C * random.standard_normal(shape)
    cells.fade = cells.ageing_pace * (
        ageing.initial_years * ageing.fade_per_year + ageing.initial_cycles * ageing.fade_per_cycle
    )
    cells.regime = random.choice(len(regime_shares), shape, p=regime_shares / regime_shares.sum())
    return cells
