"""The open-circuit voltage from slow charges and discharges, as the mean of the two (Roaldsnes 2018, section 5.4)."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from estimator.learning.circuit.fit import fit_circuit
from estimator.learning.task import Trace, Training
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.models.circuit import CircuitModel
from twin.models.equations import ROOM_C, open_circuit_voltage

GRID = np.linspace(0.0, 1.0, 201)

_RESTING_C_RATE = 0.002
_SAME_TEMPERATURE_C = 4.0
_LEAST_COVERED = 0.8


@dataclass(frozen=True, eq=False)
class Sweep:
    """The samples under current of all the slow tests at one temperature."""

    temperature_c: float
    soc: Floats
    c_rate: Floats
    voltage_v: Floats

    def mean_curve(self) -> Floats:
        """The rising curve midway between charge and discharge, at each SoC of `GRID`."""
        legs = np.array([self._leg(sign) for sign in (-1, 1)])
        known = np.isfinite(legs)
        both, either = known.all(axis=0), known.any(axis=0)
        # Where one leg stops short, the other goes on at the distance at which they parted.
        half_gap = np.interp(GRID, GRID[both], (legs[1] - legs[0])[both] / 2) if both.any() else 0.0
        middle = np.where(known[0], legs[0] + half_gap, legs[1] - half_gap)
        return np.asarray(isotonic_regression(np.interp(GRID, GRID[either], middle[either])).x)

    def _leg(self, sign: int) -> Floats:
        """The voltage in one direction, NaN where the SoC was not reached."""
        rows = np.flatnonzero(sign * self.c_rate > 0)
        if len(rows) == 0:
            return np.full(len(GRID), np.nan)
        rows = rows[np.argsort(self.soc[rows])]
        soc = self.soc[rows]
        reached = np.abs(GRID - GRID.clip(soc[0], soc[-1])) < GRID[1]
        return np.where(reached, np.interp(GRID, soc, self.voltage_v[rows]), np.nan)


def sweeps(training: Training) -> tuple[list[Sweep], list[str]]:
    """The slow tests from cold to warm, and notes for the user. Raises PacktwinError if one covers too little.

    Without slow tests, the curve that the default method finds in the logs stands in for them.
    """
    if not training.slow_tests:
        note = "No slow tests were given (--ocv), so the open-circuit voltage comes from the logs alone."
        return [_from_drives(training)], [note]
    groups: list[list[Trace]] = []
    for test in sorted(training.slow_tests, key=_temperature_c):
        if not groups or _temperature_c(test) - _temperature_c(groups[-1][0]) > _SAME_TEMPERATURE_C:
            groups.append([])
        groups[-1].append(test)
    return [_pooled(group) for group in groups], []


def _temperature_c(test: Trace) -> float:
    return float(np.nan_to_num(np.median(test.temperature_c), nan=ROOM_C))


def _pooled(tests: list[Trace]) -> Sweep:
    samples = np.hstack([[test.soc, test.c_rate, test.voltage_v] for test in tests])
    soc, c_rate, voltage_v = samples[:, (np.abs(samples[1]) > _RESTING_C_RATE) & np.isfinite(samples[2])]
    covered = float(np.ptp(soc)) if len(soc) else 0.0
    if covered < _LEAST_COVERED:
        raise PacktwinError(
            f"{tests[0].name}: the slow test covers {covered:.0%} of the capacity, and this method needs "
            f"{_LEAST_COVERED:.0%}. Check --capacity-ah, or leave the test out."
        )
    return Sweep(_temperature_c(tests[0]), soc, c_rate, voltage_v)


def _from_drives(training: Training) -> Sweep:
    model = fit_circuit(training, regimes=1, calibrate=False).model
    assert isinstance(model, CircuitModel)
    temperature_c = float(np.median([_temperature_c(trace) for trace in training.traces]))
    voltage_v = np.array([open_circuit_voltage(model.circuit, soc, temperature_c) for soc in GRID])
    return Sweep(temperature_c, GRID, np.full(len(GRID), -_RESTING_C_RATE), voltage_v)
