"""Counts."""

import math
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.noise.base import IndependentNoise

_PSEUDO_COUNT = 0.25  # at a mean of zero a count has no variance, and so no scale


class _Counts(IndependentNoise):
    support = 0.0, math.inf

    def typical_output(self, observed: Tensor, fitted: Tensor) -> Tensor:
        counts = observed.nanmean(0)
        return counts.where(~counts.isnan(), fitted) + _PSEUDO_COUNT

    def _check_observed(self, observed: Tensor) -> None:
        self._refuse(
            observed,
            (observed < 0) | (observed != observed.round()),
            "counts, which are integers from zero up",
            "Give the counts themselves, not rates or shares; or use lfi.noise.Normal.",
        )


class Poisson(_Counts):
    """Counts whose mean is the output.

    Examples:
        >>> prior, noise = {"rate": stats.gamma(2)}, lfi.noise.Poisson()
        >>> problem = lfi.Problem(prior, lambda t, rng: [t[0], 2 * t[0]], [1, 5], noise=noise)
    """

    def __init__(self) -> None:
        self._take()

    def _log_density(self, y: Tensor, output: Tensor, *arguments: Tensor) -> Tensor:
        return y * output.log() - output - (y + 1).lgamma()

    def _error_and_weight(
        self, y: Tensor, output: Tensor, *arguments: Tensor
    ) -> tuple[Tensor, Tensor]:
        return y - output, 1 / output

    def _distribution(self, output: Array, *arguments: Array) -> Any:
        return stats.poisson(output)


class NegativeBinomial(_Counts):
    """Overdispersed counts, whose mean m is the output and whose variance is m + m² / size.

    Args:
        size: the dispersion parameter. As it grows, the counts become Poisson.
    """

    def __init__(self, size: Any) -> None:
        self._take(size=size)

    def _log_density(self, y: Tensor, output: Tensor, *arguments: Tensor) -> Tensor:
        [size] = arguments
        ways = (y + size).lgamma() - size.lgamma() - (y + 1).lgamma()
        return ways + y * (output / size).log() - (y + size) * (output / size).log1p()

    def _error_and_weight(
        self, y: Tensor, output: Tensor, *arguments: Tensor
    ) -> tuple[Tensor, Tensor]:
        return y - output, 1 / (output + output.square() / arguments[0])

    def _distribution(self, output: Array, *arguments: Array) -> Any:
        [size] = arguments
        return stats.nbinom(size, size / (size + output))


class Binomial(_Counts):
    """Counts of successes, where the output is the probability of a success.

    Args:
        trials: the number of trials behind each count.
    """

    support = 0.0, 1.0

    def __init__(self, trials: Any) -> None:
        self._take(trials=trials)

    def typical_output(self, observed: Tensor, fitted: Tensor) -> Tensor:
        """A probability (k,) at which the noise is as large as near the posterior."""
        trials = self._arguments["trials"].values.maximum(observed.nan_to_num().amax(0))
        return super().typical_output(observed, trials * fitted) / (trials + 2 * _PSEUDO_COUNT)

    def centre(self, output: Tensor, theta: Tensor) -> Tensor:
        """The expected counts (n, k)."""
        return output * self._arguments["trials"](theta)

    def _check_observed(self, observed: Tensor) -> None:
        super()._check_observed(observed)
        trials = self._arguments["trials"]
        if not torch.equal(trials.values, trials.values.round()):
            raise ValueError("Binomial's trials must be integers.")
        self._refuse(
            observed,
            (observed > trials.values) & (trials.values > 0),
            "counts of at most `trials`",
            "Check the number of trials.",
        )

    def _log_density(self, y: Tensor, output: Tensor, *arguments: Tensor) -> Tensor:
        [trials] = arguments
        ways = (trials + 1).lgamma() - (y + 1).lgamma() - (trials - y + 1).lgamma()
        log_density = ways + y * output.log() + (trials - y) * (-output).log1p()
        return log_density.where(y <= trials, -math.inf)

    def _error_and_weight(
        self, y: Tensor, output: Tensor, *arguments: Tensor
    ) -> tuple[Tensor, Tensor]:
        [trials] = arguments
        return y / trials - output, trials / (output * (1 - output))

    def _distribution(self, output: Array, *arguments: Array) -> Any:
        return stats.binom(arguments[0].round(), output)
