"""Prediction, sensitivity, and one experiment after another, against closed forms."""

import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from support import infer

import lfi_torch as lfi
from lfi_torch._utils.randomness import seeded
from lfi_torch.posterior.sensitivity import SobolDesign
from lfi_torch.summaries.implied import completed

NORMALS = {"a": stats.norm(), "b": stats.norm()}
DESIGN = np.column_stack([np.ones(6), np.arange(6) / 3])
DATA = np.array([0.2, np.nan, 1.0, 1.1, 1.7, np.nan])
ISHIGAMI_PRIOR = {name: stats.uniform(-np.pi, 2 * np.pi) for name in "xyz"}
ISHIGAMI = [[0.3139, 0.4424, 0], [0.5576, 0.4424, 0.2437]]  # first order, and total


def ishigami(theta, rng=None):
    x, y, z = np.asarray(theta).T
    return np.sin(x) * (1 + 0.1 * z**4) + 7 * np.sin(y) ** 2


def linear_posterior(design, data, sd):
    seen = ~np.isnan(data)
    covariance = np.linalg.inv(np.eye(2) + design[seen].T @ design[seen] / sd**2)
    return covariance @ design[seen].T @ data[seen] / sd**2, covariance


@pytest.mark.slow
@pytest.mark.parametrize(
    ("own", "stated", "budget"), [(0, 0.3, 24), (0.3, 0, 150), (0.3, 0.3, 150)]
)
def test_predictions_at_the_data_and_at_its_gaps(own, stated, budget):
    noise = lfi.noise.Normal(stated) if stated else None
    problem = lfi.Problem(
        NORMALS,
        lambda theta, rng: rng.normal(DESIGN @ theta, own).reshape(3, 2),
        DATA.reshape(3, 2),
        noise=noise,
        skip_missing=True,
    )
    method = lfi.EmulatedLikelihood(batch_size=budget, structure="smooth" if own else None)
    posterior = infer(problem, method, budget=budget)
    mean, covariance = linear_posterior(DESIGN, DATA, np.hypot(own, stated))
    for noisy in (False, True):
        draws = posterior.predict(4000, noise=noisy, seed=0)
        assert draws.shape == (4000, 3, 2)
        sd = np.sqrt(np.diag(DESIGN @ covariance @ DESIGN.T) + own**2 + noisy * stated**2)
        tolerance = 0.2 if own else 0.06
        assert (draws.flatten(1).mean(0).numpy() - DESIGN @ mean) / sd == pytest.approx(
            np.zeros(6), abs=1.5 * tolerance
        )
        assert draws.flatten(1).std(0).numpy() == pytest.approx(sd, rel=tolerance)
    assert torch.equal(posterior.predict(3, seed=1), posterior.predict(3, seed=1))


@pytest.mark.slow
def test_a_predicted_series_has_the_models_memory():
    def simulate(theta, rng):
        series = [rng.normal()]
        for _ in range(59):
            series.append(theta[0] * series[-1] + rng.normal())
        return series

    observed = simulate([0.7], np.random.default_rng(0))
    problem = lfi.Problem({"memory": stats.uniform(0, 0.9)}, simulate, observed)
    posterior = infer(problem, lfi.EmulatedLikelihood(structure="series", initial=80), budget=80)
    draws = posterior.predict(300, seed=0)
    slopes = (draws[:, 1:] * draws[:, :-1]).sum(1) / draws[:, :-1].square().sum(1)
    assert slopes.mean() == pytest.approx(float(posterior.reference_draws.mean()), abs=0.06)
    assert (draws[:, 1:] - slopes[:, None] * draws[:, :-1]).std() == pytest.approx(1, abs=0.08)


def test_the_estimator_of_sobol_indices():
    prior = lfi.Prior(ISHIGAMI_PRIOR)
    indices, errors = SobolDesign(prior, 8192, seeded(0)).indices(
        lambda x: torch.from_numpy(ishigami(prior.from_scaled(x)))[:, None]
    )
    assert (abs(indices[:, 0].numpy() - ISHIGAMI) < 3 * errors[:, 0].numpy()).all()
    assert errors.max() < 0.025


def test_dependent_parameters_have_first_order_indices_alone():
    prior = lfi.Prior(stats.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]]))
    indices, _ = SobolDesign(prior, 8192, seeded(0)).indices(lambda x: x[:, :1])
    assert indices[0, 0].tolist() == pytest.approx([1, 0.36], abs=0.05) and indices[1].isnan().all()


@pytest.mark.slow
def test_the_ishigami_function_after_a_calibration():
    problem = lfi.Problem(ISHIGAMI_PRIOR, ishigami, 4.0, noise=lfi.noise.Normal(1.0))
    found = infer(problem, lfi.EmulatedLikelihood(batch_size=90), budget=200).sensitivity()
    errors = abs(torch.cat([found.first_order, found.total]).numpy() - ISHIGAMI)
    assert errors.max() < 0.06 and not found.warnings
    assert (errors < 3 * torch.cat([found.first_order_error, found.total_error]).numpy()).all()
    assert "narrowed by" in str(found)


@pytest.mark.slow
def test_sensitivity_says_what_was_narrowed_and_warns_of_a_local_emulator():
    def simulate(theta, rng):
        return [theta[0], theta[0] + 2 * theta[1], np.sin(3 * theta[0]) * np.cos(4 * theta[1])]

    problem = lfi.Problem(NORMALS, simulate, [0.0, 0, 0], noise=lfi.noise.Normal([0.1, 0.1, 1e3]))
    posterior = infer(problem, lfi.EmulatedLikelihood(batch_size=20), budget=36)
    with pytest.warns(RuntimeWarning, match=r"good only near the posterior.* outputs 2 unknown"):
        found = posterior.sensitivity()
    assert found.total[:2].numpy() == pytest.approx(np.array([[1, 0], [0.2, 0.8]]), abs=0.06)
    covariance = linear_posterior(np.array([[1.0, 0], [1, 2]]), np.zeros(2), 0.1)[1]
    assert found.narrowing.numpy() == pytest.approx(np.diag(covariance) ** -0.5, rel=0.1)


@pytest.mark.slow
def test_two_experiments_in_turn_give_the_joint_posterior_and_evidence():
    design, data = np.array([[1.0, 1.0], [1.0, -0.5]]), np.array([1.0, -1.2])

    def experiment(prior, i):
        def simulate(theta, rng):
            return design[i] @ theta[[0, 2]] * theta[1]

        problem = lfi.Problem(prior, simulate, data[i], noise=lfi.noise.Normal(0.2))
        return infer(problem, lfi.EmulatedLikelihood(batch_size=10), budget=30)

    first = experiment({"a": stats.norm(), "unit": 1.0, "b": stats.norm()}, 0)
    second = experiment(first.as_prior(), 1)
    mean, covariance = linear_posterior(design, data, 0.2)
    white = np.linalg.solve(
        np.linalg.cholesky(covariance), (second.reference_draws.numpy() - mean).T
    )
    assert abs(white.mean(1)).max() < 0.1 and abs(np.cov(white) - np.eye(2)).max() < 0.12
    joint = stats.multivariate_normal(cov=design @ design.T + 0.04 * np.eye(2)).logpdf(data)
    total = first.log_evidence().value + second.log_evidence().value
    assert total == pytest.approx(joint, abs=0.06)


@pytest.mark.slow
def test_a_weighted_posterior_as_a_prior_keeps_its_bounds_and_takes_more_parameters():
    prior = {"p": stats.uniform(), "n": stats.randint(1, 4)}
    simulator = lfi.simulators.Batched(lambda theta, rng: rng.binomial(5, theta[:, 0]))
    with warnings.catch_warnings(action="ignore"):
        posterior = infer(
            lfi.Problem(prior, simulator, 0), lfi.RejectionABC(threshold=0), budget=12_000
        )
    later = posterior.as_prior() | {"sigma": stats.lognorm(1)}
    draws = later.sample(4000, seed=0)
    assert later.names == ["p", "n", "sigma"] and later.discrete.tolist() == [False, True, False]
    assert draws[:, 0].min() >= 0 and draws[:, 0].mean() == pytest.approx(1 / 7, abs=0.02)
    exact = stats.beta(1, 6).logpdf(0.2) - np.log(3) + stats.lognorm(1).logpdf(1)
    assert later.log_prob([[0.2, 2, 1], [-0.01, 2, 1]]).tolist() == pytest.approx(
        [exact, -np.inf], abs=0.3
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_monotone_copy_is_filled_in_from_its_original(sign):
    y = torch.linspace(-2, 2, 200).double()
    draws = torch.tensor([[-1.0], [1.5]]).double()
    filled = completed(draws, torch.stack([y, (sign * y).exp()], 1), torch.tensor([0]))
    assert torch.allclose(filled[:, 1], (sign * draws[:, 0]).exp(), rtol=1e-3)
