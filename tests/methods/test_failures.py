import numpy as np
import pytest
from scipy import special, stats
from support import infer, noisy_identity, square_problem, wasserstein

import lfi_torch as lfi
from lfi_torch.methods._shared import failures

METHODS = [lfi.BOLFI(batch_size=5), lfi.EmulatedLikelihood()]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_the_posterior_holds_the_chance_of_success_as_rejection_abcs_does(method):
    def simulate(theta, rng):
        return np.where(
            rng.random(theta.shape) < special.expit(5 * theta), np.nan, rng.normal(theta, 0.5)
        )

    rng = np.random.default_rng(0)
    theta = rng.uniform(-1, 1, 500_000)
    rejection = theta[np.abs(simulate(theta, rng)) < 0.05, None]
    ignoring_failures = theta[np.abs(rng.normal(theta, 0.5)) < 0.05, None]
    posterior = infer(lfi.Problem({"t": stats.uniform(-1, 2)}, simulate, 0.0), method, budget=200)
    assert (
        wasserstein(rejection, posterior.sample(4000, seed=0))
        < 0.4
        < 0.7
        < wasserstein(rejection, ignoring_failures)
    )


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_acquisitions_avoid_a_hopeless_third_of_the_box(method):
    problem = square_problem(
        lambda t, rng: noisy_identity(t, rng) if t[0] < 2 / 3 else np.inf, observed=[0.62, 0.5]
    )
    posterior = infer(problem, method, budget=120)
    assert posterior.simulations.failed[60:].double().mean() < 0.2
    assert (posterior.sample(2000, seed=0)[:, 0] > 0.75).double().mean() < 0.05


def test_without_failures_no_classifier_is_built(monkeypatch):
    monkeypatch.delattr(failures, "SuccessClassifier")
    assert len(infer(square_problem(), budget=12).sample(5)) == 5
