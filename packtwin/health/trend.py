"""Whether a battery's capacity is falling, and when it would reach 80 % at that pace.

Successive estimates are not independent measurements, so a regression would find a trend in nearly every battery. An
estimate also moves as it is learned, though the battery stays as it is. The record is therefore cut into periods, and
the fall from the first to the last must stand out from both:

    noise² = n var(steps between periods) + (σ_first² − σ_last²)

The first term is that of a random walk with such steps, so a single jump is no trend. The second is the variance of
what a filter may still revise while its standard deviation σ shrinks from one value to the other. A fall that has
since stopped is not extrapolated either.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from estimator.filters.mixture import NORMAL_95
from packtwin.health.evidence import DAY_S, YEAR_S, Past, median

END_SOH = 0.8
LEAST_DAYS = 60
_PERIODS, _FEWEST_PERIODS = 12, 6
_SURE = 0.975
_LEAST_LATER_PACE = 0.25  # of the whole record's, in its second half
_LEAST_NOISE_SOH = 0.01  # a current sensor's gain drifts by about this much
_COLDER_K = 8.0  # a battery holds less in the cold, so a fall from summer to winter may be no wear


class Trend(NamedTuple):
    """`verdict` is "falling", or says why not: "too_short", "within_noise" or "colder". Figures go with "falling".

    The days count from the last sample, and are None once the health is below `END_SOH`.
    """

    verdict: str
    soh_per_year: float | None = None
    days_to_80: float | None = None
    days_to_80_low: float | None = None
    days_to_80_high: float | None = None


def trend_of(past: Past, rated_ah: float, soh: tuple[float, float, float]) -> Trend:
    """`soh` is the present health's lower bound, its estimate and its upper bound."""
    guessed = np.flatnonzero(~past.is_measured)
    past = past[int(guessed[-1]) + 1 if len(guessed) else 0 :]  # an estimate that starts again is learned again
    periods = past[np.isfinite(past.capacity_ah + past.capacity_low_ah + past.capacity_high_ah)].periods(_PERIODS)
    if len(periods) < _FEWEST_PERIODS or past.time_s[-1] - past.time_s[0] < LEAST_DAYS * DAY_S:
        return Trend("too_short")
    time_s = np.array([np.median(period.time_s) for period in periods])
    health = np.array([np.median(period.capacity_ah) for period in periods]) / rated_ah
    first, last = periods[0], periods[-1]
    span_s, fall, steps_s = time_s[-1] - time_s[0], health[0] - health[-1], np.diff(time_s)
    freedom = len(steps_s) - 1
    walk_variance = span_s * np.sum((np.diff(health) + fall * steps_s / span_s) ** 2 / steps_s) / freedom
    revision_variance = max(_deviation_ah(first) ** 2 - _deviation_ah(last) ** 2, 0.0) / rated_ah**2
    noise = math.sqrt(walk_variance + revision_variance + _LEAST_NOISE_SOH**2)
    middle = len(health) // 2
    later_pace = (health[middle] - health[-1]) / (time_s[-1] - time_s[middle])
    if fall <= special.stdtrit(freedom, _SURE) * noise or later_pace < _LEAST_LATER_PACE * fall / span_s:
        return Trend("within_noise")
    before_c, after_c = median(first.temperature_c), median(last.temperature_c)
    if span_s < YEAR_S and before_c is not None and after_c is not None and before_c - after_c > _COLDER_K:
        return Trend("colder")

    per_day, reach = float(fall / span_s * DAY_S), float(special.stdtrit(freedom, 0.95) * noise / fall)
    trend, (low, now, high) = Trend("falling", -per_day * YEAR_S / DAY_S), soh
    if now <= END_SOH:
        return trend
    return trend._replace(
        days_to_80=(now - END_SOH) / per_day,
        days_to_80_low=max(low - END_SOH, 0.0) / (per_day * (1.0 + reach)),
        days_to_80_high=(high - END_SOH) / (per_day * (1.0 - reach)),
    )


def _deviation_ah(period: Past) -> float:
    return float(np.median(period.capacity_high_ah - period.capacity_low_ah)) / (2.0 * NORMAL_95)
