"""The picture of a simulated run."""

from typing import TYPE_CHECKING

import numpy as np

from simulator.truth import CellTruth
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.pictures import PicturePath, as_text, draw_line, name_panel, new_figure, saved, time_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LINES = 400


def plot_run(log: Log, stage_soc: Floats, cells: CellTruth | None, path: PicturePath) -> "Figure":
    """The battery above, and its cells below."""
    if not len(log):
        raise PacktwinError(f"{log.name}: there are no samples to draw.")
    panels = {"battery's current, A": log.current_a, "battery's voltage, V": log.voltage_v}
    if cells is not None and cells.soc[0].size == 1:  # its current and voltage are the battery's
        panels |= {"temperature, °C": cells.temperature_c, "SoC, %": 100 * cells.soc}
    elif cells is not None:
        panels |= {"each cell's current, A": cells.current_a, "each cell's voltage, V": cells.voltage_v}
        panels |= {"each cell's temperature, °C": cells.temperature_c, "each cell's SoC, %": 100 * cells.soc}
    else:
        panels |= {} if log.temperature_c is None else {"temperature, °C": log.temperature_c}
        panels |= {"each stage's SoC, %": 100 * stage_soc}
    figure, (unit, unit_s) = new_figure(path, 11, 7.5), time_unit(np.ptp(log.time_s))
    grid = figure.subplots(*((len(panels) // 2, 2) if cells else (len(panels), 1)), sharex=True, squeeze=False)
    for axes, (title, values) in zip(grid.flat, panels.items(), strict=True):
        _draw(axes, (log.time_s - log.time_s[0]) / unit_s, values)
        name_panel(axes, title)
    for axes in grid[-1]:
        axes.set_xlabel(unit)
    legend = ". Cells run from blue, the first, to red" if (cells.soc if cells else stage_soc)[0].size > 1 else ""
    figure.suptitle(f"{as_text(log.name)}{legend}")
    return saved(figure, path)


def _draw(axes: "Axes", time: Floats, values: Floats) -> None:
    """A line for each column. Of very many it draws a sample, and always the lowest and the highest."""
    from matplotlib import colormaps

    lines = values.reshape(len(time), -1)
    count = lines.shape[1]
    sample = np.random.default_rng(0).permutation(count)[:_MOST_LINES]  # in no order, so that no colour hides the rest
    shown = list(dict.fromkeys([*sample, lines.min(axis=0).argmin(), lines.max(axis=0).argmax()]))
    lines = lines[:, shown]
    if count > 1:
        axes.set_prop_cycle(color=colormaps["turbo"](0.05 + 0.9 * np.divide(shown, count - 1)).tolist())
    draw_line(axes, time, lines, linewidth=0.6 if count > 20 else 1.2)
