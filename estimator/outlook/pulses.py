"""How the battery answers a step in its current, measured from the last steps.

The filter fits means over windows, so one factor must serve for the first seconds and the first minutes alike. A
pulse needs the first seconds. So the voltage's changes, less those of the slow branches and the curve, are high-passed
and regressed on the model's quick terms:

    Δv = ohmic Δseries + branches Δquick + curved R[0] Δ(kinetic_c_rate asinh(c / kinetic_c_rate) - c)

The result counts for as much as it explains, as a logger whose current and voltage are of different instants would
make the resistance look small. The filter's factor has the rest.
"""

import math

from estimator.filters.circuit.voltage import lead_of
from estimator.outlook import cell as cells
from estimator.outlook.cell import BRANCHES, CURVED, OHMIC
from estimator.records import Record, Records
from twin.arrays import Floats
from twin.kernels import inline
from twin.models import equations
from twin.models.charge import soc_change
from twin.models.equations import RESISTANCE, Circuit

_PASS_S = 10.0  # the high-pass's time constant, and the longest interval that shows a step
_SMALL_V = 0.01  # a step counts by its relative error above this size, and ever less below it
_MEMORY_S, _DOUBT_S = 300.0, 2.0  # in seconds of steps: how much is kept, and what the filter's factor is worth
_STALE_SOC, _STALE_S, _STALE_K = 0.1, 86_400.0, 5.0  # each of these fades the sums by e
_UNEXPLAINED = 0.05  # at this share of the voltage's square, the regression counts for half
_RIDGE = 0.002
_LEAST_SHARE, _MOST_CURVED = 0.05, 0.9
_FOUND = 3

FIELDS = [("passed_v", "f8", 4), ("products", "f8", (4, 4)), ("stepped_s", "f8"), ("stepped_c", "f8")]


def forget(records: Records) -> None:
    """Start afresh, as with a new model."""
    records["passed_v"] = records["products"] = records["stepped_s"] = 0.0


@inline
def follow(circuit: Circuit, cell: Record, dt_s: float, measured_v: float, change: Floats) -> None:
    """Take a row's voltage, which may be NaN, with the change in the circuit's `terms` since the row before."""
    passed, quick, is_read = cell["passed_v"], cell["quick"], not math.isnan(measured_v)
    if is_read and not (cell["voltage_v"] and dt_s <= _PASS_S):
        passed[OHMIC] = passed[BRANCHES] = passed[CURVED] = passed[_FOUND] = 0.0
        cell["voltage_v"] = measured_v
        return
    place, kinetics = cells.surface(circuit, cell), RESISTANCE + len(circuit.time_constants_s) + 1
    at, series_v, branches_v, slow_v = equations.soc_at(circuit, place), 0.0, 0.0, 0.0
    moved = soc_change(cell["c_rate"], dt_s) / cell["capacity"] + cell["lag"] * lead_of(circuit, place, change)
    for term in range(kinetics - RESISTANCE):
        volts = equations.read(circuit, place, RESISTANCE + term) * change[RESISTANCE + term]
        volts += equations.read(circuit, place, kinetics + term) * change[kinetics + term]
        if term == 0:
            series_v = volts
        elif cells.is_quick(circuit, term):
            branches_v += volts
        else:
            slow_v += volts * cell["resistance"] * cell["slow"]
    slow_v += cells.rest_v(circuit, place, at) - cells.rest_v(circuit, place, at - moved)
    curved_v = circuit.kinetic_c_rate * change[kinetics] - change[RESISTANCE]
    curved_v *= equations.read(circuit, place, RESISTANCE)
    if not is_read:
        expected_v = quick[OHMIC] * series_v + quick[BRANCHES] * branches_v + quick[CURVED] * curved_v + slow_v
        cell["voltage_v"] += expected_v if cell["voltage_v"] else 0.0
        return
    kept = _PASS_S / (_PASS_S + dt_s)
    for i, volts in enumerate((series_v, branches_v, curved_v, measured_v - cell["voltage_v"] - slow_v)):
        passed[i] = kept * passed[i] + volts
    cell["voltage_v"] = measured_v
    square = (cell["resistance"] * (passed[OHMIC] + passed[BRANCHES])) ** 2
    if square > 0.25 * _SMALL_V**2:
        worth_s = dt_s * square / (square + _SMALL_V**2)
        kept, weight = 1.0 - worth_s / _MEMORY_S, worth_s / (square + _SMALL_V**2)
        cell["stepped_s"] = kept * cell["stepped_s"] + worth_s
        for i in range(4):
            for j in range(4):
                cell["products"][i, j] = kept * cell["products"][i, j] + weight * passed[i] * passed[j]


@inline
def solve(cell: Record, elapsed_s: float, moved_soc: float) -> None:
    """Set the cell's `quick` factors, so much time and SoC after they were last set."""
    warmed_k, sums, quick = abs(cell["temperature_c"] - cell["stepped_c"]), cell["products"], cell["quick"]
    kept = math.exp(-elapsed_s / _STALE_S - moved_soc / _STALE_SOC - warmed_k / _STALE_K * (warmed_k > 1.5))
    cell["stepped_s"], cell["stepped_c"] = kept * cell["stepped_s"], cell["temperature_c"]
    for i in range(4):
        for j in range(4):
            sums[i, j] *= kept
    quick[OHMIC], quick[BRANCHES], quick[CURVED] = cell["resistance"], cell["resistance"], 0.0
    both = sums[OHMIC, OHMIC] + 2.0 * sums[OHMIC, BRANCHES] + sums[BRANCHES, BRANCHES]
    if not (cell["stepped_s"] > 0.01 * _DOUBT_S and both > 0.0 and sums[OHMIC, _FOUND] + sums[BRANCHES, _FOUND] > 0.0):
        return
    common, ridge = (sums[OHMIC, _FOUND] + sums[BRANCHES, _FOUND]) / both, _RIDGE * both
    ohmic, branches = _two_factors(sums, ridge, _FOUND, common)
    by_ohmic, by_branches = _two_factors(sums, ridge, CURVED, 0.0)
    curved = sums[CURVED, _FOUND] - ohmic * sums[OHMIC, CURVED] - branches * sums[BRANCHES, CURVED]
    curved /= sums[CURVED, CURVED] + ridge - by_ohmic * sums[OHMIC, CURVED] - by_branches * sums[BRANCHES, CURVED]
    curved = min(max(curved, 0.0), _MOST_CURVED * max(ohmic, 0.0) / max(1.0 + _MOST_CURVED * by_ohmic, 0.1))
    ohmic = max(ohmic - curved * by_ohmic, _LEAST_SHARE * common, curved / _MOST_CURVED)
    found = ohmic, max(branches - curved * by_branches, 0.0), curved, -1.0
    left = 0.0
    for i in range(4):
        for j in range(4):
            left += found[i] * found[j] * sums[i, j]
    trust = (
        cell["stepped_s"] / (cell["stepped_s"] + _DOUBT_S) / (1.0 + (left / sums[_FOUND, _FOUND] / _UNEXPLAINED) ** 2)
    )
    for i in range(3 if trust > 0.0 else 0):
        quick[i] += trust * (found[i] - quick[i])


@inline
def _two_factors(sums: Floats, ridge: float, column: int, prior: float) -> tuple[float, float]:
    """The ridge regression of a column on the series term and the quick branches."""
    first, second, cross = sums[OHMIC, OHMIC] + ridge, sums[BRANCHES, BRANCHES] + ridge, sums[OHMIC, BRANCHES]
    with_first, with_second = sums[OHMIC, column] + ridge * prior, sums[BRANCHES, column] + ridge * prior
    determinant = first * second - cross * cross
    return (
        float((second * with_first - cross * with_second) / determinant),
        float((first * with_second - cross * with_first) / determinant),
    )
