"""What every noise model provides.

Outputs are flat here: `output` is (n, k), `theta` is (n, d) in the user's units, and `observed`
is (m, k) for m independent draws, with NaN at the gaps.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from lfi_torch.problem import alignment
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.labels import Labels, is_labelled
from lfi_torch.problem.noise.arguments import POSITIVE, Argument, Range, bind_argument, entries_of
from lfi_torch.problem.noise.serial import Timeline
from lfi_torch.problem.prior import Prior

TINY = 1e-300  # a floor that keeps logarithms and normal quantiles finite


class Noise(ABC):
    """The distribution of the observed data, given the simulator's output and the parameters."""

    # The bounds of the simulator's output: numbers, or arrays (k,) if they differ between entries.
    support: tuple[Any, Any] = -math.inf, math.inf
    keys: tuple[Hashable, ...] = ()  # of the dict that the user gave, if it was one
    _ranges: Mapping[str, Range] = MappingProxyType({})  # of arguments that need not be positive
    _entries: Mapping[str, Array] = MappingProxyType({})  # each argument as the user gave it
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
            name: bind_argument(
                f"{type(self).__name__}'s {name}", entries, prior, shape, gaps, self._range(name)
            )
            for name, entries in self._entries.items()
        }
        bound._check_observed(observed)
        return bound

    def in_order_of(self, labels: Labels) -> Self:
        """A copy whose labelled arguments, such as a Series of sds, are in the data's order."""
        ordered = copy.copy(self)
        spread = {
            name: alignment.spread(labels, given, name) for name, given in self._labelled.items()
        }
        ordered._entries, ordered._labelled = {**self._entries, **spread}, {}
        return ordered

    def along(self, timeline: Timeline) -> Self:
        """A copy that knows the series and the time of each entry, if it has a use for them."""
        return self

    def shifted(self, offset: int) -> Self:
        """A bound copy for a theta in which the parameters start at the column `offset`."""
        moved = copy.copy(self)
        moved._arguments = {name: a.shifted(offset) for name, a in self._arguments.items()}
        return moved

    def followed_by(self, others: Sequence[Self]) -> Self:
        """One bound model for its entries and then those of `others`, with the same arguments."""
        joined, parts = copy.copy(self), [self._arguments, *(o._arguments for o in others)]
        joined._arguments = {
            name: Argument(
                torch.cat([part[name].values for part in parts]),
                torch.cat([part[name].columns for part in parts]),
            )
            for name in self._arguments
        }
        return joined

    def on_outputs(self, prior: Prior, labels: Labels, places: Any) -> "Noise":
        """The bound model for a whole output with these `labels`, from which to draw.

        Args:
            places: (k,), the output's entry for each observed one, which gets its arguments. Every
                other entry gets the median of its series, or failing that, of all.
        """
        places, timeline = torch.as_tensor(places).long(), Timeline.of(labels)
        whole = copy.copy(self).along(timeline)
        whole._arguments = {
            name: argument.of(_sources(argument.values, places, timeline.series))
            for name, argument in self._arguments.items()
        }
        return whole

    def marginal(self) -> Self:
        """A bound copy with no limits and no correlation in time, which shows the errors' size."""
        return self

    def positional_sizes(self) -> set[int]:
        """The numbers of entries in those of its arguments that came with no labels."""
        entries = getattr(self, "_entries", {})
        return {given.size for name, given in entries.items() if name not in self._labelled}

    def has(self, name: str) -> bool:
        """Whether it was given the argument of this `name`."""
        return name in self._entries

    def bound_argument(self, name: str) -> Argument:
        """An argument, with its number or its parameter for each entry."""
        return self._arguments[name]

    def argument(self, name: str, theta: Tensor) -> Tensor:
        """An argument's values at `theta` (n, d), which broadcast against the outputs (n, k)."""
        return self._arguments[name].compact(theta)

    def _without(self, *names: str) -> Self:
        if not any(map(self.has, names)):
            return self
        fewer = copy.copy(self)
        fewer._entries = {name: v for name, v in self._entries.items() if name not in names}
        fewer._arguments = {name: v for name, v in self._arguments.items() if name not in names}
        return fewer

    def _range(self, name: str) -> Range:
        return self._ranges.get(name, POSITIVE)

    def _take(self, **arguments: Any) -> None:
        """Check the user's arguments, and keep them."""
        self._entries = {
            name: entries_of(name, value, self._range(name)) for name, value in arguments.items()
        }
        self._labelled = {name: value for name, value in arguments.items() if is_labelled(value)}

    @property
    def parameters(self) -> list[int]:
        """The columns of theta that the noise depends on."""
        return sorted({i for argument in self._arguments.values() for i in argument.parameters})

    def log_prob(self, observed: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """The log-likelihood (n,) of the entries that were observed."""
        return self.pointwise(observed, output, theta).sum(1)

    @abstractmethod
    def pointwise(self, observed: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """Terms (n, k) that sum to `log_prob`, and are zero at the gaps.

        With correlated errors they are conditional terms, or one entry holds a joint density.
        """

    @abstractmethod
    def score(self, observed: Tensor, output: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihood's gradient in the output, and its curvature's size, each (n, k).

        The curvature is the weight of iteratively reweighted least squares, and is zero at a gap.
        """

    @abstractmethod
    def sample(self, levels: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """Draws (n, k), made from independent uniform `levels` (n, k)."""

    @abstractmethod
    def residuals(
        self, observed: Tensor, output: Tensor, theta: Tensor, levels: Tensor | None = None
    ) -> Tensor:
        """Quantile residuals (m, k) at one `output` (1, k): standard normal if the model holds.

        A count or a censored value stands for a range of quantiles. Its middle is taken, or else
        the point that uniform `levels` (m, k) give (Dunn and Smyth 1996, doi:10.2307/1390802).
        """

    def typical_output(self, observed: Tensor, fitted: Tensor) -> Tensor:
        """An output (k,) at which the noise is as large as near the posterior.

        `fitted` (k,) is the output of the best simulation so far.
        """
        return fitted

    def as_recorded(self, observed: Tensor) -> Tensor:
        """`observed` (m, k) as `sample` would write it: a censored value is at its limit."""
        return observed

    def censored(self, observed: Tensor, theta: Tensor) -> Tensor:
        """Which of the values (m, k) are at or beyond a limit, at one `theta` (1, d)."""
        return torch.zeros_like(observed, dtype=torch.bool)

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

    def pointwise(self, observed: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """The entries' log densities (n, k), summed over the observed draws."""
        arguments = self._values(output, theta)
        terms = (
            self._log_density(y.nan_to_num(), *arguments).where(~y.isnan(), 0) for y in observed
        )
        return sum(terms, torch.zeros_like(output))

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

    def residuals(
        self, observed: Tensor, output: Tensor, theta: Tensor, levels: Tensor | None = None
    ) -> Tensor:
        """Quantile residuals (m, k); for counts, at the mid-p value unless there are `levels`."""
        return quantile_residuals(self._frozen(output, theta), observed, levels)

    def _values(self, output: Tensor, theta: Tensor) -> list[Tensor]:
        low, high = self.support
        # The margins keep logarithms and weights finite where an output lies on a bound.
        inside = output.clamp(low + 1e-100, high - 1e-15)
        return [inside, *(argument(theta) for argument in self._arguments.values())]

    def _frozen(self, output: Tensor, theta: Tensor) -> Any:
        return self._distribution(*(part.numpy() for part in self._values(output, theta)))


def in_one_entry(log_density: Tensor, observed: Tensor) -> Tensor:
    """Terms (n, k) that hold a joint `log_density` (n,) at the first entry that was observed."""
    seen = ~observed.isnan().all(0)
    return log_density[:, None].where(seen & (seen.cumsum(0) == 1), 0)


def _sources(values: Tensor, places: Tensor, series: Tensor) -> Tensor:
    """For each entry of the outputs in these `series`, the observed entry that stands for it."""
    ranked = values.argsort(stable=True)
    grouped = ranked[series[places[ranked]].argsort(stable=True)]
    counts = series[places].bincount(minlength=int(series.max()) + 1)
    middles = (counts.cumsum(0) - counts + (counts - 1) // 2).clamp(0, len(places) - 1)
    sources = grouped[middles].where(counts > 0, ranked[(len(ranked) - 1) // 2])[series]
    return sources.scatter_reduce(0, places, torch.arange(len(places)), "amin", include_self=False)


def quantile_residuals(law: Any, observed: Tensor, levels: Tensor | None = None) -> Tensor:
    """The normal quantile at the level of `observed` in a frozen scipy distribution."""
    y = observed.numpy()
    share = 0.5 if levels is None else levels.numpy()  # of a count's own probability
    mass = law.pmf(y) if hasattr(law.dist, "pmf") else 0.0
    below, above = law.cdf(y) - (1 - share) * mass, law.sf(y) + (1 - share) * mass
    size = -special.ndtri(np.minimum(below, above).clip(TINY))
    return torch.from_numpy(np.where(below < above, -size, size))
