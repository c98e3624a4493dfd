"""The page's charts, as inline SVG. Their colours come from page.css."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from xml.etree.ElementTree import Element

import numpy as np

from packtwin.health.assessment import POINTS, Assessment, Point
from packtwin.health.evidence import DAY_S
from packtwin.health.markup import tag
from packtwin.health.stages import Stages
from packtwin.health.trend import END_SOH
from packtwin.health.wording import health_text, percent
from twin.logs.unix_time import is_unix_time

_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 440, 190, 46, 396, 8, 168
_BAR_WIDTH = 260
_BROKEN_PERIODS = 6  # a line is not drawn across a silence of so many of the history's periods

Span = tuple[float, float]


class _Plot:
    """Axes, on which marks are placed by their values."""

    def __init__(self, label: str, across: Span, up: Span) -> None:
        self.svg = tag("svg", viewBox=f"0 0 {_WIDTH} {_HEIGHT}", role="img", aria_label=label)
        self._across, self._up = across, up
        for value in _ticks(*up):
            self.svg.append(tag("path.grid", d=f"M{_LEFT} {self.y(value):.1f}H{_RIGHT}"))
            self.svg.append(tag("text.end", f"{value:,.6g}", x=_LEFT - 6, y=self.y(value) + 4))

    def x(self, value: float) -> float:
        return _place(value, self._across, _LEFT, _RIGHT)

    def y(self, value: float) -> float:
        return _place(value, self._up, _BOTTOM, _TOP)

    def name(self, value: float, label: str) -> None:
        """Label a place on the horizontal axis."""
        self.svg.append(tag("path.grid", d=f"M{self.x(value):.1f} {_BOTTOM}v5"))
        self.svg.append(tag("text.middle", label, x=self.x(value), y=_HEIGHT - 4))

    def path(self, kind: str, places: Sequence[tuple[float, float]]) -> None:
        steps = " ".join(f"{self.x(across):.1f},{self.y(up):.1f}" for across, up in places)
        self.svg.append(tag(f"path.{kind}", d=f"M{steps}h0"))  # the last step makes a dot of a single place

    def level(self, kind: str, value: float, label: str) -> None:
        self.svg.append(tag(f"path.{kind}", d=f"M{_LEFT} {self.y(value):.1f}H{_RIGHT}"))
        self.svg.append(tag("text", label, x=_RIGHT + 5, y=self.y(value) + 4))


def health_scale(batteries: Sequence[Assessment]) -> Span:
    """The range of health that the ranking's bars share. One absurd battery does not squeeze the others."""
    ends = [end for each in batteries if each.measured for end in (each.measured.low, each.measured.high)]
    ends += [each.bms_soh for each in batteries if each.bms_soh]
    return max(min([0.7, *ends]) - 0.04, 0.2), min(max([1.05, *ends]) + 0.04, 1.4)


def health_axis(scale: Span) -> Element:
    """The heading of the bars."""
    marks = (tag("text.middle", percent(soh), x=_place(soh, scale, 0, _BAR_WIDTH), y=12) for soh in (END_SOH, 1.0))
    return tag("svg", *marks, viewBox=f"0 0 {_BAR_WIDTH} 16", aria_hidden="true")


def health_bar(battery: Assessment, scale: Span) -> Element:
    """The interval, the estimate and the BMS's figure. A guess is not drawn."""

    def x(soh: float) -> str:
        return f"{_place(soh, scale, 0, _BAR_WIDTH):.1f}"

    bar = tag("svg", viewBox=f"0 0 {_BAR_WIDTH} 28", role="img", aria_label=health_text(battery))
    bar.extend([tag("path.limit", d=f"M{x(END_SOH)} 0v28"), tag("path.rated", d=f"M{x(1.0)} 0v28")])
    if health := battery.measured:
        bar.append(tag("path.interval", d=f"M{x(health.low)} 14H{x(health.high)}"))
        bar.append(tag("circle.estimate", cx=x(health.soh), cy=14, r=5))
    if battery.bms_soh:
        bar.append(tag("path.diamond", d=f"M{x(battery.bms_soh)} 9l5 5-5 5-5-5z"))
    return bar


def capacity_chart(battery: Assessment) -> Element | None:
    """With its interval. While it was only a guess, there is a grey range and no line."""
    known = [each for each in battery.history if each.capacity_ah and each.capacity_low_ah and each.capacity_high_ah]
    if len(known) < 2 or not battery.health:
        return None
    rated_ah, trend, last = battery.health.rated_ah, battery.trend, known[-1]
    levels = [END_SOH * rated_ah, rated_ah, *(battery.bms or ())[:1]]
    levels += [end for each in known for end in (each.capacity_low_ah, each.capacity_high_ah) if end]
    span_s, margin = last.time_s - known[0].time_s, 0.03 * rated_ah
    ahead_s = min((trend.days_to_80 or 0.0) * DAY_S, span_s)
    plot = _over_time("Capacity over time", battery, (min(levels) - margin, max(levels) + margin), ahead_s)
    for run in _runs(known, lambda point: point.measured):
        lows = [(point.time_s, point.capacity_low_ah or 0.0) for point in run]
        highs = [(point.time_s, point.capacity_high_ah or 0.0) for point in run]
        plot.path("band" if run[0].measured else "guess", lows + highs[::-1])
        if run[0].measured:
            plot.path("line", [(point.time_s, point.capacity_ah or 0.0) for point in run])
    plot.level("rated", rated_ah, "rated")
    plot.level("limit", END_SOH * rated_ah, percent(END_SOH))
    if bms := battery.bms:
        plot.path("bms", [(bms.since_s, bms.capacity_ah), (last.time_s, bms.capacity_ah)])
    if trend.days_to_80:
        now_ah = battery.health.soh * rated_ah
        then_ah = now_ah - (now_ah - END_SOH * rated_ah) * ahead_s / (trend.days_to_80 * DAY_S)
        plot.path("line.ahead", [(last.time_s, now_ah), (last.time_s + ahead_s, then_ah)])
    return plot.svg


def resistance_chart(battery: Assessment) -> Element | None:
    """In mΩ and from zero, so that a few per cent of noise look as small as they are."""
    known = [point for point in battery.history if (point.resistance_ohm or 0.0) > 0.0]
    if len(known) < 2:
        return None
    plot = _over_time("Resistance over time", battery, (0.0, 1150.0 * max(p.resistance_ohm or 0.0 for p in known)))
    for run in _runs(known, lambda _: True):
        plot.path("line", [(point.time_s, 1000.0 * (point.resistance_ohm or 0.0)) for point in run])
    return plot.svg


def stages_chart(label: str, values: Sequence[float], marked: set[int]) -> Element:
    """A bar for each stage, up or down from zero. Those `marked` count from 1."""
    count, reach = len(values), max(5.0, 1.15 * max(map(abs, values)))
    plot = _Plot(label, (0.5, count + 0.5), (-reach, reach))
    for cell in [tick for tick in _ticks(1, count) if tick.is_integer()]:
        plot.name(cell, f"{cell:.0f}")
    for cell, value in enumerate(values, start=1):
        left, right = cell - 0.4, cell + 0.4
        plot.path("stage.marked" if cell in marked else "stage", [(left, 0), (left, value), (right, value), (right, 0)])
        plot.svg[-1].append(tag("title", f"Cell {cell}: {value:+.1f}"))
    return plot.svg


def stage_differences(stages: Stages) -> tuple[list[float], list[float]]:
    """Each stage's capacity against the median in per cent, and its SoC against the median in points."""
    capacity_ah, soc = np.array(stages.capacity_ah), np.array(stages.soc)
    return (100 * (capacity_ah / np.median(capacity_ah) - 1)).tolist(), (100 * (soc - np.median(soc))).tolist()


def _over_time(label: str, battery: Assessment, up: Span, ahead_s: float = 0.0) -> _Plot:
    first_s, last_s = battery.span_s or (0.0, 0.0)
    plot, days = _Plot(label, (first_s, last_s + ahead_s), up), (last_s + ahead_s - first_s) / DAY_S
    unit, unit_s = ("h", 3600.0) if days < 4 else ("d", DAY_S)
    if unit == "d" and is_unix_time(first_s) and is_unix_time(last_s + ahead_s):
        for day in _ticks(first_s / DAY_S, (last_s + ahead_s) / DAY_S):
            date = datetime.fromtimestamp(day * DAY_S, UTC)
            plot.name(day * DAY_S, f"{date:%b %Y}" if days > 300 else f"{date.day} {date:%b}")
    else:
        for count in _ticks(0.0, days * DAY_S / unit_s):
            plot.name(first_s + count * unit_s, f"{count:,.6g} {unit}")
    return plot


def _runs(points: list[Point], kind: Callable[[Point], bool]) -> Iterator[list[Point]]:
    """The stretches that are of one kind, and have no long silence."""
    longest_s = max(_BROKEN_PERIODS * (points[-1].time_s - points[0].time_s) / POINTS, DAY_S)
    silences = np.cumsum(np.diff([point.time_s for point in points], prepend=points[0].time_s) > longest_s)
    for _, run in itertools.groupby(zip(silences, points, strict=True), lambda pair: (pair[0], kind(pair[1]))):
        yield [point for _, point in run]


def _place(value: float, span: Span, first: float, last: float) -> float:
    return first + (last - first) * min(max((value - span[0]) / (span[1] - span[0] or 1.0), 0.0), 1.0)


def _ticks(low: float, high: float) -> list[float]:
    """At most six round values in a range."""
    least = max(high - low, 1e-9) / 5.5
    step = min(size for factor in (1, 2, 5, 10) if (size := factor * 10.0 ** math.floor(math.log10(least))) >= least)
    return [step * count for count in range(math.ceil(low / step), math.floor(high / step) + 1)]
