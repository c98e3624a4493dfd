"""Times written as clocks (02:06:56.735, 1d 04:00:00) and as dates, in seconds."""

import calendar
import contextlib
import functools
import math
import re
from collections.abc import Sequence
from datetime import date

import numpy as np

from twin.arrays import Floats
from twin.logs.reading.numerals import tidy

_LEAST_VALID_SHARE = 0.95
DAY_S = 86400.0

_CLOCK = re.compile(
    r"(?:(?P<days>\d{1,5})(?: ?d(?:ays?)?,? *|[-. ](?=\d+:\d+:)|:(?=\d+:\d+:\d\d?(?!\d))))?"
    r"(?P<first>\d{1,7}):(?P<second>[0-5]?\d)(?::(?P<third>[0-5]?\d|60))?(?:[.,:](?P<fraction>\d{1,12}))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?:z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?(?: utc)?",
    re.IGNORECASE,
)
_DATE = re.compile(
    r"(?:[a-z]{3,9},? (?=\d\d? [a-z]|[a-z]))?"
    r"(?P<date>\d{4}[-/.]\d\d?[-/.]\d\d?|"
    r"(?:\d\d?|[a-z]{3,9})(?:[-/ ]|\. ?)(?:\d\d?|[a-zäéû]{3,9}\.?)(?:[-/ ]|[.,] ?)(?:\d{4}|\d\d))"
    r"(?:(?:[t_]|,? +)(?P<clock>.+))?",
    re.IGNORECASE,
)
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?Z?", re.ASCII)
# How the months' names begin in English, German, French, Spanish, Italian and Dutch, as phones write them.
_MONTHS = "jan|ene|gen f[eé] m[aä]r|mr a[pvb]r ma[yig]|mei jun|juin|giu "
_MONTHS += "jul|juil|lug aug|ao|ago se[pt] o[ckt]t nov d[eéi][cz]"


def is_date(cell: str) -> bool:
    """Whether a cell holds a date, with a time of day or without."""
    return _DATE.fullmatch(tidy(cell)) is not None


def is_clock(cell: str) -> bool:
    """Whether a cell holds a clock's reading and no date."""
    return _CLOCK.fullmatch(tidy(cell)) is not None


def has_zone(cell: str) -> bool:
    """Whether a date or a clock's reading says how it stands to UTC."""
    dated = _DATE.fullmatch(text := tidy(cell))
    clock = _CLOCK.fullmatch((dated["clock"] or "") if dated else text)
    return clock is not None and (bool(clock["sign"]) or text.lower().endswith(("z", "utc", "gmt")))


def packed_date_s(number: float) -> float:
    """Seconds since 1970 of digits such as 20250507002958, and NaN if they have no whole year."""
    found = re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)", f"{number:.0f}")
    return _date_seconds("{}-{}-{} {}:{}:{}".format(*found.groups()))[0] if found else math.nan


def parse_clocks(cells: Sequence[str], *, short_is_hours: bool) -> Floats:
    """Seconds for each cell, or NaN. `short_is_hours` says whether 12:30 is hours and minutes."""
    return np.array([_clock_seconds(tidy(cell), short_is_hours) for cell in cells], dtype=np.float64)


def parse_dates(cells: Sequence[str]) -> Floats:
    """Seconds since 1970 for each cell, in two columns: read with the month first, and with the day first.

    A reading that is no date is NaN. A time without an offset is taken as it stands, with no daylight saving.
    """
    if all(map(_PLAIN_ISO.fullmatch, cells)):  # numpy reads these many times faster
        with contextlib.suppress(ValueError):
            seconds = np.array([cell.removesuffix("Z") for cell in cells], "datetime64[us]").astype(np.int64) / 1e6
            return np.column_stack([seconds, seconds])
    return np.array([_date_seconds(tidy(cell)) for cell in cells], dtype=np.float64)


def unpacked(numbers: Floats) -> Floats | None:
    """Seconds, if the numbers are the digits of dates and clocks run together, as 507002958 is 7 May at 00:29:58.

    Such a number jumps at each full minute, so its digits are believed only if they make the steps more even. The few
    that are no such digits become NaN.
    """
    known = (numbers >= 0) & (numbers < 1e14) & (numbers == np.floor(numbers))
    if known.sum() < 3:
        return None
    digits = numbers[known].astype(np.int64)
    second, minute, hour, day, month = fields = np.array([digits // 100**place % 100 for place in range(5)])
    year, dated = digits // 100**5, bool(np.median(day))
    valid = (second < 60) & (minute < 60) & (hour < 24) & (month <= 12) & (day <= 31) & ((day * month > 0) == dated)
    known[known] = valid = valid & ((year > 0) == (np.median(year) > 0))
    if known.sum() < max(3, _LEAST_VALID_SHARE * np.isfinite(numbers).sum()):
        return None
    (second, minute, hour, day, month), year, digits = fields[:, valid], year[valid], digits[valid]
    sure = bool(((year > 1990) & (year < 2100)).all())
    if not year.any():  # each new year is counted from one that has a 29 February only if the log does
        year = np.cumsum(np.diff(month, prepend=month[0]) < -6)
        year += 4 - year[np.argmax(leap)] if (leap := (month == 2) & (day == 29)).any() else 1
    days = ((year % 100 + 30) * 12 + month - 1).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64) + day
    seconds = np.full(len(numbers), np.nan)
    seconds[known] = (days - days.min()) * DAY_S + hour * 3600 + minute * 60 + second
    before, after = (np.isclose(steps, np.median(steps), 0.25).sum() for steps in np.diff([digits, seconds[known]]))
    return seconds if sure or after - before > (0 if dated else 2) else None


def _date_seconds(text: str) -> tuple[float, float]:
    match = _DATE.fullmatch(text)
    if match is None:
        return math.nan, math.nan
    seconds = _clock_seconds(match["clock"], True) if match["clock"] else 0.0
    month_first, day_first = _midnights(match["date"])
    return month_first + seconds, day_first + seconds


def _clock_seconds(text: str, short_is_hours: bool) -> float:
    match = _CLOCK.fullmatch(text)
    if match is None:
        return math.nan
    days, first, second, third, fraction, half, sign, zone_hours, zone_minutes = match.groups()
    if third is None and (fraction or not short_is_hours):
        hours, minutes, seconds = 0, int(first), int(second)
    else:
        hours, minutes, seconds = int(first), int(second), int(third or 0)
    if half:
        hours = hours % 12 + (12 if half in "pP" else 0)
    whole = ((int(days or 0) * 24 + hours) * 60 + minutes) * 60 + seconds
    if sign:
        whole -= int(f"{sign}60") * (int(zone_hours) * 60 + int(zone_minutes or 0))
    return whole + float(f"0.{fraction}") if fraction else whole


@functools.lru_cache(maxsize=1024)
def _midnights(text: str) -> tuple[float, float]:
    first, second, third = re.findall(r"\w+", text.lower())
    if len(first) == 4 and first.isdigit():
        return (_midnight(first, second, third),) * 2
    if first.isalpha():
        return (_midnight(third, first, second),) * 2
    if second.isalpha():
        return (_midnight(third, second, first),) * 2
    return _midnight(third, first, second), _midnight(third, second, first)


def _midnight(year: str, month: str, day: str) -> float:
    try:
        full_year = int(year) + (2000 if len(year) == 2 else 0)
        number = (
            int(month)
            if month.isdigit()
            else [bool(re.match(start, month)) for start in _MONTHS.split()].index(True) + 1
        )
        return calendar.timegm(date(full_year, number, int(day)).timetuple())
    except ValueError:
        return math.nan
