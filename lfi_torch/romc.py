"""The stages of `lfi.ROMC`, to call one at a time, and the parts that can be replaced."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lfi_torch.inference import open_evaluator
from lfi_torch.methods.romc.method import ROMC
from lfi_torch.methods.romc.optimisation.objective import SimulatorObjective, open_objective
from lfi_torch.methods.romc.optimisation.solvers import BayesianOptimisation, GaussNewton, Solver
from lfi_torch.methods.romc.regions import Boxes, LineSearch, RegionBuilder
from lfi_torch.methods.romc.sampling import LocalSurrogate, Quadratic
from lfi_torch.methods.romc.stages import (
    build_regions,
    choose_threshold,
    fit_surrogates,
    sample,
    solve,
)
from lfi_torch.problem.problem import Problem

__all__ = [
    "BayesianOptimisation",
    "Boxes",
    "GaussNewton",
    "LineSearch",
    "LocalSurrogate",
    "Quadratic",
    "RegionBuilder",
    "Solver",
    "build_regions",
    "choose_threshold",
    "fit_surrogates",
    "objective",
    "sample",
    "solve",
]


@contextmanager
def objective(
    problem: Problem,
    *,
    budget: int,
    seed: int | None = None,
    workers: int = 1,
    executor: Any = None,
    timeout: float | None = None,
    device: str = "cpu",
) -> Iterator[SimulatorObjective]:
    """Open the objective that the stages work on: the distance for a given seed and parameters.

    This makes a pilot run. The objective can then simulate, within `budget`, until the `with` block
    ends. The arguments are those of `lfi.infer`, which is the way to store a run.

    Examples:
        >>> import torch
        >>> import lfi_torch as lfi
        >>> problem = lfi.tasks.gaussian_2d().problem
        >>> x = torch.full((3, 2), 0.5, dtype=torch.float64)  # the centre of the prior
        >>> with lfi.romc.objective(problem, budget=1000, seed=0) as objective:
        ...     distances = objective(torch.tensor([0, 0, 1]), x)
        >>> bool(distances[0] == distances[1]), bool(distances[0] == distances[2])
        (True, False)
    """
    with open_evaluator(
        problem, ROMC(), budget, seed, workers, executor, timeout, device
    ) as opened:
        yield open_objective(problem.compared(), *opened)
