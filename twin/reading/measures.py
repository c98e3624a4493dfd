"""From loaded columns to one series for each quantity: units, rivals, means of thermometers, strings of cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from twin.arrays import Floats
from twin.reading import units, vocabulary
from twin.reading.choices import Note, UnsettledError, listed
from twin.reading.loading import Column, check_unit
from twin.reading.quantities import CELLS, CURRENT, SOC, SPEED, TEMPERATURE, VOLTAGE, Fit, Quantity
from twin.reading.selection import ambiguous
from twin.reading.units import Unit

# No battery is above 2 kV, no cell above 100 V, and none works at 200 °C. A reference may overshoot 1 a little.
_OTHER_UNIT_ABOVE = {
    VOLTAGE: (2000.0, units.VOLTAGE["mv"]),
    CELLS: (100.0, units.VOLTAGE["mv"]),
    TEMPERATURE: (200.0, units.TEMPERATURE["k"]),
    SOC: (1.5, units.SHARE["percent"]),
}
_WORKING_RANGE_C = (-60.0, 150.0)
_UNCONNECTED_C = (0.0, -40.0)
_CELL_SUM_TOLERANCE = 0.05


@dataclass(frozen=True)
class Measure:
    """A quantity's values in packtwin's unit, the columns that they came from, and those in words.

    `source` is empty for a column that has packtwin's own name and unit.
    """

    values: Floats
    columns: Sequence[Column]
    source: str


def measure(quantity: Quantity, column: Column) -> Measure:
    """One column in packtwin's unit. Where no unit is stated, the size of the values decides, and `source` says so."""
    unit, how = column.unit, ""
    if unit is None:
        unit, how = _likely_unit(quantity, column), "taken as "
    # Rounding takes off the binary dust of the conversion: 3327.1 mV becomes 3.3271 V.
    values = column.values if unit.is_own else np.round(unit.to_own(column.values), 12)
    if unit.is_own and quantity.fit(column.heading) == Fit.OWN:
        return Measure(values, [column], "")
    return Measure(values, [column], f"{column.name} ({how}{unit.symbol})")


def only_measure(quantity: Quantity, columns: Sequence[Column]) -> Measure:
    """The one series of a quantity. Columns with an equal claim must agree, unless all but one are empty."""
    columns = [column for column in columns if not np.isnan(column.values).all()] or columns[:1]
    if len(columns) > 1:
        columns = [column for column in columns if column.unit or not column.heading.unit] or columns
    check_unit(columns[0], quantity)
    first, *others = (measure(quantity, column) for column in columns)
    if quantity is CURRENT and (net := _net_current([first, *others])):
        return net
    if any(not np.allclose(first.values, other.values, rtol=1e-3, atol=1e-3, equal_nan=True) for other in others):
        raise ambiguous(quantity, [column.heading for column in columns])
    return first


def check_voltage(voltage: Measure) -> None:
    """Refuse millivolts under a heading that says volts."""
    if (typical := _typical(voltage.values)) > _OTHER_UNIT_ABOVE[VOLTAGE][0]:
        cause = f"{voltage.columns[0].name} would be about {typical:.0f} V."
        raise UnsettledError(cause, "Say which it is in with --unit voltage=mV or --unit voltage=V.")


def check_current(current: Measure, voltage: Measure) -> None:
    """Refuse to assume amperes where the file gives reason to doubt them."""
    column = current.columns[0]
    in_millivolts = voltage.columns[0].unit is None and _typical(voltage.columns[0].values) > _typical(voltage.values)
    if column.unit is None and (in_millivolts or _typical(current.values[current.values != 0]) > 2000):
        cause = f"{column.name} has no unit, and could be in A or in mA."
        raise UnsettledError(cause, "Say which with --unit current=A or --unit current=mA.")


def mean_temperature(columns: Sequence[Column], named: bool, warn: Note) -> Measure | None:
    """The mean of the thermometers, without those that are not connected."""
    working = []
    for found in (measure(TEMPERATURE, column) for column in columns):
        known = found.values[np.isfinite(found.values)]
        # A chamber may well be set to a steady 0 °C.
        trusted = named or TEMPERATURE.fit(found.columns[0].heading) in (Fit.OWN, Fit.LAST_RESORT)
        if not (len(known) and _WORKING_RANGE_C[0] < np.median(known) < _WORKING_RANGE_C[1]):
            warn(f"ignored {found.columns[0].name}: it holds no temperature that a battery could have.")
        elif not trusted and known[0] in _UNCONNECTED_C and (known == known[0]).all():
            warn(
                f"ignored {found.columns[0].name}: it reads {known[0]:g} throughout, as an unconnected input does. "
                "To take it, give --column temperature=NAME."
            )
        else:
            working.append(found)
    if len(working) <= 1:
        return working[0] if working else None
    readings = np.column_stack([found.values for found in working])
    with np.errstate(invalid="ignore"):
        mean = np.round(np.nansum(readings, axis=1) / np.isfinite(readings).sum(axis=1), 6)
    return _joint(mean, working, "the mean of ")


def reference_soc(columns: Sequence[Column], named: bool, warn: Note) -> Measure | None:
    """The reference state of charge. A logger's own column counts only if it has no rival and looks like one."""
    columns = [column for column in columns if not np.isnan(column.values).all()]
    if not columns:
        return None
    if named or SOC.fit(columns[0].heading) == Fit.OWN:
        return only_measure(SOC, columns)
    names = listed([column.heading.name for column in columns])
    found = measure(SOC, columns[0])
    low, high = np.nanmin(found.values), np.nanmax(found.values)
    if len(columns) > 1 or low == high or low < -0.1 or high > 1.1:
        reason = "there are several" if len(columns) > 1 else f"it runs from {low:.0%} to {high:.0%}"
        warn(f"took no soc_ref from {names}: {reason}. To take one, give --column soc=NAME.")
        return None
    warn(f"soc_ref is the file's own {names}, which may be an estimate. To leave it out, give --column soc=none.")
    return found


def cell_voltages(columns: Sequence[Column], voltage: Measure | None, named: bool, warn: Note) -> Measure | None:
    """The stages of the string, in the order of their numbers. Under foreign names they must add up to the voltage."""
    columns = sorted(columns, key=lambda column: [word.zfill(9) for word in column.heading.words])
    as_own = all(column.heading.name.lower() == f"cell_{number}_v" for number, column in enumerate(columns, 1))
    trusted = named or as_own
    cells = [measure(CELLS, column) for column in columns]
    if not trusted:
        cells = [cell for cell in cells if _typical(cell.values) > 0.1]  # loggers list unused inputs too
    if not cells:
        return None
    found = _joint(np.column_stack([cell.values for cell in cells]), cells, "")
    if as_own and not any(cell.source for cell in cells):
        return replace(found, source="")
    if trusted or voltage is None:
        return found
    if len(cells) > 1 and _adds_up(found.values, voltage.values):
        return found
    if len(cells) > 1:
        warn(f"ignored {found.source}: they do not add up to the voltage. To take them, give --column 'cells=NAME*'.")
    return None


def _adds_up(cells: Floats, voltage: Floats) -> bool:
    total = sum(_typical(cell) for cell in cells.T)
    return abs(total - _typical(voltage)) <= _CELL_SUM_TOLERANCE * _typical(voltage)


def _joint(values: Floats, parts: Sequence[Measure], prefix: str) -> Measure:
    sources = [part.source or part.columns[0].name for part in parts]
    source = " and ".join(sources) if len(parts) <= 2 else f"the {len(parts)} columns {sources[0]} to {sources[-1]}"
    return Measure(values, [part.columns[0] for part in parts], prefix + source)


def _net_current(currents: Sequence[Measure]) -> Measure | None:
    """The difference, where charge and discharge current have a column each."""
    charge, discharge = (
        [current for current in currents if words & set(current.columns[0].heading.words)]
        for words in (vocabulary.CHARGE, vocabulary.DISCHARGE)
    )
    if (len(currents), len(charge), len(discharge)) != (2, 1, 1):
        return None
    into, out = np.abs(charge[0].values), np.abs(discharge[0].values)
    net = np.where(np.isnan(into) & np.isnan(out), np.nan, np.nan_to_num(into) - np.nan_to_num(out))
    return Measure(net, [*charge[0].columns, *discharge[0].columns], f"{charge[0].source} less {discharge[0].source}")


def _likely_unit(quantity: Quantity, column: Column) -> Unit:
    if quantity is SPEED:
        raise UnsettledError(f"{column.name} has no unit.", "Add km/h, m/s or mph to its name.")
    limit, other = _OTHER_UNIT_ABOVE.get(quantity, (np.inf, quantity.own_unit))
    size = np.nanquantile(column.values, 0.9) if quantity is SOC else _typical(column.values)
    return other if size > limit else quantity.own_unit


def _typical(values: Floats) -> float:
    known = np.abs(values[np.isfinite(values)])
    return float(np.median(known[:: 1 + len(known) // 10_000])) if len(known) else 0.0
