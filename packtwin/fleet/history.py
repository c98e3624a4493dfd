"""Curves over a battery's own time, in bounded memory: fine for the last minutes and coarse for the last day."""

import math
from array import array
from collections.abc import Sequence

SPANS_S = (600, 3600, 21_600, 86_400)
POINTS = 300


class History:
    """Named quantities over time. Each span is cut into `POINTS` slots, and a slot keeps its latest row."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = ("time_s", *names)
        self._rows = {span_s: array("d") for span_s in SPANS_S}

    def add(self, time_s: float, values: Sequence[float | None]) -> None:
        """Add a row. One from the past means that the battery's clock started again, so later rows go."""
        row = array("d", [time_s, *(math.nan if value is None else value for value in values)])
        width = len(row)
        for span_s, rows in self._rows.items():
            slot_s = span_s / POINTS
            slot = time_s // slot_s
            while rows and rows[-width] // slot_s >= slot:
                # The very first row stays, so that a long span starts where the battery did.
                if len(rows) == width and rows[0] < time_s:
                    break
                del rows[-width:]
            rows.extend(row)
            while rows[0] < time_s - span_s:
                del rows[:width]

    def columns(self, span_s: int | None = None) -> dict[str, list[float]]:
        """The rows of one of `SPANS_S`, by default the shortest that holds them all. NaN marks a missing value."""
        rows, width = self._rows[span_s or self.whole_span_s()], len(self._names)
        return {name: rows[column::width].tolist() for column, name in enumerate(self._names)}

    def whole_span_s(self) -> int:
        """The shortest span that reaches back to the oldest row."""
        longest = self._rows[SPANS_S[-1]]
        covered_s = longest[-len(self._names)] - longest[0] if longest else 0.0
        return next((span_s for span_s in SPANS_S if covered_s <= span_s), SPANS_S[-1])
