"""Fitting the circuit's tables, to all the logs and with each group of them left out.

Voltage errors last for minutes, and some for a whole log. So the rows are weighted as a nest of means: over a
minute, over ten, and over the log, each by how much such means scatter. Quick changes then teach the resistances,
and a log whose reference is off by a few points does not bend them.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from estimator.learning.bounded import solve_bounded
from estimator.learning.circuit.tables import Basis
from estimator.learning.regressors import Rows, averaged, joined, predict, rows_of
from estimator.learning.task import Training
from twin.arrays import Floats
from twin.models.circuit import CircuitModel

_FOLDS = 5
_BLOCKS = 20  # into which fewer than three logs are cut, to have something to leave out
_MOST_ROWS = 120_000  # bounds the time of a fit
_POOLS_S = (0.0, 60.0, 600.0, np.inf)

# Found on left-out training logs of the three bundled models together.
_INDEPENDENT_S = 100.0  # rows over this time count as one measurement
_TRUST_IN_SCATTER = 0.4  # the power of the inverse scatter: 1 would be exact, were the circuit exact
_SLOW_TEST_WEIGHT = 0.02  # against a drive: it is long, and often of the cell at another age
_OUTLYING_LOG_FREEDOM = 3.0  # of the Student distribution of a log's mean error
_NEAR_K = 5.0  # a fold covers temperatures this far beyond its own

_SLOW_ROW_S = 60.0  # over which a slow test is averaged
_SHORTEST_ROW_S, _LEAST_SCATTER = 0.01, 1e-4  # floors that keep every weight finite and above zero
_VARIANCE_OVER_MEDIAN_SQUARE = 2.2  # of a normal distribution

System = tuple[Floats, Floats]


@dataclass(frozen=True, eq=False)
class Piece:
    """Rows that are left out together: a log, or a block of one."""

    rows: Rows
    trace: int
    fold: int
    trust: Floats
    """The weight of the differences between rows, and between the means of each pool."""


@dataclass(frozen=True, eq=False)
class Solution:
    """A model from all the pieces, and for each fold one from the others."""

    model: CircuitModel
    without: list[CircuitModel]
    unknowns: Floats


def pieces_of(training: Training, model: CircuitModel) -> list[Piece]:
    """The training logs as rows, averaged over a few seconds where there are very many."""
    seconds = sum(trace.dt_s.sum() for trace in training.traces)
    many = sum(map(len, training.traces)) > _MOST_ROWS
    pieces = []
    for number, trace in enumerate(training.traces):
        rows = rows_of(trace, model.circuit)
        rows = averaged(rows, np.ceil(seconds / _MOST_ROWS)) if many and len(rows) else rows
        blocks = 1 if leaves_out_logs(training) else _BLOCKS
        pieces += [(rows[part], number) for part in np.array_split(np.arange(len(rows)), blocks) if len(part)]
    return [Piece(rows, number, i % _FOLDS, np.ones(len(_POOLS_S))) for i, (rows, number) in enumerate(pieces)]


def leaves_out_logs(training: Training) -> bool:
    """Whether there are enough logs to leave whole ones out."""
    return len(training.traces) >= 3


def comparable(pieces: list[Piece]) -> list[Piece]:
    """The pieces whose temperatures the other folds cover. The rest would be scored on extrapolation."""
    spans = np.array([(piece.rows.temperature_c.min(), piece.rows.temperature_c.max()) for piece in pieces])
    folds = np.array([piece.fold for piece in pieces])
    covered = [
        piece
        for piece, (low, high) in zip(pieces, spans, strict=True)
        if (others := spans[folds != piece.fold]).size
        and others.min() - _NEAR_K <= low <= high <= others.max() + _NEAR_K
    ]
    return covered or pieces


def reweighted(pieces: list[Piece], model: CircuitModel) -> list[Piece]:
    """The pieces with weights from how this model's errors scatter."""
    errors = [predict(piece.rows, model.circuit).residual_v for piece in pieces]
    means = [
        np.concatenate(
            [_pool(piece.rows, model, length_s) @ error for piece, error in zip(pieces, errors, strict=True)]
        )
        for length_s in _POOLS_S
    ]
    squares, counts = np.array([(pooled @ pooled, len(pooled)) for pooled in means] + [(0.0, 0)]).T
    scatter = np.maximum.accumulate(np.maximum(np.diff(squares) / np.minimum(np.diff(counts), -1), _LEAST_SCATTER))
    usual = max(_VARIANCE_OVER_MEDIAN_SQUARE * float(np.median(means[-1] ** 2)), scatter[-2])
    freedom = _OUTLYING_LOG_FREEDOM
    own = (freedom * usual + means[-1] ** 2) / (freedom + 1)
    return [
        replace(piece, trust=np.append(scatter[:-1], max(whole, scatter[-2])) ** -_TRUST_IN_SCATTER)
        for piece, whole in zip(pieces, own, strict=True)
    ]


class Regression:
    """The normal equations of each fold, around a model that gives the rows their noise and surface SoC."""

    def __init__(self, basis: Basis, model: CircuitModel, pieces: list[Piece], training: Training) -> None:
        self._basis, self._model = basis, model
        folds = range(max(piece.fold for piece in pieces) + 1)
        self._folds = [self._system([piece for piece in pieces if piece.fold == fold]) for fold in folds]
        trust = np.full(len(_POOLS_S), _SLOW_TEST_WEIGHT * pieces[0].trust[2])
        slow = [
            Piece(averaged(rows_of(test, model.circuit), _SLOW_ROW_S), -1, -1, trust) for test in training.slow_tests
        ]
        grams, moments = zip(*self._folds, *([self._system(slow)] if slow else []), strict=True)
        self._gram, self._moment = sum(grams[1:], grams[0]), sum(moments[1:], moments[0])

    def solve(self, penalty: Floats, centre: Floats, guess: Floats | None, *, folds: bool = True) -> Solution:
        """Minimise the weighted error plus the penalty on the unknowns' distance from `centre`."""
        gram, moment, bounded = self._gram + penalty, self._moment + penalty @ centre, self._basis.bounded
        unknowns = solve_bounded(gram, moment, bounded, guess)
        others = [solve_bounded(gram - g, moment - m, bounded, unknowns) for g, m in self._folds if folds]
        model, *without = (self._model.changed(**self._basis.fields(found)) for found in (unknowns, *others))
        return Solution(model, without, unknowns)

    def _system(self, pieces: list[Piece]) -> System:
        rows = joined([piece.rows for piece in pieces])
        design = self._basis.design(rows, predict(rows, self._model.circuit).surface_soc)
        gram, moment = np.zeros((self._basis.size, self._basis.size)), np.zeros(self._basis.size)
        changes = np.diff([piece.trust for piece in pieces], prepend=0.0)
        for length_s, change in zip(_POOLS_S, changes.T, strict=True):
            pools = [_pool(piece.rows, self._model, length_s) for piece in pieces]
            pool = sparse.block_diag(pools, format="csr")
            pooled = pool @ design
            weighted = (sparse.diags_array(np.repeat(change, [part.shape[0] for part in pools])) @ pooled).T
            gram += (weighted @ pooled).toarray()
            moment += weighted @ (pool @ rows.voltage_v)
        return self._basis.of_unknowns(gram), self._basis.of_unknowns(moment)


def _pool(rows: Rows, model: CircuitModel, length_s: float) -> Any:
    """The matrix that takes weighted means over blocks of this length, each times the root of its weight."""
    shares = np.clip(rows.seconds, _SHORTEST_ROW_S, _INDEPENDENT_S) / _INDEPENDENT_S
    weights = shares / predict(rows, model.circuit).noise_v ** 2
    places = np.arange(len(rows))
    block = np.unique(np.cumsum(rows.seconds) // length_s, return_inverse=True)[1] if length_s else places
    return sparse.csr_array((weights / np.sqrt(np.bincount(block, weights))[block], (block, places)))
