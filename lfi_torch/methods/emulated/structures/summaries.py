"""The likelihood of a few summaries: an average of surrogates, weighted by held-out density.

This is GP synthetic likelihood (Meeds and Welling 2014, arXiv:1401.2838) with model selection:

1. A global emulator is fitted to all the simulations. It says which lie near the posterior.
2. Each summary gets the transform that predicts those near simulations best. A local emulator is
   fitted to them alone, and replaces the global one if it predicts them clearly better.
3. Stepwise selection, in `candidates`, extends the noise model of the emulator that was chosen.
4. The best few candidates are averaged with pseudo-BMA weights (Yao et al. 2018, arXiv:1704.02030).

Every score is a leave-one-out log density of the near simulations. A local emulator extrapolates
badly. So wherever the global emulator's log-likelihood falls below its minimum over the near
simulations, the shortfall is added as a penalty.

With m independent draws, the surrogate's error is shared by all of them, and does not average
out. If it has r times the noise's variance, the product of the m densities is raised to the
power (1 + r) / (1 + m r), which is exact for the mean of normal draws.
"""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from lfi_torch._utils.randomness import seeded
from lfi_torch.methods._shared.sequential import build_surrogate
from lfi_torch.methods.emulated.structures.base import Data, DesignPart, Likelihood, MeanCovariance
from lfi_torch.methods.emulated.structures.candidates import Candidate, StepwiseSelection, fit_base
from lfi_torch.methods.emulated.structures.chain import Chain
from lfi_torch.methods.emulated.structures.normalisation import Normalisation
from lfi_torch.posterior.checks import HeldOut
from lfi_torch.summaries.preparation import Prepared
from lfi_torch.summaries.warps import apply_all, candidate_warps
from lfi_torch.surrogates.base import Surrogate
from lfi_torch.surrogates.neural.model import NeuralSurrogate
from lfi_torch.surrogates.validation import held_out_draws

_MOST_MEMBERS = 3  # of the average; each one slows the sampler
_LEAST_RELATIVE_WEIGHT = 0.2  # of a member, beside the best; a lighter member is not worth its cost
_SCORE_TEMPERING = 0.5  # held-out scores are noisy, so close rivals should share the weight
_GLOBAL_ROWS_FOR_NETWORKS = 250  # the GPs only choose transforms, and would outlast the network
_DESIGN_POWER = 0.5  # of the tempered posterior, so that a round covers the tails too
_FROM_POSTERIOR = 0.9  # of a round; the rest continues the initial design, to find other modes
_GREEDY = 0.5  # of a round, chosen to reduce the means' variance; random points teach the noise
# The number of near simulations is the largest of three counts. The first is of those within this
# log-likelihood of the best, plus one for each parameter, which is well into the posterior's tails.
_NEAR_LOG_LIKELIHOOD = 8
_NEAR_SHARE = 0.6  # the second is this share of all, since noise is learnt only from many
_LEAST_NEAR, _NEAR_PER_PARAMETER = 30, 5  # and the third is enough for a GP's hyperparameters
_SCORED_SHARE = 0.8  # of the near simulations; a local emulator is at its worst at their edge
_MOST_FOR_A_LOCAL_FIT = 0.9  # of all; with more, a local emulator would equal the global one
# The near set was chosen with its results in view, which flatters a local emulator by about this
# much log density, and this much more for each summary.
_LOCAL_MARGIN, _LOCAL_MARGIN_PER_SUMMARY = 2, 1.5
_BEST_FOR_THE_POWER = 20  # simulations, at which the emulator's variance is set against the noise's
# In effect, the local parameters of one summary's noise: its variance, their trend and its shape.
_DENSITY_PARAMETERS = 3


class SummaryLikelihood(Likelihood):
    """The likelihood of the summaries in `data`, which were simulated at scaled `x` (n, d).

    Args:
        whole: all the outputs; None if `data` holds linear combinations of them.
        named: the user's surrogate, which takes the place of steps 3 and 4.
        final: whether the fit is for the posterior, and not only to place a round.
    """

    structure = "summaries"

    def __init__(
        self,
        x: Tensor,
        data: Prepared,
        whole: Data | None,
        named: Callable[[], Surrogate] | None,
        generator: Generator,
        device: str,
        final: bool,
    ) -> None:
        self._data = data
        self._whole = whole
        self.of_outputs = whole is not None
        self._global: Candidate | None = None  # set only if the members are local
        self._cutoff = 0.0  # the global log-likelihood at the edge of the near simulations
        # While simulations are being placed, the plain GP has an equal say. A rich model that
        # finds the observation odd would otherwise scatter them wherever it is least sure.
        self._baseline: Candidate | None = None
        surrogate = None if named is None else build_surrogate(named, x.shape[1])
        base, scored, best = self._fit_base(x, surrogate, generator, device, final)
        self._power = _shared_error_power(base, best)
        self._base = base
        faults: list[str] = []
        if surrogate is not None:
            surrogate.fit(x.to(device), apply_all(base.warps, data.y)[0].to(device), generator)
            member = Candidate(
                type(surrogate).__name__, surrogate, base.warps, torch.arange(len(x)), data
            )
            self._members, self._weights = [member], x.new_ones(1)
        else:
            selection = StepwiseSelection(base, scored, generator, final)
            faults = selection.faults
            self._members, self._weights = _pseudo_bma(
                selection.candidates, scored, most=_MOST_MEMBERS if final else 1
            )
            self._baseline = None if final or self._members[0] is base else base
            self.held_out_log_density = self._members[0].held_out
        self.models = dict(zip((m.name for m in self._members), self._weights.tolist()))
        self.notes = [*self._describe(), *faults]

    def log_likelihood(self, x: Tensor) -> Tensor:
        """The log-likelihood (n,) at scaled points `x` (n, d), from the weighted members."""
        each = torch.stack([member.log_likelihood(x) for member in self._members])
        total = (each + self._weights.log()[:, None, None]).logsumexp(0).sum(0)
        if self._baseline is not None:
            total = (total + self._baseline.log_likelihood(x).sum(0)) / 2
        if self._global is not None:
            shortfall = (self._global.log_likelihood(x).mean(0) - self._cutoff).clamp(max=0)
            total = total + each.shape[1] * shortfall
        return self._power * total

    def normalisation(self, best: Tensor) -> Normalisation:
        """The cells of discrete values, and the undoing of the power at the peak."""
        assert self._whole is not None
        kinds, log_cells = self._whole.sample_space()
        m, k = self._data.observed.shape
        # Averaging over an error that all the draws share lowers the peak as it widens it.
        peak = float(self.log_likelihood(best)) * (1 / self._power - 1)
        peak += k / 2 * math.log(self._power)
        each = torch.stack([member.log_likelihood(best).sum() for member in self._members])
        disagreement = float(self._weights @ (each - self._weights @ each).square())
        estimation = m * _DENSITY_PARAMETERS * k / len(self._members[0].rows)
        return Normalisation(peak + log_cells, disagreement + estimation, kinds)

    def draw_outputs(self, x: Tensor, generator: Generator) -> Tensor:
        """Draws (n, all outputs), each from a member that is chosen by its weight."""
        assert self._whole is not None
        each = torch.stack([member.draw(x, generator) for member in self._members])
        chosen = torch.multinomial(self._weights, len(x), True, generator=generator)
        return self._whole.in_place(each[chosen, torch.arange(len(x))])

    def design_parts(self, progress: float) -> list[DesignPart]:
        """Most of a round comes from the tempered posterior."""
        # One simulation is a single draw, so many observed draws must not pull the design tight.
        power = min(_DESIGN_POWER, 2 / (self._power * len(self._data.observed)))
        return [DesignPart(self.log_likelihood, power, _FROM_POSTERIOR, _GREEDY / _FROM_POSTERIOR)]

    def mean_covariance(self, x: Tensor) -> MeanCovariance:
        """The uncertainty of the base model's means, and its noise."""
        covariance, noise = self._base.gp.mean_covariance(x)
        return MeanCovariance(covariance, noise, noise)

    def error_covariance(self, x: Tensor) -> Tensor:
        """The covariance (n, n) of the log-likelihood's error, from the base model."""
        covariance = self._base.gp.mean_covariance(x)[0].cpu()
        observed = apply_all(self._base.warps, self._data.observed)[0]
        scores = self._power * self._base.gp.mean_scores(observed, x).cpu()
        return (scores[:, :, None] * covariance * scores[:, None]).sum(0)

    def held_out(self, nearest: Callable[[Tensor], Tensor]) -> HeldOut:
        """Cross-validated predictions from the member with the most weight."""
        leader = self._members[0]
        sources = self._data.sources
        models = (
            leader.surrogate.factors if isinstance(leader.surrogate, Chain) else [leader.surrogate]
        )
        rows = nearest(models[0].train_x)
        draws = torch.cat([held_out_draws(model, rows, seeded(0)) for model in models], 2)
        values = torch.cat([model.train_y.cpu()[rows] for model in models], 1)
        labels = [
            (f"combination {j}" if sources is None else f"summary {sources[j]}")
            + (f" ({warp.name})" if warp.power != 1 else "")
            for j, warp in enumerate(leader.warps)
        ]
        return HeldOut(values.numpy(), draws.numpy(), labels)

    def _describe(self) -> list[str]:
        first = self._members[0]
        shares = [f"{name} ({weight:.0%})" for name, weight in self.models.items()]
        lines = [f"Emulated likelihood, from {len(first.rows)} simulations: {'; '.join(shares)}."]
        warped: dict[str, list[int]] = {}
        for warp, source in zip(first.warps, self._data.sources or []):
            if warp.power != 1:
                warped.setdefault(warp.name, []).append(source)
        if warped:
            lines.append(
                f"Transformed summaries: {'; '.join(f'{k} {v}' for k, v in warped.items())}."
            )
        return lines

    def _fit_base(
        self, x: Tensor, model: Surrogate | None, generator: Generator, device: str, final: bool
    ) -> tuple[Candidate, Tensor, Tensor]:
        """Steps 1 and 2. If a local emulator wins, this also sets `_global` and `_cutoff`.

        Returns:
            The best GP with normal noise; a mask (n,) of the simulations that score candidates;
            and the points of the few best simulations, on the device.
        """
        data = self._data
        n, d = x.shape
        inputs = x.to(device)
        everything = rows = torch.arange(n)
        if isinstance(model, NeuralSurrogate) and n > _GLOBAL_ROWS_FOR_NETWORKS:
            rows = torch.randperm(n, generator=generator)[:_GLOBAL_ROWS_FOR_NETWORKS].sort().values
        options = candidate_warps(data.y, data.steps, data.observed)
        safest = [choices[:1] for choices in options]
        all_scored = torch.ones(n, dtype=torch.bool)
        global_fit = fit_base(inputs, data, rows, safest, all_scored, generator)
        if not final:  # placing simulations needs no finer choice
            options = safest

        log_likelihoods = global_fit.log_likelihood(x).mean(0)
        rank = log_likelihoods.argsort(descending=True).argsort()
        near_count = _near_count(log_likelihoods, d)
        near = rank < near_count
        scored = rank < max(round(_SCORED_SHARE * near_count), _LEAST_NEAR)

        fits = [global_fit]
        linear = global_fit.gp.regression.is_linear.all()  # if so, far simulations do no harm
        if near_count < _MOST_FOR_A_LOCAL_FIT * n and model is None and not linear:
            fits.append(fit_base(inputs, data, everything[near], options, scored, generator))
            options = [[warp] for warp in fits[-1].warps]
        if [warp for choices in options for warp in choices] != global_fit.warps:
            fits.append(fit_base(inputs, data, rows, options, scored, generator))
        margin = _LOCAL_MARGIN + _LOCAL_MARGIN_PER_SUMMARY * len(options)
        base = max(fits, key=lambda fit: fit.score(scored) + margin * (len(fit.rows) == n))
        if len(base.rows) < n and model is None:
            self._global = global_fit
            self._cutoff = float(log_likelihoods[near].min())
        return base, scored, inputs[(rank < _BEST_FOR_THE_POWER).to(device)]


def _pseudo_bma(
    candidates: list[Candidate], scored: Tensor, most: int
) -> tuple[list[Candidate], Tensor]:
    """Step 4: up to `most` candidates, the best first, and their weights."""
    scores = candidates[0].data.y.new_tensor([candidate.score(scored) for candidate in candidates])
    weights = (_SCORE_TEMPERING * scores).softmax(0)
    kept = weights.argsort(descending=True)[:most]
    kept = kept[weights[kept] >= _LEAST_RELATIVE_WEIGHT * weights.max()]
    return [candidates[i] for i in kept], weights[kept] / weights[kept].sum()


def _shared_error_power(base: Candidate, x: Tensor) -> float:
    """(1 + r) / (1 + m r) for m observed draws, with r averaged over the points `x` (n, d)."""
    covariance, noise = base.gp.mean_covariance(x)
    # The second term is the error of a plain average, which no emulator can beat.
    ratio = float((covariance.diagonal(0, 1, 2) / noise).mean()) + 1 / len(base.rows)
    return (1 + ratio) / (1 + len(base.data.observed) * ratio)


def _near_count(log_likelihoods: Tensor, dimension: int) -> int:
    """How many of the simulations with these `log_likelihoods` (n,) are near the posterior."""
    plausible = log_likelihoods > log_likelihoods.max() - _NEAR_LOG_LIKELIHOOD - dimension
    enough = _LEAST_NEAR + _NEAR_PER_PARAMETER * dimension
    return max(int(plausible.sum()), round(_NEAR_SHARE * len(log_likelihoods)), enough)
