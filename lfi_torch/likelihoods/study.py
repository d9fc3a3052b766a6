"""The likelihood of a study, whose experiments are independent:  L(Θ) = Π_e L_e(θ_e, inputs_e).

Θ holds all the study's parameters, and θ_e those that experiment e's simulation takes. Here a point
is a row (θ, inputs, e), at which the value is log L_e alone. An acquisition function that chooses
points therefore chooses the experiment as well as θ.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from lfi_torch._utils.numerics import in_chunks
from lfi_torch.likelihoods.normalisation import Normalisation
from lfi_torch.likelihoods.product import Product
from lfi_torch.likelihoods.term import LEADING, Latents, Term
from lfi_torch.posterior.hierarchical import HierarchicalSampler, LogLikelihoods
from lfi_torch.posterior.smc import LogLikelihood, Target, tempered_smc
from lfi_torch.problem.study import Study
from lfi_torch.surrogates.laplace import gradients_through_the_mean

_DESIGN_EXPERIMENTS = 48  # chosen afresh in each round; more would cost time, and cover no more
_ROWS_PER_PARTICLE = 2  # of a round's draws, which may share θ if their experiments differ
_CHUNK_ROWS = 2**14  # at a time, to bound the memory
_ANCHORS, _MOST_LATENTS = (
    200,
    12,
)  # rows and latent values, on which the emulator's error is carried


class Member(NamedTuple):
    """A `term`, whose rows number its `experiments` (m,) from zero; and its simulations' `ids`."""

    term: Term
    experiments: Tensor
    ids: Tensor

    def local(self, rows: Tensor) -> Tensor:
        """`rows` (n, d) of its experiments, as its term takes them."""
        numbers = torch.searchsorted(self.experiments, rows[:, -1].detach().long().contiguous())
        return torch.cat([rows[:, :-1], numbers[:, None].to(rows)], 1)


class StudyProduct(Product):
    """The `members`' terms, each of which stands for some of the `study`'s experiments.

    Attributes:
        experiments: (m,), those that have a term. The others have no data, or no simulations.
    """

    def __init__(self, study: Study, members: Sequence[Member]) -> None:
        self.study, self.members, self.prior = study, list(members), study.row_prior
        self.terms = terms = [member.term for member in members]
        self.main = terms[0]
        self.experiments = torch.cat([member.experiments for member in members]).sort().values
        self._member = torch.full((len(study.names),), -1)
        rows = []
        for number, (term, experiments, _) in enumerate(members):
            self._member[experiments], theta = number, term.data.theta
            rows.append(torch.cat([theta[:, :-1], experiments[theta[:, -1:].long()].to(theta)], 1))
        order = torch.cat([member.ids for member in members]).argsort(stable=True)
        self.x = self.prior.to_scaled(torch.cat(rows))[order]
        self.fits = torch.cat([term.power * (term.fits - term.fits.max()) for term in terms])[order]
        self._describe()
        self.notes = list(dict.fromkeys(self.notes))
        self.fit_range = max(term.fit_range for term in terms)

    def for_sampler(self, of_points: LogLikelihood, which: Tensor) -> LogLikelihoods:
        """As `by_experiment`, with a cheaper gradient."""
        exact = self.by_experiment(of_points, which)

        def values(own: Tensor) -> Tensor:
            with gradients_through_the_mean():
                return exact(own)

        return values

    def by_experiment(self, of_points: LogLikelihood, which: Tensor) -> LogLikelihoods:
        """`of_points`, as a function from the own parameters (n, m, d) of `which` (m,) to (n, m).

        It is zero for the experiments that have no term.
        """
        held = (self._member[which] >= 0).nonzero()[:, 0]

        def values(own: Tensor) -> Tensor:
            rows = self.study.rows(own[:, held], which[held]).flatten(0, 1)
            size = len(held) * (_CHUNK_ROWS // len(held) + 1)
            found = in_chunks(of_points, self.prior.to_scaled(rows), size).view(len(own), -1)
            return found.new_zeros(own.shape[:2]).index_copy(1, held, found)

        return values

    def joint(self, of_points: LogLikelihood, which: Tensor | None = None) -> Target:
        """The posterior of all the study's parameters, given the experiments `which` (m,)."""
        prior, which = self.study.prior, self.experiments if which is None else which
        each, columns = self.by_experiment(of_points, which), self.study.columns[which]

        def total(x: Tensor) -> Tensor:
            return each(prior.from_scaled(x)[:, columns]).sum(1)

        return Target(prior, lambda x: in_chunks(total, x, _CHUNK_ROWS // len(which) + 1))

    def draws(self, log_likelihood: LogLikelihood, generator: Generator, size: int) -> Tensor:
        """Rough draws (size, d) of one experiment's row, from the study's joint posterior."""
        study, experiments = self.study, self.experiments
        order = torch.randperm(len(experiments), generator=generator)
        which = experiments[order[:_DESIGN_EXPERIMENTS]]
        if study.hierarchy is None:
            centres = study.prior.to_scaled(self.prior.from_scaled(self.x)[:, : study.size])
            count = math.ceil(size / min(len(which), _ROWS_PER_PARTICLE))
            x = tempered_smc(self.joint(log_likelihood, which), generator, centres, count, True).x
            own = study.prior.from_scaled(x)[:, None].expand(-1, len(experiments), -1)
            return self._some(study.rows(own, experiments), size, generator)
        each = self.for_sampler(log_likelihood, which)
        sampler = HierarchicalSampler(study.hierarchy, each, generator, len(which), size)
        sampler.warm_up(quick=True)
        parts = [sampler.step() for _ in range(math.ceil(size / sampler.chains / len(which)))]
        return self._some(study.rows(torch.cat(parts), which), size, generator)

    def importance(self, log_weights: Tensor, x: Tensor) -> Tensor:
        """Weights (n,) that are normalised within each experiment, as their levels differ."""
        experiments = self.prior.from_scaled(x)[:, -1]
        same = experiments[:, None] == experiments
        weights = log_weights.where(same, -math.inf).softmax(1).diagonal().nan_to_num()
        return weights * same.sum(1) / len(x)

    def latents(self, x: Tensor) -> tuple[Latents, Latents]:
        """The leading latent values of each point's own term, twice."""

        def leading(term: Term, rows: Tensor) -> Tensor:
            parts = torch.stack(list(term.latents(rows)), 2)[:, term.leading]
            return torch.cat([parts, nothing.expand(len(rows), LEADING - parts.shape[1], -1)], 1)

        nothing = x.new_tensor([1e-12, 1, 0, 0])
        found = self._routed(leading, self.prior.from_scaled(x), nothing.expand(LEADING, -1))
        latents = Latents(*found.unbind(2))
        return latents, latents

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        """Their covariance (leading, n, m), which is zero between different terms."""
        a, b = self.prior.from_scaled(a), self.prior.from_scaled(b)
        total = a.new_zeros(LEADING, len(a), len(b))
        for number, member in enumerate(self.members):
            left, right = ((self._member[p[:, -1].long()] == number).nonzero() for p in (a, b))
            if len(left) and len(right):
                rows = member.local(a[left[:, 0]]), member.local(b[right[:, 0]])
                part = member.term.covariance(*rows, member.term.leading)
                total[: len(part), left, right.T] = part
        return total

    def error_loadings(self, own: Tensor, generator: Generator) -> Iterator[tuple[Tensor, Tensor]]:
        """The error in each log L_e at the parameters `own` (n, E, d), to first order.

        Each pair holds some experiments (m,), and their errors' loadings (n, m, r) on r standard
        normals of its own. They are those of the Nyström approximation, at some of the points.
        """
        sharing = Counter(member.ids.numpy().tobytes() for member in self.members)
        for member in self.members:
            term, which = member.term, member.experiments
            rows = member.local(self.study.rows(own[:, which], which).flatten(0, 1))
            anchors = rows[torch.randperm(len(rows), generator=generator)[:_ANCHORS]]
            slopes = in_chunks(lambda r, t=term: t.latents(r).slope, rows, _CHUNK_ROWS // 8)  # type: ignore[misc]
            sizes = term.latents(anchors).variance.mean(0) * slopes.square().mean(0)
            chosen = sizes.argsort(descending=True)[:_MOST_LATENTS]
            # The latent values that are left out are taken to act as the others do.
            factor = (term.overconfidence * sizes.sum() / sizes[chosen].sum()).nan_to_num().sqrt()
            # Terms that learnt from the same simulations may all err in the same direction.
            factor = factor * math.sqrt(sharing[member.ids.numpy().tobytes()])
            for latent in chosen[:, None]:
                values, vectors = torch.linalg.eigh(term.covariance(anchors, anchors, latent)[0])
                kept = (values > 1e-4 * values[-1]).nonzero()[-_ANCHORS // 5 :, 0]
                root = vectors[:, kept] * values[kept].rsqrt()
                parts = (
                    term.covariance(r, anchors, latent)[0] @ root
                    for r in rows.split(_CHUNK_ROWS // 8)
                )
                found = factor * slopes[:, latent] * torch.cat(list(parts))
                yield which, found.view(len(own), len(which), -1)

    def normalisation(self, best: Tensor) -> Normalisation:
        """What makes log L a log probability, near the own parameters `best` (E, d)."""
        offsets, variances, kinds = zip(
            *(
                term.normalisation(member.local(self.study.rows(best[which], which)))
                for member in self.members
                for term, which, _ in [member]
            )
        )
        return Normalisation(sum(offsets), sum(variances), kinds[0] if len(set(kinds)) == 1 else "")

    def _some(self, rows: Tensor, size: int, generator: Generator) -> Tensor:
        """`size` of the `rows` (n, m, d) at random, scaled."""
        chosen = torch.randperm(rows.shape[0] * rows.shape[1], generator=generator)[:size]
        return self.prior.to_scaled(rows.flatten(0, 1)[chosen])

    def _total(self, value: Callable[[Term, Tensor], Tensor], x: Tensor) -> Tensor:
        return self._routed(value, self.prior.from_scaled(x), x.new_zeros(()))

    def _routed(
        self, value: Callable[[Term, Tensor], Tensor], rows: Tensor, otherwise: Tensor
    ) -> Tensor:
        """The `value` (n, ...) of each row's own term, and `otherwise` (...) where it has none."""
        numbers = self._member[rows[:, -1].long()]
        found = otherwise.expand(len(rows), *otherwise.shape)
        for number in numbers[numbers >= 0].unique().tolist():
            member, own = self.members[number], (numbers == number).nonzero()[:, 0]
            found = found.index_copy(0, own, value(member.term, member.local(rows[own])))
        return found
