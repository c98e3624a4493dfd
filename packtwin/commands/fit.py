"""`packtwin fit`: learn a model from logs, or from a cell's electrochemical parameters."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click
import orjson
from click.core import ParameterSource

from packtwin import glossary
from packtwin.commands.log_options import log_options
from packtwin.glossary import ExplainingCommand, explained_option
from packtwin.reports.fit_report import print_report
from packtwin.reports.selection_plot import plot_selection
from packtwin.terminal import progress_bar
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.logs.reading.gaps import where_voltage_is_known
from twin.pictures import picture_path
from twin.text.user_text import read_text

_FILE = click.Path(dir_okay=False, path_type=Path)
_WITH_PARAMETERS = ("bpx", "pybamm", "out", "series", "capacity_ah", "seed", "as_json")


def _count_or_auto(context: click.Context, option: click.Parameter, text: str | None) -> int | str | None:
    try:
        return text if text is None or text == "auto" else int(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is neither a whole number nor auto.") from None


@click.command(cls=ExplainingCommand)
@click.argument("logs", nargs=-1, type=_FILE, metavar="[LOG]...")
@click.option("--out", required=True, type=_FILE, metavar="MODEL", help="The model file to write.")
@click.option("--bpx", type=_FILE, help="In place of logs, a cell's BPX file. It needs the extra packtwin[pybamm].")
@click.option(
    "--pybamm",
    metavar="NAME",
    help="In place of logs, a PyBaMM parameter set such as Chen2020. It needs that extra too.",
)
@click.option(
    "--ocv",
    multiple=True,
    type=_FILE,
    metavar="LOG",
    help="A slow charge or discharge, which gives the open-circuit voltage. May be repeated.",
)
@click.option("--capacity-ah", type=float, help="The whole battery's capacity in Ah. Inferred if it is left out.")
@click.option(
    "--series", type=int, help="The number of cells in series. One cell, or a log with cell voltages, needs none."
)
@click.option("--initial-soc", type=float, help="The SoC, from 0 to 1, at which logs without soc_ref start.")
@explained_option("--kind", meanings=glossary.KINDS, show_default="circuit, or the method's", help="The kind of model.")
@explained_option("--method", meanings=glossary.METHODS, show_default="reference", help="How to learn the model.")
@explained_option(
    "--ocv-model",
    meanings=glossary.OCV_MODELS,
    show_default="table",
    help="The form of a circuit's open-circuit voltage.",
)
@click.option(
    "--regimes",
    callback=_count_or_auto,
    metavar="K|auto",
    help="The number of regimes between which the model switches. auto fits each number, and chooses one.",
)
@explained_option("--criterion", meanings=glossary.CRITERIA, show_default="bic", help="How --regimes auto chooses.")
@click.option("--max-regimes", type=int, show_default="7", help="The most regimes that --regimes auto tries.")
@click.option("--plot", type=_FILE, help="Draw the criteria of --regimes auto in this .png, .svg or .pdf file.")
@explained_option(
    "--from",
    "earlier",
    meanings=glossary.BUNDLED_MODELS,
    metavar="MODEL",
    help="Relearn, starting from a model file or a bundled model, but not from a family.",
)
@click.option("--last-s", type=float, metavar="SECONDS", help="Learn from only the last so many seconds of each log.")
@click.option(
    "--starts", type=int, show_default="4", help="For a linear model: how many starts to try, or Gibbs chains to run."
)
@explained_option(
    "--init", meanings=glossary.STARTS, show_default="both in turn", help="For a linear model: how its starts are made."
)
@click.option(
    "--particles", type=int, show_default="200; gibbs 20", help="The number of particles for mcem, mcem-map and gibbs."
)
@click.option(
    "--iterations",
    type=int,
    show_default="100; gibbs 1500",
    help="For a linear model: the most iterations of each start, or a chain's length.",
)
@click.option("--seed", type=int, default=0, help="The same seed gives the same model.")
@click.option("--json", "as_json", is_flag=True, help="Print the report as one JSON object.")
@log_options
def command(
    logs: tuple[Path, ...],
    out: Path,
    bpx: Path | None,
    pybamm: str | None,
    ocv: tuple[Path, ...],
    plot: Path | None,
    earlier: str | None,
    as_json: bool,
    read: Callable[[Path], Log],
    **choices: Any,
) -> None:
    """Learn a model from a battery's logs or a cell's parameters, for `estimate`, `node` and `simulate`."""
    from estimator.learning.catalogue import fit
    from twin.models.model_file import bundled_names, load_model, save_model

    from_parameters = bpx is not None or pybamm is not None
    if from_parameters:
        _refuse_what_needs_logs("--pybamm" if bpx is None else "--bpx", logs)
    elif not logs:
        raise click.UsageError("give at least one LOG, or a cell's parameters with --bpx or --pybamm.")
    inputs = [
        *logs,
        *ocv,
        *([bpx] if bpx else []),
        *([] if earlier is None or earlier in bundled_names() else [Path(earlier)]),
    ]
    _check_output("--out", out, inputs)
    if out.is_file() and out.stat().st_size and not _is_model(out):
        # As after `fit --out *.csv`, where the shell hands the first log to --out.
        raise PacktwinError(f"{out}: --out would overwrite a file that is not a model. Choose another name.")
    if plot is not None:
        _check_plot(plot, choices["regimes"], [*inputs, out])

    if from_parameters:
        from packtwin.electrochemistry.fit import fitted_to_parameters

        taken = {name: choice for name, choice in choices.items() if name in _WITH_PARAMETERS}
        with progress_bar() as progress:
            fitted = fitted_to_parameters(bpx=bpx, pybamm=pybamm, progress=progress, **taken)
    else:
        start = None if earlier is None else load_model(earlier)
        drives, slow_tests = (where_voltage_is_known([read(path) for path in paths]) for paths in (logs, ocv))
        with progress_bar() as progress:
            fitted = fit(drives, ocv=slow_tests, start=start, progress=progress, **choices)
    save_model(fitted.model, out)
    if plot is not None:
        plot_selection(fitted.report, plot)
    report = {"model": click.format_filename(out)} | fitted.report
    if as_json:
        report["notes"] = [click.format_filename(note) for note in report["notes"]]
        click.echo(orjson.dumps(report, option=orjson.OPT_SERIALIZE_NUMPY))
    else:
        print_report(report)


def _refuse_what_needs_logs(flag: str, logs: Sequence[Path]) -> None:
    if logs:
        raise PacktwinError(
            f"{logs[0]}: {flag} takes no LOG. To correct its model with logs, fit them afterwards with --from."
        )
    context = click.get_current_context()
    for option in context.command.params:
        given = context.get_parameter_source(option.name or "") is ParameterSource.COMMANDLINE
        if given and isinstance(option, click.Option) and option.name not in _WITH_PARAMETERS:
            raise PacktwinError(f"{option.opts[0]} has no effect with {flag}. Leave it out.")


def _check_output(flag: str, path: Path, taken: Sequence[Path]) -> None:
    """Refuse now what could not be written after a long fit, or would destroy one of its files."""
    for other in taken:
        if path.resolve() == other.resolve() or (path.exists() and other.exists() and path.samefile(other)):
            raise PacktwinError(f"{path}: {flag} would overwrite another file of this command. Choose another name.")
    if path.exists() and not path.is_file():
        raise PacktwinError(f"{path}: {flag} must be an ordinary file.")
    folder = next(folder for folder in path.resolve().parents if folder.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise PacktwinError(f"{path}: cannot write there, as {folder} is not a writable folder.")


def _check_plot(plot: Path, regimes: int | str | None, taken: Sequence[Path]) -> None:
    if regimes != "auto":
        raise PacktwinError("--plot draws the choice of regimes, so it needs --regimes auto.")
    _check_output("--plot", picture_path(plot), taken)


def _is_model(path: Path) -> bool:
    """By its name or its content: a broken model file may well be replaced."""
    from twin.models.model_file import load_model

    if path.suffix.lower() == ".json":
        return not _is_bpx(path)
    try:
        load_model(path)
    except PacktwinError:
        return False
    return True


def _is_bpx(path: Path) -> bool:
    try:
        return '"Parameterisation":' in "".join(read_text(path).split())
    except PacktwinError:
        return False
