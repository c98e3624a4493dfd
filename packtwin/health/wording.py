"""Figures as people read them."""

from datetime import UTC, datetime

from packtwin.health.assessment import Assessment
from packtwin.health.evidence import DAY_S
from packtwin.health.trend import LEAST_DAYS
from twin.logs.unix_time import is_unix_time

SOURCES = {"rated": "not measured yet", "curve": "rough, from part of the curve", "ends": "measured from full to empty"}
_FAR_YEARS = 20
_NO_TREND = {
    "too_short": f"No trend can be told yet: that takes {LEAST_DAYS} days of measured health.",
    "within_noise": "No fall in capacity stands out from the noise, so nothing is extrapolated.",
    "colder": "The capacity has fallen, but the battery has also become colder, so nothing is extrapolated.",
}


def percent(share: float) -> str:
    """A whole number, which no line break parts from its sign."""
    return f"{100 * share:.0f}\N{NO-BREAK SPACE}%"


def percents(low: float, high: float) -> str:
    """A range of shares."""
    return f"{100 * low:.0f} to {percent(high)}"


def amount(value: float, unit: str = "", digits: int = 3) -> str:
    """To so many significant digits, and never with an exponent."""
    rounded = f"{value:.{digits - 1}e}"
    decimals = min(max(digits - 1 - int(rounded.partition("e")[2]), 0), 6) if value else 0
    return f"{float(rounded):,.{decimals}f}\N{NO-BREAK SPACE}{unit}".rstrip()


def counted(count: int, one: str, many: str = "") -> str:
    """As "1 battery" or "2 batteries"."""
    return f"{count:,} {one if count == 1 else many or f'{one}s'}"


def duration(days: float) -> str:
    """In the unit that suits it."""
    if days > _FAR_YEARS * 365.25:
        return f"over {_FAR_YEARS} years"
    for unit, unit_days, least in (("year", 365.25, 2), ("month", 30.44, 4), ("day", 1.0, 2), ("hour", 1 / 24, 2)):
        if days >= least * unit_days:
            return counted(round(days / unit_days), unit)
    return counted(round(days * 1440), "minute")


def moment(time_s: float, start_s: float) -> str:
    """A date in UTC, or on any other clock the day of the record, counted from 1."""
    if is_unix_time(time_s):
        date = datetime.fromtimestamp(time_s, UTC)
        return f"{date.day} {date:%b %Y}"
    return f"day {max(time_s - start_s, 0.0) // DAY_S + 1:,.0f}"


def health_text(battery: Assessment) -> str:
    """With its interval. A guess gives no figure."""
    if not (health := battery.measured):
        return SOURCES["rated"]
    return f"{'about ' * (battery.soh_source == 'curve')}{percent(health.soh)} ({percents(health.low, health.high)})"


def trend_text(battery: Assessment) -> str:
    """The pace of wear and where it leads, or why neither is given."""
    verdict, per_year, days, soonest, latest = battery.trend
    if per_year is None:
        return _NO_TREND[verdict]
    pace = f"Its health is falling by about {amount(-100 * per_year, digits=2)} points a year."
    if days is None or soonest is None or latest is None:
        return pace
    start = "any time now" if soonest < 1 else duration(soonest)
    about = "about " * (days <= _FAR_YEARS * 365.25)
    return f"{pace} At that pace it reaches {percent(0.8)} in {about}{duration(days)} ({start} to {duration(latest)})."
