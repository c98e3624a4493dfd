"""Weighing and updating the particles by a window's voltage.

The voltage is linear in the states, but for its curve over the surface SoC. Where that bends within a particle's
doubt, the doubt is cut into slices, each a straight piece. Every slice and regime gives a Kalman update, and the
particle takes the mean and the covariance of them all (assumed-density filtering).
"""

import math

import numpy as np

from estimator.filters.circuit import frame, gaussian, state, voltage
from estimator.filters.circuit.dynamics import sign_of
from estimator.filters.circuit.gaussian import Moments
from estimator.filters.circuit.prior import Statistics
from estimator.filters.circuit.state import Belief, Mark, Shared, Summary, Window
from estimator.filters.circuit.thinning import alive, likeliest, normalise
from estimator.filters.circuit.voltage import QUICK_BRANCHES_S, Curves
from twin.arrays import Floats
from twin.kernels import inline, kernel
from twin.models import equations
from twin.models.equations import RESISTANCE, Circuit
from twin.models.regimes import transition_over

_STRAIGHT = 0.2  # a curve that bends by less than this share of the noise needs no slices
_SLICE_SOC, _SLICE_SHARES = 0.012, (0.12, 0.5)  # a slice's standard deviation, and its limits as a share of the whole
_SLICE_SPACING, _SLICED_SDS = 1.5, 3.2  # in a slice's standard deviations, and how many of the whole's are covered
_SHORTEST_CHORD_SOC = 0.002  # to either side, so that the slope does not step at each column of the tables
_MISFIT_SCORE = 6.0  # a squared deviation that calls for jumps to be proposed
_RESTED_C_RATE = 0.03  # a branch whose unseen current is surer than this was at rest
_LEAST_RANGE_SOC = 0.25  # the ground that is known counts as this wide at the least
_REST_MEMORY_S = 43_200.0
_MOST_EVIDENCE, _SMALL_CHANGE = 50.0, 0.05
_FALSELY_STUCK = 0.01  # the chance that the steps of a sensor that works look stuck for a window
_WRONG_WAY = 0.01  # the density of steps that go against the current, as they seem to if the voltage comes late
_FEWEST_READINGS = 4.0  # in a window, for a regression on its steps
_OF_THE_ENDS = state.EMPTY, state.FULL, state.WEAR  # the states that a revisit leaves as they are
# What a battery can be. A linearised update can overshoot these.
_LIMITS = (
    (state.PLACE, -1.0, 2.0),
    (state.CAPACITY, -2.0, 2.0),
    (state.RESISTANCE, -4.0, 4.0),
    (state.SLOW, -10.0, 10.0),
    (state.LAG, -10.0, 10.0),
    (state.WIDTH, -10.0, 10.0),
    (state.OFFSET, -1.0, 1.0),
    (state.LIMIT, 0.0, 1.0),
)


@kernel
def correct(circuit: Circuit, statistics: Statistics, belief: Belief, placing: bool) -> None:
    """Take in the open window, which has readings. If it is `placing` the battery, it has its full weight."""
    prior, window, shared, particles = statistics.prior, belief.window, belief.shared, belief.particles
    count, regimes, passed = alive(particles), len(statistics.transition), abs(window[Window.CHARGE])
    curves = voltage.window_curves(circuit, statistics, belief, count)
    chain, chances, work = np.empty((regimes, regimes)), np.empty((2, regimes)), np.empty((5, particles.means.shape[1]))
    transition_over(statistics.transition, window[Window.SECONDS] / statistics.step_s, chain)
    white_v2, unseen_v2 = _noises(circuit, statistics, belief, curves)
    sensor_v2 = (
        prior.sensor_v**2 / window[Window.READINGS] + belief.summary[Summary.RESISTANCE] ** 2 * unseen_v2 + 1e-12
    )
    noises = white_v2, sensor_v2
    shared[Shared.REVISITED] += passed
    shared[Shared.SINCE_FULL] += passed
    shared[Shared.SINCE_EMPTY] += passed
    revisits, misfit = is_revisit(statistics, shared) and not placing, 0.0
    # What a revisit says is forgotten again over the next capacity of charge, and what a long rest says within hours.
    rests = statistics.has_curve and shared[Shared.IDLE_S] > prior.settled_s
    fading = passed + rests * window[Window.SECONDS] / _REST_MEMORY_S

    for p in range(count):
        mean, covariance, marks = particles.means[p], particles.covariances[p], particles.marks[p]
        density = _weigh_steps(statistics, belief, p, work)
        _infer_past_load(circuit, statistics, belief, p, work)
        _limit(mean)
        surface, linear_v, overpotential_v = voltage.expect(circuit, statistics, belief, curves, p, marks, work)
        free = free_states(statistics, shared, marks)
        if free == state.FIRST_SHAPE:  # a yardstick is taken as exact, or what it misses would push on for ever
            for i in range(free, len(mean)):
                work[0, i] = work[1, i] = 0.0
        for regime in range(regimes):
            chances[0, regime] = 1e-12
            for before in range(regimes):
                chances[0, regime] += marks[Mark.REGIMES + before] * chain[before, regime]
        expected = surface, window[Window.VOLTAGE_V] / window[Window.READINGS] - linear_v, overpotential_v
        moments, likelihood, score = _weigh(circuit, statistics, curves, covariance, expected, noises, chances, work)
        misfit += particles.weights[p] * (score > _MISFIT_SCORE)
        _absorb(mean, covariance, work, moments, free, revisits)
        settle(statistics, mean, covariance, work)
        for regime in range(regimes):
            marks[Mark.REGIMES + regime] = chances[1, regime]
        evidence = (1.0 if placing else prior.tempering) * math.log(max(density * likelihood, 1e-100))
        if revisits or rests:
            evidence -= min(fading, 1.0) * marks[Mark.EVIDENCE]
            marks[Mark.EVIDENCE] += evidence
        particles.weights[p] *= math.exp(evidence)
        if shared[Shared.STUCK] and marks[Mark.SENSOR] != state.BLIND:
            particles.weights[p] *= _FALSELY_STUCK
    shared[Shared.MISFITS] += misfit > 0.5
    normalise(particles.weights[:count])
    usual = particles.marks[likeliest(particles), Mark.EVIDENCE]
    for p in range(count):
        # Only a long rest can show a drain, so what it says of one is kept.
        drains = rests and particles.means[p, state.DRAIN] < -prior.drain_sd
        evidence = (particles.marks[p, Mark.EVIDENCE] - usual) * (not drains)
        particles.marks[p, Mark.EVIDENCE] = min(max(evidence, -_MOST_EVIDENCE), _MOST_EVIDENCE)


@inline
def _noises(circuit: Circuit, statistics: Statistics, belief: Belief, curves: Curves) -> tuple[float, float]:
    """The variance of the window's voltage: white, and from unseen current."""
    prior, window, shared = statistics.prior, belief.window, belief.shared
    shortness = min(max(statistics.step_s / max(window[Window.SECONDS], 1e-9), 1.0), prior.short_windows)
    shortness *= 1.0 + min(shared[Shared.IDLE_S] / prior.settled_s, prior.idle_doubt)
    # Noise that grew with a particle's own slope would drive it to where the curve is flat.
    detail_v = prior.white_detail * statistics.detail * belief.summary[Summary.SLOPE_V]
    # The quick branches hold a current that slow samples do not show, and that nobody knows just after a gap.
    middle = equations.moved(circuit, curves.place, 0.5)
    series = voltage.term_ohm_ah(circuit, middle, 0)
    quick = voltage.term_ohm_ah(circuit, middle, min(1, len(circuit.time_constants_s)))
    swing = prior.instant_aliasing**2 * window[Window.UNSEEN_C_RATE] / window[Window.READINGS] ** 2
    unsettled = 2.0 * quick * math.exp(-shared[Shared.AGE_S] / QUICK_BRANCHES_S)
    unseen_v2 = (series + quick) ** 2 * swing + unsettled**2 * (curves.factors[RESISTANCE] ** 2 + statistics.load_sd**2)
    white_v2 = (prior.white * curves.noise_v) ** 2 + detail_v**2
    return shortness * white_v2, unseen_v2


@inline
def _absorb(mean: Floats, covariance: Floats, work: Floats, moments: Moments, free: int, holds_ends: bool) -> None:
    """Update a particle by what `_weigh` found."""
    resistance, held = mean[state.RESISTANCE], np.empty((len(_OF_THE_ENDS) + 1, len(_OF_THE_ENDS)))
    for i, one in enumerate(_OF_THE_ENDS):
        held[-1, i] = mean[one]
        for j, other in enumerate(_OF_THE_ENDS):
            held[i, j] = covariance[one, other]
    gaussian.absorb(mean, covariance, work[3], work[4], moments, free)
    if holds_ends:
        for i, one in enumerate(_OF_THE_ENDS):
            mean[one] = held[-1, i]
            for j, other in enumerate(_OF_THE_ENDS):
                covariance[one, other] = held[i, j]
    change = mean[state.RESISTANCE] - resistance
    if abs(change) > _SMALL_CHANGE:  # the voltage is linear in the resistance, and not in its logarithm
        mean[state.RESISTANCE] = resistance + math.log(max(1.0 + change, 0.4))
        covariance[state.RESISTANCE, state.RESISTANCE] += min(0.5 * change**2, 0.5) ** 2


@inline
def is_revisit(statistics: Statistics, shared: Floats) -> bool:
    """Whether the battery is going over ground that it has crossed often enough.

    The model's errors come back with each cycle. So a revisit says nothing more of the ends, and a slight advantage
    that it gives to one particle must not add up.
    """
    known = max(shared[Shared.HIGHEST_SOC] - shared[Shared.LOWEST_SOC], _LEAST_RANGE_SOC)
    return bool(statistics.has_curve and shared[Shared.REVISITED] > statistics.prior.visits * known)


@inline
def free_states(statistics: Statistics, shared: Floats, marks: Floats) -> int:
    """How many states an update may move. A long rest, or an unknown current, says nothing of the battery itself.

    Unless both ends keep being seen, the shape of the voltage is the only yardstick. Were it free on known ground, it
    would stretch and slide along with the capacity and the count, pushed by errors that come back with each cycle.
    """
    if shared[Shared.IDLE_S] > statistics.prior.settled_s or marks[Mark.SENSOR] == state.BLIND:
        return state.FIRST_TRAIT
    adrift = max(shared[Shared.SINCE_FULL], shared[Shared.SINCE_EMPTY]) > statistics.prior.adrift_charge
    return state.FIRST_SHAPE if adrift and is_revisit(statistics, shared) else statistics.states


@inline
def settle(statistics: Statistics, mean: Floats, covariance: Floats, work: Floats) -> None:
    """What follows every update."""
    frame.rescale(statistics, mean)
    frame.confine(statistics, mean, covariance, work[0], work[1])
    _limit(mean)


@inline
def _limit(mean: Floats) -> None:
    for index, least, most in _LIMITS:
        mean[index] = min(max(mean[index], least), most)


@kernel
def _infer_past_load(circuit: Circuit, statistics: Statistics, belief: Belief, p: int, work: Floats) -> None:
    """People go on much as they have been, so the load in the first minutes is a measurement of the load before."""
    prior, seconds, age_s = statistics.prior, belief.window[Window.SECONDS], belief.shared[Shared.AGE_S]
    mean, covariance, slowest = belief.particles.means[p], belief.particles.covariances[p], state.FIRST_TRAIT - 1
    if not (seconds > 0.0 and age_s < 4.0 * prior.load_memory_s and covariance[slowest, slowest] > _RESTED_C_RATE**2):
        return
    tau_s, slopes = circuit.time_constants_s[-1], work[0]
    for i in range(len(slopes)):
        slopes[i] = i == slowest
    left = math.exp(-age_s / tau_s) * (1.0 - math.exp(-statistics.load_s / tau_s))
    noise = (
        (left * statistics.load_sd) ** 2 * prior.load_memory_s / seconds * (1.0 + (age_s / prior.load_memory_s) ** 2)
    )
    residual = left * belief.window[Window.CHARGE] * 3600.0 / seconds - mean[slowest]
    gaussian.observe(
        mean, covariance, slopes, work[1], (residual, noise + 1e-12), prior.outlier_score, statistics.states
    )


@kernel
def _weigh_steps(statistics: Statistics, belief: Belief, p: int, work: Floats) -> float:
    """Within a window the slow errors stand still, so its steps show the resistance. Returns their density."""
    prior, window, readings = statistics.prior, belief.window, belief.window[Window.READINGS]
    spread = window[Window.MODEL_V2] - window[Window.MODEL_V] ** 2 / readings
    if readings < _FEWEST_READINGS or spread < (10.0 * prior.sensor_v) ** 2:
        return 1.0
    slope = (window[Window.PRODUCT_V2] - window[Window.MODEL_V] * window[Window.FOUND_V] / readings) / spread
    scatter = window[Window.FOUND_V2] - window[Window.FOUND_V] ** 2 / readings - slope**2 * spread
    mean, slopes = belief.particles.means[p], work[0]
    for i in range(len(slopes)):
        slopes[i] = 0.0
    slopes[state.STEP] = 1.0
    expected = math.log(voltage.gain_of(mean, belief.shared, slopes, 1.0)) + mean[state.STEP]
    scatter += 0.25 * (window[Window.REST_V2] - window[Window.REST_V] ** 2 / readings)
    noise = (max(scatter, 0.0) + prior.sensor_v**2) / (spread * slope**2 + 1e-12) + prior.step_noise**2
    if noise > 0.25:
        return 1.0
    if sign_of(belief.particles.marks[p]) * slope < 0.0:
        return _WRONG_WAY
    measurement, covariance = (math.log(abs(slope)) - expected, noise), belief.particles.covariances[p]
    return gaussian.observe(mean, covariance, slopes, work[1], measurement, prior.outlier_score, statistics.states)


@kernel
def _weigh(
    circuit: Circuit,
    statistics: Statistics,
    curves: Curves,
    covariance: Floats,
    expected: tuple[float, float, float],
    noises: tuple[float, float],
    chances: Floats,
    work: Floats,
) -> tuple[Moments, float, float]:
    """Weigh a voltage against one Gaussian.

    The voltage depends on two independent standard normals: x along the surface SoC, and y for all the rest.

    Args:
        circuit: The model's tables.
        statistics: Its random part.
        curves: The window's.
        covariance: Of the states.
        expected: The surface SoC, the measured voltage less its linear part, and the overpotential.
        noises: The variance that the regime scales, and the rest.
        chances: Of the regimes. The second row gets them after the voltage.
        work: As `voltage.expect` left it. Its last two rows get the covariances of x and y with each state.

    Returns:
        The moments of x and y after the voltage, its density, and its mean squared deviation.
    """
    (surface, found_v, overpotential_v), mix, with_x, with_y = expected, work[2], work[3], work[4]
    surface_sd = math.sqrt(gaussian.project(covariance, work[0], with_x) + 1e-14)
    linear_v2 = gaussian.project(covariance, work[1], with_y)
    by_x = gaussian.dot(work[1], with_x) / surface_sd
    by_y = math.sqrt(max(linear_v2 - by_x**2, 1e-9 * linear_v2) + 1e-18)
    for i in range(len(covariance)):
        with_x[i] /= surface_sd
        with_y[i] = (with_y[i] - by_x * with_x[i]) / by_y

    reach = math.hypot(_SLICED_SDS * surface_sd, _SHORTEST_CHORD_SOC)
    bend_v = voltage.voltage_at(circuit, curves, mix, surface - reach) + voltage.voltage_at(
        circuit, curves, mix, surface + reach
    )
    bend_v -= 2.0 * voltage.voltage_at(circuit, curves, mix, surface)
    inner, spacing, side = 1.0, math.sqrt(3.0), 0
    if (0.1 * bend_v) ** 2 > _STRAIGHT**2 * (noises[0] + noises[1]):
        inner = min(max(_SLICE_SOC / surface_sd, _SLICE_SHARES[0]), _SLICE_SHARES[1])
        spacing = _SLICE_SPACING * inner
        side = int(_SLICED_SDS / spacing + 0.5)
    mass = between = 0.0
    for piece in range(-side, side + 1):
        share = math.exp(-0.5 * (piece * spacing) ** 2 / (1.0 - inner**2 + 1e-9))
        mass, between = mass + share, between + share * (piece * spacing) ** 2
    within = 1.0 - between / mass

    step = math.hypot(spacing * surface_sd, _SHORTEST_CHORD_SOC * (side == 0))
    here_v = voltage.voltage_at(circuit, curves, mix, surface - (side + 1) * step)
    next_v = voltage.voltage_at(circuit, curves, mix, surface - side * step)
    total = score = x = y = xx = xy = yy = 0.0
    for regime in range(chances.shape[1]):
        chances[1, regime] = 0.0
    for piece in range(-side, side + 1):
        last_v, here_v, next_v = here_v, next_v, voltage.voltage_at(circuit, curves, mix, surface + (piece + 1) * step)
        centre, bent_v = piece * spacing, (last_v - 2.0 * here_v + next_v) * 0.5 * within / spacing**2
        share = math.exp(-0.5 * centre**2 / (1.0 - inner**2 + 1e-9)) / mass
        slope = by_x + 0.5 * (next_v - last_v) * surface_sd / step
        steady_v2 = slope**2 * within + by_y**2 + 2.0 * bent_v**2 + noises[1]
        for regime in range(chances.shape[1]):
            residual_v = found_v - here_v - bent_v - by_x * centre
            residual_v -= (statistics.regime_resistance[regime] - 1.0) * overpotential_v
            variance = steady_v2 + noises[0] * statistics.regime_noise[regime] ** 2
            density, variance = gaussian.surprise(residual_v, variance, statistics.prior.outlier_score)
            weight = share * chances[0, regime] * density + 1e-300
            x_gain, y_gain = slope * within / variance, by_y / variance
            its_x, its_y = centre + x_gain * residual_v, y_gain * residual_v
            total, x, y = total + weight, x + weight * its_x, y + weight * its_y
            xx += weight * (its_x**2 + within * (1.0 - x_gain * slope))
            xy += weight * (its_x * its_y - x_gain * by_y)
            yy += weight * (its_y**2 + 1.0 - y_gain * by_y)
            chances[1, regime] += weight
            score += weight * residual_v**2 / (steady_v2 + noises[0])
    for regime in range(chances.shape[1]):
        chances[1, regime] /= total
    x, y = x / total, y / total
    moments = x, y, xx / total - x * x, xy / total - x * y, yy / total - y * y
    return moments, total, score / total
