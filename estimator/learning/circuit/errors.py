"""Learning how a circuit's voltage errs: the table of noise, the lasting errors, and the regimes.

With the SoC known, what is left of each window's voltage is a small switching linear system. Its likelihood comes
from one Kalman filter whose regimes are merged after each window, and is maximised directly.

The first regime's white noise is not fitted: it is `noise_v`, the size of the whole residual. The likelihood would
make it a hundred times less, and the filter would then read the circuit's small faults as news about the SoC.
"""

import math

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from estimator.learning.circuit.tables import SOC_KNOTS, Basis, on_grid
from estimator.learning.regressors import Prediction, Rows, joined
from twin.arrays import Floats
from twin.kernels import kernel
from twin.models.circuit import CircuitModel, Errors

# What a battery's `Errors` may be, as a few logs do not settle them.
_LIMITS = {"bias": (0.3, 3.0), "bias_s": (1000.0, 20_000.0), "gain": (0.025, 0.2), "gain_s": (100.0, 3000.0)}
_NOISE_SMOOTHING = 3.0  # the weight of the noise table's roughness,
_INDEPENDENT_S = 100.0  # against one residual for each such time
_ROW_LIMITS_S = (0.01, 20.0)  # a rest that is logged seldom must not outweigh the drive
_LEAST_NOISE_V = 0.001  # no logger reads closer
_MOST_WINDOWS = 20_000  # bounds the time of a fit
_MOST_SCORE = 50.0  # of a squared deviation, so that one glitch cannot decide the regimes
_ROUGHEST = (6.0, 4.0, 40.0)  # the last regime's noise: the guess, and its limits if the steps up to it are even
_REGIME_GAIN = 0.1  # the most that a regime's overpotential differs from the first's, as a share
_LOG_ODDS_LIMITS = (-5.0, 2.0)  # of a rougher regime against the first, as the next
_ENDING_GUESSES, _LEAST_ENDING = (0.03, 0.3), 0.02  # the chance in a step that the first regime ends, and any other
_PRIOR_WEIGHT, _RANGE_SDS = 4.0, 4.0  # of the guesses, each with limits that lie so many deviations apart
_LOG_RESISTANCE_SD = 0.02  # how much one log's resistance differs from the rest's


def noise_table(basis: Basis, parts: list[Rows], predictions: list[Prediction]) -> Floats:
    """The residual's root mean square over temperature and surface SoC, smoothed in its logarithm."""
    rows, (residual_v, _, _, surface_soc) = joined(parts), np.hstack(predictions)
    columns, shares = basis.corners(surface_soc, rows.temperature_c)
    weights = np.clip(rows.seconds, *_ROW_LIMITS_S)[:, None] * shares / _INDEPENDENT_S
    mass = np.bincount(columns.ravel(), weights.ravel(), basis.per_table)
    squares = np.bincount(columns.ravel(), (weights * residual_v[:, None] ** 2).ravel(), basis.per_table)
    level = 0.5 * np.log(squares / (mass + 1e-12) + _LEAST_NOISE_V**2)
    mean = mass @ level / mass.sum()
    smooth = mean + np.linalg.solve(np.diag(mass) + _NOISE_SMOOTHING * basis.roughness, mass * (level - mean))
    return on_grid(np.maximum(np.exp(smooth), _LEAST_NOISE_V).reshape(-1, len(SOC_KNOTS)), SOC_KNOTS).round(5)


def fit_errors(model: CircuitModel, windows: list[Prediction], regimes: int) -> CircuitModel:
    """The model with the lasting errors and the regimes that best explain these windows' residuals.

    Regimes are ordered by their noise. There is always a rough one, for the faults that the logs did not have.
    """
    data, others = _stacked(windows)[:_MOST_WINDOWS], regimes - 1
    # Each entry is a guess and its limits. The chain is each regime's chance of ending, and the odds of the next.
    unknowns = [(math.log(getattr(Errors(), name)), *np.log(limits)) for name, limits in _LIMITS.items()]
    unknowns += [tuple(np.log(_ROUGHEST) / max(others, 1))] * others
    unknowns += [(0.0, -_REGIME_GAIN, _REGIME_GAIN)] * others
    unknowns += [(-1.0 - k, *_LOG_ODDS_LIMITS) for k in range(others)]
    endings = [_ENDING_GUESSES[k > 0] for k in range(regimes * (others > 0))]
    unknowns += [(math.log(ending), math.log(_LEAST_ENDING), 0.0) for ending in endings]
    guess, *limits = np.array(unknowns).T

    def unpack(x: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        sizes, steps, gains, odds, ending = np.split(x, np.cumsum([len(_LIMITS), others, others, others]))
        chain = np.diag(1 - np.exp(ending)) + np.outer(np.exp(ending), softmax(np.append(0.0, odds)))
        noises = np.exp(np.cumsum(np.append(0.0, steps)))
        return np.exp(sizes), chain if others else np.ones((1, 1)), 1.0 + np.append(0.0, gains), noises

    def cost(x: Floats) -> float:
        strayed = np.sum(((x - guess) / (limits[1] - limits[0]) * _RANGE_SDS) ** 2)
        return float(0.5 * _PRIOR_WEIGHT * strayed - _log_likelihood(data, model.step_s, *unpack(x))) / len(data)

    bounds = list(zip(*limits, strict=True))
    best = minimize(cost, guess, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-7, "maxiter": 60})
    sizes, transition, gains, noises = unpack(best.x)
    return model.changed(
        errors=Errors(**{name: float(f"{size:.3g}") for name, size in zip(_LIMITS, sizes, strict=True)}),
        transition=transition.round(6),
        regime_resistance=gains.round(4),
        regime_noise=noises.round(3),
    )


def free_parameters(regimes: int) -> int:
    """How many numbers `fit_errors` finds."""
    return len(_LIMITS) + (4 * regimes - 3 if regimes > 1 else 0)


def windows_log_likelihood(model: CircuitModel, windows: list[Prediction]) -> float:
    """Of these residuals, one for each `step_s`, under the model's errors and regimes."""
    sizes = np.array([getattr(model.errors, name) for name in _LIMITS])
    regimes = model.transition, model.regime_resistance, model.regime_noise
    return _log_likelihood(_stacked(windows), model.step_s, sizes, *regimes)


def _stacked(windows: list[Prediction]) -> Floats:
    """Rows of residual, overpotential, noise, and whether a log starts here."""
    return np.vstack([np.column_stack([*part[:3], np.arange(len(part.noise_v)) == 0]) for part in windows])


@kernel
def _log_likelihood(
    data: Floats, step_s: float, sizes: Floats, transition: Floats, gains: Floats, noises: Floats
) -> float:
    """The three states are the bias, the gain's error, and the log's own resistance."""
    keep = (math.exp(-step_s / sizes[1]), math.exp(-step_s / sizes[3]), 1.0)
    settled = (sizes[0] ** 2, sizes[2] ** 2, _LOG_RESISTANCE_SD**2)
    mean, covariance, cross = np.zeros(3), np.zeros((3, 3)), np.zeros(3)
    chances, updated, total = np.zeros(len(gains)), np.zeros(len(gains)), 0.0
    for t in range(len(data)):
        innovation_v, overpotential_v, noise_v, goes_on = data[t, 0], data[t, 1], data[t, 2], 1.0 - data[t, 3]
        slopes, steady = (noise_v, overpotential_v, overpotential_v), 1e-12
        for i in range(3):
            mean[i] *= goes_on * keep[i]
            innovation_v -= slopes[i] * mean[i]
            cross[i] = 0.0
            for j in range(3):
                kept = goes_on * keep[i] * keep[j]
                covariance[i, j] = kept * covariance[i, j] + (i == j) * (1.0 - kept) * settled[i]
                cross[i] += covariance[i, j] * slopes[j]
            steady += cross[i] * slopes[i]

        density = shift_v = variance = 0.0
        for regime in range(len(gains)):
            chance = (1.0 - goes_on) / len(gains)
            for before in range(len(gains)):
                chance += goes_on * chances[before] * transition[before, regime]
            own_variance = steady + (noises[regime] * noise_v) ** 2
            own_shift_v = (gains[regime] - 1.0) * overpotential_v
            score = min((innovation_v - own_shift_v) ** 2 / own_variance, _MOST_SCORE)
            updated[regime] = chance * math.exp(-0.5 * score) / math.sqrt(2.0 * math.pi * own_variance)
            density += updated[regime]
            shift_v += updated[regime] * own_shift_v
            variance += updated[regime] * own_variance
        total += math.log(density)
        for regime in range(len(gains)):
            chances[regime] = updated[regime] / density
        for i in range(3):
            mean[i] += cross[i] * (innovation_v - shift_v / density) * density / variance
            for j in range(3):
                covariance[i, j] -= cross[i] * cross[j] * density / variance
    return total
