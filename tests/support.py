"""Small problems and a trivial method, shared by the tests."""

import runpy
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from scipy import stats

import lfi_torch as lfi
from lfi_torch._utils.randomness import seeded
from lfi_torch.posterior.stored import StoredPosterior
from lfi_torch.running import identity
from lfi_torch.running.interface import Learner, Method


def noisy_identity(theta, rng):
    return theta + 0.1 * rng.normal(size=theta.shape)


def fragile(theta, rng):
    if theta[0] > 0.85:
        raise RuntimeError("diverged")
    return theta + 0.1 * rng.normal(size=2) if theta[1] > 0.1 else np.nan


def square_problem(simulator=noisy_identity, observed=(0.3, 0.6), **options):
    prior = {"a": stats.uniform(0, 1), "b": stats.uniform(0, 1)}
    return lfi.Problem(prior, simulator, list(observed), **options)


def infer(problem, method=None, **options):
    return lfi.infer(problem, method, **({"seed": 0, "progress": False} | options))


def same_simulations(first, second):
    return torch.equal(first.theta, second.theta) and np.array_equal(
        first.summaries, second.summaries, equal_nan=True
    )


def wasserstein(reference, draws):
    """The largest marginal distance, in the reference's standard deviations."""
    pairs = zip(np.asarray(reference).T, np.asarray(draws).T)
    return max(stats.wasserstein_distance(a, b) / a.std() for a, b in pairs)


def run_quick_experiment(name, output, *arguments):
    """Run a script of experiments/ in this process, which has already paid for the imports."""
    folder, threads = Path(__file__).parent.parent / "experiments", torch.get_num_threads()
    argv = [name, *arguments, "--size", "quick", "--output", str(output)]
    try:
        with mock.patch.multiple(sys, argv=argv, path=[str(folder), *sys.path]):
            runpy.run_path(str(folder / f"{name}.py"), run_name="__main__")
    finally:
        torch.set_num_threads(threads)


@contextmanager
def stored_without(option):
    """Runs are stored as by a release whose method did not have `option`."""
    describe = identity.describe_method

    def older(method):
        description = describe(method)
        del description["options"][option]
        return description

    with mock.patch.object(identity, "describe_method", older):
        yield


class Counted:
    """A simulator that remembers its calls, and can raise at one of them."""

    def __init__(self, function=noisy_identity, stop_at=None, error=KeyboardInterrupt):
        self.function, self.stop_at, self.error, self.calls = function, stop_at, error, []

    def __call__(self, theta, rng):
        if len(self.calls) == self.stop_at:
            raise self.error
        self.calls.append(theta.copy())
        return self.function(theta, rng)


@dataclass(frozen=True, kw_only=True)
class FromPrior(Method):
    """Simulates from the prior, to test the driver alone."""

    batch_size: int = 5

    def start(self, problem, setting):
        return _PriorLearner(problem.prior, setting.seed, self.batch_size)


class _PriorLearner(Learner):
    def __init__(self, prior, seed, size):
        self.prior, self.seed, self.size = prior, seed, size

    def batch_size(self, issued):
        return self.size

    def propose(self, done, pending, n):
        return self.prior.draw(n, seeded(self.seed, len(done) + len(pending))).numpy()

    def posterior(self, done):
        draws = done.theta[:100].numpy()
        return StoredPosterior(self.prior.names, done, {"draws": draws, "map": draws[0]}, None)


def gamma_draws(theta, rng):
    return rng.gamma(20, theta / 20, (6, 2))


# The runs in running/formats/2/half-way were stopped after 33 of 50 simulations. For each: its
# problem, given a wrapper for the simulator, and the method's options.
HALF_WAY = {
    "sample": (lambda wrap: square_problem(wrap(gamma_draws), [[0.3, 0.6]] * 6), {}),
    "measured": (
        lambda wrap: square_problem(wrap(lambda t, rng: t), noise=lfi.noise.Normal(0.03)),
        {},
    ),
    "named": (
        lambda wrap: square_problem(wrap(lambda t, rng: t), noise=lfi.noise.Normal(0.03)),
        {"surrogate": lfi.surrogates.ExactGP},
    ),
}
