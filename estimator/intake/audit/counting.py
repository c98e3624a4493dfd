"""Carrying the hypotheses over a window: each counts its charge in its own way, and the model's errors drift."""

import math

import numpy as np

from estimator.derived.gauge import SLOW_S, GaugeColumn, read
from estimator.filters.circuit.gaussians import Gaussians, accumulate, at
from estimator.intake.audit.state import (
    FADE,
    FLOW,
    GROWTH,
    LEVEL,
    NO_WALL_V,
    POLARISATION,
    SHIFT,
    SOC,
    STEADY,
    Cause,
    Trait,
    gaussians_of,
    traits_of,
)
from estimator.records import Record
from twin.arrays import Floats
from twin.kernels import inline, kernel
from twin.models.equations import ROOM_C

_PER_K = 0.03  # how fast the logarithm of a resistance rises in the cold
_HYSTERESIS_RATE = 20.0  # for each unit of SoC, as in a model that states none
_FOOT_OF_WALL = 0.96  # the SoC at which a flat curve begins to rise
_SHIFT_SOC, _LEVEL_SOC = 0.35, 0.12  # the charge over which each of the curve's errors changes
# At rest the voltage wanders: with time, with the temperature, and as it settles, most of all after a charge.
_IDLE_C_RATE = 0.02  # below this root mean square, a window is a rest
_REST_V2_PER_S, _V2_PER_K = 0.0008**2 / 86_400, 0.0002**2
_SETTLING_SHARE, _SETTLING_S = 0.27, 7200.0  # of the curve's fine error, and the time that it takes
_AFTER_CHARGE = 2.0  # how many times that is added after a charge
_UNSETTLING_SHARE = 0.2  # of it all, for a voltage that moves away from rest
# The gauge's two resistances leave an error in the overpotential: its memory, its share of the whole, and its floor.
_POLARISATION_S, _POLARISATION_SHARE, _LEAST_POLARISATION_V = 2400.0, 0.3, 0.002
_FLOW_S, _LEAST_FLOW_C_RATE = 5400.0, 0.05  # the memory of a current that a blind sensor misses, and its least spread
# Process noise: variances for each second, for each capacity of charge, and for each kelvin.
_SOC_DRIFT, _SOC_DRIFT_PER_CHARGE, _FADE_DRIFT_PER_CHARGE = 2e-10, 0.01**2, 0.02**2
_GROWTH_DRIFT, _GROWTH_DRIFT_PER_CHARGE, _GROWTH_PER_K = 1e-7, 0.1**2, 1.1e-3
_VARYING_OFFSET_S = 3600.0  # how long a load that is miswired stays the same
_STEADY_S, _LEAST_STEADY = 20 * 86_400.0, 0.001  # how long its mean does, and the least C-rate by which that moves


@inline
def true_c_rate(bank: Floats, slot: int, reading: float, blind: float, blind_reading: float, zero: float) -> float:
    """The current by one hypothesis.

    Args:
        bank: The hypotheses.
        slot: The column of this one.
        reading: The mean current as it was read, as a C-rate.
        blind: The share of the time in which the sensor may have seen nothing.
        blind_reading: The part of `reading` that fell in that time, as a C-rate.
        zero: The share of the time in which it read exactly zero.
    """
    traits, means = traits_of(bank), gaussians_of(bank).means
    if traits[Trait.CAUSE, slot] >= Cause.DRAIN.value:
        seen = reading - blind_reading + (1.0 - blind) * traits[Trait.SOUND_STEADY, slot]
        return float(seen + blind * (means[STEADY, slot] + means[FLOW, slot]))
    return float(traits[Trait.GAIN, slot] * (reading + (1.0 - zero) * means[STEADY, slot]))


@inline
def resistance(audit: Record, gauge: Floats, soc: float, column: int) -> float:
    """A column of the gauge in ohm Ah, at a SoC from 0 to 1 and the battery's temperature."""
    return read(gauge, soc, column) * math.exp(_PER_K * (ROOM_C - audit["temperature_c"]))


@inline
def overpotential(audit: Record, bank: Floats, gauge: Floats, slot: int, c_rate: float) -> float:
    """At a growth of one, by the gauge's resistances at the holder's SoC."""
    soc, slow = bank[SOC, 0], traits_of(bank)[Trait.SLOW_C_RATE, slot]
    quick_v = resistance(audit, gauge, soc, GaugeColumn.QUICK_OHM_AH.value) * c_rate
    return float(quick_v + resistance(audit, gauge, soc, GaugeColumn.SLOW_OHM_AH.value) * slow)


@inline
def top(audit: Record) -> float:
    """The highest SoC at which the curve is read. A wall is not: a full cell comes off it at rest."""
    return _FOOT_OF_WALL if audit["wall_v"] < NO_WALL_V else math.inf


@inline
def _relax(gaussians: Gaussians, slot: int, state: int, keep: float, noise: float) -> None:
    gaussians.means[state, slot] *= keep
    for other in range(len(gaussians.means)):
        gaussians.covariances[at(state, other), slot] *= keep
    gaussians.covariances[at(state, state), slot] = keep * gaussians.covariances[at(state, state), slot] + noise


@kernel
def count(audit: Record, bank: Floats, gauge: Floats, c_rates: Floats, by_steady: Floats) -> None:
    """Carry the hypotheses over the window. Writes each one's mean current, and its slope against STEADY."""
    gaussians, traits, slots = gaussians_of(bank), traits_of(bank), bank.shape[1]
    means, seconds = gaussians.means, audit["seconds"]
    hours, blind, zero = seconds / 3600.0, audit["blind_s"] / seconds, audit["zero_s"] / seconds
    reading, blind_reading = audit["charge"] / hours, audit["blind_charge"] / hours
    flow_keep, slow_keep = math.exp(-seconds / _FLOW_S), math.exp(-seconds / SLOW_S)
    flow_variance = max(audit["usual_square"], _LEAST_FLOW_C_RATE**2) * (1.0 - flow_keep**2)
    by = np.empty((3, slots))
    for slot in range(slots):
        cause = traits[Trait.CAUSE, slot]
        if cause == Cause.BLIND.value:
            _relax(gaussians, slot, FLOW, flow_keep, flow_variance)
        c_rates[slot] = c_rate = true_c_rate(bank, slot, reading, blind, blind_reading, zero)
        by_steady[slot] = blind if cause >= Cause.DRAIN.value else traits[Trait.GAIN, slot] * (1.0 - zero)
        by[0, slot], by[1, slot] = c_rate * hours, means[FADE, slot] * hours * by_steady[slot]
        by[2, slot] = means[FADE, slot] * hours * blind
        moved = means[FADE, slot] * c_rate * hours
        means[SOC, slot] += moved
        traits[Trait.AGE_S, slot] += seconds
        traits[Trait.SLOW_C_RATE, slot] = c_rate + (traits[Trait.SLOW_C_RATE, slot] - c_rate) * slow_keep
        traits[Trait.HYSTERESIS, slot] = min(max(traits[Trait.HYSTERESIS, slot] + _HYSTERESIS_RATE * moved, -1.0), 1.0)
        if cause == Cause.NONE.value:
            traits[Trait.ONSET_S, slot], traits[Trait.MISCOUNT, slot] = audit["elapsed_s"], 0.0
            traits[Trait.SOUND_FADE, slot], traits[Trait.SOUND_STEADY, slot] = means[FADE, slot], means[STEADY, slot]
        else:
            traits[Trait.MISCOUNT, slot] += abs(moved - traits[Trait.SOUND_FADE, slot] * audit["charge"])
        traits[Trait.APART, slot] += (
            abs(c_rate - c_rates[0]) * hours / max(abs(traits[Trait.GAIN, slot] / traits[Trait.GAIN, 0]), 1.0)
        )
    audit["unseen"] += (c_rates[0] - reading) * hours
    accumulate(gaussians, SOC, FADE, by[0])
    accumulate(gaussians, SOC, STEADY, by[1])
    accumulate(gaussians, SOC, FLOW, by[2])
    _drift(audit, bank, gauge, c_rates, by_steady)


@inline
def _drift(audit: Record, bank: Floats, gauge: Floats, c_rates: Floats, by_steady: Floats) -> None:
    gaussians, traits, slots = gaussians_of(bank), traits_of(bank), bank.shape[1]
    (means, covariances), seconds, hours = gaussians, audit["seconds"], audit["seconds"] / 3600.0
    # The model's errors change alike for all, or the hypothesis that moves most would get the most process noise.
    soc, gain = min(means[SOC, 0], top(audit)), abs(traits[Trait.GAIN, 0])
    passed = means[FADE, 0] * max(abs(c_rates[0]) * hours, 0.5 * gain * audit["passed"])
    square = max(c_rates[0] ** 2, (gain * audit["passed"] / hours) ** 2)
    polarisation_keep = math.exp(-seconds / _POLARISATION_S)
    audit["activity"] = square + (audit["activity"] - square) * polarisation_keep
    audit["idle_s"] = audit["idle_s"] + seconds if square < _IDLE_C_RATE**2 else 0.0
    ohm_ah = resistance(audit, gauge, soc, GaugeColumn.QUICK_OHM_AH.value)
    ohm_ah += resistance(audit, gauge, soc, GaugeColumn.SLOW_OHM_AH.value)
    ohm_ah *= max(means[GROWTH, 0], 1.0)
    polarisation_v2 = (_POLARISATION_SHARE * ohm_ah) ** 2 * audit["activity"] + _LEAST_POLARISATION_V**2
    warmed_k, audit["window_c"] = abs(audit["temperature_c"] - audit["window_c"]), audit["temperature_c"]
    level_v = read(gauge, soc, GaugeColumn.LEVEL_SD_V.value)
    settling_v = _SETTLING_SHARE * level_v * (1.0 + _AFTER_CHARGE * max(traits[Trait.HYSTERESIS, 0], 0.0))
    if audit["readings"]:  # a voltage settles back from where the last current took it, and never further that way
        rise_v = audit["voltage_v"] / audit["readings"] - audit["trend_v"]
        audit["trend_v"] += rise_v * min(seconds / _SETTLING_S, 1.0)
        settling_v *= _UNSETTLING_SHARE if rise_v * traits[Trait.HYSTERESIS, 0] > 0.0 else 1.0
    rest_noise = (_REST_V2_PER_S + settling_v**2 / (audit["idle_s"] + _SETTLING_S)) * seconds + _V2_PER_K * warmed_k
    for slot in range(slots):
        own = max(passed, abs(c_rates[slot]) * hours) if traits[Trait.CAUSE, slot] >= Cause.DRAIN.value else passed
        shift_keep, level_keep = math.exp(-own / _SHIFT_SOC), math.exp(-own / _LEVEL_SOC)
        _relax(gaussians, slot, SHIFT, shift_keep, 1.0 - shift_keep**2)
        _relax(gaussians, slot, LEVEL, level_keep, level_v**2 * (1.0 - level_keep**2) + rest_noise)
        _relax(gaussians, slot, POLARISATION, polarisation_keep, polarisation_v2 * (1.0 - polarisation_keep**2))
        covariances[at(SOC, SOC), slot] += _SOC_DRIFT * seconds + _SOC_DRIFT_PER_CHARGE * passed
        if traits[Trait.CAUSE, slot] == Cause.OFFSET.value:
            covariances[at(SOC, SOC), slot] += (
                (means[STEADY, slot] * by_steady[slot]) ** 2 * hours * _VARYING_OFFSET_S / 3600.0
            )
        covariances[at(STEADY, STEADY), slot] += (means[STEADY, slot] ** 2 + _LEAST_STEADY**2) * seconds / _STEADY_S
        covariances[at(FADE, FADE), slot] += _FADE_DRIFT_PER_CHARGE * passed
        growth_noise = _GROWTH_DRIFT * seconds + _GROWTH_DRIFT_PER_CHARGE * passed + _GROWTH_PER_K * warmed_k
        covariances[at(GROWTH, GROWTH), slot] += growth_noise * means[GROWTH, slot] ** 2
