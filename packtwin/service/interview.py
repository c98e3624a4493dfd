"""From a logger that was heard, and the flags that were given, to a `[[battery]]` table. The rest is asked."""

import re
import sys
from collections.abc import Callable, Collection
from typing import Any, TypeVar

from packtwin.bridges.recognition import Found
from packtwin.bridges.settings import BatteryKeys
from packtwin.service.proposal import Proposal, propose
from packtwin.terminal import say
from twin.errors import PacktwinError
from twin.models.model import MAX_SERIES
from twin.models.model_file import FAMILIES

_Value = TypeVar("_Value")
_CLEAR_CURRENT_A = 1.0  # the owner can tell whether so much is flowing in or out


def ask(question: str, flag: str, parse: Callable[[str], _Value], proposal: str | None = None) -> _Value:
    """Ask until `parse` takes the answer. If nobody is there, take the proposal, or else name the flag that answers."""
    while True:
        print(f"{question}{f' [{proposal}]' if proposal else ''}: ", end="", file=sys.stderr, flush=True)
        line = sys.stdin.readline() if sys.stdin else ""
        if not line:
            say(f"{proposal}, which is a guess. If it is wrong, mend it in the file." if proposal else "")
            if proposal is None:
                raise PacktwinError(f"{flag} is needed, and there is nobody to ask.")
        try:
            return parse(line.strip() or proposal or "")
        except ValueError as error:
            say(str(error))


def battery_table(logger: Found, given: dict[str, Any], taken_ids: Collection[str]) -> dict[str, Any]:
    """`given` has the keys that flags have settled."""
    table = logger.settings | given
    if table.get("bridge") == "homeassistant" and not table.get("entities"):
        table["entities"] = _choose_entities(logger.candidates)
    if "id" not in table:
        table["id"] = _unused_id(str(table.get("device") or table.get("prefix") or "battery"), taken_ids)
    if not logger.sign_is_sure and "invert_current" not in given and abs(logger.current_a or 0.0) >= _CLEAR_CURRENT_A:
        direction = "charging" if (logger.current_a or 0.0) > 0.0 else "discharging"
        if not ask(f"Is it {direction} now", "--invert-current", _yes_or_no, "yes"):
            table["invert_current"] = not table.get("invert_current", False)

    def proposal() -> Proposal:
        model = table.get("model")
        return propose(
            logger.voltage_v, logger.cell_voltages_v, model and FAMILIES.get(model.lower(), model), table.get("series")
        )

    if "model" not in table:
        family, is_sure = proposal()[:2]
        question = "Its cells: lfp, nmc (any cell of about 4.2 V) or other"
        table["model"] = family if is_sure else ask(question, "--model", _family, family)
    if table["model"].lower() in FAMILIES:
        series, is_sure = proposal()[2:]
        table["series"] = series if is_sure else ask("Cells in series", "--series", _count, str(series or "") or None)
        table.setdefault("capacity_ah", logger.capacity_ah)
        table["capacity_ah"] = table["capacity_ah"] or ask("Its rated capacity, in Ah", "--capacity-ah", _size)
    if table["model"].lower() == "other":
        for key, state in (("full_v", "full"), ("empty_v", "empty")):
            table[key] = table.get(key) or ask(f"Its voltage when {state}", f"--{state}-v", _size)
    return {key: table[key] for key in BatteryKeys.model_fields if key in table}


def _choose_entities(candidates: dict[str, list[str]]) -> dict[str, str]:
    chosen = {}
    for quantity in ("voltage", "current" if candidates.get("current") or not candidates.get("power") else "power"):
        names = candidates.get(quantity, [])
        for name in names:
            say(f"  {name}")
        proposal = names[0] if len(names) == 1 else None
        chosen[quantity] = ask(f"The sensor of the battery's {quantity}", f"--entity {quantity}=ID", _name, proposal)
    return chosen


def _unused_id(hint: str, taken: Collection[str]) -> str:
    stem = re.sub(r"[^\w-]+", "-", hint.rstrip("/").rpartition("/")[2])[:60].strip("-") or "battery"
    return next(name for name in (stem, *(f"{stem}-{n}" for n in range(2, len(taken) + 3))) if name not in taken)


def _yes_or_no(answer: str) -> bool:
    if answer.lower() not in ("y", "yes", "n", "no"):
        raise ValueError("Answer yes or no.")
    return answer.lower().startswith("y")


def _family(answer: str) -> str:
    if answer.lower() not in FAMILIES:
        raise ValueError("Answer lfp, nmc or other.")
    return FAMILIES[answer.lower()]


def _name(answer: str) -> str:
    if not answer:
        raise ValueError("Give its name.")
    return answer


def _count(answer: str) -> int:
    if not (
        answer.lower().removesuffix("s").isdecimal()
        and 1 <= (count := int(answer.lower().removesuffix("s"))) <= MAX_SERIES
    ):
        raise ValueError(f"Give a whole number from 1 to {MAX_SERIES:,}.")
    return count


def _size(answer: str) -> float:
    number = re.fullmatch(r"(\d+(?:\.\d+|,\d\d?)?) ?(?:ah|v)?", answer.lower())
    if not number or not (size := float(number[1].replace(",", "."))):
        raise ValueError("Give a number above zero, such as 280 or 53.5.")
    return size
