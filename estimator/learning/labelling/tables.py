"""A battery's tables as the unknowns of a linear model of its voltage, with its family as their prior."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from estimator.learning.bounded import solve_bounded
from estimator.learning.interpolation import hat_basis
from estimator.records import Records
from twin.arrays import Floats
from twin.models.circuit import CircuitModel
from twin.models.equations import HYSTERESIS, OCV, RESISTANCE

GRID = np.linspace(0.0, 1.0, 201)
OCV_KNOTS = GRID[np.r_[0:4, 4:12:2, 12:24:4, 25:186:5, 190:196:3, 196:201]]
_HYSTERESIS_KNOTS = np.linspace(0.0, 1.0, 5)
_RESISTANCE_KNOTS = np.array([0.0, 0.15, 0.5, 0.85, 1.0])

_DETAIL_SOC, _DETAIL_V, _DETAIL_SHIFTS = 0.05, 0.006, 1.5  # the length and size of what a family's knots leave out
_BEND_SOC, _BEND_SHARE = 0.15, 0.4  # the same for the bends between its knots, as a share of its shift
_KNOT_SHIFTS, _KNOT_V2 = 0.1, 1e-8  # what each knot has of its own, which keeps the covariance invertible
_FREE_SHIFT = 0.3  # of the SoC: so wide that the family says nothing of the level and scale of anchored labels
_HYSTERESIS_V, _HYSTERESIS_SOC = 0.003, 0.6  # the least deviation of the hysteresis, and its correlation length
_LITHIUM_SPAN_V = 1.3  # the range of voltage for which the figures in volts hold. Other cells scale them
_TERM_SHARE, _SHAPE_SHARE = 0.3, 0.12  # of the whole resistance: how far one term differs, and how far over the SoC
_SHAPE_SOC = 0.3  # the correlation length of the second
_SHAPE_AT_EMPTY = 4.0  # times as much there: resistances rise towards empty, each cell its own way
_KINETIC_V_PER_OHM_AH = 0.4  # the kinetic term that gives about the voltage of a resistance at usual currents
_LEAST_OHM_AH = 1e-3  # so that a model without a resistance can learn one
_SLOPE_SOC = 0.006  # half the chord of a slope: over one step of `GRID`


def smooth_covariance(knots: Floats, deviations: Floats, length: float) -> Floats:
    """Of an error that changes over this length of SoC (Matérn 3/2).

    Args:
        knots: States of charge, from 0 to 1.
        deviations: The error's standard deviation at each, in any unit. The result is in its square.
        length: On the scale of the knots.
    """
    distance = np.sqrt(3.0) * np.abs(knots[:, None] - knots) / length
    covariance: Floats = np.outer(deviations, deviations) * (1.0 + distance) * np.exp(-distance)
    return covariance


def slope_of(ocv_v: Floats, soc: Floats) -> Floats:
    """Of a curve at `OCV_KNOTS`, as a short chord about each SoC from 0 to 1, in volts for each unit of SoC."""
    middle = soc.clip(_SLOPE_SOC, 1.0 - _SLOPE_SOC)
    rise_v = np.interp(middle + _SLOPE_SOC, OCV_KNOTS, ocv_v) - np.interp(middle - _SLOPE_SOC, OCV_KNOTS, ocv_v)
    return np.asarray(np.maximum(rise_v / (2.0 * _SLOPE_SOC), 0.0))


@dataclass(frozen=True, eq=False)
class Tables:
    """The unknowns: the OCV, the hysteresis, then each term's resistance at `temperature_c`, all at their knots."""

    family: CircuitModel
    temperature_c: float
    anchored: bool
    """Whether the labels go back to full. Then the family must not pull them."""
    ocv = slice(0, len(OCV_KNOTS))
    hysteresis = slice(ocv.stop, ocv.stop + len(_HYSTERESIS_KNOTS))
    resistance = slice(hysteresis.stop, None)

    @cached_property
    def _at_temperature(self) -> Floats:
        """The family's tables there, [SoC, quantity]."""
        rows = np.eye(len(self.family.temperatures_c))
        weights = [np.interp(self.temperature_c, self.family.temperatures_c, row) for row in rows]
        return np.tensordot(weights, self.family.circuit.tables, 1)

    @cached_property
    def mean(self) -> Floats:
        """The family's own values."""
        table = self._at_temperature
        parts = [np.interp(OCV_KNOTS, GRID, table[:, OCV]), np.interp(_HYSTERESIS_KNOTS, GRID, table[:, HYSTERESIS])]
        return np.concatenate([*parts, *(np.interp(_RESISTANCE_KNOTS, GRID, row) for row in table.T[RESISTANCE:])])

    @cached_property
    def precision(self) -> Floats:
        """The inverse of the prior's covariance."""
        spread = self.family.spread
        assert spread
        volts = np.ptp(self.family.voltage_range_v) / _LITHIUM_SPAN_V
        slope = slope_of(self.mean[self.ocv], OCV_KNOTS)
        along, up = slope[:, None] * hat_basis(OCV_KNOTS, spread.shift_soc), hat_basis(OCV_KNOTS, spread.level_soc)
        ocv = along @ spread.shift_covariance @ along.T + up @ spread.level_covariance_v2 @ up.T
        ocv += smooth_covariance(OCV_KNOTS, _BEND_SHARE * np.sqrt(ocv.diagonal()), _BEND_SOC)
        ocv += smooth_covariance(OCV_KNOTS, _DETAIL_V * volts + _DETAIL_SHIFTS * spread.detail * slope, _DETAIL_SOC)
        ocv += np.diag(_KNOT_V2 + (_KNOT_SHIFTS * spread.detail * slope) ** 2)
        if self.anchored:
            ocv += _FREE_SHIFT**2 * np.outer(slope, slope) * (1.0 + np.outer(1.0 - OCV_KNOTS, 1.0 - OCV_KNOTS))
        deviations_v = spread.hysteresis * self.mean[self.hysteresis] + _HYSTERESIS_V * volts
        hysteresis = smooth_covariance(_HYSTERESIS_KNOTS, deviations_v, _HYSTERESIS_SOC)

        values = self.mean[self.resistance].reshape(2, -1, len(_RESISTANCE_KNOTS))
        whole = values[0, :, 2].sum() + values[1, :, 2].sum() / self.family.kinetic_c_rate + _LEAST_OHM_AH
        units = whole * np.repeat([1.0, _KINETIC_V_PER_OHM_AH], values.shape[1])
        steeper = np.where(_RESISTANCE_KNOTS == 0.0, _SHAPE_AT_EMPTY, 1.0)
        shape = _TERM_SHARE**2 + smooth_covariance(_RESISTANCE_KNOTS, _SHAPE_SHARE * steeper, _SHAPE_SOC)
        resistance = np.kron(np.diag(units**2), shape) + spread.resistance**2 * np.outer(values, values)
        blocks = (linalg.inv(block) for block in (ocv, hysteresis, resistance))
        return np.asarray(linalg.block_diag(*blocks))

    def temperature_factor(self, temperature_c: Floats, per_k: float) -> Floats:
        """The factor on the resistances: the family's own, and `per_k` more in its logarithm."""
        knots = self.family.temperatures_c
        whole = self.family.circuit.tables[:, len(GRID) // 2, RESISTANCE:].sum(axis=1) + 1e-6
        whole = whole * np.exp(per_k * (knots - self.temperature_c))
        return np.asarray(np.interp(temperature_c, knots, whole) / np.interp(self.temperature_c, knots, whole))

    def design(self, rows: Records, surface: Floats, rate: int, per_k: float) -> Floats:
        """The matrix from the unknowns to the rows' voltages.

        Args:
            rows: Of a history, each with a voltage.
            surface: The surface SoC in each, from 0 to 1.
            rate: The place of the hysteresis's rate in `HYSTERESIS_RATES`.
            per_k: The change in the logarithm of resistance for each kelvin, on top of the family's.
        """
        terms = rows["terms"] * self.temperature_factor(rows["temperature_c"], per_k)[:, None]
        resistances = terms[:, :, None] * hat_basis(surface, _RESISTANCE_KNOTS)[:, None, :]
        hysteresis = rows["hysteresis"][:, rate, None] * hat_basis(surface, _HYSTERESIS_KNOTS)
        return np.hstack([hat_basis(surface.clip(0.0, 1.0), OCV_KNOTS), hysteresis, resistances.reshape(len(rows), -1)])

    def solve(self, design: Floats, weights: Floats, voltage_v: Floats) -> Floats:
        """The likeliest tables with a rising curve and no negative resistance.

        `weights` are one over the variance of each row's `voltage_v`, and `design` is of the same rows.
        """
        precision = design.T @ (weights[:, None] * design) + self.precision
        moment = design.T @ (weights * voltage_v) + self.precision @ self.mean
        rises = np.eye(len(moment))
        rises[self.ocv, self.ocv] = np.tri(len(OCV_KNOTS))
        found = solve_bounded(rises.T @ precision @ rises, rises.T @ moment, np.ones(len(moment), dtype=bool))
        return rises @ found


def surface_lead(model: CircuitModel, rows: Records) -> Floats:
    """How far the electrodes' surface is ahead of the SoC in each row."""
    lead = np.zeros(len(rows))
    for branch, lags_h in enumerate(model.circuit.surface_lag_h.T):
        lead += np.interp(rows["temperature_c"], model.temperatures_c, lags_h) * rows["terms"][:, 1 + branch]
    return lead
