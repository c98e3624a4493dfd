"""What a forecast gives."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from twin.arrays import Floats
from twin.pictures import PicturePath, name_panel, new_figure, saved, time_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Forecast:
    """A battery's future under a load. The arrays follow that load even past a limit.

    Attributes:
        after_s: The times in seconds after the last sample.
        voltage_v: The median of the whole battery's voltage in V, at each of those times.
        voltage_low_v: The lower end of its central 90 % interval, in V.
        voltage_high_v: The upper end, in V.
        soc: The median of the state of charge, from 0 to 1.
        soc_low: The lower end of its central 90 % interval, from 0 to 1.
        soc_high: The upper end, from 0 to 1.
        chance: That the battery gets to the last time without meeting a limit.
        ends_s: The median of the seconds until it meets one. This and the next two are infinite if they lie beyond the
            last time.
        ends_low_s: The lower end of the central 90 % interval of that time, in seconds.
        ends_high_s: The upper end, in seconds.
    """

    after_s: Floats
    voltage_v: Floats
    voltage_low_v: Floats
    voltage_high_v: Floats
    soc: Floats
    soc_low: Floats
    soc_high: Floats
    chance: float
    ends_s: float
    ends_low_s: float
    ends_high_s: float

    def columns(self) -> dict[str, Floats]:
        """The arrays by name, for a data frame."""
        return {name: value for name, value in vars(self).items() if not isinstance(value, float)}

    def __str__(self) -> str:
        """The answer in a sentence."""
        last = _in_words(self.after_s[-1])
        if self.ends_high_s < 1.0:
            return "It meets a limit at once."
        if self.chance <= 0.5:
            latest = _in_words(self.ends_high_s) if self.ends_high_s < math.inf else f"over {last}"
            stop = f"It stops after about {_in_words(self.ends_s)} (90 %: {_in_words(self.ends_low_s)} to {latest})."
            return f"{stop} Its chance of getting through {last} is {100 * self.chance:.0f} %." if self.chance else stop
        chance = "over 97" if self.chance > 0.97 else f"{100 * self.chance:.0f}"
        left = f"{100 * self.soc[-1]:.0f} % ({100 * self.soc_low[-1]:.0f} to {100 * self.soc_high[-1]:.0f})"
        return f"It gets through {last} with a chance of {chance} %, and ends at a SoC of {left}."

    def plot(self, path: PicturePath = None) -> "Figure":
        """Draw the voltage and the SoC with their bands, up to where it has all but surely stopped.

        Args:
            path: A .png, .svg or .pdf file in which to save the matplotlib figure that is returned.
        """
        rows = slice(max(int(self.after_s.searchsorted(self.ends_high_s)) + 1, 2))
        figure, (unit, unit_s) = new_figure(path, 9, 6), time_unit(self.after_s[rows][-1])
        panels = {"voltage, V": (self.voltage_v, self.voltage_low_v, self.voltage_high_v)}
        panels["SoC, %"] = 100 * self.soc, 100 * self.soc_low, 100 * self.soc_high
        time = self.after_s[rows] / unit_s
        for axes, (title, (middle, low, high)) in zip(figure.subplots(2, sharex=True), panels.items(), strict=True):
            axes.plot(time, middle[rows], label="median")
            axes.fill_between(time, low[rows], high[rows], alpha=0.25, linewidth=0, label="90 % interval")
            if self.ends_low_s < math.inf:
                ends = self.ends_low_s / unit_s, min(self.ends_high_s / unit_s, time[-1])
                axes.axvspan(*ends, color="red", alpha=0.1, linewidth=0, label="when it meets a limit")
            name_panel(axes, title)
        figure.axes[0].legend()
        figure.supxlabel(unit, fontsize="medium")
        figure.suptitle(str(self))
        return saved(figure, path)


def _in_words(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 3 * 3600 else f"{seconds / 3600:.1f} h"


class PowerLimits(NamedTuple):
    """The steady powers that a battery can keep up for a while, nineteen times in twenty. Neither is negative.

    Attributes:
        discharge_w: What it can give, in W.
        charge_w: What it can take, in W.
    """

    discharge_w: float
    charge_w: float
