"""The picture of a fit's choice of regimes."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from packtwin.reports.panel import Axis, Panel
from packtwin.reports.picture import Caption, Picture
from twin.arrays import Floats

_LINE, _RING = "#1f6fb2", "#cf2f2f"
_PANEL_WIDTH, _HEIGHT, _LEFT, _TOP, _RIGHT, _BOTTOM = 380, 410, 70, 56, 364, 360
_LINEAR_UP_TO = 10.0  # scores that differ by more are decisive, and are drawn on a logarithmic scale


def selection_plot(report: Mapping[str, Any]) -> Picture:
    """A panel for each criterion, against the number of regimes, with its choice ringed."""
    rows, choices = report["selection"], report["choices"]
    regimes = np.array([row["regimes"] for row in rows], dtype=float)
    across = Axis(regimes[0] - 0.3, regimes[-1] + 0.3, {count: f"{count:.0f}" for count in regimes})
    picture = Picture(_PANEL_WIDTH * len(choices), _HEIGHT)
    picture.captions.append(Caption("Each criterion's score above its lowest", _LEFT, 22))
    for place, (name, chosen) in enumerate(choices.items()):
        heights = _height(np.array([row[name] - rows[chosen - 1][name] for row in rows]))
        top = heights[np.isfinite(heights)].max(initial=1.0) + 0.3
        ticks = {0.0: "0"} | {power + 1.0: f"{_LINEAR_UP_TO * 10**power:,.0f}" for power in range(math.floor(top))}
        shift = place * _PANEL_WIDTH
        panel = Panel(picture, (_LEFT + shift, _TOP, _RIGHT + shift, _BOTTOM), across, Axis(-0.05 * top, top, ticks))
        panel.title(f"{name} chooses {chosen}", bold=name == report["criterion"])
        panel.label_x("regimes")
        panel.curve(regimes, heights, _LINE, 2)
        for count, height in zip(regimes, heights, strict=True):
            if math.isfinite(height):
                panel.circle(count, height, 4.5, _LINE)
        panel.circle(chosen, 0, 11, _RING, 1.7)
    return picture


def _height(excess: Floats) -> Floats:
    """From 0 to 1 over the linear part, and 1 more for each power of ten beyond."""
    share = excess / _LINEAR_UP_TO
    return np.asarray(np.minimum(share, 1.0) + np.log10(np.maximum(share, 1.0)))
