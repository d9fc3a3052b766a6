import numpy as np
import pytest
import torch
from scipy import special, stats
from support import infer, same_simulations, square_problem, wasserstein

import lfi_torch as lfi
from lfi_torch._utils.randomness import normal, seeded
from lfi_torch.methods.synthetic.chains import PseudoMarginalChains, WarmUp
from lfi_torch.running.interface import Setting, TooFewSimulations

Batched = lfi.simulators.Batched


def noisy(theta, rng):
    return theta + 0.05 * rng.normal(size=theta.shape)


def test_chains_on_noisy_estimates_weigh_two_modes_rightly():
    prior, generator = lfi.Prior({"a": stats.norm(0.5, 2)}), seeded(0)

    def log_likelihood(theta):
        return -0.5 * ((theta.abs() - 2) / 0.1) ** 2

    def estimate(x):
        return log_likelihood(prior.from_scaled(x))[:, 0] + normal(len(x), generator=generator)

    warm_up = WarmUp(prior, 200, generator)
    while not warm_up.ended:
        warm_up.update(estimate(warm_up.proposed))
    chains = PseudoMarginalChains(warm_up, 100)
    for _ in range(150):
        chains.update(estimate(chains.proposed))
    draws = prior.from_scaled(torch.cat(chains.history[20:]))
    assert float((draws > 0).double().mean()) == pytest.approx(special.expit(0.5), abs=0.03)
    assert float(draws.abs().std()) == pytest.approx(0.1, rel=0.05)


@pytest.mark.slow
def test_the_posterior_of_a_normal_mean():
    posterior = infer(square_problem(Batched(noisy)), lfi.SyntheticLikelihood(), budget=100_000)
    exact = np.random.default_rng(0).normal([0.3, 0.6], 0.05, (10_000, 2))
    assert wasserstein(exact, posterior.sample(4000, seed=0)) < 0.12
    assert posterior.r_hat.max() < 1.1 and 0.2 < posterior.acceptance_rate < 0.9
    assert posterior.chains.shape[2] == 2 and not posterior.warnings


def test_independent_observations_are_all_used():
    observed = np.random.default_rng(0).normal(0.4, 0.05, (16, 1))
    problem = lfi.Problem({"a": stats.uniform()}, Batched(noisy), observed, iid=True)
    draws = infer(problem, lfi.SyntheticLikelihood(), budget=200_000).sample(4000, seed=0)
    assert wasserstein(stats.norm(observed.mean(), 0.0125).rvs((9999, 1), 0), draws) < 0.2


@pytest.mark.slow
def test_a_skewed_summary_misleads_only_the_plain_form():
    simulator = Batched(lambda theta, rng: rng.gamma(2, theta))
    problem = lfi.Problem({"scale": stats.invgamma(5)}, simulator, 2.0)
    exact = stats.invgamma(7, scale=3).rvs((20_000, 1), 0)
    normalised, plain = (
        wasserstein(exact, infer(problem, method, budget=150_000).sample(4000, seed=0))
        for method in (lfi.SyntheticLikelihood(), lfi.SyntheticLikelihood(normalise=False))
    )
    assert normalised < 0.07 < plain / 2


@pytest.mark.own_seed
def test_the_chains_start_from_values_of_their_own_estimator():
    simulator = Batched(lambda theta, rng: rng.lognormal(10 * theta, 0.7))
    problem = lfi.Problem({"a": stats.uniform()}, simulator, 20.0)
    method = lfi.SyntheticLikelihood(repeats=50)
    done = infer(problem, method, budget=20_000).simulations
    learner = method.start(problem, Setting(seed=0, budget=20_000))
    learner.posterior(done)
    size = learner.warm_up.size
    first = done.summaries[: 50 * size].view(50, size, 1).transpose(0, 1)
    assert learner.estimator.normaliser.warps
    assert learner.warm_up.values[:size].allclose(learner.estimator.at_each(first))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.own_seed
def test_asking_by_hand_in_any_sizes_gives_the_same_chains(tmp_path):
    skewed = Batched(lambda theta, rng: theta * rng.lognormal(0, 0.5, theta.shape))
    problem, method = square_problem(skewed), lfi.SyntheticLikelihood()
    expected = infer(problem, method, budget=5000)
    outputs = expected.simulations.summaries.numpy()
    run = lfi.Run(problem, method, seed=0, budget=5000, directory=tmp_path)
    with pytest.raises(TooFewSimulations):
        run.posterior()
    for turn in range(1000):
        ids = np.concatenate([run.ask(n)[0] for n in (1, 37, 5000, 5)])
        if len(ids) == 0:
            break
        run.tell(ids[::-1], outputs[ids[::-1]])
        if turn in (0, 8):
            run = lfi.Run(problem, method, budget=5000, directory=tmp_path)
    assert turn > 8 and same_simulations(run.simulations, expected.simulations)
    assert run.posterior().draws.equal(expected.draws)
    run.close()


@pytest.mark.slow
def test_a_larger_budget_lengthens_the_chains(tmp_path):
    problem, method = square_problem(Batched(noisy)), lfi.SyntheticLikelihood()
    short, long = (infer(problem, method, budget=n, directory=tmp_path) for n in (8000, 16_000))
    assert long.repeats == short.repeats and long.chains.shape[1] > 1.8 * short.chains.shape[1]


def test_a_run_that_ends_in_its_warm_up_says_so():
    run = lfi.Run(square_problem(None), lfi.SyntheticLikelihood(), seed=0, budget=5000)
    ids, theta = run.ask(5000)
    run.tell(ids, noisy(theta, np.random.default_rng(0)))
    with pytest.warns(RuntimeWarning, match="warm-up"):
        assert run.posterior().chains.shape[1] == 0


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_summaries_that_cannot_be_matched_at_once():
    simulator = Batched(lambda theta, rng: noisy(theta[:, [0, 0]], rng))
    problem = lfi.Problem({"a": stats.uniform()}, simulator, [0.1, 0.9])
    with pytest.warns(RuntimeWarning, match="came close.*at once"):
        infer(problem, lfi.SyntheticLikelihood(), budget=10_000)


@pytest.mark.parametrize(
    ("options", "call", "words"),
    [
        ({}, {"budget": 100}, "budget=100 is too small"),
        ({"chains": 500}, {}, "chains=500"),
        ({"repeats": 2}, {}, "repeats must be at least"),
        ({"repeats": 6, "shrinkage": 0}, {}, "at least 7 repeats"),
        ({"normalise": "no"}, {}, "normalise must be"),
        ({"shrinkage": 2}, {}, "shrinkage must lie"),
        ({}, {"simulations": lfi.Simulations([[0.1, 0.2]], [[0, 0]])}, "cannot use simulations="),
    ],
)
def test_refusals(options, call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        infer(square_problem(), lfi.SyntheticLikelihood(**options), **{"budget": 5000} | call)
