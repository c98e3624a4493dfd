"""A mapping says where a logger puts each quantity, and how it reports. Built-in ones and users' are alike."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from packtwin.bridges.joining import Timing
from packtwin.bridges.readings import Quantity, ReportingRules
from twin.errors import PacktwinError
from twin.text.spelling import key_advice
from twin.text.user_text import read_toml

BUILT_IN = Path(__file__).with_name("mappings")
PLACEHOLDER = re.compile(r"\{(\w+)\}")
# What stays open in a topic once it is filled in. No topic holds these, so a user's text cannot be taken for them.
NUMBER, DEVICE = "\x01", "\x02"
ENTITY_KEYS = {
    "current": "current_a",
    "power": "power_w",
    "voltage": "voltage_v",
    "temperature": "temperature_c",
    "soc": "bms_soc",
    "cells": "cell_voltages_v",
}
"""The table of the mapping that each of a user's entities is for."""

_MAX_TOPIC = 1000
_MANY = ("temperature_c", "cell_voltages_v")
_TABLES = (*ENTITY_KEYS.values(), "data_age_s", "capacity_ah")


def _plain_topic(topic: str) -> str:
    if not 0 < len(topic) <= _MAX_TOPIC or not topic.isprintable():
        raise ValueError(f"a topic has 1 to {_MAX_TOPIC} printable characters")
    if "+" in topic or "#" in topic:
        raise ValueError("a bridge follows one battery, so its topics cannot hold the wildcards + and #")
    return topic


Topic = Annotated[str, AfterValidator(_plain_topic)]
_ONE_OR_MANY = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)


class _MappingTable(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Source(_MappingTable):
    """Where one quantity is found. Its value is the number there, times `scale`, plus `offset`."""

    topic: Annotated[tuple[Topic, ...], _ONE_OR_MANY, Field(min_length=1)]
    path: Annotated[tuple[str, ...], _ONE_OR_MANY] = ()
    scale: float = 1.0
    offset: float = 0.0
    unit_topic: Topic | None = None

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if scale == 0.0:
            raise ValueError("a scale of zero would erase the value")
        return scale

    @property
    def topics(self) -> tuple[str, ...]:
        """Those of its values and of its unit."""
        return (*self.topic, self.unit_topic) if self.unit_topic else self.topic


class SingleSource(Source):
    """A quantity of which the battery has one."""

    @model_validator(mode="after")
    def _is_single(self) -> Self:
        if any("{n}" in topic for topic in self.topics) or len(self.path) > 1:
            raise ValueError("only temperature_c and cell_voltages_v can have {n} or several paths")
        return self


class CurrentSource(SingleSource):
    """The current or the power, the direction that the logger counts as positive, and how far that is known."""

    positive_on: Literal["charge", "discharge"] = "charge"
    sign: Literal["sure", "unsure", "often_opposite"] = "sure"


class KeepAlive(_MappingTable):
    """A message without which the logger stays silent. `first_payload` is sent while no samples are coming."""

    topic: Topic
    every_s: float = Field(ge=0.1)
    payload: str = ""
    first_payload: str | None = None
    until_heard: bool = False


class Prefix(_MappingTable):
    """The form of `--prefix`. Each `{name}` in the pattern stands for any text, which topics can then use."""

    pattern: Topic = "{prefix}"
    example: str = "the part that all of the logger's topics begin with"
    like: str = "*"
    """The prefixes that are taken for a battery's when loggers are looked for, as a shell pattern."""
    beacon: Topic | None = None
    """A topic that shows the logger before it has had its requests."""


class Mapping(_MappingTable):
    """A mapping file. docs/mappings.md explains each key."""

    format: Literal[1] = 1
    timing: Timing = "periodic"
    period_s: float = Field(default=5.0, ge=0.01, le=86_400)
    timeout_s: float = Field(default=60.0, gt=0, le=86_400)
    frozen_s: float | None = Field(default=None, gt=0)
    repeats: bool = True
    keeps_state: bool = False
    shares_topics: bool = False
    alive_topic: Topic | None = None
    advice: str = ""
    prefix: Prefix = Prefix()
    request: tuple[KeepAlive, ...] = ()
    current_a: CurrentSource | None = None
    power_w: CurrentSource | None = None
    voltage_v: SingleSource
    temperature_c: Source | None = None
    bms_soc: SingleSource | None = None
    cell_voltages_v: Source | None = None
    data_age_s: SingleSource | None = None
    capacity_ah: SingleSource | None = None

    @model_validator(mode="before")
    @classmethod
    def _has_a_current(cls, document: Any) -> Any:
        # With an unknown key, the misspelling is the more useful thing to hear of.
        if isinstance(document, dict) and document.keys() <= cls.model_fields.keys() - {"current_a", "power_w"}:
            raise ValueError('the key "current_a" is missing. If the logger has only a power, give "power_w"')
        return document

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.timeout_s <= self.period_s:
            raise ValueError(f"timeout_s ({self.timeout_s:g}) must be longer than period_s ({self.period_s:g})")
        known = {"prefix", *PLACEHOLDER.findall(self.prefix.pattern)}
        sourced = {topic for source in self.tables.values() for topic in source.topics}
        for topic in self._topics():
            allowed = known | ({"n", "device", "entity"} if topic in sourced else {"n"})
            if unknown := [name for name in PLACEHOLDER.findall(topic) if name not in allowed]:
                raise ValueError(
                    f'the topic "{topic}" has {{{unknown[0]}}}. It can have {{prefix}} and the names in '
                    "prefix.pattern, and a quantity's also {n}, {device} and {entity}"
                )
        return self

    @property
    def tables(self) -> dict[str, Source]:
        """Each table that names a topic to read."""
        return {name: source for name in _TABLES if (source := getattr(self, name))}

    @property
    def flow(self) -> CurrentSource:
        """The current's source, or else the power's."""
        flow = self.current_a or self.power_w
        assert flow is not None
        return flow

    @property
    def sources(self) -> dict[Quantity, Source]:
        """The quantities that the logger reports. A power stands in the current's place."""
        others = {quantity: source for quantity in Quantity if (source := getattr(self, quantity))}
        return {Quantity.CURRENT: self.flow} | others

    @property
    def rules(self) -> ReportingRules:
        """What a joiner must know beside the timing."""
        return ReportingRules(self.current_a is None, self.frozen_s, self.keeps_state)

    def has(self, name: str) -> bool:
        """Whether a topic has this placeholder, in a meaning that the prefix does not give it."""
        mark = f"{{{name}}}"
        return mark not in self.prefix.pattern and any(mark in topic for topic in self._topics())

    def under(self, prefix: str | None, device: str | None = None, entities: dict[str, str] | None = None) -> Self:
        """The mapping with its topics filled in. Raises PacktwinError if what is given does not fit it.

        Without a `device`, DEVICE stays in its place, for `with_device`.
        """
        used = {name for topic in self._topics() for name in PLACEHOLDER.findall(topic)}
        parts = {"device": DEVICE}
        if used & {"prefix", *PLACEHOLDER.findall(self.prefix.pattern)}:
            parts |= self._parts_of(prefix)
        elif prefix is not None:
            raise PacktwinError("--prefix has no effect, as no topic of the mapping has {prefix}. Leave it out.")
        if device is not None and not self.has("device"):
            raise PacktwinError("--device has no effect, as this logger's topics name no device. Leave it out.")
        named = self._entities(entities or {})

        def fill(table: str, topic: str) -> str:
            own = {"n": NUMBER if table else "{n}", "entity": named.get(table, "")} | parts
            return PLACEHOLDER.sub(lambda found: own[found[1]], topic)

        open_tables = (name for name, source in self.tables.items() if "{entity}" in "".join(source.topics))
        unnamed = dict.fromkeys(name for name in open_tables if self.has("entity") and name not in named)
        filled = self.model_copy(update=unnamed)._rewritten(fill)
        return filled if device is None else filled.with_device(_level("--device", device) if device else "")

    def with_device(self, device: str) -> Self:
        """After `under`, with a device's name and an underscore for DEVICE, or nothing if the name is empty."""
        return self._rewritten(lambda _, topic: topic.replace(DEVICE, device and f"{device}_"))

    def _rewritten(self, change: Callable[[str, str], str]) -> Self:
        """With each topic changed. `change` is also told the name of the topic's table."""
        update: dict[str, Any] = {"alive_topic": self.alive_topic and change("", self.alive_topic)}
        update["request"] = tuple(one.model_copy(update={"topic": change("", one.topic)}) for one in self.request)
        for name, source in self.tables.items():
            topic = tuple(change(name, topic) for topic in source.topic)
            unit_topic = source.unit_topic and change(name, source.unit_topic)
            update[name] = source.model_copy(update={"topic": topic, "unit_topic": unit_topic})
        return self.model_copy(update=update)

    def _topics(self) -> list[str]:
        read = [topic for source in self.tables.values() for topic in source.topics]
        return read + [request.topic for request in self.request] + ([self.alive_topic] if self.alive_topic else [])

    def _parts_of(self, prefix: str | None) -> dict[str, str]:
        if prefix is None:
            raise PacktwinError(f"--prefix is missing. Give {self.prefix.example}.")
        try:
            prefix = _plain_topic(prefix.removesuffix("/"))
        except ValueError as error:
            raise PacktwinError(f"--prefix: {error}. Give {self.prefix.example}.") from error
        if (parts := match_names(self.prefix.pattern, prefix)) is None:
            raise PacktwinError(f"--prefix {prefix} is not of this logger's form. Give {self.prefix.example}.")
        return parts | {"prefix": prefix}

    def _entities(self, entities: dict[str, str]) -> dict[str, str]:
        """What stands for `{entity}` in each table."""
        if not self.has("entity"):
            if entities:
                raise PacktwinError("--entity has no effect, as this logger's topics name no entity. Leave it out.")
            return {}
        keys = [key for key, table in ENTITY_KEYS.items() if table in self.tables]
        named = {}
        for key, entity in entities.items():
            if key not in keys:
                raise PacktwinError(f"--entity: {key!r:.40} is no quantity. {key_advice(key, keys)}")
            name = _level(f"--entity {key}", entity.removeprefix("sensor."))
            if (
                "." in name
                or ("{n}" in name and ENTITY_KEYS[key] not in _MANY)
                or (key == "cells" and "{n}" not in name)
            ):
                example = (
                    "sensor.bms_cell_{n}, with {n} for each cell's number" if key == "cells" else f"sensor.bms_{key}"
                )
                raise PacktwinError(f"--entity {key}={entity}: give a sensor's entity id, such as {example}.")
            named[ENTITY_KEYS[key]] = name.replace("{n}", NUMBER)
        given = {name for name, source in self.tables.items() if name in named or "{entity}" not in source.topic[0]}
        if "voltage_v" not in given or not given & {"current_a", "power_w"}:
            raise PacktwinError(
                "name the battery's entities: --entity voltage=sensor.NAME, and --entity current=sensor.NAME "
                "or --entity power=sensor.NAME."
            )
        return named


def _level(flag: str, name: str) -> str:
    if not name or not name.isprintable() or set(name) & set("/+#"):
        raise PacktwinError(f"{flag}: {name!r:.60} cannot stand in a topic. Use printable characters without / + or #.")
    return name


def match_names(pattern: str, text: str) -> dict[str, str] | None:
    """What each `{name}` of a pattern stands for in a text. None if the text is not of that form."""
    pieces = PLACEHOLDER.split(pattern)
    found = re.fullmatch("(.*?)".join(map(re.escape, pieces[::2])), text)
    return dict(zip(pieces[1::2], found.groups(), strict=True)) if found else None


def shown(topic: str) -> str:
    """A filled topic, for a person to read."""
    return topic.replace(NUMBER, "{n}").replace(DEVICE, "")


def built_in_names() -> list[str]:
    """The loggers that have a mapping in BUILT_IN."""
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def load_mapping(path: Path) -> Mapping:
    """Read a mapping file. Raises PacktwinError, naming the key, if it is not valid."""
    return read_toml(path, Mapping)
