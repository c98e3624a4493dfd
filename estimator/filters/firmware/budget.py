"""From a processor and the time that a call may take, to the number of particles and the jobs in one call.

costs.json holds what `python -m benchmarks.firmware costs` counted under QEMU: for each target and variant, on a usual
model and on the largest, with the fewest particles and with the most. All else lies on straight lines between those.
"""

import functools
import json
import math
from importlib.resources import files
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from estimator.filters.firmware.parameters import FEWEST_PARTICLES, MOST_PARTICLES, variant_of
from estimator.filters.firmware.targets import CYCLES_PER_INSTRUCTION, TARGETS
from twin.errors import PacktwinError
from twin.models.circuit import CircuitModel
from twin.models.model import Model

MOST_STATE_BYTES = 4000
"""Unless more particles are asked for."""
MOST_CALLS = 8
"""Over which one correction may be spread."""
MARGIN = 1.1
"""On the worst counts, as another drive may find a longer path."""
ALL_JOBS = 2 * MOST_PARTICLES
"""More than any correction has."""
_OTHER_JOBS = 3  # of a correction, beside one for each particle


class Plan(NamedTuple):
    """What a budget buys, and what that costs. Bytes of code are without the model's tables."""

    target: str
    clock_mhz: float
    budget_s: float
    particles: int
    jobs_per_call: int
    calls_per_correction: int
    worst_instructions: int
    mean_instructions: int
    state_bytes: int
    stack_bytes: int
    code_bytes: int


def seconds_of(instructions: float, clock_mhz: float) -> float:
    """The time that so many instructions are taken to need."""
    return instructions * CYCLES_PER_INSTRUCTION / (clock_mhz * 1e6)


def size_of(model: Model) -> int:
    """What the cost of a model grows with: its RC branches, or its regimes."""
    return len(model.time_constants_s) if isinstance(model, CircuitModel) else model.regimes


def plan(
    model: Model,
    target: str,
    budget_s: float | None = None,
    clock_mhz: float | None = None,
    particles: int | None = None,
) -> Plan:
    """The most particles that fit, unless their number is given. Raises PacktwinError if none do."""
    if not isinstance(target, str) or target not in TARGETS:
        raise PacktwinError(f"there is no target {target!r}. The targets are {', '.join(TARGETS)}.")
    budget_s = _positive("budget", TARGETS[target].budget_s if budget_s is None else budget_s)
    clock_mhz = _positive("clock", TARGETS[target].clock_mhz if clock_mhz is None else clock_mhz)
    if particles is not None and not (
        isinstance(particles, Integral) and FEWEST_PARTICLES <= particles <= MOST_PARTICLES
    ):
        raise PacktwinError(
            f"particles is {particles!r}, and must be a whole number from {FEWEST_PARTICLES} to {MOST_PARTICLES}."
        )
    counted = _counted()[target][variant_of(model)]

    def cost(name: str, count: int) -> float:
        ends = [np.interp(size_of(model), counted["sizes"], by_size) for by_size in counted[name]]
        return float(np.interp(count, (FEWEST_PARTICLES, MOST_PARTICLES), ends))

    def worst(count: int, jobs: int) -> int:
        spread = cost("no_job", count) + jobs * cost("one_job", count)
        return math.ceil(MARGIN * min(spread, cost("all_jobs", count)))

    for count in [int(particles)] if particles else range(MOST_PARTICLES, FEWEST_PARTICLES - 1, -1):
        state_bytes, fewest_jobs = round(cost("state_bytes", count)), math.ceil((count + _OTHER_JOBS) / MOST_CALLS)
        fitting = [n for n in range(fewest_jobs, ALL_JOBS + 1) if seconds_of(worst(count, n), clock_mhz) <= budget_s]
        if fitting and (particles or state_bytes <= MOST_STATE_BYTES):
            jobs = fitting[-1]
            calls = math.ceil((count + _OTHER_JOBS) / jobs)
            mean = cost("mean_count", count) + cost("mean_correction", count) / max(model.step_s, calls)
            work = count, jobs, calls, worst(count, jobs), round(mean)
            memory = state_bytes, int(np.max(counted["stack_bytes"])), int(np.max(counted["code_bytes"]))
            return Plan(target, clock_mhz, budget_s, *work, *memory)
    least = worst(count, fewest_jobs)
    raise PacktwinError(
        f"a budget of {1e3 * budget_s:g} ms cannot be met on a {target} at {clock_mhz:g} MHz. With {count} particles, "
        f"the worst call takes {least:,} instructions, or {math.ceil(1e5 * seconds_of(least, clock_mhz)) / 100:g} ms. "
        "Allow that much, or give a faster clock."
    )


def _positive(name: str, value: float) -> float:
    if isinstance(value, bool) or not (isinstance(value, Real) and 1e-12 < value < 1e12):
        raise PacktwinError(f"the {name} is {value!r}, and must be a positive number.")
    return float(value)


@functools.cache
def _counted() -> dict[str, Any]:
    counted: dict[str, Any] = json.loads(files(__package__).joinpath("costs.json").read_text())
    return counted
