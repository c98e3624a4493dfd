"""A layout says what the columns of one app's files mean. Built-in ones and users' are alike."""

import fnmatch
import functools
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from twin.errors import PacktwinError
from twin.logs.reading.headings import Heading
from twin.logs.reading.quantities import OF_A_LOG, LogQuantity, unit_named
from twin.text.spelling import nearest_key
from twin.text.user_text import read_toml

BUILT_IN = Path(__file__).with_name("layouts")

_ENDING_UNIT = r"[(\[\uff08][^()\[\]]*[)\]\uff09]$"

_Patterns = Annotated[tuple[str, ...], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)]


class _LayoutTable(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Rule(_LayoutTable):
    """Where one quantity is. `column` lists patterns, the best first, and `missing` what stands for no reading."""

    column: _Patterns = Field(min_length=1)
    unit: str | None = None
    missing: tuple[float, ...] = ()
    ignore_sign: bool = False

    def place_of(self, heading: Heading) -> int | None:
        """The number of the first pattern that fits a heading, with or without the unit that ends its name."""
        names = {heading.name, re.sub(_ENDING_UNIT, "", heading.name)}
        fitting = (any(fits_pattern(name, pattern) for name in names) for pattern in self.column)
        return next((number for number, fits in enumerate(fitting) if fits), None)


class Layout(_LayoutTable):
    """A layout file. docs/layouts.md explains each key."""

    format: Literal[1] = 1
    name: str = "given"
    headings: _Patterns = ()
    first_field: str | None = None
    row: str | None = None
    fields: tuple[str, ...] = ()
    ignore: _Patterns = ()
    on_change: bool = False
    device_prefix: bool = False
    positive_on: Literal["charge", "discharge"] | None = None
    sign_is_fixed: bool = False
    time: Rule | None = None
    current: Rule | None = None
    power: Rule | None = None
    voltage: Rule | None = None
    temperature: Rule | None = None
    soc: Rule | None = None
    cells: Rule | None = None
    counter: Rule | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for quantity in OF_A_LOG:
            if (rule := self.rule(quantity)) and rule.unit is not None:
                try:
                    unit_named(quantity, rule.unit)
                except PacktwinError as error:
                    raise ValueError(str(error)) from error
        if sum("#" in name for name in self.fields) > 1:
            raise ValueError("only one of the fields can have a #")
        if self.sign_is_fixed and not self.positive_on:
            raise ValueError("sign_is_fixed needs positive_on")
        return self

    def rule(self, quantity: LogQuantity) -> Rule | None:
        rule: Rule | None = getattr(self, quantity.name, None)
        return rule

    def describes(self, headings: Sequence[Heading]) -> bool:
        """Whether these are the headings by which the layout is known."""
        return bool(self.headings) and all(
            any(fits_pattern(heading.name, pattern) for heading in headings) for pattern in self.headings
        )

    def describes_row(self, cells: Sequence[str]) -> bool:
        """Whether this is a row of a file that has no header, and whose columns `fields` names."""
        patterns = ((cells[0], self.first_field), (",".join(cells), self.row))
        return 0 < len(self.fields) <= len(cells) and all(fits_pattern(text, each or "*") for text, each in patterns)

    def ignores(self, heading: Heading) -> bool:
        return any(fits_pattern(heading.name, pattern) for pattern in self.ignore)

    def names(self, width: int) -> list[str]:
        """A name for each of so many fields. The one with a # is numbered, and repeated to fill the row."""
        names: list[str] = []
        for name in self.fields:
            count = width - len(self.fields) + 1 if "#" in name else 1
            names += [name.replace("#", str(number + 1)) for number in range(count)]
        return names + [str(number + 1) for number in range(len(names), width)]


def fits_pattern(name: str, pattern: str) -> bool:
    """`*` is any text, `#` any number, and `|` parts alternatives. Case, spaces and underscores do not count."""
    name = _bare(name)
    return any(
        fnmatch.fnmatchcase(re.sub(r"\d+", "#", name) if "#" in alternative else name, alternative)
        for alternative in _bare(pattern).replace("[", "[[]").split("|")
    )


@functools.lru_cache(maxsize=4096)
def _bare(text: str) -> str:
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", text).lower())


@functools.cache
def built_in_layouts() -> dict[str, Layout]:
    return {path.stem: read_toml(path, Layout) for path in sorted(BUILT_IN.glob("*.toml"))}


def load_layout(name_or_path: str) -> Layout:
    """A built-in layout by its name, or a layout file."""
    built_in = built_in_layouts()
    if name_or_path in built_in or Path(name_or_path).exists():
        return built_in.get(name_or_path) or read_toml(name_or_path, Layout)
    nearest = nearest_key(name_or_path, built_in)
    advice = f'Did you mean "{nearest}"?' if nearest else f"The built-in ones are {', '.join(built_in)}."
    raise PacktwinError(f"the layout {name_or_path!r} is neither a file nor built in. {advice}")
