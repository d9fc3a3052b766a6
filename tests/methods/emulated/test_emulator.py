"""`posterior.emulator` is a module in the user's units, whatever the structure."""

import copy
import pickle
from functools import cache

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from botorch.models.model import Model
from gpytorch.kernels import Kernel
from pytorch_lightning.callbacks import ModelCheckpoint
from scipy import stats
from support import infer

import lfi_torch as lfi
from lfi_torch._utils.randomness import seeded
from lfi_torch.surrogates import ExactGP, PooledDensity, SurrogateModule

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
PRIOR = {"size": stats.loguniform(2e3, 2e4), "rate": stats.uniform(0.1, 0.4)}  # not in name order
TIMES, TRUTH = np.arange(12), np.array([6e3, 0.3])


def decay(theta):
    return theta[..., :1] * np.exp(-theta[..., 1:] * TIMES)


def with_copies(theta):
    """With a constant and a linear copy, which no structure models."""
    y = decay(theta)[..., :2]
    return np.concatenate([y, np.full_like(y[..., :1], 7), 2 * y[..., :1] + 1], -1)


def noisy_with_copies(theta, rng):
    y = rng.normal(decay(theta)[:2], 300)
    return [*y, 7, 2 * y[0] + 1]


def relaxing(theta, rng):
    series = [theta[0]]
    for shock in rng.normal(0, 300, 12):
        series.append(theta[0] + theta[1] * (series[-1] - theta[0]) + shock)
    return series[1:]


def level(theta):
    return theta[..., :1] + 0 * TIMES


# The simulator, its mean, the sd of its noise, and the options of the problem and of the method.
STATED = {"noise": lfi.noise.Normal(100)}
CASES = {
    "measured": (lambda t, rng: decay(t), decay, 20, STATED, {}),
    "named": (lambda t, rng: decay(t), decay, 20, STATED, {"surrogate": ExactGP}),
    "gaps": (
        lambda t, rng: np.where(TIMES == 3, np.nan, decay(t)),
        lambda t: np.where(TIMES == 3, np.nan, decay(t)),
        20,
        STATED | {"skip_missing": True},
        {},
    ),
    "smooth": (lambda t, rng: rng.normal(decay(t), 100), decay, 100, {}, {"structure": "smooth"}),
    "counts": (lambda t, rng: rng.poisson(decay(t)), decay, 80, {}, {"structure": "counts"}),
    "independent": (lambda t, rng: rng.normal(level(t), 300), level, 300, {}, {}),
    "series": (relaxing, level, 300, {}, {"structure": "series"}),
    "summaries": (noisy_with_copies, with_copies, 600, {}, {"structure": "summaries"}),
}
every_structure = pytest.mark.parametrize("name", CASES)


@cache
def fitted(name):
    simulator, _, _, stated, options = CASES[name]
    problem = lfi.Problem(PRIOR, simulator, simulator(TRUTH, np.random.default_rng(0)), **stated)
    options = options or ({} if stated else {"structure": name})
    return infer(problem, lfi.EmulatedLikelihood(initial=80, **options), budget=80)


def error(name, emulator):
    """The largest error of the mean at posterior draws, in sds of the noise."""
    _, mean, sd, *_ = CASES[name]
    theta = fitted(name).sample(5, seed=0)
    found, expected = emulator.posterior(theta).mean.detach().numpy(), mean(theta.numpy())
    assert np.array_equal(np.isnan(found), np.isnan(expected))
    return np.nanmax(np.abs(found - expected)) / sd


@every_structure
def test_it_predicts_the_simulators_mean_in_the_users_units(name):
    emulator = fitted(name).emulator
    assert isinstance(emulator, torch.nn.Module) and isinstance(emulator, Model)
    assert emulator.num_outputs == fitted(name).simulations.summaries.shape[1]
    assert error(name, emulator) < 0.7
    pooled = name in ("independent", "series")
    assert isinstance(emulator, PooledDensity) == pooled
    assert any(isinstance(module, Kernel) for module in emulator.modules()) != pooled


@every_structure
def test_its_mean_has_a_gradient(name):
    emulator, theta = fitted(name).emulator, torch.tensor(TRUTH[None], requires_grad=True)
    [gradient] = torch.autograd.grad(emulator.posterior(theta).mean[0, 0], theta)
    assert float(gradient[0, 0]) == pytest.approx(1, abs=0.3)


@every_structure
def test_its_state_holds_all_that_it_learnt_and_none_of_the_data(name):
    emulator, theta = fitted(name).emulator, torch.from_numpy(TRUTH[None])
    other = copy.deepcopy(emulator).fit(emulator.train_x[:40], emulator.train_y[:40])
    other.load_state_dict(emulator.state_dict())
    first, second = (each.sample(theta, 3, seeded(0)) for each in (emulator, other))
    assert torch.allclose(first, second, rtol=0, atol=0, equal_nan=True)
    if name in ("smooth", "independent", "series", "summaries"):  # whose data are random reals
        observed = CASES[name][0](TRUTH, np.random.default_rng(0))
        assert np.float64(observed[0]).tobytes() not in pickle.dumps(emulator)


@every_structure
@pytest.mark.parametrize("device", ["lazy", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_it_moves_to_a_device(name, device, lazy_backend):
    emulator, theta = fitted(name).emulator, torch.from_numpy(TRUTH[None])
    y = emulator.train_y[0]
    values = copy.deepcopy(emulator).to(device).log_prob(y.to(device), theta.to(device))
    assert values.device.type == device
    assert torch.allclose(values.cpu(), emulator.log_prob(y, theta), rtol=1e-4)


@every_structure
def test_it_trains_on_other_runs_under_a_trainer_and_resumes(name, tmp_path):
    """Every output doubles, so the emulator that it starts from is far off."""
    posterior, quiet = fitted(name), {"logger": False, "enable_progress_bar": False}
    before = posterior.log_prob(TRUTH)
    theta, y = posterior.simulations.theta, 2 * posterior.simulations.summaries

    def module():
        return SurrogateModule(copy.deepcopy(posterior.emulator), theta, y, steps_per_epoch=5)

    whole, resumed = module(), module()
    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1)
    options = quiet | {"accelerator": "cpu", "max_steps": 12, "enable_model_summary": False}
    pl.Trainer(callbacks=[saver], **options).fit(whole)
    pl.Trainer(enable_checkpointing=False, **options).fit(
        resumed, ckpt_path=tmp_path / "step=2.ckpt"
    )
    scores = [each.log_prob(y, theta) for each in (whole.surrogate, resumed.surrogate)]
    assert whole.descent.steps == resumed.descent.steps > 2 and torch.equal(*scores)
    at = torch.from_numpy(TRUTH[None])
    doubled = 2 * CASES[name][1](TRUTH)[0]
    assert float(whole.surrogate.posterior(at).mean[0, 0]) == pytest.approx(doubled, rel=0.1)
    assert posterior.log_prob(TRUTH) == before


def test_learnt_summaries_still_give_an_emulator_of_the_outputs():
    simulator = CASES["smooth"][0]
    problem = lfi.Problem(PRIOR, simulator, simulator(TRUTH, np.random.default_rng(0)))
    method = lfi.EmulatedLikelihood(structure="learnt", initial=80)
    assert error("smooth", infer(problem, method, budget=80).emulator) < 1


@pytest.mark.parametrize("method", [lfi.BOLFI, lfi.EmulatedLikelihood])
def test_a_surrogate_of_one_structure_is_asked_for_by_that_name(method):
    problem = lfi.Problem(PRIOR, lambda theta, rng: pytest.fail("it simulated"), [1, 2])
    with pytest.raises(TypeError, match="structure='counts'"):
        infer(problem, method(surrogate=lfi.surrogates.CountGP), budget=20)
