"""Labels without a reference: the SoC of every row of a history, from all that came before it and after.

It is a Gauss-Newton smoother. The unknowns are each row's SoC, the sensor's offset, the capacity and the battery's
tables. Counted charge ties each row to the last, and full and empty pin the level. The voltage adds that the same
state must give the same voltage at every visit, which is what shows an offset, or a gap that was not parking.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from estimator.learning.labelling.history import HYSTERESIS_RATES
from estimator.learning.labelling.tables import OCV_KNOTS, Tables, slope_of, surface_lead
from estimator.records import Records
from twin.arrays import Flags, Floats
from twin.models.circuit import KNEE_SOC, CircuitModel

ROUNDS = 8  # of Gauss-Newton, after one that uses no voltage
_CHOOSING_ROUND = 3  # in which the rate of hysteresis is chosen
_OFFSET_SD, _PER_K_SD = 0.005, 0.012  # priors: of the offset in C, and of the log of resistance for each kelvin
_PARKING_SD, _PARKED_C_RATE = 0.002, 1e-4  # the SoC that a parked battery loses at the switch, and by standby
_USED_C_RATE, _USED_SD = 0.5, 0.3  # the deviation of the current of one that was used, and the most of its SoC
_SEEN_USED = 0.06  # a step in the filter's SoC across a gap, by which it has found that the battery was used,
_SEEN_WITHIN_ROWS = 5  # by so many rows after the gap
_FIRST_SD = 0.1  # of the filter's SoC, which only sets the first round going
_LEAST_FIRST_SHARE = 1e-3  # of such a measurement in each row, however short
_LEAST_STEP_VARIANCE = 1e-10  # of the SoC from row to row, which keeps the equations well conditioned
_TOP_QUANTILE, _SAME_TAPER_V = 0.7, 0.01  # a taper this far below that quantile of all of them was not at full
_GUESSED_CAPACITY_SD = 0.04  # a capacity less sure than this, as a share, had not been measured
_AS_SURE, _SURENESS_POWER = (
    1.3,
    4,
)  # one within this factor of the present deviation stands, and others count for little
_LASTING_SOC, _LASTING_S = 0.04, 7200.0  # the charge, and the time at rest, over which the voltage's error changes
_FIRST_NOISE_V, _LEAST_NOISE_V = 0.02, 0.002  # the noise is estimated in each round, from a family's to a sensor's
_MOST_SQUARE = 9  # of one residual in that estimate, over the last round's variance
_OVERPOTENTIAL_ERROR = 0.05  # as a share
_ROW_SD = 0.002  # of the SoC at which a row's voltage is read
_COUNT_VARIANCE_PER_S, _COUNT_SD_PER_CHARGE = 1e-10, 0.003  # the current sensor's noise, and the change of its gain
_KNEE_SD = 0.3  # how far cells differ in the charge that is left at a voltage on the knee, as a share of it
_MEASURED_EMPTY_SD = 0.025  # an empty that is this sure, with a full, measures the capacity
_FREEDOM = 4.0  # of the Student distributions that make the fit robust
_LARGEST_STEP = 0.08  # of the SoC in one round: the curve is not straight over more
_FIXED_SD = 1e-6  # of an unknown that is to stay as it is
_OFFSET, _SCALE, _PER_K, _TABLES = range(4)


@dataclass(frozen=True, eq=False)
class Labels:
    """The SoC at the end of each row, and what was found with it.

    `soc_sd` holds for the capacity as it was taken. `scale_sd` is the deviation of that, as a share.
    """

    soc: Floats
    soc_sd: Floats
    level_sd: float
    """Of the mean of the labels."""
    soc_per_charge: Floats
    scale_sd: float
    offset: float
    surface: Floats
    """The surface SoC of each row with a voltage,"""
    shares: Floats
    """and how much of an independent measurement it is."""


def knee_sd(soc: Floats) -> Floats:
    """The part of an end's error that is the same at every visit, as a SoC from 0 to 1 like `soc`."""
    return np.asarray(_KNEE_SD * soc * (soc <= KNEE_SOC))


def has_been_full(history: Records) -> bool:
    """Whether a row has ended at full."""
    return bool((history["end_soc"][history["end_sd"] > 0] > 0.5).any())


def smooth(family: CircuitModel, history: Records) -> Labels:
    """Label the rows of a history."""
    scale_sd, per_charge_now = float(history["fade_sd"][-1]), float(history["fade"][-1])
    soc_per_charge, read = (
        _soc_per_charge_in_hindsight(history, per_charge_now, scale_sd),
        np.flatnonzero(history["readings"] > 0),
    )
    rows = history[read]
    shares = np.minimum(np.abs(rows["charge"]) / _LASTING_SOC + rows["seconds"] / _LASTING_S, 1.0)
    tables = Tables(family, float(np.average(rows["temperature_c"], weights=shares)), has_been_full(history))
    lead = surface_lead(family, rows) - rows["fade"] * (rows["charge"] - rows["charge_so_far"])

    ends = _Ends(history, bool(family.settled_ends and family.settled_ends.wall))
    mean = np.r_[0.0, 1.0, 0.0, tables.mean]
    first_sd = [_OFFSET_SD, scale_sd if ends.measure_capacity else _FIXED_SD, _PER_K_SD]
    prior = linalg.block_diag(np.diag(np.power(first_sd, -2.0)), tables.precision)
    soc, found, rate, noise_v = history["soc"], mean.copy(), 1, _FIRST_NOISE_V
    gaps = _Gaps(history)
    for round_ in range(ROUNDS + 1):
        system = _System(len(history), prior, prior @ (mean - found))
        _add_counting(system, history, soc_per_charge, soc, found, gaps, round_)
        system.add_rows(ends.rows, 1.0, None, ends.soc - soc[ends.rows], ends.weights(soc, round_))
        if round_ == 0:
            share = np.minimum(np.abs(history["charge"]) + history["seconds"] / 86_400.0 + _LEAST_FIRST_SHARE, 1.0)
            system.add_rows(np.arange(len(soc)), 1.0, None, np.zeros(len(soc)), share / _FIRST_SD**2)
        else:
            surface = soc[read] + lead
            if round_ in (1, _CHOOSING_ROUND):
                rate, found[_TABLES:] = _first_tables(tables, rows, surface, shares / noise_v**2, found[_PER_K])
                system.moment = prior @ (mean - found)
            design = tables.design(rows, surface, rate, found[_PER_K])
            overpotential_v = design[:, tables.resistance] @ found[_TABLES:][tables.resistance]
            residuals_v = rows["voltage_v"] - design @ found[_TABLES:]
            # Through the knots, so that moving all labels and the curve together changes no voltage at all.
            slope = design[:, tables.ocv] @ slope_of(found[_TABLES:][tables.ocv], OCV_KNOTS)
            others_v2 = (_OVERPOTENTIAL_ERROR * overpotential_v) ** 2 + (slope * _ROW_SD) ** 2
            squares_v2 = np.minimum(residuals_v**2, _MOST_SQUARE * noise_v**2)
            noise_v = max(math.sqrt(np.average(squares_v2, weights=shares)), _LEAST_NOISE_V)
            weights = shares * _robust(residuals_v, noise_v**2 + others_v2)
            border = np.zeros((len(rows), len(found)))
            border[:, _TABLES:] = design
            border[:, _PER_K] = overpotential_v * (rows["temperature_c"] - tables.temperature_c)
            slope *= (surface > 0.0) & (surface < 1.0)
            system.add_rows(read, slope, border, residuals_v, weights)
        step, change = system.solve()
        damping = 1.0 if round_ == 0 else min(1.0, _LARGEST_STEP / max(np.abs(step).max(), 1e-9))
        soc, found = soc + damping * step, found + damping * change
        if round_ == 0:  # the capacity is settled by the ends alone, before any curve can pass for it
            mean[_SCALE], prior[_SCALE, _SCALE] = found[_SCALE], _FIXED_SD**-2

    soc_variance, level_variance = system.variances()
    deviations = np.sqrt(soc_variance), math.sqrt(level_variance)
    return Labels(soc, *deviations, soc_per_charge * found[_SCALE], scale_sd, found[_OFFSET], soc[read] + lead, shares)


def _soc_per_charge_in_hindsight(rows: Records, per_charge_now: float, sd_now: float) -> Floats:
    """A capacity that was as well known then as now was the battery's at the time. A vaguer one was a guess."""
    belief = np.minimum(_AS_SURE * sd_now / np.maximum(rows["fade_sd"], 1e-6), 1.0) ** _SURENESS_POWER
    guessed = rows["fade_sd"] > _GUESSED_CAPACITY_SD
    return np.asarray(per_charge_now + (rows["fade"] - per_charge_now) * belief * ~guessed, float)


def _robust(residuals: Floats, variances: Floats) -> Floats:
    weights: Floats = (_FREEDOM + 1.0) / (_FREEDOM * variances + residuals**2)
    return weights


def _first_tables(tables: Tables, rows: Records, surface: Floats, weights: Floats, per_k: float) -> tuple[int, Floats]:
    """The rate of hysteresis that fits best at these labels, and its tables."""
    tried = []
    for rate in range(len(HYSTERESIS_RATES)):
        design = tables.design(rows, surface, rate, per_k)
        unknowns = tables.solve(design, weights, rows["voltage_v"])
        tried.append((weights @ np.abs(rows["voltage_v"] - design @ unknowns), rate, unknowns))
    return min(tried, key=lambda one: one[0])[1:]


class _Ends:
    """The measurements of full and empty. Those on the knee share an error, so together they count as one."""

    def __init__(self, history: Records, steep_at_full: bool) -> None:
        seen, full = history["end_sd"] > 0, history["end_soc"] > 0.5
        tapered = seen & full & (history["charge"] > 0) & (history["readings"] > 0)
        if (
            tapered.any() and not steep_at_full
        ):  # a charge that later went higher has shown that a lower one was not full
            top_v = np.quantile(history["voltage_v"][tapered], _TOP_QUANTILE)
            seen &= ~(tapered & (history["voltage_v"] < top_v - _SAME_TAPER_V))
        self.rows = np.flatnonzero(seen)
        self.soc = history["end_soc"][self.rows]
        low = self.soc <= KNEE_SOC
        common = knee_sd(self.soc)
        own = history["end_sd"][self.rows]
        self._variances = own**2 + common**2 * low.sum()
        self.measure_capacity = bool((self.soc > 0.5).any() and (np.hypot(own, common)[low] < _MEASURED_EMPTY_SD).any())

    def weights(self, soc: Floats, round_: int) -> Floats:
        return _robust((self.soc - soc[self.rows]) * (round_ > 1), self._variances)


class _Gaps:
    """The variance of the step across each long gap: small while it looks like parking, and large once it does not."""

    def __init__(self, history: Records) -> None:
        self.rows = np.flatnonzero(history["gap_s"][1:]) + 1
        gap_s, charge = history["gap_s"][self.rows], np.cumsum(history["charge"] * history["fade"])
        self._parked: Floats = _PARKING_SD**2 + (_PARKED_C_RATE * gap_s / 3600.0) ** 2
        self._used: Floats = np.minimum(_USED_C_RATE * np.abs(gap_s) / 3600.0, _USED_SD) ** 2
        later, uncounted = np.minimum(self.rows + _SEEN_WITHIN_ROWS, len(history) - 1), history["soc"] - charge
        self._free: Flags = (gap_s < 0) | (np.abs(uncounted[later] - uncounted[self.rows - 1]) > _SEEN_USED)
        self._wrong: Flags = gap_s < 0

    def variances(self, steps: Floats, round_: int) -> Floats:
        if round_ <= 1:
            return np.where(self._free, self._used, self._parked)
        return np.where(self._wrong, self._used, np.minimum(self._parked + steps**2, self._used + self._parked))


def _add_counting(
    system: "_System", history: Records, soc_per_charge: Floats, soc: Floats, found: Floats, gaps: _Gaps, round_: int
) -> None:
    counted = soc_per_charge * (history["charge"] - found[_OFFSET] * history["offset_h"])
    residuals = found[_SCALE] * counted[1:] - np.diff(soc)
    zero_s = history["seconds"] - 3600.0 * history["offset_h"]
    variances = _COUNT_VARIANCE_PER_S * (history["seconds"] + np.abs(zero_s)) + history["uncounted"]
    variances += _LEAST_STEP_VARIANCE + _COUNT_SD_PER_CHARGE**2 * np.abs(history["charge"])
    variances[gaps.rows] += gaps.variances(residuals[gaps.rows - 1], round_)
    border = np.zeros((len(residuals), _PER_K))
    border[:, _OFFSET], border[:, _SCALE] = (found[_SCALE] * soc_per_charge * history["offset_h"])[1:], -counted[1:]
    system.add_steps(border, residuals, 1.0 / variances[1:])


class _System:
    """Normal equations that are tridiagonal in the rows' SoCs, with a dense border for all else."""

    def __init__(self, rows: int, precision: Floats, moment: Floats) -> None:
        self._band, self._own = np.zeros((2, rows)), np.zeros(rows)
        self._cross, self._corner = np.zeros((rows, len(moment))), precision.copy()
        self.moment, self._moment = moment, np.zeros(len(moment))

    def add_rows(
        self, rows: np.ndarray, slopes: Floats | float, border: Floats | None, residuals: Floats, weights: Floats
    ) -> None:
        """Measurements of single rows, at most one of each."""
        self._band[1, rows] += weights * slopes**2
        self._own[rows] += weights * slopes * residuals
        if border is not None:
            self._cross[rows] += (weights * slopes)[:, None] * border
            self.add_border(border, residuals, weights)

    def add_steps(self, border: Floats, residuals: Floats, weights: Floats) -> None:
        """Measurements of the step from each row to the next."""
        self._band[0, 1:] -= weights
        for rows, sign in ((slice(1, None), 1.0), (slice(0, -1), -1.0)):
            self._band[1, rows] += weights
            self._own[rows] += sign * weights * residuals
            self._cross[rows, : border.shape[1]] += sign * weights[:, None] * border
        self.add_border(border, residuals, weights)

    def add_border(self, border: Floats, residuals: Floats, weights: Floats) -> None:
        """Measurements of the first unknowns of the border alone."""
        part = slice(0, border.shape[1])
        self._corner[part, part] += border.T @ (weights[:, None] * border)
        self._moment[part] += border.T @ (weights * residuals)

    def solve(self) -> tuple[Floats, Floats]:
        """The change of the SoCs, and of the border."""
        self._band[1] += 1.0 / len(self._own)  # a SoC is between 0 and 1, whatever else is unknown
        self._factor = linalg.cholesky_banded(self._band)
        self._through = linalg.cho_solve_banded((self._factor, False), np.column_stack([self._own, self._cross]))
        self._schur = linalg.cho_factor(self._corner - self._cross.T @ self._through[:, 1:])
        change = linalg.cho_solve(self._schur, self.moment + self._moment - self._cross.T @ self._through[:, 0])
        return self._through[:, 0] - self._through[:, 1:] @ change, change

    def variances(self) -> tuple[Floats, float]:
        """After `solve`: of each SoC and of their mean."""
        above, diagonal = self._factor.tolist()
        own = [diagonal[-1] ** -2]
        for row in range(len(diagonal) - 2, -1, -1):
            own.append((1.0 + above[row + 1] ** 2 * own[-1]) / diagonal[row] ** 2)
        covariance, through = linalg.cho_solve(self._schur, np.eye(len(self.moment))), self._through[:, 1:]
        even = np.full(len(own), 1.0 / len(own))
        level = even @ linalg.cho_solve_banded((self._factor, False), even) + even @ through @ covariance @ (
            even @ through
        )
        return np.array(own[::-1]) + np.sum(through @ covariance * through, axis=1), float(level)
