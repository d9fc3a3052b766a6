"""ROMC's pure parts, against independent answers."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from support import square_problem

import lfi_torch as lfi
from lfi_torch._utils.randomness import normal, seeded, sobol, uniform
from lfi_torch.methods.romc.optimisation.metric import Metric
from lfi_torch.methods.romc.optimisation.seed_gps import fit_seed_gps
from lfi_torch.methods.romc.optimisation.solutions import Optima
from lfi_torch.methods.romc.optimisation.space import ParameterSpace
from lfi_torch.methods.romc.optimisation.trust_region import (
    QuadraticModel,
    constrained_minimum,
    trust_step,
)
from lfi_torch.methods.romc.regions import Boxes, Regions
from lfi_torch.methods.romc.sampling import draw, stack_draws

SQUARE = ParameterSpace(square_problem().prior, "cpu")
seeds = st.integers(0, 10**6)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@given(seeds, st.integers(1, 4), st.floats(0.05, 5))
def test_the_trust_step_is_the_constrained_minimum(seed, rank, radius):
    generator = seeded(seed)
    jacobian, residual = normal(rank, 3, generator=generator), normal(rank, generator=generator)
    gradient, curvature = jacobian.T @ residual, jacobian.T @ jacobian
    free = torch.zeros(1, 3, dtype=torch.bool)
    step = trust_step(gradient[None], curvature[None], tensor([radius]), free)[0]

    def value(x):
        return float((residual + jacobian @ torch.as_tensor(x)).square().sum())

    ball = {"type": "ineq", "fun": lambda x: radius**2 - x @ x}
    best = optimize.minimize(value, np.zeros(3), constraints=ball, tol=1e-10).fun
    assert step.norm() <= 1.01 * radius and value(step) <= best + 1e-4


def test_a_step_that_meets_a_bound_slides_along_it():
    curvature, goal, x = tensor([[1, 0.8], [0.8, 1]]), tensor([1.3, 0.4]), tensor([0.5, 0.5])
    model = QuadraticModel(x[None], tensor([9.0]), (curvature @ (x - goal))[None], curvature[None])
    assert constrained_minimum(model, tensor([5.0]), SQUARE)[0].tolist() == pytest.approx(
        [1, 0.64], abs=1e-3
    )


def test_the_support_is_found_beyond_the_unit_cube():
    prior = lfi.Prior({"a": stats.uniform(2, 3), "b": stats.norm(), "c": stats.expon()})
    space = ParameterSpace(prior, "cpu")
    low, high = space.theta(space.lower), space.theta(space.upper)
    assert [low[0], high[0], low[2]] == pytest.approx([2, 5, 0], abs=1e-6)
    assert low[1] < -10 and high[1] > 10 and high[2] > 18


MIXING = np.array([[3.0, 1.0], [0.0, 0.01]])


@pytest.mark.parametrize("shape", [np.sqrt, np.square, np.log, lambda r: 2 + np.hypot(1, r)])
def test_any_increasing_function_of_a_norm_is_seen_as_a_sum_of_squares(shape):
    with np.errstate(divide="ignore"):
        problem = square_problem(distance=lambda s, y: shape(np.linalg.norm(MIXING @ (s - y))))
    metric = Metric(problem, np.array([1.0, 2.0]), "cpu")
    offsets = normal(20, 2, generator=seeded(0))
    squared_norms = (offsets @ tensor(MIXING).T).square().sum(1)
    ratios = metric.squared_radii(metric.observed + offsets) / squared_norms
    assert ratios.numpy() == pytest.approx(ratios.mean().item(), rel=2e-3)
    assert metric.quadratic and metric.threshold(metric.squared_threshold(3.5)) == pytest.approx(
        3.5
    )


def test_other_distances_are_told_apart_or_refused():
    manhattan = square_problem(distance=lambda s, y: np.abs(s - y).sum())
    assert not Metric(manhattan, np.ones(2), "cpu").quadratic
    with pytest.raises(ValueError, match="does not grow"):
        Metric(square_problem(distance=lambda s, y: -np.abs(s - y).sum()), np.ones(2), "cpu")


def random_boxes(generator, n):
    axes = torch.linalg.qr(normal(n, 2, 2, generator=generator)).Q
    lower, upper = (s * (0.1 + 0.15 * uniform(n, 2, generator=generator)) for s in (-1, 1))
    centres = 0.45 + 0.1 * uniform(n, 2, generator=generator)
    return Boxes(centres, axes, lower, upper, 60 * uniform(n, 2, generator=generator).round())


@given(seeds)
def test_a_box_draws_from_its_own_density(seed):
    box = random_boxes(seeded(seed), 1)
    x = box.quantiles(sobol(1024, 2, seed)[None])
    volume = (box.upper - box.lower).prod().item()
    assert box.contain(x).all()
    assert (-box.log_proposal(x)).exp().mean().item() == pytest.approx(volume, rel=0.01)
    sd = box.taper.clamp_min(1e-4).rsqrt()
    law = stats.truncnorm(box.lower / sd, box.upper / sd, scale=sd)
    assert box.log_proposal(x)[0].numpy() == pytest.approx(
        law.logpdf(box.local(x)[0]).sum(1), abs=1e-4
    )


@given(seeds)
def test_overlapping_boxes_count_each_seed_once(seed):
    generator, owners = seeded(seed), torch.tensor([0, 0, 0, 1, 2, 2])
    boxes = random_boxes(generator, 6)
    regions = Regions(1.0, Optima(owners, boxes.centres, *[None] * 4), boxes)
    parts = [draw(SQUARE, regions, m, lambda _, x: 0 * x[..., 0], generator) for m in (512, 256)]
    held = boxes.contain(sobol(2**13, 2, 0).expand(6, -1, -1))
    areas = [held[owners == owner].any(0).double().mean().item() for owner in range(3)]
    for masses in stack_draws(parts).log_ratio.exp().mean(1).reshape(2, 6):
        assert owners.bincount(masses).tolist() == pytest.approx(areas, rel=0.05)


def test_the_quadratic_surrogate_recovers_a_quadratic_from_its_usable_points():
    def exact(z):
        return 1 - z[..., 0] + 2 * z[..., 0] * z[..., 1] + tensor([[3.0], [-1.0]]) * z[..., 1] ** 2

    z, new = (normal(2, 12, 2, generator=seeded(seed)) for seed in (0, 1))
    usable, model = (torch.arange(12) > 1).expand(2, -1), lfi.romc.Quadratic()
    model.fit(z, exact(z) * usable, usable)
    assert torch.allclose(model.predict(torch.arange(2), new), exact(new), atol=1e-5)


@pytest.mark.slow
def test_each_seeds_gp_agrees_with_scikit_learn():
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    generator, metric = seeded(0), Metric(square_problem(), np.ones(2), "cpu")
    x, new = uniform(2, 25, 2, generator=generator), uniform(2, 5, 2, generator=generator)
    summaries = (4 * x).sin() + tensor([0, 0.3])[:, None, None] * normal(
        2, 25, 2, generator=generator
    )
    fit = fit_seed_gps(metric, torch.arange(2), x, summaries)
    mean, variance = fit.predict(new)
    assert fit.nugget[0] < 1e-4 and fit.nugget[1] > 0.01
    for i in range(2):
        kernel = kernels.Matern(fit.emulators.length[i].item(), nu=2.5) + 10 * kernels.DotProduct()
        theirs = GaussianProcessRegressor(kernel, alpha=fit.nugget[i].item(), optimizer=None)
        theirs.fit(x[i] - 0.5, summaries[i] - metric.observed)
        centre, sd = theirs.predict(new[i] - 0.5, return_std=True)
        assert mean[i].numpy() == pytest.approx(centre, abs=1e-5)
        assert (variance[i] / fit.variance[i]).numpy() == pytest.approx(sd[:, 0] ** 2, abs=1e-7)
