"""The fleet in a terminal. Every cell is a `Text`, so nothing from the bus is read as markup."""

import math
import re
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

Row = dict[str, Any]

_STYLES = {"ok": "green", "converging": "blue", "degraded": "yellow"}
_GAUGE_WIDTH = 12
_NAME_WIDTH, _KIND_WIDTH = 24, 18
_EVENT_LINES = 4
_LIVE_PERIOD_S = 0.25
_PLAIN_PERIOD_S = 5.0


class _TableColumn(NamedTuple):
    heading: str
    cell: Callable[[Row], str | Text]
    rank: int
    """In a narrow terminal, the columns of the highest rank go first."""
    justify: Literal["left", "right"] = "right"


def _figure(name: str, form: str, scale: float = 1.0) -> Callable[[Row], str]:
    return lambda row: "" if row[name] is None else format(scale * row[name], form)


def _amount(name: str) -> Callable[[Row], str]:
    """With a decimal for a cell's few watts, and none for a pack's."""
    return lambda row: _figure(name, ",.1f" if (row[name] or 0.0) < 100 else ",.0f")(row)


def _title(row: Row) -> str:
    title: str = row["name"] if row["group"] == "default" else f"{row['group']}/{row['name']}"
    # Names in a fleet tend to differ at the end.
    return title if len(title) <= _NAME_WIDTH else f"{title[:10]}…{title[11 - _NAME_WIDTH :]}"


def _status(row: Row) -> Text:
    if row["status"] == "stale" and row["degraded"]:
        return Text("stale, degraded", _STYLES["degraded"])
    return Text(row["status"], _STYLES.get(row["status"], "dim"))


def _faults(row: Row) -> Text:
    """The most urgent, which comes first."""
    if not (faults := row["faults"]):
        return Text()
    more = f" +{len(faults) - 1}" if len(faults) > 1 else ""
    return Text(faults[0]["kind"][:_KIND_WIDTH] + more, "red" if faults[0]["severity"] == "critical" else "yellow")


def _gauge(row: Row) -> str | Text:
    if row["soc"] is None:
        return ""
    filled = round(_GAUGE_WIDTH * min(1.0, max(0.0, row["soc"])))
    return Text.assemble(("━" * filled, "cyan"), ("─" * (_GAUGE_WIDTH - filled), "dim"))


def _interval(row: Row) -> str:
    low, high = row["soc_low"], row["soc_high"]
    return "" if low is None or high is None else f"{100 * low:.1f} to {100 * high:.1f}"


def _reference(name: str) -> Callable[[Row], str]:
    return lambda row: _figure("truth", ".1f", 100)(row) if row["truth_name"] == name else ""


def _error(row: Row) -> str:
    return "" if row["soc"] is None or row["truth"] is None else f"{100 * (row['soc'] - row['truth']):+z.1f}"


def _health(row: Row) -> str | Text:
    figure, low, high = (_figure(name, ".0f", 100)(row) for name in ("soh", "soh_low", "soh_high"))
    likely = f"{low} to {high}" if low and high else ""
    if row["soh_source"] == "rated":
        return Text(f"guess: {likely}" if likely else "not measured", "dim")
    return f"about {figure} ({likely})" if row["soh_source"] == "curve" and figure and likely else figure


def _learned(row: Row) -> str:
    if row["learning"] in ("", "off"):
        return ""
    return f"{100 * row['learned_share']:.0f} %" if row["learned_share"] else "not yet"


_COLUMNS = (
    _TableColumn("Battery", _title, 0, "left"),
    _TableColumn("Status", _status, 2, "left"),
    _TableColumn("Faults", _faults, 3, "left"),
    _TableColumn("", _gauge, 9, "left"),
    _TableColumn("SoC %", lambda row: Text(_figure("soc", ".1f", 100)(row), "bold"), 1),
    _TableColumn("90 % interval", _interval, 4),
    _TableColumn("Truth %", _reference("Truth"), 3),
    _TableColumn("Log's %", _reference("Log's SoC"), 3),
    _TableColumn("Error", _error, 5),
    _TableColumn("BMS %", _figure("bms_soc", ".1f", 100), 3),
    _TableColumn("Learned", _learned, 5),
    _TableColumn("A", _figure("current_a", "z6.1f"), 6),
    _TableColumn("V", _figure("voltage_v", ".2f"), 7),
    _TableColumn("°C", _figure("temperature_c", "z.0f"), 11),
    _TableColumn("Health %", _health, 12),
    _TableColumn("Deliverable Wh", _amount("deliverable_wh"), 14),
    _TableColumn("Max W out", _amount("discharge_limit_w"), 15),
    _TableColumn("Max W in", _amount("charge_limit_w"), 16),
    _TableColumn("Regime", _figure("regime", ".0f"), 13),
    _TableColumn("Latency ms", _figure("latency_ms", ".1f"), 10),
    _TableColumn("Misses", lambda row: str(row["misses"] or ""), 8),
)


def render(overview: dict[str, Any], caption: str, width: int, height: float = math.inf) -> Group:
    """The fleet within so many columns and lines. Where not all batteries fit, those in trouble come first."""
    rows = sorted(overview["batteries"], key=_natural_order)
    above = [Text(caption), Text(_totals(overview), "dim")]
    newest = sorted(overview["events"], key=lambda event: event["age_s"])[:_EVENT_LINES]
    below = [_event_line(event) for event in newest]
    room = max(1, height - len(above) - len(below) - 4)  # a gap, the heading, its rule, and the cursor's line
    if len(rows) > room:
        shown = max(1, int(room) - 1)
        below.insert(0, Text(f"and {len(rows) - shown:,} more; those in trouble come first", "dim"))
        rows = sorted(rows, key=lambda row: -row["trouble"])[:shown]
    if overview["turned_away"]:
        above[1] = Text("The view is full. Narrow it with --group.", "yellow")
    for line in above + below:
        line.truncate(width, overflow="ellipsis")
    return Group(*above, Text(), _table(rows, width) if rows else Text("No batteries yet."), *below)


@contextmanager
def live_table(overview: Callable[[], dict[str, Any]], console: Console) -> Iterator[Callable[[str], None]]:
    """Give a function that shows the fleet under a caption when a showing is due, and show it once more at the end.

    A terminal gets one table, redrawn in place. A pipe or a file gets a whole table every few seconds.
    """
    in_place = console.is_terminal and not console.is_dumb_terminal
    due_s, latest = time.monotonic() + (0.0 if in_place else 1.0), ""

    def draw() -> None:
        if in_place:
            live.update(render(overview(), latest, console.width, console.height), refresh=True)
        else:
            console.print(render(overview(), latest, console.width), Text())

    def show(caption: str) -> None:
        nonlocal due_s, latest
        latest = caption
        if time.monotonic() >= due_s:
            draw()
            due_s = time.monotonic() + (_LIVE_PERIOD_S if in_place else _PLAIN_PERIOD_S)

    if not console.encoding.startswith("utf") and hasattr(console.file, "reconfigure"):
        console.file.reconfigure(errors="replace")
    with Live(console=console, auto_refresh=False, redirect_stdout=False) as live:
        yield show
        draw()


def _table(rows: list[Row], width: int) -> Table:
    """The columns that have anything to show, as many as fit."""
    cells = {column: [Text.assemble(column.cell(row)) for row in rows] for column in _COLUMNS}
    kept = set()
    for column in sorted(_COLUMNS, key=lambda column: column.rank):
        widest = max(cell.cell_len for cell in cells[column])
        needed = max(widest, len(column.heading)) + 2
        if widest and (needed <= width + 2 or column.rank <= 1):
            kept.add(column)
            width -= needed
    columns = [column for column in _COLUMNS if column in kept]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1), border_style="dim")
    for column in columns:
        table.add_column(column.heading, justify=column.justify, no_wrap=True)
    for line in zip(*(cells[column] for column in columns), strict=True):
        table.add_row(*line)
    return table


def _totals(overview: dict[str, Any]) -> str:
    statuses = Counter(row["status"] for row in overview["batteries"])
    online = sum(node["online"] for node in overview["nodes"])
    parts = [f"{count:,} {status}" for status, count in sorted(statuses.items())]
    parts.append(f"nodes online: {online}")
    if overview["latency_p99_ms"] is not None:
        parts.append(f"p99 {overview['latency_p99_ms']:.1f} ms")
        parts.append(f"deadline misses: {overview['misses']:,}")
    return " · ".join(parts)


def _event_line(event: Row) -> Text:
    repeats = f" ({event['count']:,} times)" if event["count"] > 1 else ""
    return Text.assemble(f"{_title(event)} ", (event["kind"], "yellow"), f"{repeats}: {event['message']}")


def _natural_order(row: Row) -> list[str]:
    """A key that puts car-2 before car-10."""
    return [re.sub("[0-9]+", lambda digits: digits[0].zfill(12), row[part]) for part in ("group", "name")]
