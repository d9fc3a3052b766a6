"""The proposal regions: a bounding box around each accepted optimum, and a density within it.

The acceptance region of seed i is {x : gᵢ(x) ≤ ε}. Its box has the eigenvectors of the curvature
JᵀJ at the optimum as axes, and a line search along each axis finds where gᵢ crosses ε. A curved
region leaves that box, so gᵢ is then minimised on each face, and a face on which it falls below ε
is moved outwards.

Within a box, the proposal is a truncated normal distribution along each axis. With a precision of
zero it is uniform, as in the thesis. But in ten dimensions an ellipsoid fills only 1/400 of its
box, so a uniform proposal would seldom hit it.

Reference:
    Gkolemis (2020), section 2.2.2 and algorithm 3. arXiv:2011.03977
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lfi_torch._utils.arguments import built, checked_integer
from lfi_torch._utils.batched import (
    from_arrays,
    join,
    matvec,
    pick,
    put,
    quadratic_form,
    repeat_each,
    take,
    to_arrays,
    which,
)
from lfi_torch.methods.romc.optimisation.objective import SeedObjective
from lfi_torch.methods.romc.optimisation.solutions import Optima
from lfi_torch.methods.romc.optimisation.trust_region import QuadraticModel, constrained_minimum
from lfi_torch.problem.arrays import Array

FACE_TOLERANCE = 1e-9  # a draw on a face must stay in its box despite rounding
# Limits on (half-width / sd) / √2. At the first the proposal is uniform to ten digits, and
# beyond the second erf rounds to 1 and cannot be inverted.
_MIN_ERF_ARGUMENT, _MAX_ERF_ARGUMENT = 1e-5, 5


class Boxes(NamedTuple):
    """n rotated boxes: the points centre + axes @ z with lower ≤ z ≤ upper.

    They are in the prior's scaled coordinates.

    Attributes:
        centres: (n, d).
        axes: (n, d, d), with orthonormal columns.
        lower: the lower limits (n, d) of z.
        upper: the upper limits (n, d) of z.
        taper: the precision (n, d) of the truncated normal proposal for z; zero makes it uniform.
    """

    centres: Tensor
    axes: Tensor
    lower: Tensor
    upper: Tensor
    taper: Tensor

    def local(self, x: Tensor) -> Tensor:
        """The coordinates z (n, m, d) of the points `x` (n, m, d) along each box's axes."""
        return (x - self.centres[:, None]) @ self.axes

    def unit(self, x: Tensor) -> Tensor:
        """The coordinates (n, m, d) of `x` (n, m, d), scaled so that each box is [−1, 1]ᵈ."""
        middle = (self.upper + self.lower) / 2
        half_widths = (self.upper - self.lower) / 2
        return (self.local(x) - middle[:, None]) / half_widths[:, None]

    def contain(self, x: Tensor) -> Tensor:
        """Whether (n, m) each box contains its points `x` (n, m, d)."""
        return self.unit(x).abs().amax(2) <= 1 + FACE_TOLERANCE

    def quantiles(self, levels: Tensor) -> Tensor:
        """Map probabilities `levels` (n, m, d) to points (n, m, d) by the inverse proposal CDF."""
        rate, low, high = self._truncation()
        z = torch.erfinv(low + (high - low) * levels) / rate
        z = z.maximum(self.lower[:, None]).minimum(self.upper[:, None])
        return self.centres[:, None] + z @ self.axes.mT

    def log_proposal(self, x: Tensor) -> Tensor:
        """The log density (n, m) of each box's proposal at its points `x` (n, m, d)."""
        rate, low, high = self._truncation()
        log_peak = (2 * rate / (math.sqrt(math.pi) * (high - low))).log()
        terms = log_peak - (rate * self.local(x)).square()
        return terms.sum(2).masked_fill(~self.contain(x), -torch.inf)

    def _truncation(self) -> tuple[Tensor, Tensor, Tensor]:
        """The rate 1 / (√2 sd), and erf(rate z) at the lower and upper limits; each (n, 1, d)."""
        farthest = self.lower.abs().maximum(self.upper.abs())
        rate = (self.taper / 2).sqrt()
        rate = rate.maximum(_MIN_ERF_ARGUMENT / farthest).minimum(_MAX_ERF_ARGUMENT / farthest)
        return rate[:, None], (rate * self.lower).erf()[:, None], (rate * self.upper).erf()[:, None]


@dataclass(frozen=True)
class Regions:
    """The proposal regions of all seeds, in order of seed. A seed's boxes may overlap.

    Attributes:
        threshold: ε, in the distance's units.
        optima: the optimum of each region.
        boxes: the bounding box of each region.
    """

    threshold: float
    optima: Optima
    boxes: Boxes

    def __len__(self) -> int:
        return len(self.optima.seeds)

    def log_mixture(self, rows: Tensor, x: Tensor) -> Tensor:
        """log Σ q (n, m) at `x` (n, m, d), over the regions that share a seed with `rows` (n,)."""
        seeds = self.optima.seeds
        total = take(self.boxes, rows).log_proposal(x)
        for direction in (-1, 1):  # a seed's regions are adjacent
            for offset in range(1, len(self)):
                others = rows + direction * offset
                shared = seeds[others.clamp(0, len(self) - 1)] == seeds[rows]
                if len(part := which(shared & (others >= 0) & (others < len(self)))) == 0:
                    break
                extra = take(self.boxes, others[part]).log_proposal(x[part])
                total = total.index_copy(0, part, torch.logaddexp(total[part], extra))
        return total

    def arrays(self) -> dict[str, Array]:
        """The regions as named arrays, for the store."""
        return to_arrays(self.optima) | to_arrays(self.boxes)

    @classmethod
    def from_arrays(cls, threshold: float, arrays: dict[str, Array], device: str) -> "Regions":
        """Rebuild the regions from the result of `arrays`."""
        optima = from_arrays(Optima, arrays, device)
        return cls(threshold, optima, from_arrays(Boxes, arrays, device))

    @classmethod
    def join(cls, parts: list["Regions"]) -> "Regions":
        """Concatenate the regions of successive batches of seeds."""
        optima = join([part.optima for part in parts])
        return cls(parts[0].threshold, optima, join([part.boxes for part in parts]))


class RegionBuilder(ABC):
    """Base class of the builders, which bound the acceptance region around each optimum."""

    @abstractmethod
    def build(self, objective: SeedObjective, optima: Optima, threshold: float) -> Boxes:
        """One box for each of `optima`. It should stop before `objective.remaining` runs out."""


def as_region_builder(name: str, value: Any) -> RegionBuilder:
    """Check that the argument `name` is a builder or a constructor of one; return the builder."""
    return built(name, value, RegionBuilder, "lfi.romc.LineSearch")


# The line search along the axes

_MARGIN = 0.1  # of a half-width, added to each side: twice the error that the search may leave
_SEARCH_TOLERANCE = 0.05  # the relative error in a boundary's distance at which a search stops
_FLAT_LENGTH = 10.0  # the length given to a flat ray, far beyond the unit cube
_TIE_BREAK = 1e-3  # eigenvalues within this fraction of each other count as equal
_MIN_ROOM = 1e-3  # a ray that leaves the prior within this fraction of its length is not searched
_SAFEGUARD = 0.1  # an interpolated point this near an end of the bracket would hardly shrink it
_MAX_EXPANSION = 4  # the most that one step lengthens or shortens a ray, as the model may be poor


@dataclass(frozen=True, kw_only=True)
class LineSearch(RegionBuilder):
    """Builds boxes by a line search along the eigenvectors of the curvature, then widens them.

    Each search starts where the Gauss-Newton model crosses the threshold, so a quadratic distance
    takes one simulation for each of the 2d rays from an optimum.

    Args:
        steps: the most simulations on each ray.
        widenings: the most times that a face is moved outwards; 0 gives the thesis's boxes.
    """

    steps: int = 10
    widenings: int = 25

    def __post_init__(self) -> None:
        checked_integer("steps", self.steps, least=0)
        checked_integer("widenings", self.widenings, least=0)

    def build(self, objective: SeedObjective, optima: Optima, threshold: float) -> Boxes:
        """One box for each of `optima`, for a `threshold` in the distance's units."""
        space = objective.space
        d = space.dimension
        cutoffs = optima.squared_thresholds(objective.metric.squared_threshold(threshold))
        axes = _curvature_axes(optima.curvature)
        rays = torch.cat([axes.mT, -axes.mT], 1)
        boundary, quadratic = _line_search(objective, optima, cutoffs, rays, self.steps)
        margin = _MARGIN * (boundary[:, :d] + boundary[:, d:]).clamp(1e-12, 1) / 2
        cells = matvec(rays.abs(), space.cell_widths(optima.x))
        faces = boundary + margin.repeat(1, 2) + cells / 2
        limits = space.extent(optima.x[:, None], rays)
        faces = _widen(objective, optima, cutoffs, rays, faces, limits, quadratic, self.widenings)
        return _clipped_boxes(optima.x, axes, faces, limits)


def _curvature_axes(curvature: Tensor) -> Tensor:
    """The eigenvectors (n, d, d). Ties go to the coordinate axes, which clip best to the prior."""
    d = curvature.shape[1]
    distinct = torch.diag(torch.arange(1, d + 1, dtype=curvature.dtype)).to(curvature)
    eigenvalues = torch.linalg.eigvalsh(curvature)[..., None]
    nudge = _TIE_BREAK * eigenvalues[:, :1].abs() + 1e-12 * eigenvalues[:, -1:] + 1e-100
    return torch.linalg.eigh(curvature + nudge / d * distinct).eigenvectors


def _crossing(slope: Tensor, curvature: Tensor, slack: Tensor) -> Tensor:
    """The positive root t of 2 slope t + curvature t² = slack."""
    denominator = slope + (slope.square() + curvature.clamp_min(0) * slack).sqrt()
    return (slack / denominator.clamp_min(1e-300)).clamp(1e-14, _FLAT_LENGTH)


def _line_search(
    objective: SeedObjective, optima: Optima, cutoffs: Tensor, rays: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Find where the squared radius crosses `cutoffs` (n,) along `rays` (n, 2d, d).

    This is quadratic interpolation, safeguarded by bisection. The model continues a ray that
    leaves the prior.

    Returns:
        The distances (n, 2d) to the boundary, and whether (n,) the model was right on every ray.
    """
    space = objective.space
    n, count, _ = rays.shape
    own = take(optima, repeat_each(torch.arange(n, device=rays.device), count))
    rays = rays.flatten(0, 1)
    slack = repeat_each(cutoffs - optima.value, count)
    slope = (own.gradient * rays).sum(1)
    curvature = quadratic_form(own.curvature, rays[:, None])[:, 0]
    at_bounds = space.clamp(own.x + space.distance_to_bounds(own.x, rays)[:, None] * rays)
    exits = ((space.pull_inside(own.x, at_bounds) - own.x) * rays).sum(1)

    boundary = predicted = _crossing(slope, curvature, slack)
    low, high = torch.zeros_like(boundary), torch.full_like(boundary, torch.inf)  # the bracket
    active = searched = exits > _MIN_ROOM * boundary.clamp(max=_MIN_ROOM)
    quadratic = ~active | (steps == 0)
    for step in range(steps):
        rows = which(active)
        if len(rows) == 0 or not objective.affords(len(rows)):
            break
        t = boundary.minimum(exits)
        x = space.clamp(own.x + t[:, None] * rays)[rows]
        found = objective.metric.squared_radii(objective.summaries(own.seeds[rows], x))
        increase = torch.zeros_like(t).index_copy(0, rows, found) - own.value
        second_order = increase - 2 * slope * t
        if step == 0:
            error = (second_order - curvature * t.square()).abs()
            quadratic = quadratic | (error <= 2 * _SEARCH_TOLERANCE * slack)
        within = increase <= slack
        low, high = t.where(active & within, low), t.where(active & ~within, high)
        guess = _crossing(slope, second_order / t.square(), slack)
        converged = ((guess - t).abs() <= _SEARCH_TOLERANCE * t) | (within & (t >= exits))
        narrow = high - low <= _SEARCH_TOLERANCE * low
        unconverged = high.where(narrow, _safeguarded(guess, t, low, high))
        boundary = guess.where(converged, unconverged).where(active, boundary)
        active = active & ~(converged | narrow)
    boundary = high.where(active & (high < torch.inf), boundary)
    # A ray that starts on the prior's boundary cannot be searched, so it shrinks like its opposite.
    shrinkage = (boundary / predicted).clamp(max=1).reshape(n, count).roll(count // 2, 1)
    boundary = boundary.where(searched, boundary * shrinkage.reshape(-1))
    return boundary.reshape(n, count), quadratic.reshape(n, count).all(1)


def _safeguarded(guess: Tensor, last: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The next trial: `guess` if well inside the bracket, and otherwise a geometric bisection."""
    gap = high - low
    usable = (guess > low + _SAFEGUARD * gap) & (guess < high - _SAFEGUARD * gap)
    geometric_mean = (high * low.maximum(high / _MAX_EXPANSION**2)).sqrt()
    bracketed = guess.where(usable, ((low + high) / 2).minimum(geometric_mean))
    return torch.where(high < torch.inf, bracketed, guess.minimum(_MAX_EXPANSION * last))


def _clipped_boxes(x: Tensor, axes: Tensor, faces: Tensor, limits: Tensor) -> Boxes:
    """Clip `faces` (n, 2d) to the prior's `limits`. The proposal peaks at the unclipped centre."""
    d = x.shape[1]
    middle = (faces[:, :d] - faces[:, d:]) / 2
    half_widths = (faces[:, :d] + faces[:, d:]) / 2
    bounded = ((faces < limits)[:, :d] | (faces < limits)[:, d:]).to(x)
    # A ball of radius r in m dimensions is best covered by a variance of about r² / (m − 1).
    taper = bounded * (bounded.sum(1, True) - 1) * ((1 + _MARGIN) / half_widths).square()
    clipped = faces.minimum(limits).clamp_min(1e-15)
    centres = x + matvec(axes, middle)
    return Boxes(centres, axes, -clipped[:, d:] - middle, clipped[:, :d] - middle, taper)


# Widening a box to hold a curved region

_FACE_STEPS = 5  # Gauss-Newton steps on a face; a search that starts near the region needs few
_OVERSHOOT = 0.01  # of the box's width: the search aims this far past a face, so as to cross it
_PENALTY = 100  # missing that aim by the overshoot costs this many times the threshold's slack
_MAX_TILT = 0.1  # of the slack: a gradient that adds more across the box marks a boundary optimum
# A crossed face moves this far past the crossing point, in widths. The step grows with each round,
# so that a long region takes few rounds, up to a limit that keeps the box tight.
_GROWTH_PER_ROUND, _MAX_GROWTH = 0.15, 0.5


def _widen(
    objective: SeedObjective,
    optima: Optima,
    cutoffs: Tensor,
    rays: Tensor,
    faces: Tensor,
    limits: Tensor,
    quadratic: Tensor,
    rounds: int,
) -> Tensor:
    """Move outwards, up to `rounds` times, each face that the acceptance region crosses.

    `faces` (n, 2d) and the result are distances from the optima along `rays` (n, 2d, d). A face
    beyond the prior's `limits` (n, 2d) stays. Where the distance is `quadratic` (n,), the line
    search misses part of the region only at the prior's boundary, and the model is searched in
    place of the simulator.
    """
    n, count, d = rays.shape
    width = faces[:, :d].clamp(max=1) + faces[:, d:].clamp(max=1)
    tilt = ((optima.gradient[:, None] @ rays[:, :d].mT)[:, 0].abs() * width).amax(1)
    may_be_missed = ~quadratic | (tilt > _MAX_TILT * (cutoffs - optima.value))
    active = may_be_missed[:, None] & (faces < limits)
    outermost = optima.x[:, None].repeat(1, count, 1)  # the accepted point nearest to each face
    for done in range(rounds):
        indices = which(active.reshape(-1))
        if len(indices) == 0:
            break
        rows = indices.div(count, rounding_mode="floor")
        clipped = faces.minimum(limits)
        width = (clipped[:, :d] + clipped[:, d:]).repeat(1, 2)
        flat = [part.flatten(0, 1)[indices] for part in (rays, faces, width, outermost)]
        points = _search_faces(objective, take(optima, rows), cutoffs[rows], quadratic[rows], *flat)
        points = outermost.flatten(0, 1).index_copy(0, indices, points).reshape(n, count, d)
        points = torch.cat([outermost, points], 1)
        farthest, best = ((points - optima.x[:, None]) @ rays.mT).max(1)
        outermost = pick(points, best)
        crossed = farthest > faces
        growth = min(_GROWTH_PER_ROUND * (1 + done), _MAX_GROWTH)
        faces = (farthest + growth * width).where(crossed, faces)
        active = crossed & (faces < limits)
    return faces


def _search_faces(
    objective: SeedObjective,
    optima: Optima,
    cutoffs: Tensor,
    quadratic: Tensor,
    normals: Tensor,
    faces: Tensor,
    widths: Tensor,
    starts: Tensor,
) -> Tensor:
    """Seek an accepted point (m, d) just past each of m faces, or else return an earlier one.

    Random points would seldom hit a thin region, so this takes Gauss-Newton steps from `starts`
    (m, d), with a quadratic penalty for leaving the plane.
    """
    space = objective.space
    plane = (optima.x * normals).sum(1) + faces
    target = plane + _OVERSHOOT * widths
    penalty = _PENALTY * (cutoffs - optima.value) / (_OVERSHOOT * widths).square()
    projected = starts + (target - (starts * normals).sum(1))[:, None] * normals
    x = space.pull_inside(starts, space.clamp(projected))
    found = starts
    rows = torch.arange(len(x), device=x.device)
    for _ in range(_FACE_STEPS):
        simulated = int((~quadratic[rows]).sum())
        if len(rows) == 0 or not objective.affords(simulated, objective.linearisation_cost):
            break
        model = _model_at(objective, take(optima, rows), quadratic[rows], x)
        accepted = model.value <= cutoffs[rows]
        found = found.index_copy(0, rows, x.where(accepted[:, None], found[rows]))
        outward = normals[rows]
        height = (x * outward).sum(1)
        pull = penalty[rows, None] * outward
        penalised = model._replace(
            gradient=model.gradient + (height - target[rows])[:, None] * pull,
            curvature=model.curvature + pull[..., None] * outward[:, None],
        )
        x = constrained_minimum(penalised, torch.ones_like(height), space)
        may_cross = (model.at(x) <= cutoffs[rows]) & ((x * outward).sum(1) > plane[rows])
        has_crossed = accepted & (height > plane[rows])
        kept = which(may_cross & ~has_crossed)
        rows, x = rows[kept], x[kept]
    return found


def _model_at(
    objective: SeedObjective, optima: Optima, quadratic: Tensor, x: Tensor
) -> QuadraticModel:
    """The models at `x` (m, d): the optimum's where `quadratic` (m,), and otherwise new ones."""
    gradient = optima.gradient + matvec(optima.curvature, x - optima.x)
    model = QuadraticModel(x, optima.model.at(x), gradient, optima.curvature)
    if len(rows := which(~quadratic)) == 0:
        return model
    return put(model, rows, objective.model(objective.linearise(optima.seeds[rows], x[rows])))
