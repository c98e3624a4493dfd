"""`packtwin export`: a filter and its model as C, for a BMS's own processor."""

import dataclasses
import json
import re
from pathlib import Path
from typing import Any

import click

from estimator.filters.firmware.targets import CYCLES_PER_INSTRUCTION, DEFAULT_TARGET, TARGETS
from packtwin.commands.nameplate_options import size_options
from packtwin.glossary import ExplainingCommand, explained_option

_UNITS_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6}
_MEANINGS = {
    name: f"{target.meaning} By default {1e3 * target.budget_s:g} ms at {target.clock_mhz:g} MHz."
    for name, target in TARGETS.items()
}


def _as_seconds(_: click.Context, __: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    found = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(\w+)\s*", text.lower())
    if not found or found[2] not in _UNITS_S:
        raise click.BadParameter(f"{text!r} is not a time with its unit, such as 2ms or 500us.")
    return float(found[1]) * _UNITS_S[found[2]]


@click.command(cls=ExplainingCommand)
@click.argument("model")
@click.option("--out-dir", required=True, type=click.Path(path_type=Path), help="The folder for the C files.")
@explained_option(
    "--target",
    meanings=_MEANINGS,
    type=click.Choice(list(TARGETS), case_sensitive=False),
    default=DEFAULT_TARGET,
    metavar="TARGET",
    help="The processor whose costs are counted.",
)
@click.option(
    "--budget",
    "budget_s",
    metavar="TIME",
    callback=_as_seconds,
    help="The longest that one step may take, such as 2ms.  [default: the target's]",
)
@click.option("--clock-mhz", type=float, help="The processor's clock.  [default: the target's]")
@click.option("--particles", type=int, help="From 3 to 12.  [default: the most that fit the budget and 4 kB]")
@size_options
@click.option("--json", "as_json", is_flag=True, help="Print the files and their costs as JSON.")
def command(model: str, out_dir: Path, as_json: bool, **options: Any) -> None:
    """Write a filter and its model as C99, for a BMS's own processor.

    MODEL is a model file, a bundled model, or a family with --series and --capacity-ah.
    """
    from packtwin.files.exporting import export

    made = export(model, out_dir, **options)
    if as_json:
        click.echo(json.dumps(dataclasses.asdict(made), default=str))
        return
    spread = f"spread over {made.calls_per_correction} calls" if made.calls_per_correction > 1 else "in one call"
    lines = (
        f"Wrote {', '.join(path.name for path in made.files)} in {click.format_filename(out_dir)}.",
        f"target      {made.target} at {made.clock_mhz:g} MHz, with a budget of {1e3 * made.budget_s:g} ms",
        f"particles   {made.particles}, with a correction {spread}",
        f"flash       {made.flash_bytes:,} bytes, with the model",
        f"RAM         {made.state_bytes:,} bytes for each battery",
        f"stack       {made.stack_bytes:,} bytes",
        f"worst step  {made.worst_instructions:,} instructions, {1e3 * made.worst_s:.3g} ms",
        f"mean step   {made.mean_instructions:,} instructions, {1e3 * made.mean_s:.3g} ms, at 1 Hz",
        "The instructions were counted under QEMU, with GCC at -O2, and the worst step has a margin of 10 %.",
        f"Times assume {CYCLES_PER_INSTRUCTION:g} cycles for each instruction, so measure them on your own hardware.",
    )
    click.echo("\n".join(lines))
