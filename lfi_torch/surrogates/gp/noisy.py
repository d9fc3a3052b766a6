"""Outputs that are a smooth function of the inputs, plus normal noise that is learnt too:

    t(y) ~ N(centre + f(x) basis, D(x) R D(x)),    f_j ~ GP

The GP's leave-one-out residuals give the noise, as `residuals` describes. The two fits alternate,
since the principal components are those of outputs that have been whitened by the noise.
"""

import torch
from scipy import fft
from torch import Generator, Tensor

from lfi_torch.surrogates.descent import Descent
from lfi_torch.surrogates.gp.principal import LEAST_NUGGET, MOST_COMPONENTS, PrincipalComponentGP
from lfi_torch.surrogates.gp.residuals import Variances
from lfi_torch.surrogates.gp.shared_kernel import KernelDescent
from lfi_torch.surrogates.weighted import best_rows, discounted

_LEAST_NOISY_NUGGET = 0.5  # once the unit is the noise's sd; the GP must not pass through the noise
_LARGEST_INFLATION = (
    2.0  # of a residual's variance by the GP; with no limit, the noise could vanish
)
_SIGNAL_Z = 2.5  # sds by which a sum of squares must exceed the noise; about 1% do so by chance


class NoisyComponentGP(PrincipalComponentGP):
    """A `PrincipalComponentGP` whose noise may be heteroscedastic, and correlated between outputs.

    Its `unit` is the noise's sd at the heaviest rows. The arguments are those of its parent.

    Attributes:
        standardised_residuals: (n, k), held out and whitened by the fitted noise.
        searched: the dimension of the space in which the components were sought.
    """

    standardised_residuals: Tensor
    searched: Tensor
    held_out_terms: Tensor

    def nugget(self, u: Tensor, mean: Tensor) -> Tensor:
        """The components' nugget (n, q), which follows the noise."""
        relative = (self._noise_sd(u, mean) / self.unit).square().mean(1, True)
        return (self.gp.nugget * relative).expand_as(mean)

    def held_out(self) -> Tensor:
        """Each training row's held-out log density (n,), less a share of AIC's penalty."""
        return self.held_out_terms

    @property
    def _least_nugget(self) -> float:
        return LEAST_NUGGET if self._untrained else _LEAST_NOISY_NUGGET

    def _noise_sd(self, u: Tensor, mean: Tensor) -> Tensor:
        return self.variances(u, self.on_scale(mean)).sqrt()

    def _build(self, x: Tensor, y: Tensor, generator: Generator) -> None:
        super()._build(x, y, generator)
        self.variances = Variances()

    def _train(self, x: Tensor, y: Tensor, generator: Generator, thorough: bool) -> None:
        if thorough and self._untrained:
            super()._train(x, y, generator, thorough=False)
        super()._train(x, y, generator, thorough)

    @torch.no_grad()
    def _descent(self, x: Tensor, y: Tensor, generator: Generator) -> Descent:
        if self._untrained:
            self._train(x, y, generator, thorough=False)
        self._fit(x, y, evaluations=0)
        return KernelDescent(self.gp, generator, self._fit_noise)

    def _fit(self, x: Tensor, y: Tensor, evaluations: int) -> None:
        values, weights = self.scale(y), self.train_weights
        if self._untrained:  # the spread of the heaviest third bounds the noise
            rows = best_rows(weights, least=max(len(y) // 3, x.shape[1] + 4))
            self.unit = values[rows].std(0).maximum(1e-3 * self.unit)
        else:
            best = x[best_rows(weights)]
            self.unit = self._noise_sd(best, self.latent(best)[0]).log().mean(0).exp()
            if len(self.standardised_residuals) == len(y):
                weights = discounted(weights, self.standardised_residuals.square().mean(1))
        self._fit_mean(x, y, weights, evaluations)
        self._fit_noise()
        self._untrained = False

    def _fit_noise(self) -> None:
        """Fit the noise to the held-out residuals."""
        u, y, weights = self.x_scaling(self.train_x), self.train_y, self.train_weights
        mean, variance = self.latent_held_out()
        means = self.on_scale(mean)
        # A residual holds the GP's own error too, which is taken out to leave the noise.
        nugget = self.gp.nugget if self._untrained else self.nugget(u, mean)
        inflation = (1 + variance / nugget).clamp(max=_LARGEST_INFLATION)
        own_errors = (self.components - mean) * (1 - inflation.rsqrt())
        residuals = self.scale(y) - means - own_errors @ self.basis
        self.variances.fit(u, means, residuals, weights)
        noise = self.variances(u, means)
        log_density = self.correlation.fit(residuals / noise.sqrt(), weights)
        jacobian = self.scale.log_slope(y).sum(1) - 0.5 * (
            noise.log().sum(1) + inflation.log().sum(1)
        )
        self.keep(
            held_out_terms=log_density + jacobian - self.variances.free_parameters / weights.sum(),
            standardised_residuals=self.correlation.power(residuals / noise.sqrt(), -0.5),
            curvatures=self.correlation.power(self.basis / self.unit, -0.5).square().T,
        )

    def _filtered(self, weighted: Tensor, noise: Tensor) -> Tensor:
        """Zero the coordinates that the noise could explain, if there are many.

        The coordinates are the outputs or their cosine transform, whichever concentrates the signal
        more. This is the sparse PCA of Johnstone and Lu (2009), arXiv:0901.4392.
        """
        self.keep(searched=weighted.new_tensor(weighted.shape[1]))
        if self._untrained or weighted.shape[1] <= MOST_COMPONENTS:
            return weighted
        cosines = weighted.new_tensor(fft.dct(weighted.cpu().numpy(), norm="ortho"))
        threshold = noise.sum() + _SIGNAL_Z * (2 * noise.square().sum()).sqrt()
        by_output, by_frequency = (part.square().sum(0) for part in (weighted, cosines))
        # Both sets of energies have the same sum, so the more concentrated has the smaller product.
        use_cosines = (by_frequency + threshold).log().sum() < (by_output + threshold).log().sum()
        energies = by_frequency if use_cosines else by_output
        # Some always survive, in case a weak signal is in them.
        kept = energies >= threshold.minimum(energies.topk(MOST_COMPONENTS // 2).values[-1])
        self.searched = kept.sum().to(weighted)
        if use_cosines:
            return weighted.new_tensor(fft.idct((cosines * kept).cpu().numpy(), norm="ortho"))
        return weighted * kept
