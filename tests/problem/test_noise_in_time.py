"""Relative, transformed, correlated and censored errors, against scipy's dense formulas."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import lfi_torch as lfi
from lfi_torch.noise import BoxCox, LogNormal, NegativeBinomial, Normal, Poisson, StudentT
from lfi_torch.problem.labels import Labels
from lfi_torch.problem.noise.binding import bound_noise
from lfi_torch.problem.noise.joined import concatenate

PRIOR = lfi.Prior(
    {
        "sd": stats.lognorm(0.3, scale=0.4),
        "rho": stats.uniform(0, 1),
        "power": stats.uniform(-1, 2),
        "limit": stats.uniform(1, 1),
        "df": stats.uniform(2, 8),
    }
)
THETA = torch.tensor([[0.4, 0.7, 0.3, 1.55, 4.0], [0.3, 0.2, -0.4, 1.25, 7.0]]).double()
TIMES = np.array([3.0, 0.0, 0.5, 7.25, 2.0, 4.0, 4.5])
DATA = np.array([2.2, 1.1, 1.4, 3.6, np.nan, 1.9, 2.8])
OUTPUT = torch.tensor(
    [[2.0, 1.3, 1.5, 3.0, 2.0, 2.4, 2.5], [2.5, 1.0, 1.7, 3.3, 1.0, 2.1, 2.6]]
).double()
SEEN = ~np.isnan(DATA)
MODELS = [
    Normal("sd", relative=0.1),
    Normal(relative="sd", correlation="rho"),
    Normal("sd", relative=0.1, below=1.5, above=3),
    Normal(covariance=0.1 * np.eye(7) + 0.05, discrepancy="sd"),
    LogNormal("sd", correlation=0.6, below="limit"),
    BoxCox("sd", "power", correlation="rho", below=2, above=3),
    BoxCox("sd", 0),
    StudentT("sd", "df", below="limit", above=3),
    lambda output, theta: torch.distributions.Gumbel(output, theta[:, :1]),
]


def bound(noise, data=None):
    data = pd.Series(DATA, TIMES) if data is None else data
    labels = Labels.of(data, "observed")
    parts = data.values() if isinstance(data, dict) else [data]
    observed = torch.from_numpy(np.concatenate([np.ravel(part) for part in parts]).astype(float))
    return bound_noise(noise, PRIOR, labels.shape, labels, observed[None]), observed[None]


def correlations(rho, times):
    return rho ** np.abs(times[:, None] - times)


def uniforms(n, k):
    return torch.from_numpy(np.random.default_rng(0).random((n, k)))


@pytest.mark.parametrize("power", [0, 1e-10, 0.3, -0.7, 1])
def test_box_cox_errors_on_unsorted_times_with_a_gap(power):
    noise, observed = bound(BoxCox("sd", power, correlation="rho"))
    for found, output, (sd, rho, *_) in zip(
        noise.log_prob(observed, OUTPUT, THETA), OUTPUT.numpy(), THETA.numpy()
    ):
        law = stats.multivariate_normal(
            special.boxcox(output[SEEN], power), sd**2 * correlations(rho, TIMES[SEEN])
        )
        jacobian = (power - 1) * np.log(DATA[SEEN]).sum()
        assert found == pytest.approx(law.logpdf(special.boxcox(DATA[SEEN], power)) + jacobian)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 9), st.floats(-0.95, 0.95))
def test_each_column_is_its_own_series_in_days(seed, rows, rho):
    rng = np.random.default_rng(seed)
    days = rng.permutation(20)[:rows]
    values = np.where(rng.random((rows, 2)) < 0.3, np.nan, rng.normal(size=(rows, 2)))
    frame = pd.DataFrame(
        values, pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"), ["a", "b"]
    )
    noise, observed = bound(Normal(0.5, relative=0.2, correlation=rho), frame)
    output, expected = rng.normal(size=(rows, 2)), 0.0
    for y, f in zip(values.T, output.T):
        if (seen := ~np.isnan(y)).any():
            sd = np.hypot(0.5, 0.2 * f[seen])
            covariance = np.outer(sd, sd) * correlations(rho, days[seen])
            expected += stats.multivariate_normal(f[seen], covariance).logpdf(y[seen])
    found = noise.log_prob(observed, torch.from_numpy(output).view(1, -1), THETA[:1])
    assert float(found) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("model", "law"),
    [
        (Normal("sd", below="limit", above=3), lambda f, t: stats.norm(f, t[0])),
        (LogNormal("sd", below="limit", above=3), lambda f, t: stats.lognorm(t[0], scale=f)),
        (StudentT("sd", "df", below="limit", above=3), lambda f, t: stats.t(t[4], f, t[0])),
    ],
)
def test_a_censored_value_has_the_mass_of_its_tail(model, law):
    noise, observed = bound(model)
    for found, output, theta in zip(
        noise.pointwise(observed, OUTPUT, THETA), OUTPUT.numpy(), THETA.numpy()
    ):
        own = law(output, theta)
        inside = np.where(DATA >= 3, own.logsf(3), own.logpdf(DATA))
        expected = np.where(theta[3] >= DATA, own.logcdf(theta[3]), inside)
        assert found.numpy() == pytest.approx(np.nan_to_num(expected))


@pytest.mark.parametrize(("below", "tolerance"), [(1.2, 1e-4), (2.3, 0.02)])
def test_correlated_censored_values_against_the_orthant_probability(below, tolerance):
    noise, observed = bound(Normal(0.4, correlation=0.7, below=below, above=3))
    covariance, errors = 0.16 * correlations(0.7, TIMES), DATA.clip(below, 3) - OUTPUT[0].numpy()
    cut = (below >= DATA) | (DATA >= 3)
    exact, sides = SEEN & ~cut, np.where(DATA[cut] >= 3, -1, 1)
    gain = covariance[cut][:, exact] @ np.linalg.inv(covariance[exact][:, exact])
    rest = (covariance[cut][:, cut] - gain @ covariance[exact][:, cut]) * np.outer(sides, sides)
    mass = stats.multivariate_normal(cov=rest, seed=0).cdf(
        sides * (errors[cut] - gain @ errors[exact])
    )
    density = stats.multivariate_normal(cov=covariance[exact][:, exact]).logpdf(errors[exact])
    found = float(noise.log_prob(observed, OUTPUT[:1], THETA[:1]))
    assert found == pytest.approx(density + np.log(mass), abs=tolerance)


@pytest.mark.parametrize("model", MODELS)
def test_the_score_and_autograd_agree_with_finite_differences(model):
    noise, observed = bound(model)
    output, theta = OUTPUT.clone().requires_grad_(), THETA.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda f, t: noise.log_prob(observed, f, t), (output, theta))
    terms = noise.pointwise(observed, output, theta)
    gradient, curvature = noise.score(observed, OUTPUT, THETA)
    assert torch.allclose(gradient, torch.autograd.grad(terms.sum(), output)[0], atol=1e-5)
    assert (curvature[:, SEEN] > 0).all()
    assert not curvature[:, ~SEEN].any()
    assert not terms[:, ~SEEN].any()


@pytest.mark.parametrize("model", MODELS[:-1])
@pytest.mark.parametrize("size", [0.0, 1e-12, 1e9])
def test_extreme_outputs_give_no_nan(model, size):
    noise, observed = bound(model)
    output = (size * OUTPUT).requires_grad_()
    value = noise.log_prob(observed, output, THETA)
    assert value.isfinite().all()
    assert not torch.autograd.grad(value.sum(), output)[0].isnan().any()


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("data", [[], [np.nan], [1.7], [1.0]])
def test_one_measurement_or_none(model, data):
    if getattr(model, "covariance", None) is not None:
        model = Normal(covariance=[[0.1]])
    noise, observed = bound(model, pd.Series(data, np.arange(len(data)) + 0.5, dtype=float))
    output = OUTPUT[:, : len(data)]
    assert (noise.log_prob(observed, output, THETA) != 0).all() == np.isfinite(data).any()
    assert noise.score(observed, output, THETA)[0].isfinite().all()
    assert noise.sample(uniforms(*output.shape), output, THETA).shape == output.shape
    assert torch.equal(noise.residuals(observed, output[:1], THETA[:1]).isnan(), observed.isnan())


def test_draws_have_the_stated_correlation_and_whiten_again():
    noise, _ = bound(BoxCox(0.1, 0.3, correlation=0.7))
    levels = torch.special.ndtr(
        torch.eye(7).double()
    )  # so that the draws are the columns of a root
    draws = noise.sample(levels, OUTPUT[:1].expand(7, -1), THETA[:1].expand(7, -1))
    root = special.boxcox(draws.numpy(), 0.3) - special.boxcox(OUTPUT[0].numpy(), 0.3)
    assert root.T @ root == pytest.approx(0.01 * correlations(0.7, TIMES))
    assert noise.residuals(draws, OUTPUT[:1], THETA[:1]).numpy() == pytest.approx(
        np.eye(7), abs=1e-9
    )


@pytest.mark.parametrize("model", [MODELS[2], MODELS[4], MODELS[7], NegativeBinomial(3)])
def test_randomised_residuals_of_draws_are_standard_normal(model):
    noise, _ = bound(model, pd.Series(np.full(4000, 2.0), np.arange(4000) / 2))
    output, (first, second) = torch.full((1, 4000), 1.8).double(), uniforms(2, 4000)[:, None]
    draws = noise.sample(first, output, THETA[:1])
    residuals = noise.residuals(draws, output, THETA[:1], second)[0].numpy()
    assert stats.kstest(residuals, "norm").statistic < 0.03
    assert abs(np.corrcoef(residuals[1:], residuals[:-1])[0, 1]) < 0.05


def test_concatenated_models_are_merged_and_read_their_own_parameters():
    keyed = {"y": MODELS[5], "n": Poisson()}
    parts = [bound(model) for model in 2 * MODELS]
    parts += 2 * [bound(keyed, {"n": [1, 4, 0], "y": pd.Series(DATA[:4], TIMES[:4])})]
    count = len(parts)
    whole = concatenate([noise for noise, _ in parts], [7] * count, range(0, 5 * count, 5))
    thetas = [THETA * (1 - number / 100) for number in range(count)]
    together = torch.cat([y for _, y in parts], 1), OUTPUT.repeat(1, count), torch.cat(thetas, 1)
    for method in (lambda noise, *a: noise.pointwise(*a), lambda noise, *a: noise.score(*a)[0]):
        apart = [method(noise, y, OUTPUT, theta) for (noise, y), theta in zip(parts, thetas)]
        assert torch.allclose(method(whole, *together), torch.cat(apart, 1))
    assert len(whole.parts) == len(MODELS) + 3  # matrices and functions stay apart


def test_noise_extends_to_the_whole_output():
    models = {"a": Normal([0.1, 0.2, 0.9], correlation=0.5), "c": Normal(3)}
    noise, _ = bound(models, {"a": pd.Series([1.0, 2, 3], [4.0, 0, 2])})
    labels = Labels.of(pd.DataFrame(0.0, np.arange(5.0), ["c", "b", "a"]), "output")
    whole = noise.on_outputs(PRIOR, labels, np.array([14, 2, 8]))
    root = whole.sample(
        torch.special.ndtr(torch.eye(15).double()), torch.zeros(15, 15).double(), THETA[:1]
    )
    covariance, sd = (root.T @ root).numpy(), np.array([0.2, 0.2, 0.9, 0.2, 0.1])
    assert covariance[2::3, 2::3] == pytest.approx(
        np.outer(sd, sd) * correlations(0.5, np.arange(5))
    )
    assert covariance[::3, ::3] == pytest.approx(9 * np.eye(5))
    assert not covariance[1::3].any()


@pytest.mark.parametrize("model", [MODELS[3], MODELS[-1]])
def test_matrices_and_functions_extend_to_the_whole_output(model):
    labels = Labels.of(pd.Series(0.0, np.arange(9.0)), "output")
    whole = bound(model)[0].on_outputs(PRIOR, labels, np.arange(7) + 1)
    draws = whole.sample(uniforms(500, 9), torch.zeros(500, 9).double(), THETA[:1].expand(500, -1))
    assert draws.std(0).numpy() == pytest.approx(float(draws[:, 1:8].std()), rel=0.2)


@pytest.mark.parametrize(
    ("make", "data", "words"),
    [
        (lambda: BoxCox(0.1, 0.2), [1, -2], "positive data, but entry 1"),
        (lambda: BoxCox(0.1, -0.2, below=0), [1, 0], "positive data"),
        (lambda: LogNormal(0.1, below=0), [1, 0], "positive data"),
        (lambda: Normal(relative=0.1), [1, 0], "an sd beside relative"),
        (lambda: Normal(0, relative=0), [1, 2], "both zero"),
        (lambda: Normal(1, correlation=1), [1, 2], "between -1 and 1"),
        (lambda: Normal(1, correlation="df"), [1, 2], "prior of 'df' allows"),
        (lambda: Normal(1, correlation=[0.1, 0.2]), [1, 2], "same along a series"),
        (lambda: Normal(1, correlation=-0.5), pd.Series([1, 2], [0, 0.5]), "whole steps"),
        (lambda: Normal(1, correlation=0.5), pd.Series([1, 2], [3, 3]), "repeats a time"),
        (lambda: Normal(1, below=2, above=1), [1, 2], "less than its above"),
        (lambda: Normal(covariance=np.eye(2), below=0), [1, 2], "cannot go with a covariance"),
        (lambda: {"flwo": Normal(1)}, {"flow": [1, 2]}, "'flow'.*'flwo'.*typo"),
        (lambda: {"flow": Poisson()}, {"flow": [1, 2.5]}, r"noise\['flow'\].*counts"),
        (lambda: {"flow": 0.1}, {"flow": [1, 2]}, r"noise\['flow'\] must be a model"),
        (lambda: {"flow": Normal(1)}, [1, 2], "no keys or columns"),
    ],
)
def test_bad_noise_is_refused_by_name(make, data, words):
    with pytest.raises((ValueError, TypeError), match=words):
        bound(make(), data)


def test_zeros_are_allowed_below_a_limit():
    noise, observed = bound(BoxCox(0.5, 0.5, below=0), [0.0])
    found = noise.log_prob(observed, torch.tensor([[0.25]]).double(), THETA[:1])
    assert float(found) == pytest.approx(stats.norm.logcdf(-2))
    noise, observed = bound(LogNormal(0.5, below=0.1), [0.0, float(np.float32(0.1)), 0.2])
    assert noise.censored(observed, THETA[:1]).tolist() == [[True, True, False]]
    assert noise.as_recorded(observed).tolist() == [[0.1, 0.1, 0.2]]


def test_models_print_as_they_were_given():
    assert repr(Normal(0.002)) == "Normal(sd=0.002)"
    assert repr(Normal(relative=0.1, below=-1)) == "Normal(relative=0.1, below=-1)"
    assert repr(Normal(covariance=np.eye(2))) == "Normal(covariance=[...])"
