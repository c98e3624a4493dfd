"""Batteries as owners use them, from a cell model that shares no equation or table with packtwin's."""

import math
from dataclasses import dataclass, replace

import numpy as np

from packtwin import Log

DAY_S, STEP_S, RATED_AH = 86_400, 60, 100.0
_SOC = [0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.62, 0.7, 0.85, 0.97, 0.99, 1.0]
CURVES = {
    "lfp": [2.6, 2.9, 3.08, 3.19, 3.24, 3.285, 3.292, 3.297, 3.325, 3.333, 3.338, 3.37, 3.5],
    "nmc": [2.9, 3.2, 3.38, 3.46, 3.55, 3.62, 3.68, 3.79, 3.87, 4.02, 4.15, 4.175, 4.19],
}


@dataclass(frozen=True)
class Cell:
    family: str
    health: float = 1.0
    ohm_ah: float = 0.14
    offset_c: float = 0.0
    fade_a_day: float = 0.0

    def ocv_v(self, soc):
        return np.interp(soc, _SOC, CURVES[self.family])


def run(cell, soc, routine, seed=0):
    """A log of steps `(c_rate, until)`. The end is `("soc", x)`, `("s", seconds)`, or `("v", volts)` with a taper."""
    noise, rows, time_s, slow, sign = np.random.default_rng(seed), [], 0.0, 0.0, 0.0
    hysteresis_v = 0.012 if cell.family == "lfp" else 0.002

    def after(c_rate):
        health = cell.health - cell.fade_a_day * time_s / DAY_S
        moved, new_slow = c_rate * STEP_S / 3600 / health, c_rate + (slow - c_rate) * math.exp(-STEP_S / 500)
        new_sign = sign + (np.sign(c_rate) - sign) * (1 - math.exp(-30 * abs(moved)))
        volts = cell.ocv_v(soc + moved) + hysteresis_v * new_sign + cell.ohm_ah * (0.6 * c_rate + 0.4 * new_slow)
        return volts + 10 * max(soc + moved - 1, 0), soc + moved, new_slow, new_sign

    for asked, (kind, limit) in routine:
        began_s = time_s
        while True:
            c_rate = asked * (noise.uniform(0.3, 1.7) if asked < 0 else 1.0)
            if kind == "v" and after(c_rate)[0] > limit:
                low = 0.0
                for _ in range(12):
                    middle = (low + c_rate) / 2
                    low, c_rate = (low, middle) if after(middle)[0] > limit else (middle, c_rate)
            volts, soc, slow, sign = after(c_rate)
            time_s += STEP_S
            rows.append((time_s, c_rate, volts, min(max(soc, 0.0), 1.0)))
            ended = {"soc": (soc - limit) * asked >= 0, "s": time_s - began_s >= limit, "v": c_rate < 0.01}
            if ended[kind]:
                break
    time_s, c_rate, volts, truth = np.array(rows).T
    read = c_rate + cell.offset_c + noise.normal(0, 0.0003, len(rows))
    volts = volts + noise.normal(0, 0.0005, len(rows))
    return Log(time_s, RATED_AH * read, volts, np.full(len(rows), 22.0), soc_ref=truth)


def full_charge(cell):
    return [(0.3, ("v", 3.5 if cell.family == "lfp" else 4.19)), (0.0, ("s", 1800))]


def cycles(cell, count, down_to):
    return [(-0.2, ("soc", down_to)), (0.0, ("s", 3600)), *full_charge(cell)] * count


def later(log, seconds):
    return replace(log, time_s=log.time_s + seconds)


def joined(*logs):
    names = ("time_s", "current_a", "voltage_v", "temperature_c", "soc_ref")
    return Log(**{name: np.concatenate([getattr(log, name) for log in logs]) for name in names})


def error(log, found):
    return np.abs(found.soc - log.soc_ref)


def held(log, found):
    return np.mean((found.soc_low - 0.0025 <= log.soc_ref) & (log.soc_ref <= found.soc_high + 0.0025))
