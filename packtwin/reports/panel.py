"""A pair of axes in a picture, with curves, bands and rings in the units of the data."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from packtwin.reports.picture import TEXT_SIZE, Caption, Picture, Shape
from twin.arrays import Flags, Floats

_GRID, _FRAME = "#e4e4e4", "#555555"
_MARGIN = 0.05  # of the values' span, at either end of an axis
_TEXT_GAP = 6
_STRIPS_PER_PIXEL = 2


class Axis(NamedTuple):
    """Its limits, and the label of each tick."""

    low: float
    high: float
    ticks: Mapping[float, str]


def linear_axis(low: float, high: float, most_ticks: int) -> Axis:
    """An axis with ticks at round numbers."""
    rough = (high - low) / most_ticks
    step = next(step for digit in (1, 2, 5, 10) if (step := digit * 10.0 ** math.floor(math.log10(rough))) >= rough)
    values = (count * step for count in range(math.ceil(low / step), math.floor(high / step) + 1))
    return Axis(low, high, {value: f"{value:.10g}" for value in values})


def axis_around(values: Floats, most_ticks: int, least_span: float = 1.0) -> Axis:
    """An axis that holds all the values that are known."""
    known = values[np.isfinite(values)]
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)
    margin = max(_MARGIN * (high - low), (least_span - (high - low)) / 2)
    return linear_axis(low - margin, high + margin, most_ticks)


class Panel:
    """A curve's x must not fall. A NaN breaks it, and what lies above or below the panel is cut off."""

    def __init__(self, picture: Picture, box: tuple[float, float, float, float], x: Axis, y: Axis) -> None:
        """`box` is left, top, right and bottom. This draws the frame, the grid and the labels of y."""
        self._picture, self._x, self._y = picture, x, y
        self._left, self._top, self._right, self._bottom = left, top, right, bottom = box
        for value in x.ticks:
            picture.shapes.append(Shape(self._places([value, value], [y.low, y.high]), _GRID, 1))
        for value, text in y.ticks.items():
            line = self._places([x.low, x.high], [value, value])
            picture.shapes.append(Shape(line, _GRID, 1))
            picture.captions.append(Caption(text, left - _TEXT_GAP, line[0, 1] + TEXT_SIZE / 3, align=1))
        corners = [(left, top), (right, top), (right, bottom), (left, bottom), (left, top)]
        picture.shapes.append(Shape(np.array(corners, dtype=float), _FRAME, 1))

    def title(self, text: str, *, bold: bool = False) -> None:
        """Write above the panel."""
        self._picture.captions.append(Caption(text, self._left, self._top - _TEXT_GAP, bold=bold))

    def label_x(self, name: str) -> None:
        """Write the ticks of x below the panel, and its name below them."""
        row = TEXT_SIZE + _TEXT_GAP
        for value, text in self._x.ticks.items():
            self._picture.captions.append(
                Caption(text, self._places([value], [0])[0, 0], self._bottom + row, align=0.5)
            )
        self._picture.captions.append(Caption(name, (self._left + self._right) / 2, self._bottom + 2 * row, align=0.5))

    def curve(self, x: Floats, y: Floats, colour: str, width: float) -> None:
        """A line of this width in pixels."""
        for run in _runs(np.isfinite(y)):
            points = self._outline(x[run], y[run])
            for inside in _runs((points[:, 1] >= self._top) & (points[:, 1] <= self._bottom)):
                self._picture.shapes.append(Shape(points[inside], colour, width))

    def band(self, x: Floats, low: Floats, high: Floats, colour: str) -> None:
        """The area between two curves, beneath all else."""
        for run in _runs(np.isfinite(low + high)):
            points = np.r_[self._outline(x[run], low[run]), self._outline(x[run], high[run])[::-1]]
            points[:, 1] = points[:, 1].clip(self._top, self._bottom)
            self._picture.shapes.insert(0, Shape(points, colour))

    def circle(self, x: float, y: float, radius: float, colour: str, width: float | None = None) -> None:
        """A ring, or with no `width` a dot. Both sizes are in pixels."""
        angles = np.linspace(0, 2 * math.pi, 33)
        points = self._places([x], [y]) + radius * np.c_[np.cos(angles), np.sin(angles)]
        self._picture.shapes.append(Shape(points, colour, width))

    def _places(self, x: Floats | list[float], y: Floats | list[float]) -> Floats:
        across, up = ((np.asarray(at) - axis.low) / (axis.high - axis.low) for at, axis in ((x, self._x), (y, self._y)))
        return np.column_stack(
            [self._left + across * (self._right - self._left), self._bottom + up * (self._top - self._bottom)]
        )

    def _outline(self, x: Floats, y: Floats) -> Floats:
        """A curve in pixels, with a point wherever it crosses the top or the bottom."""
        points = _thinned(self._places(x, y))
        for edge in (self._top, self._bottom):
            beyond = points[:, 1] - edge
            rows = np.flatnonzero(beyond[:-1] * beyond[1:] < 0)
            share = beyond[rows] / (beyond[rows] - beyond[rows + 1])
            across = points[rows, 0] + share * (points[rows + 1, 0] - points[rows, 0])
            points = np.insert(points, rows + 1, np.c_[across, np.full(len(rows), edge)], axis=0)
        return points


def _thinned(points: Floats) -> Floats:
    """Of each strip narrower than a pixel, the first, last, lowest and highest points: they look the same as all."""
    starts = np.flatnonzero(np.diff(np.floor(_STRIPS_PER_PIXEL * points[:, 0]))) + 1
    kept = [
        start + np.unique([0, strip.argmin(), strip.argmax(), len(strip) - 1])
        for start, strip in zip([0, *starts], np.split(points[:, 1], starts), strict=True)
    ]
    return points.take(np.concatenate(kept), axis=0)


def _runs(chosen: Flags) -> list[slice]:
    """The unbroken stretches of two or more rows in which a condition holds."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    return [slice(start, stop) for start, stop in edges if stop - start > 1]
