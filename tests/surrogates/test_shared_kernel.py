"""The shared-kernel GP against GPyTorch's own exact GP, for each output."""

import gpytorch
import pytest
import torch
from gpytorch.kernels import ConstantKernel, LinearKernel, RQKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from scipy import special

from lfi_torch._utils.randomness import normal, seeded, uniform
from lfi_torch.surrogates.gp.shared_kernel import SharedKernelGP, _Objective

GENERATOR = seeded(0)
X, NEW = normal(25, 2, generator=GENERATOR), normal(4, 2, generator=GENERATOR)
WEIGHTS = 1 / (1 + 5 * uniform(25, generator=GENERATOR))
Y = torch.stack([X[:, 0].sin() + X[:, 1], X.prod(1)], 1)
Y = Y + 0.1 * WEIGHTS.rsqrt()[:, None] * normal(25, 2, generator=GENERATOR)


def fitted(evaluations=30):
    gp = SharedKernelGP(torch.tensor([[0.0, 0.0], [0.3, 0.3]]).double())
    gp.take(X, Y, WEIGHTS, least_nugget=1e-4)
    gp.optimise(evaluations)
    gp.condition()
    return gp


class Oracle(gpytorch.models.ExactGP):
    """Output `j` on these `rows`, built from the hyperparameters' documented order.

    A constant kernel of huge variance stands for the unknown mean.
    """

    def __init__(self, gp, j, rows):
        likelihood = FixedNoiseGaussianLikelihood(gp.nugget[j] / WEIGHTS[rows])
        super().__init__(X[rows], Y[rows, j], likelihood)
        self.powers, lengthscales, scales, (active, shape, factor) = (
            gp.kernel.hyperparameters.split([2, 2, 2, 3])
        )
        self.directions = gp.kernel.directions
        stationary = RQKernel(ard_num_dims=4).double()
        stationary.lengthscale = torch.cat([lengthscales, active.expand(2)]).exp()
        stationary.alpha = 1 + shape.exp()
        linear = LinearKernel(ard_num_dims=2, active_dims=[0, 1]).double()
        linear.variance = (scales + factor).exp().square()
        signal, constant = ScaleKernel(stationary + linear).double(), ConstantKernel().double()
        signal.outputscale, constant.constant = gp.signal[j], torch.tensor(1e6).double()
        self.kernel = signal + constant

    def forward(self, x):
        u = torch.from_numpy(special.boxcox(x.exp().numpy(), self.powers.numpy()))
        both = torch.cat([u, u @ self.directions], 1)
        return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(both))


@pytest.mark.parametrize("j", [0, 1])
@torch.no_grad()
def test_predictions_and_leave_one_out(j):
    gp = fitted()
    expected = Oracle(gp, j, torch.arange(25)).eval()(NEW)
    covariance = expected.covariance_matrix
    assert torch.allclose(gp.predict(NEW)[0][:, j], expected.mean, atol=1e-5)
    assert torch.allclose(gp.predict(NEW)[1][:, j], covariance.diagonal(), rtol=0.01)
    assert torch.allclose(
        gp.covariance(NEW, NEW[:3])[j], covariance[:, :3], atol=0.01 * covariance.max()
    )
    left_out = Oracle(gp, j, torch.arange(1, 25)).eval()(X[:1])
    residual, variance = gp.left_out[:, 0, j].tolist()
    assert residual == pytest.approx(float(Y[0, j] - left_out.mean), abs=1e-5)
    assert variance == pytest.approx(float(left_out.variance + gp.nugget[j] / WEIGHTS[0]), 1e-3)
    assert float(gp.nugget[j].sqrt()) == pytest.approx(0.1, rel=0.5)


def test_the_fused_kernel_is_gpytorchs():
    kernel = fitted().kernel
    features = kernel.features(X)
    assert torch.allclose(features.kernel(features), kernel(X), rtol=1e-10)


@torch.no_grad()
def test_the_loss_falls_as_gpytorchs_marginal_likelihood_rises():
    def losses(gp):
        objective, rows = _Objective(gp), torch.arange(25)
        ours = objective(objective.start)[0] / objective.scale - objective.start.square().sum() / 2
        models = [Oracle(gp, j, rows) for j in range(2)]
        theirs = -sum(m.likelihood(m(X)).log_prob(m.train_targets) for m in models)
        return float(ours), float(theirs)

    (ours_before, theirs_before), (ours, theirs) = losses(fitted(0)), losses(fitted())
    assert ours_before - ours == pytest.approx(theirs_before - theirs, abs=1e-3)
    assert ours < ours_before - 1


def test_the_gradient_of_the_marginal_likelihood():
    objective = _Objective(fitted(0))
    point = objective.start + 0.1
    steps = 1e-3 * torch.eye(point.shape[1]).double()
    differences = (
        torch.cat([objective(point + h)[0] - objective(point - h)[0] for h in steps]) / 2e-3
    )
    gradient = objective(point)[1][0]
    assert torch.allclose(gradient, differences, atol=0.03 * float(gradient.abs().max()))
