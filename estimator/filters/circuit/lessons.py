"""Learning from samples that lie in a running battery's past.

Traits change only as the battery ages, so the order of the evidence hardly matters. A copy of the filter goes back,
forgets the SoC and the sensor, takes the old samples, and comes forward again. Both ways count as ageing, so old
samples say less of today. Its traits are then joined to the present of the filter that has kept running.
"""

import numpy as np

from estimator.filters.circuit.state import EMPTY, FIRST_TRAIT, FULL, PLACE, Belief, Mark, Particles, Shared, Summary
from estimator.filters.circuit.thinning import alive
from estimator.filters.mixture import NORMAL_95
from twin.errors import PacktwinError

LEAST_BACK_S = 86_400.0
"""After a gap this long, anything may have happened."""

_ANYWHERE = 0.5, 12**-0.5  # the mean and the standard deviation of a SoC from 0 to 1
_LEAST_SD = 1e-3
_WIDER = 1.1  # an interval that has grown by more than this has lost something
_LEARNED = [Shared.FULL_SEEN, Shared.EMPTY_SEEN, Shared.LOWEST_SOC, Shared.HIGHEST_SOC, Shared.REVISITED]
_LEARNED += [Shared.LEARNED, Shared.INFORMED]
_CAPACITY = [Summary.CAPACITY_LOW, Summary.CAPACITY, Summary.CAPACITY_HIGH]


def unplaced(belief: Belief, first: Particles) -> Particles:
    """The particles with their traits, and otherwise like the one that knows nothing."""
    return _with_present(belief.particles, first, 0, *_ANYWHERE)


def grafted(live: Belief, pupil: Belief) -> Particles:
    """The pupil's particles in the live filter's present. That filter also gets the record of what has been seen."""
    for seen, since in ((Shared.FULL_SEEN, Shared.SINCE_FULL), (Shared.EMPTY_SEEN, Shared.SINCE_EMPTY)):
        if not live.shared[seen]:
            live.shared[since] = pupil.shared[since]
    live.shared[_LEARNED] = pupil.shared[_LEARNED]
    deviation = max((live.summary[Summary.BELOW] + live.summary[Summary.ABOVE]) / (2.0 * NORMAL_95), _LEAST_SD)
    likeliest = int(live.particles.weights.argmax())
    return _with_present(pupil.particles, live.particles, likeliest, live.summary[Summary.SOC], deviation)


def shift(belief: Belief, soc: float) -> None:
    """Move every particle's SoC by so much."""
    belief.particles.means[: alive(belief.particles), PLACE] += soc


def check_helps(live: Belief, pupil: Belief) -> None:
    """Raises PacktwinError if the pupil contradicts a capacity that is more than a guess, or is less sure of it."""
    (low, _, high), (new_low, new, new_high) = live.summary[_CAPACITY], pupil.summary[_CAPACITY]
    if not live.shared[Shared.INFORMED]:
        return
    if not low <= new <= high:
        raise PacktwinError(f"they put its health at {new:.0%}, and it has been measured at {low:.0%} to {high:.0%}.")
    if np.log(new_high / new_low) > _WIDER * np.log(high / low):
        raise PacktwinError("its capacity is already known better than they can tell.")


def _with_present(traits: Particles, present: Particles, p: int, soc: float, deviation: float) -> Particles:
    pool, now = Particles(*(array[: alive(traits)].copy() for array in traits)), slice(FIRST_TRAIT)
    pool.means[:, now] = present.means[p, now]
    pool.covariances[:, now] = pool.covariances[:, :, now] = 0.0
    pool.covariances[:, now, now] = present.covariances[p, now, now]
    for marks in (slice(Mark.EVIDENCE), slice(Mark.REGIMES, None)):
        pool.marks[:, marks] = present.marks[p, marks]
    # As `frame.put`, whose first call from Python would hold up a node while it compiles.
    crossed = (1.0 - soc) * pool.covariances[:, EMPTY] + soc * pool.covariances[:, FULL]
    crossed[:, PLACE] = (1.0 - soc) * crossed[:, EMPTY] + soc * crossed[:, FULL] + deviation**2
    pool.means[:, PLACE], pool.covariances[:, PLACE], pool.covariances[:, :, PLACE] = soc, crossed, crossed
    return pool
