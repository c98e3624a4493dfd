"""Updating the hypotheses by a window's mean voltage, and scoring them by it."""

import math

import numpy as np

from estimator.derived.gauge import GaugeColumn, read
from estimator.filters.circuit.correction import heavy_tailed
from estimator.filters.circuit.gaussians import at, condition, project
from estimator.intake.audit.counting import overpotential, resistance, top
from estimator.intake.audit.state import (
    FADE,
    FLOW,
    GROWTH,
    LEVEL,
    POLARISATION,
    SHIFT,
    SOC,
    STEADY,
    Cause,
    Trait,
    gaussians_of,
    traits_of,
)
from estimator.intake.audit.window import WINDOW_S
from estimator.records import Record
from twin.arrays import Floats
from twin.kernels import inline, kernel

HEALTH = (0.55, 1.15)
"""What the capacity of a battery with a sound sensor may be, over the rated one."""

_WHITE_V, _WHITE_SHARE = 0.0015, 0.1  # the white noise of a whole window: a floor, and a share of the overpotential
_OUTLIER_SCORE = 6.0  # past this squared deviation, the tails of the voltage's density turn heavy
_MISFIT_WINDOWS = 30.0  # the memory of the holder's squared deviation, which rescales the noise
_SHORTEST_CHORD_SD = 0.01  # of the SoC, so that the curve's slope does not step at each row of the gauge
_WALL_MARGIN = 1.5  # on the overpotential, so that a fast charge is not taken for the wall
_TAIL_C_RATE = 0.05  # below this, a charge on the wall has all but finished
_FULL_SOC, _FULL_SD = 0.995, 0.02  # what the wall says of the SoC,
_FULL_SD_H = 0.2  # and the deviation that each C of current adds, as charge is still to come
_SOC, _GROWTH, _DRAIN = (-0.02, 1.01), (0.15, 20.0), (-0.01, -0.0005)  # the limits of three states
_FULLEST_SCALED = 1.6  # in place of the top of `HEALTH` for a wrong scale, so that it reaches the next recipe
_BOUND_SD = 0.02  # of the SoC's limits, taken as a measurement of the capacity and the offset
_PER_EXCESS = 100.0  # the score that a count loses for each capacity past those limits


@inline
def is_on_wall(audit: Record, bank: Floats, gauge: Floats, c_rate: float) -> bool:
    """Whether the window's voltage is that of a full cell, even with a generous overpotential."""
    if traits_of(bank)[Trait.CAUSE, 0] == Cause.BLIND.value and audit["blind_s"]:
        c_rate = max(c_rate, _TAIL_C_RATE * (bank[STEADY, 0] > 0.0))
    most_v = _WALL_MARGIN * max(bank[GROWTH, 0], 1.0) * max(overpotential(audit, bank, gauge, 0, c_rate), 0.0)
    return bool(audit["voltage_v"] / audit["readings"] - most_v > audit["wall_v"])


@kernel
def weigh(audit: Record, bank: Floats, gauge: Floats, c_rates: Floats, by_steady: Floats, noise_v: float) -> None:
    """Update each hypothesis by the window's mean voltage, and add to its score. `noise_v` is of that mean."""
    gaussians, traits, slots = gaussians_of(bank), traits_of(bank), bank.shape[1]
    means, covariances = gaussians
    voltage_v, hours = audit["voltage_v"] / audit["readings"], audit["seconds"] / 3600.0
    quick_ohm_ah = resistance(audit, gauge, means[SOC, 0], GaugeColumn.QUICK_OHM_AH.value)
    held_v = max(means[GROWTH, 0], 1.0) * overpotential(audit, bank, gauge, 0, c_rates[0])
    on_wall, highest, blind = audit["on_wall"], top(audit), audit["blind_s"] / audit["seconds"]
    white = (_WHITE_V**2 + (_WHITE_SHARE * held_v) ** 2) * WINDOW_S / min(audit["seconds"], WINDOW_S) + noise_v**2
    white += (0.5 * quick_ohm_ah * traits[Trait.GAIN, 0]) ** 2 * audit["swing"] / audit["samples"] ** 2
    slopes, crossed = np.zeros(means.shape), np.empty(means.shape)
    residuals, noises, variances = np.empty(slots), np.empty(slots), np.empty(slots)
    for slot in range(slots):
        if on_wall:
            if c_rates[slot] < _TAIL_C_RATE:  # what flows into a full battery goes to its balancer, or into heat
                means[SOC, slot] = min(means[SOC, slot], 1.0)
            slopes[SOC, slot], residuals[slot] = 1.0, _FULL_SOC - means[SOC, slot]
            noises[slot] = (_FULL_SD**2 + (_FULL_SD_H * c_rates[0]) ** 2) * WINDOW_S / min(audit["seconds"], WINDOW_S)
            continue
        soc, growth = means[SOC, slot] - 0.5 * means[FADE, slot] * c_rates[slot] * hours, means[GROWTH, slot]
        shift_sd = read(gauge, soc, GaugeColumn.SHIFT_SD.value)
        spot = soc + shift_sd * means[SHIFT, slot]
        spot += read(gauge, soc, GaugeColumn.SURFACE_LAG_H.value) * traits[Trait.SLOW_C_RATE, slot]
        variance = covariances[at(SOC, SOC), slot] + 2.0 * shift_sd * covariances[at(SOC, SHIFT), slot]
        reach = math.sqrt(
            3.0 * max(variance + shift_sd**2 * covariances[at(SHIFT, SHIFT), slot], _SHORTEST_CHORD_SD**2)
        )
        low_v = read(gauge, min(max(spot - reach, 0.0), spot, highest - reach), GaugeColumn.OCV_V.value)
        high_v = read(gauge, min(spot + reach, highest), GaugeColumn.OCV_V.value)
        rest_v = read(gauge, min(spot, highest), GaugeColumn.OCV_V.value)
        rest_v += read(gauge, soc, GaugeColumn.HYSTERESIS_V.value) * traits[Trait.HYSTERESIS, slot]
        slopes[SOC, slot] = (high_v - low_v) / (2.0 * reach)
        slopes[SHIFT, slot] = shift_sd * slopes[SOC, slot]
        slopes[LEVEL, slot] = slopes[POLARISATION, slot] = 1.0
        overpotential_v = overpotential(audit, bank, gauge, slot, c_rates[slot])
        slopes[GROWTH, slot] = overpotential_v * (traits[Trait.CAUSE, slot] != Cause.BLIND.value)
        slopes[STEADY, slot] = growth * quick_ohm_ah * by_steady[slot]
        slopes[FLOW, slot] = growth * quick_ohm_ah * blind
        expected_v = rest_v + growth * overpotential_v + means[LEVEL, slot] + means[POLARISATION, slot]
        residuals[slot], noises[slot] = voltage_v - expected_v, white
    project(gaussians, slopes, crossed, variances)
    held, misfit, least = 0.0, audit["misfit"], _OUTLIER_SCORE
    for slot in range(slots):
        variance = max(variances[slot], 0.0) + noises[slot]
        square = heavy_tailed(residuals[slot] ** 2 / variance, _OUTLIER_SCORE)
        # The noises are generous. Taken as they are, they would favour whichever hypothesis expects the least.
        score = -0.5 * (square + misfit * math.log(variance)) / max(misfit, 1.0)
        least = least if slot else min(least, square)
        held = held if slot else score
        traits[Trait.SCORE, slot] += audit["evidence"] * (score - held)
        variances[slot] = 1.0 / max(variance, residuals[slot] ** 2 / _OUTLIER_SCORE)
    audit["misfit"] += (least - misfit) / _MISFIT_WINDOWS
    condition(gaussians, crossed, residuals, variances, np.ones(len(means)))


@kernel
def constrain(audit: Record, bank: Floats) -> None:
    """Hold each hypothesis to its own kind. A count that runs past full or empty is evidence against it."""
    means, covariances = gaussians_of(bank)
    traits, held = traits_of(bank), 0.0
    for slot in range(bank.shape[1]):
        cause, excess = traits[Trait.CAUSE, slot], means[SOC, slot] - min(max(means[SOC, slot], _SOC[0]), _SOC[1])
        variance = covariances[at(SOC, SOC), slot] + _BOUND_SD**2
        held = held if slot else abs(excess)
        traits[Trait.SCORE, slot] -= audit["evidence"] * _PER_EXCESS * (abs(excess) - held)
        means[STEADY, slot] -= excess * covariances[at(SOC, STEADY), slot] / variance
        means[FADE, slot] -= excess * covariances[at(SOC, FADE), slot] / variance
        means[SOC, slot] -= excess
        means[GROWTH, slot] = min(max(means[GROWTH, slot], _GROWTH[0]), _GROWTH[1])
        fullest = _FULLEST_SCALED if cause == Cause.SCALE.value else HEALTH[1]
        means[FADE, slot] = min(max(means[FADE, slot], 1.0 / fullest), 1.0 / HEALTH[0])
        if cause == Cause.DRAIN.value:
            means[STEADY, slot] = min(max(means[STEADY, slot], _DRAIN[0]), _DRAIN[1])
        elif cause not in (Cause.BLIND.value, Cause.OFFSET.value):
            means[STEADY, slot] = min(max(means[STEADY, slot], -audit["most_offset"]), audit["most_offset"])
