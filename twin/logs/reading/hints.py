"""The flags that a message suggests. Each is tried first, and dropped unless the file then holds together."""

import itertools
import shlex
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from twin.errors import PacktwinError
from twin.logs.reading import units
from twin.logs.reading.choices import Choices, Hint, UnsettledError
from twin.logs.reading.quantities import OF_A_LOG, LogQuantity
from twin.logs.reading.selection import FITS, column_flag
from twin.logs.reading.table import Table

_MOST_TRIALS, _MOST_COLUMNS_TRIED = 40, 4000  # the second over all trials, as each goes through every column


def tried(hints: Sequence[Hint], choices: Choices, columns: int, holds_together: Callable[[Choices], bool]) -> str:
    """The sentences of the hints that stand, each with the further flags that it turned out to need."""
    trials, most = itertools.count(), min(_MOST_TRIALS, _MOST_COLUMNS_TRIED // max(columns, 1))

    def completed(flags: str) -> Iterator[str]:
        try:
            if next(trials) < most and holds_together(_with_flags(choices, flags)):
                yield flags
        except UnsettledError as error:
            for hint in error.hints:
                yield from completed(f"{flags} {hint.flags}")
        except PacktwinError:
            return

    found = [hint._replace(flags=flags) for hint in hints for flags in itertools.islice(completed(hint.flags), 1)]
    if sum(hint.sentence == FITS for hint in found) > 1:
        return ""  # that several columns would fit says nothing of any
    return " ".join(text.format(next(alike).flags) for text, alike in itertools.groupby(found, lambda hint: hint[0]))


def unnamed_columns(quantity: LogQuantity, table: Table) -> list[Hint]:
    """For a quantity that no name fits, the columns that have no other meaning."""
    return [
        Hint(FITS, column_flag(quantity, heading))
        for heading in table.headings
        if not (table.layout and table.layout.ignores(heading))
        and not (heading.unit and units.is_unit(heading.unit) and quantity.unit_of(heading) is None)
        and all(other.fit(heading) is None for other in OF_A_LOG)
    ]


def layouts_that_could_fit(table: Table) -> list[Hint]:
    """For a file without a header, the layouts of as many fields whose rows are too plain to be known by."""
    from twin.logs.reading.layout import built_in_layouts

    plain = [(name, each) for name, each in built_in_layouts().items() if len(each.fields) == len(table.headings)]
    return [Hint(f"If this is a {each.name} log, give {{}}.", f"--layout {name}") for name, each in plain]


def _with_flags(choices: Choices, flags: str) -> Choices:
    words = shlex.split(flags)
    for flag, value in zip(words[::2], words[1::2], strict=True):
        if flag == "--column":
            quantity, _, name = value.partition("=")
            choices = replace(choices, columns={**choices.columns, quantity: name})
        else:
            choices = replace(choices, **{flag[2:].replace("-", "_"): value})  # type: ignore[arg-type]
    return choices
