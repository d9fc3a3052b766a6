"""Problems as users really state them, under every method."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from support import Counted, infer, noisy_identity, square_problem, wasserstein
from torch.distributions import Dirichlet, Normal, Uniform

import lfi_torch as lfi


@pytest.fixture(params=["BOLFI", "EmulatedLikelihood"])
def method(request):
    return getattr(lfi, request.param)(batch_size=10)


def draws(problem, method, budget=40):
    return infer(problem, method, budget=budget).sample(2000, seed=0).numpy()


def test_nan_in_the_observation_is_named():
    with pytest.raises(ValueError, match=r"observed\[1\] is nan"):
        square_problem(observed=[0.3, np.nan])


@pytest.mark.parametrize(
    ("shapes", "summary", "calls", "message"),
    [
        ([(10, 2)], None, 1, r"\(10, 2\).*\(20,\)"),
        ([20, 20, 19], None, 3, r"\(19,\).*\(20,\)"),
        ([20, 21], np.diff, 2, r"\(20,\).*\(19,\)"),
    ],
)
def test_a_wrong_shape_stops_at_once(shapes, summary, calls, message, method):
    simulator = Counted(lambda theta, rng: rng.normal(size=shapes[len(simulator.calls) - 1]))
    with pytest.raises(ValueError, match=message):
        infer(square_problem(simulator, np.zeros(20), summary=summary), method, budget=40)
    assert len(simulator.calls) == calls


def test_a_summary_may_fix_a_varying_length():
    problem = square_problem(
        lambda theta, rng: rng.normal(size=rng.integers(1, 9)), summary=np.mean
    )
    assert infer(problem, budget=8).simulations.summaries.isfinite().all()


def moving_average(unit, scale):
    def simulate(theta, rng):
        w = rng.normal(size=102)
        y = w[2:] + theta[0] / unit * w[1:-1] + theta[1] * w[:-2]
        return [np.mean(y[1:] * y[:-1]), scale * np.mean(y[2:] * y[:-2])]

    box = {"t1": stats.uniform(-2 * unit, 4 * unit), "t2": stats.uniform(-1, 2)}
    return lfi.Problem(
        lfi.Prior(box, lambda t1, t2: np.abs(t1) / unit - 1 <= t2), simulate, [0.7, 0.2 * scale]
    )


@pytest.mark.slow
def test_units_do_not_matter(method):
    plain, rescaled = (draws(moving_average(*units), method) for units in [(1, 1), (1e4, 1e-6)])
    assert wasserstein(plain, rescaled / [1e4, 1]) < 0.1


@pytest.mark.slow
def test_the_order_of_parameters_does_not_matter(method):
    laws = {"z": stats.uniform(0, 1), "a": stats.uniform(10, 10)}
    simulator = lfi.simulators.Named(lambda z, a, rng: rng.normal([z, a / 10], 0.1))
    forward, backward = (
        draws(lfi.Problem({name: laws[name] for name in order}, simulator, [0.3, 1.5]), method, 20)
        for order in ("za", "az")
    )
    assert np.array_equal(forward, backward[:, ::-1])


def test_old_simulations_are_matched_by_name(method):
    problem = lfi.Problem({"z": stats.uniform(0, 1), "a": stats.uniform(10, 10)}, None, [0.3, 17])
    z, a = problem.prior.sample(60, seed=0).numpy().T
    summaries = np.random.default_rng(0).normal(np.c_[z, a], [0.05, 0.5])
    old = lfi.Simulations(pd.DataFrame({"a": a, "z": z}), summaries)
    assert infer(problem, method, budget=0, simulations=old).map().tolist() == pytest.approx(
        [0.3, 17], rel=0.2
    )
    with pytest.raises(ValueError, match=r"\['a', 'q'\].*\['z', 'a'\]"):
        infer(problem, method, budget=0, simulations=lfi.Simulations({"a": a, "q": z}, summaries))


SQUARE = {"a": stats.uniform(-1, 2), "b": stats.uniform(-1, 2)}


def tuberculosis_support(theta):
    r1, r2, beta, t1 = theta.T
    slack = 1 - 0.05 * r1 - 0.95 * r2
    return (
        (r1 >= 1.01) & (r2 > 0) & (t1 > 0) & (r1 * t1 / (r1 - 1) < 40) & (0.8 * beta < 350 * slack)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "observed", "inside"),
    [
        (
            lambda: lfi.Prior(SQUARE, lambda a, b: a**2 + b**2 <= 1),
            [0.8, 0.8],
            lambda t: (t**2).sum(1) <= 1,
        ),
        (lambda: lfi.Prior(SQUARE, lambda a, b: a <= b), [0.2, 0.0], lambda t: t[:, 0] <= t[:, 1]),
        (
            lambda: Dirichlet(torch.ones(3)),
            [0.6, 0.4, 0.0],
            lambda t: (t >= 0).all(1) & np.isclose(t.sum(1), 1),
        ),
        (
            lambda: lfi.tasks.tuberculosis(real_data=True).problem.prior,
            [6, 0.3, 192, 7],
            tuberculosis_support,
        ),
    ],
    ids=["disc", "ordered", "dirichlet", "tuberculosis"],
)
def test_nothing_leaves_the_support(prior, observed, inside, method):
    simulator = Counted()
    found = draws(lfi.Problem(prior(), simulator, observed), method, budget=26)
    assert inside(found).all() and inside(np.array(simulator.calls)).all()


def test_an_integer_parameter(method):
    simulator = Counted(lambda theta, rng: rng.binomial(int(theta[0]), 0.5, size=8).mean())
    found = draws(lfi.Problem({"n": stats.randint(1, 21)}, simulator, 4.0), method, budget=80)
    assert set(np.ravel(simulator.calls)) | set(found.ravel()) <= set(range(1, 21))
    values = np.arange(1, 21)
    exact = stats.binom.pmf(32, 8 * values, 0.5)
    assert found.mean() == pytest.approx(exact @ values / exact.sum(), abs=0.7)
    assert found.std() < 2


def test_a_log_uniform_prior_has_the_right_jacobian(method):
    problem = lfi.Problem(
        {"k": stats.loguniform(1e-6, 1e2)}, lambda k, rng: rng.normal(np.log(k), 1), np.log(1e-4)
    )
    posterior = infer(problem, method, budget=100)
    log_k = posterior.sample(4000, seed=0).log()
    assert log_k.mean() == pytest.approx(np.log(1e-4), abs=0.45)  # without it, 1 higher or more
    grid = torch.logspace(-6, 2, 4000, dtype=torch.float64)
    density = posterior.log_prob(grid[:, None]).exp()
    mean = torch.trapezoid(density * grid.log(), grid) / torch.trapezoid(density, grid)
    assert mean == pytest.approx(log_k.mean().item(), abs=0.1)


@pytest.mark.parametrize("law", [stats.norm(0, 3), stats.cauchy()], ids=["normal", "cauchy"])
def test_unbounded_priors(law, method):
    found = draws(lfi.Problem({"mu": law}, lambda mu, rng: rng.normal(mu, 0.3), 2.0), method, 60)
    low, middle, high = np.quantile(found, [0.1, 0.5, 0.9])
    assert middle == pytest.approx(1.95, abs=0.3) and high - low < 2


def overwrites(theta, rng):
    result = float(theta.sum() + 0.1 * rng.normal())
    theta[:] = np.nan
    return result


@pytest.mark.parametrize(
    ("simulator", "observed"),
    [
        (overwrites, pd.Series([1.5], index=["total"])),
        (lambda t, rng: torch.tensor([overwrites(t, rng)], requires_grad=True), np.float32(1.5)),
        (lambda t, rng: pd.Series(overwrites(t, rng)), torch.tensor([1.5])),
    ],
)
def test_mixed_priors_and_assorted_containers(simulator, observed, method):
    prior = {"a": stats.uniform(0, 1), "b": Uniform(0, 1), "c": Normal(0, 0.01)}
    posterior = infer(lfi.Problem(prior, simulator, observed), method, budget=30)
    done = posterior.simulations
    assert (done.theta.sum(1) - done.summaries[:, 0]).abs().max() < 0.5
    assert posterior.expectation(lambda theta: theta.sum(1)) == pytest.approx(1.5, abs=0.2)


@pytest.mark.slow
def test_small_counts_inform_despite_huge_ones_and_a_constant(method):
    def simulate(theta, rng):
        counts = rng.poisson(theta[0], 4).astype(float)
        return [*np.where(rng.random(4) < 0.01, 1e9 + rng.integers(1e6, size=4), counts), 7]

    problem = lfi.Problem({"rate": stats.uniform(0, 10)}, simulate, [2, 1, 3, 2, 7])
    posterior = infer(problem, type(method)(), budget=160)
    assert (posterior.simulations.summaries > 1e8).any()
    low, middle, high = np.quantile(posterior.sample(2000, seed=0), [0.1, 0.5, 0.9])
    assert middle == pytest.approx(2.17, abs=0.6) and high - low < 4  # the prior's is 8


def test_exact_matches(method):
    problem = lfi.Problem({"p": stats.uniform()}, lambda p, rng: rng.binomial(3, p), 3)
    posterior = infer(problem, method, budget=60)
    assert (posterior.simulations.summaries == 3).sum() > 5
    assert posterior.log_prob(np.linspace(0.01, 0.99, 50)[:, None]).isfinite().all()
    assert posterior.expectation(lambda p: p) == pytest.approx(0.8, abs=0.12)


@pytest.mark.slow
def test_a_deterministic_simulator_with_near_identical_points(method):
    theta = 0.5 + 1e-12 * np.random.default_rng(0).normal(size=(30, 2))
    posterior = infer(
        square_problem(lambda t, rng: t),
        method,
        budget=60,
        simulations=lfi.Simulations(theta, theta),
    )
    assert posterior.sample(500, seed=0).median(0).values.tolist() == pytest.approx(
        [0.3, 0.6], abs=0.05
    )


def test_a_simulator_that_ignores_its_parameters_gives_the_prior(method):
    found = draws(square_problem(lambda theta, rng: [0.3, 0.6]), method, budget=20)
    assert wasserstein(np.random.default_rng(0).random((2000, 2)), found) < 0.25


def test_an_impossible_observation_warns(method):
    problem = lfi.Problem({"t": stats.uniform(-1, 2)}, noisy_identity, 50)
    with pytest.warns(RuntimeWarning, match="No simulation came close"):
        posterior = infer(problem, method, budget=30)
    assert posterior.sample(1000, seed=0).abs().max() <= 1 and "came close" in posterior.summary()


@pytest.mark.parametrize("budget", [0, 3, 10**6])
def test_a_budget_out_of_range_names_the_limit(budget, method):
    simulator = Counted()
    with pytest.raises(ValueError, match="at least 6 and takes at most 10,000"):
        infer(square_problem(simulator), method, budget=budget)
    assert not simulator.calls


def test_too_many_parameters_or_summaries_name_the_limit():
    with pytest.raises(ValueError, match="500 parameters to infer; the limit is 1 to 50"):
        lfi.Problem({f"p{i}": Normal(0, 1) for i in range(500)}, noisy_identity, 0)
    with pytest.raises(ValueError, match="1,000,000 summaries; the limit is 1 to 10,000"):
        square_problem(observed=np.zeros(10**6))


def test_a_simulator_with_the_wrong_arguments_is_refused():
    with pytest.raises(TypeError, match="Named or Batched"):
        square_problem(lambda a, b, rng: a)
    with pytest.raises(TypeError, match="a=..., b=..., rng=..."):
        square_problem(lfi.simulators.Named(lambda a, c, rng: a))
    with pytest.raises(ValueError, match="one output for each row"):
        infer(square_problem(lfi.simulators.Batched(lambda theta, rng: theta.T)), budget=20)
