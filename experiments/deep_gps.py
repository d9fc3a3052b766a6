"""Table 1 and appendix A of Aushev et al. (2022), and accuracy against the budget.

The score is the exact 1-Wasserstein distance between 1,000 draws and as many of the reference, with
each parameter in the reference's standard deviations. The paper's own score is an unconverged
estimate of this, so only the order of the rows can be compared. Every BOLFI row uses LCB. A star
marks 1,000 simulations in place of 200.

The row "as published" has the paper's network, training and posterior, and like the authors' runs
it is trained at 100 and at 200 simulations only. Other rows have this library's defaults.
"""

import warnings
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from harness import Experiment, interval, parser, where
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import lfi_torch as lfi
from lfi_torch import tasks
from lfi_torch.acquisition.moments import QUANTILE, discrepancy_moments
from lfi_torch.surrogates import IWVI, MAF, MDN, SGHMC, DeepGP

TASKS = {
    "TE1": tasks.te1,
    "TE2": tasks.te2,
    "TE3": tasks.te3,
    "BDM": tasks.tuberculosis,
    "NW": tasks.navigation_world,
}
PUBLISHED, CURVES = "LV-2GP, as published", ["GP", "LV-GP", "default"]
APPENDIX = ["TE2", "NW"]
PRIOR_DRAWS = 100_000  # as in the authors' runs


class Size(NamedTuple):
    repeats: int
    keep: float  # the share that a reference by rejection keeps
    count: int  # and its size
    batch: int
    steps: int  # of the published training, which took 20,000
    budgets: list[int]
    problems: list[str]
    models: list[str] | None  # None for all


SIZES = {
    "quick": Size(2, 1, 50, 10, 10, [20, 30], ["TE2"], ["GP"]),
    "default": Size(5, 0.02, 200, 20, 2000, [200], list(TASKS), ["GP", "LV-GP", PUBLISHED]),
    "paper": Size(1000, 0.001, 1000, 5, 20_000, [50, 100, 200], list(TASKS), None),
}


def models(batch, steps):
    bolfi = partial(lfi.BOLFI, acquisition=lfi.acquisition.LCB, batch_size=batch)

    def deep(**options):
        return bolfi(surrogate=partial(DeepGP, **options))

    training = IWVI(steps=steps, learning_rate=0.005, natural_rate=0.05, tolerance=None)
    network = {"layers": 2, "carry_latent": False, "inducing": 50, "noise": 0.1, "paths": 20}
    published = partial(DeepGP, pilot=False, inference=training, **network)
    baselines = {
        "MAF": lfi.EmulatedLikelihood(surrogate=MAF),
        "MDN": lfi.NeuralPosterior(surrogate=MDN),
    }
    return {
        **{f"{n}GP": deep(layers=n, latent=False) for n in (2, 4)},
        **{f"LV-{n if n > 1 else ''}GP": deep(layers=n) for n in range(1, 7)},
        PUBLISHED: bolfi(surrogate=published, quantile=QUANTILE, transform=None, batch_size=100),
        "GP": bolfi(),
        **baselines,
        **{f"{name}*": method for name, method in baselines.items()},
        "KELFI*": lfi.KELFI(),
        "default": lfi.EmulatedLikelihood(),
    }


@cache
def task(name):
    return TASKS[name]()


def reference(problem, keep, count):
    exact = task(problem).log_likelihood is not None
    return {"draws": task(problem).reference(1000 if exact else count, keep=keep).tolist()}


def infer(problem, method, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return lfi.infer(task(problem).problem, method, progress=False, **options)


def run(problem, model, budget, batch, steps, seed):
    posterior = infer(problem, models(batch, steps)[model], budget=budget, seed=seed)
    draws = as_published(problem, posterior) if model == PUBLISHED else posterior.sample(1000, 0)
    return {"draws": draws.tolist()}


@torch.no_grad()
def as_published(problem, posterior):
    """Prior draws, resampled by the paper's likelihood at its threshold, the least mean."""
    prior = task(problem).problem.prior
    theta = prior.sample(PRIOR_DRAWS, seed=0)
    moments = [
        discrepancy_moments(posterior.surrogate, x, QUANTILE, True)
        for x in prior.to_scaled(theta).split(1000)
    ]
    mean, variance = (torch.cat(part) for part in zip(*moments))
    weights = torch.special.ndtr((mean.min() - mean) / variance.sqrt())
    return theta[torch.multinomial(weights, 1000, True, generator=torch.Generator().manual_seed(0))]


@cache
def acquired(problem, budget, batch, seed):
    return infer(problem, models(batch, 1)["GP"], budget=budget, seed=seed).simulations


def fit(problem, inference, budget, batch, seed):
    """An LV-2GP, fitted once to the simulations of the GP's run."""
    surrogate = partial(DeepGP, layers=2, inference={"IWVI": IWVI, "SGHMC": SGHMC}[inference]())
    given = acquired(problem, budget, batch, seed)
    posterior = infer(
        problem, lfi.BOLFI(surrogate=surrogate), budget=0, simulations=given, seed=seed
    )
    r_hat = posterior.surrogate.r_hat.flatten().tolist() if inference == "SGHMC" else []
    return {"draws": posterior.sample(1000, seed=0).tolist(), "r_hat": r_hat}


def transport(exact, draws):
    exact = np.resize(exact, np.shape(draws))  # a smaller reference repeats evenly
    costs = cdist(exact / exact.std(0), np.array(draws) / exact.std(0)) / np.sqrt(exact.shape[1])
    return float(costs[linear_sum_assignment(costs)].mean())


def scores(experiment, rows, problem, **wanted):
    size = SIZES[experiment.size]
    case = {"problem": problem, "keep": size.keep, "count": size.count}
    [exact] = experiment.run(reference, [case])
    return [transport(exact["draws"], r["draws"]) for r in where(rows, problem=problem, **wanted)]


def table(experiment, problems):
    size = SIZES[experiment.size]
    listed = size.models or list(models(1, 1))
    curves = [model for model in CURVES if model in listed]
    final = [(model, 1000 if "*" in model else size.budgets[-1]) for model in listed]
    wanted = final + [(model, budget) for model in curves for budget in size.budgets[:-1]]
    shared = {"batch": size.batch, "steps": size.steps}
    cases = [
        {"problem": problem, "model": model, "budget": budget, "seed": seed, **shared}
        for problem in problems
        for model, budget in wanted
        for seed in range(size.repeats)
    ]
    found = partial(scores, experiment, experiment.run(run, cases))
    lines = [
        [model, *(interval(found(p, model=model, budget=budget), digits=2) for p in problems)]
        for model, budget in final
    ]
    experiment.table("table", ["model", *problems], lines)
    figure = Figure(figsize=(3 * len(problems) + 1.5, 3), layout="constrained")
    for problem, axes in zip(problems, figure.subplots(1, len(problems), squeeze=False)[0]):
        for model in curves:
            means = [np.mean(found(problem, model=model, budget=n)) for n in size.budgets]
            axes.plot(size.budgets, means, "o-", label=model)
        axes.set(title=problem, xlabel="simulations", ylabel="W1")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    experiment.figure("budget", figure)


def inference(experiment, problems):
    size, lines = SIZES[experiment.size], []
    shared = {"budget": size.budgets[-1], "batch": size.batch}
    for problem in [name for name in APPENDIX if name in problems]:
        cases = [
            {"problem": problem, "inference": name, "seed": seed, **shared}
            for seed in range(size.repeats)
            for name in ("IWVI", "SGHMC")
        ]
        rows = experiment.run(fit, cases)
        first, second = (scores(experiment, rows, problem, inference=n) for n in ("IWVI", "SGHMC"))
        r_hats = [np.array(row["r_hat"]) for row in where(rows, inference="SGHMC")]
        columns = first, second, np.subtract(second, first), [np.median(r) for r in r_hats]
        above = interval([100 * (r > 1.1).mean() for r in r_hats], digits=0)
        lines.append([problem, *(interval(values, digits=2) for values in columns), above])
    header = ["problem", "IWVI", "SGHMC", "difference", "median R-hat", "% over 1.1"]
    experiment.table("inference", header, lines)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (table, inference)}
    arguments = parser(__doc__)
    arguments.add_argument(
        "--parts", nargs="+", choices=parts, help="both, except at the quick size"
    )
    arguments.add_argument("--problems", nargs="+", choices=TASKS)
    arguments.add_argument("--steps", type=int, help="of the published training; it took 20,000")
    arguments = arguments.parse_args()
    if arguments.steps:
        SIZES[arguments.size] = SIZES[arguments.size]._replace(steps=arguments.steps)
    problems = arguments.problems or SIZES[arguments.size].problems
    for part in arguments.parts or (["table"] if arguments.size == "quick" else parts):
        parts[part](Experiment("deep-gps", arguments), problems)
