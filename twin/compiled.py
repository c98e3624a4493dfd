"""The decorators that compile inner loops with numba and cache the result.

numba checks only a function's own file before it reuses cached code, so a change to an equation would leave
stale copies inside the kernels that call it. Here the cache folder is named after the source of a function's
module and of every compiled module that it imports from.
"""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import platformdirs

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Every fast-math licence but those that assume no NaN or infinity: NaN marks a missing measurement.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz", "afn"}

_digests: dict[str, str] = {}


def kernel(function: _Function) -> _Function:
    """Compile a function on first use. It releases the GIL, so threads run kernels side by side."""
    return _compile(function, forceinline=False)


def inline(function: _Function) -> _Function:
    """Compile a small function into its callers, so that their loops can be vectorised."""
    return _compile(function, forceinline=True)


def _compile(function: _Function, *, forceinline: bool) -> _Function:
    theirs = numba.config.CACHE_DIR
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("packtwin")
    numba.config.CACHE_DIR = str(Path(root, _digest(function.__globals__)))
    try:
        compiler = numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy", forceinline=forceinline)
        return cast(_Function, compiler(function))
    finally:
        numba.config.CACHE_DIR = theirs


def _digest(module: dict[str, Any]) -> str:
    name = module["__name__"]
    if name not in _digests:
        imported = {
            value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
            for value in module.values()
        }
        callees = "".join(_digests[other] for other in sorted(imported & _digests.keys()))
        source = Path(__file__).read_bytes() + Path(module["__file__"]).read_bytes()
        _digests[name] = hashlib.sha256(source + callees.encode()).hexdigest()[:16]
    return _digests[name]
