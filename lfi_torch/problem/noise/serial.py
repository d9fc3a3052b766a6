"""Standardised errors z that carry over in time: those Δ apart have the correlation ρ^Δ.

That is a Markov chain, on any times. With a = ρ^Δ from the last value that was seen,

    z | the past ~ N(a × last, 1 − a²),

so densities, gradients and draws all take linear time, and a gap only makes Δ longer.

Censored values are first left out, like gaps. Each run of them then has a probability given the
exact values on either side, which is a product of conditional normal probabilities if each value,
once truncated, is replaced by a normal one with the same mean and variance (Mendell and Elston
1974, doi:10.2307/2529616). That is exact for a run of one, and an approximation for longer runs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from lfi_torch._utils.numerics import LOG_2PI
from lfi_torch._utils.recurrence import recurrence
from lfi_torch.problem.labels import Labels
from lfi_torch.problem.noise.arguments import CORRELATION, FIXED, Argument
from lfi_torch.problem.noise.tails import log_normal_cdf, row_gradients, truncation
from lfi_torch.problem.prior import Prior

_LEAST_INNOVATION = 1e-15  # variance, for a correlation that rounds to 1


@dataclass(frozen=True)
class Timeline:
    """The `series` (k,) that each entry belongs to, numbered from zero, and its `times` (k,)."""

    series: Tensor
    times: Tensor

    @classmethod
    def by_rows(cls, shape: tuple[int, ...]) -> Self:
        """For an array with no labels: time counts the rows, and each column is a series."""
        entries, width = torch.arange(math.prod(shape)), max(math.prod(shape[1:]), 1)
        return cls(entries % width, (entries // width).double())

    @classmethod
    def of(cls, labels: Labels) -> Self:
        """For data with these `labels`."""
        series, times = np.zeros(labels.size, int), np.zeros(labels.size)
        for number, (places, own) in enumerate(labels.series()):
            series[places], times[places] = number, own
        return cls(torch.from_numpy(series), torch.from_numpy(times))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The entries of all the `parts`, which share no series."""
        starts = np.cumsum([0, *(len(part.series) for part in parts)]).tolist()
        series = [part.series + start for part, start in zip(parts, starts)]
        return cls(torch.cat(series), torch.cat([part.times for part in parts]))

    @cached_property
    def order(self) -> Tensor:
        """The entries (k,), by series and then by time."""
        by_time = self.times.argsort(stable=True)
        return by_time[self.series[by_time].argsort(stable=True)]

    def chain(self, seen: Tensor, correlation: Tensor) -> "Chain":
        """The chain through the entries `seen` (k,), with a `correlation` (n or 1, k or 1)."""
        entries = self.order[seen[self.order]]
        own = correlation if correlation.shape[1] == 1 else correlation[:, entries]
        return Chain(entries, self.series[entries], self.times[entries], own)

    def checked(self, correlation: Argument, seen: Tensor, prior: Prior) -> Argument:
        """The `correlation`, filled in at the gaps, if it suits the entries `seen` (m, k)."""
        for row in seen:
            chain = self.chain(row, self.times.new_zeros(1, 1))
            if not (usable := chain.times.isfinite()).all():
                raise ValueError(
                    f"correlation= needs a time for each value, but entry "
                    f"{int(chain.entries[~usable][0])} of observed has none. Drop that value."
                )
            if (repeated := chain.follows & (chain.times == chain.times.roll(1))).any():
                raise ValueError(
                    "With correlation=, two errors at the same time would be equal, but entry "
                    f"{int(chain.entries[repeated][0])} of observed repeats a time. Give the mean "
                    "of each time's replicates, or make each replicate a series of its own."
                )
        entries, anywhere = torch.arange(len(self.series)), seen.any(0)
        first = entries.scatter_reduce(
            0, self.series[anywhere], entries[anywhere], "amin", include_self=False
        )
        has_data = torch.isin(self.series, self.series[anywhere])
        shared = correlation.of(first[self.series].where(has_data, entries))
        differs = (shared.values != correlation.values) | (shared.columns != correlation.columns)
        if (differs & anywhere).any():
            raise ValueError("correlation must be the same along a series. Give one for each.")
        lowest = prior.quantiles[0, shared.columns].where(shared.columns != FIXED, shared.values)
        if (lowest < 0).any() and not self._whole_steps:
            raise ValueError(
                "A negative correlation is defined only for times that are whole steps apart. Keep "
                "it from 0 to 1, as with the prior stats.uniform(0, 1)."
            )
        return shared

    @property
    def _whole_steps(self) -> bool:
        steps = self.times[self.order].diff()[self.series[self.order].diff() == 0].nan_to_num()
        return torch.equal(steps, steps.round())


@dataclass(frozen=True)
class Chain:
    """Some `entries` (s,) of the k, in order, with their `series`, `times` and `correlation`.

    Its public methods take and return all k entries, with zero at the others. `sides` marks the
    censored ones, as in `censoring`, and `z` is then at the limit.
    """

    entries: Tensor
    series: Tensor
    times: Tensor
    correlation: Tensor  # broadcasts to (n, s)

    @cached_property
    def follows(self) -> Tensor:
        """Which entries (s,) have another before them in their series."""
        return (self.series == self.series.roll(1)) & (torch.arange(len(self.series)) > 0)

    @cached_property
    def kept(self) -> Tensor:
        """The correlation (n or 1, s) of each entry with the one before it."""
        return carried(self.correlation, self.times - self.times.roll(1), self.follows)

    @cached_property
    def fresh(self) -> Tensor:
        """The variance (n or 1, s) of each entry, given the one before it."""
        return innovation_variance(self.kept)

    @cached_property
    def precision(self) -> Tensor:
        """The diagonal (n or 1, s) of the inverse of the correlation matrix."""
        return 1 / self.fresh + (self.kept.square() / self.fresh).roll(-1, 1)

    def curvature_along(self, diagonal: Tensor, directions: Tensor) -> Tensor:
        """bᵀ H b (n, q) for the `directions` b (q, k), where the tridiagonal H is the precision
        matrix, rescaled to have this `diagonal` (n, k)."""
        own, roots = (
            directions[:, self.entries],
            (diagonal[:, self.entries] / self.precision + 1e-300).sqrt(),
        )
        beside = roots * roots.roll(1, 1) * self.kept / self.fresh
        return (diagonal @ directions.square().T - 2 * beside @ (own * own.roll(1, 1)).T).clamp_min(
            0
        )

    def log_terms(self, z: Tensor, sides: Tensor | None) -> Tensor:
        """Conditional log densities and log probabilities (n, k), whose sum is the joint one."""
        if sides is None:
            own = z[:, self.entries]
            squares = (own - self.kept * own.roll(1, 1)).square() / self.fresh
            return self._placed(-0.5 * (squares + (self.fresh.log() + LOG_2PI)), z)
        if len(sides) == 1:
            return self._censored_terms(z, sides[0, self.entries])
        # Where a limit is a parameter, the rows differ in which values are censored.
        patterns, which = sides.unique(dim=0, return_inverse=True)
        terms, correlation = torch.zeros_like(z), self.correlation.expand(len(z), -1)
        for number, pattern in enumerate(patterns):
            rows = (which == number).nonzero()[:, 0]
            chain = replace(self, correlation=correlation[rows])
            terms = terms.index_copy(0, rows, chain.log_terms(z[rows], pattern[None]))
        return terms

    def score(self, z: Tensor, sides: Tensor | None) -> tuple[Tensor, Tensor]:
        """The gradient (n, k) of −log p in `z`, and the diagonal of the precision matrix."""
        if sides is None:
            own = z[:, self.entries]
            scaled = (own - self.kept * own.roll(1, 1)) / self.fresh
            pull = self._placed(scaled - (self.kept * scaled).roll(-1, 1), z)
        else:
            pull = -row_gradients(lambda at: self.log_terms(at, sides), z)
        return pull, self._placed(self.precision, z[: len(self.precision)])

    def innovations(self, z: Tensor, sides: Tensor | None) -> Tensor:
        """Each of `z` (1, k), standardised given those before it."""
        own = z[:, self.entries]
        means, variances = own, torch.zeros_like(own)
        if sides is not None and (side := sides[0, self.entries]).any():
            places, _, mean, variance = self._through_runs(
                own, side, self.kept, 0 * own, self.fresh
            )
            means, variances = (
                own.index_copy(1, places, mean),
                variances.index_copy(1, places, variance),
            )
        spread = (self.fresh + self.kept.square() * variances.roll(1, 1)).sqrt()
        return self._placed((own - self.kept * means.roll(1, 1)) / spread, z)

    def draws(self, normal: Tensor) -> Tensor:
        """Correlated errors (n, k), from independent `normal` ones."""
        fresh = normal[:, self.entries] * self.fresh.sqrt()
        return self._placed(recurrence(self.kept, fresh), normal)

    def _placed(self, own: Tensor, like: Tensor) -> Tensor:
        return torch.zeros_like(like).index_copy(1, self.entries, own)

    def _censored_terms(self, z: Tensor, sides: Tensor) -> Tensor:
        exact, size = sides == 0, len(sides)
        correlation = (
            self.correlation if self.correlation.shape[1] == 1 else self.correlation[:, exact]
        )
        known = Chain(self.entries[exact], self.series[exact], self.times[exact], correlation)
        terms = known.log_terms(z, None)
        if exact.all():
            return terms
        # A censored entry, given the one before it and the next exact one.
        following = torch.arange(size).where(exact, size - 1).flip(0).cummin(0).values.flip(0)
        linked = ~exact & exact[following] & (self.series[following] == self.series)
        ahead = carried(self.correlation, self.times[following] - self.times, linked)
        own = z[:, self.entries]
        fresh_ahead = innovation_variance(ahead)
        both = self.fresh + self.kept.square() * fresh_ahead
        places, limits, _, _ = self._through_runs(
            own,
            sides,
            self.kept * fresh_ahead / both,
            ahead * self.fresh / both * own[:, following],
            self.fresh * fresh_ahead / both,
        )
        return terms.index_copy(1, self.entries[places], log_normal_cdf(limits))

    def _through_runs(
        self, z: Tensor, sides: Tensor, slope: Tensor, shift: Tensor, noise: Tensor
    ) -> tuple[Tensor, ...]:
        """Filter along all the runs of censored entries at once, where each entry's distribution
        is N(`slope` × the one before + `shift`, `noise`).

        Returns:
            Their places (c,); their standardised limits; and their means and variances once
            truncated, each (n, c).
        """
        censored, positions = sides != 0, torch.arange(len(sides))
        starts = censored & ~(censored.roll(1) & self.follows)
        depth = (positions - positions.where(starts, 0).cummax(0).values)[censored]
        run = starts.cumsum(0)[censored] - 1
        # By depth, and then with the longest runs first, so that those still going are a prefix.
        longest_first = run.bincount()[run].argsort(descending=True, stable=True)
        places = positions[censored][longest_first[depth[longest_first].argsort(stable=True)]]
        counts = depth.bincount().tolist()
        parts = (part[:, places].split(counts, 1) for part in (z, sides[None], slope, shift, noise))
        mean = z[:, places[: counts[0]] - 1]
        variance, found = torch.zeros_like(mean), []
        for count, at, side, a, b, v in zip(counts, *parts):
            mean, variance = a * mean[:, :count] + b, a.square() * variance[:, :count] + v
            spread = side * variance.sqrt()
            limit = (at - mean) / spread
            hazard, shrinkage = truncation(limit)
            mean, variance = mean - spread * hazard, variance * (1 - shrinkage)
            found.append((limit, mean, variance))
        return places, *(torch.cat(part, 1) for part in zip(*found))


def carried(correlation: Tensor, steps: Tensor, linked: Tensor) -> Tensor:
    """`correlation` to the power `steps` (s,) where entries are `linked` (s,), and else zero."""

    def power(exponents: Tensor) -> Tensor:
        # A prior's far tails may reach beyond what a correlation can be.
        lowest = CORRELATION.low * (exponents == exponents.round()).to(exponents)
        return correlation.clamp(max=CORRELATION.high).maximum(lowest).pow(exponents)

    steps = steps.where(linked & steps.isfinite(), 1.0)
    if correlation.shape[1] > 1:
        return power(steps) * linked
    distinct, which = steps.unique(return_inverse=True)  # most series have few
    return power(distinct)[:, which] * linked


def innovation_variance(kept: Tensor) -> Tensor:
    """The variance of a standardised error, given another with which it has this correlation."""
    return (1 - kept.square()).clamp_min(_LEAST_INNOVATION)
