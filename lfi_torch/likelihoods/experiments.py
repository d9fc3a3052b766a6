"""The term for several experiments that share one emulator, each with its own stated noise.

A point is a row (θ, inputs, e), and the term's value there is the log-likelihood of experiment e's
data alone. The emulator gives the entries that any experiment observed, at every point. So a
simulation of one experiment informs them all, and its weight depends on how well it fits any.
"""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from lfi_torch._utils.numerics import in_chunks
from lfi_torch.likelihoods.locality import local_weights, posterior_extent
from lfi_torch.likelihoods.measured import NEAR_SHARE, POOR_FIT, MeasuredTerm
from lfi_torch.likelihoods.normalisation import Normalisation
from lfi_torch.likelihoods.stated_noise import OutputMap, ThroughOutputs
from lfi_torch.posterior.evidence import DENSITY, INTEGER
from lfi_torch.problem.noise.base import Noise
from lfi_torch.problem.noise.joined import concatenate
from lfi_torch.problem.prior import Prior

_NOISE_DRAWS = 8  # for each of the noise's own parameters; they only set the emulator's units
_OWN_QUANTILE = 10  # simulations, from which an experiment has its own measure of what is near


class ExperimentsTerm(MeasuredTerm):
    """The term from runs at the rows `theta` (n, d), whose last column numbers the experiment.

    Args:
        noises: each experiment's, bound to its entries.
        observed: each experiment's data (1, k_e), with NaN at the gaps.
        outputs: (n, Σ k_e), each run's values at all those entries.
    """

    def __init__(
        self,
        prior: Prior,
        noises: Sequence[Noise],
        observed: Sequence[Tensor],
        theta: Tensor,
        outputs: Tensor,
        **options: Any,
    ) -> None:
        sizes, count = [data.shape[1] for data in observed], len(noises)
        self._owners = torch.arange(count).repeat_interleave(torch.tensor(sizes))
        self._side_by_side = concatenate(
            noises, sizes, range(0, count * theta.shape[1], theta.shape[1])
        )
        self._own = theta[:, -1].long()
        self._counts = torch.tensor([float((~data.isnan()).sum()) for data in observed])
        noise = concatenate(noises, sizes, [0] * count)
        super().__init__(prior, noise, torch.cat(list(observed), 1), theta, outputs, **options)

    @property
    def fit_range(self) -> float:
        """That of the median experiment."""
        best = self._every_fit.topk(min(len(self.fits), self.data.inputs.size + 4), 0).values
        return float((best[0] - best[-1]).median())

    def evaluate(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """As for one experiment, with the uncertainty in units of each row's own noise."""

        def both(rows: Tensor) -> Tensor:
            fit = self.laplace(rows)
            uncertainty = (fit.variance * self._information[rows[:, -1].long()]).sum(1)
            return torch.stack([fit.log_marginal, uncertainty], 1)

        found = in_chunks(both, theta, self._chunk)
        return found[:, 0], found[:, 1]

    def assess(self, theta: Tensor, fits: Tensor | None = None) -> None:
        """Set each experiment's information about the components, and the trust region."""
        super().assess(theta, fits)
        count = len(self._counts)
        rows = torch.cat([self._best[:, :-1].expand(count, -1), torch.arange(count)[:, None]], 1)
        f = self.surrogate.components.cpu()[self._every_fit.argmax(0)]
        self._information = self._in_components.at(rows).expansion(f)[2]

    def untempered_normalisation(self, best: Tensor) -> Normalisation:
        """The noise models' densities are normalised already."""
        counts = self.noise.is_discrete(self._best_output()[None], best[:1])
        return Normalisation(0.0, float(self.surrogate.truncation), INTEGER if counts else DENSITY)

    @property
    def _chunk(self) -> int:
        """Whole sets of the experiments, so that few places in `_ByExperiment` are left empty."""
        count = len(self._counts)
        return -(-super()._chunk // count) * count

    def _by_experiment(self, values: Tensor) -> Tensor:
        """Sums (n, E) of `values` (n, Σ k_e) over each experiment's entries."""
        return values.new_zeros(len(values), len(self._counts)).index_add(1, self._owners, values)

    def _fits_at(self, theta: Tensor) -> Tensor:
        """The log-likelihood (n, E) of each experiment's data, given each simulation's output."""
        terms = self.noise.pointwise(self.data.observed, self.data.outputs, theta)
        return self._by_experiment(terms).nan_to_num(-1e300, -1e300, -1e300)

    def _simulated_fits(self) -> tuple[Tensor, Tensor]:
        """How far (n,) each simulation's fit is below the best, and typical parameters (1, d)."""
        theta = self.data.theta
        trials = self._noise_trials(_NOISE_DRAWS * min(len(self.noise.parameters), 4))
        totals = [self._fits_at(self._with_noise_of(t, theta)).amax(0).sum() for t in trials]
        theta = self._with_noise_of(trials[int(torch.stack(totals).argmax())], theta)
        self._every_fit = self._fits_at(theta)
        fits = -self._least_misfit(self._every_fit.amax(0) - self._every_fit)
        return fits, theta[fits.argmax(), None]

    def _least_misfit(self, misfits: Tensor) -> Tensor:
        """The least (n,) of `misfits` (n, E). An experiment with few data counts only its own."""
        telling = self._counts >= self._counts.median()
        own = misfits.gather(1, self._own[:, None])[:, 0]
        return own.minimum(misfits[:, telling].amin(1))

    def _best_output(self) -> Tensor:
        return self.data.outputs.gather(0, self._every_fit.argmax(0)[self._owners][None])[0]

    def _exact_fits(self, theta: Tensor) -> Tensor:
        return self._fits_at(theta).gather(1, self._own[:, None])[:, 0]

    def _local_weights(self, theta: Tensor) -> Tensor:
        white = (self._scale(self.data.outputs) - self._scale(self._best_output())) / self._unit
        white = white if self._correlation is None else self._correlation.power(white, -0.5)
        by_likelihood = 2 * (self._every_fit.amax(0) - self._every_fit)
        misfits = self._least_misfit(by_likelihood.fmax(self._by_experiment(white.square()) / 2))
        weights = local_weights(misfits, self.data.inputs.size, NEAR_SHARE)
        # An experiment with precise data has large misfits, but needs near runs as any other does.
        for experiment in (self._own.bincount() >= _OWN_QUANTILE).nonzero()[:, 0]:
            rows = self._own == experiment
            own = local_weights(misfits[rows], self.data.inputs.size, NEAR_SHARE, least=1)
            weights[rows] = weights[rows].maximum(own)
        return weights

    def _emulated_fits(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        emulated = self.log_likelihood(theta).nan_to_num(-1e300)
        shortfall = self._every_fit.amax(0)[self._own] - emulated
        return emulated, 2 * shortfall < posterior_extent(self.data.inputs.size)

    def _is_poor(self, residuals: Tensor) -> bool:
        sizes = self._by_experiment(residuals.nan_to_num().square())[0] / self._counts
        return bool(sizes.median() > POOR_FIT)

    def _likelihood_of(self, outputs: OutputMap) -> "_ByExperiment":
        parts = self.surrogate.curvatures.cpu() * self._unit.square()[:, None]
        return _ByExperiment(self._side_by_side, self.data.observed, outputs, self._owners, parts)


class _ByExperiment(ThroughOutputs):
    """ℓ of each row's own experiment. Rows are laid out in a grid with a column for each of the E
    experiments, so that the `noise` of all K entries is evaluated at once.

    Args:
        owners: (K,), the experiment of each entry.
        parts: (K, q), which the entries' precisions weigh to give the curvature in the components.
    """

    _grid: Tensor  # (places, E): the row in each cell
    _cells: tuple[Tensor, Tensor]  # each row's place and experiment

    def __init__(
        self, noise: Noise, observed: Tensor, outputs: OutputMap, owners: Tensor, parts: Tensor
    ) -> None:
        super().__init__(noise, observed, outputs)
        sizes = owners.bincount()
        self._owners, self._marginal = owners, noise.marginal()
        self.width = 4 * (len(owners) // len(sizes) + len(outputs.basis))
        self._shape = len(sizes), int(sizes.max())
        # Each entry's place, once every experiment is padded to the longest.
        within = torch.arange(len(owners)) - (sizes.cumsum(0) - sizes)[owners]
        self._places = owners * self._shape[1] + within
        self._basis, self._parts = (self._padded(m) for m in (outputs.basis, parts.T))

    def at(self, theta: Tensor) -> Self:
        """A copy for the rows `theta` (n, d)."""
        bound, experiments = super().at(theta), theta[:, -1].long()
        order, counts = experiments.argsort(stable=True), experiments.bincount()
        ranks = torch.arange(len(order)) - (counts.cumsum(0) - counts)[experiments[order]]
        bound._cells = torch.empty_like(ranks).scatter(0, order, ranks), experiments
        bound._grid = ranks.new_zeros(int(counts.max()), self._shape[0])
        bound._grid[bound._cells] = torch.arange(len(order))
        bound.theta = theta[bound._grid].flatten(1)
        return bound

    def log_prob(self, f: Tensor) -> Tensor:
        """ℓ (n,)."""
        return self._value(self._entries(f))

    def expansion(self, f: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """ℓ (n,), and its gradient and curvature (n, q), by the chain rule."""
        output = self._entries(f)
        gradient, curvature = self.noise.score(self.observed, output, self.theta)
        if self._marginal is not self.noise:
            curvature = self._marginal.score(self.observed, output, self.theta)[1]
        slope = self.outputs.scale.slope(output)
        curvature = self._on_scale(curvature, output, slope)
        gradient, curvature = (
            (self._padded(values) @ matrix.mT).transpose(0, 1)[self._cells]
            for values, matrix in ((gradient / slope, self._basis), (curvature, self._parts))
        )
        return self._value(output), gradient, curvature

    def residuals(self, f: Tensor, levels: Tensor | None = None) -> Tensor:
        """The residuals (1, K) of all the experiments, given one row for each."""
        return self.noise.residuals(self.observed, self._entries(f), self.theta, levels)

    def _entries(self, f: Tensor) -> Tensor:
        """The outputs (rows of the grid, K)."""
        padded = (f[self._grid].transpose(0, 1) @ self._basis).transpose(0, 1).flatten(1)
        return self.outputs.scale.inverse(self.outputs.centre + padded[:, self._places])

    def _value(self, output: Tensor) -> Tensor:
        terms = self.noise.pointwise(self.observed, output, self.theta)
        return terms.new_zeros(self._grid.shape).index_add(1, self._owners, terms)[self._cells]

    def _padded(self, values: Tensor) -> Tensor:
        """From (n, K) to (E, n, the most entries), with zeros."""
        padded = values.new_zeros(len(values), self._shape[0] * self._shape[1])
        return padded.index_copy(1, self._places, values).view(-1, *self._shape).transpose(0, 1)
