"""Tail probabilities, with gradients that stay finite however far out they are taken."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import special
from torch import Tensor

_FAR = 1e3  # in sds; beyond it, only the normal density's exponent matters
_CERTAIN = 20.0  # in sds; a limit further off than this cuts nothing from a normal distribution
_UNDERFLOW = 1e-290
_DF_STEP = 1e-5  # relative, of the central difference in the degrees of freedom


def log_normal_cdf(x: Tensor) -> Tensor:
    """log Φ(x)."""
    near, far = x.clamp_min(-_FAR), x.clamp(max=-_FAR)
    return torch.special.log_ndtr(near) - 0.5 * (far.square() - _FAR**2) - (far / -_FAR).log()


def truncation(x: Tensor) -> tuple[Tensor, Tensor]:
    """How far a standard normal's mean and its variance fall, once it is known to be below `x`.

    They are also the slope of log Φ(x), and the size of its curvature.
    """
    near = x.clamp(-_FAR, _CERTAIN)
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-near / math.sqrt(2))
    return hazard + (near - x).clamp_min(0), (hazard * (hazard + near)).clamp(max=1)


def log_student_density(x: Tensor, df: Tensor) -> Tensor:
    """The log density of Student's t distribution."""
    constant = ((df + 1) / 2).lgamma() - (df / 2).lgamma() - (math.pi * df).log() / 2
    return constant - (df + 1) / 2 * (x.square() / df).log1p()


def log_student_cdf(x: Tensor, df: Tensor) -> Tensor:
    """The log of its distribution function, from scipy, with first derivatives in both."""

    def value(freedom: Tensor) -> Tensor:
        tail = torch.from_numpy(np.asarray(special.stdtr(freedom.numpy(), -at.abs().numpy())))
        asymptote = log_student_density(at, freedom) + (1 / at.abs() + at.abs() / freedom).log()
        return tail.log().where(tail > _UNDERFLOW, asymptote).where(at < 0, (-tail).log1p())

    at, fixed = x.detach(), df.detach()
    found = value(fixed)
    result = found + (x - at) * (log_student_density(at, fixed) - found).exp()
    if df.requires_grad:
        change = value(fixed * (1 + _DF_STEP)) - value(fixed * (1 - _DF_STEP))
        result = result + (df - fixed) * change / (2 * _DF_STEP * fixed)
    return result


def tail_residuals(log_mass: Tensor, sides: Tensor, levels: Tensor | float) -> Tensor:
    """Normal quantiles at these `levels` within tails: lower where `sides` is 1, else upper."""
    share = (log_mass.exp() * levels).clamp(_UNDERFLOW, 1 - 1e-16)
    return sides * torch.special.ndtri(share)


def row_gradients(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The gradient (n, k) of a `function` of each row of `x` (n, k), itself differentiable."""
    traced = torch.is_grad_enabled()
    with torch.enable_grad():
        leaf = x if x.requires_grad else x.detach().requires_grad_()
        total = function(leaf).sum()
        return torch.autograd.grad(total, leaf, create_graph=traced and x.requires_grad)[0]
