"""Terms for outputs that are a smooth function of the parameters, plus noise that is learnt.

The noise is normal on some scale, or is that of independent counts. The surrogate's fit and the
simulations' weights each depend on the other, so they alternate.
"""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from lfi_torch._utils.randomness import normal, seeded, uniform
from lfi_torch.likelihoods.latent import LatentTerm, held_out_components
from lfi_torch.likelihoods.locality import local_weights
from lfi_torch.likelihoods.normalisation import Normalisation
from lfi_torch.likelihoods.selection import best_term
from lfi_torch.likelihoods.term import HELD_OUT_DRAWS, LEADING, Data
from lfi_torch.posterior.checks import HeldOut
from lfi_torch.problem.distances import robust_spread
from lfi_torch.surrogates.gp.counts import CountGP
from lfi_torch.surrogates.gp.noisy import NoisyComponentGP
from lfi_torch.surrogates.transforms import Scale, possible_scales
from lfi_torch.surrogates.weighted import best_rows


class _LearntNoiseTerm(LatentTerm):
    def refit(self, weights: Tensor | None = None, thorough: bool = False) -> None:
        """Fit the surrogate under these `weights` (n,), or under those from the last fit."""
        data, fit = self.data, self.surrogate.fit if thorough else self.surrogate.update
        weights = self.weights() if weights is None else weights
        fit(data.theta.to(data.device), data.outputs.to(data.device), None, weights)
        self.assess(data.theta)


class SmoothTerm(_LearntNoiseTerm):
    """A first fit of normal noise to `data` on one `scale`, from the hyperparameters `start`."""

    structure = "smooth"
    dequantised = True
    surrogate: NoisyComponentGP

    def __init__(self, data: Data, scale: Scale, start: Tensor | None = None) -> None:
        self.data = data
        misfits = _distances(scale(data.outputs), scale(data.observed_at(data.theta)).mean(0))
        self.surrogate = NoisyComponentGP(scale=scale, inputs=data.inputs, start=start)
        self.refit(local_weights(misfits - misfits.min() / 2, data.inputs.size))

    @property
    def correlated(self) -> bool:
        """Whether the fitted noise is correlated between outputs."""
        return len(self.surrogate.correlation.values) > 0

    def refit(self, weights: Tensor | None = None, thorough: bool = False) -> None:
        """Fit the surrogate, and describe it."""
        super().refit(weights, thorough)
        surrogate = self.surrogate
        noise = "correlated noise" if self.correlated else "independent noise"
        noise += " whose size varies" if len(surrogate.variances.features) else ""
        self.models = {f"a smooth mean with {noise} around it": 1.0}
        scale, (count, size) = surrogate.scale.name, surrogate.basis.shape
        self.notes = [f"Modelled the outputs, on {scale}, as a smooth mean with {noise}."]
        if count < size:
            self.notes.append(f"{size} summaries were reduced to {count} principal components.")

    def polish(self, generator: Generator) -> None:
        """Alternate twice more between the weights and the surrogate."""
        self.refit(thorough=True)
        self.refit()

    def untempered_normalisation(self, best: Tensor) -> Normalisation:
        """The cells of discrete values, and the error from the noise's learnt coefficients."""
        kinds, log_cells = self.data.sample_space()
        surrogate = self.surrogate
        # Each coefficient of the noise is known to about 1 / n, and so is its part of the total.
        freedom = surrogate.variances.free_parameters + surrogate.correlation.vectors.numel() / 2
        variance = len(self.data.observed) * freedom / surrogate.train_weights.sum()
        return Normalisation(log_cells, float(variance), kinds)

    def error_covariance(self, theta: Tensor) -> Tensor:
        """The basis is uncertain too, as the slopes of a regression on the components are."""
        surrogate, gp = self.surrogate, self.surrogate.gp
        components = surrogate.latent(self.data.base(theta))[0]
        unexplained = (surrogate.searched - self.data.inputs.size).clamp_min(0)
        of_basis = unexplained * (components / (gp.weights @ gp.y.square())) @ components.T
        return super().error_covariance(theta) + of_basis.cpu()

    def held_out(self, rows: Tensor) -> HeldOut:
        """Leave-one-out predictions of the leading components."""
        return held_out_components(self.surrogate, rows)


class CountTerm(_LearntNoiseTerm):
    """A fit of counts, with the kernel and the weights of a `smooth` fit to them."""

    structure = "counts"
    surrogate: CountGP

    def __init__(self, smooth: SmoothTerm) -> None:
        data = smooth.data
        counts, observed = (part[:, data.columns] for part in (data.raw_outputs, data.raw_observed))
        self.data = replace(data, outputs=counts, observed=observed)
        kernel, largest = smooth.surrogate.gp.kernel, float(observed.max())
        self.surrogate = CountGP(inputs=data.inputs, kernel=kernel, largest=largest)
        self.refit(smooth.weights())
        self.refit()
        self.models = {f"independent {self.surrogate.family} counts around a smooth mean": 1.0}
        self.notes = [f"Modelled the outputs as {next(iter(self.models))}."]

    def untempered_normalisation(self, best: Tensor) -> Normalisation:
        """Only the family's size is estimated beside the means, from all the outputs together."""
        data = self.data
        return Normalisation(0.0, len(data.observed) / len(data.theta), data.sample_space()[0])

    def held_out(self, rows: Tensor) -> HeldOut:
        """Leave-one-out predictions of the most informative counts."""
        generator = seeded(0)
        chosen = self._curvature.cpu().argsort(descending=True)[:LEADING].sort().values
        y = self.data.outputs[rows][:, chosen]
        mean, variance = (part.cpu()[rows][:, chosen] for part in self.surrogate.latent_held_out())
        f = mean + variance.sqrt() * normal(HELD_OUT_DRAWS, *y.shape, generator=generator)
        # Jitter makes the ranks of a correct discrete prediction uniform.
        values, draws = (
            (part + uniform(*part.shape, generator=generator) - 0.5).numpy()
            for part in (y, self.surrogate.draw(f, generator))
        )
        return HeldOut(values, draws, [f"output {j}" for j in self.data.columns[chosen].tolist()])

    @property
    def _width(self) -> int:
        return self.surrogate.coefficients.numel() // 4  # most of its arrays are far narrower


def smooth_term(data: Data) -> SmoothTerm:
    """The smooth mean on whichever scale gives the outputs the highest held-out density."""
    first, *others = possible_scales(
        torch.cat([data.raw_outputs, data.raw_observed])[:, data.columns]
    )
    for scale in others:  # a dequantised zero is negative, and must stay within the scale's domain
        scale.offset = scale.offset.maximum(-2 * torch.cat([data.outputs, data.observed]).amin(0))
    linear = SmoothTerm(data, first)
    start = linear.surrogate.gp.kernel.hyperparameters
    best = best_term([linear, *(SmoothTerm(data, scale, start) for scale in others)])
    best.refit()
    return best


def _distances(y: Tensor, observed: Tensor) -> Tensor:
    """A first χ² (n,) of `y` (n, k), in units of the spread of the nearest third of its rows."""
    sd = torch.from_numpy(robust_spread(y.numpy())).nan_to_num(posinf=1.0)
    nearest = best_rows(-((y - observed) / sd).square().sum(1), least=max(len(y) // 3, 5))
    return ((y - observed) / y[nearest].std(0).maximum(1e-3 * sd)).square().sum(1)
