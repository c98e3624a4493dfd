"""Learning the combined+3 curve, its scaling, and the noise of the `ekf` filter (Ahmed 2019, chapters 2 and 3).

With x = ε + (1 − 2ε) soc, the curve is k0 + k1/x + k2/x² + k3/x³ + k4/x⁴ + k5 x + k6 ln x + k7 ln(1 − x), at all
temperatures. The best ε from 0.001 to 0.35 is kept, and expectation-maximisation then learns the noise. Without slow
tests, the default method's curve is fitted.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from estimator.filters.comparison.cell import make_cell, slope
from estimator.filters.comparison.scalar_kalman import NOISE
from estimator.learning.regressors import predict, rows_of
from estimator.learning.slow_tests import GRID, Sweep, sweeps
from estimator.learning.state_space import StateSpace, fit_state_space
from estimator.learning.task import Fitted, Trace, Training
from twin.arrays import Floats
from twin.models.circuit import CircuitModel
from twin.models.scaled_ocv import TERMS, ScaledOcv, basis
from twin.progress import Progress, silent

UNSCALED = 0.001
"""The least scaling that keeps the formula finite, which the thesis takes for none."""
# Beyond 0.35 the terms are so nearly alike that the coefficients lose their digits.
EPSILONS = (UNSCALED, 0.0025, 0.005, 0.01, *(step / 40 for step in range(1, 15)))

_LEAST_SLOPE_V = 1e-3  # keeps the curve rising through rounding
_SERIES_STEPS = 64  # EM takes long logs in pieces, side by side
_FEWEST_STEPS = 10
_FIRST_SOC_SD, _FIRST_NOISE_V = 0.003, 0.01  # where EM starts: the drift of the count in a step, and the noise


def fit_with_scaled_ocv(
    training: Training, learn: Callable[[ScaledOcv], Fitted], *, progress: Progress = silent
) -> Fitted:
    """Fit the curve, have `learn` fit a circuit model around it, and then learn the noise for `ekf`."""
    tests, notes = sweeps(training)
    errors_v = {}
    for done, epsilon in enumerate(EPSILONS):
        progress("Searching for the scaling", done / len(EPSILONS))
        errors_v[epsilon] = float(np.mean([fit_curve([test], epsilon)[1] for test in tests]))
    best = min(errors_v, key=errors_v.__getitem__)
    curve, _ = fit_curve(tests, best)
    fitted = learn(curve)
    assert isinstance(fitted.model, CircuitModel)
    if (noise := learn_noise(fitted.model, training.traces, progress=progress)) is None:
        notes.append("The logs are too short to learn the ekf filter's noise from, so it keeps its defaults.")
    else:
        curve = curve.changed(soc_variance=noise[0], voltage_noise=noise[1])
    report = {
        "epsilon": best,
        "ocv_rms_mv": round(1000 * errors_v[best], 2),
        "unscaled_ocv_rms_mv": round(1000 * errors_v[UNSCALED], 2),
        "notes": list(dict.fromkeys([*fitted.report.get("notes", []), *notes])),
    }
    return replace(fitted, model=fitted.model.changed(scaled_ocv=curve), report=fitted.report | report)


def fit_curve(tests: Sequence[Sweep], epsilon: float) -> tuple[ScaledOcv, float]:
    """The least-squares curve for one scaling, and its root-mean-square error in volts (equations 2.10 to 2.23).

    A test that runs both ways has a resistance of its own, which takes up hysteresis too. Unlike the thesis's, the
    curve is held rising: on flat chemistries it would otherwise give one voltage at several states of charge.
    """
    owner = np.concatenate([np.full(len(test.soc), n) for n, test in enumerate(tests)])
    soc, c_rate, voltage_v = np.hstack([[test.soc, test.c_rate, test.voltage_v] for test in tests])
    two_way = [n for n, test in enumerate(tests) if test.c_rate.min() < 0 < test.c_rate.max()]
    design = np.column_stack([basis(soc, epsilon), *(c_rate * (owner == n) for n in two_way)])
    rises = np.pad(np.diff(basis(GRID, epsilon), axis=0), ((0, 0), (0, len(two_way))))
    solution = _solve_above(design, voltage_v, rises, _LEAST_SLOPE_V * GRID[1])
    error_v = math.sqrt(np.mean((voltage_v - design @ solution) ** 2))
    return ScaledOcv(epsilon=epsilon, coefficients=solution[:TERMS]), error_v


def learn_noise(
    model: CircuitModel, traces: Sequence[Trace], *, progress: Progress = silent
) -> tuple[float, float] | None:
    """By EM, the variance that a second adds to the SoC and the factor on `noise_v`. None if the logs are too short.

    About the counted SoC the filter's model is linear: the count's error is a random walk, seen through the slope of
    the curve. EM takes voltage errors to be independent, so it gets one sample in each of their correlation times.
    """
    measured = [trace for trace in traces if np.isfinite(trace.voltage_v).any()]
    pieces = [piece for trace in measured for piece in _pieces(_linearised(model, trace))]
    if sum(np.isfinite(piece[1:, 0]).sum() for piece in pieces) < _FEWEST_STEPS:
        return None
    series, one = np.array(pieces), np.eye(1)
    guess = StateSpace(one, _FIRST_SOC_SD**2 * one, series[..., 1:, None], one, np.zeros(1), _FIRST_NOISE_V**2 * one)
    learn = ("process_scale", "measurement_covariance")
    found, _ = fit_state_space(guess, series[..., :1], learn, iterations=100, tolerance=0.01, progress=progress)
    return found.process_covariance.item() / NOISE.correlation_s, math.sqrt(found.measurement_covariance.item())


def _linearised(model: CircuitModel, trace: Trace) -> Floats:
    """A row for each correlation time: the residual and the slope, both over the model's noise. NaN in a gap."""
    cell, rows = make_cell(model), rows_of(trace, model.circuit)
    elapsed_s = np.cumsum(trace.dt_s)[np.isfinite(trace.voltage_v)]
    steps, picked = np.unique(elapsed_s // NOISE.correlation_s, return_index=True)
    rows = rows[picked]
    residual_v, overpotential_v, noise_v, surface_soc = predict(rows, model.circuit)
    residual_v -= (cell.gain - 1.0) * overpotential_v
    slope_v = [slope(cell, *place) for place in zip(surface_soc, rows.temperature_c, strict=True)]
    places = np.cumsum(np.diff(steps, prepend=steps[0]).clip(max=_SERIES_STEPS)).astype(int)
    table = np.full((places[-1] + 1, 2), np.nan)
    table[places] = np.column_stack([residual_v, slope_v]) / (cell.noise * noise_v[:, None])
    return table


def _pieces(table: Floats) -> Floats:
    padded = np.pad(table, ((0, -len(table) % _SERIES_STEPS), (0, 0)), constant_values=np.nan)
    return padded.reshape(-1, _SERIES_STEPS, table.shape[1])


def _solve_above(design: Floats, target: Floats, limited: Floats, floor: float) -> Floats:
    """Least squares with `limited @ solution ≥ floor`, through its dual, which is non-negative least squares."""
    orthogonal, triangle = np.linalg.qr(design)
    free = orthogonal.T @ target
    normals = solve_triangular(triangle, limited.T, trans="T")
    lengths = np.linalg.norm(normals, axis=0)
    # The shortest move from the free solution into the limits (Lawson and Hanson's least distance programming).
    system = np.vstack([normals, floor - free @ normals]) / lengths
    goal = np.eye(len(system))[-1]
    miss = system @ nnls(system, goal, maxiter=100 * len(limited))[0] - goal
    solution: Floats = solve_triangular(triangle, free - miss[:-1] / miss[-1])
    return solution
