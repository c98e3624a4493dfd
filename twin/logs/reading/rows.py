"""Which rows become samples, and in what order. Every row that does not is reported."""

from collections.abc import Sequence

import numpy as np

from twin.arrays import Flags, Floats, Integers
from twin.errors import PacktwinError
from twin.logs.reading import vocabulary
from twin.logs.reading.choices import Choices, Note, counted, quoted
from twin.logs.reading.loading import RowNumbers
from twin.logs.reading.measures import Measure
from twin.logs.reading.quantities import CURRENT, TIME, VOLTAGE, LogQuantity
from twin.logs.reading.signals import Signals
from twin.logs.reading.table import Table
from twin.logs.reading.timeline import Remedy, put_in_order


def select_rows(
    table: Table,
    rows: RowNumbers,
    signals: Signals,
    required: Sequence[LogQuantity],
    choices: Choices,
    warn: Note,
) -> tuple[dict[LogQuantity, Floats], Integers]:
    """Each quantity's values in the rows that have all the `required` ones, and the indices of those rows."""
    measures = signals.measures
    if rows.broken:
        warn(f"left out {_some(table, rows.broken)} cut short, or not in line with the file's columns.")
    for quantity in measures:
        if quantity in required or quantity is VOLTAGE:
            check_readable(table, quantity, measures[quantity])
    measures, carriers = signals.merged(warn)
    lacking = {quantity: np.isnan(measures[quantity].values) for quantity in required}
    usable: Flags = ~np.any(list(lacking.values()), axis=0)
    if not usable.any():
        raise PacktwinError(f"no row has all of {', '.join(quantity.name for quantity in required)}.")
    if (left_out := ~usable if carriers is None else ~usable & ~carriers).any():
        names = " or ".join(quantity.name for quantity in required if lacking[quantity][left_out].any())
        example = _example(table, [measures[quantity] for quantity in required])
        warn(f"left out {_some(table, rows.places[left_out])} with no {names}{example}.")
    for quantity, found in measures.items():
        if quantity not in required and (gaps := _has_gap(found.values) & usable).any():
            example = _example(table, [found])
            warn(f"{quantity.column} is missing in {_some(table, rows.places[gaps])}{example}. The rows were kept.")

    kept = np.flatnonzero(usable)
    if table.was_long and carriers is not None and np.isnan(signals.measures[CURRENT].values[kept]).any():
        kept = kept[np.argsort(measures[TIME].values[kept], kind="stable")]  # each signal's rows may stand together
    is_step_timer = measures[TIME].words & vocabulary.STEP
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


def check_readable(table: Table, quantity: LogQuantity, found: Measure) -> None:
    """Refuse a column that is empty, or that holds more text than numbers."""
    column = found.columns[0]
    known = int(np.isfinite(found.values).sum())
    if known == 0 or len(column.unreadable) > max(known, 2):
        state = "is mostly unreadable" if column.unreadable else "is empty"
        raise PacktwinError(
            f"{column.name}, taken for the {quantity.name}, {state}{_example(table, [found])}. "
            f"If another column holds the {quantity.name}, name it with --column {quantity.name}=NAME."
        )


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
