"""A noise model that the user writes, as a function that returns a torch distribution."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal

from lfi_torch._utils.randomness import borrowed_global_state, seeded
from lfi_torch.problem.labels import Labels
from lfi_torch.problem.noise.base import Noise, in_one_entry
from lfi_torch.problem.noise.joined import Joined, Part
from lfi_torch.problem.noise.tails import row_gradients
from lfi_torch.problem.prior import Prior
from lfi_torch.problem.signature import Signature

_RELATIVE_STEP = 1e-4  # of the finite differences in the output
_RESIDUAL_DRAWS = 4000  # enough to resolve residuals out to about 3.5 sd
_LEAST_RELATIVE_SIZE = 1e-3  # of the largest output, so that an output near zero gets a usable step
_PROBES = 7  # an unusual size, so that a function which mixes up its axes gives a wrong shape


@contextmanager
def _unvalidated() -> Iterator[None]:
    """An output or a datum outside a distribution's domain must give no density, not an error."""
    validating = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(validating)


class CustomNoise(Noise):
    """`function(output (n, *shape), theta (n, d))` gives the distribution of the data."""

    _shape: tuple[int, ...]
    _parameters: list[int]
    _signature: Signature
    is_joint: bool  # whether its distribution is of several entries at once
    _columns = slice(0, None)  # of theta, which hold the function's parameters

    def __init__(self, function: Callable[[Tensor, Tensor], Distribution]) -> None:
        self.function = function

    def bind(self, prior: Prior, shape: tuple[int, ...], observed: Tensor) -> Self:
        """Try the function, and find which parameters its distribution depends on."""
        bound = copy.copy(self)
        theta = prior.sample(_PROBES, seed=0)
        bound._shape, bound._parameters, bound._signature = shape, [], prior.signature
        bound._columns = slice(0, theta.shape[1])
        # Any noise for counts, probabilities or positive values is defined at one half.
        output = theta.new_full((len(theta), observed.shape[1]), 0.5)
        try:
            before = bound.log_prob(observed, output, theta)
        except (RuntimeError, IndexError, TypeError) as error:
            raise TypeError(
                f"noise is called as noise(output, theta), with tensors of shapes (n, *{shape}) "
                f"and (n, {len(prior.signature.names)}), and must return a torch distribution of "
                f"that output's shape. Index theta as theta[..., 0:1]. It raised: {error}"
            ) from error
        bound.is_joint = bound._law(output, theta).event_shape.numel() > 1
        for column in range(theta.shape[1]):
            changed = theta.clone()
            changed[:, column] = theta[:, column].roll(1)
            if not torch.equal(bound.log_prob(observed, output, changed), before):
                bound._parameters.append(column)
        return bound

    @property
    def parameters(self) -> list[int]:
        """The columns of theta that changed the density when they were changed."""
        return self._parameters

    def shifted(self, offset: int) -> Self:
        """A copy for a theta in which the parameters start at the column `offset`."""
        moved = copy.copy(self)
        moved._parameters = [column + offset for column in self._parameters]
        moved._columns = slice(self._columns.start + offset, self._columns.stop + offset)
        return moved

    def on_outputs(self, prior: Prior, labels: Labels, places: Any) -> Noise:
        """The function on every entry, if it treats all alike; else on the observed ones alone."""
        places, theta = torch.as_tensor(places).long(), prior.sample(_PROBES, seed=0)
        ones = theta.new_ones(1, labels.size)
        output = torch.linspace(0.3, 0.7, labels.size).to(theta).expand(_PROBES, -1)
        own = self.pointwise(ones[:, places], output[:, places], theta)
        with suppress(TypeError, ValueError):  # it is written for the observation's shape
            whole = self.bind(prior, labels.shape, ones)
            if torch.allclose(whole.pointwise(ones, output, theta)[:, places], own):
                return whole
        return Joined([Part(places, self)], labels.size)

    def pointwise(self, observed: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """The log densities (n, k), with -inf where the distribution gives NaN."""
        terms = self._log_densities(observed, output, theta)
        terms = terms.nan_to_num(-torch.inf, None, -torch.inf)
        return terms if terms.shape == output.shape else in_one_entry(terms.sum(1), observed)

    def score(self, observed: Tensor, output: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and the curvature (n, k), by finite differences in the output."""
        law = self._law(output, theta)
        if law.event_shape.numel() > 1:  # the curvature is as if its entries were independent
            curvature = (~observed.isnan()).sum(0) / law.variance.reshape(output.shape)
            return row_gradients(lambda f: self.log_prob(observed, f, theta), output), curvature
        if not output.numel():
            return output, output
        floor = _LEAST_RELATIVE_SIZE * output.abs().amax(1, keepdim=True)
        step = _RELATIVE_STEP * (output.abs() + floor + 1e-100)
        below, here, above = (
            self._log_densities(observed, output + side * step, theta) for side in (-1, 0, 1)
        )
        gradient = (above - below) / (2 * step)
        curvature = (2 * here - above - below) / step.square()
        # In a heavy tail the curvature is negative, and the squared score stands in for it.
        curvature = curvature.where(curvature > 1e-6 * gradient.square(), gradient.square())
        return gradient.nan_to_num(0, 0, 0), curvature.nan_to_num(0, 0, 0)

    def sample(self, levels: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """Draws (n, k), each seeded by the first of its `levels`."""
        draws = torch.empty_like(output)
        for row, level in enumerate(levels[:, 0].tolist()):
            with borrowed_global_state(seeded(int(level * 2**53))):
                draws[row] = self._law(output[row, None], theta[row, None]).sample().flatten()
        return draws

    def residuals(
        self, observed: Tensor, output: Tensor, theta: Tensor, levels: Tensor | None = None
    ) -> Tensor:
        """By Monte Carlo. Beyond the draws, they are extended as for a normal distribution."""
        with borrowed_global_state(seeded(0)):
            draws = self._law(output, theta).sample((_RESIDUAL_DRAWS,)).reshape(_RESIDUAL_DRAWS, -1)
        draws, rows = draws.to(output), []
        centre = draws.median(0).values
        for draw, y in enumerate(observed):
            share = 0.5 if levels is None else levels[draw]
            rank = (draws < y).sum(0) + (draws == y).sum(0) * share
            residual = torch.special.ndtri((rank.double() + 0.5) / (_RESIDUAL_DRAWS + 1))
            nearest = y.clamp(*draws.aminmax(dim=0))
            rows.append(residual * ((y - centre) / (nearest - centre)).nan_to_num(1, 3, 3))
        return torch.stack(rows).where(~observed.isnan(), torch.nan)

    def centre(self, output: Tensor, theta: Tensor) -> Tensor:
        """The distribution's centre (n, k), in the data's units."""
        try:
            mean = self._law(output, theta).mean.reshape(output.shape)
        except NotImplementedError:
            return output
        return mean.where(mean.isfinite(), output)

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def _law(self, output: Tensor, theta: Tensor) -> Any:
        with _unvalidated():
            whole = self._signature.complete(theta[:, self._columns])
            law: Any = self.function(output.reshape(len(output), *self._shape), whole)
        if not isinstance(law, Distribution):
            raise TypeError(f"it returned a {type(law).__name__}")
        while isinstance(law, Independent):
            law = law.base_dist
        if (law.batch_shape + law.event_shape).numel() != output.numel():
            raise TypeError(f"its draws have shape {tuple(law.batch_shape + law.event_shape)}")
        return law

    @_unvalidated()
    def _log_densities(self, observed: Tensor, output: Tensor, theta: Tensor) -> Tensor:
        """(n, k) for independent entries, with zero at the gaps; else (n, events)."""
        law, total = self._law(output, theta), output.new_zeros(())
        for y in observed:
            seen = ~y.isnan()
            if law.event_shape.numel() == 1:
                terms = law.log_prob(y.nan_to_num(1.0).view(self._shape)).reshape(output.shape)
                total = total + terms.where(seen, 0)
            elif seen.all():
                total = total + law.log_prob(y.view(self._shape)).reshape(len(output), -1)
            elif isinstance(law, MultivariateNormal) and len(self._shape) == 1:
                covariance = law.covariance_matrix[:, seen][:, :, seen]
                marginal = MultivariateNormal(law.mean[:, seen], covariance, validate_args=False)
                total = total + marginal.log_prob(y[seen])[:, None]
            else:
                raise ValueError(
                    f"noise returns a {type(law).__name__}, from which the gaps in observed "
                    "cannot be left out. Have the simulator return only the observed entries."
                )
        return total
