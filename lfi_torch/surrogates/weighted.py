"""Surrogates whose rows count unequally, which is how a fit is made local.

A weight w in (0, 1] multiplies a row's log-likelihood, or divides its noise variance. The weights
are all that such a surrogate is told of where accuracy matters: it never sees an observation.
"""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Generator, Tensor, nn

from lfi_torch._utils.randomness import normal, seeded
from lfi_torch.surrogates.base import Surrogate
from lfi_torch.surrogates.transforms import Standardise, Transform

_FIXED_DRAWS = 128  # shared by all x, so that an expectation over the output is smooth in x
NEAR_WEIGHT = 0.5  # a row that counts for at least this much is near where accuracy matters
_BEST_SHARE = 0.1  # of the rows, which stand for the region where the weights peak
_CAP_FACTOR, _LEAST_CAP = 3, 10  # bound a row's shortfall in log density, far above the usual


class Fitted(nn.Module):
    """A module whose buffers get their shapes from a fit, or from the `state_dict` it is given."""

    def keep(self, **buffers: Tensor) -> None:
        """Store these tensors, where `to` and `state_dict` find them."""
        for name, value in buffers.items():
            self.register_buffer(name, value)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        for key, value in state_dict.items():
            name = key.removeprefix(prefix)
            if not key.startswith(prefix) or "." in name:
                continue
            if (parameter := self._parameters.get(name)) is not None:
                parameter.data = torch.empty_like(value)
            else:
                self.register_buffer(name, torch.empty_like(value))
        super()._load_from_state_dict(state_dict, prefix, *args)


class WeightedSurrogate(Fitted, Surrogate):
    """A surrogate that takes a weight for each row, and whose predictions are in the units of y.

    Its hooks get y as it was given.

    Args:
        inputs: a map of x to inputs of about unit spread. By default x is standardised.

    Attributes:
        train_weights: (n,), those of the last fit.
    """

    descends = True
    train_weights: Tensor

    def __init__(self, inputs: Transform | None = None) -> None:
        super().__init__()
        self.x_scaling = self.x_scaling if inputs is None else inputs
        self.y_scaling = Transform()
        self._given_weights: Any = None
        self._untrained = True

    def fit(self, x: Any, y: Any, generator: Generator | None = None, weights: Any = None) -> Self:
        """Learn from `x` (n, d) and `y` (n, k), with `weights` (n,) in (0, 1]; by default 1."""
        self._given_weights = weights
        return super().fit(x, y, generator)

    def update(
        self, x: Any, y: Any, generator: Generator | None = None, weights: Any = None
    ) -> Self:
        """As `fit`, but quick, even if it is the first."""
        self._given_weights = weights
        return super().update(x, y, generator)

    def held_out(self) -> Tensor:
        """Each training row's log density (n,) in the units of y, had it been left out."""
        raise NotImplementedError

    def _can_continue(self, x: Tensor, y: Tensor) -> bool:
        """The last fit is a start only for outputs of about the same size."""
        if not super()._can_continue(x, y):
            return False
        before = Standardise()
        before.adapt(self.train_y.nan_to_num())
        return before.suits(y.nan_to_num())

    def _take_data(self, x: Tensor, y: Tensor, generator: Generator) -> bool:
        given, self._given_weights = self._given_weights, None
        weights = torch.ones_like(x[:, 0]) if given is None else torch.as_tensor(given).to(x)
        if weights.shape != (len(x),) or not ((weights > 0) & (weights <= 1)).all():
            raise ValueError(f"weights must be {len(x)} numbers in (0, 1], one for each row.")
        self._untrained = super()._take_data(x, y, generator)
        self.keep(train_weights=weights.clone())
        return False

    def _sample(self, x: Tensor, n: int, generator: Generator) -> Tensor:
        rows = x.reshape(-1, x.shape[-1])
        normals = normal(n, len(rows), self._width, generator=generator, like=x)
        return self._push(rows, normals).reshape(n, *x.shape[:-1], -1)

    def _fixed_draws(self, x: Tensor) -> Tensor:
        rows = x.reshape(-1, x.shape[-1])
        half = normal(_FIXED_DRAWS // 2, 1, self._width, generator=seeded(0), like=x)
        half = half / half.square().mean(0).sqrt()
        draws = self._push(rows, torch.cat([half, -half]).expand(-1, len(rows), -1))
        return draws.transpose(0, 1).reshape(*x.shape[:-1], _FIXED_DRAWS, -1)

    @property
    def _width(self) -> int:
        """The number of standard normals behind one draw."""
        raise NotImplementedError

    def _push(self, u: Tensor, normals: Tensor) -> Tensor:
        """Predictive draws (s, n, k) at the inputs `u` (n, d), from `normals` (s, n, width)."""
        raise NotImplementedError


def discounted(weights: Tensor, dispersion: Tensor) -> Tensor:
    """`weights` (n,), raised towards 1 as far as the light rows fit the model as well as any.

    Those rows help where the mean is simple, and harm elsewhere. `dispersion` (n,) is each row's
    squared held-out error over the variance of its noise.
    """
    excess = (dispersion - 1)[weights < NEAR_WEIGHT].mean().nan_to_num().clamp(0, 1)
    return 1 / (1 + excess * (1 / weights - 1))


def best_rows(scores: Tensor, least: int = 5) -> Tensor:
    """A mask (n,) of the tenth of the rows with the highest `scores` (n,), and their ties."""
    count = min(len(scores), max(least, int(_BEST_SHARE * len(scores))))
    return scores >= scores.topk(count).values[-1]


def best_held_out(scores: Sequence[Tensor], weights: Tensor) -> int:
    """Which candidate predicts best, given each one's held-out log densities (n,).

    This one criterion chooses output scales, count families and structures. A candidate's loss is
    the sum under `weights` (n,) of its shortfalls from the best candidate. Each shortfall is capped
    far above the usual ones, so that no single row decides.
    """
    counted = weights >= weights.median()
    table = torch.stack(list(scores)).nan_to_num(-1e300, 1e300, -1e300)
    shortfalls = table.amax(0) - table
    cap = _CAP_FACTOR * shortfalls[:, counted].quantile(0.75, dim=1).max() + _LEAST_CAP
    return int((shortfalls.minimum(cap) @ weights).argmin())
