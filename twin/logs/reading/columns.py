"""Which of a table's columns are loaded, and for what."""

from collections.abc import Sequence
from dataclasses import replace

from twin.logs.reading.choices import Choices, UnsettledError, listed
from twin.logs.reading.headings import Heading
from twin.logs.reading.loading import Column, number_column
from twin.logs.reading.quantities import CELLS, COUNTER, CURRENT, OF_A_LOG, POWER, LogQuantity, is_power
from twin.logs.reading.selection import NAMED, NONE, ambiguous, chosen, claims, ranked
from twin.logs.reading.table import Table
from twin.logs.reading.times import TimeColumns
from twin.logs.reading.units import find_unit

_MOST_CANDIDATES = 8


def with_watts_as_power(table: Table, choices: Choices) -> Choices:
    """Watts that are named as the current are a power, and never amperes."""
    named, unit = chosen(CURRENT, table.headings, choices), choices.units.get(CURRENT.name, "")
    in_watts = find_unit(unit, POWER.units) is not None
    if not named or not (in_watts or all(map(is_power, named))):
        return choices
    if unit and not in_watts:
        cause = f"{listed([named[0].name])} is a power, and cannot be in {listed([unit])}."
        raise UnsettledError(cause, "Leave out --unit current, and it is divided by the voltage.")
    columns = {**choices.columns, POWER.name: choices.columns[CURRENT.name], CURRENT.name: NONE}
    units = {POWER.name if name == CURRENT.name else name: text for name, text in choices.units.items()}
    return replace(choices, columns=columns, units=units)


def with_one_reading(table: Table, choices: Choices) -> Table:
    """Where a row has the current and the cells more than once, only the columns that go with the chosen current."""
    names = [heading.name for heading in table.headings]
    currents = claims(CURRENT, table.headings, choices, table.layout)
    alike = [heading for heading in table.headings if currents and heading.name == currents[0][1].name]
    if len(alike) < 2 or not any(names.count(each.name) == len(alike) for _, each in ranked(CELLS, table.headings)):
        return table
    if currents[0][0] >= 0:
        raise ambiguous(CURRENT, alike)
    turn = alike.index(currents[0][1])
    others = {at for at, name in enumerate(names) if names.count(name) == len(alike) and names[:at].count(name) != turn}
    headings = [Heading(each.index, "", (), None) if each.index in others else each for each in table.headings]
    remark = f"each row has {len(alike)} readings. Took that with the current in column {alike[turn].index + 1}."
    return replace(table, headings=headings, remarks=[*table.remarks, remark])


def check_given_layout(table: Table, choices: Choices) -> None:
    """A layout without `headings` was written for this very file, so what it names must be there."""
    for quantity in OF_A_LOG if table.layout and not (table.layout.headings or table.layout.fields) else ():
        rule = table.layout.rule(quantity) if table.layout and quantity.name not in choices.columns else None
        if rule and all(rule.place_of(heading) is None for heading in table.headings):
            cause = f"the layout has {listed(rule.column)} for the {quantity.name}, and there is no such column."
            raise UnsettledError(cause, f"The columns are {listed([heading.name for heading in table.headings], 40)}.")


def columns_to_load(
    table: Table,
    quantities: Sequence[LogQuantity],
    times: TimeColumns,
    choices: Choices,
    contested: Sequence[LogQuantity],
) -> dict[LogQuantity, list[Column]]:
    """The columns with the best claim to each quantity, and for those `contested` some lesser ones.

    No column serves two, unless the user says so.
    """
    taken = {times.heading}
    found = {}
    for quantity in quantities:
        every = claims(quantity, table.headings, choices, table.layout)
        found[quantity] = [(rank, heading) for rank, heading in every if rank == NAMED or heading not in taken]
        taken.update(heading for rank, heading in found[quantity] if rank == found[quantity][0][0])
    columns = {}
    for quantity, free in found.items():
        best = [claim for claim in free if claim[0] == free[0][0]]
        lesser = [claim for claim in free if claim[1] not in taken and quantity in contested][:_MOST_CANDIDATES]
        only_evidence = quantity is COUNTER or (quantity is POWER and quantity in contested and bool(found[CURRENT]))
        columns[quantity] = [
            number_column(
                table, heading, quantity, choices, rank, spare=rank != NAMED and (only_evidence or rank != best[0][0])
            )
            for rank, heading in best + lesser
        ]
    return columns
