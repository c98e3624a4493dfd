"""A fitted model as the start of learning: it is given a small spread, and its own ends."""

import numpy as np

from twin.models.circuit import CircuitModel, Ends, Spread

# How far another cell of the type, or an older one, may differ. These are judgement, in the units of `Spread`.
_SHIFT_SD, _LEVEL_V, _CORRELATED_SOC = 0.015, 0.004, 0.35
_DETAIL, _HYSTERESIS_SD, _RESISTANCE_SD, _SLOW_RESISTANCE_SD = 0.005, 0.2, 0.2, 0.3
_HEALTH, _HEALTH_SD = 0.97, 0.06
_TAPER_SOC, _FULL_SOC, _KNEE_SOC = 0.97, 0.99, 0.03  # where the curve gives the voltages of `Ends`
_SEEN_KNEE_SOC = 0.09  # logs that end above this have not shown the knee
_STEP_V = 1e-3  # keeps those voltages positive and in order


def as_prior(model: CircuitModel) -> CircuitModel:
    """The model of a battery that is of the fitted type, but may be another cell, or an older one."""
    ocv_v = model.room_ocv_v
    knee_v, taper_v, full_v = np.interp(
        [_KNEE_SOC, _TAPER_SOC, _FULL_SOC], np.linspace(0, 1, len(ocv_v)), ocv_v
    ).tolist()
    shift_soc, level_soc = np.linspace(0.0, 1.0, 6), np.linspace(0.0, 1.0, 3)
    spread = model.spread or Spread(
        shift_soc=shift_soc,
        shift_covariance=_SHIFT_SD**2 * np.exp(-np.abs(shift_soc[:, None] - shift_soc) / _CORRELATED_SOC),
        level_soc=level_soc,
        level_covariance_v2=_LEVEL_V**2 * np.exp(-np.abs(level_soc[:, None] - level_soc)),
        detail=_DETAIL,
        hysteresis=_HYSTERESIS_SD,
        resistance=_RESISTANCE_SD,
        slow_resistance=_SLOW_RESISTANCE_SD,
        health=_HEALTH,
        health_sd=_HEALTH_SD,
    )
    # Where the logs reached neither end, the curve does not say at which voltage it lies.
    top_v = model.voltage_range_v[1] * 2.0
    if model.soc_range[1] < _TAPER_SOC:
        taper_v = full_v = top_v
    knee_v = max(min(knee_v, taper_v - _STEP_V), _STEP_V) if model.soc_range[0] < _SEEN_KNEE_SOC else _STEP_V
    ends = model.ends or Ends(taper_v=max(taper_v, 2 * _STEP_V), full_v=max(full_v, 2 * _STEP_V), knee_v=knee_v)
    return model.changed(spread=spread, ends=ends)
