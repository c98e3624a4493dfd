"""From a history to a battery's own model, if that predicts the battery better than the model in use."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from estimator.filters.circuit.filter import Correction
from estimator.learning.interpolation import hat_basis
from estimator.learning.online.history import HYSTERESIS_RATES
from estimator.learning.online.one_thread import one_thread
from estimator.learning.online.request import Refit, Request
from estimator.learning.online.smoothing import Labels, smooth
from estimator.learning.online.tables import GRID, OCV_KNOTS, slope_of, smooth_covariance
from twin.arrays import Floats
from twin.models.circuit import CircuitModel, Spread
from twin.models.equations import HYSTERESIS, OCV, RESISTANCE

LEAST_SPAN = 0.2  # of the SoC. Less shows nothing of the curve's shape
_LEAST_ROWS, _SHORT_ROWS = 30, 64  # the fewest rows with a voltage that teach, and that make a long history
_STEADY_SHARE = 0.95  # of the charge at one current, which cannot tell the resistance from the curve
_SAME_CURRENT = 0.2  # currents within this share of each other are one
_BLOCK_ROWS = 8  # rows are left out in blocks, as neighbours share their errors
_CLEARLY_BETTER = 0.95  # the ratio of errors on those at which a new model is worth the change
_FULL_LEVEL_SD, _CARRIED_LEVEL_SD = 0.004, 0.008  # with a full charge among the recent rows, and from an older one
_SHIFT_SD, _LEVEL_V, _DETAIL = 0.004, 0.002, 0.004  # the least that a learned curve may be off by
_SHIFT_SOC, _LEVEL_SOC = 0.2, 0.5  # the correlation lengths of the first two
_NOISE_WIDTH, _NOISE_PRIOR_ROWS = 0.05, 0.1  # of SoC, over which residuals are averaged; and the weight of the usual
_SD_OVER_MEAN_SIZE = 1.25  # of a normal distribution
_NOISE_MARGIN, _LEAST_NOISE_V = 1.3, 0.003  # the residuals of a fit understate its errors on new rows
_RESISTANCE_SD, _HYSTERESIS_SD = 0.15, 0.2  # how far the learned ones may be off, as shares
_UNSEEN_SOC = 0.15  # this far from any label, the curve is no better known than the family's
_SIBLING_HEALTH_SD = 0.04  # the least, as a share: a saved model may be used for another battery of the type


@dataclass(frozen=True)
class CommonError:
    """How far all the labels may be off together: by `level_sd` at `pivot`, and by `scale_sd` of the way from there."""

    pivot: float
    level_sd: float
    scale_sd: float

    def covariance(self, soc: Floats) -> Floats:
        """Of the labels at these states of charge, from 0 to 1."""
        return self.level_sd**2 + self.scale_sd**2 * np.outer(soc - self.pivot, soc - self.pivot)


@one_thread()
def run_refit(request: Request) -> Refit:
    """Label a history and fit it. It is a pure function, so a node can run it in another process."""
    recent = request.recent
    if not is_informative(request):
        return Refit(request.first_row)
    try:
        labels = smooth(request.family, recent, request.rare)
        better = _predicts_better(labels, request.model)
        common = common_error_of(labels, request)
        model = model_of(labels, common) if better else None
    except ValueError:  # which LinAlgError and PacktwinError are too
        return Refit(request.first_row)  # readings so wild that nothing fits them
    correction = Correction(
        soc=float(labels.soc[-1] - recent["soc"][-1]),
        soc_sd=math.sqrt(max(labels.soc_sd[-1] ** 2 - labels.level_sd**2, _SHIFT_SD**2)),
        fade=float(labels.fade[-1] / recent["fade"][-1]),
        offset=labels.offset,
        offset_sd=labels.offset_sd,
        pivot=common.pivot,
        level_sd=common.level_sd,
        scale_sd=common.scale_sd,
        anchored=request.full_seen,
    )
    return Refit(request.first_row, labels.soc, labels.fade, correction, model)


def is_informative(request: Request) -> bool:
    """Whether the history spans enough charge, at more than one current."""
    rows = np.concatenate([request.rare, request.recent])
    rows = rows[rows["readings"] > 0]
    if np.count_nonzero(request.recent["readings"]) < _LEAST_ROWS:
        return False
    counted = np.cumsum(request.recent["charge"])
    if min(np.ptp(rows["soc"]), np.ptp(counted)) < LEAST_SPAN:
        return False
    c_rate, charge = rows["terms"][:, 0], np.abs(rows["charge"])
    usual = c_rate[np.argsort(c_rate)][np.searchsorted(np.cumsum(charge[np.argsort(c_rate)]), charge.sum() / 2)]
    return bool(charge[np.abs(c_rate - usual) <= _SAME_CURRENT * abs(usual)].sum() < _STEADY_SHARE * charge.sum())


def common_error_of(labels: Labels, request: Request) -> CommonError:
    """Only an end makes the level surer than the family's curve is, however well the labels agree with each other."""
    spread = request.family.spread
    assert spread
    if request.full_seen:
        pivot, least = 1.0, _FULL_LEVEL_SD if (request.recent["end_soc"] > 0.5).any() else _CARRIED_LEVEL_SD
    elif request.empty_sd:
        pivot, least = request.empty_soc, request.empty_sd
    else:
        even = labels.shares @ hat_basis(labels.surface, spread.shift_soc) / labels.shares.sum()
        pivot, least = float(even @ spread.shift_soc), math.sqrt(even @ spread.shift_covariance @ even)
    return CommonError(pivot, max(labels.level_sd, least), labels.scale_sd)


def spread_of(family: CircuitModel, common: CommonError, seen: tuple[float, float], health: float) -> Spread:
    """What is still unknown of a battery whose tables were fitted to labels between these states of charge.

    Args:
        family: The model that the battery started from.
        common: The error that all the labels share.
        seen: The lowest and highest label, from 0 to 1.
        health: The battery's capacity over the rated one.
    """
    spread = family.spread
    assert spread
    knots = spread.shift_soc
    unseen = np.clip(np.maximum(seen[0] - knots, knots - seen[1]) / _UNSEEN_SOC, 0.0, 1.0)
    own = np.hypot(_SHIFT_SD, unseen * np.sqrt(spread.shift_covariance.diagonal()))
    level_v = np.minimum(np.sqrt(spread.level_covariance_v2.diagonal()), _LEVEL_V)
    return spread.changed(
        shift_covariance=(common.covariance(knots) + smooth_covariance(knots, own, _SHIFT_SOC)).round(10),
        level_covariance_v2=smooth_covariance(spread.level_soc, level_v, _LEVEL_SOC).round(12),
        detail=min(spread.detail, _DETAIL),
        hysteresis=_HYSTERESIS_SD,
        resistance=_RESISTANCE_SD,
        slow_resistance=2.0 * _RESISTANCE_SD,
        health=round(health, 4),
        health_sd=round(max(common.scale_sd, _SIBLING_HEALTH_SD) * health, 4),
        learned_soc=(round(seen[0], 3), round(seen[1], 3)),
    )


def model_of(labels: Labels, common: CommonError) -> CircuitModel:
    """The tables that fit the labels, with the noise that is left and the error of the labels themselves."""
    tables, rows, family = labels.tables, labels.rows, labels.tables.family
    design = tables.design(rows, labels.surface, labels.rate, labels.per_k)
    unknowns, precision = tables.solve(design, labels.weights, rows["voltage_v"])
    residuals_v, grid = rows["voltage_v"] - design @ unknowns, GRID[::5]
    near = np.exp(-0.5 * ((grid[:, None] - labels.surface) / _NOISE_WIDTH) ** 2) * labels.shares
    usual_v = np.median(np.abs(residuals_v))
    sizes_v = near @ np.abs(residuals_v) + _NOISE_PRIOR_ROWS * usual_v
    left_v = _SD_OVER_MEAN_SIZE * sizes_v / (near.sum(axis=1) + _NOISE_PRIOR_ROWS)
    unsure_v = np.interp(grid, OCV_KNOTS, np.sqrt(linalg.inv(precision).diagonal()[tables.ocv]))
    unsure_v = np.minimum(unsure_v, np.interp(grid, GRID, family.circuit.tables[0, :, 0]))
    seen = np.clip([labels.surface.min(), labels.surface.max()], 0.0, 1.0).tolist()
    return family.changed(
        **tables.fields(unknowns, labels.per_k),
        hysteresis_rate=HYSTERESIS_RATES[labels.rate],
        noise_v=np.maximum(np.hypot(_NOISE_MARGIN * left_v, unsure_v), _LEAST_NOISE_V).round(5)[None],
        spread=spread_of(family, common, (seen[0], seen[1]), 1.0 / float(labels.fade[-1])),
        ends=family.settled_ends,
    )


def _predicts_better(labels: Labels, old: CircuitModel) -> bool:
    """On every third block of the newest rows, left out of a trial fit. The old model may adapt its level and gain."""
    rows, tables, place = labels.rows, labels.tables, np.arange(len(labels.rows))
    newest = place >= (labels.rare_rows + len(rows)) // 2
    # In a short history the last block is new ground, where no model can do better than the family.
    first_block = int(len(rows) < _SHORT_ROWS)
    tried = newest & ((len(rows) - 1 - place) // _BLOCK_ROWS % 3 == first_block)
    design = tables.design(rows, labels.surface, labels.rate, labels.per_k)
    new_v = design @ tables.solve(design, labels.weights * ~tried, rows["voltage_v"])[0]

    heat = hat_basis(rows["temperature_c"], old.temperatures_c).T
    columns = np.rint(labels.surface.clip(0.0, 1.0) * (len(GRID) - 1)).astype(int)
    values = np.einsum("tr,trq->rq", heat, old.circuit.tables[:, columns])
    rate = int(np.abs(np.log(np.divide(HYSTERESIS_RATES, old.hysteresis_rate + 1e-9))).argmin())
    rest_v = np.einsum("tr,tr->r", heat, [np.interp(labels.surface, GRID, row) for row in old.circuit.tables[..., OCV]])
    rest_v += values[:, HYSTERESIS] * rows["hysteresis"][:, rate]
    free = np.column_stack([np.ones(len(rows)), np.sum(values[:, RESISTANCE:] * rows["terms"], axis=1)])
    root = np.sqrt(labels.weights * (newest & ~tried))
    old_v = rest_v + free @ np.linalg.lstsq(root[:, None] * free, root * (rows["voltage_v"] - rest_v))[0]

    slope = slope_of(np.interp(OCV_KNOTS, GRID, old.circuit.tables[0, :, OCV]), labels.surface)
    weights = labels.shares * tried / np.hypot(_LEAST_NOISE_V, _DETAIL * slope)  # or a knee would decide alone
    new_error, old_error = (weights @ np.abs(rows["voltage_v"] - volts) for volts in (new_v, old_v))
    return bool(new_error < _CLEARLY_BETTER * old_error)
