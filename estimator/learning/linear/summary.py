"""What the report says of a linear model and of its posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from estimator.learning.convergence import effective_draws, r_hat
from estimator.learning.linear.guess import Guess
from twin.arrays import Floats
from twin.models.linear import Regime
from twin.models.regimes import stationary

_MIXED_R_HAT = 1.05
_ENOUGH_DRAWS = 100


def regime_rows(guess: Guess) -> list[dict[str, Any]]:
    """A row for each regime, with its long-run share of the time."""
    shares = stationary(guess.transition)
    return [
        {"regime": number, "share": float(shares[number]), **Regime(*row)._asdict()}
        for number, row in enumerate(guess.table.tolist())
    ]


def posterior_report(chains: Sequence[Sequence[Guess]]) -> dict[str, Any]:
    """Each parameter's mean and central 90 %, and whether the chains have mixed."""
    tables = np.array([[draw.table for draw in chain] for chain in chains])
    transitions = np.array([[draw.transition for draw in chain] for chain in chains])
    regimes = range(tables.shape[2])
    rows = [_row(name, k, tables[:, :, k, column]) for column, name in enumerate(Regime._fields) for k in regimes]
    if len(regimes) > 1:
        rows += [_row(f"transition_to_{j}", k, transitions[:, :, k, j]) for j in regimes for k in regimes]
    worst, fewest = max(row["r_hat"] for row in rows), min(row["effective_draws"] for row in rows)
    converged = worst < _MIXED_R_HAT and fewest >= _ENOUGH_DRAWS
    warning = (
        f"The chains have not mixed: R-hat reaches {worst:.2f} (below {_MIXED_R_HAT} is good) and one parameter has "
        f"{fewest} effective draws ({_ENOUGH_DRAWS} are enough). Do not trust such intervals. Raise --iterations."
    )
    return {"converged": converged, "posterior": rows, "notes": [] if converged else [warning]}


def _row(name: str, regime: int, draws: Floats) -> dict[str, Any]:
    low, high = np.quantile(draws, [0.05, 0.95]).tolist()
    interval = {"parameter": name, "regime": regime, "mean": float(draws.mean()), "low": low, "high": high}
    return interval | {"r_hat": round(r_hat(draws), 3), "effective_draws": round(effective_draws(draws))}
