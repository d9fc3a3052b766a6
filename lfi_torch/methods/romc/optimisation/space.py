"""The domain of ROMC's optimisation problems: the prior's support, in scaled coordinates.

Throughout this package `theta` is in the user's units and `x` is in the prior's scaled
coordinates, in which nearly all of the prior's mass lies in the unit cube.
"""

import torch
from torch import Generator, Tensor

from lfi_torch._utils.batched import which
from lfi_torch._utils.numerics import in_chunks
from lfi_torch._utils.randomness import seeded
from lfi_torch.problem.prior import Prior

# How far an unbounded parameter may leave the unit cube: 7 sd more for a normal prior.
_UNBOUNDED_MARGIN = 1.0
_BOUND_DRAWS = 4096  # prior draws, of which the most extreme start the search for the bounds
_BOUND_STARTS = 8  # for each bound, as under a constraint some draws can move further than others
_BOUND_BISECTIONS = 32  # locate a bound to about 1e-9
_EXIT_BISECTIONS = 14  # locate where a segment leaves the support to about 1e-4 of its length
_SCALING_STEP = 1e-5  # near the cube root of float64's epsilon, as suits a central difference
_PARALLEL = 1e-6  # a direction with a smaller component than this never meets that bound
_PRIOR_CHUNK = 2**18  # points evaluated at a time, to limit memory


class ParameterSpace:
    """The prior's support in scaled coordinates, on the run's device.

    Attributes:
        lower: the lower bounds (d,) of the support.
        upper: the upper bounds (d,). A constrained prior does not fill the box between them.
    """

    def __init__(self, prior: Prior, device: str) -> None:
        self.prior = prior
        self.device = device
        self.dimension = prior.dimension
        self.lower, self.upper = (bound.to(device) for bound in _support_bounds(prior))

    def theta(self, x: Tensor) -> Tensor:
        """The points `x` (..., d) in the user's units, on the CPU."""
        return self.prior.from_scaled(x.cpu())

    def theta_jacobian(self, x: Tensor) -> Tensor:
        """∂θ/∂x (n, parameters, d) at `x` (n, d), by central differences."""
        x = x.cpu()[:, None]
        steps = _SCALING_STEP * torch.eye(self.dimension, dtype=x.dtype)
        differences = self.theta(x + steps) - self.theta(x - steps)
        return (differences / (2 * _SCALING_STEP)).mT.to(self.device)

    def log_prior(self, x: Tensor) -> Tensor:
        """The prior's log density (...) in scaled coordinates, at `x` (..., d)."""
        rows = x.cpu().reshape(-1, self.dimension)
        log_prob = self.prior.scaled_log_prob
        values = in_chunks(log_prob, rows, _PRIOR_CHUNK) if len(rows) else rows[:, 0]
        return values.reshape(x.shape[:-1]).to(self.device)

    def inside(self, x: Tensor) -> Tensor:
        """Whether (...) each of the points `x` (..., d) is in the support."""
        return self.log_prior(x) > -torch.inf

    def draw(self, *shape: int, generator: Generator) -> Tensor:
        """Draws (*shape, d) from the prior."""
        x = self.prior.draw_scaled(torch.Size(shape).numel(), generator)
        return x.reshape(*shape, self.dimension).to(self.device)

    def clamp(self, x: Tensor) -> Tensor:
        """Project `x` (..., d) onto the box between the bounds."""
        return x.maximum(self.lower).minimum(self.upper)

    def snap(self, x: Tensor) -> Tensor:
        """Round the discrete coordinates of `x` (..., d) to the positions of integers."""
        return self.prior.snap(x.cpu()).to(self.device) if self.prior.discrete.any() else x

    def cell_widths(self, x: Tensor) -> Tensor:
        """The width (n, d) that one integer takes up at `x` (n, d); 0 if continuous."""
        theta = self.theta(x)
        widths = self.prior.to_scaled(theta, 0.5) - self.prior.to_scaled(theta, -0.5)
        return widths.to(self.device)

    def pull_inside(self, start: Tensor, end: Tensor) -> Tensor:
        """Move each `end` (n, d) back towards its `start` (n, d) until it is in the support."""
        rows = which(~self.inside(end))
        if len(rows) == 0:
            return end
        near, far = start[rows].cpu(), end[rows].cpu()
        for _ in range(_EXIT_BISECTIONS):
            middle = (near + far) / 2
            inside = self.prior.scaled_log_prob(middle).isfinite()[:, None]
            near, far = middle.where(inside, near), far.where(inside, middle)
        return end.index_copy(0, rows, near.to(self.device))

    def distance_to_bounds(self, x: Tensor, directions: Tensor) -> Tensor:
        """How far (...) a ray from `x` along unit `directions` (..., d) stays within the bounds."""
        gaps = self._to_far_corner(x, directions)
        never = torch.full_like(gaps, torch.inf)
        return (gaps / directions).where(directions.abs() > _PARALLEL, never).amin(-1).clamp_min(0)

    def extent(self, x: Tensor, directions: Tensor) -> Tensor:
        """The largest projection (...) on `directions` (..., d) of y − `x`, for y in the bounds."""
        return (self._to_far_corner(x, directions) * directions).sum(-1).clamp_min(0)

    def _to_far_corner(self, x: Tensor, directions: Tensor) -> Tensor:
        return torch.where(directions > 0, self.upper - x, self.lower - x)


def _support_bounds(prior: Prior) -> tuple[Tensor, Tensor]:
    """Find by bisection how far each coordinate of the most extreme prior draws can move."""
    d = prior.dimension
    draws = prior.draw_scaled(_BOUND_DRAWS, seeded(0))
    order = draws.argsort(0)
    lowest, highest = draws[order[:_BOUND_STARTS].T], draws[order[-_BOUND_STARTS:].T]
    starts = torch.stack([lowest, highest])  # (2, d, starts, d)
    moved = torch.eye(d, dtype=torch.bool)[:, None]
    near = torch.stack([draws.amin(0), draws.amax(0)])
    far = near.new_tensor([[-_UNBOUNDED_MARGIN], [1 + _UNBOUNDED_MARGIN]]).expand(2, d)
    for _ in range(_BOUND_BISECTIONS):
        middle = (near + far) / 2
        trials = torch.where(moved, middle[..., None, None], starts)
        inside = prior.scaled_log_prob(trials).isfinite().any(2)
        near, far = middle.where(inside, near), far.where(inside, middle)
    return near[0], near[1]
