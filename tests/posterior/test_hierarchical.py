"""The hierarchy's prior and sampler, against a normal model whose posterior is known."""

import numpy as np
import pytest
import torch
from scipy import special, stats
from support import wasserstein

import lfi_torch as lfi
from lfi_torch._utils.randomness import seeded
from lfi_torch.posterior.hierarchical import HierarchicalSampler, effective_sizes
from lfi_torch.problem.hierarchy import HierarchicalPrior, Hierarchy

MEANS = np.array([1.9, 0.4, -0.6, 0.9, -0.2, 0.1, 1.4, 2.6])
POOLED = {"k": lfi.Varying(stats.norm(0, 2), spread=stats.halfnorm(0, 1))}


def hierarchy(parts, count=8):
    return Hierarchy(parts, list(map(str, range(count))))


def normal_errors(sd):
    law = torch.distributions.Normal(torch.from_numpy(MEANS), torch.as_tensor(sd), False)
    return lambda own: law.log_prob(own[..., 0])


def exact(sd, n=20_000):
    """Draws of (median, spread, the eight values) and the log evidence, by a grid."""
    median, spread = np.meshgrid(np.linspace(-6, 7, 500), np.linspace(0.002, 4.5, 1000))
    cell, (median, spread) = 13 / 499 * 4.498 / 999, (a.reshape(-1, 1) for a in (median, spread))
    log_prob = stats.norm.logpdf(MEANS, median, np.hypot(spread, sd)).sum(1)
    log_prob += stats.norm.logpdf(median[:, 0], 0, 2) + stats.halfnorm.logpdf(spread[:, 0])
    rng = np.random.default_rng(0)
    rows = rng.choice(len(log_prob), n, p=special.softmax(log_prob))
    median, spread = median[rows], spread[rows]
    precision = 1 / spread**2 + 1 / sd**2
    values = rng.normal((median / spread**2 + MEANS / sd**2) / precision, precision**-0.5)
    return np.hstack([median, spread, values]), special.logsumexp(log_prob) + np.log(cell)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sd", [np.full(8, 3.0), np.array([1e-3, 1e-3, 0.01, 0.1, 1, 1, 10, 1e3])], ids=["weak", "mixed"]
)
def test_draws_and_evidence_are_exact_however_strong_the_data(sd):
    sampler = HierarchicalSampler(hierarchy(POOLED), normal_errors(sd), seeded(0))
    sampler.warm_up()
    chains = sampler.draw(16, 2)
    draws, log_evidence = exact(sd)
    assert wasserstein(draws, chains.flatten(0, 1)) < 0.1
    assert effective_sizes(chains).min() > 800  # either plain parameterisation gives under 400
    value, error = sampler.log_normalising_constant()
    assert abs(value - log_evidence) < max(4 * error, 0.05) < 0.4


def test_independent_values_follow_their_own_priors_and_data():
    parts = {"k": lfi.Varying(stats.uniform(0, 2)), "n": lfi.Varying(stats.poisson(2))}
    sampler = HierarchicalSampler(hierarchy(parts), normal_errors(0.5), seeded(0))
    sampler.warm_up()
    draws = sampler.draw(12, 2).flatten(0, 1)
    truncated = stats.truncnorm(-MEANS / 0.5, (2 - MEANS) / 0.5, MEANS, 0.5)
    assert wasserstein(truncated.rvs((20_000, 8), random_state=0), draws[:, :8]) < 0.1
    shares = np.bincount(draws[:, 8:].long().flatten()) / draws[:, 8:].numel()
    assert shares[:6] == pytest.approx(stats.poisson(2).pmf(range(6)), abs=0.015)


def test_the_prior_has_the_stated_density_and_draws():
    rate = lfi.Varying(stats.lognorm(0.5, scale=3), spread=stats.halfnorm(0, 0.4), log=True)
    parts = {"a": stats.norm(), "k": rate, "fixed": 2, "j": lfi.Varying(1.0, spread=0.3)}
    prior = HierarchicalPrior(Hierarchy(parts, ["x", "y"]))
    assert prior.names == ["a", "k", "k.spread", "k[x]", "k[y]", "j[x]", "j[y]"]
    theta = prior.sample(5000, seed=0)
    a, median, spread, *each = theta.T.numpy()
    expected = stats.norm.logpdf(a) + rate.prior.logpdf(median) + rate.spread.logpdf(spread)
    expected += stats.lognorm.logpdf(each[:2], spread, scale=median).sum(0)
    expected += stats.norm.logpdf(each[2:], 1, 0.3).sum(0)
    assert prior.log_prob(theta).numpy() == pytest.approx(expected)
    assert stats.kstest(np.log(each[0] / median) / spread, "norm").pvalue > 1e-3
    own = prior.hierarchy.own
    assert own.signature.names == list(parts)
    assert stats.ks_2samp(own.sample(5000, seed=1)[:, 1], each[0]).pvalue > 1e-3
