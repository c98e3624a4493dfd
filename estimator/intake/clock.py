"""What a time stamp means: an ordinary interval, a gap, a sample seen before, a late one, or a new clock.

Old data and a clock that has gone back both look like a run of rising times behind the newest. To tell them
apart, the clock keeps landmarks: the first samples, the latest ones, and ever sparser ones between. Repeats land
on the landmarks, late samples fall between them, and only a new clock runs through one with other values.

Far back the landmarks are sparse. So for the last 26 hours the clock also keeps a digest of four bits of the
first sample in each half minute. Old data agrees with the digests, and a new clock seldom does.

A logger may slow down at rest, or send on change. So an interval is no gap if it lasts

- up to 15 s;
- up to three times the logger's recent intervals, and at most two hours, unless it starts at rest and ends under load;
- up to twice as long as this logger has idled before, below C/4 and with under half a point of charge;
- up to 130 s, with a current below C/4;
- up to 900 s, if the currents at its two ends give nearly the same charge.

In the last two cases, an interval of over 65 s that holds over a point of charge is counted, but still widens the SoC's
interval and raises `gap`.

A clock that was set back is recognised, and the run's charge counted, after three samples if its times fall before the
first sample or in the last gap. Among those of the last 26 hours it takes about a minute and at least seven samples,
and anywhere else up to 600 samples.

A computer that boots with a time from before its shutdown is such a case, and its later jump to the true time is a gap.
"""

import math

import numpy as np

from estimator.records import Record, Records
from twin.kernels import inline
from twin.models.charge import soc_change

ALWAYS_ORDINARY_S = 15.0
NEVER_ORDINARY_S = 7200.0
SLOW_LOGGER_S = 65.0  # loggers commonly fall back to one sample a minute
LONGEST_BRIDGE_S = 900.0  # OVMS idles at 600 s
LONGEST_GAP_S = 365 * 86400.0  # a longer one is a clock being set, as from 1970 to today
RESTING_C_RATE = 0.02

# What makes an interval a gap. The amounts of charge are in SoC, from 0 to 1.
_IDLING_C_RATE = 0.25  # the mean over an interval in which a load ended
_RECENT, _OVER_USUAL = 16, 3.0  # an interval may be this multiple of the usual one among so many
_SAME_INTERVAL = 0.1  # two intervals that differ by less than this share are the logger's idle period
_NEGLIGIBLE_SOC = 0.005  # may be miscounted in a long interval
_NOTABLE_SOC = 0.02  # may be in one of under a minute. In a sleeping logger's, more than this is a load that woke it
_LOADED_SOC, _UNKNOWN_SHARE = 0.01, 0.25  # of a bridged interval with more charge than this, this share is in doubt

# What tells a new clock from old data.
_LEVELS, _MARKS, _THINNING = 4, 32, 8  # so many rings of landmarks, each that much sparser than the last
_SHORTEST_RUN = 3  # samples
_STEADY_STEPS, _STEADY_GROWTH = 5, 1.5  # steps in a row, each less than this multiple of the one before
_LONGEST_RUN = 600  # repeats meet a landmark at least every _THINNING ** (_LEVELS - 1) samples
_SLOT_S, _WORDS, _IN_A_WORD = 30.0, 240, 13  # of the digests. A double holds so many, exactly
_SLOTS = _WORDS * _IN_A_WORD
_DISAGREEMENTS = 2.0  # more than agreements. One may be a sample that was lost the first time

CLOCK = np.dtype(
    [
        ("now_s", "f8"),  # the time of the newest sample taken; NaN before the first
        ("ticks", "f8"),  # samples taken by this clock
        ("intervals_s", "f8", _RECENT),
        ("idle_s", "f8"),  # the longest interval that has come twice in a row
        ("gap_from_s", "f8"),
        ("gap_to_s", "f8"),
        ("mark_s", "f8", (_LEVELS + 1) * _MARKS),
        ("mark_value", "f8", (_LEVELS + 1) * _MARKS),
        ("behind_s", "f8"),  # the latest time met since the samples fell behind
        ("run_samples", "f8"),
        ("run_from_s", "f8"),
        ("run_to_s", "f8"),
        ("run_soc", "f8"),  # the charge that has passed during the run
        ("run_step_s", "f8"),
        ("run_steady", "f8"),  # steps in a row that were not much longer than the one before
        ("run_is_new", "f8"),
        ("run_disagrees", "f8"),
        ("digests", "f8", _WORDS),  # zero for a slot without one
        ("digested_slot", "f8"),  # the newest
    ]
)


def new_clock() -> Records:
    """A clock that has seen no sample."""
    clock = np.zeros(1, CLOCK)
    clock["now_s"] = clock["mark_s"] = math.nan
    return clock


def first_s(clock: Records) -> float:
    """The time of this clock's first sample, or NaN."""
    return float(clock["mark_s"][0, _LEVELS * _MARKS])


@inline
def restart(clock: Record) -> None:
    """Forget the old clock's times. The logger's habits stay."""
    clock["ticks"] = clock["gap_from_s"] = clock["gap_to_s"] = 0.0
    clock["now_s"] = math.nan
    for mark in range(len(clock["mark_s"])):
        clock["mark_s"][mark] = math.nan
    for word in range(_WORDS):
        clock["digests"][word] = 0.0


@inline
def tick(clock: Record, time_s: float, value: float) -> None:
    """Move on to a sample that is taken. `value` stands for its measurements."""
    ticks = int(clock["ticks"])
    if ticks > 0:
        dt_s = clock["intervals_s"][ticks % _RECENT] = time_s - clock["now_s"]
        before_s = clock["intervals_s"][(ticks - 1) % _RECENT]
        if abs(dt_s - before_s) < _SAME_INTERVAL * dt_s and dt_s <= LONGEST_BRIDGE_S:
            clock["idle_s"] = max(clock["idle_s"], dt_s)
        if time_s // _SLOT_S != clock["now_s"] // _SLOT_S:
            # After a longer step, the slot's first sample may be still to come.
            _keep_digest(clock, time_s // _SLOT_S, _digest(time_s, value) * (dt_s < _STEADY_GROWTH * before_s))
    if ticks < _MARKS:
        _mark(clock, _LEVELS * _MARKS + ticks, time_s, value)
    for level in range(_LEVELS):
        _mark(clock, level * _MARKS + ticks % _MARKS, time_s, value)
        if ticks % _THINNING:
            break
        ticks //= _THINNING
    clock["now_s"], clock["behind_s"], clock["run_samples"] = time_s, -math.inf, 0.0
    clock["ticks"] += 1.0


@inline
def _mark(clock: Record, mark: int, time_s: float, value: float) -> None:
    clock["mark_s"][mark], clock["mark_value"][mark] = time_s, value


@inline
def _digest(time_s: float, value: float) -> int:
    return 1 + int(1e7 * abs(value) + 1e3 * math.e * (time_s % _SLOT_S)) % 15


@inline
def _keep_digest(clock: Record, slot: float, digest: int) -> None:
    """Write a slot's digest, and clear those of the slots since the last."""
    passed = slot - clock["digested_slot"]
    for back in range(int(passed) if 0.0 < passed < _SLOTS else _SLOTS):
        word, place = int(slot - back) % _SLOTS // _IN_A_WORD, int(slot - back) % _IN_A_WORD
        clock["digests"][word] = int(clock["digests"][word]) & ~(15 << 4 * place) | (digest * (back == 0)) << 4 * place
    clock["digested_slot"] = slot


@inline
def _disagreement(clock: Record, time_s: float, value: float) -> float:
    """1 if a slot's first sample is not the one that was taken, -1 if it seems to be, and 0 if there is no digest."""
    if not 0.0 <= clock["digested_slot"] - time_s // _SLOT_S < _SLOTS:
        return 0.0
    word, place = int(time_s // _SLOT_S) % _SLOTS // _IN_A_WORD, int(time_s // _SLOT_S) % _IN_A_WORD
    kept = int(clock["digests"][word]) >> 4 * place & 15
    return 0.0 if not kept else -1.0 if kept == _digest(time_s, value) else 1.0


@inline
def recent_interval_s(clock: Record) -> float:
    """The logger's pace: the shorter of its last two intervals, as one may be a gap. A second if it has had none."""
    ticks = int(clock["ticks"])
    last_s, before_s = clock["intervals_s"][(ticks - 1) % _RECENT], clock["intervals_s"][(ticks - 2) % _RECENT]
    return float(min(last_s, before_s) or last_s or 1.0)


@inline
def is_ordinary(clock: Record, dt_s: float, c_rate_before: float, c_rate: float) -> bool:
    """Whether an interval is one that this logger leaves when it is working, so that its current can be believed."""
    if dt_s <= ALWAYS_ORDINARY_S:
        return True
    charge = _doubt(dt_s, 0.0, c_rate)
    if dt_s <= 2.0 * clock["idle_s"] and abs(c_rate) < _IDLING_C_RATE and charge < _NEGLIGIBLE_SOC:
        return True
    # A logger that idles slowly wakes with the present current, which did not flow while it slept.
    woke = dt_s > 2.0 * SLOW_LOGGER_S and abs(c_rate_before) < RESTING_C_RATE and charge > _NOTABLE_SOC
    longest_s = second_s = 0.0
    for interval_s in clock["intervals_s"]:
        second_s = max(second_s, min(longest_s, interval_s))
        longest_s = max(longest_s, interval_s)
    # The second longest, so that one gap does not excuse the next.
    usual_s = second_s or min(longest_s, LONGEST_BRIDGE_S) or SLOW_LOGGER_S / _OVER_USUAL
    return dt_s <= min(_OVER_USUAL * usual_s, NEVER_ORDINARY_S) and not woke


@inline
def can_bridge(dt_s: float, c_rate_before: float, c_rate: float) -> bool:
    """Whether the currents at the two ends of an unusual interval agree well enough to count its charge."""
    if dt_s <= 2.0 * SLOW_LOGGER_S and abs(c_rate) < _IDLING_C_RATE:
        return True  # the load has ended, and the logger has slowed down
    allowed = _NEGLIGIBLE_SOC if dt_s > SLOW_LOGGER_S else _NOTABLE_SOC
    return dt_s <= LONGEST_BRIDGE_S and _doubt(dt_s, c_rate_before, c_rate) <= allowed


@inline
def unknown_s(dt_s: float, c_rate_before: float, c_rate: float) -> float:
    """How much of an unusual interval to treat as unmeasured. Even a bridged one leaves doubt, if it is under load."""
    if not can_bridge(dt_s, c_rate_before, c_rate):
        return dt_s
    return _UNKNOWN_SHARE * dt_s if dt_s > SLOW_LOGGER_S and _doubt(dt_s, 0.0, c_rate) > _LOADED_SOC else 0.0


@inline
def _doubt(dt_s: float, one_c_rate: float, other_c_rate: float) -> float:
    return abs(soc_change(one_c_rate - other_c_rate, dt_s))


@inline
def was_taken(clock: Record, time_s: float, value: float) -> bool:
    """Whether a sample behind the clock is one of the landmarks. That ends any run."""
    for mark in range(len(clock["mark_s"])):
        if clock["mark_s"][mark] == time_s and clock["mark_value"][mark] == value:
            clock["behind_s"], clock["run_samples"] = max(clock["behind_s"], time_s), 0.0
            return True
    return False


@inline
def proves_new_clock(clock: Record, time_s: float, c_rate: float, value: float) -> bool:
    """Add a sample that is behind the clock, and no landmark, to the run. True once the run cannot be old data."""
    dt_s = time_s - clock["run_to_s"]
    if clock["run_samples"] > 0 and 0.0 <= dt_s <= NEVER_ORDINARY_S:
        if dt_s == 0.0:
            return False
        passed_s = max(clock["run_to_s"], clock["behind_s"])
        if is_ordinary(clock, dt_s, c_rate, c_rate):
            clock["run_soc"] += soc_change(c_rate, dt_s)
        # Late messages that happen to arrive together skip over those that came in time. A clock keeps its pace.
        clock["run_steady"] = clock["run_steady"] + 1.0 if dt_s < _STEADY_GROWTH * clock["run_step_s"] else 0.0
        clock["run_step_s"] = dt_s
        for mark_s in clock["mark_s"]:
            if passed_s < mark_s <= time_s and clock["run_steady"] >= _STEADY_STEPS:
                clock["run_is_new"] = 1.0
        if time_s // _SLOT_S != clock["run_to_s"] // _SLOT_S:
            clock["run_disagrees"] += _disagreement(clock, time_s, value)
        if clock["run_disagrees"] >= _DISAGREEMENTS and clock["run_steady"] >= _STEADY_STEPS:
            clock["run_is_new"] = 1.0
    else:
        before_all = time_s <= clock["mark_s"][_LEVELS * _MARKS]
        # A gap that now fills with samples was a few wild time stamps, or a backlog that was overtaken.
        clock["run_is_new"] = before_all or clock["gap_from_s"] < time_s < clock["gap_to_s"]
        clock["run_samples"] = clock["run_soc"] = clock["run_steady"] = clock["run_disagrees"] = 0.0
        clock["run_from_s"], clock["run_step_s"] = time_s, 0.0
    clock["run_to_s"], clock["behind_s"] = time_s, max(clock["behind_s"], time_s)
    clock["run_samples"] += 1.0
    endless = clock["run_samples"] >= _LONGEST_RUN and time_s - clock["run_from_s"] > SLOW_LOGGER_S
    return bool(endless or (clock["run_is_new"] and clock["run_samples"] >= _SHORTEST_RUN))
