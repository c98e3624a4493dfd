"""Signals that are not in every row: those with rows of their own, and those written only when they change."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from twin.arrays import Flags, Floats
from twin.logs.reading.choices import Note
from twin.logs.reading.measures import Measure
from twin.logs.reading.quantities import CURRENT, TIME, VOLTAGE, LogQuantity
from twin.logs.reading.table import Table

_HELD_PERIODS = 3
_TOGETHER = 0.1  # of the logger's period: values of one reading are stamped one after the other
_PERIOD_QUANTILE = 0.25  # of the intervals, as a logger that writes on change leaves out many readings
_LATE_PERIODS = 1.5
# A signal is taken to be written on change if it is often blank, and its values or its smallest step recur.
_FEWEST_CHANGES = 8
_LEAST_BLANK_SHARE, _MOST_DISTINCT_SHARE, _LEAST_SMALLEST_STEP_SHARE = 0.1, 0.75, 0.2


def _are_hourly_means(steps_s: Floats) -> Flags:
    """Steps in a run of whole hours. An old history keeps only the mean of each hour, stamped at its end."""
    whole = np.pad((steps_s > 0) & (steps_s % 3600 == 0), 1)
    return np.asarray(whole[1:-1] & (whole[:-2] | whole[2:]))


class Signals:
    """Fills in each row from the latest readings."""

    def __init__(self, measures: Mapping[LogQuantity, Measure], table: Table) -> None:
        self.measures, self._was_long = measures, table.was_long
        self._on_change = bool(table.layout and table.layout.on_change)
        self._time_s = measures[TIME].values

    def merged(self, warn: Note) -> tuple[Mapping[LogQuantity, Measure], Flags | None]:
        """The measures, and if they were merged, the rows that only carried another signal to a current's row."""
        measures = self.measures
        if CURRENT not in measures or VOLTAGE not in measures:
            return measures, None
        has_current, has_voltage = (np.isfinite(measures[quantity].values) for quantity in (CURRENT, VOLTAGE))
        if has_current.all() and (has_voltage.all() or not measures[VOLTAGE].source):
            return measures, None
        apart = self._was_long or 2 * (has_current & has_voltage).sum() <= has_current.sum()
        steady = [quantity for quantity, found in measures.items() if quantity is not TIME and self._holds(found)]
        if not apart and not steady:
            return measures, None
        if apart:
            warn("the signals are in separate rows, so each current was given the latest reading of the others.")
        if steady:
            names = " and ".join(quantity.column for quantity in steady)
            warn(f"{names}: a value is written only when it changes, so it was held until the next.")
        held = {
            quantity: replace(found, values=self._held(found, quantity in steady))
            for quantity, found in measures.items()
            if quantity in steady or (apart and quantity not in (TIME, CURRENT))
        }
        lost = measures[CURRENT].lost
        if CURRENT in steady:  # a voltage makes a sample of its own, unless a current was read along with it
            own_row = has_current | (has_voltage & ~self._near(has_current))
            held[CURRENT].values[~own_row] = np.nan
        carriers = np.isnan(held.get(CURRENT, measures[CURRENT]).values) & ~lost & np.isfinite(self._time_s)
        return {**measures, **held}, carriers

    def with_ends_of_holds(self, values: dict[LogQuantity, Floats]) -> dict[LogQuantity, Floats]:
        """Samples with one more before each change that came late, so that the new current is not counted early."""
        if not self._on_change or len(values[TIME]) < 2:
            return values
        time_s, period_s = values[TIME], self._period_s()
        late = np.flatnonzero((np.diff(time_s) > _LATE_PERIODS * period_s) & ~_are_hourly_means(np.diff(time_s)))
        lost_s = np.append(np.sort(self._time_s[self.measures[CURRENT].lost]), np.inf)
        until_s = np.fmin(time_s[late + 1] - period_s, lost_s[np.searchsorted(lost_s, time_s[late])])
        added = {quantity: column[late] for quantity, column in values.items()} | {TIME: np.round(until_s, 6)}
        # An hour's mean gets a sample for each minute, with its current alone, or the hour would pass for a gap.
        ends = np.flatnonzero(_are_hourly_means(np.diff(time_s))) + 1
        minutes_s = time_s[ends, None] - np.arange(3600, 0, -60)
        inside = minutes_s > time_s[ends - 1, None]
        rows = ends.repeat(inside.sum(axis=1))
        filled = {each: values[each][rows] * (1 if each is CURRENT else np.nan) for each in values}
        # The first has the voltage too, which would otherwise seem to move only while the current stands still.
        filled[VOLTAGE] = np.where(np.diff(rows, prepend=-1) > 0, values[VOLTAGE][rows], np.nan)
        filled[TIME], places = minutes_s[inside], np.concatenate([late + 1, rows])
        return {each: np.insert(values[each], places, np.r_[added[each], filled[each]], axis=0) for each in values}

    def _holds(self, found: Measure) -> bool:
        """Whether a signal is written on change: it never repeats itself, though it is coarse enough to have."""
        values = found.values.reshape(len(self._time_s), -1)[:, 0]
        known = np.isfinite(values)
        if self._on_change:
            return True
        if not found.source:  # under packtwin's own names, a blank was not measured
            return False
        steps = np.round(np.abs(np.diff(values[known])), 9)
        if len(steps) < _FEWEST_CHANGES or not steps.all():
            return False
        intervals_s = np.abs(np.diff(self._time_s[known]))
        if (~known & ~found.lost).mean() <= _LEAST_BLANK_SHARE:
            return False
        skips = np.nanmax(intervals_s) > _LATE_PERIODS * np.nanquantile(intervals_s, _PERIOD_QUANTILE)
        values_recur = len(np.unique(values[known])) < _MOST_DISTINCT_SHARE * len(steps)
        return bool(skips and (values_recur or (steps == steps.min()).mean() > _LEAST_SMALLEST_STEP_SHARE))

    def _period_s(self) -> float:
        """How often the logger reads the battery, whether or not it writes."""
        periods = [np.inf]
        for quantity in (CURRENT, VOLTAGE):
            steps = np.diff(np.unique(self._time_s[np.isfinite(self.measures[quantity].values + self._time_s)]))
            steps = steps[~_are_hourly_means(steps)]
            periods += [float(np.quantile(steps, _PERIOD_QUANTILE, method="lower"))] if len(steps) else []
        return min(periods)

    def _near(self, rows: Flags) -> Flags:
        times_s = np.concatenate([[-np.inf], np.sort(self._time_s[rows & np.isfinite(self._time_s)]), [np.inf]])
        after = np.searchsorted(times_s, self._time_s).clip(1, len(times_s) - 1)
        return np.asarray(
            np.fmin(times_s[after] - self._time_s, self._time_s - times_s[after - 1]) < self._period_s() / 2
        )

    def _held(self, found: Measure, steady: bool) -> Floats:
        """Readings carried forward: a `steady` signal's until it changes or is lost, others' for a few intervals."""
        time_s = self._time_s
        early_s = min(_TOGETHER * self._period_s(), 1.0) if steady else 0.0

        def held(values: Floats) -> Floats:
            known = (np.isfinite(values) | (found.lost & steady)) & np.isfinite(time_s)
            if known.sum() < 2 - steady:
                return values
            order = np.argsort(time_s[known], kind="stable")
            read_at_s, readings = time_s[known][order], values[known][order]
            latest = np.searchsorted(read_at_s, time_s + early_s, side="right") - 1
            fresh = latest >= 0
            if not self._on_change:
                recent = time_s - read_at_s[latest] <= _HELD_PERIODS * np.median(np.diff(read_at_s))
                fresh &= recent | (steady & (time_s < read_at_s[-1]))
            return np.where(known, values, np.where(fresh, readings[latest], np.nan))

        return np.apply_along_axis(held, 0, found.values)
