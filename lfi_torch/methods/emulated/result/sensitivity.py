"""Sobol indices of the simulator's mean output, from an emulator of the whole prior.

The likelihood's own emulator is local, so a new GP is fitted in which all simulations count
equally (Oakley and O'Hagan 2004, doi:10.1111/j.1467-9868.2004.05304.x). An index's error has three
parts: the Monte Carlo error, a jackknife over groups of simulations, and the share of the output's
variance that the emulator does not know.
"""

import math
from functools import partial

import torch
from torch import Generator, Tensor

from lfi_torch._utils.randomness import normal
from lfi_torch.methods.emulated.replicates import Replicates
from lfi_torch.posterior.report import listed
from lfi_torch.posterior.sensitivity import Sensitivity, SobolDesign, narrowing
from lfi_torch.problem.prior import Prior
from lfi_torch.problem.simulations import Simulations
from lfi_torch.surrogates.gp.principal import PrincipalComponentGP
from lfi_torch.surrogates.inputs import InputWarp
from lfi_torch.surrogates.transforms import Identity, Logarithm, Transform

_MOST_DRAWS, _LEAST_DRAWS = 2**13, 2**9  # fewer are taken for many outputs or parameters
_MOST_VALUES = 2**25  # draws times outputs times parameters, which bounds the memory
_EVALUATIONS = 60  # of the marginal likelihood, from each of two starts
_GROUPS = 8  # of the jackknife, each of which costs a refit
_PRECISION = 30.0  # the emulator's unit, which it takes as negligible, is an sd divided by this
_MOST_UNKNOWN = 0.1  # of an output's variance, before a warning
_ISOLATED_SHARE = 0.2  # of the simulations; their held-out errors are like those over the prior
_LEAST_ISOLATED = 5  # simulations, so that no single error sets the overconfidence


class _GlobalEmulator:
    """An emulator of `outputs` (n, k) at scaled points `x` (n, d), on one `scale`.

    If `hyperparameters` are given, they are kept. Otherwise they are fitted.
    """

    def __init__(
        self,
        inputs: InputWarp,
        x: Tensor,
        outputs: Tensor,
        scale: Transform,
        device: str,
        hyperparameters: Tensor | None = None,
    ) -> None:
        self._x = x
        self._outputs = outputs
        self.scale = scale
        self._device = device
        values = scale.forward(outputs)
        self._unit = values.std(0).clamp_min(1e-150) / _PRECISION
        fit = partial(
            PrincipalComponentGP,
            inputs,
            x,
            values / self._unit,
            relative_nugget=x.new_ones(len(x)),
            device=device,
            decorrelate=False,
        )
        if hyperparameters is not None:
            self.gp = fit(start=hyperparameters, evaluations=0)
        else:
            self.gp = fit(evaluations=_EVALUATIONS)
            # From long lengthscales, a quick variation may be taken for noise.
            other = fit(start=self.gp.gp.short_start, evaluations=_EVALUATIONS)
            self.gp = min(self.gp, other, key=lambda gp: gp.leave_one_out()[0].square().sum())

    def __call__(self, x: Tensor) -> Tensor:
        return self._to_outputs(self.gp.predict(x)[0])

    def without(self, rows: Tensor) -> "_GlobalEmulator":
        """Refitted with the same kernel, less the simulations marked in `rows` (n,)."""
        return _GlobalEmulator(
            self.gp.inputs,
            self._x[~rows],
            self._outputs[~rows],
            self.scale,
            self._device,
            hyperparameters=self.gp.gp.hyperparameters,
        )

    def held_out_error(self) -> Tensor:
        """Each output's mean squared leave-one-out error (k,), in the user's units."""
        return (self._to_outputs(self.gp.held_out(self._x)[0]) - self._outputs).square().mean(0)

    def unknown_variance(self, x: Tensor, noisy: bool, generator: Generator) -> Tensor:
        """The mean squared error (k,) to expect at `x`. If `noisy`, the nugget is no error."""
        residuals, variances = self.gp.leave_one_out()
        isolated = (
            variances.sum(1)
            .topk(max(_LEAST_ISOLATED, int(_ISOLATED_SHARE * len(variances))))
            .indices
        )
        overconfidence = (residuals.square() / variances)[isolated].mean(0).clamp_min(1)
        mean, variance = self.gp.predict(x)
        variance = overconfidence * (variance + (not noisy) * self.gp.nugget)
        errors = variance.sqrt() * normal(*mean.shape, generator=generator)
        return (self._to_outputs(mean + errors) - self._to_outputs(mean)).square().mean(0)

    def _to_outputs(self, components: Tensor) -> Tensor:
        return self.scale.inverse(self.gp.outputs(components) * self._unit)


def sensitivity(
    prior: Prior,
    done: Simulations,
    replicates: Replicates,
    draws: Tensor,
    device: str,
    generator: Generator,
) -> Sensitivity:
    """Sobol indices from the simulations `done`, and how far posterior `draws` (n, d) narrow."""
    x, outputs = prior.to_scaled(done.theta[~done.failed]), done.summaries[~done.failed]
    present = ~outputs.isnan().any(0)
    varied = present & (outputs != outputs[0]).any(0)
    k, d = outputs.shape[1], len(prior.names)
    size = 2 ** int(math.log2(_MOST_VALUES / (k * d)))
    design = SobolDesign(prior, min(max(size, _LEAST_DRAWS), _MOST_DRAWS), generator)
    # A constant output depends on nothing, and one that the simulator left empty is unknown.
    indices = torch.where(present, 0.0, math.nan).double()[:, None].repeat(2, 1, d)
    errors = indices.clone()
    unknown = x.new_zeros(k)
    if varied.any():
        used = [i for i, column in enumerate(prior.free_columns) if column not in replicates.unused]
        inputs = InputWarp(prior, used or None)
        scales = [Identity(), *([Logarithm()] if (outputs[:, varied] > 0).all() else [])]
        emulators = [
            _GlobalEmulator(inputs, x, outputs[:, varied], scale, device) for scale in scales
        ]
        indices[:, varied], errors[:, varied], unknown[varied] = _estimate(
            emulators, design, len(x), noisy=not replicates.deterministic, generator=generator
        )
    first_order, total = indices.clamp(0, 1)
    first_order_error, total_error = errors
    factors = narrowing(design.first, draws)
    cautions = _cautions(unknown, design, done)
    return Sensitivity(
        prior.names, first_order, total, first_order_error, total_error, factors, cautions
    )


def _cautions(unknown: Tensor, design: SobolDesign, done: Simulations) -> list[str]:
    """Warnings on the indices, given the share (k,) of each variance that is `unknown`."""
    cautions = []
    if poor := (unknown > _MOST_UNKNOWN).nonzero()[:, 0].tolist():
        cautions.append(
            f"The emulator is good only near the posterior: over the prior, it leaves up to "
            f"{unknown.max():.0%} of the variance of outputs {listed(poor)} unknown. For better "
            "indices, run more simulations from the prior, as with "
            "lfi.EmulatedLikelihood(initial=budget)."
        )
    if not design.independent:
        cautions.append(
            "The prior's parameters are dependent. So a first-order index includes the effect of "
            "the parameters that vary with that one, and total indices are not defined."
        )
    if done.failed.any():
        cautions.append(
            f"{int(done.failed.sum())} simulations failed, and the indices rest on the emulator's "
            "extrapolation where they did."
        )
    return cautions


def _estimate(
    emulators: list[_GlobalEmulator], design: SobolDesign, n: int, noisy: bool, generator: Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """The indices and their errors (2, k, d), and the unknown share (k,) of each variance."""
    choice = torch.stack([emulator.held_out_error() for emulator in emulators]).argmin(0)[None]

    def chosen(values: list[Tensor]) -> Tensor:
        """Each output from the emulator whose scale suits it."""
        stacked = torch.stack(values)
        return stacked.take_along_dim(choice.view(*[1] * (stacked.ndim - 1), -1), 0)[0]

    def indices(members: list[_GlobalEmulator], count: int | None) -> tuple[Tensor, Tensor]:
        return design.indices(lambda x: chosen([member(x) for member in members]), count)

    estimate, monte_carlo = indices(emulators, None)
    groups = torch.arange(n) % _GROUPS
    refits = [[member.without(groups == g) for member in emulators] for g in range(_GROUPS)]
    jackknife = torch.stack([indices(members, _LEAST_DRAWS)[0] for members in refits])
    x = design.prior.to_scaled(design.first[: 4 * _LEAST_DRAWS])
    missed = chosen([member.unknown_variance(x, noisy, generator) for member in emulators])
    unknown = missed / (missed + chosen([member(x) for member in emulators]).var(0))
    variance = monte_carlo.square() + (_GROUPS - 1) * jackknife.var(0, correction=0)
    return estimate, (variance + unknown[:, None].square()).sqrt().clamp(max=1), unknown
