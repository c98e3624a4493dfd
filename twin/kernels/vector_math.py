"""exp and log as plain arithmetic, so that loops over particles vectorise. A call into libm would stop that.

So would an inner loop, as the compiler is told not to unroll any, and so the series are written out. Both are accurate
to a few parts in 10¹⁴.
"""

import math

import numpy as np

from twin.kernels import inline

_LN_2 = math.log(2.0)
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = tuple(1.0 / math.factorial(power) for power in range(12))
_ATANH_SERIES = tuple(1.0 / power for power in range(1, 19, 2))


@inline
def exp(x: float) -> float:
    """e to the power x, with x held to ±700."""
    x = min(max(x, -700.0), 700.0)
    twos = np.floor(x * (1.0 / _LN_2) + 0.5)
    rest = x - twos * _LN_2
    c = _EXP_SERIES
    series = c[6] + rest * (c[7] + rest * (c[8] + rest * (c[9] + rest * (c[10] + rest * c[11]))))
    series = c[0] + rest * (c[1] + rest * (c[2] + rest * (c[3] + rest * (c[4] + rest * (c[5] + rest * series)))))
    return float(series * np.int64((np.int64(twos) + 1023) << 52).view(np.float64))


@inline
def log(x: float) -> float:
    """The natural logarithm of a positive, finite x."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (twos << 52)).view(np.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    c, square = _ATANH_SERIES, ratio * ratio
    series = c[4] + square * (c[5] + square * (c[6] + square * (c[7] + square * c[8])))
    series = c[0] + square * (c[1] + square * (c[2] + square * (c[3] + square * series)))
    return float(2.0 * ratio * series + twos * _LN_2)
