"""BOLFI with each rule, with BoTorch's own parts, and what it says of its own uncertainty."""

from functools import cache, partial

import numpy as np
import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    PosteriorStandardDeviation,
    UpperConfidenceBound,
    qKnowledgeGradient,
)
from botorch.acquisition.logei import qLogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.objective import LinearMCObjective, ScalarizedPosteriorTransform
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel
from scipy import stats
from support import Counted, infer, same_simulations, square_problem

import lfi_torch as lfi
from lfi_torch.acquisition import EI, LCB, PI, ExpDiffVar, ExpIntVar, MaxVar, RandMaxVar, Uniform
from lfi_torch.acquisition.builder import RuleBuilder
from lfi_torch.cli.config import build_method, config_parser, parse_config
from lfi_torch.surrogates import IWVI, BayesianGP, DeepGP, ExactGP, FlexibleGP

RULES = [ExpIntVar, ExpDiffVar, MaxVar, RandMaxVar, LCB, EI, PI, Uniform]
QUICK_DEEP_GP = partial(DeepGP, inducing=12, inference=IWVI(steps=10))
TRUTH = torch.tensor([0.3, 0.6])


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("surrogate", [ExactGP, QUICK_DEEP_GP], ids=["exact", "deep"])
def test_a_batch_is_spread_inside_the_prior_and_allows_for_pending_points(rule, surrogate):
    prior = lfi.Prior({"a": stats.uniform(), "b": stats.uniform()}, lambda a, b: a + b < 1)
    method = lfi.BOLFI(surrogate=surrogate, acquisition=rule, initial=30)
    run = lfi.Run(lfi.Problem(prior, None, [0.3, 0.6]), method, seed=0)
    ids, theta = run.ask(30)
    run.tell(ids, np.random.default_rng(0).normal(theta, 0.1))
    batch = torch.from_numpy(np.vstack([run.ask(5)[1], run.ask(2)[1]]))
    assert len(batch) == 7 and torch.pdist(batch).min() > 0.04 and (batch.sum(1) < 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
def test_every_rule_learns_to_avoid_failures(rule):
    def simulate(theta, rng):
        return theta + 0.1 * rng.normal(size=2) if theta[0] < 0.5 else np.nan

    method = lfi.BOLFI(acquisition=rule, initial=30, batch_size=4)
    failed = infer(square_problem(simulate), method, budget=46).simulations.failed
    assert failed[30:].sum() <= 3  # half of the prior fails


@pytest.mark.slow
@pytest.mark.parametrize(
    "rule",
    [partial(UpperConfidenceBound, beta=2.0), LogExpectedImprovement, qLogNoisyExpectedImprovement],
)
def test_a_stock_rule_seeks_small_distances(rule):
    state, method = torch.get_rng_state(), lfi.BOLFI(acquisition=rule, initial=30, batch_size=2)
    problem = square_problem(lambda theta, rng: theta + 0.02 * rng.normal(size=2))
    first, second = (infer(problem, method, budget=33).simulations for _ in range(2))
    assert (first.theta[30:] - TRUTH).norm(dim=1).max() < 0.15
    assert same_simulations(first, second) and torch.get_rng_state().equal(state)


@pytest.mark.slow
@pytest.mark.parametrize(
    "surrogate",
    [SingleTaskGP, partial(SingleTaskGP, covar_module=MaternKernel(ard_num_dims=2)), BayesianGP],
)
def test_other_gps_work_and_resume(surrogate, tmp_path):
    method = lfi.BOLFI(surrogate=surrogate, initial=30, batch_size=2)
    unbroken = infer(square_problem(), method, budget=36)
    assert (unbroken.sample(500, seed=0).median(0).values - TRUTH).abs().max() < 0.14
    with pytest.raises(KeyboardInterrupt):
        infer(square_problem(Counted(stop_at=33)), method, budget=36, directory=tmp_path)
    resumed = infer(square_problem(), method, budget=36, directory=tmp_path)
    assert same_simulations(resumed.simulations, unbroken.simulations)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"surrogate": FlexibleGP, "acquisition": MaxVar}, "MaxVar needs a surrogate that"),
        ({"surrogate": FlexibleGP, "tolerance": 0.1}, "tolerance needs a surrogate that"),
        ({"acquisition": UpperConfidenceBound}, "beta"),
        ({"acquisition": partial(ExpIntVar, power=0)}, "power"),
        ({"acquisition": partial(LCB, delta=2)}, "delta"),
        ({"surrogate": lambda x: SingleTaskGP(x, x)}, "train_X, train_Y"),
        ({"surrogate": lambda x, y: torch.nn.Linear(2, 1)}, "exact BoTorch GP"),
    ],
)
def test_a_pairing_that_cannot_work_is_refused_before_any_simulation(options, words):
    simulator = Counted()
    with pytest.raises((TypeError, ValueError), match=words):
        infer(square_problem(simulator), lfi.BOLFI(**options), budget=20)
    assert not simulator.calls


def test_an_adaptive_threshold_is_a_quantile_of_the_distances():
    posterior = infer(square_problem(), lfi.BOLFI(threshold_quantile=0.1, initial=18), budget=20)
    assert posterior.threshold == pytest.approx(posterior.distances.quantile(0.1).item())


def parabola():
    """Normal noise about a smooth mean, as the GP assumes. The ABC posterior is known."""
    return lfi.Problem(
        {"t": stats.norm(0, 2)},
        lambda t, rng: 3 * np.hypot(1, t - 1) + 0.5 * rng.normal(),
        0.0,
        distance=lambda value, _: value[0],
    )


@cache
def fitted(budget, seed=0):
    method = lfi.BOLFI(threshold=3.5, transform=None, initial=budget - 10, batch_size=10)
    return infer(parabola(), method, budget=budget, seed=seed)


def test_the_unnormalised_posterior_matches_draws_of_the_gp():
    posterior, theta = fitted(20), torch.tensor([[[0.0], [0.8]], [[1.2], [1.9]]]).double()
    f = posterior.surrogate.posterior(parabola().prior.to_scaled(theta))
    draws = np.random.default_rng(0).normal(f.mean, f.variance.sqrt(), (200_000, 2, 2, 1))
    sd = posterior.surrogate.noise_variance.sqrt().item()
    values = (stats.norm.pdf(theta, 0, 2) * stats.norm.cdf((3.5 - draws) / sd))[..., 0]
    found = posterior.unnormalised(theta)
    assert found.mean.numpy() == pytest.approx(values.mean(0), rel=0.02)
    assert found.variance.numpy() == pytest.approx(values.var(0), rel=0.05)
    assert found.median.numpy() == pytest.approx(np.median(values, 0), rel=0.02)
    assert found.quantile(0.9).numpy() == pytest.approx(np.quantile(values, 0.9, 0), rel=0.02)
    assert found.cdf(0.05).numpy() == pytest.approx((values < 0.05).mean(0), abs=0.005)
    assert torch.allclose(found.mean.log(), posterior.log_prob(theta))


@pytest.mark.slow
def test_the_stated_uncertainty_is_the_size_of_the_real_error():
    t = np.linspace(-6, 8, 2000)
    weights = stats.norm.pdf(t, 0, 2) * stats.norm.cdf((3.5 - 3 * np.hypot(1, t - 1)) / 0.5)
    means = torch.stack([fitted(40, seed).uncertainty.means[:, 0] for seed in range(12)])
    errors = (means.mean(1) - np.average(t, weights=weights)) / means.std(1)
    assert 0.5 < errors.square().mean().sqrt() < 1.7
    assert fitted(160).uncertainty.error < 0.6 * fitted(20).uncertainty.error


@pytest.mark.slow
def test_a_run_stops_at_its_tolerance_and_a_finer_one_carries_on(tmp_path):
    def run(tolerance):
        method = lfi.BOLFI(threshold=3.5, tolerance=tolerance, initial=25, batch_size=5)
        return infer(parabola(), method, budget=400, directory=tmp_path)

    coarse, again, fine = run(0.2), run(0.2), run(0.1)
    assert len(coarse.simulations) == len(again.simulations) < len(fine.simulations) < 400
    assert fine.uncertainty.error < 0.13 and "More simulations could move" in fine.summary()


@pytest.mark.slow
def test_the_plots_bands_narrow_with_more_simulations():
    def width(posterior):
        high, _, low = posterior.plot().axes[0].patches[1].get_data()
        assert (low <= high).all()
        return (high - low).sum() / 4000

    assert 0 < width(fitted(160)) < 0.7 * width(fitted(20))


@pytest.mark.slow
def test_a_plateau_is_searched_by_the_design():
    problem = lfi.Problem({"a": stats.uniform()}, lambda t, rng: min(abs(t[0] - 0.3), 0.02), 0.0)
    for seed in range(3):
        posterior = infer(
            problem, lfi.BOLFI(initial=6, tolerance=0.3, batch_size=3), budget=45, seed=seed
        )
        assert posterior.simulations.summaries.min() < 0.01


def test_a_threshold_passes_through_the_surrogates_own_transform():
    problem = lfi.Problem(
        {"t": stats.uniform(0, 100)},
        lambda t, rng: rng.normal(t, 3),
        30,
        distance=lfi.distances.euclidean,
    )
    surrogate = partial(ExactGP, transform=lfi.surrogates.SoftLog)
    posterior = infer(
        problem,
        lfi.BOLFI(surrogate=surrogate, transform=None, threshold=3, batch_size=10),
        budget=40,
    )
    assert posterior.threshold == pytest.approx(3)
    assert (posterior.sample(500, seed=0) - 30).abs().median() < 5


def test_botorchs_rules_get_their_arguments_in_the_right_direction():
    x = torch.linspace(0, 1, 9).double()[:, None]
    model, flip = ExactGP().fit(x, 2 + x), LinearMCObjective(-torch.ones(1).double())
    for build in (qLogExpectedImprovement, partial(qLogExpectedImprovement, objective=flip)):
        rule = RuleBuilder(build, model)(model, X_pending=None)
        assert rule.best_f.item() == pytest.approx(-2, abs=0.01)
    assert RuleBuilder(PosteriorStandardDeviation, model)(model).maximize
    scalarised = ScalarizedPosteriorTransform(-torch.ones(1))
    with pytest.raises(ValueError, match="posterior_transform"):
        RuleBuilder(partial(LogExpectedImprovement, posterior_transform=scalarised), model)
    with pytest.raises(TypeError, match="ExpIntVar"):
        RuleBuilder(qKnowledgeGradient, model)


def test_a_config_can_name_a_rule_and_an_integration(tmp_path):
    (tmp_path / "job.yaml").write_text(
        "method: {class_path: BOLFI, init_args: {"
        "acquisition: {class_path: ExpIntVar, init_args: {power: 1.0}}, "
        "surrogate: {class_path: BayesianGP, init_args: {inference: "
        "{class_path: NUTS, init_args: {draws: 4}}}}}}"
    )
    config = parse_config(config_parser("run", ""), [str(tmp_path / "job.yaml")])
    method = build_method(config.method)
    assert method.acquisition.keywords == {"power": 1} and method.surrogate().inference.draws == 4
