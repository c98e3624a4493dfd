"""`packtwin fit`: learn a model from logs."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import orjson

from estimator.learning import catalogue
from packtwin.commands.log_options import log_options
from packtwin.terminal import progress_bar
from twin.errors import PacktwinError
from twin.log import Log
from twin.model_file import save_model

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command()
@click.argument("logs", nargs=-1, required=True, type=_FILE, metavar="LOG...")
@click.option("--out", required=True, type=_FILE, metavar="MODEL", help="The model file to write.")
@click.option("--ocv", multiple=True, type=_FILE, metavar="LOG", help="A slow charge or discharge. May be repeated.")
@click.option("--capacity-ah", type=float, help="The battery's capacity. Inferred if it is left out.")
@click.option("--series", type=int, help="Its stages in series. Inferred if it is left out.")
@click.option("--initial-soc", type=float, help="The SoC, 0 to 1, at which logs without soc_ref start.")
@click.option("--kind", type=click.Choice(list(catalogue.METHODS)), default="circuit", help="The kind of model.")
@click.option("--regimes", type=int, help="The number of regimes.")
@click.option("--method", help="How to learn.")
@click.option("--seed", type=click.IntRange(min=0), default=0, help="The same seed gives the same model.")
@click.option("--json", "as_json", is_flag=True, help="Print the report as one JSON object.")
@log_options
def command(
    logs: tuple[Path, ...], out: Path, ocv: tuple[Path, ...], as_json: bool, read: Callable[[Path], Log], **choices: Any
) -> None:
    """Learn a model from logs."""
    if out.exists() and any(path.exists() and out.samefile(path) for path in (*logs, *ocv)):
        raise PacktwinError(f"{out}: --out would overwrite an input. Choose another name.")
    drives, slow_tests = [read(path) for path in logs], [read(path) for path in ocv]
    with progress_bar() as progress:
        fitted = catalogue.fit(drives, ocv=slow_tests, progress=progress, **choices)
    save_model(fitted.model, out)
    report = {"model": str(out), "kind": fitted.model.kind, "regimes": fitted.model.regimes} | fitted.report
    if as_json:
        click.echo(orjson.dumps(report, option=orjson.OPT_SERIALIZE_NUMPY))
    else:
        click.echo("\n".join(f"{name}: {value}" for name, value in report.items()))
