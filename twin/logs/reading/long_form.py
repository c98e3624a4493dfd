"""Tables with a row for each reading (a time, a signal's name, a value), as CAN decoders and databases export them."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from twin.logs.reading import vocabulary
from twin.logs.reading.clocks import is_date
from twin.logs.reading.headings import Heading, parse_heading
from twin.logs.reading.quantities import CURRENT, OF_A_LOG, POWER, TIME, VOLTAGE
from twin.logs.reading.selection import Search, claims, column_named, long_form_columns, missing
from twin.logs.reading.table import Cells, Table, check_size, table_of_columns
from twin.progress import Progress


def with_a_column_for_each_signal(table: Table, search: Search, progress: Progress) -> Table:
    """Turn a table in long form, so that readings of one time share a row. Any other table is left as it is."""
    long_form = long_form_columns(table.headings)
    if long_form is None or search.fits(table.headings)[0] >= search.needed:
        return table
    time = _time_column(table, search)
    unit = column_named(table.headings, ("unit", "units"))
    wanted = [time, *long_form, *([unit] if unit else [])]

    times: list[str] = []
    places: list[int] = []
    broken: list[int] = []
    row_at: dict[str, int] = {}
    signals: dict[str, dict[int, str] | None] = {}  # None for those of no use, of which a car has hundreds
    for block in table.blocks([heading.index for heading in wanted]):
        broken += block.broken
        for place, *cells in zip(block.places.tolist(), *block.columns, strict=True):
            moment, signal, value, *units = (str(cell).strip() for cell in cells)
            name = f"{signal} [{units[0]}]" if any(units) else signal
            if name not in signals:
                signals[name] = {} if signal and _is_of_use(parse_heading(-1, name), table, search) else None
                check_size(0, len(signals))
            if (readings := signals[name]) is not None:
                if moment not in row_at or row_at[moment] in readings:
                    row_at[moment] = len(times)
                    times.append(moment)
                    places.append(place)
                readings[row_at[moment]] = value
        progress("Reading", block.done)

    check_size(len(times), sum(readings is not None for readings in signals.values()))
    blank = [""] * len(times)
    columns: dict[str, Cells] = {time.name: times}
    for name, readings in signals.items():
        columns.setdefault(name, [readings.get(row, "") for row in range(len(times))] if readings else blank)
    turned = table_of_columns(columns, np.array(places, dtype=np.int64), broken)
    if table.layout and table.layout.device_prefix:
        turned = replace(turned, headings=_without_device(turned.headings))
    return replace(table, headings=turned.headings, preview=turned.preview, blocks=turned.blocks, was_long=True)


def _time_column(table: Table, search: Search) -> Heading:
    found = [heading for _, heading in claims(TIME, table.headings, search.choices, table.layout)]
    found += [heading for heading in table.headings if any(map(is_date, table.first_cells(heading)))]
    if not found:
        raise missing(TIME, table.headings)
    return found[0]


def _is_of_use(heading: Heading, table: Table, search: Search) -> bool:
    rules = [table.layout.rule(quantity) for quantity in OF_A_LOG] if table.layout else []
    if any(rule and rule.place_of(heading) is not None for rule in rules):
        return True
    starts = range(len(heading.words) if table.layout and table.layout.device_prefix else 1)
    names = (replace(heading, words=heading.words[start:]) for start in starts)
    return any(map(search.may_use, names)) and TIME.fit(heading) is None


def _without_device(headings: Sequence[Heading]) -> list[Heading]:
    """Headings without the words with which all currents and voltages begin, such as sensor.shed_bms."""
    electric = vocabulary.CURRENT | vocabulary.VOLTAGE | vocabulary.POWER | vocabulary.CELL
    names = [each.words for each in headings if any(flow.fit(each) is not None for flow in (CURRENT, POWER, VOLTAGE))]
    shared = itertools.takewhile(
        lambda words: len(set(words)) == 1 and words[0] not in electric, zip(*names, strict=False)
    )
    prefix = tuple(words[0] for words in shared)
    return [
        replace(each, words=each.words[len(prefix) :]) if each.words[: len(prefix)] == prefix else each
        for each in headings
    ]
