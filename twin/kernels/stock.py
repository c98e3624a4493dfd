"""Kernels by plain `numba.njit`, for any version of numba. They take several times as long to compile."""

import functools
import shutil
import tempfile
from collections.abc import Callable
from typing import Any

import numba

from twin.kernels.cache import cache_folder
from twin.kernels.sources import source_digest

_ROOM_BYTES = 200_000_000


def stock_kernel(function: Callable[..., Any], **options: Any) -> Any:
    """numba's own cache heeds only a function's own file, so each state of the sources gets a folder of its own."""
    if not _has_room():
        return numba.njit(function, nogil=True, **options)
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder() / f"stock-{source_digest(function.__module__)}")
    try:
        return numba.njit(function, nogil=True, cache=True, **options)
    finally:
        numba.config.CACHE_DIR = usual


@functools.cache
def _has_room() -> bool:
    """numba would end the run if its cache could not be written."""
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache_folder()).close()
        return shutil.disk_usage(cache_folder()).free > _ROOM_BYTES
    except OSError:
        return False
