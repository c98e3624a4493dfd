"""Built-in speed cycles, in km/h at each whole second, from and to a standstill."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from twin.arrays import Floats

# The NEDC of UN Regulation 83 as (time in s, speed in km/h), for a manual gearbox: four urban parts, one extra-urban.
# fmt: off
_NEDC_URBAN = (
    (0, 0), (11, 0), (15, 15), (23, 15), (25, 10), (28, 0), (49, 0), (54, 15), (56, 15), (61, 32), (85, 32), (93, 10),
    (96, 0), (117, 0), (122, 15), (124, 15), (133, 35), (135, 35), (143, 50), (155, 50), (163, 35), (178, 35),
    (185, 10), (188, 0), (195, 0),
)
_NEDC_EXTRA_URBAN = (
    (0, 0), (20, 0), (25, 15), (27, 15), (36, 35), (38, 35), (46, 50), (48, 50), (61, 70), (111, 70), (119, 50),
    (188, 50), (201, 70), (251, 70), (286, 100), (316, 100), (336, 120), (346, 120), (362, 80), (370, 50), (380, 0),
    (400, 0),
)
# fmt: on

GENERATED_S = 1800
_WANDER_S = 25
_ACCELERATIONS_M_S2 = (0.6, 1.5)  # from a standstill
_HALF_ACCELERATION_KMH = 120.0
_WANDER_SHARE, _FULL_WANDER_KMH = 0.04, 50.0  # the speed's standard deviation is this share of it, up to this speed


class _Road(NamedTuple):
    """The ranges from which one trip between two stops is drawn."""

    speed_kmh: tuple[float, float]
    cruise_s: tuple[float, float]
    cruises: tuple[int, int]
    stop_s: tuple[float, float]


# Chosen so that mean speeds are near those of the EPA's city and highway schedules, or above for a motorway.
_STREET = _Road((20, 60), (8, 40), (1, 4), (5, 35))
_MOTORWAY = _Road((75, 125), (30, 90), (3, 8), (2, 10))


def nedc() -> Floats:
    """The New European Driving Cycle: 1,180 s and 11 km."""
    parts = [np.array(knots).T for knots in (*[_NEDC_URBAN] * 4, _NEDC_EXTRA_URBAN)]
    return np.concatenate([[0.0], *(np.interp(np.arange(1, time[-1] + 1), time, speed) for time, speed in parts)])


def _generate(random: np.random.Generator, motorway_chance: float) -> Floats:
    """Trips from stop to stop, for at least GENERATED_S, each a few cruises at a speed that wanders."""
    time_s, speed_kmh = [0.0], [0.0]

    def reach(speed: float, hold_s: float) -> None:
        brisk_m_s2 = random.uniform(*_ACCELERATIONS_M_S2) / (1.0 + max(speed, speed_kmh[-1]) / _HALF_ACCELERATION_KMH)
        arrival_s = time_s[-1] + abs(speed - speed_kmh[-1]) / 3.6 / brisk_m_s2
        time_s.extend([arrival_s, arrival_s + hold_s])
        speed_kmh.extend([speed, speed])

    while time_s[-1] < GENERATED_S:
        road = _MOTORWAY if random.random() < motorway_chance else _STREET
        for _ in range(random.integers(*road.cruises)):
            reach(random.uniform(*road.speed_kmh), random.uniform(*road.cruise_s))
        reach(0.0, random.uniform(*road.stop_s))
    speed = np.interp(np.arange(int(time_s[-1]) + 1), time_s, speed_kmh)
    wander = np.convolve(random.standard_normal(len(speed)), np.hanning(_WANDER_S), mode="same")
    wandering: Floats = speed + np.minimum(speed, _FULL_WANDER_KMH) * _WANDER_SHARE * wander / wander.std()
    return wandering


CYCLES: dict[str, Callable[[np.random.Generator], Floats]] = {
    "nedc": lambda random: nedc(),
    "urban": lambda random: _generate(random, 0.0),
    "highway": lambda random: _generate(random, 1.0),
    "mixed": lambda random: _generate(random, 0.3),
}
