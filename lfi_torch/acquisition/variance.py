"""Acquisition functions that reduce the variance of the unnormalised ABC posterior.

They are those of Järvenpää et al. (2019, doi:10.1214/18-BA1121, sections 3.3 and 3.4). The
unnormalised posterior is w(x) p(x), where w is the prior times the probability of success, and p is
the acceptance probability (see `acceptance`) or an emulated likelihood (see `log_normal`).
Its variance is V(x) = w² Var p. Let G(x, x*) be
w(x)² times the reduction in Var p(x) that a simulation at x* is expected to bring. Then

    MaxVar      maximises V(x*)
    RandMaxVar  draws x* from the density ∝ V
    ExpDiffVar  maximises G(x*, x*)
    ExpIntVar   maximises E[G(x, x*) / V(x)], with x drawn from the density ∝ V^α.

With α = 1 the last is ∫ G dx / ∫ V dx, which is eq. 23 with the importance sampler of eq. 21. A
smaller α gives the first-order reduction in ∫ V^α dx. The default is α = ¼, because V goes as the
square of the posterior: α = 1 neglects the tails, and any mode that looks lower by chance.

All values are logarithms.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from torch import Generator, Tensor

from lfi_torch._utils.arguments import finite_number
from lfi_torch._utils.numerics import in_chunks
from lfi_torch.acquisition.acceptance import GaussianAcceptance, UncertainLikelihood, acceptance_of
from lfi_torch.acquisition.belief import training_inputs
from lfi_torch.acquisition.log_normal import LogNormalLikelihood
from lfi_torch.acquisition.moments import has_cdf
from lfi_torch.acquisition.nodes import weighted_nodes
from lfi_torch.acquisition.optimiser import SearchSpace, clear_of
from lfi_torch.acquisition.rule import Rule
from lfi_torch.likelihoods.model import NegativeLogLikelihood
from lfi_torch.problem.prior import Prior

_GRID_DIMENSIONS = 2  # up to here the nodes come from a grid, and cover the posterior densely
_GRID_NODES = 100  # a candidate's cost is proportional to the number of nodes
_SAMPLED_NODES = 160  # more, since importance sampling spreads them less evenly
_POOL_THINNING = 4  # the nodes are the best candidates, so a quarter of the usual pool is enough
_NODE_CHUNK = 1024  # points at a time, to bound the memory
_CANDIDATE_CHUNK = 128  # fewer, as each candidate is paired with every node
_LAST_RESORT = -1e6  # a log weight far below any node's, yet finite so that it can be drawn


class VarianceRule(Rule):
    """An acquisition function of the unnormalised posterior's variance V."""

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Condition the variance on pending simulations at `X_pending` (m, d)."""
        super().set_X_pending(X_pending)
        self.acceptance.set_pending(X_pending)

    def _prepare(self) -> None:
        quantile = None if has_cdf(self.model) else self.quantile
        self.acceptance: UncertainLikelihood = (
            LogNormalLikelihood(self.model)
            if isinstance(self.model, NegativeLogLikelihood)
            else acceptance_of(self.model, self.threshold, quantile)
        )

    def _log_variance(self, x: Tensor) -> Tensor:
        return 2 * self._log_weight(x) + self.acceptance.log_variance(self.acceptance.at(x))

    @torch.no_grad()
    def _draw_nodes(self, power: float = 1.0) -> tuple[Tensor, Tensor]:
        """Points (n, d) that follow V to the `power`, and their weights (n,), on the device."""
        simulated = training_inputs(self.model)
        prior = self.prior or _unit_cube(simulated.shape[1])
        if isinstance(self.acceptance, GaussianAcceptance):
            self.acceptance.approximate = True

        def log_density(x: Tensor) -> Tensor:
            return power * in_chunks(self._log_variance, x.to(simulated), _NODE_CHUNK).cpu()

        count = _GRID_NODES if prior.dimension <= _GRID_DIMENSIONS else _SAMPLED_NODES
        x, weights = weighted_nodes(log_density, prior, simulated.cpu(), count, self.generator)
        return x.to(simulated), weights.to(simulated)


class MaxVar(VarianceRule):
    """The log variance (b,) of the posterior at candidates (b, 1, d). See `ExpIntVar`."""

    def _values(self, x: Tensor) -> Tensor:
        return self._log_variance(x) + self._log_feasibility(x)


class RandMaxVar(MaxVar):
    """As `MaxVar`, but the method draws in proportion to the variance. See `ExpIntVar`."""

    def _prepare(self) -> None:
        super()._prepare()
        self._nodes, self._weights = self._draw_nodes()
        self._before = self.acceptance.log_variance(self.acceptance.at(self._nodes))

    @torch.no_grad()
    def choose(self, search: SearchSpace) -> Tensor:
        """A draw (d,) in proportion to the variance that the pending simulations will leave."""
        log_remaining = self.acceptance.log_variance(self.acceptance.at(self._nodes)) - self._before
        log_weights = self._weights.log() + log_remaining + self._log_feasibility(self._nodes)
        # The pool counts only when pending points have crowded out every node.
        spare = search.pool.new_full([len(search.pool)], _LAST_RESORT)
        x = torch.cat([self._nodes.cpu(), search.pool])
        return search.draw(x, torch.cat([log_weights.cpu(), spare]))


class ExpDiffVar(VarianceRule):
    """The log reduction (b,) in the variance at each candidate (b, 1, d). See `ExpIntVar`."""

    def _values(self, x: Tensor) -> Tensor:
        log_reduction = self.acceptance.log_own_reduction(self.acceptance.at(x))
        return 2 * self._log_weight(x) + log_reduction + self._log_feasibility(x)


class ExpIntVar(VarianceRule):
    """The log share (b,) of the posterior's variance that each candidate (b, 1, d) should remove.

    The method supplies every argument but `power`.

    Args:
        model: of the discrepancy: a fitted surrogate or BoTorch GP with one output, or minus the
            log-likelihood under `EmulatedLikelihood`.
        power: the rule lowers the integral of the variance to this power. The paper's is 1; a
            lower power attends more to the posterior's tails and lesser modes.
        threshold: ε, in the model's units. By default, about the least predicted median.
        prior: the candidates are in its scaled coordinates. By default, flat on the unit cube.
        log_success: maps points (n, d) to the log probability (n,) that a simulation succeeds.
        quantile: q of the quantile-conditioned moments, for a surrogate that is not a GP, deep
            or exact.
        X_pending: points (m, d) whose simulations have not finished.
        generator: for the nodes of the integral.
    """

    def __init__(
        self,
        model: Any,
        *,
        power: float = 0.25,
        threshold: Tensor | float | None = None,
        prior: Prior | None = None,
        log_success: Callable[[Tensor], Tensor] | None = None,
        quantile: float = 0.3,
        X_pending: Tensor | None = None,
        generator: Generator | None = None,
    ) -> None:
        self.power = finite_number("power", power, above=0)
        super().__init__(
            model,
            threshold=threshold,
            prior=prior,
            log_success=log_success,
            quantile=quantile,
            X_pending=X_pending,
            generator=generator,
        )

    def _prepare(self) -> None:
        super()._prepare()
        self._x, weights = self._draw_nodes(self.power)
        with torch.no_grad():
            self._nodes = self.acceptance.at(self._x)
            self._log_weights = weights.log() - self.acceptance.log_variance(self._nodes)

    @torch.no_grad()
    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Condition on pending simulations at `X_pending` (m, d), keeping the integral's nodes."""
        super().set_X_pending(X_pending)
        self._nodes = self.acceptance.updated(self._nodes)

    def choose(self, search: SearchSpace) -> Tensor:
        """The best point (d,), searching from the integral's nodes as well as from the pool."""
        others = search.pool[::_POOL_THINNING]
        pool = torch.cat([self._x.cpu(), others])
        if pool.shape[1] > _GRID_DIMENSIONS:
            return replace(search, pool=pool).maximise(self)
        # The nodes are dense and the criterion is smooth, so gradient steps would add nothing.
        with torch.no_grad():
            parts = self._nodes, self.acceptance.at(others.to(search.device))
            values = torch.cat([self._log_shares(part) for part in parts])
            values = (
                (values + self._log_feasibility(pool.to(search.device)))
                .cpu()
                .nan_to_num(-torch.inf)
            )
        clear = clear_of(pool, search.pending, search.spacing)
        return pool[clear][values[clear].argmax()]

    def _values(self, x: Tensor) -> Tensor:
        shares = in_chunks(
            lambda rows: self._log_shares(self.acceptance.at(rows)), x, _CANDIDATE_CHUNK
        )
        return shares + self._log_feasibility(x) + self._log_support(x)

    def _log_shares(self, candidates: Any) -> Tensor:
        log_reductions = self.acceptance.log_reductions(self._nodes, candidates)
        return (log_reductions + self._log_weights[:, None]).logsumexp(0)


@lru_cache(maxsize=8)
def _unit_cube(dimension: int) -> Prior:
    zeros = torch.zeros(dimension, dtype=torch.float64)
    return Prior(torch.distributions.Uniform(zeros, zeros + 1))
