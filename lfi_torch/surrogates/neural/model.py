"""Neural density estimators as surrogates: an equal mixture of M networks,

    p(y | x) = Σ_m p_m(y | x) / M.

This is a deep ensemble (Lakshminarayanan et al. 2017, arXiv:1612.01474). Its members start from
different weights and hold out different rows. Their disagreement stands for the epistemic
uncertainty: without observation noise, BoTorch's posterior is the normal with the mean and
covariance, over members, of the predicted means.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Generator, Tensor, nn

from lfi_torch._utils.arguments import checked_integer, constructor
from lfi_torch._utils.numerics import normal_quantiles
from lfi_torch._utils.randomness import normal, sobol
from lfi_torch.surrogates.base import Surrogate
from lfi_torch.surrogates.descent import Descent
from lfi_torch.surrogates.neural.descent import EnsembleDescent
from lfi_torch.surrogates.neural.ensemble import Ensemble, linear_model
from lfi_torch.surrogates.neural.mixture import MixtureNetwork
from lfi_torch.surrogates.neural.settings import Training
from lfi_torch.surrogates.posteriors import SampledPosterior
from lfi_torch.surrogates.transforms import Transform

_DRAWS = 80  # fixed draws over all the members; an acquisition costs in proportion to them
_LEAST_DRAWS = 16  # for each member, so that its lower tail still has a variance


class NeuralSurrogate(Surrogate):
    """An ensemble of conditional density networks: the base of `MAF` and `MDN`.

    Attributes:
        steps_taken: Adam's steps in the last fit.
    """

    descends = True
    draw_normals: Tensor

    def __init__(
        self,
        members: int,
        hidden: Sequence[int],
        activation: Callable[[], nn.Module],
        linear_baseline: bool,
        training: Training | None,
        transform: Callable[[], Transform] | None,
    ) -> None:
        super().__init__(transform=transform)
        if isinstance(hidden, str) or not isinstance(hidden, Sequence):
            raise TypeError(f"hidden lists each layer's width, as in (50, 50); got {hidden!r}.")
        constructor("activation", activation, "torch.nn.Tanh")
        if activation().state_dict():
            raise ValueError("activation must have no weights of its own: use torch.nn.Tanh, say.")
        if not isinstance(training, Training | None):
            raise TypeError(f"training must be lfi.surrogates.Training(...); got {training!r}.")
        self.members = checked_integer("members", members)
        self.hidden = [checked_integer("Each of hidden", width) for width in hidden]
        self.activation = activation
        self.linear_baseline = linear_baseline
        self.settings = training or Training()
        self.steps_taken = 0

    @property
    def pilot(self) -> bool:
        """An alias of `linear_baseline`."""
        return self.linear_baseline

    @pilot.setter
    def pilot(self, value: bool) -> None:
        self.linear_baseline = value

    @abstractmethod
    def _network(self, inputs: int, outputs: int, generator: Generator) -> nn.Module: ...

    def _build(self, x: Tensor, y: Tensor, generator: Generator) -> None:
        (n, d), k = x.shape, y.shape[1]
        baselines = [
            linear_model(x.cpu()[rows], y.cpu()[rows])
            if self.linear_baseline and rows.sum() > 2
            else (torch.zeros(1 + d, k).double(), torch.eye(k).double())
            for rows in ~self.settings.held_out(self.members, n)
        ]
        self.ensemble = Ensemble(self._network(d, k, generator), baselines).to(x.device)
        # Sobol points pair the outputs' normals evenly; their ranks make each margin exact.
        count = max(_DRAWS // self.members, _LEAST_DRAWS)
        order = sobol(count, k, seed=0).argsort(0).argsort(0)
        self.register_buffer("draw_normals", normal_quantiles(count, x)[order.to(x.device)])

    def _descent(self, x: Tensor, y: Tensor, generator: Generator) -> Descent:
        return EnsembleDescent(self.ensemble, x, y, self.settings, generator, thorough=True)

    def _train(self, x: Tensor, y: Tensor, generator: Generator, thorough: bool) -> None:
        descent = EnsembleDescent(self.ensemble, x, y, self.settings, generator, thorough)
        self.steps_taken = descent.run()

    def _prepare(self) -> None:
        if not all(value.isfinite().all() for value in self.ensemble.parameters()):
            raise FloatingPointError("The network's training diverged. Lower its learning_rate.")

    def _log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        return self.ensemble.log_prob(y[None], x).logsumexp(0) - math.log(self.members)

    def _sample(self, x: Tensor, n: int, generator: Generator) -> Tensor:
        # Every member makes a share of the draws, which are then dealt out at random.
        shape = x.shape[:-1]
        k = self.num_outputs
        each = math.ceil(n / self.members)
        normals = normal(self.members, *shape, each, k, generator=generator, like=x)
        draws = self.ensemble.push(normals, x[..., None, :]).movedim(-2, 1).flatten(0, 1)
        order = normal(len(draws), *shape, 1, generator=generator).argsort(0)[:n]
        return draws.gather(0, order.to(x.device).expand(n, *shape, k))

    def _member_draws(self, x: Tensor) -> Tensor:
        return self.ensemble.push(self.draw_normals[None], x[..., None, :]).movedim(0, -3)

    def _fixed_draws(self, x: Tensor) -> Tensor:
        return self._member_draws(x).flatten(-3, -2)

    def _posterior(self, X: Tensor, observation_noise: bool) -> SampledPosterior:
        k = self.num_outputs
        members = self.members

        def moments(X: Tensor) -> tuple[Tensor, Tensor]:
            draws = self.member_draws(X)
            values = draws.flatten(-3, -2) if observation_noise else draws.mean(-2)
            floor = 1e-12 * self.y_scaling.scale.square()  # one member has no disagreement
            return values.mean(-2), values.var(-2, correction=0) + floor

        def means(X: Tensor, normals: Tensor) -> Tensor:
            each = self.member_draws(X).mean(-2)
            centre = each.mean(-2, keepdim=True)
            weights = normals[..., :1, :, None] / math.sqrt(members)  # shared by the q points
            return centre[..., 0, :] + (weights * (each - centre)).sum(-2)

        def draws(X: Tensor, normals: Tensor) -> Tensor:
            each = self.ensemble.push(normals[None, ..., 1:], self.x_scaling(X))
            chosen = (members * torch.special.ndtr(normals[..., :1, :1])).long()
            chosen = chosen.clamp(max=members - 1).expand(each.shape[1:])
            return self.y_scaling.inverse(each.gather(0, chosen[None])[0])

        width, push = (1 + k, draws) if observation_noise else (members, means)
        return SampledPosterior(X, k, width, push, moments)


class MDN(NeuralSurrogate):
    """An ensemble of mixture density networks, with full covariances.

    Args:
        components: normals in each member's mixture.
        members: networks in the ensemble.
        hidden: the width of each hidden layer.
        activation: a constructor, such as `torch.nn.Tanh`.
        linear_baseline: whether the networks model the residuals of a linear regression.
        training: `Training(...)`.
        transform: see `Surrogate`.
        pilot: an alias of `linear_baseline`. Setting either to False turns the baseline off.

    Examples:
        >>> x = torch.linspace(0, 1, 50)[:, None]
        >>> y = 2 * x + 0.1 * torch.randn(50, 1, generator=torch.Generator().manual_seed(0))
        >>> model = lfi.surrogates.MDN(training=lfi.surrogates.Training(epochs=20)).fit(x, y)
        >>> draws = model.sample(torch.tensor([0.5]), 1000)
        >>> draws.shape, round(draws.mean().item())
        (torch.Size([1000, 1]), 1)
    """

    def __init__(
        self,
        *,
        components: int = 5,
        members: int = 5,
        hidden: Sequence[int] = (32, 32, 32),
        activation: Callable[[], nn.Module] = nn.SiLU,
        linear_baseline: bool = True,
        training: Training | None = None,
        transform: Callable[[], Transform] | None = None,
        pilot: bool = True,
    ) -> None:
        super().__init__(
            members, hidden, activation, linear_baseline and pilot, training, transform
        )
        self.components = checked_integer("components", components)

    def _network(self, inputs: int, outputs: int, generator: Generator) -> nn.Module:
        return MixtureNetwork(
            self.members,
            inputs,
            outputs,
            generator,
            components=self.components,
            hidden=self.hidden,
            activation=self.activation,
        )


class MAF(NeuralSurrogate):
    """An ensemble of masked autoregressive flows.

    Args:
        transforms: autoregressive steps in each flow.
        splines: how many of them, the last ones, end in a spline. With none the flow is affine,
            and for a single output that is only a normal.
        bins: pieces of each spline.
        members: flows in the ensemble.

    The other arguments are those of `MDN`.
    """

    def __init__(
        self,
        *,
        transforms: int = 3,
        splines: int = 1,
        bins: int = 8,
        members: int = 5,
        hidden: Sequence[int] = (32, 32),
        activation: Callable[[], nn.Module] = nn.SiLU,
        linear_baseline: bool = True,
        training: Training | None = None,
        transform: Callable[[], Transform] | None = None,
        pilot: bool = True,
    ) -> None:
        super().__init__(
            members, hidden, activation, linear_baseline and pilot, training, transform
        )
        self.transforms = checked_integer("transforms", transforms)
        self.splines = checked_integer("splines", splines, least=0)
        self.bins = checked_integer("bins", bins, least=2)
        if self.splines > self.transforms or self.bins > 100:
            raise ValueError(
                f"splines must be at most transforms={transforms}, and bins at most 100; got "
                f"{splines} and {bins}."
            )

    def _network(self, inputs: int, outputs: int, generator: Generator) -> nn.Module:
        from lfi_torch.surrogates.neural.flow import Flow

        return Flow(
            self.members,
            inputs,
            outputs,
            generator,
            transforms=self.transforms,
            splines=self.splines,
            bins=self.bins,
            hidden=self.hidden,
            activation=self.activation,
        )
