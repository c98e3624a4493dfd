"""The picture of a fit's choice of regimes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from twin.pictures import PicturePath, name_panel, new_figure, saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LINEAR_UP_TO = 10.0  # scores that differ by more are decisive, and are drawn on a logarithmic scale


def plot_selection(report: Mapping[str, Any], path: PicturePath) -> "Figure":
    """A panel for each criterion, against the number of regimes, with its choice ringed."""
    rows, choices = report["selection"], report["choices"]
    regimes, figure = [row["regimes"] for row in rows], new_figure(path, 3.8 * len(choices), 4.1)
    for axes, (name, chosen) in zip(figure.subplots(1, len(choices), squeeze=False)[0], choices.items(), strict=True):
        axes.plot(regimes, [row[name] - rows[chosen - 1][name] for row in rows], marker="o")
        axes.plot(chosen, 0, marker="o", markersize=16, fillstyle="none", color="tab:red")
        axes.set_yscale("symlog", linthresh=_LINEAR_UP_TO)
        axes.set(xlabel="regimes", xticks=regimes)
        name_panel(axes, f"{name} chooses {chosen}{', and decides' * (name == report['criterion'])}")
    figure.suptitle("Each criterion's score above its lowest")
    return saved(figure, path)
