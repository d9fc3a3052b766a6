"""How a flat output is read as steps of several variables."""

from typing import NamedTuple

from torch import Tensor

MOST_VARIABLES = 8  # of a table; each one needs a network of its own


class Layout(NamedTuple):
    """Flat outputs as steps of so many `variables`, which are interleaved or come in `blocks`.

    Any `covariates`, which are numbers of variables, come first in each arranged step.
    """

    variables: int = 1
    blocks: bool = False
    covariates: tuple[int, ...] = ()

    def arrange(self, flat: Tensor) -> Tensor:
        """From (n, k) to (n, steps, variables)."""
        if self.blocks:
            steps = flat.reshape(len(flat), self.variables, -1).mT
        else:
            steps = flat.reshape(len(flat), -1, self.variables)
        return steps[..., self._order] if self.covariates else steps

    def flatten(self, arranged: Tensor) -> Tensor:
        """From (n, steps, variables) back to (n, k)."""
        if self.covariates:
            arranged = arranged[..., [self._order.index(j) for j in range(self.variables)]]
        return (arranged.mT if self.blocks else arranged).flatten(1)

    def with_covariates(self, outputs: Tensor) -> "Layout":
        """This layout, whose covariates vary from step to step, but not among `outputs` (n, k)."""
        y = self._replace(covariates=()).arrange(outputs)
        shared = (y == y[0]).all(0).all(0) & (y[0] != y[0, 0]).any(0)
        return self._replace(covariates=tuple(shared.nonzero()[:, 0].tolist()))

    @property
    def _order(self) -> list[int]:
        return [*self.covariates, *(j for j in range(self.variables) if j not in self.covariates)]
