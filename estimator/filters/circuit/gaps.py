"""What may have happened while nothing was logged: before the first sample, in a gap, or between two samples.

The first voltage after a gap already counts in that sample's answer. The events `unlogged_charge` and `pack_swapped`
wait 90 s for the voltage to confirm them.
"""

import math

import numpy as np

from estimator.filters.circuit import frame, gaussian, state
from estimator.filters.circuit.dynamics import branch_of
from estimator.filters.circuit.prior import Statistics
from estimator.filters.circuit.state import (
    BRANCHES,
    CHARGED,
    ELSEWHERE,
    FIRST_BRANCH,
    HABIT_MEMORY,
    LONG_GAP,
    NO_GAP,
    OUTCOMES,
    PARKED,
    PLACE,
    SHORT_GAP,
    TO_LIMIT,
    USED,
    Belief,
    Mark,
    Particles,
    Shared,
)
from estimator.filters.circuit.thinning import alive, branch, with_room
from twin.arrays import Floats
from twin.kernels import inline, kernel
from twin.models.equations import Circuit

_STRATA = 5  # a SoC that may be anywhere is so many Gaussians,
_STRATUM_SD = 0.45 / _STRATA  # each this wide
_UNKNOWN_SD = 0.2  # a SoC that is less sure than this may be anywhere
_LONG_GAP_S = 1800.0  # a shorter gap is seldom a charge
_FASTEST_CHARGE_C_RATE = 2.0  # a battery that has moved faster than this is another battery
_LEAST_MOVE_SOC = 0.05  # a smaller change in a gap is not worth telling
_LEAST_SWAP_SOC = 0.15  # and a pack that is as full as the last to within this may well be the same
_LIKELY = 0.003  # a lighter particle does not branch
_SURGE_S = 150.0  # how long a load differs from its mean
_USED_CHANCE = 0.4  # that a battery went on working through a short gap
_GAPLESS_SWAPS, _FULL_SWAPS = 0.2, 0.6  # a swap leaves no gap this much as often as a short one, and so many are full
_CHARGED_HYSTERESIS = 0.7, 0.3  # its mean and standard deviation after a charge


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

    Each particle counts the outcomes on its own path, so the filter learns where this owner's gaps usually end. A jump
    between two samples makes no habit, or a model that fits badly would learn to expect them.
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
            marks[habits + outcome] *= HABIT_MEMORY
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
        swap = prior.swap_chance if kind == SHORT_GAP else _GAPLESS_SWAPS * prior.swap_chance
        chances[USED], chances[TO_LIMIT] = _USED_CHANCE * (kind == SHORT_GAP), 0.0
        chances[CHARGED], chances[ELSEWHERE] = _FULL_SWAPS * swap, (1.0 - _FULL_SWAPS) * swap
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
    marks[Mark.SWAPPED] = abs(gained) > _LEAST_SWAP_SOC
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
    gaussian.reset(mean, covariance, state.HYSTERESIS, _CHARGED_HYSTERESIS[0], _CHARGED_HYSTERESIS[1] ** 2)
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
