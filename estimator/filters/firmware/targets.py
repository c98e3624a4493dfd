"""The processors whose costs have been counted. This imports nothing heavy, as `export --help` reads it."""

from typing import NamedTuple


class Target(NamedTuple):
    """A core, with the clock and the budget that are assumed unless others are given."""

    meaning: str
    clock_mhz: float
    budget_s: float


TARGETS = {
    "cortex-m4f": Target("A Cortex-M4 with floating point, as in an STM32L452 or F303.", 80.0, 0.002),
    "cortex-m0": Target("A Cortex-M0 or M0+, without floating point, as in an STM32F072 or G0B1.", 48.0, 0.02),
    "cortex-r5f": Target("The big-endian Cortex-R5F of foxBMS 2.", 300.0, 0.001),
}
DEFAULT_TARGET = "cortex-m4f"
CYCLES_PER_INSTRUCTION = 2.0
"""An assumption, which allows for loads, branches, divisions and slow flash. An emulator counts no cycles."""
