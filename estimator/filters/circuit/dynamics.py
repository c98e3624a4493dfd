"""The model's transition: a window's charge is counted, and the states drift."""

import math

from estimator.filters.circuit import gaussian
from estimator.filters.circuit.prior import Statistics
from estimator.filters.circuit.state import (
    BIAS,
    BLIND,
    BRANCHES,
    CAPACITY,
    DETAIL,
    DRAIN,
    FIRST_BRANCH,
    FIRST_KNOT,
    GAIN,
    HYSTERESIS,
    OFFSET,
    PLACE,
    RESISTANCE,
    REVERSED,
    SLOW,
    Belief,
    Mark,
    Shared,
    Summary,
    Window,
)
from estimator.filters.circuit.thinning import alive
from twin.arrays import Floats
from twin.kernels import inline, kernel
from twin.models import equations
from twin.models.equations import Circuit

DAY_S = 86_400.0
WORKING_C_RATE = 0.05
"""From this current up, the battery is at work: windows are short, and the model's errors change at their full rate."""
RESTING_C_RATE = 0.004
"""A smaller current may be a sensor's offset."""
_MOST_CHARGE, _MOST_VARIANCE = 2.0, 1.0  # of the place in one window, however wild its rows
_MISSED_SHARE = 0.4  # of the usual current
_DRAIN_H = 1000.0  # how long a drain stays the same while the battery is parked
_GAIN_PER_K = 0.015  # about half of how fast the bundled models' resistances change with temperature


@inline
def sign_of(marks: Floats) -> float:
    """Of the true current, against the reading."""
    return -1.0 if marks[Mark.SENSOR] == REVERSED else 1.0


@inline
def hidden_s(marks: Floats, window: Floats) -> float:
    """The time in the window for which the state DRAIN flowed."""
    return float(window[Window.STILL_S] if marks[Mark.SENSOR] == BLIND else window[Window.ZERO_S])


@inline
def missed_sd(statistics: Statistics, shared: Floats) -> float:
    """Of the C-rate that a blind sensor misses. A battery that works hard can hide more."""
    return math.hypot(statistics.prior.blind_sd, _MISSED_SHARE * math.sqrt(shared[Shared.MEAN_SQUARE_C_RATE]))


@inline
def branch_of(circuit: Circuit, state: int) -> int:
    """The RC branch of the model that is so many states after FIRST_BRANCH. Negative if it has too few."""
    return len(circuit.time_constants_s) - BRANCHES + state


@kernel
def predict(circuit: Circuit, statistics: Statistics, belief: Belief) -> None:
    """Carry each particle over the window."""
    prior, window, shared, particles = statistics.prior, belief.window, belief.shared, belief.particles
    seconds = window[Window.SECONDS]
    sensed_h = (seconds - window[Window.ZERO_S]) / 3600.0
    # An uncertain temperature makes the resistance uncertain at once.
    gain_keep = math.exp(-seconds / statistics.gain_s)
    settled = statistics.gain**2 + (_GAIN_PER_K * shared[Shared.TEMPERATURE_DOUBT_K]) ** 2
    gain_noise = max(settled - shared[Shared.GAIN_VARIANCE] * gain_keep**2, settled * (1.0 - gain_keep**2))
    shared[Shared.GAIN_VARIANCE] = shared[Shared.GAIN_VARIANCE] * gain_keep**2 + gain_noise

    for p in range(alive(particles)):
        mean, covariance, marks = particles.means[p], particles.covariances[p], particles.marks[p]
        sign, hidden_h = sign_of(marks), hidden_s(marks, window) / 3600.0
        if marks[Mark.SENSOR] == BLIND:
            _wander(mean, covariance, DRAIN, seconds / prior.blind_s, missed_sd(statistics, shared))
        else:  # what flows unmeasured is another thing at each parking
            _wander(
                mean,
                covariance,
                DRAIN,
                abs(window[Window.CHARGE]) / prior.detail_soc + hidden_h / _DRAIN_H,
                prior.drain_sd,
            )
        charge = sign * (window[Window.CHARGE] - (mean[OFFSET] - belief.summary[Summary.OFFSET]) * sensed_h)
        charge = min(max(charge + mean[DRAIN] * hidden_h, -_MOST_CHARGE), _MOST_CHARGE)
        per_charge, passed = math.exp(-mean[CAPACITY]), abs(charge)
        mean[PLACE] = min(max(mean[PLACE] + per_charge * charge, -1.0), 2.0)
        gaussian.shear(covariance, PLACE, CAPACITY, -per_charge * charge)
        gaussian.shear(covariance, PLACE, OFFSET, -sign * per_charge * sensed_h)
        if hidden_h:
            gaussian.shear(covariance, PLACE, DRAIN, per_charge * hidden_h)
        miscount = prior.count_walk**2 * seconds / DAY_S + window[Window.UNCOUNTED]
        miscount += (statistics.interval_scale**2 * prior.count_walk_per_charge) ** 2 * passed
        # Noises are the same for all the particles. By its own capacity, their size would seem to measure that.
        covariance[PLACE, PLACE] += miscount / belief.summary[Summary.CAPACITY] ** 2

        if covariance[PLACE, PLACE] > _MOST_VARIANCE:
            gaussian.reset(mean, covariance, PLACE, mean[PLACE], _MOST_VARIANCE)

        c_rate = passed * 3600.0 / max(seconds, 1e-9)
        _move_hysteresis(circuit, mean, covariance, charge * (c_rate > RESTING_C_RATE or hidden_h > 0.0))
        gaussian.relax(mean, covariance, GAIN, gain_keep, gain_noise)
        lifetimes = min(prior.resting_pace + (c_rate / WORKING_C_RATE) ** 2, 1.0) * seconds / statistics.bias_s
        _wander(mean, covariance, BIAS, lifetimes, 1.0)
        if statistics.detail:
            lifetimes += passed * math.hypot(1.0 / prior.detail_soc, belief.summary[Summary.SLOPE_V] / prior.detail_v)
            _wander(mean, covariance, DETAIL, lifetimes, statistics.detail)
        _age(circuit, statistics, mean, covariance, seconds, passed)


@kernel
def pause(circuit: Circuit, statistics: Statistics, mean: Floats, covariance: Floats, seconds: float) -> None:
    """Carry a particle over a gap in which the battery was parked."""
    gaussian.relax(mean, covariance, GAIN, math.exp(-seconds / statistics.gain_s), 0.0)
    lifetimes = statistics.prior.resting_pace * seconds / statistics.bias_s
    _wander(mean, covariance, BIAS, lifetimes, 1.0)
    _wander(mean, covariance, DETAIL, lifetimes, statistics.detail)
    _age(circuit, statistics, mean, covariance, seconds, 0.0)


@kernel
def _age(
    circuit: Circuit, statistics: Statistics, mean: Floats, covariance: Floats, seconds: float, passed: float
) -> None:
    """What time and use do to a battery, whether or not it is logged."""
    prior, days = statistics.prior, seconds / DAY_S
    for state in range(FIRST_BRANCH, FIRST_BRANCH + BRANCHES):
        branch = branch_of(circuit, state - FIRST_BRANCH)
        if branch >= 0 and covariance[state, state] > 0.0:
            keep = math.exp(-seconds / circuit.time_constants_s[branch])
            gaussian.relax(mean, covariance, state, keep * (covariance[state, state] > 1e-12), 0.0)
    room = max(1.0 - covariance[HYSTERESIS, HYSTERESIS], 0.0)
    covariance[HYSTERESIS, HYSTERESIS] += room * min(prior.hysteresis_walk**2 * days, 0.5)
    days = min(days, 365.0)
    covariance[OFFSET, OFFSET] += prior.offset_walk**2 * days
    covariance[CAPACITY, CAPACITY] += prior.capacity_walk**2 * days + prior.capacity_walk_per_charge**2 * passed
    covariance[RESISTANCE, RESISTANCE] += prior.resistance_walk**2 * days
    covariance[SLOW, SLOW] += prior.resistance_walk**2 * days
    for knot in range(len(statistics.knot_variances) * statistics.learns):
        variance = statistics.knot_variances[knot] * prior.knot_walk_per_charge**2 * passed
        covariance[FIRST_KNOT + knot, FIRST_KNOT + knot] += variance


@inline
def _wander(mean: Floats, covariance: Floats, state: int, lifetimes: float, deviation: float) -> None:
    keep = math.exp(-lifetimes)
    gaussian.relax(mean, covariance, state, keep, deviation**2 * (1.0 - keep**2))


@inline
def _move_hysteresis(circuit: Circuit, mean: Floats, covariance: Floats, moved: float) -> None:
    """It stops at -1 and 1, so the two ends of its range are moved, as if it were uniform between them."""
    middle, reach = mean[HYSTERESIS], math.sqrt(3.0 * max(covariance[HYSTERESIS, HYSTERESIS], 1e-12))
    reach = max(min(reach, 1.0 + middle if moved < 0.0 else 1.0 - middle), 0.5 * reach)
    low = min(max(middle - reach, -1.0), 1.0)
    high = min(max(middle + reach, -1.0), 1.0)
    new_low, new_high = (
        equations.hysteresis_after(circuit, low, moved),
        equations.hysteresis_after(circuit, high, moved),
    )
    keep = (new_high - new_low + 1e-9) / (high - low + 1e-9)
    gaussian.relax(mean, covariance, HYSTERESIS, keep, 0.0)
    mean[HYSTERESIS] = min(max(0.5 * (new_low + new_high) + keep * (middle - 0.5 * (low + high)), -1.0), 1.0)
