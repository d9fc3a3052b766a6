"""The default method on problems of real size, beside PyVBMC and sbi.

    measured   deterministic models with noise=: error against runs, beside PyVBMC
    raw        raw noisy outputs with no options: error against simulations, and what check() says
    speed      CPU time of inference, 4,000 draws and check(), beside sbi's two-round NPE

Error is the mean Wasserstein distance along the exact posterior's principal axes, in its standard
deviations. Each case is an observation simulated at a fresh draw from the prior.
"""

import time
import warnings

import numpy as np
import torch
from accuracy import wasserstein
from harness import Experiment, interval, parser, where
from matplotlib.figure import Figure
from peers import run_peer
from realistic_problems import MEASURED, REALISTIC

import lfi_torch as lfi

DRAWS = 4000
RAW = ["lotka_volterra", "groundwater", "spike_summaries", "spike_train", "branching"]
RAW += ["moving_average", "g_and_k"]
# For each part and size: problems, budgets and observations.
SIZES = {
    "measured": {
        "quick": (["oscillator"], [25], 1),
        "default": (["lotka_volterra"], [25, 50, 100, 200, 400], 2),
        "paper": (list(MEASURED), [25, 50, 100, 200, 400], 10),
    },
    "raw": {
        "quick": (["lifetimes"], [20], 1),
        "default": (RAW, [30, 100, 200], 3),
        "paper": (list(REALISTIC), [30, 100, 200, 500, 1000], 10),
    },
    "speed": {
        "quick": (["lifetimes"], [20], 1),
        "default": (RAW, [200], 1),
        "paper": (RAW, [200], 5),
    },
}


def principal_error(exact, draws):
    axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(exact.T)))[1]
    return wasserstein(*(part / exact.std(0) @ axes for part in (exact, draws)))


def exact_draws(benchmark, observed):
    problem = lfi.Problem(benchmark.prior, None, observed)
    task = lfi.tasks.Task(problem, None, lambda theta: benchmark.log_likelihood(theta, observed))
    with np.errstate(all="ignore"):
        return task.reference(DRAWS).numpy()


def stated(benchmark, observed, known_noise):
    """The problem, with the model and its measurement error apart or together."""
    if not known_noise:
        return lfi.Problem(benchmark.prior, benchmark.simulate_one, observed)
    noise = getattr(lfi.noise, benchmark.noise[0])(*benchmark.noise[1:])
    return lfi.Problem(
        benchmark.prior, lambda t, rng: benchmark.model(t[None])[0], observed, noise=noise
    )


def ours(benchmark, observed, budget, case, known_noise):
    """The draws, whether check() passed, and the CPU seconds before and after it."""
    problem = stated(benchmark, observed, known_noise)
    infer, start = lfi.infer, time.process_time()  # the name's first use imports the library
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        posterior = infer(problem, budget=budget, seed=case, progress=False)
        draws, seconds = posterior.sample(DRAWS, seed=case).numpy(), time.process_time() - start
        return draws, posterior.check().passed, seconds, time.process_time() - start


def score(part, problem, method, budget, case):
    benchmark = REALISTIC[problem]
    observed, row = benchmark.case(case)[1], {"used": budget}
    if method == "sbi":
        return {"cpu": run_peer("sbi", problem, observed, case, script="peer_sbi_rounds.py")[1]}
    if method == "pyvbmc":
        both, row["cpu"] = run_peer("pyvbmc", problem, observed, case, budget=budget)
        draws, row["used"] = both[:, :-1], int(both[0, -1])
    else:
        draws, row["passed"], *seconds = ours(benchmark, observed, budget, case, part == "measured")
        row["cpu"] = seconds[part == "speed"]
    if part == "speed":
        return row
    exact = exact_draws(benchmark, observed)
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    held = float(((low <= exact) & (exact <= high)).mean())
    return row | {"error": principal_error(exact, draws), "held": held}


def mean(rows, key):
    return float(np.mean([row[key] for row in rows]))


def report_errors(experiment, part, rows, problems, methods, budgets):
    figure, lines = Figure(figsize=(4 * len(problems) + 1, 3.2), layout="constrained"), []
    for problem, axes in zip(problems, figure.subplots(1, len(problems), squeeze=False)[0]):
        for method in methods:
            groups = [where(rows, problem=problem, method=method, budget=n) for n in budgets]
            for group in groups:
                errors = interval([row["error"] for row in group], digits=2)
                lines.append(
                    [problem, method, round(mean(group, "used")), errors, mean(group, "cpu")]
                )
            axes.loglog(
                *([mean(g, key) for g in groups] for key in ("used", "error")), "o-", label=method
            )
        axes.set(title=problem, xlabel="simulations", ylabel="error, in exact sds")
    figure.axes[0].legend()
    experiment.table(part, ["problem", "method", "simulations", "error", "CPU s"], lines)
    experiment.figure(part, figure)
    own = where(rows, method="default")
    wrong, good = [r for r in own if r["error"] > 1], [r for r in own if r["error"] < 0.25]
    print(
        f"check() failed on {sum(not r['passed'] for r in wrong)} of {len(wrong)} errors above 1, "
        f"and passed on {sum(r['passed'] for r in good)} of {len(good)} below 0.25. The 90% "
        f"intervals held {mean(own, 'held'):.0%} of the exact posterior."
    )


def report_speed(experiment, rows, problems, methods):
    times = [[mean(where(rows, problem=p, method=m), "cpu") for m in methods] for p in problems]
    lines = [[problem, *pair, pair[0] / pair[-1]] for problem, pair in zip(problems, times)]
    experiment.table("speed", ["problem", *(f"{m}, CPU s" for m in methods), "ratio"], lines)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("part", choices=SIZES)
    options.add_argument("problems", nargs="*", help=f"of {list(REALISTIC)}")
    options.add_argument("--alone", action="store_true", help="leave out the peer")
    arguments = options.parse_args()
    torch.set_num_threads(1)
    part, (problems, budgets, cases) = arguments.part, SIZES[arguments.part][arguments.size]
    problems, methods = arguments.problems or problems, ["default"]
    if not arguments.alone and arguments.size != "quick":
        methods += {"measured": ["pyvbmc"], "speed": ["sbi"], "raw": []}[part]
    wanted = [
        {"part": part, "problem": problem, "method": method, "budget": budget, "case": 10 + case}
        for case in range(cases)
        for problem in problems
        for budget in budgets
        for method in methods
    ]
    experiment = Experiment("realistic", arguments)
    rows = experiment.run(score, wanted)
    if part == "speed":
        report_speed(experiment, rows, problems, methods)
    else:
        report_errors(experiment, part, rows, problems, methods, budgets)
