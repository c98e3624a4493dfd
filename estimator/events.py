"""Kernels leave notes, a row for each sample. This is what each means, as an event and as a standing fault."""

from enum import IntEnum
from typing import Any, NamedTuple

from twin.severities import CRITICAL, NOTICE, WARNING


class Note(IntEnum):
    """The columns of the notes. Zero means nothing to say; any other value is the figure that the message quotes."""

    REPEATED = 0
    LATE = 1
    INVALID = 2
    GAP = 3
    WILD_TIME = 4
    NEW_CLOCK = 5
    VOLTAGE_SPIKE = 6
    CURRENT_SPIKE = 7
    IMPOSSIBLE_VOLTAGE = 8
    STUCK_VOLTAGE = 9
    STUCK_CURRENT = 10
    REVERSED_CURRENT = 11
    DRIFT = 12
    RESISTANCE_DRIFT = 13
    CAPACITY_DRIFT = 14
    UNSIGNED_CURRENT = 15
    ONE_WAY_CURRENT = 16
    WRAPPED_CURRENT = 17
    UNSEEN_DRAIN = 18
    MISSED_LOAD = 19
    FALSE_LOAD = 20
    SMALL_CAPACITY = 21
    LARGE_CAPACITY = 22
    UNLOGGED_CHARGE = 23
    CELL_COUNT = 24
    SORTED_CELLS = 25
    FROZEN_CLOCK = 26
    PACK_SWAPPED = 27
    MODEL_LEARNED = 28
    LOW_SOC = 29
    HIGH_TEMPERATURE = 30
    LOW_TEMPERATURE = 31
    COLD_CHARGING = 32
    HIGH_VOLTAGE = 33
    LOW_VOLTAGE = 34
    STUCK_CELL = 35  # a stage's saved faults are bits that count from here, so add notes only before it or at the end
    SMALL_CELL = 36
    RESISTIVE_CELL = 37
    LEAKING_CELL = 38
    LOOSE_TAP = 39
    LOOSE_END_TAP = 40
    HIGH_CELL = 41
    LOW_CELL = 42
    CELL = 43  # not an event: the cell that a note from STUCK_CELL on concerns


NOTES = len(Note)
Finding = tuple[Note, int, float]
"""A fault that stands: its note, its cell or 0, and its figure now. NaN stands for the one that was told."""


class Meaning(NamedTuple):
    """A note in words. Only one with a `severity` can stand as a fault."""

    kind: str
    message: str
    """It may quote the figure and the `cell`."""
    figure_name: str | None = None
    sensor: str | None = None
    severity: str | None = None
    remedy: str = ""

    def details(self, figure: float, cell: int) -> dict[str, Any]:
        """The figures that go with the message. Cell 0 stands for none."""
        details: dict[str, Any] = {"cell": cell} if cell else {}
        if self.sensor:
            details["sensor"] = self.sensor
        if self.figure_name:
            details[self.figure_name] = float(f"{figure:.6g}")
        return details


def _fault(
    kind: str, severity: str, message: str, remedy: str, figure_name: str | None = None, sensor: str | None = None
) -> Meaning:
    return Meaning(kind, message, figure_name, sensor, severity, remedy)


_REFIT = "Check the battery's size, or fit a model to recent logs."
_STOP_CHARGING = "Stop charging, and check the charger's voltage and the BMS's cut-off."
_STOP_DRAWING = "Take the load off, charge soon, and check the BMS's cut-off."

MEANINGS: dict[int, Meaning] = {
    Note.REPEATED: Meaning("repeated_sample", "A sample came again, and counts once."),
    Note.LATE: Meaning("late_sample", "A sample is {0:.6g} s older than the newest, and is skipped.", "behind_s"),
    Note.INVALID: Meaning("invalid_sample", "A sample has no usable time or current, and is skipped."),
    Note.GAP: Meaning("gap", "There were no samples for {0:.6g} s, so the interval of the SoC widens.", "gap_s"),
    Note.WILD_TIME: Meaning("wild_time", "A time stamp was {0:.6g} s ahead of the rest, and is dropped.", "ahead_s"),
    Note.NEW_CLOCK: Meaning(
        "clock_jump",
        "The clock moved by {0:+.6g} s: it was set, or the logger restarted. The estimate goes on by the new clock.",
        "jump_s",
    ),
    Note.VOLTAGE_SPIKE: Meaning("spike", "The voltage jumped by {0:+.3f} V a cell for one sample.", sensor="voltage"),
    Note.CURRENT_SPIKE: Meaning("spike", "The current jumped by {0:+.1f} C for one sample.", sensor="current"),
    Note.UNLOGGED_CHARGE: Meaning(
        "unlogged_charge",
        "The battery gained about {0:.0%} of its charge in a gap, so the SoC rests on the voltage and on where such "
        "gaps usually end.",
        "soc_gained",
    ),
    Note.PACK_SWAPPED: Meaning(
        "pack_swapped",
        "The voltage has moved further than any charge could in the time, so this is taken for another pack, and its "
        "SoC is estimated afresh. Give each pack its own id, so that each has its own health.",
    ),
    Note.MODEL_LEARNED: Meaning("model_learned", "The battery's own model has been learned, and is used from now on."),
    Note.FROZEN_CLOCK: _fault(
        "frozen_clock",
        WARNING,
        "{0:.0f} different samples have had one time stamp, and are skipped.",
        "Check the logger's clock.",
    ),
    Note.IMPOSSIBLE_VOLTAGE: _fault(
        "impossible_voltage",
        WARNING,
        "{0:.3g} V a cell is impossible for this model, and is not used.",
        "Check the number of cells in series.",
        sensor="voltage",
    ),
    Note.STUCK_VOLTAGE: _fault(
        "stuck_sensor",
        WARNING,
        "The voltage has read the same for {0:.0f} s under a changing load, and is not used until it moves.",
        "Check that the logger still gets new readings from the BMS.",
        sensor="voltage",
    ),
    Note.STUCK_CURRENT: _fault(
        "stuck_sensor",
        WARNING,
        "The current reads zero, or stands still, while the voltage shows that the battery is in use.",
        "Check the sensor, and that every load and charger passes through it.",
        sensor="current",
    ),
    Note.REVERSED_CURRENT: _fault(
        "reversed_current",
        WARNING,
        "The voltage falls when the current rises, so the current's sign is reversed.",
        "It must be positive on charge: turn the sensor round, or change the logger's setting.",
        sensor="current",
    ),
    Note.UNSIGNED_CURRENT: _fault(
        "one_way_current",
        WARNING,
        "The current reads positive on discharge as well as on charge.",
        "Have the logger send its sign.",
        sensor="current",
    ),
    Note.ONE_WAY_CURRENT: _fault(
        "one_way_current",
        WARNING,
        "The current is sensed in one direction only, and reads zero in the other.",
        "Wire every load and charger through the sensor, and check that it can measure both ways.",
        sensor="current",
    ),
    Note.WRAPPED_CURRENT: _fault(
        "wrapped_current",
        WARNING,
        "On discharge the current wraps round to just under {0:.10g} A.",
        "The logger reads a signed number as unsigned: change its type.",
        "modulus_a",
        "current",
    ),
    Note.UNSEEN_DRAIN: _fault(
        "unseen_drain",
        WARNING,
        "The voltage keeps falling while the current reads zero, as under a drain of about {0:.2g} A.",
        "Look for a standby load that bypasses the sensor, or lower the sensor's threshold.",
        "current_a",
        "current",
    ),
    Note.MISSED_LOAD: _fault(
        "current_offset",
        WARNING,
        "About {0:.2g} A more leaves the cells than the current shows.",
        "Look for a load that bypasses the sensor, or calibrate the sensor's zero.",
        "current_a",
        "current",
    ),
    Note.FALSE_LOAD: _fault(
        "current_offset",
        WARNING,
        "The current includes a load of about {0:.2g} A that the cells never see.",
        "Look for a charger that bypasses the sensor, or calibrate the sensor's zero.",
        "current_a",
        "current",
    ),
    Note.SMALL_CAPACITY: _fault(
        "wrong_capacity",
        WARNING,
        "The voltage moves as that of a battery of about {0:,.4g} Ah, which is less than stated.",
        "A parallel pack may have dropped out, or the current may read too low. If neither, correct capacity_ah.",
        "capacity_ah",
    ),
    Note.LARGE_CAPACITY: _fault(
        "wrong_capacity",
        WARNING,
        "The voltage moves as that of a battery of about {0:,.4g} Ah, which is more than stated.",
        "Correct capacity_ah, or the sensor's scale if the current reads too high.",
        "capacity_ah",
    ),
    Note.DRIFT: _fault(
        "model_drift",
        WARNING,
        "The voltage is {0:.1f} times further from the model than it should be.",
        "Fit a model to recent logs.",
        "noise_ratio",
    ),
    Note.RESISTANCE_DRIFT: _fault(
        "model_drift", NOTICE, "The resistance is {0:.1f} times the model's.", _REFIT, "resistance_ratio"
    ),
    Note.CAPACITY_DRIFT: _fault(
        "model_drift", NOTICE, "The capacity is {0:.0%} of the model's.", _REFIT, "capacity_ratio"
    ),
    Note.CELL_COUNT: _fault(
        "cell_count",
        NOTICE,
        "There are {0:.0f} cell voltages, which is not the number of stages in series, so they are not used.",
        "Correct series, or have the logger send every cell.",
    ),
    Note.STUCK_CELL: _fault(
        "stuck_sensor",
        WARNING,
        "The voltage of cell {cell} has stood still while the others moved, and is not used until it moves.",
        "Check that cell's sense wires and its channel of the BMS, which cannot protect it meanwhile.",
        sensor="cell",
    ),
    Note.SMALL_CELL: _fault(
        "weak_cell",
        WARNING,
        "Cell {cell} holds {0:.0%} of what the others hold.",
        "It limits the whole battery. Have its capacity tested, and replace it or its module.",
        "capacity_ratio",
    ),
    Note.RESISTIVE_CELL: _fault(
        "weak_cell",
        WARNING,
        "Cell {cell} has {0:.1f} times the resistance of the others.",
        "Check its terminals and busbars for a loose or hot joint. If they are sound, have the cell tested.",
        "resistance_ratio",
    ),
    Note.LEAKING_CELL: _fault(
        "leaking_cell",
        CRITICAL,
        "Cell {cell} loses {0:.1%} of its charge a day more than the others.",
        "Check whether its balancer is stuck on. If not, it may have an inner short: have it inspected soon.",
        "soc_per_day",
    ),
    Note.SORTED_CELLS: _fault(
        "sorted_cells",
        NOTICE,
        "The cell voltages arrive sorted by size, always or at times, and then say nothing of any one cell.",
        "Have the logger send them in the order in which the cells are wired.",
    ),
    Note.LOOSE_TAP: _fault(
        "loose_tap",
        WARNING,
        "The readings of cell {cell} and the next have moved {0:.3f} V in opposite ways, which cells do not do, and "
        "are not used meanwhile.",
        "Check the sense wire between the two, with its plug and its fuse.",
        "shift_v",
        "cell",
    ),
    Note.LOOSE_END_TAP: _fault(
        "loose_tap",
        WARNING,
        "The reading of cell {cell} has jumped by {0:.3f} V while the whole battery's has not, and is not used "
        "meanwhile.",
        "Check the sense wire at that end of the string, with its plug and its fuse.",
        "shift_v",
        "cell",
    ),
    Note.LOW_SOC: _fault("low_soc", WARNING, "The battery is down to {0:.0%}.", "Charge it soon.", "soc"),
    Note.HIGH_TEMPERATURE: _fault(
        "high_temperature",
        CRITICAL,
        "The battery is at {0:.0f} °C, which is above its limit.",
        "Take off the load and the charger, and check the cooling and the terminals.",
        "temperature_c",
    ),
    Note.LOW_TEMPERATURE: _fault(
        "low_temperature",
        WARNING,
        "The battery is at {0:.0f} °C, which is below its limit.",
        "Warm it before it is used.",
        "temperature_c",
    ),
    Note.COLD_CHARGING: _fault(
        "cold_charging",
        CRITICAL,
        "The battery is being charged at {0:.0f} °C, where its cells may plate lithium.",
        "Stop charging until it is warm, and set the BMS's or the charger's cut-off for the cold.",
        "temperature_c",
    ),
    Note.HIGH_VOLTAGE: _fault(
        "high_voltage", CRITICAL, "The voltage is {0:.2f} V a cell, which is above the limit.", _STOP_CHARGING, "cell_v"
    ),
    Note.LOW_VOLTAGE: _fault(
        "low_voltage", CRITICAL, "The voltage is {0:.2f} V a cell, which is below the limit.", _STOP_DRAWING, "cell_v"
    ),
    Note.HIGH_CELL: _fault(
        "high_voltage",
        CRITICAL,
        "Cell {cell} is at {0:.2f} V, which is above its limit.",
        f"{_STOP_CHARGING} If the others are lower, the pack needs balancing.",
        "cell_v",
    ),
    Note.LOW_CELL: _fault(
        "low_voltage", CRITICAL, "Cell {cell} is at {0:.2f} V, which is below its limit.", _STOP_DRAWING, "cell_v"
    ),
}
