"""scipy's own `Normal(mu=3, sigma=0.2)` unpickles as N(0, 1)."""

import copy
import copyreg
import pickle

import pytest
import torch
from scipy import stats
from support import FromPrior, infer, same_simulations

import lfi_torch as lfi

pytestmark = pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs scipy 1.15")


@pytest.fixture(autouse=True)
def as_in_a_new_process():
    copyreg.dispatch_table.pop(stats.Normal, None)


class Shifted:
    def __init__(self):
        self.error = stats.Normal(mu=3, sigma=0.2)

    def __call__(self, theta, rng):
        return theta + self.error.sample(rng=rng)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"workers": 2}, {"timeout": 60}])
def test_a_worker_simulates_what_this_process_does(options):
    error = stats.Normal(mu=3, sigma=0.2)
    prior = {"a": torch.distributions.Normal(0.0, 1.0)}
    problem = lfi.Problem(prior, lambda theta, rng: theta + error.sample(rng=rng), 3.0)
    here, there = (infer(problem, FromPrior(), budget=4, **o).simulations for o in ({}, options))
    assert same_simulations(here, there) and (there.summaries - there.theta).min() > 2


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_copies_keep_the_prior_and_the_simulator(copied):
    normal = stats.Normal(mu=3, sigma=0.2)
    prior = {"a": normal, "b": stats.truncate(normal, lb=2.9)}
    problem = lfi.Problem(prior, Shifted(), [6.0, 6.0])
    theta = problem.prior.sample(5, seed=0)
    assert torch.equal(copied(problem).prior.log_prob(theta), problem.prior.log_prob(theta))
    assert copied(problem).simulator.function.error.mean() == 3
    posterior = infer(problem, lfi.RejectionABC(), budget=200)
    assert torch.equal(copied(posterior).prior.sample(5, seed=0), theta)


def test_a_copy_keeps_the_simulator_under_a_torch_prior():
    problem = lfi.Problem({"a": torch.distributions.Normal(0.0, 1.0)}, Shifted(), 3.0)
    assert copy.deepcopy(problem).simulator.function.error.mean() == 3
