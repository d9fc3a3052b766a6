"""Normal errors, on the outputs' own scale or after a transform t:

    t(observed) ~ N(t(output), C + S R S),    S = diag(s)
    s² = sd² + discrepancy² + (relative × output)²

R is the identity, or the correlation in time of `serial`. C is the sum of the covariance matrices
that were given, if any. The discrepancy is the model's own error, in the sense of Kennedy and
O'Hagan (2001), doi:10.1111/1467-9868.00294.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lfi_torch._utils.box_cox import box_cox, box_cox_log_slope, inverse_box_cox
from lfi_torch._utils.numerics import LOG_2PI, in_chunks
from lfi_torch.problem.alignment import matrix_order, spread
from lfi_torch.problem.arrays import as_array
from lfi_torch.problem.labels import Labels, is_labelled
from lfi_torch.problem.noise import serial
from lfi_torch.problem.noise.arguments import (
    CORRELATION,
    FINITE,
    FIXED,
    NOT_NEGATIVE,
    Argument,
    covariance_matrix,
    entries_of,
)
from lfi_torch.problem.noise.base import TINY, Noise, in_one_entry
from lfi_torch.problem.noise.censoring import LIMITS, CensoredNoise
from lfi_torch.problem.noise.joined import Joined, Part
from lfi_torch.problem.noise.serial import Timeline
from lfi_torch.problem.noise.tails import log_normal_cdf, tail_residuals, truncation
from lfi_torch.problem.prior import Prior

_SIZES = "sd", "sigma", "discrepancy"  # the arguments whose squares add up to the variance
_NOT_POSITIVE = (
    "If it was below a limit of detection, state that with below=. Otherwise mask that entry, or "
    "use lfi.noise.Normal or a model of counts."
)
_LEAST_VARIANCE = 1e-100  # a purely relative error has none where the output is zero
_CHUNK_ENTRIES = 2**22  # of the covariance matrices in one batch, to bound the memory


class GaussianNoise(CensoredNoise):
    """What `Normal`, `LogNormal` and `BoxCox` share.

    Attributes:
        covariance: C (k, k), or None.
        timeline: the series and times of the entries, if the errors are correlated in time.
    """

    covariance: Tensor | None = None
    timeline: Timeline | None = None
    _given_covariance: Any = None  # which may have labels
    _ranges = LIMITS | {"correlation": CORRELATION, "power": FINITE, "discrepancy": NOT_NEGATIVE}

    def _add_discrepancy(self, discrepancy: Any) -> None:
        # Whether a square array is a covariance or one sd for each output is known only in `bind`.
        self._discrepancy = discrepancy
        if discrepancy is not None and np.ndim(discrepancy) != 2:
            entries = entries_of("discrepancy", discrepancy, NOT_NEGATIVE)
            self._entries = {**self._entries, "discrepancy": entries}
            if is_labelled(discrepancy):
                self._labelled = {**self._labelled, "discrepancy": discrepancy}

    def in_order_of(self, labels: Labels) -> Self:
        """A copy whose labelled arguments, matrices included, are in the data's order."""
        ordered, discrepancy = super().in_order_of(labels), self._discrepancy
        if self.covariance is not None:
            order = matrix_order(labels, self._given_covariance, "covariance")
            ordered.covariance = self.covariance[order][:, order]
        if is_labelled(discrepancy) and np.shape(discrepancy) == (labels.size, labels.size):
            order = matrix_order(labels, discrepancy, "discrepancy")
            ordered._discrepancy = as_array(discrepancy, "discrepancy")[order][:, order]
        elif is_labelled(discrepancy) and np.ndim(discrepancy) == 2:
            ordered._discrepancy = spread(labels, discrepancy, "discrepancy")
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
        if np.shape(discrepancy) == (size, size):
            matrix = covariance_matrix("discrepancy", discrepancy, definite=False)
            bound.covariance = matrix if self.covariance is None else matrix + self.covariance
        elif np.ndim(discrepancy) == 2:
            entries = entries_of("discrepancy", discrepancy, NOT_NEGATIVE)
            bound._entries = {**self._entries, "discrepancy": entries}
        if bound.covariance is not None and (
            options := [name for name in ("relative", "correlation", *LIMITS) if self.has(name)]
        ):
            raise ValueError(
                f"{options[0]}= cannot go with a covariance matrix. Give standard deviations in "
                "place of the matrix, with correlation= if the errors carry over in time."
            )
        bound = Noise.bind(
            bound.along(self.timeline or Timeline.by_rows(shape)), prior, shape, observed
        )
        if bound.timeline is not None:
            given = bound._arguments["correlation"]
            correlation = bound.timeline.checked(given, ~observed.isnan(), prior)
            bound._arguments["correlation"] = correlation
        return bound

    def along(self, timeline: Timeline | None) -> Self:
        """A copy with this `timeline`, if the errors are correlated in time."""
        timed = copy.copy(self)
        timed.timeline = timeline if self.has("correlation") else None
        return timed

    def followed_by(self, others: Sequence[Self]) -> Self:
        """One bound model, in which each part's series stay apart."""
        joined = super().followed_by(others)
        timelines = [part.timeline for part in (self, *others) if part.timeline is not None]
        return joined.along(Timeline.joined(timelines)) if timelines else joined

    def on_outputs(self, prior: Prior, labels: Labels, places: Any) -> Noise:
        """Entries that a covariance matrix lacks are independent, with its median variance."""
        if self.covariance is None:
            return super().on_outputs(prior, labels, places)
        places, apart = torch.as_tensor(places).long(), copy.copy(self)
        sd = self.covariance.diagonal().sqrt()
        # The matrix stands in place of the sd or of the discrepancy, so that name is free.
        name = "sd" if self._given_covariance is not None else "discrepancy"
        apart.covariance = None
        apart._arguments = self._arguments | {name: Argument(sd, torch.full(sd.shape, FIXED))}
        parts = Part(torch.arange(labels.size), apart.on_outputs(prior, labels, places))
        return Joined([parts, Part(places, self)], labels.size)

    def to_normal_scale(self, values: Tensor, theta: Tensor) -> Tensor:
        """t(values), for all k entries."""
        return values

    def from_normal_scale(self, values: Tensor, theta: Tensor) -> Tensor:
        """The inverse of t."""
        return values

    def scale_slope(self, values: Tensor, theta: Tensor) -> Tensor:
        """t′(values)."""
        return values.new_ones(1, values.shape[-1])

    def variances(self, theta: Tensor, outputs: Tensor | slice = slice(None)) -> Tensor:
        """sd² + discrepancy² of these `outputs`: (n, outputs), or with one row if it is fixed."""
        parts = [argument.of(outputs)(theta).square() for argument in self._sizes]
        return sum(parts[1:], parts[0])

    def chain(self, seen: Tensor, theta: Tensor) -> serial.Chain:
        """The Markov chain of the errors that were `seen` (k,), if they are correlated in time."""
        assert self.timeline is not None
        return self.timeline.chain(seen, self.argument("correlation", theta))

    def marginal(self) -> Self:
        """A copy with no limits, and no correlation in time."""
        plain = super().marginal()
        return plain if self.timeline is None else plain._without("correlation").along(None)

    def variance_groups(self) -> Tensor:
        """A label (k,) that is shared by outputs whose `variances` are equal at every theta."""
        parts = [p for a in self._sizes for p in (a.values, a.columns.double())]
        return torch.stack(parts, 1).unique(dim=0, return_inverse=True)[1]

    def pointwise(self, observed: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """The normal log densities (n, k), with the Jacobian of t; or a limit's log probability."""
        centre, total = self.to_normal_scale(output, theta), torch.zeros_like(output)
        sd = self._sd(output, theta)
        for y in observed:
            values, sides = self._at_limits(y, theta)
            errors, seen = self.to_normal_scale(values, theta) - centre, ~y.isnan()
            log_slope = self.scale_slope(values, theta).log()
            if self.covariance is not None:
                if seen.any():
                    joint = self._with_roots(_joint_log_density, errors[:, seen], theta, seen)
                    total = total + in_one_entry(joint, y[None]) + log_slope.where(seen, 0)
                continue
            z = errors.where(seen, 0) / sd
            if self.timeline is not None:
                terms = self.chain(seen, theta).log_terms(z, sides)
            else:
                terms = -0.5 * (z.square() + LOG_2PI)
                terms = (
                    terms if sides is None else terms.where(sides == 0, log_normal_cdf(sides * z))
                )
            exact = seen if sides is None else seen & (sides == 0)
            total = total + terms.where(seen, 0) + (log_slope - sd.log()).where(exact, 0)
        return total

    def score(self, observed: Tensor, output: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient, and the diagonal of the information; under C, of its marginals'."""
        centre, sd = self.to_normal_scale(output, theta), self._sd(output, theta)
        slope = self.scale_slope(output, theta) / sd
        gradient = curvature = torch.zeros_like(output)
        for y in observed:
            values, sides = self._at_limits(y, theta)
            errors, seen = self.to_normal_scale(values, theta) - centre, ~y.isnan()
            z = errors.where(seen, 0) / sd
            pull, weight = self._standard_score(z, errors, sides, seen, theta)
            if self.covariance is not None:
                pull = pull * sd
            gradient, curvature = gradient + pull * slope, curvature + weight * slope.square()
            if self.has("relative"):
                growth = self.argument("relative", theta).square() * output / sd.square()  # s′ / s
                exact = (seen if sides is None else seen & (sides == 0)).to(z)
                gradient = gradient + growth * (pull * z - exact)
                curvature = curvature + growth.square() * (weight + exact)
        return gradient, curvature

    def sample(self, levels: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """Draws (n, k), from the normal quantiles of `levels`."""
        errors = torch.special.ndtri(levels)
        if self.timeline is not None:
            errors = self.chain(torch.ones(output.shape[1], dtype=torch.bool), theta).draws(errors)
        if self.covariance is None:
            errors = errors * self._sd(output, theta)
        else:
            errors = self._with_roots(lambda root, z: (root @ z).mT, errors, theta, slice(None))
        moved = self.to_normal_scale(output, theta) + errors.view_as(output)
        return self._within_limits(self.from_normal_scale(moved, theta), theta)

    def residuals(
        self, observed: Tensor, output: Tensor, theta: Tensor, levels: Tensor | None = None
    ) -> Tensor:
        """Correlated errors are each taken given the outputs before them."""
        centre, found = self.to_normal_scale(output, theta), torch.full_like(observed, torch.nan)
        for draw, y in enumerate(observed):
            values, sides = self._at_limits(y, theta)
            errors, seen = self.to_normal_scale(values, theta) - centre, ~y.isnan()
            z = errors / self._sd(output, theta)
            if self.covariance is not None and seen.any():
                z[0, seen] = self._with_roots(_whitened, errors[:, seen], theta, seen).flatten()
            elif self.timeline is not None:
                z = self.chain(seen, theta).innovations(z, sides)
            if sides is not None:
                level = 0.5 if levels is None else levels[draw]
                z = z.where(sides == 0, tail_residuals(log_normal_cdf(sides * z), sides, level))
            found[draw, seen] = z[0, seen]
        return found

    @property
    def _sizes(self) -> list[Argument]:
        return [self._arguments[name] for name in _SIZES if name in self._arguments]

    def _sd(self, output: Tensor, theta: Tensor) -> Tensor:
        """The errors' marginal sd, which broadcasts against `output` (n, k)."""
        parts = [argument.compact(theta).square() for argument in self._sizes]
        if self.has("relative"):
            parts.append((self.argument("relative", theta) * output).square() + _LEAST_VARIANCE)
        if self.covariance is not None:
            parts.append(self.covariance.diagonal())
        return sum(parts[1:], parts[0]).sqrt()

    def _standard_score(
        self, z: Tensor, errors: Tensor, sides: Tensor | None, seen: Tensor, theta: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gradient of −log p in the standardised errors `z`, and its curvature.

        Under a covariance matrix, the gradient is in the `errors` themselves.
        """
        pull, weight = z, seen.to(z)
        if self.covariance is not None and seen.any():
            solved = self._with_roots(_solved, errors[:, seen], theta, seen)
            pull = torch.zeros_like(z).index_copy(1, seen.nonzero()[:, 0], solved)
        elif self.timeline is not None:
            pull, weight = self.chain(seen, theta).score(z, sides)
        if sides is None:
            return pull, weight
        hazard, shrinkage = truncation(sides * z)
        if self.timeline is None:
            pull = pull.where(sides == 0, -sides * hazard)
        return pull, weight * shrinkage.where(sides != 0, 1)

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
    """Additive normal errors, whose variance is sd² + (relative × output)².

    Args:
        sd: their standard deviation, or its constant part.
        relative: the part that is proportional to the output. 0.1 is ±10%.
        correlation: ρ, such that errors that lie Δ apart in time have the correlation ρ^Δ.
        below: a limit of detection. A value at or below it says only that it was there.
        above: an upper limit, likewise.
        covariance: (k, k) over the flattened output, in place of all those.
        discrepancy: the sd of the model's own error, or its covariance (k, k).

    Examples:
        >>> prior = {"level": stats.norm(), "sigma": stats.lognorm(1)}
        >>> noise = lfi.noise.Normal("sigma", discrepancy=0.1)
        >>> problem = lfi.Problem(prior, lambda t, rng: [t[0], t[0]], [0.4, 0.7], noise=noise)
    """

    def __init__(
        self,
        sd: Any = None,
        *,
        relative: Any = None,
        correlation: Any = None,
        below: Any = None,
        above: Any = None,
        covariance: Any = None,
        discrepancy: Any = None,
    ) -> None:
        if (sd is None and relative is None) == (covariance is None):
            raise TypeError(
                "Normal takes either sd or covariance=, as in lfi.noise.Normal(0.15). relative= "
                "goes with sd, or in its place."
            )
        self._without_sd = sd is None
        if sd is None or relative is not None:  # either part may then be zero
            self._ranges = {**self._ranges, "sd": NOT_NEGATIVE, "relative": NOT_NEGATIVE}
        if covariance is not None:
            self.covariance = covariance_matrix("covariance", covariance, definite=True)
            self._given_covariance = covariance
        options = {"relative": relative, "correlation": correlation, "below": below, "above": above}
        self._take_given({"sd": 0.0 if sd is None else sd}, options)
        self._add_discrepancy(discrepancy)

    def _check_observed(self, observed: Tensor) -> None:
        super()._check_observed(observed)
        if not self.has("relative"):
            return
        zero = [
            (a.values == 0) & (a.columns == FIXED)
            for a in (*self._sizes, self._arguments["relative"])
        ]
        only_relative = torch.stack(zero[:-1]).all(0)
        if (only_relative & zero[-1] & ~observed.isnan()).any():
            raise ValueError("Normal's sd and relative are both zero. One must be positive.")
        self._refuse(
            observed,
            only_relative & (self.as_recorded(observed) == 0),
            "an sd beside relative= where the data are zero",
            "Give one, as in Normal(0.01, relative=0.1), or mask that entry.",
        )

    def __repr__(self) -> str:
        if not self._without_sd:
            return super().__repr__()
        first = "" if self._given_covariance is None else "covariance=[...]"
        return super().__repr__().replace("sd=0.0", first, 1).replace("(, ", "(")


class LogNormal(GaussianNoise):
    """Multiplicative errors, whose median is the output.

    Args:
        sigma: the sd of the errors' logarithm. 0.1 is about ±10%.
        correlation: as for `Normal`, on the log scale.
        below: a limit of detection. A value at or below it says only that it was there.
        above: an upper limit, likewise.
        discrepancy: the sd of the model's own error on the log scale, or its covariance (k, k).

    Examples:
        >>> prior, noise = {"level": stats.lognorm(1)}, lfi.noise.LogNormal(0.1)
        >>> problem = lfi.Problem(prior, lambda t, rng: [t[0], 2 * t[0]], [0.9, 2.1], noise=noise)
    """

    support = 0.0, math.inf

    def __init__(
        self,
        sigma: Any,
        *,
        correlation: Any = None,
        below: Any = None,
        above: Any = None,
        discrepancy: Any = None,
    ) -> None:
        options = {"correlation": correlation, "below": below, "above": above}
        self._take_given({"sigma": sigma}, options)
        self._add_discrepancy(discrepancy)

    def to_normal_scale(self, values: Tensor, theta: Tensor) -> Tensor:
        """The logarithm."""
        return values.clamp_min(TINY).log()

    def from_normal_scale(self, values: Tensor, theta: Tensor) -> Tensor:
        """The exponential."""
        return values.exp()

    def scale_slope(self, values: Tensor, theta: Tensor) -> Tensor:
        """The logarithm's derivative."""
        return 1 / values.clamp_min(TINY**0.5)

    def _check_observed(self, observed: Tensor) -> None:
        super()._check_observed(observed)
        self._refuse(observed, self._highest_reading(observed) <= 0, "positive data", _NOT_POSITIVE)


class BoxCox(GaussianNoise):
    """Errors that are normal after the transform g(y) = (y^power − 1) / power.

    Their spread grows as output^(1 − power), so a power of 1 adds them and 0 multiplies by them
    (Box and Cox 1964, doi:10.1111/j.2517-6161.1964.tb00553.x).

    Args:
        sd: the standard deviation of g(data) − g(output).
        power: any number. 0 stands for the logarithm.
        correlation: as for `Normal`, on the scale of g.
        below: a limit of detection. With a positive power, `below=0` allows zeros in the data.
        above: an upper limit, likewise.

    Examples:
        >>> prior = {"level": stats.lognorm(1), "memory": stats.uniform(0, 1)}
        >>> noise = lfi.noise.BoxCox(0.1, 0.2, correlation="memory")
        >>> problem = lfi.Problem(prior, lambda t, rng: [t[0], 2 * t[0]], [0.9, 2.1], noise=noise)
    """

    support = 0.0, math.inf

    def __init__(
        self, sd: Any, power: Any, *, correlation: Any = None, below: Any = None, above: Any = None
    ) -> None:
        options = {"correlation": correlation, "below": below, "above": above}
        self._take_given({"sd": sd, "power": power}, options)
        self._add_discrepancy(None)

    def to_normal_scale(self, values: Tensor, theta: Tensor) -> Tensor:
        """g(values)."""
        return box_cox(values, self.argument("power", theta))

    def from_normal_scale(self, values: Tensor, theta: Tensor) -> Tensor:
        """The inverse of g."""
        return inverse_box_cox(values, self.argument("power", theta))

    def scale_slope(self, values: Tensor, theta: Tensor) -> Tensor:
        """g′(values)."""
        return box_cox_log_slope(values, self.argument("power", theta)).exp()

    def _check_observed(self, observed: Tensor) -> None:
        super()._check_observed(observed)
        reading, power = self._highest_reading(observed), self._arguments["power"]
        faulty = reading <= 0
        if self.has("below"):  # a positive power maps zero to a finite value, with mass below it
            may_be_positive = (power.values > 0) | (power.columns != FIXED)
            faulty &= ~(may_be_positive & (self._arguments["below"].values == 0))
        self._refuse(observed, faulty, "positive data", _NOT_POSITIVE)


def _whitened(root: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root, columns, upper=False).mT


def _solved(root: Tensor, columns: Tensor) -> Tensor:
    return torch.cholesky_solve(columns, root).mT


def _joint_log_density(root: Tensor, columns: Tensor) -> Tensor:
    log_determinant = root.diagonal(0, 1, 2).log().sum(1, keepdim=True)
    return -0.5 * (_whitened(root, columns).square() + LOG_2PI).sum(2) - log_determinant
