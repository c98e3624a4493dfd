"""What a user's controller asks of a pack, from Python or from the bus: the keywords of `Pack.step`, checked.

- A command holds until the next, and `{}` or an empty message gives the routine back. A retained one is obeyed too.
- A current, power or voltage, or an open contactor, pauses the routine, which later goes on where it was. With only
  `balance`, `coolant_c` or some strings switched out, the routine keeps running.
- A command acts from the last sample on, if it arrives before the next is due. So choose a `--speed` that your
  controller keeps up with.
- A bad command is ignored, and the one before it holds. The cause is printed, and sent once as the event `bad_command`.
  A command may have 100 kB.
- In the shipped ACL, only the user `controller` may write commands.
"""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from simulator.orders import CURRENT, POWER, VOLTAGE
from simulator.plan import Plan
from simulator.scenario import COLDEST_C, HOTTEST_C
from twin.arrays import Floats
from twin.bus.messages import decode_map
from twin.errors import PacktwinError
from twin.text.spelling import key_advice

KEYS = ("current_a", "power_w", "voltage_v", "contactor", "balance", "coolant_c")
MAX_BYTES = 100_000


class Command(NamedTuple):
    """What is None is left to the pack, or to its routine."""

    control: int | None = None
    demand: float = 0.0
    connected: bool = True
    strings: Floats | None = None
    balance: Floats | None = None
    coolant_c: float | None = None

    @property
    def takes_over(self) -> bool:
        """Whether it leaves a routine no say in the current."""
        return self.control is not None or not self.connected or (self.strings is not None and not self.strings.any())


def checked(
    plan: Plan,
    current_a: Any = None,
    power_w: Any = None,
    voltage_v: Any = None,
    contactor: Any = None,
    balance: Any = None,
    coolant_c: Any = None,
) -> Command:
    """Raises PacktwinError for a command that this pack cannot obey."""
    if (current_a is not None) + (power_w is not None) + (voltage_v is not None) > 1:
        raise PacktwinError("give only one of current_a, power_w and voltage_v.")
    control, demand, strings = None, 0.0, None
    if current_a is not None:
        control, demand = CURRENT, number("current_a", current_a, -1e9, 1e9)
    elif power_w is not None:
        control, demand = POWER, number("power_w", power_w, -1e12, 1e12)
    elif voltage_v is not None:
        control, demand = VOLTAGE, number("the whole battery's voltage_v", voltage_v, *plan.possible_v)
    if isinstance(contactor, list | tuple | np.ndarray):
        strings, contactor = _switches("contactor", contactor, plan.scenario.battery.strings, "string"), True
        if (strings % 1).any():
            raise PacktwinError("a string's contactor is true or false, and nothing between.")
    elif contactor is not None and not (isinstance(contactor, Real | np.bool_) and contactor in (0, 1)):
        raise PacktwinError(
            f"contactor is {contactor!r:.40}, and must be true, false, or one of those for each string."
        )
    if balance is not None:
        idle = balance is False or (isinstance(balance, list | tuple) and not balance)
        balance = np.zeros(plan.stages) if idle else _switches("balance", balance, plan.stages, "stage in series")
    if coolant_c is not None:
        coolant_c = number("coolant_c", coolant_c, COLDEST_C, HOTTEST_C)
    return Command(control, demand, contactor is None or bool(contactor), strings, balance, coolant_c)


def decoded(plan: Plan, payload: bytes) -> Command:
    """A message on the `command` topic. An empty one, which clears a retained topic, says nothing."""
    fields = decode_map(payload, MAX_BYTES) if payload else {}
    for key in fields:
        if key not in KEYS:
            raise PacktwinError(f"unknown key {str(key)[:40]!r}. {key_advice(str(key)[:40], list(KEYS))}")
    return checked(plan, **fields)


def number(name: str, value: Any, lowest: float, highest: float) -> float:
    """Raises PacktwinError unless the value is a number in this range."""
    is_number = type(value) is float or (isinstance(value, Real) and not isinstance(value, bool))
    if not (is_number and lowest <= value <= highest):
        raise PacktwinError(f"{name} is {value!r:.40}, and must be a number from {lowest:.4g} to {highest:.4g}.")
    return float(value)


def _switches(name: str, value: Any, count: int, what: str) -> Floats:
    try:
        given = np.asarray(value)
    except ValueError:  # lists of unequal lengths
        given = np.array(math.nan)
    kind = given.dtype.kind
    if given.shape != (count,) or not (kind == "b" or (kind in "iuf" and 0 <= given.min() <= given.max() <= 1)):
        raise PacktwinError(f"{name} must be a list of {count}, with true or false for each {what}.")
    return given.astype(float)
