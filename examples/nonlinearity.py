"""Where is a cell too non-linear for a Kalman filter? The Monte Carlo analysis of Roaldsnes (2018, section 5.9).

At each state of charge, Gaussian draws of the joint filters' states go through one step of the model at rest. Were
the model linear, the voltages would be Gaussian too, with no skewness and no excess kurtosis. The table gives both
with 95 % bootstrap intervals, and the voltages' spread beside the one that the central-difference filter finds.

    python examples/nonlinearity.py --model panasonic-18650pf --soc-spread 0.03 --plot nonlinearity.png

It reaches into packtwin's internal packages, so run it from the source tree that it came with.
"""

from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from estimator.filters.comparison import joint
from estimator.filters.comparison.cdkf import sigma_points, sigma_weights
from estimator.filters.comparison.cell import follow, make_cell
from packtwin.terminal import progress_bar
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.models.circuit import CircuitModel
from twin.models.model_file import load_model

SOCS = np.arange(2, 100, 4) / 100


class Shape(NamedTuple):
    """The voltage's distribution at one SoC. The two shape figures are each an estimate, its low and its high."""

    skewness: Floats
    kurtosis: Floats
    spread_v: float
    cdkf_spread_v: float


def voltages(model: CircuitModel, points: Floats, temperature_c: float) -> Floats:
    """The voltage of each point after a second at rest."""
    cell, voltage_v = make_cell(model), np.empty(len(points))
    follow(cell, 0.0, 1.0)
    joint.propagate(cell, joint.TUNING, points, 0.0, 0.0, 1.0)
    joint.observe(cell, points, temperature_c, np.zeros_like(cell.terms[0]), voltage_v)
    return voltage_v


def moments(sample: Floats, axis: int = -1) -> Floats:
    """Skewness and excess kurtosis."""
    return np.array([stats.skew(sample, axis), stats.kurtosis(sample, axis)])


def analyse(
    model: CircuitModel, soc: float, soc_spread: float, temperature_c: float, draws: int, resamples: int, seed: int
) -> Shape:
    """Compare the drawn voltages around one SoC with a Gaussian."""
    rng = np.random.default_rng(seed)
    mean, spread = joint.prior(len(model.time_constants_s), joint.TUNING)
    mean[joint.SOC], spread[joint.SOC] = soc, soc_spread
    drawn_v = voltages(model, rng.normal(mean, spread, (draws, len(mean))), temperature_c)
    resampled = [moments(rng.choice(drawn_v, (min(50, resamples - done), draws))) for done in range(0, resamples, 50)]
    skewness, kurtosis = np.vstack([moments(drawn_v), np.quantile(np.hstack(resampled), [0.025, 0.975], axis=1)]).T

    weights = sigma_weights(len(mean))
    points = np.zeros((len(weights), len(mean)))
    sigma_points(mean, np.diag(spread**2), np.zeros((len(mean), len(mean))), points)
    sigma_v = voltages(model, points, temperature_c)
    return Shape(skewness, kurtosis, float(drawn_v.std()), float(weights @ (sigma_v - weights @ sigma_v) ** 2) ** 0.5)


def draw(shapes: list[Shape], path: Path) -> None:
    """Plot both shape figures, with their intervals, against the SoC."""
    figure = Figure(figsize=(7, 5), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True)
    skewness, kurtosis = np.array([shape[:2] for shape in shapes]).transpose(1, 2, 0)
    for axes, (estimate, low, high), label in ((upper, skewness, "skewness"), (lower, kurtosis, "excess kurtosis")):
        axes.plot(100 * SOCS, estimate)
        axes.fill_between(100 * SOCS, low, high, alpha=0.3)
        axes.axhline(0, color="grey", linewidth=0.8)
        axes.set_ylabel(label)
    lower.set_xlabel("state of charge, %")
    figure.savefig(path)


@click.command(help=__doc__.split("\n\n")[0], context_settings={"show_default": True})
@click.option("--model", "source", default="panasonic-18650pf", help="A circuit model: a file or a bundled name.")
@click.option("--soc-spread", type=click.FloatRange(0, 0.5), default=0.03, help="The SoC's standard deviation.")
@click.option("--temperature-c", default=25.0)
@click.option("--draws", type=click.IntRange(10, 1_000_000), default=5000, help="The thesis took 15000.")
@click.option("--resamples", type=click.IntRange(10), default=200, help="For the intervals. The thesis took 2000.")
@click.option("--seed", type=click.IntRange(0), default=0)
@click.option("--plot", type=click.Path(dir_okay=False, path_type=Path), help="Also draw a figure in this file.")
def main(
    source: str, soc_spread: float, temperature_c: float, draws: int, resamples: int, seed: int, plot: Path | None
) -> None:
    try:
        model = load_model(source)
    except PacktwinError as error:
        raise click.ClickException(str(error)) from error
    if not isinstance(model, CircuitModel):
        raise click.ClickException(f"{source}: the analysis needs a circuit model, and this one is {model.kind}.")
    shapes = []
    with progress_bar() as progress:
        for soc in SOCS:
            progress("Drawing", soc)
            shapes.append(analyse(model, soc, soc_spread, temperature_c, draws, resamples, seed))
    click.echo(f"SoC %{'skewness':>26}{'excess kurtosis':>26}  spread mV  cdkf mV")
    for soc, shape in zip(SOCS, shapes, strict=True):
        figures = "".join("{:.2f} ({:.2f} to {:.2f})".format(*figure).rjust(26) for figure in shape[:2])
        click.echo(f"{100 * soc:5.0f}{figures}{1000 * shape.spread_v:11.1f}{1000 * shape.cdkf_spread_v:9.1f}")
    if plot is not None:
        try:
            draw(shapes, plot)
        except (OSError, ValueError) as error:
            raise click.ClickException(f"{plot}: cannot write the figure: {error}") from error


if __name__ == "__main__":
    main()
