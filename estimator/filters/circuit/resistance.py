"""What the change in voltage from one window to the next says about the battery's resistance.

The circuit's slow errors cancel in that change, so it measures the resistance far better than the voltage itself
does. An old battery is then known within minutes, long before its capacity shows.
"""

import math

import numpy as np

from estimator.filters.circuit import gaussians
from estimator.filters.circuit.correction import extrapolation_factor, heavy_tailed, normalise_logs
from estimator.filters.circuit.curves import Curves, unseen_variance
from estimator.filters.circuit.gaussians import at
from estimator.filters.circuit.prior import Statistics
from estimator.filters.circuit.state import GAIN, GROWTH, Belief, Shared, Window
from twin.kernels import kernel
from twin.models import equations
from twin.models.equations import NOISE, Circuit

_WEAKEST_SD = 0.5  # a measurement of the resistance factor that is vaguer than this is not worth its cost
_FIRST_STEPS = 2.0  # of the model's `step_s`. Until then the windows are short, and the last may be from before a gap
_LONGEST_STEPS = 3.0  # across a longer window, the slow errors do not cancel


@kernel
def weigh_resistance(circuit: Circuit, statistics: Statistics, belief: Belief, curves: Curves) -> None:
    """Compare this window with the last, both read at the present estimate, and keep this one for next time."""
    prior, window, shared, last = statistics.prior, belief.window, belief.shared, belief.last_terms
    voltage_v = window[Window.VOLTAGE_V] / window[Window.READINGS]
    surface_soc = equations.soc_at(circuit, curves.place)
    along = surface_soc - shared[Shared.SOC] + shared[Shared.FADE] * (shared[Shared.CHARGE] - window[Window.CHARGE])
    rest_v, overpotential_v = equations.combine(circuit, curves.place, curves.factors)
    before = equations.moved(circuit, curves.place, surface_soc - along + shared[Shared.LAST_ALONG])
    last_rest_v, last_overpotential_v = equations.combine(circuit, before, last)
    change_v = (voltage_v - rest_v) - (shared[Shared.LAST_VOLTAGE_V] - last_rest_v)
    step_v = overpotential_v - last_overpotential_v
    noise_v = equations.read(circuit, curves.place, NOISE) * extrapolation_factor(
        statistics, shared, shared[Shared.SOC]
    )
    noise = (prior.change_noise * noise_v) ** 2 + 2.0 * unseen_variance(circuit, statistics, window, curves)
    step_s = statistics.step_s
    usable = shared[Shared.AGE_S] > _FIRST_STEPS * step_s and window[Window.SECONDS] < _LONGEST_STEPS * step_s
    shared[Shared.LAST_VOLTAGE_V], shared[Shared.LAST_ALONG] = voltage_v, along
    for quantity in range(len(last)):
        last[quantity] = curves.factors[quantity]
    if not (usable and noise < (_WEAKEST_SD * step_v) ** 2):
        return

    noise += (prior.change_gain_sd * step_v) ** 2
    means, covariances = belief.gaussians
    crossed, residuals_v, precisions = np.empty(means.shape), np.empty(means.shape[1]), np.empty(means.shape[1])
    for i in range(len(means)):
        for p in range(len(residuals_v)):
            crossed[i, p] = step_v * (covariances[at(i, GROWTH), p] + covariances[at(i, GAIN), p])
    for p in range(len(residuals_v)):
        residuals_v[p] = change_v - (means[GROWTH, p] + means[GAIN, p]) * step_v
        variance = step_v * (crossed[GROWTH, p] + crossed[GAIN, p]) + noise
        score = heavy_tailed(residuals_v[p] ** 2 / variance, prior.outlier_score)
        belief.weights[p] = math.log(belief.weights[p] / math.sqrt(variance) + 1e-300) - 0.5 * score
        precisions[p] = 1.0 / max(variance, residuals_v[p] ** 2 / prior.outlier_score)
    gaussians.condition(belief.gaussians, crossed, residuals_v, precisions, statistics.shares)
    normalise_logs(belief.weights)
