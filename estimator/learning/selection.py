"""Choosing the number of regimes (Kalawoun 2015, chapter 6).

Every criterion is on the scale of −2 log likelihood, so the lowest wins.

A circuit model tends to get one regime, but its default keeps a rough one for sensor faults that clean logs lack.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from estimator.learning.learner import Learner
from estimator.learning.task import Fitted, Trace, Training
from twin.arrays import Flags, Floats
from twin.progress import Progress

CRITERIA = ("bic", "aic", "slope", "cv", "cv-odd-even")
FEWEST_FOR_SLOPE = 4
"""The slope heuristics need a straight tail of three models or more, after the one that they choose."""

_Fold = Callable[[int, int], Flags]
"""From a log's number and length, the samples that are in the first of two folds."""

# Logs take turns to give their first half, so that each fold sees the whole range of SoC if there are several.
_FOLDS: dict[str, _Fold] = {
    "cv": lambda number, length: (np.arange(length) < length // 2) ^ bool(number % 2),
    "cv-odd-even": lambda number, length: np.arange(length) % 2 == 0,
}


def fit_best(learner: Learner, training: Training, criterion: str, most: int, progress: Progress) -> Fitted:
    """Fit 1 to `most` regimes, and return the final fit of the criterion's choice, with the comparison in its report.

    Cross-validation takes four more fits for each number, so it is done only if it is the criterion.
    """
    folds = _FOLDS if criterion in _FOLDS else {}
    fits, scores = [], {name: np.empty(most) for name in folds}
    for regimes in range(1, most + 1):

        def report(part: int, stage: str, done: float, regimes: int = regimes) -> None:
            share = (regimes - 1 + (part + done) / (1 + len(folds))) / most
            progress(f"Trying {regimes} of {most} regimes", share)

        fits.append(learner.learn(training, regimes, final=False, progress=partial(report, 0)))
        for part, (name, fold) in enumerate(folds.items(), 1):
            scores[name][regimes - 1] = _cross_validate(learner, training, regimes, fold, partial(report, part))

    log_likelihoods = np.array([fit.log_likelihood for fit in fits])
    parameters = np.array([fit.parameters for fit in fits], dtype=float)
    scores = penalised(log_likelihoods, parameters, learner.observations(fits[0].model, training.traces)) | scores
    choices = {name: int(column.argmin()) + 1 for name, column in scores.items()}
    rows: list[dict[str, Any]] = [
        {"regimes": row + 1, "parameters": fit.parameters, "log_likelihood": round(fit.log_likelihood, 1)}
        | {name: round(float(column[row]), 1) for name, column in scores.items()}
        for row, fit in enumerate(fits)
    ]
    fitted = learner.learn(training, choices[criterion], final=True, progress=progress)
    notes = list(fitted.report.get("notes", []))
    if choices[criterion] == most:
        notes.append(
            f"{criterion} chose the most regimes that were tried. Before you raise --max-regimes, see with "
            "`packtwin evaluate` whether more of them help."
        )
    comparison = {"criterion": criterion, "choices": choices, "selection": rows, "notes": notes}
    return replace(fitted, report=fitted.report | comparison)


def penalised(log_likelihoods: Floats, parameters: Floats, observations: int) -> dict[str, Floats]:
    """AIC, BIC and, given enough models of rising size, the slope heuristics."""
    prices = {"aic": 2.0, "bic": math.log(observations)}
    if len(parameters) >= FEWEST_FOR_SLOPE:
        prices["slope"] = 4 * _overfitting_slope(log_likelihoods, parameters)
    return {name: price * parameters - 2 * log_likelihoods for name, price in prices.items()}


def _overfitting_slope(log_likelihoods: Floats, parameters: Floats) -> float:
    """The log likelihood that a needless parameter earns (algorithm 4).

    Each tail of the models gives a Theil-Sen slope and so a choice. The slope returned makes the commonest choice.
    """
    reachable = np.maximum.accumulate(log_likelihoods)  # a larger model can always copy a smaller one
    slopes = []
    for first in range(len(parameters) - 3, -1, -1):
        smaller, larger = np.array(np.triu_indices(len(parameters) - first, 1)) + first
        rises = (reachable[larger] - reachable[smaller]) / np.maximum(parameters[larger] - parameters[smaller], 1)
        slopes.append(float(np.median(rises)))
    choices = [int(np.argmin(2 * slope * parameters - log_likelihoods)) for slope in slopes]
    return slopes[choices.index(Counter(choices).most_common(1)[0][0])]


def _cross_validate(learner: Learner, training: Training, regimes: int, fold: _Fold, progress: Progress) -> float:
    """Learn from each fold, and score the other. A fold hides voltages but keeps every current, and so the SoC."""
    first = [fold(number, len(trace)) for number, trace in enumerate(training.traces)]
    halves = [
        [_only(trace, kept == side) for trace, kept in zip(training.traces, first, strict=True)]
        for side in (True, False)
    ]
    loss = 0.0
    for side in range(2):

        def report(stage: str, done: float, side: int = side) -> None:
            progress(stage, (side + done) / 2)

        fitted = learner.learn(replace(training, traces=halves[side]), regimes, final=False, progress=report)
        loss -= 2 * learner.log_likelihood(fitted.model, halves[1 - side])
    return loss


def _only(trace: Trace, kept: Flags) -> Trace:
    return replace(trace, voltage_v=np.where(kept, trace.voltage_v, np.nan))
