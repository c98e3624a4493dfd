"""Curves over a battery's own time, in bounded memory: fine for the last minutes and coarse for the last day."""

import math
from array import array
from collections.abc import Sequence

SPANS_S = (600, 3600, 21_600, 86_400)
POINTS = 360

_FINEST = 2**-8  # a new span's slot, as a share of a full one's: under a second for a day


class RecentCurves:
    """Named quantities over each of some spans. A span of `math.inf` keeps all time, ever more coarsely."""

    def __init__(self, names: Sequence[str], spans_s: Sequence[float] = SPANS_S) -> None:
        self._names = ("time_s", *names)
        self._spans = {span_s: _Span(span_s, len(self._names)) for span_s in spans_s}

    def add(self, time_s: float, values: Sequence[float | None]) -> None:
        """Add a row. One from the past means that the battery's clock started again, so later rows go."""
        row = array("d", [time_s, *(math.nan if value is None else value for value in values)])
        for span in self._spans.values():
            span.add(row)

    def columns(self, span_s: float = SPANS_S[-1]) -> dict[str, list[float]]:
        """The rows of a span. NaN marks a missing value."""
        rows, width = self._spans[span_s].rows, len(self._names)
        return {name: rows[column::width].tolist() for column, name in enumerate(self._names)}


class _Span:
    """The latest row of each slot of time. Slots double in length until `POINTS` of them cover the span."""

    def __init__(self, span_s: float, width: int) -> None:
        self.rows = array("d")
        self._span_s, self._width = span_s, width
        self._slot_s = 0.0

    def add(self, row: "array[float]") -> None:
        width = self._width
        if not self.rows or row[0] <= self.rows[0]:
            self._slot_s = _FINEST * min(self._span_s, SPANS_S[-1]) / POINTS
        self._append(row)
        while self.rows[0] < row[0] - self._span_s:
            del self.rows[:width]
        while len(self.rows) > (POINTS + 2) * width:  # the first row and a part slot come on top
            self._slot_s *= 2
            finer, self.rows = self.rows, array("d")
            for start in range(0, len(finer), width):
                self._append(finer[start : start + width])

    def _append(self, row: "array[float]") -> None:
        rows, width = self.rows, self._width
        slot = row[0] // self._slot_s
        while rows and rows[-width] // self._slot_s >= slot:
            if len(rows) == width and rows[0] < row[0]:
                break  # the first row stays, so that the curve starts where the battery did
            del rows[-width:]
        rows.extend(row)
