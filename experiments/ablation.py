"""What each special case of the default method is worth: switch it off, and compare the errors.

A baseline run is made of every problem and case. A special case is then switched off on those
whose baseline chose a structure that it belongs to. If it acts on the design, the whole run is made
again. Otherwise the final fit is repeated on the baseline's simulations, which leaves far less
noise in the comparison. The budgets are small, so that most errors lie well above their floor.

The table gives the geometric mean of the error without the special case over the error with it,
with a bootstrap 95% interval, and the problem that suffers most. `--only` picks special cases.
"""

import warnings
from collections import defaultdict
from contextlib import ExitStack
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
from harness import Experiment, interval, parser
from problems import BENCHMARKS
from realistic import RAW, exact_draws, principal_error, stated
from realistic_problems import MEASURED, STOCHASTIC
from special_problems import SPECIAL, SPECIAL_MEASURED

import lfi_torch as lfi
from lfi_torch.likelihoods.candidates import StepwiseSelection
from lfi_torch.surrogates.pooled.features import Features
from lfi_torch.surrogates.transforms import Scale

DRAWS = 2000
EXACT_NOISE = MEASURED | SPECIAL_MEASURED
ALSO_RAW = {name: MEASURED[name] for name in [*RAW, "seir", "oscillator"] if name in MEASURED}
RANDOM = BENCHMARKS | STOCHASTIC | SPECIAL | ALSO_RAW
# For each size: the problems with and without noise=, their budgets, and the cases of each.
SIZES = {
    "quick": ((["growth"], 20, 2), (["wave"], 20, 1)),
    "default": ((list(EXACT_NOISE), 50, 3), (list(RANDOM), 100, 2)),
    "paper": ((list(EXACT_NOISE), 50, 20), (list(RANDOM), 200, 10)),
}


class Switch(NamedTuple):
    structures: str
    replacements: dict  # a name under lfi_torch -> what stands in for it
    design: bool = False


def without_extension(option):
    extend = StepwiseSelection._extend

    def replacement(self, feature, generator, **options):
        return None if option in options else extend(self, feature, generator, **options)

    return {"likelihoods.candidates.StepwiseSelection._extend": replacement}


def without_totals(self, variables, y, past, waits, original=Features._context):
    return original(self, variables, 0 * y, past, waits)


def linear_only(values):
    return [Scale()]


RULE, GP, POOLED = "acquisition.tempered.", "surrogates.gp.", "surrogates.pooled."
LOCAL = "measured smooth counts"
SWITCHES = {
    # Where the simulations go.
    "variance reduction": Switch(LOCAL, {RULE + "_MOST_GREEDY": 0}, True),
    "the search for a better fit": Switch(
        LOCAL, {RULE + "_SEARCHING": 0, RULE + "_SPARED": 0}, True
    ),
    "a late search with `noise=`": Switch("measured", {RULE + "_SPARED": 0}, True),
    "a longer search while the fit is poor": Switch("measured", {RULE + "_LAST_SEARCH": 0}, True),
    "a search under small noise": Switch("measured", {"likelihoods.measured._OPTIMISM": 0.5}, True),
    "a power that follows the fits": Switch(
        "measured", {RULE + "TemperedPosterior._refining_power": 0.3}, True
    ),
    # The GPs of principal components.
    "local weights": Switch(LOCAL, {"likelihoods.locality._NEAR_TAIL": 0}),
    "weights by distance too": Switch(
        "measured",
        {"likelihoods.measured.MeasuredTerm._distances": lambda self: 0 * self.fits},
        True,
    ),
    "the trust region": Switch(LOCAL, {"likelihoods.latent._LEAST_TRUSTED": 1e300}),
    "the active subspace": Switch(
        "measured smooth",
        {GP + "shared_kernel._active_directions": lambda u, y, shares: 0 * u.T @ u},
    ),
    "learnt input warping": Switch(
        "measured",
        {"surrogates.inputs._POWER_SD": 0, "surrogates.inputs._LEAST_POWER_SD": 1e-6},
        True,
    ),
    "decorrelated errors": Switch(
        "measured", {GP + "principal._decorrelating": lambda b, *_: torch.eye(len(b)).to(b)}, True
    ),
    "refits beside a jump": Switch("measured", {"likelihoods.measured._MOST_REFITS": 0}),
    "finite information at a bound": Switch(
        "measured", {"likelihoods.stated_noise.ThroughOutputs._away_from_the_bounds": lambda *_: 1}
    ),
    # Learnt noise around a smooth mean.
    "a choice of output scale": Switch(
        "smooth", {"likelihoods.smooth.possible_scales": linear_only}
    ),
    "noise without the GP's error": Switch("smooth", {GP + "noisy._LARGEST_INFLATION": 1.0}),
    "sparse PCA": Switch("smooth", {GP + "noisy.MOST_COMPONENTS": 10**9}),
    "heteroscedastic noise": Switch("smooth", {GP + "residuals._MOST_FEATURES": 0}),
    "correlated noise": Switch("smooth", {GP + "residuals._CORRELATION_MARGIN": 1e300}),
    "a structure for counts": Switch("counts", {"likelihoods.search._MOST_COUNTS": 0}),
    "more weight for far rows that fit": Switch(
        "smooth counts",
        {GP + f"{module}.discounted": lambda w, _: w for module in ("noisy", "counts")},
    ),
    "prior variances for each count": Switch("counts", {GP + "counts._POOLING": 1e6}),
    # A few summaries.
    "a choice whether to squash tails": Switch(
        "summaries", {"likelihoods.summaries.unsquashed": lambda warps: warps}
    ),
    "correlated summaries": Switch("summaries", without_extension("correlated")),
    "correlations that vary": Switch("summaries", without_extension("varying_correlation")),
    "heavy tails": Switch("summaries", without_extension("components")),
    "latent-variable GPs": Switch(
        "summaries",
        {"likelihoods.candidates.StepwiseSelection._try_latent_variables": lambda *_: None},
    ),
    # Pooled densities.
    "a second network": Switch("series independent", {"likelihoods.pooled._LARGE": ()}),
    "tempering": Switch("series independent", {"likelihoods.pooled.calibrated_power": lambda _: 1}),
    "a scale for each variable": Switch(
        "series independent", {POOLED + "variables.possible_scales": linear_only}
    ),
    "effects of time": Switch("series", {POOLED + "time_effects._MOST_EFFECTS": 0}),
    "a long autoregression": Switch("series", {POOLED + "features._LONG_ORDER": 10**6}),
    "recent volatility": Switch("series", {POOLED + "features._VOLATILITY_MEMORIES": ()}),
    "running totals": Switch("series", {POOLED + "features.Features._context": without_totals}),
    "learnt summaries": Switch(
        "learnt", {"likelihoods.search.StructureSearch._lead_of_learnt": lambda *_: -np.inf}
    ),
    "less weight for runaways": Switch("series independent", {POOLED + "density._RANGE": np.inf}),
    "change points": Switch("series independent", {POOLED + "switches._SIGNIFICANT": np.inf}),
}


def cached(name, compute):
    path = FOLDER / f"{name}.npy"
    if not path.exists():
        np.save(path, compute())
    return np.load(path)


def score(problem, known_noise, budget, case, switch=None, structure=None):
    """The error of a whole run; or, given a `structure`, of a fit to the baseline's runs."""
    benchmark = (EXACT_NOISE if known_noise else RANDOM)[problem]
    observed, d = benchmark.case(case)[1], len(benchmark.prior)
    table, method, old = FOLDER / f"runs-{problem}-{known_noise}-{case}.npy", None, None
    if structure is not None:
        old, budget = lfi.Simulations(*np.hsplit(np.load(table), [d])), 0
        # A switch that takes the structure away must leave the search free.
        if structure not in ("measured", "learnt") and switch != "a structure for counts":
            method = lfi.EmulatedLikelihood(structure=structure)
    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        for name, value in SWITCHES[switch].replacements.items() if switch else ():
            stack.enter_context(mock.patch(f"lfi_torch.{name}", value))
        task = stated(benchmark, observed, known_noise)
        posterior = lfi.infer(
            task, method, budget=budget, simulations=old, seed=case, progress=False
        )
        draws = posterior.sample(DRAWS, seed=case).numpy()
        if d <= 2:
            exact = cached(f"exact-{problem}-{case}", lambda: benchmark.exact_draws(observed, 4000))
        else:
            exact = cached(f"exact-{problem}-{case}", lambda: exact_draws(benchmark, observed))
    if switch is None and structure is None:
        np.save(table, torch.hstack([posterior.simulations.theta, posterior.simulations.summaries]))
    return {"error": principal_error(exact, draws), "chosen": posterior._likelihood.main.structure}


def compare(experiment, baselines, name):
    switch = SWITCHES[name]
    used = [row for row in baselines if row["chosen"] in switch.structures.split()]
    cases = [
        {key: row[key] for key in ("problem", "known_noise", "budget", "case")}
        | ({} if switch.design else {"structure": row["chosen"]})
        for row in used
    ]
    if not cases:
        return [name, "", 0, "", ""]
    on, off = (
        experiment.run(score, [case | extra for case in cases]) for extra in ({}, {"switch": name})
    )
    ratios, by_problem = (
        np.log([a["error"] / b["error"] for a, b in zip(off, on)]),
        defaultdict(list),
    )
    for case, ratio in zip(cases, ratios):
        by_problem[case["problem"]].append(ratio)
    worst = max(by_problem, key=lambda problem: np.mean(by_problem[problem]))
    return [
        name,
        "run" if switch.design else "fit",
        len(cases),
        interval(ratios, lambda values: np.exp(values.mean()), digits=2),
        f"{worst}, {np.exp(np.mean(by_problem[worst])):.1f}",
    ]


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=SWITCHES, default=list(SWITCHES))
    arguments = options.parse_args()
    torch.set_num_threads(1)
    experiment = Experiment("ablation", arguments)
    FOLDER = experiment.folder
    baselines = experiment.run(
        score,
        [
            {"problem": problem, "known_noise": known_noise, "budget": budget, "case": case}
            for known_noise, (problems, budget, count) in zip((True, False), SIZES[arguments.size])
            for problem in problems
            for case in range(1, count + 1)
        ],
    )
    experiment.table(
        "ablation",
        ["switched off", "repeated", "runs", "ratio of errors", "worst problem"],
        [compare(experiment, baselines, name) for name in arguments.only],
    )
