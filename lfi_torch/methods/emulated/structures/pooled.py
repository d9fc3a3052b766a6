"""The likelihood of independent draws, or of a series in which chance carries forward:

    L(θ) = Π_t q(y_t | θ)    or    L(θ) = Π_t q(y_t | θ, t, y_1, …, y_(t−1))

One density q is fitted to all the steps of all the simulations, so a few hundred simulations give
it tens of thousands of examples. It sees only features of the past, which makes L a composite
likelihood: if the steps' scores are correlated, L is too sharp. So L is raised to the power
d / tr(H⁻¹J), where J is the covariance of a simulation's total score and H is what that would be
for uncorrelated steps (Ribatet, Cooley and Davison 2012, arXiv:0911.5357).
"""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from lfi_torch._utils.randomness import seeded
from lfi_torch.methods.emulated.structures.base import Data, DesignPart, Likelihood, normal_held_out
from lfi_torch.methods.emulated.structures.ensemble import EnsembleMember
from lfi_torch.methods.emulated.structures.locality import relative_nuggets
from lfi_torch.methods.emulated.structures.normalisation import Normalisation
from lfi_torch.methods.emulated.structures.screening import Layout
from lfi_torch.posterior.checks import HeldOut

# The most values in a quick fit and in a final one, whose time is linear in their number.
_QUICK_VALUES, _FINAL_VALUES = 50_000, 160_000
# Training steps: before the simulations are reweighted, for a round, and for the posterior.
_FIRST_STEPS, _QUICK_STEPS, _FINAL_STEPS = 10, 22, 60
_MEMBERS = 2  # of the final ensemble; each one slows the sampler
_NEAR_SHARE = 0.6  # of the simulations, which always count fully
_MOST_CHECKED = 300  # values of each variable; with more, the check would flag harmless faults
_LEAST_TO_CALIBRATE, _MOST_TO_CALIBRATE = 10, 150  # simulations; more would add only cost
_TOLERATED_LOSS = 0.3  # in mean held-out log density, at which a member's weight falls by e
_DESIGN_POWER = 0.4  # of the tempered posterior, which is then about 1.6 times as wide
_FROM_POSTERIOR = 0.95  # of a round; the rest continues the initial design, to find other modes
_MISFIT_PER_VALUE = 0.01  # in log density: the typical error of the pooled density, in an evidence
_LARGEST_GAP = 5  # in a simulation's held-out log density, so that it cannot weigh members alone
_LEAST_SHARE = 0.1  # of the ensemble's weight; a lighter member is not worth its cost
_NOTED_POWER = 0.995  # a higher power would be printed as 1.00
_LEVELS = 0.1, 0.3, 0.5, 0.7, 0.9  # of the quantiles that compare outputs, before there is a fit


class PooledLikelihood(Likelihood):
    """A quick fit to `data`, whose steps in this `layout` are `serial` or else independent.

    Attributes:
        power: to which the likelihood is raised.
    """

    # Each call of `_assess` sets these.
    power: float
    _shares: Tensor  # (members,): their weights
    _leader: EnsembleMember  # the member with the most weight

    def __init__(self, data: Data, layout: Layout, serial: bool, generator: Generator) -> None:
        self._data = data
        self._layout = layout
        self._serial = serial
        self.structure = "series" if serial else "independent"
        weights = _initial_weights(data, layout, serial)
        first = EnsembleMember(data, layout, serial, weights, number=0, generator=generator)
        first.train(_FIRST_STEPS, generator, _QUICK_VALUES)
        self._members = [first]
        first.weights = self._local_weights(first)
        first.train(_QUICK_STEPS, generator, _QUICK_VALUES)
        self._assess()

    def polish(self, generator: Generator) -> None:
        """Train the first network further, and add the other members of the ensemble."""
        [first] = self._members
        first.weights = self._local_weights(first)
        first.train(_QUICK_STEPS, generator, _FINAL_VALUES)
        for number in range(1, _MEMBERS):
            weights = self._local_weights(first)
            self._members.append(
                EnsembleMember(self._data, self._layout, self._serial, weights, number, generator)
            )
            self._members[-1].train(_FINAL_STEPS, generator, _FINAL_VALUES)
        self._assess()

    def log_likelihood(self, x: Tensor) -> Tensor:
        """The members' weighted mean log-likelihood (n,) at `x` (n, d), times the power."""
        each = torch.stack([member.log_likelihood(x) for member in self._members])
        return self.power * self._shares @ each

    def normalisation(self, best: Tensor) -> Normalisation:
        """The Jacobian of the variables' scales, and the undoing of the power at the peak."""
        each = torch.stack([m.log_likelihood(best)[0] + m.observed_jacobian for m in self._members])
        value = self._shares @ each
        observed = self._data.raw_observed
        disagreement = float(self._shares @ (each - value).square())
        # Whatever the pooled density gets wrong about one value is repeated for all of them.
        misfit = (_MISFIT_PER_VALUE * int((~observed.isnan()).sum())) ** 2
        offset = float(value - self.log_likelihood(best))
        return Normalisation(offset, disagreement + misfit, self._leader.kinds())

    def draw_outputs(self, x: Tensor, generator: Generator) -> Tensor:
        """Whole outputs (n, all outputs), each from a member that is chosen by its weight."""
        chosen = torch.multinomial(self._shares, len(x), True, generator=generator)
        draws = x.new_empty(len(x), self._data.raw_observed.shape[1])
        for number in chosen.unique().tolist():
            draws[chosen == number] = self._members[number].draw(x[chosen == number], generator)
        return draws

    def design_parts(self, progress: float) -> list[DesignPart]:
        """Nearly all of a round is drawn at random from the tempered posterior."""
        return [DesignPart(self.log_likelihood, _DESIGN_POWER, _FROM_POSTERIOR)]

    def error_covariance(self, x: Tensor) -> Tensor:
        """From the Laplace approximation of each member, and from their disagreement."""
        each = torch.stack([member.log_likelihood(x) for member in self._members])
        factors = [
            share * member.uncertainty(x) for share, member in zip(self._shares, self._members)
        ]
        factors.append((each - self._shares @ each).T * self._shares.sqrt())
        factor = self.power * torch.cat(factors, 1)
        return factor @ factor.T

    def residuals(self, x: Tensor) -> Tensor:
        """The normal score (1, all outputs) of each observed value, given those before it."""
        return self._layout.flatten(self._leader.normal_scores(x, self._leader.observed, place=0.5))

    def held_out(self, nearest: Callable[[Tensor], Tensor]) -> HeldOut:
        """Normal scores of some values of each variable.

        They are not truly held out, but one value among so many hardly moves the fit.
        """
        rows = nearest(self._data.x)
        generator = seeded(0)
        values = [variable.take(rows) for variable in self._leader.values]
        z = self._leader.normal_scores(self._data.x[rows], values, generator)
        columns = [column[~column.isnan()] for column in z.unbind(2)]
        shuffled = [c[torch.randperm(len(c), generator=generator)] for c in columns if len(c)]
        count = min(*map(len, shuffled), _MOST_CHECKED)
        z = torch.stack([column[:count] for column in shuffled], 1)
        labels = [f"variable {j} (normal scores)" for j in range(z.shape[1])]
        return normal_held_out(z, torch.zeros_like(z), torch.ones_like(z), labels)

    def _local_weights(self, member: EnsembleMember) -> Tensor:
        """Weights (n,) that fall with the observation's misfit at each simulation's parameters."""
        fits = member.log_likelihood(self._data.x)
        return 1 / relative_nuggets(2 * (fits.max() - fits), self._data.x.shape[1], _NEAR_SHARE)

    def _assess(self) -> None:
        """Weigh the members by held-out density, and calibrate the power."""
        scores = torch.stack([member.held_out() for member in self._members])
        near = self._members[-1].weights.argsort(descending=True)
        near = near[: min(max(len(near) // 2, _LEAST_TO_CALIBRATE), _MOST_TO_CALIBRATE)]
        # Members that are nearly as good as the best are averaged with it.
        gaps = scores[:, near] - scores[:, near].mean(0)
        shares = (gaps.clamp(-_LARGEST_GAP, _LARGEST_GAP).mean(1) / _TOLERATED_LOSS).softmax(0)
        kept = shares > _LEAST_SHARE
        self._members = [member for member, keep in zip(self._members, kept) if keep]
        self._shares = shares[kept] / shares[kept].sum()
        self._leader = self._members[int(self._shares.argmax())]
        self.held_out_log_density = self._shares @ scores[kept]
        self.power = _calibrated_power(self._leader.scores(near))
        self._describe()

    def _describe(self) -> None:
        count = self._layout.variables
        kind = "a series in which chance carries forward" if self._serial else "independent draws"
        kind += f", of {count} variables" if count > 1 else ""
        given = "the parameters, the time and the recent past" if self._serial else "the parameters"
        self.models = {kind: 1.0}
        self.notes = [
            f"Modelled the output as {kind}: one density of a value given {given}"
            + (f", raised to the power {self.power:.2f}." if self.power < _NOTED_POWER else ".")
        ]


def _calibrated_power(scores: Tensor) -> float:
    """d / tr(H⁻¹J), up to 1, from the `scores` (simulations, values, d) of single values."""
    n, _, d = scores.shape
    each, totals = scores.flatten(0, 1), scores.sum(1)
    # The identity stands for the design's own precision: weaker directions hardly matter.
    identity = torch.eye(d, dtype=scores.dtype)
    sensitivity = each.T @ each / n + identity  # H
    variability = totals.T @ totals / n + identity  # J
    ratio = float(torch.linalg.solve(sensitivity, variability).trace()) / d
    return 1 / max(1.0, ratio - math.sqrt(2 / (n * d)))  # less one standard error


def _initial_weights(data: Data, layout: Layout, serial: bool) -> Tensor:
    """Weights (n,) that favour the simulations whose outputs look like the observation.

    They are compared by the ranks of their quantiles and, in a series, of three autocorrelations.
    The autocorrelations count twice, so that they weigh about as much as the quantiles.
    """
    y = layout.arrange(torch.cat([data.raw_observed, data.raw_outputs]))
    features = list(y.nanquantile(y.new_tensor(_LEVELS), dim=1))
    z = y - y.nanmean(1, True)
    for lag in (1, 2, 3) if serial else ():
        features += 2 * [(z[:, lag:] * z[:, :-lag]).nanmean(1) / z.square().nanmean(1)]
    ranks = torch.cat(features, 1).nan_to_num().argsort(0).argsort(0).to(y)
    gaps = (ranks[1:] - ranks[0]).square().sum(1)
    return 1 / (1 + (gaps / (2 * gaps.quantile(_NEAR_SHARE) + 1)).square())
