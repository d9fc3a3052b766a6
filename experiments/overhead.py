"""What the driver and the store cost, and how busy asynchronous workers are kept."""

import argparse
import itertools
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

import lfi_torch as lfi
from lfi_torch.posterior.stored import StoredPosterior
from lfi_torch.running.interface import Learner, Method

PRIOR = {"a": stats.uniform(), "b": stats.uniform()}
KINDS = "array", "dict", "frame", "shuffled", "subset"


@dataclass(frozen=True)
class Uniform(Method, Learner):
    """A method that costs next to nothing, so that what is left is the driver."""

    size: int

    def start(self, problem, setting):
        return self

    def batch_size(self, issued):
        return self.size

    def propose(self, done, pending, n):
        return np.random.default_rng(len(done)).random((n, 2))

    def posterior(self, done):
        draws = done.theta[:10].numpy()
        return StoredPosterior(list(PRIOR), done, {"draws": draws, "map": draws[0]}, None)


def stored_run(count, batch):
    def simulate(theta, rng):
        inside.append(-time.perf_counter())
        outputs = rng.normal(theta)
        inside.append(time.perf_counter())
        return outputs

    inside, infer = [], lfi.infer
    problem = lfi.Problem(
        PRIOR, lfi.simulators.Batched(simulate) if batch > 1 else simulate, [0, 0]
    )
    with tempfile.TemporaryDirectory() as directory:
        start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        infer(problem, Uniform(batch), budget=count, directory=directory, progress=False)
        seconds = time.perf_counter() - start - sum(inside)
    megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    print(
        f"{count:,} in batches of {batch:,}: {seconds:.2f} s, "
        f"{1000 * seconds / count:.2g} ms each, {megabytes:.0f} MB more"
    )


def labelled_run(kind, size, count=200):
    """The processor time to align and store one output of `size` values, of this `kind`."""
    times = 0.5 * np.arange(1, size // 2 + 1)
    table = pd.DataFrame({"x": np.sin(times), "y": np.cos(times)}, times)
    output, observed = {
        "array": (table.to_numpy(), table.to_numpy()),
        "dict": ({name: table[name].to_numpy() for name in "yx"}, table.to_dict("list")),
        "frame": (table, table),
        "shuffled": (table[["y", "x"]][::-1], table),
        "subset": (table, table[::5]),
    }[kind]
    problem = lfi.Problem(PRIOR, lambda theta, rng: output, observed)
    with tempfile.TemporaryDirectory() as directory:
        start = time.process_time()
        lfi.infer(problem, Uniform(1), budget=count, directory=directory, progress=False)
        seconds = time.process_time() - start
    print(f"{kind}, {size:,} values: {1000 * seconds / count:.2f} ms each")


def busy(budget, workers=8):
    def sleeps(theta, rng):
        start = time.time()
        time.sleep(rng.uniform(0.5, 3.5))
        return [*rng.normal(theta, 0.1), start, time.time()]

    def distance(summaries, observed):
        return np.linalg.norm((summaries - observed)[:2])

    problem = lfi.Problem(PRIOR, sleeps, [0.3, 0.6, time.time(), time.time()], distance=distance)
    with tempfile.TemporaryDirectory() as directory:
        options = {
            "workers": workers,
            "asynchronous": True,
            "directory": directory,
            "progress": False,
        }
        posterior = lfi.infer(problem, lfi.BOLFI(initial=24), budget=budget, seed=0, **options)
    starts, ends = posterior.simulations.summaries[:, 2:].numpy().T
    begin, end = np.sort(starts)[workers - 1], starts.max()  # from all started to the last start
    share = (ends.clip(begin, end) - starts.clip(begin, end)).sum() / (workers * (end - begin))
    print(f"{workers} asynchronous workers over {budget} simulations: {share:.1%} busy")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stored", nargs=2, type=int, metavar=("COUNT", "BATCH"))
    parser.add_argument("--busy", type=int, metavar="BUDGET")
    parser.add_argument("--labelled", nargs="+", choices=KINDS)
    options = parser.parse_args()
    if options.labelled:
        labelled_run("frame", 10)  # which pays for the first imports
        for kind, size in itertools.product(options.labelled, [10, 100, 1000, 10_000]):
            labelled_run(kind, size)
    elif options.stored:
        stored_run(*options.stored)
    elif options.busy:
        busy(options.busy)
    else:  # a process each, since peak memory only ever rises
        for words in ["1000 1", "10000 1", "1000000 100000", "10000000 100000"]:
            subprocess.run([sys.executable, __file__, "--stored", *words.split()], check=True)
        subprocess.run([sys.executable, __file__, "--labelled", *KINDS], check=True)
        busy(200)
