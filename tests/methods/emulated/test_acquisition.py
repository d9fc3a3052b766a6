"""Where to simulate is an acquisition function of the likelihood."""

from functools import cache, partial

import numpy as np
import pytest
import torch
from botorch import acquisition as botorch
from botorch.acquisition.active_learning import qNegIntegratedPosteriorVariance
from scipy import stats
from support import Counted, fragile, infer, same_simulations, square_problem, wasserstein

import lfi_torch as lfi
from lfi_torch._utils.randomness import normal, seeded
from lfi_torch.acquisition import TemperedPosterior
from lfi_torch.acquisition.log_normal import LogNormalLikelihood
from lfi_torch.likelihoods.model import NegativeLogLikelihood, _log_variances
from lfi_torch.likelihoods.term import Latents
from lfi_torch.surrogates import ExactGP

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
TRUTH = np.array([0.3, 0.6])
OURS = [name for name in lfi.acquisition.__all__ if name not in ("Uniform", "owens_t")]
RULES = {name: getattr(lfi.acquisition, name) for name in OURS} | {
    "UCB": partial(botorch.UpperConfidenceBound, beta=2.0),
    "qLogNEI": botorch.qLogNoisyExpectedImprovement,
}


def curved(theta, rng=None):
    return np.stack([np.sin(3 * theta[..., 0]), np.exp(2 * theta[..., 1]), theta.prod(-1)], -1)


def measured(simulator=curved):
    prior = {"a": stats.uniform(0, 0.5), "b": stats.uniform(0, 1)}
    return lfi.Problem(prior, simulator, curved(TRUTH), noise=lfi.noise.Normal(0.03))


@cache
def model():
    method = lfi.EmulatedLikelihood(initial=12)
    return NegativeLogLikelihood(infer(measured(), method, budget=12)._likelihood)


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
def test_every_rule_finds_the_posterior(name):
    method = lfi.EmulatedLikelihood(acquisition=RULES[name], initial=10, batch_size=5)
    posterior = infer(measured(), method, budget=21)
    theta = measured().prior.design(2**16, seeded(0)).numpy()
    weights = np.exp(stats.norm.logpdf(curved(theta), curved(TRUTH), 0.03).sum(1))
    exact = theta[np.random.default_rng(0).choice(len(theta), 4000, p=weights / weights.sum())]
    assert wasserstein(exact, posterior.sample(2000, seed=0)) < 0.2
    distances = np.abs(posterior.simulations.theta[11:].numpy() - TRUTH).max(1)
    if name not in ("ExpIntVar", "TemperedPosterior"):  # which learn about it from afar too
        assert np.median(distances) < 0.12  # under the prior it would be 0.27


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["summaries", "smooth", "counts", "independent", "series"])
def test_a_rule_that_looks_ahead_works_with_every_structure(structure):
    def simulate(theta, rng):
        return rng.poisson(400 * theta[0], 2 if structure == "summaries" else 12)

    problem = lfi.Problem(
        {"a": stats.uniform(0.1, 1)}, simulate, simulate([0.4], np.random.default_rng(0))
    )
    method = lfi.EmulatedLikelihood(
        structure=structure, acquisition=lfi.acquisition.ExpDiffVar, initial=30, batch_size=8
    )
    theta = infer(problem, method, budget=38).simulations.theta[31:]
    assert (theta - 0.4).abs().median() < 0.12  # under the prior it would be 0.25


def test_uniform_draws_from_the_prior():
    method = lfi.EmulatedLikelihood(acquisition=lfi.acquisition.Uniform, initial=10, batch_size=70)
    theta = infer(measured(), method, budget=80).simulations.theta[11:].numpy()
    assert min(stats.kstest(column, "uniform").pvalue for column in (theta / [0.5, 1]).T) > 1e-3


def test_the_default_is_the_tempered_posterior():
    first, second = (
        infer(measured(), lfi.EmulatedLikelihood(acquisition=rule, initial=10), budget=14)
        for rule in (None, TemperedPosterior)
    )
    assert same_simulations(first.simulations, second.simulations)


def test_a_users_function_is_maximised_away_from_failures():
    class Rightmost(botorch.AcquisitionFunction):
        def forward(self, X):
            return X[:, 0, 0] - (X[:, 0, 1] - 0.6).square()

    method = lfi.EmulatedLikelihood(acquisition=Rightmost, initial=40, batch_size=5)
    theta = infer(square_problem(fragile), method, budget=45).simulations.theta[41:]
    assert 0.6 < theta[:, 0].median() < 0.95  # the simulator fails beyond 0.85


class NeedsMore(botorch.AcquisitionFunction):
    def forward(self, X):
        return self.model.likelihood.noise


class WrongBatch(NeedsMore):
    def choose_batch(self, n):
        return torch.zeros(n + 1, 2)


@pytest.mark.parametrize(
    ("method", "rule", "message"),
    [
        (lfi.BOLFI, TemperedPosterior, "needs the likelihood of lfi.EmulatedLikelihood"),
        (lfi.EmulatedLikelihood, "ExpIntVar", "acquisition"),
        (lfi.EmulatedLikelihood, botorch.qKnowledgeGradient, "one-shot"),
        (lfi.EmulatedLikelihood, botorch.UpperConfidenceBound, "beta.*functools.partial"),
        (lfi.EmulatedLikelihood, partial(TemperedPosterior, power=2), r"lie in \[0, 1\]"),
        (lfi.EmulatedLikelihood, NeedsMore, "NeedsMore failed.*minus the log-likelihood"),
        (lfi.EmulatedLikelihood, WrongBatch, r"choose_batch\(2\) must give"),
        (
            lfi.EmulatedLikelihood,
            partial(qNegIntegratedPosteriorVariance, mc_points=torch.zeros(3, 2)),
            "fantasize",
        ),
    ],
)
def test_other_pairings_are_refused_before_any_simulation(method, rule, message):
    simulator = Counted()
    with pytest.raises((TypeError, ValueError), match=message):
        infer(square_problem(simulator), method(acquisition=rule), budget=30)
    assert not simulator.calls


def test_a_stored_run_may_go_on_under_another_rule(tmp_path):
    first = infer(measured(), lfi.EmulatedLikelihood(initial=10), budget=12, directory=tmp_path)
    method = lfi.EmulatedLikelihood(initial=10, acquisition=lfi.acquisition.Uniform)
    more = infer(measured(), method, budget=15, directory=tmp_path).simulations
    assert len(more) == 15 and more.theta[:12].equal(first.simulations.theta)


@pytest.mark.parametrize(("variance", "error"), [(0.1, 2.0), (3.0, 0.5), (50.0, 6.0)])
def test_the_models_variance_matches_the_likelihoods_moments(variance, error):
    """For one latent value, seen through normal noise of variance ½."""
    f = stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000) * variance**0.5
    likelihood = stats.norm.pdf(error, f, 0.5**0.5)
    parts = variance, 0.0, error / (0.5 + variance), 2.0
    found = _log_variances(Latents(*torch.tensor(parts, dtype=torch.float64)))
    assert float(found) == pytest.approx(
        np.log((likelihood**2).mean() / likelihood.mean() ** 2), 1e-3
    )


def test_the_model_has_the_likelihoods_mean_and_a_consistent_covariance():
    x = model().train_x[:4] + 0.02
    posterior = model().posterior(x)
    log_mean = (posterior.variance / 2 - posterior.mean)[:, 0]
    assert torch.allclose(log_mean, model().product.log_likelihood(x))
    assert torch.allclose(
        model().covariance(x, x)[0].diagonal(), posterior.variance[:, 0], rtol=1e-3
    )


def test_a_log_normal_likelihoods_variance_falls_as_in_a_simulation_of_the_update():
    x = torch.linspace(0, 1, 5).double()[:, None]
    gp = ExactGP().fit(x, torch.tensor([1.0, 0.3, 0.9, 0.2, 1.1]))
    node, candidate = torch.tensor([[[0.35]], [[0.4]]]).double()
    likelihood = LogNormalLikelihood(gp)
    points = likelihood.at(node)
    before = stats.lognorm(float(points.variance.sqrt()), scale=float((-points.mean).exp())).var()
    assert float(likelihood.log_variance(points).exp()) == pytest.approx(before)
    # The result at the candidate moves the node's mean, and the variance of E p is what it removes.
    total = gp.posterior(candidate, observation_noise=True).variance
    moves = float(gp.covariance(node, candidate) / total.sqrt()) * normal(
        10**6, generator=seeded(0)
    )
    means = (-points.mean[0] - moves + (points.variance[0] - moves.var()) / 2).exp()
    found = likelihood.log_reductions(points, likelihood.at(candidate)).exp()
    assert float(found) == pytest.approx(float(means.var()), rel=0.02)


def test_the_default_rule_is_a_botorch_function_that_avoids_pending_points():
    x = model().product.prior.to_scaled(torch.from_numpy(TRUTH))[None]
    rule = TemperedPosterior(model())
    near = rule(x[None])
    assert 0 < TemperedPosterior(model(), X_pending=x)(x[None]) < 0.7 * near
    point = x[None].clone().requires_grad_()
    assert torch.autograd.gradcheck(rule, point, eps=1e-4, rtol=0.02, atol=1e-3 * float(near))
