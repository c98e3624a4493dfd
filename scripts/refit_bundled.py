"""Refit the bundled models from the public data: `python scripts/refit_bundled.py [--thermal] [DATA_FOLDER]`.

The folder, by default $PACKTWIN_DATA, has one folder for each model, with `train/*.csv` and any `ocv*.csv`.
A whole refit changes the models' fingerprints, on which stored checkpoints depend. `--thermal` refits only the thermal
constants, which are no part of a fingerprint.

The data's folder has one for each name, with `train/`, `test/` and any `ocv*.csv`. The A123's temperatures are its
chamber's setting, and the BMW's are whole degrees, so neither gets thermal constants.
"""

import argparse
import os
import sys
from pathlib import Path

import packtwin
from estimator.learning.reference import prepare
from estimator.learning.thermal.fit import fit_thermal
from packtwin.terminal import progress_bar
from twin.models.circuit import CircuitModel
from twin.models.model_file import BUNDLED

BATTERIES = {
    "panasonic-18650pf": (
        2.997,
        1,
        'Phillip Kollmeyer, University of Wisconsin-Madison: "Panasonic 18650PF Li-ion Battery Data", '
        "Mendeley Data wykht8y7tg",
    ),
    "a123-lfp": (
        2.05,
        1,
        "Gregory Plett, University of Colorado Colorado Springs: ESC toolbox, as CSV in batterysim/esctoolbox-python",
    ),
    "bmw-i3-pack": (
        61.7,
        96,
        'Matthias Steinstraeter, Johannes Buberger, Dimitar Trifonov: "Battery and Heating Data in Real Driving '
        'Cycles", doi:10.21227/6jr9-5235',
    ),
}


def refit(data: Path) -> None:
    """Fit each model with the defaults of `packtwin fit`, and print its report."""
    for name, (capacity_ah, series, source) in BATTERIES.items():
        logs, slow_tests = _read(data / name)
        with progress_bar() as progress:
            model, report = packtwin.fit_with_report(
                logs, ocv=slow_tests, capacity_ah=capacity_ah, series=series, progress=progress
            )
        credit = f"Fitted from measurements by {source}"
        packtwin.save_model(model.changed(name=name, credit=credit), BUNDLED / f"{name}.json")
        print(name, report)


def refit_thermal(data: Path) -> None:
    """Fit each model's thermal constants around its circuit as it stands, and print what was found."""
    for name in BATTERIES:
        model = packtwin.load_model(name)
        assert isinstance(model, CircuitModel)
        training = prepare(_read(data / name)[0], capacity_ah=model.capacity_ah, series=model.series)
        refitted, report = fit_thermal(model.changed(thermal=None), training.traces)
        if refitted != model:
            packtwin.save_model(refitted, BUNDLED / f"{name}.json")
        print(name, report)


def _read(folder: Path) -> tuple[list[packtwin.Log], list[packtwin.Log]]:
    logs, slow_tests = (
        [packtwin.read_log(path) for path in sorted(folder.glob(pattern))] for pattern in ("train/*.csv", "ocv*.csv")
    )
    if not logs:
        sys.exit(f"{folder / 'train'} has no logs. Give the data's folder, or set PACKTWIN_DATA.")
    return logs, slow_tests


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, default=os.environ.get("PACKTWIN_DATA", "data"))
    parser.add_argument("--thermal", action="store_true", help="refit only the thermal constants")
    arguments = parser.parse_args()
    (refit_thermal if arguments.thermal else refit)(arguments.data)
