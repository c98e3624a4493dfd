"""`packtwin evaluate`: errors against the reference, filters side by side, and plots."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import orjson
from rich import box
from rich.console import Console
from rich.table import Table

from estimator import scoring
from packtwin import glossary
from packtwin.commands.filter_option import filter_option
from packtwin.commands.log_options import log_options
from packtwin.commands.model_options import model_options
from packtwin.glossary import ExplainingCommand, explained_option
from packtwin.terminal import progress_bar, say
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.models.model import Model
from twin.text.escaping import printable

if TYPE_CHECKING:
    from twin.models.tailoring import Nameplate

_HEADINGS = {
    "mae": "mean\nerror",
    "max": "worst\nerror",
    "coverage": "coverage\n%",
    "half_width": "half\nwidth",
    "converge_s": "converged\nafter, s",
}


@click.command(cls=ExplainingCommand)
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=click.Path(path_type=Path))
@model_options
@filter_option(
    "filters", multiple=True, default=["rbpf"], help="A filter to score beside Coulomb counting. May be repeated."
)
@explained_option(
    "--condition",
    "conditions",
    meanings=glossary.CONDITIONS,
    multiple=True,
    default=scoring.CONDITIONS,
    help="What the filters are given. May be repeated.",
)
@click.option("--each", is_flag=True, help="Give a row for each log, not one for all.")
@click.option("--out-dir", type=click.Path(file_okay=False, path_type=Path), help="Draw each log in this folder.")
@click.option("--json", "as_json", is_flag=True, help="Print the table as one JSON object.")
@log_options
def command(
    logs: tuple[Path, ...],
    model: Model,
    nameplate: Nameplate,
    particles: int | None,
    seed: int,
    filters: tuple[str, ...],
    conditions: tuple[str, ...],
    each: bool,
    out_dir: Path | None,
    as_json: bool,
    read: Callable[[Path], Log],
) -> None:
    """Score filters against the soc_ref of logs. Errors are in points of SoC, after each case's first 300 s."""
    from estimator.evaluation.cases import outcomes
    from estimator.pipeline import Pipeline
    from packtwin.files.models import settled_for_all, tailor_aloud
    from packtwin.reports.case_plot import plot_case

    filters, conditions = tuple(dict.fromkeys([*filters, "coulomb"])), tuple(dict.fromkeys(conditions))
    tailored = tailor_aloud(model, nameplate, "rbpf" if "rbpf" in filters else filters[0])  # all get the same model
    for name in filters:  # a bad flag is refused before any log is read
        Pipeline(tailored.stand_in, filter=name, particles=particles, seed=seed)
    if out_dir is not None:
        if len({path.stem.casefold() for path in logs}) < len(logs):
            raise PacktwinError("two logs have one name, and would share a plot. Rename one, or run them apart.")
        out_dir.mkdir(parents=True, exist_ok=True)
    drives = [read(path) for path in logs]
    model = settled_for_all(logs, drives, tailored).model

    found: dict[tuple[int | None, str, str], list[scoring.Figures]] = defaultdict(list)
    with progress_bar() as progress:
        for outcome in outcomes(
            drives,
            model,
            filters=filters,
            conditions=conditions,
            particles=particles,
            seed=seed,
            learn=tailored.learn,
            progress=progress,
        ):
            for name in filters:
                found[outcome.case.log if each else None, outcome.condition, name].append(outcome.figures(name))
            if out_dir is not None and outcome.case.share == 0:
                path = out_dir / f"{logs[outcome.case.log].stem}-{outcome.condition}.png"
                plot_case(outcome, path)
    rows = [
        ({} if log is None else {"log": click.format_filename(logs[log])}) | _row(condition, name, figures)
        for (log, condition, name), figures in found.items()
    ]
    if as_json:
        click.echo(orjson.dumps({"rows": rows}))
    else:
        _print_table(rows)
    if out_dir is not None:
        say(f"The plots are in {printable(str(out_dir))}.")


def _row(condition: str, name: str, cases: Sequence[scoring.Figures]) -> dict[str, Any]:
    figures = scoring.overall(cases)
    return {
        "condition": condition,
        "filter": name,
        "cases": len(cases),
        "mae": round(figures.mae, 2),
        "max": round(figures.worst, 2),
        "coverage": round(figures.coverage, 1),
        "half_width": round(figures.half_width, 2),
        "converge_s": round(figures.converge_s) if math.isfinite(figures.converge_s) else None,
    }


def _print_table(rows: list[dict[str, Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name, value in rows[0].items():
        table.add_column(_HEADINGS.get(name, name), justify="left" if isinstance(value, str) else "right")
    for row in rows:
        table.add_row(*(_shown(name, value) for name, value in row.items()))
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = console.width if console.is_terminal else 400
    console.print(table)


def _shown(name: str, value: object) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if name == "coverage" else f"{value:.2f}"
    return "never" if value is None else printable(str(value))
