"""The term for independent draws, or for a series in which chance carries forward.

A `PooledDensity` sees only features of the past, which makes its product over the steps a
composite likelihood: if the steps' scores are correlated, it is too sharp. So the term's power is
d / tr(H⁻¹J), where J is the covariance of a simulation's total score and H is what that would be
for uncorrelated steps (Ribatet, Cooley and Davison 2012, arXiv:0911.5357).

The final fit averages the log densities of two networks of different sizes, which make different
mistakes.
"""

import math

import numpy as np
import torch
from torch import Generator, Tensor

from lfi_torch._utils.randomness import seeded
from lfi_torch.likelihoods.locality import local_weights
from lfi_torch.likelihoods.normalisation import Normalisation
from lfi_torch.likelihoods.screening import serially_dependent
from lfi_torch.likelihoods.term import Data, Latents, Term, normal_held_out
from lfi_torch.posterior.checks import HeldOut
from lfi_torch.posterior.evidence import CONSTANT, DENSITY, INTEGER, POINT_MASS, REDUNDANT
from lfi_torch.posterior.unsupported import Unsupported
from lfi_torch.surrogates.pooled.density import PooledDensity
from lfi_torch.surrogates.pooled.layout import Layout
from lfi_torch.surrogates.pooled.network import Values

_LARGE = (True,)  # for each network that the final fit adds, whether it is a large one
_MOST_CHECKED = 300  # values of each variable; with more, the check would flag harmless faults
_MOST_TO_CALIBRATE = 150  # simulations; more would add only cost
_TOLERATED_LOSS = 0.3  # in mean held-out log density, at which a member's weight falls by e
_LARGEST_GAP = 5  # in a simulation's held-out log density, so that it cannot weigh members alone
_LEAST_SHARE = 0.1  # of the ensemble's weight; a lighter member is not worth its cost
_MISFIT_PER_VALUE = 0.01  # in log density: the typical error of the pooled density, in an evidence


class _Member:
    """A density, and the observation as that density reads it."""

    def __init__(self, density: PooledDensity, data: Data) -> None:
        self.density, self._data, observed = density, data, data.raw_observed.to(data.device)
        self._values, self._jacobian = density.arranged(observed), density.log_jacobian(observed)

    def log_density(self, theta: Tensor) -> Tensor:
        jacobian = self._data.observed_at(theta, self._jacobian)[0]
        return (self.density.log_density(*self._at(theta)) + jacobian).cpu()

    def uncertainty(self, theta: Tensor) -> Tensor:
        return self.density.uncertainty(*self._at(theta)).cpu()

    def _at(self, theta: Tensor) -> tuple[Tensor, list[Values]]:
        rows = theta[:, -1].long() if self._data.separate else slice(None)
        return self._data.base(theta), [values.take(rows) for values in self._values]


class PooledTerm(Term):
    """A quick fit to `data`, whose steps in this `layout` are `serial` or else independent.

    Its `surrogate` is the member of the ensemble that has the most weight.
    """

    surrogate: PooledDensity

    def __init__(self, data: Data, layout: Layout, serial: bool, generator: Generator) -> None:
        self.data, self._layout, self._serial = data, layout, serial
        self.structure = "series" if serial else "independent"
        self._observed, self._outputs = data.raw_observed.to(data.device), data.raw_outputs
        self._modelled = torch.ones_like(data.raw_observed[0], dtype=torch.bool)
        if serial:
            # The simulations get the same gaps, so that both have the same kind of past.
            self._outputs = self._outputs.where(~data.raw_observed[0].isnan(), math.nan)
            # Outputs that are constant, or copies of others, are context but not data.
            self._modelled = ~data.in_place(data.observed).isnan()[0]
        # A scale or a bound that the simulations allow must not rule the data out.
        both = layout.arrange(torch.cat([self._outputs, data.raw_observed])).flatten(0, 1).numpy()
        self._extremes = torch.from_numpy(np.stack([np.fmin.reduce(both), np.fmax.reduce(both)]))
        density = self._new_density(large=False)
        self._train(density, generator, _initial_weights(data, layout))
        self._assess([self._train(density, generator, self.weights())])

    def polish(self, generator: Generator) -> None:
        """Train the first network further, and add a larger one."""
        densities = [self.surrogate, *map(self._new_density, _LARGE)]
        self._assess([self._train(d, generator, self.weights(), thorough=True) for d in densities])

    def evaluate(self, theta: Tensor) -> tuple[Tensor, float]:
        """The members' weighted mean log density (n,). There is no trust region."""
        return self._shares @ self._each(theta), 0.0

    def held_out_log_density(self) -> Tensor:
        """The members' weighted mean (simulations,)."""
        return self._held_out

    def cross_log_likelihoods(self, rows: Tensor) -> Tensor:
        """Those (r, r) of the heaviest member, whose features are made once for each output."""
        density, u = self.surrogate, self.data.base(self.data.theta[rows])
        values = density.arranged(density.train_y[rows])
        each = ([part.take(slice(i, i + 1)) for part in values] for i in range(len(rows)))
        return self.power * torch.stack([density.log_density(u, own) for own in each]).cpu()

    def untempered_latents(self, theta: Tensor) -> Latents:
        """The one latent value is the log density itself.

        Its curvature is that of a normal error whose χ² is the misfit to the data.
        """
        variance = self._error_factor(theta).square().sum(1, True) + 1e-12
        peaks = self.data.peaks(self._log_densities, theta)
        misfit = 2 * (peaks - self.evaluate(theta)[0]).clamp_min(0)[:, None]
        nugget = misfit + self.data.inputs.size
        return Latents(variance, nugget, 1 / (1 + variance / nugget), 1 / nugget)

    def covariance(self, a: Tensor, b: Tensor, which: Tensor) -> Tensor:
        """The covariance (..., 1, n, m) of the log density."""
        left, right = (
            self._error_factor(t.flatten(0, -2)).unflatten(0, t.shape[:-1]) for t in (a, b)
        )
        return (left @ right.mT)[..., None, :, :]

    def error_covariance(self, theta: Tensor) -> Tensor:
        """The covariance (n, n) of the tempered log density."""
        factor = self.power * self._error_factor(theta)
        return factor @ factor.T

    def untempered_normalisation(self, best: Tensor) -> Normalisation:
        """Whatever the pooled density gets wrong about one value is repeated for all of them."""
        count = int((~self.data.raw_observed.isnan()).sum())
        return Normalisation(0.0, (_MISFIT_PER_VALUE * count) ** 2, self._kinds())

    def residuals(self, theta: Tensor) -> Tensor:
        """The normal score (n, all outputs) of each observed value, given those before it."""
        observed = self.data.observed_at(theta, self._observed)[0]
        scores = self.surrogate.normal_scores(self.data.base(theta), observed, place=0.5)
        return self._layout.flatten(scores).cpu()

    def draw_outputs(self, theta: Tensor, generator: Generator) -> Tensor:
        """Whole outputs (n, all outputs)."""
        return self.surrogate.sample(theta, 1, generator)[0].cpu()

    def held_out(self, rows: Tensor) -> HeldOut:
        """Normal scores of some values of each variable.

        They are not truly held out, but one value among so many hardly moves the fit.
        """
        generator, data = seeded(0), self.data
        y = self._outputs[rows].to(data.device)
        z = self.surrogate.normal_scores(data.base(data.theta[rows]), y, generator).cpu()
        columns = [column[~column.isnan()] for column in z.unbind(2)]
        shuffled = [c[torch.randperm(len(c), generator=generator)] for c in columns if len(c)]
        count = min(*map(len, shuffled), _MOST_CHECKED)
        z = torch.stack([column[:count] for column in shuffled], 1)
        labels = [f"variable {j} (normal scores)" for j in range(z.shape[1])]
        return normal_held_out(z, torch.zeros_like(z), torch.ones_like(z), labels)

    @property
    def simulations_worth(self) -> float:
        """The data are one whole output."""
        return 1.0

    def leaves_dependence(self) -> bool:
        """Whether the residuals of neighbouring steps are related, in the nearer simulations."""
        data, rows = self.data, self._near_rows(len(self.fits) // 2 + 1)
        y = self._outputs[rows].to(data.device)
        z = self.surrogate.normal_scores(data.base(data.theta[rows]), y, seeded(0)).cpu()
        return any(serially_dependent(own) for own in z.unbind(2) if not own.isnan().all())

    def _near_rows(self, count: int) -> Tensor:
        """The best `count` simulations, less any that ran away."""
        rows = self.fits.argsort(descending=True)[:count]
        in_range = self._in_range[rows]
        return rows[in_range >= in_range.median().clamp(max=0.9)]

    def _new_density(self, large: bool) -> PooledDensity:
        return PooledDensity(
            serial=self._serial,
            **self._layout._asdict(),
            large=large,
            modelled=self._modelled,
            extremes=self._extremes,
            inputs=self.data.inputs,
        )

    def _train(
        self, density: PooledDensity, generator: Generator, weights: Tensor, thorough: bool = False
    ) -> _Member:
        """Fit the `density`, and take `fits` from it."""
        data, fit = self.data, density.fit if thorough else density.update
        fit(data.theta.to(data.device), self._outputs.to(data.device), generator, weights)
        member = _Member(density, data)
        self._in_range = density.within_range(density.train_y).cpu()
        self._log_densities = member.log_density(data.theta).nan_to_num(-1e300)
        self.fits = data.comparable(self._log_densities)
        return member

    def _each(self, theta: Tensor) -> Tensor:
        return torch.stack([member.log_density(theta) for member in self._members])

    def _error_factor(self, theta: Tensor) -> Tensor:
        """A (n, ...), where A Aᵀ adds the members' Laplace covariances and their disagreement."""
        each = self._each(theta)
        factors = [share * m.uncertainty(theta) for share, m in zip(self._shares, self._members)]
        return torch.cat([*factors, (each - self._shares @ each).T * self._shares.sqrt()], 1)

    def _assess(self, members: list[_Member]) -> None:
        """Weigh the members by held-out density, and calibrate the power."""
        data = self.data
        scores = torch.stack([member.density.held_out().cpu() for member in members])
        near = self._near_rows(min(len(self.fits) // 2 + 1, _MOST_TO_CALIBRATE))
        # Members that are nearly as good as the best are averaged with it.
        gaps = scores[:, near] - scores[:, near].mean(0)
        shares = (gaps.clamp(-_LARGEST_GAP, _LARGEST_GAP).mean(1) / _TOLERATED_LOSS).softmax(0)
        kept = shares > _LEAST_SHARE
        self._members = [member for member, keep in zip(members, kept) if keep]
        self._shares = shares[kept] / shares[kept].sum()
        self._held_out = self._shares @ scores[kept]
        density = self.surrogate = members[int(shares.argmax())].density
        values = density.arranged(self._outputs[near].to(data.device))
        self.power = calibrated_power(density.scores(data.base(data.theta[near]), values).cpu())
        self._describe()

    def _describe(self) -> None:
        covariates = len(self._layout.covariates)
        count = self._layout.variables - covariates
        kind = "a series in which chance carries forward" if self._serial else "independent draws"
        kind += f", of {count} variables" if count > 1 else ""
        kind += ", given covariates" if covariates else ""
        kind += ", with a change point" if len(self.surrogate.switches) else ""
        given = "the parameters, the time and the recent past" if self._serial else "the parameters"
        self.models = {kind: 1.0}
        self.notes = [
            f"Modelled the output as {kind}: one density of a value given {given}"
            + (f", raised to the power {self.power:.2f}." if round(self.power, 2) < 1 else ".")
        ]

    def _kinds(self) -> str:
        """The kind of each observed value, as `posterior.evidence` names them."""
        data, layout = self.data, self._layout
        y = layout.arrange(data.raw_observed)
        codes = torch.empty_like(y)
        for j, variable in enumerate(self.surrogate.variables):
            if variable.cell and (y[..., j].nan_to_num() % 1).any():
                raise Unsupported(
                    f"Variable {j} is an integer in every simulation, but not in observed, so the "
                    "model cannot produce the data. Give the problem a noise=."
                )
            censored = (y[..., j] <= float(variable.floor)) | (y[..., j] >= float(variable.ceiling))
            continuous = torch.where(censored, ord(POINT_MASS), ord(DENSITY))
            codes[..., j] = ord(INTEGER) if variable.cell else continuous
        constant = (data.raw_outputs == data.raw_outputs[0]).all(0)
        dropped = torch.where(constant, ord(CONSTANT), ord(REDUNDANT))
        modelled = layout.flatten(self.surrogate.modelled[None].cpu())
        codes = layout.flatten(codes).where(modelled, dropped)
        return "".join(map(chr, codes[~data.raw_observed.isnan()].long().tolist()))


def calibrated_power(scores: Tensor) -> float:
    """d / tr(H⁻¹J), up to 1, from the `scores` (simulations, values, d) of single values."""
    n, _, d = scores.shape
    each, totals = scores.flatten(0, 1), scores.sum(1)
    # The identity stands for the design's own precision: weaker directions hardly matter.
    identity = torch.eye(d, dtype=scores.dtype)
    sensitivity = each.T @ each / n + identity  # H
    variability = totals.T @ totals / n + identity  # J
    ratio = float(torch.linalg.solve(sensitivity, variability).trace()) / d
    return 1 / max(1.0, ratio - math.sqrt(2 / (n * d)))  # less one standard error


def _initial_weights(data: Data, layout: Layout) -> Tensor:
    """Weights (n,) that favour the simulations whose deciles rank near the observation's."""
    y = layout.arrange(torch.cat([data.raw_observed, data.raw_outputs]))
    deciles = y.nanquantile(torch.linspace(0.1, 0.9, 5).to(y), dim=1).transpose(0, 1).flatten(1)
    ranks = deciles.nan_to_num().argsort(0).argsort(0).to(y)
    observed, simulated = ranks.tensor_split([len(data.raw_observed)])
    gaps = simulated - data.observed_at(data.theta, observed)[0]
    return local_weights(gaps.square().sum(1), data.inputs.size)
