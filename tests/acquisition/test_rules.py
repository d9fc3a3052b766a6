import math
import warnings

import pytest
import torch
from botorch.acquisition import PosteriorMean
from botorch.generation import gen
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from scipy import stats

import lfi_torch as lfi
from lfi_torch._utils.numerics import normal_quantiles
from lfi_torch._utils.randomness import normal, seeded, uniform
from lfi_torch.acquisition import LCB
from lfi_torch.acquisition.belief import training_inputs
from lfi_torch.acquisition.moments import lower_moments
from lfi_torch.acquisition.optimiser import candidate_pool, maximise
from lfi_torch.acquisition.tempered import VarianceReduction
from lfi_torch.surrogates import IWVI, DeepGP, ExactGP

X = uniform(40, 2, generator=seeded(0))
Y = (X - 0.7).square().sum(1) + 0.02 * normal(40, generator=seeded(1))
CANDIDATES = uniform(11, 1, 2, generator=seeded(2))


def test_lcb_follows_the_papers_schedule():
    model = ExactGP().fit(X, Y)
    posterior, eta_squared = model.posterior(CANDIDATES), 2 * math.log(7**6 * math.pi**2 / 0.3)
    expected = posterior.mean - (eta_squared * posterior.variance).sqrt()
    assert torch.allclose(LCB(model, step=7)(CANDIDATES), -expected.flatten())


def test_pending_points_act_as_if_they_had_returned_their_means():
    model, pending = ExactGP().fit(X, Y), CANDIDATES[:3, 0] + 0.01
    allowing = LCB(model, X_pending=pending)(CANDIDATES)
    model.update(torch.cat([X, pending]), torch.cat([Y, model.posterior(pending).mean[:, 0]]))
    assert torch.allclose(allowing, LCB(model)(CANDIDATES), atol=1e-6)


def test_lower_moments_are_those_of_a_truncated_normal():
    mean, variance = lower_moments(normal_quantiles(20_000, X), 0.3)
    assert [mean, variance] == pytest.approx(
        stats.truncnorm(-50, stats.norm.ppf(0.3)).stats(), abs=1e-3
    )


@pytest.mark.slow
def test_the_deep_gps_rule_is_repeatable_and_differentiable():
    model = DeepGP(layers=2, inducing=10, inference=IWVI(steps=30)).fit(X, Y)
    rule = LCB(model, step=3)
    values = rule(CANDIDATES)
    for count in (1, 10, 11):
        assert torch.allclose(LCB(model, step=3)(CANDIDATES[:count]), values[:count], atol=1e-9)
    assert values.shape == (11,) and torch.equal(rule(CANDIDATES), values)
    assert torch.autograd.gradcheck(rule, CANDIDATES[:3].clone().requires_grad_(), atol=1e-3)


def test_the_optimiser_beats_a_grid_inside_a_constraint():
    prior = lfi.Prior({"a": stats.uniform(), "b": stats.uniform()}, lambda a, b: a + b < 1)
    rule, nothing = LCB(ExactGP().fit(X, Y)), torch.zeros(0, 2, dtype=torch.float64)
    best = maximise(rule, prior, candidate_pool(prior, X, seeded(0)), nothing, 0.01, "cpu")
    grid = prior.to_scaled(prior.design(300, seeded(1)))
    assert prior.from_scaled(best).sum() < 1
    assert rule(best[None, None]) > rule(grid[:, None]).max() - 0.005


def test_greedy_choices_are_those_of_brute_force():
    roots = normal(2, 9, 9, generator=seeded(0))
    covariance, noise = roots @ roots.mT, 1 + uniform(2, 9, generator=seeded(1))
    weights = uniform(9, generator=seeded(2)) * (torch.arange(9) >= 2)

    def remaining(rows):
        cross = covariance[:, rows]
        explained = cross * torch.linalg.solve(
            cross[:, :, rows] + noise[:, rows].diag_embed(), cross
        )
        return float((weights * (covariance.diagonal(0, 1, 2) - explained.sum(1)) / noise).sum())

    expected = [0, 1]
    for _ in range(3):
        expected.append(
            min(set(range(9)) - set(expected), key=lambda row: remaining([*expected, row]))
        )
    reduction = VarianceReduction(covariance, noise, weights / noise, taken=2)
    gains = [remaining([0, 1]) - remaining([0, 1, row]) for row in range(2, 9)]
    assert reduction.gains().tolist() == pytest.approx(gains)
    assert (2 + reduction.greedy(3, torch.ones(7))).tolist() == expected[2:]


def test_a_botorch_gp_with_normalize_gives_its_inputs_in_the_users_units():
    x = 10 + 5 * torch.linspace(0, 1, 8, dtype=torch.float64)[:, None]
    model = SingleTaskGP(x, (x - 12).square(), input_transform=Normalize(1))
    assert torch.equal(training_inputs(model), x)
    assert torch.equal(training_inputs(model.eval()), x) and model.train_inputs[0].max() == 1


def test_the_fallback_optimiser_gives_no_warning(monkeypatch):
    monkeypatch.setattr(gen, "get_reasons_against_fast_path", lambda **_: ["a newer scipy"])
    x = torch.linspace(0, 1, 8, dtype=torch.float64)[:, None]
    rule = PosteriorMean(SingleTaskGP(x, -(x - 0.4).square()))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        best = maximise(rule, lfi.Prior({"a": stats.uniform()}), x, x[:0], 0.01, "cpu")
    assert not caught and best.item() == pytest.approx(0.4, abs=0.03)
