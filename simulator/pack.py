"""A pack of unequal cells, drawn from either kind of model, in amperes, watts and seconds."""

import math
from typing import NamedTuple

import numpy as np

from simulator import stepping
from simulator.cells import REGIME, SECONDS_A_YEAR, STAGE, Records, draw_cells
from simulator.kirchhoff import LEAST_OHM_AH, Limits
from simulator.scenario import Fault, Scenario, draw
from simulator.trace import CAPACITY, CURRENT, SOC, TIME, TRUE_CURRENT, SimulatedRows
from twin.arrays import Floats
from twin.kernels.draws import stream
from twin.models.circuit import CircuitModel
from twin.models.equations import memory_size, open_circuit_voltage
from twin.models.linear import LinearModel
from twin.models.model import Model
from twin.models.regimes import stationary

# Stands where the compiled loop expects a circuit, for a model that has none.
_NO_CIRCUIT = CircuitModel(
    capacity_ah=1.0, voltage_range_v=(0.0, 0.0), ocv_v=np.zeros((1, 2)), resistance_ohm_ah=np.zeros((1, 1, 1))
)

_START_SHARES = (0.4, 0.95)  # of the range of SoC on which the model was fitted


class Stretch(NamedTuple):
    """The steps that a pack took, and how they ended: one of `stepping.GOING`, `EMPTY`, `FULL` and `ARRIVED`."""

    trace: SimulatedRows
    ending: int
    derated_s: float
    limiting_stage: int  # from 1; 0 for none


class Pack:
    """`model` has the size of the whole pack. With `protected` off, no limit holds the current back."""

    def __init__(self, model: Model, scenario: Scenario, random: np.random.Generator, protected: bool = True) -> None:
        battery, thermal, ageing = scenario.battery, scenario.thermal, scenario.ageing
        self.model = model
        self.time_s = 0.0
        self.ambient_c = draw(thermal.ambient_c, random)
        self.soc = draw(battery.initial_soc or _well_inside(model.soc_range), random)
        self._cell_ah = model.capacity_ah / battery.parallel
        self._circuit = (model if isinstance(model, CircuitModel) else _NO_CIRCUIT).circuit
        self._transition, self._regimes = _regimes(model, battery.switching)
        self._limits = Limits(protected, *(battery.voltage_range_v or _voltage_limits(model)))
        self._physics = stepping.Physics(
            isinstance(model, LinearModel),
            model.step_s,
            battery.model_error,
            battery.balancing_c_rate * battery.parallel / max(self._limits.highest_v, 1.0),
            1.0 / thermal.heat_capacity_j_per_k_ah,
            ageing.fade_per_year / SECONDS_A_YEAR,
            ageing.fade_per_cycle,
            ageing.resistance_growth,
        )
        self.cells = draw_cells(
            (model.series, battery.parallel),
            battery,
            thermal,
            ageing,
            soc=self.soc,
            ambient_c=self.ambient_c,
            regime_shares=stationary(self._transition),
            random=random,
        )
        self.stages = np.zeros(model.series, STAGE).view(np.recarray)
        self.stages.voltage_v = np.mean(model.voltage_range_v)
        self._memory = np.zeros((self.cells.size, memory_size(self._circuit)))
        self._error_v = np.full(1, np.nan)
        self._random = stream(int(random.integers(2**63)))

    def run(
        self,
        time_s: Floats,
        demand: Floats | float,
        *,
        is_power: bool = False,
        direction: int = 0,
        until_soc: float | None = None,
        surroundings_c: float | None = None,
        temperature_c: Floats | float = math.nan,
    ) -> Stretch:
        """Step to each of these times under a current or a power.

        With a `direction` of -1 the run ends early at cut-off or below `until_soc`; with 1, when full or above it.
        A `temperature_c` is imposed on every cell.
        """
        steps = np.empty((len(time_s), 3))
        steps[0, stepping.DT] = time_s[0] - self.time_s
        steps[1:, stepping.DT] = time_s[1:] - time_s[:-1]
        steps[:, stepping.DT].round(9, out=steps[:, stepping.DT])  # equal steps then share their decays
        steps[:, stepping.DEMAND] = demand / self.model.capacity_ah
        steps[:, stepping.IMPOSED_C] = temperature_c
        order = stepping.Order(
            is_power,
            self.ambient_c if surroundings_c is None else surroundings_c,
            2.0 * direction if until_soc is None else until_soc,
            direction,
        )
        trace = SimulatedRows.empty(len(time_s), self.model.series)
        taken, ending, derated_s, limiting = stepping.run_steps(
            self._circuit,
            self._transition,
            self._regimes,
            self._physics,
            self._limits,
            order,
            self.cells,
            self.stages,
            self._memory,
            self._error_v,
            self._random,
            steps,
            trace.table,
        )
        table = trace.table[:taken]
        table[:, TIME] = time_s[:taken]
        for column in (CURRENT, TRUE_CURRENT, CAPACITY):
            table[:, column] *= self.model.capacity_ah
        self.time_s, self.soc = float(table[-1, TIME]), float(table[-1, SOC])
        return Stretch(SimulatedRows(table), ending, derated_s, limiting + 1)

    def damage(self, fault: Fault) -> None:
        """Apply a `weak_cell` or a `soft_short`. A weakened cell keeps its state of charge."""
        stage = fault.stage - 1
        if fault.kind == "soft_short":
            self.stages.short[stage] += 1.0 / (fault.resistance_ohm * self._cell_ah)
            return
        place = slice(None) if fault.cell is None else fault.cell - 1
        self.cells.new_capacity[stage, place] *= fault.capacity
        self.cells.new_resistance[stage, place] *= fault.resistance


def _voltage_limits(model: Model) -> tuple[float, float]:
    """The model's, widened to empty and full where its logs never came near them."""
    lowest_v, highest_v = model.voltage_range_v
    if isinstance(model, CircuitModel):
        empty_v, full_v = (open_circuit_voltage(model.circuit, soc, math.nan) for soc in (0.0, 1.0))
        return min(lowest_v, empty_v), max(highest_v, full_v)
    return lowest_v, highest_v


def _well_inside(soc_range: tuple[float, float]) -> tuple[float, float]:
    """The upper part of the range on which a model was fitted, which leaves a first drive within that range."""
    low, high = max(soc_range[0], 0.0), min(soc_range[1], 1.0)
    return low + _START_SHARES[0] * (high - low), low + _START_SHARES[1] * (high - low)


def _regimes(model: Model, switching: bool) -> tuple[Floats, Records]:
    """The chain and each regime's parameters. Without switching there is one regime, the long-run mean of them all."""
    regimes = np.zeros(model.regimes, REGIME).view(np.recarray)
    regimes.resistance = regimes.charge_gain = 1.0
    if isinstance(model, CircuitModel):
        regimes.resistance, regimes.noise = model.regime_resistance, model.regime_noise
    elif isinstance(model, LinearModel):
        regimes.charge_gain, regimes.soc_deviation = model.charge_gain, np.sqrt(model.soc_variance)
        regimes.slope_v, regimes.intercept_v = model.slope_v, model.intercept_v
        regimes.resistance_ohm_ah = np.maximum(model.resistance_ohm_ah, LEAST_OHM_AH)
        regimes.noise_v = np.sqrt(model.voltage_variance)
    if switching:
        return model.transition, regimes
    mean = stationary(model.transition) @ np.array(regimes.tolist())
    return np.ones((1, 1)), mean.view(REGIME).view(np.recarray)
