"""The `ask` message, and the limits on it that need no knowledge of the battery.

An `id` is a whole number or a text of up to 64 characters, and an unknown key is refused. `duration_s` gives 500 even
times. By default they reach past the battery's end, but at most a day at the recent load and an hour at rest.
`limits_s` is at most a day. A node ignores a retained question, none is queued for a node that is away, and one whose
`id` comes again unchanged within 10 s is answered once.
"""

import re
from typing import Annotated, Any, Self

import orjson
from pydantic import Field, ValidationError, ValidatorFunctionWrapHandler, WrapValidator, model_validator

from twin.bus.messages import StrictMessage, decode_map
from twin.errors import PacktwinError
from twin.text.spelling import key_advice

MAX_BYTES, MAX_TIMES = 500_000, 10_000
Id = str | int | None

_ID = re.compile(rb'"id"\s{0,8}:\s{0,8}("(?:[^"\\]|\\.){1,400}"|-?\d{1,18}(?=[\s,}]))')
_SEARCHED_BYTES = 2 * MAX_BYTES


def _must_be(wanted: str) -> WrapValidator:
    """One complaint, in place of one for each member of a union."""

    def validate(value: object, handler: ValidatorFunctionWrapHandler) -> object:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f"it must be {wanted}") from None

    return WrapValidator(validate)


_Numbers = Annotated[
    Annotated[list[float], Field(min_length=1, fail_fast=True)] | float | None,
    _must_be("a number, or a list of numbers"),
]
_Name = Annotated[
    Annotated[str, Field(min_length=1, max_length=64)] | Annotated[int, Field(gt=-(2**53), lt=2**53)] | None,
    _must_be("a whole number, or a text of 1 to 64 characters"),
]


class Ask(StrictMessage):
    """A question about a battery's future. Without a current or a power, its recent load goes on."""

    id: _Name = None
    after_s: _Numbers = None
    duration_s: float | None = Field(default=None, gt=0)
    current_a: _Numbers = None
    power_w: _Numbers = None
    temperature_c: _Numbers = None
    reserve_soc: float | None = Field(default=None, ge=0, le=1)
    min_v: float | None = Field(default=None, gt=0)
    max_v: float | None = Field(default=None, gt=0)
    limits_s: float | None = Field(default=None, gt=0, le=86_400)

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        """Raises PacktwinError for any fault. A misspelt key is one, as another question would be answered."""
        fields = decode_map(payload, MAX_BYTES)
        for key in fields:
            if key not in cls.model_fields:
                raise PacktwinError(f"a question has no key {key!r:.60}. {key_advice(str(key), cls.model_fields)}")
        return cls.checked(**fields)

    @model_validator(mode="before")
    @classmethod
    def _is_short(cls, fields: dict[str, Any]) -> dict[str, Any]:
        if (count := max((len(own) for own in fields.values() if type(own) is list), default=0)) > MAX_TIMES:
            raise ValueError(f"a question has at most {MAX_TIMES:,} times, not {count:,}. Take longer steps")
        return fields

    @model_validator(mode="after")
    def _is_one_load(self) -> Self:
        if self.current_a is not None and self.power_w is not None:
            raise ValueError("give current_a or power_w, and not both")
        if self.after_s is not None and self.duration_s is not None:
            raise ValueError("give after_s or duration_s, and not both")
        times = len(self.after_s) if isinstance(self.after_s, list) else int(self.after_s is not None)
        for name in ("current_a", "power_w", "temperature_c"):
            if isinstance(values := getattr(self, name), list) and len(values) != times:
                raise ValueError(f"{name} is a list of {len(values):,}, so after_s must be one of the same length")
        return self


def id_in(payload: bytes) -> Id:
    """The `id` of a question in JSON, which is found without reading the rest. So a refusal can have it too."""
    found = _ID.search(payload, 0, _SEARCHED_BYTES)
    try:
        name: Id = orjson.loads(found[1]) if found else None
    except ValueError:
        return None
    return name
