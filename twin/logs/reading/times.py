"""Choose the column that tells the time, and turn it into seconds."""

import contextlib
import functools
import math
import re
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.logs.reading import units, vocabulary
from twin.logs.reading.choices import Choices, Note, UnsettledError, quoted
from twin.logs.reading.clocks import (
    DAY_S,
    has_zone,
    is_clock,
    is_date,
    packed_date_s,
    parse_clocks,
    parse_dates,
    unpacked,
)
from twin.logs.reading.headings import Heading
from twin.logs.reading.hints import layouts_that_could_fit
from twin.logs.reading.loading import Column, check_unit, load, number_column, stated_unit
from twin.logs.reading.measures import Measure, typical
from twin.logs.reading.numerals import NumberParser
from twin.logs.reading.quantities import TIME, Fit
from twin.logs.reading.selection import NAMED, ambiguous, claims, missing
from twin.logs.reading.table import Table
from twin.logs.reading.timeline import runs_forward
from twin.logs.reading.units import Unit
from twin.logs.reading.zones import in_utc, zone_named
from twin.logs.unix_time import MOST_SECONDS, is_unix_time, unix_unit
from twin.progress import Progress, silent

_SERIAL_DAYS = ((25_000, 75_000), (719_000, 770_000))  # 1970 to 2100, as spreadsheets and MATLAB count days
_SERIAL_1970 = (25_569, 719_529)
_OVERNIGHT_S = 6 * 3600.0
_CLOCK_WRAPS = ((3600.0, "the full hour"), (DAY_S, "midnight"))
_ROWS_TO_COMPARE, _ROWS_TO_DATE, _MOST_CLOCKS = 20_000, 200, 20
_MOST_SERIAL_STEP_D = 9e-4  # 78 s. A count of seconds that happens to be of that size takes larger steps
_LAST_DATE_S = 1e11  # later ones are not written as dates
_CONTRADICTING_RATIO = 5.0  # between a stated unit and the one that another clock shows
_MATCHING_RATIOS = (0.7, 1.4)  # between a clock's pace and a unit
_LEAST_REPEATED_SHARE = 0.1  # of the rows, for a clock to count as too coarse


class TimeColumns:
    """The columns that could tell the time. Load `first` with the other quantities, and then call `settle`."""

    def __init__(self, table: Table, choices: Choices, progress: Progress) -> None:
        self._table, self._choices, self._progress = table, choices, progress
        self._ranks = {heading: rank for rank, heading in claims(TIME, table.headings, choices, table.layout)}
        named = [heading for heading, rank in self._ranks.items() if rank == NAMED]
        if len(named) > 1:
            raise ambiguous(TIME, named)
        possible = list(self._ranks)
        # Dates tell the time under any name. Beside them, T is the temperature.
        if all(rank == Fit.LAST_RESORT or (each.name == "T" and rank >= 0) for each, rank in self._ranks.items()):
            possible[:0] = [heading for heading in table.headings if self._kind(heading) == "date"]
        self._possible = possible[:_MOST_CLOCKS]
        self._days = [heading for heading in possible if self._holds_days_only(heading)]
        self._headings = named or sorted(possible, key=lambda heading: heading in self._days)
        if not self._headings or (TIME.name in choices.columns and not named):
            raise missing(TIME, table.headings, layouts_that_could_fit(table))
        self._others = [
            heading
            for heading in dict.fromkeys(possible)
            if heading not in (self._headings[0], *self._days)
            and (self._ranks.get(heading, 0) < Fit.WEAK or self._kind(heading) == "date")
        ][:_MOST_CLOCKS]
        self.heading = self._headings[0]
        self.first = self._columns(self.heading)
        # A logger that writes a time beside each signal repeats the name.
        self._twins = [twin for twin in self._headings[1:] if _words(twin) == _words(self.heading) and not named]
        self._twins = [twin for twin in self._twins if self._kind(twin) == self._kind(self.heading)][:_MOST_CLOCKS]

    def settle(self, warn: Note) -> Measure:
        """The time from the best column, or from a lesser one if the best is empty, coarse, or starts again."""
        best = self._measure(self.first, warn)
        for twin in self._twins:
            other = self._measure(self._loaded(twin), warn)
            if not np.allclose(best.values, other.values, rtol=0, atol=0.5, equal_nan=True):
                raise ambiguous(TIME, [self.heading, twin])
        if not self._others or self._ranks.get(self.heading) in (NAMED, Fit.OWN):
            return best
        forward, tick_s = runs_forward(best.values), _coarse_tick_s(best.values)
        for heading in self._others if tick_s or not forward else ():
            try:
                other = self._measure(self._loaded(heading), warn)
            except UnsettledError:
                continue
            if not runs_forward(other.values):
                continue
            if not forward:
                warn(f"passed over {best.name} for the time: it does not run forward through the file.")
                return other
            if not _coarse_tick_s(other.values) and abs(_span_s(other.values) - _span_s(best.values)) <= 2 * tick_s:
                warn(f"passed over {best.name} for the time: it moves only every {tick_s:g} s.")
                return other
        return best

    def epoch_s(self, time: Measure) -> float | None:
        """The Unix time at which the settled time is zero, by its own dates or those that stand beside it."""
        if time.epoch_s is not None:
            return time.epoch_s if math.isfinite(time.epoch_s) else None
        own_s = time.values[:_ROWS_TO_DATE]
        for heading in () if is_unix_time(typical(own_s[np.isfinite(own_s)])) else self._possible:
            is_time_of_day = bool(self._days) and self._kind(heading) == "clock"
            if heading == time.columns[0].heading or not (self._is_calendar(heading) or is_time_of_day):
                continue
            with contextlib.suppress(PacktwinError):
                if self._kind(heading) == "number":
                    dates_s = self._sure_seconds(heading, _ROWS_TO_DATE)
                else:
                    other = self._measure(self._loaded(heading, _ROWS_TO_DATE), lambda _: None)
                    dates_s = other.values + (math.nan if other.epoch_s is None else other.epoch_s)
                rows = min(len(own_s), len(dates_s))
                if len(known := (ahead_s := dates_s[:rows] - own_s[:rows])[np.isfinite(ahead_s)]):
                    return round(float(np.median(known)), 6)
        return None

    def _in_utc(self, seconds: Floats, heading: Heading) -> Floats:
        if self._choices.time_zone is None or any(map(has_zone, self._table.first_cells(heading))):
            return seconds
        return in_utc(seconds, zone_named(self._choices.time_zone))

    def _epoch_of(self, local_s: float, heading: Heading) -> float:
        return float(self._in_utc(np.array([local_s]), heading)[0])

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

    def _loaded(self, heading: Heading, most_rows: int | None = None) -> list[Column]:
        columns = self._columns(heading)
        load(self._table, columns, silent if most_rows else self._progress, most_rows=most_rows)
        return columns

    def _measure(self, columns: Sequence[Column], warn: Note) -> Measure:
        column = columns[0]
        if isinstance(column.parse, NumberParser):
            return self._numbers(column, warn)
        if column.parse is not parse_dates and len(columns) == 1:
            clock_s = _unwrapped(column.values, column.name, _CLOCK_WRAPS, warn)
            return Measure(clock_s, columns, f"{column.name} (a clock)")
        readings = column.values if len(columns) == 1 else columns[1].values + column.values[:, None]
        seconds, is_sure = self._in_date_order(readings, columns[-1], warn)
        seconds = self._in_utc(seconds, column.heading)
        start = np.nanmin(seconds, initial=np.inf)
        source = " and ".join(part.name for part in reversed(columns))
        if not is_sure:
            source += " (of a day that is not known without --date-order)"
        elif 0 <= start < _LAST_DATE_S:
            source += f" (from {datetime(1970, 1, 1) + timedelta(seconds=start):%Y-%m-%d %H:%M:%S})"
        return Measure(np.round(seconds - start, 6), columns, source, epoch_s=float(start) if is_sure else math.nan)

    def _in_date_order(self, readings: Floats, column: Column, warn: Note) -> tuple[Floats, bool]:
        """The seconds, and whether their date is sure as well as their steps."""
        month_first, day_first = readings.T
        if self._choices.date_order:
            return np.array(day_first if self._choices.date_order == "day-first" else month_first), True
        dotted = any(re.match(r"\d\d?\.", cell) for cell in self._table.first_cells(column.heading))
        usual, other = (day_first, month_first) if dotted else (month_first, day_first)
        counts = [np.isfinite(reading).sum() for reading in (usual, other)]
        if counts[0] != counts[1] or not counts[0]:
            return np.array(usual if counts[0] > counts[1] else other), True
        if dotted or np.nanmax(usual - other) - np.nanmin(usual - other) < 1:  # within a day, the order plays no part
            return np.array(usual), dotted or np.nanmax(np.abs(usual - other)) < 1
        for order, reading in (("month", month_first), ("day", day_first)):
            if np.abs(np.diff(reading[np.isfinite(reading)])).max() < _OVERNIGHT_S:
                warn(f"read the dates in {column.name} with the {order} first: the other way, they jump at midnight.")
                return np.array(reading), True
        cause = f"the dates in {column.name} could have the day or the month first."
        raise UnsettledError(cause, "Say which with --date-order day-first or --date-order month-first.")

    def _numbers(self, column: Column, warn: Note) -> Measure:
        if not (column.heading.unit and ":" in column.heading.unit):
            check_unit(column, TIME)
        if column.unit is None and (clock_s := unpacked(column.values)) is not None:
            warn(f"took {column.name} for a date and a clock run together. If it is a count, give --unit time=UNIT.")
            clock_s = _unwrapped(clock_s, column.name, _CLOCK_WRAPS[1:], warn)
            epoch_s = self._epoch_of(packed_date_s(column.values[np.nanargmin(clock_s)]), column.heading)
            source = f"{column.name} (the digits of a clock)"
            return Measure(clock_s - np.nanmin(clock_s), [column], source, epoch_s=epoch_s)
        known = column.values[np.isfinite(column.values)]
        size = typical(known)
        by_size = _unix_unit(size)
        unit, how = column.unit, ""
        if unit is None:
            unit, how = by_size or self._likely_unit(column, known, size), "taken as "
        elif size * unit.scale > MOST_SECONDS:
            cause = f"{column.name} reaches {known.max():.4g} {unit.symbol}, which is thousands of years."
            if by_size is None or TIME.name in self._choices.units:
                raise UnsettledError(cause, f"For Unix time, give --unit time={(by_size or TIME.own_unit).symbol}.")
            warn(f"{cause} It was taken for Unix time in {by_size.symbol}.")
            unit = by_size
        elif self._others and runs_forward(column.values):
            self._check_pace(column, unit, warn)
        if unit is None:
            return Measure(column.values, [column], f"{column.name} (taken as s)", assumed=True)
        if unit.is_own and TIME.fit(column.heading) == Fit.OWN:
            return Measure(column.values, [column], "")
        seconds = column.values if unit.is_own else np.round(unit.to_own(column.values), 6)
        source = f"{column.name} ({how}{unit.symbol})"
        if unit == units.TIME["d"] and how:
            days = (zero for zero, (low, high) in zip(_SERIAL_1970, _SERIAL_DAYS, strict=True) if low < size < high)
            epoch_s = self._epoch_of(round(np.nanmin(seconds) - DAY_S * next(days, math.nan), 3), column.heading)
            seconds = np.round(seconds - np.nanmin(seconds), 3)  # a count of days holds no finer time
            return Measure(seconds, [column], source, epoch_s=epoch_s)
        if self._ranks.get(column.heading, 0) < 0 and (np.diff(seconds) < -DAY_S / 2).any():  # a time of day
            seconds = _unwrapped(seconds, column.name, _CLOCK_WRAPS[1:], warn)
        return Measure(seconds, [column], source)

    def _likely_unit(self, column: Column, known: Floats, size: float) -> Unit | None:
        if len(known) < 2 or self._is_calendar(column.heading):
            return TIME.own_unit
        step = np.median(np.abs(np.diff(known)))
        dated = bool(set(column.heading.words) & {"date", "datetime", "datum"})
        if any(low < size < high for low, high in _SERIAL_DAYS) and (dated or 0 < step < _MOST_SERIAL_STEP_D):
            return units.TIME["d"]
        paced = self._unit_by_another_clock(column, None)
        return paced[0] if paced else None

    def _check_pace(self, column: Column, unit: Unit, warn: Note) -> None:
        """Refuse a stated unit that the file's dates contradict. One that the user gave gets a warning."""
        paced = self._unit_by_another_clock(column, _ROWS_TO_COMPARE) if column.heading == self.heading else None
        if paced and not 1 / _CONTRADICTING_RATIO < paced[0].scale / unit.scale < _CONTRADICTING_RATIO:
            cause = f"{column.name} is given in {unit.symbol}, but keeps pace with {paced[1]} in {paced[0].symbol}."
            if TIME.name not in self._choices.units:
                raise UnsettledError(cause, f"Say which is right, as --unit time={paced[0].symbol}.")
            warn(f"{cause} The flag --unit time was followed.")

    def _unit_by_another_clock(self, column: Column, most_rows: int | None) -> tuple[Unit, str] | None:
        """The unit in which a column keeps pace with a clock whose own unit is sure, and that clock's name."""
        for heading in sorted(self._others, key=lambda heading: not self._is_calendar(heading)):
            is_sure = self._kind(heading) == "clock" or TIME.unit_of(heading) is not None
            if heading == column.heading or not (self._is_calendar(heading) or (column.unit is None and is_sure)):
                continue
            try:
                other = self._sure_seconds(heading, most_rows)
            except PacktwinError:
                continue
            own = column.values[: len(other)]
            both = np.flatnonzero(np.isfinite(other) & np.isfinite(own))
            # The median over a few long stretches is robust to a pause, in which only the calendar runs on.
            rows = both[:: 1 + len(both) // 10]
            counted, passed = np.diff(own[rows]), np.diff(other[rows])
            usable = (counted * passed > 0) & (np.abs(passed) >= 2)
            if 2 * usable.sum() > len(usable):
                scale = np.median(passed[usable] / counted[usable])
                low, high = _MATCHING_RATIOS
                if unit := next((unit for unit in units.TIME.values() if low < scale / unit.scale < high), None):
                    return unit, quoted(heading.name)
        return None

    def _sure_seconds(self, heading: Heading, most_rows: int | None) -> Floats:
        """Another clock's readings, under none of the flags that are meant for the time's own column."""
        if self._kind(heading) != "number":
            return self._measure(self._loaded(heading, most_rows), lambda _: None).values
        column = number_column(self._table, heading, TIME, Choices(decimal=self._choices.decimal))
        load(self._table, [column], silent, most_rows=most_rows)
        return (_unix_unit(typical(column.values)) or column.unit or TIME.own_unit).to_own(column.values)


def _words(heading: Heading) -> list[str]:
    words = [word for word in heading.words if not word.isdigit()]
    return [*words, heading.unit or ""] if heading.name != "T" else []


def _unix_unit(size: float) -> Unit | None:
    return units.TIME[unix_unit(size).name] if size >= MOST_SECONDS else None


def _span_s(time_s: Floats) -> float:
    return float(np.nanmax(time_s) - np.nanmin(time_s))


def _coarse_tick_s(time_s: Floats) -> float:
    """The step of a clock that is too coarse for its rows, as one that a spreadsheet cut to minutes. Otherwise 0."""
    steps = np.diff(time_s[np.isfinite(time_s)])
    tick_s = float(steps[steps > 0].min()) if (steps > 0).any() else 0.0
    return tick_s if tick_s > 1 and (steps == 0).mean() > _LEAST_REPEATED_SHARE else 0.0


def _unwrapped(clock_s: Floats, name: str, wraps_at: Sequence[tuple[float, str]], warn: Note) -> Floats:
    """A clock that passes midnight, or the full hour where a spreadsheet kept only the minutes, made to run on."""
    seconds = clock_s.copy()
    rows = np.flatnonzero(np.isfinite(seconds))
    steps = np.diff(seconds[rows])
    for period, moment in wraps_at:
        if len(steps) and seconds[rows].max() < period:
            wraps = (steps < -period / 2) & (steps + period <= max(period / 24, 2 * steps.max()))
            if wraps.any():
                warn(f"{name} passes {moment}, and was made to run on.")
                seconds[rows[1:]] += period * np.cumsum(wraps)
            break
    return np.round(seconds, 6)
