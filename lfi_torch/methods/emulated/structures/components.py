"""The noise model's likelihood, as a function of an emulator's principal components c:

    ℓ(c) = log p(observed | outputs = t⁻¹(centre + c basis)),

where t is the scale on which the outputs were emulated.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from lfi_torch._utils.numerics import LOG_2PI
from lfi_torch.problem.noise.base import Noise
from lfi_torch.problem.noise.gaussian import GaussianNoise
from lfi_torch.surrogates.transforms import Transform

_MOST_GROUPS = 50  # of outputs with a common variance; with more, compressing them saves little
_CURVATURE_CAP = 1e4  # times the curvature near the posterior; it can diverge at a bound


@dataclass(frozen=True)
class OutputMap:
    """outputs = `scale`.inverse(`centre` + c `basis`), with `centre` (k,) and `basis` (q, k)."""

    scale: Transform
    centre: Tensor
    basis: Tensor

    def __call__(self, components: Tensor) -> Tensor:
        return self.scale.inverse(torch.addmm(self.centre, components, self.basis))


class ComponentLikelihood(ABC):
    """The log-likelihood of `components` (n, q), at `theta` (n, d) in the user's units."""

    width: int  # the length of the widest array that it makes for one point

    @abstractmethod
    def log_prob(self, components: Tensor, theta: Tensor) -> Tensor:
        """The log-likelihood (n,) of the data."""

    @abstractmethod
    def score(self, components: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient in the components, and the diagonal of the curvature, each (n, q)."""


class ThroughOutputs(ComponentLikelihood):
    """For any noise: the outputs are rebuilt, and given to the noise model."""

    def __init__(self, noise: Noise, observed: Tensor, outputs: OutputMap) -> None:
        self.noise = noise
        self.observed = observed
        self.outputs = outputs
        self.width = observed.shape[1]

    def log_prob(self, components: Tensor, theta: Tensor) -> Tensor:
        """The noise model's log-likelihood (n,) of the rebuilt outputs."""
        return self.noise.log_prob(self.observed, self.outputs(components), theta)

    def score(self, components: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The noise model's gradient and curvature (n, q), by the chain rule."""
        output = self.outputs(components)
        basis = self.outputs.basis
        gradient, curvature = self.noise.score(self.observed, output, theta)
        slope = self.outputs.scale.slope(output)
        curvature = curvature * self._away_from_the_bounds(output) / slope.square()
        curvature = curvature.minimum(_CURVATURE_CAP / basis.square().sum(0))
        return (gradient / slope) @ basis.T, curvature @ basis.square().T

    def _away_from_the_bounds(self, output: Tensor) -> Tensor | float:
        """The factor (n, k) that keeps a count's Fisher information finite at a bound.

        On the bound, the expected information is infinite, although a count of zero is as likely
        anywhere near it. The emulator's variance would then be held against such places.
        """
        low, high = self.noise.support
        offset = getattr(self.outputs.scale, "offset", 0.0)
        if math.isinf(low) or not torch.is_tensor(offset):
            return 1.0
        distance = (output - low).minimum(high - output).clamp_min(0)
        return distance / (distance + offset)


class LeastSquares(ComponentLikelihood):
    """For normal errors on the emulator's own scale, at a cost that does not grow with k.

    The outputs that share a variance enter through one sum of squares, which a QR decomposition
    reduces to q + 1 terms. Correlated errors are first rotated to the covariance's eigenvectors.
    """

    def __init__(self, noise: GaussianNoise, observed: Tensor, outputs: OutputMap) -> None:
        self.noise = noise
        draws, columns = (~observed.isnan()).nonzero().T
        values = observed[draws, columns]
        errors = noise.to_normal_scale(values) - outputs.centre[columns]
        # One row for each observed value: its regressors on the components, and then its target.
        table = torch.cat([outputs.basis.T[columns], errors[:, None]], 1)
        self._constant = noise.scale_slope(values).log().sum() - len(values) * LOG_2PI / 2
        fixed = torch.zeros_like(values)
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

    def log_prob(self, components: Tensor, theta: Tensor) -> Tensor:
        """The normal log-likelihood (n,), from the reduced sums of squares."""
        variances = self._variances(theta)
        squares = (self._target - components @ self._design.T).square() / variances[:, self._groups]
        return self._constant - 0.5 * (squares.sum(1) + variances.log() @ self._counts)

    def score(self, components: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Its gradient and the diagonal of its curvature, each (n, q)."""
        weights = 1 / self._variances(theta)[:, self._groups]
        errors = self._target - components @ self._design.T
        return (weights * errors) @ self._design, weights @ self._design.square()

    def _variances(self, theta: Tensor) -> Tensor:
        if not self.noise.parameters:
            return self._fixed[None]
        return self._fixed + self.noise.variances(theta, self._columns)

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
