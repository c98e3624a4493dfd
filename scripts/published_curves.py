"""Write scripts/published_curves.csv, the open-circuit voltages that the families are built from.

It needs PyBaMM, which packtwin does not: `pip install pybamm`, then `python scripts/published_curves.py`.
"""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
import pybamm

SOC = np.linspace(0, 1, 201)
# One set for each different cell with a graphite anode, read between the set's own voltage limits.
OXIDES = ("Ai2020", "Chen2020", "Ecker2015", "Mohtat2020", "NCA_Kim2011")
PHOSPHATE_RANGE_V = (2.5, 3.55)
# Iron phosphate is flat, so a cell's curve is its graphite's, over the share of it that the cell uses.
GRAPHITES = {"Ai2020": 0.72, "Ecker2015": 0.8, "Mohtat2020": 0.76}

Potential = Callable[[np.ndarray], np.ndarray]


def potential(parameters: pybamm.ParameterValues, electrode: str) -> Potential:
    """An electrode's potential against its share of lithium."""
    shares = np.linspace(1e-5, 1 - 1e-5, 20_001)
    symbol = pybamm.FunctionParameter(f"{electrode} electrode OCP [V]", {"sto": pybamm.Vector(shares)})
    volts = parameters.process_symbol(symbol).evaluate().ravel()
    return lambda share: np.interp(share, shares, volts)


def holds(parameters: pybamm.ParameterValues, electrode: str, when: str) -> float:
    """The lithium in an electrode, per area."""
    volume = parameters[f"{electrode} electrode active material volume fraction"]
    volume *= parameters[f"{electrode} electrode thickness [m]"]
    return volume * parameters[f"{when} concentration in {electrode.lower()} electrode [mol.m-3]"]


def between(volts: np.ndarray, range_v: tuple[float, float]) -> np.ndarray:
    """A curve over evenly spaced charge, cut to a range of voltage."""
    volts, charge = np.maximum.accumulate(volts), np.linspace(0, 1, len(volts))
    empty, full = np.interp(range_v, volts + 1e-9 * charge, charge)
    return np.interp(empty + SOC * (full - empty), charge, volts)


def cell(name: str, range_v: tuple[float, float] | None = None) -> np.ndarray:
    """The curve of one of PyBaMM's parameter sets, with its own balance of the electrodes."""
    parameters = pybamm.ParameterValues(name)
    range_v = range_v or (parameters["Lower voltage cut-off [V]"], parameters["Upper voltage cut-off [V]"])
    negative, positive = (holds(parameters, electrode, "Maximum") for electrode in ("Negative", "Positive"))
    lithium = sum(holds(parameters, electrode, "Initial") for electrode in ("Negative", "Positive"))
    in_negative = np.linspace(max(lithium - positive, 0), min(lithium, negative), 20_001)
    volts = potential(parameters, "Positive")((lithium - in_negative) / positive)
    return between(volts - potential(parameters, "Negative")(in_negative / negative), range_v)


def phosphate_against(name: str, used: float) -> np.ndarray:
    """The positive electrode of Prada2013 against another set's graphite."""
    charge = np.linspace(0, 1, 20_001)
    volts = potential(pybamm.ParameterValues("Prada2013"), "Positive")(0.8 * (1 - charge))
    return between(volts - potential(pybamm.ParameterValues(name), "Negative")(used * charge), PHOSPHATE_RANGE_V)


def about_energy_18650() -> np.ndarray:
    """A 2 Ah LFP cell, from the electrode fits that About:Energy Limited published in December 2022."""
    x, y = np.linspace(0.0016261, 0.82258, 20_001), np.linspace(0.95038, 0.0875, 20_001)
    steps = (
        (1209.56356, 67.2033948, -0.0244746396),
        (0.0452430314, -14.7542326, 0.162746053),
        (20.18558, -24.6666302, 1.12986136),
        (0.0201708039, -11.9900231, 0.54977344),
        (49.9616805, -61.1370883, -0.00469382558),
    )
    graphite = 52.9210878 * np.exp(-172.699386 * x) - 1179.63399
    graphite += sum(height * np.tanh(rate * (x - centre)) for height, rate, centre in steps)
    phosphate = 3.41285712 - 0.0149721852 * y + 3.54866018e14 * np.exp(-395.729493 * y)
    phosphate -= 1.45998465 * np.exp(-110.108622 * (1 - y))
    return between(phosphate - graphite, PHOSPHATE_RANGE_V)


if __name__ == "__main__":
    curves = {f"nmc/{name}": cell(name) for name in OXIDES}
    curves |= {"lfp/Prada2013": cell("Prada2013", PHOSPHATE_RANGE_V), "lfp/AboutEnergy2022": about_energy_18650()}
    curves |= {f"lfp/Prada2013+{name}": phosphate_against(name, used) for name, used in GRAPHITES.items()}
    table = np.column_stack([SOC, *curves.values()])
    np.savetxt(Path(__file__).with_suffix(".csv"), table, "%.4f", ",", header=",".join(["soc", *curves]), comments="")
