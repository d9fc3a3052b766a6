"""Deterministic models with measurement error, against exact posteriors."""

import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from support import Counted, infer, wasserstein

import lfi_torch as lfi
from lfi_torch.noise import Binomial, Normal, Poisson

TIMES, LEVELS = np.array([1.0, 2, 4, 8]), np.array([3.5, 2.7, 1.2, 0.45])
DECAY = {"A": stats.uniform(1, 9), "k": stats.uniform(0.05, 0.95)}
LINE = {"a": stats.norm(0, 2), "b": stats.norm(0, 2)}
DESIGN = np.column_stack([np.ones(8), np.linspace(-1, 1, 8)])
POINTS = DESIGN @ [0.5, -1] + 0.3 * np.random.default_rng(0).normal(size=8)


def decay(theta, rng=None):
    return theta[..., :1] * np.exp(-theta[..., 1:2] * TIMES)


def exact(prior, log_likelihood, n=20_000):
    """By importance resampling of a Sobol sequence over the prior."""
    theta = lfi.Prior(prior).design(2**18, torch.Generator().manual_seed(0)).numpy()
    weights = np.exp((values := log_likelihood(theta)) - values.max())
    return theta[np.random.default_rng(0).choice(len(theta), n, p=weights / weights.sum())]


def exact_decay(sd, kept=slice(None)):
    return exact(DECAY, lambda t: stats.norm.logpdf(LEVELS, decay(t), sd)[:, kept].sum(1))


def exact_line(covariance, kept=slice(None)):
    design, precision = DESIGN[kept], np.linalg.inv(covariance[kept][:, kept])
    spread = np.linalg.inv(design.T @ precision @ design + np.eye(2) / 4)
    mean = spread @ design.T @ precision @ POINTS[kept]
    return np.random.default_rng(0).multivariate_normal(mean, spread, 20_000)


def draws(posterior):
    return posterior.sample(4000, seed=0).numpy()


@pytest.fixture(scope="module")
def calibrated():
    simulator = Counted(decay)
    return infer(lfi.Problem(DECAY, simulator, LEVELS, noise=Normal(0.15)), budget=40), simulator


def test_a_decay_is_calibrated_from_noise_free_runs(calibrated):
    posterior, simulator = calibrated
    assert wasserstein(exact_decay(0.15), draws(posterior)) < 0.08
    assert np.array_equal(posterior.simulations.summaries, decay(np.array(simulator.calls)))
    assert posterior.check().passed and posterior.estimated_error < 0.05


def test_other_error_bars_and_gaps_need_no_new_run(calibrated):
    posterior, simulator = calibrated
    assert wasserstein(exact_decay(0.3), draws(posterior.condition(LEVELS, Normal(0.3)))) < 0.08
    gapped = posterior.condition(np.ma.masked_array(LEVELS, [0, 0, 1, 0]))
    assert wasserstein(exact_decay(0.15, [0, 1, 3]), draws(gapped)) < 0.08
    assert len(simulator.calls) == 40


def test_residuals_that_are_too_large_are_named_and_a_discrepancy_explains_them(calibrated):
    wrong = LEVELS + [0, 0, 1.2, 0]
    finding = calibrated[0].condition(wrong).check()["observation"]
    assert not finding.passed and "see output [2] (+" in finding.message
    assert (
        calibrated[0].condition(wrong, Normal(0.15, discrepancy=0.5)).check()["observation"].passed
    )


def test_the_plot_shows_the_data_their_errors_and_the_band(calibrated):
    [axes] = lfi.plots.outputs(calibrated[0], TIMES, ["a_b$"]).axes
    bars = np.array(axes.containers[0].lines[2][0].get_segments())[..., 1]
    assert bars == pytest.approx(LEVELS[:, None] + [-0.15, 0.15], abs=0.03)
    assert axes.lines[0].get_ydata() == pytest.approx(
        np.median(decay(exact_decay(0.15)), 0), abs=0.03
    )
    with pytest.raises(ValueError, match="x needs 4 entries"):
        lfi.plots.outputs(calibrated[0], [1, 2])


@pytest.mark.parametrize("used", [False, True])
def test_the_noises_own_parameter_is_an_input_only_if_the_simulator_uses_it(used):
    def line(theta, rng=None):
        return theta[..., :2] @ DESIGN.T + used * theta[..., 2:]

    prior = LINE | {"sd": stats.lognorm(0.7, scale=0.4)}
    posterior = infer(lfi.Problem(prior, line, POINTS, noise=Normal("sd")), budget=30)
    reference = exact(prior, lambda t: stats.norm.logpdf(POINTS, line(t), t[:, 2:]).sum(1))
    assert wasserstein(reference, draws(posterior)) < 0.1
    assert posterior.emulator.x_scaling.size == 2 + used


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "model", "law", "observed"),
    [
        (Poisson(), lambda t: 5 * decay(t), stats.poisson, [17, 14, 4, 0]),
        (Binomial(30), lambda t: decay(t) / 10, lambda p: stats.binom(30, p), [11, 7, 5, 0]),
        (
            lambda output, theta: torch.distributions.Laplace(output, 0.2),
            decay,
            lambda m: stats.laplace(m, 0.2),
            LEVELS,
        ),
    ],
    ids=["Poisson", "Binomial", "own"],
)
def test_other_families(noise, model, law, observed):
    def log_likelihood(theta):
        frozen = law(model(theta))
        return (frozen.logpmf if hasattr(frozen.dist, "pmf") else frozen.logpdf)(observed).sum(1)

    posterior = infer(lfi.Problem(DECAY, lambda t, rng: model(t), observed, noise=noise), budget=32)
    assert wasserstein(exact(DECAY, log_likelihood), draws(posterior)) < 0.1
    assert posterior.check()["observation"].passed and lfi.plots.outputs(posterior).axes


def test_two_modes_get_their_shares():
    prior = {"t": stats.norm(0.4, 1.5)}
    problem = lfi.Problem(prior, lambda t, rng: t**2, [4.0], noise=Normal(0.1))
    share = stats.norm.pdf(2, 0.4, 1.5) / stats.norm.pdf([2, -2], 0.4, 1.5).sum()
    assert (draws(infer(problem, budget=30)) > 0).mean() == pytest.approx(share, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("own", [0.15, 0.6])
def test_a_random_simulator_adds_its_noise_to_the_measurements(own):
    problem = lfi.Problem(
        LINE, lambda t, rng: rng.normal(DESIGN @ t, own), POINTS, noise=Normal(0.3)
    )
    found, reference = draws(infer(problem, budget=100)), exact_line((0.09 + own**2) * np.eye(8))
    assert found.std(0) == pytest.approx(reference.std(0), rel=0.09 if own < 0.3 else 0.15)
    assert wasserstein(reference, found) < 0.3


def test_old_runs_of_a_random_simulator_are_not_taken_as_exact():
    theta = lfi.Prior(LINE).sample(80, seed=0).numpy()
    old = lfi.Simulations(theta, np.random.default_rng(0).normal(theta @ DESIGN.T, 1.0))
    found = draws(
        infer(lfi.Problem(LINE, None, POINTS, noise=Normal(0.1)), budget=0, simulations=old)
    )
    assert found.std(0) == pytest.approx(exact_line(1.01 * np.eye(8)).std(0), rel=0.2)


def test_independent_draws_may_have_their_own_gaps():
    observed = np.array([[0.2, np.nan], [0.6, 1.0], [np.nan, np.nan], [0.1, 1.4]])
    problem = lfi.Problem(
        LINE, lambda t, rng: t, observed, iid=True, noise=Normal(0.5), skip_missing=True
    )
    found, precisions = draws(infer(problem, budget=20)), np.array([3, 2]) / 0.25 + 0.25
    assert found.mean(0) == pytest.approx(np.nansum(observed, 0) / 0.25 / precisions, abs=0.025)
    assert found.std(0) == pytest.approx(precisions**-0.5, rel=0.05)
    with pytest.raises(ValueError, match="gaps in different places"):
        infer(problem, lfi.SyntheticLikelihood(), budget=5000)


def test_the_noise_is_drawn_before_the_summary():
    problem = lfi.Problem(
        {"m": stats.norm(0, 2)},
        lambda t, rng: t * np.ones(9),
        POINTS[[0] * 9],
        np.mean,
        noise=Normal(0.9),
    )
    posterior = infer(problem, budget=80)
    assert posterior.simulations.summaries.shape == (80, 9)
    assert draws(posterior).std() == pytest.approx(0.3, rel=0.2)


def test_an_output_outside_the_noises_range_is_a_failure():
    problem = lfi.Problem({"m": stats.uniform(-2, 12)}, lambda t, rng: t, [3], noise=Poisson())
    table = infer(problem, lfi.EmulatedLikelihood(initial=16), budget=16).simulations
    assert table.failed.any() and table.failed.equal(table.theta[:, 0] < 0)
    assert all("needs outputs from 0 to inf" in error for error in table.errors.values())


@pytest.mark.slow
def test_ten_thousand_outputs():
    x = np.linspace(0, 1, 10_000)
    design = np.column_stack([np.sin(9 * x), x])
    observed = np.random.default_rng(0).normal(design @ [0.5, -1], 2)
    posterior = infer(
        lfi.Problem(LINE, lambda t, rng: design @ t, observed, noise=Normal(2)), budget=25
    )
    spread = np.linalg.inv(design.T @ design / 4 + np.eye(2) / 4)
    reference = np.random.default_rng(0).multivariate_normal(
        spread @ design.T @ observed / 4, spread, 9999
    )
    assert wasserstein(reference, draws(posterior)) < 0.07


@pytest.mark.slow
def test_a_deterministic_simulator_without_noise_is_recognised():
    with pytest.warns(RuntimeWarning, match=r"deterministic.*noise=lfi.noise.Normal"):
        posterior = infer(lfi.Problem(DECAY, decay, LEVELS), budget=30)
    assert len(posterior.simulations.theta.unique(dim=0)) >= 28
    [warning] = posterior.check().warnings
    assert "deterministic" in warning
    assert wasserstein(exact_decay(0.15), draws(posterior.condition(LEVELS, Normal(0.15)))) < 0.15


def test_counts_that_match_by_chance_are_not_called_deterministic():
    problem = lfi.Problem({"p": stats.uniform(0, 0.05)}, lambda p, rng: rng.binomial(3, p), 0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        infer(problem, budget=25)
    assert not any("deterministic" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_a_stored_run_resumes_and_refuses_other_noise(tmp_path, calibrated):
    problem = lfi.Problem(DECAY, Counted(decay, stop_at=27), LEVELS, noise=Normal(0.15))
    with pytest.raises(KeyboardInterrupt):
        infer(problem, budget=40, directory=tmp_path)
    resumed = infer(
        lfi.Problem(DECAY, decay, LEVELS, noise=Normal(0.15)), budget=40, directory=tmp_path
    )
    assert resumed.simulations.theta.equal(calibrated[0].simulations.theta)
    assert lfi.load(tmp_path).check().passed
    misfit = lfi.Problem(DECAY, None, LEVELS + [0, 0, 1.2, 0], noise=Normal(0.15))
    infer(misfit, budget=0, simulations=resumed.simulations, directory=tmp_path / "other")
    assert "output [2]" in lfi.load(tmp_path / "other").summary()
    with pytest.raises(ValueError, match="another noise=.*simulations="):
        infer(lfi.Problem(DECAY, decay, LEVELS, noise=Normal(0.2)), budget=40, directory=tmp_path)


@pytest.mark.slow
def test_on_the_lazy_device(lazy_backend):
    problem = lfi.Problem(DECAY, decay, LEVELS, noise=Normal(0.15))
    old = infer(problem, lfi.EmulatedLikelihood(initial=14), budget=14).simulations
    cpu, lazy = (infer(problem, budget=0, simulations=old, device=d) for d in ("cpu", "lazy"))
    theta = exact_decay(0.15)[:5]
    assert torch.allclose(cpu.log_prob(theta), lazy.log_prob(theta), atol=0.05)


@pytest.mark.slow
def test_a_summary_of_noisy_data_is_checked_against_noisy_summaries():
    def simulate(theta, rng):
        return np.full(4, theta[0])

    noise, prior = lfi.noise.Normal(0.3), {"a": stats.uniform(0, 10)}
    posterior = infer(
        lfi.Problem(prior, simulate, [5, 5.4, 4.9, 5.2], np.mean, noise=noise), budget=40
    )
    assert posterior.check()["observation"].passed


def test_noise_of_bounded_support_may_exclude_the_data():
    def within_one(output, theta):
        return torch.distributions.Uniform(output - 1, output + 1)

    noise = lfi.Problem({"a": stats.norm()}, None, [5.0], noise=within_one).noise
    outputs = torch.tensor([[5.5], [7.0]], dtype=torch.float64)
    found = noise.log_prob(outputs[:1] - 0.5, outputs, outputs)
    assert found.tolist() == pytest.approx([np.log(0.5), -np.inf])


@pytest.mark.slow
def test_a_categorical_parameter_that_may_be_zero():
    def simulate(theta, rng):
        return [theta[1], theta[1] * [1, 3, 1.1][int(theta[0])]]

    prior = {"kind": stats.randint(0, 3), "a": stats.uniform(0, 10)}
    posterior = infer(
        lfi.Problem(prior, simulate, [5, 5.2], noise=lfi.noise.Normal(0.2)), budget=36
    )
    shares = np.bincount(posterior.sample(4000, seed=0)[:, 0].long()) / 4000
    assert shares == pytest.approx([0.577, 0, 0.423], abs=0.03)  # by quadrature


@pytest.mark.slow
def test_simulations_beyond_a_jump_are_not_smoothed_over():
    def simulate(theta, rng):
        return [theta[1], theta[1] * (3 if 0.4 < theta[0] < 0.7 else 1)]

    prior = {"place": stats.uniform(), "a": stats.uniform(0, 10)}
    posterior = infer(
        lfi.Problem(prior, simulate, [5, 5.2], noise=lfi.noise.Normal(0.2)), budget=50
    )
    assert ((posterior.sample(2000, seed=0)[:, 0] - 0.55).abs() < 0.12).double().mean() < 0.03


@pytest.mark.slow
def test_counts_whose_mean_reaches_zero():
    def simulate(theta, rng):
        return theta[0] * np.maximum(np.arange(8) - theta[1], 0)

    prior, counts = (
        {"a": stats.uniform(0, 20), "t": stats.uniform(0, 5)},
        [0, 0, 0, 4, 13, 19, 30, 35],
    )
    posterior = infer(lfi.Problem(prior, simulate, counts, noise=lfi.noise.Poisson()), budget=40)
    assert posterior.log_evidence().value == pytest.approx(-16.022, abs=0.06)  # by quadrature


def test_heavy_tails_do_not_let_a_huge_simulation_count_fully():
    """Its log-likelihood is only a little lower than that of a simulation that is fairly near."""
    prior = {"rate": stats.uniform(0, 20)}
    noise = lfi.noise.StudentT(0.05, df=1)
    problem = lfi.Problem(prior, lambda rate, rng: np.exp(rate), [1.5], noise=noise)
    emulator = infer(problem, lfi.EmulatedLikelihood(initial=30), budget=34).emulator
    assert emulator.train_weights[emulator.train_y[:, 0].argmax()] < 1e-6
