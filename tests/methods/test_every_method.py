"""What the driver promises holds under every method."""

import sqlite3
import warnings
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pytest
import torch
from scipy import stats
from support import Counted, fragile, infer, same_simulations

import lfi_torch as lfi

pytestmark = pytest.mark.slow
TRUTH = np.array([0.3, 0.6])


@dataclass(frozen=True)
class Case:
    """The budget is odd, so that no batch size divides it. `tiny` is for the slow lazy device."""

    build: object
    budget: int
    tiny: int
    iid: bool = False


CASES = {
    "EmulatedLikelihood": Case(lambda: lfi.EmulatedLikelihood(), 41, 9),
    "BOLFI": Case(lambda: lfi.BOLFI(batch_size=5), 47, 9),
    "ROMC": Case(lambda: lfi.ROMC(), 3001, 301),
    "AVO": Case(lambda: lfi.AVO(), 6001, 601, iid=True),
    "HistoryMatching": Case(lambda: lfi.HistoryMatching(), 3001, 201),
    "RejectionABC": Case(lambda: lfi.RejectionABC(), 2001, 201),
    "SMCABC": Case(lambda: lfi.SMCABC(), 2001, 501),
    "SyntheticLikelihood": Case(lambda: lfi.SyntheticLikelihood(), 3001, 2001),
    "NeuralPosterior": Case(lambda: lfi.NeuralPosterior(), 301, 31),
    "KELFI": Case(lambda: lfi.KELFI(), 201, 31),
}
every_method = pytest.mark.parametrize("name", CASES)


class Unsynced(sqlite3.Connection):
    """The disk's own safety is tested elsewhere. Thousands of syncs would only be slow."""

    def execute(self, statement, *values):
        return super().execute(statement.replace("= FULL", "= OFF"), *values)


def run(name, simulator=fragile, units=(1.0, 1.0), scales=(1.0, 1.0), **options):
    case = CASES[name]
    observed = TRUTH + 0.1 * np.random.default_rng(0).normal(size=(500, 2)) if case.iid else TRUTH
    prior = {"a": stats.uniform(0, units[0]), "b": stats.uniform(0, units[1])}
    problem = lfi.Problem(prior, simulator, observed * scales, iid=case.iid)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # these budgets are meagre
        return infer(problem, case.build(), **({"budget": case.budget} | options))


@cache
def unbroken(name):
    simulator = Counted(fragile)
    return run(name, simulator), len(simulator.calls)


@every_method
def test_failures_and_the_hard_budget(name):
    posterior, calls = unbroken(name)
    table, draws = posterior.simulations, posterior.sample(1000, seed=0)
    assert calls == len(table) <= CASES[name].budget
    assert table.failed.any()
    assert table.failed.equal((table.theta[:, 0] > 0.85) | (table.theta[:, 1] <= 0.1))
    assert (table.theta >= 0).all() and (table.theta <= 1).all()
    assert (draws >= 0).all() and (draws <= 1).all()
    assert draws.mean(0).numpy() == pytest.approx(TRUTH, abs=0.08) and draws.std(0).max() < 0.2
    assert posterior.map().numpy() == pytest.approx(TRUTH, abs=0.15)
    assert "simulations" in posterior.summary()


@every_method
def test_workers_change_nothing(name):
    if CASES[name].budget < 1000:
        budget, alone = CASES[name].budget, unbroken(name)[0]
    else:  # a worker takes milliseconds a call, so thousands of calls would only be slow
        budget = max(CASES[name].tiny, 1001)
        alone = run(name, budget=budget)
    assert same_simulations(run(name, workers=2, budget=budget).simulations, alone.simulations)


@every_method
def test_a_killed_run_resumes_to_the_same_result(name, tmp_path, monkeypatch):
    monkeypatch.setattr("sqlite3.connect", partial(sqlite3.connect, factory=Unsynced))
    expected, calls = unbroken(name)
    first, second = Counted(fragile, stop_at=2 * calls // 3), Counted(fragile)
    with pytest.raises(KeyboardInterrupt):
        run(name, first, directory=tmp_path)
    resumed = run(name, second, directory=tmp_path)
    assert len(first.calls) + len(second.calls) == calls
    assert same_simulations(resumed.simulations, expected.simulations)
    assert torch.allclose(resumed.sample(50, seed=0), expected.sample(50, seed=0))
    assert same_simulations(lfi.load(tmp_path).simulations, expected.simulations)


@every_method
def test_units_do_not_matter(name):
    units, scales = np.array([2.0**13, 1.0]), np.array([1.0, 2.0**-20])
    rescaled = run(name, lambda theta, rng: fragile(theta / units, rng) * scales, units, scales)
    expected = unbroken(name)[0].sample(2000, seed=0)
    # A power of two scales a float exactly, so nothing at all should change.
    found = rescaled.sample(2000, seed=0) / torch.from_numpy(units)
    assert torch.allclose(found, expected, rtol=0, atol=1e-12)


@every_method
def test_a_whole_run_on_the_lazy_device(name, lazy_backend):
    cpu, lazy = (run(name, budget=CASES[name].tiny, device=device) for device in ("cpu", "lazy"))
    draws = lazy.sample(500, seed=0)
    assert draws.device.type == "cpu"
    assert torch.allclose(draws, cpu.sample(500, seed=0), rtol=0, atol=1e-5)


@pytest.mark.cuda
@every_method
def test_a_whole_run_on_a_gpu(name):
    draws = run(name, device="cuda").sample(1000, seed=0)
    assert draws.mean(0).numpy() == pytest.approx(TRUTH, abs=0.1)


@every_method
def test_a_posterior_survives_pickling(name, tmp_path):
    posterior = unbroken(name)[0]
    torch.save(posterior, tmp_path / "whole.pt")
    copy = torch.load(tmp_path / "whole.pt", weights_only=False)
    draws = posterior.sample(50, seed=3)
    assert torch.equal(copy.sample(50, seed=3), draws)
    assert same_simulations(copy.simulations, posterior.simulations)


@every_method
def test_a_distance_that_the_method_ignores_is_reported(name):
    problem = lfi.Problem({"a": stats.norm()}, None, 1.0, distance=lfi.distances.euclidean)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        CASES[name].build().capabilities.check(name, problem, 0, None)
    users = "BOLFI, ROMC, RejectionABC and SMCABC"
    assert [users in str(warning.message) for warning in caught] == [True] * (name not in users)
