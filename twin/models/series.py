"""How many cells a battery has in series, by its family and its voltage.

The count is decided by the first usable voltage alone, so it is the same however much of a log follows.
"""

import math
from typing import NamedTuple

import numpy as np

from twin.arrays import Flags, Floats
from twin.errors import PacktwinError
from twin.logs.log import Samples
from twin.models.circuit import CircuitModel
from twin.models.model import MAX_SERIES

DROPOUT_V = 0.5
"""A reading below this is a sensor that is not connected, and says nothing of the battery."""

_LOWEST_USUAL_SOC = 0.04  # below it the voltage falls so fast that a cell is seldom found there
_USUAL_OVERSHOOT = 1.01  # of a charger above the family's highest voltage
_POSSIBLE = (0.75, 1.05)  # factors on the family's range, beyond which no BMS lets a cell go
_SUM_TOLERANCE = 0.02  # between the cells' sensors and the battery's
_FITTING_SHARE = 0.1  # of a log's voltages. The rest may be a sensor's faults
_GIVE_SERIES = "--series (series in info and in Python)"


class Count(NamedTuple):
    """A number of cells in series, and a sentence that says how it was found."""

    series: int
    reason: str


def first_usable(samples: Samples) -> int | None:
    """The first row whose voltage can tell the battery's size."""
    usable = _usable(samples.voltage_v)
    return int(usable.argmax()) if usable.any() else None


def count_series(family: CircuitModel, sample: Samples, earlier: int | None) -> Count:
    """The count by one sample's cell voltages, else the `earlier` one if it still fits, else the only one that does.

    Raises PacktwinError if several fit, or none.
    """
    voltage_v = sample.voltage_v.item()
    possible = _counts(voltage_v, *_possible_v(family))
    if (count := count_cells(sample)) and count.series in possible:
        return count
    if earlier is not None and earlier in possible:
        return kept(earlier)
    counts = _candidates(family, voltage_v, sample.current_a.item())
    if len(counts) == 1:
        found = f"{voltage_v:.4g} V is taken for {counts[0]} in series, the only number of {family.family} cells"
        return Count(counts[0], f"{found} that it fits. If that is wrong, give {_GIVE_SERIES}.")
    if counts:
        raise PacktwinError(
            f"{voltage_v:.4g} V could be {_listed(counts)} {family.family} cells in series. "
            f"Say which with {_GIVE_SERIES}."
        )
    raise PacktwinError(
        f"{voltage_v:.4g} V fits no number of {family.family} cells in series, as {_range_of_one(family)}. "
        f"Check --model and the voltage's unit, or give {_GIVE_SERIES}."
    )


def count_cells(sample: Samples) -> Count | None:
    """The number of one sample's cell voltages, unless they are too few to add up to the battery's voltage."""
    if sample.cell_voltages_v is None or not 1 <= (cells := sample.cell_voltages_v.shape[1]) <= MAX_SERIES:
        return None
    measured_v = sample.cell_voltages_v[_usable(sample.cell_voltages_v)]
    if len(measured_v) and abs(sample.voltage_v.item() / measured_v.mean() - cells) > max(0.5, _SUM_TOLERANCE * cells):
        return None
    return Count(cells, f"the battery is taken to have {cells} in series, the number of its cell voltages.")


def kept(series: int) -> Count:
    """The count that a battery had before."""
    return Count(series, f"the battery keeps the {series} in series that it had. To change that, give {_GIVE_SERIES}.")


def check_series(family: CircuitModel, samples: Samples) -> None:
    """Raises PacktwinError if hardly any of the usable voltages fit the number in series that a family was given."""
    usable = _usable(samples.voltage_v)
    voltage_v, (lowest_v, highest_v) = samples.voltage_v[usable], _possible_v(family)
    cell_v = voltage_v / family.series
    if len(cell_v) == 0 or ((lowest_v <= cell_v) & (cell_v <= highest_v)).mean() > _FITTING_SHARE:
        return
    usual_v = float(np.median(voltage_v))
    counts = _candidates(family, usual_v, 0.0)
    raise PacktwinError(
        f"{usual_v:.4g} V does not fit {family.series} in series, as {_range_of_one(family)}. "
        f"It fits {_listed(counts) if counts else 'no number of them'}. Check --model and {_GIVE_SERIES}."
    )


def _usable(voltage_v: Floats) -> Flags:
    return np.isfinite(voltage_v) & (voltage_v >= DROPOUT_V)


def _candidates(family: CircuitModel, voltage_v: float, current_a: float) -> range:
    """The counts at which the cells would have a usual voltage or, if there are none, a possible one."""
    lowest_v, highest_v = family.voltage_range_v
    row = family.room_row
    ocv_v, resistance = family.ocv_v[row % len(family.ocv_v)], family.resistance_ohm_ah
    resting_v = float(np.interp(_LOWEST_USUAL_SOC, np.linspace(0.0, 1.0, len(ocv_v)), ocv_v))
    c_rate = -current_a / family.capacity_ah if current_a < 0 else 0.0
    sag_v = c_rate * float(np.median(resistance[:, row % resistance.shape[1]].sum(axis=0)))
    usual = _counts(voltage_v, max(resting_v - sag_v, lowest_v), highest_v * _USUAL_OVERSHOOT)
    return usual or _counts(voltage_v, *_possible_v(family))


def _possible_v(family: CircuitModel) -> tuple[float, float]:
    return _POSSIBLE[0] * family.voltage_range_v[0], _POSSIBLE[1] * family.voltage_range_v[1]


def _counts(voltage_v: float, lowest_v: float, highest_v: float) -> range:
    most = min(voltage_v / max(lowest_v, DROPOUT_V), MAX_SERIES)
    return range(math.ceil(voltage_v / max(highest_v, DROPOUT_V)), math.floor(most) + 1)


def _listed(counts: range) -> str:
    if len(counts) > 4:
        return f"{counts[0]} to {counts[-1]}"
    *others, last = map(str, counts)
    return f"{', '.join(others)} or {last}" if others else last


def _range_of_one(family: CircuitModel) -> str:
    return f"one {family.family} cell works from {family.voltage_range_v[0]:g} to {family.voltage_range_v[1]:g} V"
