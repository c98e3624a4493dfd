"""The decorators that compile inner loops with numba and cache the result.

numba checks only a function's own file before it reuses cached code, so a change to an equation would leave
stale copies inside the kernels that call it. Here the cache folder is named after the source of a function's
module and of every module of ours that it imports, however indirectly.
"""

import ast
import functools
import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Every fast-math licence but those that assume no NaN or infinity: NaN marks a missing measurement.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz", "afn"}

_OUR_PACKAGES = {"twin", "simulator", "estimator"}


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


@functools.cache
def _digest(name: str) -> str:
    """Of the source of a module, and of all the modules that it reaches by imports."""
    reached, waiting = {name}, [name]
    while waiting:
        new = _read(waiting.pop())[1] - reached
        reached |= new
        waiting += new
    return hashlib.sha256(b"".join(_read(module)[0] for module in sorted(reached))).hexdigest()[:16]


@functools.cache
def _read(name: str) -> tuple[bytes, frozenset[str]]:
    """The digest of a loaded module's own source, and the modules that it imports: ours, or of its own package."""
    module = sys.modules[name]
    source = Path(module.__file__).read_bytes() if module.__file__ else b""
    packages = _OUR_PACKAGES | {name.partition(".")[0]}
    named = _imports(ast.parse(source), module.__package__)
    imported = (other for other in named if other in sys.modules and other.partition(".")[0] in packages)
    return hashlib.sha256(source).digest(), frozenset(imported)


def _imports(tree: ast.AST, package: str | None) -> Iterator[str]:
    """Every name that may be an imported module. A kernel cannot use what a function imports for itself."""
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parent = resolve_name("." * node.level + (node.module or ""), package)
            yield from (parent, *(f"{parent}.{alias.name}" for alias in node.names))
        elif not isinstance(node, ast.FunctionDef | ast.expr):
            yield from _imports(node, package)
