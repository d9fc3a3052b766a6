"""Each kind of noise is learnt, as judged against the true density on fresh data."""

import numpy as np
import pytest
import torch
from scipy import stats

from lfi_torch._utils.randomness import normal, seeded
from lfi_torch.surrogates import ExactGP, FlexibleGP, LatentGP
from lfi_torch.surrogates.gp.noise import NoiseProcess
from lfi_torch.surrogates.gp.relevance import posterior_weights, updated_variances


def varying(x, rng):
    spread = 0.2 * np.exp(x[:, :1])
    noise = rng.normal(0, spread)
    return noise, stats.norm.logpdf(noise, 0, spread)[:, 0]


def correlated(x, rng):
    law = stats.multivariate_normal(cov=0.1 * (0.97 + 0.03 * np.eye(3)))
    noise = law.rvs(len(x), rng)
    return noise, law.logpdf(noise)


def linked(x, rng):
    rho, first = np.tanh(1.2 * x[:, 1]), rng.normal(size=len(x))
    law = stats.norm(rho * first, np.sqrt(1 - rho**2))
    second = law.rvs(random_state=rng)
    return np.c_[first, second], stats.norm.logpdf(first) + law.logpdf(second)


def heavy(x, rng):
    noise = rng.choice([0.05, 1], (len(x), 1)) * rng.normal(size=(len(x), 2))
    return noise, np.logaddexp(
        *(stats.norm.logpdf(noise, 0, s).sum(1) for s in (0.05, 1))
    ) - np.log(2)


def two_peaks(x, rng):
    noise = rng.normal(rng.choice([-1, 1], (len(x), 1)), 0.1)
    return noise, np.logaddexp(*(stats.norm.logpdf(noise[:, 0], m, 0.1) for m in (-1, 1))) - np.log(
        2
    )


def branches(x, rng):
    gap = 1 + 0.4 * x[:, 1:]
    noise = rng.normal(gap * rng.choice([-1, 1], (len(x), 1)), 0.05)
    return noise, np.logaddexp(
        *(stats.norm.logpdf(noise, s * gap, 0.05)[:, 0] for s in (-1, 1))
    ) - np.log(2)


def curved(x, rng):
    first = rng.uniform(-1, 1, len(x))
    second = rng.normal(first**2, 0.1)
    return np.c_[first, second], stats.norm.logpdf(second, first**2, 0.1) - np.log(2)


CASES = {
    varying: lambda x, y: FlexibleGP().fit(x, y),
    correlated: lambda x, y: FlexibleGP(correlated=True).fit(x, y),
    linked: lambda x, y: FlexibleGP().fit(x, y),
    heavy: lambda x, y: FlexibleGP(components=2).fit(x, y),
    two_peaks: lambda x, y: FlexibleGP(components=2, centred=False).fit(x, y),
    branches: lambda x, y: LatentGP(levels=2).fit(x, y),
    curved: lambda x, y: LatentGP().fit(x, y),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "fit"),
    CASES.items(),
    ids=lambda part: part.__name__,
)
def test_most_of_a_plain_gps_shortfall_is_recovered_and_the_held_out_score_is_fair(noise, fit):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (2300, 2))
    offsets, truth = noise(x, rng)
    x, y = torch.from_numpy(x), torch.from_numpy(np.sin(x[:, :1]) + offsets)
    model = fit(x[:300], y[:300])
    ours, plain = (
        truth[300:].mean() - m.log_prob(y[300:], x[300:]).mean()
        for m in (model, ExactGP().fit(x[:300], y[:300]))
    )
    assert -0.02 < ours < 0.35 * plain
    assert truth[:300].mean() - model.held_out().mean() == pytest.approx(ours.item(), abs=0.15)


@pytest.mark.parametrize("centred", [True, False])
def test_the_noises_derivatives_are_autograds_and_its_moments_are_its_draws(centred):
    x, residuals = normal(40, 2, generator=seeded(0)), normal(40, 2, generator=seeded(1))
    g, v = 0.3 * normal(40, 2, generator=seeded(2)), torch.full_like(x, 0.1)
    noise = NoiseProcess(x, residuals, True, 3, centred)
    noise.start_mixture(residuals, g, seeded(0))
    noise.fit_mixture(residuals, x, g, v, steps=3)
    terms = noise.terms(residuals.requires_grad_(), x, g, v)
    [first] = torch.autograd.grad(terms.log_joint.logsumexp(1).sum(), residuals, create_graph=True)
    [second] = torch.autograd.grad(first[:, 0].sum(), residuals)
    slope, curvature = noise.derivatives(terms)
    assert torch.allclose(slope, -first) and torch.allclose(curvature[:, 0], -second[:, 0])
    sample, (mean, covariance) = (
        noise.sample(x[:1], g[:1], 40_000, seeded(3))[:, 0],
        noise.moments(x[:1], g[:1]),
    )
    assert torch.allclose(sample.mean(0), mean[0], atol=0.03) and torch.allclose(
        sample.T.cov(), covariance[0], atol=0.06
    )


def test_relevance_reaches_the_closed_form_for_one_weight():
    gram, moment = torch.tensor([[[4.0]]]).double(), torch.tensor([[6.0]]).double()
    variance = torch.ones_like(moment)
    for _ in range(50):
        variance = updated_variances(
            posterior_weights(gram, moment, variance), variance, torch.zeros(1), 0.0
        )
    assert variance.item() == pytest.approx((6 / 4) ** 2 - 1 / 4)


def test_a_warm_start_may_have_another_noise_model():
    x = normal(60, 1, generator=seeded(0))
    y = x + 0.1 * normal(60, 1, generator=seeded(1))
    model = FlexibleGP(heteroscedastic=False).fit_after(FlexibleGP().fit(x, y), seeded(0))
    exact = stats.norm.logpdf(y - x, 0, 0.1).mean()
    assert model.held_out().mean().item() == pytest.approx(exact, abs=0.1)
