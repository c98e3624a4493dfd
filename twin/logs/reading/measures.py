"""From loaded columns to one series for each quantity: units, means of thermometers, strings of cells."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from twin.arrays import Flags, Floats
from twin.logs.reading import units, vocabulary
from twin.logs.reading.choices import Doubt, Note, UnsettledError, listed
from twin.logs.reading.loading import Column, check_unit
from twin.logs.reading.quantities import AIR, CELLS, SOC, SPEED, TEMPERATURE, VOLTAGE, Fit, LogQuantity
from twin.logs.reading.selection import NAMED, ambiguous
from twin.logs.reading.units import Unit

# No battery is above 2 kV, no cell above 100 V, and none works at 200 °C. A reference may overshoot 1 a little.
_OTHER_UNIT_ABOVE = {
    VOLTAGE: (2000.0, units.VOLTAGE["mv"]),
    CELLS: (100.0, units.VOLTAGE["mv"]),
    TEMPERATURE: (200.0, units.TEMPERATURE["k"]),
    AIR: (200.0, units.TEMPERATURE["k"]),
    SOC: (1.5, units.SHARE["percent"]),
}
_WORKING_RANGE_C = (-60.0, 150.0)
_UNCONNECTED_C = (0.0, -40.0)
_MOST_WHOLE_VOLTS = 1000.0
_CELL_SUM_TOLERANCE = 0.05
# Not tenths of a volt: the cells may be those of one module in ten.
_VOLTAGE_UNITS = (units.VOLTAGE["v"], Unit("0.01 V", 0.01), units.VOLTAGE["mv"])
_SOC_OVERSHOOT = 0.1  # how far past empty or full a reference may run
_SOC_SIZE_QUANTILE = 0.9  # which tells per cent from a fraction
_LEAST_CELL_V = 0.1


@dataclass(frozen=True, eq=False)
class Measure:
    """A quantity's values in packtwin's unit, the columns that they came from, and those in words.

    `source` is empty for a column that has packtwin's own name and unit. `assumed` says that nothing has yet
    shown its unit.
    """

    values: Floats
    columns: Sequence[Column]
    source: str
    assumed: bool = False
    epoch_s: float | None = None
    """Of a time that was counted from its first date: that date as Unix time, or NaN if it is ambiguous."""

    @property
    def name(self) -> str:
        return self.columns[0].name

    @property
    def rank(self) -> int:
        return self.columns[0].rank

    @property
    def words(self) -> frozenset[str]:
        return frozenset(self.columns[0].heading.words)

    @property
    def lost(self) -> Flags:
        """The rows in which a cell holds something that is not a number, such as "unavailable"."""
        lost = np.zeros(len(self.values), dtype=bool)
        lost[self.columns[0].unreadable] = True
        return lost

    def read_as(self, unit: Unit, reason: str) -> "Measure":
        """The measure in the unit that the evidence has shown, in place of the one that was assumed."""
        if not self.assumed:
            return self
        values = self.values if unit.is_own else np.round(unit.to_own(self.values), 12)
        return Measure(
            values, self.columns, re.sub(r"\(taken as \w+\)", lambda _: f"({unit.symbol}, {reason})", self.source)
        )


def measure(quantity: LogQuantity, column: Column) -> Measure:
    """One column in packtwin's unit. Where no unit is stated, the size of the values decides, and `source` says so."""
    unit, how = column.unit, ""
    if unit is None:
        unit, how = _likely_unit(quantity, column), "taken as "
    # Rounding takes off the binary dust of the conversion: 3327.1 mV becomes 3.3271 V.
    values = column.values if unit.is_own else np.round(unit.to_own(column.values), 12)
    if unit.is_own and quantity.fit(column.heading) == Fit.OWN:
        return Measure(values, [column], "")
    return Measure(values, [column], f"{column.name} ({how}{unit.symbol})", bool(how) and unit.is_own)


def only_measure(quantity: LogQuantity, columns: Sequence[Column]) -> Measure:
    """The one series of a quantity. Columns with an equal claim must agree, unless all but one are empty."""
    columns = [column for column in columns if not column.is_empty] or columns[:1]
    check_unit(columns[0], quantity)
    found = with_directions_joined([measure(quantity, column) for column in columns])
    if not are_alike(found):
        raise ambiguous(quantity, [column.heading for column in columns])
    return found[0]


def are_alike(found: Sequence[Measure]) -> bool:
    first, *others = found
    return all(np.allclose(first.values, other.values, rtol=1e-3, atol=1e-3, equal_nan=True) for other in others)


def with_directions_joined(flows: Sequence[Measure]) -> list[Measure]:
    """Currents or powers, with their difference in place of a column for charge and one for discharge."""
    charge = [flow for flow in flows if flow.words & vocabulary.CHARGE]
    discharge = [flow for flow in flows if flow.words & vocabulary.DISCHARGE]
    if (len(charge), len(discharge)) != (1, 1) or charge == discharge or charge[0].rank != discharge[0].rank:
        return list(flows)
    into, out = np.abs(charge[0].values), np.abs(discharge[0].values)
    net = np.where(np.isnan(into) & np.isnan(out), np.nan, np.nan_to_num(into) - np.nan_to_num(out))
    source = f"{charge[0].source} less {discharge[0].source}"
    joined = Measure(
        net, [*charge[0].columns, *discharge[0].columns], source, charge[0].assumed and discharge[0].assumed
    )
    return [joined if flow in charge else flow for flow in flows if flow not in discharge]


def checked_voltage(voltage: Measure, cells_v: float | None, unit_is_given: bool) -> Measure:
    """The voltage in the unit that the sum of its cells shows. Millivolts under a heading of volts are refused."""
    level_v, column = typical(voltage.values), voltage.columns[0]
    if cells_v and _is_near(cells_v, level_v):
        return voltage
    for unit in _VOLTAGE_UNITS:
        if cells_v and _is_near(cells_v, typical(column.values) * unit.scale):
            if column.unit is None:
                values = np.round(unit.to_own(column.values), 12)
                return Measure(values, voltage.columns, f"{column.name} ({unit.symbol}, as the cells show)")
            if not unit_is_given:
                cause = f"{column.name} would be about {level_v:.4g} V, and the cells add up to {cells_v:.4g} V."
                raise UnsettledError(cause, f"It would fit --unit voltage={unit.symbol.replace(' ', '')}.")
    may_be_counts = voltage.source and not column.heading.unit and not np.nansum(voltage.values % 1)
    if level_v > (_MOST_WHOLE_VOLTS if may_be_counts else _OTHER_UNIT_ABOVE[VOLTAGE][0]) and not unit_is_given:
        cause = f"{column.name} would be about {level_v:.0f} V."
        raise UnsettledError(cause, "Give its unit, as --unit voltage=mV, --unit voltage=0.01V or --unit voltage=V.")
    return voltage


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
    readings[(readings <= _WORKING_RANGE_C[0]) | (readings >= _WORKING_RANGE_C[1])] = np.nan  # a code for no reading
    readings[(readings == _UNCONNECTED_C[1]) & (np.fmax.reduce(readings, axis=1, keepdims=True) > -20)] = np.nan
    mean = np.round(np.nansum(readings, axis=1) / np.isfinite(readings).sum(axis=1), 6)
    return _joint(mean, working, "the mean of ")


def reference_soc(columns: Sequence[Column], named: bool, warn: Note) -> Measure | None:
    """The reference state of charge. A logger's own column counts only if it is the only one, and looks like one."""
    columns = [column for column in columns if not column.is_empty]
    if not columns:
        return None
    if named or SOC.fit(columns[0].heading) == Fit.OWN:
        return only_measure(SOC, columns)
    names = listed([column.heading.name for column in columns])
    found = measure(SOC, columns[0])
    low, high = np.nanmin(found.values), np.nanmax(found.values)
    if len(columns) > 1 or low == high or low < -_SOC_OVERSHOOT or high > 1 + _SOC_OVERSHOOT:
        reason = "there are several" if len(columns) > 1 else f"it runs from {low:.0%} to {high:.0%}"
        warn(f"took no soc_ref from {names}: {reason}. To take one, give --column soc=NAME.")
        return None
    warn(f"soc_ref is the file's own {names}, which may be an estimate. To leave it out, give --column soc=none.")
    return found


def string_of(columns: Sequence[Column]) -> Measure | None:
    """The stages of the string, in the order of their numbers."""
    columns = sorted(columns, key=lambda column: [word.zfill(9) for word in column.heading.words])
    cells = [measure(CELLS, column) for column in columns]
    if not _are_stated(columns):
        cells = [cell for cell in cells if typical(cell.values) > _LEAST_CELL_V]  # loggers list unused inputs too
    if not cells:
        return None
    found = _joint(np.column_stack([cell.values for cell in cells]), cells, "")
    return replace(found, source="") if _are_stated(columns) and not any(cell.source for cell in cells) else found


def cells_of(voltage: Measure, cells: Measure, warn: Note) -> Measure | None:
    """The cells, if they are this voltage's. Under foreign names they must add up to it."""
    if _are_stated(cells.columns):
        return cells
    if len(cells.columns) > 1 and _is_near(typical_sum(cells), typical(voltage.values)):
        return cells
    if len(cells.columns) > 1:
        advice = "To take them, give --column 'cells=NAME*'."
        warn(Doubt(f"ignored {cells.source}: they do not add up to the voltage. {advice}"))
    return None


def typical_sum(cells: Measure) -> float:
    return sum(typical(cell) for cell in cells.values.T)


def _are_stated(cells: Sequence[Column]) -> bool:
    """Whether the user, or packtwin's own names, say that these are the cells."""
    own = (column.heading.name.lower() == f"cell_{number}_v" for number, column in enumerate(cells, 1))
    return all(own) or cells[0].rank == NAMED


def _is_near(cells_v: float, voltage_v: float) -> bool:
    return abs(cells_v - voltage_v) <= _CELL_SUM_TOLERANCE * voltage_v


def _joint(values: Floats, parts: Sequence[Measure], prefix: str) -> Measure:
    sources = [part.source or part.columns[0].name for part in parts]
    source = " and ".join(sources) if len(parts) <= 2 else f"the {len(parts)} columns {sources[0]} to {sources[-1]}"
    return Measure(values, [part.columns[0] for part in parts], prefix + source)


def _likely_unit(quantity: LogQuantity, column: Column) -> Unit:
    if quantity is SPEED:
        raise UnsettledError(f"{column.name} has no unit.", "Add km/h, m/s or mph to its name.")
    limit, other = _OTHER_UNIT_ABOVE.get(quantity, (np.inf, quantity.own_unit))
    size = np.nanquantile(column.values, _SOC_SIZE_QUANTILE) if quantity is SOC else typical(column.values)
    return other if size > limit else quantity.own_unit


def typical(values: Floats) -> float:
    """The median size of the known values."""
    known = values if (finite := np.isfinite(values)).all() else values[finite]
    return float(np.median(np.abs(known[:: 1 + len(known) // 10_000]))) if len(known) else 0.0
