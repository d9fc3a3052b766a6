"""The evidence, the likelihood and model comparison, against closed forms."""

from functools import cache

import numpy as np
import pyro
import pytest
import torch
from scipy import stats
from support import infer

import lfi_torch as lfi

pytestmark = pytest.mark.slow
DESIGN = np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0], [1.0, 3.0]])
DATA = np.array([0.4, 1.1, 1.3, 2.2])
NORMALS = {"a": stats.norm(), "b": stats.norm()}


def marginal(design, sd, data=DATA):
    return stats.multivariate_normal(cov=design @ design.T + sd**2 * np.eye(len(design))).logpdf(
        data
    )


@cache
def measured(slope=True):
    prior = NORMALS if slope else NORMALS | {"b": 0.0}
    problem = lfi.Problem(prior, lambda t, rng: DESIGN @ t, DATA, noise=lfi.noise.Normal(0.5))
    return infer(problem, budget=24)


def stated(structure, prior, simulator, observed, budget=120, **options):
    method = lfi.EmulatedLikelihood(structure=structure, initial=budget)
    return infer(lfi.Problem(prior, simulator, observed, **options), method, budget=budget)


def is_near(evidence, exact, tolerance):
    return abs(evidence.value - exact) < min(tolerance, 3 * evidence.error + 0.02)


def test_a_linear_model_with_known_noise():
    value, error = measured().log_evidence()
    assert value == pytest.approx(marginal(DESIGN, 0.5), abs=0.03) and error < 0.05
    theta = torch.tensor([[0.3, 0.6], [0.5, 0.4]], dtype=torch.float64, requires_grad=True)
    values = measured().log_likelihood(theta)
    errors = DATA - theta.detach().numpy() @ DESIGN.T
    assert values.tolist() == pytest.approx(stats.norm(0, 0.5).logpdf(errors).sum(1), abs=0.02)
    [gradient] = torch.autograd.grad(values.sum(), theta)
    assert gradient.numpy() == pytest.approx(errors @ DESIGN / 0.25, abs=0.05)


def test_the_likelihood_is_a_factor_of_a_pyro_model():
    def model():
        theta = pyro.sample("theta", pyro.distributions.Normal(0.0, 1.0).expand([2]).to_event(1))
        pyro.factor("data", measured().log_likelihood(theta))

    point = torch.tensor([0.3, 0.6])
    trace = pyro.poutine.trace(pyro.condition(model, {"theta": point})).get_trace()
    exact = stats.norm.logpdf(point).sum() + stats.norm(DESIGN @ [0.3, 0.6], 0.5).logpdf(DATA).sum()
    assert trace.log_prob_sum() == pytest.approx(exact, abs=0.02)


def test_a_constraint_and_failures_count():
    def simulate(theta, rng):
        return theta if rng.random() < 0.5 else None

    prior = lfi.Prior({"a": stats.norm()}, lambda a: a > 0)
    posterior = infer(lfi.Problem(prior, simulate, 1.5, noise=lfi.noise.Normal(0.2)), budget=120)
    # The constraint doubles the prior's density, and the failures halve the likelihood.
    assert is_near(posterior.log_evidence(), stats.norm(0, np.sqrt(1.04)).logpdf(1.5), 0.25)


@pytest.mark.parametrize("structure", ["summaries", "smooth"])
def test_log_normal_outputs_in_large_units_with_a_copy_and_a_constant(structure):
    def simulate(theta, rng):
        y = 1e4 * np.exp(rng.normal(DESIGN[:3] @ theta, 0.7))
        return [*y, 2 * y[0], 7.0]

    y = 1e4 * np.exp(DATA[:3])
    posterior = stated(structure, NORMALS, simulate, [*y, 2 * y[0], 7.0], 200)
    exact = marginal(DESIGN[:3], 0.7, DATA[:3]) - np.log(y).sum()
    assert is_near(posterior.log_evidence(), exact, 0.4)
    draws = posterior.predict(500, seed=0)
    assert torch.allclose(draws[:, 3], 2 * draws[:, 0])
    assert (draws[:, 4] == 7).all()


@pytest.mark.parametrize(("structure", "step"), [("counts", 1), ("summaries", 0.25)])
def test_conjugate_counts(structure, step):
    prior, counts = {"rate": stats.gamma(4, scale=5)}, np.array([17, 24])
    posterior = stated(
        structure, prior, lambda rate, rng: step * rng.poisson(rate, 2), step * counts
    )
    total = stats.nbinom(4, 1 / (1 + 10)).logpmf(41)
    assert is_near(posterior.log_evidence(), total + stats.binom(41, 0.5).logpmf(17), 0.3)
    draws = posterior.predict(4000, seed=0) / step
    assert torch.equal(draws, draws.round())
    mean = 45 / 2.2  # the posterior is a gamma of shape 45 and rate 2.2
    assert draws.mean() == pytest.approx(mean, rel=0.08)
    assert draws.var() == pytest.approx(mean + 45 / 2.2**2, rel=0.3)


@pytest.mark.parametrize("structure", ["independent", "series", "iid"])
def test_many_normal_values_in_small_units(structure):
    data, iid = 1e-3 * np.random.default_rng(0).normal(0.5, 1, 30), structure == "iid"
    posterior = stated(
        None if iid else structure,
        {"mu": stats.norm()},
        lambda mu, rng: 1e-3 * rng.normal(mu[0], 1, None if iid else 30),
        data,
        200 if iid else 80,
        iid=iid,
    )
    exact = marginal(np.ones((30, 1)), 1.0, 1e3 * data) + 30 * np.log(1e3)
    assert is_near(posterior.log_evidence(), exact, 1.0)
    theta = torch.tensor([[0.4], [0.7]], dtype=torch.float64, requires_grad=True)
    [gradient] = torch.autograd.grad(posterior.log_likelihood(theta).sum(), theta)
    ahead, behind = (posterior.log_likelihood(theta.detach() + h) for h in (0.01, -0.01))
    assert gradient[:, 0].tolist() == pytest.approx(((ahead - behind) / 0.02).tolist(), abs=0.05)


def test_the_table_of_two_models(tmp_path):
    models = {"level": measured(slope=False), "trend": measured()}
    log_factor = marginal(DESIGN[:, :1], 0.5) - marginal(DESIGN, 0.5)
    table = lfi.compare(models)
    assert list(table.probabilities) == ["trend", "level"]
    assert np.log(table.bayes_factors["level"]) == pytest.approx(log_factor, abs=0.04)
    assert table.probabilities["trend"] == pytest.approx(1 / (1 + np.exp(log_factor)), abs=0.01)
    weighted = lfi.compare(models, {"level": np.exp(-log_factor), "trend": 1})
    assert weighted.probabilities["level"] == pytest.approx(0.5, abs=0.01)
    assert "Bayes factor" in str(table) and len(table.plot().axes) == 2
    models["trend"].save(tmp_path / "trend")
    assert lfi.compare(models | {"trend": lfi.load(tmp_path / "trend")}).errors == table.errors


def test_evidences_that_mean_nothing_side_by_side_are_refused():
    def run(summary=None, simulator=lambda mu, rng: rng.normal(mu, 1, 3), observed=(0.0, 1, 2)):
        return stated(None, {"mu": stats.norm()}, simulator, observed, 19, summary=summary)

    raw, by_mean = run(), run(np.mean)
    assert "of the summaries" in str(lfi.compare({"a": by_mean, "b": run(lambda y: sum(y) / 3)}))
    others = {
        "different data,": run(observed=[0.0, 1, 3]),
        "different summaries": by_mean,
        "output 0 is continuous in the first and a value that recurs": run(
            simulator=lambda mu, rng: rng.normal(mu, 1, 3).clip(0)
        ),
        "only an acceptance rate": infer(raw._problem, lfi.RejectionABC(), budget=50),
    }
    for message, other in others.items():
        with pytest.raises(ValueError, match=message):
            lfi.compare({"a": raw, "b": other})
    with pytest.raises(ValueError, match="different summaries"):  # though both are 1 here
        lfi.compare({"mean": by_mean, "median": run(np.median)})


def test_learnt_summaries_have_no_evidence_but_still_predict():
    posterior = stated(
        "learnt", NORMALS, lambda t, rng: rng.normal(t.repeat(6), 0.5), [1.0] * 12, 60
    )
    with pytest.raises(ValueError, match="summaries of its own"):
        posterior.log_evidence()
    assert posterior.predict(500, seed=0).mean() == pytest.approx(0.96, abs=0.4)  # the prior's is 0


@pytest.mark.parametrize("method", [lfi.RejectionABC(), lfi.SMCABC()])
def test_abc_compares_acceptance_rates_at_one_threshold(method):
    def run(sd, **options):
        simulator = lfi.simulators.Batched(lambda mu, rng: rng.normal(mu, 0.5))
        problem = lfi.Problem({"mu": stats.norm(0, sd)}, simulator, 0.3, **options)
        return infer(problem, method, budget=40_000)

    narrow = run(1)
    table = lfi.compare({"narrow": narrow, "wide": run(5)})
    exact = np.diff(stats.norm(0, np.hypot([1, 5], 0.5)).logpdf(0.3))[0]
    assert np.log(table.bayes_factors["wide"]) == pytest.approx(exact, abs=0.25)
    with pytest.raises(ValueError, match="different distances"):
        lfi.compare({"a": narrow, "b": run(1, distance=lfi.distances.euclidean)})
    for question in (narrow.log_evidence, narrow.sensitivity, lambda: narrow.predict(5)):
        with pytest.raises(NotImplementedError, match=r"lfi\.EmulatedLikelihood"):
            question()


def test_an_observed_zero_is_not_given_a_huge_density_on_the_log_scale():
    def simulate(sigma, rng):
        return rng.lognormal(0, sigma[0], 50)

    data = np.append(simulate([1.3], np.random.default_rng(0))[1:], 0)
    posterior = stated("independent", {"sigma": stats.uniform(1, 1)}, simulate, data, 40)
    assert posterior.log_evidence().value < stats.lognorm(1.3).logpdf(data[:-1]).sum() + 10
