"""Learning a `circuit` model: the tables, their smoothing, the errors and regimes, and the interval, in that order."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from estimator import scoring
from estimator.learning.circuit.calibration import Trial, interval_scale, trials
from estimator.learning.circuit.errors import fit_errors, free_parameters, noise_table, windows_log_likelihood
from estimator.learning.circuit.outline import extended, outline, surface_lag_h
from estimator.learning.circuit.regression import (
    Piece,
    Regression,
    Solution,
    comparable,
    leaves_out_logs,
    pieces_of,
    reweighted,
)
from estimator.learning.circuit.tables import OCV_COLUMNS, Basis, on_grid
from estimator.learning.circuit.usual_cell import usual_split, usual_tables, with_drive_errors
from estimator.learning.regressors import Prediction, averaged, predict, rows_of
from estimator.learning.task import Fitted, Trace, Training
from twin.arrays import Floats
from twin.models.circuit import CircuitModel
from twin.models.model import Model
from twin.progress import Progress, silent

_REGIMES = 3
# What cross-validation chooses among: factors on the usual surface lag, and on the penalty for roughness.
_LAGS = (0.0, 0.5, 1.0, 2.0)
_SMOOTHINGS = (0.03, 0.3, 3.0, 30.0, 100.0)
_USUAL = (1.0, 0.3)  # the lag and smoothing from which the search starts
# With one or two logs, what is left out is a range of SoC that nothing else covers, and cannot choose between these.
_CAUTIOUS = (0.0, 30.0)
# For tests at constant current, which are few and smooth: the smoothing, the lags to try, and what one must gain.
_CURVE_SMOOTHING, _CURVE_LAGS, _CURVE_CLEARLY_BETTER = 0.3, (0.0, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0), 0.95
_CLEARLY_BETTER = 0.98  # errors whose ratio is nearer to one than this are a tie
_POOR_POINTS = 8.0  # of SoC: over four times the error of any bundled model
_POOR_REACH_POINTS = 25.0  # of the interval. Such a model has found nothing, even where its guess of a half is near
# How far relearning expects the OCV (volts) and the other tables (in their units) to have moved.
_RELEARNING_PULL = (0.02, 3.0)
_GIVEN_OCV_V = 1e-5  # the same for a curve that is given, and is to stay
_NARROW_SOC = 0.6  # logs that cover less get a warning


@dataclass(frozen=True, eq=False)
class _Choice:
    lag: float
    smoothing: float
    solution: Solution
    error_v: float


def fit_circuit(
    training: Training,
    *,
    regimes: int | None = None,
    seed: int = 0,
    start: CircuitModel | None = None,
    ocv: Callable[[Floats], Floats] | None = None,
    calibrate: bool = True,
    progress: Progress = silent,
) -> Fitted:
    """Learn a model, near `start` if that is given, and around the curve `ocv` if that is.

    Without `calibrate` the smoothing is the usual one and the filter is never run: quick, and good for comparing.
    """
    blank, basis = outline(training, start)
    pieces = pieces_of(training, blank)
    choice = _fit_tables(training, blank, basis, pieces, start, ocv, calibrate, progress)
    tried = comparable(pieces)
    fixed = {} if ocv is None else {"ocv_v": _curve(ocv)}

    progress("Learning the errors and regimes", 0.0)
    windows = [averaged(piece.rows, blank.step_s) for piece in tried]
    without = [model.changed(**fixed) for model in choice.solution.without]

    def left_out() -> list[Prediction]:
        return [predict(rows, without[piece.fold].circuit) for piece, rows in zip(tried, windows, strict=True)]

    noise_v = noise_table(basis, windows, left_out())
    if start is not None:
        noise_v = np.sqrt(noise_v * _noise_of(start, noise_v.shape[1])).round(5)
    without = [model.changed(noise_v=noise_v) for model in without]
    model = choice.solution.model.changed(noise_v=noise_v, **fixed)
    residuals = left_out()  # again, now with the new noise
    model = fit_errors(model, residuals, regimes or (start.regimes if start else _REGIMES))
    if training.constant_current:
        model = with_drive_errors(model, basis)
        without = [other.changed(noise_v=model.noise_v) for other in without]
        residuals = left_out()
    report: dict[str, Any] = {
        "voltage_rms_mv": _rms_mv([predict(piece.rows, model.circuit) for piece in pieces]),
        "left_out_voltage_rms_mv": _rms_mv([predict(piece.rows, without[piece.fold].circuit) for piece in tried]),
        "smoothing": choice.smoothing,
    }
    if calibrate:
        single = fit_errors(model, residuals, 1) if model.regimes > 1 else None
        folds = {piece.trace: without[piece.fold] if leaves_out_logs(training) else model for piece in tried}
        model, figures = _calibrated(model, single, [(training.traces[i], m) for i, m in folds.items()], seed, progress)
        report |= figures
        if single is not None:
            gain = windows_log_likelihood(model, residuals) - windows_log_likelihood(single, residuals)
            report["regimes_log_likelihood_gain"] = round(gain, 1)
        report["notes"] = _notes(training, model, figures)
    model = model if start is not None else extended(model, basis)
    parameters = int(np.count_nonzero(choice.solution.unknowns)) + free_parameters(model.regimes)
    return Fitted(model, log_likelihood(model, training.traces), parameters, report)


def log_likelihood(model: CircuitModel, traces: Sequence[Trace]) -> float:
    """Of the traces' mean voltages over each `step_s`, given their SoC. Samples without a voltage are skipped."""
    rows = [rows_of(trace, model.circuit) for trace in traces]
    windows = [predict(averaged(part, model.step_s), model.circuit) for part in rows if len(part)]
    return windows_log_likelihood(model, windows)


def _fit_tables(
    training: Training,
    blank: CircuitModel,
    basis: Basis,
    pieces: list[Piece],
    start: CircuitModel | None,
    ocv: Callable[[Floats], Floats] | None,
    search: bool,
    progress: Progress,
) -> _Choice:
    """Fit once to find the weights, then choose the surface lag and the smoothing by the error on left-out pieces."""
    first_lag, first_smoothing = _USUAL if leaves_out_logs(training) else _CAUTIOUS
    search = search and leaves_out_logs(training)
    centre, pull = np.zeros(basis.size), np.zeros((basis.size, basis.size))
    if training.constant_current and start is None:
        blank = usual_tables(blank, basis)
        centre = basis.unknowns(blank)
    if start is not None:
        centre, pull = basis.unknowns(start), basis.pull(*_RELEARNING_PULL)
    if ocv is not None:
        centre, pull = basis.unknowns(blank.changed(ocv_v=_curve(ocv))), pull + basis.pull(_GIVEN_OCV_V, math.inf)
    if training.constant_current:
        pull, search, first_smoothing = pull + usual_split(blank, basis), False, _CURVE_SMOOTHING
        if start is None:
            first_lag = _lag_of_curves(training, blank, basis, pieces, basis.penalty(first_smoothing) + pull, centre)

    def lagging(model: CircuitModel, lag: float) -> CircuitModel:
        return model if start is not None else model.changed(surface_lag_h=surface_lag_h(basis, lag))

    progress("Fitting the circuit", 0.0)
    rough = Regression(basis, lagging(blank, first_lag), pieces, training)
    first = rough.solve(basis.penalty(first_smoothing) + pull, centre, None, folds=False)
    parts = [piece.rows for piece in pieces]
    model = first.model.changed(noise_v=noise_table(basis, parts, [predict(p, first.model.circuit) for p in parts]))
    pieces = reweighted(pieces, model)
    windows = [replace(piece, rows=averaged(piece.rows, model.step_s)) for piece in comparable(pieces)]

    def attempt(regression: Regression, lag: float, smoothing: float, guess: Floats) -> _Choice:
        solution = regression.solve(basis.penalty(smoothing) + pull, centre, guess)
        errors = [predict(piece.rows, solution.without[piece.fold].circuit).residual_v for piece in windows]
        return _Choice(lag, smoothing, solution, float(np.mean([np.abs(error).mean() for error in errors])))

    regression = Regression(basis, model, pieces, training)
    best = attempt(regression, first_lag, first_smoothing, first.unknowns)
    lags = [lag for lag in _LAGS if search and start is None and lag != first_lag]
    smoothings = [smoothing for smoothing in _SMOOTHINGS if search and smoothing != first_smoothing]
    for done, lag in enumerate(lags):
        progress("Choosing the surface lag", done / len(lags))
        other = Regression(basis, lagging(model, lag), pieces, training)
        candidate = attempt(other, lag, best.smoothing, best.solution.unknowns)
        if candidate.error_v < _CLEARLY_BETTER * best.error_v:
            best, regression = candidate, other
    choices = [best]
    for done, smoothing in enumerate(smoothings):
        progress("Choosing the smoothing", done / len(smoothings))
        choices.append(attempt(regression, best.lag, smoothing, choices[-1].solution.unknowns))
    least_v = min(choice.error_v for choice in choices)
    tied = [choice for choice in choices if _CLEARLY_BETTER * choice.error_v <= least_v]
    return max(tied, key=lambda choice: choice.smoothing)


def _lag_of_curves(
    training: Training, blank: CircuitModel, basis: Basis, pieces: list[Piece], penalty: Floats, centre: Floats
) -> float:
    """The surface lag that best explains how much sooner the voltage collapses at a higher current.

    A rate that is left out lies beyond the others, so the error is that of the fit itself.
    """
    best, least_v, guess = _CURVE_LAGS[0], math.inf, None
    for lag in _CURVE_LAGS:
        lagging = blank.changed(surface_lag_h=surface_lag_h(basis, lag))
        solution = Regression(basis, lagging, pieces, training).solve(penalty, centre, guess, folds=False)
        circuit, guess = solution.model.circuit, solution.unknowns
        tests = [rows_of(test, circuit) for test in training.traces + training.slow_tests]
        error_v = float(np.mean([np.abs(predict(rows, circuit).residual_v).mean() for rows in tests if len(rows)]))
        if error_v < _CURVE_CLEARLY_BETTER * least_v:
            best, least_v = lag, error_v
    return best


def _calibrated(
    model: CircuitModel,
    single: CircuitModel | None,
    folds: list[tuple[Trace, CircuitModel]],
    seed: int,
    progress: Progress,
) -> tuple[CircuitModel, dict[str, float]]:
    """The model with its interval sized on the folds, and the filter's figures there: none if they are too short."""

    def run(source: CircuitModel, stage: str) -> list[Trial]:
        shared = {name: getattr(source, name) for name in ("errors", "transition", "regime_resistance", "regime_noise")}
        pairs: list[tuple[Trace, Model]] = [(trace, fold.changed(**shared)) for trace, fold in folds]
        tried = []
        for trial, done in trials(pairs, seed):
            tried.append(trial)
            progress(stage, done)
        return tried

    if not (tried := run(model, "Calibrating the interval")):
        return model, {}
    scale = interval_scale(tried, len(folds))
    if folds[0][1] is model:
        scale = max(scale, 1.0)  # logs that the model has seen cannot show that its interval is too wide
    found = scoring.overall([trial.figures(scale) for trial in tried])
    figures = {
        "soc_error_points": round(found.mae, 2),
        "coverage_percent": round(found.coverage, 1),
        "half_width_points": round(found.half_width, 2),
    }
    if single is not None:
        alone = scoring.overall([trial.figures() for trial in run(single, "Comparing with one regime")])
        figures["one_regime_soc_error_points"] = round(alone.mae, 2)
    return model.changed(errors=model.errors.changed(interval_scale=scale)), figures


def _notes(training: Training, model: CircuitModel, figures: dict[str, float]) -> list[str]:
    if not figures:
        notes = ["The logs are too short to try the filter on, so its interval is not calibrated."]
    elif leaves_out_logs(training):
        notes = ["The SoC figures are for logs left out in turn, from an unknown start and with poor sensors."]
    else:
        notes = ["With fewer than three logs none can be left out, so the SoC figures are optimistic."]
    if training.constant_current:
        most = max(float(np.abs(trace.c_rate).max()) for trace in training.traces)
        notes.append(
            f"These are tests at constant current, of up to {most:.2g} C. They say little of how much of the "
            "resistance is instant and how much builds up, so it was split as in usual cells. Expect larger errors "
            "than these on a drive, and at higher currents. A drive or a pulse test would settle it."
        )
    error, reach = figures.get("soc_error_points", 0.0), figures.get("half_width_points", 0.0)
    if error > _POOR_POINTS or reach > _POOR_REACH_POINTS:
        notes.append(
            f"This model is poor: it misses the SoC of these logs by {error:.0f} points, with an interval of "
            f"±{reach:.0f}. Check the current's sign and unit, soc_ref, --capacity-ah and --series, or record more."
        )
    low, high = model.soc_range
    if high - low < _NARROW_SOC:
        notes.append(f"The logs cover only {low:.0%} to {high:.0%} of charge. Outside that, estimates are degraded.")
    return notes


def _curve(ocv: Callable[[Floats], Floats]) -> Floats:
    return np.maximum.accumulate(np.maximum(ocv(np.linspace(0.0, 1.0, OCV_COLUMNS)), 0.0))[None, :]


def _noise_of(model: CircuitModel, columns: int) -> Floats:
    knots = np.linspace(0.0, 1.0, model.noise_v.shape[1])
    return on_grid(model.noise_v, knots, columns)


def _rms_mv(predictions: list[Prediction]) -> float:
    return round(1000 * math.sqrt(np.mean(np.concatenate([part.residual_v for part in predictions]) ** 2)), 1)
