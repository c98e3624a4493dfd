"""Figures for people to look at. matplotlib is imported only when one is drawn."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from twin.arguments import as_path
from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.text.escaping import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PicturePath = str | os.PathLike[str] | None

_STRIPS = 2000
_FORMATS = (".png", ".svg", ".pdf")
_TIME_UNITS = (("days", 86_400.0), ("hours", 3600.0), ("minutes", 60.0), ("seconds", 1.0))


def picture_path(path: str | os.PathLike[str]) -> Path:
    """Raises PacktwinError unless a picture can have this name."""
    if as_path(path).suffix.lower() not in _FORMATS:
        raise PacktwinError(f"{path}: a plot needs a name that ends in {', '.join(_FORMATS)}.")
    return Path(path)


def new_figure(path: PicturePath, width: float, height: float) -> "Figure":
    """Of this size in inches. One that is not to be saved is left open for pyplot to show."""
    if path is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=(width, height), layout="constrained")
    from matplotlib.figure import Figure

    picture_path(path)
    return Figure(figsize=(width, height), layout="constrained")


def saved(figure: "Figure", path: PicturePath) -> "Figure":
    """The figure, once it is in its file if it has one."""
    if path is not None:
        try:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph .* missing")  # a name may be in any script
                figure.savefig(path)
        except OSError as error:
            raise PacktwinError(f"{path}: cannot write the plot: {error.strerror}.") from error
    return figure


def time_unit(span_s: float) -> tuple[str, float]:
    """The name and the seconds of a unit that suits an axis of this length."""
    return next((unit for unit in _TIME_UNITS if span_s >= 3 * unit[1]), _TIME_UNITS[-1])


def draw_line(axes: "Axes", time: Floats, values: Floats, **look: Any) -> None:
    """A line for each column. A long one is drawn by the extremes of each strip of time, so that no spike is lost."""
    if len(time) > 2 * _STRIPS:
        time, lowest, highest = _by_strips(time, values, values)
        time, values = time.repeat(2), np.stack([lowest, highest], axis=1).reshape(-1, *values.shape[1:])
    axes.plot(time, values, **look)


def draw_band(axes: "Axes", time: Floats, low: Floats, high: Floats, **look: Any) -> None:
    """An interval, as an area."""
    edges = _by_strips(time, low, high) if len(time) > 2 * _STRIPS else (time, low, high)
    axes.fill_between(*edges, alpha=0.22, linewidth=0, **look)


def name_panel(axes: "Axes", title: str) -> None:
    """Give a panel its title and a grid."""
    axes.set_title(title, loc="left", fontsize="medium")
    axes.grid(alpha=0.3)


def as_text(name: str) -> str:
    """A user's name, such that matplotlib reads no formula or control character in it."""
    return printable(name).replace("$", r"\$")


def _by_strips(time: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    starts = np.linspace(0, len(time), _STRIPS, endpoint=False).astype(int)
    return time[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)
