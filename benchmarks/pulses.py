"""Pulses and power limits on cells that share none of packtwin's equations: PyBaMM's DFN, known only by its family.

Each cell gets a pulse test, with 10 s at each of 1 to 10 C at every tenth of its charge. From the second tenth on, each
pulse is forecast from the rest before it. There the cell is also made to give `discharge_limit_w`, on a side branch.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

import packtwin
from benchmarks.row import Row
from packtwin.electrochemistry.library import load_pybamm, quiet

CELLS = {"Chen2020": "nmc", "Ecker2015": "nmc", "Marquis2019": "nmc", "Prada2013": "lfp"}
_TEMPERATURES_C, _C_RATES, _TENTHS = (25.0, 0.0), (1, 2, 4, 6, 10), 8
_LOWEST_V = {"nmc": 3.0, "lfp": 2.6}


class Cell:
    """One of PyBaMM's, whose `state` may be put back."""

    def __init__(self, name: str, temperature_c: float) -> None:
        pybamm = load_pybamm()
        values, kelvin = pybamm.ParameterValues(name), 273.15 + temperature_c
        values.set_initial_state(0.95)
        values.update({"Ambient temperature [K]": kelvin, "Initial temperature [K]": kelvin})
        values.update({"Current function [A]": "[input]", "Lower voltage cut-off [V]": 1.5})
        self.capacity_ah, self.temperature_c = values["Nominal cell capacity [A.h]"], temperature_c
        simulation = pybamm.Simulation(pybamm.lithium_ion.DFN(), parameter_values=values)
        simulation.build()
        self._model, self._solver, self._failure = simulation.built_model, pybamm.IDAKLUSolver(), pybamm.SolverError
        self.state: Any = None

    def hold(self, current_a: float, after_s: Any) -> Any:
        """Its voltages at these times, which are zero from where it has collapsed."""
        inputs, began_s = {"Current function [A]": -current_a}, self.state.t[-1] if self.state else 0.0
        try:
            found = self._solver.step(self.state, self._model, after_s[-1], inputs=inputs, save=False)
        except self._failure:
            return np.zeros(len(after_s))
        if found.termination != "final time":
            return np.zeros(len(after_s))
        self.state = found
        return np.atleast_1d(found["Voltage [V]"](np.minimum(began_s + np.asarray(after_s), found.t[-1])))


def trials(name: str, temperature_c: float) -> Iterator[tuple[float, float, float]]:
    """For each pulse its C-rate, the forecast drop over the real one, and the share of headroom that the limit used."""
    cell, lowest_v, ten = Cell(name, temperature_c), _LOWEST_V[CELLS[name]], np.arange(1.0, 11.0)
    estimator = packtwin.Estimator(CELLS[name], series=1, capacity_ah=cell.capacity_ah, min_v=lowest_v)
    now_s, rest_v = 0.0, 0.0

    def log(current_a: float, seconds: int) -> packtwin.Estimates:
        nonlocal now_s, rest_v
        after_s = np.arange(1.0, seconds + 1)
        volts, ones = cell.hold(current_a, after_s).round(4), np.ones(seconds)
        now_s, rest_v = now_s + seconds, volts[-1]
        return estimator.feed(packtwin.Log(now_s - seconds + after_s, current_a * ones, volts, temperature_c * ones))

    for tenth in range(_TENTHS):
        for c_rate in _C_RATES:
            limit_w, rested = log(0.0, 600).discharge_limit_w[-1], cell.state
            at_limit_v = cell.hold(-limit_w / rest_v, [0.01])[0]
            for step_s in [0.01] * 3 + [1.0] * 10:
                at_limit_v = cell.hold(-limit_w / at_limit_v, [step_s])[0] if at_limit_v else 0.0
            cell.state, current_a = rested, -c_rate * cell.capacity_ah
            pulse_v = cell.hold(current_a, ten)
            cell.state = rested
            if pulse_v[-1] > lowest_v - 0.5:  # a tester ends a pulse at the data sheet's voltage
                drop_v = rest_v - estimator.forecast(ten, current_a).voltage_v[8]
                if tenth:
                    yield c_rate, drop_v / (rest_v - pulse_v[8]), (rest_v - at_limit_v) / (rest_v - lowest_v)
                log(current_a, 10)
        log(0.0, 60)
        log(-0.2 * cell.capacity_ah, 600)


def rows() -> list[Row]:
    """One for each cell and temperature."""
    found = []
    for name in CELLS:
        for temperature_c in _TEMPERATURES_C:
            with quiet():
                c_rates, drops, used = np.array([*trials(name, temperature_c)]).T
            errors = 100 * np.abs(drops - 1)
            hardest = np.median(errors[c_rates == c_rates.max()])
            drop = f"the drop after 9 s is {np.median(errors):.0f} % off, and {hardest:.0f} % at {c_rates.max():.0f} C"
            limit = f"the limit uses {np.median(used):.0%} of the headroom, and holds in {np.mean(used <= 1):.0%}"
            found.append(Row(f"{name} at {temperature_c:.0f} °C", drop, limit))
    return found
