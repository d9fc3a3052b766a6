"""A column of numbers that is named like a time may label the rows, or be a result."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import stats

import lfi_torch as lfi
from lfi_torch.noise import Binomial, LogNormal, Normal, Poisson

PRIOR = {"k": stats.uniform(0.05, 1)}
TIMES, FINE = np.array([0, 0.5, 2, 4, 8]), np.arange(0, 8.5, 0.5)
KINDS = pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame])


def table(times, k=0.3, kind=pd.DataFrame):
    times = np.asarray(times)
    return kind({"time": times, "y": 5 * np.exp(-k * times)})


def row(output, observed, **options):
    return lfi.Problem(PRIOR, None, observed, **options).summariser(output)


def flat(data):
    return lfi.Problem(PRIOR, None, data).observed_summaries


def doubts(outputs, observed, **options):
    problem = lfi.Problem(PRIOR, None, observed, **options)
    return problem.doubts_on_columns(np.array([problem.summariser(one) for one in outputs]))


def infer(problem, budget=14, **options):
    method = lfi.EmulatedLikelihood(initial=budget)
    return lfi.infer(problem, method, budget=budget, seed=0, progress=False, **options)


@KINDS
@pytest.mark.parametrize("times", [TIMES, TIMES[::-1], [2, 2, 4, 4], [4]], ids=str)
def test_rows_are_matched_by_their_times_which_keep_their_place(kind, times):
    observed = table(times, kind=kind)
    for output in [table(FINE), table(TIMES, kind=kind), table(FINE).set_index("time")]:
        assert row(output, observed) == pytest.approx(flat(observed))
    assert flat(observed).size == 2 * len(times)


@KINDS
def test_interpolated_times_are_exactly_the_observed_ones(kind):
    observed = kind({"time": np.sqrt([0.1, 2, 7]), "y": 2 * np.sqrt([0.1, 2, 7])})
    outputs = [kind({"time": t, "y": 2 * t}) for t in (FINE, np.array([0, 0.7, 9]))]
    assert row(outputs[1], observed, align="interpolate") == pytest.approx(flat(observed))
    assert not doubts(outputs, observed, align="interpolate")


@KINDS
@pytest.mark.parametrize("times", [[3.5, 7.25, 9], [7, 3, 9], [3, 7, 8]], ids=str)
def test_simulated_times_go_by_position_and_are_compared(kind, times):
    observed, output = table([3, 3, 7], kind=kind), table(times, kind=kind)
    assert np.array_equal(row(output, observed), flat(output))
    outputs = [output, table([1, 2, 3], kind=kind)]
    assert not doubts(outputs, observed, noise=Normal(1))
    assert "give it a noise" in doubts(outputs, observed, noise={"y": Normal(1)})[0]


def test_simulated_times_leave_the_rows_to_their_index():
    observed = table([3, 7]).set_axis(["a", "b"])
    assert row(table([8, 4]).set_axis(["b", "a"]), observed)[::2].tolist() == [4, 8]


@KINDS
@pytest.mark.parametrize("start", [0, 2_459_000])
def test_another_grid_goes_by_position_with_a_doubt(kind, start):
    observed = table(start + TIMES, kind=kind)
    outputs = [table(start + TIMES + 0.05, k, kind) for k in (0.1, 0.2)]
    assert "align='interpolate'" in doubts(outputs, observed)[0]
    assert not doubts(outputs, observed, align="position")
    with pytest.raises(ValueError, match="lacks"):
        row(outputs[0], observed, align="labels")


def test_a_bare_output_may_hold_the_times_or_not():
    for kind, whole in [(dict, flat(table(TIMES, kind=dict))), (pd.DataFrame, table(TIMES).values)]:
        observed = table(TIMES, kind=kind)
        assert np.array_equal(row(whole + 1, observed), flat(observed) + 1)
        assert np.array_equal(row(np.asarray(observed["y"]), observed), flat(observed))


def test_tables_inside_a_dict_are_matched_too():
    observed = {"a": table(TIMES), "b": table([4, 1], kind=dict), "c": 1.0}
    output = {"c": 1.0, "b": table(FINE), "a": table(FINE, kind=dict)}
    assert row(output, observed, noise=LogNormal(1)) == pytest.approx(flat(observed))


def test_a_summary_sees_part_of_a_grid_but_all_of_a_list_of_events():
    assert row(table(FINE), table([1, 2]), summary=len) == 2
    assert row(table([1, 2, 5, 6, 11]), table([1, 2]), summary=len) == 5


def test_a_sample_of_times_may_have_any_length():
    summariser = lfi.Problem(PRIOR, None, table([3, 1, 2])).with_varying_length().summariser
    for times in ([1, 3, 2], [1, 2], [1, 2, 7, 3]):
        assert summariser.read(table(times))[0][0] == 1
    assert summariser.read(table([1, 2, 7, 3]))[1][1].size == 8
    assert summariser(table(FINE)) == pytest.approx(flat(table([3, 1, 2])))


def full_width(output, theta):
    return torch.distributions.Normal(output, output.new_tensor([0.01, 0.5]))


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        (Normal([0.01, 0.5]), lambda y: stats.norm(y, 0.5)),
        (Normal({"y": 0.5}), lambda y: stats.norm(y, 0.5)),
        (Normal([1, 2, 3, 4, 5]), lambda y: stats.norm(y, [1, 2, 3, 4, 5])),
        (full_width, lambda y: stats.norm(y, 0.5)),
        ({"y": Normal(0.5)}, lambda y: stats.norm(y, 0.5)),
        ({"time": Normal(1), "y": Normal(0.5)}, lambda y: stats.norm(y, 0.5)),
        (LogNormal(0.5), lambda y: stats.lognorm(0.5, scale=y)),
        (Normal(0.5, below=0.7), lambda y: stats.norm(y, 0.5)),
        (Poisson(), stats.poisson),
        (Binomial(9), lambda y: stats.binom(9, y)),
    ],
)
def test_the_noise_may_cover_the_times_or_not(noise, law):
    observed, y = pd.DataFrame({"time": TIMES, "y": [5, 4, 3, 2, 1]}), np.linspace(0.9, 0.2, 5)
    problem = lfi.Problem(PRIOR, None, observed, noise=noise)
    output = torch.tensor(np.c_[TIMES, y]).reshape(1, -1)
    assert not problem.summariser.outside_support(output.numpy())
    assert np.array_equal(problem.observed_summaries[::2], TIMES)
    data = torch.tensor(problem.observed_summaries[None])
    terms = problem.noise.pointwise(data, output, torch.ones(1, 1))[0, 1::2]
    density = getattr(law(y), "logpdf", None) or law(y).logpmf
    assert terms.numpy() == pytest.approx(density(observed.y))


@pytest.mark.slow
def test_the_times_of_events_inform_the_posterior_and_other_data():
    def events(times):
        return pd.DataFrame({"time": times, "y": [1.0, 2, 3]})

    def exact(times):
        k = np.linspace(0.05, 1.05, 4001)
        weights = stats.norm(np.outer(1 / k, [1, 2, 3]), 0.3).pdf(times).prod(1)
        return pytest.approx(np.average(k, weights=weights), abs=0.003)

    def simulate(theta, rng):
        return events(np.array([1, 2, 3]) / theta[0])

    posterior = infer(lfi.Problem(PRIOR, simulate, events([3, 7, 10]), noise=Normal(0.3)))
    assert not posterior.warnings and float(posterior.sample(2000, 0).mean()) == exact([3, 7, 10])
    assert float(posterior.predict(200, seed=0)[:, 0, 0].std()) == pytest.approx(0.3, 0.25)
    tied = posterior.condition(events([3, 7, 7]))
    assert torch.equal(tied.simulations.summaries, posterior.simulations.summaries)


ERRORS = stats.norm(0, 0.1).ppf((np.arange(17) * 7 % 17 + 0.5) / 17)
WITH_SIGMA = PRIOR | {"sigma": stats.uniform(0.02, 1)}


@pytest.mark.slow
@pytest.mark.parametrize("grid", [FINE, np.arange(0, 9, 0.25)], ids=["same", "finer"])
def test_a_grid_neither_shrinks_sigma_nor_gets_noise(grid):
    observed = table(FINE).assign(y=lambda d: d.y * np.exp(ERRORS))
    problem = lfi.Problem(
        WITH_SIGMA, lambda theta, rng: table(grid, theta[0]), observed, noise=LogNormal("sigma")
    )
    posterior = infer(problem)
    assert float(posterior.sample(2000, 0)[:, 1].median()) == pytest.approx(0.104, 0.1)
    draws = posterior.predict(200, seed=0)
    assert (draws[..., 0].numpy() == grid).all()
    assert float(draws[:, 1, 1].log().std()) == pytest.approx(0.11, 0.3)


@pytest.mark.slow
def test_nor_does_it_in_a_study():
    def simulate(theta, rng, dose):
        return table(FINE, theta[0]).assign(y=lambda d: dose * d.y)

    def experiment(dose, rows):
        data = simulate([0.3], None, dose).assign(y=lambda d: d.y + ERRORS)
        noise = {"y": Normal("sigma")} if dose == 1 else None
        return lfi.Experiment(data[rows], inputs={"dose": dose}, noise=noise)

    observed = {"low": experiment(1, slice(0, None, 2)), "high": experiment(2, slice(1, None, 2))}
    posterior = infer(lfi.Problem(WITH_SIGMA, simulate, observed, noise=Normal("sigma")), 30)
    k, sigma = posterior.sample(2000, 0).median(0).values.tolist()
    assert k == pytest.approx(0.3, abs=0.01) and sigma == pytest.approx(0.104, 0.12)
    assert not posterior.warnings
    assert (posterior.predict(3, experiment="low")[..., 0].numpy() == FINE).all()


@pytest.mark.slow
def test_a_study_compares_simulated_times_and_doubts_another_grid():
    def study(times):
        def simulate(theta, rng, dose):
            return pd.DataFrame({"time": times(theta[0] * dose), "y": theta[0]})

        observed = {
            dose: lfi.Experiment(
                pd.DataFrame({"time": [3.0 * dose, 6 * dose], "y": 0.3}), inputs={"dose": dose}
            )
            for dose in (1, 2)
        }
        return infer(lfi.Problem(PRIOR, simulate, observed, noise=Normal(0.3)), 20)

    posterior = study(lambda rate: rate * np.array([10, 20]))
    assert not posterior.warnings
    assert float(posterior.sample(2000, 0).std()) == pytest.approx(0.3 / 50, 0.15)
    with pytest.warns(RuntimeWarning, match="experiment.*'time' is the same in every output"):
        study(lambda rate: [1, 2])
