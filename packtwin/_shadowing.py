"""Keeps packtwin working beside a user's own estimator.py, simulator.py or twin.py, which hides our package.

A program keeps its module under that name. Our packages are then loaded as `packtwin._own.estimator` and so on, and
the import statements in our modules, and in no others, lead there. The command line has no use for the user's module,
so it puts our packages first. Where nothing is hidden, none of this changes anything.
"""

import builtins
import os
import sys
from collections.abc import Mapping, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

ROOT = Path(__file__).parents[1]
_PACKAGES = ("twin", "simulator", "estimator", "broker_config")
_OWN = "packtwin._own"


def load_apart_if_hidden() -> None:
    """For a program: from now on load our packages under private names, if one of their usual names is taken."""
    if _Finder not in sys.meta_path and _any_hidden():
        sys.meta_path.insert(0, _Finder)


def come_first_if_hidden() -> None:
    """For the command line, before it imports anything: take the usual names, here and in every child process."""
    if _Finder in sys.meta_path:
        sys.meta_path.remove(_Finder)
        sys.path.insert(0, str(ROOT))
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))


def hides_a_package(folder: Path) -> bool:
    """Whether this folder would hide one of our packages, if it came first on the path."""
    specs = (PathFinder.find_spec(name, [str(folder)]) for name in _PACKAGES)
    return any(_is_foreign(spec.name, spec.origin) for spec in specs if spec and spec.origin)


def _any_hidden() -> bool:
    return any(_is_foreign(name, _origin(name)) for name in _PACKAGES)


def _origin(name: str) -> str | None:
    """The file that `import name` gives. It is not run, as it may be the very script that imports packtwin."""
    if name in sys.modules:
        return getattr(sys.modules[name], "__file__", None)
    spec = find_spec(name)
    return spec.origin if spec else None


def _is_foreign(name: str, origin: str | None) -> bool:
    ours = ROOT / name / "__init__.py"
    return ours.is_file() and (origin is None or Path(origin).resolve() != ours.resolve())


def _import(
    name: str,
    globals: Mapping[str, object] | None = None,
    locals: Mapping[str, object] | None = None,
    fromlist: Sequence[str] = (),
    level: int = 0,
) -> ModuleType:
    package = name.partition(".")[0]
    if level or package not in _PACKAGES:
        return builtins.__import__(name, globals, locals, fromlist, level)
    module = builtins.__import__(f"{_OWN}.{name}", globals, locals, fromlist)
    return module if fromlist else sys.modules[f"{_OWN}.{package}"]


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        # An import statement calls the `__import__` of its own module's builtins, even when it runs much later.
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": _import}
        super().exec_module(module)


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name == _OWN:
            folder = ModuleSpec(name, None, is_package=True)
            folder.submodule_search_locations = [str(ROOT)]
            return folder
        spec = PathFinder.find_spec(name, path) if name.startswith("packtwin.") else None
        if spec and spec.origin and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.origin)
        return spec
