"""Learning the `circuit` model."""

from collections.abc import Callable

import numpy as np

from estimator.learning.bounded import solve_bounded
from estimator.learning.regressors import Rows, averaged, joined, predict, rows_of
from estimator.learning.tables import SOC_KNOTS, Basis, on_grid
from estimator.learning.task import Fitted, Training
from twin.arrays import Floats
from twin.circuit import CircuitModel
from twin.progress import Progress, silent

C = dict(taus=(3.0, 20.0, 150.0, 1000.0), c0=0.5, rate=30.0, smooth=1.0, slow=0.1, dT=8.0, corr=100.0, folds=4, rounds=2)


def basis_for(training: Training) -> Basis:
    limits = training.common_fields()["temperature_range_c"] or (25.0, 25.0)
    count = min(int(np.ceil((limits[1] - limits[0]) / C["dT"])) + 1, 8) if limits[1] - limits[0] > 3 else 1
    knots = np.linspace(*limits, count).round(1) if count > 1 else np.array([round(sum(limits) / 2, 1)])
    step_c = np.concatenate([np.diff(t.c_rate) for t in training.traces])
    step_v = np.concatenate([np.diff(t.voltage_v) for t in training.traces])
    heat = np.nan_to_num(np.concatenate([t.temperature_c[1:] for t in training.traces]), nan=25.0)
    bins = np.unique(heat // 4, return_inverse=True)[1]
    power, product = np.bincount(bins, step_c**2), np.bincount(bins, step_c * step_v)
    centre = np.bincount(bins, heat) / np.bincount(bins)
    good = (product > 0) & (power > 0.002 * power.sum())
    line = np.polyfit(centre[good], np.log(product[good] / power[good]), 1 if good.sum() > 2 else 0, w=power[good] ** 0.25)
    return Basis(knots, np.exp(np.polyval(line, knots)), len(C["taus"]), C["c0"])


def noise_table(basis: Basis, rows: Rows, residual: Floats) -> Floats:
    columns, shares = basis.corners(rows)
    size = len(basis.temperatures_c) * len(SOC_KNOTS)
    seconds = np.minimum(rows.seconds, 10.0)[:, None] * shares
    mass = np.bincount(columns.ravel(), seconds.ravel(), size) / 100
    total = np.bincount(columns.ravel(), (seconds * residual[:, None] ** 2).ravel(), size) / 100
    level = np.log((total + 1e-9) / (mass + 1e-9) + 0.001**2) / 2
    mean = mass @ level / mass.sum()
    smooth = np.linalg.solve(np.diag(mass) + 3 * basis.roughness(), mass * (level - mean)) + mean
    return on_grid(np.exp(smooth).reshape(-1, len(SOC_KNOTS)), SOC_KNOTS).round(5)


def fit_folds(training: Training, folds: int):
    basis = basis_for(training)
    model = CircuitModel(
        **training.common_fields(), ocv_v=[[0, 1]], time_constants_s=C["taus"], kinetic_c_rate=C["c0"],
        hysteresis_rate=C["rate"], resistance_ohm_ah=np.zeros((len(C["taus"]) + 1, 1, 1)), noise_v=[[0.02]],
    )
    parts = [averaged(rows_of(t, model.circuit), C.get("avg", 1.0)) for t in training.traces]
    groups = [joined(parts[k::folds]) for k in range(min(folds, len(parts)))]
    slow = [rows_of(t, model.circuit) for t in training.slow_tests]
    penalty, solution = basis.penalty() * C["smooth"], None
    everything = joined(groups)

    def weights(rows):
        return np.minimum(rows.seconds, 10.0) / C["corr"] / predict(rows, model.circuit)[2] ** 2

    for _ in range(C["rounds"]):
        systems = [basis.normal_equations(g, weights(g)) for g in groups]
        gram, moment = penalty + sum(s[0] for s in systems), sum(s[1] for s in systems)
        if slow:
            s = joined(slow)
            extra = basis.normal_equations(s, weights(s) * C["slow"])
            gram, moment = gram + extra[0], moment + extra[1]
        solution = solve_bounded(gram, moment, basis.bounded, solution)
        model = model.changed(**basis.tables(solution))
        model = model.changed(noise_v=noise_table(basis, everything, predict(everything, model.circuit)[0]))
    if folds == 1:
        return model, []
    held = [model.changed(**basis.tables(solve_bounded(gram - g, moment - m, basis.bounded, solution))) for g, m in systems]
    return model, held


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
    model, _ = fit_folds(training, 1)
    rows = joined([rows_of(t, model.circuit) for t in training.traces])
    residual, _, noise = predict(rows, model.circuit)
    likelihood = float(-0.5 * np.sum((residual / noise) ** 2 + np.log(2 * np.pi * noise**2)))
    return Fitted(model, likelihood, model.resistance_ohm_ah.size, {"voltage_rms_mv": float(1000 * residual.std())})
