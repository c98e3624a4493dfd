"""How many processor cores there are to use."""

import os
import sys


def usable_cores() -> int:
    """The cores that this process may run on, which `taskset` or a container can make fewer than the machine's."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
