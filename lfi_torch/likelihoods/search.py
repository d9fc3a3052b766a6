"""Choose how to model a random simulator's outputs, with no hint from the user.

Each structure that passes a screening test is fitted quickly. All give a density of the same raw
outputs, so they are compared by their held-out log density on the simulations near the posterior.
The best is then fitted in full. Learnt summaries give no such density. They take over only if a
regression on them pins some parameter down far better than the best structure does.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Generator, Tensor

from lfi_torch.likelihoods.locality import local_weights
from lfi_torch.likelihoods.pooled import PooledTerm
from lfi_torch.likelihoods.screening import (
    LEAST_STEPS,
    heavy_tailed,
    independent_layout,
    possible_layouts,
    serially_dependent,
    series_layouts,
)
from lfi_torch.likelihoods.selection import LEAST_TO_COMPARE, best_term
from lfi_torch.likelihoods.smooth import CountTerm, SmoothTerm, smooth_term
from lfi_torch.likelihoods.summaries import SummaryTerm
from lfi_torch.likelihoods.term import Data, Term
from lfi_torch.posterior.smc import Target, tempered_smc
from lfi_torch.problem.prior import Prior
from lfi_torch.summaries.learnt import (
    Embedding,
    embedded_summaries,
    generic_features,
    ridge_summaries,
)
from lfi_torch.summaries.preparation import Prepared, prepare
from lfi_torch.surrogates.base import NUMERICAL_FAULTS, Surrogate
from lfi_torch.surrogates.gp.count_families import are_counts
from lfi_torch.surrogates.inputs import Coordinates, InputWarp
from lfi_torch.surrogates.pooled.layout import Layout
from lfi_torch.surrogates.weighted import NEAR_WEIGHT

STRUCTURES = "smooth", "counts", "independent", "series", "learnt", "summaries"
FEW_SUMMARIES = 10  # up to so many outputs can each have a GP of their own
_MOST_HYPERPARAMETERS = 50  # outputs times parameters; beyond it those GPs are slow
_MOST_COUNTS = 500  # outputs; each has its own regression, so more would be slow
_LEAST_FOR_A_NETWORK = 100  # simulations; with fewer, its quick fit would lose to a regression
# With more than this many exchangeable outputs, whose pooled likelihood needs a power no lower than
# this, the outputs are taken to be a sample, and no other structure is fitted.
_MANY_DRAWS, _UNCORRELATED = 20, 0.7
_NETWORK_HEAD_START = 4.0  # log density for each simulation, which a full fit may yet gain
_MOST_FOR_OWN_GPS = 4  # learnt summaries; more are modelled together, as a smooth mean
_EXPLAINED = 0.6  # a regression informs a parameter if it leaves less than this of its variance
_MORE_INFORMATION = 3.0  # the factor by which learnt summaries must raise a parameter's precision
_VARIANCE_PARTICLES = 256  # enough to estimate a posterior variance well within that factor
_LEAST_REGRESSION_WEIGHT = 1e-3  # so that learnt summaries cannot extrapolate freely


@dataclass
class StructureSearch:
    """The search among structures for one set of simulations.

    Attributes:
        theta: (n, d), the parameters of the successful simulations.
        outputs: (n, k), their flattened outputs, with NaN where a run has no value.
        observed: (m, k), with NaN at the gaps.
        shape: of one output.
        final: whether the fit is for the posterior, and not only to place a round.
        unused: the columns of theta that the outputs do not depend on.
        separate: whether each row of `observed` has its own experiment, as `Data` describes.
    """

    prior: Prior
    theta: Tensor
    outputs: Tensor
    observed: Tensor
    shape: tuple[int, ...]
    device: str
    final: bool
    generator: Generator
    unused: Collection[int] = ()
    separate: bool = False

    def __post_init__(self) -> None:
        self.x = Coordinates(self.prior, self.unused)(self.theta)
        self._inputs = InputWarp(self.prior, self.unused)
        self._layouts = possible_layouts(self.shape)
        self._u = self._inputs(self.theta)
        gapped = torch.cat([self.outputs, self.observed]).isnan().any(0)
        self._complete_columns = (~gapped).nonzero()[:, 0]
        self._faults: list[str] = []

    def with_surrogate(self, surrogate: Surrogate | None) -> Term | None:
        """A GP for each summary, or the named `surrogate`, after a linear reduction of many."""
        prepared = self._prepare(max(FEW_SUMMARIES, 2 * self.x.shape[1]))
        if prepared.y.shape[1] == 0:
            return None
        term = self._summaries(prepared, surrogate)
        term.notes += prepared.notes
        return term

    def best(self, allowed: Collection[str]) -> Term | None:
        """The best of the `allowed` structures. None if every output is constant."""
        n = len(self.x)
        if "summaries" in allowed and (len(allowed) == 1 or n < LEAST_TO_COMPARE):
            return self.with_surrogate(None)
        prepared = self._prepare(None)
        if prepared.y.shape[1] == 0:
            return None
        best = self._select(self._candidates(prepared, allowed), prepared)
        many_outputs = prepared.y.shape[1] > FEW_SUMMARIES
        undertrained = isinstance(best, PooledTerm) and n < _LEAST_FOR_A_NETWORK
        comparable = n >= 2 * LEAST_TO_COMPARE and (self.final or not undertrained)
        try_learnt = "learnt" in allowed and many_outputs and comparable
        if try_learnt and self._summaries_add_information(best):
            return self.learnt(embedding=None, first=best)
        best.notes += [*prepared.notes, *self._faults]
        return best

    def of_samples(self, lengths: Tensor, stated: bool) -> list[Term]:
        """Terms for samples whose `lengths` (n,) are not all the observed one, and for that length.

        Unless the user `stated` that they are samples, they must pass for independent draws.
        """
        values = self.of_sample(stated, int(lengths[lengths != self.shape[0]][0]))
        observed_length = self.observed.new_full((1, 1), self.shape[0])
        search = replace(self, outputs=lengths[:, None], observed=observed_length, shape=(1,))
        if (length := search.best(["counts"])) is None:
            values.notes.append(
                f"Each simulation has {int(lengths[0])} values, and observed has {self.shape[0]}. "
                "They were taken as independent draws, so that does no harm."
            )
            return [values]
        values.models = {f"{name}, whose number varies": w for name, w in values.models.items()}
        length.models, length.notes = (
            {},
            ["The number of draws varies between runs, and counts as data."],
        )
        return [values, length]

    def of_sample(self, stated: bool, length: int) -> Term:
        """The first of those terms alone, where some output has this other `length`."""
        layout = Layout(math.prod(self.shape[1:]))
        if not stated and independent_layout(self._u, self.outputs, [layout]) is None:
            raise ValueError(
                f"The simulator returned {length} rows, but "
                f"observed has shape {self.shape}, and the outputs are not independent draws. Make "
                "the shapes agree, or pass a summary= of fixed length."
            )
        columns = torch.arange(self.outputs.shape[1])
        data = self._data(columns, self.outputs, self.observed)
        values = PooledTerm(data, layout, serial=False, generator=self.generator)
        if self.final:
            values.polish(self.generator)
        return values

    def learnt(self, embedding: Embedding | None, first: Term | None = None) -> Term | None:
        """The term for a regression of the parameters on the outputs.

        The regression is local to the posterior under a `first` term, if there is one.
        """
        n = len(self.x)
        summaries = self._regression(embedding, self._weights(first))
        search = replace(
            self, outputs=summaries[:n], observed=summaries[n:], shape=summaries.shape[1:]
        )
        term = search.best(["summaries" if summaries.shape[1] <= _MOST_FOR_OWN_GPS else "smooth"])
        if term is not None:
            source = (
                "generic features of the outputs" if embedding is None else "your embedding network"
            )
            term.structure, term.of_outputs = "learnt", False
            term.models = {f"learnt summaries, from {source}": 1.0}
            term.notes.insert(0, f"The summaries are regressions of the parameters on {source}.")
        return term

    def _select(self, candidates: list[Term], prepared: Prepared) -> Term:
        """The candidate with the best held-out density, fitted in full if the search is final."""
        compare = partial(best_term, log_cells=prepared.log_cells)
        best = compare(candidates)
        if not self.final:
            return best
        # A network gains much from the full fit, so a network that came close gets it as well.
        networks = [c for c in candidates if isinstance(c, PooledTerm) and c is not best]
        close = [c for c in networks if compare([c, best], head_start=_NETWORK_HEAD_START) is c]
        finalists = [best, *close[:1]]
        for finalist in finalists:
            finalist.polish(self.generator)
        return compare(finalists)

    def _prepare(self, most: int | None) -> Prepared:
        """The outputs that have no gaps, dequantised, and reduced if there are over `most`."""
        columns = self._complete_columns
        prepared = prepare(
            self.x, self.outputs[:, columns], self.observed[:, columns], most, self.generator
        )
        if prepared.sources is not None:
            prepared.sources[:] = columns[prepared.sources].tolist()
        return prepared

    def _data(self, columns: Tensor, outputs: Tensor, observed: Tensor) -> Data:
        inputs = InputWarp(self.prior, self.unused).to(self.device)
        raw = self.outputs, self.observed
        return Data(
            inputs, self.theta, *raw, columns, outputs, observed, self.device, self.separate
        )

    def _summaries(self, prepared: Prepared, surrogate: Surrogate | None) -> Term:
        data = self._data(torch.tensor(prepared.sources or []), prepared.y, prepared.observed)
        coordinates = Coordinates(self.prior, self.unused).to(self.device)
        return SummaryTerm(data, prepared, coordinates, surrogate, self.generator, self.final)

    def _candidates(self, prepared: Prepared, allowed: Collection[str]) -> list[Term]:
        """Quick fits of the `allowed` structures that pass screening, or of a sole structure."""
        data = self._data(torch.tensor(prepared.sources), prepared.y, prepared.observed)
        required = len(allowed) == 1
        k = data.outputs.shape[1]
        one_data_set = len(self.observed) == 1 or self.separate
        candidates: list[Term] = []

        sample_layout = None
        if "independent" in allowed and one_data_set:
            sample_layout = independent_layout(self._u, self.outputs, self._layouts)
            sample_layout = sample_layout or (self._layouts[0] if required else None)
        if sample_layout is not None:
            candidates += self._pooled(data, sample_layout, serial=False, required=required)
        # Many exchangeable draws with uncorrelated scores leave nothing for a mean to explain.
        clearly_a_sample = k > _MANY_DRAWS and any(
            isinstance(c, PooledTerm) and c.power > _UNCORRELATED for c in candidates
        )

        may_be_serial = True
        if not clearly_a_sample:
            if "summaries" in allowed and few_summaries(k, self.x.shape[1]):
                candidates.append(self._summaries(prepared, None))
            counts = are_counts(torch.cat([self.outputs, self.observed])[:, data.columns])
            try_counts = "counts" in allowed and counts and (required or k <= _MOST_COUNTS)
            try_smooth = "smooth" in allowed and (k > 2 or not candidates)
            if try_counts or try_smooth:
                smooth = smooth_term(data)  # the model of counts borrows its kernel
                if try_smooth:
                    candidates.append(smooth)
                if try_counts:
                    candidates += self._attempt(partial(CountTerm, smooth), required)
                may_be_serial = _suggests_a_series(smooth, counts=try_counts)

        try_series = "series" in allowed and one_data_set and may_be_serial
        unordered = sample_layout == self._layouts[0] and k >= LEAST_STEPS  # as a test has shown
        if try_series and not unordered:
            layouts = series_layouts(self._u, self.outputs, self._layouts)
            for layout in layouts or (self._layouts[:1] if required else []):
                candidates += self._pooled(data, layout, serial=True, required=required)

        if not candidates:
            raise ValueError(
                "structure='counts' needs outputs that are integers from zero up, and the "
                "simulator gave others. Leave structure out, and reuse this run as simulations=."
            )
        return candidates

    def _pooled(self, data: Data, layout: Layout, serial: bool, required: bool) -> list[Term]:
        fit = partial(PooledTerm, data, layout, serial, self.generator)
        return self._attempt(fit, required)

    def _attempt(self, fit: Callable[[], Term], required: bool) -> list[Term]:
        """The result of `fit`; or, if it breaks down and is not `required`, nothing but a note."""
        try:
            return [fit()]
        except NUMERICAL_FAULTS as error:
            if required:
                raise
            self._faults.append(f"A structure could not be fitted, and was passed over: {error}")
            return []

    def _weights(self, term: Term | None) -> Tensor:
        """Regression weights (n,), which fall with the distance from the posterior.

        With no `term`, an unweighted regression says roughly where the posterior is.
        """
        if term is None:
            summaries = self._regression(None, torch.ones_like(self.x[:, 0]))
            n = len(self.x)
            errors = (summaries[:n] - self._u).std(0) + 1e-9
            misfits = ((self._u - summaries[n:].mean(0)) / errors).square().sum(1)
        else:
            misfits = -2 * term.power * term.fits
        weights = local_weights(misfits - misfits.min(), self.x.shape[1])
        return weights.clamp_min(_LEAST_REGRESSION_WEIGHT)

    def _regression(self, embedding: Embedding | None, weights: Tensor) -> Tensor:
        """Learnt summaries (n + m, d) of the simulations, and then of the observed draws."""
        both = torch.cat([self.outputs, self.observed])
        if (
            len(self.observed) == 1
            and len(self._complete_columns)
            and not self.outputs.isnan().any()
        ):
            both = both.where(~self.observed.isnan(), torch.nan)
        if embedding is not None:
            return embedded_summaries(
                embedding, both.view(-1, *self.shape), self._u, weights, self.generator
            )
        return ridge_summaries(generic_features(self._layouts[0].arrange(both)), self._u, weights)

    def _summaries_add_information(self, term: Term) -> bool:
        """Whether a regression on the outputs fixes a parameter far better than `term`."""
        weights = self._weights(term)
        shares = weights / weights.sum()
        predicted = self._regression(None, weights)[: len(self.x)]
        spread = shares @ (self._u - shares @ self._u).square()
        error = shares @ (self._u - predicted).square()
        if not (informed := error < _EXPLAINED * spread).any():
            return False
        target = Target(self.prior, lambda x: term.log_likelihood(self.prior.from_scaled(x)))
        draws = tempered_smc(target, self.generator, self.x, _VARIANCE_PARTICLES, quick=True).x
        # The precision that the regression adds to the design's, over the posterior's precision.
        gains = (1 / error - 1 / spread) * self._inputs(self.prior.from_scaled(draws)).var(0)
        return bool((gains[informed] > _MORE_INFORMATION).any())


def few_summaries(outputs: int, dimension: int) -> bool:
    """Whether each output can have a GP of its own, with its own hyperparameters."""
    return outputs <= FEW_SUMMARIES and (
        outputs <= 2 or outputs * dimension <= _MOST_HYPERPARAMETERS
    )


def _suggests_a_series(smooth: SmoothTerm, counts: bool) -> bool:
    """Whether the residuals of a `smooth` mean are dependent, or too heavy-tailed for it."""
    residuals = smooth.surrogate.standardised_residuals.cpu()
    if smooth.correlated or serially_dependent(residuals):
        return True
    # A series' density also serves a smooth mean whose noise is far from normal.
    return not counts and heavy_tailed(residuals[smooth.weights().cpu() > NEAR_WEIGHT])
