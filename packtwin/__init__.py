"""A streaming digital twin for batteries.

The public names are those of `__init__.pyi`. Each is loaded on first use, so that the command line starts quickly.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
