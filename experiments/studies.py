"""The default method on whole studies: its error, and its CPU time with 4,000 draws and check().

python experiments/studies.py ["200 subjects" ...]

The exact posterior is Pyro's NUTS on the true model, or with no varying parameter, annealed
importance sampling. The error is the larger of two mean Wasserstein distances, in exact sds: along
the shared parameters' principal axes, and over all the marginals.
"""

import resource
import time

import numpy as np
import torch
from harness import OUTPUT, Experiment, parser, where
from problems import Benchmark
from pyro.infer import MCMC, NUTS
from realistic import principal_error
from scipy import stats
from study_problems import STUDIES

import lfi_torch as lfi

CASES = {"quick": 1, "default": 3, "paper": 10}
DRAWS = 4000


def exact_draws(name, case):
    study = STUDIES[name]
    data, start = study.observation(0 if study.data else case)
    path = OUTPUT / "study-references" / f"{name}-{0 if study.data else case}.npy"
    if path.exists():
        return np.load(path)
    if study.varying:

        def potential(state):
            return -study.log_prior(state["logs"]) - study.log_likelihood(state["logs"], data)

        chain = MCMC(
            NUTS(potential_fn=potential), DRAWS, 500, {"logs": start}, disable_progbar=True
        )
        chain.run()
        draws = chain.get_samples()["logs"].exp().numpy()
    else:
        prior = {key: stats.lognorm(s, scale=m) for key, (m, s) in study.shared.items()}

        def log_likelihood(theta, _):
            values = study.log_likelihood(torch.from_numpy(theta).log(), data)
            return values.nan_to_num(-1e300, neginf=-1e300).numpy()

        draws = Benchmark(prior, None, log_likelihood).exact_draws(None)
    path.parent.mkdir(parents=True, exist_ok=True)
    np.save(path, draws)
    return draws


def score(name, case):
    study = STUDIES[name]
    problem, start = study.problem(study.observation(case)[0]), time.process_time()
    posterior = lfi.infer(problem, budget=study.budget, seed=case, progress=False)
    draws, passed = posterior.sample(DRAWS, seed=0).numpy(), posterior.check().passed
    seconds, memory = (
        time.process_time() - start,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    )
    draws, exact = (
        draws[:, [posterior.names.index(n) for n in study.names]],
        exact_draws(name, case),
    )
    shared = len(study.shared) + 2 * len(study.varying)
    marginal = np.mean(
        [stats.wasserstein_distance(a, b) / a.std() for a, b in zip(exact.T, draws.T)]
    )
    error = max(principal_error(exact[:, :shared], draws[:, :shared]), marginal)
    return {"error": float(error), "seconds": seconds, "megabytes": memory / 1024, "passed": passed}


def main():
    options = parser(__doc__)
    options.add_argument("studies", nargs="*", help=f"of {list(STUDIES)}")
    options.add_argument("--cases", type=int, help="data sets for each study")
    arguments = options.parse_args()
    torch.set_num_threads(1)
    experiment, table = Experiment("studies", arguments), []
    for name in arguments.studies or STUDIES:
        cases = range(1, 1 + (arguments.cases or CASES[arguments.size]))
        rows = where(experiment.run(score, [{"name": name, "case": case} for case in cases]))
        errors = ", ".join(f"{row['error']:.3f}" for row in rows)
        seconds, passed = (np.mean([row[key] for row in rows]) for key in ("seconds", "passed"))
        peak = round(max(row["megabytes"] for row in rows))
        table.append([name, STUDIES[name].budget, errors, round(seconds), peak, f"{passed:.0%}"])
    header = ["study", "simulations", "errors", "CPU s", "peak MB so far", "check() passed"]
    experiment.table("studies", header, table)


if __name__ == "__main__":
    main()
