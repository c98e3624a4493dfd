"""Which source a kernel is compiled from.

numba checks only a function's own file before it reuses cached code, so a change to an equation would leave
stale copies inside the kernels that call it. Here a kernel depends on the source of its module and of every module
of ours that it imports, however indirectly.
"""

import ast
import functools
import hashlib
import sys
from collections.abc import Iterator
from importlib.util import resolve_name
from pathlib import Path

_OUR_PACKAGES = {"twin", "simulator", "estimator"}
_PREFIX = __name__.removesuffix("twin.kernels.sources")  # empty, unless a user's module has one of those names


@functools.cache
def source_digest(name: str) -> str:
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
    written = _imports(ast.parse(source), module.__package__)
    named = (_PREFIX + other if other.partition(".")[0] in _OUR_PACKAGES else other for other in written)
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
