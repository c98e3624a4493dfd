"""The decorators that compile inner loops with numba and cache the result."""

from twin.kernels.decorators import direct, inline, kernel

__all__ = ["direct", "inline", "kernel"]
