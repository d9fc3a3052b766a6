"""The default method's rule: a round comes from the tempered posterior, p(θ) L(θ)^β.

Some points are stratified draws from it. The rest are chosen greedily, each to lower the
surrogates' variance most on average over the posterior. That is the criterion of Cohn, Ghahramani
and Jordan (1996, arXiv:cs/9603104), known as ALC or IMSE. A latent value j with variance v_j moves
the log-likelihood by about √(v_j h_j), where h_j is the data's typical information about it.
Whatever it returns, a simulation at c with nugget n_j lowers the posterior mean of Σ v_j h_j by

    Σ_j h_j E_posterior[cov_j(θ, c)²] / (v_j(c) + n_j(c)).

A likelihood with a trust region would never leave the first fit that it found. So part of the
round searches wherever a close fit is still possible, as history matching does.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.utils.transforms import t_batch_mode_transform
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Generator, Tensor

from lfi_torch._utils.arguments import finite_number
from lfi_torch._utils.randomness import seeded
from lfi_torch.likelihoods.model import NegativeLogLikelihood
from lfi_torch.posterior.smc import LogLikelihood
from lfi_torch.problem.design import stratified_order

_PARTICLES = 512  # of the tempered posterior: a round needs its extent, not its details
_CANDIDATES = 300  # for the greedy choice, whose cost is quadratic in their number
_MOST_GREEDY = _CANDIDATES // 3  # so that even the last greedy point is a real choice
_FROM_PRIOR = 0.05  # of a round that has no search, to find other modes
_SEARCH_POWER = 0.5  # of the optimistic likelihood, whose region shrinks as it is explored
_SEARCHING = 0.5  # the share of a round that looks for a better fit during the search
_SPARED = 0.25  # and the further share that does so throughout, if the runs are free of noise
# The share of the budget at which the search ends: usually, and at the latest, if the fit is poor.
_FIRST_SEARCH, _LAST_SEARCH = 0.45, 0.88
_RECENT_SHARE = 0.2  # of the simulations; the search is improving if they beat the others


class TemperedPosterior(AcquisitionFunction):
    """Tempered posterior draws and integrated variance reduction: `EmulatedLikelihood`'s own rule.

    Its values (b,) at candidates (b, 1, d) are the reductions in variance. The method supplies
    every argument but `power` and `greedy`.

    Args:
        model: minus the log-likelihood, as `EmulatedLikelihood` gives it to any rule.
        power: the largest β. At 0.3 the design is about 1.8 times as wide as the posterior.
        greedy: the share of the tempered posterior's points that is chosen to reduce the variance.
        progress: the share of the budget that has been spent.
        log_success: maps points (n, d) to the log probability (n,) that a simulation succeeds.
        X_pending: points (m, d) whose simulations have not finished.
        generator: for the draws.

    Examples:
        >>> from functools import partial
        >>> rule = partial(lfi.acquisition.TemperedPosterior, power=0.1)  # a wider design
        >>> method = lfi.EmulatedLikelihood(acquisition=rule)
    """

    def __init__(
        self,
        model: NegativeLogLikelihood,
        *,
        power: float = 0.3,
        greedy: float = 0.7,
        progress: float = 1.0,
        log_success: Callable[[Tensor], Tensor] | None = None,
        X_pending: Tensor | None = None,
        generator: Generator | None = None,
    ) -> None:
        super().__init__(model)
        if (
            finite_number("power", power, above=0) > 1
            or not 0 <= finite_number("greedy", greedy) <= 1
        ):
            raise ValueError(f"power and greedy must lie in [0, 1]; got {power} and {greedy}.")
        self.product, self.greedy, self.progress = model.product, greedy, progress
        self.log_success = log_success or (lambda x: 0 * x[:, 0])
        self.generator = generator or seeded(0)
        self.X_pending = self.product.x[:0] if X_pending is None else X_pending
        # One simulation is a single draw, so many observed draws must not pull the design tight.
        self._most_power = 2 / max(self.product.simulations_worth, 1)
        self.power = min(power, self._most_power)

    def choose_batch(self, n: int) -> Tensor:
        """The round's scaled points (n, d)."""
        product, issued = self.product, len(self.product.x) + len(self.X_pending)

        def quota(share: float) -> int:
            """This round's points for a `share` of the whole run, so that rounding evens out."""
            return int(share * (issued + n)) - int(share * issued)

        exploring = self._searching_share or _FROM_PRIOR
        if (count := quota(exploring)) and self._searching_share:
            power = min(_SEARCH_POWER, self._most_power)
            chosen = self._draws(product.optimistic_log_likelihood, power, count)[:count]
        else:
            chosen = product.prior.snap(product.prior.draw_scaled(count, self.generator))
        if (left := n - len(chosen)) == 0:
            return chosen
        draws = self._draws(self._refining_log_likelihood, self._refining_power, left)
        greedy = min(quota(self.greedy * (1 - exploring)), left, _MOST_GREEDY)
        chosen = torch.cat([draws[: left - greedy], chosen])
        if greedy == 0:
            return chosen
        candidates = draws[left - greedy :][:_CANDIDATES]
        with torch.no_grad():
            reduction = self._reduction(torch.cat([self.X_pending, chosen]), candidates, candidates)
            rows = reduction.greedy(greedy, self.log_success(candidates).exp())
        return torch.cat([candidates[rows], chosen])

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """The reduction (b,) by each candidate in `X` (b, 1, d), times its chance of success."""
        x = X.reshape(-1, X.shape[-1])
        gains = self._reduction(self.X_pending, self._nodes, torch.cat([self._nodes, x])).gains()
        return (gains[len(self._nodes) :] * self.log_success(x).exp()).view(X.shape[:-2])

    @cached_property
    def _nodes(self) -> Tensor:
        return self._draws(self._refining_log_likelihood, self._refining_power, 1)[:_CANDIDATES]

    @property
    def _refining_power(self) -> float:
        """A local emulator's design narrows no faster than the simulated fits improve.

        Under a power β, the log-likelihood lies about d / 2β below its peak. So β is lowered until
        that spans the fewest simulations that can describe a region.
        """
        spanning = (self.product.dimension / 2 + 1) / max(self.product.fit_range, 1e-9)
        return min(self.power, spanning) if self.product.local else self.power

    @cached_property
    def _searching_share(self) -> float:
        product = self.product
        earlier, recent = product.fits.tensor_split([int((1 - _RECENT_SHARE) * len(product.fits))])
        improving = recent.max() > earlier.max() + product.dimension  # by more than chance
        stuck = product.poor_fit and not improving and self.progress < _LAST_SEARCH
        searching = product.local and (self.progress < _FIRST_SEARCH or stuck)
        # Noise-free runs refine a fit so quickly that some can always be spared.
        return _SEARCHING * searching + _SPARED * (product.simulations_worth == 0)

    def _refining_log_likelihood(self, x: Tensor) -> Tensor:
        """While others search, these points keep to where the surrogate is sure of a good fit."""
        cautious = self._searching_share > 0
        return (self.product.cautious_log_likelihood if cautious else self.product.log_likelihood)(
            x
        )

    def _draws(self, log_likelihood: LogLikelihood, power: float, n: int) -> Tensor:
        """Over 2 `n` draws from a tempered posterior, in an order whose prefixes are stratified."""
        prior, size = self.product.prior, max(_PARTICLES, 2 << n.bit_length())
        x = self.product.draws(
            lambda x: power * log_likelihood(x) + self.log_success(x), self.generator, size
        )
        x = x[torch.randperm(size, generator=self.generator)]
        return prior.snap(x[stratified_order(x)])

    def _reduction(self, taken: Tensor, nodes: Tensor, candidates: Tensor) -> "VarianceReduction":
        """For `candidates` that begin with the `nodes`, which follow the tempered posterior."""
        taken = taken[-_CANDIDATES:]
        x = torch.cat([taken, candidates])
        latents = self.product.latents(x)[1]
        # Importance weights take the nodes nearer to the posterior itself, as far as they can.
        extra_power = min(1.0, 3 * self._refining_power) - self._refining_power
        weights = self.product.importance(extra_power * self._refining_log_likelihood(nodes), nodes)
        weights = torch.nn.functional.pad(weights, (len(taken), len(candidates) - len(nodes)))
        covariance = self.product.covariance(x, x)
        return VarianceReduction(
            covariance,
            latents.nugget.T,
            weights * latents.curvature.median(0).values[:, None],
            len(taken),
        )


class VarianceReduction:
    """The criterion at m points, of which the first `taken` will be simulated in any case.

    Args:
        covariance: (q, m, m), of each latent value.
        nugget: (q, m).
        weights: (q, m), on each point's variance.
    """

    def __init__(self, covariance: Tensor, nugget: Tensor, weights: Tensor, taken: int) -> None:
        self._weights, self._nugget = weights[:, taken:], nugget[:, taken:]
        known = covariance[:, :taken, :taken] + nugget[:, :taken].diag_embed()
        root = psd_safe_cholesky(known, max_tries=12) if taken else known
        explained = torch.linalg.solve_triangular(root, covariance[:, :taken, taken:], upper=False)
        self._covariance = covariance[:, taken:, taken:] - explained.mT @ explained

    def gains(self) -> Tensor:
        """The reduction (m − taken,) by a simulation at each of the other points."""
        return ((self._weights[:, None] @ self._covariance.square())[:, 0] / self._totals).sum(0)

    def greedy(self, n: int, factors: Tensor) -> Tensor:
        """The indices (n,) of those points that, in turn, gain most times `factors`."""
        chosen: list[int] = []
        for _ in range(n):
            gains = (factors * self.gains()).nan_to_num()
            gains[chosen] = -1
            chosen.append(int(gains.argmax()))
            column = self._covariance[:, chosen[-1]] / self._totals[:, chosen[-1], None].sqrt()
            self._covariance.baddbmm_(column[:, :, None], column[:, None], alpha=-1)
        return torch.tensor(chosen)

    @property
    def _totals(self) -> Tensor:
        return self._covariance.diagonal(0, 1, 2).clamp_min(0) + self._nugget
