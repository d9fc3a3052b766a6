"""An exact GP's hyperparameters by Adam on the marginal likelihood, for a Trainer to step.

The loss is `Regression.loss` for each point: minus the log marginal likelihood and the log prior
(Rasmussen and Williams 2006, doi:10.7551/mitpress/3206.001.0001, section 5.4). `ExactGP.fit`
minimises the same function from the same starts with BFGS, which needs fewer evaluations.
"""

import torch
from torch import Generator, Tensor, nn

from lfi_torch.surrogates.descent import AnnealedDescent
from lfi_torch.surrogates.gp.regression import Regression

RATE = 0.2  # the hyperparameters are logarithms, and start a few units from their optimum
MOST_STEPS = 1000  # a bound for fits that never stall
WINDOW = 10  # steps; the loss has no noise, so this need only span the momentum of Adam
_TOLERANCE = 0.05  # nats in all, over a window: far less than the hyperparameters' uncertainty


class MarginalLikelihoodDescent(AnnealedDescent):
    """Steps each of `starts` (starts, k, 2d + 2). `regression` always holds the best so far.

    The loss is not a sum over rows, so processes do not share it: each computes the whole.
    """

    lowest: Tensor  # (k,)

    def __init__(
        self, regression: Regression, starts: Tensor, x: Tensor, y: Tensor, generator: Generator
    ) -> None:
        super().__init__(x, y, generator, MOST_STEPS, _TOLERANCE / len(x), WINDOW)
        self.regression = regression
        self.table = nn.Parameter(starts.clone())
        self.register_buffer("lowest", torch.full_like(y[0], torch.inf))

    def optimiser(self) -> torch.optim.Optimizer:
        """Adam on the log hyperparameters of every start."""
        return self.adam([self.table], RATE)

    def loss(self) -> Tensor:
        """The mean over the starts and the points, summed over the outputs."""
        table = self.table.flatten(0, 1)
        targets = self.y.T.repeat(len(self.table), 1)
        before = table.detach().clone()
        values, gradient = self.regression.losses(before, self.x, targets, torch.ones_like(targets))
        self._pending = before.view_as(self.table), values.view(len(self.table), -1)
        # The gradient is in closed form. This hands it to autograd, and adds nothing to the value.
        total = values.sum() + (gradient * (table - before)).sum()
        return total / (len(self.table) * len(self.x))

    def before_step(self, optimiser: torch.optim.Optimizer) -> None:
        """Anneal the step size."""
        optimiser.param_groups[0]["lr"] = RATE * self.annealing

    def after_step(self) -> None:
        """Keep each output's best hyperparameters so far, and record the loss."""
        tables, values = self._pending
        least, start = values.min(0)
        best = tables[start, torch.arange(len(start), device=start.device)]
        better = least < self.lowest
        self.regression.hyperparameters = best.where(
            better[:, None], self.regression.hyperparameters
        )
        self.lowest = least.where(better, self.lowest)
        self.record(values.mean(0).sum() / len(self.x))
