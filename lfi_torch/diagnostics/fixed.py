"""Simulations at parameters that are known beforehand, with all that the driver gives."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lfi_torch.inference import infer
from lfi_torch.posterior.stored import StoredPosterior
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulations import Simulations
from lfi_torch.running.interface import Learner, Method, Setting


def simulate_at(problem: Problem, theta: Tensor, seed: int, **options: Any) -> Simulations:
    """One simulation at each row of `theta` (n, d). `options` are those of `infer`."""
    if problem.study is not None:
        raise ValueError(
            "The checks that simulate take one data set, and not a study. Use posterior.check(), "
            "or state one experiment as a problem of its own."
        )
    run = infer(problem, _Listed(theta.numpy()), budget=len(theta), seed=seed, **options)
    if not torch.isin(run.simulations.theta, theta).all():
        raise ValueError("directory holds simulations at other parameters. Use a new one.")
    return run.simulations.aligned()


@dataclass(frozen=True)
class _Listed(Method, Learner):
    theta: Array
    models_measurement = True  # the outputs are wanted as they are

    def start(self, problem: Problem, setting: Setting) -> Learner:
        return self

    def batch_size(self, issued: int) -> int:
        return len(self.theta)

    def propose(self, done: Simulations, pending: Array, n: int) -> Array:
        return self.theta[len(done) + len(pending) :][:n]

    def posterior(self, done: Simulations) -> StoredPosterior:
        arrays = {"draws": self.theta, "map": self.theta[0]}
        return StoredPosterior(done.names or [], done, arrays, lambda row: None)
