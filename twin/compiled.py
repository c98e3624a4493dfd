"""The decorators that compile inner loops with numba and cache the result.

numba checks only a function's own file before it reuses cached code, so a change to an equation would leave
stale copies inside the kernels that call it. Here the cache folder is named after the source of a function's
module and of every module of ours that it imports from.
"""

import hashlib
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Every fast-math licence but those that assume no NaN or infinity: NaN marks a missing measurement.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz", "afn"}

_IMPORT = re.compile(r"^from ((?:twin|simulator|estimator)[\w.]*) import (.*)", re.MULTILINE)

_digests: dict[str, str] = {}


def kernel(function: _Function) -> _Function:
    """Compile a function on first use. It releases the GIL, so threads run kernels side by side."""
    return _compile(function, forceinline=False)


def inline(function: _Function) -> _Function:
    """Compile a small function into its callers, so that their loops can be vectorised."""
    return _compile(function, forceinline=True)


def direct(function: _Function) -> _Function:
    """A kernel that is always called with the same types, without numba's check of them at each call.

    For named tuples that check costs more than a filter's step. The first call's types are used from then on, so
    the caller must keep to them, and pass only C-contiguous arrays.
    """
    entry = None

    def call(*arguments: Any) -> Any:
        nonlocal entry
        if entry is None:
            entry = function.compile(tuple(map(numba.typeof, arguments)))  # type: ignore[attr-defined]
        return entry(*arguments)

    return cast(_Function, call)


def _compile(function: _Function, *, forceinline: bool) -> _Function:
    theirs = numba.config.CACHE_DIR
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("packtwin")
    numba.config.CACHE_DIR = str(Path(root, _digest(function.__module__)))
    try:
        compiler = numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy", forceinline=forceinline)
        return cast(_Function, compiler(function))
    finally:
        numba.config.CACHE_DIR = theirs


def _digest(name: str) -> str:
    """Of a module's source, and of the digests of the packtwin modules that it imports from."""
    if name not in _digests:
        _digests[name] = ""  # ends any cycle
        source = Path(sys.modules[name].__file__ or "").read_bytes()
        imported = {
            candidate
            for package, names in _IMPORT.findall(source.decode())
            for candidate in (package, *(f"{package}.{part.strip()}" for part in names.split(",")))
            if candidate in sys.modules
        }
        theirs = "".join(_digest(other) for other in sorted(imported))
        _digests[name] = hashlib.sha256(source + theirs.encode()).hexdigest()[:16]
    return _digests[name]
