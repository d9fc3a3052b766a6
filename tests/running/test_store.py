import io
import resource
import shutil
import signal
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from support import (
    HALF_WAY,
    Counted,
    FromPrior,
    infer,
    noisy_identity,
    same_simulations,
    square_problem,
)

import lfi_torch as lfi
from lfi_torch.running.store import Store

QUICK_DEEP_GP = partial(
    lfi.surrogates.DeepGP, inducing=8, paths=8, inference=lfi.surrogates.IWVI(steps=10)
)
METHODS = {
    "exact": lfi.BOLFI(initial=12, batch_size=3),
    "deep": lfi.BOLFI(initial=12, batch_size=3, surrogate=QUICK_DEEP_GP),
}


def sometimes_fails(theta, rng):
    return noisy_identity(theta, rng) * (np.nan if theta[0] > 0.85 else 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_an_interrupted_run_equals_an_unbroken_one(name, tmp_path):
    method, calls = METHODS[name], 0
    unbroken = infer(square_problem(sometimes_fails), method, budget=40)
    for stop_at in (5, 15, 11):
        simulator = Counted(sometimes_fails, stop_at)
        with pytest.raises(KeyboardInterrupt):
            infer(square_problem(simulator), method, budget=40, directory=tmp_path)
        calls += len(simulator.calls)
    simulator = Counted(sometimes_fails)
    resumed = infer(square_problem(simulator), method, budget=40, seed=None, directory=tmp_path)
    assert calls + len(simulator.calls) == 40
    assert same_simulations(resumed.simulations, unbroken.simulations)
    assert torch.equal(resumed.sample(50, seed=1), unbroken.sample(50, seed=1))


def test_interrupted_blocks_are_cut_as_before(tmp_path):
    def run(simulator, **options):
        problem = square_problem(lfi.simulators.Batched(simulator, block_size=4))
        return infer(problem, FromPrior(batch_size=10), budget=30, **options).simulations

    with pytest.raises(KeyboardInterrupt):
        run(Counted(stop_at=4), directory=tmp_path)
    assert same_simulations(run(Counted(), directory=tmp_path), run(Counted()))


@pytest.mark.slow
def test_a_larger_budget_extends_and_a_smaller_is_refused(tmp_path):
    simulator = Counted()
    first = infer(square_problem(simulator), budget=12, directory=tmp_path)
    again = infer(square_problem(simulator), budget=12, directory=tmp_path)
    assert len(simulator.calls) == 12 and again.summary() == first.summary()
    longer = infer(square_problem(simulator), budget=18, directory=tmp_path)
    assert len(simulator.calls) == 18
    assert torch.equal(longer.simulations.theta[:12], first.simulations.theta)
    with pytest.raises(ValueError, match="already holds 18"):
        infer(square_problem(simulator), budget=12, directory=tmp_path)


def with_prior(prior):
    return lfi.Problem(prior, noisy_identity, [0.3, 0.6])


UNIT = stats.uniform(0, 1)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"problem": square_problem(observed=[0.3, 0.7])}, "observed"),
        ({"problem": square_problem(summary=np.square)}, "summary"),
        ({"problem": square_problem(distance=lfi.distances.euclidean)}, "distance"),
        ({"problem": with_prior({"b": UNIT, "a": UNIT})}, "parameters"),
        ({"problem": with_prior({"a": UNIT, "b": stats.uniform(0, 2)})}, "prior of 'b'"),
        ({"problem": with_prior({"a": UNIT, "b": stats.uniform(0, 1.001)})}, "prior"),
        (
            {"problem": with_prior(lfi.Prior({"a": UNIT, "b": UNIT}, lambda a, b: a + b < 1.9))},
            "prior",
        ),
        ({"method": FromPrior(batch_size=2)}, "batch_size=5"),
        ({"method": lfi.BOLFI()}, "method"),
        ({"seed": 1}, "seed"),
        ({"simulations": lfi.Simulations(np.ones((2, 2)), np.ones((2, 2)))}, "simulations"),
    ],
)
def test_a_changed_run_is_refused_by_name(change, named, tmp_path):
    options = {
        "problem": square_problem(),
        "method": FromPrior(),
        "budget": 10,
        "directory": tmp_path,
    }
    infer(**options)
    with pytest.raises(ValueError, match=f"different run: [^.]*{named}"):
        infer(**(options | change))
    assert len(infer(**options).simulations) == 10


def test_a_second_writer_is_refused_but_a_reader_is_not(tmp_path):
    def intrudes(theta, rng):
        with pytest.raises(ValueError, match="in use by process"):
            lfi.Run(square_problem(), FromPrior(), directory=tmp_path, wait=0)
        return [len(lfi.load(tmp_path).simulations), 0]

    done = infer(square_problem(intrudes), FromPrior(), budget=4, directory=tmp_path).simulations
    assert done.summaries[:, 0].tolist() == [0, 1, 2, 3]  # each was committed as it ended


def test_load_gives_simulations_draws_and_outputs(tmp_path):
    problem = square_problem(sometimes_fails, summary=lambda data: 2 * data)
    posterior = infer(problem, budget=20, directory=tmp_path, keep_outputs=True)
    loaded = lfi.load(tmp_path)
    assert same_simulations(loaded.simulations, posterior.simulations)
    assert loaded.simulations.errors == posterior.simulations.errors
    assert loaded.summary() == posterior.summary() and torch.equal(loaded.map(), posterior.map())
    assert loaded.sample(5000, seed=0).shape == (5000, 2)
    row = int((~loaded.simulations.failed).nonzero()[-1])
    assert 2 * loaded.output(row) == pytest.approx(loaded.simulations.summaries[row].numpy())


@pytest.mark.slow
def test_old_simulations_serve_a_new_observation_for_free(tmp_path):
    old = infer(square_problem(), FromPrior(), budget=60).simulations
    simulator = Counted()
    problem = square_problem(simulator, observed=[0.8, 0.2])
    free = infer(problem, budget=0, simulations=old)
    assert not simulator.calls
    assert free.expectation(lambda theta: theta).tolist() == pytest.approx([0.8, 0.2], abs=0.1)
    more = infer(problem, budget=3, simulations=old, directory=tmp_path).simulations
    assert len(simulator.calls) == 3 and len(more) == 63 and torch.equal(more.theta[:60], old.theta)
    assert same_simulations(infer(problem, budget=3, directory=tmp_path).simulations, more)


def test_a_full_disk_gives_a_clear_error_and_a_store_that_resumes(tmp_path):
    problem = square_problem(lambda theta, rng: rng.normal(size=500), observed=np.zeros(500))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(OSError, match="disk may be full") as caught:
            infer(problem, FromPrior(), budget=50, directory=tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert 0 <= len(caught.value.simulations) - len(lfi.load(tmp_path).simulations) <= 1
    resumed = infer(problem, FromPrior(), budget=50, directory=tmp_path)
    assert same_simulations(resumed.simulations, infer(problem, FromPrior(), budget=50).simulations)


def test_simulations_that_are_running_when_the_disk_fills_are_in_the_error(tmp_path, monkeypatch):
    started, full = threading.Barrier(32), threading.Event()

    def simulate(theta, rng):
        if started.wait(60):  # all but one outlast the first attempt to store a result
            full.wait(60)
            time.sleep(0.2)
        return theta

    def no_room(*_):
        full.set()
        error = sqlite3.OperationalError("database or disk is full")
        error.sqlite_errorcode = sqlite3.SQLITE_FULL
        raise error

    monkeypatch.setattr(Store, "put_outcome", no_room)
    options = {"budget": 100, "directory": tmp_path}
    with ThreadPoolExecutor(32) as pool, pytest.raises(OSError, match="disk may be full") as caught:
        infer(square_problem(simulate), FromPrior(batch_size=50), executor=pool, **options)
    done = caught.value.simulations
    assert len(done) == 32 and torch.equal(done.summaries, done.theta)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("UPDATE results SET summaries = :trap", "unsafe"),
        ("UPDATE arrays SET archive = :trap", "unsafe"),
        (
            "CREATE TRIGGER t AFTER INSERT ON results BEGIN DELETE FROM facts; END",
            "not an lfi_torch run",
        ),
        ("PRAGMA user_version = 99", "Upgrade"),
    ],
)
def test_a_strangers_run_executes_nothing(statement, message, tmp_path):
    infer(square_problem(), FromPrior(), budget=5, directory=tmp_path)
    trap = io.BytesIO()
    np.save(trap, np.array([Trap(tmp_path / "sprung")], dtype=object))
    with closing(sqlite3.connect(tmp_path / "run.sqlite")) as connection, connection:
        connection.execute(statement, {"trap": trap.getvalue()})
    with pytest.raises(ValueError, match=message):
        lfi.load(tmp_path)
    assert not (tmp_path / "sprung").exists()


def test_other_files_are_not_taken_for_runs(tmp_path):
    with pytest.raises(ValueError, match="no run"):
        lfi.load(tmp_path)
    (tmp_path / "run.sqlite").write_text("notes " * 100)
    with pytest.raises(ValueError, match="not an lfi_torch run"):
        infer(square_problem(), FromPrior(), budget=5, directory=tmp_path)
    assert (tmp_path / "run.sqlite").read_text() == "notes " * 100


def test_format_1_opens_and_resumes(tmp_path):
    shutil.copy(Path(__file__).parent / "formats" / "1" / "run.sqlite", tmp_path)
    loaded = lfi.load(tmp_path)
    assert loaded.names == ["a", "b"] and len(loaded.simulations) == 16
    assert loaded.simulations.failed.tolist() == (loaded.simulations.theta[:, 0] > 0.85).tolist()
    assert loaded.expectation(lambda theta: theta).tolist() == pytest.approx([0.3, 0.6], abs=0.15)
    resumed = infer(
        square_problem(sometimes_fails), lfi.BOLFI(initial=12), budget=18, directory=tmp_path
    )
    assert torch.equal(resumed.simulations.theta[:16], loaded.simulations.theta)


def test_format_2_opens_and_resumes(tmp_path):
    shutil.copy(Path(__file__).parent / "formats" / "2" / "run.sqlite", tmp_path)
    loaded = lfi.load(tmp_path)
    assert len(loaded.simulations) == 14 and not loaded.simulations.failed.any()
    assert loaded.reference_draws.std(0).tolist() == pytest.approx([0.05, 0.05], rel=0.1)
    problem = square_problem(
        lambda theta, rng: [*theta, np.nan],
        (0.3, 0.6, np.nan),
        noise=lfi.noise.Normal(0.05),
        skip_missing=True,
    )
    resumed = infer(problem, budget=16, directory=tmp_path)
    assert torch.equal(resumed.simulations.summaries[:14, :2], loaded.simulations.theta)


def line_on_a_grid(theta, rng):
    times = np.arange(5.0)
    if theta[0] > 0.85:
        raise RuntimeError("diverged")
    return pd.Series(-9999.0 if theta[1] < 0.1 else theta[0] + theta[1] * times, times)


def line_problem():
    observed, noise = pd.Series({1.0: 0.9, 3.0: 2.1}), lfi.noise.Normal(0.05)
    return lfi.Problem(square_problem().prior, line_on_a_grid, observed, noise=noise)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # that the simulator's code has changed
def test_format_3_opens_and_resumes(tmp_path):
    shutil.copy(Path(__file__).parent / "formats" / "3" / "run.sqlite", tmp_path)
    loaded = lfi.load(tmp_path)
    done, (a, b) = loaded.simulations, loaded.simulations.theta.T
    assert len(done) == 20 and done.failed.equal((a > 0.85) | (b < 0.1))
    assert "set aside" in loaded.summary()
    lines = a[:, None] + b[:, None] * torch.arange(5)
    assert torch.allclose(done.summaries[~done.failed], lines[~done.failed])
    resumed = infer(line_problem(), budget=22, directory=tmp_path)
    assert same_simulations(resumed.simulations.head(20), done)
    assert resumed.reference_draws.mean(0).tolist() == pytest.approx([0.3, 0.6], abs=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # that the simulator's code has changed
@pytest.mark.parametrize("name", HALF_WAY)
def test_format_2_resumes_a_default_run_from_half_way(name, tmp_path):
    stored = Path(__file__).parent / "formats" / "2" / "half-way" / f"{name}.sqlite"
    shutil.copy(stored, tmp_path / "run.sqlite")
    before, (problem, options) = lfi.load(tmp_path).simulations, HALF_WAY[name]
    method = lfi.EmulatedLikelihood(initial=22, batch_size=5, **options)
    resumed = infer(counted := problem(Counted), method, budget=50, directory=tmp_path)
    assert len(before) == 33 and same_simulations(resumed.simulations.head(33), before)
    assert len(counted.simulator.function.calls) == 17
    draws = resumed.sample(1000, seed=0)
    assert (
        draws.mean(0).tolist() == pytest.approx([0.3, 0.6], abs=0.06) and draws.std(0).max() < 0.12
    )


def test_a_runs_directory_serves_as_old_simulations(tmp_path):
    old = infer(square_problem(sometimes_fails), FromPrior(), budget=20, directory=tmp_path)
    new = infer(square_problem(observed=(0.5, 0.5)), FromPrior(), budget=0, simulations=tmp_path)
    assert same_simulations(new.simulations, old.simulations)


def test_a_reader_that_never_lets_go_is_named_as_the_cause(tmp_path, monkeypatch):
    monkeypatch.setattr("lfi_torch.running.store._BUSY_SECONDS", 0.01)
    infer(square_problem(), FromPrior(), budget=5, directory=tmp_path)
    with closing(sqlite3.connect(tmp_path / "run.sqlite")) as browser:
        browser.execute("BEGIN")
        browser.execute("SELECT * FROM facts").fetchall()
        with pytest.raises(OSError, match="Another program"):
            infer(square_problem(), FromPrior(), budget=10, directory=tmp_path)
    assert (
        len(infer(square_problem(), FromPrior(), budget=10, directory=tmp_path).simulations) == 10
    )


def test_a_value_beyond_sqlites_limit_is_not_called_damage(tmp_path):
    with Store(tmp_path, write=True) as store:
        store.create()
        store._connection.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, 1000)
        with pytest.raises(ValueError, match="too large"), store.transaction():
            store.put_arrays("big", {"output": np.zeros(1000)})
