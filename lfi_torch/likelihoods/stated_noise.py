"""The noise model's likelihood, as a function of an emulator's principal components f:

    ℓ(f) = log p(observed | outputs = t⁻¹(centre + f basis)),

where t is the scale on which the outputs were emulated.
"""

import copy
import math
from dataclasses import dataclass
from typing import Self, TypeGuard

import torch
from torch import Tensor

from lfi_torch._utils.numerics import LOG_2PI
from lfi_torch.problem.noise.base import Noise
from lfi_torch.problem.noise.gaussian import BoxCox, GaussianNoise, LogNormal, Normal
from lfi_torch.problem.noise.joined import Joined, parts_of
from lfi_torch.problem.noise.serial import carried, innovation_variance
from lfi_torch.surrogates.gp.principal import PrincipalComponentGP
from lfi_torch.surrogates.gp.serial import SerialCorrelation
from lfi_torch.surrogates.laplace import LatentLikelihood
from lfi_torch.surrogates.transforms import (
    Arcsinh,
    ByColumn,
    Logarithm,
    Logit,
    Power,
    Scale,
    SquareRoot,
)

_OFFSET = 0.2  # of the noise's sd: added to an output before its root or its logit is taken
_FARTHEST_KNEE = 1e9  # in sds; an error with no relative part has its knee at infinity
_MOST_GROUPS = 50  # of outputs with a common variance; with more, compressing them saves little
_CURVATURE_CAP = 1e4  # times the curvature near the posterior; it can diverge at a bound


@dataclass(frozen=True)
class OutputMap:
    """outputs = `scale`.inverse(`centre` + f `basis`), with `centre` (k,) and `basis` (q, k)."""

    scale: Scale
    centre: Tensor
    basis: Tensor

    @classmethod
    def of(cls, surrogate: PrincipalComponentGP) -> Self:
        """A copy of the surrogate's map, on the host."""
        scale = copy.deepcopy(surrogate.scale).cpu()
        return cls(scale, surrogate.centre.cpu(), surrogate.basis.cpu())

    def __call__(self, components: Tensor) -> Tensor:
        return self.scale.inverse(torch.addmm(self.centre, components, self.basis))


def emulation_scale(noise: Noise, sd: Tensor, theta: Tensor) -> Scale:
    """The scale that stabilises the noise's variance, entry by entry.

    Args:
        sd: (k,), the noise's, at outputs like those of the posterior.
        theta: (1, d), typical parameters.
    """
    if isinstance(noise, Joined):
        parts = [(own, emulation_scale(part, sd[own], theta)) for own, part in noise.parts]
        return ByColumn(parts, len(sd)) if parts else Scale()
    if isinstance(noise, LogNormal):
        return Logarithm()
    if isinstance(noise, BoxCox):
        return Power(noise.argument("power", theta)[0])
    if isinstance(noise, Normal) and noise.has("relative"):
        knee = (noise.variances(theta).sqrt() / noise.argument("relative", theta))[0]
        return Arcsinh(knee.nan_to_num(math.inf).clamp(_OFFSET * sd, _FARTHEST_KNEE * sd))
    if noise.support == (0.0, 1.0):
        return Logit(_OFFSET * sd)
    return SquareRoot(_OFFSET * sd) if noise.support[0] == 0 else Scale()


def serial_correlation(noise: Noise, size: int, theta: Tensor) -> SerialCorrelation | None:
    """The correlation in time of all `size` entries' errors at `theta` (1, d), if they have any."""
    chains = [
        (places, part.chain(torch.ones_like(places, dtype=torch.bool), theta))
        for places, part in parts_of(noise, size)
        if _is_serial(part)
    ]
    if not chains:
        return None
    order = torch.cat([places[chain.entries] for places, chain in chains])
    return SerialCorrelation(order, torch.cat([chain.kept[0] for _, chain in chains]), size)


def in_components(noise: Noise, observed: Tensor, outputs: OutputMap) -> "ThroughOutputs":
    """ℓ, in the quickest form that suits the noise, where the scale is its `emulation_scale`."""
    if isinstance(noise, Joined) and noise.parts:
        return PartByPart(noise, observed, outputs)
    if isinstance(noise, GaussianNoise) and _is_quadratic(noise) and not observed.isnan().all():
        if _is_serial(noise):
            return SerialLeastSquares(noise, observed, outputs)
        if LeastSquares.suits(noise):
            return LeastSquares(noise, observed, outputs)
    return ThroughOutputs(noise, observed, outputs)


def _is_serial(noise: Noise) -> TypeGuard[GaussianNoise]:
    return isinstance(noise, GaussianNoise) and noise.timeline is not None


def _is_quadratic(noise: GaussianNoise) -> bool:
    """Whether its log-likelihood is a quadratic in the outputs on the emulator's scale."""
    one_scale = not noise.has("power") or noise.bound_argument("power").is_fixed
    return one_scale and not any(map(noise.has, ("relative", "below", "above")))


class ThroughOutputs(LatentLikelihood):
    """For any noise: the outputs are rebuilt, and given to the noise model.

    Attributes:
        theta: (n, d), in the user's units, which `at` sets.
        width: the length of the widest array that it makes for one point.
    """

    theta: Tensor

    def __init__(self, noise: Noise, observed: Tensor, outputs: OutputMap) -> None:
        self.noise = noise
        self.observed = observed
        self.outputs = outputs
        self.width = observed.shape[1]

    def at(self, theta: Tensor) -> Self:
        """A copy whose noise has the arguments that `theta` (n, d) gives it."""
        bound = copy.copy(self)
        bound.theta = theta
        return bound

    def log_prob(self, f: Tensor) -> Tensor:
        """The noise model's log-likelihood (n,) of the rebuilt outputs."""
        return self.noise.log_prob(self.observed, self.outputs(f), self.theta)

    def residuals(self, f: Tensor) -> Tensor:
        """The noise model's quantile residuals (m, k)."""
        return self.noise.residuals(self.observed, self.outputs(f), self.theta)

    def expansion(self, f: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """That, and the noise model's gradient and curvature (n, q), by the chain rule."""
        output = self.outputs(f)
        basis = self.outputs.basis
        gradient, curvature = self.noise.score(self.observed, output, self.theta)
        slope = self.outputs.scale.slope(output)
        curvature = self._on_scale(curvature, output, slope)
        value = self.noise.log_prob(self.observed, output, self.theta)
        if _is_serial(self.noise):
            chain = self.noise.chain(~self.observed.isnan().all(0), self.theta)
            return value, (gradient / slope) @ basis.T, chain.curvature_along(curvature, basis)
        return value, (gradient / slope) @ basis.T, curvature @ basis.square().T

    def _on_scale(self, curvature: Tensor, output: Tensor, slope: Tensor) -> Tensor:
        """The `curvature` (n, k) in the `output`, as one on the scale that has this `slope`."""
        curvature = curvature * self._away_from_the_bounds(output) / slope.square()
        return curvature.minimum(_CURVATURE_CAP / self.outputs.basis.square().sum(0))

    def _away_from_the_bounds(self, output: Tensor) -> Tensor | float:
        """The factor (n, k) that keeps a count's Fisher information finite at a bound.

        On the bound, the expected information is infinite, although a count of zero is as likely
        anywhere near it. The emulator's variance would then be held against such places.
        """
        low, high = (torch.as_tensor(bound, dtype=output.dtype) for bound in self.noise.support)
        offset = self.outputs.scale.offset.where(low.isfinite(), 0)
        if not offset.any():
            return 1.0
        distance = (output - low).minimum(high - output).clamp(1e-100, 1e100)
        return distance / (distance + offset)


class PartByPart(ThroughOutputs):
    """For a noise that differs between outputs: the sum of each part's own form of ℓ."""

    def __init__(self, noise: Joined, observed: Tensor, outputs: OutputMap) -> None:
        super().__init__(noise, observed, outputs)
        assert isinstance(outputs.scale, ByColumn)
        self._parts = [
            in_components(
                part, observed[:, own], OutputMap(scale, outputs.centre[own], outputs.basis[:, own])
            )
            for (own, part), scale in zip(noise.parts, outputs.scale.parts)
        ]
        self.width = max(part.width for part in self._parts)

    def log_prob(self, f: Tensor) -> Tensor:
        """The sum (n,)."""
        return torch.stack([part.at(self.theta).log_prob(f) for part in self._parts]).sum(0)

    def expansion(self, f: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """That, with its gradient and the diagonal of its curvature, each (n, q)."""
        expansions = zip(*(part.at(self.theta).expansion(f) for part in self._parts))
        value, gradient, curvature = (sum(terms[1:], terms[0]) for terms in expansions)
        return value, gradient, curvature


class LeastSquares(ThroughOutputs):
    """For normal errors on the emulator's own scale, at a cost that does not grow with k.

    The outputs that share a variance enter through one sum of squares, which a QR decomposition
    reduces to q + 1 terms. Correlated errors are first rotated to the covariance's eigenvectors.
    """

    noise: GaussianNoise

    def __init__(self, noise: GaussianNoise, observed: Tensor, outputs: OutputMap) -> None:
        super().__init__(noise, observed, outputs)
        draws, columns = (~observed.isnan()).nonzero().T
        table, self._constant = _regression(noise, observed, outputs)
        fixed = torch.zeros_like(table[:, 0])
        if noise.covariance is not None or not noise.parameters:
            fixed = self._decorrelate(table, draws, columns)
        if not noise.parameters:  # known variances are divided out, which leaves one group
            self._constant -= fixed.log().sum() / 2
            groups = torch.zeros_like(columns)
            table = table * fixed.rsqrt()[:, None]
            fixed = torch.ones_like(fixed)
        elif noise.covariance is not None:
            groups = torch.arange(len(columns))
        else:
            groups = noise.variance_groups()[columns]
        members = [(groups == group).nonzero()[:, 0] for group in groups.unique()]
        reduced = [torch.linalg.qr(table[rows], mode="r").R for rows in members]
        first = torch.stack([rows[0] for rows in members])
        # For each group: an output that stands for it, its fixed variance, and its size.
        self._columns = columns[first]
        self._fixed = fixed[first]
        self._counts = table.new_tensor([len(rows) for rows in members])
        # For each reduced row: its group, its regressors, and its target.
        self._groups = torch.repeat_interleave(torch.tensor([len(block) for block in reduced]))
        table = torch.cat(reduced)
        self._design = table[:, :-1]
        self._target = table[:, -1]
        self.width = len(table)

    @staticmethod
    def suits(noise: GaussianNoise) -> bool:
        """Whether the outputs fall into few enough groups of equal variance."""
        groups = int(noise.variance_groups().max()) + 1
        return not noise.parameters or groups <= (_MOST_GROUPS if noise.covariance is None else 1)

    def log_prob(self, f: Tensor) -> Tensor:
        """The normal log-likelihood (n,), from the reduced sums of squares."""
        return self._parts(f)[0]

    def expansion(self, f: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """That, with its gradient and the diagonal of its curvature, each (n, q)."""
        value, errors, weights = self._parts(f)
        curvature = weights @ self._design.square()
        return value, (weights * errors) @ self._design, curvature.expand_as(f)

    def _parts(self, f: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log-likelihood (n,), and each reduced row's error and precision."""
        variances = self._fixed[None]
        if self.noise.parameters:
            variances = variances + self.noise.variances(self.theta, self._columns)
        errors, weights = self._target - f @ self._design.T, 1 / variances[:, self._groups]
        deviance = (weights * errors.square()).sum(1) + variances.log() @ self._counts
        return self._constant - 0.5 * deviance, errors, weights

    def _decorrelate(self, table: Tensor, draws: Tensor, columns: Tensor) -> Tensor:
        """Rotate `table` in place, and return the variance of each row that no parameter sets."""
        noise = self.noise
        fixed = torch.zeros_like(table[:, 0])
        if not noise.parameters:
            fixed = noise.variances(table[:1], columns)[0].clone()
        for draw in draws.unique() if noise.covariance is not None else ():
            assert noise.covariance is not None
            rows = draws == draw
            covariance = noise.covariance[columns[rows]][:, columns[rows]] + fixed[rows].diag()
            if noise.parameters:
                values, vectors = torch.linalg.eigh(covariance)
                table[rows], fixed[rows] = vectors.T @ table[rows], values.clamp_min(0)
            else:  # unlike eigenvectors, a Cholesky factor is indifferent to the outputs' units
                root = torch.linalg.cholesky(covariance)
                unit_root = root / root.diagonal()
                table[rows] = torch.linalg.solve_triangular(unit_root, table[rows], upper=False)
                fixed[rows] = root.diagonal().square()
        return fixed


class SerialLeastSquares(ThroughOutputs):
    """For normal errors on the emulator's own scale that are correlated in time.

    Each error less its share of the one before is an independent innovation. Those that share
    their variances, correlation and step in time reduce, as above, to 2 (q + 1) terms.
    """

    noise: GaussianNoise

    def __init__(self, noise: GaussianNoise, observed: Tensor, outputs: OutputMap) -> None:
        super().__init__(noise, observed, outputs)
        assert noise.timeline is not None
        timeline, seen = noise.timeline, ~observed.isnan()
        table, self._constant = _regression(noise, observed, outputs)
        chains = [timeline.chain(row, table.new_zeros(1, 1)) for row in seen]
        numbers = seen.flatten().cumsum(0).view_as(seen) - 1  # of each value's row in the table
        table = table[torch.cat([own[chain.entries] for own, chain in zip(numbers, chains)])]
        columns = torch.cat([chain.entries for chain in chains])
        follows = torch.cat([chain.follows for chain in chains])
        steps = (timeline.times[columns] - timeline.times[columns.roll(1)]) * follows
        rho, sizes = (
            noise.bound_argument("correlation").of(columns),
            noise.variance_groups()[columns],
        )
        keys = torch.stack([steps, sizes, sizes.roll(1) * follows, rho.values, rho.columns], 1)
        _, groups, counts = keys.unique(dim=0, return_inverse=True, return_counts=True)
        order = groups.argsort(stable=True)
        blocks = torch.cat([table, table.roll(1, 0)], 1)[order].split(counts.tolist())
        reduced = [torch.linalg.qr(b, mode="r").R if len(b) > b.shape[1] else b for b in blocks]
        first = order[counts.cumsum(0) - counts]
        # For each group: an output that stands for it, the one before, their step, and its size.
        self._columns, self._before = columns[first], columns.roll(1)[first]
        self._steps, self._counts, self._correlation = steps[first], counts.to(table), rho.of(first)
        # For each reduced row: its group, and the regressors and target of either error.
        self._groups = torch.repeat_interleave(torch.tensor([len(block) for block in reduced]))
        self._now, self._past = torch.cat(reduced).chunk(2, 1)
        self.width = len(self._now)

    def log_prob(self, f: Tensor) -> Tensor:
        """The normal log-likelihood (n,), from the reduced sums of squares."""
        return self._parts(f)[0]

    def expansion(self, f: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """That, with its gradient and the diagonal of its curvature, each (n, q)."""
        value, errors, weights, shares = self._parts(f)
        now, past, pulls = self._now[:, :-1], self._past[:, :-1], weights * errors
        curvature = weights @ now.square() + (weights * shares.square()) @ past.square()
        curvature = (curvature - 2 * (weights * shares) @ (now * past)).clamp_min(0)
        return value, pulls @ now - (pulls * shares) @ past, curvature.expand_as(f)

    def _parts(self, f: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """ℓ (n,), and each reduced row's innovation, precision and share of the error before."""
        own, before = (self.noise.variances(self.theta, c) for c in (self._columns, self._before))
        kept = carried(self._correlation(self.theta), self._steps, self._steps > 0)
        variances = own * innovation_variance(kept)
        weights, shares = (
            1 / variances[:, self._groups],
            (kept * (own / before).sqrt())[:, self._groups],
        )
        now, past = (rows[:, -1] - f @ rows[:, :-1].T for rows in (self._now, self._past))
        errors = now - shares * past
        deviance = (weights * errors.square()).sum(1) + variances.log() @ self._counts
        return self._constant - 0.5 * deviance, errors, weights, shares


def _regression(
    noise: GaussianNoise, observed: Tensor, outputs: OutputMap
) -> tuple[Tensor, Tensor]:
    """A row for each observed value, of its regressors on the components and then its target; and
    the part of ℓ that depends on neither those nor the variances."""
    seen, no_theta = ~observed.isnan(), observed[:, :0]
    errors = (noise.to_normal_scale(observed, no_theta) - outputs.centre)[seen]
    table = torch.cat([outputs.basis.T[seen.nonzero()[:, 1]], errors[:, None]], 1)
    log_slopes = noise.scale_slope(observed, no_theta).log().expand_as(observed)[seen]
    return table, log_slopes.sum() - len(errors) * LOG_2PI / 2
