"""Checks that rest on the emulator: its error, the fit to the data, and a missing noise model."""

import math

import numpy as np
from scipy import stats
from torch import Tensor

from lfi_torch.methods.emulated.result.residual_patterns import for_outliers
from lfi_torch.posterior.report import Finding, listed
from lfi_torch.problem.noise.base import Noise
from lfi_torch.problem.noise.joined import parts_of

_LARGEST_ERROR = 0.45  # in posterior sds; the true error is then seldom above 1
FALSE_ALARMS = 1e-3  # the significance level of each test of the residuals
LEARNT_NOISE_SLACK = 1.25  # a learnt noise sd is itself uncertain by about this factor
_AGREEMENT_LEVEL = 0.01  # that test is conservative, since both answers come from the same data
_STRANGEST = 1.25  # chance alone passes 1 about once in as many runs as there are near simulations
_NAMING_LEVEL = 0.01  # once the fit has failed, outputs with a lower p-value are named as suspects
_MOST_NAMED = 5  # outputs, to keep the message short

DETERMINISTIC = (
    "The simulator is deterministic: it gave the same output twice for the same parameters. With "
    "no noise=, the data are taken to be exact, so this posterior is far too narrow and may be "
    "in the wrong place. State the measurement error, as in "
    "lfi.Problem(..., noise=lfi.noise.Normal(sd)), or `noise: Normal(sd)` in a config file. "
    "posterior.condition(observed, noise=...) does so with no new simulations."
)


def accuracy_finding(error: float, simulations: int) -> Finding:
    """The check on the emulator's propagated `error`, in posterior sds."""
    words = f"The emulator's own uncertainty moves the posterior by about {error:.2f} sd."
    if error <= _LARGEST_ERROR:
        return Finding("accuracy", True, words)
    return Finding(
        "accuracy",
        False,
        words,
        f"Raise the budget to about {2 * simulations}; with directory=, the same call carries on "
        "from here.",
    )


def residual_finding(residuals: Tensor, shape: tuple[int, ...], noise: Noise | None) -> Finding:
    """χ² tests of the best fit's quantile `residuals` (m, k), which are NaN at the gaps.

    One test pools all the outputs, and one for each output has Bonferroni's correction.
    `noise` is the stated noise model, or None if the noise was learnt from the simulations.
    """
    z = residuals.numpy() / (1.0 if noise else LEARNT_NOISE_SLACK)
    counts = (~np.isnan(z)).sum(0)
    squares = np.nansum(z**2, 0)
    p_values = stats.chi2.sf(squares, np.maximum(counts, 1))
    pooled_p_value = stats.chi2.sf(squares.sum(), counts.sum())
    size = math.sqrt(float(residuals.square().nanmean()))
    stated = "the stated noise" if noise else "the simulator's noise"
    bonferroni_level = FALSE_ALARMS / counts.astype(bool).sum()
    if pooled_p_value > FALSE_ALARMS and p_values.min() > bonferroni_level:
        words = f"The best fit's residuals are {size:.2g} times {stated}, which chance explains."
        return Finding("observation", True, words)
    worst = [j for j in np.argsort(-squares / np.maximum(counts, 1)) if p_values[j] < _NAMING_LEVEL]
    signed = residuals.nanmean(0)
    named = [
        f"output {list(map(int, np.unravel_index(j, shape or (1,))))} ({float(signed[j]):+.1f} sd)"
        for j in worst or [int(squares.argmax())]
    ]
    worst_noise = noise and _noise_of(noise, z.shape[1], int(squares.argmax()))
    return Finding(
        "observation",
        False,
        f"The best fit's residuals are too large for {stated} ({size:.2g} times it overall): see "
        f"{listed(named, _MOST_NAMED)}.",
        f"{misfit_advice(worst_noise)} A larger budget may also find a better fit.",
    )


def agreement_finding(p_value: float) -> Finding:
    """The check that summaries which were learnt apart from the likelihood accept its posterior."""
    if p_value > _AGREEMENT_LEVEL:
        return Finding(
            "agreement", True, "Summaries learnt from the outputs agree with the posterior."
        )
    return Finding(
        "agreement",
        False,
        f"Summaries learnt from the outputs point to other parameters (p = {p_value:.1g}).",
        "Either the emulator has the wrong form, or the model cannot produce the data. Reuse this "
        "run as simulations=, with lfi.EmulatedLikelihood(structure='learnt') and a further "
        "budget, and compare the two posteriors.",
    )


def features_finding(strangeness: float) -> Finding:
    """The check on the data's largest residual in a feature, over the simulations' largest."""
    if strangeness <= _STRANGEST:
        return Finding("observation", True, "The data's features are like the simulations'.")
    words = (
        f"A feature of the data lies {strangeness:.1f} times as far from the fit as that of any "
        "simulation near the posterior."
    )
    return Finding("observation", False, words, misfit_advice(None))


def _noise_of(noise: Noise, size: int, entry: int) -> Noise:
    """The part of a `noise` for this many entries that covers one `entry`."""
    return next((part for places, part in parts_of(noise, size) if entry in places), noise)


def misfit_advice(noise: Noise | None) -> str:
    """What to do about residuals that are too large for a stated `noise`, or for a learnt one."""
    return (
        "Check those measurements and their units. If the model is only approximate, allow for it "
        "with discrepancy= or a noise sd that is a parameter. " + for_outliers(noise)
        if noise
        else "The posterior of a wrong model can mislead. Check the units, and fix the model or "
        "add noise to it."
    )
