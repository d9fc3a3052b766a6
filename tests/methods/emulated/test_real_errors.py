"""Keyed, correlated and censored errors, through the whole of an inference."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, special, stats

import lfi_torch as lfi
from lfi_torch.noise import BoxCox, Normal

pytestmark = pytest.mark.slow
HOURS = np.arange(0.0, 6, 0.5)
FLOW = pd.Series([2.4, 2.3, 1.2, 1.0], [0.5, 1.0, 3.5, 4.0])
LEVEL = pd.Series([1.9, 0.0, 0.0], [0.0, 4.0, 5.0])  # the zeros stand for "below 1"
NOISE = {"level": Normal(0.3, below=1), "flow": BoxCox(0.2, 0.3, correlation=0.6)}
GRID = np.linspace(1, 4, 2001)


def simulate(theta, rng):
    decay = theta[0] * np.exp(-0.2 * HOURS)
    return pd.DataFrame({"flow": decay, "level": decay - 0.3, "other": -decay}, HOURS)


def problem():
    observed = {"flow": FLOW, "level": LEVEL}
    return lfi.Problem({"a": stats.uniform(1, 3)}, simulate, observed, noise=NOISE)


def exact(a):
    t = FLOW.index.to_numpy()
    errors = special.boxcox(FLOW.to_numpy(), 0.3) - special.boxcox(
        a[:, None] * np.exp(-0.2 * t), 0.3
    )
    flow = stats.multivariate_normal(cov=0.04 * 0.6 ** np.abs(t[:, None] - t)).logpdf(errors)
    level = stats.norm(a[:, None] * np.exp(-0.2 * LEVEL.index.to_numpy()) - 0.3, 0.3)
    levels = level.logpdf(1.9)[:, 0] + level.logcdf(1)[:, 1:].sum(1)
    return flow - 0.7 * np.log(FLOW).sum() + levels


def test_the_likelihood_evidence_and_predictions_are_those_of_the_stated_noise():
    posterior = lfi.infer(problem(), budget=16, seed=0, progress=False)
    points = np.array([2.0, 2.3, 2.6])
    found = posterior.log_likelihood(torch.from_numpy(points[:, None]))
    assert found.numpy() == pytest.approx(exact(points), abs=0.05)
    evidence = np.log(integrate.trapezoid(np.exp(exact(GRID)) / 3, GRID))
    assert posterior.log_evidence().value == pytest.approx(evidence, abs=0.05)

    noisy, clean = (posterior.predict(4000, noise, seed=0).numpy() for noise in (True, False))
    errors = special.boxcox(noisy[..., 0], 0.3) - special.boxcox(clean[..., 0], 0.3)
    assert np.cov(errors.T) == pytest.approx(
        0.04 * 0.6 ** np.abs(HOURS[:, None] - HOURS), abs=0.004
    )
    assert noisy[..., 1].min() == 1
    assert np.array_equal(noisy[..., 2], clean[..., 2])

    as_exact = posterior.condition(
        {"flow": FLOW, "level": LEVEL.clip(1)}, NOISE | {"level": Normal(0.3)}
    )
    with pytest.raises(ValueError, match="cannot be compared"):  # a mass is not a density
        lfi.compare({"censored": posterior, "exact": as_exact})


def test_a_method_that_draws_the_noise_compares_censored_values_at_their_limit():
    stated = lfi.Problem(
        {"a": stats.norm()},
        lfi.simulators.Batched(lambda t, rng: t),
        [-9.0],
        noise=Normal(1, below=0),
    )
    draws = lfi.infer(stated, lfi.RejectionABC(), budget=20_000, seed=0, progress=False).sample(
        2000, seed=0
    )
    assert float(draws.mean()) == pytest.approx(-1 / np.sqrt(np.pi), abs=0.2)


def test_errors_that_carry_over_fail_the_check_until_they_are_stated():
    days = np.arange(150)
    root = np.linalg.cholesky(0.7 ** np.abs(days[:, None] - days))
    observed = 1 + 0.2 * root @ np.random.default_rng(0).normal(size=150)
    stated = lfi.Problem(
        {"a": stats.norm()}, lambda t, rng: t[0] + 0 * days, observed, noise=Normal(0.2)
    )
    posterior = lfi.infer(stated, budget=12, seed=0, progress=False)
    assert "correlation=" in posterior.check()["residuals"].advice
    assert len(lfi.plots.residuals(posterior).axes) == 4
    assert posterior.condition(observed, Normal(0.2, correlation=0.7)).check()["residuals"].passed
