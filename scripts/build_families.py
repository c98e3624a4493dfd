"""Build the families from the bundled models and scripts/published_curves.csv: `python scripts/build_families.py`.

The curves and how far they differ are computed. The other figures below are judgement, and docs/accuracy.md says
on which data they were checked.
"""

from pathlib import Path
from typing import Any

import numpy as np

from estimator.learning.online.tables import smooth_covariance
from twin.arrays import Floats
from twin.models.circuit import CircuitModel, Ends, Errors, Spread, Usage
from twin.models.equations import HYSTERESIS, OCV, RESISTANCE
from twin.models.model_file import BUNDLED, bundled_names, load_model, save_model

SOC = np.linspace(0, 1, 201)
TEMPERATURES_C = np.array([-20.0, -10.0, 0.0, 10.0, 25.0, 45.0])
RESISTANCE_PER_K = 0.032  # the bundled models have 2.2 to 2.5 times as much at 0 °C as at 25
WIRING_OHM_AH = 0.02
MEASURED_SHARE = 0.25  # of LFP's level: the one curve with both its branches counts for more than a published one
TUNED = {
    "lfp_noise_v": 0.007,
    "nmc_noise_v": 0.015,
    "lfp_detail": 0.012,
    "nmc_detail": 0.012,
    "lfp_level_v": 0.007,
    "nmc_level_v": 0.007,
    "gain": 0.12,
    "gain_s": 1800.0,
    "bias_s": 7200.0,
    "resistance": 0.85,
    "slow_resistance": 1.0,
    "shift_length": 0.35,
    "c_rate_sd": 0.4,
}
"""The figures that scripts/tune.py searches for."""
WIDEST_SHIFT = {
    "lfp": 0.045,
    "nmc": 0.09,
}  # where a curve is flat a millivolt is several points, which the level covers
HEALTH, LFP_HEALTH = {"health": 0.97, "health_sd": 0.06}, {"health": 0.995, "health_sd": 0.054}  # LFP ages slowly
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


def shifts(curves: list[Floats], ocv_v: Floats, knots: Floats) -> Floats:
    """The root mean square of how far the curves lie to the side of the family's, at each knot."""
    along = [np.interp(np.interp(knots, SOC, curve), ocv_v, SOC) - knots for curve in curves]
    return np.sqrt(np.mean(np.square(along), axis=0))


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
        "usage": Usage(c_rate=-0.05, c_rate_sd=tuned["c_rate_sd"], duration_s=3600.0),
    }


def spread(tuned: dict[str, float], shift_soc: Floats, shift_sd: Floats, level_sd_v: float, **figures: float) -> Spread:
    """A family's spread, from the standard deviations of its curves."""
    level_soc = np.array([0.0, 0.5, 1.0])
    return Spread(
        shift_soc=shift_soc,
        shift_covariance=smooth_covariance(shift_soc, shift_sd, tuned["shift_length"]).round(10),
        level_soc=level_soc,
        level_covariance_v2=smooth_covariance(level_soc, np.full(3, level_sd_v), 1.0).round(10),
        **{name: tuned[name] for name in ("resistance", "slow_resistance")} | HEALTH | figures,
    )


def nmc(tuned: dict[str, float]) -> CircuitModel:
    """Every oxide cell of about 4.2 V."""
    sets = published("nmc")
    curves = [*sets.values(), *(bundled(name)[:, OCV] for name in ("panasonic-18650pf", "bmw-i3-pack"))]
    mean_v = np.mean(curves[:-1], axis=0)  # the car's SoC is its BMS's, which counts only towards the spread
    # One cell's steps and plateaus are not another's, so only the knee is kept sharp.
    ocv_v = mean_v + (smooth(mean_v, 0.05) - mean_v) * np.clip(SOC / 0.25, 0, 1) ** 2
    knots = np.array([0.0, 0.15, 0.35, 0.55, 0.78, 1.0])
    # Published curves end at their limits by construction, and batteries do not.
    shift_sd = np.hypot(shifts(curves, ocv_v, knots), [0.02, 0.02, 0.02, 0.02, 0.025, 0.04]).clip(
        max=WIDEST_SHIFT["nmc"]
    )
    return CircuitModel(
        **common(tuned, lag=1.4, knee_rise=2.0),
        name="nmc",
        family="nmc",
        credit=CREDIT + ", ".join(sets),
        voltage_range_v=(2.7, 4.25),
        ocv_v=ocv_v.round(4)[None],
        hysteresis_v=np.array([[0.015, 0.008, 0.005, 0.004, 0.004]]),
        noise_v=np.full((1, 1), tuned["nmc_noise_v"]),
        spread=spread(tuned, knots, shift_sd, tuned["nmc_level_v"], detail=tuned["nmc_detail"], hysteresis=1.0),
        ends=Ends(taper_v=4.05, full_v=4.17, knee_v=3.2),
    )


def lfp(tuned: dict[str, float]) -> CircuitModel:
    """Iron phosphate against graphite."""
    sets, measured = published("lfp"), bundled("a123-lfp")
    # The published curves are of a discharge, so they lie below the middle by the measured cell's hysteresis.
    curves = [measured[:, OCV], *(curve + measured[:, HYSTERESIS].mean() for curve in sets.values())]
    mean_v = np.median(curves, axis=0)
    mean_v += MEASURED_SHARE * (curves[0] - mean_v)[40:181].mean()
    ocv_v = mean_v + (smooth(mean_v, 0.016) - mean_v) * np.clip(np.minimum(SOC - 0.08, 0.92 - SOC) / 0.12, 0, 1)
    knots = np.array([0.0, 0.1, 0.3, 0.55, 0.8, 1.0])
    shift_sd = np.hypot(shifts(curves, ocv_v, knots), [0.008, 0.015, 0.02, 0.02, 0.02, 0.015]).clip(
        max=WIDEST_SHIFT["lfp"]
    )
    return CircuitModel(
        **common(tuned, lag=0.4, knee_rise=1.0, resistance=1.2),
        name="lfp",
        family="lfp",
        credit=CREDIT + ", ".join(sets),
        voltage_range_v=(2.5, 3.65),
        ocv_v=np.maximum.accumulate(ocv_v).round(4)[None],
        hysteresis_v=smooth(measured[:, HYSTERESIS], 0.1)[None, ::10].round(4),
        noise_v=np.full((1, 1), tuned["lfp_noise_v"]),
        spread=spread(
            tuned, knots, shift_sd, tuned["lfp_level_v"], detail=tuned["lfp_detail"], hysteresis=0.3, **LFP_HEALTH
        ),
        ends=Ends(taper_v=3.37, full_v=3.41, knee_v=3.19),
    )


def other(tuned: dict[str, float]) -> CircuitModel:
    """A straight line that may be far off anywhere, for a cell of 3 to 4 V. `twin.models.voltage_ends` rescales it."""
    knots = np.linspace(0, 1, 6)
    # It may lose charge as it takes it, or hold less at a higher current, and the circuit has neither.
    errors = common(tuned, 1.0, 1.0)["errors"].changed(interval_scale=1.8)
    return CircuitModel(
        **common(tuned, lag=1.0, knee_rise=1.0)
        | {"needs": ("capacity_ah", "series", "full_v", "empty_v"), "errors": errors},
        name="other",
        family="other",
        credit="Its resistances are those of the bundled models, whose files credit their data.",
        voltage_range_v=(3.0, 4.0),
        ocv_v=np.array([[3.1, 3.95]]),
        hysteresis_v=np.full((1, 1), 0.01),
        noise_v=np.full((1, 1), 0.03),
        spread=spread(
            tuned,
            knots,
            np.array([0.15, 0.25, 0.25, 0.25, 0.25, 0.15]),
            0.02,
            detail=0.06,
            hysteresis=2.0,
            resistance=1.0,
        ),
        ends=Ends(taper_v=3.99, full_v=4.1, knee_v=3.08),
    )


if __name__ == "__main__":
    for family in (lfp(TUNED), nmc(TUNED), other(TUNED)):
        save_model(family, BUNDLED / "families" / f"{family.name}.json")
