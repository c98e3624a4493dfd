"""The picture of one evaluated case."""

from typing import TYPE_CHECKING

from estimator.evaluation.cases import CaseResult
from twin.pictures import PicturePath, as_text, draw_band, draw_line, name_panel, new_figure, saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES = ("state of charge, %", "error, points", "regime", "voltage residual, mV")
_LONGEST_NAME = 28


def plot_case(outcome: CaseResult, path: PicturePath) -> "Figure":
    """Draw the estimates and their errors, with the first filter's band, regimes and voltage residual."""
    case, (name, first) = outcome.case, next(iter(outcome.estimates.items()))
    figures, minutes = outcome.figures(name), (case.samples.time_s - case.samples.time_s[0]) / 60.0
    figure = new_figure(path, 11, 8.8)
    soc, error, regime, residual = panels = figure.subplots(4, sharex=True, height_ratios=(9, 7, 2, 4))
    for axes, title in zip(panels, _TITLES, strict=True):
        name_panel(axes, title)
    for axes, zero in ((soc, 0.0), (error, case.soc_ref)):
        low, high = 100 * (first.soc_low - zero), 100 * (first.soc_high - zero)
        draw_band(axes, minutes, low, high, label=f"{_short(name)}, 90 % interval")
        for label, estimates in outcome.estimates.items():
            draw_line(axes, minutes, 100 * (estimates.soc - zero), label=_short(label))
        draw_line(axes, minutes, 100 * (case.soc_ref - zero), color="black", linewidth=0.8, label="reference")
    reach = max(1.5 * figures.worst, 3.0 * figures.half_width, 1.0)
    error.set_ylim(-reach, reach)
    draw_line(regime, minutes, first.regime.astype(float), drawstyle="steps-post")
    regime.set_yticks([0, max(int(first.regime.max()), 1)])
    draw_line(residual, minutes, 1000 * outcome.residual_v, linewidth=0.6)
    residual.set_xlabel("minutes")
    soc.legend(handles=[*soc.collections, *soc.lines], fontsize="small")
    figure.suptitle(f"{as_text(case.name)}, {outcome.condition}: mean error {figures.mae:.2f} points")
    return saved(figure, path)


def _short(name: str) -> str:
    """The path of a user's filter would cover the curves. A legend also leaves out a name that begins with _."""
    return as_text(f" {name}" if len(name) <= _LONGEST_NAME else f"...{name[-_LONGEST_NAME:]}")
