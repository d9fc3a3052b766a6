"""The noise's likelihood in an emulator's components, against the noise model itself."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import lfi_torch as lfi
from lfi_torch._utils.randomness import normal, seeded
from lfi_torch.likelihoods.stated_noise import (
    OutputMap,
    ThroughOutputs,
    emulation_scale,
    in_components,
    serial_correlation,
)
from lfi_torch.noise import BoxCox, LogNormal, Normal, Poisson
from lfi_torch.problem.labels import Labels
from lfi_torch.problem.noise.binding import bound_noise

PRIOR = lfi.Prior({"s": stats.lognorm(0.5), "t": stats.lognorm(0.5), "rho": stats.uniform(0, 1)})
THETA = torch.tensor([[0.4, 0.9, 0.7], [1.3, 0.2, 0.1]], dtype=torch.float64)
TIMES = np.r_[20:30, 0:12, 14.5]
QUADRATIC = [
    Normal(["s", "t"], correlation="rho"),
    Normal(np.linspace(0.5, 2, 46).reshape(23, 2), correlation=[0.3, "rho"]),
    BoxCox("s", 0.3),
    {"a": BoxCox("s", -0.5, correlation="rho"), "b": LogNormal("t", correlation=0.5)},
]
OTHERS = [
    {"a": Poisson(), "b": Normal("s", relative="t", correlation="rho")},
    BoxCox("s", "t", correlation=0.4, below=2),
]


def stated(model, draws=1):
    labels = Labels.of(pd.DataFrame(1.0, TIMES, ["a", "b"]), "observed")
    rng = np.random.default_rng(0)
    observed = torch.from_numpy(
        np.where(rng.random((draws, 46)) < 0.1, np.nan, rng.integers(1, 9, (draws, 46)))
    )
    noise = bound_noise(model, PRIOR, labels.shape, labels, observed)
    typical, generator = torch.full((46,), 4.0).double(), seeded(0)
    scale = emulation_scale(noise, typical / 8, THETA[:1])
    outputs = OutputMap(scale, scale(typical), 0.05 * normal(2, 46, generator=generator))
    return noise, observed, outputs, normal(2, 2, generator=generator).requires_grad_()


@pytest.mark.parametrize("draws", [1, 2])
@pytest.mark.parametrize("model", QUADRATIC + OTHERS)
def test_the_value_and_the_gradient_are_the_noise_models(model, draws):
    noise, observed, outputs, f = stated(model, draws)
    expected = noise.log_prob(observed, outputs(f), THETA)
    likelihood = in_components(noise, observed, outputs).at(THETA)
    value, gradient, curvature = likelihood.expansion(f)
    assert torch.allclose(value, expected) and torch.allclose(likelihood.log_prob(f), expected)
    assert torch.allclose(gradient, torch.autograd.grad(expected.sum(), f)[0])
    assert (curvature > 0).all()


@pytest.mark.parametrize("model", QUADRATIC)
def test_the_curvature_allows_for_the_correlation(model):
    noise, observed, outputs, f = stated(model)
    hessian = torch.autograd.functional.hessian(
        lambda at: noise.log_prob(observed, outputs(at), THETA).sum(), f
    )
    forms = [in_components] if isinstance(model, dict) else [in_components, ThroughOutputs]
    for form in forms:
        curvature = form(noise, observed, outputs).at(THETA).expansion(f)[2]
        assert torch.allclose(curvature.flatten(), -hessian.view(4, 4).diagonal())


def test_the_components_are_whitened_by_the_stated_correlation():
    noise = stated({"a": Normal(1), "b": Normal(1, correlation="rho")})[0]
    matrix, identity = torch.eye(46).double(), torch.eye(46).double()
    matrix[1::2, 1::2] = torch.from_numpy(0.7 ** np.abs(TIMES[:, None] - TIMES))
    correlation = serial_correlation(noise, 46, THETA[:1])
    root = correlation.power(identity, 0.5)
    assert torch.allclose(root.T @ root, matrix)
    assert torch.allclose(correlation.power(root, -0.5), identity)
    assert torch.allclose(correlation.power(matrix, -1), identity)
    assert torch.allclose(correlation.log_determinant, matrix.logdet())


@pytest.mark.parametrize("model", QUADRATIC[2:] + OTHERS)
def test_a_scale_inverts_and_has_the_slope_that_it_states(model):
    scale = stated(model)[2].scale
    y = torch.linspace(0.1, 30, 46).double().requires_grad_()
    assert torch.allclose(scale.inverse(scale(y)), y)
    assert torch.allclose(scale.slope(y), torch.autograd.grad(scale(y).sum(), y)[0])
