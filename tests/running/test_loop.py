import random
import signal
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from support import Counted, FromPrior, infer, noisy_identity, same_simulations, square_problem

import lfi_torch as lfi
from lfi_torch.running.job import Outcome
from lfi_torch.running.progress import Progress


def test_budget_37_in_batches_of_5():
    simulator = Counted()
    posterior = infer(square_problem(simulator), lfi.BOLFI(batch_size=5, initial=10), budget=37)
    assert len(simulator.calls) == len(posterior.simulations) == 37


def test_a_batched_simulator_gets_blocks():
    simulator = Counted()
    problem = square_problem(lfi.simulators.Batched(simulator, block_size=400))
    done = infer(problem, FromPrior(batch_size=1000), budget=1500).simulations
    assert [len(theta) for theta in simulator.calls] == [400, 400, 200, 400, 100]
    noise = (done.summaries - done.theta).numpy()
    assert len(np.unique(noise)) == 3000 and noise.std() == pytest.approx(0.1, rel=0.05)


@pytest.mark.slow
def test_global_state_is_as_the_user_left_it_and_does_not_reach_the_simulator():
    def careless(theta, rng):
        return theta + [np.random.normal() + random.random(), torch.randn(()).item()]

    def snapshot():
        streams = (
            np.random.get_state()[1].tolist(),
            torch.get_rng_state().tolist(),
            random.getstate(),
        )
        settings = torch.get_num_threads(), torch.get_default_dtype()
        return streams, settings, signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)

    runs = []
    for global_seed in (1, 2):
        np.random.seed(global_seed), torch.manual_seed(global_seed), random.seed(global_seed)
        before = snapshot()
        runs.append(infer(square_problem(careless), lfi.BOLFI(), budget=12))
        runs[-1].summary()
        assert snapshot() == before
    assert same_simulations(runs[0].simulations, runs[1].simulations)


@pytest.mark.slow
def test_large_outputs_are_not_held():
    problem = square_problem(
        lambda theta, rng: np.full(1_250_000, theta[0]), [0.5] * 3, summary=lambda data: data[:3]
    )
    tracemalloc.start()
    infer(problem, FromPrior(batch_size=250), budget=500)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * 10_000_000  # a few outputs' worth, of 500


@pytest.mark.slow
def test_max_time_returns_what_there_is_and_resumes(tmp_path):
    def slow(theta, rng):
        time.sleep(0.05)
        return noisy_identity(theta, rng)

    with pytest.warns(RuntimeWarning, match="max_time"):
        early = infer(square_problem(slow), FromPrior(), budget=400, max_time=1, directory=tmp_path)
    assert 0 < len(early.simulations) < 400
    resumed = infer(square_problem(), FromPrior(), budget=400, directory=tmp_path)
    assert same_simulations(
        resumed.simulations, infer(square_problem(), FromPrior(), budget=400).simulations
    )


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize(
    ("number", "raised"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_a_signal_stops_cleanly_even_if_the_simulator_swallows_it(number, raised, tmp_path):
    def signalled(theta, rng):
        if len(simulator.calls) == 8:
            try:
                signal.raise_signal(number)
            except BaseException:
                return np.nan
        return noisy_identity(theta, rng)

    simulator = Counted(signalled)
    with pytest.raises(raised) as caught:
        infer(square_problem(simulator), FromPrior(), budget=20, directory=tmp_path)
    assert len(caught.value.simulations) == len(lfi.load(tmp_path).simulations) == 7


@pytest.mark.slow
def test_slurm_variables_change_nothing(monkeypatch):
    plain = infer(square_problem(), budget=12)
    monkeypatch.setenv("SLURM_NTASKS", "4")
    assert same_simulations(infer(square_problem(), budget=12).simulations, plain.simulations)


def test_asynchronous_mode_goes_on_past_a_straggler():
    def straggles(theta, rng):
        started.append(theta)
        if len(started) == 12:  # it ends only once later ones, from later batches, have begun
            for _ in range(3000):
                if len(started) == 20:
                    break
                time.sleep(0.01)
            overtaken.append(len(started))
        return noisy_identity(theta, rng)

    started, overtaken = [], []
    with ThreadPoolExecutor(2) as pool:
        posterior = infer(
            square_problem(straggles),
            lfi.BOLFI(initial=10),
            budget=20,
            executor=pool,
            asynchronous=True,
        )
    assert overtaken == [20] and len(posterior.simulations) == 20


def test_progress_shows_count_best_distance_and_time_left(capsys):
    problem = square_problem(distance=lfi.distances.euclidean)
    done = infer(problem, FromPrior(), budget=12, progress=True).simulations
    last = capsys.readouterr().err.split("\r")[-1]
    best = np.linalg.norm(done.summaries.numpy() - [0.3, 0.6], axis=1).min()
    assert "12/12" in last and f"best distance {best:.3g}" in last and "<00:00" in last


def test_the_best_distance_does_not_rise_as_a_run_closes_in(capsys):
    def best_of(rows):
        bar = Progress(square_problem(), 0, len(rows), shown=True)
        bar.add(Outcome(0, rows, {}))
        bar.close()
        return capsys.readouterr().err.rpartition("best distance")[2]

    wide = np.random.default_rng(0).uniform(size=(30, 2))
    best = wide[np.linalg.norm(wide - [0.3, 0.6], axis=1).argmin()]
    assert best_of(np.vstack([wide, np.tile(best, (100, 1))])) == best_of(wide)


@pytest.mark.parametrize(
    "options",
    [
        {"budget": 2.5},
        {"budget": -1},
        {"seed": -1},
        {"workers": 0},
        {"timeout": 0},
        {"max_time": "1h"},
        {"executor": "dask"},
        {"device": "gpu"},
        {"simulations": np.zeros((3, 2))},
        {"keep_outputs": True},
        {"method": lfi.BOLFI},
    ],
)
def test_bad_arguments_are_named_before_any_simulation(options):
    simulator = Counted()
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        infer(square_problem(simulator), **({"budget": 20} | options))
    assert not simulator.calls
