"""The solutions of the optimisation problems: each seed's distinct local minima."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lfi_torch._utils.batched import (
    from_arrays,
    join,
    quadratic_form,
    repeat_each,
    take,
    to_arrays,
    which,
)
from lfi_torch.methods.romc.optimisation.objective import Linearisation, SeedObjective
from lfi_torch.methods.romc.optimisation.seed_gps import Emulators, GPObjective
from lfi_torch.methods.romc.optimisation.trust_region import QuadraticModel
from lfi_torch.problem.arrays import Array

# Squared radii as fractions of `Metric.scale`. A solver stops at the first, and the other two
# allow for the error that it leaves.
CONVERGED = 1e-12
NEGLIGIBLE = 100 * CONVERGED  # two optima that are this close are the same point
EXACT_MATCH = 1e4 * CONVERGED  # an optimum that is this close reproduces the observation

_GP_STANDARD_ERRORS = 2.5  # a box built on a GP is wider by this many, so that it misses little
# Two searches found the same minimum if the model rises by under 1% between their ends, and no
# coordinate differs by 0.02. The second test keeps apart the ends that lie along a flat ridge.
_DUPLICATE_INCREASE, _DUPLICATE_SEPARATION = 0.01, 0.02


class Optima(NamedTuple):
    """Local minima, in order of seed and then of distance.

    The squared radius at x + δ is about value + 2 gradientᵀδ + δᵀ curvature δ. Under the Euclidean
    distance, the squared radius is the squared distance.

    Attributes:
        seeds: (n,).
        x: (n, d), in the prior's scaled coordinates.
        value: (n,).
        gradient: (n, d). It may be far from zero at the boundary of the prior.
        curvature: (n, d, d), JᵀJ for the Jacobian J of the whitened summaries.
        error: (n,), the standard error of a whitened summary if these come from a GP; else 0.
    """

    seeds: Tensor
    x: Tensor
    value: Tensor
    gradient: Tensor
    curvature: Tensor
    error: Tensor

    @property
    def model(self) -> QuadraticModel:
        """The quadratic model around each optimum."""
        return QuadraticModel(self.x, self.value, self.gradient, self.curvature)

    def squared_thresholds(self, squared_threshold: float) -> Tensor:
        """The squared threshold (n,) for each optimum, raised to allow for a GP's error."""
        return (squared_threshold**0.5 + _GP_STANDARD_ERRORS * self.error).square()

    def within(self, squared_threshold: float) -> "Optima":
        """The optima that may be within the threshold."""
        return take(self, which(self.value < self.squared_thresholds(squared_threshold)))

    def of_seeds(self, first: int, end: int) -> "Optima":
        """The optima of the seeds in `range(first, end)`."""
        return take(self, which((self.seeds >= first) & (self.seeds < end)))


@dataclass(frozen=True)
class Solutions:
    """The solved problems of consecutive seeds. Its length is the number of seeds.

    Attributes:
        distances: each seed's minimum distance (seeds,); infinite if all its simulations failed.
        optima: the distinct local minima that were found.
        emulators: each seed's GP, after Bayesian optimisation.
    """

    distances: Tensor
    optima: Optima
    emulators: Emulators | None = None

    def __len__(self) -> int:
        return len(self.distances)

    def cheapest_objective(self, objective: SeedObjective) -> SeedObjective:
        """The objective of the GPs if there are any, and otherwise `objective`."""
        return objective if self.emulators is None else GPObjective(objective, self.emulators)

    def arrays(self) -> dict[str, Array]:
        """The solutions as named arrays, for the store."""
        emulators = {} if self.emulators is None else to_arrays(self.emulators)
        return {"distances": self.distances.cpu().numpy()} | to_arrays(self.optima) | emulators

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], device: str) -> "Solutions":
        """Rebuild the solutions from the result of `arrays`."""
        emulators = from_arrays(Emulators, arrays, device) if "Emulators.x" in arrays else None
        distances = torch.tensor(arrays["distances"]).to(device)
        return cls(distances, from_arrays(Optima, arrays, device), emulators)

    @classmethod
    def join(cls, parts: Sequence["Solutions"]) -> "Solutions":
        """Concatenate the solutions of successive batches of seeds."""
        emulators = [part.emulators for part in parts if part.emulators is not None]
        return cls(
            torch.cat([part.distances for part in parts]),
            join([part.optima for part in parts]),
            join(emulators) if emulators else None,
        )

    @classmethod
    def from_searches(
        cls, objective: SeedObjective, seeds: Tensor, ends: Linearisation
    ) -> "Solutions":
        """Sort the end points of searches, and drop failures and duplicates.

        `ends` has n * m rows: m for the first of `seeds` (n,), then m for the second, and so on.
        """
        n = len(seeds)
        m = len(ends.x) // n
        best = m * torch.arange(n, device=seeds.device)  # each seed's first row
        order = best[:, None] + ends.squared_radii.reshape(n, m).sort(dim=1, stable=True).indices
        ends = take(ends, order.reshape(-1))
        model = objective.model(ends)
        x = model.x.reshape(n, m, -1)
        value = model.value.reshape(n, m)
        curvature = model.curvature.reshape(n, m, *model.curvature.shape[1:])
        apart = x[:, None] - x[:, :, None]  # [seed, i, j] points from end i to end j
        increase = quadratic_form(curvature, apart)
        tolerance = _DUPLICATE_INCREASE * value[..., None] + NEGLIGIBLE * objective.metric.scale
        same = (increase <= tolerance) & (apart.abs().amax(3) < _DUPLICATE_SEPARATION)
        earlier = torch.ones(m, m, dtype=torch.bool).triu(1).to(seeds.device)
        rows = which((~(same & earlier).any(1) & (value < torch.inf)).reshape(-1))
        optima = Optima(repeat_each(seeds, m), *model, torch.zeros_like(model.value))
        return cls(objective.metric.distances(ends.summaries[best]), take(optima, rows))
