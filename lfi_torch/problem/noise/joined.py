"""Independent noise models, each for its own entries: an output's keys, or several data sets."""

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from lfi_torch.problem.labels import Labels
from lfi_torch.problem.noise.base import Noise
from lfi_torch.problem.prior import Prior


class Part(NamedTuple):
    """A bound `noise`, and the `places` of its entries among all."""

    places: Tensor
    noise: Noise


class Joined(Noise):
    """A bound model of `size` entries. Those that are in none of the `parts` have no noise.

    Attributes:
        parts: with those of one kind merged, so that each kind is evaluated once.
    """

    def __init__(self, parts: Sequence[Part], size: int) -> None:
        kinds: dict[Hashable, list[Part]] = {}
        for part in _flattened(parts):
            kinds.setdefault(_kind(part.noise) or len(kinds), []).append(part)
        self.size, self.parts = size, [_merged(same) for same in kinds.values()]
        low, high = np.full(size, -math.inf), np.full(size, math.inf)
        for places, noise in self.parts:
            low[places.numpy()], high[places.numpy()] = noise.support
        self.support = low, high

    @property
    def parameters(self) -> list[int]:
        """The columns of theta that any part depends on."""
        return sorted({column for _, noise in self.parts for column in noise.parameters})

    def shifted(self, offset: int) -> Self:
        """A copy for a theta in which the parameters start at the column `offset`."""
        moved = copy.copy(self)
        moved.parts = [Part(places, noise.shifted(offset)) for places, noise in self.parts]
        return moved

    def marginal(self) -> Self:
        """A copy with no limits, and no correlation in time."""
        plain = copy.copy(self)
        plain.parts = [Part(places, noise.marginal()) for places, noise in self.parts]
        same = all(new.noise is old.noise for new, old in zip(plain.parts, self.parts))
        return self if same else plain

    def on_outputs(self, prior: Prior, labels: Labels, places: Any) -> Noise:
        """Its parts at those `places`, with no noise elsewhere."""
        return Joined([Part(torch.as_tensor(places).long(), self)], labels.size)

    def pointwise(self, observed: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """The parts' terms (n, k)."""
        return self._gathered(
            torch.zeros_like(output),
            lambda noise, own: noise.pointwise(observed[:, own], output[:, own], theta),
        )

    def score(self, observed: Tensor, output: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The parts' gradients and curvatures (n, k)."""
        gradient, curvature = self._gathered(
            output.new_zeros(2, *output.shape),
            lambda noise, own: torch.stack(noise.score(observed[:, own], output[:, own], theta)),
        )
        return gradient, curvature

    def sample(self, levels: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """The parts' draws (n, k)."""
        return self._gathered(
            output, lambda noise, own: noise.sample(levels[:, own], output[:, own], theta)
        )

    def residuals(
        self, observed: Tensor, output: Tensor, theta: Tensor, levels: Tensor | None = None
    ) -> Tensor:
        """The parts' quantile residuals (m, k)."""
        at = torch.full_like(observed, 0.5) if levels is None else levels
        return self._gathered(
            torch.full_like(observed, torch.nan),
            lambda noise, own: noise.residuals(observed[:, own], output[:, own], theta, at[:, own]),
        )

    def typical_output(self, observed: Tensor, fitted: Tensor) -> Tensor:
        """The parts' typical outputs (k,)."""
        return self._gathered(
            fitted, lambda noise, own: noise.typical_output(observed[:, own], fitted[own])
        )

    def as_recorded(self, observed: Tensor) -> Tensor:
        """`observed` (m, k), with censored values at their limits."""
        return self._gathered(observed, lambda noise, own: noise.as_recorded(observed[:, own]))

    def censored(self, observed: Tensor, theta: Tensor) -> Tensor:
        """Which of the values (m, k) are at or beyond a limit."""
        return self._gathered(
            super().censored(observed, theta),
            lambda noise, own: noise.censored(observed[:, own], theta),
        )

    def is_discrete(self, output: Tensor, theta: Tensor) -> bool:
        """Whether every part's draws are integers."""
        return all(noise.is_discrete(output[:, own], theta) for own, noise in self.parts)

    def centre(self, output: Tensor, theta: Tensor) -> Tensor:
        """`output` (n, k) in the data's units."""
        return self._gathered(output, lambda noise, own: noise.centre(output[:, own], theta))

    def _gathered(self, others: Tensor, of_part: Callable[[Noise, Tensor], Tensor]) -> Tensor:
        for places, noise in self.parts:
            others = others.index_copy(-1, places, of_part(noise, places).to(others))
        return others

    def __repr__(self) -> str:
        return " and ".join(dict.fromkeys(repr(noise) for _, noise in self.parts))


def concatenate(noises: Sequence[Noise], sizes: Sequence[int], offsets: Sequence[int]) -> Joined:
    """One bound model for the entries of all the bound `noises`, one after another.

    Args:
        sizes: the number of entries of each.
        offsets: for each, the column of theta at which its parameters start.
    """
    places = torch.arange(sum(sizes)).split(list(sizes))
    moved = (noise.shifted(int(offset)) for noise, offset in zip(noises, offsets, strict=True))
    return Joined(list(map(Part, places, moved)), sum(sizes))


def parts_of(noise: Noise, size: int) -> list[Part]:
    """The simple models that make up a bound `noise` of this many entries."""
    return noise.parts if isinstance(noise, Joined) else [Part(torch.arange(size), noise)]


def _flattened(parts: Sequence[Part]) -> list[Part]:
    flat = []
    for places, noise in parts:
        if isinstance(noise, Joined):
            flat += [Part(places[own], inner) for own, inner in noise.parts]
        elif len(places):
            flat.append(Part(places, noise))
    return flat


def _kind(noise: Noise) -> Hashable:
    """What models have in common if they can be merged; None if it must stay apart.

    A user's class may hold more than its arguments, so only the library's own are merged.
    """
    own = type(noise).__module__.startswith(f"{__package__}.") and hasattr(noise, "_arguments")
    if not own or getattr(noise, "covariance", None) is not None:
        return None
    return type(noise), *noise._arguments


def _merged(parts: list[Part]) -> Part:
    if len(parts) == 1:
        return parts[0]
    noise = parts[0].noise.followed_by([part.noise for part in parts[1:]])
    return Part(torch.cat([part.places for part in parts]), noise)
