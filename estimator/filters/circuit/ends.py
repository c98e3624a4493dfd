"""What shows the SoC without the curve: a taper at full, the knee at empty, and the owner's word."""

import math

import numpy as np

from estimator.filters.circuit import frame, gaussian, state
from estimator.filters.circuit.correction import free_states, is_revisit, settle
from estimator.filters.circuit.prior import Statistics
from estimator.filters.circuit.state import (
    CHARGED,
    HABIT_MEMORY,
    OUTCOMES,
    PLACE,
    TAPER,
    TO_LIMIT,
    Belief,
    Mark,
    Particles,
    Shared,
    Summary,
)
from estimator.filters.circuit.thinning import alive, branch, with_room
from twin.arrays import Floats
from twin.kernels import kernel

_NEW_TOP_SD = 0.06  # how far a charger is turned up
_ELSEWHERE_SOC = 0.3  # the range over which a taper or a collapse may lie, if it is not at its end
_MOST_STRANDED_SOC = 0.2
_WRONG_SYNC_CHANCE = 5e-4
_STEEP_SHORT = 0.02  # where the voltage rises steeply at full, a taper is short of it this much as often
_END_SCORE = 36.0  # an end has no outliers to speak of, as its alternatives are branches


@kernel
def taper(statistics: Statistics, belief: Belief, to_come: float, deviation: float) -> Particles:
    """A charge is ending, with so much still to come: at full, at its owner's limit, or anywhere below.

    Where the voltage does not rise steeply at full, the charger may also have been set higher than before. The
    measurement is a charge. As a SoC, its bias would favour a larger battery anew at every taper.
    """
    prior, parents, habits = statistics.prior, alive(belief.particles), Mark.HABITS + TAPER * OUTCOMES
    pool, work = with_room(belief.particles, 3 * parents), np.empty((2, belief.particles.means.shape[1]))
    limit_chance = prior.taper_limit_chance * (not statistics.steep_at_full)
    floats = belief.shared[Shared.IDLE_S] > 0.0  # and then says nothing of the capacity
    short = (1.0 - prior.taper_chance) * (_STEEP_SHORT if statistics.steep_at_full else 1.0)
    for p in range(parents):
        mean, marks = pool.means[p], pool.marks[p]
        per_charge = 1.0 if floats else math.exp(-mean[state.CAPACITY])
        full = prior.taper_habit_weight * (1.0 - limit_chance) + marks[habits + CHARGED]
        limit = prior.taper_habit_weight * limit_chance + marks[habits + TO_LIMIT]
        weight, ends = pool.weights[p] * per_charge * (1.0 - short) / (full + limit), mean[PLACE] + per_charge * to_come
        first, before = alive(pool), pool.weights[p]
        marks[habits + CHARGED] *= HABIT_MEMORY
        marks[habits + TO_LIMIT] *= HABIT_MEMORY
        below = 0.5 * math.erfc((ends - 1.0) / math.sqrt(2.0 * frame.soc_variance(mean, pool.covariances[p])))
        raised = prior.new_top_chance * (ends > 1.0 and statistics.has_curve and not statistics.steep_at_full)
        for option, chance in enumerate((full, full * raised, limit * below)):
            if chance:
                child, limited = branch(pool, p, weight * chance), option == 2
                pool.marks[child, habits + (TO_LIMIT if limited else CHARGED)] += 1.0
                pool.covariances[child, state.FULL, state.FULL] += _NEW_TOP_SD**2 * (option == 1)
                for i in range(len(mean)):
                    work[0, i] = (i == PLACE) - (i == (state.LIMIT if limited else state.FULL))
                residual = (mean[state.LIMIT] if limited else 1.0) - ends
                _measure(statistics, belief, pool, child, (residual, (per_charge * deviation) ** 2), work)
        pool.weights[p] *= per_charge * short / _ELSEWHERE_SOC * max(below, 1e-6)
        _note_evidence(statistics, belief, pool, p, first, before)
    return pool


@kernel
def knee(statistics: Statistics, belief: Belief, surface: float, lead: float) -> Particles:
    """A voltage that collapses is the knee at empty, with the surface at this SoC, or only a dip under load.

    The bulk then still holds what diffusion has not brought to the surface: `lead`.
    """
    prior, parents = statistics.prior, alive(belief.particles)
    belief.shared[Shared.STRANDED] = min(abs(lead), _MOST_STRANDED_SOC)
    noise = prior.empty_sd**2 + (0.5 * surface) ** 2 + (prior.knee_lead_error * lead) ** 2
    pool, work = with_room(belief.particles, parents), np.empty((2, belief.particles.means.shape[1]))
    for p in range(parents):
        child, before = branch(pool, p, pool.weights[p] * prior.knee_chance), pool.weights[p]
        frame.soc_slopes(pool.means[child], work[0])
        soc = surface + prior.knee_lead * abs(lead)
        _measure(statistics, belief, pool, child, (soc - pool.means[p, PLACE], noise), work)
        pool.weights[p] *= (1.0 - prior.knee_chance) / _ELSEWHERE_SOC
        _note_evidence(statistics, belief, pool, p, child, before)
    return pool


def told(statistics: Statistics, belief: Belief, soc: float, deviation: float) -> Particles:
    """The owner says what the SoC is, and is seldom wrong."""
    parents, shared = alive(belief.particles), belief.shared
    pool = with_room(belief.particles, parents)
    has_place = statistics.has_curve and not statistics.steep_at_full
    has_place &= shared[Shared.STARTED] > 0.0 and not shared[Shared.GAP_S]
    moved = abs(soc - belief.summary[Summary.SOC])
    reach = 2.0 * belief.summary[Summary.ABOVE if soc > belief.summary[Summary.SOC] else Summary.BELOW]
    moves_ends = has_place and moved < (frame.MOST_MOVE if soc >= state.FULL_SOC else min(reach, frame.MOST_MOVE))
    for p in range(parents):
        child = branch(pool, p, pool.weights[p])
        (frame.move_ends if moves_ends else frame.put)(pool.means[child], pool.covariances[child], soc, deviation)
        frame.rescale(statistics, pool.means[child])
        pool.weights[p] *= _WRONG_SYNC_CHANCE * shared[Shared.STARTED] * (not moves_ends) + 1e-90
    return pool


@kernel
def _note_evidence(statistics: Statistics, belief: Belief, pool: Particles, p: int, first: int, before: float) -> None:
    """Keep what an end on known ground has done to a particle that weighed so much, with its branches from `first`."""
    if is_revisit(statistics, belief.shared):
        total, last = pool.weights[p], alive(pool)
        for child in range(first, last):
            total += pool.weights[child]
        for child in range(first - 1, last):
            pool.marks[child if child >= first else p, Mark.EVIDENCE] += math.log(total / before + 1e-20)


@kernel
def _measure(
    statistics: Statistics, belief: Belief, pool: Particles, p: int, measurement: tuple[float, float], work: Floats
) -> None:
    """Weigh and update a particle by a measurement whose slopes are in the first row of `work`."""
    mean, covariance = pool.means[p], pool.covariances[p]
    free = free_states(statistics, belief.shared, pool.marks[p])
    pool.weights[p] *= gaussian.observe(mean, covariance, work[0], work[1], measurement, _END_SCORE, free) + 1e-100
    settle(statistics, mean, covariance, work)
