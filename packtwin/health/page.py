"""A report as one HTML page, with no script and nothing to fetch.

It answers in the order in which people ask: does anything need attention, how do the batteries compare, and what is
behind each figure. With one battery there is nothing to compare, and its own section comes first.
"""

from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime
from importlib import resources
from xml.etree.ElementTree import Element, tostring

from packtwin.health import charts
from packtwin.health.assessment import Assessment
from packtwin.health.evidence import DAY_S
from packtwin.health.findings import LEVELS, NOTE, Finding, attention, findings_of
from packtwin.health.gathering import Report
from packtwin.health.markup import Child, tag
from packtwin.health.use import FULL_SOC, HOT_C
from packtwin.health.wording import SOURCES, amount, counted, duration, moment, percent, percents, trend_text
from twin.logs.unix_time import is_unix_time

HTML_START = b"<!doctype html>\n<!-- packtwin report -->\n"
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_BADGES = {level: level.title() for level in LEVELS} | {"none": "Nothing found", "unknown": "Not known yet"}
_TERMS = {
    "Health": "The usable capacity over the rated one. Its range should hold the truth nine times in ten. It is rough "
    "until the battery has been both full and empty, and two batteries whose ranges overlap may be in either order.",
    "By its BMS": "The charge that flowed while the BMS's own SoC moved, over that move. It is what the BMS believes, "
    "without any reserve that it hides, and plays no part in the estimate.",
    "Resistance": "The whole battery's, to 10 s at C/2, half full and at 20 °C. It takes a few days to settle, and "
    "follows the seasons if no temperature is logged.",
    "Cycles, hot and full": "A cycle is a discharge of the rated capacity. All three count only the time that was "
    "logged.",
}


def as_html(report: Report) -> bytes:
    """The whole file."""
    batteries, made = report.batteries, datetime.fromtimestamp(report.made_at_s, UTC)
    is_fleet = len(batteries) > 1
    title = f"Battery report: {_batteries(len(batteries)) if is_fleet else batteries[0].name}"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        Element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        tag("style", resources.files(__package__).joinpath("page.css").read_text("utf-8")),
    )
    terms = (part for term, meaning in _TERMS.items() for part in (tag("dt", term), tag("dd", meaning)))
    body = tag(
        "body",
        tag("header", tag("h1", title), tag("p.muted", f"Made by packtwin on {made.day} {made:%b %Y at %H:%M} UTC")),
        _problems(report.problems),
        *((_attention(batteries), _ranking(batteries)) if is_fleet else ()),
        *(_section(battery, number) for number, battery in enumerate(batteries, start=1)),
        tag("footer", tag("h2", "How to read this"), tag("dl", *terms)),
    )
    return HTML_START + tostring(tag("html", head, body, lang="en"), "unicode", method="html").encode()


def _batteries(count: int) -> str:
    return counted(count, "battery", "batteries")


def _badge(level: str) -> Element:
    return tag(f"span.badge.{level}", _BADGES[level])


def _problems(problems: list[str]) -> Element | None:
    items = (tag("li", problem) for problem in problems)
    return tag("section.problems", tag("h2", "Left out"), tag("ul", *items)) if problems else None


def _attention(batteries: list[Assessment]) -> Element:
    levels = [attention(battery) for battery in batteries]
    counts, guessed = Counter(levels), sum(not battery.is_measured for battery in batteries)
    verbs = {"urgent": "at risk", "act": "to act on", "watch": "to watch"}
    parts = [f"{_batteries(counts[level])} {verb}" for level, verb in verbs.items() if counts[level]]
    caveats = [f"The health of {_batteries(guessed)} is not measured yet."] * bool(guessed)
    if differing := sum(any(found.kind == "bms_differs" for found in findings_of(each)) for each in batteries):
        caveats.append(f"In {_batteries(differing)}, the BMS's figure lies outside the estimate's range.")
    items = [
        tag("li", _badge(level), tag("a", battery.name, href=f"#battery-{number}"), _urgent(battery))
        for level in verbs
        for number, battery in enumerate(batteries, start=1)
        if levels[number - 1] == level
    ]
    nothing = "Too little has been seen to tell" if guessed == len(batteries) else "Nothing found needs attention"
    heading = tag("h2.verdict", ", ".join(parts) or nothing)
    return tag("section", heading, tag("p.muted", " ".join(caveats)), tag("ul.attention", *items), id="attention")


def _urgent(battery: Assessment) -> Element:
    return tag("div", *(tag("p", found.message) for found in findings_of(battery) if found.level != NOTE))


def _ranking(batteries: list[Assessment]) -> Element:
    scale = charts.health_scale(batteries)
    numbers = ("By its BMS", "Cycles", "Hot", "Full", "Logged")
    heads = [tag("th", "Battery"), tag("th.number", "Health"), tag("th", "90 % range, and source")]
    heads += [tag("th.bar", charts.health_axis(scale)), *(tag("th.number.extra", name) for name in numbers)]
    rows = []
    for number, battery in enumerate(batteries, start=1):
        health, use = battery.measured, battery.use
        figures = [_share(battery.bms_soh), _cycles(use.cycles), _share(use.hot_share), _share(use.full_share)]
        figures.append(duration(use.logged_days) if use.logged_days else "–")
        source = tag("span.muted", {"curve": " rough", "ends": " measured"}.get(battery.soh_source, SOURCES["rated"]))
        cells = (
            tag("th", tag("a", battery.name, href=f"#battery-{number}"), scope="row"),
            tag("td.number", tag("b", _share(health and health.soh))),
            tag("td", health and percents(health.low, health.high), source),
            tag("td.bar", charts.health_bar(battery, scale)),
            *(tag("td.number.extra", figure) for figure in figures),
            tag("td", _badge(attention(battery))),
        )
        rows.append(tag("tr", *cells))
    table = tag("table", tag("thead", tag("tr", *heads, tag("th", "Attention"))), tag("tbody", *rows))
    key = _key(("estimate", "health"), ("band", "90 % range"), any(b.bms for b in batteries) and ("diamond", "BMS"))
    note = tag("p.muted", "The lowest first. Where two ranges overlap, the order is not certain.")
    return tag("section", tag("h2", "Ranked by health"), note, tag("div.scrolls", table), key, id="ranking")


def _share(share: float | None) -> str:
    return "–" if share is None else percent(share)


def _cycles(cycles: float | None) -> str:
    return "–" if cycles is None else f"{cycles:,.{int(cycles < 10)}f}"


def _key(*entries: tuple[str, str] | bool | None) -> Element:
    shown = (entry for entry in entries if isinstance(entry, tuple))
    return tag("p.key", *(tag("span", tag(f"i.{kind}"), meaning) for kind, meaning in shown))


def _section(battery: Assessment, number: int) -> Element:
    heading = tag("h2", battery.name, " ", _badge(attention(battery)))
    return tag(
        "section.battery",
        tag("div.heading", heading, tag("p.muted", _period(battery))),
        tag("p.lead", _lead(battery)),
        tag("ul.findings", *map(_finding, findings_of(battery))),
        tag(
            "dl.figures", *(tag("div", tag("dt", n), tag("dd", v), tag("dd.muted", s)) for n, v, s in _figures(battery))
        ),
        tag("div.charts", *_charts(battery)),
        id=f"battery-{number}",
    )


def _finding(finding: Finding) -> Element:
    return tag("li", _badge(finding.level), tag("p", finding.message))


def _period(battery: Assessment) -> str:
    if not battery.span_s:
        return "No history is kept of it. The dashboard keeps one."
    first_s, last_s = battery.span_s
    span = duration((last_s - first_s) / DAY_S)
    span = (
        f"{moment(first_s, first_s)} to {moment(last_s, first_s)}" if is_unix_time(first_s) else f"A record of {span}"
    )
    return f"{span}, with {duration(battery.use.logged_days)} logged"


def _lead(battery: Assessment) -> str:
    if not (health := battery.measured):
        because = "it has not been seen full" if battery.advice == "not yet seen full" else "too little has been seen"
        return f"Its health is not measured yet, as {because}. A full charge and a deep discharge would measure it."
    holds = f"It holds about {amount(health.soh * health.rated_ah, 'Ah')} of its rated {amount(health.rated_ah, 'Ah')}"
    if energy_wh := battery.capacity_wh:
        holds += f", or some {amount(energy_wh / 1000, 'kWh', 2) if energy_wh >= 1000 else amount(energy_wh, 'Wh', 2)}"
    is_finding = any(found.kind == "wearing" for found in findings_of(battery))
    return f"{holds}." if is_finding else f"{holds}. {trend_text(battery)}"


def _figures(battery: Assessment) -> Iterator[tuple[str, str, str]]:
    """Each is a name, a value and a remark."""
    health, use, bms, ohm = battery.measured, battery.use, battery.bms, battery.resistance_ohm
    spread = f"{percents(health.low, health.high)}; " if health else ""
    yield "Health", _share(health and health.soh), spread + SOURCES[battery.soh_source]
    if bms:
        swings = f"{amount(bms.capacity_ah, 'Ah')}; mostly {amount(bms.low_ah)} to {amount(bms.high_ah)}"
        yield "By its BMS", _share(battery.bms_soh), swings
    else:
        yield "By its BMS", "–", "its SoC was not logged, or moved too little"
    conditions = "at whatever temperature it had" if use.hottest_c is None else "as if at 20 °C"
    yield "Resistance", amount(1000 * ohm, "mΩ", 2) if ohm else "–", conditions if ohm else "not measured yet"
    yield "Cycles", _cycles(use.cycles), "in the time logged"
    heat = "no temperature was logged"
    if use.hot_hours is not None:
        heat = f"{use.hot_hours:,.0f} h; at most {use.hottest_c:.0f} °C"
    yield f"Above {HOT_C:g} °C", _share(use.hot_share), heat
    both = f", {use.hot_and_full_hours:,.0f} of them hot" if use.hot_and_full_hours else ""
    hours = "" if use.full_hours is None else f"{use.full_hours:,.0f} h{both}"
    yield f"Above {percent(FULL_SOC)} charge", _share(use.full_share), hours


def _charts(battery: Assessment) -> Iterator[Child]:
    if (capacity := charts.capacity_chart(battery)) is not None:
        measured = Counter(point.measured for point in battery.history)
        key = _key(
            measured[True] > 0 and ("band", "estimate and 90 % range"),
            measured[False] > 1 and ("guess", "only a guess"),
            bool(battery.bms) and ("bms", "BMS"),
            bool(battery.trend.days_to_80) and ("ahead", "extrapolated"),
        )
        yield tag("figure", tag("figcaption", "Capacity, Ah"), capacity, key)
    if (resistance := charts.resistance_chart(battery)) is not None:
        yield tag("figure", tag("figcaption", "Resistance, mΩ"), resistance)
    if battery.stages:
        marked = {fault.cell for fault in battery.faults if fault.cell}
        captions = "Each cell's capacity against the median, %", "Each cell's last charge against the median, points"
        for caption, values in zip(captions, charts.stage_differences(battery.stages), strict=True):
            key = _key(bool(marked) and ("marked", "named in a fault"))
            yield tag("figure", tag("figcaption", caption), charts.stages_chart(caption, values, marked), key)
