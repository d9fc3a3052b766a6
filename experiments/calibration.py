"""How often the default method's central 90% intervals hold the true parameters."""

import argparse

import numpy as np
from problems import BENCHMARKS

import lfi_torch as lfi

if __name__ == "__main__":
    small = [name for name, benchmark in BENCHMARKS.items() if len(benchmark.prior) <= 2]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=small)
    parser.add_argument("--budget", type=int, default=100)
    parser.add_argument("--cases", type=int, default=10)
    options, everything = parser.parse_args(), []
    for place, name in enumerate(options.problems):
        benchmark, held = BENCHMARKS[name], []
        for number in 1000 * (place + 1) + np.arange(options.cases):
            truth, observed = benchmark.case(number)
            problem = lfi.Problem(benchmark.prior, benchmark.simulate_one, observed)
            posterior = lfi.infer(problem, budget=options.budget, seed=number, progress=False)
            low, high = np.quantile(posterior.sample(1000, seed=0), [0.05, 0.95], axis=0)
            held += list((low <= truth) & (truth <= high))
        everything += held
        print(f"{name}: {sum(held)} of {len(held)}", flush=True)
    print(f"all: {np.mean(everything):.1%} of {len(everything)} intervals")
