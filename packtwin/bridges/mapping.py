"""A mapping says where a logger puts each quantity, and what its habits are. Built-in ones and users' are alike."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator, model_validator

from packtwin.bridges.joining import Timing
from packtwin.bridges.readings import Quantity
from twin.errors import PacktwinError
from twin.user_text import read_toml

BUILT_IN = Path(__file__).with_name("mappings")
PLACEHOLDER = re.compile(r"\{(\w+)\}")
NUMBER = "{n}"

_MAX_TOPIC = 1000


def _plain_topic(topic: str) -> str:
    if not 0 < len(topic) <= _MAX_TOPIC or not topic.isprintable():
        raise ValueError(f"a topic has 1 to {_MAX_TOPIC} printable characters")
    if "+" in topic or "#" in topic:
        raise ValueError("a bridge follows one battery, so its topics cannot hold the wildcards + and #")
    return topic


Topic = Annotated[str, AfterValidator(_plain_topic)]


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Source(_Table):
    """Where one quantity is found. Its value is the number there, times `scale`, plus `offset`."""

    topic: Topic
    path: tuple[str, ...] = ()
    scale: float = 1.0
    offset: float = 0.0

    @field_validator("path", mode="before")
    @classmethod
    def _one_or_many(cls, path: object) -> object:
        return [path] if isinstance(path, str) else path

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if scale == 0.0:
            raise ValueError("a scale of zero would erase the value")
        return scale


class SingleSource(Source):
    """A quantity of which the battery has one."""

    @model_validator(mode="after")
    def _is_single(self) -> Self:
        if NUMBER in self.topic or len(self.path) > 1:
            raise ValueError(f"only temperature_c and cell_voltages_v can have {NUMBER} or several paths")
        return self


class CurrentSource(SingleSource):
    """The current, and the direction that the logger counts as positive."""

    positive_on: Literal["charge", "discharge"] = "charge"


class Request(_Table):
    """A message without which the logger stays silent. `first_payload` is sent while no samples are coming."""

    topic: Topic
    every_s: float = Field(ge=0.1)
    payload: str = ""
    first_payload: str | None = None


class Prefix(_Table):
    """The form of `--prefix`. Each `{name}` in the pattern stands for any text, which topics can then use."""

    pattern: Topic = "{prefix}"
    example: str = "the part that all of the logger's topics begin with"


class Mapping(_Table):
    """A mapping file. docs/loggers.md explains each key."""

    format: Literal[1] = 1
    timing: Timing = "periodic"
    period_s: float = Field(default=5.0, ge=0.01, le=86_400)
    timeout_s: float = Field(default=60.0, gt=0, le=86_400)
    repeats: bool = True
    alive_topic: Topic | None = None
    prefix: Prefix = Prefix()
    request: tuple[Request, ...] = ()
    current_a: CurrentSource
    voltage_v: SingleSource
    temperature_c: Source | None = None
    bms_soc: SingleSource | None = None
    cell_voltages_v: Source | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.timeout_s <= self.period_s:
            raise ValueError(f"timeout_s ({self.timeout_s:g}) must be longer than period_s ({self.period_s:g})")
        in_pattern = PLACEHOLDER.findall(self.prefix.pattern)
        known = {"prefix", *in_pattern}
        for topic in self._topics():
            names = [name for level in topic.split("/") if level != NUMBER for name in PLACEHOLDER.findall(level)]
            if unknown := [name for name in names if name not in known]:
                raise ValueError(
                    f'the topic "{topic}" has {{{unknown[0]}}}. It can have {{prefix}}, the names in prefix.pattern, '
                    f"and {NUMBER} as a whole level"
                )
        return self

    @property
    def sources(self) -> dict[Quantity, Source]:
        """The quantities that the logger reports."""
        return {quantity: source for quantity in Quantity if (source := getattr(self, quantity))}

    def under(self, prefix: str | None) -> Self:
        """The mapping with its topics filled in from `--prefix`. Raises PacktwinError if that does not fit."""
        if not any(PLACEHOLDER.search(topic.replace(NUMBER, "")) for topic in self._topics()):
            if prefix is not None:
                raise PacktwinError("--prefix has no effect, as no topic of the mapping has {prefix}. Leave it out.")
            return self
        parts = self._parts_of(prefix)

        def fill(topic: str) -> str:
            return PLACEHOLDER.sub(lambda found: parts.get(found[1], found[0]), topic)

        sources = {
            str(name): source.model_copy(update={"topic": fill(source.topic)}) for name, source in self.sources.items()
        }
        requests = tuple(request.model_copy(update={"topic": fill(request.topic)}) for request in self.request)
        alive_topic = self.alive_topic and fill(self.alive_topic)
        return self.model_copy(update={"request": requests, "alive_topic": alive_topic, **sources})

    def _topics(self) -> list[str]:
        tables: list[Source | Request] = [*self.sources.values(), *self.request]
        return [table.topic for table in tables] + ([self.alive_topic] if self.alive_topic else [])

    def _parts_of(self, prefix: str | None) -> dict[str, str]:
        if prefix is None:
            raise PacktwinError(f"--prefix is missing. Give {self.prefix.example}.")
        try:
            prefix = _plain_topic(prefix.removesuffix("/"))
        except ValueError as error:
            raise PacktwinError(f"--prefix: {error}. Give {self.prefix.example}.") from error
        pieces = PLACEHOLDER.split(self.prefix.pattern)
        found = re.fullmatch("(.*?)".join(map(re.escape, pieces[::2])), prefix)
        if not found:
            raise PacktwinError(f"--prefix {prefix} is not of this logger's form. Give {self.prefix.example}.")
        return dict(zip(pieces[1::2], found.groups(), strict=True)) | {"prefix": prefix}


def load_mapping(path: Path) -> Mapping:
    """Read a mapping file. Raises PacktwinError, naming the key, if it is not valid."""
    return read_toml(path, Mapping)
