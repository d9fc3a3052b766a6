"""The Gaussian synthetic likelihood, from n simulations of k summaries at one θ:

    log L = log N(observed; mean, covariance).

The correlation matrix R may be shrunk to (1 − γ) R + γ I. Without shrinkage, the bias of the
plug-in estimate of log L is known under normality, and `unbiased` removes it:

    log |S| → log |S| + k log((n − 1) / 2) − Σ_i ψ((n − i) / 2),    i = 1 … k
    q → q (n − k − 2) / (n − 1) − k / n.

Here S is the sample covariance, and q the squared Mahalanobis distance of the observation.

A summary that does not vary at θ gets a minimum variance, under which a count that always equals
the observed count has probability 1. Skewed summaries may first be transformed: see `normalising`.

References: Wood (2010), doi:10.1038/nature09319; Ong et al. (2018), "Variational Bayes with
synthetic likelihood", for the bias; Schäfer and Strimmer (2005), "A shrinkage approach to
large-scale covariance matrix estimation and implications for functional genomics", for γ.
"""

import copy
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lfi_torch._utils.arguments import finite_number
from lfi_torch._utils.numerics import LOG_2PI, in_chunks
from lfi_torch.methods._shared.normalising import Normaliser, fit_normaliser
from lfi_torch.problem.distances import robust_spread
from lfi_torch.problem.problem import Problem

SPARE_REPEATS = 5  # without shrinkage, the corrected q has a finite variance from k + 5 repeats
LEAST_REPEATS = 1 + SPARE_REPEATS
_CHUNK_ENTRIES = 2**20  # of the summaries in one batch, to bound the memory
MAX_SUMMARIES = 300  # every estimate factorises a k × k matrix
_RIDGE = 1e-9  # for summaries that are linear in the others
_LEAST_SHRINKAGE = 0.05  # with fewer than 2k repeats, R is singular or nearly so
_REFERENCE_ROWS = 5000  # enough to find each summary's scale and the spacing of its values
# The most points, and repeats of each, that transforms are fitted to. They fix a power well enough.
_NEAR_POINTS = 40
_NEAR_REPEATS = 200
_FALSE_ALARM = 1e-6  # of `is_far`, which is small because summaries are only nearly normal


def check_options(shrinkage: float | None, normalise: bool) -> None:
    """Refuse a `shrinkage` outside [0, 1], and a `normalise` that is not a flag."""
    if not isinstance(normalise, bool):
        raise TypeError(f"normalise must be True or False; got {normalise!r}.")
    if shrinkage is not None and not 0 <= finite_number("shrinkage", shrinkage) <= 1:
        raise ValueError(f"shrinkage must lie between 0 and 1; got {shrinkage}.")


def check_repeats(size: int, repeats: int, shrinkage: float | None) -> None:
    """Refuse a covariance of `size` summaries that is too large, or that would be singular."""
    if size > MAX_SUMMARIES:
        raise ValueError(
            f"A synthetic likelihood takes at most {MAX_SUMMARIES} summaries, and there are "
            f"{size:,}. Pass a summary= that reduces the data."
        )
    if repeats < (least := size + SPARE_REPEATS if shrinkage == 0 else LEAST_REPEATS):
        raise ValueError(
            f"A synthetic likelihood of {size} summaries with shrinkage={shrinkage} needs at "
            f"least {least} repeats at each point, and has {repeats}. Raise repeats or the budget."
        )


class _Terms(NamedTuple):
    """The terms of log L at p points under b sets of weights. Each is (p, b) or (p, 1)."""

    successes: Tensor
    log_determinant: Tensor
    distance: Tensor  # q of the observations' mean
    scatter_term: Tensor  # what their scatter adds to the mean of q
    deflation: Tensor  # the factor that takes the inverse covariance's bias out of q


class GaussianLikelihood:
    """An estimator of the synthetic log-likelihood, for about `repeats` simulations a point.

    Args:
        problem: the problem, which gives the observed summaries.
        reference: successful simulations (n, k), which set each summary's minimum variance.
        repeats: the typical number of simulations at a point.
        shrinkage: γ. None means no shrinkage if there are enough repeats, and otherwise Schäfer and
            Strimmer's estimate of γ.

    Attributes:
        size: the number of summaries that are not always equal to the observation.
        least: the number of successes that a point needs for an estimate.
    """

    def __init__(
        self, problem: Problem, reference: Tensor, repeats: int, shrinkage: float | None
    ) -> None:
        self._observed = torch.from_numpy(np.atleast_2d(problem.observed_summaries))
        self._reference = reference[:: 1 + len(reference) // _REFERENCE_ROWS]
        self._set_normaliser(Normaliser())
        # Shrinkage is needless once the repeats are many beside k and the k² covariances.
        enough = repeats >= max(2 * self.size + 6, self.size**2 / 6)
        self.shrinkage = 0.0 if shrinkage is None and (enough or self.size < 2) else shrinkage
        self.least = self.size + 4 if self.shrinkage == 0 else LEAST_REPEATS - 1

    def _set_normaliser(self, normaliser: Normaliser) -> None:
        observed, log_jacobian = normaliser.observed(self._observed)
        self.normaliser = normaliser
        self._log_jacobian = log_jacobian.mean()
        values = torch.cat([normaliser(self._reference)[0], observed[:_REFERENCE_ROWS]])
        self._steps, spread = _finest_steps(values)
        floors = (self._steps / math.sqrt(2 * math.pi)).maximum(1e-6 * spread)
        self._columns = floors.isfinite()  # the others always equal the observation
        self._unit = floors[self._columns]  # the least standard deviation of each summary
        observed = observed[:, self._columns]
        self._centre = observed.mean(0)
        self._observations = len(observed)
        self._scatter = torch.linalg.qr((observed - self._centre) / self._unit, mode="r").R.T
        self.size = int(self._columns.sum())

    def normalised(self, groups: Iterable[Tensor]) -> "GaussianLikelihood":
        """A copy with Box-Cox transforms for the likeliest points in `groups`, each (p, n, k).

        This estimator itself is returned if no transform helps. The copy's values include the
        Jacobian, so they can be compared with this estimator's.
        """
        points, values = [], []
        for summaries in groups:
            points += list(summaries[:, :_NEAR_REPEATS].clone())
            values.append(self.at_each(summaries))
        usable = int(torch.cat(values).isfinite().sum())
        if usable == 0:
            return self
        best = torch.cat(values).topk(min(-(-usable // 3), _NEAR_POINTS)).indices
        near = pad_sequence([points[i] for i in best], batch_first=True, padding_value=math.nan)
        normaliser = fit_normaliser(near, self._reference, self._observed, self._steps)
        if not normaliser.warps:
            return self
        # Transforms that suit each summary alone can bend a close linear relation between them.
        transformed, untransformed = copy.copy(self), copy.copy(self)
        transformed._set_normaliser(normaliser)
        untransformed._set_normaliser(normaliser.with_identity_transforms())
        return (
            transformed
            if (
                transformed._in_sample_log_density(near)
                - untransformed._in_sample_log_density(near)
            ).nansum()
            > 0
            else self
        )

    def _in_sample_log_density(self, summaries: Tensor) -> Tensor:
        """The mean log density (p,) of each point's own repeats, up to a constant."""
        terms = self._terms(summaries, summaries.new_ones(len(summaries), 1, summaries.shape[1]))
        log_volume = terms.log_determinant.where(terms.successes >= self.least, torch.nan)[:, 0] / 2
        return self.normaliser(summaries)[1].nanmean(1) - log_volume - self._unit.log().sum()

    def at_each(self, summaries: Tensor) -> Tensor:
        """The plug-in estimates of log L (p,) from `summaries` (p, n, k)."""

        def estimate(part: Tensor) -> Tensor:
            return self.log_likelihood(part, part.new_ones(len(part), 1, part.shape[1]))[:, 0]

        return in_chunks(estimate, summaries, 1 + _CHUNK_ENTRIES // summaries[0].numel())

    def log_likelihood(self, summaries: Tensor, weights: Tensor, unbiased: bool = False) -> Tensor:
        """Estimates (p, b) from `summaries` (p, n, k) under each set of `weights` (p, b, n).

        Rows of NaN are left out. A point with fewer than `least` other rows gets -inf.
        """
        terms = self._terms(summaries, weights)
        count = terms.successes
        log_determinant = terms.log_determinant
        total = terms.distance + terms.scatter_term
        if unbiased:
            # Under shrinkage, only the variances' share of the determinant's bias is known.
            rank = self.size if self.shrinkage == 0 else 1
            halves = (count[..., None] - 1 - torch.arange(rank)) / 2
            bias = (halves.digamma() - ((count[..., None] - 1) / 2).log()).sum(-1)
            log_determinant = log_determinant - bias * self.size / max(rank, 1)
            total = total * terms.deflation - self.size / count
        log_density = -0.5 * (total + log_determinant + self.size * LOG_2PI)
        values = self._observations * (log_density - self._unit.log().sum() + self._log_jacobian)
        return values.where((count >= self.least) & values.isfinite(), -torch.inf)

    def is_far(self, summaries: Tensor) -> bool:
        """Whether the observation is an outlier among the `summaries` (n, k) of one point."""
        weights = summaries.new_ones(1, 1, len(summaries))
        terms = self._terms(summaries[None], weights)
        distance = terms.distance * terms.deflation / (1 / self._observations + 1 / terms.successes)
        return self.size > 0 and bool(distance > stats.chi2.isf(_FALSE_ALARM, self.size))

    def _terms(self, summaries: Tensor, weights: Tensor) -> _Terms:
        succeeded = ~summaries[..., 0].isnan()
        count = succeeded.sum(1, keepdim=True).double()
        z = self.normaliser(summaries)[0][..., self._columns]
        z = ((z - self._centre) / self._unit).where(succeeded[..., None], 0)
        offset = z.sum(1, keepdim=True) / count[..., None].clamp_min(1)
        z = z - offset
        weights = weights * succeeded[:, None]
        weights = weights / weights.sum(2, keepdim=True).clamp_min(1e-300)
        mean = weights @ z
        weighted = weights[:, :, None] * z.mT.contiguous()[:, None]
        second = (weighted.flatten(1, 2) @ z).view(*mean.shape, self.size)
        correction = (count / (count - 1).clamp_min(1))[..., None, None]
        covariance = (second - mean[..., None] * mean[..., None, :]) * correction

        deviation = covariance.diagonal(0, 2, 3).clamp_min(1).sqrt()
        off_diagonal = 1 - torch.eye(self.size, dtype=z.dtype)
        correlation = off_diagonal * covariance / deviation[..., None] / deviation[..., None, :]
        shrinkage = torch.full_like(count, self.shrinkage or 0)
        if self.shrinkage is None:
            noise = (off_diagonal * (1 - correlation.square()).square()).sum((2, 3)) / (count - 1)
            share = (noise / correlation.square().sum((2, 3))).nan_to_num(1, 1)
            shrinkage = share.clamp(max=1).maximum(_LEAST_SHRINKAGE * (count < 2 * self.size))
        root, failures = torch.linalg.cholesky_ex(
            (1 - shrinkage[..., None, None]) * (1 - _RIDGE) * correlation + 1 - off_diagonal
        )
        scatter = self._scatter.expand(*mean.shape[:2], -1, -1) / math.sqrt(self._observations)
        gaps = torch.cat([(offset + mean)[..., None], scatter], -1) / deviation[..., None]
        squares = torch.linalg.solve_triangular(root, gaps, upper=False).square().sum(2)
        log_determinant = 2 * (root.diagonal(0, 2, 3) * deviation).log().sum(2)
        log_determinant = log_determinant.where(failures == 0, torch.nan)
        # Shrinkage lowers the dimension that the inverse's bias depends on, down to 1.
        rank = 1 + (self.size - 1) * (1 - shrinkage).square()
        rank = rank.where(shrinkage == 0, rank.minimum(count / 2 - 1))
        deflation = (count - rank - 2) / (count - 1)
        return _Terms(count, log_determinant, squares[..., 0], squares[..., 1:].sum(2), deflation)


def _finest_steps(values: Tensor) -> tuple[Tensor, Tensor]:
    """The least gap in each column of `values` (n, k), and its spread: infinite if constant."""
    spread = torch.from_numpy(robust_spread(values.numpy()))
    gaps = values.sort(0).values.diff(dim=0)
    return gaps.where(gaps > 1e-9 * spread, torch.inf).amin(0), spread
