"""The mean and the central 90 % of a mixture of Gaussians, which is what a Rao-Blackwellised filter believes."""

import math

from twin.arrays import Floats
from twin.kernels import inline, kernel
from twin.kernels.vector_math import exp

NORMAL_95 = 1.6448536269514722
"""The 95 % point of the standard normal distribution."""

# With the means this close together, against the variances, the mixture's quantiles are a Gaussian's within 1 %.
_ONE_MODE = 0.05
_MOST_STEPS, _TOLERANCE = 30, 0.01  # of the search for a quantile. The second is in standard deviations


@inline
def summarise(weights: Floats, means: Floats, variances: Floats) -> tuple[float, float, float]:
    """The mean, the 5 % point and the 95 % point. The weights add up to one."""
    mean, within, within_squared, between = 0.0, 0.0, 0.0, 0.0
    for i in range(len(weights)):
        mean += weights[i] * means[i]
        within += weights[i] * variances[i]
        within_squared += weights[i] * variances[i] ** 2
    for i in range(len(weights)):
        between += weights[i] * (means[i] - mean) ** 2
    spread = math.sqrt(within + between)
    low, high = mean - NORMAL_95 * spread, mean + NORMAL_95 * spread
    if between > _ONE_MODE * within or within_squared > (1.0 + _ONE_MODE) * within**2:
        low = _quantile(weights, means, variances, 0.05, low, mean, spread)
        high = _quantile(weights, means, variances, 0.95, high, mean, spread)
    return mean, low, high


@kernel
def _quantile(
    weights: Floats, means: Floats, variances: Floats, level: float, guess: float, mean: float, spread: float
) -> float:
    """Newton's method, kept inside a bracket that starts from Cantelli's inequality."""
    below, above = mean - spread * math.sqrt(1.0 / level - 1.0), mean + spread * math.sqrt(level / (1.0 - level))
    for _ in range(_MOST_STEPS):
        excess, density = -level, 1e-300
        for i in range(len(weights)):
            precision = 1.0 / math.sqrt(variances[i] + 1e-18)
            score = (guess - means[i]) * precision
            height = exp(-0.5 * score * score) / math.sqrt(2.0 * math.pi)
            # Abramowitz and Stegun 26.2.16, good to 1e-5. Unlike math.erf, it vectorises.
            t = 1.0 / (1.0 + 0.33267 * abs(score))
            tail = height * t * (0.4361836 + t * (-0.1201676 + t * 0.9372980))
            excess += weights[i] * (tail if score < 0.0 else 1.0 - tail)
            density += weights[i] * height * precision
        if excess > 0.0:
            above = guess
        else:
            below = guess
        step = -excess / density
        if not below <= guess + step <= above:
            step = 0.5 * (below + above) - guess
        guess += step
        if abs(step) < _TOLERANCE * spread:
            break
    return guess
