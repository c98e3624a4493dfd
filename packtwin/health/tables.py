"""A report as JSON, as CSV, and as a table for the terminal. docs/report.md describes the fields."""

from typing import Any

import numpy as np
import orjson
from rich.table import Table
from rich.text import Text

from packtwin.health.assessment import Assessment
from packtwin.health.findings import NOTE, attention, findings_of
from packtwin.health.gathering import Report
from packtwin.health.wording import health_text
from twin.logs.writing import header_line, row_blocks

FORMAT = 1
_FEW = 3
_OF_CELLS = ("weak_cell", "leaking_cell")
JSON_START, CSV_START = b'{\n  "batteries"', b"id,group,rank,attention,"


def as_json(report: Report) -> bytes:
    """All of it."""
    whole = {"batteries": _rows(report), "problems": report.problems, "made_at_s": report.made_at_s, "format": FORMAT}
    return orjson.dumps(whole, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE)


def as_csv(report: Report) -> bytes:
    """A row for each battery, with its faults' kinds and its findings' messages, and without its cells and history."""
    rows = _rows(report)
    for row in rows:
        row["weak_cells"] = " ".join(map(str, row["weak_cells"]))
        for name in ("faults", "earlier_faults"):
            row[name] = " ".join(dict.fromkeys(fault["kind"] for fault in row[name]))
        row["findings"] = " ".join(finding["message"] for finding in row["findings"])
        del row["cells"], row["history"]
    columns = {name: np.array([row[name] for row in rows], object) for name in rows[0]}
    return header_line(list(columns)) + b"".join(block for _, block in row_blocks(columns))


def as_terminal_table(report: Report) -> Table:
    """The ranking, with what needs attention: in sentences for a few batteries, and by its kind for more."""
    table = Table("battery", "health (90 % interval)", "source", "needs attention", box=None, pad_edge=False)
    for column in table.columns:
        column.overflow = "fold"
    for battery in report.batteries:
        urgent = {finding.kind: finding.message for finding in findings_of(battery) if finding.level != NOTE}
        said = "\n".join(map(": ".join, urgent.items())) if len(report.batteries) <= _FEW else ", ".join(urgent)
        table.add_row(*map(Text, (battery.name, health_text(battery), battery.soh_source, said)))
    return table


def _rows(report: Report) -> list[dict[str, Any]]:
    return [_rounded(_row(battery, rank)) for rank, battery in enumerate(report.batteries, start=1)]


def _row(battery: Assessment, rank: int) -> dict[str, Any]:
    stages, use, trend = battery.stages, battery.use._asdict(), battery.trend._asdict()
    low, soh, high, rated_ah = battery.health or (None,) * 4
    bms_ah, bms_low_ah, bms_high_ah = battery.bms[:3] if battery.bms else (None,) * 3
    first_s, last_s = battery.span_s or (None, None)
    del use["discharge_v"]
    return {
        "id": battery.id,
        "group": battery.group,
        "rank": rank if battery.is_measured else None,
        "attention": attention(battery),
        "soh": soh,
        "soh_low": low,
        "soh_high": high,
        "soh_source": battery.soh_source,
        "rated_ah": rated_ah,
        "capacity_ah": soh and rated_ah and soh * rated_ah,
        "capacity_low_ah": low and rated_ah and low * rated_ah,
        "capacity_high_ah": high and rated_ah and high * rated_ah,
        "capacity_kwh": battery.capacity_wh and battery.capacity_wh / 1000.0,
        "resistance_ohm": battery.resistance_ohm,
        "bms_soh": battery.bms_soh,
        "bms_capacity_ah": bms_ah,
        "bms_capacity_low_ah": bms_low_ah,
        "bms_capacity_high_ah": bms_high_ah,
        "trend": trend.pop("verdict"),
        **trend,
        "first_s": first_s,
        "last_s": last_s,
        **use,
        "weakest_cell": stages and stages.weakest_cell,
        "imbalance_ah": stages and stages.imbalance_ah,
        "weak_cells": sorted({fault.cell for fault in battery.faults if fault.kind in _OF_CELLS and fault.cell}),
        "faults": [fault._asdict() for fault in battery.faults],
        "earlier_faults": [fault._asdict() for fault in battery.earlier_faults],
        "findings": [finding._asdict() for finding in findings_of(battery)],
        "cells": stages and {"soc": stages.soc, "capacity_ah": stages.capacity_ah},
        "history": [point._asdict() for point in battery.history],
    }


def _rounded(value: Any) -> Any:
    """To six significant digits, but for times."""
    if isinstance(value, dict):
        return {name: each if name.endswith("_s") else _rounded(each) for name, each in value.items()}
    if isinstance(value, list):
        return [_rounded(each) for each in value]
    return float(f"{value:.6g}") if isinstance(value, float) else value
