"""The circuit's tables as unknowns of a penalised regression.

Each table is piecewise linear over SoC and temperature. The open-circuit voltage is a sum of non-negative rises
plus a small change with temperature. Resistances are non-negative, and are measured against an Arrhenius-like
scale, so that one penalty on roughness suits them at every temperature and fills in where there is no data.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from estimator.learning.regressors import Rows
from twin.arrays import Flags, Floats
from twin.equations import HYSTERESIS, OCV, RESISTANCE

OCV_KNOTS = np.concatenate([np.arange(0, 10), np.arange(10, 20, 2), np.arange(20, 180, 4), np.arange(180, 190, 2), np.arange(190, 201)]) / 200
SOC_KNOTS = np.array([0, 1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 28, 32, 36, 38, 39, 40]) / 40
_OCV_COLUMNS, _TABLE_COLUMNS = 201, 41

K = dict(ocv=0.003, z1=1.0, z2=1.0, t1=1.0, t2=1.0, zt=1.0, ridge=1.0, dev=0.005, hyst=0.01, dyn=0.3)


@dataclass(frozen=True, eq=False)
class Basis:
    """The unknowns: the rises of the OCV, then a table for each quantity from its change with temperature on."""

    temperatures_c: Floats
    resistance_scale: Floats
    """A typical resistance at each temperature, in ohm Ah."""
    branches: int
    kinetic_c_rate: float

    @cached_property
    def _units(self) -> Floats:
        """What an unknown of one means, for each quantity and temperature."""
        ones = np.ones_like(self.temperatures_c)
        ohmic = [K["dyn"] * self.resistance_scale] * (self.branches + 1)
        return np.array([K["dev"] * ones, K["hyst"] * ones, *ohmic, *(self.kinetic_c_rate * row for row in ohmic)])

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(OCV_KNOTS) + self._units.size * len(SOC_KNOTS)

    @property
    def bounded(self) -> Flags:
        """Which unknowns may not be negative: all but the OCV's change with temperature."""
        flags = np.ones(self.size, dtype=bool)
        flags[len(OCV_KNOTS) : len(OCV_KNOTS) + len(self.temperatures_c) * len(SOC_KNOTS)] = False
        return flags

    def normal_equations(self, rows: Rows, weights: Floats) -> tuple[Floats, Floats]:
        """The weighted Gram matrix of the rows, and their moment with the voltage."""
        root = np.sqrt(weights)
        columns, shares = self.corners(rows)
        per_table = len(self.temperatures_c) * len(SOC_KNOTS)
        ocv_columns, ocv_shares = _hats(rows.soc, OCV_KNOTS)
        indices, values = [ocv_columns], [ocv_shares]
        for table, units in enumerate(self._units):
            indices.append(len(OCV_KNOTS) + table * per_table + columns)
            values.append(shares * units[columns // len(SOC_KNOTS)] * rows.terms[:, OCV + table, None])
        entries = np.hstack(values) * root[:, None]
        starts = np.arange(len(rows) + 1) * entries.shape[1]
        design = sparse.csr_array((entries.ravel(), np.hstack(indices).ravel(), starts), (len(rows), self.size))
        gram, moment = (design.T @ design).toarray(), design.T @ (rows.voltage_v * root)
        return _to_rises(_to_rises(gram).T), _to_rises(moment)

    def corners(self, rows: Rows) -> tuple[Any, Floats]:
        """For each row, the four entries of a table around it and their weights."""
        temperature_c = np.nan_to_num(rows.temperature_c, nan=self.temperatures_c[[0, -1]].mean())
        soc_columns, soc_shares = _hats(rows.soc, SOC_KNOTS)
        heat_rows, heat_shares = _hats(temperature_c, self.temperatures_c)
        columns = heat_rows[:, :, None] * len(SOC_KNOTS) + soc_columns[:, None, :]
        return columns.reshape(-1, 4), (heat_shares[:, :, None] * soc_shares[:, None, :]).reshape(-1, 4)

    def roughness(self) -> Floats:
        """The penalty on one table."""
        along_soc, along_heat = _differences(SOC_KNOTS / 0.1), _differences(self.temperatures_c / 10.0)
        ends = 1 / (1 + 30 * np.exp(-np.minimum(SOC_KNOTS, 1 - SOC_KNOTS) / 0.05))
        along_soc = _differences(SOC_KNOTS / 0.1, ends)
        weights = {(0, 0): 0.01 * K["ridge"], (0, 1): 0.5 * K["z1"], (0, 2): 1.0 * K["z2"], (1, 0): 0.3 * K["t1"], (2, 0): 0.5 * K["t2"], (1, 1): 2.0 * K["zt"]}
        return np.sum([weight * np.kron(along_heat[i], along_soc[j]) for (i, j), weight in weights.items()], axis=0)

    def penalty(self) -> Floats:
        """The penalty on all the unknowns, at a smoothing of one."""
        # The OCV bends far more near empty and full than between.
        ends = 1 / (1 + 1e4 * np.exp(-np.minimum(OCV_KNOTS, 1 - OCV_KNOTS) / 0.015))
        bending = _differences(OCV_KNOTS / 0.1, ends)[2] / (10 * K["ocv"]) ** 2 + 1e-6 * np.eye(len(OCV_KNOTS))
        table = self.roughness()
        heat = table + np.eye(len(table)) * 0.05
        return linalg.block_diag(_to_rises(_to_rises(bending).T), heat, *[table] * (len(self._units) - 1))

    def tables(self, solution: Floats) -> dict[str, Any]:
        """The unknowns as fields of a circuit model."""
        coarse = solution[len(OCV_KNOTS) :].reshape(*self._units.shape, -1) * self._units[:, :, None]
        ocv_v = on_grid(np.cumsum(solution[: len(OCV_KNOTS)]), OCV_KNOTS, _OCV_COLUMNS)
        ocv_v = np.maximum.accumulate(np.maximum(ocv_v + on_grid(coarse[0], SOC_KNOTS, _OCV_COLUMNS), 0.0), axis=1)
        tables = on_grid(coarse, SOC_KNOTS, _TABLE_COLUMNS).round(6)
        ohmic, kinetic = np.split(tables[RESISTANCE - OCV :], 2)
        return {
            "temperatures_c": self.temperatures_c,
            "ocv_v": ocv_v.round(5),
            "hysteresis_v": tables[HYSTERESIS - OCV],
            "resistance_ohm_ah": ohmic,
            "kinetic_v": kinetic,
        }


def on_grid(values: Floats, knots: Floats, columns: int = _TABLE_COLUMNS) -> Floats:
    """Interpolate the last axis from knots of SoC to even steps."""
    return np.apply_along_axis(lambda row: np.interp(np.linspace(0, 1, columns), knots, row), -1, values)


def _hats(values: Floats, knots: Floats) -> tuple[Any, Floats]:
    """The two knots around each value, and their weights."""
    position = np.interp(values, knots, np.arange(len(knots)))
    left = np.minimum(position.astype(np.int64), max(len(knots) - 2, 0))
    right = position - left
    return np.column_stack([left, np.minimum(left + 1, len(knots) - 1)]), np.column_stack([1 - right, right])


def _differences(knots: Floats, stiffness: Floats | None = None) -> list[Floats]:
    """Matrices whose quadratic forms integrate the square of a function, of its slope and of its curvature."""
    if len(knots) == 1:
        return [np.ones((1, 1)), np.zeros((1, 1)), np.zeros((1, 1))]
    stiffness = np.ones_like(knots) if stiffness is None else stiffness
    gaps, widths = np.diff(knots), np.gradient(knots)
    slope = np.diff(np.eye(len(knots)), axis=0) / gaps[:, None]
    curvature = np.diff(slope, axis=0) / widths[1:-1, None]
    return [
        np.diag(widths),
        slope.T * (gaps * (stiffness[1:] + stiffness[:-1]) / 2) @ slope,
        curvature.T * (widths * stiffness)[1:-1] @ curvature,
    ]


def _to_rises(equations: Floats) -> Floats:
    """Change the first rows from the OCV at each knot to its rise there."""
    equations = np.array(equations, order="C")
    equations[: len(OCV_KNOTS)] = np.cumsum(equations[len(OCV_KNOTS) - 1 :: -1], axis=0)[::-1]
    return equations
