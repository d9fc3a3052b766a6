"""Candidate surrogates of a few transformed summaries, and stepwise selection among them.

The base model is a heteroscedastic GP for each summary. Forward selection then extends its noise
model, one feature at a time. A full fit is slow, so a feature is tried only if a screening test on
the base model's residuals suggests it. Candidates are compared by their leave-one-out log density
(Vehtari, Gelman and Gabry 2017, arXiv:1507.04544), in the units of the untransformed summaries.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Generator, Tensor

from lfi_torch._utils.numerics import in_chunks
from lfi_torch.methods.emulated.structures.chain import Chain
from lfi_torch.summaries.preparation import Prepared
from lfi_torch.summaries.warps import Warp, apply_all
from lfi_torch.surrogates.base import NUMERICAL_FAULTS, Surrogate
from lfi_torch.surrogates.gp.flexible import FlexibleGP
from lfi_torch.surrogates.gp.latent import LatentGP

_MOST_FOR_WARPS = 300  # simulations that choose the transforms; each transform needs its own GP
_WARP_MARGIN = 2.5  # log density by which a transform must beat leaving the summary alone
_SIMULATIONS_PER_PARAMETER = 4  # that a noise model needs, for it to be worth trying
_MIXTURE_SIZES = 2, 4, 6  # numbers of components; each size costs a fit, so some are skipped
_MOST_DRAWS_FOR_A_CHAIN = 4  # each observed draw needs predictions of its own from a chain
_MOST_SUMMARIES_FOR_A_LATENT = 2  # with so few, a latent variable is cheap enough to try untested
_CHUNK_POINTS, _CHUNK_PAIRS = 4096, 2**15  # points, and pairs with a draw; these bound the memory


@dataclass(frozen=True)
class Candidate:
    """A surrogate of the summaries under some transforms.

    Attributes:
        name: a description for the user.
        warps: the transform of each summary.
        rows: the simulations that the surrogate was fitted to.
        data: all the simulations' summaries, and the observed ones.
    """

    name: str
    surrogate: Surrogate | Chain
    warps: list[Warp]
    rows: Tensor
    data: Prepared

    @property
    def gp(self) -> FlexibleGP:
        """The surrogate, where it is known to be a GP."""
        assert isinstance(self.surrogate, FlexibleGP)
        return self.surrogate

    def log_likelihood(self, x: Tensor) -> Tensor:
        """The log density (m, n) of each of the m observed draws at scaled points `x` (n, d)."""
        observed, log_slopes = apply_all(self.warps, self.data.observed)
        chunk = min(_CHUNK_POINTS, _CHUNK_PAIRS // len(observed))
        values = in_chunks(
            lambda rows: self.surrogate.log_prob(observed, rows[:, None]).cpu(), x, chunk
        )
        return (values + log_slopes.sum(1)).T

    def draw(self, x: Tensor, generator: Generator) -> Tensor:
        """A draw (n, k) of the untransformed summaries at each of `x` (n, d)."""
        z = self.surrogate.sample(x, 1, generator)[0].cpu()
        return torch.stack(
            [warp.transform.inverse(z[:, j]) for j, warp in enumerate(self.warps)], 1
        )

    def score(self, scored: Tensor) -> float:
        """The total held-out log density of the simulations that are marked in `scored` (n,)."""
        return float(self.held_out[scored].sum().nan_to_num(-math.inf))

    @cached_property
    def held_out(self) -> Tensor:
        """Each simulation's held-out log density (n,), or NaN if it is not among the `rows`."""
        assert isinstance(self.surrogate, FlexibleGP | LatentGP | Chain)
        log_slopes = apply_all(self.warps, self.data.y[self.rows])[1].sum(1)
        values = torch.full_like(self.data.y[:, 0], math.nan)
        return values.index_copy(0, self.rows, self.surrogate.held_out().cpu() + log_slopes)


def fit_base(
    x: Tensor,
    data: Prepared,
    rows: Tensor,
    options: list[list[Warp]],
    scored: Tensor,
    generator: Generator,
) -> Candidate:
    """The base model: a GP with normal noise for each summary, under its best transform.

    Args:
        x: (n, d), the scaled parameters of all the simulations, on the device.
        rows: the simulations to fit.
        options: for each summary, the transforms to choose from.
        scored: (n,), which marks the simulations whose held-out density makes that choice.
    """
    warps = [warp for choices in options for warp in choices]
    choosing = len(warps) > len(options)
    subset = rows
    if choosing:
        subset = rows[torch.randperm(len(rows), generator=generator)[:_MOST_FOR_WARPS]]
    subset = subset.sort().values
    # Every transform of every summary is one output of the same model, so one fit tries them all.
    y, log_slopes = apply_all(warps, data.y[subset])
    model = FlexibleGP(varying_correlation=False).fit(x[subset.to(x.device)], y.to(x), generator)
    if choosing:
        scores = (model.held_out_by_output().cpu() + log_slopes)[scored[subset]].sum(0)
        scores += torch.tensor([_WARP_MARGIN * (warp.power == 1) for warp in warps])
        by_summary = torch.arange(len(warps)).split([len(choices) for choices in options])
        best = torch.stack([columns[scores[columns].argmax()] for columns in by_summary])
        warps = [warps[i] for i in best]
        if len(subset) < len(rows):
            return fit_base(x, data, rows, [[warp] for warp in warps], scored, generator)
        model = FlexibleGP(varying_correlation=False).fit_after(model, generator, best.to(x.device))
    return Candidate("GP", model, warps, rows, data)


class StepwiseSelection:
    """Forward selection of a noise model, from the `base` model. It runs as it is built.

    Args:
        scored: (n,), which marks the simulations whose held-out density decides each step.
        final: whether the fit is for the posterior. If not, the slowest candidates are left out.

    Attributes:
        candidates: the base model, and every extension that was fitted.
        faults: a note on each extension whose fit broke down.
    """

    def __init__(self, base: Candidate, scored: Tensor, generator: Generator, final: bool) -> None:
        self.candidates = [base]
        self.faults: list[str] = []
        self._base = self._best = base
        self._best_options: dict[str, Any] = {"varying_correlation": False}
        self._scored = scored
        self._generator = generator
        self._final = final

        dependent = self._try_correlations_and_kernel()
        few_draws = len(base.data.observed) <= _MOST_DRAWS_FOR_A_CHAIN
        if final and dependent and few_draws and base.data.sources is not None:
            self._fit(
                "Markov chain of GPs", partial(Chain, base.gp.train_x, base.gp.train_y, generator)
            )
        non_normal = self._try_mixtures()
        few_summaries = len(base.warps) <= _MOST_SUMMARIES_FOR_A_LATENT
        if non_normal or (final and ("correlated" in self._best_options or few_summaries)):
            self._try_latent_variables()

    def _try_correlations_and_kernel(self) -> bool:
        """Keep each feature that improves the score. Say whether the noise seems dependent."""
        gp = self._base.gp
        simulations, summaries = gp.train_y.shape
        varying = summaries > 1 and gp.expected_gain(self._generator) > 0
        enough = simulations > _SIMULATIONS_PER_PARAMETER * summaries
        constant = enough and _correlation_gain(gp.residuals()) > 1
        if varying:
            self._step("varying correlations", varying_correlation=True)
        if constant:
            self._step("correlated noise", correlated=True)
        if self._final and not gp.regression.is_linear.all():
            self._step("an RBF kernel", kernel="rbf")
        return varying or constant

    def _try_mixtures(self) -> bool:
        """Try heavy tails, and general mixtures. Say whether the residuals suggest the latter."""
        gp = self._best.gp
        generator = self._generator
        simulations, summaries = gp.train_y.shape
        if gp.expected_gain(generator, components=2) > 0:
            self._extend("heavy tails", components=2)
        per_component = (summaries + 1) * (summaries + 2) / 2  # a weight, a mean and a covariance
        suggested = [
            size
            for size in _MIXTURE_SIZES
            if (size - 1) * per_component < simulations / _SIMULATIONS_PER_PARAMETER
            and gp.expected_gain(generator, size, scale_mixture=False) > 0
        ]
        for size in suggested if self._final else []:
            self._extend(f"a mixture of {size} normals", components=size, scale_mixture=False)
        return bool(suggested)

    def _try_latent_variables(self) -> None:
        """Try two branches and a continuous latent; then without transforms, if either leads.

        The transforms were chosen to make the noise normal. If it has branches instead, they only
        make each branch's noise uneven, which these models cannot follow.
        """
        base, simpler = self._base, len(self.candidates)
        self._fit_latent_variables(base.warps)
        scores = [candidate.score(self._scored) for candidate in self.candidates]
        leading = scores.index(max(scores)) >= simpler
        if self._final and leading and any(warp.power != 1 for warp in base.warps):
            self._fit_latent_variables([Warp(warp.column, "none") for warp in base.warps])

    def _fit_latent_variables(self, warps: list[Warp]) -> None:
        base = self._base
        x, residuals = base.gp.train_x, base.gp.residuals()
        y = apply_all(warps, base.data.y[base.rows])[0].to(x)
        suffix = "" if warps is base.warps else ", untransformed"
        for kind, model in ((" with two branches", LatentGP(levels=2)), ("", LatentGP())):
            fit = partial(model.fit_after, x, y, residuals, self._generator)
            self._fit(f"latent-variable GP{kind}{suffix}", fit, warps)

    def _step(self, feature: str, **options: Any) -> None:
        """Extend the best model, and build on the extension from now on if it scores higher."""
        candidate = self._extend(feature, **options)
        if candidate is not None and candidate.score(self._scored) > self._best.score(self._scored):
            self._best = candidate
            self._best_options |= options

    def _extend(self, feature: str, **options: Any) -> Candidate | None:
        """Fit the best model with further `options`, starting from its fit."""
        model = FlexibleGP(**(self._best_options | options))
        conjunction = "with" if self._best is self._base else "and"
        fit = partial(model.fit_after, self._best.gp, self._generator)
        return self._fit(f"{self._best.name} {conjunction} {feature}", fit)

    def _fit(
        self, name: str, fit: Callable[[], Surrogate | Chain], warps: list[Warp] | None = None
    ) -> Candidate | None:
        """Add a candidate, under the base model's transforms unless it has `warps` of its own."""
        base = self._base
        try:
            self.candidates.append(
                Candidate(name, fit(), warps or base.warps, base.rows, base.data)
            )
        except NUMERICAL_FAULTS as error:
            self.faults.append(
                f"A candidate ({name}) could not be fitted, and was passed over: {error}"
            )
            return None
        return self.candidates[-1]


def _correlation_gain(residuals: Tensor) -> float:
    """The log-likelihood that a correlation matrix of `residuals` (n, k) adds, less AIC's penalty.

    It is taken from their ranks, so that outliers do not count.
    """
    n, k = residuals.shape
    ranks = residuals.argsort(0).argsort(0).to(residuals)
    log_determinant = float(torch.corrcoef(ranks.T).reshape(k, k).slogdet().logabsdet)
    return -0.5 * n * log_determinant - k * (k - 1) / 2
