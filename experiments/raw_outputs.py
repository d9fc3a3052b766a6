"""The default method, with no options, on fields, events, covariates, change points and runaways.

Error is as in `realistic.py`. Each case is an observation simulated at a fresh draw from the prior.
"""

import time
import warnings
from itertools import count

import numpy as np
import torch
from awkward_problems import AWKWARD, FORMS
from harness import Experiment, parser, where
from realistic import DRAWS, principal_error

import lfi_torch as lfi

# For each size: the budget, and the observations of each problem.
SIZES = {"quick": (40, 1), "default": (200, 2), "paper": (200, 20)}
LARGEST = 1e3  # no one would bring a series that has itself run away


def score(problem, budget, case):
    benchmark, form = AWKWARD[problem], FORMS.get(problem, np.asarray)
    cases = (benchmark.case(100 * case + attempt)[1] for attempt in count())
    observed = next(y for y in cases if np.nanmax(np.abs(y)) < LARGEST)
    stated = lfi.Problem(
        benchmark.prior, lambda theta, rng: form(benchmark.simulate_one(theta, rng)), form(observed)
    )
    infer, start = lfi.infer, time.process_time()
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        posterior = infer(stated, budget=budget, seed=case, progress=False)
        draws, seconds = posterior.sample(DRAWS, seed=case).numpy(), time.process_time() - start
        failed = [finding.name for finding in posterior.check() if finding.passed is False]
    error = principal_error(benchmark.exact_draws(observed, 1000), draws)
    return {"error": error, "seconds": seconds, "failed": failed, "model": [*posterior.models][0]}


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("problems", nargs="*", help=f"of {list(AWKWARD)}")
    arguments = options.parse_args()
    torch.set_num_threads(1)
    (budget, cases), problems = SIZES[arguments.size], arguments.problems or list(AWKWARD)
    experiment = Experiment("raw_outputs", arguments)
    wanted = [{"problem": p, "budget": budget, "case": c} for c in range(cases) for p in problems]
    rows = experiment.run(score, wanted)
    lines = [
        [problem, row["error"], row["seconds"], row["model"], ", ".join(row["failed"])]
        for problem in problems
        for row in where(rows, problem=problem)
    ]
    experiment.table("errors", ["problem", "error", "CPU s", "model", "failed checks"], lines)
