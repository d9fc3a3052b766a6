"""Choose how to model a random simulator's outputs, with no hint from the user.

Each structure that passes a screening test is fitted quickly. All give a density of the same raw
outputs, so they are compared by their held-out log density on the simulations near the posterior.
The best is then fitted in full. Learnt summaries give no such density. They take over if they
recover the parameters of those simulations clearly better, as `recovery` describes.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import torch
from torch import Generator, Tensor

from lfi_torch.likelihoods.pooled import PooledTerm
from lfi_torch.likelihoods.recovery import LocalSummaries, recovery_scores, sure_lead
from lfi_torch.likelihoods.screening import (
    LEAST_STEPS,
    heavy_tailed,
    independent_layout,
    possible_layouts,
    serially_dependent,
    series_layouts,
)
from lfi_torch.likelihoods.selection import LEAST_TO_COMPARE, best_term, nearest_to_all
from lfi_torch.likelihoods.smooth import CountTerm, SmoothTerm, smooth_term
from lfi_torch.likelihoods.summaries import SummaryTerm
from lfi_torch.likelihoods.term import Data, Term
from lfi_torch.problem.prior import Prior
from lfi_torch.summaries.features import generic_features
from lfi_torch.summaries.learnt import Embedding, embedded_summaries
from lfi_torch.summaries.preparation import Prepared, prepare
from lfi_torch.surrogates.base import NUMERICAL_FAULTS, Surrogate
from lfi_torch.surrogates.gp.count_families import are_counts
from lfi_torch.surrogates.inputs import Coordinates, InputWarp
from lfi_torch.surrogates.pooled.layout import Layout
from lfi_torch.surrogates.pooled.switches import find_switches
from lfi_torch.surrogates.weighted import NEAR_WEIGHT

_Fit = TypeVar("_Fit")

STRUCTURES = "smooth", "counts", "independent", "series", "learnt", "summaries"
FEW_SUMMARIES = 10  # up to so many outputs can each have a GP of their own
_MOST_HYPERPARAMETERS = 50  # outputs times parameters; beyond it those GPs are slow
_MOST_COUNTS = 500  # outputs; each has its own regression, so more would be slow
_LEAST_FOR_A_NETWORK = 100  # simulations; with fewer, its quick fit would lose to a regression
# With more than this many exchangeable outputs, whose pooled likelihood needs a power no lower than
# this, the outputs are taken to be a sample, and no other structure is fitted.
_MANY_DRAWS, _UNCORRELATED = 20, 0.7
_NETWORK_HEAD_START = 4.0  # log density for each simulation, which a full fit may yet gain
_HOPELESS = 0.25  # a lead in recovering the parameters, in nats, that a full fit would not undo
_MOST_FOR_OWN_GPS = 4  # learnt summaries; more are modelled together, as a smooth mean
# Simulations whose parameters are to be recovered: at most, and so that the pairs of them hold no
# more than so many values.
_MOST_CROSSED, _MOST_CROSSED_VALUES = 80, 2_000_000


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
        parts: the flat places of each kind of data in an output, in that part's own shape.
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
    parts: Sequence[Tensor] = ()

    def __post_init__(self) -> None:
        self.x = Coordinates(self.prior, self.unused)(self.theta)
        self._inputs = InputWarp(self.prior, self.unused)
        both = torch.cat([self.outputs, self.observed])
        self._layouts = possible_layouts(self.shape)
        if both.shape[1] == math.prod(self.shape):  # a study's samples may be of any length
            self._layouts = [layout.with_covariates(both) for layout in self._layouts]
        self._u = self._inputs(self.theta)
        gapped = both.isnan().any(0)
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
        candidates = self._candidates(prepared, allowed)
        best = best_term(candidates, prepared.log_cells)
        many_outputs = prepared.y.shape[1] > FEW_SUMMARIES
        try_learnt = "learnt" in allowed and many_outputs and n >= 2 * LEAST_TO_COMPARE
        try_learnt = try_learnt and bool(self._attempt(lambda: self._learnt, required=False))
        lead = self._lead_of_learnt(best) if try_learnt else -math.inf
        if self.final and lead < _HOPELESS:
            best = self._polished(best, candidates, prepared)
            lead = self._lead_of_learnt(best) if lead > 0 else lead
        elif isinstance(best, PooledTerm) and n < _LEAST_FOR_A_NETWORK:
            lead -= _HOPELESS
        if lead > 0 and (learnt := self.learnt(embedding=None)) is not None:
            return learnt
        best.second_opinion = self._learnt if try_learnt else None
        best.notes += [*prepared.notes, *self._faults]
        return best

    def passes_for_a_sample(self) -> bool:
        """Whether the rows of each output, of which there may be any number, show no order."""
        layout = Layout(math.prod(self.shape[1:]))
        return independent_layout(self._u, self.outputs, [layout]) is not None

    def of_samples(self, lengths: Tensor) -> list[Term]:
        """Terms for samples whose `lengths` (n,) are not all the observed one, and for those."""
        values = self.of_sample(True, self.shape[0])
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
        """The first of those terms alone, where some output has this other `length`.

        Unless the user `stated` that they are samples, they must pass for independent draws.
        """
        layout = Layout(math.prod(self.shape[1:]))
        if not (stated or self.passes_for_a_sample()):
            raise other_length(length, self.shape)
        columns = torch.arange(self.outputs.shape[1])
        data = self._data(columns, self.outputs, self.observed)
        values = PooledTerm(data, layout, serial=False, generator=self.generator)
        if self.final:
            values.polish(self.generator)
        return values

    def learnt(self, embedding: Embedding | None) -> Term | None:
        """The term for summaries that are learnt near the posterior. None if no output varies."""
        if (self.outputs == self.outputs[0]).all():
            return None
        n, summaries = len(self.x), self._learnt.summaries
        if embedding is not None:
            both, weights = self._with_observed().view(-1, *self.shape), self._learnt.weights
            summaries = embedded_summaries(embedding, both, self._u, weights, self.generator)
        outputs, observed = summaries.tensor_split([n])
        search = replace(
            self, outputs=outputs, observed=observed, shape=outputs.shape[1:], parts=()
        )
        term = search.best(["summaries" if summaries.shape[1] <= _MOST_FOR_OWN_GPS else "smooth"])
        if term is not None:
            source = (
                "generic features of the outputs" if embedding is None else "your embedding network"
            )
            term.structure, term.of_outputs = "learnt", False
            term.second_opinion = self._learnt if embedding is None else None
            term.models = {f"learnt summaries, from {source}": 1.0}
            term.notes.insert(0, f"The summaries were learnt from {source}.")
        return term

    def _polished(self, best: Term, candidates: list[Term], prepared: Prepared) -> Term:
        """The candidate that is best after a full fit, given the `best` of the quick fits."""
        compare = partial(best_term, log_cells=prepared.log_cells)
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
        required = len({*allowed} - {"learnt"}) == 1
        k = data.outputs.shape[1]
        one_data_set = len(self.observed) == 1 or self.separate
        candidates: list[Term] = []

        sample_layout, given, may_be_serial = None, None, True
        if "independent" in allowed and one_data_set:
            sample_layout = independent_layout(self._u, self.outputs, self._layouts)
            # Such draws are not exchangeable, so only a fit can tell whether they are independent.
            if sample_layout is None and (given := self._conditional_layout()) is not None:
                candidates += self._pooled(data, given, serial=False, required=required)
                may_be_serial = all(
                    isinstance(c, PooledTerm) and c.leaves_dependence() for c in candidates
                )
            elif required:
                sample_layout = sample_layout or self._layouts[0]
        if sample_layout is not None:
            candidates += self._pooled(data, sample_layout, serial=False, required=required)
        # Many exchangeable draws with uncorrelated scores leave nothing for a mean to explain.
        clearly_a_sample = (
            k > _MANY_DRAWS
            and sample_layout is not None
            and any(isinstance(c, PooledTerm) and c.power > _UNCORRELATED for c in candidates)
        )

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
                if given is None:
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

    def _conditional_layout(self) -> Layout | None:
        """A layout whose steps have covariates, or a change point that some parameter places."""
        first = self._layouts[0]
        if given := next((layout for layout in self._layouts if layout.covariates), None):
            return given
        return first if len(find_switches(self.theta, first.arrange(self.outputs))) else None

    def _pooled(self, data: Data, layout: Layout, serial: bool, required: bool) -> list[Term]:
        fit = partial(PooledTerm, data, layout, serial, self.generator)
        return self._attempt(fit, required)

    def _attempt(self, fit: Callable[[], _Fit], required: bool) -> list[_Fit]:
        """The result of `fit`; or, if it breaks down and is not `required`, nothing but a note."""
        try:
            return [fit()]
        except NUMERICAL_FAULTS as error:
            if required:
                raise
            self._faults.append(f"A structure could not be fitted, and was passed over: {error}")
            return []

    @cached_property
    def _learnt(self) -> LocalSummaries:
        """The summaries that are learnt from generic features of the outputs."""
        return LocalSummaries(generic_features(self._parts()), self._u)

    def _with_observed(self) -> Tensor:
        """The outputs and then the observed draws (n + m, k), with the same gaps."""
        both = torch.cat([self.outputs, self.observed])
        if len(self.observed) == 1 and not self.outputs.isnan().any():
            return both.where(~self.observed.isnan(), torch.nan)
        return both

    def _parts(self) -> list[Tensor]:
        """Each part (n + m, ...) of those outputs. A table's variables are on its last axis."""
        both, found = self._with_observed(), []
        for places in self.parts or [torch.arange(both.shape[1]).view(self.shape or (1,))]:
            layout = possible_layouts(tuple(places.shape))[0]
            is_table = layout.variables > 1 and places.squeeze().ndim == 2
            found.append(layout.arrange(both[:, places.flatten()]) if is_table else both[:, places])
        return found

    def _lead_of_learnt(self, term: Term) -> float:
        """How much better than `term` learnt summaries surely recover the parameters, in nats."""
        affordable = int(math.sqrt(_MOST_CROSSED_VALUES / self.outputs.shape[1]))
        count = min(len(self.x) // 2, max(LEAST_TO_COMPARE, min(_MOST_CROSSED, affordable)))
        rows = nearest_to_all([term.fits, self._learnt.fits], count)
        rival = recovery_scores(self._learnt.cross_log_likelihoods(rows))
        if sure_lead(rival, torch.zeros_like(rival)) <= 0:
            return -math.inf
        with torch.no_grad():
            own = recovery_scores(term.cross_log_likelihoods(rows))
        # Read as one long series, a field has lost its neighbours, so it gets no benefit of doubt.
        is_field = self._layouts[0].variables == 1 and sum(size > 1 for size in self.shape) > 1
        if is_field and term.structure == "series":
            return float((rival - own).mean())
        return sure_lead(rival, own)


def other_length(length: int, shape: tuple[int, ...]) -> ValueError:
    """The error for outputs that have this `length` where the data have this `shape`."""
    return ValueError(
        f"The simulator returned {length} rows, but observed has shape {shape}, and the outputs "
        "are not independent draws. Make the shapes agree, or pass a summary= of fixed length."
    )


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
