"""Open-circuit voltages of cells that nobody has built, from published electrodes in random mixes and balances.

The electrodes are those of `electrodes.csv` in the folder PACKTWIN_DATA: a potential against the share of lithium.
"""

import os
from pathlib import Path

import numpy as np

from twin.arrays import Floats

SOC = np.linspace(0, 1, 201)
_CATHODES = {"nmc532": 4.0, "nmc811": 3.0, "nca": 2.0, "lmo": 2.0, "lco": 1.5, "nco": 1.0}  # by how common they are
_PURITY = 0.1  # the concentration of the Dirichlet distribution for each of those: most cathodes are one material
_TOP_V = (4.1, 4.15, 4.2, 4.2, 4.2, 4.2)
_LEAST_TOP_ANODE = {"lfp": 0.62, "nmc": 0.72}  # the share of the anode that is filled. LFP cells have much to spare
_LOST = 0.2  # of the lithium
_FINE = np.linspace(0, 1, 4001)


def electrodes() -> np.ndarray:
    """The table, with a field for each material."""
    folder = Path(os.environ.get("PACKTWIN_DATA", Path(__file__).resolve().parents[2] / "shared/data"))
    return np.genfromtxt(folder / "electrodes.csv", delimiter=",", names=True)


def _mixed(table: np.ndarray, shares: dict[str, float]) -> Floats:
    """The potential at `_FINE`. Materials in one electrode share a potential, and their lithium adds up."""
    volts = np.linspace(4.5, 0.0, 45_001)
    lithium = np.zeros(len(volts))
    for name, share in shares.items():
        falling = np.minimum.accumulate(table[name]) - 1e-5 * table["lithiated"]
        lithium += share * np.interp(-volts, -falling, table["lithiated"])
    inside = (lithium > 1e-9) & (lithium < lithium[-1] - 1e-9)
    return np.interp(_FINE, lithium[inside], volts[inside])


def draw(table: np.ndarray, family: str, random: np.random.Generator) -> tuple[Floats, Floats, float]:
    """One cell's curve at `SOC` when new, the same once it has lost lithium, and the share of capacity that it kept.

    A curve runs from the voltage at which its owner stops to that of its charger.
    """
    graphites = [name for name in table.dtype.names or () if name.startswith("graphite")]
    silicon = random.uniform(0.02, 0.15) if family == "nmc" and random.random() < 0.3 else 0.0
    shares = dict(zip(graphites, (1 - silicon) * random.dirichlet(np.full(len(graphites), 0.5)), strict=True))
    anode = _mixed(table, shares | {"silicon": silicon})
    if family == "nmc":
        mix = random.dirichlet(_PURITY * np.array([*_CATHODES.values()]))
        cathode = _mixed(table, dict(zip(_CATHODES, mix, strict=True)))
        empty_v, full_v = random.uniform(2.8, 3.1), random.choice(_TOP_V)
    else:  # the published potential is that of a discharge, and lies below the middle
        cathode = _mixed(table, {"lfp": 1.0}) + random.normal(0.024, 0.005)
        empty_v, full_v = random.uniform(2.5, 2.8), random.uniform(3.48, 3.56)
    top_anode, bottom_cathode = random.uniform(_LEAST_TOP_ANODE[family], 0.92), random.uniform(0.88, 1.0)
    top_cathode = _FINE[np.argmax(cathode - np.interp(top_anode, _FINE, anode) <= full_v)]
    ratio = (bottom_cathode - top_cathode) / top_anode  # of the anode's capacity to the cathode's

    def curve(lithium: float) -> tuple[Floats, float]:
        in_anode = _FINE * min(lithium / ratio, 1.0)
        volts = np.interp(lithium - ratio * in_anode, _FINE, cathode) - np.interp(in_anode, _FINE, anode)
        empty, full = np.interp((empty_v, full_v), np.maximum.accumulate(volts) + 1e-9 * _FINE, in_anode)
        return np.interp(empty + (full - empty) * SOC, in_anode, np.maximum.accumulate(volts)), full - empty

    (new_v, new), (aged_v, aged) = curve(bottom_cathode), curve(bottom_cathode - _LOST * ratio * top_anode)
    return new_v, aged_v, aged / new
