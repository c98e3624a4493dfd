"""Questions about a battery's future: checked, put to its draws, and summed up."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from estimator.derived.curves import curves_of
from estimator.forecast import paths
from estimator.forecast.paths import HIGH, LOW, MIDDLE, Errors, Question
from estimator.forecast.result import Forecast, PowerLimits
from estimator.forecast.situation import Situation
from estimator.outlook.cell import with_quick
from estimator.outlook.limits import BIAS_V, GAIN_SD
from estimator.stops import Stops
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.kernels.draws import stream
from twin.logs.log import POSSIBLE_TEMPERATURES_C, as_floats
from twin.models.battery_state import BatteryState
from twin.models.circuit import CircuitModel
from twin.models.equations import RESISTANCE

MAX_TIMES, MAX_AFTER_S, MAX_C_RATE = 200_000, 366 * 86_400.0, 1000.0

# From scripts/tune_forecast.py, but for `gain`. At its 0.018 the band held only half of a drone's voltages.
ERRORS = Errors(bias_v=BIAS_V, bias_soc=0.8, bias_s=80_000.0, gain=GAIN_SD, gain_soc=0.3, gain_s=3000.0, step=0.075)
_LEAST_SCATTER_V = 0.0005
_SAFE_CHANCE = 0.95
_LIMIT_STEPS, _LIMIT_HALVINGS, _LEAST_C_RATE = 10, 16, 1e-3


class Future:
    """One situation, ready for any number of questions. The same question always gets the same answer."""

    def __init__(self, situation: Situation, errors: Errors = ERRORS) -> None:
        states = situation.draws
        self._first, self._model = states[0], (model := states[0].model)
        self._errors, self._stops = errors, situation.stops
        self._circuit, self._stages = with_quick(curves_of(model).circuit, situation.quick), situation.stages
        self._temperature_c, self._scatter_v = states[0].temperature_c, max(situation.scatter_v, _LEAST_SCATTER_V)
        self._draws = draws = np.zeros(len(states), (np.record, paths.DRAW))
        draws["soc"], draws["resistance"] = [s.soc for s in states], [s.resistance for s in states]
        draws["empty"], full = np.transpose([s.curve_ends for s in states])
        draws["span"], draws["capacity"] = full - draws["empty"], [s.capacity_ah / model.capacity_ah for s in states]
        self._memory = np.array(
            [[s.hysteresis, *s.polarisation_a / model.capacity_ah, *s.kinetic_polarisation] for s in states]
        )
        now = situation.c_rate, situation.voltage_v, self._scatter_v, self._temperature_c
        paths.begin(self._circuit, self._errors, draws, self._memory, now, stream(0))

    def forecast(
        self,
        after_s: Any,
        current_a: Any = None,
        power_w: Any = None,
        temperature_c: Any = None,
        min_v: float | None = None,
        max_v: float | None = None,
        reserve_soc: float | None = None,
    ) -> Forecast:
        """The arguments are those of `packtwin.Estimator.forecast`. Raises PacktwinError for an impossible one."""
        model, times = self._model, np.atleast_1d(as_floats("after_s", after_s)).astype(float)
        if len(times) > MAX_TIMES:
            raise PacktwinError(f"a forecast has at most {MAX_TIMES:,} times, not {len(times):,}. Take longer steps.")
        if (
            times.ndim != 1
            or not len(times)
            or not ((np.diff(times, prepend=0) >= 0).all() and times[-1] <= MAX_AFTER_S)
        ):
            raise PacktwinError(
                f"after_s must be seconds from the last sample, which rise from 0 to {MAX_AFTER_S:.0f}."
            )
        if (current_a is None) == (power_w is None):
            raise PacktwinError("give either current_a or power_w. Both are positive on charge.")
        if power_w is None:
            most = MAX_C_RATE * model.capacity_ah
            demand = _for_each("current_a", current_a, times, -most, most) / model.capacity_ah
        else:
            most = MAX_C_RATE * model.capacity_ah * model.series * model.voltage_range_v[1]
            demand = _for_each("power_w", power_w, times, -most, most) / (model.capacity_ah * model.series)
        temperatures_c = np.full(len(times), self._temperature_c)
        if temperature_c is not None:
            temperatures_c = _for_each("temperature_c", temperature_c, times, *POSSIBLE_TEMPERATURES_C)
        charges = max_v is not None or bool(demand @ np.diff(times, prepend=0) > 0)
        reserve, lowest_v, highest_v = Stops(reserve_soc, min_v, max_v).over(self._stops).of_a_cell(model)
        question = Question(times, demand, power_w is not None, temperatures_c, lowest_v, highest_v, reserve, charges)
        ends_s, voltages_v, socs = self._carried(question)
        voltages_v, socs = (voltages_v.clip(0.0) * model.series).T.copy(), socs.clip(0.0, 1.0).T.copy()
        low_s, middle_s, high_s = np.quantile(ends_s, (0.05, 0.5, 0.95), method="inverted_cdf").tolist()
        return Forecast(
            times,
            voltages_v[MIDDLE],
            voltages_v[LOW],
            voltages_v[HIGH],
            socs[MIDDLE],
            socs[LOW],
            socs[HIGH],
            chance=float(np.isinf(ends_s).mean()),
            ends_s=middle_s,
            ends_low_s=low_s,
            ends_high_s=high_s,
        )

    def power_limits(self, duration_s: Any, min_v: float | None = None, max_v: float | None = None) -> PowerLimits:
        """The largest steady powers whose forecasts get through safely, found by halving on a logarithmic scale."""
        if not (isinstance(duration_s, Real) and 0 < float(duration_s) <= MAX_AFTER_S):
            raise PacktwinError(f"duration_s is {duration_s!r:.40}, and must be above 0 and at most {MAX_AFTER_S:.0f}.")
        model = self._model
        reserve, lowest_v, highest_v = Stops(None, min_v, max_v).over(self._stops).of_a_cell(model)
        times = float(duration_s) * np.arange(1, _LIMIT_STEPS + 1) / _LIMIT_STEPS
        temperatures_c = np.full(_LIMIT_STEPS, self._temperature_c)

        def is_safe(power: float) -> bool:
            demand = np.full(_LIMIT_STEPS, power)
            question = Question(times, demand, True, temperatures_c, lowest_v, highest_v, reserve, True)
            return bool(np.isinf(self._carried(question)[0]).mean() >= _SAFE_CHANCE)

        def limit_w(sign: float) -> float:
            safe, unsafe = _LEAST_C_RATE * lowest_v, MAX_C_RATE * highest_v
            if not is_safe(sign * safe):
                return 0.0
            for _ in range(_LIMIT_HALVINGS):
                middle = math.sqrt(safe * unsafe)
                safe, unsafe = (middle, unsafe) if is_safe(sign * middle) else (safe, middle)
            return safe * model.capacity_ah * model.series

        return PowerLimits(limit_w(-1.0), limit_w(1.0))

    def middle_state(self) -> BatteryState:
        """One state with the draws' medians, of their place on the curve among the rest."""
        draws, first = self._draws, self._first
        soc, span, place = (
            float(np.median(x)) for x in (draws["soc"], draws["span"], draws["empty"] + draws["span"] * draws["soc"])
        )
        hysteresis, *branches = np.median(self._memory, axis=0).tolist()
        c_rates, drives = np.reshape(branches, (2, -1))
        model = self._model
        if isinstance(model, CircuitModel):
            ohmic, kinetic_v = np.split(self._circuit.tables[..., RESISTANCE:].transpose(2, 0, 1), 2)
            model = model.changed(resistance_ohm_ah=ohmic, kinetic_v=kinetic_v)
        return replace(
            first,
            model=model,
            soc=soc,
            capacity_ah=float(np.median(draws["capacity"])) * self._model.capacity_ah,
            resistance=float(np.median(draws["resistance"] * np.exp(draws["gain"]))),
            hysteresis=hysteresis,
            polarisation_a=c_rates * self._model.capacity_ah,
            kinetic_polarisation=drives,
            curve_ends=(place - soc * span, place + (1.0 - soc) * span),
            weight=1.0,
        )

    def _carried(self, question: Question) -> tuple[Floats, Floats, Floats]:
        """When each draw meets a limit, and the bands of a cell's voltage and of the SoC."""
        draws, (voltages_v, socs) = self._draws.copy(), np.empty((2, len(question.after_s), 3))
        start = draws, self._memory.copy(), self._stages, self._scatter_v, stream(1)
        paths.carry(self._circuit, self._errors, question, *start, voltages_v, socs)
        return draws["ends_s"], voltages_v, socs


def _for_each(name: str, given: Any, times: Floats, lowest: float, highest: float) -> Floats:
    values = as_floats(name, given)
    if values.shape not in ((), (1,), times.shape):
        raise PacktwinError(f"{name} must be one number, or one for each of the {len(times):,} times.")
    if not ((lowest <= values) & (values <= highest)).all():
        raise PacktwinError(f"{name} must be numbers from {lowest:.4g} to {highest:.4g} for this battery.")
    return np.full(len(times), values, dtype=float)
