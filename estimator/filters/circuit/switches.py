"""The model's discrete states. Where one may switch, a particle branches, and the voltage decides between the branches.

Each function gives a pool, which holds the particles and their branches until they have been weighed and thinned.
"""

import math

import numpy as np

from estimator.filters.circuit import frame, gaussian, state
from estimator.filters.circuit.correction import free_states, settle
from estimator.filters.circuit.dynamics import DAY_S, WORKING_C_RATE, branch_of
from estimator.filters.circuit.prior import Statistics
from estimator.filters.circuit.state import (
    BLIND,
    BRANCHES,
    CHARGED,
    ELSEWHERE,
    FIRST_BRANCH,
    LONG_GAP,
    NO_GAP,
    OUTCOMES,
    PARKED,
    PLACE,
    REVERSED,
    SHORT_GAP,
    SOUND,
    TAPER,
    TO_LIMIT,
    USED,
    Belief,
    Mark,
    Particles,
    Shared,
    Summary,
    Window,
)
from estimator.filters.circuit.thinning import alive, branch, likeliest, with_room
from twin.arrays import Floats
from twin.kernels import inline, kernel
from twin.models.equations import Circuit

_STRATA = 5  # a SoC that may be anywhere is so many Gaussians,
_STRATUM_SD = 0.45 / _STRATA  # each this wide
_UNKNOWN_SD = 0.2  # a SoC that is less sure than this may be anywhere
_LONG_GAP_S = 1800.0  # a shorter gap is seldom a charge
_FASTEST_CHARGE_C_RATE = 2.0  # a battery that has moved faster than this is another battery
_LEAST_MOVE_SOC = 0.05  # a smaller change in a gap is not worth telling
_HABIT_MEMORY = 0.97  # for each gap
_LIKELY = 0.003  # a lighter particle does not branch
_SURGE_S = 150.0  # how long a load differs from its mean
_LOST_SD, _OFFSET_SD, _DRAIN_SD, _CAPACITY_SD, _RESISTANCE_SD = 0.15, 0.015, 0.003, 0.5, 0.5  # the sizes of jumps
_TOGETHER = 0.7  # the correlation of those of the capacity and the resistance
_NEW_TOP_CHANCE, _NEW_TOP_SD = 0.1, 0.06  # that a charger has been turned up, and by how much
_ELSEWHERE_SOC = 0.3  # the range over which a taper or a collapse may lie, if it is not at its end
_WRONG_SYNC_CHANCE = 5e-4
_STEEP_SHORT = 0.02  # where the voltage rises steeply at full, a taper is short of it this much as often
_END_SCORE = 36.0  # an end has no outliers to speak of, as its alternatives are branches


@kernel
def start(circuit: Circuit, statistics: Statistics, belief: Belief) -> Particles:
    """At the first voltage, the battery may be anywhere, or full as a charger leaves it; at rest, or in use."""
    prior, parents = statistics.prior, alive(belief.particles)
    pool = with_room(belief.particles, parents * 2 * (_STRATA + 1))
    for p in range(parents):
        told = pool.covariances[p, PLACE, PLACE] < _UNKNOWN_SD**2
        weight = pool.weights[p] * (prior.told_wrong_chance if told else 1.0)
        for rested in (False, True):
            chance = prior.rested_chance if rested else 1.0 - prior.rested_chance
            for stratum in range(_STRATA):
                child = branch(pool, p, weight * chance * (1.0 - prior.full_chance) / _STRATA)
                frame.put(pool.means[child], pool.covariances[child], (stratum + 0.5) / _STRATA, _STRATUM_SD)
                if not rested:
                    _in_use(circuit, statistics, belief, pool.means[child], pool.covariances[child])
        child = branch(pool, p, weight * prior.full_chance)
        _charged(statistics, pool.means[child], pool.covariances[child], CHARGED, belief.shared[Shared.GAP_CHARGE])
        if told:
            child = branch(pool, p, pool.weights[p] * (1.0 - prior.rested_chance))
            _in_use(circuit, statistics, belief, pool.means[child], pool.covariances[child])
        pool.weights[p] *= prior.rested_chance if told else 1e-90
    return pool


@kernel
def after_gap(circuit: Circuit, statistics: Statistics, belief: Belief) -> Particles:
    """In a gap, the battery was parked, used, charged to full or to its owner's limit, or is now anywhere.

    Each particle counts the outcomes on its own path, so the filter learns where this owner's gaps usually end.
    """
    prior, shared, parents = statistics.prior, belief.shared, alive(belief.particles)
    gap_s, used_sd = shared[Shared.GAP_S], shared[Shared.GAP_SD]
    kind = LONG_GAP if gap_s >= _LONG_GAP_S else SHORT_GAP if gap_s else NO_GAP
    pool, chances, habits = with_room(belief.particles, parents * (_STRATA + 3)), np.empty(OUTCOMES), kind * OUTCOMES
    habits += Mark.HABITS
    for p in range(parents):
        soc, marks, total = pool.means[p, PLACE], pool.marks[p], 0.0
        _first_chances(statistics, kind, chances)
        for outcome in range(OUTCOMES):
            chances[outcome] = prior.habit_weight * chances[outcome] + marks[habits + outcome] * (kind != NO_GAP)
            marks[habits + outcome] *= _HABIT_MEMORY
            if outcome in (CHARGED, TO_LIMIT):  # an emptier battery is charged sooner
                below = outcome == CHARGED or soc < pool.means[p, state.LIMIT]
                chances[outcome] *= max(2.0 * (1.1 - soc) * below, 0.01)
            total += chances[outcome]
        if used_sd > _UNKNOWN_SD:
            chances[USED], chances[ELSEWHERE] = 0.0, chances[ELSEWHERE] + chances[USED]
        for option in range(USED, ELSEWHERE + _STRATA):
            outcome = min(option, ELSEWHERE)
            if pool.weights[p] < _LIKELY or not chances[outcome]:
                continue
            child = branch(pool, p, pool.weights[p] * chances[outcome] / total / (_STRATA if option > TO_LIMIT else 1))
            mean, covariance = pool.means[child], pool.covariances[child]
            if outcome == USED:
                covariance[PLACE, PLACE] += used_sd**2
            elif outcome == ELSEWHERE:
                frame.put(mean, covariance, (option - ELSEWHERE + 0.5) / _STRATA, _STRATUM_SD)
            if outcome in (USED, ELSEWHERE):
                _in_use(circuit, statistics, belief, mean, covariance)
            else:
                _charged(statistics, mean, covariance, outcome, shared[Shared.GAP_CHARGE])
            if outcome != USED:
                _note_move(circuit, belief, pool, child, mean[PLACE] - soc)
            pool.marks[child, habits + outcome] += 1.0
        pool.weights[p] *= chances[PARKED] / total
        marks[habits + PARKED] += 1.0
    return pool


@inline
def _first_chances(statistics: Statistics, kind: int, chances: Floats) -> None:
    """Of each outcome, before a logger's habits are known."""
    prior = statistics.prior
    if kind == LONG_GAP:
        chances[USED], chances[ELSEWHERE] = 0.5 * prior.elsewhere_chance, 0.5 * prior.elsewhere_chance
        chances[CHARGED], chances[TO_LIMIT] = prior.charged_chance, prior.limit_chance
    else:
        swap = prior.swap_chance if kind == SHORT_GAP else 0.2 * prior.swap_chance
        chances[USED], chances[CHARGED], chances[TO_LIMIT], chances[ELSEWHERE] = 0.4 * kind, 0.6 * swap, 0.0, 0.4 * swap
    chances[PARKED] = 1.0 - chances[USED] - chances[CHARGED] - chances[TO_LIMIT] - chances[ELSEWHERE]


@kernel
def _note_move(circuit: Circuit, belief: Belief, pool: Particles, p: int, gained: float) -> None:
    """Mark a charge that nobody logged, or a swap: another pack has its own polarisation and errors."""
    marks, mean, covariance = pool.marks[p], pool.means[p], pool.covariances[p]
    gaussian.reset(mean, covariance, state.BIAS, 0.0, 1.0)
    if abs(gained) < _FASTEST_CHARGE_C_RATE * belief.shared[Shared.GAP_S] / 3600.0:
        if gained > _LEAST_MOVE_SOC:
            marks[Mark.RECHARGED], marks[Mark.GAINED] = 1.0, gained
        return
    marks[Mark.SWAPPED] = 1.0
    for k in range(BRANCHES):
        if branch_of(circuit, k) >= 0:
            mean[FIRST_BRANCH + k] -= belief.memory[1 + branch_of(circuit, k)]
            covariance[FIRST_BRANCH + k, FIRST_BRANCH + k] += 1e-4


@kernel
def _charged(statistics: Statistics, mean: Floats, covariance: Floats, outcome: int, since: float) -> None:
    """As a charger leaves a battery, and then this much charge on."""
    deviation = statistics.prior.charged_sd
    if outcome == CHARGED:
        frame.put(mean, covariance, 1.0 - 0.5 * deviation, deviation)
    else:
        gaussian.reset(mean, covariance, PLACE, mean[state.LIMIT], deviation**2)
        gaussian.shear(covariance, PLACE, state.LIMIT, 1.0)
    mean[PLACE] += since * math.exp(-mean[state.CAPACITY])
    gaussian.reset(mean, covariance, state.HYSTERESIS, 0.7, 0.3**2)
    for k in range(BRANCHES):
        gaussian.reset(mean, covariance, FIRST_BRANCH + k, 0.0, 0.02**2)


@kernel
def _in_use(circuit: Circuit, statistics: Statistics, belief: Belief, mean: Floats, covariance: Floats) -> None:
    """Give the branches and the hysteresis what an unseen load has left in them."""
    prior, now = statistics.prior, belief.shared[Shared.READING]
    load = statistics.load + prior.load_carry * (now - statistics.load)
    load_sd = math.hypot(prior.load_spread * statistics.load_sd, prior.load_share * now)
    # A load cannot have lasted longer than it takes to come here from full, or from empty.
    way = max(1.0 - mean[PLACE] if load < 0.0 else mean[PLACE], 0.0)
    used_s = min(3600.0 * way / (abs(load) + 1e-3), statistics.load_s, belief.shared[Shared.GAP_S] or math.inf)
    size = math.hypot(load, load_sd)
    gaussian.reset(mean, covariance, state.HYSTERESIS, load / size, prior.hysteresis_sd**2)
    filled = np.zeros(BRANCHES)
    for k in range(BRANCHES):
        if branch_of(circuit, k) >= 0:
            tau_s = circuit.time_constants_s[branch_of(circuit, k)]
            filled[k] = 1.0 - math.exp(-used_s / tau_s)
            surge = prior.surge_share * size * min(_SURGE_S / tau_s, 1.0) ** 0.5 * min(used_s / _SURGE_S, 1.0)
            gaussian.reset(mean, covariance, FIRST_BRANCH + k, filled[k] * load, surge**2)
    for k in range(BRANCHES):
        for other in range(BRANCHES):
            covariance[FIRST_BRANCH + k, FIRST_BRANCH + other] += filled[k] * filled[other] * load_sd**2


@kernel
def jumps(statistics: Statistics, belief: Belief) -> Particles:
    """Since they were last proposed, the count, the sensor or the battery may have changed at a stroke."""
    prior, shared, window, best = statistics.prior, belief.shared, belief.window, likeliest(belief.particles)
    pool, seconds = with_room(belief.particles, 7), shared[Shared.SINCE_JUMP_S]
    weight, sensor = pool.weights[best] * min(seconds / DAY_S, 1.0), pool.marks[best, Mark.SENSOR]
    for rate, index, deviation in (
        (prior.lost_rate, PLACE, _LOST_SD),
        (prior.offset_rate * (window[Window.ZERO_S] == 0.0), state.OFFSET, _OFFSET_SD),
        (prior.drain_rate * (window[Window.ZERO_S] > 0.0), state.DRAIN, _DRAIN_SD),
        (prior.resistance_rate, state.RESISTANCE, _RESISTANCE_SD),
        (prior.capacity_rate, state.CAPACITY, _CAPACITY_SD),
    ):
        if rate:
            covariance = pool.covariances[branch(pool, best, weight * rate)]
            covariance[index, index] += deviation**2
            if index == state.CAPACITY:  # a pack that drops out, or a sensor's scale, moves the resistance too
                covariance[state.RESISTANCE, state.RESISTANCE] += deviation**2
                covariance[state.RESISTANCE, index] -= _TOGETHER * deviation**2
                covariance[index, state.RESISTANCE] -= _TOGETHER * deviation**2

    still = window[Window.STILL_S] > 0.5 * window[Window.SECONDS]
    miscount = min(math.sqrt(shared[Shared.MEAN_SQUARE_C_RATE]), WORKING_C_RATE) * min(seconds, _LONG_GAP_S) / 3600.0
    miscount += _LOST_SD * min(abs(shared[Shared.READING]), 1.0) * (shared[Shared.AGE_S] < seconds)
    for other, rate in ((SOUND, prior.mended_rate), (REVERSED, prior.reversed_rate), (BLIND, prior.blind_rate * still)):
        chance = weight * rate
        if sensor == BLIND:  # it has mended once it moves, or if it stood at zero, once it reads both ways
            mended = shared[Shared.SEEN_IN] + shared[Shared.SEEN_OUT] > shared[Shared.STILL_AT_ZERO]
            chance = 10.0 * pool.weights[best] * (other == SOUND and mended)
            chance += weight * prior.reversed_rate * (other == SOUND and not still)
        if other != sensor and chance:
            child = branch(pool, best, chance)
            pool.marks[child, Mark.SENSOR] = other
            pool.covariances[child, PLACE, PLACE] += miscount**2
            pool.covariances[child, state.RESISTANCE, state.RESISTANCE] += (0.5 * _RESISTANCE_SD) ** 2
            if other == BLIND or sensor == BLIND:
                deviation = prior.blind_sd if other == BLIND else prior.drain_sd
                gaussian.reset(pool.means[child], pool.covariances[child], state.DRAIN, 0.0, deviation**2)
    return pool


@kernel
def taper(statistics: Statistics, belief: Belief, to_come: float, deviation: float) -> Particles:
    """A charge is ending, with so much still to come: at full, at its owner's limit, or anywhere below.

    Where the voltage does not rise steeply at full, the charger may also have been set higher than before. The
    measurement is a charge. As a SoC, its bias would favour a larger battery anew at every taper.
    """
    prior, parents, habits = statistics.prior, alive(belief.particles), Mark.HABITS + TAPER * OUTCOMES
    pool, work = with_room(belief.particles, 3 * parents), np.empty((2, belief.particles.means.shape[1]))
    limit_chance = prior.taper_limit_chance * (not statistics.steep_at_full)
    short = (1.0 - prior.taper_chance) * (_STEEP_SHORT if statistics.steep_at_full else 1.0)
    for p in range(parents):
        mean, marks, per_charge = pool.means[p], pool.marks[p], math.exp(-pool.means[p, state.CAPACITY])
        full = prior.taper_habit_weight * (1.0 - limit_chance) + marks[habits + CHARGED]
        limit = prior.taper_habit_weight * limit_chance + marks[habits + TO_LIMIT]
        weight, ends = pool.weights[p] * per_charge * (1.0 - short) / (full + limit), mean[PLACE] + per_charge * to_come
        marks[habits + CHARGED] *= _HABIT_MEMORY
        marks[habits + TO_LIMIT] *= _HABIT_MEMORY
        below = 0.5 * math.erfc((ends - 1.0) / math.sqrt(2.0 * frame.soc_variance(mean, pool.covariances[p])))
        raised = _NEW_TOP_CHANCE * (ends > 1.0 and statistics.has_curve and not statistics.steep_at_full)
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
    return pool


@kernel
def knee(statistics: Statistics, belief: Belief, surface: float, lead: float) -> Particles:
    """A voltage that collapses is the knee at empty, with the surface at this SoC, or only a dip under load.

    Some owners call a battery empty when its surface is, and some only when its bulk is.
    """
    prior, parents = statistics.prior, alive(belief.particles)
    belief.shared[Shared.STRANDED] = min(abs(lead), 0.2)
    noise = prior.empty_sd**2 + (0.5 * surface) ** 2 + (0.25 * lead) ** 2
    pool, work = with_room(belief.particles, parents), np.empty((2, belief.particles.means.shape[1]))
    for p in range(parents):
        child = branch(pool, p, pool.weights[p] * prior.knee_chance)
        frame.soc_slopes(pool.means[child], work[0])
        work[0, state.STRANDED] = -abs(lead)
        soc = surface + pool.means[p, state.STRANDED] * abs(lead)
        _measure(statistics, belief, pool, child, (soc - pool.means[p, PLACE], noise), work)
        pool.weights[p] *= (1.0 - prior.knee_chance) / _ELSEWHERE_SOC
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
def _measure(
    statistics: Statistics, belief: Belief, pool: Particles, p: int, measurement: tuple[float, float], work: Floats
) -> None:
    """Weigh and update a particle by a measurement whose slopes are in the first row of `work`."""
    mean, covariance = pool.means[p], pool.covariances[p]
    free = free_states(statistics, belief.shared)
    pool.weights[p] *= gaussian.observe(mean, covariance, work[0], work[1], measurement, _END_SCORE, free) + 1e-100
    settle(statistics, mean, covariance, work)
