"""Runs in which only a part of the output was observed. The model is 5 exp(-k t)."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import stats
from support import FromPrior, infer

import lfi_torch as lfi
from lfi_torch.running import identity

PRIOR = {"k": stats.uniform(0.05, 1)}
DATA = pd.Series([4.3, 3.7, 2.7, 1.5, 0.45], [0.5, 1, 2, 4, 8])
FINE, COARSE = np.arange(0, 10.1, 0.5), np.arange(0, 9, 2)


def curve(k, times):
    return 5 * np.exp(-np.multiply.outer(np.asarray(k), np.asarray(times)))


def decay(times, observed=DATA, **options):
    def simulate(theta, rng):
        return pd.Series(curve(theta[0], times), times)

    return lfi.Problem(PRIOR, simulate, observed, **options)


def exact(data):
    k = np.linspace(0.05, 1.05, 4001)
    weights = stats.norm(curve(k, data.index), 0.3).pdf(data.to_numpy()).prod(1)
    mean = np.average(k, weights=weights)
    return pytest.approx([mean, np.average((k - mean) ** 2, weights=weights) ** 0.5], abs=0.004)


def moments(posterior):
    return [float(posterior.reference_draws.mean()), float(posterior.reference_draws.std())]


@pytest.mark.slow
def test_sparse_data_give_the_exact_posterior_and_the_rest_is_predicted():
    def simulate(theta, rng):
        y = curve(theta[0], FINE)
        return pd.DataFrame({"y": y, "tiny": -1e-6 * np.sin(y)}, FINE)

    noise = {"y": lfi.noise.Normal(0.3)}
    posterior = infer(lfi.Problem(PRIOR, simulate, {"y": DATA}, noise=noise), budget=20)
    assert moments(posterior) == exact(DATA)
    truth = curve(0.3, FINE)
    mean = posterior.emulator.posterior(torch.tensor([[0.3]])).mean.view(21, 2).detach().numpy()
    assert mean == pytest.approx(np.c_[truth, -1e-6 * np.sin(truth)], rel=0.01, abs=2e-8)
    draws = posterior.predict(2000, seed=0)
    assert draws.shape == (2000, 21, 2) and float(draws[:, 0, 0].std()) == pytest.approx(0.3, 0.1)
    assert draws[..., 1].abs().max() < 2e-6
    assert posterior.sensitivity().total.shape == (42, 1)
    later = pd.Series([3.0, 3.2, 0.5], [1.5, 1.5, 7.0])
    assert moments(posterior.condition({"y": later})) == exact(later)


@pytest.mark.slow
def test_interpolation_gives_nearly_the_same_posterior():
    problem = decay(np.arange(0, 9, 0.3), noise=lfi.noise.Normal(0.3), align="interpolate")
    assert moments(infer(problem, budget=16)) == exact(DATA)


def test_a_doubt_is_raised_once_and_fails_the_check_after_a_resume_or_a_load(tmp_path):
    def doubted(posterior):
        return [f.passed for f in posterior.check() if "align=" in f.message] == [False]

    for budget in (4, 8):
        with pytest.warns(RuntimeWarning, match="align=") as caught:
            posterior = infer(decay(COARSE), FromPrior(), budget=budget, directory=tmp_path)
        assert len(caught) == 1 and doubted(posterior) and doubted(lfi.load(tmp_path))
    posterior.save(tmp_path / "file")
    posterior.simulations.to_csv(tmp_path / "table")
    for old in (tmp_path, tmp_path / "file", tmp_path / "table"):
        with pytest.warns(RuntimeWarning, match="align="):
            assert doubted(infer(decay(COARSE), FromPrior(), budget=0, simulations=old))
        mended = infer(
            decay(COARSE, pd.Series(1.0, COARSE)), FromPrior(), budget=0, simulations=old
        )
        assert not doubted(mended)
    with pytest.raises(ValueError, match="it has align=None, not 'interpolate'"):
        infer(decay(COARSE, align="interpolate"), FromPrior(), budget=9, directory=tmp_path)


@pytest.mark.parametrize("source", ["object", "directory", "file", "table"])
def test_whole_outputs_are_kept_and_serve_other_data(source, tmp_path):
    run = infer(decay(FINE), FromPrior(), budget=4, directory=tmp_path / "directory")
    run.save(tmp_path / "file")
    run.simulations.to_csv(tmp_path / "table")
    k = run.simulations.theta[:, 0]
    assert np.array_equal(lfi.load(tmp_path / "directory").simulations.summaries, curve(k, FINE))
    old = run.simulations if source == "object" else tmp_path / source
    again = infer(decay(FINE, pd.Series(1.0, [9.5, 3])), FromPrior(), budget=0, simulations=old)
    assert np.array_equal(again._compared.summaries, curve(k, [9.5, 3]))
    assert np.array_equal(again.simulations.summaries, curve(k, FINE))
    with pytest.raises(ValueError, match=r"simulations lacks \[11.0\]"):
        infer(decay(FINE, pd.Series(1.0, [11.0])), FromPrior(), budget=0, simulations=old)


def test_a_solver_with_steps_of_its_own_is_interpolated_and_one_that_stops_early_fails():
    run = lfi.Run(decay(FINE, align="interpolate"), FromPrior(), seed=0)
    ids, _ = run.ask(2)
    run.tell(ids, [pd.Series(t, t) for t in ([0, 3.0, 9], [0, 1.0, 5, 8.5])])
    assert run.simulations.summaries.numpy() == pytest.approx(np.tile(DATA.index, (2, 1)))
    with pytest.raises(ValueError, match=r"lacks \[8.0\].*never extrapolates"):
        run.tell(run.ask(1)[0], [pd.Series(1.0, [0, 5.0])])


def test_old_simulations_in_a_polars_frame_are_matched_by_name():
    old = lfi.Simulations(pl.DataFrame({"k": [0.5]}), pl.DataFrame({"cases": [8], "deaths": [2]}))
    problem = lfi.Problem(PRIOR, None, pl.DataFrame({"deaths": [1], "cases": [1]}))
    assert lfi.Run(problem, FromPrior(), simulations=old).simulations.summaries.tolist() == [[2, 8]]


def test_samples_of_varying_length_are_stored_whole(tmp_path):
    problem = lfi.Problem(PRIOR, None, np.arange(30.0))
    method = lfi.EmulatedLikelihood(structure="independent")
    with lfi.Run(problem, method, budget=50, directory=tmp_path) as run:
        run.tell(run.ask(2)[0], [np.arange(100.0), np.zeros(0)])
    kept = [values.tolist() for _, values in lfi.load(tmp_path).simulations.whole.values()]
    assert kept == [list(range(100)), []]


@pytest.fixture
def as_format_2(monkeypatch):
    """Runs are described as they were before there was `align`."""

    def without_align(problem, describe=identity.describe_problem):
        return {name: value for name, value in describe(problem).items() if name != "align"}

    monkeypatch.setattr(identity, "describe_problem", without_align)


def test_a_run_that_stored_its_dates_as_numbers_resumes(tmp_path, as_format_2):
    def run(dates, budget):
        problem = lfi.Problem(
            PRIOR,
            lambda k, rng: pd.DataFrame({"on": dates, "y": k[0]}),
            pd.DataFrame({"on": dates, "y": 0}),
        )
        return infer(problem, FromPrior(), budget=budget, directory=tmp_path).simulations

    run([86_400_000, 172_800_000], 2)
    table = run(np.array(["1970-01-02", "1970-01-03"], "M8[ms]"), 3)
    assert table.summaries[2].tolist() == [86_400_000, table.theta[2], 172_800_000, table.theta[2]]


def test_a_run_that_stored_its_column_of_times_as_data_resumes(tmp_path, as_format_2):
    def simulate(theta, rng):
        return pd.DataFrame({"time": COARSE, "y": curve(theta[0], COARSE)})

    problem = lfi.Problem(PRIOR, simulate, DATA.rename_axis("time").reset_index(name="y"))
    infer(problem.with_every_column(), FromPrior(), budget=2, directory=tmp_path)
    with pytest.warns(RuntimeWarning, match="'time' is the same in every output.*align="):
        table = infer(problem, FromPrior(), budget=6, directory=tmp_path).simulations
    assert np.array_equal(table.summaries[:, 1::2], curve(table.theta[:, 0], COARSE))


def test_a_run_that_an_earlier_release_misaligned_is_not_continued(tmp_path, as_format_2):
    north = np.array([30.1, 10.1])
    problem = decay(north[::-1], pd.Series(1.0, np.float32(north)))
    infer(problem, FromPrior(), budget=2, directory=tmp_path)
    with pytest.raises(ValueError, match="earlier release stored this run's outputs by position"):
        infer(problem, FromPrior(), budget=3, directory=tmp_path)


@pytest.mark.slow
def test_a_column_that_repeats_the_datas_does_not_shrink_the_noise():
    depths = np.linspace(0.5, 8, 30)
    errors = stats.norm(0, 0.3).ppf((np.arange(30) * 7 % 30 + 0.5) / 30)

    def simulate(theta, rng):
        return pd.DataFrame({"depth": depths, "y": curve(theta[0], depths)})

    observed = pd.DataFrame({"depth": depths, "y": curve(0.3, depths) + errors})
    prior, noise = PRIOR | {"sigma": stats.uniform(0.05, 1)}, lfi.noise.Normal("sigma")
    problem = lfi.Problem(prior, simulate, observed, noise=noise)
    assert float(infer(problem, budget=24).reference_draws[:, 1].median()) == pytest.approx(
        0.305, 0.07
    )
    noisy = problem.measurement(
        0, 0, np.ones((1, 2)), simulate([1], None).to_numpy().reshape(1, -1)
    )
    assert np.array_equal(noisy[0, ::2], depths)


@pytest.mark.slow
def test_one_run_that_stops_in_the_gaps_does_not_blank_the_predictions():
    times, k = np.linspace(0.2, 8, 30), np.linspace(0.06, 1, 20)
    outputs, observed = curve(k, times), curve(0.3, times)
    outputs[4, 10:] = observed[10:] = np.nan
    problem = lfi.Problem(PRIOR, None, observed, noise=lfi.noise.Normal(0.05), skip_missing=True)
    posterior = infer(problem, budget=0, simulations=lfi.Simulations(k, outputs))
    predicted = posterior.predict(500, noise=False, seed=0).mean(0).numpy()
    assert predicted == pytest.approx(curve(0.3, times), abs=0.02)
