"""Refit the bundled models from the public data: `python scripts/refit_bundled.py [DATA_FOLDER]`.

The folder, by default $PACKTWIN_DATA, has one folder for each model, with `train/*.csv` and any `ocv*.csv`.
"""

import os
import sys
from pathlib import Path

import packtwin
from packtwin.terminal import progress_bar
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
        logs, slow_tests = (
            [packtwin.read_log(path) for path in sorted((data / name).glob(pattern))]
            for pattern in ("train/*.csv", "ocv*.csv")
        )
        if not logs:
            sys.exit(f"{data / name / 'train'} has no logs. Give the data's folder, or set PACKTWIN_DATA.")
        with progress_bar() as progress:
            model, report = packtwin.fit_with_report(
                logs, ocv=slow_tests, capacity_ah=capacity_ah, series=series, progress=progress
            )
        credit = f"Fitted from measurements by {source}"
        packtwin.save_model(model.changed(name=name, credit=credit), BUNDLED / f"{name}.json")
        print(name, report)


if __name__ == "__main__":
    refit(Path(sys.argv[1] if len(sys.argv) > 1 else os.environ.get("PACKTWIN_DATA", "data")))
