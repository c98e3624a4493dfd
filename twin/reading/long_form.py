"""Tables with a row for each reading (a time, a signal's name, a value), as CAN decoders and databases export them."""

from dataclasses import replace

import numpy as np

from twin.progress import Progress
from twin.reading.clocks import is_date
from twin.reading.headings import Heading, parse_heading
from twin.reading.quantities import OF_A_LOG, TIME
from twin.reading.selection import Search, column_named, long_form_columns, matching, missing, ranked
from twin.reading.table import Cells, Table, check_size, table_of_columns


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
                signals[name] = {} if _is_of_use(parse_heading(-1, name), search) else None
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
    return replace(turned, decimal=table.decimal, place=table.place, remarks=table.remarks)


def _time_column(table: Table, search: Search) -> Heading:
    found = matching(table.headings, name) if (name := search.choices.columns.get(TIME.name)) else []
    found += [heading for _, heading in ranked(TIME, table.headings)]
    found += [heading for heading in table.headings if any(map(is_date, table.first_cells(heading)))]
    if not found:
        raise missing(TIME, table.headings)
    return found[0]


def _is_of_use(heading: Heading, search: Search) -> bool:
    if any(matching([heading], name) for name in search.choices.columns.values()):
        return True
    return any(quantity.fit(heading) is not None for quantity in {*OF_A_LOG, *search.quantities} - {TIME})
