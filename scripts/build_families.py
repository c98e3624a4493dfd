"""Build the families from published curves and from drawn cells: `python -m scripts.build_families`.

The curves and how far they differ are computed, and `TUNED` is fitted. The other figures below are judgement, and
docs/accuracy.md says on which data they were checked.

A family is a circuit model with a `spread`. The battery's curve is taken to be `ocv(soc + shift(soc)) + level(soc)`,
and the spread has the covariances of the shift and the level at their knots.

`lfp` and `nmc` each come from a bundled model, five published curves,
and 300 cells that are drawn from published electrodes in random mixes and balances. `nmc` has a second, rare shape for
cells that are rich in manganese spinel. The steps of `lfp` are moved down by 4.5 points, as real cells fill more of
their anode than the drawn ones. `other` is a straight line. The curves and electrodes are from PyBaMM's parameter sets,
among them Ai2020, Chen2020, Ecker2015, Mohtat2020, NCA_Kim2011 and Prada2013, and from About:Energy's fit of an LFP
18650 cell. Lead-acid's curve follows measurements by Sulzer, Chapman, Please, Howey and Monroe, and by V. Mehra.
"""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from estimator.learning.labelling.tables import smooth_covariance
from scripts import drawn_cells
from twin.arrays import Floats
from twin.models.circuit import CircuitModel, Ends, Errors, RareShape, Spread, Usage
from twin.models.equations import HYSTERESIS, OCV, RESISTANCE
from twin.models.model_file import BUNDLED, bundled_names, load_model, save_model

SOC = np.linspace(0, 1, 201)
TEMPERATURES_C = np.array([-20.0, -10.0, 0.0, 10.0, 25.0, 45.0])
RESISTANCE_PER_K = 0.032  # the bundled models have 2.2 to 2.5 times as much at 0 °C as at 25
WIRING_OHM_AH = 0.02
TUNED = {
    "lfp_noise_v": 0.0055,
    "nmc_noise_v": 0.0073,
    "lfp_detail": 0.0047,
    "nmc_detail": 0.0086,
    "lfp_level_v": 0.004,
    "nmc_level_v": 0.0068,
    "lfp_lag": 0.52,
    "nmc_lag": 0.49,
    "lfp_resistance": 1.1,
    "nmc_resistance": 1.1,
    "lfp_width": 0.52,
    "nmc_width": 1.1,
    "lfp_hysteresis": 0.5,
    "nmc_hysteresis": 0.66,
    "lfp_hysteresis_rate": 17.0,
    "lfp_anode": 0.045,
    "lfp_anode_sd": 0.025,
    "knot_shift": 0.009,
    "top_shift": 0.029,
    "stretch": 0.027,
    "own_shift": 0.011,
    "gain": 0.076,
    "gain_s": 2200.0,
    "bias_s": 5800.0,
    "resistance": 0.63,
    "slow_resistance": 0.78,
    "health": 0.97,
    "health_sd": 0.035,
    "rare_chance": 0.22,
    "rare_reach": 1.1,
    "rare_spread": 1.5,
}
"""The figures that scripts/tune.py searches for."""
DRAWN, MEASURED_WEIGHT = 300, 12  # so many cells are drawn, and a published or measured one counts as so many of them
AGED = 80  # of the drawn cells
KNOTS = {
    "lfp": (np.array([0, 0.04, 0.1, 0.2, 0.34, 0.5, 0.62, 0.74, 0.86, 0.96, 1]), np.array([0, 0.2, 0.45, 0.7, 0.9, 1])),
    "nmc": (np.array([0, 0.04, 0.1, 0.2, 0.32, 0.44, 0.56, 0.68, 0.8, 0.9, 1]), np.array([0, 0.5, 1])),
}
"""Of the shift, and of the level."""
FULLER_ANODE = np.array([0, 0.15, 0.35, 0.6, 0.85, 1, 1, 1, 0.5, 0, 0])
"""At the knots of `lfp`, how graphite's steps move down the SoC in a cell that fills more of its anode."""
LEAD_ACID_CURVE = [0, 0.04, 0.15, 0.4, 0.8, 0.97, 1], [1.86, 1.925, 1.985, 2.05, 2.14, 2.18, 2.28]
RARE_SHIFT = 0.08  # an oxide cell whose curve lies further than this to the left is rich in manganese spinel
CREDIT = (
    "Built from the bundled models, whose files credit their data, and from the open-circuit voltages in "
    "PyBaMM's parameter sets (Sulzer et al. 2021, doi:10.5334/jors.309): "
)


def bundled(name: str) -> Floats:
    """A bundled model's tables, [SoC, quantity], near 25 °C."""
    model = load_model(name)
    assert isinstance(model, CircuitModel)
    return model.circuit.tables[np.abs(model.temperatures_c - 25).argmin()]


def published(family: str) -> dict[str, Floats]:
    """A family's published curves, by the name of the parameter set."""
    path = Path(__file__).with_name("published_curves.csv")
    names, table = path.read_text().partition("\n")[0].split(","), np.loadtxt(path, delimiter=",", skiprows=1)
    return {name[4:]: curve for name, curve in zip(names, table.T, strict=True) if name.startswith(family)}


def smooth(values: Floats, width: float) -> Floats:
    """A local straight-line fit along the SoC, which keeps the ends where they are."""
    fits = (np.polyfit(SOC - soc, values, 1, w=np.exp(-0.25 * ((SOC - soc) / width) ** 2)) for soc in SOC)
    return np.array([fit[1] for fit in fits])


def register(curve: Floats, ocv_v: Floats, family: str) -> Floats:
    """The shifts, and then the levels, that best turn the family's curve into this one."""
    shift_soc, level_soc = KNOTS[family]
    reach = np.r_[-0.5, SOC, 1.5]
    beyond_v = np.r_[ocv_v[0] - 100 * (ocv_v[1] - ocv_v[0]), ocv_v, ocv_v[-1] + 100 * (ocv_v[-1] - ocv_v[-2])]
    allowed_v = np.hypot(0.003, 0.004 * np.gradient(curve, SOC)) * np.sqrt(10)  # ten points share one error
    # Where a curve is flat, either would do, so both are kept small and smooth.
    scales = np.r_[np.full(len(shift_soc), 0.3), np.full(len(level_soc), 0.012 if family == "lfp" else 0.002)]
    if family == "lfp":  # its steep rise is what marks full
        scales[len(shift_soc) - 2 : len(shift_soc)] = 0.004, 0.002

    def misfit(knots: Floats) -> Floats:
        shift, level_v = np.split(knots, [len(shift_soc)])
        found_v = np.interp(SOC + np.interp(SOC, shift_soc, shift), reach, beyond_v) + np.interp(
            SOC, level_soc, level_v
        )
        return np.r_[(found_v - curve) / allowed_v, knots / scales, np.diff(shift) / 0.08, np.diff(level_v) / 0.004]

    return least_squares(misfit, np.zeros(len(scales)), x_scale=scales).x


@functools.cache
def shapes(family: str) -> tuple[Floats, Floats, Floats, Floats]:
    """The family's curve, each cell's knots, whether each is of the usual kind, and what ageing does to the shift."""
    random, table = np.random.default_rng(0), drawn_cells.electrodes()
    measured = list(published(family).values())
    if family == "lfp":  # the published curves are of a discharge, so they lie below the middle
        a123 = bundled("a123-lfp")
        measured = [a123[:, OCV], *(curve + a123[:, HYSTERESIS].mean() for curve in measured)]
    else:
        measured.append(bundled("panasonic-18650pf")[:, OCV])
    drawn = [drawn_cells.draw(table, family, random) for _ in range(DRAWN)]
    curves = np.array([*measured, *(new_v for new_v, _, _ in drawn)])
    cells = np.r_[np.repeat(np.arange(len(measured)), MEASURED_WEIGHT), len(measured) + np.arange(DRAWN)]
    ocv_v, (shift_soc, level_soc) = np.median(curves[cells], axis=0), KNOTS[family]
    for last in (False, False, False, True):
        knots = np.array([register(curve, ocv_v, family) for curve in curves])[cells]
        usual = knots[:, 3:6].mean(axis=1) < RARE_SHIFT
        if last:
            break
        # The cells are averaged with their steps and knees lined up, so that the family's stay as sharp as theirs.
        shifts, levels_v = np.split(knots[usual] - knots[usual].mean(axis=0), [len(shift_soc)], axis=1)
        places = [np.maximum.accumulate(SOC + np.interp(SOC, shift_soc, shift)) for shift in shifts]
        flat = [
            curve - np.interp(SOC, level_soc, level)
            for curve, level in zip(curves[cells[usual]], levels_v, strict=True)
        ]
        ocv_v = np.mean([_extended(place, curve) for place, curve in zip(places, flat, strict=True)], axis=0)
    ageing = [
        (register(aged_v, ocv_v, family) - new)[: len(shift_soc)] / -np.log(kept)
        for (_, aged_v, kept), new in zip(drawn[:AGED], knots[-DRAWN:], strict=False)
    ]
    return np.maximum.accumulate(ocv_v), knots, usual, np.mean(ageing, axis=0)


def _extended(place: Floats, curve: Floats) -> Floats:
    slopes = (curve[1] - curve[0]) / SOC[1], (curve[-1] - curve[-3]) / SOC[2]
    return np.interp(
        SOC, np.r_[place[0] - 1, place, place[-1] + 1], np.r_[curve[0] - slopes[0], curve, curve[-1] + slopes[1]]
    )


def common(tuned: dict[str, float], lag: float, knee_rise: float, resistance: float = 1.0) -> dict[str, Any]:
    """Resistances depend more on how a cell is built than on its chemistry, so all the bundled cells count."""
    middles = np.mean([bundled(name)[60:161, RESISTANCE:].mean(axis=0) for name in bundled_names()], axis=0)
    middles[0] += WIRING_OHM_AH
    over_soc = resistance * (1 + knee_rise * np.exp(-np.linspace(0, 1, 21) / 0.07))
    over_temperature = np.exp(RESISTANCE_PER_K * (25 - TEMPERATURES_C))
    ohmic, kinetic = np.split(np.einsum("q,t,s->qts", middles, over_temperature, over_soc).round(5), 2)
    return {
        "capacity_ah": 1.0,
        "needs": ("capacity_ah", "series"),
        "step_s": 60.0,
        "temperature_range_c": (-20.0, 55.0),
        "temperatures_c": TEMPERATURES_C,
        "time_constants_s": load_model(bundled_names()[0]).model_dump()["time_constants_s"],
        "resistance_ohm_ah": ohmic,
        "kinetic_v": kinetic,
        "surface_lag_h": np.outer(np.sqrt(over_temperature), lag * np.array([0, 0, 0.02, 0.02, 0.06])).round(4),
        "transition": [[0.99, 0.007, 0.003], [0.2, 0.78, 0.02], [0.2, 0.05, 0.75]],
        "regime_resistance": np.ones(3),
        "regime_noise": np.array([1.0, 2.0, 4.5]),
        "errors": Errors(bias=1.0, bias_s=tuned["bias_s"], gain=tuned["gain"], gain_s=tuned["gain_s"]),
        "usage": Usage(c_rate=-0.05, c_rate_sd=0.4, duration_s=3600.0),
    }


def spread(
    tuned: dict[str, float], knots: tuple[Floats, Floats], shift: Floats, level_v2: Floats, **figures: float
) -> Spread:
    """A family's spread, from the covariances at its knots."""
    return Spread(
        shift_soc=knots[0],
        shift_covariance=shift.round(10),
        level_soc=knots[1],
        level_covariance_v2=level_v2.round(12),
        **{name: tuned[name] for name in ("resistance", "slow_resistance", "health", "health_sd")} | figures,
    )


def lithium(tuned: dict[str, float], family: str, **fields: Any) -> CircuitModel:
    """A family whose curves are those of `shapes`."""
    (ocv_v, knots, usual, ageing), (shift_soc, level_soc) = shapes(family), KNOTS[family]
    shifts, levels_v = np.split(knots, [len(shift_soc)], axis=1)
    # Real cells differ in more ways than drawn ones, and so do voltmeters.
    own = smooth_covariance(shift_soc, tuned["own_shift"] * (0.4 + 2 * np.sqrt(shift_soc * (1 - shift_soc))), 0.15)
    # What each knot has of its own bounds what a curve's fine shape can ever say of the capacity.
    alone = np.r_[0.0, np.full(len(shift_soc) - 3, tuned["knot_shift"]), tuned["top_shift"], 0.0]
    # And no shape can tell a cell from one that holds a little more, all of it near empty.
    stretch = tuned["stretch"] * (1 - shift_soc) * np.minimum(shift_soc / 0.15, 1)
    own += np.diag(alone**2) + np.outer(stretch, stretch)
    level_v2 = np.cov(levels_v.T) + smooth_covariance(
        level_soc, np.full(len(level_soc), tuned[f"{family}_level_v"]), 1.0
    )
    if family == "lfp":
        own += tuned["lfp_anode_sd"] ** 2 * np.outer(FULLER_ANODE, FULLER_ANODE)
        ocv_v = np.interp(SOC + tuned["lfp_anode"] * np.interp(SOC, shift_soc, FULLER_ANODE), SOC, ocv_v)
    figures = {"detail": tuned[f"{family}_detail"], "hysteresis": tuned[f"{family}_hysteresis"]}
    if family == "nmc":
        rare_shift = (tuned["rare_reach"] * shifts[~usual].mean(axis=0)).round(4)
        covariance = (tuned["rare_spread"] ** 2 * np.cov(shifts[~usual].T) + own).round(10)
        fields["rare_shape"] = RareShape(chance=tuned["rare_chance"], shift=rare_shift, shift_covariance=covariance)
    return CircuitModel(
        **fields,
        ageing_shift=ageing.round(3),
        name=family,
        family=family,
        credit=CREDIT + ", ".join(published(family)) + ", and mixes of their electrodes",
        ocv_v=ocv_v.round(4)[None],
        noise_v=np.full((1, 1), tuned[f"{family}_noise_v"]),
        spread=spread(tuned, KNOTS[family], np.cov(shifts[usual].T) + own, level_v2, **figures),
    )


def nmc(tuned: dict[str, float]) -> CircuitModel:
    """Every oxide cell of about 4.2 V."""
    return lithium(
        tuned,
        "nmc",
        **common(tuned, lag=tuned["nmc_lag"], knee_rise=2.0, resistance=tuned["nmc_resistance"]),
        voltage_range_v=(2.7, 4.25),
        hysteresis_v=(tuned["nmc_width"] * np.array([[0.015, 0.008, 0.005, 0.004, 0.004]])).round(4),
        ends=Ends(taper_v=4.05, full_v=4.17, knee_v=3.2),
    )


def lfp(tuned: dict[str, float]) -> CircuitModel:
    """Iron phosphate against graphite."""
    return lithium(
        tuned,
        "lfp",
        **common(tuned, lag=tuned["lfp_lag"], knee_rise=1.0, resistance=tuned["lfp_resistance"]),
        voltage_range_v=(2.5, 3.65),
        hysteresis_v=(tuned["lfp_width"] * smooth(bundled("a123-lfp")[:, HYSTERESIS], 0.1)[None, ::10]).round(4),
        hysteresis_rate=tuned["lfp_hysteresis_rate"],
        ends=Ends(taper_v=3.37, full_v=3.41, knee_v=3.19),
    )


def other(tuned: dict[str, float]) -> CircuitModel:
    """A straight line that may be far off anywhere, for a cell of 3 to 4 V. `twin.models.voltage_ends` rescales it."""
    knots = np.linspace(0, 1, 11), np.linspace(0, 1, 3)
    shift = smooth_covariance(knots[0], 0.1 + 0.3 * np.sqrt(knots[0] * (1 - knots[0])), 0.3)
    return CircuitModel(
        **common(tuned, lag=1.0, knee_rise=1.0) | {"needs": ("capacity_ah", "series", "full_v", "empty_v")},
        name="other",
        family="other",
        credit="Its resistances are those of the bundled models, whose files credit their data.",
        voltage_range_v=(3.0, 4.0),
        ocv_v=np.array([[3.1, 3.95]]),
        hysteresis_v=np.full((1, 1), 0.01),
        noise_v=np.full((1, 1), 0.03),
        spread=spread(
            tuned, knots, shift, smooth_covariance(knots[1], np.full(3, 0.02), 1.0), detail=0.04, hysteresis=2.0
        ),
        ends=Ends(taper_v=3.99, full_v=4.1, knee_v=3.08),
    )


def lead_acid(tuned: dict[str, float]) -> CircuitModel:
    """What `other` becomes for cells of 2 V. The acid diffuses so slowly that both ends come early under current."""
    knots = np.array([0, 0.1, 0.3, 0.55, 0.8, 1]), np.linspace(0, 1, 3)
    shift = smooth_covariance(knots[0], np.array([0.03, 0.06, 0.06, 0.06, 0.05, 0.01]), 0.4)
    level_v2 = smooth_covariance(knots[1], np.full(3, 0.02), 1.0)
    ocv_v = np.interp(SOC, *LEAD_ACID_CURVE)
    fields = common(tuned, lag=4.0, knee_rise=1.0, resistance=3.0)
    # Near full much of a charge goes into gas, which the circuit has neither the voltage for nor the count.
    errors = fields["errors"].changed(interval_scale=1.5)
    return CircuitModel(
        **fields | {"needs": ("capacity_ah", "series"), "errors": errors},
        name="lead-acid",
        family="other",
        credit="Its curve was drawn after the measurements of Sulzer, Chapman, Please, Howey and Monroe "
        "(arXiv:1902.01771) and of V. Mehra (MIT).",
        voltage_range_v=(1.75, 2.4),
        ocv_v=ocv_v.round(4)[None],
        hysteresis_v=np.full((1, 1), 0.025),
        noise_v=np.interp(SOC[::20], [0, 0.6, 0.9], [0.02, 0.02, 0.12]).round(4)[None],
        spread=spread(tuned, knots, shift, level_v2, detail=0.015, hysteresis=0.5),
        ends=Ends(taper_v=2.22, full_v=2.45, knee_v=1.85),
    )


if __name__ == "__main__":
    for build in (lfp, nmc, other, lead_acid):
        family = build(TUNED)
        save_model(family, BUNDLED / "families" / f"{family.name}.json")
