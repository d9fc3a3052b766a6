from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats
from support import Counted, FromPrior, infer, square_problem, wasserstein

import lfi_torch as lfi
from lfi_torch._utils.randomness import normal, seeded, uniform
from lfi_torch.summaries.preparation import prepare
from lfi_torch.surrogates import IWVI, DeepGP, ExactGP

RNG = np.random.default_rng(0)
WIDE = {"a": stats.uniform(-3, 6), "b": stats.uniform(-3, 6)}


def draws(posterior):
    return posterior.sample(4000, seed=0).numpy()


@pytest.mark.slow
def test_it_is_the_default_and_finds_a_normal_posterior_with_correlated_noise():
    covariance = [[0.09, 0.08], [0.08, 0.09]]
    problem = lfi.Problem(
        WIDE, lambda theta, rng: rng.multivariate_normal(theta, covariance), [0.5, -1]
    )
    posterior = infer(problem, budget=160)
    assert (
        wasserstein(RNG.multivariate_normal([0.5, -1], covariance, 9999), draws(posterior)) < 0.25
    )
    assert np.corrcoef(draws(posterior).T)[0, 1] == pytest.approx(0.89, abs=0.15)
    assert sum(posterior.models.values()) == pytest.approx(1)
    assert max(posterior.models, key=posterior.models.get) in posterior.summary()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "bound"), [("te1", 0.15), ("te2", 0.2), ("te3", 0.3)])
def test_the_toy_examples(name, bound):
    """The priors' errors are 1.4, 0.34 and 0.41, and a single run can come near the last two."""
    task = getattr(lfi.tasks, name)()
    fits = [infer(task.problem, budget=200, seed=seed) for seed in range(3)]
    assert np.median([wasserstein(task.reference(4000), draws(fit)) for fit in fits]) < bound
    assert any("latent" in model for fit in fits for model in fit.models) or name != "te2"


@pytest.mark.slow
def test_noise_along_a_curve_and_two_modes():
    def simulate(theta, rng):
        bend = rng.uniform(-0.5, 0.5)
        return [abs(theta[0]) + bend, theta[1] + 2 * bend**2 + 0.03 * rng.normal()]

    a, b = draws(infer(lfi.Problem(WIDE, simulate, [1.5, 0.0]), budget=200)).T
    assert (a > 0).mean() == pytest.approx(0.5, abs=0.1)
    assert np.quantile(np.abs(b + 2 * (1.5 - np.abs(a)) ** 2), 0.68) < 0.08


@pytest.mark.slow
def test_a_posterior_1000_times_narrower_than_its_prior():
    problem = square_problem(
        lambda t, rng: rng.normal([np.sin(2 * t[0]), t[0] * t[1] + t[1]], 3e-4), [np.sin(0.6), 0.78]
    )
    found = draws(infer(problem, budget=120))
    assert found.mean(0) == pytest.approx([0.3, 0.6], abs=1.5e-4)
    assert found[:, 0].std() == pytest.approx(3e-4 / (2 * np.cos(0.6)), rel=0.35)


@pytest.mark.slow
def test_few_simulations_give_a_wider_answer():
    problem = lfi.Problem(
        {"t": stats.uniform(0, 3)}, lambda t, rng: rng.normal(np.exp(np.sin(t / 2) * t), 0.01), 3.0
    )
    few, many = (draws(infer(problem, budget=budget)).std() for budget in (6, 60))
    assert few > 2 * many


@pytest.mark.slow
def test_independent_draws_multiply():
    observed = np.random.default_rng(1).normal(0.7, 1, 16)
    problem = lfi.Problem(
        {"mu": stats.norm(0, 2)}, lambda mu, rng: rng.normal(mu, 1), observed, iid=True
    )
    found = draws(infer(problem, budget=240))
    assert found.mean() == pytest.approx(observed.sum() / 16.25, abs=0.15)
    assert found.std() == pytest.approx(16.25**-0.5, rel=0.25)


@pytest.mark.slow
def test_many_draws_cannot_outrun_the_surrogates_own_error():
    """n simulations fix the mean output to 1 / √n, however many draws were observed."""
    observed = np.random.default_rng(1).normal(0.7, 1, 1000)
    prior, n = {"mu": stats.norm(0, 2)}, 100
    problem = lfi.Problem(prior, lambda mu, rng: rng.normal(mu, 1), observed, iid=True)
    ratios = [
        draws(infer(problem, lfi.EmulatedLikelihood(initial=n), budget=n, seed=seed)).std() * n**0.5
        for seed in range(3)
    ]
    assert 0.9 < np.median(ratios) < 3  # with no tempering, it would be 0.3


@pytest.mark.slow
def test_a_new_observation_needs_no_simulation():
    simulator = Counted()
    first = infer(square_problem(simulator), budget=80)
    second = first.condition([0.7, 0.3])
    assert len(simulator.calls) == 80
    assert wasserstein(RNG.normal([0.7, 0.3], 0.1, (9999, 2)), draws(second)) < 0.5
    assert first.map().tolist() == pytest.approx([0.3, 0.6], abs=0.05)
    with pytest.raises(ValueError, match="3 summaries"):
        first.condition([1, 2, 3])


@pytest.mark.slow
def test_hundreds_of_summaries_are_reduced_and_it_says_so():
    loadings = np.c_[np.random.default_rng(1).normal(size=(2, 40)), np.zeros((2, 260))]
    problem = lfi.Problem(
        WIDE, lambda theta, rng: rng.normal(theta @ loadings), [0.5, -1] @ loadings
    )
    posterior = infer(problem, budget=200)
    exact = RNG.multivariate_normal([0.5, -1], np.linalg.inv(loadings @ loadings.T), 9999)
    assert (
        wasserstein(exact, draws(posterior)) < 0.25
        and "300 summaries were reduced" in posterior.summary()
    )


def test_constants_and_copies_do_not_count_twice():
    def summary(y):
        return [y[0], 5.0, y[1], y[0], 3 * y[0] - y[1] + 1, np.exp(y[1])]

    posterior = infer(square_problem(summary=summary), budget=100)
    assert draws(posterior).std(0) == pytest.approx([0.1, 0.1], rel=0.2)
    assert "4 of 6 summaries" in posterior.summary()


@pytest.mark.slow
@pytest.mark.parametrize(
    "surrogate", [ExactGP, partial(DeepGP, inducing=16, inference=IWVI(steps=150))]
)
def test_a_named_surrogate_is_the_one_used(surrogate):
    old = infer(square_problem(), FromPrior(), budget=80).simulations
    posterior = infer(
        square_problem(), lfi.EmulatedLikelihood(surrogate=surrogate), budget=5, simulations=old
    )
    assert posterior.models == {type(surrogate()).__name__: 1}
    assert wasserstein(RNG.normal([0.3, 0.6], 0.1, (9999, 2)), draws(posterior)) < 0.5


def test_discrete_summaries_are_dequantised_on_their_own_lattice():
    x = uniform(100, 1, generator=seeded(0))
    y = torch.cat([(5 * x).floor() / 20, x + normal(100, 1, generator=seeded(1))], 1)
    data = prepare(x, y, y[:1], 10, seeded(0))
    assert data.steps.tolist() == pytest.approx([0.05, 0])
    assert torch.allclose((20 * data.y[:, 0]).round() / 20, y[:, 0]) and torch.equal(
        data.y[:, 1], y[:, 1]
    )
    assert len(data.y[:, 0].unique()) == 100


def test_one_point_at_a_time_still_explores():
    """Every twentieth point is a draw from the prior, however small the rounds are."""
    run = lfi.Run(square_problem(None), lfi.EmulatedLikelihood(initial=15), seed=0)
    for n in (15, 1, 1, 1, 1, 1):
        ids, theta = run.ask(n)
        run.tell(ids, np.random.default_rng(ids).normal(theta, 0.002))
    distances = np.abs(run.simulations.theta[15:].numpy() - [0.3, 0.6]).max(1)
    assert distances[:4].min() < 0.02 < distances[4]


def test_a_decreasing_copy_is_dropped():
    y = normal(50, 2, generator=seeded(0))
    y = torch.cat([y, (-y[:, :1]).exp()], 1)
    assert prepare(y[:, :1], y, y[:1], None, seeded(0)).sources == [0, 1]


def test_each_summary_has_its_own_floor():
    y = normal(50, 2, generator=seeded(0)).clamp_min(0)
    shifted = y + torch.tensor([0, 1])
    first, second = (prepare(y, z, z[:1], None, seeded(0)).log_cells for z in (y, shifted))
    assert torch.allclose(first, second) and torch.equal(first < 0, (y == 0).any(1))


@pytest.mark.parametrize("wild", [False, True])
def test_tails_are_squashed_for_wild_noise_and_not_for_a_tight_design(wild):
    rng = np.random.default_rng(0)
    theta = np.append(rng.uniform(-1, 1, 20), rng.normal(0.2, 0.004, 60))[:, None]
    noise = rng.standard_cauchy(theta.shape) ** 3 if wild else rng.normal(0, 0.002, theta.shape)
    old = lfi.Simulations(theta, np.sin(theta) + noise)
    problem = lfi.Problem({"a": stats.uniform(-1, 2)}, None, np.sin(0.2))
    method = lfi.EmulatedLikelihood(structure="summaries")
    assert ("squashed" in " ".join(infer(problem, method, budget=0, simulations=old).notes)) == wild
