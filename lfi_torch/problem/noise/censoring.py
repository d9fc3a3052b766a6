"""Limits of detection. A value at or beyond one has the probability of the whole tail there."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from lfi_torch.problem.noise.arguments import ANY, FIXED
from lfi_torch.problem.noise.base import Noise

LIMITS = {"below": ANY, "above": ANY}
# A limit of 0.1 must catch a value that was stored as 0.1 in single precision.
_ROUNDING = 1e-7


class CensoredNoise(Noise):
    """Continuous errors, whose arguments may include `below` and `above`."""

    def as_recorded(self, observed: Tensor) -> Tensor:
        """`observed` (m, k), with censored values moved to their limits, where those are fixed."""
        low, high = self._fixed("below", -math.inf), self._fixed("above", math.inf)
        return low.where(_reaches(observed, low), high.where(_reaches(-observed, -high), observed))

    def censored(self, observed: Tensor, theta: Tensor) -> Tensor:
        """Which of the values (m, k) are at or beyond a limit, at one `theta` (1, d)."""
        if not any(map(self.has, LIMITS)):
            return super().censored(observed, theta)
        low, high = self._limits(theta)
        return _reaches(observed, low) | _reaches(-observed, -high)

    def marginal(self) -> Self:
        """A copy with no limits."""
        return self._without(*LIMITS)

    def is_discrete(self, output: Tensor, theta: Tensor) -> bool:
        """It is not, even if every draw would be at a limit."""
        return False

    def _take_given(self, required: dict[str, Any], optional: dict[str, Any]) -> None:
        self._take(**required, **{name: v for name, v in optional.items() if v is not None})

    def _at_limits(self, y: Tensor, theta: Tensor) -> tuple[Tensor, Tensor | None]:
        """One draw `y` (k,), with censored values at their limits and 1 at the gaps; and its sides.

        A side is 1 at a lower limit, -1 at an upper one, and otherwise 0. Both results have one
        row, or n if a limit is a parameter. The sides are None if nothing is censored.
        """
        values = y.nan_to_num(1.0)[None]
        if not any(map(self.has, LIMITS)):
            return values, None
        low, high = self._limits(theta)
        under, over = _reaches(y, low), _reaches(-y, -high)
        if not (under.any() or over.any()):
            return values, None
        return low.where(under, high.where(over, values)), under.to(y) - (over & ~under).to(y)

    def _within_limits(self, draws: Tensor, theta: Tensor) -> Tensor:
        return draws.clamp(*self._limits(theta))

    def _limits(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        none = theta.new_full((1, 1), math.inf)
        return (
            self.argument("below", theta) if self.has("below") else -none,
            self.argument("above", theta) if self.has("above") else none,
        )

    def _fixed(self, name: str, otherwise: float) -> Tensor:
        """A limit (k,) where it is a number."""
        if not self.has(name):
            return torch.tensor([otherwise], dtype=torch.float64)
        limit = self._arguments[name]
        return limit.values.where(limit.columns == FIXED, otherwise)

    def _highest_reading(self, observed: Tensor) -> Tensor:
        """The most (m, k) that each value can stand for, given a lower limit."""
        if not self.has("below"):
            return observed
        return observed.maximum(self._fixed("below", math.inf))

    def _check_observed(self, observed: Tensor) -> None:
        low, high = self._fixed("below", -math.inf), self._fixed("above", math.inf)
        if (low >= high).any():
            raise ValueError(
                f"{type(self).__name__}'s below must be less than its above: they are the lower "
                "and the upper limit of what can be measured."
            )


def _reaches(y: Tensor, lower_limit: Tensor) -> Tensor:
    limit = lower_limit.detach()
    single = limit.float().to(y)
    return (y <= limit) | ((y == single) & ((single - limit).abs() <= _ROUNDING * limit.abs()))
