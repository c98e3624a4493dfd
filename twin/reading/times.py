"""Choose the column that tells the time, and turn it into seconds."""

import functools
import re
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.progress import Progress
from twin.reading import units, vocabulary
from twin.reading.choices import Choices, Note, UnsettledError, quoted
from twin.reading.clocks import DAY_S, is_clock, is_date, parse_clocks, parse_dates
from twin.reading.headings import Heading
from twin.reading.loading import Column, check_unit, load, number_column, stated_unit
from twin.reading.measures import Measure
from twin.reading.numerals import NumberParser
from twin.reading.quantities import TIME, Fit
from twin.reading.selection import ambiguous, chosen, missing, ranked
from twin.reading.table import Table
from twin.reading.timeline import runs_forward
from twin.reading.units import Unit

# Unix time passed 1e9 s in 2001 and reaches 1e11 s in the year 5138, so its size gives its unit.
_UNIX_UNITS = ((1e17, "ns"), (1e14, "us"), (1e11, "ms"))
_SERIAL_DAYS = ((25_000, 75_000), (719_000, 770_000))  # 1970 to 2100, as spreadsheets and MATLAB count days
_OVERNIGHT_S = 6 * 3600.0


class TimeColumns:
    """The columns that could tell the time. Load `first` with the other quantities, and then call `settle`."""

    def __init__(self, table: Table, choices: Choices, progress: Progress) -> None:
        self._table, self._choices, self._progress = table, choices, progress
        named = chosen(TIME, table.headings, choices)
        if named and len(named) > 1:
            raise ambiguous(TIME, named)
        possible = [heading for _, heading in ranked(TIME, table.headings)]
        if all(heading.name == "T" for heading in possible):  # beside a column of dates, T is the temperature
            possible[:0] = [heading for heading in table.headings if self._kind(heading) == "date"]
        self._days = [heading for heading in possible if self._holds_days_only(heading)]
        self._headings = named or sorted(possible, key=lambda heading: heading in self._days)
        if not self._headings or named == []:
            raise missing(TIME, table.headings)
        self.heading = self._headings[0]
        self.first = self._columns(self.heading)
        # A logger that writes a time beside each signal repeats the name.
        self._twins = [twin for twin in self._headings[1:] if _words(twin) == _words(self.heading) and not named]
        self._twins = [twin for twin in self._twins if self._kind(twin) == self._kind(self.heading)]

    def settle(self, warn: Note) -> Measure:
        """The time from the best column, or from a lesser one if the best is empty or starts again with each step."""
        best = self._measure(self.first, warn)
        for twin in self._twins:
            other = self._measure(self._loaded(twin), warn)
            if not np.allclose(best.values, other.values, rtol=0, atol=0.5, equal_nan=True):
                raise ambiguous(TIME, [self.heading, twin])
        if runs_forward(best.values) or TIME.fit(self.heading) == Fit.OWN:
            return best
        for heading in self._headings[1:]:
            if TIME.fit(heading) in (Fit.WEAK, Fit.LAST_RESORT) or heading in self._days:
                continue
            try:
                other = self._measure(self._loaded(heading), warn)
            except UnsettledError:
                continue
            if runs_forward(other.values):
                warn(f"passed over {self.first[0].name} for the time: it does not run forward through the file.")
                return other
        return best

    def _kind(self, heading: Heading) -> str:
        cells = self._table.first_cells(heading)
        if 2 * sum(map(is_date, cells)) > len(cells):
            return "date"
        return "clock" if 2 * sum(map(is_clock, cells)) > len(cells) else "number"

    def _holds_days_only(self, heading: Heading) -> bool:
        return self._kind(heading) == "date" and not any(":" in cell for cell in self._table.first_cells(heading))

    def _is_calendar(self, heading: Heading) -> bool:
        if self._kind(heading) == "number":
            return all(re.fullmatch(r"1\d{9}(\d{3})*(\.\d*)?", cell) for cell in self._table.first_cells(heading))
        return self._kind(heading) == "date" and heading not in self._days

    def _columns(self, heading: Heading) -> list[Column]:
        """A time column, and with a time of day the column of dates that belongs to it."""
        kind = self._kind(heading)
        if kind == "date":
            return [Column(heading, parse_dates)]
        if kind == "number":
            return [number_column(self._table, heading, TIME, self._choices)]
        of_day = bool(self._days) and not set(heading.words) & (vocabulary.WHOLE_TEST | vocabulary.STEP)
        parse = functools.partial(parse_clocks, short_is_hours=of_day or self._short_is_hours(heading))
        return [Column(heading, parse), *([Column(self._days[0], parse_dates)] if of_day else [])]

    def _short_is_hours(self, heading: Heading) -> bool:
        cells = self._table.first_cells(heading)
        if not all(re.fullmatch(r"\d+:\d\d", cell) for cell in cells if is_clock(cell)):
            return any(cell.lower().endswith("m") for cell in cells)
        if unit := stated_unit(TIME, self._choices):
            return unit.scale >= 60
        if form := re.search(r"\b([hm])\w*:[ms]", f"{heading.name} {heading.unit}".lower()):
            return form[1] == "h"
        cause = f"{quoted(cells[-1])} in {quoted(heading.name)} could be hours and minutes, or minutes and seconds."
        raise UnsettledError(cause, "Give the unit of the last part: --unit time=min or --unit time=s.")

    def _loaded(self, heading: Heading) -> list[Column]:
        columns = self._columns(heading)
        load(self._table, columns, self._progress)
        return columns

    def _measure(self, columns: Sequence[Column], warn: Note) -> Measure:
        column = columns[0]
        if isinstance(column.parse, NumberParser):
            return self._numbers(column)
        if column.parse is not parse_dates and len(columns) == 1:
            return Measure(_unwrapped(column, warn), columns, f"{column.name} (a clock)")
        readings = column.values if len(columns) == 1 else columns[1].values + column.values[:, None]
        seconds = self._in_date_order(readings, columns[-1], warn)
        start = np.nanmin(seconds, initial=np.inf)
        source = " and ".join(part.name for part in reversed(columns))
        if 0 <= start < 1e11:
            source += f" (from {datetime(1970, 1, 1) + timedelta(seconds=start):%Y-%m-%d %H:%M:%S})"
        return Measure(np.round(seconds - start, 6), columns, source)

    def _in_date_order(self, readings: Floats, column: Column, warn: Note) -> Floats:
        month_first, day_first = readings.T
        if self._choices.date_order:
            return np.array(day_first if self._choices.date_order == "day-first" else month_first)
        dotted = any(re.match(r"\d\d?\.", cell) for cell in self._table.first_cells(column.heading))
        usual, other = (day_first, month_first) if dotted else (month_first, day_first)
        counts = [np.isfinite(reading).sum() for reading in (usual, other)]
        if counts[0] != counts[1] or not counts[0]:
            return np.array(usual if counts[0] > counts[1] else other)
        if dotted or np.nanmax(usual - other) - np.nanmin(usual - other) < 1:  # within a day, the order plays no part
            return np.array(usual)
        for order, reading in (("month", month_first), ("day", day_first)):
            if np.abs(np.diff(reading[np.isfinite(reading)])).max() < _OVERNIGHT_S:
                warn(f"read the dates in {column.name} with the {order} first: the other way, they jump at midnight.")
                return np.array(reading)
        cause = f"the dates in {column.name} could have the day or the month first."
        raise UnsettledError(cause, "Say which with --date-order day-first or --date-order month-first.")

    def _numbers(self, column: Column) -> Measure:
        if not (column.heading.unit and ":" in column.heading.unit):
            check_unit(column, TIME)
        known = column.values[np.isfinite(column.values)]
        unit, how = column.unit, ""
        if unit is None:
            unit, how = self._likely_unit(column, known), "taken as "
        elif len(known) and np.median(known) * unit.scale > _UNIX_UNITS[-1][0]:
            cause = f"{column.name} reaches {known.max():.4g} {unit.symbol}, which is thousands of years."
            raise UnsettledError(cause, "If it counts milliseconds, give --unit time=ms.")
        if unit.is_own and TIME.fit(column.heading) == Fit.OWN:
            return Measure(column.values, [column], "")
        seconds = column.values if unit.is_own else np.round(unit.to_own(column.values), 6)
        if unit == units.TIME["d"] and how:
            seconds = np.round(seconds - np.nanmin(seconds), 3)  # a count of days holds no finer time
        return Measure(seconds, [column], f"{column.name} ({how}{unit.symbol})")

    def _likely_unit(self, column: Column, known: Floats) -> Unit:
        if len(known) < 2:
            return TIME.own_unit
        size, step = np.median(known), np.median(np.abs(np.diff(known)))
        for least, spelling in _UNIX_UNITS:
            if size > least:
                return units.TIME[spelling]
        if self._is_calendar(column.heading):
            return TIME.own_unit
        dated = bool(set(column.heading.words) & {"date", "datetime", "datum"})
        if any(low < size < high for low, high in _SERIAL_DAYS) and (dated or 0 < step < 9e-4):
            return units.TIME["d"]
        return self._unit_by_the_calendar(column) or TIME.own_unit

    def _unit_by_the_calendar(self, column: Column) -> Unit | None:
        """The unit in which a column keeps pace with the file's dates, if it has any."""
        for heading in self._headings:
            if heading != column.heading and self._is_calendar(heading):
                try:
                    dates = self._measure(self._loaded(heading), lambda _: None).values
                except PacktwinError:
                    return None
                both = np.flatnonzero(np.isfinite(dates) & np.isfinite(column.values))
                # The median over a few long stretches is deaf to a pause, in which only the calendar runs on.
                rows = both[:: 1 + len(both) // 10]
                counted, passed = np.diff(column.values[rows]), np.diff(dates[rows])
                usable = (counted > 0) & (passed >= 2)
                scale = np.median(passed[usable] / counted[usable]) if usable.any() else np.nan
                return next((unit for unit in units.TIME.values() if 0.7 < scale / unit.scale < 1.4), None)
        return None


def _words(heading: Heading) -> list[str]:
    words = [word for word in heading.words if not word.isdigit()]
    return [*words, heading.unit or ""] if heading.name != "T" else []


def _unwrapped(column: Column, warn: Note) -> Floats:
    """A clock that passes midnight, or the full hour where a spreadsheet kept only the minutes, made to run on."""
    seconds = column.values.copy()
    rows = np.flatnonzero(np.isfinite(seconds))
    steps = np.diff(seconds[rows])
    for period, moment in ((3600.0, "the full hour"), (DAY_S, "midnight")):
        if len(steps) and seconds[rows].max() < period:
            wraps = (steps < -period / 2) & (steps + period <= max(period / 24, 2 * steps.max()))
            if wraps.any():
                warn(f"{column.name} passes {moment}, and was made to run on.")
                seconds[rows[1:]] += period * np.cumsum(wraps)
            break
    return np.round(seconds, 6)
