"""A start for the deep GP from exact GPs' fits, which saves thousands of steps.

An exact GP gives the lengthscales, and a search gives the branches. Each point's residual from its
branch says whether it lies high or low, and the last layer starts as the regression on the normal
scores of those residuals, taken as the latent.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from lfi_torch._utils.numerics import first_component, normal_quantiles, pieces
from lfi_torch._utils.randomness import normal
from lfi_torch.surrogates.deep.branches import POINTS_PER_BRANCH, BranchFit, find_branches
from lfi_torch.surrogates.deep.network import DataTerm, Network
from lfi_torch.surrogates.deep.variational import natural_step, regression_statistics
from lfi_torch.surrogates.gp.regression import Regression

_MOST_POINTS = 400  # enough to find the lengthscales and the branches
_PROJECTIONS = 2  # of many outputs, searched for branches: three branches span a plane
_EM_STEPS = 6  # for the first regression; its noise is estimated in the last few
_LEAST_SPREAD = 0.01  # of y: a start with less noise would be slow to leave
_FIRST_SCALES = 1.0, 0.3  # of the linear and square terms in w, in the noise's standard deviations
_LATENT_SHARE = 0.6  # of the residuals' variance, which the latent starts by explaining
_LATENT_LENGTHSCALE = 3.0  # so that the latent starts with a nearly linear effect
# Inner layers that start weak, or under a last layer that fits the data alone, shrink to nothing.
# So they start able to move the inputs by half their spread, yet sure that they do not; and the
# last layer starts too smooth.
_INNER_SIZE, _INNER_ROOT, _INNER_LENGTHSCALE, _LAST_STRETCH = 0.5, 0.01, 0.5, 2.0
_GATE_ROOT = 0.5  # the gate's q(u) starts between its prior and the narrow one that data give


class Start(NamedTuple):
    """What exact GPs have found in the rows `x` (n, d) and `y` (n, k)."""

    x: Tensor
    y: Tensor
    log_lengthscales: Tensor  # (d,)
    responsibilities: Tensor  # (branches, n)
    residuals: Tensor  # (n,): from each point's branch, in its standard deviations
    spreads: Tensor  # (branches,): those standard deviations, roughly


@torch.no_grad()
def find_start(x: Tensor, y: Tensor, most_branches: int, generator: Generator) -> Start:
    """Search standardised `x` (n, d) and `y` (n, k) for up to `most_branches` branches."""
    rows = torch.randperm(len(x), generator=generator)[:_MOST_POINTS].to(x.device)
    x, y = x[rows], y[rows]
    whole = _fitted(x, y)
    residuals, variances = whole.left_out()
    scores = (residuals / variances.sqrt()).T
    along = scores @ first_component(scores)
    spread = whole.noise.mean(0, True).sqrt().clamp_min(_LEAST_SPREAD)
    single = Start(x, y, _log_lengthscales([whole]), torch.ones_like(along)[None], along, spread)
    if most_branches == 1 or len(x) < 2 * POINTS_PER_BRANCH:
        return single
    # Branches look like noise to one GP, so their lengthscales come from a GP on each half.
    halves = pieces(along.argsort(), (len(x) + 1) // 2)
    lengthscales = _log_lengthscales([_fitted(x[half], y[half]) for half in halves])
    directions = torch.linalg.eigh(scores.T @ scores).eigenvectors.flip(1)[:, :_PROJECTIONS]
    projected = (y / variances.mean(1).sqrt()) @ directions
    projected = (projected - projected.mean(0)) / projected.std(0).clamp_min(1e-9)
    found = find_branches(x / lengthscales.exp(), projected, most_branches, generator)
    if x.shape[1] > 1:
        lengthscales, found = _searched_again(
            x, projected, lengthscales, found, most_branches, generator
        )
    if len(found.responsibilities) == 1:
        return single
    lengthscales = lengthscales + math.log(found.stretch)
    return Start(x, y, lengthscales, found.responsibilities, found.residuals[:, 0], found.spreads)


def _searched_again(
    x: Tensor, y: Tensor, lengthscales: Tensor, found: BranchFit, most: int, generator: Generator
) -> tuple[Tensor, BranchFit]:
    """Better log lengthscales (d,) and branches, for several inputs.

    A half that holds points of two branches can misjudge which inputs matter, and stretching all
    the lengthscales does not undo that. So long ones are tried too, and then each branch's own.
    """
    long = torch.full_like(lengthscales, _longest(x.shape[1]))
    other = find_branches(x / long.exp(), y, most, generator)
    if other.merit > found.merit:
        lengthscales, found = long, other
    groups = [rows for rows in found.responsibilities > 0.5 if rows.sum() >= POINTS_PER_BRANCH]
    if len(found.responsibilities) == 1 or not groups:
        return lengthscales, found
    own = _log_lengthscales([_fitted(x[rows], y[rows]) for rows in groups])
    other = find_branches(x / own.exp(), y, most, generator)
    return (own, other) if other.merit > found.merit else (lengthscales, found)


@torch.no_grad()
def initialise(network: Network, start: Start, generator: Generator) -> None:
    """Set the weights of `network` so that it begins as the fit in `start`."""
    x, y, lengthscales, r, residuals, spreads = start
    (n, d), (*inner, last) = x.shape, network.stack
    stretch = math.log(_LAST_STRETCH) if inner else 0.0
    last.kernel.base_kernel.raw_lengthscale[0, :d] = lengthscales + stretch
    last.kernel.base_kernel.raw_lengthscale[0, d:] = math.log(_LATENT_LENGTHSCALE)
    for layer in inner:
        layer.kernel.raw_outputscale.fill_(math.log(_INNER_SIZE**2 / len(inner)))
        layer.kernel.base_kernel.raw_lengthscale[0, :d] += math.log(_INNER_LENGTHSCALE)
        layer.root.copy_(_INNER_ROOT * layer.root.sign())
    if network.gate is not None:
        network.gate_bias.copy_((r.sum(1) + 1).log().log_softmax(0))
        network.gate.root.mul_(_GATE_ROOT)
    w = math.sqrt(_LATENT_SHARE) * normal_quantiles(n, x)[residuals.argsort().argsort()]
    w = w + math.sqrt(1 - _LATENT_SHARE) * normal(n, generator=generator, like=x)
    w = w[None, :, None, None]
    features = last.features(network.inputs(x[None, :, None], w, len(inner)))
    weights = r.T[None, :, None]
    if network.shape.polynomial:
        network.log_scales.copy_(spreads.log()[:, None] + x.new_tensor(_FIRST_SCALES).log())
    network.log_noise.copy_(2 * spreads.log().repeat_interleave(y.shape[1]))
    basis = network.basis(w)
    for step in range(_EM_STEPS):
        mean, variance = last.marginals(features, last.variational)
        errors = y[:, None, None] - network.combine(mean, basis)
        if step > _EM_STEPS // 2:
            squares = errors.square() + network.combine(variance, basis.square())
            total = (weights[..., None] * squares).sum((0, 1, 2)) + _LEAST_SPREAD**2
            network.log_noise.copy_((total / (r.sum(1, True) + 1)).log().flatten())
        # Each term is fitted to what the others leave. Fitted together from nothing, they would
        # all explain the same thing, so the first step is for the mean alone.
        used = basis if step else basis * (torch.arange(network.terms, device=x.device) == 0)
        fixed = DataTerm(w, weights, features, used, errors)
        natural_step(last, *regression_statistics(network, fixed), rate=1.0)


def _fitted(x: Tensor, y: Tensor) -> Regression:
    model = Regression(y.shape[1], x.shape[1], x, smooth=True)
    model.optimise(x, y.T, torch.ones_like(y.T), restart=True)
    model.condition(x, y.T, torch.ones_like(y.T))
    return model


def _log_lengthscales(fits: list[Regression]) -> Tensor:
    d = fits[0].dimension
    found = torch.cat([fit.hyperparameters[:, :d] for fit in fits])
    return found.amin(0).clamp(max=_longest(d))


def _longest(dimension: int) -> float:
    """The layers have no linear trend to lean on, so no log lengthscale starts above this."""
    return math.log(2 * math.sqrt(dimension))
