"""Where to simulate next: any acquisition function, given a model of the likelihood."""

from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Generator, Tensor

from lfi_torch._utils.numerics import one_thread
from lfi_torch._utils.randomness import seeded
from lfi_torch.acquisition.builder import RuleBuilder
from lfi_torch.acquisition.moments import QUANTILE
from lfi_torch.acquisition.optimiser import SearchSpace
from lfi_torch.acquisition.tempered import TemperedPosterior
from lfi_torch.likelihoods.measured import MeasuredTerm
from lfi_torch.likelihoods.model import NegativeLogLikelihood
from lfi_torch.likelihoods.product import Product
from lfi_torch.posterior.smc import LogLikelihood
from lfi_torch.problem.noise.gaussian import Normal
from lfi_torch.problem.prior import Prior
from lfi_torch.surrogates.weighted import best_rows

_SPACING = 0.05  # between a round's points, as a share of the best simulations' least spread


class Designer:
    """Chooses rounds with the user's `acquisition`, or by default with `TemperedPosterior`.

    The user's is first tried on made-up simulations, so that one which cannot work with a model
    of the likelihood is refused before any real simulation is spent.
    """

    def __init__(
        self, acquisition: Callable[..., AcquisitionFunction] | None, prior: Prior
    ) -> None:
        self._rules = RuleBuilder(acquisition or TemperedPosterior, NegativeLogLikelihood)
        if acquisition is None:
            return
        example = _example(prior)
        try:
            with one_thread():
                self.choose(example, 2, example.x[:1], seeded(0), None, step=1, progress=0.5)
        except Exception as error:
            raise TypeError(
                f"acquisition={self._rules.name} failed on EmulatedLikelihood's model, whose one "
                f"output is minus the log-likelihood: {type(error).__name__}: {error} It must "
                "need only model.posterior(X), as lfi.acquisition.ExpIntVar does."
            ) from error

    def choose(
        self,
        likelihood: Product,
        n: int,
        pending: Tensor,
        generator: Generator,
        log_success: LogLikelihood | None,
        **offered: Any,
    ) -> Tensor:
        """The next `n` scaled points (n, d), given the scaled `pending` ones."""
        prior, promising = likelihood.prior, likelihood.x[best_rows(likelihood.fits)]
        spacing = _SPACING * float(promising.std(0).min())
        search = SearchSpace(prior, promising, pending, spacing, generator, "cpu", log_success)
        # A normal posterior's log density is typically d / 2 below its peak.
        with torch.no_grad():
            threshold = prior.dimension / 2 - float(likelihood.log_likelihood(promising).max())
        model = NegativeLogLikelihood(likelihood)
        return self._rules.choose(
            model, n, search, threshold=threshold, quantile=QUANTILE, **offered
        )


@one_thread()
def _example(prior: Prior) -> Product:
    """The likelihood of a made-up simulator, which returns its own scaled parameters."""
    theta = prior.design(2 * prior.dimension + 8, seeded(0))
    outputs = prior.to_scaled(theta)
    observed = outputs.mean(0, True)
    noise = Normal(0.3).bind(prior, (prior.dimension,), observed)
    term = MeasuredTerm(prior, noise, observed, theta, outputs, generator=seeded(0))
    return Product(prior, [term])
