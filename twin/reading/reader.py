"""Read a log, or any table of measurements, from a file in whatever form it was exported.

The steps: find the table (`formats`), choose columns by their names (`selection`), load them (`loading`), bring
them to packtwin's units (`times`, `measures`), keep the usable rows (`rows`), and settle the current's sign (`sign`).
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from twin.arguments import as_path, check_type
from twin.arrays import Floats, Integers
from twin.errors import PacktwinError
from twin.log import Log
from twin.progress import Progress, silent
from twin.reading import measures, sign
from twin.reading.choices import (
    Choices,
    CurrentSign,
    DateOrder,
    DecimalMark,
    Note,
    TimeBackwards,
    UnsettledError,
    counted,
    listed,
    printable,
)
from twin.reading.formats import open_table
from twin.reading.loading import Column, load, number_column
from twin.reading.measures import Measure
from twin.reading.quantities import (
    CELLS,
    CURRENT,
    MODE,
    POWER,
    SOC,
    SPEED,
    TEMPERATURE,
    TIME,
    VOLTAGE,
    Fit,
    Quantity,
    quantity_named,
)
from twin.reading.rows import select_rows
from twin.reading.selection import Search, candidates, missing, ranked
from twin.reading.table import Table
from twin.reading.times import TimeColumns

_logger = logging.getLogger("packtwin")

# Battery Data Format defines the sign as packtwin does. Its "Current / A" is told from others' by its time column.
_BDF_TIMES = {"test_time_second", "test_time_millisecond", "unix_time_second", "test time / s", "unix time / s"}


def read_log(
    path: Path | str,
    *,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    current_sign: CurrentSign | None = None,
    decimal: DecimalMark | None = None,
    date_order: DateOrder | None = None,
    time_backwards: TimeBackwards | None = None,
    table: str | None = None,
    note: Note | None = None,
    progress: Progress = silent,
) -> Log:
    """Read a battery's measurements from CSV or other text, JSON Lines, a workbook or a MATLAB file.

    The options settle what a file leaves open, as the flags of the same names do: for example
    `columns={"current": "I_pack"}` and `units={"current": "mA"}`. `note` is told what each column was taken for, and
    of every row left out or changed. Without it these go to the "packtwin" logger, as information and as warnings.

    Raises PacktwinError if the file cannot be read or is ambiguous.
    """
    path = as_path(path)
    choices = Choices(_by_name(columns), _by_name(units), current_sign, decimal, date_order, time_backwards, table)
    with _reporting(path, note, progress) as report:
        found = open_table(path, Search((TIME, CURRENT, VOLTAGE), choices, needed=3), report.progress)
        values = _read_log(found, choices, report)
    return Log(
        values[TIME],
        values[CURRENT],
        values[VOLTAGE],
        values.get(TEMPERATURE),
        values.get(CELLS),
        values.get(SOC),
        name=Path(path.name.removesuffix(".gz")).stem,
    )


def read_table(path: Path | str, quantities: Sequence[str], *, note: Note | None = None) -> dict[str, Floats]:
    """`time_s`, and those of `quantities` that the file has: any of `speed_kmh`, `current_a` and `power_w`."""
    wanted = [quantity_named(name, (SPEED, CURRENT, POWER)) for name in quantities if name != TIME.column]
    choices = Choices()
    with _reporting(Path(path), note, silent) as report:
        try:
            table = open_table(Path(path), Search((TIME, *wanted), choices, needed=2), silent)
            times = TimeColumns(table, choices, silent)
            columns = _columns(table, wanted, times, choices)
            rows = load(table, [*times.first, *(column for group in columns.values() for column in group)], silent)
            found = {TIME: times.settle(report.warn)}
            found |= {quantity: measures.only_measure(quantity, group) for quantity, group in columns.items() if group}
            values, kept = select_rows(table, rows, found, list(found), choices, report.warn)
        except UnsettledError as error:  # no flags apply to these files
            names = ", ".join(quantity.column for quantity in wanted)
            raise PacktwinError(f"{error.cause} Give it a rising time_s and one of {names}.") from error
        report.summary = _summary(table, found, len(kept))
    return {quantity.column: column for quantity, column in values.items()}


def _read_log(table: Table, choices: Choices, report: "_Report") -> dict[Quantity, Floats]:
    warn = report.warn
    times = TimeColumns(table, choices, report.progress)
    columns = _columns(table, (CURRENT, VOLTAGE, TEMPERATURE, SOC, CELLS), times, choices)
    if not columns[CURRENT]:
        raise missing(CURRENT, table.headings)
    if not columns[VOLTAGE] and not columns[CELLS]:
        raise missing(VOLTAGE, table.headings)
    rows = load(table, [*times.first, *(column for group in columns.values() for column in group)], report.progress)

    time = times.settle(warn)
    for column in (*columns[TEMPERATURE], *columns[SOC]):
        column.values[np.isnan(time.values)] = np.nan  # a row of totals must not spoil the checks on these
    current = measures.only_measure(CURRENT, columns[CURRENT])
    voltage = measures.only_measure(VOLTAGE, columns[VOLTAGE]) if columns[VOLTAGE] else None
    cells = measures.cell_voltages(columns[CELLS], voltage, CELLS.name in choices.columns, warn)
    if voltage is None:
        if cells is None:
            raise missing(VOLTAGE, table.headings)
        voltage = Measure(np.round(cells.values.sum(axis=1), 12), cells.columns, "the sum of the cells")
    if VOLTAGE.name not in choices.units and cells is None:  # a long string's cells bear its voltage out
        measures.check_voltage(voltage)
    measures.check_current(current, voltage)
    optional = {
        TEMPERATURE: measures.mean_temperature(columns[TEMPERATURE], TEMPERATURE.name in choices.columns, warn),
        SOC: measures.reference_soc(columns[SOC], SOC.name in choices.columns, warn),
        CELLS: cells,
    }
    found = {TIME: time, CURRENT: current, VOLTAGE: voltage} | {key: item for key, item in optional.items() if item}

    values, kept = select_rows(table, rows, found, (TIME, CURRENT, VOLTAGE), choices, warn)
    values[CURRENT] = _signed_current(table, current, values, kept, choices, report)
    report.summary = _summary(table, found, len(kept))
    return values


def _columns(
    table: Table, quantities: Sequence[Quantity], times: TimeColumns, choices: Choices
) -> dict[Quantity, list[Column]]:
    """The columns to load for each quantity. No column serves two, unless the user says so."""
    taken = {times.heading}
    columns = {}
    for quantity in quantities:
        named = quantity.name in choices.columns
        free = [heading for heading in table.headings if named or heading not in taken]
        headings = candidates(quantity, free, choices)
        taken.update(headings)
        columns[quantity] = [number_column(table, heading, quantity, choices) for heading in headings]
    return columns


def _signed_current(
    table: Table, current: Measure, values: dict[Quantity, Floats], kept: Integers, choices: Choices, report: "_Report"
) -> Floats:
    current_a = values[CURRENT]
    if choices.current_sign:
        return current_a if choices.current_sign == "charge-positive" else sign.reversed_sign(current_a)
    # Maccor and others write the current's size, and its direction in a column of words.
    modes = [Column(heading, sign.parse_modes) for _, heading in ranked(MODE, table.headings)]
    if modes and current_a.min() >= -0.01 * current_a.max():
        load(table, modes, report.progress)
        for mode in modes:
            if (discharging := (mode.values[kept] < 0) & (current_a > 0.01 * current_a.max())).any():
                count = counted(int(discharging.sum()), "row")
                report.warn(f"made the current negative in {count}, where {mode.name} says discharge.")
                return np.where(mode.values[kept] < 0, sign.reversed_sign(np.abs(current_a)), current_a)
    is_own = CURRENT.fit(current.columns[0].heading) == Fit.OWN
    defined = is_own or any(heading.name.lower() in _BDF_TIMES for heading in table.headings)
    return sign.charge_positive(values[TIME], current_a, values[VOLTAGE], defined=defined, warn=report.warn)


def _summary(table: Table, found: Mapping[Quantity, Measure], rows: int) -> list[str]:
    parts = []
    for quantity, measure in found.items():
        name = f"cell_1_v to cell_{measure.values.shape[1]}_v" if quantity is CELLS else quantity.column
        parts.append(f"{name} from {measure.source}" if measure.source else name)
    if any(measure.source for measure in found.values()):
        lines = [*table.remarks, "\n  ".join([f"{counted(rows, 'row')}, with", *parts])]
    else:
        lines = [*table.remarks, f"{counted(rows, 'row')} of {', '.join(parts)}."]
    used = {column.heading for measure in found.values() for column in measure.columns}
    for quantity in (CURRENT, VOLTAGE):
        others = [heading.name for _, heading in ranked(quantity, table.headings) if heading not in used]
        if others and quantity in found:
            lines.append(f"did not take {listed(others, 4)} for the {quantity.name}.")
    return lines


def _by_name(settings: Mapping[str, str] | None) -> dict[str, str]:
    check_type("each of columns and units", settings, Mapping | None, 'a dictionary, such as {"current": ...}')
    return {quantity_named(key).name: str(value) for key, value in (settings or {}).items()}


class _Report:
    """Gathers what there is to say, so that a file that is refused in the end gets its one message alone."""

    def __init__(self, name: str, progress: Progress) -> None:
        self.summary: list[str] = []
        self.warnings: list[str] = []
        self.warn: Note = self.warnings.append
        self.progress: Progress = lambda stage, done: progress(f"{stage} {name}", done)


@contextmanager
def _reporting(path: Path, note: Note | None, progress: Progress) -> Iterator[_Report]:
    """Put the file's name before every note and error."""
    name = printable(str(path))
    report = _Report(printable(path.name), progress)
    try:
        with np.errstate(all="ignore"):  # absurd values overflow in the checks, and must not print warnings
            yield report
    except PacktwinError as error:
        raise PacktwinError(f"{name}: {error}") from error
    except OSError as error:
        raise PacktwinError(f"{name}: {error.strerror or error}.") from error
    for lines, log in ((report.summary, _logger.info), (report.warnings, _logger.warning)):
        for line in lines:
            (note or log)(f"{name}: {line}")
