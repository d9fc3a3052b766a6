"""What every surrogate promises."""

import copy
import io
import warnings
from functools import partial

import pytest
import torch
from botorch.acquisition import PosteriorMean, UpperConfidenceBound, qSimpleRegret
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler

from lfi_torch._utils.randomness import normal, seeded, uniform
from lfi_torch.surrogates import (
    IWVI,
    MAF,
    MDN,
    SGHMC,
    BayesianGP,
    CountGP,
    DeepGP,
    ExactGP,
    FlexibleGP,
    LatentGP,
    NoisyComponentGP,
    PooledDensity,
    PrincipalComponentGP,
    SoftLog,
    Training,
)
from lfi_torch.surrogates.foreign import ForeignGP
from lfi_torch.surrogates.gp.named import NamedComponentModel
from lfi_torch.surrogates.transforms import Logarithm, SinhArcsinh
from lfi_torch.surrogates.wrapped import Wrapped

SMALL = {"inducing": 12, "branches": 1, "inference": IWVI(steps=50)}
SURROGATES = {
    "exact": ExactGP,
    "exact, transformed": partial(ExactGP, transform=partial(SoftLog, knee=0.5)),
    "averaged": BayesianGP,
    "BoTorch's": partial(ForeignGP, SingleTaskGP),
    "flexible": FlexibleGP,
    "flexible, everything": partial(FlexibleGP, correlated=True, components=2, centred=False),
    "latent": LatentGP,
    "LV-GP": partial(DeepGP, **SMALL),
    "LV-2GP": partial(DeepGP, layers=2, **SMALL | {"inference": IWVI(steps=80)}),
    "2GP": partial(DeepGP, layers=2, latent=False, **SMALL),
    "SGHMC": partial(
        DeepGP, **SMALL | {"inference": SGHMC(burn_in=10, steps=80, thin=5, start=IWVI(steps=50))}
    ),
    "MDN": partial(MDN, training=Training(epochs=120)),
    "MAF": partial(MAF, training=Training(epochs=120)),
    "components": PrincipalComponentGP,
    "noisy components, on a log scale": lambda: NoisyComponentGP(scale=Logarithm(50.0)),
    "components by another model": lambda: NamedComponentModel(ExactGP()),
    "wrapped": lambda: Wrapped(FlexibleGP(), outputs=SinhArcsinh(0.5, 0.0, 20.0)),
    "counts": CountGP,
    "sample": PooledDensity,
    "series": partial(PooledDensity, serial=True),
}
QUICK = {"exact", "exact, transformed", "averaged", "flexible", "components", "counts", "sample"}
PROBES = torch.tensor([[20.0, 0.3], [50.0, 0.6], [85.0, 0.5]], dtype=torch.float64)


class Outputs:
    """Two smooth means, with normal noise."""

    sd = 0.3
    rows = 80
    grid = torch.linspace(-12, 12, 4801, dtype=torch.float64)

    def mean(self, x):
        return torch.stack([5 * (x[..., 0] / 25).sin(), 100 - 3 * x[..., 1]], -1)

    def noisy(self, mean):
        return mean + self.sd * normal(*mean.shape, generator=seeded(1))

    def data(self, outputs, more=0):
        x = uniform(self.rows + more, 2, generator=seeded(0)) * torch.tensor([100, 1])
        return x, self.noisy(self.mean(x))[:, :outputs]


class Draws(Outputs):
    """Two draws from one distribution."""

    rows, sd = 300, 1.0

    def mean(self, x):
        return super().mean(x)[..., [0, 0]]


class Counts(Outputs):
    sd = 20
    grid = torch.arange(1201, dtype=torch.float64)

    def mean(self, x):
        return torch.stack([400 + 200 * (x[..., 0] / 25).sin(), 500 - 200 * x[..., 1]], -1).round()

    def noisy(self, mean):
        return torch.poisson(mean, seeded(1))


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in SURROGATES
    ],
)
def build(request):
    return SURROGATES[request.param]


@pytest.fixture(scope="module")
def truth(build):
    return {None: Outputs, "counts": Counts}.get(build().structure, Draws)()


@pytest.fixture(scope="module")
def single(build, truth):
    return build().fit(*truth.data(1))


@pytest.fixture(scope="module")
def double(build, truth):
    return build().fit(*truth.data(2))


def test_it_learns_several_outputs_and_their_noise(double, truth):
    assert isinstance(double, Model) and double.num_outputs == 2
    errors = (double.sample(PROBES, 2000, seeded(0)) - truth.mean(PROBES)) / truth.sd
    assert errors.shape == (2000, 3, 2) and errors.mean(0).abs().max() < 1.66
    assert ((errors.std(0) > 0.4) & (errors.std(0) < 2.33)).all()


def test_the_density_is_normalised_and_is_that_of_the_draws(single, truth):
    grid = truth.grid
    masses = single.log_prob(grid[:, None, None], PROBES).exp() * (grid[1] - grid[0])
    assert masses.sum(0).tolist() == pytest.approx([1] * 3, abs=1e-3)
    draws = single.sample(PROBES, 4000, seeded(0))[..., 0]
    empirical = (draws[:, None] <= grid[::20, None]).double().mean(0)
    assert (empirical - masses.cumsum(0)[::20]).abs().max() < 0.08


def test_the_botorch_posterior_has_the_moments_of_the_draws(single):
    posterior = single.posterior(PROBES[:, None], observation_noise=True)
    theirs = SobolQMCNormalSampler(torch.Size([2048]), seed=0)(posterior)[:, :, 0]
    ours = single.transform(single.sample(PROBES, 4000, seeded(0)))
    spread = posterior.variance[:, 0].sqrt()
    for draws in (theirs, ours, single.fixed_draws(PROBES).transpose(0, 1)):
        assert ((draws.mean(0) - posterior.mean[:, 0]) / spread).abs().max() < 0.25
        assert (draws.std(0) / spread - 1).abs().max() < 0.25
    if not isinstance(single, PooledDensity):  # whose posterior is that of a random output
        assert (single.posterior(PROBES).variance < posterior.variance[:, 0]).all()


def test_botorch_can_select_and_combine_the_outputs(double):
    whole, weights = double.posterior(PROBES), torch.tensor([2.0, -1.0]).double()
    second = double.posterior(PROBES, output_indices=[1])
    assert torch.allclose(second.mean, whole.mean[:, 1:])
    combination = ScalarizedPosteriorTransform(weights, offset=3.0)
    values = PosteriorMean(double, posterior_transform=combination)(PROBES[:, None])
    assert torch.allclose(values, whole.mean @ weights + 3)


def test_each_member_has_draws_of_its_own(build, double, truth):
    draws = double.member_draws(PROBES[None])
    assert draws.shape[:3] == (1, 3, build().members) and draws.shape[4:] == (2,)
    means = double.transform.inverse(draws).mean((2, 3))
    assert (means - truth.mean(PROBES)).abs().max() < 1.66 * truth.sd
    assert torch.equal(draws, double.member_draws(PROBES[None]))


def test_it_knows_less_away_from_its_data(single):
    x = torch.tensor([[50.0, 0.5], [300.0, 0.5]]).double()
    if isinstance(single, PooledDensity):
        typical = single.arranged(single.sample(x, 1, seeded(0))[0])
        near, far = single.uncertainty(single.x_scaling(x), typical).square().sum(1)
    else:
        near, far = single.posterior(x).variance.flatten()
    assert far > 4 * near


def test_botorchs_own_acquisitions_find_its_peak(single):
    bounds = torch.tensor([[0.0, 0.0], [100.0, 1.0]], dtype=torch.float64)
    for rule, q in [
        (UpperConfidenceBound(single, 0.01), 1),
        (qSimpleRegret(single, SobolQMCNormalSampler(torch.Size([16]), seed=0)), 2),
    ]:
        with warnings.catch_warnings(record=True):
            best, _ = optimize_acqf(
                rule,
                bounds,
                q,
                2,
                32,
                options={"maxiter": 15, "seed": 0},
                retry_on_optimization_warning=False,
            )
        assert (best[:, 0] - 39.3).abs().min() < 8


def test_gradients_match_finite_differences(double, truth):
    x, y = (
        PROBES.clone().requires_grad_(),
        truth.mean(PROBES) + round(truth.sd) + 0.2 * (truth.sd < 1),
    )
    # A pooled density's network runs in single precision.
    step, error = (1e-2, 1e-2) if isinstance(double, PooledDensity) else (1e-5, 1e-3)
    assert torch.autograd.gradcheck(partial(double.log_prob, y), x, eps=step, atol=error, rtol=1e-2)


def test_a_saved_state_predicts_and_refits_the_same(build, double, truth):
    file = io.BytesIO()
    torch.save(double.state_dict(), file)
    twins = [build(), build().fit(*truth.data(2))]
    twins[0].load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    y, before = truth.mean(PROBES), torch.get_rng_state()
    assert torch.equal(twins[0].log_prob(y, PROBES), double.log_prob(y, PROBES))
    more = truth.data(2, more=10)
    first, second = (twin.update(*more, seeded(5)).log_prob(y, PROBES) for twin in twins)
    assert torch.equal(first, second) and len(twins[0].train_x) == truth.rows + 10
    assert torch.equal(before, torch.get_rng_state())


def test_repeated_points_and_constant_outputs(build):
    x = torch.cat([torch.full((30, 2), 0.5), torch.eye(2)]).double()
    model = build().fit(x, torch.full((32, 1), 7.0))
    assert model.log_prob(torch.tensor([7.0]), x).isfinite().all()
    assert model.sample(x[0], 200, seeded(0)).median() == pytest.approx(7, abs=0.2)


def test_bad_data_is_refused(build):
    with pytest.raises(ValueError, match="no data yet"):
        build().sample(PROBES)
    with pytest.raises(ValueError, match="finite"):
        build().fit(PROBES, torch.tensor([1, 2, torch.inf]))
    if not isinstance(build(), PooledDensity):  # which takes NaN for a gap
        with pytest.raises(ValueError, match="finite"):
            build().fit(PROBES, torch.tensor([1, 2, torch.nan]))
    with pytest.raises(ValueError, match=r"\(3, 2\) and \(2, 1\)"):
        build().fit(PROBES, torch.ones(2))


@pytest.mark.parametrize("device", ["lazy", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_predictions_stay_on_the_device(build, double, truth, device, lazy_backend):
    loaded, y = build(), truth.mean(PROBES)
    loaded.load_state_dict({key: value.to(device) for key, value in double.state_dict().items()})
    for moved in (loaded, copy.deepcopy(double).to(device)):
        values = moved.log_prob(y.to(device), PROBES.to(device))
        draws = moved.sample(PROBES.to(device), 2, seeded(0))
        assert values.device.type == draws.device.type == device
        assert torch.allclose(values.cpu(), double.log_prob(y, PROBES), atol=1e-5)


@pytest.mark.parametrize("build", [PrincipalComponentGP, NoisyComponentGP, CountGP, PooledDensity])
def test_rows_of_little_weight_hardly_count(build):
    truth = {None: Outputs, "counts": Counts}.get(build().structure, Draws)()
    x, y = truth.data(2)
    spoilt = torch.arange(len(x)) % 3 == 0
    y = y + round(20 * truth.sd) * spoilt[:, None]
    model = build().fit(x, y, weights=torch.where(spoilt, 1e-6, 1))
    assert (model.posterior(PROBES).mean - truth.mean(PROBES)).abs().max() < 1.66 * truth.sd
    with pytest.raises(ValueError, match=r"weights must be \d+ numbers in"):
        build().fit(x, y, weights=spoilt)


def test_a_failed_refit_keeps_the_last_good_one(monkeypatch):
    model = ExactGP().fit(*Outputs().data(1))
    before = model.posterior(PROBES).mean

    def fail(*_):
        raise torch.linalg.LinAlgError("not positive definite")

    monkeypatch.setattr(model, "_train", fail)
    with pytest.warns(RuntimeWarning, match="last good fit"):
        model.fit(*Outputs().data(1, more=10))
    assert torch.equal(model.posterior(PROBES).mean, before)
