"""The default method's coverage, and its accuracy with many parameters."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import infer

import lfi_torch as lfi

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::RuntimeWarning")]


def saturating(dimension):
    """Each of 30 outputs responds to every parameter, and levels off."""
    loadings = np.random.default_rng(dimension).normal(size=(dimension, 30)) / dimension**0.5
    return lambda theta: np.arcsinh(1 + theta @ loadings)


def exact_draws(model, observed, sd, dimension):
    """By importance sampling from a widened Laplace approximation. The prior is N(0, I)."""

    def errors(theta):
        return np.concatenate([theta, (model(theta) - observed) / sd], -1)

    mode = optimize.least_squares(errors, np.zeros(dimension))
    proposal = stats.multivariate_t(mode.x, 1.1 * np.linalg.inv(mode.jac.T @ mode.jac), df=20)
    theta = proposal.rvs(100_000, random_state=0)
    log_weights = -0.5 * np.square(errors(theta)).sum(1) - proposal.logpdf(theta)
    weights = np.exp(log_weights - log_weights.max())
    assert weights.sum() ** 2 / np.square(weights).sum() > 4000
    return theta[np.random.default_rng(0).choice(len(theta), 4000, p=weights / weights.sum())]


def principal_error(exact, draws):
    """The mean Wasserstein distance along the exact posterior's principal axes, in its sds."""
    axes = np.linalg.eigh(np.cov(exact.T))[1]
    pairs = zip((exact @ axes).T, (draws.numpy() @ axes).T)
    return np.mean([stats.wasserstein_distance(a, b) / a.std() for a, b in pairs])


@pytest.mark.parametrize(
    ("dimension", "options", "budget", "bound"),
    [
        (8, {}, 80, 0.12),
        (20, {}, 160, 0.2),
        (3, {"surrogate": lfi.surrogates.ExactGP}, 50, 0.1),
        (8, None, 160, 0.4),
    ],
    ids=["8, noise=", "20, noise=", "3, noise= and surrogate=", "8, random"],
)
def test_a_nonlinear_model(dimension, options, budget, bound):
    model, rng, sd = saturating(dimension), np.random.default_rng(0), 0.1
    observed = rng.normal(model(rng.normal(size=dimension)), sd)
    prior = {f"z{i:02}": stats.norm() for i in range(dimension)}
    if options is None:
        problem = lfi.Problem(prior, lambda theta, rng: rng.normal(model(theta), sd), observed)
    else:
        noise = lfi.noise.Normal(sd)
        problem = lfi.Problem(prior, lambda theta, rng: model(theta), observed, noise=noise)
    method = lfi.EmulatedLikelihood(batch_size=budget // 8, **options or {})
    posterior = infer(problem, method, budget=budget)
    exact = exact_draws(model, observed, sd, dimension)
    assert principal_error(exact, posterior.sample(4000, seed=0)) < bound
    assert ("exact likelihood" in posterior.summary()) == (options is not None)


def test_the_intervals_cover_the_truth_as_often_as_they_claim():
    """The truth's level in a calibrated posterior is uniform, so its normal score has an sd of 1.

    With 60 scores, an sd outside these bounds has a chance of about 1 in 1,000. Posteriors that
    were half as wide as they should be, or twice as wide, would fail.
    """

    def simulate(theta, rng):
        return rng.normal([np.sin(theta[0]) + theta[1], np.exp(theta[1] / 2)], 0.1)

    prior, scores = lfi.Prior({"a": stats.uniform(-1, 2), "b": stats.uniform(-1, 2)}), []
    for seed, truth in enumerate(prior.sample(30, seed=0).numpy()):
        problem = lfi.Problem(prior, simulate, simulate(truth, np.random.default_rng(seed)))
        posterior = infer(problem, lfi.EmulatedLikelihood(batch_size=30), budget=40, seed=seed)
        below = (posterior.sample(1000, seed=0).numpy() < truth).sum(0)
        scores += list(stats.norm.ppf((below + 0.5) / 1001))
    assert 0.65 < np.std(scores) < 1.4 and np.mean(np.abs(scores) < stats.norm.ppf(0.95)) >= 0.75
