"""The ABC acceptance probability p(x) = P(discrepancy < ε | x), as an uncertain quantity.

Equation numbers are those of Järvenpää et al. (2019, doi:10.1214/18-BA1121). Let the discrepancy
be f(x) plus normal noise of variance σ², where f is a GP with posterior mean m and variance v.
Then p = Φ((ε − f) / σ). Let s² = σ² + v and h = (ε − m) / s, and for 0 ≤ τ² ≤ v let

    C(τ²) = 2 T(h, 1) − 2 T(h, √((s² − τ²) / (s² + τ²))),

with T Owen's function. Then E p = Φ(h) and Var p = C(v) (eqs. 9 and 10). Simulations that lower v
by τ² are expected to lower Var p by C(τ²) (Proposition 1), and one simulation at x* has
τ² = cov(x, x*)² / (σ² + v(x*)). Over a mixture of GPs, the moments follow eqs. 26 and 27, and the
variance reductions are averaged.

Other surrogates are ensembles of S members. Each member is a plausible model, with its own p_s and
its own mean discrepancy z_s in units of the noise. A simulation at x* measures z(x*) with variance
1. By the Bayes linear update, it lowers Var z(x) by cov(z(x), z(x*))² / (1 + Var z(x*)), as it does
under a GP. Var p(x) is taken to fall in the same proportion.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.special import log_ndtr, ndtri

from lfi_torch._utils.randomness import normal
from lfi_torch.acquisition.belief import LookaheadGP, Predictions, has_covariance
from lfi_torch.acquisition.moments import QUANTILE, has_cdf, lower_moments
from lfi_torch.acquisition.owen import log_owens_t_step

_TINY = 1e-150  # keeps a logarithm finite; its square is still a normal double
_BISECTIONS = 50  # for a mixture's quantile: the bracket shrinks to about double precision
_LARGEST_Z = 1e4  # tied draws have almost no variance, and would give an unbounded z-score


class UncertainLikelihood(ABC):
    """What the variance rules need to know of an uncertain likelihood p.

    `at` makes the predictions for n points, and the other methods take those as `points`.
    """

    @abstractmethod
    def at(self, x: Tensor) -> Any:
        """The surrogate's predictions at `x` (n, d), for the other methods to read."""

    @abstractmethod
    def set_pending(self, pending: Tensor | None) -> None:
        """From now on, condition on pending simulations at `pending` (m, d)."""

    def updated(self, points: Any) -> Any:
        """Bring `points` that were predicted before the last `set_pending` up to date."""
        return points

    @abstractmethod
    def log_variance(self, points: Any) -> Tensor:
        """log Var p (n,), as it is expected to be once the pending simulations finish."""

    @abstractmethod
    def log_reductions(self, nodes: Any, candidates: Any) -> Tensor:
        """The log reduction (nodes, candidates) in each node's Var p by each candidate."""

    @abstractmethod
    def log_own_reduction(self, points: Any) -> Tensor:
        """The diagonal (n,) of `log_reductions(points, points)`."""


class GPLikelihood(UncertainLikelihood):
    """A p that is a function of a GP `model`, whose variance the pending simulations lower."""

    def __init__(self, model: Any) -> None:
        self.gp = LookaheadGP(model)

    def at(self, x: Tensor) -> Predictions:
        """The GPs' means and variances at `x` (n, d)."""
        return self.gp.at(x)

    def set_pending(self, pending: Tensor | None) -> None:
        """From now on, condition on pending simulations at `pending` (m, d)."""
        self.gp.set_pending(pending)

    def updated(self, points: Predictions) -> Predictions:
        """Bring `points` up to date with the pending simulations."""
        return self.gp.updated(points)


class Acceptance(UncertainLikelihood):
    """The posterior distribution of the acceptance probability p under a surrogate."""

    @abstractmethod
    def log_mean(self, points: Any) -> Tensor:
        """log E p, of shape (n,)."""

    @abstractmethod
    def log_quantile(self, points: Any, level: float) -> Tensor:
        """The logarithm (n,) of the `level`-quantile of p."""

    @abstractmethod
    def cdf(self, points: Any, probability: Tensor) -> Tensor:
        """P(p ≤ `probability`), where both have shape (n,)."""

    @abstractmethod
    def log_paths(self, points: Any, generator: Generator) -> Tensor:
        """Equally likely draws (paths, n) of log p, each joint over the points."""


def has_epistemic_uncertainty(model: Any) -> bool:
    """Whether `model` separates its own (epistemic) uncertainty from the simulator's noise."""
    return has_covariance(model) or getattr(model, "members", 1) > 1


def require_epistemic_uncertainty(model: Any, feature: str) -> None:
    """Raise a ValueError that names `feature`, unless `model` has epistemic uncertainty."""
    if not has_epistemic_uncertainty(model):
        raise ValueError(
            f"{feature} needs a surrogate that separates its own uncertainty from the simulator's "
            f"noise, and {type(model).__name__} does not. Use a surrogate such as "
            "lfi.surrogates.ExactGP or DeepGP."
        )


def acceptance_of(model: Any, threshold: Tensor | float, quantile: float | None) -> Acceptance:
    """The acceptance probability under `model`: in closed form for a GP, and else sampled."""
    require_epistemic_uncertainty(model, "The posterior's variance")
    if has_covariance(model):
        return GaussianAcceptance(model, threshold)
    return SampledAcceptance(model, threshold, quantile)


class GaussianAcceptance(GPLikelihood, Acceptance):
    """The acceptance probability under a GP or a mixture of H GPs, in closed form."""

    def __init__(self, model: Any, threshold: Tensor | float) -> None:
        super().__init__(model)
        self.threshold = threshold
        self.approximate = False  # variances to within 1%, which is enough to choose a simulation

    def log_mean(self, points: Predictions) -> Tensor:
        """log E p (n,), by eq. 9."""
        return self._log_average(log_ndtr(self._h(points)))

    def log_variance(self, points: Predictions) -> Tensor:
        """log Var p (n,): the variance within the GPs, plus the variance between them."""
        within = self._log_reduction(
            points, (points.variance - points.pending_reduction)[..., None]
        )[..., 0]
        if len(within) == 1:
            return within[0]
        means = log_ndtr(self._h(points))
        mean = self._log_average(means)
        between = (means - mean).expm1().square().clamp_min(_TINY).log() + 2 * mean
        return self._log_average(torch.logaddexp(within, between))

    def log_reductions(self, nodes: Predictions, candidates: Predictions) -> Tensor:
        """The log expected reduction (nodes, candidates) in Var p, by Proposition 1."""
        return self._log_average(self._log_reduction(nodes, self.gp.reductions(nodes, candidates)))

    def log_own_reduction(self, points: Predictions) -> Tensor:
        """The log expected reduction (n,) in Var p by a simulation at the same point."""
        reduction = self.gp.own_reduction(points)
        return self._log_average(self._log_reduction(points, reduction[..., None])[..., 0])

    def log_quantile(self, points: Predictions, level: float) -> Tensor:
        """The log `level`-quantile (n,) of p, by bisection if there are several GPs."""
        centre, width = self._probit(points)
        own = centre + width * ndtri(centre.new_tensor(level))  # eq. 15, for each member
        low, high = own.amin(0), own.amax(0)
        for _ in range(_BISECTIONS if len(own) > 1 else 0):
            middle = (low + high) / 2
            too_low = self._log_average(log_ndtr((middle - centre) / width)) < math.log(level)
            low, high = middle.where(too_low, low), high.where(too_low, middle)
        return log_ndtr(high)

    def cdf(self, points: Predictions, probability: Tensor) -> Tensor:
        """P(p ≤ `probability`), where both have shape (n,)."""
        centre, width = self._probit(points)
        return self._log_average(log_ndtr((ndtri(probability.clamp(0, 1)) - centre) / width)).exp()

    def log_paths(self, points: Predictions, generator: Generator, count: int = 400) -> Tensor:
        """Joint draws (count, n) of log p. Each GP makes its share of them."""
        levels = (torch.arange(count) + 0.5) / count
        totals = self.gp.log_weights[:, 0].exp().cumsum(0).cpu()
        members, counts = torch.searchsorted(totals, levels.double()).unique(return_counts=True)
        covariances = self.gp.covariance(points, points)
        paths = []
        for member, n in zip(members.tolist(), counts.tolist()):
            values, vectors = torch.linalg.eigh(covariances[member])
            white = normal(n, len(values), generator=generator, like=values)
            f = points.mean[member] + (white * values.clamp_min(0).sqrt()) @ vectors.T
            paths.append(log_ndtr((self.threshold - f) / self.gp.noise[member].sqrt()))
        return torch.cat(paths)

    def _h(self, points: Predictions) -> Tensor:
        return (self.threshold - points.mean) * (self.gp.noise + points.variance).rsqrt()

    def _probit(self, points: Predictions) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation (H, n) of Φ⁻¹(p), which is normal."""
        noise = self.gp.noise
        return (self.threshold - points.mean) * noise.rsqrt(), (points.variance / noise).sqrt()

    def _log_average(self, log_values: Tensor) -> Tensor:
        """The log of the weighted average over the GPs, which lie along the first axis."""
        if len(log_values) == 1:
            return log_values[0]
        weights = self.gp.log_weights.view(-1, *[1] * (log_values.ndim - 1))
        return (log_values + weights).logsumexp(0)

    def _log_reduction(self, points: Predictions, more: Tensor) -> Tensor:
        """log(C(τ² + more) − C(τ²)), for the pending τ² and `more` of shape (H, n, m)."""
        total = (self.gp.noise + points.variance)[..., None]
        first = points.pending_reduction[..., None] / total
        most = points.variance[..., None] / total
        rise = (more / total).minimum(most - first).clamp_min(_TINY)
        last = first + rise
        upper, lower = (((1 - r).clamp_min(1e-15) / (1 + r)).sqrt() for r in (first, last))
        step = 2 * rise / ((1 + first) * (1 + last) * (upper + lower))  # upper − lower, stably
        return math.log(2) + log_owens_t_step(
            self._h(points)[..., None], lower, step, self.approximate
        )


class _Members(NamedTuple):
    """The predictions of S members at n points."""

    log_probabilities: Tensor  # (n, S): log p_s
    log_variance: Tensor  # (n,): of p
    deviations: Tensor  # (n, S): (z_s − E z) / √S


class SampledAcceptance(Acceptance):
    """The acceptance probability under an ensemble, by Monte Carlo over its members.

    Each member's p_s comes from its own distribution function, if the model has one and there is no
    `quantile`. Otherwise it comes from the member's quantile-conditioned moments.
    """

    def __init__(self, model: Any, threshold: Tensor | float, quantile: float | None) -> None:
        self.model = model
        self.threshold = threshold
        self.quantile = quantile
        self._pending: Tensor | None = None

    def at(self, x: Tensor) -> _Members:
        """Each member's predictions at `x` (n, d)."""
        if self.quantile is None and has_cdf(self.model):
            log_probabilities, z = self.model.member_chances(self.threshold, x)
        else:
            draws = self.model.member_draws(x)[..., 0]
            mean, variance = lower_moments(draws, self.quantile or QUANTILE)
            z = ((self.threshold - mean) * variance.rsqrt()).clamp(-_LARGEST_Z, _LARGEST_Z)
            log_probabilities = log_ndtr(z)
        top = log_probabilities.amax(1, True).detach()
        spread = (log_probabilities - top).exp().var(1, correction=0).clamp_min(_TINY)
        deviations = (z - z.mean(1, True)) / math.sqrt(z.shape[1])
        return _Members(log_probabilities, spread.log() + 2 * top[:, 0], deviations)

    def set_pending(self, pending: Tensor | None) -> None:
        """From now on, apply the Bayes linear update for simulations at `pending` (m, d)."""
        self._pending = None
        if pending is not None and len(pending):
            seen = self.at(pending.detach()).deviations
            identity = torch.eye(len(seen), dtype=seen.dtype, device=seen.device)
            root = torch.linalg.cholesky(identity + seen @ seen.T)
            self._pending = torch.linalg.solve_triangular(root, seen, upper=False).T

    def log_mean(self, points: _Members) -> Tensor:
        """log E p (n,), over the members."""
        return points.log_probabilities.logsumexp(1) - math.log(points.log_probabilities.shape[1])

    def log_variance(self, points: _Members) -> Tensor:
        """log Var p (n,), scaled by the share of Var z that the pending simulations leave."""
        return self._log_ratio(points) + self._remaining_variance(points).log()

    def log_reductions(self, nodes: _Members, candidates: _Members) -> Tensor:
        """The log reduction (nodes, candidates) in Var p, in proportion to that in Var z."""
        covariance = nodes.deviations @ candidates.deviations.T
        if self._pending is not None:
            first, second = (part.deviations @ self._pending for part in (nodes, candidates))
            covariance = covariance - first @ second.T
        log_reductions = (
            covariance.square().clamp_min(_TINY**2).log()
            - self._remaining_variance(candidates).log1p()
        )
        return self._log_ratio(nodes)[:, None] + log_reductions

    def log_own_reduction(self, points: _Members) -> Tensor:
        """The log reduction (n,) in Var p by a simulation at the same point."""
        remaining = self._remaining_variance(points)
        return self._log_ratio(points) + 2 * remaining.log() - remaining.log1p()

    def log_quantile(self, points: _Members, level: float) -> Tensor:
        """The `level`-quantile (n,) of the members' log p."""
        return points.log_probabilities.quantile(level, dim=1)

    def cdf(self, points: _Members, probability: Tensor) -> Tensor:
        """The share (n,) of members whose p is at most `probability` (n,)."""
        return (
            (points.log_probabilities <= probability.clamp_min(0).log()[:, None]).double().mean(1)
        )

    def log_paths(self, points: _Members, generator: Generator) -> Tensor:
        """The members' log p, of shape (S, n)."""
        return points.log_probabilities.T

    def _remaining_variance(self, points: _Members) -> Tensor:
        """Var z (n,), once the pending results are in."""
        variance = points.deviations.square().sum(1)
        if self._pending is not None:
            variance = variance - (points.deviations @ self._pending).square().sum(1)
        return variance.clamp_min(_TINY)

    @staticmethod
    def _log_ratio(points: _Members) -> Tensor:
        """log(Var p / Var z), before the pending results."""
        return points.log_variance - points.deviations.square().sum(1).clamp_min(_TINY).log()
