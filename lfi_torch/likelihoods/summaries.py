"""The term for a few summaries: GP synthetic likelihood (Meeds and Welling 2014, arXiv:1401.2838).

Each summary gets a variance-stabilising transform and a heteroscedastic GP. That base model says
which simulations lie near the posterior, and how uncertain the means are. The density itself comes
from the best of the `candidates`, or from the user's own surrogate.

With m independent draws, the surrogate's error is shared by all of them, and does not average
out. If it has r times the noise's variance, the term's power is (1 + r) / (1 + m r), which is exact
for the mean of normal draws.
"""

import math

import torch
from torch import Generator, Tensor

from lfi_torch._utils.numerics import in_chunks
from lfi_torch._utils.randomness import seeded
from lfi_torch.likelihoods.candidates import Candidate, StepwiseSelection, base_candidate, better
from lfi_torch.likelihoods.normalisation import Normalisation
from lfi_torch.likelihoods.term import Data, Latents, Term
from lfi_torch.posterior.checks import HeldOut
from lfi_torch.summaries.preparation import Prepared
from lfi_torch.summaries.warps import apply_all, as_transform, stabilising_warps, unsquashed
from lfi_torch.surrogates.base import Surrogate
from lfi_torch.surrogates.gp.flexible import FlexibleGP
from lfi_torch.surrogates.inputs import Coordinates
from lfi_torch.surrogates.posteriors import CHUNK_VALUES
from lfi_torch.surrogates.validation import held_out_draws
from lfi_torch.surrogates.weighted import NEAR_WEIGHT, best_rows
from lfi_torch.surrogates.wrapped import Wrapped

# In effect, the local parameters of one summary's noise: its variance, their trend and its shape.
_DENSITY_PARAMETERS = 3


class SummaryTerm(Term):
    """The term for the `prepared` summaries, which are the outputs of `data`.

    Args:
        coordinates: the surrogates' inputs.
        named: the user's surrogate, not yet fitted.
        final: whether the fit is for the posterior, and not only to place a round.
    """

    structure = "summaries"
    dequantised = True
    surrogate: Wrapped

    def __init__(
        self,
        data: Data,
        prepared: Prepared,
        coordinates: Coordinates,
        named: Surrogate | None,
        generator: Generator,
        final: bool,
    ) -> None:
        self.data, self._coordinates, self._sources = data, coordinates, prepared.sources
        self.of_outputs = prepared.sources is not None
        x, y = self._inputs(data.theta), data.outputs
        nearest = y.gather(0, (y - data.observed.median(0).values).abs().argmin(0, True))
        warps = stabilising_warps(y, prepared.steps, focus=nearest)
        base = self._take_base(base_candidate(x, y, warps, generator))
        # A design that has closed in on a narrow posterior makes the other simulations look like
        # outliers, but squashing them would put a kink into a smooth mean.
        if (plain := unsquashed(warps)) != warps:
            rival = base_candidate(x, y, plain, generator)
            base = self._take_base(better(base, rival, self._near))

        variance, noise = self._base.mean_variances(x[best_rows(self.fits).to(x.device)])
        # The second term is the error of a plain average, which no surrogate can beat.
        ratio = float((variance / noise).mean()) + 1 / len(y)
        self.power = (1 + ratio) / (1 + data.draws * ratio)

        selection = StepwiseSelection(base, y, self._near)
        if named is None:
            self._chosen = selection.run(generator, final)
        else:
            fitted = named.fit(x, self._base.train_y, generator)
            self._chosen = base._replace(name=type(named).__name__, surrogate=fitted)
        chosen = self._chosen
        self.surrogate = Wrapped(chosen.surrogate, coordinates, as_transform(chosen.warps).to(x))
        self.surrogate.adopt(data.theta.to(x), y.to(x))
        self.models = {chosen.name: 1.0}
        self.notes = [*self._describe(), *selection.faults]

    def evaluate(self, theta: Tensor) -> tuple[Tensor, float]:
        """The log density (n,) of all the observed draws. There is no trust region."""
        return _total_log_prob(self.surrogate, self.data.observed_at(theta), theta), 0.0

    def held_out_log_density(self) -> Tensor:
        """That of the chosen candidate."""
        return self._chosen.held_out

    def untempered_latents(self, theta: Tensor) -> Latents:
        """The base model's means."""
        x = self._inputs(theta)
        variance, noise = (part.cpu() for part in self._base.mean_variances(x))
        slope = self._base.mean_scores(self.data.observed_at(theta, self._observed), x).T.cpu()
        return Latents(variance, noise, slope, self.data.draws / noise)

    def covariance(self, a: Tensor, b: Tensor, which: Tensor) -> Tensor:
        """The covariance (..., which, n, m) of the base model's means."""
        a, b = (self._base.x_scaling(self._inputs(theta)) for theta in (a, b))
        return self._base.regression.covariance(a, b).cpu()[..., which, :, :]

    def untempered_normalisation(self, best: Tensor) -> Normalisation:
        """The cells of discrete values, and the error from the noise's learnt size and shape."""
        kinds, log_cells = self.data.sample_space()
        m, k = self.data.observed.shape
        # Averaging over an error that all the draws share lowers the peak as it widens it.
        offset = log_cells + k / 2 * math.log(self.power)
        return Normalisation(offset, m * _DENSITY_PARAMETERS * k / len(self.data.theta), kinds)

    def held_out(self, rows: Tensor) -> HeldOut:
        """Cross-validated predictions of the transformed summaries."""
        model, sources = self._chosen.surrogate, self._sources
        labels = [
            (f"combination {j}" if sources is None else f"summary {sources[j]}")
            + (f" ({warp.name})" if warp.power != 1 else "")
            for j, warp in enumerate(self._chosen.warps)
        ]
        draws = held_out_draws(model, rows, seeded(0))
        return HeldOut(model.train_y.cpu()[rows].numpy(), draws.numpy(), labels)

    def _take_base(self, base: Candidate) -> Candidate:
        self._base: FlexibleGP = base.surrogate
        self._observed = apply_all(base.warps, self.data.observed)[0].to(self._base.train_x)
        observed = self.data.observed_at(self.data.theta, self._observed)
        self.fits = self.data.comparable(_total_log_prob(self._base, observed, self._base.train_x))
        self._near = self.weights().cpu() >= NEAR_WEIGHT
        return base

    def _inputs(self, theta: Tensor) -> Tensor:
        return self._coordinates(theta.to(self.data.device))

    def _describe(self) -> list[str]:
        lines = [f"Emulated likelihood, from {len(self.fits)} simulations: {self._chosen.name}."]
        warped: dict[str, list[int]] = {}
        for warp, source in zip(self._chosen.warps, self._sources or []):
            if warp.power != 1:
                warped.setdefault(warp.name, []).append(source)
        if warped:
            lines.append(
                f"Transformed summaries: {'; '.join(f'{k} {v}' for k, v in warped.items())}."
            )
        return lines


def _total_log_prob(model: Surrogate, observed: Tensor, x: Tensor) -> Tensor:
    """The log density (n,) of the independent draws `observed` (m, n or 1, k), at `x` (n, d)."""

    def total(rows: Tensor) -> Tensor:
        own = observed[:, rows].transpose(0, 1) if observed.shape[1] > 1 else observed[:, 0]
        return model.log_prob(own, x[rows, None]).sum(1).cpu()

    return in_chunks(total, torch.arange(len(x)), CHUNK_VALUES // (4 * len(observed) + 32))
