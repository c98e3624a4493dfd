"""Kernels by plain `numba.njit`, for any version of numba. They take several times as long to compile."""

from collections.abc import Callable
from typing import Any

import numba

from twin.kernels.cache import cache_folder
from twin.kernels.sources import source_digest


def stock_kernel(function: Callable[..., Any], **options: Any) -> Any:
    """numba's own cache heeds only a function's own file, so each state of the sources gets a folder of its own."""
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder() / f"stock-{source_digest(function.__module__)}")
    try:
        return numba.njit(function, nogil=True, cache=True, **options)
    except RuntimeError:  # there is no folder that it can write
        return numba.njit(function, nogil=True, **options)
    finally:
        numba.config.CACHE_DIR = usual
