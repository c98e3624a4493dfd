"""The error that all the labels share, which no fit to them can see, and the spread that it leaves a model."""

import math
from dataclasses import dataclass

import numpy as np

from estimator.learning.interpolation import hat_basis
from estimator.learning.labelling.smoothing import Labels, has_been_full, knee_sd
from estimator.learning.labelling.tables import smooth_covariance
from estimator.records import Records
from twin.arrays import Floats
from twin.models.circuit import CircuitModel, Spread

_FULL_LEVEL_SD = 0.004  # with a full charge among the rows
_SHIFT_SD, _LEVEL_V, _DETAIL = 0.004, 0.002, 0.004  # the least that a learned curve may be off by
_SHIFT_SOC, _LEVEL_SOC = 0.2, 0.5  # the correlation lengths of the first two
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


def common_error_of(labels: Labels, history: Records, family: CircuitModel) -> CommonError:
    """Only an end makes the level surer than the family's curve is, however well the labels agree with each other."""
    spread, ends = family.spread, history[history["end_sd"] > 0]
    assert spread
    if has_been_full(history):
        pivot, least = 1.0, _FULL_LEVEL_SD
    elif len(ends):
        least, pivot = min(zip(np.hypot(ends["end_sd"], knee_sd(ends["end_soc"])), ends["end_soc"], strict=True))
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
