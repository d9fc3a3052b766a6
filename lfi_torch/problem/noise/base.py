"""What every noise model provides.

Outputs are flat here: `output` is (n, k), `theta` is (n, d) in the user's units, and `observed`
is (m, k) for m independent draws, with NaN at the gaps.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.labels import Labels, is_labelled
from lfi_torch.problem.noise.arguments import Argument, bind_argument, entries_of
from lfi_torch.problem.prior import Prior

TINY = 1e-300  # a floor that keeps logarithms and normal quantiles finite


class Noise(ABC):
    """The distribution of the observed data, given the simulator's output and the parameters."""

    support: ClassVar[tuple[float, float]] = -math.inf, math.inf  # of the simulator's output
    _entries: dict[str, Array]  # each argument as the user gave it
    _labelled: Mapping[str, Any] = MappingProxyType({})  # those that came with labels
    _arguments: dict[str, Argument]

    def bind(self, prior: Prior, shape: tuple[int, ...], observed: Tensor) -> Self:
        """A copy for outputs of this `shape`. Refuses arguments or data that do not fit."""
        for name in (name for name, given in self._labelled.items() if isinstance(given, Mapping)):
            raise TypeError(
                f"{name} is a dict, but observed has no labels to match it to. Give a list in the "
                "data's order."
            )
        bound, gaps = copy.copy(self), observed.isnan().all(0)
        bound._arguments = {
            name: bind_argument(f"{type(self).__name__}'s {name}", entries, prior, shape, gaps)
            for name, entries in self._entries.items()
        }
        bound._check_observed(observed)
        return bound

    def in_order_of(self, labels: Labels) -> Self:
        """A copy whose labelled arguments, such as a Series of sds, are in the data's order."""
        ordered = copy.copy(self)
        spread = {name: labels.spread(given, name) for name, given in self._labelled.items()}
        ordered._entries, ordered._labelled = getattr(self, "_entries", {}) | spread, {}
        return ordered

    def _take(self, **arguments: Any) -> None:
        """Check the user's arguments, and keep them."""
        self._entries = {name: entries_of(name, value) for name, value in arguments.items()}
        self._labelled = {name: value for name, value in arguments.items() if is_labelled(value)}

    @property
    def parameters(self) -> list[int]:
        """The columns of theta that the noise depends on."""
        return sorted({i for argument in self._arguments.values() for i in argument.parameters})

    @abstractmethod
    def log_prob(self, observed: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """The log-likelihood (n,) of the entries that were observed."""

    @abstractmethod
    def score(self, observed: Tensor, output: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihood's gradient in the output, and its curvature's size, each (n, k).

        The curvature is the weight of iteratively reweighted least squares, and is zero at a gap.
        """

    @abstractmethod
    def sample(self, levels: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """Draws (n, k), made from independent uniform `levels` (n, k)."""

    @abstractmethod
    def residuals(self, observed: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """Quantile residuals (m, k) at one `output` (1, k): standard normal if the model holds."""

    def typical_output(self, observed: Tensor, fitted: Tensor) -> Tensor:
        """An output (k,) at which the noise is as large as near the posterior.

        `fitted` (k,) is the output of the best simulation so far.
        """
        return fitted

    def is_discrete(self, output: Tensor, theta: Tensor) -> bool:
        """Whether its draws at one `output` (1, k) are integers."""
        draws = self.sample(torch.full_like(output, 0.3), output, theta)
        return torch.equal(draws, draws.round())

    def centre(self, output: Tensor, theta: Tensor) -> Tensor:
        """`output` (n, k) in the data's units."""
        return output

    def _check_observed(self, observed: Tensor) -> None:  # noqa: B027
        """Refuse data that have no probability under this noise."""

    def _refuse(self, observed: Tensor, faulty: Tensor, needs: str, fix: str) -> None:
        if (faulty := faulty & ~observed.isnan()).any():
            draw, place = faulty.nonzero()[0].tolist()
            raise ValueError(
                f"{type(self).__name__} noise needs {needs}, but entry {place} of observed is "
                f"{float(observed[draw, place]):g}. {fix}"
            )

    def __repr__(self) -> str:
        shown = (
            f"{name}={entries.item()!r}" if entries.size == 1 else f"{name}=[...]"
            for name, entries in self._entries.items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"


class IndependentNoise(Noise):
    """Errors that are independent between outputs: the base of a noise model of your own.

    Its constructor passes its arguments to `_take`. The hooks get them in that order, as tensors
    that broadcast against the outputs (n, k).
    """

    @abstractmethod
    def _log_density(self, y: Tensor, output: Tensor, *arguments: Tensor) -> Tensor: ...

    @abstractmethod
    def _error_and_weight(
        self, y: Tensor, output: Tensor, *arguments: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Two factors whose product is the derivative of the log density in the output."""

    @abstractmethod
    def _distribution(self, output: Array, *arguments: Array) -> Any:
        """The frozen scipy distribution, for its quantiles."""

    def log_prob(self, observed: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """The sum (n,) of the observed entries' log densities."""
        arguments = self._values(output, theta)
        terms = (
            self._log_density(y.nan_to_num(), *arguments).where(~y.isnan(), 0) for y in observed
        )
        return sum(terms, torch.zeros_like(output)).sum(1)

    def score(self, observed: Tensor, output: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and the curvature (n, k), summed over the observed draws."""
        arguments = self._values(output, theta)
        gradient = curvature = torch.zeros_like(output)
        for y in observed:
            error, weight = self._error_and_weight(y.nan_to_num(), *arguments)
            weight = weight * ~y.isnan()
            gradient, curvature = gradient + weight * error, curvature + weight
        return gradient, curvature

    def sample(self, levels: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """Draws (n, k), by the inverse distribution function at `levels`."""
        return torch.from_numpy(self._frozen(output, theta).ppf(levels.numpy()))

    def residuals(self, observed: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """Quantile residuals (m, k); for counts, at the mid-p value."""
        return quantile_residuals(self._frozen(output, theta), observed)

    def _values(self, output: Tensor, theta: Tensor) -> list[Tensor]:
        low, high = self.support
        # The margins keep logarithms and weights finite where an output lies on a bound.
        inside = output.clamp(low + 1e-100, high - 1e-15)
        return [inside, *(argument(theta) for argument in self._arguments.values())]

    def _frozen(self, output: Tensor, theta: Tensor) -> Any:
        return self._distribution(*(part.numpy() for part in self._values(output, theta)))


def quantile_residuals(law: Any, observed: Tensor) -> Tensor:
    """The normal quantile at the level of `observed` in a frozen scipy distribution."""
    y = observed.numpy()
    half = law.pmf(y) / 2 if hasattr(law.dist, "pmf") else 0.0  # a count's mid-p value
    below, above = law.cdf(y) - half, law.sf(y) + half
    size = -special.ndtri(np.minimum(below, above).clip(TINY))
    return torch.from_numpy(np.where(below < above, -size, size))
