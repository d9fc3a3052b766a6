"""Normal errors, on the outputs' own scale or on the log scale:

    t(observed) ~ N(t(output), Σ),    Σ = C + diag(sd² + discrepancy²)

C is the sum of the covariance matrices that were given, if any. The discrepancy is the model's
own error, in the sense of Kennedy and O'Hagan (2001), doi:10.1111/1467-9868.00294.
"""

import copy
import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lfi_torch._utils.numerics import LOG_2PI, in_chunks, normal_log_prob
from lfi_torch.problem.arrays import as_array
from lfi_torch.problem.axes import axes_of
from lfi_torch.problem.labels import Labels, is_labelled
from lfi_torch.problem.noise.arguments import covariance_matrix, entries_of
from lfi_torch.problem.noise.base import TINY, Noise
from lfi_torch.problem.prior import Prior

_CHUNK_ENTRIES = 2**22  # of the covariance matrices in one batch, to bound the memory


class GaussianNoise(Noise):
    """What `Normal` and `LogNormal` share.

    Attributes:
        covariance: C (k, k), or None if the errors are independent.
    """

    covariance: Tensor | None = None
    _given_covariance: Any = None  # which may have labels

    def _add_discrepancy(self, discrepancy: Any) -> None:
        # Whether a square array is a covariance or one sd for each output is known only in `bind`.
        self._discrepancy = discrepancy
        if discrepancy is not None and np.ndim(discrepancy) != 2:
            self._entries["discrepancy"] = entries_of("discrepancy", discrepancy, zero_allowed=True)
            if is_labelled(discrepancy):
                self._labelled = {**self._labelled, "discrepancy": discrepancy}

    def in_order_of(self, labels: Labels) -> Self:
        """A copy whose labelled arguments, matrices included, are in the data's order."""
        ordered, discrepancy = super().in_order_of(labels), self._discrepancy
        if self.covariance is not None:
            order = _matrix_order("covariance", self._given_covariance, labels)
            ordered.covariance = self.covariance[order][:, order]
        if is_labelled(discrepancy) and np.shape(discrepancy) == (labels.size, labels.size):
            order = _matrix_order("discrepancy", discrepancy, labels)
            ordered._discrepancy = as_array(discrepancy, "discrepancy")[order][:, order]
        elif is_labelled(discrepancy) and np.ndim(discrepancy) == 2:
            ordered._discrepancy = labels.spread(discrepancy, "discrepancy")
        return ordered

    def bind(self, prior: Prior, shape: tuple[int, ...], observed: Tensor) -> Self:
        """A copy for outputs of this `shape`, with any matrices added into one covariance."""
        size, discrepancy = math.prod(shape), self._discrepancy
        if discrepancy is not None and len(observed) > 1:
            raise ValueError(
                "A model's discrepancy is the same in every draw, so it cannot go with iid=True. "
                "Have the simulator return all the draws' outputs, with a covariance between them."
            )
        if self.covariance is not None and len(self.covariance) != size:
            raise ValueError(
                f"covariance has {len(self.covariance)} rows, but an output has {size} values. "
                "Give a row and a column for each, in the order of the flattened output."
            )
        bound = copy.copy(self)
        bound._entries = dict(self._entries)
        if np.shape(discrepancy) == (size, size):
            matrix = covariance_matrix("discrepancy", discrepancy, definite=False)
            bound.covariance = matrix if self.covariance is None else matrix + self.covariance
        elif np.ndim(discrepancy) == 2:
            bound._entries["discrepancy"] = entries_of("discrepancy", discrepancy, True)
        return Noise.bind(bound, prior, shape, observed)

    def to_normal_scale(self, values: Tensor) -> Tensor:
        """t(values)."""
        return values

    def from_normal_scale(self, values: Tensor) -> Tensor:
        """The inverse of t."""
        return values

    def scale_slope(self, values: Tensor) -> Tensor:
        """t′(values)."""
        return torch.ones_like(values)

    def variances(self, theta: Tensor, outputs: Tensor | slice = slice(None)) -> Tensor:
        """sd² + discrepancy² of these `outputs`: (n, outputs), or with one row if it is fixed."""
        parts = [argument.of(outputs)(theta).square() for argument in self._arguments.values()]
        return sum(parts[1:], parts[0])

    def variance_groups(self) -> Tensor:
        """A label (k,) that is shared by outputs whose `variances` are equal at every theta."""
        parts = [p for a in self._arguments.values() for p in (a.values, a.columns.double())]
        return torch.stack(parts, 1).unique(dim=0, return_inverse=True)[1]

    def log_prob(self, observed: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """The normal log density (n,) of the errors, with the Jacobian of t."""
        total = self.scale_slope(observed).log().where(~observed.isnan(), 0).sum()
        for y in observed:
            seen = ~y.isnan()
            errors = self.to_normal_scale(y[seen]) - self.to_normal_scale(output[:, seen])
            if self.covariance is None:
                total = total + normal_log_prob(errors, 0.0, self.variances(theta, seen)).sum(1)
            else:
                total = total + self._with_roots(_joint_log_density, errors, theta, seen)
        return total

    def score(self, observed: Tensor, output: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Of the errors' marginal distributions, if they are correlated."""
        weights, slope = 1 / self._marginal_variances(theta), self.scale_slope(output)
        counts = (~observed.isnan()).sum(0)
        errors = self.to_normal_scale(observed).nansum(0) - counts * self.to_normal_scale(output)
        return weights * errors * slope, counts * weights * slope.square()

    def sample(self, levels: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """Draws (n, k), from the normal quantiles of `levels`."""
        errors = torch.special.ndtri(levels)
        if self.covariance is None:
            errors = errors * self.variances(theta).sqrt()
        else:
            errors = self._with_roots(lambda root, z: (root @ z).mT, errors, theta, slice(None))
        return self.from_normal_scale(self.to_normal_scale(output) + errors.view_as(output))

    def residuals(self, observed: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """Correlated errors are each taken given the outputs before them."""
        errors = self.to_normal_scale(observed) - self.to_normal_scale(output)
        if self.covariance is None:
            return errors / self.variances(theta).sqrt()
        for row in errors:
            seen = ~row.isnan()
            row[seen] = self._with_roots(_whitened, row[None, seen], theta, seen).flatten()
        return errors

    def _marginal_variances(self, theta: Tensor) -> Tensor:
        return self.variances(theta) + (0 if self.covariance is None else self.covariance.diag())

    def _with_roots(self, f: Any, rows: Tensor, theta: Tensor, outputs: Tensor | slice) -> Tensor:
        """f(Cholesky factors of Σ, `rows` as columns), with one factor if Σ is fixed."""
        assert self.covariance is not None
        covariance = self.covariance[outputs][:, outputs]

        def apply(index: Tensor) -> Tensor:
            total = covariance + self.variances(theta[index], outputs).diag_embed()
            columns = rows[index, :, None] if len(total) > 1 else rows[index].T[None]
            return f(torch.linalg.cholesky(total), columns).flatten(0, 1)

        size = _CHUNK_ENTRIES // covariance.numel() + 1 if self.parameters else len(rows)
        return in_chunks(apply, torch.arange(len(rows)), size)


class Normal(GaussianNoise):
    """Additive normal errors.

    Args:
        sd: their standard deviation.
        covariance: (k, k) over the flattened output, in place of `sd`.
        discrepancy: the sd of the model's own error, or its covariance (k, k).

    Examples:
        >>> prior = {"level": stats.norm(), "sigma": stats.lognorm(1)}
        >>> noise = lfi.noise.Normal("sigma", discrepancy=0.1)
        >>> problem = lfi.Problem(prior, lambda t, rng: [t[0], t[0]], [0.4, 0.7], noise=noise)
    """

    def __init__(self, sd: Any = None, *, covariance: Any = None, discrepancy: Any = None) -> None:
        if (sd is None) == (covariance is None):
            raise TypeError("Normal takes either sd or covariance=, as in lfi.noise.Normal(0.15).")
        if covariance is not None:
            self.covariance = covariance_matrix("covariance", covariance, definite=True)
            self._given_covariance = covariance
            self._entries = {"sd": entries_of("sd", 0.0, zero_allowed=True)}
        else:
            self._take(sd=sd)
        self._add_discrepancy(discrepancy)

    def __repr__(self) -> str:
        return super().__repr__().replace("sd=0.0", "covariance=[...]")


class LogNormal(GaussianNoise):
    """Multiplicative errors, whose median is the output.

    Args:
        sigma: the sd of the errors' logarithm. 0.1 is about ±10%.
        discrepancy: the sd of the model's own error on the log scale, or its covariance (k, k).

    Examples:
        >>> prior, noise = {"level": stats.lognorm(1)}, lfi.noise.LogNormal(0.1)
        >>> problem = lfi.Problem(prior, lambda t, rng: [t[0], 2 * t[0]], [0.9, 2.1], noise=noise)
    """

    support = 0.0, math.inf

    def __init__(self, sigma: Any, *, discrepancy: Any = None) -> None:
        self._take(sigma=sigma)
        self._add_discrepancy(discrepancy)

    def to_normal_scale(self, values: Tensor) -> Tensor:
        """The logarithm."""
        return values.clamp_min(TINY).log()

    def from_normal_scale(self, values: Tensor) -> Tensor:
        """The exponential."""
        return values.exp()

    def scale_slope(self, values: Tensor) -> Tensor:
        """The logarithm's derivative."""
        return 1 / values.clamp_min(TINY**0.5)

    def _check_observed(self, observed: Tensor) -> None:
        fix = "Mask that entry, or use lfi.noise.Normal or a model of counts."
        self._refuse(observed, observed <= 0, "positive data", fix)


def _matrix_order(name: str, matrix: Any, labels: Labels) -> list[int] | slice:
    """The order in which to take the rows and columns of a `matrix`, if it names its columns."""
    columns = (axes_of(matrix) or [None])[-1]
    return (labels.column_order(columns, name) if columns else None) or slice(None)


def _whitened(root: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root, columns, upper=False).mT


def _joint_log_density(root: Tensor, columns: Tensor) -> Tensor:
    log_determinant = root.diagonal(0, 1, 2).log().sum(1, keepdim=True)
    return -0.5 * (_whitened(root, columns).square() + LOG_2PI).sum(2) - log_determinant
