"""`lfi.ROMC` as users meet it."""

import copy
import runpy
import sqlite3
import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from support import Counted, infer, noisy_identity, same_simulations, square_problem, wasserstein

import lfi_torch as lfi
from lfi_torch import romc
from lfi_torch._utils.randomness import normal, seeded
from lfi_torch.problem.tensors import noise_of_seeds
from lfi_torch.simulators import Batched, Reparameterized

AMPLE = 10**6
pytestmark = pytest.mark.filterwarnings("ignore:The posterior has a large Monte Carlo error")


@pytest.fixture(autouse=True)
def unsynced(monkeypatch):
    """The disk's own safety is tested elsewhere."""

    class Unsynced(sqlite3.Connection):
        def execute(self, statement, *values):
            return super().execute(statement.replace("= FULL", "= OFF"), *values)

    monkeypatch.setattr("sqlite3.connect", partial(sqlite3.connect, factory=Unsynced))


def in_torch(function=lambda theta, u: theta + 0.1 * u, **options):
    return Reparameterized(function, lambda n, g: normal(n, 2, generator=g), **options)


class CountedRows:
    def __init__(self, stop_after=np.inf):
        self.rows, self.stop_after = 0, stop_after

    def __call__(self, theta, u):
        if self.rows >= self.stop_after:
            raise KeyboardInterrupt
        self.rows += len(theta)
        return theta + theta**3 + 0.1 * u


@cache
def gaussian():
    return infer(lfi.tasks.gaussian_2d().problem, lfi.ROMC(seeds=200, threshold=0.4), budget=AMPLE)


@cache
def flat_posterior(solver):
    method = lfi.ROMC(seeds=300, threshold=0.75, solver=solver)
    return infer(lfi.tasks.flat_1d().problem, method, budget=AMPLE)


@pytest.mark.parametrize("solver", [None, romc.BayesianOptimisation])
@pytest.mark.slow
@pytest.mark.own_seed
def test_the_flat_example_has_the_density_of_its_exact_regions(solver):
    problem = lfi.tasks.flat_1d().problem
    posterior = flat_posterior(solver)
    grid = torch.linspace(-2.45, 2.45, 50, dtype=torch.float64)[:, None]
    u = noise_of_seeds(problem.simulator.noise, 0, np.arange(300))
    exact = (problem.simulator(grid, u.T).square() <= 0.75).double().mean(1) / 5
    error = (posterior.density(grid, normalised=False) - exact).abs().sum() / exact.sum()
    assert error < (0.01 if solver is None else 0.03)
    variance = (exact @ grid**2 / exact.sum()).item()
    assert posterior.expectation(lambda t: t**2).item() == pytest.approx(variance, rel=0.03)
    assert ("by the GPs" in posterior.summary()) == (solver is not None)


@pytest.mark.slow
def test_plain_omc_fails_where_the_simulator_is_flat_and_only_there():
    flat, round_ = lfi.tasks.flat_1d(), lfi.tasks.gaussian_2d()
    robust = flat_posterior(None)
    with pytest.warns(RuntimeWarning, match="leave out omc"):
        plain = infer(flat.problem, lfi.ROMC(seeds=300, threshold=0.75, omc=True), budget=AMPLE)
    assert robust.jensen_shannon(flat.log_likelihood) < 0.07
    assert plain.jensen_shannon(flat.log_likelihood) > 0.5
    sound = infer(round_.problem, lfi.ROMC(seeds=300, omc=True), budget=AMPLE)
    assert sound.ess > 250 and sound.sample(1000, seed=0).std(0).tolist() == pytest.approx(
        [0.935] * 2, abs=0.12
    )


@cache
def ma2_by_rejection():
    problem, generator = lfi.tasks.ma2().problem, seeded(1)
    theta = problem.prior.draw(100_000, generator)
    series = problem.simulator(theta, problem.simulator.noise(100_000, generator))
    residuals = problem.summariser.whole_block(series) - problem.observed_summaries
    return problem, theta, (residuals**2).sum(1) <= 0.1


@pytest.mark.parametrize("surrogate", [None, romc.Quadratic])
@pytest.mark.slow
def test_ma2_agrees_with_rejection_at_the_same_threshold(surrogate):
    problem, theta, kept = ma2_by_rejection()
    method = lfi.ROMC(seeds=1000, threshold=0.1, surrogate=surrogate)
    posterior = infer(problem, method, budget=AMPLE)
    assert wasserstein(theta[kept], posterior.sample(5000, seed=0)) < 0.07
    assert posterior.evidence == pytest.approx(kept.mean(), rel=0.06)
    assert problem.prior.log_prob(posterior.simulations.theta).isfinite().all()


@pytest.mark.slow
def test_densities_divergences_and_draws():
    posterior, axis = gaussian(), torch.linspace(-2.4995, 2.4995, 50, dtype=torch.float64)
    grid = torch.cartesian_prod(axis, axis)
    density, reference = posterior.density(grid), lfi.tasks.gaussian_2d().log_likelihood
    assert density.sum().item() * (5 / 49) ** 2 == pytest.approx(1, abs=0.03)
    exact = np.exp(reference(grid.numpy()))
    middle = (density.numpy() / density.sum().item() + exact / exact.sum()) / 2
    divergence = (stats.entropy(density, middle) + stats.entropy(exact, middle)) / 2
    assert posterior.jensen_shannon(reference) == pytest.approx(divergence**0.5, rel=1e-3)
    assert posterior.kl_divergence(reference) == pytest.approx(
        stats.entropy(density, exact), rel=1e-3
    )
    draws = posterior.sample(3000, seed=0)
    assert len(draws.unique(dim=0)) > 2950 and posterior.log_prob(draws).isfinite().all()
    assert posterior.log_prob([3.0, 0.0]) == -torch.inf and 150 < posterior.seed_ess <= 200
    with pytest.raises(ValueError, match="for each row"):
        posterior.jensen_shannon(lambda theta: theta)


@pytest.mark.slow
def test_the_check_compares_the_first_seeds_with_all_of_them():
    finding = gaussian().check()["stability"]
    assert finding.passed and "seeds at threshold 0.4" in finding.message
    moved = copy.copy(gaussian())
    moved.draws = moved.draws / 10 + 2 * (moved.draw_seeds >= 160)[:, None]
    moved.weights = moved.weights * (1 + 3 * (moved.draw_seeds >= 160))
    del moved._findings
    assert moved.check()["stability"].passed is False
    alone = infer(lfi.tasks.gaussian_2d().problem, lfi.ROMC(seeds=1, threshold=4), budget=AMPLE)
    assert alone.check()["stability"].passed is None


@pytest.mark.parametrize("d", [1, 2, pytest.param(4, marks=pytest.mark.slow)])
def test_the_plots(d, tmp_path):
    prior = {f"a_{i}$": stats.loguniform(0.01, 10) for i in range(d)}
    simulator = Reparameterized(
        lambda t, u: t.log() + 0.2 * u, lambda n, g: normal(n, d, generator=g)
    )
    method = lfi.ROMC(seeds=12, starts=1, draws=10)
    posterior = infer(lfi.Problem(prior, simulator, [0.0] * d), method, budget=2000)
    region, histogram = posterior.plot_region(3), posterior.plot_distances()
    region.savefig(tmp_path / "region.png")
    assert "a_0$" in [axes.get_xlabel() for axes in region.axes]
    assert sum(bar.get_height() for bar in histogram.axes[0].patches) == 12
    with pytest.raises(ValueError, match="Seed 99 has no region"):
        posterior.plot_region(99)


@pytest.mark.parametrize("budget", [80, 333, pytest.param(1501, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["plain", "torch"])
def test_the_seeds_are_fitted_to_the_budget(kind, budget):
    plain, rows = Counted(), CountedRows()
    posterior = infer(
        square_problem(plain if kind == "plain" else in_torch(rows)), lfi.ROMC(), budget=budget
    )
    assert 0.7 * budget < len(plain.calls) + rows.rows == len(posterior.simulations) <= budget
    assert len(posterior.distances) >= budget // 50


def test_a_batched_simulator_gives_what_a_plain_one_does():
    method = lfi.ROMC(seeds=25, starts=1, threshold=0.2, draws=4)
    plain, batched = (
        infer(square_problem(simulator), method, budget=2000).simulations
        for simulator in (noisy_identity, Batched(noisy_identity))
    )
    assert same_simulations(plain, batched)


@pytest.mark.slow
def test_integer_parameters_and_an_exact_match():
    simulator = Batched(lambda n, rng: rng.binomial(n.astype(int), 0.5))
    problem = lfi.Problem({"n": stats.randint(1, 21)}, simulator, 5)
    posterior = infer(problem, lfi.ROMC(seeds=120, threshold=0, draws=13), budget=8000)
    exact = stats.rv_discrete(
        values=(n := np.arange(1, 21), (p := stats.binom.pmf(5, n, 0.5)) / p.sum())
    )
    assert (
        wasserstein(exact.rvs(size=(4000, 1), random_state=0), posterior.sample(4000, seed=0)) < 0.2
    )
    assert posterior.draws.equal(posterior.draws.round())


@pytest.mark.slow
def test_counts_are_seen_not_to_be_smooth():
    problem = lfi.Problem({"rate": stats.uniform(0, 30)}, Batched(lambda t, rng: rng.poisson(t)), 6)
    posterior = infer(problem, lfi.ROMC(seeds=120, draws=13), budget=8000)
    exact = stats.gamma(7).rvs((4000, 1), random_state=0)
    assert (
        "BayesianOptimisation" in posterior.summary() and "by the simulator" in posterior.summary()
    )
    assert wasserstein(exact, posterior.sample(4000, seed=0)) < 0.45


@pytest.mark.slow
def test_the_chance_of_success_is_part_of_the_likelihood():
    def simulate(theta, u):
        fails = torch.special.ndtr(u[:, 1:]) < (5 * theta).sigmoid()
        return (theta + 0.5 * u[:, :1]).masked_fill(fails, torch.nan)

    problem = lfi.Problem({"a": stats.uniform(-1, 2)}, in_torch(simulate), 0.0)
    posterior = infer(problem, lfi.ROMC(seeds=3000), budget=AMPLE)
    grid = np.linspace(-1, 1, 999)
    exact = np.average(grid, weights=stats.norm.pdf(grid, 0, 0.5) / (1 + np.exp(5 * grid)))
    assert posterior.expectation(lambda t: t).item() == pytest.approx(exact, abs=0.025)


@pytest.mark.parametrize(
    "simulator, summary, note",
    [
        (in_torch(), lambda y: y if y[0] > -9 else -y, "vmap cannot follow summary"),
        (in_torch(), lambda y: y.numpy(), "autograd cannot follow"),
        (in_torch(lambda t, u: t.numpy() + 0.1 * u.numpy()), None, "autograd cannot follow"),
        (in_torch(lambda t, u: (t + t.detach()) / 2 + 0.1 * u), None, "autograd cannot follow"),
    ],
)
def test_torch_code_that_cannot_be_traced_still_works(simulator, summary, note):
    method = lfi.ROMC(seeds=10, starts=1, draws=4)
    posterior = infer(square_problem(simulator, summary=summary), method, budget=1000)
    assert note in posterior.summary() and posterior.distances.median() < 1e-5
    assert ("with autograd" in posterior.summary()) == note.startswith("vmap")


@pytest.mark.slow
def test_a_deterministic_simulator_and_an_unreachable_observation():
    exact = infer(
        square_problem(in_torch(lambda theta, u: theta)), lfi.ROMC(seeds=20, draws=10), budget=2000
    )
    assert (exact.sample(100) - torch.tensor([0.3, 0.6])).abs().max() < 0.01
    with pytest.warns(RuntimeWarning, match="came close"):
        far = infer(square_problem(in_torch(), observed=(50, 0.5)), lfi.ROMC(), budget=600)
    assert far.sample(100)[:, 0].min() > 0.7 and far.sample(100).max() <= 1


@pytest.mark.parametrize(
    "simulator",
    [
        lambda theta, rng: theta + np.random.default_rng().normal(size=2),
        in_torch(lambda theta, u: theta + torch.randn_like(u)),
        in_torch(lambda theta, u: theta + u - u.mean(0)),
    ],
)
def test_a_simulator_that_a_seed_does_not_fix_is_refused(simulator):
    with pytest.raises(ValueError, match="needs a seed to fix") as caught:
        infer(square_problem(simulator), lfi.ROMC(), budget=500)
    assert len(caught.value.simulations) < 30


@pytest.mark.parametrize(
    "options, message",
    [
        ({"seeds": 0}, "seeds must be at least 1"),
        ({"seeds": 500}, "too small for seeds=500"),
        ({"threshold": -1}, "must not be negative"),
        ({"threshold": float("nan")}, "threshold must be finite"),
        ({"quantile": 1.5}, "at most 1"),
        ({"quantile": 0.5, "threshold": 1}, "only one"),
        ({"solver": "bo"}, "solver must be a part"),
        ({"regions": romc.Quadratic}, "regions must be a part"),
        ({"omc": "yes"}, "True or False"),
    ],
)
def test_bad_options_are_refused_before_any_simulation(options, message):
    simulator = Counted()
    with pytest.raises((ValueError, TypeError), match=message):
        infer(square_problem(simulator), lfi.ROMC(**options), budget=1000)
    assert not simulator.calls


def test_what_it_cannot_use_is_refused():
    with pytest.raises(ValueError, match="cannot use simulations="):
        infer(
            square_problem(),
            lfi.ROMC(),
            budget=500,
            simulations=lfi.Simulations([[0, 0]], [[0, 0]]),
        )
    with pytest.raises(ValueError, match="iid"):
        infer(square_problem(observed=[[0, 0], [1, 1]], iid=True), lfi.ROMC(), budget=500)
    with pytest.raises(ValueError, match="calls the simulator itself"):
        lfi.Run(square_problem(), lfi.ROMC()).ask()


@pytest.mark.slow
def test_a_stored_run_goes_on_with_a_new_threshold_or_more_seeds(tmp_path):
    def run(observed=(2.3, 0.6), budget=AMPLE, **options):
        counted, method = CountedRows(), lfi.ROMC(draws=5, **options)
        problem = square_problem(in_torch(counted), observed)
        return infer(problem, method, budget=budget, directory=tmp_path), counted.rows

    with pytest.raises(ValueError, match=r"None of 60 seeds .* least distance is") as caught:
        run(seeds=60, threshold=1e-3)
    solving = len(caught.value.simulations)
    first, rows = run(seeds=60, threshold=0.8)
    assert len(first.simulations) == solving + rows
    second, _ = run(seeds=60, threshold=1.0)
    assert second.distances.equal(first.distances) and second.evidence > first.evidence
    again, rows = run(seeds=60, threshold=0.8)
    assert rows == 0 and again.draws.equal(first.draws)
    more, _ = run(seeds=90, threshold=0.8)
    assert len(more.distances) == 90 and more.draws[: len(first.draws)].equal(first.draws)
    with pytest.warns(RuntimeWarning, match="curvature at the optima alone"):
        spent, rows = run(seeds=90, threshold=0.9, budget=len(more.simulations))
    assert rows == 0 and spent.threshold == 0.9
    with pytest.raises(ValueError, match="has solved 90"):
        run(seeds=70)


@pytest.mark.slow
def test_a_short_budget_gives_fewer_seeds_and_a_larger_one_carries_on(tmp_path):
    problem, method = (
        square_problem(in_torch(CountedRows())),
        lfi.ROMC(seeds=200, threshold=0.1, draws=4),
    )
    with pytest.warns(RuntimeWarning, match="of seeds=200"):
        short = infer(problem, method, budget=1200, directory=tmp_path)
    whole = infer(problem, method, budget=20_000, directory=tmp_path)
    assert len(whole.distances) == 200 and not whole.warnings
    assert whole.distances[: len(short.distances)].equal(short.distances)


@pytest.mark.parametrize(
    "solver", [None, partial(romc.BayesianOptimisation, evaluations=5)], ids=["autograd", "GPs"]
)
@pytest.mark.slow
def test_a_run_killed_in_any_stage_ends_as_an_unbroken_one(solver, tmp_path):
    def run(counted, **options):
        problem = square_problem(in_torch(counted, block_size=20))
        return infer(problem, lfi.ROMC(solver=solver), budget=600, **options)

    expected, rows = run(CountedRows()), 0
    for _ in range(10):
        counted = CountedRows(stop_after=110)
        try:
            resumed = run(counted, directory=tmp_path)
            break
        except KeyboardInterrupt:
            continue
        finally:
            rows += counted.rows
    assert rows == len(expected.simulations) and resumed.draws.equal(expected.draws)
    assert same_simulations(resumed.simulations, expected.simulations)


def test_max_time_gives_what_the_solved_seeds_can(monkeypatch):
    counted = CountedRows()
    monkeypatch.setattr(
        "lfi_torch.running.loop.time",
        type("Clock", (), {"monotonic": lambda: 1e18 * (counted.rows > 3000)}),
    )
    with pytest.warns(RuntimeWarning) as caught:
        posterior = infer(square_problem(in_torch(counted)), lfi.ROMC(), budget=AMPLE, max_time=1e6)
    assert any("curvature" in str(warning.message) for warning in caught)
    assert posterior.sample(1000).mean(0).tolist() == pytest.approx([0.27, 0.48], abs=0.03)


def test_each_part_can_be_replaced():
    class Inverse(romc.Solver):
        def solve(self, objective, seeds, starts, generator):
            x = starts[:, 0]
            moved = (
                objective.space.theta(x) + objective.metric.observed - objective.summaries(seeds, x)
            )
            return objective.space.prior.to_scaled(moved)[:, None].expand_as(starts)

    class Squares(romc.RegionBuilder):
        def build(self, objective, optima, threshold):
            half = torch.full_like(optima.x, 1.01 * threshold)
            axes = torch.eye(2).expand(len(half), 2, 2)
            return romc.Boxes(optima.x, axes, -half, half, 0 * half)

    class Discs(romc.LocalSurrogate):
        def fit(self, z, y, usable):
            self.fitted = y.shape

        def predict(self, rows, z):
            return z.norm(dim=2) - 1 / 1.01

    problem = square_problem(in_torch(), (0.5, 0.5), distance=lfi.distances.euclidean)
    method = lfi.ROMC(seeds=50, threshold=0.05, solver=Inverse, regions=Squares, surrogate=Discs)
    posterior = infer(problem, method, budget=AMPLE)
    assert posterior.evidence == pytest.approx(np.pi * 0.05**2, rel=0.01)
    assert "Inverse" in posterior.summary() and "local surrogates" in posterior.summary()

    class Nothing(Squares):
        def build(self, *_):
            return None

    with pytest.raises(ValueError, match="Nothing.build must return"):
        infer(problem, lfi.ROMC(seeds=5, regions=Nothing), budget=AMPLE)


@pytest.mark.slow
def test_global_state_and_the_order_of_parameters_do_not_matter():
    state, laws = torch.get_rng_state(), {"a": stats.norm(), "b": stats.lognorm(1)}
    forward = lfi.Problem(laws, in_torch(), [0.3, 0.6])
    reverse = lfi.Problem(
        dict(reversed(laws.items())), in_torch(lambda t, u: t.flip(1) + 0.1 * u), [0.3, 0.6]
    )
    with torch.no_grad():
        first, second = (infer(p, lfi.ROMC(), budget=300) for p in (forward, reverse))
    assert torch.allclose(first.draws, second.draws.flip(1)) and "with autograd" in first.summary()
    assert torch.get_rng_state().equal(state)


@pytest.mark.slow
def test_autograd_in_workers():
    problem = square_problem(
        Reparameterized(
            lambda t, u: t + t**3 + u / 9, lambda n, g: torch.rand(n, 2, generator=g), block_size=15
        )
    )
    alone, shared = (infer(problem, lfi.ROMC(), budget=300, workers=n) for n in (1, 2))
    assert (
        same_simulations(alone.simulations, shared.simulations)
        and "with autograd" in shared.summary()
    )


@pytest.mark.slow
@pytest.mark.parametrize("device", ["lazy", pytest.param("cuda", marks=pytest.mark.cuda)])
@pytest.mark.parametrize(
    "options",
    [
        {"solver": partial(romc.GaussNewton, steps=3), "surrogate": romc.Quadratic},
        {"solver": partial(romc.BayesianOptimisation, evaluations=5)},
    ],
    ids=["autograd", "GPs"],
)
def test_the_whole_path_on_a_device(device, options, lazy_backend):
    devices = set()

    def simulate(theta, u):
        devices.add(theta.device.type)
        return theta + ("surrogate" in options) * theta**3 + 0.1 * u

    problem = square_problem(in_torch(simulate), summary=lambda y: 2 * y)
    method = lfi.ROMC(seeds=4, starts=2, threshold=0.6, draws=20, **options)
    there = infer(problem, method, budget=2000, device=device)
    assert devices == {device}
    here = infer(problem, method, budget=2000)
    assert there.notes[1] == here.notes[1] and there.evidence == pytest.approx(
        here.evidence, rel=0.05
    )
    draws = there.sample(20, seed=0)
    assert draws.device.type == "cpu" and there.log_prob(draws).isfinite().all()


@pytest.mark.slow
def test_the_quick_experiment(tmp_path, monkeypatch, capsys):
    """It runs in this process, as a new one would spend most of its time on imports."""
    folder = Path(__file__).parents[3] / "experiments"
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr("sys.argv", ["romc.py", "--size", "quick", "--output", str(tmp_path)])
    threads = torch.get_num_threads()
    loaded = set(sys.modules)
    try:
        runpy.run_path(str(folder / "romc.py"), run_name="__main__")
    finally:
        torch.set_num_threads(threads)
        for name in {script.stem for script in folder.glob("*.py")} - loaded:
            sys.modules.pop(name, None)
    printed = capsys.readouterr().out
    assert "| gaussian_2d | Bayesian optimisation | 40 |" in printed and "| rejection |" in printed
