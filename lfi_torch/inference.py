"""The one call from a problem to its posterior."""

import secrets

import numpy as np

from lfi_torch.arguments import whole_number
from lfi_torch.methods.bolfi import BOLFI
from lfi_torch.posterior.result import Posterior
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulations import Simulations
from lfi_torch.running.interface import Method, Setting


def infer(
    problem: Problem,
    method: Method | None = None,
    *,
    budget: int,
    seed: int | None = None,
    device: str = "cpu",
    progress: bool = True,
) -> Posterior:
    """Run at most `budget` simulations, and return the posterior."""
    budget = whole_number("budget", budget)
    seed = secrets.randbits(63) if seed is None else whole_number("seed", seed, least=0)
    learner = (method or BOLFI()).start(problem, Setting(seed, budget=budget, device=device))
    names, simulator = problem.prior.names, problem.simulator
    assert simulator is not None
    theta, summaries = np.empty((0, len(names))), np.empty((0, problem.summariser.size))
    while len(theta) < budget:
        n = min(learner.batch_size(len(theta)), budget - len(theta))
        for row in learner.propose(Simulations(theta, summaries, names=names), theta[:0], n):
            [output] = simulator.simulate(
                row[None], names, np.random.default_rng([seed, len(theta)])
            )
            theta = np.vstack([theta, row])
            summaries = np.vstack([summaries, problem.summariser(output)])
    return learner.posterior(Simulations(theta, summaries, names=names))
