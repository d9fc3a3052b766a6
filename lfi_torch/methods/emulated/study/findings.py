"""The checks of a study that name the experiments at fault."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from lfi_torch._utils.randomness import seeded
from lfi_torch.likelihoods.measured import MeasuredTerm
from lfi_torch.likelihoods.study import StudyProduct
from lfi_torch.likelihoods.term import Term
from lfi_torch.methods.emulated.result.findings import (
    FALSE_ALARMS,
    LEARNT_NOISE_SLACK,
    accuracy_finding,
    misfit_advice,
)
from lfi_torch.posterior.report import Finding, listed
from lfi_torch.posterior.residuals import ResidualSeries, residual_series
from lfi_torch.problem.noise.base import Noise

_LARGEST_SHIFT = 1.0  # in posterior sds, of one experiment's own parameters
_MOST_NAMED = 5  # experiments, to keep a message short
_PREDICTIVE_DRAWS = 2000  # enough to resolve residuals out to about 3.3 sd


def accuracy_by_experiment(error: float, shifts: Mapping[str, float], simulations: int) -> Finding:
    """The check on the emulators' propagated `error`, and on each experiment's part in it."""
    worst = max(shifts, key=lambda name: shifts[name])
    overall = accuracy_finding(error, simulations)
    if len(shifts) == 1:
        return overall
    words = f"{overall.message} The largest part is that of {worst!r}, {shifts[worst]:.2f} sd."
    if overall.passed and shifts[worst] <= _LARGEST_SHIFT:
        return Finding("accuracy", True, words)
    return Finding("accuracy", False, words, accuracy_finding(math.inf, simulations).advice)


def residuals_by_experiment(
    product: StudyProduct, own: Tensor
) -> tuple[dict[str, Tensor], list[ResidualSeries]]:
    """Each experiment's quantile residuals (k,) at one posterior draw of `own` parameters (E, d).

    Those under a stated noise come as series too, for the tests of their patterns.
    """
    study, series = product.study, []
    residuals: dict[str, Tensor] = {}
    for member in product.members:
        term, which = member.term, member.experiments.tolist()
        rows = member.local(study.rows(own[which], member.experiments))
        if not isinstance(term, MeasuredTerm):
            if term.structure != "learnt":  # whose residuals would not be those of the outputs
                names = [study.names[e] for e in which]
                residuals |= {
                    name: _of_learnt_noise(term, r) for name, r in zip(names, rows[:, None])
                }
            continue
        fit, start = term.laplace(rows), 0
        for e, f in zip(which, fit.mean + fit.shift):
            problem, name = study.problems[e], study.names[e]
            data, end = problem.summariser, start + problem.summariser.size
            output = term.surrogate.decoded(f[None].to(term.data.device)).cpu()[:, start:end]
            observed, start = term.data.observed[:, start:end], end
            found = residual_series(
                problem.noise,
                observed,
                output,
                own[e, None],
                data.shape,
                data.labels,
                repr(name),
                e,
            )
            series += found
            residuals[name] = torch.from_numpy(np.concatenate([[], *(s.residuals for s in found)]))
    return residuals, series


def fit_by_experiment(
    residuals: Mapping[str, Tensor], stated: Mapping[str, Noise]
) -> Finding | None:
    """χ² tests of all the `residuals`, of each experiment's, and of each single one.

    The last two have Bonferroni's correction. `stated` has the noises that were not learnt.
    """
    slack = 1.0 if stated else LEARNT_NOISE_SLACK
    scores = {name: z[~z.isnan()].numpy() / slack for name, z in residuals.items()}
    if not (scores := {name: z for name, z in scores.items() if len(z)}):
        return None
    squares = np.array([(z**2).sum() for z in scores.values()])
    counts = np.array([len(z) for z in scores.values()])
    largest = np.array([np.abs(z).max() for z in scores.values()])
    p_values = np.minimum(
        stats.chi2.sf(squares, counts) * len(counts), 2 * stats.norm.sf(largest) * counts.sum()
    )
    sizes, overall = (
        slack * np.sqrt(squares / counts),
        slack * math.sqrt(squares.sum() / counts.sum()),
    )
    noise, names = "the stated noise" if stated else "the simulator's noise", list(scores)
    if min(stats.chi2.sf(squares.sum(), counts.sum()), p_values.min()) > FALSE_ALARMS:
        worst = int(p_values.argmin())
        words = f"The residuals are {overall:.2g} times {noise}, which chance explains."
        fits_worst = f" The experiment {names[worst]!r} fits worst, at {sizes[worst]:.2g} times."
        return Finding("observation", True, words + fits_worst * (len(names) > 1))
    faulty = [e for e in np.argsort(p_values) if p_values[e] < 50 * FALSE_ALARMS] or [
        sizes.argmax()
    ]
    named = [
        f"{names[e]!r} ({sizes[e]:.2g} times, and up to {slack * largest[e]:.1f} sd)"
        for e in faulty
    ]
    return Finding(
        "observation",
        False,
        f"The residuals are too large for {noise} ({overall:.2g} times it overall): see the "
        f"experiment{'s' * (len(named) > 1)} {listed(named, _MOST_NAMED)}.",
        f"{misfit_advice(stated.get(names[faulty[0]]))} If experiments differ by more than "
        "their inputs, make a parameter lfi.Varying.",
    )


def _of_learnt_noise(term: Term, row: Tensor) -> Tensor:
    """The term's own residuals at one `row`; or ranks among its draws, extended as if normal."""
    if (found := term.residuals(row)) is not None:
        return found.flatten()
    y = term.data.observed_at(row).flatten()
    draws = term.surrogate.sample(row, _PREDICTIVE_DRAWS, seeded(0))[:, 0].cpu()
    scores = torch.special.ndtri(((draws < y).sum(0) + 0.5).double() / (len(draws) + 1))
    centre, nearest = draws.median(0).values, y.clamp(*draws.aminmax(dim=0))
    return scores * ((y - centre) / (nearest - centre)).nan_to_num(1, 3, 3)
