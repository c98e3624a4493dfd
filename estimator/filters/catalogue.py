"""Every filter by name. A filter's module is imported only when it is chosen.

A name with a colon is a user's own filter. It must have come from `comparison.custom.loading`, and carries its class.
"""

from importlib import import_module
from numbers import Integral, Real
from typing import Any

from estimator.filters.base import Filter
from twin.errors import PacktwinError
from twin.models.model import Model

MAX_PARTICLES = 100_000

# For each name, the module and class that serve each kind of model.
_FILTERS = {
    "rbpf": {"circuit": "circuit.filter.CircuitFilter", "linear": "linear.filter.LinearFilter"},
    "coulomb": {"circuit": "comparison.coulomb.CoulombCounter", "linear": "comparison.coulomb.CoulombCounter"},
    "imm": {"circuit": "comparison.imm.CircuitImm", "linear": "comparison.imm.LinearImm"},
    "ekf": {"circuit": "comparison.ekf.ExtendedKalman"},
    "cdkf": {"circuit": "comparison.cdkf.CentralDifferenceKalman"},
    "bootstrap": {"circuit": "comparison.joint_particles.BootstrapFilter"},
    "imprecise": {"circuit": "comparison.joint_particles.ImpreciseFilter"},
    "auxiliary": {"circuit": "comparison.joint_particles.AuxiliaryFilter"},
    "firmware": {"circuit": "firmware.filter.FirmwareFilter", "linear": "firmware.filter.FirmwareFilter"},
}

_ADAPTER = "comparison.custom.adapter.Adapter"

NAMES = tuple(_FILTERS)


def is_custom(name: str) -> bool:
    """Whether this is a user's own filter, which suits every kind of model."""
    return isinstance(name, str) and ":" in name


def names_for(kind: str) -> tuple[str, ...]:
    """The filters that suit a kind of model."""
    return tuple(name for name, kinds in _FILTERS.items() if kind in kinds)


def filter_class(name: str, kind: str) -> type[Filter]:
    """The class behind a name. Raises PacktwinError if there is none, or none for this kind of model."""
    if is_custom(name):
        return _imported(_ADAPTER)
    if name not in NAMES:
        raise PacktwinError(
            f"there is no filter {name!r}. The filters are {', '.join(NAMES)}, and your own as module:Class."
        )
    if kind not in _FILTERS[name]:
        raise PacktwinError(
            f"the {name} filter needs a {' or '.join(_FILTERS[name])} model, and this model is {kind}. "
            f"Choose one of {', '.join(names_for(kind))}."
        )
    return _imported(_FILTERS[name][kind])


def _imported(path: str) -> type[Filter]:
    module, attribute = path.rsplit(".", 1)
    found: type[Filter] = getattr(import_module(f".{module}", __package__), attribute)
    return found


def make_filter(
    name: str,
    model: Model,
    *,
    initial_soc: float | None = None,
    particles: int | None = None,
    seed: int = 0,
    learn: bool = False,
) -> Filter:
    """A new filter for one battery. One without particles ignores their number, and only the default can `learn`.

    Raises PacktwinError for an unknown name, a filter that does not suit the model, or an argument out of range.
    """
    chosen = filter_class(name, model.kind)
    if initial_soc is not None and not (_is(initial_soc, Real) and 0 <= initial_soc <= 1):
        raise PacktwinError(f"the initial SoC is {initial_soc!r}, and must be a fraction from 0 to 1: 80 % is 0.8.")
    if particles is not None and not (_is(particles, Integral) and 1 <= particles <= MAX_PARTICLES):
        raise PacktwinError(f"particles is {particles!r}, and must be a whole number from 1 to {MAX_PARTICLES:,}.")
    if not (_is(seed, Integral) and seed >= 0):
        raise PacktwinError(f"the seed is {seed!r}, and must be a whole number, 0 or more.")
    options: dict[str, Any] = {"name": name} if is_custom(name) else {"learn": True} if learn else {}
    return chosen(
        model,
        initial_soc=None if initial_soc is None else float(initial_soc),
        particles=int(particles or chosen.usual_particles(model)) if chosen.default_particles else 0,
        seed=int(seed),
        **options,
    )


def _is(value: object, number: type) -> bool:
    return isinstance(value, number) and not isinstance(value, bool)
