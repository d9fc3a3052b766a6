"""Accuracy against exact posteriors, for our methods and for peers.

C2ST is how well a classifier tells 10,000 of a method's draws from as many exact ones: 0.5 is
perfect. W1 is the mean marginal Wasserstein distance, in the exact posterior's standard deviations.
Each case is an observation simulated at a fresh draw from the prior.
"""

import argparse
import time

import numpy as np
import torch
from peers import REQUIREMENTS, run_peer
from problems import BENCHMARKS, STANDARD, VARIED
from scipy import stats

import lfi_torch as lfi

METHODS = {
    "default": lfi.EmulatedLikelihood(),
    "bolfi": lfi.BOLFI(),
    "bolfi-deep": lfi.BOLFI(surrogate=lfi.surrogates.DeepGP),
}


def c2st(exact, draws):
    """The held-out accuracy of a network with two layers of 64, trained on three quarters."""
    torch.manual_seed(0)
    points = torch.tensor((np.vstack([exact, draws]) - exact.mean(0)) / exact.std(0)).float()
    labels = (torch.arange(len(points)) >= len(exact)).float()
    order = torch.randperm(len(points))
    test, train = order[: len(order) // 4], order[len(order) // 4 :]
    linear, bend = torch.nn.Linear, torch.nn.ReLU
    network = torch.nn.Sequential(
        linear(points.shape[1], 64), bend(), linear(64, 64), bend(), linear(64, 1)
    )
    optimiser, steps = torch.optim.Adam(network.parameters(), fused=True), 1200
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=steps)
    for rows in train[torch.randint(len(train), (steps, 256))]:
        optimiser.zero_grad()
        torch.nn.functional.binary_cross_entropy_with_logits(
            network(points[rows])[:, 0], labels[rows]
        ).backward()
        optimiser.step()
        schedule.step()
    return float(((network(points[test])[:, 0] > 0) == labels[test].bool()).float().mean())


def wasserstein(exact, draws):
    return np.mean([stats.wasserstein_distance(a, b) / a.std() for a, b in zip(exact.T, draws.T)])


def run(method, name, observed, budget, seed):
    if method in REQUIREMENTS:
        return run_peer(method, name, observed, seed, budget=budget)
    start, benchmark = time.process_time(), BENCHMARKS[name]
    problem = lfi.Problem(benchmark.prior, benchmark.simulate_one, observed)
    posterior = lfi.infer(problem, METHODS[method], budget=budget, seed=seed, progress=False)
    return posterior.sample(10_000, seed=seed).numpy(), time.process_time() - start


if __name__ == "__main__":
    groups = {"standard": list(STANDARD), "varied": list(VARIED)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(groups), help="names, or groups")
    parser.add_argument(
        "--methods", nargs="+", default=["default"], choices=[*METHODS, *REQUIREMENTS]
    )
    parser.add_argument("--budget", type=int, default=200)
    parser.add_argument("--cases", type=int, default=3)
    parser.add_argument("--first", type=int, default=10, help="the first case's number")
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| problem | method | C2ST | worst | W1 | CPU s |\n|---|---|---|---|---|---|")
    for name in [name for word in options.problems for name in groups.get(word, [word])]:
        numbers = range(options.first, options.first + options.cases)
        observations = {number: BENCHMARKS[name].case(number)[1] for number in numbers}
        exact = {number: BENCHMARKS[name].exact_draws(y) for number, y in observations.items()}
        for method in options.methods:
            rows = []
            for number, observed in observations.items():
                draws, seconds = run(method, name, observed, options.budget, number)
                rows.append(
                    [c2st(exact[number], draws), wasserstein(exact[number], draws), seconds]
                )
            (accuracy, distance, seconds), worst = np.mean(rows, 0), np.max(rows, 0)[0]
            print(
                f"| {name} | {method} | {accuracy:.3f} | {worst:.3f} | {distance:.2f} "
                f"| {seconds:.0f} |",
                flush=True,
            )
