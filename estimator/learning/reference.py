"""Logs as training data: scaled to one cell, and with a state of charge even where they have no `soc_ref`."""

import math
from collections.abc import Sequence

import numpy as np

from estimator.learning.constant_current import carries_on, filled_in, is_constant_current, under_load
from estimator.learning.glitches import without_glitches
from estimator.learning.labelling.field import FieldLabels, family_of_voltages, label
from estimator.learning.task import Trace, Training
from twin.arrays import Flags, Floats
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.progress import Progress, silent

MIN_SAMPLES = 100
_FEWEST_POINTS = 8  # under load, of a curve at constant current that is to be filled in
_TOO_FEW = (
    f"fitting needs at least {MIN_SAMPLES} samples, and an hour or more of use is better. "
    f"A whole curve at constant current needs only {_FEWEST_POINTS} points."
)

# A lithium-ion cell is charged to between 3.5 V (iron phosphate) and 4.45 V, and stays above 1.5 V.
_CELL_LIMITS_V = (1.5, 4.6)
_FULL_CELL_V = ((3.5, 3.7), (4.1, 4.45))
_POSSIBLE_CELL_V = (0.5, 5.5)  # the median voltage of a cell of any chemistry
_TOP_QUANTILE = 0.999  # the highest voltage, but for spikes
_TOP_BAND_V, _TAPER_C_RATE = 0.015, 0.1  # a battery is full this near to its highest voltage, under less current
_DRIFT_SOC, _DRIFT_C_RATE = 0.05, 0.01  # and this near to its highest count, which a sensor's offset moves with time
_PLATEAU_FROM_V = 3.15  # where iron phosphate leaves its knee
_BOTTOM_SHARE, _COLLAPSED = 0.01, 0.8  # empty: in this lowest share of the charge, under this share of full's voltage
_STEEP_END_V = 0.1
"""Iron phosphate is full at 3.5 V only if its voltage is this much lower over most of the log."""
_LONG_GAP_S, _GAP_STEPS = 900.0, 10  # the logger was off in an interval that is longer, and so many usual ones
_LONGEST_COUNT_S = 43_200.0  # over longer, a field sensor's offset spoils a plain count
_OVERRUN = 0.1  # of the SoC: how far a count may run past empty or full
_POSSIBLE_REFERENCE = (-0.2, 1.2)  # a `soc_ref` outside this is in per cent, or is something else
_STRETCHED_SPAN, _STRETCHED_FROM = 0.5, 0.03  # of SoC: a slow charge this long that misses full by this has drifted
_PLAUSIBLE_HEALTH, _MEASURED_SCALE_SD = (0.5, 1.5), 0.04  # of the labels' capacity over the given one, and as a share
_WHOLE_SWEEP = 0.8  # of the capacity: a test at constant current that passes this much began at full or at empty
_LEAST_RANGE_C_RATE = 0.01  # a current that changes less shows no resistance
_SAME_CURRENT, _STEADY_REST = 0.2, 0.05  # shares: a steady log keeps this near one current, but for this charge
_STEADY_STEPS = 4  # on and off, twice


def prepare(
    logs: Sequence[Log],
    slow_tests: Sequence[Log] = (),
    *,
    capacity_ah: float | None = None,
    series: int | None = None,
    initial_soc: float | None = None,
    progress: Progress = silent,
) -> Training:
    """Check logs and scale them to one cell. Raises PacktwinError that says what is missing.

    A short log without `soc_ref` is counted from `initial_soc`, or from full. The others are labelled together.
    Tests at constant current are counted however long they are, and may have few points.
    """
    if capacity_ah is not None and not 0 < capacity_ah < math.inf:
        raise PacktwinError(f"the capacity is {capacity_ah} Ah, and must be positive.")
    if initial_soc is not None and not 0 <= initial_soc <= 1:
        raise PacktwinError(f"the initial SoC is {initial_soc}, and must be a fraction from 0 to 1.")
    notes: list[str] = []
    for log in (*logs, *slow_tests):
        _check(log)
    if sum(len(log) for log in logs) < MIN_SAMPLES and not (logs and all(map(_is_curve, logs))):
        raise PacktwinError(_TOO_FEW)
    logs, slow_tests = ([without_glitches(log, notes) for log in group] for group in (logs, slow_tests))
    everything = [*logs, *slow_tests]
    if not any(log.dt_s.any() for log in logs):
        raise PacktwinError(f"{logs[0].name}: its time stands still. Check which column was taken for the time.")
    series = _series(everything, series, notes)
    if capacity_ah is None:
        capacity_ah = _capacity(everything, series, initial_soc, notes)
    temperatures = [log.temperature_c for log in logs if log.temperature_c is not None]
    measured = np.concatenate([np.empty(0), *temperatures])
    usual_c = float(np.nanmedian(measured)) if np.isfinite(measured).any() else math.nan
    if math.isnan(usual_c):
        notes.append("The logs have no temperature, so the model holds only near the one at which they were taken.")

    def trace(log: Log, soc: Floats, offset_c_rate: float = 0.0) -> Trace:
        c_rate = _current_a(log) / capacity_ah
        c_rate = c_rate - offset_c_rate * (c_rate != 0.0)
        temperature_c = _filled(log, None if math.isnan(usual_c) else log.temperature_c, usual_c)
        return filled_in(Trace(log.name, log.dt_s, c_rate, log.voltage_v / series, temperature_c, soc))

    constant_current = {is_constant_current(log.current_a) for log in logs if log.current_a.any()} == {True}
    compared = everything if constant_current else logs
    if np.ptp(np.concatenate([_current_a(log) for log in compared])) < _LEAST_RANGE_C_RATE * capacity_ah:
        raise PacktwinError(
            "the current never changes in these logs, so they say nothing about the resistance. Add a test at "
            "another rate, a slow test (--ocv), or the rest before the current starts."
        )
    unknown = [
        log
        for log in logs
        if not (_has_reference(log) or _can_count(log, capacity_ah, series, initial_soc, constant_current))
    ]
    labels = _labels(unknown, capacity_ah, series, initial_soc, notes, progress) if unknown else None
    labelled = {id(log): soc for log, soc in zip(unknown, labels.soc, strict=True)} if labels else {}
    traces = [
        trace(log, labelled[id(log)], labels.offset_c_rate)
        if labels and id(log) in labelled
        else trace(log, _soc(log, capacity_ah, series, initial_soc, notes))
        for log in logs
    ]
    if sum(map(len, traces)) < MIN_SAMPLES:
        raise PacktwinError(_TOO_FEW)
    slow = [trace(log, _slow_soc(log, capacity_ah, series, initial_soc, notes)) for log in slow_tests]
    if _is_steady([*traces, *slow]):
        notes.append(
            "These logs hold one steady current, which cannot tell the resistance from the open-circuit voltage. At "
            "any other current the SoC may be tens of points off. Add a drive, a pulse test or another rate."
        )
    labels = labels if len(unknown) == len(logs) else None
    return Training(traces, slow, capacity_ah, series, notes, labels, constant_current)


def _is_curve(log: Log) -> bool:
    return is_constant_current(log.current_a) and under_load(log.current_a).sum() >= _FEWEST_POINTS


def _check(log: Log) -> None:
    if len(log) < 2:
        raise PacktwinError(f"{log.name}: a log needs at least two samples.")
    for name in ("time_s", "current_a", "voltage_v"):
        missing = np.flatnonzero(~np.isfinite(getattr(log, name)))
        if len(missing):
            raise PacktwinError(f"{log.name}: {name} is not a number at sample {missing[0] + 1}.")
    if (log.dt_s < 0).any():
        raise PacktwinError(f"{log.name}: time runs backwards at sample {np.argmax(log.dt_s < 0) + 1}. Split it there.")
    low, high = _POSSIBLE_REFERENCE
    if _has_reference(log) and not low <= np.nanmin(_reference(log)) <= np.nanmax(_reference(log)) <= high:
        raise PacktwinError(f"{log.name}: soc_ref must be a fraction from 0 to 1.")


def _is_steady(traces: list[Trace]) -> bool:
    """Whether nearly all charge passed at one current, with no pulses or rests on the way."""
    c_rate = np.concatenate([trace.c_rate for trace in traces])
    charge = np.abs(c_rate) * np.concatenate([trace.dt_s for trace in traces])
    usual = c_rate[np.argmax(charge)]
    away = [np.abs(trace.c_rate - usual) > _SAME_CURRENT * abs(usual) for trace in traces]
    steps = max(np.count_nonzero(np.diff(flags)) for flags in away)
    return bool(steps <= _STEADY_STEPS and charge[np.concatenate(away)].sum() < _STEADY_REST * charge.sum())


def _series(logs: list[Log], series: int | None, notes: list[str]) -> int:
    usual_v = [float(np.median(log.voltage_v)) for log in logs]
    if 0.0 < (low_v := min(usual_v)) < (high_v := max(usual_v)) * _POSSIBLE_CELL_V[0] / _POSSIBLE_CELL_V[1]:
        low, high = (logs[usual_v.index(volts)].name for volts in (low_v, high_v))
        raise PacktwinError(f"{low} runs at {low_v:.4g} V and {high} at {high_v:.4g} V. Give the logs of one battery.")
    top_v = max(float(np.quantile(log.voltage_v, _TOP_QUANTILE)) for log in logs)
    counted = {log.cell_voltages_v.shape[1] for log in logs if log.cell_voltages_v is not None}
    if series is None and len(counted) == 1 and top_v / max(counted) < _CELL_LIMITS_V[1]:
        series = counted.pop()
        notes.append(f"Took {series} stages in series, from the cell voltages.")
    elif series is None and top_v > _CELL_LIMITS_V[1]:
        raise PacktwinError(f"the voltage reaches {top_v:.1f} V, more than one cell gives. Say how many with --series.")
    series = 1 if series is None else series
    if series < 1:
        raise PacktwinError(f"series is {series}, and must be at least 1.")
    for log, cell_v in zip(logs, np.divide(usual_v, series), strict=True):
        if not _POSSIBLE_CELL_V[0] < cell_v < _POSSIBLE_CELL_V[1]:
            raise PacktwinError(f"{log.name}: {series} in series makes {cell_v:.2f} V a cell. Check --series.")
    return series


def _capacity(logs: list[Log], series: int, initial_soc: float | None, notes: list[str]) -> float:
    """From the reference's slope against charge, or else from a run between full and empty."""
    moved = covered = 0.0
    for log in filter(_has_reference, logs):
        soc = _reference(log)
        known = np.isfinite(soc)
        swing = soc[known] - soc[known].mean()
        moved, covered = moved + swing @ _charge_ah(log)[known], covered + swing @ swing
    if covered > 0 and moved > 0:
        notes.append(f"Took a capacity of {moved / covered:.4g} Ah, from the charge passed against soc_ref.")
        return moved / covered
    depths = [_depth_ah(log, series, told_full=initial_soc == 1 and _is_curve(log)) for log in logs]
    if max(depths) <= 0 < covered:
        raise PacktwinError(
            "soc_ref does not rise with the charge passed, so it gives no capacity. Check the current for a reversed "
            "sign or wild values, or give --capacity-ah."
        )
    if max(depths) <= 0:
        raise PacktwinError("no log has soc_ref or runs between full and empty, so give the capacity: --capacity-ah.")
    notes.append(f"Took a capacity of {max(depths):.4g} Ah, from the deepest discharge. --capacity-ah overrides it.")
    return max(depths)


def _depth_ah(log: Log, series: int, told_full: bool) -> float:
    """The charge between full and the lowest point, if the voltage has collapsed there as an empty cell's does."""
    charge_ah = _charge_ah(log)
    full = _at_full(log, float(np.ptp(charge_ah)), series)
    full[0] |= told_full and not full.any()
    bottom_v = log.voltage_v[charge_ah <= charge_ah.min() + _BOTTOM_SHARE * np.ptp(charge_ah)].min()
    if not full.any() or bottom_v > _COLLAPSED * log.voltage_v[full].max():
        return 0.0
    return float(charge_ah[full].max() - charge_ah.min())


def _can_count(log: Log, capacity_ah: float, series: int, initial_soc: float | None, among_tests: bool) -> bool:
    """Over more than a few hours, a sensor's offset spoils a plain count, unless a test's current fills them."""
    if _is_curve(log) and len(log) < MIN_SAMPLES and among_tests:
        return True  # too few points to label, so it is counted or refused
    span_s = float(np.ptp(log.time_s))
    tested = among_tests and log.dt_s[under_load(_current_a(log))].sum() > span_s / 2
    if span_s > _LONGEST_COUNT_S and not tested:
        return False
    swept = among_tests and _is_whole_sweep(log, capacity_ah)
    return initial_soc is not None or swept or bool(_at_full(log, capacity_ah, series).any())


def _is_whole_sweep(log: Log, capacity_ah: float) -> bool:
    return is_constant_current(log.current_a) and bool(np.ptp(_charge_ah(log)) > _WHOLE_SWEEP * capacity_ah)


def _labels(
    logs: list[Log], capacity_ah: float, series: int, initial_soc: float | None, notes: list[str], progress: Progress
) -> FieldLabels | None:
    """None for cells of no family, which can only be counted."""
    if (family := family_of_voltages(logs, series)) is None:
        return None
    sized, counted = (
        family.resized(series=series, capacity_ah=capacity_ah),
        [_charge_ah(log) / capacity_ah for log in logs],
    )
    labels = label(logs, sized, counted, initial_soc, progress)
    for log, soc in zip(logs, labels.soc, strict=True):
        _check_range(log, soc)
    if not _PLAUSIBLE_HEALTH[0] <= labels.health <= _PLAUSIBLE_HEALTH[1]:
        raise PacktwinError(
            f"the logs hold {labels.health * capacity_ah:.4g} Ah from full to empty. Check --capacity-ah."
        )
    notes.append(
        f"No soc_ref, so the SoC was worked out from the logs, as those of an {family.name} battery of "
        f"{labels.health * capacity_ah:.4g} Ah whose sensor reads {labels.offset_c_rate * capacity_ah:+.3g} A too high."
    )
    if not labels.full_seen and initial_soc is None:
        notes.append("The logs never reach full charge, so the whole curve may be several points off. Record a charge.")
    if labels.common.scale_sd > _MEASURED_SCALE_SD:
        notes.append("The logs do not run between full and empty, so the capacity could not be checked.")
    return labels


def _soc(log: Log, capacity_ah: float, series: int, initial_soc: float | None, notes: list[str]) -> Floats:
    counted = _charge_ah(log) / capacity_ah
    if _has_reference(log):
        soc = _reference(log)
        return counted + _filled(log, soc - counted, 0.0) if np.isnan(soc).any() else soc
    full, swept = _at_full(log, capacity_ah, series), _is_whole_sweep(log, capacity_ah)
    if swept and np.cov(counted, log.voltage_v)[0, 1] < 0:
        raise PacktwinError(
            f"{log.name}: the voltage falls as the charge rises. A discharge's current must be negative, so check its "
            "sign, or give --current-sign."
        )
    # One --initial-soc cannot be right for both a whole charge and a whole discharge.
    if initial_soc is not None and (not swept or _is_in_range(initial_soc + counted)):
        soc = initial_soc + counted
    elif full.any():
        # Each spell at full resets the count, which takes out a sensor's drift between them.
        spells = np.split(np.flatnonzero(full), np.flatnonzero(np.diff(log.time_s[full]) > 3600) + 1)
        anchors = [spell[np.argmax(counted[spell])] for spell in spells]
        soc = 1.0 + counted - np.interp(log.time_s, log.time_s[anchors], counted[anchors])
        notes.append(f"{log.name}: no soc_ref, so counted charge from full at {log.time_s[anchors[0]]:.0f} s.")
    elif swept:
        charges = counted.max() > -counted.min()
        soc = counted - counted.min() if charges else 1.0 + counted - counted.max()
        kind, end = ("charge", "empty") if charges else ("discharge", "full")
        notes.append(f"{log.name}: no soc_ref, so took it for a whole {kind}, and counted from {end}.")
    else:
        raise PacktwinError(
            f"{log.name}: there is no soc_ref, and the log never reaches full charge (its top voltage with little "
            "current). Add a soc_ref column, record a charge to full, or give --initial-soc."
        )
    _check_range(log, soc)
    return soc


def _is_in_range(soc: Floats) -> bool:
    return bool(-_OVERRUN <= soc.min() <= soc.max() <= 1.0 + _OVERRUN)


def _check_range(log: Log, soc: Floats) -> None:
    if not _is_in_range(soc):
        raise PacktwinError(
            f"{log.name}: counting charge takes the SoC from {soc.min():.2f} to {soc.max():.2f}. "
            "Check --capacity-ah, and any --initial-soc."
        )


def _slow_soc(log: Log, capacity_ah: float, series: int, initial_soc: float | None, notes: list[str]) -> Floats:
    """A slow charge that ends at full is stretched to end at 1: over a day or two, counters drift.

    `initial_soc` may be meant for the other logs alone, so a test that shows where it is full goes by that.
    """
    shows_full = _at_full(log, capacity_ah, series).any()
    soc = _soc(log, capacity_ah, series, None if shows_full else initial_soc, notes).copy()
    bottom = int(np.argmin(soc))
    top = bottom + int(np.argmax(soc[bottom:]))
    drifted = soc[top] - soc[bottom] > _STRETCHED_SPAN and abs(soc[top] - 1) > _STRETCHED_FROM
    if drifted and _at_full(log, capacity_ah, series)[bottom:].any():
        notes.append(f"{log.name}: its charge ends at full with a SoC of {soc[top]:.2f}, so it was stretched to 1.")
        soc[bottom:] = soc[bottom] + (soc[bottom:] - soc[bottom]) * (1 - soc[bottom]) / (soc[top] - soc[bottom])
    return soc


def _at_full(log: Log, capacity_ah: float, series: int) -> Flags:
    """Where the battery is at a full cell's voltage with little current, and has hardly ever held more charge."""
    cell_v, charge_ah = log.voltage_v / series, _charge_ah(log)
    quiet = np.abs(log.current_a) <= _TAPER_C_RATE * capacity_ah
    quiet[0] |= log.current_a[0] < 0  # a first sample under load can only understate the voltage
    if not quiet.any():
        return quiet
    top_v = cell_v[quiet].max()
    (phosphate_low, phosphate_high), (oxide_low, oxide_high) = _FULL_CELL_V
    on_plateau = np.mean((cell_v > _PLATEAU_FROM_V) & (cell_v < phosphate_low - _STEEP_END_V)) > 0.5
    if not (oxide_low <= top_v <= oxide_high or (phosphate_low <= top_v <= phosphate_high and on_plateau)):
        return np.zeros_like(quiet)
    drift_ah = capacity_ah * (_DRIFT_SOC + _DRIFT_C_RATE * np.ptp(log.time_s) / 3600)
    full: Flags = quiet & (cell_v >= top_v - _TOP_BAND_V) & (charge_ah >= charge_ah.max() - drift_ah)
    return full


def _current_a(log: Log) -> Floats:
    """The current, taken as zero over a gap far longer than the log's usual step: the logger was off.

    A curve at constant current may only have few points where it is flat.
    """
    gaps = log.dt_s > max(_LONG_GAP_S, _GAP_STEPS * float(np.median(log.dt_s)))
    if gaps.any() and is_constant_current(log.current_a):
        gaps &= ~carries_on(log.current_a, log.voltage_v)
    return np.where(gaps, 0.0, log.current_a)


def _charge_ah(log: Log) -> Floats:
    return np.cumsum(_current_a(log) * log.dt_s) / 3600.0


def _has_reference(log: Log) -> bool:
    return bool(np.isfinite(_reference(log)).any())


def _reference(log: Log) -> Floats:
    return np.full(len(log), np.nan) if log.soc_ref is None else log.soc_ref


def _filled(log: Log, column: Floats | None, otherwise: float) -> Floats:
    """A column with its holes interpolated."""
    if column is None or not np.isfinite(column).any():
        return np.full(len(log), otherwise)
    known = np.isfinite(column)
    return np.interp(log.time_s, log.time_s[known], column[known])
