"""What happened while the logger was silent. Most often nothing: the battery was parked.

A few particles take it to have been used, and the voltage decides. Each particle counts the gaps in which it took
that view, so the filter learns each logger's habit.
"""

import math

from estimator.filters.belief import UNKNOWN_VARIANCE, UNSEEN_C_RATE
from estimator.filters.circuit import gaussians, population
from estimator.filters.circuit.prediction import add_count_noise
from estimator.filters.circuit.prior import LOST_VARIANCE, STRATA, Statistics, reset_polarisation
from estimator.filters.circuit.state import BIAS, HYSTERESIS_ERROR, LOAD, SURGE, Belief, Shared
from twin.arrays import Floats
from twin.kernels import inline, kernel
from twin.models.charge import soc_change

LONG_GAP_S = 300.0
"""After a gap this long, little is known of the polarisation."""
FIRST_COUNTED_S, LONGEST_COUNTED_S = 600.0, 86_400.0
"""In the mean square of the current: the weight of the assumed one, and the most that the measured one has."""

_GAP_FORGETTING = 0.98  # the forgetting factor, for each gap, on the count of a logger's habit
_MID_USE_CHANCE = 0.5  # that the battery went on being used, when the logger fell silent under load
_DROPOUT_S = 900.0  # a longer silence under load may be the logger's habit, and not a lost connection
_OUTAGE_CHANCE = 0.3  # that it was used, for a logger that does not stop with its vehicle,
_ALWAYS_ON_S = 86_400.0  # as one that has run for this long does not
_ALWAYS_ON_POWER = 4  # on the share of that time, so that a long drive counts for little
_UNSEEN_OVER_USUAL = 2.0  # the standard deviation of the current in a gap, over its usual root mean square
_PARKED_C_RATE = 1e-4  # standby loads and self-discharge
_PARKED_HYSTERESIS_SD = 0.3  # the most that hysteresis relaxes in a gap, on its range of -1 to 1


@inline
def unseen_variance(shared: Floats, dt_s: float) -> float:
    """Of the change in SoC if the battery is used for `dt_s` seconds, unseen, much as it has been."""
    usual = min(_UNSEEN_OVER_USUAL * math.sqrt(shared[Shared.MEAN_SQUARE_C_RATE]), UNSEEN_C_RATE)
    return min(soc_change(max(usual, abs(shared[Shared.LAST_C_RATE])), dt_s) ** 2, UNKNOWN_VARIANCE)


@kernel
def cross(statistics: Statistics, belief: Belief, dt_s: float) -> None:
    """Carry the particles over a long gap of `dt_s` seconds."""
    prior, shared, weights, particles = statistics.prior, belief.shared, belief.weights, belief.gaussians
    variance = unseen_variance(shared, dt_s)
    least_chance = _OUTAGE_CHANCE * min((shared[Shared.AGE_S] - dt_s) / _ALWAYS_ON_S, 1.0) ** _ALWAYS_ON_POWER
    if abs(shared[Shared.LAST_C_RATE]) > 2.0 * prior.working_c_rate:
        # A logger that often stops for long under load, as at the end of a charge, is believed in time.
        least_chance = _MID_USE_CHANCE / (1.0 + (dt_s > _DROPOUT_S) * shared[Shared.GAPS] / prior.used_gap_weight)

    best, used_chance = population.likeliest(weights), 0.0
    for p in range(len(weights)):
        habit = belief.used_gaps[p] + prior.used_gap_chance * prior.used_gap_weight
        chance = max(habit / (shared[Shared.GAPS] + prior.used_gap_weight), least_chance)
        used_chance += weights[p] * chance
        weights[p] *= 1.0 - chance
        belief.used_gaps[p] *= _GAP_FORGETTING
        gaussians.reset(particles, p, LOAD, 0.0, 0.0)
        gaussians.reset(particles, p, SURGE, 0.0, 0.0)
        particles.means[HYSTERESIS_ERROR, p] += shared[Shared.HYSTERESIS_MIDDLE]
        add_count_noise(particles, p, min(soc_change(_PARKED_C_RATE, dt_s) ** 2, variance))
    rested = min(prior.hysteresis_drift * dt_s, _PARKED_HYSTERESIS_SD**2)
    gaussians.evolve(particles, HYSTERESIS_ERROR, 1.0, rested)

    children = min(STRATA if variance >= LOST_VARIANCE else 2, len(weights) - 1)
    for _ in range(max(children, 1)):
        p = population.branch(belief, best, -used_chance / max(children, 1))
        reset_polarisation(statistics, particles, p, False)
        gaussians.reset(particles, p, BIAS, 0.0, statistics.bias**2)
        add_count_noise(particles, p, variance)
        belief.used_gaps[p] += 1.0
    population.normalise(weights)
    shared[Shared.GAPS] = _GAP_FORGETTING * shared[Shared.GAPS] + 1.0
    shared[Shared.AGE_S] = shared[Shared.CHARGE] = shared[Shared.HYSTERESIS_MIDDLE] = 0.0
    shared[Shared.HYSTERESIS_REACH], shared[Shared.UNSEEN_S] = 1.0, min(dt_s, statistics.load_s)
