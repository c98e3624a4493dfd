"""Changing the estimator's constants inside one process, by name.

    fitted.FIELD, family.FIELD     a field of the circuit filter's `FITTED_PRIOR` or `FAMILY_PRIOR`
    families.KEY                   one of `scripts.build_families.TUNED`
    MODULE.CONSTANT                a float of the estimator's, as `circuit.ends._STEP_FALL`

numba freezes a module's constants into the kernels, so each trial of the last kind would cost a compilation. Here
the kernels are compiled once, apart from the usual cache, and read those constants from memory.
"""

import contextlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any
from unittest import mock

import numpy as np
from numba import types
from numba.core.base import BaseContext

from estimator.filters.circuit import prior
from scripts import build_families
from twin.errors import PacktwinError

_PRIORS = {"fitted": "FITTED_PRIOR", "family": "FAMILY_PRIOR"}

Turn = Callable[[Mapping[str, float]], None]
"""Gives the named constants these values, and all the others the values that they have in the source."""


def value_of(name: str) -> float:
    """A constant's present value. Raises PacktwinError if there is no such float."""
    owner, _, key = name.rpartition(".")
    if owner in _PRIORS:
        value = getattr(getattr(prior, _PRIORS[owner]), key, None)
    else:
        value = (build_families.TUNED if owner == "families" else vars(_module(owner))).get(key)
    if type(value) is not float:
        raise PacktwinError(f"{name} is not a constant that is a float.")
    return value


@contextlib.contextmanager
def dials(names: Iterable[str]) -> Iterator[Turn]:
    """Let these constants be changed. A module's must not have been compiled into a kernel in this process yet."""
    first = {name: value_of(name) for name in names}
    cells = {name: np.zeros(1) for name in first if name.rpartition(".")[0] not in (*_PRIORS, "families")}
    in_force: dict[str, float] = {}
    freeze = BaseContext.get_constant_generic

    def turn(values: Mapping[str, float]) -> None:
        for name, value in (first | dict(values)).items():
            in_force[name] = float(repr(value))  # an object of its own, by which `load` knows it
            _set(name, in_force[name])
            if name in cells:
                cells[name][0] = value

    def load(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        for name, cell in cells.items():
            if value is in_force[name]:
                address = context.get_constant(types.uintp, cell.ctypes.data)
                return builder.load(builder.inttoptr(address, context.get_value_type(kind).as_pointer()))
        return freeze(context, builder, kind, value)

    with contextlib.ExitStack() as stack:
        if cells:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            stack.enter_context(mock.patch.dict(os.environ, NUMBA_CACHE_DIR=folder))
            stack.enter_context(mock.patch.object(BaseContext, "get_constant_generic", load))
        stack.callback(turn, {})
        turn({})
        yield turn


def _set(name: str, value: float) -> None:
    owner, _, key = name.rpartition(".")
    if owner == "families":
        build_families.TUNED[key] = value
    elif owner in _PRIORS:
        _rebind(prior, _PRIORS[owner], getattr(prior, _PRIORS[owner])._replace(**{key: value}))
    else:
        _rebind(_module(owner), key, value)


def _rebind(home: Any, key: str, value: Any) -> None:
    """In its own module, and in all that have imported it by name."""
    old = getattr(home, key)
    for module in _modules().values():
        if vars(module).get(key) is old:
            setattr(module, key, value)


def _modules() -> dict[str, Any]:
    return {name: module for name, module in sys.modules.items() if name.startswith("estimator.")}


def _module(ending: str) -> Any:
    found = [name for name in _modules() if f".{name}".endswith(f".{ending}")]
    if len(found) != 1:
        raise PacktwinError(f"{ending!r} must end the name of one of the estimator's modules, and fits {found}.")
    return sys.modules[found[0]]
