"""The ways to declare a compiled function. It stands at the top level of its module, and is not recursive."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from twin.stock import takes_short_cuts

IS_STOCK = not takes_short_cuts(numba.__version__, tested=("0.68",))
if IS_STOCK:
    from twin.kernels.stock import stock_kernel as _compiled
else:
    from twin.kernels.compiler import Kernel as _compiled

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Every fast-math licence but those that assume no NaN or infinity: NaN marks a missing measurement.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz", "afn"}


def kernel(function: _Function) -> _Function:
    """Compile a function on first use. It releases the GIL, so threads run kernels side by side."""
    return _declare(function, forceinline=False)


def inline(function: _Function) -> _Function:
    """Compile a small function into its callers, so that their loops can be vectorised."""
    return _declare(function, forceinline=True)


def direct(function: _Function) -> _Function:
    """A kernel that is always called with the same types, without numba's check of them at each call.

    For named tuples that check costs more than a filter's step. The first call's types are used from then on, so
    the caller must keep to them, and pass only C-contiguous arrays.
    """
    if numba.config.DISABLE_JIT:
        return function
    entry = None

    def call(*arguments: Any) -> Any:
        nonlocal entry
        if entry is None:
            entry = cast(Any, function).compile(tuple(map(numba.typeof, arguments)))
        return entry(*arguments)

    return cast(_Function, call)


def _declare(function: _Function, *, forceinline: bool) -> _Function:
    if numba.config.DISABLE_JIT:
        return function
    return cast(_Function, _compiled(function, fastmath=_FAST_MATH, error_model="numpy", forceinline=forceinline))
