"""An emulator of many outputs through their principal components.

    outputs(x) = centre + Σ_j c_j(x) basis_j,    c_j ~ GP

as in Higdon et al. (2008, doi:10.1198/016214507000000888). The components' GPs share one kernel
(see `shared_kernel`), and the cost is linear in the number of outputs.
"""

from collections.abc import Callable

import torch
from scipy import fft
from torch import Tensor

from lfi_torch.surrogates.gp.shared_kernel import SharedKernelGP
from lfi_torch.surrogates.inputs import InputWarp

_MOST_COMPONENTS = 50  # bounds the cost; the rest are counted in `truncation`
_LEAST_VARIANCE = 1e-3  # of a component that is kept, in units of the noise's variance
_SHRINKAGE = 0.2  # of the errors' covariance, towards errors that are independent between outputs
_LEAST_NUGGET = 1e-4, 0.5  # in the same units, for noise-free and for noisy outputs
_MOST_ROWS = 1200  # the eigendecomposition is cubic in their number
_LARGEST_NUGGET = 1e10  # relative; beyond it a row adds only rounding error
_SIGNAL_Z = 2.5  # sds by which a sum of squares must exceed the noise; about 1% do so by chance
_LEAST_COORDINATES = _MOST_COMPONENTS // 2  # survive denoising, in case a weak signal is in them
_SPARE_ROWS = 4  # beyond one for each input, so that a linear trend leaves some residuals


class PrincipalComponentGP:
    """GPs of the principal components of `outputs` (n, k) at the scaled points `x` (n, d).

    The outputs are in units of the noise's standard deviation.
    Points and results are on the CPU, and the GP computes on `device`.

    Args:
        relative_nugget: (n,), at least 1. The larger it is, the less a row counts.
        start, evaluations: as for `SharedKernelGP`.
        decorrelate: whether to rotate the components so that their errors are uncorrelated, as
            the GPs assume. The outputs that are easy to emulate then keep their precision.
        noisy: whether the outputs hold white noise of unit variance. Where they are many, it is
            then filtered out before the components are sought.

    Attributes:
        centre: (k,).
        basis: (q, k), with orthonormal rows.
        width: the dimension of the space in which the components were sought.
        rows: the indices of the training rows that were used.
        truncation: the variance that the components leave out, summed over the outputs.
    """

    basis: Tensor

    def __init__(
        self,
        inputs: InputWarp,
        x: Tensor,
        outputs: Tensor,
        relative_nugget: Tensor,
        device: str,
        start: Tensor | None = None,
        evaluations: int = 30,
        decorrelate: bool = True,
        noisy: bool = False,
    ) -> None:
        self.inputs = inputs
        self._device = device
        self.rows = _useful_rows(relative_nugget, least=len(inputs) + _SPARE_ROWS)
        relative = self.relative_nugget = relative_nugget[self.rows].clamp(max=_LARGEST_NUGGET)
        centred = self._fit_basis(outputs[self.rows], noisy)
        base = inputs.base(x[self.rows]).to(device)
        prior = (inputs.power_mean, inputs.power_sd)

        def fit(start: Tensor | None, evaluations: int) -> SharedKernelGP:
            data = (centred @ self.basis.T).to(device), relative.to(device)
            least = _LEAST_NUGGET[noisy]
            return SharedKernelGP(
                base, *data, prior, least_nugget=least, start=start, evaluations=evaluations
            )

        self.gp = fit(start, evaluations)
        if decorrelate:
            self.basis = _decorrelated(self.basis, *self.leave_one_out())
            self.gp = fit(self.gp.hyperparameters, 0)
        self.components = centred @ self.basis.T
        self.nugget = self.gp.nugget.cpu()

    def _fit_basis(self, outputs: Tensor, noisy: bool) -> Tensor:
        """Fit a weighted PCA to `outputs` (rows, k); return the outputs centred."""
        precisions = 1 / self.relative_nugget
        weights = precisions / precisions.sum()
        self.centre = weights @ outputs
        centred = outputs - self.centre
        weighted = weights.sqrt()[:, None] * centred
        self.width = outputs.shape[1]
        if noisy and outputs.shape[1] > _MOST_COMPONENTS:
            weighted, self.width = _denoised(weighted, weights * self.relative_nugget)
        _, singular_values, directions = torch.linalg.svd(weighted, False)
        variances = singular_values.square()
        count = min(max(int((variances > _LEAST_VARIANCE).sum()), 1), _MOST_COMPONENTS)
        self.basis = directions[:count]
        self.truncation = float(variances[count:].sum())
        return centred

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance (n, q) of the components, without the nugget, at `x` (n, d)."""
        mean, variance = self.gp.predict(self.inputs.base(x).to(self._device))
        return mean.cpu(), variance.cpu()

    def covariance(self, x: Tensor, components: Tensor | slice = slice(None)) -> Tensor:
        """The covariance (components, n, n) of each component between the points `x` (n, d)."""
        return self.gp.covariance(self.inputs.base(x).to(self._device), components).cpu()

    def error_covariance(self, x: Tensor, gradients: Tensor) -> Tensor:
        """The covariance (n, n) at `x` of a function of the components with `gradients` (n, q)."""
        return (gradients.T[:, :, None] * self.covariance(x) * gradients.T[:, None]).sum(0)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The components' residuals (rows, q) from fits to the other rows, and their variances."""
        residuals, variances = self.gp.leave_one_out()
        return residuals.cpu(), variances.cpu()

    def held_out(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """As `predict`, for all the training rows, each from a fit to the others."""
        mean, variance = (
            self.predict(x) if len(self.rows) < len(x) else x.new_empty(2, *self.components.shape)
        )
        residuals, variances = self.leave_one_out()
        mean[self.rows] = self.components - residuals
        variance[self.rows] = (variances - self.nugget * self.relative_nugget[:, None]).clamp_min(0)
        return mean, variance

    def basis_functions(self, count: int) -> Callable[[Tensor], Tensor]:
        """From points (n, d) to a constant, the inputs and up to `count` eigenfunctions."""
        functions = self.gp.basis_functions(count)
        return lambda x: functions(self.inputs.base(x).to(self._device)).cpu()

    def outputs(self, components: Tensor) -> Tensor:
        """The outputs (n, k) that `components` (n, q) stand for."""
        return torch.addmm(self.centre, components, self.basis)


def _useful_rows(relative_nugget: Tensor, least: int) -> Tensor:
    """The indices, in order, of the rows whose nuggets are small enough for them to matter."""
    count = max(int((relative_nugget < _LARGEST_NUGGET).sum()), least)
    return relative_nugget.argsort(stable=True)[: min(count, _MOST_ROWS)].sort().values


def _decorrelated(basis: Tensor, residuals: Tensor, variances: Tensor) -> Tensor:
    """`basis` (q, k), rotated to the principal axes of the leave-one-out `residuals` (n, q)."""
    residuals = residuals * (variances / variances.mean(0)).mean(1, True).rsqrt()
    covariance = residuals.T @ residuals / len(residuals)
    by_output = ((covariance @ basis) * basis).sum(0)
    covariance = covariance.lerp((basis * by_output) @ basis.T, _SHRINKAGE)
    return torch.linalg.eigh(covariance).eigenvectors.flip(1).T @ basis


def _denoised(weighted: Tensor, noise: Tensor) -> tuple[Tensor, int]:
    """Zero the coordinates of `weighted` (n, k) that its rows' `noise` (n,) could explain.

    Returns the result and the number of coordinates kept. The coordinates are the outputs or their
    cosine transform, whichever concentrates the signal more.
    This is the sparse PCA of Johnstone and Lu (2009), arXiv:0901.4392.
    """
    transformed = torch.from_numpy(fft.dct(weighted.numpy(), norm="ortho"))
    threshold = noise.sum() + _SIGNAL_Z * (2 * noise.square().sum()).sqrt()
    by_output, by_frequency = (part.square().sum(0) for part in (weighted, transformed))
    # Both sets of energies have the same sum, so the more concentrated has the smaller product.
    use_cosines = (by_frequency + threshold).log().sum() < (by_output + threshold).log().sum()
    energies = by_frequency if use_cosines else by_output
    kept = energies >= threshold.minimum(energies.topk(_LEAST_COORDINATES).values[-1])
    if use_cosines:
        denoised = torch.from_numpy(fft.idct((transformed * kept).numpy(), norm="ortho"))
    else:
        denoised = weighted * kept
    return denoised, int(kept.sum())
