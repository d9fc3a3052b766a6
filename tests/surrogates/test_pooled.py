import pandas as pd
import pytest
import torch
from scipy import stats

from lfi_torch._utils.randomness import normal, seeded
from lfi_torch.surrogates import PooledDensity
from lfi_torch.surrogates.pooled.features import _moving_average
from lfi_torch.surrogates.pooled.network import Network, Values

U = normal(60, 1, generator=seeded(0))


def sample(values, cell=0.0):
    """One row of independent `values` (n, m) for each simulation."""
    nothing, values = values.new_zeros(len(values), 1, 0), values[:, None]
    return Values(nothing, nothing, values - cell / 2, values + cell / 2, values == values)


def fitted(values, components):
    network = Network(U)
    network.start(U, values, torch.ones(60).double(), components, False, seeded(0))
    network.fit(U, values, torch.ones(60).double(), 30, seeded(0))
    return network


def test_a_skewed_density_is_learnt_and_sums_to_one():
    law = stats.gumbel_r(U.numpy(), (0.3 * U).exp().numpy())
    y = torch.from_numpy(law.rvs((60, 100), random_state=0))
    network, density = fitted(sample(y), 2), PooledDensity().fit(U, y)
    held_out = density.held_out()
    assert float(held_out.mean() / 100) == pytest.approx(law.logpdf(y).mean(), abs=0.01)
    assert (held_out < density.log_prob(y, U)).all()
    grid, at = torch.linspace(-15, 40, 2201).double()[:, None], U[:1].expand(2201, 1)
    density = network.log_prob(at, sample(grid)).exp()
    assert float(density.sum() * 0.025) == pytest.approx(1, abs=1e-3)
    assert torch.allclose(
        network.log_prob(at, sample(grid, 0.025)).exp(), 0.025 * density, atol=1e-5
    )


def test_derivatives_agree_with_autograd():
    series = normal(60, 21, generator=seeded(1))
    for t in range(1, 21):
        series[:, t] += 0.5 * U[:, 0].tanh() * series[:, t - 1]
    past, now = series[:, :-1, None], series[:, 1:, None]
    values = Values(past, past, now, now, now == now)
    network, u = fitted(values, 2), U.clone().requires_grad_()
    by_hand = network._gradients(network._differentiate(network.weights, U, values)).sum(0)
    scores = network.scores(U, values).sum(1)
    network.weights.requires_grad_()
    expected = torch.autograd.grad(network.log_prob(u, values).sum(), [network.weights, u])
    assert torch.allclose(by_hand, expected[0], atol=2e-3)
    assert torch.allclose(scores, expected[1], atol=1e-4)


@pytest.mark.parametrize("memory", [0.0, 0.6, 0.9])
def test_the_moving_average_is_that_of_pandas(memory):
    series = normal(3, 64, generator=seeded(0))
    expected = pd.DataFrame(series.T.numpy()).ewm(alpha=1 - memory).mean().to_numpy().T
    assert _moving_average(series, memory).numpy() == pytest.approx(expected)


def test_the_mean_of_counts_has_a_gradient():
    counts = torch.poisson((100 + 20 * U).expand(60, 10), seeded(0))
    x = torch.zeros(1, 1).double().requires_grad_()
    [slope] = torch.autograd.grad(PooledDensity().fit(U, counts).posterior(x).mean.mean(), x)
    assert float(slope) == pytest.approx(20, rel=0.15)
