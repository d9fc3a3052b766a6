"""Raw outputs: the structure is found with no hint, and the posterior is near the exact one."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import infer, wasserstein

import lfi_torch as lfi
from lfi_torch._utils.randomness import normal, seeded
from lfi_torch.likelihoods.pooled import PooledTerm, calibrated_power
from lfi_torch.likelihoods.screening import (
    heavy_tailed,
    independent_layout,
    possible_layouts,
    series_layouts,
)
from lfi_torch.methods.emulated.result.accuracy import propagated_error
from lfi_torch.problem.samples import are_packed, pack, unpack
from lfi_torch.surrogates.gp.count_families import Counts, Family
from lfi_torch.surrogates.gp.residuals import Correlation, Variances
from lfi_torch.surrogates.laplace import laplace
from lfi_torch.surrogates.pooled.layout import Layout
from lfi_torch.surrogates.pooled.time_effects import time_effects

BOX = {"a": stats.uniform(-0.8, 1.6), "s": stats.uniform(0.5, 1.5)}
TRUTH = np.array([0.4, 1.1])


def exact(log_likelihood, prior=BOX):
    theta = lfi.Prior(prior).sample(60_000, seed=0).numpy()
    weights = np.exp((values := log_likelihood(*theta.T[..., None]).sum(1)) - values.max())
    return theta[np.random.default_rng(0).choice(len(theta), 4000, p=weights / weights.sum())]


def error(posterior, reference):
    return wasserstein(reference, posterior.sample(2000, seed=0))


def quickly(problem, budget=100, **options):
    """With two rounds, which is enough for two parameters."""
    return infer(problem, lfi.EmulatedLikelihood(batch_size=40, **options), budget=budget)


def autoregression(theta, rng, steps=50):
    series = [0.0]
    for shock in rng.normal(0, theta[1], steps):
        series.append(theta[0] * series[-1] + shock)
    return np.array(series[1:])


SERIES = autoregression(TRUTH, np.random.default_rng(1))


@pytest.mark.slow
def test_a_series_with_gaps():
    times = np.setdiff1d(np.arange(50), [7, 20, 21, 33])
    values, waits = SERIES[times], np.diff(times, prepend=-1)
    reference = exact(
        lambda a, s: stats.norm.logpdf(
            values,
            a**waits * np.append(0, values[:-1]),
            s * np.sqrt((1 - a ** (2 * waits)) / (1 - a**2)),
        )
    )
    observed = np.ma.masked_array(SERIES, ~np.isin(np.arange(50), times))
    posterior = quickly(lfi.Problem(BOX, autoregression, observed), budget=140)
    assert list(posterior.models) == ["a series in which chance carries forward"]
    assert error(posterior, reference) < 0.5 and posterior.check().passed
    assert lfi.plots.fit(posterior).axes


@pytest.mark.slow
def test_independent_draws_whose_number_varies(tmp_path):
    def simulate(theta, rng):
        return rng.gumbel(theta[0], 2.0, rng.poisson(50 * theta[1]))

    observed = simulate(TRUTH, np.random.default_rng(0))
    n = len(observed)
    reference = exact(
        lambda a, s: stats.gumbel_r.logpdf(observed, a, 2) + stats.poisson.logpmf(n, 50 * s) / n
    )
    method = lfi.EmulatedLikelihood(batch_size=40)
    posterior = infer(lfi.Problem(BOX, simulate, observed), method, budget=100, directory=tmp_path)
    assert list(posterior.models) == ["independent draws, whose number varies"]
    assert error(posterior, reference) < 0.35
    assert (
        not lfi.load(tmp_path).simulations.failed.any()
        and "100 simulations" in lfi.load(tmp_path).summary()
    )
    with pytest.raises(ValueError, match="structure='independent'"):
        infer(lfi.Problem(BOX, simulate, observed), lfi.BOLFI(), budget=30)


@pytest.mark.slow
def test_a_smooth_mean_whose_multiplicative_noise_is_a_parameter():
    def median(a):
        return np.exp(3 * np.sin(np.arange(30) ** 2 + a))

    observed = np.random.default_rng(0).lognormal(np.log(median(0.4)), 0.11)
    problem = lfi.Problem(
        BOX, lambda t, rng: rng.lognormal(np.log(median(t[0])), t[1] / 10), observed
    )
    posterior = infer(problem, lfi.EmulatedLikelihood(batch_size=75), budget=300)
    assert list(posterior.models) == [
        "a smooth mean with independent noise whose size varies around it"
    ]
    reference = exact(lambda a, s: stats.lognorm.logpdf(observed, s / 10, scale=median(a)))
    assert error(posterior, reference) < 0.6  # six seeds gave 0.06 to 0.37
    assert posterior.check()["observation"].passed
    misfit = posterior.condition(observed * np.where(np.arange(30) == 11, 4, 1)).check()
    assert "output [11]" in misfit["observation"].message and not misfit.passed


@pytest.mark.slow
def test_small_counts():
    def mean(a, s):
        return s * np.exp(2 * a * np.linspace(-1, 1, 25))

    observed = np.random.default_rng(0).poisson(mean(*TRUTH))
    problem = lfi.Problem(BOX, lambda t, rng: rng.poisson(mean(*t)), observed)
    posterior = infer(problem, lfi.EmulatedLikelihood(batch_size=75), budget=300)
    assert "counts around a smooth mean" in next(iter(posterior.models))
    assert error(posterior, exact(lambda a, s: stats.poisson.logpmf(observed, mean(a, s)))) < 0.6
    assert posterior.check()["observation"].passed


@pytest.mark.slow
def test_twenty_binary_outcomes_give_a_steady_answer():
    problem = lfi.Problem(
        {"p": stats.uniform()}, lambda p, rng: rng.binomial(1, p), [1] * 3 + [0] * 17, iid=True
    )
    for seed in range(3):
        draws = infer(problem, budget=100, seed=seed).sample(2000, seed=0)
        assert float(draws.mean()) == pytest.approx(4 / 22, abs=0.13)
        assert float(draws.std()) == pytest.approx(0.085, abs=0.04)


@pytest.mark.slow
def test_outputs_that_fit_no_structure_get_learnt_summaries():
    """The parameter sets a correlation between values that are far apart in a shuffled series."""

    def simulate(theta, rng):
        first = rng.normal(size=(13, 9))
        flat = first.ravel()
        for t in range(13, len(flat)):
            flat[t] += theta[0] * flat[t - 13]
        return flat[:113]

    prior = {"a": stats.uniform(-0.8, 1.6)}
    observed = simulate([0.5], np.random.default_rng(0))
    posterior = quickly(lfi.Problem(prior, simulate, observed), structure="learnt")
    assert "learnt summaries" in next(iter(posterior.models))
    assert (
        error(
            posterior, exact(lambda a: stats.norm.logpdf(observed[13:], a * observed[:-13]), prior)
        )
        < 0.6
    )


class LagProducts(torch.nn.Module):
    def forward(self, y):
        power = y.square().mean(1)
        return torch.stack([(y[:, 1:] * y[:, :-1]).mean(1) / power, power.log()], 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        lfi.EmulatedLikelihood(embedding=LagProducts, initial=150),
        lfi.NeuralPosterior(embedding=LagProducts(), rounds=1),
    ],
    ids=["EmulatedLikelihood", "NeuralPosterior"],
)
def test_an_embedding_network(method):
    reference = exact(lambda a, s: stats.norm.logpdf(SERIES, a * np.append(0, SERIES[:-1]), s))
    problem = lfi.Problem(BOX, autoregression, SERIES)
    bound = 1.3 if isinstance(method, lfi.NeuralPosterior) else 0.6  # a flow needs more runs
    assert error(infer(problem, method, budget=150), reference) < bound
    with pytest.raises(ValueError, match=r"embedding must be.*\(n, \*\(50,\)\)"):
        infer(problem, type(method)(embedding=torch.nn.Linear(3, 2)), budget=150)


def test_a_series_of_the_wrong_length_is_not_taken_for_a_sample():
    observed = np.random.default_rng(0).normal(size=49)
    with pytest.raises(ValueError, match=r"returned 50 rows, but observed has shape \(49,\)"):
        infer(lfi.Problem(BOX, autoregression, observed), budget=80)


@pytest.mark.slow
def test_a_fault_in_the_settled_structure_does_not_end_the_run(monkeypatch):
    fit, faults = PooledTerm.__init__, []

    def faulty(self, data, *arguments, **options):
        if len(data.theta) == 50:
            faults.append(len(data.theta))
            raise torch.linalg.LinAlgError("no factor")
        fit(self, data, *arguments, **options)

    monkeypatch.setattr(PooledTerm, "__init__", faulty)
    problem = lfi.Problem(BOX, autoregression, SERIES)
    posterior = infer(problem, lfi.EmulatedLikelihood(initial=40, batch_size=5), budget=55)
    assert len(faults) > 1 and "series" in next(iter(posterior.models))


def test_bad_structures_are_refused():
    with pytest.raises(ValueError, match="structure must be one of"):
        lfi.EmulatedLikelihood(structure="time series")
    with pytest.raises(ValueError, match="integers"):
        infer(
            lfi.Problem(BOX, autoregression, SERIES),
            lfi.EmulatedLikelihood(structure="counts"),
            budget=50,
        )


def test_screening_finds_the_layout():
    u, noise = normal(80, 2, generator=seeded(0)), normal(80, 61, 2, generator=seeded(1))
    pairs, layouts = noise[:, 1:] + u[:, None], possible_layouts((120,))
    assert independent_layout(u, pairs[..., 0], layouts[:1]) == Layout()
    assert independent_layout(u, pairs.flatten(1), layouts) == Layout(2)
    assert independent_layout(u, pairs.mT.flatten(1), layouts) == Layout(2, blocks=True)
    lagged = noise[:, 1:] + u[:, None, :1].tanh() * noise[:, :-1].flip(2)
    assert independent_layout(u, lagged.flatten(1), possible_layouts((60, 2))) is None
    assert series_layouts(u, lagged.mT.flatten(1), layouts)[1:] == [Layout(2, blocks=True)]


def test_the_power_undoes_values_that_are_counted_twice():
    scores = normal(400, 30, 2, generator=seeded(0))
    assert calibrated_power(scores) > 0.95
    assert calibrated_power(scores.repeat(1, 2, 1)) == pytest.approx(0.5, abs=0.06)


def test_the_estimated_error_of_a_tilted_normal():
    x = normal(600, 1, generator=seeded(0))
    assert propagated_error(x, 0.3**2 * x @ x.T) == pytest.approx(0.3 * (2 / np.pi) ** 0.5, rel=0.1)


def test_the_noises_size_and_correlation_are_recovered():
    u, weights = normal(2000, 3, generator=seeded(0)), torch.ones(2000).double()
    z = 0.8 * normal(2000, 1, generator=seeded(1)) + 0.6 * normal(2000, 12, generator=seeded(2))
    sd = (0.5 * u[:, 1:2] * (torch.arange(12) < 6)).exp()
    variances, correlation = Variances(), Correlation(z)
    variances.fit(u, u[:, :1].expand(-1, 12), z * sd, weights)
    assert variances.features.tolist() == [1]
    assert (variances(u, u[:, :1].expand(-1, 12)).sqrt() / sd).log().std() < 0.08
    log_density = correlation.fit(z, weights)
    truth = 0.64 + 0.36 * torch.eye(12).double()
    assert torch.allclose(correlation.power(torch.eye(12).double(), 1), truth, atol=0.12)
    assert float(log_density.mean()) == pytest.approx(
        stats.multivariate_normal(cov=truth).logpdf(z).mean(), abs=0.1
    )


@pytest.mark.parametrize("family", [Family(3.0, False), Family(12, True)])
def test_a_counts_latent_value_is_integrated_out(family):
    y, f = (
        torch.tensor([0.0, 2, 9]).double(),
        1 + 0.3 * stats.norm.ppf(np.linspace(0, 1, 4001)[1:-1]),
    )
    expected = family.distribution(family.mean(torch.from_numpy(f)).numpy()).pmf(y[:, None]).mean(1)
    latent = torch.ones(3, 1).double()
    found = laplace(Counts(family, y[None, :, None]), latent, 0.09 * latent).log_marginal
    assert found.exp().numpy() == pytest.approx(expected, rel=0.02)


@given(st.integers(0, 30).filter(lambda length: length != 10), st.sampled_from([(10,), (10, 3)]))
def test_a_sample_of_any_length_is_stored(length, shape):
    sample = np.random.default_rng(length).normal(size=(length, *shape[1:]))
    rows = np.stack([pack(sample, shape), np.ones(shape).ravel()])
    draws, lengths = unpack(rows, shape)
    assert are_packed(rows, shape).tolist() == [True, False] and lengths.tolist() == [length, 10]
    kept = draws[0][~np.isnan(draws[0])]
    assert len(kept) == sample[:8].size and np.isin(kept, sample).all()


@pytest.mark.parametrize("forced", [False, True])
def test_time_effects_span_the_forcing_and_nothing_else(forced):
    generator = seeded(0)
    u, forcing = normal(80, 3, generator=generator), normal(60, 2, generator=generator)
    z = normal(80, 60, generator=generator) + u[:, 2:]
    z += forced * ((1 + u[:, :1]) * forcing[:, 0] + u[:, 1:2] * forcing[:, 1])
    for step in range(1, 60):
        z[:, step] += 0.7 * z[:, step - 1]
    lags = torch.nn.functional.pad(z, (1, -1))[..., None]
    effects = time_effects(u, z, lags, torch.ones(80).double())
    assert effects.shape == (60, 2 * forced)
    if forced:
        forcing = forcing - forcing.mean(0)
        left = forcing - effects @ torch.linalg.lstsq(effects, forcing).solution
        assert left.std() < 0.2


def test_heavy_tails_are_told_from_a_scale_that_varies():
    rng = np.random.default_rng(0)
    scales = rng.lognormal(size=(60, 1))
    assert heavy_tailed(torch.from_numpy(scales * rng.standard_t(3, (60, 30))))
    assert not heavy_tailed(torch.from_numpy(scales * rng.normal(size=(60, 30))))


@pytest.mark.slow
def test_parts_of_a_whole_are_not_counted_twice():
    def simulate(theta, rng):
        return rng.beta(4 + 4 * theta[0], 4 * theta[1], (30, 1)) * [1, -1] + [0, 1]

    observed = simulate(TRUTH, np.random.default_rng(0))
    posterior = quickly(lfi.Problem(BOX, simulate, observed), budget=80)
    assert (
        error(posterior, exact(lambda a, s: stats.beta.logpdf(observed[:, 0], 4 + 4 * a, 4 * s)))
        < 0.4
    )
    assert torch.allclose(posterior.predict(5, seed=0).sum(2), torch.ones(5, 30).double())


@pytest.mark.slow
def test_a_sample_of_pairs_whose_correlation_is_a_parameter():
    def simulate(theta, rng):
        first, own = rng.normal(size=(2, 20))
        return np.c_[5 * theta[1] + first, theta[0] * first + np.sqrt(1 - theta[0] ** 2) * own]

    def log_likelihood(a, s):
        first = observed[:, 0] - 5 * s
        return stats.norm.logpdf(first) + stats.norm.logpdf(
            observed[:, 1], a * first, np.sqrt(1 - a**2)
        )

    observed = simulate(TRUTH, np.random.default_rng(0))
    assert error(quickly(lfi.Problem(BOX, simulate, observed)), exact(log_likelihood)) < 0.55
