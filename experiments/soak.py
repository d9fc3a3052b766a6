"""Kill a run with SIGKILL at random moments, and check that it ends as an unbroken one does.

After each kill, every stored simulation is noted. None may vanish, change or be run again, and
at most one, which ended just as the kill came, may have finished without being stored.
"""

import argparse
import multiprocessing
import random
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import torch
from scipy import stats

import lfi_torch as lfi

METHODS = {
    "bolfi": lfi.BOLFI(initial=20, batch_size=2),
    "default": lfi.EmulatedLikelihood(batch_size=20),
}


def infer(folder, method, budget):
    def simulate(theta, rng):
        time.sleep(0.02)
        with open(folder / "finished", "a") as log:
            print(rng.integers(2**62), file=log)
        return rng.normal(theta, 0.1) if theta[0] < 0.9 else np.nan

    problem = lfi.Problem({"a": stats.uniform(), "b": stats.uniform()}, simulate, [0.3, 0.6])
    lfi.infer(problem, METHODS[method], budget=budget, seed=0, directory=folder, progress=False)


def table(folder):
    try:
        done = lfi.load(folder).simulations
    except ValueError as error:
        if "no run" not in str(error):  # killed before its first write
            raise
        return torch.empty(0, 4, dtype=torch.float64)
    return torch.cat([done.theta, done.summaries], 1).nan_to_num()


def soak(kills, method, budget):
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        whole, broken = Path(first), Path(second)
        start = time.monotonic()
        infer(whole, method, budget)
        longest = 1.5 * (time.monotonic() - start) / kills + 0.05
        expected, stored, repeats, killed = table(whole), 0, 0, 0
        order = (whole / "finished").read_text().split()
        (broken / "finished").touch()
        for _ in range(kills):
            already = len((broken / "finished").read_text().split())
            # A forked child has its imports done, so that kills land in the work.
            child = multiprocessing.get_context("fork").Process(
                target=infer, args=(broken, method, budget)
            )
            child.start()
            child.join(random.uniform(0, longest))
            killed += child.is_alive()
            child.kill()
            child.join()
            rows, ran = table(broken), (broken / "finished").read_text().split()[already:]
            assert len(rows) >= stored and torch.equal(rows, expected[: len(rows)]), (
                "lost or changed"
            )
            assert ran == order[stored : stored + len(ran)], "a stored simulation was run again"
            assert stored + len(ran) - len(rows) in (0, 1), "finished simulations were not stored"
            stored = len(rows)
        infer(broken, method, budget)
        repeats = sum(n - 1 for n in Counter((broken / "finished").read_text().split()).values())
        assert torch.equal(table(broken), expected)
        assert torch.equal(*(lfi.load(folder).reference_draws for folder in (whole, broken)))
    print(
        f"{method}: {killed} kills, over the first {stored} of {budget} simulations; the same "
        f"simulations and draws as unbroken. {repeats} ended inside a commit and ran again."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--method", default="bolfi", choices=METHODS)
    parser.add_argument("--budget", type=int, default=200)
    torch.set_num_threads(1)
    soak(**vars(parser.parse_args()))
