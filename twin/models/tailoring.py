"""From a model and what an owner says of a battery, to the model that estimates that battery.

Files, Python, nodes and the simulator all go through `tailor`. What it must leave open, a family's number of cells
in series, `Tailored.settled` takes from the first samples.
"""

import functools
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from twin.arguments import check_type
from twin.errors import PacktwinError
from twin.logs.log import Samples
from twin.models.circuit import CircuitModel
from twin.models.model import MAX_SERIES, Model
from twin.models.model_file import BUNDLED_FAMILIES, load_family, load_model
from twin.models.series import Count, check_series, count_cells, count_series, first_usable, kept
from twin.models.voltage_ends import check_ends, is_lead_acid, with_ends

_SAME_CAPACITY = 0.01
_FILTER_FOR_FAMILIES = "rbpf"  # the others cannot allow for a family's spread, so they gain nothing from one
_ANY_CELL_V = (1.0, 5.0)  # when full, whatever its chemistry
_BEYOND_ENDS = (0.6, 1.2)  # factors on the voltages at empty and full, under the heaviest load and charge


class TailoringError(PacktwinError):
    """What is said of a battery is too little for its model, or does not agree with it or with the voltage."""


@dataclass(frozen=True)
class Nameplate:
    """What an owner says of a battery. The names are those of the flags, of `info` and of the Python keywords."""

    series: int | None = None
    capacity_ah: float | None = None
    full_v: float | None = None
    empty_v: float | None = None
    learn: bool | None = None

    def over(self, defaults: "Nameplate") -> "Nameplate":
        """With the `defaults` wherever this one says nothing."""
        return replace(defaults, **{name: value for name, value in vars(self).items() if value is not None})


class Notice(NamedTuple):
    """Something that was decided for the owner, who should be told once."""

    kind: str
    message: str


@dataclass(frozen=True, eq=False)
class Tailored:
    """A battery's model. While it `lacks_series`, it is that of one cell, without the voltages at full and empty."""

    model: Model
    learn: bool
    """Whether the battery's own model is to be learned as it runs."""
    nameplate: Nameplate
    notices: tuple[Notice, ...] = ()
    """What the call that gave this has decided."""
    replacement: CircuitModel | None = None
    """The family that has taken a bundled model's place."""
    _by_series: dict[int, Model] = field(default_factory=dict, repr=False)  # so that like batteries share their tables

    @property
    def lacks_series(self) -> bool:
        """Whether the number in series has yet to be taken from a voltage."""
        return "series" in (self.model.needs or ())

    @property
    def stand_in(self) -> Model:
        """The model as a filter can take it, even while it `lacks_series`."""
        return self.model.changed(needs=None) if self.model.needs else self.model

    @property
    def awaits_voltage(self) -> bool:
        """Whether `settled` has anything to find or to check."""
        return family_of(self.model) is not None and self.replacement is None

    def settled(self, samples: Samples, earlier_series: int | None = None) -> Self:
        """With a family's number in series found from a battery's first samples, or checked against them.

        `earlier_series` is kept if it still fits. Without it and without a usable voltage, the result still
        `lacks_series`. Raises TailoringError if the voltage fits several counts, none, or not the given one.
        """
        try:
            count = self._count(samples, earlier_series) if self.awaits_voltage else None
            if count is None:
                return replace(self, notices=())
            if count.series not in self._by_series:
                sized = self.model.resized(series=count.series)
                self._by_series[count.series] = with_ends(sized, self.nameplate.full_v, self.nameplate.empty_v)
        except PacktwinError as error:
            raise TailoringError(str(error)) from error
        return replace(self, model=self._by_series[count.series], notices=(Notice("series_inferred", count.reason),))

    def _count(self, samples: Samples, earlier: int | None) -> Count | None:
        family, row = self.model, first_usable(samples)
        assert isinstance(family, CircuitModel)
        if row is None:
            return kept(earlier) if earlier and self.lacks_series else None
        first = samples[row : row + 1]
        if family.family != "other":
            if self.lacks_series:
                return count_series(family, first, earlier)
            check_series(family, samples)
            return None
        empty_v, full_v = (family.series * volts for volts in family.voltage_range_v)
        empty_v, full_v = self.nameplate.empty_v or empty_v, self.nameplate.full_v or full_v
        _check_between_ends(samples, first.voltage_v.item(), empty_v, full_v)
        if not self.lacks_series:
            return None
        if count := count_cells(first):
            return count
        if earlier and _ANY_CELL_V[0] <= full_v / earlier <= _ANY_CELL_V[1]:
            return kept(earlier)
        for cells in range(6, MAX_SERIES + 1, 6):
            if is_lead_acid(full_v / cells, empty_v / cells):
                return Count(
                    cells,
                    f"the battery is taken for {cells} lead-acid cells in series. If it is not, give its own number.",
                )
        nominal = min(max(round(full_v / family.voltage_range_v[1]), 1), MAX_SERIES)
        reason = f"the battery is counted as {nominal} in series. For the family other, that only scales the voltages."
        return Count(nominal, reason)


def tailor(model: Model, nameplate: Nameplate, filter: str = _FILTER_FOR_FAMILIES) -> Tailored:
    """The model with which this filter estimates a battery.

    A bundled model at another capacity than its own is another cell, and gives way to its family unless `learn` is
    False. Raises TailoringError if a family is not told what it needs, or a value is impossible.
    """
    try:
        return _tailor(model, nameplate, filter)
    except PacktwinError as error:
        raise TailoringError(str(error)) from error


def family_of(model: Model) -> str | None:
    """The name of the family that a model is, or was derived from."""
    return model.family if isinstance(model, CircuitModel) else None


def _tailor(model: Model, nameplate: Nameplate, filter: str) -> Tailored:
    check_type("learn", nameplate.learn, bool | np.bool_ | None, "True, False or None")
    _check_needs(model, nameplate)
    check_ends(model, nameplate.full_v, nameplate.empty_v)
    sized = model.resized(series=nameplate.series, capacity_ah=nameplate.capacity_ah)
    may_learn = nameplate.learn is None or bool(nameplate.learn)
    replacement, notices = None, list[Notice]()
    if may_learn and filter == _FILTER_FOR_FAMILIES and (bundled := _resized_bundled(sized)):
        replacement = load_family(BUNDLED_FAMILIES[bundled.name])
        message = (
            f"{bundled.name} was fitted to a battery of {bundled.capacity_ah:g} Ah, so one of {sized.capacity_ah:g} Ah "
            f"is taken for another cell, and estimated with the family {replacement.family}. "
            "If it is made of those very cells, give --no-learn (learn false in info and in Python)."
        )
        notices.append(Notice("family_used", message))
        sized = replacement.resized(series=sized.series, capacity_ah=sized.capacity_ah)
    if "series" not in (sized.needs or ()):
        sized = with_ends(sized, nameplate.full_v, nameplate.empty_v)
    learn = may_learn and (nameplate.learn is not None or family_of(sized) is not None)
    if learn and (obstacle := _obstacle_to_learning(sized, filter)):
        learn = False
        if nameplate.learn:
            notices.append(Notice("not_learning", f"nothing is learned, as {obstacle}"))
    return Tailored(sized, learn, nameplate, tuple(notices), replacement)


def _obstacle_to_learning(model: Model, filter: str) -> str | None:
    leave_out = "or leave out --learn (learn in info and in Python)."
    if not isinstance(model, CircuitModel):
        return f"a {model.kind} model cannot be learned as it runs. Use a family or a circuit model, {leave_out}"
    if filter != _FILTER_FOR_FAMILIES:
        return f"the {filter} filter cannot use a learned model. Use the {_FILTER_FOR_FAMILIES} filter, {leave_out}"
    return None


def _check_needs(model: Model, nameplate: Nameplate) -> None:
    """One message for all that is missing, so that the owner need not come back twice."""
    missing = [name for name in model.needs or () if name != "series" and getattr(nameplate, name) is None]
    if missing:
        wanted = ["rated capacity"] * ("capacity_ah" in missing)
        wanted += ["voltages at full and at empty, as it knows no curve"] * (missing != ["capacity_ah"])
        flags = [f"--{name.replace('_', '-')}" for name in missing]
        raise PacktwinError(
            f"the family {family_of(model) or model.name} needs the battery's {' and its '.join(wanted)}. "
            f"Give {' and '.join(flags)} ({' and '.join(missing)} in info, in a scenario and in Python)."
        )


def _check_between_ends(samples: Samples, first_v: float, empty_v: float, full_v: float) -> None:
    voltage_v = samples.voltage_v
    if not ((_BEYOND_ENDS[0] * empty_v <= voltage_v) & (voltage_v <= _BEYOND_ENDS[1] * full_v)).any():
        raise PacktwinError(
            f"{first_v:.4g} V is impossible for a battery that is empty at {empty_v:.4g} V and full at {full_v:.4g} V. "
            "Give the whole battery's voltages as --full-v and --empty-v (full_v and empty_v in info and in Python)."
        )


def _resized_bundled(model: Model) -> Model | None:
    """The bundled model that this one is in all but size, if their capacities differ."""
    for bundled in _bundled_models():
        if (
            model.voltage_range_v == bundled.voltage_range_v  # spares nearly every other model the digests
            and abs(model.capacity_ah / bundled.capacity_ah - 1.0) > _SAME_CAPACITY
            and model.resized(series=bundled.series, capacity_ah=bundled.capacity_ah).fingerprint()
            == bundled.fingerprint()
        ):
            return bundled
    return None


@functools.cache
def _bundled_models() -> tuple[Model, ...]:
    return tuple(map(load_model, BUNDLED_FAMILIES))
