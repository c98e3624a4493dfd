"""What a user can settle about a file, and how the reader says that it needs to be told."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

from twin.errors import PacktwinError
from twin.logs.reading.zones import zone_named
from twin.text.escaping import printable

CurrentSign = Literal["charge-positive", "discharge-positive"]
DecimalMark = Literal["point", "comma"]
DateOrder = Literal["day-first", "month-first"]
TimeBackwards = Literal["sort", "join"]

Note = Callable[[str], None]
"""Called with a sentence about what the reader did."""


@dataclass(frozen=True)
class Choices:
    """The reader's options. `columns` and `units` are keyed by a quantity's name. None leaves a matter to the file."""

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    current_sign: CurrentSign | None = None
    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None
    time_backwards: TimeBackwards | None = None
    table: str | None = None
    layout: str | None = None
    time_zone: str | None = None

    def __post_init__(self) -> None:
        if self.time_zone is not None:
            zone_named(self.time_zone)
        kinds = {
            "current_sign": CurrentSign,
            "decimal": DecimalMark,
            "date_order": DateOrder,
            "time_backwards": TimeBackwards,
        }
        for name, kind in kinds.items():
            if getattr(self, name) not in (None, *get_args(kind)):
                raise PacktwinError(f"{name} is {getattr(self, name)!r}, and must be {' or '.join(get_args(kind))}.")


class Hint(NamedTuple):
    """Flags as a shell needs them, and a sentence with a place for them. It is only shown once it has been tried."""

    sentence: str
    flags: str


class UnsettledError(PacktwinError):
    """The file alone does not say how to read it. `advice` names the kind of flag that does, if no hint stands."""

    def __init__(self, cause: str, advice: str, hints: Sequence[Hint] = ()) -> None:
        super().__init__(f"{cause} {advice}")
        self.cause, self.hints = cause, hints


class Doubt(str):
    """A warning that the file speaks against the way in which it was read."""

    hints: Sequence[Hint] = ()


def quoted(text: str) -> str:
    """A file's text for a message: short, printable and in quotes."""
    return f'"{printable(text[:60])}{"..." if len(text) > 60 else ""}"'


def listed(texts: Sequence[str], most: int = 12) -> str:
    """The first few of a file's names, quoted, and a count of the others."""
    others = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(map(quoted, texts[:most])) + others


def counted(number: int, noun: str) -> str:
    """As in "1 row" and "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
