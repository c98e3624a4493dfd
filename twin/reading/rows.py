"""Which rows become samples, and in what order. Every row that does not is reported."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from twin.arrays import Flags, Floats, Integers
from twin.errors import PacktwinError
from twin.reading import vocabulary
from twin.reading.choices import Choices, Note, counted, quoted
from twin.reading.loading import Rows
from twin.reading.measures import Measure
from twin.reading.quantities import CURRENT, TIME, VOLTAGE, Quantity
from twin.reading.table import Table
from twin.reading.timeline import Remedy, put_in_order

_HELD_PERIODS = 3


def select_rows(
    table: Table,
    rows: Rows,
    measures: Mapping[Quantity, Measure],
    required: Sequence[Quantity],
    choices: Choices,
    warn: Note,
) -> tuple[dict[Quantity, Floats], Integers]:
    """Each quantity's values in the rows that have all the `required` ones, and the indices of those rows."""
    if rows.broken:
        warn(f"left out {_some(table, rows.broken)} that could not be split into the file's columns.")
    for quantity in required:
        _check_readable(table, quantity, measures[quantity])
    measures = _merge_signals(measures, warn)
    lacking = {quantity: np.isnan(measures[quantity].values) for quantity in required}
    usable: Flags = ~np.any(list(lacking.values()), axis=0)
    if not usable.any():
        raise PacktwinError(f"no row has all of {', '.join(quantity.name for quantity in required)}.")
    if not usable.all():
        names = " or ".join(quantity.name for quantity in required if lacking[quantity].any())
        example = _example(table, [measures[quantity] for quantity in required])
        warn(f"left out {_some(table, rows.places[~usable])} with no {names}{example}.")
    for quantity, found in measures.items():
        if quantity not in required and (gaps := _has_gap(found.values) & usable).any():
            example = _example(table, [found])
            warn(f"{quantity.column} is missing in {_some(table, rows.places[gaps])}{example}. The rows were kept.")

    kept = np.flatnonzero(usable)
    is_step_timer = set(measures[TIME].columns[0].heading.words) & vocabulary.STEP
    remedy: Remedy = choices.time_backwards or ("step timer" if is_step_timer else None)
    order, time_s = put_in_order(
        measures[TIME].values[kept], remedy, lambda row: table.place(rows.places[kept[row]]), warn
    )
    kept = kept[order]
    if (repeats := np.flatnonzero(np.diff(time_s) == 0) + 1).size:
        warn(f"kept {_some(table, rows.places[kept[repeats]])} with the same time as the row before.")
    untouched = usable.all() and isinstance(order, slice) and order.step is None
    values = {quantity: found.values if untouched else found.values[kept] for quantity, found in measures.items()}
    return values | {TIME: time_s}, kept


def _check_readable(table: Table, quantity: Quantity, found: Measure) -> None:
    column = found.columns[0]
    known = int(np.isfinite(found.values).sum())
    if known == 0 or column.unreadable > max(known, 2):
        state = "is mostly unreadable" if column.unreadable else "is empty"
        raise PacktwinError(
            f"{column.name}, taken for the {quantity.name}, {state}{_example(table, [found])}. "
            f"If another column holds the {quantity.name}, name it with --column {quantity.name}=NAME."
        )


def _merge_signals(measures: Mapping[Quantity, Measure], warn: Note) -> Mapping[Quantity, Measure]:
    """Where a logger gives each signal a row of its own, put the latest of the others beside each current."""
    if CURRENT not in measures or VOLTAGE not in measures:
        return measures
    time_s = measures[TIME].values
    has_current, has_voltage = (np.isfinite(measures[quantity].values) for quantity in (CURRENT, VOLTAGE))
    if 2 * (has_current & has_voltage).sum() > has_current.sum():
        return measures
    warn("the signals are in separate rows, so each current was given the latest reading of the others.")
    return {
        quantity: found
        if quantity in (TIME, CURRENT)
        else replace(found, values=np.apply_along_axis(_held, 0, found.values, time_s))
        for quantity, found in measures.items()
    }


def _held(values: Floats, time_s: Floats) -> Floats:
    """Readings carried forward, for no longer than a few of their usual intervals."""
    known = np.isfinite(values) & np.isfinite(time_s)
    if known.sum() < 2:
        return values
    order = np.argsort(time_s[known], kind="stable")
    read_at_s, readings = time_s[known][order], values[known][order]
    latest = np.searchsorted(read_at_s, time_s, side="right") - 1
    fresh = (latest >= 0) & (time_s - read_at_s[latest] <= _HELD_PERIODS * np.median(np.diff(read_at_s)))
    return np.where(known, values, np.where(fresh, readings[latest], np.nan))


def _has_gap(values: Floats) -> Flags:
    return np.asarray(np.isnan(values).reshape(len(values), -1).any(axis=1))


def _some(table: Table, places: Sequence[int] | Integers) -> str:
    named = ", ".join(table.place(place) for place in places[:3])
    return f"{counted(len(places), 'row')} ({named}{', ...' if len(places) > 3 else ''})"


def _example(table: Table, measures: Sequence[Measure]) -> str:
    examples = [column.example for found in measures for column in found.columns if column.example]
    if not examples:
        return ""
    place, cell = min(examples, key=lambda example: example[0])
    return f": {table.place(place)} has {quoted(cell)}"
