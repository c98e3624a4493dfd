"""Notices two BMSs that publish on the same topics: the values then leap to and fro as no one battery's can."""

from collections.abc import Iterable

from packtwin.bridges.readings import Quantity, Reading

CAUSE = (
    "two BMSs seem to publish on the same topics, as the values leap between two batteries'. They cannot be told "
    'apart. Give each BMS\'s sensors names of their own, such as "bms0 current" and "bms1 current", and then choose '
    "one with --device."
)
_LEAST_LEAP = {Quantity.BMS_SOC: 0.015, Quantity.VOLTAGE: 0.2}  # more than a whole point, and a share of the voltage


class Namesakes:
    """Counts the leaps, each back towards where the one before it came from."""

    def __init__(self) -> None:
        self._last: dict[Quantity, float] = {}
        self._leaps: dict[Quantity, list[tuple[float, float]]] = {quantity: [] for quantity in _LEAST_LEAP}

    def take(self, now_s: float, readings: Iterable[Reading]) -> None:
        """Note one message. A BMS that is starting reads 0, which is no leap."""
        for quantity, values, *_ in readings:
            if quantity in _LEAST_LEAP and values and (value := values[0]) > 0:
                change, self._last[quantity] = value - self._last.get(quantity, value), value
                if abs(change) > _LEAST_LEAP[quantity] * (value if quantity is Quantity.VOLTAGE else 1.0):
                    leaps = self._leaps[quantity]
                    leaps[:] = [*(leaps[-9:] if leaps and leaps[-1][1] * change < 0 else []), (now_s, change)]

    def leaps_since(self, since_s: float) -> int:
        """The longest run of them, up to ten."""
        return max(sum(time_s >= since_s for time_s, _ in leaps) for leaps in self._leaps.values())
