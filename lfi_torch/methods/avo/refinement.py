"""AVO's refinement: the method of simulated moments, on the discriminator's features.

This phase is not in the paper. A wide proposal can stand in for the simulator's own noise, so the
game's fixed point is a biased estimate of θ, and its alternating steps creep along ridges.

Let h(x) be the frozen discriminator's features, with indicators of the data's quantiles. Let C be
their covariance, and Δ their observed mean less their simulated mean. Near the solution the
discriminator's best last layer has weights C⁻¹Δ, and the proposal is left to minimise

    Δᵀ C⁻¹ Δ / 8,

which is the objective of the generalised method of moments. With the Jacobian J = ∂E[h]/∂θ and the
information F = Jᵀ C⁻¹ J, the Gauss-Newton step is F⁻¹ Jᵀ C⁻¹ Δ.

Each round makes two kinds of draws. *Perturbation draws* have a spread that F sets, and regressing
h on them gives J. *Narrow draws* give Δ, and their own spread hardly shows in the data.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lfi_torch.methods.avo.proposals import GaussianProposal

_RIDGE = 50.0  # C is shrunk towards its diagonal, by a prior that is worth this many draws
_RECENCY = 3.0  # draw i has a weight ∝ i^(_RECENCY − 1), since early draws were made elsewhere
_LONGEST_STEP = 1.0  # a trust region, in standard deviations of the perturbation draws
# The perturbation draws' standard deviation is a share of what one observation resolves, so that h
# is nearly linear over them. It is at most a share of the prior's, and at least a share of the
# distance between integers, so that a discrete parameter varies.
_SPREAD_OVER_RESOLUTION = 0.35
_SPREAD_OVER_PRIOR = 0.6
_SPREAD_OVER_CELL = 0.4
_SPREAD_RATE = 0.3  # their covariance moves this share of the way in a round, since F is noisy
_LEAST_MARGIN = 1e-4  # from the ends of the ranges, where the free coordinates are infinite
_PARAMETER_RIDGE = 1e-4  # of the proposal's covariance: too little to bias the regression


class GaussNewtonStep(NamedTuple):
    """A Gauss-Newton step, with the eigendecomposition of the information F.

    Attributes:
        step: the move (p,), in scaled coordinates.
        directions: F's principal directions as columns (p, p), each as long as the perturbation
            draws' standard deviation along it.
        information: the information (p,) in one observation about a move along each direction.
        noise_information: the information that sampling noise alone would show.
        resolved: whether each direction's information (p,) is clearly more than noise.
        divergence: Δᵀ C⁻¹ Δ / 8, which approximates the Jensen-Shannon divergence.
    """

    step: Tensor
    directions: Tensor
    information: Tensor
    noise_information: Tensor
    resolved: Tensor
    divergence: Tensor


def gauss_newton(
    covariance: Tensor,
    residual: Tensor,
    variances: Tensor,
    perturbations: float,
    ridge_factors: Tensor | float = 1.0,
) -> GaussNewtonStep:
    """The step that removes as much of Δ as the parameters can.

    Args:
        covariance: the joint covariance (p + f, p + f) of the parameters and the features.
        residual: Δ (f,).
        variances: the features' variances (f,) in the observed data. A rare feature may not have
            varied in the simulations, and must not get a large weight for that.
        perturbations: the number of draws behind `covariance`.
        ridge_factors: a multiplier (f,) on each feature's ridge.
    """
    p = len(covariance) - len(residual)
    root = torch.linalg.cholesky(covariance[:p, :p])
    jacobian = torch.linalg.solve_triangular(root, covariance[:p, p:], upper=False)
    variances = (covariance.diagonal()[p:] + variances) / 2
    ridge = (ridge_factors * _RIDGE / perturbations + 1e-8) * (
        variances + 1e-6 * variances.mean() + 1e-30
    )
    precision = (covariance[p:, p:] - jacobian.T @ jacobian + ridge.diag()).inverse()
    information, axes = torch.linalg.eigh(jacobian @ precision @ jacobian.T)
    weights = precision @ residual
    moves = axes.T @ jacobian @ weights / information.clamp_min(1e-6)
    degrees_of_freedom = len(residual) - ridge @ precision.diagonal()
    # If the weakest i directions are flat, noise gives them a Wishart matrix of that size, whose
    # largest eigenvalue is seldom above this.
    sizes = torch.arange(1, p + 1)
    resolved = (
        information * perturbations
        > (degrees_of_freedom.clamp_min(0).sqrt() + sizes.sqrt() + 1).square()
    )
    directions = root @ axes
    step = directions @ moves.clamp(-_LONGEST_STEP, _LONGEST_STEP)
    return GaussNewtonStep(
        step,
        directions,
        information,
        degrees_of_freedom / perturbations,
        resolved,
        residual @ weights / 8,
    )


class Refinement:
    """The running moments of rows (p + f,), each a point in scaled coordinates and its features.

    Args:
        target: three rows (3, f): the features' observed means, their observed variances, and their
            ridge factors.
        dimension: p.
        start: the simulations that were spent before the refinement began.

    Attributes:
        covariance: the perturbation draws' running covariance (p + f, p + f).
        perturbations: the degrees of freedom behind that covariance.
        running_mean: the narrow draws' running mean (p + f,), which is NaN before the first round.
    """

    def __init__(self, target: Tensor, dimension: int, start: int = 0) -> None:
        size = dimension + target.shape[1]
        self.target = target
        self.dimension = dimension
        self.start = start
        self.covariance = target.new_zeros(size, size)
        self.perturbations = target.new_zeros(())
        self.running_mean = target.new_full((size,), torch.nan)

    def add(
        self,
        perturbations: Tensor,
        narrow: Tensor,
        weight: float,
        total: Callable[[Tensor], Tensor],
    ) -> None:
        """Add a round's perturbation draws (m, p + f) and narrow draws (n, p + f).

        `weight` is the round's weight in the running mean, and `total` sums a tensor over ranks.
        """
        centred = perturbations - perturbations.mean(0)
        counts = perturbations.new_tensor(
            [max(len(perturbations) - 1, 0), len(perturbations), len(narrow)]
        )
        parts = [counts, perturbations.sum(0), narrow.sum(0), (centred.T @ centred).flatten()]
        counts, wide_sum, narrow_sum, scatter = total(torch.cat(parts)).split([*map(len, parts)])
        degrees_of_freedom, wide_count, narrow_count = counts.tolist()
        if degrees_of_freedom:
            self.perturbations = self.perturbations + degrees_of_freedom
            share = min(1.0, _RECENCY * degrees_of_freedom / float(self.perturbations))
            latest = scatter.view_as(self.covariance) / degrees_of_freedom
            self.covariance = self.covariance.lerp(latest, share)
        # If the simulator fails at the mode, the successful perturbation draws lead away from it.
        if narrow_count or wide_count:
            running_mean = narrow_sum / narrow_count if narrow_count else wide_sum / wide_count
            self.running_mean = (
                running_mean
                if self.running_mean.isnan().any()
                else self.running_mean.lerp(running_mean, weight)
            )

    def solve(self, proposal: GaussianProposal) -> GaussNewtonStep | None:
        """The step that the simulations so far call for; None while too few have succeeded."""
        p = self.dimension
        if self.perturbations <= 2 * p + 4:
            return None
        # A discrete parameter may not have varied, which would make the covariance singular.
        root = proposal.coordinates.slope(proposal.mean)[:, None] * proposal.root
        covariance = self.covariance.clone()
        covariance[:p, :p] += (
            _PARAMETER_RIDGE * root @ root.T + 1e-12 * covariance.diagonal()[:p].diag()
        )
        mean, variances, ridge_factors = self.target
        effective_count = float(self.perturbations) / 2  # since earlier draws weigh less
        return gauss_newton(
            covariance, mean - self.running_mean[p:], variances, effective_count, ridge_factors
        )

    def move(self, proposal: GaussianProposal, newton: GaussNewtonStep, margin: float) -> None:
        """Centre `proposal` where the step leads, and adapt its covariance to F."""
        coordinates = proposal.coordinates
        # Draws that pile up at the end of a range would show no way back from it.
        clearance = _LEAST_MARGIN + margin * newton.directions.norm(dim=1).clamp(max=0.5)
        mean = coordinates.to_free(self.running_mean[: self.dimension] + newton.step, clearance)
        signal = (newton.information - newton.noise_information).clamp_min(0)
        resolved = signal.sqrt()[:, None] * newton.directions.inverse() * coordinates.slope(mean)
        # The precision is stack.T @ stack. Roots are combined, as their squares lose digits.
        stack = [resolved / _SPREAD_OVER_RESOLUTION, proposal.widest.inverse() / _SPREAD_OVER_PRIOR]
        fitted = torch.linalg.qr(torch.cat(stack)).R.inverse()
        cells = _SPREAD_OVER_CELL * coordinates.cells(coordinates.to_scaled(mean))
        wanted = _SPREAD_RATE**0.5 * torch.cat([fitted.T, cells.diag()])
        blend = torch.cat([(1 - _SPREAD_RATE) ** 0.5 * proposal.root.T, wanted])
        proposal.place(mean, torch.linalg.qr(blend).R.T, may_stray=False)

    def state(self) -> dict[str, Tensor]:
        """The running moments, under the keys that stored runs use."""
        return {
            "target": self.target,
            "start": torch.tensor(self.start),
            "covariance": self.covariance,
            "probes": self.perturbations,
            "level": self.running_mean,
        }

    @classmethod
    def restored(cls, state: dict[str, Tensor]) -> "Refinement":
        """Rebuild a refinement from its `state`."""
        dimension = len(state["level"]) - state["target"].shape[1]
        refinement = cls(state["target"], dimension, int(state["start"]))
        refinement.covariance = state["covariance"]
        refinement.perturbations = state["probes"]
        refinement.running_mean = state["level"]
        return refinement
