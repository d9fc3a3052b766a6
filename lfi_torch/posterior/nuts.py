"""Pyro's No-U-Turn sampler on a target, as a second opinion with convergence diagnostics.

See Hoffman and Gelman (2014), arXiv:1111.4246.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from lfi_torch._utils.arguments import optional_module
from lfi_torch._utils.numerics import split_r_hat
from lfi_torch._utils.randomness import borrowed_global_state
from lfi_torch.posterior.smc import Population
from lfi_torch.problem.prior import Prior

_MARGIN = 2e-3  # beyond the unit interval, within which a bounded prior ends
_MOST_TREE_DEPTH = 7  # 128 gradients a draw at most, since each evaluates the surrogate
_BOUND_PROBES = 256  # particles at which the prior's support is tested


class Chains(NamedTuple):
    """`draws` (chains, n, d) in the user's units, and each parameter's `r_hat` and `ess` (d,)."""

    draws: Tensor
    r_hat: Tensor
    ess: Tensor
    divergences: int


def run_nuts(
    population: Population, n: int, chains: int, warmup: int, generator: Generator
) -> Chains:
    """Run each chain from its own particle of `population`."""
    pyro = optional_module("pyro", "pyro")
    prior = population.target.prior
    if prior.discrete.any():
        raise ValueError("NUTS needs gradients, and this prior is discrete. Use sample() instead.")
    bounded = _bounded(prior, population.x[:_BOUND_PROBES])

    def to_scaled(z: Tensor) -> Tensor:
        return torch.where(bounded, (1 + 2 * _MARGIN) * z.sigmoid() - _MARGIN, z)

    def potential(state: dict[str, Tensor]) -> Tensor:
        z = state["z"]
        x = to_scaled(z)
        log_jacobian = bounded * (z.sigmoid().log() + (-z).sigmoid().log())
        log_likelihood = population.target.log_likelihood(x[None])[0]
        return -(prior.sloped_log_prob(x) + log_likelihood + log_jacobian.sum())

    draws, divergences = [], 0
    for x in population.draw(chains, generator):
        z = torch.where(bounded, ((x + _MARGIN) / (1 + 2 * _MARGIN)).logit(), x)
        kernel = pyro.infer.NUTS(
            potential_fn=potential, max_tree_depth=_MOST_TREE_DEPTH, full_mass=True
        )
        chain = pyro.infer.MCMC(kernel, n, warmup, initial_params={"z": z}, disable_progbar=True)
        with borrowed_global_state(generator):
            chain.run()
        draws.append(prior.from_scaled(to_scaled(chain.get_samples()["z"])))
        divergences += len(chain.diagnostics()["divergences"]["chain 0"])
    theta = torch.stack(draws)
    return Chains(
        theta, split_r_hat(theta), pyro.ops.stats.effective_sample_size(theta), divergences
    )


def _bounded(prior: Prior, x: Tensor) -> Tensor:
    """Which coordinates the prior confines to the unit interval. A logit removes those bounds."""
    own = torch.eye(prior.dimension, dtype=torch.bool)[:, None]
    beyond = torch.cat([x.where(~own, -_MARGIN), x.where(~own, 1 + _MARGIN)], 1)
    return prior.scaled_log_prob(beyond).isinf().all(1)
