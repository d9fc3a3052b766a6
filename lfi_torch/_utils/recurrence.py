"""A first-order linear recurrence, without a step of Python for each term."""

from torch import Tensor


def recurrence(a: Tensor, b: Tensor) -> Tensor:
    """x[i] = a[i] x[i − 1] + b[i] along the last axis, by halving it: linear work, in few steps."""
    size = b.shape[-1]
    if size < 2:
        return b
    even, odd = (..., slice(0, size - 1, 2)), (..., slice(1, None, 2))
    halved = recurrence(a[odd] * a[even], a[odd] * b[even] + b[odd])
    x = b.clone()
    x[odd] = halved
    x[..., 2::2] += a[..., 2::2] * halved[..., : (size - 1) // 2]
    return x
