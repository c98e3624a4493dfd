"""The audit's cell: a model boiled down to one temperature and two resistances, with how wrong it may be."""

import math
from enum import IntEnum

import numpy as np

from twin.arrays import Floats
from twin.kernels import inline
from twin.models.circuit import CircuitModel
from twin.models.equations import HYSTERESIS, NOISE, OCV, RESISTANCE

GAUGE_ROWS = 101
SLOW_S = 900.0  # the one time constant that stands for all the slow branches
_QUICK_S = 100.0  # a branch that settles within one of the audit's windows counts as a plain resistance
_USUAL_C_RATE = 0.3  # at which the kinetics are taken for a resistance
_FITTED_SHIFT_SD, _FITTED_DETAIL = 0.03, 0.01  # a fitted model is often used on another make of cell
_UNSEEN_V = 0.3  # for each unit of SoC beyond the range that a model was fitted on
_UNEVEN_SHARE = 0.75  # of the errors, the part that changes along the curve: a constant one hides no fault
_LEAST_SHIFT_SD, _LEAST_LEVEL_V = 0.02, 0.007  # what boiling a model down adds to its errors, in SoC and in volts
_HYSTERESIS_ERROR = 0.5  # as a share, since the audit moves hysteresis at one rate for every cell


class GaugeColumn(IntEnum):
    """What a gauge holds for each SoC."""

    OCV_V = 0
    HYSTERESIS_V = 1
    QUICK_OHM_AH = 2
    SLOW_OHM_AH = 3
    SURFACE_LAG_H = 4
    SHIFT_SD = 5  # the curve's broad error, along the SoC
    LEVEL_SD_V = 6  # and its fine error


def gauge_of(model: CircuitModel) -> Floats:
    """A row of `GaugeColumn`s for evenly spaced states of charge."""
    circuit, spread, grid = model.circuit, model.spread, np.linspace(0.0, 1.0, GAUGE_ROWS)
    tables = circuit.tables[model.room_row, ::2]
    ohmic, kinetic_v = np.split(tables[:, RESISTANCE:], 2, axis=1)
    ohm_ah = ohmic + kinetic_v * math.asinh(_USUAL_C_RATE / circuit.kinetic_c_rate) / _USUAL_C_RATE
    slow = np.r_[False, circuit.time_constants_s > _QUICK_S]
    shift_sd, level_v, detail = np.full(len(grid), _FITTED_SHIFT_SD), np.zeros(len(grid)), _FITTED_DETAIL
    if spread:
        shift_sd = np.interp(grid, spread.shift_soc, np.sqrt(spread.shift_covariance.diagonal()))
        level_v = np.interp(grid, spread.level_soc, np.sqrt(spread.level_covariance_v2.diagonal()))
        detail = spread.detail
    else:
        unseen = np.maximum(model.soc_range[0] - grid, grid - model.soc_range[1]).clip(0.0)
        shift_sd, level_v = np.hypot(shift_sd, unseen), _UNSEEN_V * unseen
    errors_v = [level_v, tables[:, NOISE], _HYSTERESIS_ERROR * tables[:, HYSTERESIS]]
    errors_v += [detail * np.gradient(tables[:, OCV], grid), np.full(len(grid), _LEAST_LEVEL_V)]
    columns = (
        tables[:, OCV],
        tables[:, HYSTERESIS],
        ohm_ah[:, ~slow].sum(axis=1),
        ohm_ah[:, slow].sum(axis=1),
        np.full(len(grid), circuit.surface_lag_h[model.room_row].sum()),
        np.hypot(_UNEVEN_SHARE * shift_sd, _LEAST_SHIFT_SD),
        _UNEVEN_SHARE * np.linalg.norm(errors_v, axis=0),
    )
    return np.column_stack(columns).astype(np.float32)


@inline
def read(gauge: Floats, soc: float, column: int) -> float:
    """Interpolate a `GaugeColumn` at a SoC from 0 to 1. Only the open-circuit voltage carries on past those."""
    position = soc * (len(gauge) - 1)
    left = int(min(position, len(gauge) - 2.0)) if position > 0.0 else 0
    right = position - left if column == GaugeColumn.OCV_V.value else min(max(position - left, 0.0), 1.0)
    return float(gauge[left, column] + right * (gauge[left + 1, column] - gauge[left, column]))
