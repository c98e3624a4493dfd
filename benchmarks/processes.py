"""The processor time and the peak memory of a whole Python process, start-up included."""

import subprocess
import sys
from typing import NamedTuple

# A child's peak memory starts from its parent's, so a small process of its own starts it and takes the figures.
_METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.megabytes:.0f} MB"


def process_cost(*arguments: object, repeats: int = 2) -> Cost:
    """The least of several runs of Python with these arguments."""
    command = [sys.executable, "-c", _METER, sys.executable, *map(str, arguments)]
    runs = [subprocess.run(command, check=True, capture_output=True, text=True).stdout for _ in range(repeats)]
    return min(Cost(*map(float, run.split())) for run in runs)
