"""Each noise model against scipy, and the refusals that come before any simulation."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions

import lfi_torch as lfi
from lfi_torch._utils.randomness import normal, seeded, uniform
from lfi_torch.likelihoods.stated_noise import LeastSquares, OutputMap, ThroughOutputs
from lfi_torch.noise import Binomial, LogNormal, NegativeBinomial, Normal, Poisson, StudentT
from lfi_torch.surrogates.transforms import Logarithm, Scale

PRIOR = {"a": stats.norm(), "s": stats.lognorm(0.5), "t": stats.lognorm(0.5)}
THETA = torch.tensor([[0.0, 0.7, 1.9], [1.0, 1.2, 0.4]], dtype=torch.float64)
OUTPUT = torch.tensor([[0.2, 0.5, 0.9], [0.4, 0.3, 0.6]], dtype=torch.float64)
SEEN = np.array([1.0, 3.0, 2.0])
C = np.array([[1.0, 0.6, 0.2], [0.6, 1.5, 0.5], [0.2, 0.5, 0.8]])

INDEPENDENT = [
    (Normal([0.1, 0.2, 0.3]), lambda m, s, t: stats.norm(m, [0.1, 0.2, 0.3])),
    (Normal(["s", 0.5, "t"]), lambda m, s, t: stats.norm(m, [s, 0.5, t])),
    (Normal(0.3, discrepancy="s"), lambda m, s, t: stats.norm(m, np.hypot(0.3, s))),
    (LogNormal("s", discrepancy=0.2), lambda m, s, t: stats.lognorm(np.hypot(s, 0.2), scale=m)),
    (StudentT("s", "t"), lambda m, s, t: stats.t(t, m, s)),
    (Poisson(), lambda m, s, t: stats.poisson(m)),
    (NegativeBinomial("t"), lambda m, s, t: stats.nbinom(t, t / (t + m))),
    (Binomial([4, 5, 6]), lambda m, s, t: stats.binom([4, 5, 6], m)),
    (
        lambda output, theta: distributions.Gamma(theta[:, 1:2], 1 / output),
        lambda m, s, t: stats.gamma(s, scale=m),
    ),
]
CORRELATED = [
    (Normal(covariance=C), lambda s, t: C),
    (Normal("s", discrepancy=C), lambda s, t: C + s**2 * np.eye(3)),
    (Normal(covariance=C, discrepancy=["s", "t", "t"]), lambda s, t: C + np.diag([s, t, t]) ** 2),
    (
        lambda output, theta: distributions.MultivariateNormal(output, torch.from_numpy(C)),
        lambda s, t: C,
    ),
]


def bound(noise, observed=SEEN, **options):
    problem = lfi.Problem(PRIOR, None, observed, noise=noise, skip_missing=True, **options)
    return problem.noise, torch.from_numpy(np.atleast_2d(problem.observed_summaries))


@pytest.mark.parametrize("kept", [[0, 1, 2], [0, 2]])
@pytest.mark.parametrize(("noise", "law"), INDEPENDENT)
def test_independent_log_likelihoods_and_scores(noise, law, kept):
    noise, observed = bound(noise, np.where(np.isin([0, 1, 2], kept), SEEN, np.nan))
    output = OUTPUT.clone().requires_grad_()
    found = noise.log_prob(observed, output, THETA)
    for value, m, (_, s, t) in zip(found.tolist(), OUTPUT.numpy(), THETA.numpy()):
        frozen = law(m, s, t)
        expected = (frozen.logpmf if hasattr(frozen.dist, "pmf") else frozen.logpdf)(SEEN)
        assert value == pytest.approx(expected[kept].sum())
    gradient, curvature = noise.score(observed, OUTPUT, THETA)
    assert torch.allclose(gradient, torch.autograd.grad(found.sum(), output)[0], rtol=1e-5)
    assert (curvature > 0).all(0).nonzero()[:, 0].tolist() == kept


@pytest.mark.parametrize(("noise", "law"), INDEPENDENT)
def test_draws_have_the_stated_quantiles(noise, law):
    noise, n = bound(noise)[0], 1500
    draws = noise.sample(uniform(n, 3, generator=seeded(0)), OUTPUT[[0] * n], THETA[[0] * n])
    frozen = law(OUTPUT[0].numpy(), 0.7, 1.9)
    for point in frozen.ppf([[0.2], [0.6], [0.9]]):
        assert (draws.numpy() <= point).mean(0) == pytest.approx(frozen.cdf(point), abs=0.045)


@pytest.mark.parametrize("kept", [[0, 1, 2], [0, 2]])
@pytest.mark.parametrize(("noise", "covariance"), CORRELATED)
def test_correlated_errors(noise, covariance, kept):
    noise, observed = bound(noise, np.where(np.isin([0, 1, 2], kept), SEEN, np.nan))
    expected = [
        stats.multivariate_normal(m[kept], covariance(s, t)[kept][:, kept]).logpdf(SEEN[kept])
        for m, (_, s, t) in zip(OUTPUT.numpy(), THETA.numpy())
    ]
    assert noise.log_prob(observed, OUTPUT, THETA).tolist() == pytest.approx(expected)
    draws = noise.sample(
        uniform(1500, 3, generator=seeded(0)), OUTPUT[[1] * 1500], THETA[[1] * 1500]
    )
    assert np.cov(draws.T) == pytest.approx(covariance(1.2, 0.4), rel=0.12, abs=0.12)


@given(st.integers(0, 99), st.sampled_from(range(6)), st.booleans())
def test_the_compressed_likelihood_equals_the_full_one(seed, choice, gap):
    noise = [pair[0] for pair in INDEPENDENT[:4] + CORRELATED[:2]][choice]
    scale = Logarithm() if isinstance(noise, LogNormal) else Scale()
    noise, observed = bound(noise, [1.0, np.nan if gap else 3.0, 2.0])
    generator = seeded(seed)
    outputs = OutputMap(scale, normal(3, generator=generator), normal(1, 3, generator=generator))
    components = normal(2, 1, generator=generator).requires_grad_()
    quick = LeastSquares(noise, observed, outputs).at(THETA)
    expected = ThroughOutputs(noise, observed, outputs).at(THETA).log_prob(components)
    assert torch.allclose(quick.log_prob(components), expected)
    gradient = torch.autograd.grad(expected.sum(), components)[0]
    assert torch.allclose(quick.expansion(components)[1], gradient)


def test_a_list_of_names_spreads_over_the_last_axis():
    noise, observed = bound(Normal(["s", "t"]), np.zeros((3, 2)))
    assert noise.variances(THETA)[0].sqrt().tolist() == pytest.approx([0.7, 1.9] * 3)


@pytest.mark.parametrize(
    ("noise", "observed", "message"),
    [
        (lambda: Normal(-1), SEEN, "sd must be finite and positive"),
        (lambda: Normal(), SEEN, "either sd or covariance"),
        (lambda: Normal([1, 2]), SEEN, r"shape \(2,\), but an output has shape \(3,\)"),
        (lambda: Normal([1, np.nan, 1]), SEEN, "missing for output 1"),
        (lambda: Normal("sigma"), SEEN, "names the parameter 'sigma'"),
        (lambda: Normal("a"), SEEN, "the prior of 'a' allows -"),
        (lambda: Normal(covariance=np.ones((3, 3))), SEEN, "positive definite"),
        (lambda: Normal(covariance=np.eye(2)), SEEN, "2 rows, but an output has 3"),
        (lambda: LogNormal(0.1), [1, 0, 2], "positive data, but entry 1"),
        (lambda: Poisson(), [1, 2.5, 2], "counts.*entry 1"),
        (lambda: Binomial(2), SEEN, "at most `trials`, but entry 1"),
        (lambda: 0.15, SEEN, r"such as lfi.noise.Normal\(0.15\)"),
        (lambda: Poisson, SEEN, r"lfi.noise.Poisson\(\)"),
        (lambda: lambda output, theta: output, SEEN, "must return a torch distribution"),
    ],
)
def test_bad_noise_is_refused_with_its_cause(noise, observed, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bound(noise(), observed)
