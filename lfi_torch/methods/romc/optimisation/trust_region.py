"""The trust-region subproblem, solved for a batch of quadratic models inside the prior's support.

The step that minimises 2 gᵀδ + δᵀHδ subject to ‖δ‖ ≤ Δ is the Levenberg-Marquardt step

    δ(λ) = −(H + λI)⁻¹ g,

with λ = 0 if that is short enough. Otherwise Newton's method solves the secular equation
1/‖δ(λ)‖ = 1/Δ, which is nearly linear in λ. Bounds are handled by an active set, and any other
constraint by a random search. Nothing here runs the simulator.

Reference:
    Nocedal and Wright (2006), Numerical Optimization, chapter 4. doi:10.1007/978-0-387-40065-5
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lfi_torch._utils.batched import matvec, pick, take, which
from lfi_torch._utils.randomness import normal, seeded
from lfi_torch.methods.romc.optimisation.space import ParameterSpace

_SECULAR_ITERATIONS = 6  # Newton's method converges in a few on a nearly linear equation
_RELATIVE_RIDGE = 1e-13  # of the largest eigenvalue, so that flat directions get no step
_SEARCH_POINTS = 48  # candidates for a step that a constraint blocks; they cost no simulation
_SHORTEST_SEARCH = -2.5  # log₁₀ of the shortest candidate, relative to the blocked step


class QuadraticModel(NamedTuple):
    """n models of the squared radius: q(x + δ) = value + 2 gradientᵀδ + δᵀ curvature δ.

    Attributes:
        x: the points (n, d) of expansion.
        value: the squared radii (n,) there.
        gradient: half of their gradients (n, d).
        curvature: half of their Hessians (n, d, d), in the Gauss-Newton approximation.
    """

    x: Tensor
    value: Tensor
    gradient: Tensor
    curvature: Tensor

    def increase(self, points: Tensor) -> Tensor:
        """q − value (n, m) at `points` (n, m, d)."""
        moved = points - self.x[:, None]
        return ((2 * self.gradient[:, None] + moved @ self.curvature) * moved).sum(2)

    def at(self, points: Tensor) -> Tensor:
        """q (n,) at `points` (n, d)."""
        return self.value + self.increase(points[:, None])[:, 0]


def trust_step(gradient: Tensor, curvature: Tensor, radius: Tensor, fixed: Tensor) -> Tensor:
    """The steps (n, d) that minimise n quadratic models within their trust regions.

    Args:
        gradient: (n, d), as in `QuadraticModel`.
        curvature: (n, d, d), as in `QuadraticModel`.
        radius: the longest steps (n,) allowed.
        fixed: which coordinates (n, d) may not move.
    """
    free = (~fixed).to(gradient)
    eigenvalues, vectors = torch.linalg.eigh(curvature * free[:, None] * free[..., None])
    rotated = ((gradient * free)[:, None] @ vectors)[:, 0]
    ridge = _RELATIVE_RIDGE * eigenvalues.amax(1, True).abs()
    damped = eigenvalues.clamp_min(0) + ridge + 1e-100  # the eigenvalues of H + λI
    for _ in range(_SECULAR_ITERATIONS):
        step = rotated / damped
        length = step.square().sum(1, True).sqrt()
        overshoot = length / radius[:, None] - 1
        change = overshoot * length.square() / (step.square() / damped).sum(1, True)
        damped = damped + change.nan_to_num(0, 0, 0).clamp_min(0)
    return -matvec(vectors, rotated / damped) * free


def constrained_minimum(model: QuadraticModel, radius: Tensor, space: ParameterSpace) -> Tensor:
    """The points (n, d) that minimise the models in the support, within about `radius` (n,)."""
    x, gradient = model.x, model.gradient
    fixed = ((x <= space.lower) & (gradient > 0)) | ((x >= space.upper) & (gradient < 0))
    unconstrained = x + trust_step(gradient, model.curvature, radius, fixed)
    points = space.clamp(unconstrained)
    clamped = points != unconstrained
    if len(rows := which(clamped.any(1))):
        # Fix the coordinates that met a bound, and minimise again over the others.
        part = take(model, rows)
        fixed = (fixed | clamped)[rows]
        moved = (points - x)[rows] * fixed.to(x)
        new_gradient = part.gradient + matvec(part.curvature, moved)
        step = trust_step(new_gradient, part.curvature, radius[rows], fixed)
        points = points.index_copy(0, rows, space.clamp(points[rows].where(fixed, part.x) + step))
    blocked = ~space.inside(points) | (model.increase(points[:, None])[:, 0] > 0)
    if len(rows := which(blocked)):
        found = _random_search(take(model, rows), unconstrained[rows], space)
        points = points.index_copy(0, rows, found)
    return points


def _random_search(model: QuadraticModel, target: Tensor, space: ParameterSpace) -> Tensor:
    """The best feasible points (n, d) among fixed random perturbations of the steps to `target`.

    This slides along a boundary of any shape, which is known only through the prior's density.
    """
    x = model.x[:, None]
    d = target.shape[1]
    step = target[:, None] - x
    lengths = torch.logspace(0, _SHORTEST_SEARCH, _SEARCH_POINTS, dtype=x.dtype).to(x)[:, None]
    noise = normal(_SEARCH_POINTS, d, generator=seeded(0), like=x) / d**0.5
    points = space.clamp(x + lengths * (step + step.square().sum(2, True).sqrt() * noise))
    points = torch.cat([x, space.pull_inside(model.x, target)[:, None], points], 1)
    increase = model.increase(points).masked_fill(~space.inside(points), torch.inf)
    return pick(points, increase.argmin(1, True))[:, 0]
