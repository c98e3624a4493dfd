"""From the particles to one estimate."""

import math

import numpy as np

from estimator.filters.base import Output
from estimator.filters.belief import clip
from estimator.filters.circuit import ages, frame, state, voltage
from estimator.filters.circuit.dynamics import sign_of
from estimator.filters.circuit.prior import Statistics
from estimator.filters.circuit.state import (
    EMPTY_SOC,
    FIRST_KNOT,
    FULL_SOC,
    Belief,
    Mark,
    Particles,
    Shared,
    Summary,
    Window,
)
from estimator.filters.circuit.thinning import alive, likeliest, normalise
from estimator.filters.mixture import NORMAL_95, summarise
from twin.arrays import Floats
from twin.kernels import inline, kernel
from twin.models import equations
from twin.models.equations import HYSTERESIS, OCV, ROOM_C, Circuit, Place

_MARGIN_K, _MARGIN_SOC = 3.0, 0.03  # how far outside the fitted range an estimate is not yet called degraded
SENSOR_GAIN_SD = 0.008
"""No count can tell a sensor's gain from the capacity."""
_SURE, _CONFIRMED_S = 0.95, 90.0  # a swap or an unlogged charge is told at this chance, once it has stood for so long
_END_SD = 0.04  # a battery has been seen at an end if its SoC is this sure
_NEW_GROUND_SOC = 0.03  # a range that grows by this much is not yet being revisited
_PLACED_SD = 0.15  # a SoC that is less sure than this says nothing of the range that has been used
_LEARNED_SOC, _LEARNED_RESISTANCE_SD = 0.2, 0.35  # a model is the battery's own after this range, and this sure
_LEAVE_SOC, _BETTER = 0.05, 0.7  # a visit to an end is over this far from it, and is told again if so much surer
_ENERGY_PIECES = 5
_INFORMED = 0.75  # the capacity is more than a guess once its interval has shrunk to this share


@kernel
def sum_up(circuit: Circuit, statistics: Statistics, belief: Belief) -> None:
    """Bring `Belief.summary` up to date."""
    particles, summary, kinds = belief.particles, belief.summary, len(statistics.ages)
    parts = alive(particles) * kinds
    work = np.zeros((5, max(parts, particles.means.shape[1])))
    weights = work[4, :parts]
    for part in range(parts):
        p, age = divmod(part, kinds)
        factor = _describe(statistics, belief.shared, particles.means[p], particles.covariances[p], age, work[:, part])
        weights[part] = particles.weights[p] * factor
        work[1, part] += (particles.marks[p, Mark.SENSOR] == state.BLIND) * statistics.prior.blind_soc_sd**2
    normalise(weights)
    for field in range(Summary.SOC_PER_CHARGE, Summary.PLACE):
        summary[field] = 0.0
    for part in range(parts):
        marks = particles.marks[part // kinds]
        summary[Summary.SOC_PER_CHARGE] += weights[part] * sign_of(marks) * math.exp(-work[2, part])
        summary[Summary.REVERSED] += weights[part] * (marks[Mark.SENSOR] == state.REVERSED)
        summary[Summary.BLIND] += weights[part] * (marks[Mark.SENSOR] == state.BLIND)
    summary[Summary.OFFSET], summary[Summary.OFFSET_SD] = _moments(particles, state.OFFSET)
    summary[Summary.DRAIN], summary[Summary.DRAIN_SD] = _moments(particles, state.DRAIN)
    soc, low, high = summarise(weights, work[0, :parts], work[1, :parts])
    summary[Summary.SOC] = soc = min(max(soc, low), high)
    summary[Summary.BELOW], summary[Summary.ABOVE] = soc - low, high - soc
    capacity, low, high = summarise(weights, work[2, :parts], work[3, :parts])
    summary[Summary.CAPACITY] = math.exp(min(max(capacity, low), high))
    summary[Summary.CAPACITY_LOW], summary[Summary.CAPACITY_HIGH] = math.exp(low), math.exp(high)

    best = likeliest(particles)
    mean, marks, unused = particles.means[best], particles.marks[best], work[0]
    place, levels = mean[state.PLACE], FIRST_KNOT + len(statistics.shift_soc)
    summary[Summary.PLACE] = place + frame.read(mean, statistics.shift_soc, FIRST_KNOT, place, 0.0, unused)[0]
    summary[Summary.LEVEL_V] = frame.read(mean, statistics.level_soc, levels, place, 0.0, unused)[0]
    below = equations.locate(circuit, summary[Summary.PLACE] - 0.005, belief.shared[Shared.TEMPERATURE_C])
    above = equations.moved(circuit, below, summary[Summary.PLACE] + 0.005)
    summary[Summary.SLOPE_V] = (equations.read(circuit, above, OCV) - equations.read(circuit, below, OCV)) / 0.01
    summary[Summary.RESISTANCE] = voltage.gain_of(mean, belief.shared, unused, 0.0)
    summary[Summary.SLOW], summary[Summary.SIGN] = voltage.factor_of(mean[state.SLOW]), sign_of(marks)
    summary[Summary.LAG] = voltage.factor_of(mean[state.LAG])
    summary[Summary.HYSTERESIS] = mean[state.HYSTERESIS] * voltage.factor_of(mean[state.WIDTH])
    summary[Summary.ENERGY] = _energy(circuit, statistics, mean, below, unused)
    low = voltage.factor_of(mean[state.LOW] * math.exp(-max(place, 0.0) / voltage.LOW_SOC))
    summary[Summary.LOW] = voltage.factor_of(mean[state.LOW]) / low
    empty = owners_ends(statistics, belief.shared, mean)[0]
    summary[Summary.EMPTY_PLACE] = empty + frame.read(mean, statistics.shift_soc, FIRST_KNOT, empty, 0.0, unused)[0]
    summary[Summary.RESISTANCE_SD] = _resistance_sd(particles.covariances[best], belief.shared)
    summary[Summary.REGIME] = 0.0
    for regime in range(len(statistics.transition)):
        if marks[Mark.REGIMES + regime] > marks[Mark.REGIMES + int(summary[Summary.REGIME])]:
            summary[Summary.REGIME] = regime


@inline
def _describe(statistics: Statistics, shared: Floats, mean: Floats, covariance: Floats, age: int, out: Floats) -> float:
    """Write the mean and the variance of a particle's SoC, and then of its capacity's logarithm, given an age.

    Returns the factor on its weight.
    """
    empty, empty_variance, full, full_variance = owners_ends(statistics, shared, mean)
    factor, residual, variance = ages.given_age(statistics, mean, covariance, age)
    (with_soc, with_capacity), soc = ages.with_wear(mean, covariance), clip(mean[state.PLACE])
    out[0] = mean[state.PLACE] + with_soc * residual / variance - (1.0 - soc) * empty - soc * full
    out[1] = max(frame.soc_variance(mean, covariance) - with_soc**2 / variance, 1e-12)
    out[1] += (1.0 - soc) ** 2 * empty_variance + soc**2 * full_variance
    out[2] = mean[state.CAPACITY] + with_capacity * residual / variance + full - empty
    out[3] = max(frame.capacity_variance(covariance) - with_capacity**2 / variance, 0.0)
    out[3] += empty_variance + full_variance + SENSOR_GAIN_SD**2
    return factor


@inline
def owners_ends(statistics: Statistics, shared: Floats, mean: Floats) -> tuple[float, float, float, float]:
    """How far above a family's empty the owner's lies, with its variance, and the same for full.

    No voltage can tell. Some call a battery empty when its surface is, and some only when its bulk is. Some call it
    full where their charger stops, and some where the family's curve does.
    """
    prior, short = statistics.prior, 0.0
    if not statistics.has_curve:
        return 0.0, 0.0, 0.0, 0.0
    if not statistics.steep_at_full and not shared[Shared.TOLD]:
        short = max(-mean[FIRST_KNOT + len(statistics.shift_soc) - 1], 0.0)
    stranded = clip(shared[Shared.STRANDED])
    empty_variance = prior.owner_sd**2 + (prior.owner_share_sd * stranded) ** 2
    return prior.owner_share * stranded, empty_variance, prior.owner_top * short, (prior.owner_top_sd * short) ** 2


@kernel
def _moments(particles: Particles, index: int) -> tuple[float, float]:
    """A state's mean and standard deviation, given that the sensor is as the likeliest particle has it."""
    sensor, total, first, second = particles.marks[likeliest(particles), Mark.SENSOR], 0.0, 0.0, 0.0
    for p in range(alive(particles)):
        weight, mean = particles.weights[p] * (particles.marks[p, Mark.SENSOR] == sensor), particles.means[p, index]
        total, first = total + weight, first + weight * mean
        second += weight * (particles.covariances[p, index, index] + mean**2)
    return first / total, math.sqrt(max(second / total - (first / total) ** 2, 0.0))


@inline
def _resistance_sd(covariance: Floats, shared: Floats) -> float:
    """Of the logarithm of `voltage.gain_of`, away from empty."""
    states, variance = (state.RESISTANCE, state.GAIN, state.COLD), 0.0
    slopes = 1.0, 1.0, ROOM_C - shared[Shared.TEMPERATURE_C]
    for i in range(len(states)):
        for j in range(len(states)):
            variance += slopes[i] * slopes[j] * covariance[states[i], states[j]]
    return math.sqrt(max(variance, 0.0))


@inline
def _energy(circuit: Circuit, statistics: Statistics, mean: Floats, place: Place, unused: Floats) -> float:
    """A particle's mean rest voltage down to empty, over the model's."""
    own_v = model_v = 1e-9
    for piece in range(_ENERGY_PIECES * statistics.has_curve):
        soc = (piece + 0.5) / _ENERGY_PIECES * clip(mean[state.PLACE])
        shift = frame.read(mean, statistics.shift_soc, FIRST_KNOT, soc, 0.0, unused)[0]
        own_v += equations.read(circuit, equations.moved(circuit, place, clip(soc + shift)), OCV)
        model_v += equations.read(circuit, equations.moved(circuit, place, soc), OCV)
    return own_v / model_v


@inline
def foresee(
    circuit: Circuit, statistics: Statistics, belief: Belief, charge: float, terms: Floats
) -> tuple[float, float, float]:
    """The likeliest particle's rest voltage, this much charge on; the model's overpotential there; and its noise."""
    summary, shared = belief.summary, belief.shared
    place = equations.locate(circuit, 0.5, shared[Shared.TEMPERATURE_C])
    moved = summary[Summary.SOC_PER_CHARGE] * charge
    lead = summary[Summary.SIGN] * summary[Summary.LAG] * voltage.lead_of(circuit, place, terms)
    place = equations.moved(circuit, place, summary[Summary.PLACE] + moved + lead)
    rest_v = equations.read(circuit, place, OCV) + summary[Summary.LEVEL_V]
    rest_v += summary[Summary.HYSTERESIS] * equations.read(circuit, place, HYSTERESIS)
    quick_v, slow_v = voltage.overpotentials(circuit, place, terms)
    noise_v = voltage.noise_at(circuit, statistics, shared, place, summary[Summary.SOC] + moved)
    noise_v = math.sqrt(noise_v**2 + (statistics.detail * summary[Summary.SLOPE_V]) ** 2)
    return rest_v, quick_v + summary[Summary.SLOW] * slow_v, noise_v


@inline
def report(statistics: Statistics, belief: Belief, output: Floats) -> None:
    """Write the last correction's estimate, moved on by the charge counted since."""
    summary, shared = belief.summary, belief.shared
    moved = summary[Summary.SOC_PER_CHARGE] * belief.window[Window.CHARGE]
    soc, unseen = clip(summary[Summary.SOC] + moved), NORMAL_95 * shared[Shared.GAP_SD]
    output[Output.SOC] = soc
    output[Output.SOC_LOW] = clip(soc - statistics.interval_scale * summary[Summary.BELOW] - unseen)
    output[Output.SOC_HIGH] = clip(soc + statistics.interval_scale * summary[Summary.ABOVE] + unseen)
    output[Output.REGIME], output[Output.RESISTANCE] = summary[Summary.REGIME], summary[Summary.RESISTANCE]
    output[Output.ENERGY], output[Output.EMPTY_PLACE] = summary[Summary.ENERGY], summary[Summary.EMPTY_PLACE]
    output[Output.SLOW], output[Output.LAG] = summary[Summary.SLOW], summary[Summary.LAG]
    output[Output.LOW], output[Output.RESISTANCE_SD] = summary[Summary.LOW], summary[Summary.RESISTANCE_SD]
    output[Output.SHIFT] = summary[Summary.PLACE] + moved - soc
    output[Output.OFFSET], output[Output.OFFSET_SD] = summary[Summary.OFFSET], summary[Summary.OFFSET_SD]
    output[Output.DRAIN], output[Output.DRAIN_SD] = summary[Summary.DRAIN], summary[Summary.DRAIN_SD]
    output[Output.REVERSED], output[Output.BLIND] = summary[Summary.REVERSED], summary[Summary.BLIND]
    too_hot_or_cold = voltage.beyond(shared[Shared.TEMPERATURE_C], statistics.temperature_range_c) > _MARGIN_K
    output[Output.OUTSIDE] = too_hot_or_cold or voltage.beyond(soc, statistics.soc_range) > _MARGIN_SOC

    low, high = summary[Summary.CAPACITY_LOW], summary[Summary.CAPACITY_HIGH]
    output[Output.CAPACITY], output[Output.CAPACITY_LOW], output[Output.CAPACITY_HIGH] = (
        summary[Summary.CAPACITY],
        low,
        high,
    )
    output[Output.CAPACITY_SD] = deviation = (high - low) / (NORMAL_95 * (high + low))
    informed = deviation < _INFORMED * shared[Shared.GUESSED_CAPACITY_SD]
    shared[Shared.INFORMED] = max(shared[Shared.INFORMED], informed)
    output[Output.CAPACITY_SOURCE] = (
        shared[Shared.INFORMED] + informed * shared[Shared.FULL_SEEN] * shared[Shared.EMPTY_SEEN]
    )


@kernel
def tell(statistics: Statistics, belief: Belief, output: Floats) -> None:
    """After a correction, write what has newly become sure: a swap, an unlogged charge, or an end."""
    particles, shared, summary = belief.particles, belief.shared, belief.summary
    swapped = recharged = gained = 0.0
    for p in range(alive(particles)):
        swapped += particles.weights[p] * particles.marks[p, Mark.SWAPPED]
        recharged += particles.weights[p] * particles.marks[p, Mark.RECHARGED]
        gained += particles.weights[p] * particles.marks[p, Mark.GAINED]
    if max(swapped, recharged) > _SURE and shared[Shared.NEWS_S] >= _CONFIRMED_S:
        output[Output.SWAPPED], output[Output.GAINED] = swapped > _SURE, gained * (recharged > _SURE)
        forget_news(belief)

    soc, deviation = clip(summary[Summary.SOC]), (summary[Summary.BELOW] + summary[Summary.ABOVE]) / (2.0 * NORMAL_95)
    if deviation < _PLACED_SD:
        beyond = voltage.beyond(soc, (shared[Shared.LOWEST_SOC], shared[Shared.HIGHEST_SOC]))
        shared[Shared.REVISITED] *= math.exp(-beyond / _NEW_GROUND_SOC)
        shared[Shared.LOWEST_SOC] = min(shared[Shared.LOWEST_SOC], soc)
        shared[Shared.HIGHEST_SOC] = max(shared[Shared.HIGHEST_SOC], soc)
    wide = shared[Shared.HIGHEST_SOC] - shared[Shared.LOWEST_SOC] >= _LEARNED_SOC
    if wide and statistics.learns and not shared[Shared.LEARNED]:
        variance = particles.covariances[likeliest(particles), state.RESISTANCE, state.RESISTANCE]
        shared[Shared.LEARNED] = output[Output.LEARNED] = variance < _LEARNED_RESISTANCE_SD**2
    if EMPTY_SOC + _LEAVE_SOC < soc < FULL_SOC - _LEAVE_SOC:
        shared[Shared.END_SD] = 0.0
    elif not EMPTY_SOC < soc < FULL_SOC and deviation < (_BETTER * shared[Shared.END_SD] or _END_SD):
        output[Output.END_SOC], output[Output.END_SD], shared[Shared.END_SD] = soc, deviation, deviation
        shared[Shared.SINCE_FULL if soc > 0.5 else Shared.SINCE_EMPTY] = 0.0
        shared[Shared.FULL_SEEN if soc > 0.5 else Shared.EMPTY_SEEN] = 1.0


@inline
def forget_news(belief: Belief) -> None:
    """Clear the marks of a swap and of an unlogged charge."""
    marks = belief.particles.marks
    for p in range(len(marks)):
        marks[p, Mark.SWAPPED] = marks[p, Mark.RECHARGED] = marks[p, Mark.GAINED] = 0.0
