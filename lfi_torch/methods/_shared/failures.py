"""Failure as information. The observation is a success, so

    L(θ) = P(success | θ) p(observed | θ, success).

Surrogates see successes alone and give the second factor. This gives the first.

A few bad runs with no failure near them are taken for glitches, which say nothing about θ.
"""

import torch
from torch import Generator, Tensor

from lfi_torch._utils.state import refit_is_due
from lfi_torch.posterior.smc import LogLikelihood
from lfi_torch.problem.bad_runs import SET_ASIDE
from lfi_torch.problem.prior import Prior
from lfi_torch.problem.simulations import Simulations
from lfi_torch.surrogates.gp.classifier import SuccessClassifier

_MOST_GLITCHES = 3  # more lone bad runs show a chance of failure, which may depend on θ
_MOST_BAD_RUNS = 200  # among which to look for them; beside so many, one more changes little


class Failures:
    """A GP classifier of success, whose kernel is carried from one batch to the next."""

    def __init__(self, prior: Prior, device: str) -> None:
        self.prior, self.device = prior, device
        self._state: dict[str, Tensor] = {}

    def log_success(
        self, done: Simulations, generator: Generator, final: bool = False
    ) -> LogLikelihood | None:
        """log P(success) as a function of scaled points on the device; None if none has failed."""
        if not done.failed.any():
            return None
        x = self.prior.to_scaled(done.theta)
        informative = ~glitches(x, done)
        x, failed = x[informative].to(self.device), done.failed[informative].to(self.device)
        if not failed.any():
            return None
        classifier = SuccessClassifier(self.prior.dimension, x)
        thorough = final or refit_is_due(len(x), int(self._state.get("size", 0)))
        if self._state:
            classifier.regression.hyperparameters = self._state["kernel"].to(x)
        classifier.fit(x, ~failed, generator, thorough)
        if thorough:
            self._state = {
                "kernel": classifier.regression.hyperparameters,
                "size": torch.tensor(len(x)),
            }
        return classifier.log_prob

    def state(self) -> dict[str, Tensor]:
        """The kernel's hyperparameters, and how many simulations they were fitted to."""
        return self._state

    def restore(self, state: dict[str, Tensor]) -> None:
        """Take up a `state`."""
        self._state = state


def glitches(x: Tensor, done: Simulations) -> Tensor:
    """Which of the simulations `done`, at the scaled points `x` (n, d), are lone bad runs."""
    found = torch.zeros_like(done.failed)
    bad = [row for row, error in done.errors.items() if error.startswith(SET_ASIDE)]
    if 0 < len(bad) <= _MOST_BAD_RUNS:
        rows = torch.tensor(bad)
        # The run itself, and a neighbour on each side in each direction.
        count = min(len(x), 1 + 2 * x.shape[1])
        nearest = torch.cdist(x[rows], x).topk(count, largest=False).indices
        lone = rows[done.failed[nearest].sum(1) <= 1]
        found[lone] = len(lone) <= _MOST_GLITCHES
    return found
