"""Whether a family's battery is new or aged, which is weighed only when the estimate is read.

The two differ along one line of the states, and WEAR is the place on that line. Were they separate particles, their
weights would gather the luck of each one's linearisation, and the narrow one would often win by it. So the particles
start from one wide Gaussian, in which WEAR is a standard normal. The true prior's ratio to that is a sum of two
Gaussian terms, and each of them acts on the posterior just as a measurement of WEAR does.

The capacity starts from how used batteries are. Six in ten are new, and hold their rating to within 5 %. Most others
hold 81 % of it, give or take 7, and one in 25 is far from its rating. Three things then narrow that down:

- The charge between full and empty measures it.
- Part of the curve gives a rough figure, which is only as sure as the family's curves are alike.
- Once the battery's own curve is known, that curve shrinks as the battery ages. So a loss shows long before the
  capacity itself is sure.

`soh_source` says how far this has come. The charge in a gap is unknown, so an unlogged charge or a swapped pack does
not move the capacity.
"""

import math

from estimator.filters.circuit.prior import Statistics
from estimator.filters.circuit.state import CAPACITY, EMPTY, FULL, PLACE, WEAR, Particles
from estimator.filters.circuit.thinning import alive
from twin.arrays import Floats
from twin.kernels import inline


@inline
def given_age(statistics: Statistics, mean: Floats, covariance: Floats, age: int) -> tuple[float, float, float]:
    """The factor on a particle's weight, the measurement's residual, and the variance of that residual."""
    variance = max(covariance[WEAR, WEAR], 0.0) + statistics.ages[age, 2]
    residual = statistics.ages[age, 1] - mean[WEAR]
    factor = statistics.ages[age, 0] * math.exp(-0.5 * residual**2 / variance) / math.sqrt(variance)
    return factor + 1e-100, residual, variance


@inline
def with_wear(mean: Floats, covariance: Floats) -> tuple[float, float]:
    """The covariance of WEAR with the SoC, and with the logarithm of the capacity from empty to full."""
    empty, full, place = covariance[WEAR, EMPTY], covariance[WEAR, FULL], mean[PLACE]
    return covariance[WEAR, PLACE] + (place - 1.0) * empty - place * full, covariance[WEAR, CAPACITY] + full - empty


def posterior(statistics: Statistics, particles: Particles) -> Particles:
    """Each particle in use, given each age."""
    kinds = len(statistics.ages)
    pool = Particles(*(array[: alive(particles)].repeat(kinds, axis=0) for array in particles))
    for part, (mean, covariance) in enumerate(zip(pool.means, pool.covariances, strict=True)):
        factor, residual, variance = given_age(statistics, mean, covariance, part % kinds)
        crossed = covariance[WEAR].copy()
        mean += crossed * residual / variance
        covariance -= crossed[:, None] * crossed / variance
        pool.weights[part] *= factor
    pool.weights[:] = (pool.weights / pool.weights.sum()).clip(1e-100)
    return pool
