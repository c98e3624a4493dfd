"""A streaming digital twin for batteries.

The public names are those of `__init__.pyi`. Each is loaded on first use, so that the command line starts quickly.
"""

import lazy_loader

from packtwin._shadowing import load_apart_if_hidden

load_apart_if_hidden()
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name in __all__ and not {"_api", "_exports"} & globals().keys():
        load_apart_if_hidden()  # the path may have changed since the import, as after a notebook's `cd`
    return _load(name)
