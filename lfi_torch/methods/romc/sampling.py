"""Importance sampling in the proposal regions, and the functions that accept or reject the draws.

Each of a seed's boxes, with proposals q₁, ..., qᵣ, gets m draws. Together they are a stratified
sample of the mixture, so a draw x of seed i has the weight

    1[gᵢ(x) ≤ ε] p(x) / (m Σⱼ qⱼ(x)).

This is multiple importance sampling with the balance heuristic, and it counts an overlap once. The
draws are randomised quasi-Monte Carlo: a Sobol set, with a random shift for each box.

The indicator comes from the simulator, from the GPs of Bayesian optimisation, from a local
surrogate fitted in each box, or from the quadratic model at the optimum.

References:
    Gkolemis (2020), sections 2.2.1 and 2.2.2. arXiv:2011.03977
    Veach and Guibas (1995), Optimally combining sampling techniques for Monte Carlo rendering.
    doi:10.1145/218380.218498
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from lfi_torch._utils.arguments import built
from lfi_torch._utils.batched import join, matvec, repeat_each, take
from lfi_torch._utils.numerics import in_chunks, pieces
from lfi_torch._utils.randomness import next_seed, normal, sobol, uniform
from lfi_torch.methods.romc.optimisation.objective import SeedObjective
from lfi_torch.methods.romc.optimisation.space import ParameterSpace
from lfi_torch.methods.romc.regions import FACE_TOLERANCE, Regions

_DRAW_CHUNK = 2**18  # tensor elements at a time, to limit memory

# Maps the indices (n,) of regions, and points (n, m, d) in them, to `Draws.excess` (n, m).
AcceptanceFunction = Callable[[Tensor, Tensor], Tensor]


class Draws(NamedTuple):
    """m draws from each of n regions.

    Attributes:
        x: (n, m, d).
        excess: (n, m), the squared radius less the squared threshold. It is at most 0 for an
            accepted draw, and infinite for a failed simulation and outside the prior.
        log_ratio: (n, m), log p(x) − log Σ q(x); −inf outside the prior.
    """

    x: Tensor
    excess: Tensor
    log_ratio: Tensor


def draw(
    space: ParameterSpace,
    regions: Regions,
    count: int,
    acceptance: AcceptanceFunction,
    generator: Generator,
) -> Draws:
    """Draw `count` points from the proposal of each region, and weight and test them."""
    x = regions.optima.x
    pattern = sobol(count, x.shape[1], next_seed(generator)).to(x)
    size = max(1, _DRAW_CHUNK // pattern.numel())
    parts = []
    for rows in pieces(torch.arange(len(x), device=x.device), size):
        shifts = uniform(len(rows), 1, x.shape[1], generator=generator, like=x)
        points = take(regions.boxes, rows).quantiles((pattern + shifts) % 1)
        log_ratio = space.log_prior(points) - regions.log_mixture(rows, points)
        log_ratio = log_ratio.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        excess = acceptance(rows, points).masked_fill(log_ratio == -torch.inf, torch.inf)
        parts.append(Draws(points, excess, log_ratio))
    return join(parts)


def stack_draws(parts: Sequence[Draws]) -> Draws:
    """Concatenate the draws of several sets of regions.

    A set with fewer draws in each region is padded with rejected ones, and its weights are raised.
    """
    most = max(part.x.shape[1] for part in parts)
    padded = []
    for x, excess, log_ratio in parts:
        n, m = excess.shape
        infinite = excess.new_full((n, most - m), torch.inf)
        padding = Draws(x[:, :1].expand(-1, most - m, -1), infinite, -infinite)
        padded.append(join([Draws(x, excess, log_ratio + math.log(most / m)), padding], dim=1))
    return join(padded)


def accept_by_objective(objective: SeedObjective, regions: Regions) -> AcceptanceFunction:
    """The acceptance function that evaluates `objective` at every draw."""
    squared_threshold = objective.metric.squared_threshold(regions.threshold)

    def acceptance(rows: Tensor, x: Tensor) -> Tensor:
        distances = objective(repeat_each(regions.optima.seeds[rows], x.shape[1]), x.flatten(0, 1))
        excess = objective.metric.to_squared_radii(distances) - squared_threshold
        # The user's own distance sets the sign, whatever rounding does to the squared radius.
        accepted = distances <= regions.threshold
        excess = torch.where(accepted, excess.clamp(max=0), excess.clamp_min(1e-300))
        return excess.reshape(x.shape[:2])

    return acceptance


def accept_by_curvature(regions: Regions, squared_threshold: float) -> AcceptanceFunction:
    """The acceptance function that uses the quadratic model at each optimum, without simulating."""

    def acceptance(rows: Tensor, x: Tensor) -> Tensor:
        model = take(regions.optima.model, rows)
        return model.value[:, None] + model.increase(x) - squared_threshold

    return acceptance


class _NearestDraw:
    """Nearest-neighbour search among a region's draws inside the prior, in its box's units."""

    def __init__(self, regions: Regions, draws: Draws) -> None:
        self._boxes = regions.boxes
        self._z = regions.boxes.unit(draws.x).mT.contiguous()
        self._norms = self._z.square().sum(1).masked_fill(draws.log_ratio == -torch.inf, torch.inf)

    def __call__(self, rows: Tensor, x: Tensor) -> Tensor:
        """The index (n, m) of the draw nearest to each of `x` (n, m, d), in the regions `rows`."""
        products = (2 * take(self._boxes, rows).unit(x)) @ self._z.index_select(0, rows)
        return (self._norms.index_select(0, rows)[:, None] - products).argmin(2)


# Local surrogates

_POINTS_PER_TERM = 3  # leaves enough for a fit when some points fail or fall outside the prior
_RIDGE = 1e-9  # keeps the normal equations solvable when too few points are usable
_FIT_CHUNK = 2**22  # tensor elements at a time, to limit memory


class LocalSurrogate(ABC):
    """Base class of the local surrogates: one regression of the distance for each of n boxes.

    The inputs z are coordinates in which the box is [−1, 1]ᵈ. The target y is the squared radius
    less the squared threshold, so a point is accepted if y ≤ 0.
    """

    def points(self, dimension: int) -> int:
        """The simulations to fit in each box: by default, three for each term of a quadratic."""
        return _POINTS_PER_TERM * (dimension + 1) * (dimension + 2) // 2

    @abstractmethod
    def fit(self, z: Tensor, y: Tensor, usable: Tensor) -> None:
        """Fit `y` (n, m) at `z` (n, m, d), using only the points that are `usable` (n, m)."""

    @abstractmethod
    def predict(self, rows: Tensor, z: Tensor) -> Tensor:
        """Predict y (r, m) at `z` (r, m, d), for the boxes with the indices `rows` (r,)."""


def as_local_surrogate(value: Any) -> LocalSurrogate:
    """Check that `value` is a local surrogate or a constructor of one, and return the surrogate."""
    return built("surrogate", value, LocalSurrogate, "lfi.romc.Quadratic")


class Quadratic(LocalSurrogate):
    """Quadratic regression by least squares, which is exact for a linear simulator."""

    def fit(self, z: Tensor, y: Tensor, usable: Tensor) -> None:
        """Fit `y` (n, m) at `z` (n, m, d), using only the points that are `usable` (n, m)."""
        size = max(1, _FIT_CHUNK // _quadratic_terms(z[:1]).numel())
        chunks = zip(*(pieces(part, size) for part in (z, y, usable)))
        self._weights = torch.cat([_least_squares(*chunk) for chunk in chunks])

    def predict(self, rows: Tensor, z: Tensor) -> Tensor:
        """Predict y (r, m) at `z` (r, m, d), for the boxes with the indices `rows` (r,)."""
        return (_quadratic_terms(z) @ self._weights[rows])[..., 0]


def _quadratic_terms(z: Tensor) -> Tensor:
    z = torch.cat([torch.ones_like(z[..., :1]), z], 2)
    pairs = torch.triu_indices(z.shape[2], z.shape[2]).to(z.device)
    return z[..., pairs[0]] * z[..., pairs[1]]


def _least_squares(z: Tensor, y: Tensor, usable: Tensor) -> Tensor:
    terms = _quadratic_terms(z) * usable[..., None].to(z)
    ridge = _RIDGE * torch.eye(terms.shape[2], dtype=z.dtype).to(z)
    return torch.linalg.solve(terms.mT @ terms + ridge, terms.mT @ y[..., None])


class FittedSurrogates:
    """The acceptance function of a `LocalSurrogate` fitted to the draws `training` in `regions`."""

    def __init__(self, model: LocalSurrogate, regions: Regions, training: Draws) -> None:
        self.model = model
        self.regions = regions
        self._failed = training.excess == torch.inf
        self._nearest = _NearestDraw(regions, training)
        y = training.excess.masked_fill(self._failed, 0)
        model.fit(regions.boxes.unit(training.x), y, ~self._failed)

    def __call__(self, rows: Tensor, x: Tensor) -> Tensor:
        """The excess (r, m) at `x` (r, m, d); infinite where the nearest simulation failed."""
        excess = self.model.predict(rows, take(self.regions.boxes, rows).unit(x))
        if not isinstance(excess, Tensor) or excess.shape != x.shape[:2]:
            raise ValueError(
                f"{type(self.model).__name__}.predict must return a tensor of shape "
                f"{tuple(x.shape[:2])}; it gave {getattr(excess, 'shape', type(excess).__name__)}."
            )
        failed = self._failed[rows].gather(1, self._nearest(rows, x))
        return excess.detach().to(x).nan_to_num(torch.inf).masked_fill(failed, torch.inf)


# The likelihood between the draws

_METROPOLIS_STEPS = 5  # enough that nearly every duplicate moves at least once
# Random-walk sds, in the box's half-widths. Steps are short in a region where the quadratic model
# misclassified a draw, as the interpolation is then reliable only near the draws.
_LONG_STEP, _SHORT_STEP = 0.4, 0.02
_ROUNDING = 1e-9  # of the squared threshold, so that an accepted draw stays accepted
_INTERPOLATION_CHUNK, _MEMBERSHIP_CHUNK = 2**21, 2**22  # tensor elements, to limit memory


class InterpolatedLikelihood:
    """The ABC likelihood (1/n) Σᵢ 1[gᵢ(x) ≤ ε] of n `seeds`, interpolated between the draws.

    In a box, the squared radius at x is estimated from the nearest draw x′ and the quadratic model
    q as r²(x′) + β (q(x) − q(x′)), where β is the slope of the regression of r² on q over the
    draws. That is exact at the draws, and everywhere for a linear simulator. For any other
    simulator it converges as draws are added.
    """

    def __init__(
        self,
        space: ParameterSpace,
        regions: Regions,
        draws: Draws,
        squared_threshold: float,
        seeds: int,
    ) -> None:
        self.space = space
        self.regions = regions
        self.draws = draws._replace(x=space.snap(draws.x))
        self.squared_threshold = squared_threshold
        self.seeds = seeds
        self._model = accept_by_curvature(regions, squared_threshold)
        self._chunk = max(1, _INTERPOLATION_CHUNK // (draws.x[0].numel() + draws.x.shape[2] ** 2))
        self._nearest = _NearestDraw(regions, self.draws)
        rows = torch.arange(len(regions), device=draws.x.device)
        self._slopes = in_chunks(self._slope, rows, self._chunk)
        self._misclassified = in_chunks(self._any_misclassified, rows, self._chunk)

    def __call__(self, x: Tensor) -> Tensor:
        """The fraction (n,) of the seeds that accept each of `x` (n, d); both are on the CPU."""
        boxes = self.regions.boxes
        d = x.shape[1]
        half_widths = (boxes.upper - boxes.lower) / 2
        # One affine map gives every point's coordinates in every box.
        frames = (boxes.axes / half_widths[:, None]).permute(1, 2, 0).reshape(d, -1)
        origins = boxes.unit(torch.zeros_like(boxes.centres)[:, None])[:, 0].T.reshape(-1)
        counts = []
        for points in pieces(x.to(self.space.device), max(1, _MEMBERSHIP_CHUNK // frames.shape[1])):
            z = torch.addmm(origins, points, frames).reshape(len(points), d, len(half_widths))
            pairs = (z.abs().amax(1) <= 1 + FACE_TOLERANCE).nonzero()  # (point, box)
            accepted = self._accepts(pairs[:, 1], points[pairs[:, 0]]).cpu()
            keys = pairs[:, 0].cpu() * self.seeds + self.regions.optima.seeds[pairs[:, 1]].cpu()
            once_per_seed = keys[accepted].unique_consecutive() // self.seeds
            counts.append(once_per_seed.bincount(minlength=len(points)))
        return torch.cat(counts).double() / self.seeds

    def jitter(self, rows: Tensor, x: Tensor, generator: Generator) -> Tensor:
        """Separate duplicates among resampled draws `x` (n, d) of the regions `rows` (n,).

        These random-walk Metropolis steps leave the posterior invariant, as in resample-move.
        """
        chunks = zip(pieces(rows, self._chunk), pieces(x, self._chunk))
        return torch.cat([self._metropolis(*chunk, generator) for chunk in chunks])

    def _any_misclassified(self, rows: Tensor) -> Tensor:
        own = take(self.draws, rows)
        wrong = (self._model(rows, own.x) <= 0) != (own.excess <= 0)
        return (wrong & (own.log_ratio > -torch.inf)).any(1, True).to(own.x)

    def _slope(self, rows: Tensor) -> Tensor:
        own = take(self.draws, rows)
        usable = (own.excess < torch.inf).to(own.excess)
        model = self._model(rows, own.x) * usable
        centred = (model - model.sum(1, True) / usable.sum(1, True)) * usable
        slope = (centred * own.excess.nan_to_num(0, 0)).sum(1) / centred.square().sum(1)
        return slope.nan_to_num(1, 1, 1).clamp(0, 1)

    def _accepts(self, rows: Tensor, x: Tensor) -> Tensor:
        """Whether (n,) the regions `rows` (n,) accept the points `x` (n, d) of their boxes."""
        results = [torch.zeros_like(rows[:0], dtype=torch.bool)]
        chunks = zip(pieces(rows, self._chunk), pieces(self.space.snap(x)[:, None], self._chunk))
        for part, points in chunks if len(rows) else []:
            nearest = self._nearest(part, points)[:, 0]
            neighbours = self.draws.x[part, nearest][:, None]
            change = self._model(part, points) - self._model(part, neighbours)
            excess = self.draws.excess[part, nearest] + self._slopes[part] * change[:, 0]
            results.append(excess <= _ROUNDING * self.squared_threshold)
        return torch.cat(results)

    def _metropolis(self, rows: Tensor, x: Tensor, generator: Generator) -> Tensor:
        boxes = take(self.regions.boxes, rows)
        step = _LONG_STEP + (_SHORT_STEP - _LONG_STEP) * self._misclassified[rows]
        sds = step * (boxes.upper - boxes.lower) / 2 / x.shape[1] ** 0.5

        def log_target(points: Tensor) -> Tensor:
            """The log prior, plus the log of this box's part of the seed's mixture."""
            each = points[:, None]
            log_part = boxes.log_proposal(each) - self.regions.log_mixture(rows, each)
            return self.space.log_prior(points) + log_part[:, 0]

        current = log_target(x)
        for _ in range(_METROPOLIS_STEPS):
            steps = sds * normal(*x.shape, generator=generator, like=x)
            trial = x + matvec(boxes.axes, steps)
            proposed = log_target(trial)
            taken = uniform(len(x), generator=generator, like=x).log() < proposed - current
            taken = taken & self._accepts(rows, trial)
            x, current = trial.where(taken[:, None], x), proposed.where(taken, current)
        return x
