"""Score the models of `packtwin fit --bpx` and `--pybamm` on runs of PyBaMM that the fit has not seen.

    python -m scripts.try_parameter_sets Chen2020 cell.bpx.json

For each cell it prints the voltage's RMS error on each run, and how long a fast charge takes. It then estimates the
SoC of "real" cells, whose parameters differ from the fitted ones, and prints how often the interval holds. The
constants of packtwin/electrochemistry and of the isothermal fit were chosen by these figures.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import packtwin
from estimator import scoring
from estimator.evaluation.cases import outcomes
from packtwin.electrochemistry.bpx_file import read_bpx
from packtwin.electrochemistry.cycler import Cycler
from packtwin.electrochemistry.fit import fit_parameters
from packtwin.electrochemistry.library import quiet
from packtwin.electrochemistry.named_sets import named_set
from packtwin.electrochemistry.parameter_set import ELECTRODES, ParameterSet
from packtwin.electrochemistry.recording import FullCell, Recording, full_cell
from twin.logs.log import Log
from twin.models.model import Model

EXACT = {"initial_soc": 1, "capacity_spread": 0, "resistance_spread": 0, "soc_spread": 0, "model_error": 0}
REAL_CELLS = 6


def drive(test: Recording, scale: float = 1.0) -> None:
    """A wandering current of up to 2.7 C, with regeneration, until the cut-off."""
    random, load = np.random.default_rng(99), 0.0
    while True:
        load = 0.6 * load + random.normal(0, 0.6)
        c_rate = scale * float(np.clip(load - 0.55, -2.7, 1.2))
        if test.current(c_rate, int(random.integers(3, 30))) and c_rate < 0:
            return


def discharge(test: Recording, c_rate: float) -> None:
    test.current(-c_rate)


def charge(test: Recording, c_rate: float) -> None:
    """CC-CV from empty. Only the charge is scored."""
    test.current(-0.3)
    test.rest(3600)
    test.current(c_rate)
    test.hold(0.05, 7200)


RUNS: dict[str, tuple[float, Callable[[Recording], None]]] = {
    "drive 25 °C": (25, drive),
    "drive 0 °C": (0, partial(drive, scale=0.6)),
    "drive 40 °C": (40, drive),
    "discharge 1 C": (25, partial(discharge, c_rate=1)),
    "discharge 2 C": (25, partial(discharge, c_rate=2)),
    "charge 1 C": (25, partial(charge, c_rate=1)),
    "charge 2 C": (25, partial(charge, c_rate=2)),
    "charge 3 C 32 °C": (32, partial(charge, c_rate=3)),
}


def recorded(full: FullCell, name: str) -> Log:
    temperature_c, run = RUNS[name]
    test = Recording(full, temperature_c, period_s=2.0)
    run(test)
    return test.log(name)


def rms_mv(model: Model, log: Log) -> float:
    scenario = {"preset": "cell", "battery": EXACT | {"switching": False}, "sensors": {"ideal": True}}
    simulated = packtwin.simulate_current(
        log.time_s, log.current_a, scenario, model=model, temperature_c=log.temperature_c, protected=False
    )
    weights = log.dt_s * (log.current_a > 0 if log.name.startswith("charge") else 1)
    return 1000 * float(np.sqrt(np.average((simulated.log.voltage_v - log.voltage_v) ** 2, weights=weights)))


def minutes_to_90_percent(model: Model, log: Log, c_rate: float) -> tuple[float, float]:
    """Of a CC-CV charge: PyBaMM's in this log, and the simulator's under its own BMS."""
    log = log[int(np.argmax(log.current_a > 0)) - 1 :]
    assert log.soc_ref is not None
    battery = EXACT | {"initial_soc": max(float(log.soc_ref[0]), 0.0)}
    scenario = {"preset": "cell", "battery": battery, "sensors": {"ideal": True}}
    simulated = packtwin.simulate_current(
        log.time_s, c_rate * model.capacity_ah, scenario, model=model, temperature_c=log.temperature_c
    ).log
    first, second = ((np.interp(0.9, run.soc_ref, run.time_s) - run.time_s[0]) / 60 for run in (log, simulated))
    return first, second


def real_cell(cell: ParameterSet, random: np.random.Generator) -> ParameterSet:
    """One with some 3 % more or less area and lithium, 40 % in its kinetics and diffusion, and worse contacts."""
    values = cell.values.copy()

    def scale(name: str, log_sd: float, log_mean: float = 0.0) -> None:
        value, factor = values[name], float(np.exp(random.normal(log_mean, log_sd)))

        def scaled(*inputs: Any) -> Any:
            return factor * value(*inputs)

        values[name] = scaled if callable(value) else factor * value

    scale("Electrode width [m]", 0.03)
    for material in cell.materials("Negative"):
        scale(f"{material}Initial concentration in negative electrode [mol.m-3]", 0.03, -0.02)
    for electrode in ELECTRODES:
        for material in cell.materials(electrode):
            scale(f"{material}{electrode} electrode exchange-current density [A.m-2]", 0.4)
            scale(f"{material}{electrode} particle diffusivity [m2.s-1]", 0.4)
    values["Contact resistance [Ohm]"] = random.uniform(0, 0.02) / cell.nominal_ah
    return replace(cell, values=values)


def interval(model: Model, logs: list[Log]) -> str:
    results = outcomes(logs, model, filters=["rbpf"], conditions=["field"])
    found = scoring.overall([result.figures("rbpf") for result in results])
    return f"{found.mae:.1f} points off, inside ±{found.half_width:.1f} for {found.coverage:.0f} %"


def main(sources: list[str]) -> None:
    for source in sources:
        is_file = Path(source).is_file()
        model = fit_parameters(bpx=source) if is_file else fit_parameters(pybamm=source)
        with quiet():
            cell = read_bpx(Path(source)) if is_file else named_set(source)
            full, random = full_cell(Cycler(cell)), np.random.default_rng(0)
            errors = ", ".join(f"{name} {rms_mv(model, recorded(full, name)):.1f}" for name in RUNS)
            minutes = minutes_to_90_percent(model, recorded(full, "charge 2 C"), 2.0)
            real = [recorded(full_cell(Cycler(real_cell(cell, random))), "drive 25 °C") for _ in range(REAL_CELLS)]
        print(f"{source}: mV RMS on {errors}")
        print(f"    at 2 C to 90 %: {minutes[0]:.1f} min in PyBaMM, {minutes[1]:.1f} in the simulator")
        print(f"    on real cells: {interval(model, real)}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
