"""The deep GP's layers in sequence, and the importance-weighted bound.

A latent w ~ N(0, 1) joins x. Each inner layer moves x by a vector-valued GP (Salimbeni and
Deisenroth 2017, arXiv:1705.08933), and the last layer f gives the mean of y ~ N(f, σ²).

A smooth function of a normal w cannot leave a gap between branches. So the last layer may have a
function f_c and a noise σ_c for each branch c, whose shares π(x) are the softmax of a further GP,
the gate (Kaiser et al. 2019, arXiv:1810.07158). The branch is summed out exactly. With K draws w_k
from q(w | x, y), the bound of Salimbeni et al. (2019, arXiv:1905.05435) is then

    log p(y) ≥ Σ_n E log (1/K) Σ_k Σ_c ω_nkc − Σ KL(q(u) ‖ p(u)),
    ω_nkc = π_c(x_n) exp(E_f log N(y_n; f_c(h_nk), σ²_c)) p(w_nk) / q(w_nk),

where h_n1 … h_nK come from one joint draw of the inner layers, and E_f is in closed form.

In the paper's networks w is one more input of an RBF kernel. In a `polynomial` one, the last
layer's kernel is the product of an RBF in h and a polynomial kernel in w, which is to say

    f_c(h, w) = Σ_p λ_cp H_p(w) f_cp(h),

with orthonormal Hermite polynomials H_p. All the inducing points then go to resolving h, and one
pass through the layers serves every draw of w.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from lfi_torch._utils.numerics import LOG_2PI, first_component, lloyd, slices
from lfi_torch._utils.randomness import borrowed_global_state, normal, uniform
from lfi_torch.surrogates.deep.layers import Encoder, Inducing, Layer

_NOISE_FLOOR = 1e-6  # so that tied outputs have a finite density
_DEGREE = 2  # a slope in w gives the noise its size, and a square gives it a skew
_STRATA_PER_SAMPLE = 3  # the prior is a worse proposal than an encoder's, but a cheaper one


@dataclass(frozen=True, kw_only=True)
class Architecture:
    """The shape of a network. `DeepGP` describes the fields that it shares.

    Attributes:
        encoder: whether q(w) is a network's output. Otherwise it is the prior, stratified.
        polynomial: whether w enters only the last layer, through a polynomial kernel.
        rank_one: whether an inner layer is one GP along x's principal direction, as in the paper.
    """

    layers: int
    latent: bool
    carry_latent: bool
    inducing: int
    noise: float
    learn_inner_variance: bool
    encoder: bool
    polynomial: bool
    rank_one: bool
    branches: int = 1


class DataTerm(NamedTuple):
    """The bound's data term, with the by-products that a natural gradient needs."""

    terms: Tensor  # (members, n)
    weights: Tensor  # (members, n, K, branches): normalised importance weights
    features: Tensor  # (members, n, K or 1, m): of the last layer
    basis: Tensor  # (members, n, K, branches, terms), or ones
    errors: Tensor  # (members, n, K, branches, k): y less the mean of f


class Network(nn.Module):
    """Whitened values `u` are listed as the layers are in `sparse`."""

    direction: Tensor

    def __init__(self, x: Tensor, y: Tensor, generator: Generator, shape: Architecture) -> None:
        super().__init__()
        self.shape, self.branches = shape, shape.branches
        self.terms = 1 + _DEGREE if shape.polynomial else 1
        self.width = 1 if shape.rank_one else x.shape[1]
        self.register_buffer("direction", first_component(x) if shape.rank_one else x.new_ones(()))
        centres = k_means(x, shape.inducing, generator, repeat=self._sees_latent(0))
        w = normal(len(centres), 1, generator=generator, like=x)
        widths = [self.width] * (shape.layers - 1) + [self.branches * self.terms * y.shape[1]]
        self.layers = nn.ModuleList(
            Layer(self.inputs(centres, w, depth), outputs, last=depth == shape.layers - 1)
            for depth, outputs in enumerate(widths)
        )
        log_noise = math.log(shape.noise)
        self.log_noise = nn.Parameter(x.new_full([self.branches * y.shape[1]], log_noise))
        if shape.polynomial:
            self.log_scales = nn.Parameter(x.new_zeros(self.branches, _DEGREE))
        self.gate = Layer(centres, self.branches, last=True) if self.branches > 1 else None
        if self.gate is not None:
            self.gate_bias = nn.Parameter(x.new_zeros(self.branches))
        self.encoder = None
        if shape.latent and shape.encoder:
            with borrowed_global_state(generator):
                self.encoder = Encoder(x.shape[1] + y.shape[1]).to(x)

    @property
    def stack(self) -> list[Layer]:
        """The layers in the order that an input passes through them."""
        return [layer for layer in self.layers if isinstance(layer, Layer)]

    @property
    def sparse(self) -> list[Layer]:
        """The inner layers, then the gate if there is one, then the last layer."""
        *inner, last = self.stack
        return [*inner, *([] if self.gate is None else [self.gate]), last]

    @property
    def noise(self) -> Tensor:
        """σ² (branches, k)."""
        return self.log_noise.exp().view(self.branches, -1) + _NOISE_FLOOR

    @property
    def variational(self) -> list[Inducing]:
        """q(u) of each of the `sparse` layers."""
        return [layer.variational for layer in self.sparse]

    @property
    def inner_normals(self) -> int:
        """How many normals `hidden` takes for each point."""
        return (len(self.layers) - 1) * self.width

    def hyperparameters(self) -> list[nn.Parameter]:
        """All that is learnt besides q(u)."""
        parameters, inner = [self.log_noise], self.stack[:-1]
        for layer in self.sparse:
            parameters += [layer.points, layer.kernel.base_kernel.raw_lengthscale]
            if self.shape.learn_inner_variance or layer not in inner:
                parameters.append(layer.kernel.raw_outputscale)
        parameters += [self.log_scales] if self.shape.polynomial else []
        parameters += [] if self.gate is None else [self.gate_bias]
        return parameters + ([] if self.encoder is None else list(self.encoder.parameters()))

    def inputs(self, x: Tensor, w: Tensor, depth: int) -> Tensor:
        """What the layer at `depth` sees of `x` (..., d) and `w` (..., 1)."""
        if not self._sees_latent(depth):
            return x
        shape = [max(sizes) for sizes in zip(x.shape[:-1], w.shape[:-1])]
        return torch.cat([x.expand(*shape, -1), w.expand(*shape, 1)], -1)

    def basis(self, w: Tensor) -> Tensor:
        """λ H (..., branches, terms) at `w` (..., 1)."""
        if not self.shape.polynomial:
            return torch.ones_like(w)[..., None]
        hermite = torch.cat([torch.ones_like(w), w, (w.square() - 1) * math.sqrt(0.5)], -1)
        return hermite[..., None, :] * nn.functional.pad(self.log_scales, (1, 0)).exp()

    def combine(self, outputs: Tensor, basis: Tensor) -> Tensor:
        """f (..., branches, k), from the last layer's `outputs`. Variances take `basis` squared."""
        outputs = outputs.reshape(*outputs.shape[:-1], self.branches, self.terms, -1)
        # Summing over so short an axis would be several times slower than adding its slices.
        terms = zip(slices(outputs, -2), slices(basis[..., None], -2))
        return reduce(torch.add, (output * factor for output, factor in terms))

    def hidden(self, x: Tensor, w: Tensor, u: Sequence[Inducing], normals: Tensor) -> Tensor:
        """The last layer's inputs, from `x` (members, n, group, d).

        `w` is (members, n, group, 1), and `normals` has `inner_normals` columns.
        """
        for depth, layer in enumerate(self.stack[:-1]):
            own = normals[..., depth * self.width : (depth + 1) * self.width]
            x = x + layer.draw(self.inputs(x, w, depth), u[depth], own) * self.direction
        return self.inputs(x, w, len(self.layers) - 1)

    def log_shares(self, x: Tensor, u: Sequence[Inducing], normals: Tensor) -> Tensor:
        """Draws (members, n, group, branches) of log π, each on its own, from `normals` like them.

        `x` (members, n, group, d) and `u` broadcast against the normals.
        """
        if self.gate is None:
            return torch.zeros_like(normals)
        mean, variance = self.gate.marginals(self.gate.features(x), u[-2])
        return (self.gate_bias + mean + variance.sqrt() * normals).log_softmax(-1)

    def likelihood(
        self, x: Tensor, y: Tensor, u: Sequence[Inducing], samples: int, generator: Generator
    ) -> DataTerm:
        """One estimate of the bound's data term for `x` (n, d) and `y` (n, k)."""
        members, last = len(u[0].mean), self.stack[-1]
        w, log_ratio = self._latents(x, y, members, samples, generator)
        group = w.shape[-1] if self._sees_latent(0) else 1
        normals = normal(members, len(x), group, self.inner_normals, generator=generator, like=x)
        features = last.features(self.hidden(x[None, :, None], w[..., None], u, normals))
        basis, noise = self.basis(w[..., None]), self.noise
        mean, variance = last.marginals(features, u[-1])
        errors = y[:, None, None] - self.combine(mean, basis)
        squares = errors.square() + self.combine(variance, basis.square())
        expected = squares * (-0.5 / noise) - 0.5 * (noise.log() + LOG_2PI)
        log_weights = expected.sum(-1) + log_ratio[..., None]
        if self.gate is not None:
            normals = normal(members, len(x), 1, self.branches, generator=generator, like=x)
            log_weights = log_weights + self.log_shares(x[None, :, None], u, normals)
        total = log_weights.logsumexp((-2, -1), True)
        weights = (log_weights - total).detach().exp()
        terms = total[..., 0, 0] - math.log(w.shape[-1])
        return DataTerm(terms, weights, features.detach(), basis.detach(), errors.detach())

    def kl(self) -> Tensor:
        """KL(q(u) ‖ p(u)), summed over the layers."""
        return torch.stack([layer.kl() for layer in self.sparse]).sum()

    def _sees_latent(self, depth: int) -> bool:
        shape = self.shape
        return shape.latent and not shape.polynomial and (shape.carry_latent or depth == 0)

    def _latents(
        self, x: Tensor, y: Tensor, members: int, samples: int, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """Draws (members, n, K) of w, and log p(w) / q(w)."""
        if not self.shape.latent:
            return x.new_zeros(members, len(x), 1), x.new_zeros(1)
        if self.encoder is None:
            # One draw in each of K equally likely intervals, and so an unbiased estimate.
            samples = samples * _STRATA_PER_SAMPLE
            shifts = uniform(members, len(x), 1, generator=generator).clamp(1e-9, 1 - 1e-9)
            levels = (torch.arange(samples) + shifts) / samples
            return torch.special.ndtri(levels).to(x.device), x.new_zeros(1)
        white = normal(members, len(x), samples, generator=generator, like=x)
        centre, width = self.encoder(x, y)
        w = centre + width * white
        return w, 0.5 * (white.square() - w.square()) + width.log()


def k_means(x: Tensor, count: int, generator: Generator, repeat: bool = False) -> Tensor:
    """`count` centres. Too few points are repeated if `repeat`: a latent will tell them apart."""
    rows = torch.randperm(max(len(x), count * repeat), generator=generator)[:count] % len(x)
    centres = x[rows.to(x.device)]
    return lloyd(x, centres, 10)[0] if len(x) > count else centres
