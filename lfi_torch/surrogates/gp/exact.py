"""Exact Gaussian process regression, with an independent GP for each output.

    y = f(x) + ε,    f ~ GP(0, stationary kernel + linear kernel + constant),    ε ~ N(0, σ²)

The hyperparameters are at their posterior mode (type-II MAP; Rasmussen and Williams 2006,
doi:10.7551/mitpress/3206.001.0001, chapters 2 and 5). The kernel and its fit are in `regression`.
"""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from lfi_torch.surrogates.descent import Descent
from lfi_torch.surrogates.gaussian import GaussianSurrogate
from lfi_torch.surrogates.gp.marginal import MarginalLikelihoodDescent
from lfi_torch.surrogates.gp.regression import Regression
from lfi_torch.surrogates.transforms import Transform

_MOST_FOR_HYPERPARAMETERS = 600  # enough to determine them, and each evaluation is cubic


class ExactGP(GaussianSurrogate):
    """A Gaussian process with an ARD kernel, a linear trend, and priors on its hyperparameters.

    Args:
        transform: see `Surrogate`.
        smooth: use the RBF kernel. The default, Matérn 5/2, copes better with kinks.

    Examples:
        >>> x = torch.linspace(0, 3, 20)[:, None]
        >>> gp = lfi.surrogates.ExactGP().fit(x, x.sin())
        >>> round(gp.posterior(torch.tensor([[1.0]])).mean.item(), 2)  # sin(1)
        0.84
        >>> gp.sample(x, 100).shape
        torch.Size([100, 20, 1])
    """

    descends = True

    def __init__(
        self, *, transform: Callable[[], Transform] | None = None, smooth: bool = False
    ) -> None:
        super().__init__(transform=transform)
        self.smooth = smooth

    @property
    def noise_variance(self) -> Tensor:
        """σ² (k,), in the units of `posterior`."""
        return self.regression.noise * self.y_scaling.scale.square()

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        """The posterior covariance (..., k, n, m) of f at `a` (..., n, d) and `b` (..., m, d)."""
        covariance = self.regression.covariance(self.x_scaling(a), self.x_scaling(b))
        return covariance * self.y_scaling.scale.square()[:, None, None]

    def mixture(self) -> tuple[Regression, Tensor]:
        """The standardised GPs that predictions average over, and log weights (members, k)."""
        return self.regression, torch.zeros_like(self.train_y[:1])

    def _build(self, x: Tensor, y: Tensor, generator: Generator) -> None:
        self.regression = Regression(y.shape[1], x.shape[1], x, smooth=self.smooth)

    def _train(self, x: Tensor, y: Tensor, generator: Generator, thorough: bool) -> None:
        if thorough:
            x, y = _subset(x, y, generator)
            self._optimise(x, y.T, generator)

    def _descent(self, x: Tensor, y: Tensor, generator: Generator) -> Descent:
        regression = self.regression
        starts = [regression.hyperparameters]
        starts += [regression.short_start.expand_as(starts[0])] if self._untrained else []
        x, y = _subset(x, y, generator)
        return MarginalLikelihoodDescent(regression, torch.stack(starts), x, y, generator)

    def _optimise(self, x: Tensor, targets: Tensor, generator: Generator) -> None:
        self.regression.optimise(x, targets, torch.ones_like(targets), restart=self._untrained)

    @property
    def _untrained(self) -> bool:
        return bool((self.regression.hyperparameters == self.regression.prior.loc).all())

    def _prepare(self) -> None:
        x, y = self._standardised_data()
        self.regression.condition(x, y.T, torch.ones_like(y.T))

    def _moments(self, x: Tensor, observation_noise: bool = True) -> tuple[Tensor, Tensor]:
        mean, variance = self.regression.predict(x.reshape(-1, x.shape[-1]))
        mean, variance = (part.T.reshape(*x.shape[:-1], -1) for part in (mean, variance))
        return mean, variance + self.regression.noise if observation_noise else variance


def _subset(x: Tensor, y: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    """A random subset of the rows, for fitting the hyperparameters. Predictions use every row."""
    rows = torch.randperm(len(x), generator=generator)[:_MOST_FOR_HYPERPARAMETERS].to(x.device)
    return x[rows], y[rows]
