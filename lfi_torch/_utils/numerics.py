"""Small numerical tools that several parts share."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from itertools import accumulate
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController
from torch import Generator, Tensor

LOG_2PI = math.log(2 * math.pi)
_Value = TypeVar("_Value", float, Tensor)


def normal_log_prob(value: Tensor, mean: Tensor | float, variance: Tensor) -> Tensor:
    """The normal log density of each entry of `value`. The arguments broadcast."""
    return -0.5 * ((value - mean).square() / variance + variance.log() + LOG_2PI)


def normal_quantiles(n: int, like: Tensor) -> Tensor:
    """`n` equally likely points (n,) of a standard normal, with mean 0 and variance 1."""
    points = torch.special.ndtri((torch.arange(n, dtype=torch.float64) + 0.5) / n)
    return (points / points.square().mean().sqrt().clamp_min(1e-12)).to(like)


def weighted_moments(values: Tensor, weights: Tensor) -> Tensor:
    """The mean and the sd (2, k) of `values` (n, k), under `weights` (n,). No sd is quite zero."""
    mean = weights @ values / weights.sum()
    return torch.stack([mean, (weights @ (values - mean).square() / weights.sum()).sqrt() + 1e-150])


def wilson_hilferty(reduced_chi_squared: _Value, freedom: int) -> _Value:
    """The z-score of χ² / `freedom`, by its cube root (Wilson and Hilferty 1931)."""
    return (reduced_chi_squared ** (1 / 3) - 1 + 2 / (9 * freedom)) * math.sqrt(4.5 * freedom)


def effective_sample_size(log_weights: Tensor) -> Tensor:
    """Kish's effective sample size (Σ w)² / Σ w² (...), of unnormalised `log_weights` (..., n)."""
    return 1 / log_weights.softmax(-1).square().sum(-1)


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """Between the rows of `a` (..., n, d) and `b` (..., m, d): (..., n, m), in one product."""
    left = torch.cat([-2 * a, a.square().sum(-1, True), torch.ones_like(a[..., :1])], -1)
    right = torch.cat([b, torch.ones_like(b[..., :1]), b.square().sum(-1, True)], -1)
    return left @ right.mT


def first_component(x: Tensor) -> Tensor:
    """The leading principal direction (d,) of centred `x` (n, d), its largest entry positive."""
    direction = torch.linalg.eigh(x.T @ x).eigenvectors[:, -1]
    return direction * direction[direction.abs().argmax()].sign()


def cluster_seeds(points: Tensor, count: int, generator: Generator, refinements: int = 0) -> Tensor:
    """Memberships (count, n) by k-means++, which gives even a far, light cluster a centre."""
    points = points / (points.std(0, correction=0) + 1e-300)
    centres, chance = [], torch.ones_like(points[:, 0])
    for _ in range(count):
        centres.append(
            points[int(torch.multinomial(chance.cpu() + 1e-300, 1, generator=generator))]
        )
        gaps = (points - centres[-1]).square().sum(1)
        chance = gaps if len(centres) == 1 else chance.minimum(gaps)
    return lloyd(points, torch.stack(centres), 1 + refinements)[1]


def lloyd(points: Tensor, means: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """`means` (count, d) after `steps` of k-means, and the last memberships (count, n)."""
    for _ in range(steps):
        nearest = squared_distances(points, means).argmin(1)
        members = torch.nn.functional.one_hot(nearest, len(means)).T.to(points)
        sizes = members.sum(1, keepdim=True)
        means = (members @ points / sizes).where(sizes > 0, means)
    return means, members


def spread_rows(points: Tensor, count: int) -> Tensor:
    """`count` rows of `points` (n, d), each the farthest from those before. They may repeat."""
    gaps, rows = points.square().sum(1), []
    for _ in range(count):
        rows.append(gaps.argmax())
        new = (points - points[rows[-1]]).square().sum(1)
        gaps = new if len(rows) == 1 else gaps.minimum(new)
    return torch.stack(rows)


def pieces(tensor: Tensor, sizes: int | Sequence[int], dim: int = 0) -> tuple[Tensor, ...]:
    """`tensor.split`, which itself returns CPU tensors on the `lazy` device that tests use."""
    ends = (
        range(sizes, tensor.shape[dim], sizes) if isinstance(sizes, int) else accumulate(sizes[:-1])
    )
    return tensor.tensor_split(list(ends), dim)


def slices(tensor: Tensor, dim: int = 0) -> list[Tensor]:
    """`tensor.unbind`, for the same reason."""
    return [tensor.select(dim, i) for i in range(tensor.shape[dim])]


def end_step(like: Tensor) -> None:
    """End one step of a loop. The `lazy` device would otherwise record all as one huge graph."""
    if like.device.type == "lazy":
        import_module("torch._lazy").mark_step()


def in_chunks(function: Callable[[Tensor], Tensor], rows: Tensor, size: int) -> Tensor:
    """`function(rows)`, with at most `size` rows at a time, to bound memory."""
    if len(rows) <= size:
        return function(rows)
    return torch.cat([function(chunk) for chunk in pieces(rows, max(size, 1))])


def split_r_hat(chains: Tensor) -> Tensor:
    """Gelman and Rubin's R-hat (...) of `chains` (chains, draws, ...), each cut in two."""
    half = chains.shape[1] // 2
    parts = torch.cat([chains[:, :half], chains[:, -half:]])
    within = parts.var(1).mean(0)
    return ((half - 1) / half + parts.mean(1).var(0) / within).sqrt()


@contextmanager
def one_thread() -> Iterator[None]:
    """Compute on one thread, then restore the user's settings.

    On matrices this small, threads only spin and take cores from the simulator. One thread
    also makes sums, and so whole runs, the same on machines with different numbers of cores.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(threads)


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it brings a BLAS of its own, which must be loaded to be seen)

    return ThreadpoolController()
