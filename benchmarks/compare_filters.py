"""Score every filter on the Panasonic data, and rewrite the two tables in docs/methods/filters.md.

    PACKTWIN_DATA=/path/to/data python -m benchmarks.compare_filters

Every model is fitted here, on train/ and the slow test. The figures are from test/.
"""

import math
import os
import platform
import re
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from estimator.filters.catalogue import names_for
from estimator.learning.catalogue import fit
from estimator.learning.reference import prepare
from estimator.learning.scaled_ocv import UNSCALED, fit_curve, fit_with_scaled_ocv
from estimator.learning.slow_tests import GRID, Sweep, sweeps
from estimator.learning.two_rc import fit_two_rc
from estimator.pipeline import Pipeline, warm_up
from estimator.scoring import Figures, cases, overall, score
from packtwin.terminal import progress_bar
from twin.errors import PacktwinError
from twin.logs.log import Log
from twin.logs.reading.reader import read_log
from twin.models.model import Model
from twin.progress import Progress

PAGE = Path(__file__).parents[1] / "docs" / "methods" / "filters.md"
CAPACITY_AH = 2.997
PARTICLE_FILTERS = ("bootstrap", "imprecise", "auxiliary")
AS_GOOD = 0.1  # an error within this share of another's counts as no different

DEFAULT, LINEAR, TWO_RC = "default circuit", "linear, 4 regimes", "2-RC"
SCALED, PLAIN = "2-RC, combined+3, noise by EM", "2-RC, combined+3"


class Result(NamedTuple):
    """One filter on one model."""

    known: Figures
    field: Figures
    step_us: float


class Claim(NamedTuple):
    """What a paper found, what was measured here, and whether the two agree."""

    claim: str
    paper: str
    here: str
    holds: bool


def run_cases(model: Model, name: str, logs: Sequence[Log], condition: str) -> tuple[Figures, float]:
    """The figures of one condition, each case with a seed of its own, and the CPU's µs for a sample."""
    warm_up(model, name)
    scores, seconds, steps = [], 0.0, 0
    for seed, case in enumerate(cases(logs, condition, capacity_ah=model.capacity_ah, series=model.series)):
        estimator = Pipeline(model, filter=name, initial_soc=case.initial_soc, seed=seed)
        began = time.thread_time()
        estimates = estimator.feed(case.samples)
        seconds, steps = seconds + time.thread_time() - began, steps + len(case.samples)
        scores.append(score(case, estimates.soc, estimates.soc_low, estimates.soc_high))
    return overall(scores), 1e6 * seconds / steps


def measure(model: Model, name: str, logs: Sequence[Log]) -> Result:
    """A row of the table."""
    (known, _), (field, step_us) = (run_cases(model, name, logs, condition) for condition in ("known", "field"))
    return Result(known, field, step_us)


def least_error_mv(test: Sweep) -> float:
    """What a free table leaves of a slow test, as no one curve and resistance can follow both its legs."""
    design = np.column_stack([*(np.interp(test.soc, GRID, unit) for unit in np.eye(len(GRID))), test.c_rate])
    return 1000 * float(np.std(test.voltage_v - design @ np.linalg.lstsq(design, test.voltage_v)[0]))


def results_table(results: dict[tuple[str, str], Result]) -> list[str]:
    """A row for each model and filter."""
    lines = ["| model | filter | known: error | field: error | held | µs a step |", "|---|---|--:|--:|--:|--:|"]
    for (model, name), (known, field, step_us) in results.items():
        lines.append(
            f"| {model} | `{name}` | {known.mae:.2f} | {field.mae:.2f} | {field.coverage:.0f} % | {step_us:.1f} |"
        )
    return [*lines, "", f"Timed on one core of {_processor()}, with Python {platform.python_version()}."]


def roaldsnes_claims(results: dict[tuple[str, str], Result], two_rc: Model, logs: Sequence[Log]) -> list[Claim]:
    """Measured on the thesis's own model."""
    kalman, particles = results[TWO_RC, "cdkf"].field, [results[TWO_RC, name].field for name in PARTICLE_FILTERS]
    warm = [log for log in logs if Path(log.name).name.startswith("25c")]
    warm_errors = [run_cases(two_rc, name, warm, "cold")[0].mae for name in ("cdkf", *PARTICLE_FILTERS)]
    return [
        Claim(
            "Roaldsnes: the central-difference filter is as good as the particle filters",
            "RMS error 0.88 points, against 0.87, 1.16 and 0.97",
            f"field error {kalman.mae:.2f} points, against {', '.join(f'{other.mae:.2f}' for other in particles)}",
            kalman.mae <= (1 + AS_GOOD) * min(other.mae for other in particles),
        ),
        Claim(
            "Roaldsnes: its bounds hold more often than theirs",
            "95 % bounds held 95 % of the time, against 90, 85 and 88",
            f"90 % bounds held {kalman.coverage:.0f} %, against {', '.join(f'{p.coverage:.0f}' for p in particles)}",
            kalman.coverage > max(other.coverage for other in particles),
        ),
        Claim(
            "Roaldsnes: all four are good to about a point",
            "as above, at 25 °C with laboratory sensors",
            f"{min(warm_errors):.2f} to {max(warm_errors):.2f} points, on the 25 °C drives joined as in the field "
            "condition but with laboratory sensors",
            max(warm_errors) < 1.5,
        ),
    ]


def ahmed_claims(report: dict[str, Any], floor_mv: float, unscaled: Figures, scaled: Figures) -> list[Claim]:
    """From the report of the combined+3 fit, and `ekf` in the field condition."""
    before_mv, after_mv = report["unscaled_ocv_rms_mv"], report["ocv_rms_mv"]
    cut = math.sqrt((before_mv**2 - floor_mv**2) / (after_mv**2 - floor_mv**2))
    return [
        Claim(
            "Ahmed: scaling cuts the error of the combined+3 curve",
            "25.6 mV to 3.3, at ε = 0.175",
            f"{before_mv:.1f} mV to {after_mv:.1f}, at ε = {report['epsilon']:g}",
            after_mv < (1 - AS_GOOD) * before_mv,
        ),
        Claim(
            "Ahmed: the cut is several-fold",
            "7.8 times",
            f"{before_mv / after_mv:.1f} times; {cut:.1f} after allowing for a free table's {floor_mv:.1f} mV",
            cut > 3,
        ),
        Claim(
            "Ahmed: scaling makes the EKF more accurate",
            "on voltages simulated from the fitted curve",
            f"field error {unscaled.mae:.2f} points unscaled, {scaled.mae:.2f} scaled",
            scaled.mae < (1 - AS_GOOD) * unscaled.mae,
        ),
    ]


def claims_table(claims: Sequence[Claim]) -> list[str]:
    """A row for each claim."""
    rows = [f"| {claim} | {paper} | {here} | {'yes' if holds else '**no**'} |" for claim, paper, here, holds in claims]
    return ["| claim | in the paper | here | holds here |", "|---|---|---|---|", *rows]


def rewritten(page: str, name: str, lines: Sequence[str]) -> str:
    """The page with these lines between the two comments that bear this name."""
    between = re.compile(f"(?<=<!-- {name} -->).*(?=<!-- end of {name} -->)", re.DOTALL)
    page, found = between.subn(lambda _: "\n".join(["", "", *lines, "", ""]), page)
    if not found:
        raise PacktwinError(f"{PAGE}: the comments around the {name} table are missing.")
    return page


def compare(folder: Path, progress: Progress) -> tuple[list[str], list[str]]:
    """Fit, score, and return the lines of both tables."""
    train, test, slow = (
        [read_log(path) for path in sorted(folder.glob(f"{p}*.csv"))] for p in ("train/", "test/", "ocv")
    )
    if not (train and test and slow):
        raise PacktwinError(f"{folder}: the Panasonic logs are not there. Set PACKTWIN_DATA to the data's folder.")

    training = prepare(train, slow, capacity_ah=CAPACITY_AH)
    tests, _ = sweeps(training)
    scaled = fit_with_scaled_ocv(training, lambda curve: fit_two_rc(training, ocv=curve), progress=progress)

    def with_default_noise(epsilon: float) -> Model:
        curve, _ = fit_curve(tests, epsilon)
        return fit_two_rc(training, ocv=curve, progress=progress).model.changed(scaled_ocv=curve)

    papers = tuple(name for name in names_for("circuit") if name != "firmware")  # which has a benchmark of its own
    plan = {
        DEFAULT: (fit(train, ocv=slow, capacity_ah=CAPACITY_AH, progress=progress).model, papers),
        LINEAR: (
            fit(train, capacity_ah=CAPACITY_AH, kind="linear", regimes=4, progress=progress).model,
            ("rbpf", "imm"),
        ),
        TWO_RC: (fit_two_rc(training, progress=progress).model, ("ekf", "cdkf", *PARTICLE_FILTERS)),
        PLAIN: (with_default_noise(scaled.report["epsilon"]), ("ekf",)),
        SCALED: (scaled.model, ("ekf",)),
    }
    pairs = [(label, name) for label, (_, names) in plan.items() for name in names]
    results = {}
    for done, (label, name) in enumerate(pairs):
        progress(f"Scoring {name} on {label}", done / len(pairs))
        results[label, name] = measure(plan[label][0], name, test)
    unscaled, _ = run_cases(with_default_noise(UNSCALED), "ekf", test, "field")
    claims = roaldsnes_claims(results, plan[TWO_RC][0], test)
    claims += ahmed_claims(scaled.report, least_error_mv(tests[0]), unscaled, results[PLAIN, "ekf"].field)
    return results_table(results), claims_table(claims)


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", listing.read_text()) if listing.exists() else None
    return named[1] if named else platform.processor() or platform.machine()


def main() -> None:
    """Print the tables and put them in the page."""
    try:
        with progress_bar() as progress:
            results, claims = compare(Path(os.environ.get("PACKTWIN_DATA", "."), "panasonic-18650pf"), progress)
        print("\n".join([*results, "", *claims]))
        page = rewritten(rewritten(PAGE.read_text(encoding="utf-8"), "results", results), "claims", claims)
    except PacktwinError as error:
        sys.exit(str(error))
    PAGE.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
