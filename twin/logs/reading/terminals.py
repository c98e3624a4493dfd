"""A battery's current and voltage, out of all the columns that could be them, in units that the file bears out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from twin.logs.reading import candidates, measures, scales, vocabulary
from twin.logs.reading.choices import Choices, Doubt, Note
from twin.logs.reading.cross_check import CrossCheck
from twin.logs.reading.evidence import STRONG_CORRELATION
from twin.logs.reading.hints import unnamed_columns
from twin.logs.reading.loading import Column, check_unit
from twin.logs.reading.measures import Measure, measure, typical
from twin.logs.reading.quantities import CELLS, COUNTER, CURRENT, POWER, SOC, VOLTAGE, Fit, LogQuantity
from twin.logs.reading.selection import NAMED, missing
from twin.logs.reading.table import Table

_LEAST_VOLTAGE_SHARE = 0.1  # of the usual voltage: a reading below it is a sensor that has dropped out


@dataclass(frozen=True)
class Terminals:
    """The current still has the file's sign. `cross_check` is that of the column that it came from."""

    time: Measure
    current: Measure
    voltage: Measure
    cells: Measure | None
    cross_check: CrossCheck


def settle_terminals(
    table: Table, time: Measure, columns: Mapping[LogQuantity, Sequence[Column]], choices: Choices, warn: Note
) -> Terminals:
    """Choose among the loaded columns. Raises UnsettledError where the file leaves a choice or a unit open."""
    cells = measures.string_of(columns[CELLS])
    voltages = _options(VOLTAGE, columns[VOLTAGE])
    if not voltages:
        if cells is None:
            raise missing(VOLTAGE, table.headings, unnamed_columns(VOLTAGE, table))
        total_v = cells.values.sum(axis=1)
        total_v[~cells.values.all(axis=1)] = np.nan  # a silent BMS reads as zeros
        voltages = [Measure(np.round(total_v, 12), cells.columns, "the sum of the cells")]
    best_named = [voltage for voltage in voltages if voltage.rank == voltages[0].rank]
    counters = [measure(COUNTER, column) for column in columns[COUNTER] if not column.is_empty]
    # A reference is no evidence: what is scored against it must not have been read with its help.
    socs = [measure(SOC, each) for each in columns[SOC] if not each.is_empty and SOC.fit(each.heading) != Fit.OWN]

    def cross_check_of(flow: Measure, voltage: Measure) -> CrossCheck:
        return CrossCheck(time, flow if quantity is CURRENT else _over_voltage(time, flow, voltage), counters, socs)

    quantity = _flow(columns)
    flows = _options(quantity, columns[quantity])
    heard = [cross_check_of(flow, voltages[0]) for flow in flows]
    if quantity is POWER:  # most powers in a file are some other device's
        answered = [each for each in heard if max(map(each.step_correlation, best_named)) > STRONG_CORRELATION]
        paired = [each for each in heard if len(each.current.columns) == 2]  # a charge and a discharge
        named = [each for each in heard if each.current.rank <= Fit.FAIR or each.current.words & vocabulary.BATTERY]
        heard = list(dict.fromkeys(named + (paired or answered)))
    if not heard:
        raise missing(CURRENT, table.headings, unnamed_columns(CURRENT, table))
    current = candidates.choose_current(quantity, time, heard, best_named, warn)
    cross_check = next(each for each in heard if each.current is current)
    check_unit(current.columns[0], quantity)

    cells_v = measures.typical_sum(cells) if cells is not None and len(cells.columns) > 1 else None
    chosen = candidates.choose_voltage(voltages, cross_check, cells_v, warn)
    check_unit(chosen.columns[0], VOLTAGE)
    voltage = measures.checked_voltage(chosen, cells_v, VOLTAGE.name in choices.units)
    if cells is not None and voltage.columns is not cells.columns:
        cells = measures.cells_of(voltage, cells, warn)
    if quantity is POWER:
        cross_check = cross_check_of(next(flow for flow in flows if flow.columns is current.columns), voltage)
    if current.rank != Fit.OWN and candidates.voltage_unresponsive(cross_check, voltage):
        cause = f"{voltage.name} does not answer the steps of {current.name}, so they may not be one battery's."
        warn(Doubt(f"{cause} Name the right ones with --column voltage=NAME and --column {quantity.name}=NAME."))
    if current.words & vocabulary.CONVERTER and not current.words & vocabulary.BATTERY:
        warn(Doubt(f"{current.name} seems to be one charger's or inverter's. Any other current is not counted."))
    powers = [measure(POWER, column) for column in columns[POWER] if quantity is CURRENT and not column.is_empty]
    time, true = scales.in_true_units(quantity, time, cross_check, voltage, powers, warn)
    is_volts = VOLTAGE.name in choices.units or voltage.columns[0].heading.unit or np.nansum(voltage.values % 1)
    if not is_volts and (np.abs(true.values) < np.abs(current.values)).any():
        warn(f"{voltage.name} was taken for volts, but may be in counts as the current is. Check --unit voltage=UNIT.")
    return Terminals(time, true, voltage, cells, cross_check)


def _flow(columns: Mapping[LogQuantity, Sequence[Column]]) -> LogQuantity:
    """The current, unless there is none or a power is named in its place."""
    currents, powers = ([column.rank for column in columns[each] if not column.is_empty] for each in (CURRENT, POWER))
    if not powers or any(column.rank == NAMED for column in columns[CURRENT]):
        return CURRENT
    return POWER if not currents or min(powers) < min(0, *currents) else CURRENT


def _options(quantity: LogQuantity, columns: Sequence[Column]) -> list[Measure]:
    """The series that could be a quantity, the best names first."""
    usable = [column for column in columns if column.rank == NAMED or not column.is_empty]
    if not usable or usable[0].rank > max(columns[0].rank, -1):  # a lesser name does not stand in for an empty column
        usable = list(columns[:1])
    # Of equal names, one with a unit of something unknown is the lesser.
    plain = {column.rank for column in usable if column.unit or not column.heading.unit}
    found = [measure(quantity, each) for each in usable if each.unit or not each.heading.unit or each.rank not in plain]
    return found if quantity is VOLTAGE else measures.with_directions_joined(found)


def _over_voltage(time: Measure, power: Measure, voltage: Measure) -> Measure:
    """The current that a power stands for. Where there is no voltage, those around it serve."""
    known = np.isfinite(time.values) & (voltage.values > _LEAST_VOLTAGE_SHARE * typical(voltage.values))
    voltage_v = voltage.values
    if known.any() and not known.all():
        order = np.argsort(time.values[known], kind="stable")
        voltage_v = np.where(
            known, voltage_v, np.interp(time.values, time.values[known][order], voltage_v[known][order])
        )
    current_a = np.where(voltage_v > 0, power.values / voltage_v, np.nan)
    return replace(power, values=current_a, source=f"{power.source or power.name} over the voltage")
