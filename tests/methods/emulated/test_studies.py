"""Studies whose outputs are linear in the parameters, so that their posteriors are known."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from support import infer, same_simulations, wasserstein

import lfi_torch as lfi
from lfi_torch._utils.randomness import seeded
from lfi_torch.likelihoods.experiments import ExperimentsTerm

pytestmark = pytest.mark.slow
TIMES, SD = np.arange(6.0), 0.3
PRIOR = {"level": stats.norm(), "slope": stats.norm()}
DOSES = {"none": 0, "low": 1, "high": 3}
DATA = {
    "none": pd.Series([0.6, 0.2], [0.0, 4.0]),
    "low": pd.Series([0.1, -0.4, -1.6], [1.0, 2.0, 5.0]),
    "high": pd.Series([-1.9], [2.0]),
}
NOISE = lfi.noise.Normal(SD)
IN_ONE_ROUND = lfi.EmulatedLikelihood(initial=14)


def line(theta, rng, dose):
    return pd.Series(theta[0] + theta[1] * dose * TIMES, TIMES)


def experiments(data=DATA, doses=DOSES):
    return {name: lfi.Experiment(data[name], inputs={"dose": doses[name]}) for name in data}


def study(simulator=line, observed=None, prior=PRIOR, noise=NOISE):
    return lfi.Problem(prior, simulator, observed or experiments(), noise=noise)


def regression(design, y, variances, prior_covariance=None):
    """Draws from a linear model's posterior, and its log evidence."""
    prior_covariance = np.eye(design.shape[1]) if prior_covariance is None else prior_covariance
    marginal = design @ prior_covariance @ design.T + np.diag(variances + 0 * y)
    gain = prior_covariance @ design.T @ np.linalg.inv(marginal)
    law = gain @ y, prior_covariance - gain @ design @ prior_covariance
    draws = np.random.default_rng(0).multivariate_normal(*law, 20_000)
    return draws, stats.multivariate_normal(0 * y, marginal).logpdf(y)


def exact(data=DATA, doses=DOSES):
    x = np.concatenate([doses[name] * series.index for name, series in data.items()])
    return regression(np.c_[1 + 0 * x, x], np.concatenate(list(data.values())), SD**2)


@pytest.fixture(scope="module")
def fitted():
    return infer(study(), lfi.EmulatedLikelihood(batch_size=10), budget=40)


def test_one_emulator_serves_experiments_with_their_own_times(fitted):
    draws, log_evidence = exact()
    assert wasserstein(draws, fitted.reference_draws) < 0.1
    assert fitted.log_evidence().value == pytest.approx(log_evidence, abs=0.1)
    assert fitted.check().passed and "share one emulator" in fitted.summary()
    table = fitted.simulations
    assert table.inputs["dose"] == [DOSES[name] for name in table.experiments]
    outputs = [line(t, None, dose) for t, dose in zip(table.theta.numpy(), table.inputs["dose"])]
    assert np.allclose(table.summaries, outputs)
    at = torch.tensor([[0.4, -0.4, 1.0]]).double()
    assert fitted.emulator.posterior(at).mean[0].numpy() == pytest.approx(
        0.4 - 0.4 * TIMES, abs=0.02
    )


def test_the_log_likelihood_is_that_of_all_the_experiments(fitted):
    theta = fitted.sample(5, seed=0)
    expected = [
        sum(
            stats.norm.logpdf(y, line(t, None, DOSES[k])[y.index], SD).sum()
            for k, y in DATA.items()
        )
        for t in theta.numpy()
    ]
    assert fitted.log_likelihood(theta).numpy() == pytest.approx(expected, abs=0.1)


def test_predictions_repeat_an_experiment_or_make_a_new_one(fitted):
    draws, rng = exact()[0], np.random.default_rng(1)
    expected = draws[:, :1] + draws[:, 1:] * 3 * TIMES + rng.normal(0, SD, (len(draws), 6))
    assert wasserstein(expected, fitted.predict(3000, seed=0, experiment="high")) < 0.12
    new = fitted.predict(3000, noise=False, seed=0, inputs={"dose": 1})
    assert wasserstein(draws[:, :1] + draws[:, 1:] * TIMES, new) < 0.12
    between = fitted.predict(500, noise=False, seed=0, inputs={"dose": 2})[:, -1]
    assert abs(between.mean() - (draws @ [1, 10]).mean()) < 2 * between.std()
    with pytest.warns(RuntimeWarning, match="extrapolation"):
        fitted.predict(1, inputs={"dose": 30})
    with pytest.raises(ValueError, match="experiment must be one of none, low, high"):
        fitted.predict(1)


def test_other_experiments_are_fitted_from_the_same_simulations(fitted):
    data, doses = {"new": pd.Series([0.4, -0.8], [0.0, 3.0])}, {"new": 1}
    other = fitted.condition(experiments(data, doses))
    assert wasserstein(exact(data, doses)[0], other.reference_draws) < 0.12
    with pytest.warns(RuntimeWarning, match="inputs of new lie far outside"):
        assert not fitted.condition(experiments(data, {"new": 40})).check().passed


def test_the_check_names_the_experiment_that_does_not_fit(fitted):
    wrong = DATA | {"none": pd.Series([0.6, 3.6, 0.2], [0.0, 2.0, 4.0])}
    finding = fitted.condition(experiments(wrong)).check()["observation"]
    assert not finding.passed and " 'none' (" in finding.message


def test_a_result_keeps_its_experiments_when_saved_or_reused(fitted, tmp_path):
    fitted.save(tmp_path / "fit.npz")
    fitted.simulations.to_csv(tmp_path / "runs.csv")
    table = fitted.simulations
    by_hand = lfi.Simulations(
        {"dose": table.inputs["dose"], "slope": table.theta[:, 1], "level": table.theta[:, 0]},
        pd.DataFrame(table.summaries, columns=TIMES),
    )
    for source in (tmp_path / "fit.npz", tmp_path / "runs.csv", by_hand):
        again = lfi.Run(study(), simulations=source).simulations
        assert same_simulations(again, table) and again.experiments == table.experiments
    assert torch.equal(pickle.loads(pickle.dumps(fitted)).sample(5, 1), fitted.sample(5, 1))


def test_workers_a_resumed_store_and_ask_and_tell_agree(tmp_path):
    calls = []

    def interrupted(theta, rng, dose):
        calls.append(dose)
        if len(calls) == 9:
            raise KeyboardInterrupt
        return line(theta, rng, dose)

    with pytest.raises(KeyboardInterrupt):
        infer(study(interrupted), IN_ONE_ROUND, budget=18, directory=tmp_path)
    resumed = infer(study(interrupted), IN_ONE_ROUND, budget=18, directory=tmp_path).simulations
    assert len(calls) == 19
    stored = lfi.load(tmp_path).simulations
    parallel = infer(study(), IN_ONE_ROUND, budget=18, workers=2, seed=0).simulations
    for table in (stored, parallel):
        assert same_simulations(table, resumed) and table.experiments == resumed.experiments
    with pytest.raises(ValueError, match="'low' has the inputs"):
        infer(study(observed=experiments(doses=DOSES | {"low": 2})), budget=18, directory=tmp_path)

    run = lfi.Run(study(None), seed=0)
    ids, theta = run.ask(9)
    assert sorted(run.experiments(ids)) == sorted(list(DOSES) * 3)
    run.tell(ids, [line(t, None, **own) for t, own in zip(theta, run.inputs(ids))])
    assert run.simulations.inputs["dose"] == [DOSES[name] for name in run.experiments(ids)]


def test_a_program_gets_the_inputs(tmp_path):
    script = tmp_path / "model.py"
    script.write_text("import sys\nprint(float(sys.argv[1]) * float(sys.argv[2]))")
    command = lfi.simulators.Command([sys.executable, "-S", script, "{k}", "{dose}"])
    observed = {str(dose): lfi.Experiment(0.5 * dose, inputs={"dose": dose}) for dose in (1, 2)}
    table = infer(study(command, observed, {"k": stats.norm()}), budget=6).simulations
    assert np.allclose(
        table.summaries[:, 0], table.theta[:, 0] * torch.tensor(table.inputs["dose"])
    )


@pytest.mark.parametrize("apart", ["tables", "lengths"])
def test_experiments_whose_inputs_or_outputs_differ_in_kind_are_emulated_apart(apart):
    def simulate(theta, rng, times, dose):
        times = TIMES[: int(times)] if apart == "lengths" else times
        return pd.Series(theta[0] + theta[1] * dose * times, times)

    observed = {
        name: lfi.Experiment(
            y,
            inputs={"times": y.index.max() + 1 if apart == "lengths" else y.index.to_numpy()}
            | {"dose": DOSES[name]},
        )
        for name, y in DATA.items()
    }
    posterior = infer(study(simulate, observed), lfi.EmulatedLikelihood(initial=36), budget=36)
    assert posterior.notes[0].endswith("emulators.")
    assert posterior.predict(2, experiment="high").shape == (2, 1 if apart == "tables" else 3)
    assert wasserstein(exact()[0], posterior.reference_draws) < 0.12


def test_an_experiment_whose_runs_all_fail_is_named_and_the_rest_are_used():
    def fragile(theta, rng, dose):
        if dose == 3:
            raise OverflowError("too stiff")
        return line(theta, rng, dose) if theta[0] < 1.5 else pd.Series(-9999.0, TIMES)

    with pytest.warns(RuntimeWarning, match="experiment 'high' failed.*too stiff"):
        posterior = infer(study(fragile), lfi.EmulatedLikelihood(initial=33), budget=40)
    assert "high" not in posterior.simulations.experiments[33:]
    rest = {name: DATA[name] for name in ("none", "low")}
    assert wasserstein(exact(rest)[0], posterior.reference_draws) < 0.25


def test_outputs_on_a_solvers_own_steps_share_an_emulator():
    def adaptive(theta, rng, dose):
        times = np.linspace(0, 5, 8) + np.r_[0, np.full(6, 0.2 * np.tanh(theta[0])), 0]
        return pd.Series(theta[0] + theta[1] * dose * times, times)

    problem = lfi.Problem(PRIOR, adaptive, experiments(), noise=NOISE, align="interpolate")
    assert wasserstein(exact()[0], infer(problem, IN_ONE_ROUND, budget=18).reference_draws) < 0.15


def test_failures_by_chance_do_not_tilt_a_study_of_many_experiments():
    data = np.random.default_rng(0).normal(0.3, 3, 60)
    observed = {str(e): lfi.Experiment(y) for e, y in enumerate(data)}
    problem = study(
        lambda theta, rng: None if rng.random() < 0.2 else theta,
        observed,
        {"level": stats.norm()},
        lfi.noise.Normal(3),
    )
    theta = np.linspace(-1, 1, 5)[:, None]
    expected = stats.norm.logpdf(data, theta, 3).sum(1)
    for seed in range(3):
        posterior = infer(problem, lfi.EmulatedLikelihood(initial=40), budget=40, seed=seed)
        found = posterior.log_prob(theta).numpy() - stats.norm.logpdf(theta[:, 0])
        assert np.ptp(found - expected) < 0.1


def test_a_noise_free_control_does_not_hide_a_random_simulator():
    def simulate(theta, rng, dose):
        return line(theta + [0, rng.normal(0, 0.5)], rng, dose)

    run = lfi.Run(study(None), IN_ONE_ROUND, seed=0, budget=40)
    ids, theta = run.ask(14)
    rng = np.random.default_rng(0)
    run.tell(ids, [simulate(t, rng, **own) for t, own in zip(theta, run.inputs(ids))])
    ids, repeated = run.ask(1)
    assert run.experiments(ids) == ["high"] and (theta == repeated).all(1).any()


def test_independent_values_at_the_priors_edge_fail_the_check():
    observed = {"a": lfi.Experiment(1.25), "b": lfi.Experiment(1.3)}
    prior, noise = {"k": lfi.Varying(stats.uniform())}, lfi.noise.Normal(0.08)
    problem = study(lambda theta, rng: theta, observed, prior, noise)
    posterior = infer(problem, lfi.EmulatedLikelihood(initial=10), budget=10)
    assert "k[a] (upper), k[b] (upper)" in posterior.check()["edge"].message
    assert pickle.loads(pickle.dumps(posterior)).names == ["k[a]", "k[b]"]


def test_each_row_gets_its_own_experiments_exact_likelihood():
    """The grid of experiments against a plain loop, under unlike noises and in any order."""
    noises = [lfi.noise.Normal("sd", correlation=0.6), lfi.noise.StudentT("sd", 4), NOISE]
    observed = {
        name: lfi.Experiment(DATA[name], inputs={"dose": DOSES[name]}, noise=noise)
        for name, noise in zip(["low", "none", "high"], noises)
    }
    stated = study(observed=observed, prior=PRIOR | {"sd": stats.lognorm(0.3, scale=SD)}).study
    numbers = torch.tensor([2, 0, 1, 0, 0, 1] * 8)
    rows = stated.rows(stated.own.design(48, seeded(0)), numbers)
    whole = np.array([line(row, None, row[3]) for row in rows.numpy()])
    each = [whole[:, DATA[name].index.astype(int)] for name in stated.names]
    data = [torch.from_numpy(own.observed_summaries[None]) for own in stated.problems]
    bound = [own.noise for own in stated.problems]
    outputs, options = torch.from_numpy(np.hstack(each)), {"generator": seeded(0), "unused": [2, 4]}
    term = ExperimentsTerm(stated.row_prior, bound, data, rows, outputs, **options)
    f = term.surrogate.components.clone().requires_grad_()
    value, gradient, _ = term.likelihood(rows, None, f).expansion(f)
    expected = [
        bound[e].log_prob(data[e], torch.from_numpy(each[e][i, None]), rows[i, None]).item()
        for i, e in enumerate(numbers.tolist())
    ]
    assert value.detach().numpy() == pytest.approx(expected)
    assert torch.allclose(gradient, torch.autograd.grad(value.sum(), f)[0])


@pytest.fixture(scope="module")
def population():
    """Sixteen subjects, of whom the first has no data and the second has one value."""
    rng = np.random.default_rng(0)
    levels = rng.normal(0.5, 0.7, 16)
    counts = [0, 1, *[3] * 14]
    data = {
        f"s{e}": pd.Series(rng.normal(level - 0.3 * TIMES[:count], SD), TIMES[:count])
        for e, (level, count) in enumerate(zip(levels, counts))
    }
    prior = PRIOR | {"level": lfi.Varying(stats.norm(), spread=0.7)}
    problem = study(observed=experiments(data, dict.fromkeys(data, 1)), prior=prior)
    subject = np.repeat(np.eye(16), counts, 0)
    times = np.concatenate([series.index for series in data.values()])
    loadings = np.eye(18)
    loadings[2:, 0], loadings[2:, 2:] = 1, 0.7 * np.eye(16)
    design, y = np.c_[0 * times, times, subject], np.concatenate(list(data.values()))
    truth = regression(design, y, SD**2, loadings @ loadings.T)
    return infer(problem, lfi.EmulatedLikelihood(batch_size=8), budget=20), *truth


def test_a_population_is_sampled_on_an_emulator_of_one_subject(population):
    posterior, draws, log_evidence = population
    assert posterior.names[:4] == ["level", "slope", "level[s0]", "level[s1]"]
    assert posterior.simulations.theta.shape == (20, 2)
    assert wasserstein(draws, posterior.reference_draws) < 0.12
    assert posterior.log_evidence().value == pytest.approx(log_evidence, abs=0.3)
    assert posterior.check().passed
    more = posterior.sample(6000, seed=1)
    assert len(more.unique(dim=0)) > 5900 and wasserstein(draws, more) < 0.12


def test_a_new_subject_comes_from_the_population(population):
    posterior, draws, _ = population
    for own, options in ((2, {"inputs": {"dose": 1}}), (7, {"experiment": "s5"})):
        predicted = posterior.predict(3000, noise=False, seed=0, **options)
        assert wasserstein(draws[:, own, None] + draws[:, 1:2] * TIMES, predicted) < 0.15


def test_the_summary_and_the_plot_put_the_population_first(population, tmp_path):
    posterior, draws, _ = population
    posterior.save(tmp_path / "fit.npz")
    for result in (posterior, lfi.load(tmp_path / "fit.npz")):
        rows = [line.split()[0] for line in result.summary().splitlines()[1:7]]
        lowest = posterior.names[2 + draws[:, 2:].mean(0).argmin()]
        assert rows[:3] == ["level", "slope", lowest] and rows[5] == "Of"
        assert len(result.plot(truth={"slope": -0.3}).axes) == 4


@pytest.mark.parametrize("kind", ["samples", "summaries"])
def test_random_simulators_share_a_density(kind):
    rng, counts = np.random.default_rng(3), [60, 45, 80]
    data = [rng.normal(0.4 - 0.3 * dose, 1, n) for dose, n in zip(DOSES.values(), counts)]
    if kind == "summaries":
        data, counts = [values[:45] for values in data], [45] * 3

    def trials(theta, rng, dose):
        return rng.normal(theta[0] + theta[1] * dose, 1, counts[0])

    summary = np.mean if kind == "summaries" else None
    problem = lfi.Problem(PRIOR, trials, experiments(dict(zip(DOSES, data))), summary)
    posterior = infer(problem, lfi.EmulatedLikelihood(initial=50, batch_size=40), budget=90)
    design, means = np.c_[np.ones(3), list(DOSES.values())], np.array([v.mean() for v in data])
    draws = regression(design, means, 1 / np.array(counts))[0]
    assert wasserstein(draws, posterior.reference_draws) < 0.7  # the prior is 9 and 16 times wider
    assert posterior.check()["observation"].passed
    predicted = posterior.predict(500, seed=0, experiment="high")
    assert float(predicted.mean()) == pytest.approx((draws @ [1, 3]).mean(), abs=0.15)


def test_a_region_that_fails_is_left_out_of_a_study_of_many_experiments():
    observed = {str(e): lfi.Experiment(y) for e, y in enumerate(np.linspace(-3, 3, 12))}
    problem = study(
        lambda theta, rng: None if theta[0] > 0.2 else theta,
        observed,
        {"level": stats.norm()},
        lfi.noise.Normal(3),
    )
    draws = infer(problem, lfi.EmulatedLikelihood(initial=40), budget=40).reference_draws
    assert (draws > 0.3).double().mean() < 0.01 < (draws > -0.1).double().mean()
