"""For a quantity that no name fits, the column that the rest of the file points to."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from twin.errors import PacktwinError
from twin.logs.reading import units
from twin.logs.reading.choices import Choices, UnsettledError
from twin.logs.reading.cross_check import CrossCheck
from twin.logs.reading.evidence import FOLLOWS
from twin.logs.reading.headings import Heading
from twin.logs.reading.loading import Column, load, number_column
from twin.logs.reading.measures import Measure, measure, typical
from twin.logs.reading.quantities import COUNTER, CURRENT, OF_A_LOG, LogQuantity
from twin.logs.reading.scales import scale_error
from twin.logs.reading.selection import missing
from twin.logs.reading.table import Table
from twin.progress import silent

_MOST_COLUMNS = 100
_MOST_ROWS = 20_000
_CLEAR_CORRELATION = 0.8


def missing_with_hint(
    quantity: LogQuantity,
    table: Table,
    time: Measure,
    columns: Mapping[LogQuantity, Sequence[Column]],
    choices: Choices,
) -> UnsettledError:
    """A current is suggested only if a counter confirms its size, as a power has the same shape."""
    unnamed = (heading for heading in table.headings if _could_be(quantity, heading, table))
    others = [number_column(table, heading, quantity, choices) for heading in itertools.islice(unnamed, _MOST_COLUMNS)]
    try:
        rows = len(load(table, others, silent, most_rows=_MOST_ROWS).places) if others else 0
    except PacktwinError:
        return missing(quantity, table.headings)

    def start_of(found: Measure) -> Measure:
        return Measure(found.values[:rows], found.columns, "", found.assumed)

    options = [measure(quantity, column) for column in others if not column.is_empty]
    counters = [start_of(measure(COUNTER, column)) for column in columns[COUNTER] if column.unit]
    if quantity is CURRENT:
        heard = [CrossCheck(start_of(time), option, counters, []) for option in options]
        fitting = [
            each.current
            for each in heard
            if any(scale_error(CURRENT, time, each, counter) < FOLLOWS / 2 for counter in counters)
        ]
    else:
        heard = [CrossCheck(start_of(time), start_of(measure(CURRENT, each)), [], []) for each in columns[CURRENT][:1]]
        steady = [each for each in options if np.nanmin(each.values) > 0.5 * typical(each.values)]
        fitting = [
            option for option in steady if any(each.step_correlation(option) > _CLEAR_CORRELATION for each in heard)
        ]
    return missing(quantity, table.headings, fitting[0].columns[0].heading if len(fitting) == 1 else None)


def _could_be(quantity: LogQuantity, heading: Heading, table: Table) -> bool:
    if table.layout and table.layout.ignores(heading):
        return False
    if heading.unit and units.is_unit(heading.unit) and quantity.unit_of(heading) is None:
        return False
    return all(other.fit(heading) is None for other in OF_A_LOG)
