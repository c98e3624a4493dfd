"""The parameters of a linear model while they are being learned."""

from typing import NamedTuple, Self

from estimator.learning.task import Training
from twin.arrays import Floats, Integers
from twin.models.linear import LinearModel, Regime


class Guess(NamedTuple):
    """A `LinearModel`'s table and chain, without the cost of checking them at every iteration."""

    table: Floats
    transition: Floats
    step_s: float

    @property
    def regimes(self) -> int:
        """The number of regimes."""
        return len(self.table)

    def renumbered(self, order: Integers) -> Self:
        """The same model, with regime `order[k]` now called k."""
        return self._replace(table=self.table[order], transition=self.transition[order][:, order])

    def as_model(self, training: Training) -> LinearModel:
        """The finished model of the battery that `training` came from."""
        columns = dict(zip(Regime._fields, self.table.T, strict=True))
        return LinearModel(**training.common_fields(), **columns, transition=self.transition, step_s=self.step_s)


def guess_of(model: LinearModel) -> Guess:
    """A model's parameters."""
    return Guess(model.table, model.transition, model.step_s)
