"""Fields, events, covariates, change points and runaways, and the choice of learnt summaries."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats
from support import infer, wasserstein

import lfi_torch as lfi
from lfi_torch._utils.randomness import normal, seeded
from lfi_torch.likelihoods.recovery import LocalSummaries, recovery_scores
from lfi_torch.likelihoods.screening import looks_like_events
from lfi_torch.likelihoods.search import STRUCTURES, StructureSearch
from lfi_torch.methods.emulated.parts import parts_of, unthinned
from lfi_torch.posterior.unsupported import Unsupported
from lfi_torch.summaries.features import _least_squares, generic_features
from lfi_torch.summaries.stepwise import Polynomial, informative_features
from lfi_torch.surrogates.pooled.layout import Layout
from lfi_torch.surrogates.pooled.switches import find_switches

BOX = {"a": stats.uniform(0, 0.9), "s": stats.uniform(0.5, 1.5)}


def search(prior, simulate, observed, n=100):
    """A quick search on `n` simulations from the prior."""
    prior, rng = lfi.Prior(prior), np.random.default_rng(0)
    theta = prior.design(n, seeded(0))
    outputs = torch.tensor(np.array([simulate(row, rng).ravel() for row in theta.numpy()]))
    data = torch.from_numpy(observed.ravel())[None], observed.shape
    return StructureSearch(prior, theta, outputs, *data, "cpu", False, seeded(0))


def weighted_draws(theta, log_likelihood):
    weights = torch.as_tensor(log_likelihood).softmax(0)
    return theta[torch.multinomial(weights, 4000, True, generator=seeded(0))]


def error(term, prior, log_likelihood):
    """The distance between the posteriors under a `term` and under the exact `log_likelihood`."""
    theta = lfi.Prior(prior).design(3000, seeded(1))
    exact = weighted_draws(theta, log_likelihood(*theta.numpy().T[..., None]).sum(1))
    return wasserstein(exact.numpy(), weighted_draws(theta, term.log_likelihood(theta).detach()))


def test_runaway_series_do_not_steer_the_density():
    def simulate(theta, rng):
        return signal.lfilter([theta[1]], [1, -theta[0]], rng.normal(size=80))

    prior = BOX | {"a": stats.uniform(0, 1.6)}  # a third of the series explode
    y = simulate([0.8, 1.0], np.random.default_rng(1))
    term = search(prior, simulate, y).best(["series"])
    assert term.power > 0.8
    assert error(term, prior, lambda a, s: stats.norm.logpdf(y, a * np.append(0, y[:-1]), s)) < 0.6


@pytest.mark.slow
def test_a_column_that_never_changes_is_a_covariate():
    dose = np.random.default_rng(0).uniform(0, 3, 50)

    def simulate(theta, rng):
        return np.c_[rng.normal(theta[0] * dose, theta[1]), dose]

    y = simulate([0.5, 1.0], np.random.default_rng(1))
    term = search(BOX, simulate, y).best(STRUCTURES)
    assert list(term.models) == ["independent draws, given covariates"]
    assert error(term, BOX, lambda a, s: stats.norm.logpdf(y[:, 0], a * dose, s)) < 0.3
    draws = term.draw_outputs(torch.tensor([[0.5, 1.0]] * 100).double(), seeded(0)).view(-1, 50, 2)
    assert np.allclose(draws[..., 1], dose)
    assert float((draws[..., 0] - 0.5 * draws[..., 1]).std()) == pytest.approx(1, abs=0.1)


def test_zeros_beside_other_values_do_not_inflate_a_smooth_fit():
    def simulate(theta, rng):
        return np.r_[rng.random(10) < theta[0], rng.lognormal(0, theta[1], 10)]

    term = search(BOX, simulate, simulate([0.5, 1], np.random.default_rng(1)), 50).best(["smooth"])
    assert term.held_out_log_density().max() < 10  # no model of these values comes near it


@given(st.integers(2, 5), st.booleans(), st.data())
def test_covariates_come_first_and_go_back(variables, blocks, data):
    shared = sorted(data.draw(st.sets(st.integers(0, variables - 1))))
    y = normal(4, 6, variables, generator=seeded(0))
    y[..., shared] = y[:1, :, shared]
    flat = Layout(variables, blocks).flatten(y)
    layout = Layout(variables, blocks).with_covariates(flat)
    assert layout.arrange(flat)[..., : len(shared)].equal(y[..., shared])
    assert layout.flatten(layout.arrange(flat)).equal(flat)


@pytest.mark.parametrize("kind", ["level", "spread", "gradual", "fixed", "walk"])
def test_only_a_jump_that_a_parameter_places_is_a_change_point(kind):
    rng = np.random.default_rng(0)
    theta = np.c_[rng.normal(size=150), rng.uniform(1910, 1930, 150)]
    since, noise = 1900 + np.arange(80) / 2 - theta[:, 1:], rng.normal(size=(150, 80))
    y = {
        "level": 2 * (since < 0) + noise,
        "spread": np.where(since < 0, 1, 4) * noise,
        "gradual": 5 * np.tanh(since / 3) + noise,
        "fixed": 3 * (np.arange(80) < 40) + noise,
        "walk": noise.cumsum(1),
    }[kind]
    found = find_switches(torch.from_numpy(theta), torch.from_numpy(y)[..., None]).tolist()
    assert [j for j, *_ in found] == [1] * (kind in ("level", "spread"))
    for _, intercept, slope in found:
        assert intercept + slope * np.array([1910, 1930]) == pytest.approx([20, 60], abs=0.5)


@pytest.mark.slow
def test_a_change_point_gets_nearly_its_exact_likelihood():
    def rates(rate, change):
        return np.where(np.arange(40) < change, rate, 2.0)

    def simulate(theta, rng):
        return rng.poisson(rates(*theta)) * 1.0

    prior = {"rate": stats.uniform(4, 5), "change": stats.randint(8, 33)}
    y = simulate([6, 20], np.random.default_rng(1))
    term = search(prior, simulate, y).best(STRUCTURES)
    theta = np.c_[np.full(7, 6.0), np.arange(17, 24)]
    exact = torch.from_numpy(stats.poisson.logpmf(y, rates(*theta.T[..., None])).sum(1))
    ours = term.log_likelihood(torch.from_numpy(theta))
    assert "change point" in next(iter(term.models))
    assert (ours.softmax(0) - exact.softmax(0)).abs().max() < 0.1


@pytest.mark.slow
def test_a_field_gets_learnt_summaries():
    def simulate(theta, rng):  # whose rows show nothing of the first parameter
        return signal.lfilter([theta[1]], [1, -theta[0]], rng.normal(size=(12, 14)), axis=0)

    y = simulate([0.5, 1.0], np.random.default_rng(1))
    term, before = search(BOX, simulate, y).best(STRUCTURES), np.r_[0 * y[:1], y[:-1]].ravel()
    assert term.structure == "learnt"
    assert error(term, BOX, lambda a, s: stats.norm.logpdf(y.ravel(), a * before, s)) < 0.8


def renewals(theta, rng):
    times = rng.gamma(theta[1], 1 / theta.prod(), 400).cumsum()
    return times[times < 50]


@pytest.mark.slow
def test_event_times_need_no_summary(tmp_path):
    prior = {"rate": stats.uniform(0.5, 2.5), "shape": stats.uniform(0.5, 3.5)}
    times = renewals(np.array([1.5, 2]), np.random.default_rng(1))
    problem, method = lfi.Problem(prior, renewals, times), lfi.EmulatedLikelihood(batch_size=50)
    posterior = infer(problem, method, budget=130, directory=tmp_path)
    theta = lfi.Prior(prior).design(8000, seeded(1))
    gaps = stats.gamma(theta[:, 1:], scale=1 / theta.prod(1, True))
    fits = gaps.logpdf(np.diff(times, prepend=0)).sum(1) + gaps.logsf(50 - times[-1])[:, 0]
    assert wasserstein(weighted_draws(theta, fits).numpy(), posterior.sample(2000, seed=0)) < 0.6
    again = infer(problem, method, budget=130, directory=tmp_path)  # from the stored outputs
    assert again.sample(50, seed=0).equal(posterior.sample(50, seed=0))
    with pytest.raises(Unsupported, match="vary in length"):
        posterior.predict(3)
    table = posterior.simulations
    thinned = lfi.Simulations.sharing(
        table.theta.numpy(),
        table.summaries.numpy(),
        table.failed.numpy(),
        names=[*prior],
        errors={},
    )
    with pytest.raises(ValueError, match="only in part"):
        infer(problem, budget=0, simulations=thinned)


def test_events_are_told_from_curves():
    rng, x = np.random.default_rng(0), np.linspace(-5, 5, 60)
    times = rng.exponential(size=(60, 1)).cumsum(0)
    assert looks_like_events(torch.from_numpy(times))
    assert looks_like_events(torch.from_numpy(np.c_[rng.normal(size=60), times]))
    assert not looks_like_events(torch.from_numpy(np.c_[np.sin(times / 9), times]))
    for curve in (x, np.tanh(x), np.exp(x), rng.normal(size=60), rng.poisson(1, 60).cumsum() * 1.0):
        assert not looks_like_events(torch.from_numpy(curve[:, None]))


def test_a_catalogue_is_read_whole_and_in_the_observed_order_of_its_columns():
    def catalogue(count, columns):
        times = np.random.default_rng(count).exponential(size=count).cumsum()
        return pd.DataFrame({"time": times, "size": -np.arange(count)})[columns]

    problem = lfi.Problem(BOX, None, catalogue(10, ["time", "size"])).with_varying_length()
    rows, whole = zip(*(problem.summariser.read(catalogue(n, ["size", "time"])) for n in (15, 4)))
    arrays = np.zeros((2, 2)), np.array(rows), np.zeros(2, bool)
    done = lfi.Simulations.sharing(*arrays, names=[*BOX], errors={}, whole=dict(enumerate(whole)))
    observed = torch.from_numpy(problem.observed_summaries)[None]
    outputs, padded = unthinned(done, problem.summariser, observed)
    assert np.array_equal(outputs[0].view(15, 2), catalogue(15, ["time", "size"]))
    assert outputs[1, 8:].isnan().all() and padded[:, :20].equal(observed)


def test_a_dicts_vectors_of_one_length_are_a_table():
    def read(observed):
        return parts_of(lfi.Problem(BOX, None, observed).summariser)

    shape, parts = read({"x": np.ones(20), "y": np.ones(20)})
    assert shape == (2, 20) and parts[0].flatten().equal(torch.arange(40))
    shape, parts = read({"x": np.ones(20), "total": 1.0, "map": np.ones((9, 9)), "y": np.ones(30)})
    assert shape == (132,) and {part.shape for part in parts} == {(20,), (1,), (9, 9), (30,)}


def test_least_squares_skips_gaps():
    x = normal(3, 40, 2, generator=seeded(0))
    y = 1e3 + x @ torch.tensor([2.0, -1.0]).double() + normal(3, 40, generator=seeded(1))
    y[0, :5], x[0, 5:10, 1] = math.nan, math.nan
    slopes, squares, *_ = np.linalg.lstsq(
        np.c_[np.ones(30), x[0, 10:]], y[0, 10:].numpy(), rcond=None
    )
    assert _least_squares(y, x)[0].numpy() == pytest.approx([*slopes, math.log(squares[0] / 30)])


@pytest.mark.slow
@settings(max_examples=10, deadline=None)
@given(st.lists(st.integers(1, 10), min_size=1, max_size=3), st.sampled_from(range(5)))
def test_any_output_has_finite_summaries(shape, kind):
    u = normal(30, 2, generator=seeded(0))
    y = normal(31, *shape, generator=seeded(1))
    ragged = y.exp().cumsum(1).where(y.cumsum(1) < 1, math.nan)
    y = [y, (y > 1).double(), (20 * y).exp(), y.round().abs().cumsum(1), ragged][kind]
    learnt = LocalSummaries(generic_features([y]), u)
    assert learnt.summaries.isfinite().all() and learnt.fits.isfinite().all()


def test_a_weak_family_is_found_among_useless_features():
    u, weights = normal(200, 2, generator=seeded(0)), torch.ones(200).double()
    noise = list(normal(30, 200, 6, generator=seeded(1)))
    family = noise[0] + torch.cat([u[:, :1].expand(-1, 3), u[:, 1:].square().expand(-1, 3)], 1) / 2
    design = Polynomial(u, weights)(u)
    chosen = informative_features([*noise[1:], family], design, weights, 2)
    assert chosen[:, :6].equal(family) and chosen.shape[1] <= 8


def test_the_recovery_score_is_the_information_and_is_proper():
    theta = normal(1000, generator=seeded(0))
    y = theta + 0.5 * normal(1000, generator=seeded(1))

    def score(shift=0.0, sd=0.5):
        return float(recovery_scores(-0.5 * ((y[:, None] - theta - shift) / sd) ** 2).mean())

    assert score() == pytest.approx(0.5 * math.log(5), abs=0.08)
    assert score() > 0.1 + max(score(shift=0.5), score(sd=0.25), score(sd=1.0))


def test_learnt_summaries_object_to_a_shifted_posterior_and_to_impossible_data():
    u = normal(150, 2, generator=seeded(0))
    y = u.repeat(1, 3) + 0.3 * math.sqrt(3) * normal(150, 6, generator=seeded(1))
    draws = 0.3 * normal(200, 2, generator=seeded(2))
    learnt = LocalSummaries([torch.cat([y, 0 * y[:1]])], u)
    assert learnt.agreement(draws) > 0.3 and learnt.strangeness(draws) < 1
    assert learnt.agreement(draws + 1.2) < 0.01
    at_odds = y.new_tensor([[5, 5, -5, -5, 0, 0]])
    assert LocalSummaries([torch.cat([y, at_odds])], u).strangeness(draws) > 1.25
