"""The plausible region: the parameters that are "not ruled out yet" (NROY) by any wave.

While the region is large, it is represented by the points of one Sobol sequence that survive. Once
few survive, tempered SMC finds the region, guided by how far each particle is over the waves'
cutoffs. The cost of that search does not grow as the region shrinks, and it assumes nothing of the
region's shape.
"""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Generator, Tensor

from lfi_torch._utils.arguments import checked_integer
from lfi_torch._utils.numerics import one_thread
from lfi_torch._utils.randomness import seeded
from lfi_torch.methods.history.criteria import Criterion
from lfi_torch.posterior.smc import Population, Target, tempered_smc
from lfi_torch.problem.design import stratified_order
from lfi_torch.problem.prior import Prior

_SOBOL_POINTS = 2**15 - 1  # enough to measure a region of 0.6% of the prior without SMC
_ENOUGH_SURVIVORS = 200  # these estimate the region's share to within 7%
_PARTICLES = 1024  # enough to place a design; the posterior has a sampler of its own
# The log density that SMC's target loses outside the region. The step at the edge leaves almost no
# particle outside, and the slope beyond it leads particles in.
_PENALTY_AT_EDGE = 30.0
_PENALTY_SLOPE = 1000.0
_DESIGN, _SEARCH = 10, 11  # streams of the run's seed
# Candidates for each design point that is wanted, so that the design has a choice among them.
_LEAST_SURVIVORS, _MOST_SURVIVORS, _SMC_CANDIDATES = 4, 30, 8


class PlausibleRegion:
    """The part of the prior that the waves so far have not ruled out.

    Attributes:
        parent: the region before the last wave; None before the first.
        criteria: the implausibility criterion of each wave.
    """

    def __init__(
        self,
        prior: Prior,
        seed: int,
        parent: "PlausibleRegion | None" = None,
        criterion: Criterion | None = None,
    ) -> None:
        self.prior = prior
        self.parent = parent
        self._seed = seed
        self.criteria: list[Criterion] = []
        if parent is not None and criterion is not None:
            self.criteria = [*parent.criteria, criterion]

    @cached_property
    @one_thread()
    def share(self) -> float:
        """An estimate of the region's prior probability."""
        if len(self._survivors[0]) >= _ENOUGH_SURVIVORS:
            return len(self._survivors[0]) / _SOBOL_POINTS
        if self.empty:
            return 0.0
        proposal = self._population.proposal
        x = proposal.sample(4 * _PARTICLES, seeded(self._seed, _SEARCH))
        share = (self._inside.log_prob(x) - proposal.log_prob(x)).exp().mean()
        return min(float(share), self.parent.share if self.parent else 1.0)

    @cached_property
    @one_thread()
    def empty(self) -> bool:
        """Whether a search finds no plausible parameters."""
        return len(self._survivors[0]) == 0 and len(self.scaled_points()) == 0

    @one_thread()
    def contains(self, theta: Any) -> Tensor:
        """Whether each of `theta` (..., d) is inside the prior and passes every wave: (...)."""
        theta = self.prior.as_theta(theta)
        rows = theta.reshape(-1, theta.shape[-1])
        inside = self.prior.log_prob(rows).isfinite()
        inside[inside.clone()] = self.passes(self.prior.to_scaled(rows[inside]))
        return inside.reshape(theta.shape[:-1])

    @one_thread()
    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Draws (n, d) from the prior within the region."""
        n = checked_integer("n", n)
        generator = seeded(seed)
        if self.empty:
            raise ValueError("The region is empty, so there is nothing to draw.")
        return self.prior.from_scaled(self._inside_population.draw(n, generator))

    def __repr__(self) -> str:
        return f"PlausibleRegion(after {len(self.criteria)} waves)"

    def without(self, criterion: Criterion) -> "PlausibleRegion":
        """This region, less what `criterion` rules out."""
        return PlausibleRegion(self.prior, self._seed, self, criterion)

    def latest_containing(self, x: Tensor) -> "PlausibleRegion":
        """This region, or its latest ancestor, that holds all of `x` (n, dimension)."""
        x = self.prior.snap(x[self.prior.scaled_log_prob(x).isfinite()])
        region = self
        while region.parent is not None and not region.passes(x).all():
            region = region.parent
        return region

    def passes(self, x: Tensor) -> Tensor:
        """Whether each scaled point of `x` (n, dimension) passes every wave: (n,)."""
        plausible = torch.ones(len(x), dtype=torch.bool)
        for criterion in self.criteria:
            if plausible.any():
                plausible[plausible.clone()] = criterion.excess(x[plausible].detach()) == 0
        return plausible

    def excess(self, x: Tensor) -> Tensor:
        """A total (n,) of how far `x` (n, dimension) is over the waves' cutoffs; 0 if inside."""
        return sum((c.excess(x).log1p() for c in self.criteria), x.new_zeros(len(x)))

    def log_penalty(self, x: Tensor) -> Tensor:
        """A log density (n,) at `x` (n, dimension) that is 0 in the region and falls outside."""
        excess = self.excess(x)
        return -_PENALTY_AT_EDGE * (excess > 0) - _PENALTY_SLOPE * excess

    def scaled_points(self) -> Tensor:
        """Scaled points (m, dimension) spread over the region; none if it is empty."""
        if len(self._survivors[0]) >= _ENOUGH_SURVIVORS:
            return self.prior.to_scaled(self._survivors[1])
        x = self.prior.snap(self._population.x)
        return torch.cat([x[self.passes(x)], self.prior.to_scaled(self._survivors[1])])

    def candidates(self, n: int, used: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """At least `n` points (m, d) in the region, and their indices (m,) in the Sobol sequence.

        Every prefix of the points is space-filling. They are the surviving Sobol points whose
        indices are not among `used`. If too few of those are left, they are SMC draws, with indices
        of -1.
        """
        indices, theta = self._survivors
        fresh = (~torch.isin(indices, used)).nonzero()[: _MOST_SURVIVORS * n, 0]
        if len(fresh) >= (_LEAST_SURVIVORS if self.criteria else 1) * n:
            return theta[fresh], indices[fresh]
        x = self._inside_population.draw(1 << (_SMC_CANDIDATES * n).bit_length(), generator)
        return self.prior.from_scaled(x[stratified_order(x)]), torch.full([len(x)], -1)

    @cached_property
    def _survivors(self) -> tuple[Tensor, Tensor]:
        """The indices (m,) and parameters (m, d) of the Sobol points in the region."""
        if self.parent is None:
            return torch.arange(_SOBOL_POINTS), self.prior.design(
                _SOBOL_POINTS, seeded(self._seed, _DESIGN)
            )
        indices, theta = self.parent._survivors
        plausible = self.criteria[-1].excess(self.prior.to_scaled(theta)) == 0
        return indices[plausible], theta[plausible]

    @property
    def _inside(self) -> Target:
        return Target(self.prior, lambda x: self.passes(x).double().log())

    @cached_property
    def _population(self) -> Population:
        """Particles of the region, or of the places nearest to passing if it is empty."""
        generator = seeded(self._seed, _SEARCH, len(self.criteria))
        centres = self.criteria[-1].emulator.data.x.cpu() if self.criteria else None
        return tempered_smc(
            Target(self.prior, self.log_penalty), generator, centres, _PARTICLES, quick=True
        )

    @cached_property
    def _inside_population(self) -> Population:
        """The particles that lie inside, with a target that keeps them there."""
        x = self._population.x
        log_prob = self._inside.log_prob(x)
        if not (log_prob > -math.inf).any():
            x = self.prior.to_scaled(self._survivors[1])
            log_prob = self._inside.log_prob(x)
        inside = log_prob.isfinite()
        return Population(
            self._inside, x[inside], log_prob[inside], self._population.proposal, True
        )
