"""The picture of one evaluated case."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from estimator.evaluation.cases import CaseResult
from twin.arrays import Floats


def plot_case(outcome: CaseResult, residual_v: Floats, path: Path) -> None:
    """Draw the estimates and their errors, with the first filter's band, regimes and voltage residual."""
    case, (name, first) = outcome.case, next(iter(outcome.estimates.items()))
    minutes = (case.samples.time_s - case.samples.time_s[0]) / 60.0
    figure = Figure(figsize=(10, 8), layout="constrained")
    soc, error, regime, residual = figure.subplots(4, sharex=True, height_ratios=(4, 3, 1, 2))
    for axes, zero in ((soc, 0.0), (error, case.soc_ref)):
        low, high = 100 * (first.soc_low - zero), 100 * (first.soc_high - zero)
        axes.fill_between(minutes, low, high, alpha=0.2, linewidth=0, label=f"{name}, 90 % interval")
        for label, estimates in outcome.estimates.items():
            axes.plot(minutes, 100 * (estimates.soc - zero), linewidth=1.2, label=label)
        axes.plot(minutes, 100 * (case.soc_ref - zero), color="black", linewidth=1, linestyle="--", label="reference")
    figures = outcome.figures(name)
    reach = max(1.5 * figures.worst, 3.0 * figures.half_width, 1.0)
    soc.set(ylabel="state of charge, %")
    soc.legend(loc="best")
    error.set(ylabel="error, points", ylim=(-reach, reach))
    regime.plot(minutes, first.regime, drawstyle="steps-post", linewidth=1)
    regime.set(ylabel="regime", ylim=(-0.5, max(first.regime.max(), 1) + 0.5))
    regime.yaxis.set_major_locator(MaxNLocator(integer=True))
    residual.plot(minutes, 1000 * residual_v, linewidth=0.5)
    residual.set(ylabel="voltage residual, mV", xlabel="minutes")
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    figure.suptitle(f"{case.name}, {outcome.condition}: mean error {figures.mae:.2f} points", parse_math=False)
    figure.savefig(path, dpi=110)
