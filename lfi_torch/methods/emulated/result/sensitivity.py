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

from lfi_torch.methods.emulated.replicates import Replicates
from lfi_torch.posterior.report import listed
from lfi_torch.posterior.sensitivity import Sensitivity, SobolDesign, narrowing
from lfi_torch.problem.prior import Prior
from lfi_torch.problem.simulations import Simulations
from lfi_torch.surrogates.gp.principal import PrincipalComponentGP
from lfi_torch.surrogates.inputs import InputWarp
from lfi_torch.surrogates.latent_gaussian import moments_of
from lfi_torch.surrogates.transforms import possible_scales
from lfi_torch.surrogates.weighted import best_held_out, best_rows

_MOST_DRAWS, _LEAST_DRAWS = 2**13, 2**9  # fewer are taken for many outputs or parameters
_MOST_VALUES = 2**25  # draws times outputs times parameters, which bounds the memory
_GROUPS = 8  # of the jackknife, each of which costs a refit
_MOST_UNKNOWN = 0.1  # of an output's variance, before a warning


def sensitivity(
    prior: Prior,
    done: Simulations,
    replicates: Replicates,
    draws: Tensor,
    device: str,
    generator: Generator,
) -> Sensitivity:
    """Sobol indices from the simulations `done`, and how far posterior `draws` (n, d) narrow."""
    theta, outputs = done.theta[~done.failed], done.summaries[~done.failed]
    present = ~outputs.isnan().any(0)
    varied = present & (outputs != outputs[0]).any(0)
    k, d = outputs.shape[1], len(prior.names)
    size = 2 ** int(math.log2(_MOST_VALUES / (k * d)))
    design = SobolDesign(prior, min(max(size, _LEAST_DRAWS), _MOST_DRAWS), generator)
    # A constant output depends on nothing, and one that the simulator left empty is unknown.
    indices = torch.where(present, 0.0, math.nan).double()[:, None].repeat(2, 1, d)
    errors = indices.clone()
    unknown = theta.new_zeros(k)
    if varied.any():
        emulator = _global_emulator(
            InputWarp(prior, replicates.unused), theta, outputs[:, varied], device
        )
        indices[:, varied], errors[:, varied], unknown[varied] = _estimate(
            emulator, design, noisy=not replicates.deterministic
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


def _global_emulator(
    inputs: InputWarp, theta: Tensor, outputs: Tensor, device: str
) -> PrincipalComponentGP:
    """The most precise emulator of `outputs` (n, k), in which all the simulations count equally."""
    data, candidates = (theta.to(device), outputs.to(device)), []
    for scale in possible_scales(outputs):
        build = partial(PrincipalComponentGP, scale=scale, inputs=inputs.to(device))
        first = build().fit(*data)
        # From long lengthscales, a quick variation may be taken for noise.
        candidates += [first, build(start=first.gp.kernel.short_start).fit(*data)]
    # A row's score is its log density, with the size of its errors profiled out.
    errors = [(gp.decoded(gp.latent_held_out()[0]) - data[1]) / data[1].std(0) for gp in candidates]
    scores = [-(part.square().sum(1) + 1e-12).log() for part in errors]
    return candidates[best_held_out(scores, torch.ones_like(scores[0]))]


def _estimate(
    emulator: PrincipalComponentGP, design: SobolDesign, noisy: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The indices and their errors (2, k, d), and the unknown share (k,) of each variance."""
    theta, outputs = emulator.train_x, emulator.train_y

    def inputs(x: Tensor) -> Tensor:
        return emulator.x_scaling(design.prior.from_scaled(x).to(theta))

    def indices(gp: PrincipalComponentGP, count: int | None) -> tuple[Tensor, Tensor]:
        return design.indices(lambda x: gp.decoded(gp.latent(inputs(x))[0]).cpu(), count)

    estimate, monte_carlo = indices(emulator, None)
    groups = torch.arange(len(theta), device=theta.device) % _GROUPS
    options = emulator.options_for_refit()
    refits = (
        PrincipalComponentGP(**options).fit(theta[groups != g], outputs[groups != g])
        for g in range(_GROUPS)
    )
    jackknife = torch.stack([indices(refit, _LEAST_DRAWS)[0] for refit in refits])

    # The held-out errors of the most isolated simulations are like those over the prior.
    residuals, variances = emulator.gp.left_out[0], emulator.gp.left_out[1]
    overconfidence = (residuals.square() / variances)[best_rows(variances.sum(1))].mean(0)
    mean, variance = emulator.latent(
        inputs(design.prior.to_scaled(design.first[: 4 * _LEAST_DRAWS]))
    )
    variance = overconfidence.clamp_min(1) * (variance + (not noisy) * emulator.gp.nugget)
    values, missed = moments_of(
        emulator.scale.inverse, emulator.on_scale(mean), variance @ emulator.basis.square()
    )
    unknown = (missed.mean(0) / (missed.mean(0) + values.var(0))).cpu()
    variance = monte_carlo.square() + (_GROUPS - 1) * jackknife.var(0, correction=0)
    return estimate, (variance + unknown[:, None].square()).sqrt().clamp(max=1), unknown
