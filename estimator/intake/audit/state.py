"""All that the audit keeps: one record, and a bank with a column for each hypothesis. Column 0 holds."""

from enum import IntEnum

import numpy as np

from estimator.filters.circuit.gaussians import Gaussians
from twin.arrays import Floats
from twin.kernels import inline

SOC = 0
FADE = 1  # the change in SoC for each rated capacity that is counted
STEADY = 2  # the C-rate that flows on top of the reading
FLOW = 3  # and how it varies while the sensor is blind
SHIFT = 4  # the curve's broad error, in standard deviations
LEVEL = 5  # its fine error, in volts
POLARISATION = 6  # the overpotential's error, in volts
GROWTH = 7  # the battery's resistance over the gauge's
STATES = 8
GAUSSIAN_ROWS = STATES + STATES * (STATES + 1) // 2


class Cause(IntEnum):
    """What is wrong with the current."""

    NONE = 0
    REVERSED = 1
    UNSIGNED = 2
    SCALE = 3
    OFFSET = 4
    DRAIN = 5  # a small, steady current flows while it reads nothing
    BLIND = 6  # the battery is in use while it reads nothing, or stands still


class Trait(IntEnum):
    """What a hypothesis has beside its Gaussian."""

    CAUSE = 0
    SCORE = 1  # the logarithm of its odds against the holder
    GAIN = 2  # on the reading, with its sign
    AGE_S = 3  # since it parted from the holder
    ONSET_S = 4  # the elapsed time at which it last took the sensor for sound
    SOUND_FADE = 5  # this and the next as they were then
    SOUND_STEADY = 6
    MISCOUNT = 7  # how far the readings would have put the SoC off since then
    SLOW_C_RATE = 8
    HYSTERESIS = 9
    APART = 10  # the charge that it has counted otherwise than the holder


NO_WALL_V = 1000.0
BANK_ROWS = GAUSSIAN_ROWS + len(Trait)

AUDIT = np.dtype(
    [
        (name, "f8")
        for name in (
            "wall_v",  # above this a cell is full; NO_WALL_V for a curve without a wall
            "most_offset",  # the C-rate up to which the filter copes with an offset
            "knee_v",  # below this, a voltage may collapse long before the count runs out
            "evidence",  # the weight of the voltage in the scores
            "capacity_ah",
            "started",  # see `running`
            "elapsed_s",
            "seconds",  # sums over the open window
            "charge",
            "passed",
            "blind_s",
            "blind_charge",
            "zero_s",
            "swing",
            "samples",
            "readings",
            "voltage_v",
            "last_c_rate",
            "still_s",  # how long the reading has been exactly the same
            "temperature_c",
            "window_c",  # the temperature at the last window
            "on_wall",  # 1 if the last window's voltage was that of a full cell
            "rebound_s",  # how much longer the voltage may rebound from the knee
            "idle_s",
            "misfit",  # the fading mean of the holder's squared residuals, over their variances
            "activity",  # the fading mean square of the C-rate
            "usual_square",  # and its mean over days
            "charging_s",  # how long charge, and discharge, have been read since the fault began
            "discharging_s",
            "unseen",  # the net charge that has flowed unseen since then
            "blind",  # 1 if the last reading was that of a sensor that may see nothing
            "stuck_c_rate",  # the last such reading, unless it was about zero
            "trend_v",  # the voltage over the last hours
            "throughput",  # in capacities, while the sensor was taken for sound
            "quiet",  # the throughput since the resistance last jumped
            "flagged",  # the `Cause` that the sensors' own checks have found
            "verdict",  # the `Cause` that has been declared
            "verdict_s",  # how long it has stood
            "onset_s",  # the elapsed time at which it is thought to have begun
            "told",  # the note by which it was named
            "doubt",  # how far the SoC is off if a fault that is only suspected is real
            "mode",  # the `Mode` in force. It follows the verdict between one sample and the next
            "capacity",  # over the rated one, and its relative deviation, as the filter had them before the fault
            "capacity_sd",
            "offset",
            "moved",  # the SoC by the holder since the last window
        )
    ]
)


@inline
def gaussians_of(bank: Floats) -> Gaussians:
    """The hypotheses' Gaussians."""
    return Gaussians(bank[:STATES], bank[STATES:GAUSSIAN_ROWS])


@inline
def traits_of(bank: Floats) -> Floats:
    """Their `Trait`s, a row for each."""
    return bank[GAUSSIAN_ROWS:]
