"""The 2-RC model by least squares, around an open-circuit voltage from slow tests (Roaldsnes 2018, 5.2 to 5.6).

The thesis fits one temperature. Logs that span more get a set of resistances every ten degrees, and share the two
time constants. Given those the voltage is linear in the resistances, so the trust-region search is over two unknowns.

It has one regime, no hysteresis and no change with the SoC. The curve is the mean of a slow discharge and a slow
charge.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from estimator.learning.bounded import solve_bounded
from estimator.learning.circuit.fit import log_likelihood
from estimator.learning.circuit.outline import outline
from estimator.learning.interpolation import hat_basis
from estimator.learning.regressors import Rows, joined, predict, rows_of
from estimator.learning.slow_tests import GRID, sweeps
from estimator.learning.task import Fitted, Training
from twin.arrays import Floats
from twin.models.circuit import CircuitModel
from twin.models.equations import RESISTANCE, ROOM_C
from twin.progress import Progress, silent

_FIRST_GUESS_S = (10.0, 300.0)
_LIMITS_S = (0.5, 1000.0)  # a slower branch could not be told from an error in the open-circuit voltage
_KNOT_SPACING_C, _MOST_SPANS = 10.0, 10  # as laboratories test
_NOISE_KNOTS = np.linspace(0.0, 1.0, 11)
_LEAST_NOISE_V = 0.001  # no logger reads closer
_SMOOTHING, _RIDGE = 1e-5, 1e-10  # as shares of the mean weight of the data, too faint to move what that settles
_LONGEST_ROW_S = 10.0  # a rest that is logged once a minute must not outweigh the drive
_MOST_EVALUATIONS = 25


def fit_two_rc(
    training: Training, *, ocv: Callable[[Floats], Floats] | None = None, progress: Progress = silent
) -> Fitted:
    """Fit a series resistance and two RC branches. `ocv` replaces the mean curve of the slow tests."""
    common = training.common_fields()
    low_c, high_c = common["temperature_range_c"] or (ROOM_C, ROOM_C)
    spans = min(round((high_c - low_c) / _KNOT_SPACING_C), _MOST_SPANS)
    knots = np.linspace(low_c, high_c, spans + 1) if spans else np.array([(low_c + high_c) / 2])
    if ocv is None:
        tests, notes = sweeps(training)
        tested_c = np.array([test.temperature_c for test in tests])
        ocv_v = hat_basis(knots, tested_c) @ [test.mean_curve() for test in tests]
    else:
        ocv_v, notes = ocv(GRID)[None], []
    bare = CircuitModel(
        **common,
        temperatures_c=knots.round(2),
        ocv_v=np.maximum.accumulate(ocv_v.round(6), axis=1),
        time_constants_s=np.array(_FIRST_GUESS_S),
        resistance_ohm_ah=np.zeros((3, 1, 1)),
        usage=outline(training, None)[0].usage,
    )
    problem = _Problem(training, bare, progress)
    guess, (shortest, longest) = np.log(_FIRST_GUESS_S), np.log(_LIMITS_S)
    problem.weigh_by_noise(problem.solve(np.exp(guess))[1])
    search = least_squares(
        problem.weighted_residuals, guess, bounds=(shortest, longest), ftol=1e-6, max_nfev=_MOST_EVALUATIONS
    )
    time_constants_s = np.sort(np.exp(search.x)).round(2)
    resistances, residual_v = problem.solve(time_constants_s)
    model = bare.changed(
        time_constants_s=time_constants_s,
        resistance_ohm_ah=resistances[..., None].round(6),
        noise_v=problem.noise_table(residual_v).round(5),
    )
    report = {
        "voltage_rms_mv": round(1000 * math.sqrt(np.mean(residual_v**2)), 2),
        "time_constants_s": time_constants_s.tolist(),
        "notes": notes,
    }
    return Fitted(model, log_likelihood(model, training.traces), resistances.size + 2 + model.noise_v.size, report)


class _Problem:
    """The logs less the open-circuit voltage, to be explained by resistances."""

    def __init__(self, training: Training, bare: CircuitModel, progress: Progress) -> None:
        self._traces, self._circuit, self._progress, self._solved = training.traces, bare.circuit, progress, 0
        rows = self._rows(bare.time_constants_s)
        self._overpotential_v = predict(rows, bare.circuit).residual_v
        self._seconds = np.minimum(rows.seconds, _LONGEST_ROW_S)
        self._weights = self._seconds
        self._heat = hat_basis(np.nan_to_num(rows.temperature_c, nan=ROOM_C), bare.temperatures_c)
        self._charge = hat_basis(rows.soc, _NOISE_KNOTS)

    def solve(self, time_constants_s: Floats) -> tuple[Floats, Floats]:
        """The best non-negative resistances [term, temperature] for these time constants, and the residuals."""
        self._solved += 1
        self._progress("Fitting two RC branches", min(self._solved / (3 * _MOST_EVALUATIONS), 1.0))
        currents = self._rows(time_constants_s).terms[:, RESISTANCE : RESISTANCE + 3]
        design = (currents[:, :, None] * self._heat[:, None, :]).reshape(len(currents), -1)
        weighted = design.T * self._weights
        gram, size = weighted @ design, design.shape[1]
        # A faint pull between neighbours fills in temperatures that no log visits.
        steps = np.kron(np.eye(3), np.diff(np.eye(size // 3), axis=0))
        gram += gram.trace() / size * (_SMOOTHING * steps.T @ steps + _RIDGE * np.eye(size))
        resistances = solve_bounded(gram, weighted @ self._overpotential_v, np.ones(size, dtype=bool))
        return resistances.reshape(3, -1), self._overpotential_v - design @ resistances

    def weigh_by_noise(self, residual_v: Floats) -> None:
        """From now on count a row for less where these residuals are large.

        Constant resistances cannot follow a cold cell's collapse near empty, which would otherwise decide the fit.
        """
        noise_v = ((self._heat @ self.noise_table(residual_v)) * self._charge).sum(axis=1)
        self._weights = self._seconds / noise_v**2

    def weighted_residuals(self, log_time_constants: Floats) -> Floats:
        """What the search minimises."""
        weighted: Floats = self.solve(np.exp(log_time_constants))[1] * np.sqrt(self._weights)
        return weighted

    def noise_table(self, residual_v: Floats) -> Floats:
        """The size of the residuals by temperature and SoC. Where there are few, it tends to their overall size."""
        by_heat, by_soc = self._heat.T * self._seconds, self._charge
        overall = np.average(residual_v**2, weights=self._seconds)
        squares = ((by_heat * residual_v**2) @ by_soc + _LONGEST_ROW_S * overall) / (by_heat @ by_soc + _LONGEST_ROW_S)
        noise_v: Floats = np.maximum(np.sqrt(squares), _LEAST_NOISE_V)
        return noise_v

    def _rows(self, time_constants_s: Floats) -> Rows:
        circuit = self._circuit._replace(time_constants_s=time_constants_s)
        return joined([rows_of(trace, circuit) for trace in self._traces])
