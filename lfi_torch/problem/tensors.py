"""Users' torch code: noise by seed, functions of one simulation on many, and Jacobians."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from lfi_torch._utils.randomness import seeded
from lfi_torch.problem.arrays import Array, as_array

Noise = Callable[[int, Generator], Tensor]

# The most random numbers and seeds in a group. It is drawn whole, so a large one wastes work.
_GROUP_NUMBERS, _LARGEST_GROUP = 2**14, 256


class OnTensors:
    """A `summary` or `distance` that is written for the tensors of one simulation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        return _stacked(self.function(*map(_as_tensor, arguments)))

    def together(self, rows: Any, *shared: Any) -> Tensor | None:
        """Its values (n, ...) on `rows` (n, ...) in one call; None if vmap cannot follow it."""
        try:
            return torch.vmap(lambda row: self(row, *shared))(_as_tensor(rows))
        except Exception:  # a fault of its own shows again when it is called row by row
            return None

    def vectorises(self, example: Any, *shared: Any) -> bool:
        """Whether `together` works on rows like `example`."""
        try:
            return self.together(as_array(example, "example")[None], *shared) is not None
        except TypeError:  # it is not an array
            return False


def draw_noise(noise: Noise, n: int, generator: Generator) -> Tensor:
    """Noise (n, ...) for `n` simulations, in float64 unless it is integers."""
    u = noise(n, generator)
    if not isinstance(u, Tensor) or u.shape[:1] != (n,):
        got = f"shape {tuple(u.shape)}" if isinstance(u, Tensor) else f"a {type(u).__name__}"
        raise TypeError(
            f"noise(n, generator) must return one tensor with n rows; for n={n} it gave {got}."
        )
    return _as_tensor(u)


def noise_of_seeds(noise: Noise, run_seed: int, seeds: Array) -> Tensor:
    """The noise (n, ...) of `seeds` (n,). A seed's does not depend on the others that are asked.

    Consecutive seeds are drawn as a group, since a call for each would cost more than simulating.
    """
    numbers = max(1, draw_noise(noise, 1, seeded(0)).numel())
    size = min(max(1, _GROUP_NUMBERS // numbers), _LARGEST_GROUP)
    groups, places = np.unique(seeds // size, return_inverse=True)
    drawn = [draw_noise(noise, size, seeded(run_seed, 2**31, group)) for group in groups.tolist()]
    return torch.cat(drawn)[torch.from_numpy(places * size + seeds % size)]


def summary_jacobians(
    summary: Callable[[Any], Any] | None, outputs: Any, theta: Tensor, rows: Array, size: int
) -> Array:
    """∂summaries/∂θ (n, size, d) at `rows`. It is NaN elsewhere, and if autograd cannot follow."""
    result = np.full((len(theta), size, theta.shape[1]), np.nan)
    try:
        values = outputs[torch.from_numpy(rows).to(theta.device)]
        if isinstance(summary, OnTensors):
            together = summary.together(values)
            if together is None:
                together = torch.stack([summary(values[i]) for i in range(len(values))])
            values = together
        result[rows] = as_array(row_jacobians(values.reshape(len(rows), size), theta), "J")[rows]
    except Exception:  # the simulations themselves are sound, and the caller sees the NaN
        pass
    return result


def row_jacobians(values: Tensor, theta: Tensor) -> Tensor:
    """The Jacobians (n, k, d) of `values` (n, k), of which row i depends on `theta[i]` alone.

    The simulator is not run again. It takes k backward passes or, if that is far more than d,
    d passes back through the backward pass, whose result Jᵀv is linear in v.
    """

    def gradient(total: Tensor, leaf: Tensor, again: bool = False) -> Tensor:
        return torch.autograd.grad(total, leaf, retain_graph=True, create_graph=again)[0]

    (_, k), d = values.shape, theta.shape[1]
    if k > 2 * d + 1:
        try:
            v = torch.zeros_like(values, requires_grad=True)
            pulled = gradient((values * v).sum(), theta, again=True)
            return torch.stack([gradient(pulled[:, j].sum(), v) for j in range(d)], 2)
        except RuntimeError:  # some operations can be differentiated only once
            pass
    return torch.stack([gradient(values[:, j].sum(), theta) for j in range(k)], 1)


def _as_tensor(data: Any) -> Any:
    """A copy, since users' functions may write to their arguments."""
    if isinstance(data, np.ndarray):
        data = torch.from_numpy(data.copy())
    if not isinstance(data, Tensor):
        return data
    return data.to(torch.float64, copy=True) if data.is_floating_point() else data.clone()


def _stacked(value: Any) -> Any:
    """A list of tensors as one, with its derivatives."""
    if isinstance(value, list | tuple) and value and all(isinstance(v, Tensor) for v in value):
        return torch.stack(list(value))
    return value
