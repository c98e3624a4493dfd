"""Read a log, or any table of measurements, from a file in whatever form it was exported.

The steps: find the table and its layout (`formats`), list the columns that could hold each quantity (`columns`), load
them (`loading`), choose among them and settle their units by the evidence (`times`, `terminals`), keep the usable rows
(`rows`), and settle the current's sign (`sign`).
"""

import functools
import itertools
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from twin.arguments import as_path, check_type
from twin.arrays import Floats, Integers
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.logs.reading import hints, measures, sign, vocabulary
from twin.logs.reading.choices import (
    Choices,
    CurrentSign,
    DateOrder,
    DecimalMark,
    Doubt,
    Note,
    TimeBackwards,
    UnsettledError,
    counted,
    listed,
)
from twin.logs.reading.columns import check_given_layout, columns_to_load, with_one_reading, with_watts_as_power
from twin.logs.reading.evidence import FOLLOWS, STRONG_CORRELATION
from twin.logs.reading.formats import open_table
from twin.logs.reading.loading import Column, load
from twin.logs.reading.measures import Measure
from twin.logs.reading.quantities import (
    AIR,
    CELLS,
    COUNTER,
    CURRENT,
    MODE,
    OF_A_LOG,
    POWER,
    SOC,
    SPEED,
    TEMPERATURE,
    TIME,
    VOLTAGE,
    Fit,
    LogQuantity,
    quantity_named,
)
from twin.logs.reading.rows import check_readable, select_rows
from twin.logs.reading.selection import Search, ranked
from twin.logs.reading.signals import Signals
from twin.logs.reading.source import OpenedFile
from twin.logs.reading.table import Table
from twin.logs.reading.terminals import Terminals, settle_terminals
from twin.logs.reading.times import TimeColumns
from twin.progress import Progress, silent
from twin.text.escaping import printable

_logger = logging.getLogger("packtwin")

_TRIAL_BLOCKS = 4  # of the file, on which a hint about its columns is tried
_MOST_STEPS = {0.5: 0.02, 0.99: 0.3}  # of one battery's voltage, that so many of its steps stay under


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
    layout: Path | str | None = None,
    time_zone: str | None = None,
    note: Note | None = None,
    progress: Progress = silent,
) -> Log:
    """Read a battery's measurements from CSV or other text, JSON Lines, a workbook, Parquet or MATLAB.

    The options are needed only where the file leaves a matter open.

    Args:
        path: The file, which may be compressed.
        columns: The column for a quantity, as in `{"current": "I_pack"}`: a name, a number, a pattern with *, or
            "none".
        units: The unit of a quantity's column, as in `{"current": "mA"}`.
        current_sign: "charge-positive" or "discharge-positive": how the file counts its current.
        decimal: The file's decimal mark: "point" or "comma".
        date_order: "day-first" or "month-first", for dates such as 01/02/2025.
        time_backwards: If the time runs backwards, "sort" the rows or "join" the pieces end to end.
        table: The sheet of a workbook, or the struct of a MATLAB file.
        layout: What the columns mean: a built-in layout's name, the path of a layout file, or "none".
        time_zone: That of dates which name none, such as "Europe/Berlin". By default they are UTC.
        note: Called with a sentence on what each column was taken for, and on the rows that were left out or changed.
            Without it these go to the "packtwin" logger, as information and as warnings.
        progress: Called now and then with the name of a stage, and the share of it that is done.

    Raises PacktwinError if the file cannot be read or is ambiguous.
    """
    path = as_path(path)
    check_type("layout", layout, Path | str | None, "a layout's name or a file's path")
    named = None if layout is None else str(layout)
    choices = Choices(
        _by_name(columns), _by_name(units), current_sign, decimal, date_order, time_backwards, table, named, time_zone
    )
    with _reporting(path, note, progress) as report:
        source = OpenedFile(path)
        found = open_table(source, _search(choices), report.progress)
        trial = functools.partial(_holds_together, source, found, choices)
        try:
            values, _ = _read_log(found, choices, report)
        except UnsettledError as error:
            advice = hints.tried(error.hints, choices, len(found.headings), trial)
            raise UnsettledError(error.cause, advice) if advice else error from None
        for number, warning in enumerate(report.warnings):
            if isinstance(warning, Doubt):
                advice = hints.tried(warning.hints, choices, len(found.headings), trial)
                report.warnings[number] = f"{warning} {advice}".rstrip()
    return Log(
        values[TIME],
        values[CURRENT],
        values[VOLTAGE],
        values.get(TEMPERATURE),
        values.get(CELLS),
        values.get(SOC),
        name=Path(path.name.removesuffix(".gz")).stem,
        epoch_s=report.epoch_s,
    )


def read_table(path: Path | str, quantities: Sequence[str], *, note: Note | None = None) -> dict[str, Floats]:
    """`time_s`, and those of `quantities` that the file has: `speed_kmh`, `current_a`, `power_w` and `ambient_c`."""
    wanted = [quantity_named(name, (SPEED, CURRENT, POWER, AIR)) for name in quantities if name != TIME.column]
    choices = Choices()
    with _reporting(Path(path), note, silent) as report:
        try:
            table = open_table(OpenedFile(Path(path)), Search((TIME, *wanted), choices, needed=2), silent)
            times = TimeColumns(table, choices, silent)
            columns = columns_to_load(table, wanted, times, choices, contested=())
            rows = load(table, [*times.first, *(column for group in columns.values() for column in group)], silent)
            found = {TIME: times.settle(report.warn)}
            found |= {quantity: measures.only_measure(quantity, group) for quantity, group in columns.items() if group}
            values, kept = select_rows(table, rows, Signals(found, table), list(found), choices, report.warn)
        except UnsettledError as error:  # no flags apply to these files
            names = ", ".join(quantity.column for quantity in wanted)
            raise PacktwinError(f"{error.cause} Give it a rising time_s and one of {names}.") from error
        report.summary = _summary(table, found, len(kept))
    return {quantity.column: column for quantity, column in values.items()}


def _search(choices: Choices) -> Search:
    return Search((TIME, CURRENT, VOLTAGE), choices, needed=3)


def _holds_together(source: OpenedFile, table: Table, given: Choices, tried: Choices) -> bool:
    """Whether other choices leave the file in no doubt, and its evidence bears out the columns that they name."""
    if tried.layout != given.layout or table.was_long:
        table = open_table(source, _search(tried), silent)
    most = None if tried.time_backwards else _TRIAL_BLOCKS
    report = _ReadingNotes("", silent)
    start = replace(table, blocks=lambda indices: itertools.islice(table.blocks(indices), most))
    values, found = _read_log(start, tried, report)
    if any(isinstance(warning, Doubt) for warning in report.warnings):
        return False
    if (tried.columns, tried.layout) == (given.columns, given.layout):
        steps = np.nan_to_num(np.abs(np.diff(values[VOLTAGE]))) / measures.typical(values[VOLTAGE])
        return all(np.quantile(steps, share) <= most for share, most in _MOST_STEPS.items())
    follows = any(each.misfit < FOLLOWS / 2 for each in found.cross_check.counters.values())
    answers = found.cross_check.step_correlation(found.voltage) > STRONG_CORRELATION
    if CURRENT.fit(found.current.columns[0].heading) is None and found.current.assumed:
        return False  # a power has the same shape, so a nameless current needs its size confirmed
    return answers or (follows and tried.columns.get(VOLTAGE.name) == given.columns.get(VOLTAGE.name))


def _read_log(table: Table, choices: Choices, report: "_ReadingNotes") -> tuple[dict[LogQuantity, Floats], Terminals]:
    warn, choices = report.warn, with_watts_as_power(table, choices)
    table = with_one_reading(table, choices)
    check_given_layout(table, choices)
    times = TimeColumns(table, choices, report.progress)
    columns = columns_to_load(table, OF_A_LOG[1:], times, choices, contested=(CURRENT, VOLTAGE, POWER, COUNTER))
    rows = load(table, [*times.first, *(column for group in columns.values() for column in group)], report.progress)

    time = times.settle(warn)
    check_readable(table, TIME, time)
    for column in (*columns[TEMPERATURE], *columns[SOC]):
        column.values[np.isnan(time.values)] = np.nan  # a row of totals must not spoil the checks on these
    terminals = settle_terminals(table, time, columns, choices, warn)
    optional = {
        TEMPERATURE: measures.mean_temperature(columns[TEMPERATURE], TEMPERATURE.name in choices.columns, warn),
        SOC: measures.reference_soc(columns[SOC], SOC.name in choices.columns, warn),
        CELLS: terminals.cells,
    }
    found = {TIME: terminals.time, CURRENT: terminals.current, VOLTAGE: terminals.voltage}
    found |= {quantity: item for quantity, item in optional.items() if item}

    signals = Signals(found, table)
    values, kept = select_rows(table, rows, signals, (TIME, CURRENT), choices, warn)
    values[CURRENT] = _signed_current(table, terminals, values, kept, choices, report)
    values = signals.with_ends_of_holds(values)
    report.summary = _summary(table, found, len(values[TIME]))
    report.epoch_s = times.epoch_s(terminals.time)
    return values, terminals


def _signed_current(
    table: Table,
    terminals: Terminals,
    values: dict[LogQuantity, Floats],
    kept: Integers,
    choices: Choices,
    report: "_ReadingNotes",
) -> Floats:
    time_s, current_a, voltage_v = values[TIME], values[CURRENT], values[VOLTAGE]
    if not (known := np.isfinite(voltage_v)).all():
        if not known.any():
            raise PacktwinError("the current and the voltage were never logged at the same time.")
        voltage_v = voltage_v[np.maximum.accumulate(np.where(known, np.arange(len(known)), known.argmax()))]
    votes, warn = terminals.cross_check.sign_votes(), report.warn
    if choices.current_sign:
        told = 1 if choices.current_sign == "charge-positive" else -1
        return sign.as_told(time_s, current_a, voltage_v, told, votes, warn)
    layout, heading = table.layout, terminals.current.columns[0].heading
    usual = {"charge": 1, "discharge": -1, None: 0}[layout.positive_on if layout else None]
    defined = layout.sign_is_fixed if layout and usual else Fit.OWN in (CURRENT.fit(heading), POWER.fit(heading))
    if sign.has_no_sign(current_a):
        # Maccor and others write the current's size, and its direction in a column of words.
        if modes := [Column(heading, sign.parse_modes) for _, heading in ranked(MODE, table.headings)]:
            load(table, modes, report.progress)
        for mode in modes:
            if (signed := sign.by_modes(current_a, mode.values[kept], mode.name, warn)) is not None:
                return signed
        if turning := [counter for counter, found in terminals.cross_check.counters.items() if found.turns]:
            current_a, votes = sign.by_counter(current_a, turning[0].values[kept], turning[0].name, warn), []
        elif not (defined or usual) and (signed := sign.by_runs(time_s, current_a, voltage_v, warn)) is not None:
            return signed
    return sign.charge_positive(time_s, current_a, voltage_v, defined=defined, warn=warn, votes=votes, usual=usual)


def _summary(table: Table, found: Mapping[LogQuantity, Measure], rows: int) -> list[str]:
    parts = []
    for quantity, measure in found.items():
        name = f"cell_1_v to cell_{measure.values.shape[1]}_v" if quantity is CELLS else quantity.column
        parts.append(f"{name} from {measure.source}" if measure.source else name)
    if any(measure.source for measure in found.values()):
        lines = [*table.remarks, "\n  ".join([f"{counted(rows, 'row')}, with", *parts])]
    else:
        lines = [*table.remarks, f"{counted(rows, 'row')} of {', '.join(parts)}."]
    if table.layout:
        sign_said = (
            f", whose current is usually positive on {table.layout.positive_on}" if table.layout.positive_on else ""
        )
        lines.insert(0, f"read in the {printable(table.layout.name)} layout{sign_said}.")
    used = {column.heading for measure in found.values() for column in measure.columns}
    for quantity in () if table.layout or VOLTAGE not in found else (CURRENT, VOLTAGE, SOC, TEMPERATURE):
        others = [heading.name for _, heading in ranked(quantity, table.headings) if heading not in used]
        if words := {SOC: vocabulary.SOC, TEMPERATURE: vocabulary.TEMPERATURE}.get(quantity):
            others = [each.name for each in table.headings if words & set(each.words) and quantity.fit(each) is None]
        others = [name for name in others if not name.startswith("true_")]  # the simulator's truth
        if others and not (words and quantity in found):
            lines.append(f"did not take {listed(others, 4)} for the {quantity.name}.")
    return lines


def _by_name(settings: Mapping[str, str] | None) -> dict[str, str]:
    check_type("each of columns and units", settings, Mapping | None, 'a dictionary, such as {"current": ...}')
    return {quantity_named(key).name: str(value) for key, value in (settings or {}).items()}


class _ReadingNotes:
    """Gathers what there is to say, so that a file that is refused in the end gets its one message alone."""

    def __init__(self, name: str, progress: Progress) -> None:
        self.summary: list[str] = []
        self.epoch_s: float | None = None
        self.warnings: list[str] = []
        self.warn: Note = self.warnings.append
        self.progress: Progress = lambda stage, done: progress(f"{stage} {name}", done)


@contextmanager
def _reporting(path: Path, note: Note | None, progress: Progress) -> Iterator[_ReadingNotes]:
    """Put the file's name before every note and error."""
    name = printable(str(path))
    report = _ReadingNotes(printable(path.name), progress)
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
