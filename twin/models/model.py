"""What both kinds of switching Markov state-space model share.

A model describes one cell. Its current is a C-rate, the battery's current over its capacity, and its voltage is
the battery's over the number of stages in series. So one model serves any size of battery of its chemistry.
"""

import hashlib
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    model_validator,
)

from twin.arrays import Floats
from twin.errors import PacktwinError
from twin.pictures import PicturePath, as_text, name_panel, new_figure, saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_SERIES = 2000
MAX_REGIMES = 16


def _array_of(dimensions: int) -> PlainValidator:
    def validate(value: Any) -> Floats:
        wanted = f"must be a {dimensions}-dimensional array of finite numbers"
        try:
            array = np.array(value, dtype=np.float64, order="C")
        except (TypeError, ValueError, OverflowError):
            raise ValueError(wanted) from None
        if array.ndim != dimensions or not np.isfinite(array).all():
            raise ValueError(wanted)
        return array

    return PlainValidator(validate)


_UNSEEN_SOC = 0.02  # so much of a curve beyond its logs is shaded
_AS_LISTS = PlainSerializer(lambda array: array.tolist())
Vector = Annotated[Floats, _array_of(1), _AS_LISTS]
Matrix = Annotated[Floats, _array_of(2), _AS_LISTS]
Stack = Annotated[Floats, _array_of(3), _AS_LISTS]


class Parameters(BaseModel):
    """A checked, unchangeable part of a model file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, validate_default=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Parameters) and self.model_dump() == other.model_dump()

    def __hash__(self) -> int:
        return hash(self.model_dump_json())

    def changed(self, **fields: Any) -> Self:
        """A copy with these fields replaced. Raises PacktwinError if the result is not valid."""
        try:
            return type(self)(**{name: getattr(self, name) for name in type(self).model_fields} | fields)
        except ValidationError as error:
            raise PacktwinError(first_fault(error)) from error


class Model(Parameters):
    """A battery's size and limits, and the Markov chain of its regimes.

    Attributes:
        kind: "circuit" or "linear".
        name: What messages call the model.
        credit: Whose measurements it was fitted from.
        capacity_ah: The whole battery's capacity in Ah.
        series: The number of cells in series.
        voltage_range_v: A cell's lowest and highest voltage in use, in V.
        soc_range: The states of charge, from 0 to 1, that the training logs covered.
        temperature_range_c: The temperatures in °C that the training logs covered, if they had any.
        transition: `transition[i, j]` is the chance of regime j, `step_s` after regime i.
        step_s: The step of that chain in seconds.
        needs: What a family has yet to be told of the battery. Until then those fields hold stand-ins.
    """

    kind: str
    name: str = ""
    credit: str = ""
    capacity_ah: float = Field(gt=0)
    series: int = Field(default=1, ge=1, le=MAX_SERIES)
    voltage_range_v: tuple[float, float]
    soc_range: tuple[float, float] = (0.0, 1.0)
    temperature_range_c: tuple[float, float] | None = None
    transition: Matrix = np.ones((1, 1))
    step_s: float = Field(default=1.0, gt=0)
    needs: tuple[Literal["capacity_ah", "series", "full_v", "empty_v"], ...] | None = None

    @model_validator(mode="after")
    def _check_chain(self) -> Self:
        chain = self.transition
        if not 1 <= len(chain) <= MAX_REGIMES or chain.shape[1] != len(chain):
            raise ValueError(f"transition must be square, with 1 to {MAX_REGIMES} rows")
        if chain.min() < 0 or not np.allclose(chain.sum(axis=1), 1.0, atol=1e-4):
            raise ValueError("each row of transition must be chances that add up to 1")
        for name in ("voltage_range_v", "soc_range", "temperature_range_c"):
            limits = getattr(self, name)
            if limits is not None and limits[0] > limits[1]:
                raise ValueError(f"{name} must give its lower limit first")
        return self

    @property
    def regimes(self) -> int:
        """The number of regimes."""
        return len(self.transition)

    def fingerprint(self) -> str:
        """A short digest of the parameters, the same on every machine. What changes no estimate does not count."""
        plain, digest = self.model_dump(mode="json", exclude={"name", "credit", "thermal"}), hashlib.sha256()
        for name in sorted(plain):
            if plain[name] is not None:
                digest.update(f"{name}={plain[name]!r}".encode())
        return digest.hexdigest()[:16]

    def plot(self, path: PicturePath = None) -> "Figure":
        """Draw a cell's voltage at rest and its resistance over the SoC, and return the matplotlib figure.

        Args:
            path: A .png, .svg or .pdf file in which to save it.
        """
        figure = new_figure(path, 9, 3.8)
        voltage, resistance = figure.subplots(1, 2, sharex=True)
        for label, (rest_v, ohm_ah) in self._curves().items():
            voltage.plot(np.linspace(0, 100, len(rest_v)), rest_v, label=label)
            resistance.plot(np.linspace(0, 100, len(ohm_ah)), 1000 * ohm_ah / self.capacity_ah)
        for axes, title in (
            (voltage, "a cell's voltage at rest, V"),
            (resistance, "its resistance for 10 s at 1 C, mΩ"),
        ):
            name_panel(axes, title)
            axes.set_xlabel("state of charge, %")
            for low, high in ((0.0, self.soc_range[0]), (self.soc_range[1], 1.0)):
                if high - low > _UNSEEN_SOC:
                    axes.axvspan(100 * low, 100 * high, color="grey", alpha=0.15, linewidth=0, label="beyond its logs")
        resistance.set_ylim(bottom=0)
        drawn = dict(zip(*reversed(voltage.get_legend_handles_labels()), strict=True))  # each label once
        voltage.legend(drawn.values(), drawn.keys())
        figure.suptitle(f"{as_text(self.name or self.kind)}, {self.capacity_ah:.4g} Ah")
        return saved(figure, path)

    def _curves(self) -> dict[str, tuple[Floats, Floats]]:
        """For each condition, by name: the rest voltage and the resistance in ohm Ah, from empty to full."""
        raise NotImplementedError

    def resized(self, *, series: int | None = None, capacity_ah: float | None = None) -> Self:
        """The same chemistry as a battery of another size. Raises PacktwinError for an impossible size.

        Args:
            series: The number of cells in series. None keeps it.
            capacity_ah: The whole battery's capacity in Ah. None keeps it.
        """
        size = {name: value for name, value in (("series", series), ("capacity_ah", capacity_ah)) if value is not None}
        needs = tuple(name for name in self.needs or () if name not in size)
        return self.changed(**size, needs=needs or None) if size else self


def first_fault(error: ValidationError) -> str:
    """The first of pydantic's complaints, as one plain sentence that starts with the field."""
    fault = error.errors()[0]
    place = ".".join(str(part) for part in fault["loc"])
    message = fault["msg"].removeprefix("Value error, ")
    return f"{place}: {message[0].lower()}{message[1:]}." if place else f"{message}."
