"""The Box-Cox transform z = (y^λ − 1) / λ, smooth in λ through the logarithm at λ = 0."""

from torch import Tensor

_NEAR_ZERO = 1e-8  # a power below which two terms of the series are exact to rounding
_LEAST_VALUE = 1e-100  # stands for zero
_LARGEST_EXPONENT = 230.0  # so that squares and products of the results stay finite


def box_cox(y: Tensor, power: Tensor) -> Tensor:
    """z, from `y` and a `power` that broadcast together."""
    log_y, small = y.clamp_min(_LEAST_VALUE).log(), power.abs() < _NEAR_ZERO
    exponent = (power * log_y).clamp(max=_LARGEST_EXPONENT)
    z = exponent.expm1() / power.where(~small, 1)
    return z.where(~small, log_y * (1 + exponent / 2)) if small.any() else z


def inverse_box_cox(z: Tensor, power: Tensor) -> Tensor:
    """y. Beyond the transform's range, it is zero for a positive power, and huge for a negative."""
    small, product = power.abs() < _NEAR_ZERO, power * z
    inside = product > -1
    log_y = product.where(inside, 0).log1p() / power.where(~small, 1)
    if small.any():
        log_y = log_y.where(~small, z * (1 - product / 2))
    beyond = (power < 0).to(z) / _LEAST_VALUE
    return log_y.clamp(max=_LARGEST_EXPONENT).exp().where(inside | z.isnan(), beyond)


def box_cox_log_slope(y: Tensor, power: Tensor) -> Tensor:
    """log dz/dy."""
    log_slope = (power - 1) * y.clamp_min(_LEAST_VALUE).log()
    return log_slope.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
