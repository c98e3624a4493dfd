"""Kernels leave notes, a row for each sample, and the `Journal` turns them into events."""

import math
from collections import Counter, deque
from enum import IntEnum

import numpy as np

from estimator.results import Event
from twin.arrays import Floats

MAX_WAITING = 1000
QUIET_S = 60.0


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
    STUCK_CELL = 29
    SMALL_CELL = 30
    RESISTIVE_CELL = 31
    LEAKING_CELL = 32
    LOOSE_TAP = 33
    LOOSE_END_TAP = 34
    CELL = 35  # not an event: the cell that one of the six above concerns


NOTES = len(Note)

# The event's kind, the sensor concerned, the name of its figure, and its message.
_EVENTS: dict[int, tuple[str, str | None, str | None, str]] = {
    Note.REPEATED: ("repeated_sample", None, None, "A sample came again, and counts once."),
    Note.LATE: ("late_sample", None, "behind_s", "A sample is {0:.6g} s older than the newest, and is skipped."),
    Note.INVALID: ("invalid_sample", None, None, "A sample has no usable time or current, and is skipped."),
    Note.GAP: ("gap", None, "gap_s", "There were no samples for {0:.6g} s, so the interval of the SoC widens."),
    Note.WILD_TIME: ("wild_time", None, "ahead_s", "A time stamp was {0:.6g} s ahead of the rest, and is dropped."),
    Note.NEW_CLOCK: (
        "clock_jump",
        None,
        "jump_s",
        "The clock moved by {0:+.6g} s: it was set, or the logger restarted. The estimate goes on by the new clock.",
    ),
    Note.FROZEN_CLOCK: (
        "frozen_clock",
        None,
        None,
        "{0:.0f} different samples have had one time stamp, and are skipped. Check the logger's clock.",
    ),
    Note.VOLTAGE_SPIKE: ("spike", "voltage", None, "The voltage jumped by {0:+.3f} V a cell for one sample."),
    Note.CURRENT_SPIKE: ("spike", "current", None, "The current jumped by {0:+.1f} C for one sample."),
    Note.IMPOSSIBLE_VOLTAGE: (
        "impossible_voltage",
        "voltage",
        None,
        "{0:.3g} V a cell is impossible for this model, and is not used. Check the number of cells in series.",
    ),
    Note.STUCK_VOLTAGE: (
        "stuck_sensor",
        "voltage",
        None,
        "The voltage has read the same for {0:.0f} s under a changing load, and is not used until it moves.",
    ),
    Note.STUCK_CURRENT: (
        "stuck_sensor",
        "current",
        None,
        "The current reads zero, or stands still, while the voltage shows that the battery is in use. Check the "
        "sensor, and that every load and charger passes through it.",
    ),
    Note.REVERSED_CURRENT: (
        "reversed_current",
        "current",
        None,
        "The voltage falls when the current rises, so the current's sign is reversed. It must be positive on charge: "
        "turn the sensor round, or change the logger's setting.",
    ),
    Note.UNSIGNED_CURRENT: (
        "one_way_current",
        "current",
        None,
        "The current reads positive on discharge as well as on charge. Have the logger send its sign.",
    ),
    Note.ONE_WAY_CURRENT: (
        "one_way_current",
        "current",
        None,
        "The current is sensed in one direction only, and reads zero in the other. Wire every load and charger "
        "through the sensor, and check that it can measure both ways.",
    ),
    Note.WRAPPED_CURRENT: (
        "wrapped_current",
        "current",
        "modulus_a",
        "On discharge the current wraps round to just under {0:.10g} A. The logger reads a signed number as "
        "unsigned: change its type.",
    ),
    Note.UNSEEN_DRAIN: (
        "unseen_drain",
        "current",
        "current_a",
        "The voltage keeps falling while the current reads zero, as under a drain of about {0:.2g} A. Look for a "
        "standby load that bypasses the sensor, or lower the sensor's threshold.",
    ),
    Note.MISSED_LOAD: (
        "current_offset",
        "current",
        "current_a",
        "About {0:.2g} A more leaves the cells than the current shows. Look for a load that bypasses the sensor, or "
        "calibrate the sensor's zero.",
    ),
    Note.FALSE_LOAD: (
        "current_offset",
        "current",
        "current_a",
        "The current includes a load of about {0:.2g} A that the cells never see. Look for a charger that bypasses "
        "the sensor, or calibrate the sensor's zero.",
    ),
    Note.SMALL_CAPACITY: (
        "wrong_capacity",
        None,
        "capacity_ah",
        "The voltage moves as that of a battery of about {0:,.4g} Ah, which is less than stated. A parallel pack may "
        "have dropped out, or the current may read too low. If neither, correct capacity_ah.",
    ),
    Note.LARGE_CAPACITY: (
        "wrong_capacity",
        None,
        "capacity_ah",
        "The voltage moves as that of a battery of about {0:,.4g} Ah, which is more than stated. Correct "
        "capacity_ah, or the sensor's scale if the current reads too high.",
    ),
    Note.UNLOGGED_CHARGE: (
        "unlogged_charge",
        None,
        "soc_gained",
        "The battery gained about {0:.0%} of its charge in a gap, so the SoC rests on the voltage and on where such "
        "gaps usually end.",
    ),
    Note.PACK_SWAPPED: (
        "pack_swapped",
        None,
        None,
        "The voltage has moved further than any charge could in the time, so this is taken for another pack, and its "
        "SoC is estimated afresh. Give each pack its own id, so that each has its own health.",
    ),
    Note.MODEL_LEARNED: (
        "model_learned",
        None,
        None,
        "The battery's own model has been learned, and is used from now on.",
    ),
    Note.DRIFT: (
        "model_drift",
        None,
        "noise_ratio",
        "The voltage is {0:.1f} times further from the model than it should be. Fit a model to recent logs.",
    ),
    Note.RESISTANCE_DRIFT: (
        "model_drift",
        None,
        "resistance_ratio",
        "The resistance is {0:.1f} times the model's. Check the battery's size, or fit a model to recent logs.",
    ),
    Note.CAPACITY_DRIFT: (
        "model_drift",
        None,
        "capacity_ratio",
        "The capacity is {0:.0%} of the model's. Check the battery's size, or fit a model to recent logs.",
    ),
    Note.CELL_COUNT: (
        "cell_count",
        None,
        None,
        "There are {0:.0f} cell voltages, which is not the number of stages in series, so they are not used.",
    ),
    Note.STUCK_CELL: (
        "stuck_sensor",
        "cell",
        None,
        "The voltage of cell {cell} has stood still while the others moved, and is not used until it moves.",
    ),
    Note.SMALL_CELL: ("weak_cell", None, "capacity_ratio", "Cell {cell} holds {0:.0%} of what the others hold."),
    Note.RESISTIVE_CELL: (
        "weak_cell",
        None,
        "resistance_ratio",
        "Cell {cell} has {0:.1f} times the resistance of the others.",
    ),
    Note.LEAKING_CELL: (
        "leaking_cell",
        None,
        "soc_per_day",
        "Cell {cell} loses {0:.1%} of its charge a day more than the others.",
    ),
    Note.SORTED_CELLS: (
        "sorted_cells",
        None,
        None,
        "The cell voltages arrive sorted by size, always or at times, and then say nothing of any one cell. Have the "
        "logger send them in the order in which the cells are wired.",
    ),
    Note.LOOSE_TAP: (
        "loose_tap",
        "cell",
        "shift_v",
        "The readings of cell {cell} and the next have moved {0:.3f} V in opposite ways, which cells do not do, and "
        "are not used meanwhile. Check the sense wire between the two, with its plug and its fuse.",
    ),
    Note.LOOSE_END_TAP: (
        "loose_tap",
        "cell",
        "shift_v",
        "The reading of cell {cell} has jumped by {0:.3f} V while the whole battery's has not, and is not used "
        "meanwhile. Check the sense wire at that end of the string, with its plug and its fuse.",
    ),
}
# These can come with every sample, so each is told at most once in QUIET_S.
_FREQUENT = {
    Note.REPEATED,
    Note.LATE,
    Note.INVALID,
    Note.WILD_TIME,
    Note.VOLTAGE_SPIKE,
    Note.CURRENT_SPIKE,
    Note.IMPOSSIBLE_VOLTAGE,
    Note.CELL_COUNT,
}


class Journal:
    """The events that wait to be taken, the newest MAX_WAITING of them, and a count of every kind."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._waiting: deque[Event] = deque(maxlen=MAX_WAITING)
        self._told_s: dict[int, float] = {}

    def read(self, notes: Floats, times_s: Floats, elapsed_s: Floats) -> None:
        """Turn notes into events, and wipe them. Unlike the samples' own `times_s`, `elapsed_s` never jumps back."""
        rows, columns = np.nonzero(notes[:, : Note.CELL])
        for row, note in zip(rows.tolist(), columns.tolist(), strict=True):
            self.counts[_EVENTS[note][0]] += 1
            if note in _FREQUENT:
                if elapsed_s[row] < self._told_s.get(note, -math.inf) + QUIET_S:
                    continue
                self._told_s[note] = elapsed_s[row]
            self._waiting.append(_event(note, float(notes[row, note]), int(notes[row, Note.CELL]), times_s[row]))
        notes[rows] = 0.0

    def add(self, event: Event) -> None:
        """Keep an event that no kernel has noted."""
        self.counts[event.kind] += 1
        self._waiting.append(event)

    def take(self) -> list[Event]:
        """The events since the last call."""
        if not self._waiting:
            return []
        events = list(self._waiting)
        self._waiting.clear()
        return events


def _event(note: int, figure: float, cell: int, time_s: float) -> Event:
    kind, sensor, figure_name, message = _EVENTS[note]
    details: dict[str, object] = {"cell": cell} if note >= Note.STUCK_CELL else {}
    if sensor:
        details["sensor"] = sensor
    if figure_name:
        details[figure_name] = float(f"{figure:.6g}")
    return Event(kind, message.format(figure, cell=cell), float(time_s) if math.isfinite(time_s) else None, details)
