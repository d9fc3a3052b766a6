"""Heavy-tailed errors: (observed − output) / scale has Student's t distribution."""

from typing import Any

import torch
from scipy import stats
from torch import Tensor

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.noise.base import IndependentNoise
from lfi_torch.problem.noise.censoring import LIMITS, CensoredNoise
from lfi_torch.problem.noise.tails import log_student_cdf, log_student_density, tail_residuals

_LEAST_WEIGHT = 1e-100  # far beyond its limit, a censored value's curvature underflows


class StudentT(CensoredNoise, IndependentNoise):
    """Additive errors with heavy tails, for data that have outliers.

    Args:
        scale: the errors' scale, which is about their sd when `df` is large.
        df: the degrees of freedom. 4 is a common choice, and 1 gives Cauchy errors.
        below: a limit of detection. A value at or below it says only that it was there.
        above: an upper limit, likewise.
    """

    _ranges = LIMITS

    def __init__(self, scale: Any, df: Any, *, below: Any = None, above: Any = None) -> None:
        self._take_given({"scale": scale, "df": df}, {"below": below, "above": above})

    def pointwise(self, observed: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """The log densities (n, k), or the log probabilities of the tails beyond the limits."""
        total = torch.zeros_like(output)
        for y in observed:
            terms = super().pointwise(y[None], output, theta)
            if (tails := self._tails(y, output, theta)) is not None:
                censored, _, x, _, df = tails
                terms = terms.masked_scatter(censored, log_student_cdf(x, df))
            total = total + terms
        return total

    def score(self, observed: Tensor, output: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and the curvature (n, k), summed over the observed draws."""
        gradient = curvature = torch.zeros_like(output)
        for y in observed:
            slope, weight = super().score(y[None], output, theta)
            if (tails := self._tails(y, output, theta)) is not None:
                censored, sides, x, scale, df = tails
                hazard = (log_student_density(x, df) - log_student_cdf(x, df)).exp()
                # The true curvature turns negative in the tail; this is its positive part.
                own = hazard * (hazard + (df + 1) * x.clamp_min(0) / (df + x.square()))
                own = own.minimum((df + 1) / (df + x.square())).clamp_min(_LEAST_WEIGHT)
                slope = slope.masked_scatter(censored, -sides * hazard / scale)
                weight = weight.masked_scatter(censored, own / scale.square())
            gradient, curvature = gradient + slope, curvature + weight
        return gradient, curvature

    def sample(self, levels: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """Draws (n, k), by the inverse distribution function at `levels`."""
        return self._within_limits(super().sample(levels, output, theta), theta)

    def residuals(
        self, observed: Tensor, output: Tensor, theta: Tensor, levels: Tensor | None = None
    ) -> Tensor:
        """Quantile residuals (m, k)."""
        found = super().residuals(observed, output, theta)
        for draw, y in enumerate(observed):
            if (tails := self._tails(y, output, theta)) is not None:
                [censored], sides, x, _, df = tails
                level = 0.5 if levels is None else levels[draw, censored]
                found[draw, censored] = tail_residuals(log_student_cdf(x, df), sides, level)
        return found

    def _tails(self, y: Tensor, output: Tensor, theta: Tensor) -> tuple[Tensor, ...] | None:
        """A mask (n, k) of the censored entries, and their sides, limits in t, scales and df."""
        values, sides = self._at_limits(y, theta)
        if sides is None:
            return None
        censored = (sides != 0).expand_as(output)
        sides, errors, scale, df = (
            part.expand_as(output)[censored]
            for part in (
                sides,
                values - output,
                self.argument("scale", theta),
                self.argument("df", theta),
            )
        )
        return censored, sides, sides * errors / scale, scale, df

    def _log_density(self, y: Tensor, output: Tensor, *arguments: Tensor) -> Tensor:
        scale, df = arguments[:2]
        return log_student_density((y - output) / scale, df) - scale.log()

    def _error_and_weight(
        self, y: Tensor, output: Tensor, *arguments: Tensor
    ) -> tuple[Tensor, Tensor]:
        (scale, df), error = arguments[:2], y - output
        return error, (df + 1) / (df * scale**2 + error.square())

    def _distribution(self, output: Array, *arguments: Array) -> Any:
        scale, df = arguments[:2]
        return stats.t(df, output, scale)
