"""Candidate surrogates of a few transformed summaries, and stepwise selection among them.

The base model is a heteroscedastic GP for each summary. Forward selection then extends its noise
model, one feature at a time. A full fit is slow, so a feature is tried only if a screening test on
the base model's residuals suggests it. Candidates are compared by their leave-one-out log density
(Vehtari, Gelman and Gabry 2017, arXiv:1507.04544), in the units of the untransformed summaries.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from lfi_torch.summaries.warps import Warp, apply_all
from lfi_torch.surrogates.base import NUMERICAL_FAULTS
from lfi_torch.surrogates.gp.flexible import FlexibleGP
from lfi_torch.surrogates.gp.latent import LatentGP
from lfi_torch.surrogates.weighted import best_held_out

_SIMULATIONS_PER_PARAMETER = 4  # that a noise model needs, for it to be worth trying
_MOST_SUMMARIES_FOR_A_LATENT = 2  # with so few, a latent variable is cheap enough to try untested


class Candidate(NamedTuple):
    """A `surrogate` of the summaries under some `warps`, with a `name` for the user."""

    name: str
    surrogate: Any
    warps: list[Warp]
    held_out: Tensor  # (n,): each simulation's leave-one-out log density


def base_candidate(x: Tensor, y: Tensor, warps: list[Warp], generator: Generator) -> Candidate:
    """The base model of the summaries `y` (n, k) at `x` (n, d), under these `warps`."""
    model = FlexibleGP(varying_correlation=False).fit(x, apply_all(warps, y)[0].to(x), generator)
    return _candidate("GP", model, warps, y)


def better(first: Candidate, second: Candidate, near: Tensor) -> Candidate:
    """The one that best predicts the simulations that are marked in `near` (n,)."""
    scores = [first.held_out[near], second.held_out[near]]
    return (first, second)[best_held_out(scores, torch.ones_like(scores[0]))]


class StepwiseSelection:
    """Forward selection of a noise model, from the `base` model of the summaries `y` (n, k).

    Attributes:
        best: the candidate that best predicts the simulations marked in `near` (n,).
        faults: a note on each extension whose fit broke down.
    """

    def __init__(self, base: Candidate, y: Tensor, near: Tensor) -> None:
        self._base, self._warps, self._y, self._near = base.surrogate, base.warps, y, near
        self._options: dict[str, Any] = {"varying_correlation": False}
        self.best = base
        self.faults: list[str] = []

    def run(self, generator: Generator, final: bool) -> Candidate:
        """Try the extensions. Unless the fit is `final`, the slowest need strong evidence."""
        base = self._base
        n, k = self._y.shape
        if k > 1 and base.expected_gain(generator) > 0:
            self._extend("varying correlations", generator, varying_correlation=True)
        if n > _SIMULATIONS_PER_PARAMETER * k and _correlation_gain(base.residuals()) > 1:
            self._extend("correlated noise", generator, correlated=True)
        normal = self.best.surrogate
        if normal.expected_gain(generator, components=2) > 0:
            self._extend("heavy tails", generator, components=2)
        affordable = n > _SIMULATIONS_PER_PARAMETER * (k + 1) * (k + 2) / 2
        branched = affordable and normal.expected_gain(generator, 2, scale_mixture=False) > 0
        plausible = "correlated" in self._options or k <= _MOST_SUMMARIES_FOR_A_LATENT
        if branched or (final and plausible):
            self._try_latent_variables(generator)
        return self.best

    def _try_latent_variables(self, generator: Generator) -> None:
        data = self._base.train_x, self._base.train_y, self._base.residuals()
        for kind, model in ((" with two branches", LatentGP(levels=2)), ("", LatentGP())):
            self._try(f"latent-variable GP{kind}", partial(model.fit_after, *data, generator))

    def _extend(self, feature: str, generator: Generator, **options: Any) -> None:
        """Fit the best model with further `options`, and build on it if it scores higher."""
        model, best = FlexibleGP(**(self._options | options)), self.best
        name = f"{best.name} {'with' if best.surrogate is self._base else 'and'} {feature}"
        self._try(name, partial(model.fit_after, best.surrogate, generator))
        if self.best is not best:
            self._options |= options

    def _try(self, name: str, fit: Callable[[], FlexibleGP | LatentGP]) -> None:
        try:
            self.best = better(self.best, _candidate(name, fit(), self._warps, self._y), self._near)
        except NUMERICAL_FAULTS as error:
            self.faults.append(
                f"A candidate ({name}) could not be fitted, and was passed over: {error}"
            )


def _candidate(name: str, model: FlexibleGP | LatentGP, warps: list[Warp], y: Tensor) -> Candidate:
    return Candidate(name, model, warps, model.held_out().cpu() + apply_all(warps, y)[1].sum(1))


def _correlation_gain(residuals: Tensor) -> float:
    """The log-likelihood that a correlation matrix of `residuals` (n, k) adds, less AIC's penalty.

    It is taken from their ranks, so that outliers do not count.
    """
    n, k = residuals.shape
    ranks = residuals.argsort(0).argsort(0).to(residuals)
    log_determinant = float(torch.corrcoef(ranks.T).reshape(k, k).slogdet().logabsdet)
    return -0.5 * n * log_determinant - k * (k - 1) / 2
