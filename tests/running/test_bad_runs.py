"""Runs that return a sentinel or an absurd value, and heavy tails that only look like them."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import Counted, FromPrior, infer, noisy_identity, same_simulations, square_problem

import lfi_torch as lfi
from lfi_torch.methods._shared.failures import glitches
from lfi_torch.problem import bad_runs
from lfi_torch.problem.bad_runs import SET_ASIDE, find_bad_runs
from lfi_torch.running.job import Outcome
from lfi_torch.running.screen import Screen
from lfi_torch.running.store import Store
from lfi_torch.running.table import SimulationTable

ORDINARY = {
    "normal": lambda rng, shape: rng.normal(0.5, 1, shape),
    "decay": lambda rng, shape: 5 * np.exp(-rng.uniform(0, 2, shape)),
    "counts": lambda rng, shape: rng.poisson(5, shape) * 1.0,
    "rounded": lambda rng, shape: rng.normal(20, 5, shape).round(1),
    "float32": lambda rng, shape: rng.normal(3, 1, shape).astype(np.float32).astype(float),
    "hundreds": lambda rng, shape: rng.uniform(0, 8000, shape),
}
REAL_TAILS = {
    "Cauchy": lambda rng, shape: rng.standard_cauchy(shape),
    "Cauchy in float32": lambda rng, shape: 1e6 * rng.standard_cauchy(shape).astype(np.float32),
    "Lévy": lambda rng, shape: rng.normal(size=shape) ** -2,
    "log-normal": lambda rng, shape: rng.lognormal(0, 8, shape),
    "growth": lambda rng, shape: np.exp(rng.uniform(-20, 100, shape)),
    "capped growth": lambda rng, shape: np.exp(rng.uniform(0, 20, shape)).clip(max=1e6),
    "outbreaks": lambda rng, shape: np.where(rng.random(shape) < 0.01, 1e9, rng.poisson(3, shape)),
    "their means": lambda rng, shape: REAL_TAILS["outbreaks"](rng, (*shape, 30)).mean(-1),
    "zero inflation": lambda rng, shape: (rng.random(shape) < 0.3) * rng.normal(1e5, 1, shape),
    "censored": lambda rng, shape: np.where(
        rng.random(shape) < 0.2, 100, rng.exponential(1, shape)
    ),
    "saturated": lambda rng, shape: rng.uniform(0, 2e4, shape).clip(max=9999),
}
seeds = st.integers(0, 2**32)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    seeds,
    st.sampled_from(list(ORDINARY)),
    st.sampled_from([1e300, -1e300, 1e12, -9999.0, 9.96921e36]),
    st.sampled_from([0, 0.3, 0.7]),
    st.sampled_from([slice(None), slice(1, 2)]),
)
def test_exactly_the_bad_runs_are_found(seed, kind, value, share, columns):
    rng = np.random.default_rng(seed)
    values = ORDINARY[kind](rng, (61, 3))
    observed, values = values[0], values[1:]
    bad = rng.permutation(60)[: max(1, round(60 * share))]
    values[bad, columns] = value
    values[rng.choice(np.setdiff1d(range(60), bad))] = np.nan
    assert sorted(find_bad_runs(values, observed)) == sorted(bad)


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1e6])
@pytest.mark.parametrize("value", [1e12, 3.14159265e12, -9999.0])
def test_the_units_do_not_matter(unit, value):
    values = np.random.default_rng(0).normal(0.5, 1, (40, 2))
    values[7] = value
    assert list(find_bad_runs(unit * values, unit * np.array([0.3, 0.6]))) == [7]


def test_several_kinds_at_once_and_in_an_output_that_was_not_observed():
    values = np.random.default_rng(0).normal(0.5, 1, (40, 2))
    values[:5, 1] = 1e300, 1e12, -9999, 99999, -32768
    assert sorted(find_bad_runs(values, np.array([0.3, np.nan]))) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("kind", REAL_TAILS)
def test_real_tails_and_point_masses_are_kept(kind):
    rng = np.random.default_rng(0)
    for n in [20] * 10 + [100] * 10 + [5000]:
        values = REAL_TAILS[kind](rng, (n, 4)).astype(float)
        assert not find_bad_runs(values, np.median(values, 0))


@pytest.mark.parametrize("value", [-9999.0, 1e12, 1e200])
def test_a_value_like_the_observed_one_is_kept(value):
    values = np.random.default_rng(0).random((40, 1))
    values[3] = value
    assert not find_bad_runs(values, np.array([1.02 * value]))


class Glitch(Counted):
    """Returns `value` at the call with this `index`."""

    def __init__(self, index, value, function=noisy_identity, **options):
        super().__init__(function, **options)
        self.index, self.value = index, value

    def __call__(self, theta, rng):
        output = super().__call__(theta, rng)
        return np.full(2, self.value) if len(self.calls) - 1 == self.index else output


def test_a_bad_run_is_named_and_stays_in_the_store(tmp_path):
    posterior = infer(square_problem(Glitch(3, 1e300)), FromPrior(), budget=20, directory=tmp_path)
    for result in (posterior, lfi.load(tmp_path)):
        assert result.simulations.failed.nonzero().tolist() == [[3]]
        assert "output 0 is 1e+300" in result.simulations.errors[3]
        assert "Simulation 3 is set aside" in result.summary()
    with Store(tmp_path, write=False) as store:
        assert list(store.outcomes())[3].summaries.tolist() == [[1e300, 1e300]]


def test_the_note_gives_ids_while_some_results_are_awaited():
    with lfi.Run(square_problem(), FromPrior(), seed=0) as run:
        ids, theta = run.ask(20)
        theta[11] = -9999
        run.tell(ids[5:], theta[5:])
        assert "Simulation 11 is set aside" in run.posterior().summary()
        run.tell(ids[:5], np.full((5, 2), -9999))
        assert "Simulations 0, 1, 2, 3, 4, 11 are set aside" in run.posterior().summary()


def test_a_run_is_taken_back_once_others_show_it_to_be_ordinary():
    with lfi.Run(square_problem(), FromPrior(), seed=0) as run:
        ids, theta = run.ask(30)
        outputs = theta * 10.0 ** np.r_[[0] * 9, 15, np.linspace(0, 16, 20)][:, None]
        run.tell(ids[:10], outputs[:10])
        assert list(run.simulations.errors) == [9]
        run.tell(ids[10:], outputs[10:])
        assert np.array_equal(run.simulations.summaries, outputs) and not run.simulations.errors


def test_a_bad_value_is_found_in_a_part_of_the_output_that_was_not_observed(tmp_path):
    problem = lfi.Problem(square_problem().prior, observed=pd.Series({1.0: 0.3, 3.0: 0.6}))
    with lfi.Run(problem, FromPrior(), seed=0, directory=tmp_path) as run:
        ids, theta = run.ask(12)
        outputs = [pd.Series([a, a + b, b], [1.0, 2.0, 3.0]) for a, b in theta]
        outputs[5][2.0] = 1e300
        run.tell(ids, outputs)
        assert "Simulation 5 is set aside" in run.posterior().summary()
        for done in (run.simulations, lfi.load(tmp_path).simulations):
            assert done.failed.nonzero().tolist() == [[5]] and done.summaries[5].isnan().all()


def with_a_region(theta, rng):
    return np.full(2, -9999.0) if theta[0] > 0.7 else noisy_identity(theta, rng)


def test_many_small_batches_judge_each_row_a_few_times(monkeypatch):
    rows, judge = [], bad_runs.OrdinaryRange.bad_runs
    monkeypatch.setattr(
        bad_runs.OrdinaryRange, "bad_runs", lambda self, v: rows.append(len(v)) or judge(self, v)
    )
    done = infer(square_problem(with_a_region), FromPrior(batch_size=4), budget=600).simulations
    assert torch.equal(done.failed, done.theta[:, 0] > 0.7) and sum(rows) < 5 * 600


def test_a_resumed_run_sets_the_same_runs_aside(tmp_path):
    def run(simulator, **options):
        return infer(square_problem(simulator), lfi.SMCABC(), budget=600, **options)

    with pytest.raises(KeyboardInterrupt):
        run(Counted(with_a_region, stop_at=400), directory=tmp_path)
    resumed, unbroken = run(Counted(with_a_region), directory=tmp_path), run(with_a_region)
    assert same_simulations(resumed.simulations, unbroken.simulations)
    assert torch.equal(resumed.reference_draws, unbroken.reference_draws)


def test_for_a_method_that_replays_its_run_no_verdict_changes():
    rng = np.random.default_rng(0)
    outputs = (
        rng.random((200, 1))
        * 10.0 ** np.r_[[0] * 9, 15, [0] * 30, rng.uniform(0, 16, 160)][:, None]
    )
    outputs[[3, 150]] = -9999

    def verdicts(ends):
        table = SimulationTable(["a"], 1, {})
        screen = Screen(table, np.array([0.5]), revising=False)
        for first, end in itertools.pairwise([0, *ends]):
            table.issue(np.zeros((end - first, 1)))
            table.record(Outcome(first, outputs[first:end], {}))
            screen.update(final=end == 200)
            yield set(table.errors)

    [at_once], ends = verdicts([200]), range(20, 201, 12)
    assert at_once >= {3, 9, 150}
    assert list(verdicts(ends)) == [{i for i in at_once if i < end} for end in ends]


def test_only_lone_bad_runs_are_kept_from_the_classifier():
    x = torch.cartesian_prod(*[torch.linspace(0, 1, 8, dtype=torch.float64)] * 2)
    bad = x[:, 0] > 0.8
    bad[10] = True
    errors = dict.fromkeys(bad.nonzero()[:, 0].tolist(), SET_ASIDE) | {29: "RuntimeError"}
    bad[29] = True
    done = lfi.Simulations(x, x.where(~bad[:, None], torch.nan), errors=errors)
    assert glitches(x, done).nonzero().tolist() == [[10]]


@pytest.mark.slow
@pytest.mark.parametrize(("index", "value"), [(2, 1e300), (23, 1e12)])
def test_the_default_method_goes_on_without_the_bad_run(index, value):
    posterior = infer(square_problem(Glitch(index, value)), budget=24)
    done = posterior.simulations
    assert list(done.errors) == [index] and f"Simulation {index} is" in posterior.summary()
    others = lfi.Simulations(done.theta[~done.failed], done.summaries[~done.failed])
    theta = posterior.reference_draws[:200]
    expected = infer(square_problem(), budget=0, simulations=others).log_prob(theta)
    assert (posterior.log_prob(theta) - expected).std() < 0.05


@pytest.mark.slow
def test_a_bad_replicate_does_not_make_the_simulator_random():
    seen = []

    def simulate(theta, rng):
        seen.append(theta.tolist())
        first_repeat = seen.count(seen[-1]) == 2 and len({*map(tuple, seen)}) == len(seen) - 1
        return np.full(2, -9999.0) if first_repeat else theta

    posterior = infer(square_problem(simulate, noise=lfi.noise.Normal(0.03)), budget=24)
    [index] = posterior.simulations.errors
    assert seen[index] in seen[:index] and f"Simulation {index} is" in posterior.summary()
    for result, mean in [(posterior, [0.3, 0.6]), (posterior.condition([0.4, 0.5]), [0.4, 0.5])]:
        assert result.reference_draws.mean(0).tolist() == pytest.approx(mean, abs=0.004)
        assert result.reference_draws.std(0).tolist() == pytest.approx([0.03, 0.03], rel=0.1)
