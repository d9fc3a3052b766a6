"""Each check fires on a problem built to be faulty, and stays quiet on sound ones."""

import re
from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats
from support import Counted, infer, square_problem

import lfi_torch as lfi
from lfi_torch.posterior import checks
from lfi_torch.posterior.density import DensityPosterior
from lfi_torch.posterior.smc import Target

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
METHODS = {"default": None, "BOLFI": lfi.BOLFI(batch_size=10)}
NAMES = ["surrogate", "observation", "stability", "sampler", "edge", "information"]


def named(message):
    """The outputs that a finding names, in the words of whichever structure was chosen."""
    return [int(index) for index in re.findall(r"(?:summary |output \[)(\d+)", message)]


def with_sum(theta, rng):
    return np.array([*theta, theta.sum()]) + 0.03 * rng.normal(size=3)


SOUND = [
    ({"a": stats.uniform(), "b": stats.uniform()}, with_sum),
    ({"rate": stats.lognorm(1, scale=20)}, lambda t, rng: rng.poisson(t, 3)),
    (
        {"mu": stats.norm(0, 3)},
        lambda t, rng: np.array([t[0], np.sin(t[0])]) + rng.normal(0, 0.3, 2),
    ),
    ({"sd": stats.loguniform(0.1, 10)}, lambda t, rng: rng.normal(0, t[0], 10).std()),
]


@cache
def sound_report(number):
    prior, simulate = SOUND[number % len(SOUND)]
    truth = lfi.Prior(prior).sample(1, seed=number)[0].numpy()
    problem = lfi.Problem(prior, simulate, simulate(truth, np.random.default_rng(number)))
    return infer(problem, lfi.EmulatedLikelihood(batch_size=25), budget=66, seed=number).check()


@pytest.mark.slow
def test_each_check_is_quiet_on_nine_sound_problems_in_ten():
    for name in NAMES:
        assert sum(sound_report(number)[name].passed for number in range(10)) >= 9, name


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_summaries_that_cannot_be_matched_together_are_found(method):
    simulator = Counted(with_sum)
    posterior = infer(square_problem(simulator, [0.3, 0.6, 1.3]), METHODS[method], budget=60)
    finding = posterior.check()["observation"]
    assert finding.passed is False and 2 in named(finding.message) and finding.advice
    assert f"Warning: {finding}" in posterior.summary() and len(simulator.calls) == 60
    assert not posterior.check().passed and "WARNING" in str(posterior.check())


@pytest.mark.slow
def test_the_summary_that_is_off_is_named(tmp_path):
    def simulate(theta, rng):
        return np.array([*theta, 0, 0]) + 0.1 * rng.normal(size=4)

    problem = square_problem(simulate, [0.3, 0.6, 0.05, 0.55])
    posterior = infer(problem, budget=60, directory=tmp_path)
    for result in (posterior, lfi.load(tmp_path)):
        message = result.check()["observation"].message
        assert named(message) == [3]


@pytest.mark.slow
def test_a_surrogate_that_misses_two_branches_is_found():
    def simulate(theta, rng):
        return theta + rng.choice([-0.5, 0.5]) + 0.01 * rng.normal()

    problem = lfi.Problem({"t": stats.uniform()}, simulate, 0.9)
    plain = infer(problem, lfi.EmulatedLikelihood(surrogate=lfi.surrogates.ExactGP), budget=160)
    assert plain.check()["surrogate"].passed is False
    assert infer(problem, budget=160).check()["surrogate"].passed


@pytest.mark.parametrize(("width", "passed"), [(1.0, True), (0.4, False)])
def test_intervals_that_are_too_narrow_are_found(width, passed):
    rng = np.random.default_rng(0)
    held_out = checks.HeldOut(rng.normal(size=(60, 1)), rng.normal(0, width, (199, 60, 1)), ["y"])
    assert checks.surrogate_finding(held_out).passed is passed


def test_an_answer_that_the_last_simulations_changed_is_found():
    rng = np.random.default_rng(0)
    theta = np.concatenate([rng.uniform(0.6, 1, 32), rng.uniform(0, 0.4, 8)])
    table = lfi.Simulations(
        theta, np.sin(9 * theta) + 4 * (1 - theta) ** 4 + rng.normal(0, 0.05, 40)
    )
    problem = lfi.Problem({"t": stats.uniform()}, None, 3.5)
    assert infer(problem, budget=0, simulations=table).check()["stability"].passed is False


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "observed", "passed"),
    [
        (stats.uniform(), 1.35, False),
        (stats.uniform(), 0.98, True),
        (stats.norm(0, 0.3), -1.5, False),
        (stats.norm(0, 0.3), -0.7, True),
    ],
)
def test_mass_against_the_priors_edge_is_found(law, observed, passed):
    problem = lfi.Problem({"t": law}, lambda t, rng: rng.normal(t, 0.1), observed)
    finding = infer(problem, budget=40).check()["edge"]
    assert finding.passed is passed
    assert passed or ("t (upper)" if observed > 0 else "t (lower)") in finding.message


def test_an_uninformed_parameter_is_named():
    problem = square_problem(lambda theta, rng: rng.normal(theta[0], 0.1), [0.3])
    finding = infer(problem, budget=50).check()["information"]
    assert finding.passed is False and "of b:" in finding.message


@pytest.mark.slow
def test_a_sampler_lost_among_needles_is_found():
    prior = lfi.Prior({name: stats.uniform() for name in "abc"})
    theta = prior.sample(5, seed=0)
    needles = Target(prior, lambda x: 300 * (2000 * x).sin().sum(1) + 300 * (1414 * x).sin().sum(1))
    assert (
        DensityPosterior(needles, lfi.Simulations(theta, theta)).check()["sampler"].passed is False
    )


def test_a_check_that_breaks_is_reported_and_spares_the_summary():
    posterior = infer(square_problem(), lfi.BOLFI(), budget=12)

    def broken(_):
        raise torch.linalg.LinAlgError("singular")

    posterior._refit = broken
    assert "The stability check could not be made: singular" in posterior.summary()


def test_a_coin_that_the_data_settle_counts_as_informed():
    usual = np.arange(1000.0)[:, None] % 2
    assert checks.information_finding(["coin"], np.ones((50, 1)), usual).passed
