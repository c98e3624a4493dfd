"""Published laws of capacity fade, as the tables that `simulator.ageing` reads.

Each says that under steady conditions a cell loses

    a(temperature, SoC) seconds^p  +  b(depth) c(temperature, C-rate) cycles^q

of its capacity. Under changing ones, a^(1/p) and (b c)^(1/q) add up as *damage*, and the powers are taken of the sums.

`nmc` is the law of a 50 Ah NMC pouch cell ("B1") by Paul Gasper and others, doi:10.1016/j.est.2023.109042, with the
constants that NREL's BLAST-Lite gives. `lfp` is that of a 3 Ah Sony cell by Maik Naumann and others, for time and for
cycles (doi:10.1016/j.jpowsour.2019.227666), with the constants that TUM's SimSES gives.

`nmc` was fitted to a 50 Ah pouch cell (B1), and a cycle's cost depends on its depth, C-rate and temperature. `lfp` was
fitted to a 3 Ah Sony cell, and leaves out the temperature there. A new cell ages fastest, though the loss of its first
week and 25 cycles is spread evenly over them. `initial_years` and `initial_cycles` stand for a life at 25 °C and half
charge, with cycles of 80 % at C/2.
"""

import functools
from typing import NamedTuple

import numpy as np

from twin.arrays import Floats

YEAR_S = 365.25 * 86_400

# The tables' axes. Beyond them the laws are held at their edge: the cells were tested at 0 to 60 °C and up to 2 C.
COLDEST_C, HOTTEST_C, FASTEST_C_RATE = -20.0, 80.0, 5.0
_KELVIN = 273.15 + np.linspace(COLDEST_C, HOTTEST_C, 101)[:, np.newaxis]
_SOC = _DEPTH = np.linspace(0.0, 1.0, 201)
_C_RATE = np.linspace(0.0, FASTEST_C_RATE, 501)


class Law(NamedTuple):
    """Tables of damage, and the powers that make fade of it."""

    calendar: Floats  # a second's, by [temperature, SoC]
    calendar_power: float
    half_cycle: Floats  # of one charge or discharge, by its depth
    cycle_stress: Floats  # the factor on that, by [temperature, C-rate]
    cycle_power: float


@functools.lru_cache(maxsize=16)
def law_of(family: str, fade_per_year: float | None, fade_per_cycle: float | None) -> Law:
    """A family's law. A rate that is given replaces that part of it, and holds under all conditions."""
    law = _phosphate() if family == "lfp" else _oxide()
    if fade_per_year is not None:
        law = law._replace(calendar=np.full((2, 2), fade_per_year / YEAR_S), calendar_power=1.0)
    if fade_per_cycle is not None:
        law = law._replace(half_cycle=0.5 * _DEPTH * fade_per_cycle, cycle_stress=np.ones((2, 2)), cycle_power=1.0)
    return law


def _oxide() -> Law:
    p, q = 0.708, 0.467
    warmth, anode = _KELVIN / 308.15, _graphite_v(_SOC) / 0.123
    calendar = (36.2 * np.exp(-4.4 * np.cbrt(anode) / warmth**3)) ** (1 / p) / (1e4 * 86_400)
    cycle = (0.844 * _DEPTH ** (2 * 0.458)) ** (1 / q) / 1e5
    return Law(calendar, p, 0.5 * _DEPTH * cycle, (warmth**3 * np.sqrt(_C_RATE)) ** (0.458 / q), q)


def _graphite_v(soc: Floats) -> Floats:
    """The anode's potential, as the law was fitted against it."""
    x = 0.0085 + soc * (0.78 - 0.0085)
    steps = ((0.044, 0.1958, 0.1088), (0.1978, 1.0571, 0.0854), (0.6875, -0.0117, 0.0529), (0.0175, 0.5692, 0.0875))
    fallen = np.sum([height * np.tanh((x - middle) / width) for height, middle, width in steps], axis=0)
    volts: Floats = 0.6379 + 0.5416 * np.exp(-305.5309 * x) - fallen
    return volts


def _phosphate() -> Law:
    by_temperature = 1.2571e-5 * np.exp(-17_126 / 8.3145 * (1 / _KELVIN - 1 / 298.15))
    calendar = (by_temperature * (2.8575 * (_SOC - 0.5) ** 3 + 0.60225)) ** 2
    cycle = (4.0253 * (_DEPTH - 0.6) ** 3 + 1.0923) ** 2
    stress = np.tile((0.01 * (0.063 * _C_RATE + 0.0971)) ** 2, (2, 1))
    return Law(calendar, 0.5, 0.5 * _DEPTH * cycle, stress, 0.5)
