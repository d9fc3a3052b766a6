"""The default method's result for a study with varying parameters, which MCMC samples."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lfi_torch._utils.arguments import checked_integer
from lfi_torch._utils.numerics import one_thread
from lfi_torch._utils.randomness import seeded
from lfi_torch.methods.emulated.result.accuracy import propagated_error, total_error
from lfi_torch.methods.emulated.study.posterior import StudyPosterior
from lfi_torch.posterior import checks
from lfi_torch.posterior.evidence import Evidence
from lfi_torch.posterior.hierarchical import HierarchicalSampler, effective_sizes
from lfi_torch.posterior.nuts import Chains
from lfi_torch.posterior.report import Finding
from lfi_torch.posterior.result import EARLIER_SHARE, REFERENCE_DRAWS
from lfi_torch.posterior.unsupported import Unsupported
from lfi_torch.problem.hierarchy import Hierarchy
from lfi_torch.problem.prior import Prior

# The chains' length doubles until the parameters have this effective sample size, at which
# the Monte Carlo error is about 0.05 sd; or until it has doubled this many times.
_ENOUGH, _MOST_DOUBLINGS = 400, 3
_LEAST_MIXING = 2.5  # effective draws a chain; chains that never meet have one each
_EARLIER_DRAWS = 800  # of the posterior from fewer simulations, which is only compared
_ERROR_DRAWS, _PRIOR_DRAWS = 250, 8000  # as for one data set
_MOST_CHECKED, _PRESSED_BY_CHANCE = 30, 0.1  # experiments, and their share at an edge of the prior


class HierarchicalPosterior(StudyPosterior):
    """Its `names` list the shared parameters first, and then each varying one by experiment."""

    @one_thread()
    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Draws (n, d): some of the chains' 4,000, and beyond those, the chains' next states."""
        n, generator = checked_integer("n", n), seeded(seed)
        draws = self._chains.flatten(0, 1)
        if n > len(draws):
            sampler = self._sampler.continued(generator)
            more = sampler.draw(math.ceil((n - len(draws)) / sampler.chains), self._thinning)
            draws = torch.cat([draws, more.flatten(0, 1)])
        return draws[torch.randperm(len(draws), generator=generator)[:n]]

    def map(self) -> Tensor:
        """The parameters' medians (d,), or the draw nearest to them if the prior rules those out.

        A hierarchy has no useful mode: its density grows without bound as a spread goes to zero.
        """
        draws, prior = self.reference_draws, self._study.prior
        medians = draws.median(0).values
        if prior.log_prob(medians).isfinite() and prior.dimension == len(medians):
            return medians
        return draws[((draws - medians) / draws.std(0)).nan_to_num().norm(dim=1).argmin()]

    @cached_property
    @one_thread()
    def estimated_error(self) -> float | None:
        """The likely distance from the exact posterior, in its standard deviations."""
        if (moved := self._movement) is None:
            return None
        count = None if self._exact_noise else int((~self.simulations.failed).sum())
        return total_error(self._propagated_error, float(moved.mean()), count)

    def as_prior(self) -> Prior:
        """Refuse, since a later study has other experiments."""
        raise Unsupported(
            "A posterior with varying parameters cannot serve as a prior. Fit the old and the new "
            "experiments together, and give this run's simulations as simulations=."
        )

    def nuts(self, *args: Any, **kwargs: Any) -> Chains:
        """Refuse, since the draws come from Hamiltonian chains already."""
        raise Unsupported(
            "With varying parameters, sample() runs Hamiltonian chains itself, and "
            "check()['sampler'] reports how well they mixed."
        )

    @property
    def _prior_of_shared(self) -> Prior | None:
        return self._hierarchy.shared

    @property
    def _hierarchy(self) -> Hierarchy:
        assert self._study.hierarchy is not None
        return self._study.hierarchy

    @property
    def _shared(self) -> int:
        """The number of shared parameters."""
        return len(self.names) - math.prod(self._hierarchy.shape)

    @cached_property
    def _sampler(self) -> HierarchicalSampler:
        sampler = HierarchicalSampler(self._hierarchy, self._joint.by_experiment, seeded(0))
        sampler.warm_up()
        return sampler

    @cached_property
    @one_thread()
    def _chains(self) -> Tensor:
        """The draws (steps, chains, D)."""
        sampler = self._sampler
        steps = 2 * math.ceil(REFERENCE_DRAWS / sampler.chains / 2)
        draws, self._thinning = sampler.draw(steps), 1
        for _ in range(_MOST_DOUBLINGS):
            if self._worst_mixing(draws)[1] >= max(_ENOUGH, (_LEAST_MIXING + 0.5) * sampler.chains):
                break
            self._thinning *= 2
            draws = torch.cat([draws[1::2], sampler.draw(steps // 2, self._thinning)])
        return draws

    def _worst_mixing(self, draws: Tensor) -> tuple[str, float]:
        """A parameter with few effective draws, and their number. Ranks resist heavy tails."""
        flat = draws.flatten(0, 1)
        ranks = torch.searchsorted(flat[::8].T.sort(1).values.contiguous(), flat.T.contiguous())
        sizes = effective_sizes(ranks.T.float().view(draws.shape))
        # Of thousands of estimates, a few are low by chance.
        worst = int(sizes.kthvalue(1 + (len(sizes) - self._shared) // 100).indices)
        if self._shared and sizes[: self._shared].min() < sizes[worst]:
            worst = int(sizes[: self._shared].argmin())
        return self.names[worst], float(sizes[worst])

    @property
    def _error_draws(self) -> Tensor:
        return self._study.prior.to_scaled(self.reference_draws[:_ERROR_DRAWS])

    @property
    def _best_point(self) -> Tensor:
        return self._study.prior.to_scaled(self.map()[None])

    @cached_property
    def _propagated_error(self) -> float:
        """That of the shared parameters, or the experiments' mean if that is larger."""
        shared = self._hierarchy.shared
        errors = [float(self._errors.shifts[self._joint.product.experiments].mean())]
        if shared is not None:
            x = shared.to_scaled(self.reference_draws[:_ERROR_DRAWS, : self._shared])
            errors.append(propagated_error(x, self._errors.covariance))
        return max(errors)

    def _log_normalising_constant(self) -> Evidence:
        value, error = self._after_sampling(seeded(1)).log_normalising_constant()
        return Evidence(value, math.hypot(error, math.sqrt(self._study.prior.normalising_variance)))

    def _after_sampling(self, *arguments: Any) -> HierarchicalSampler:
        """The sampler, continued from the chains' end, whatever has been asked for before."""
        assert len(self._chains)
        return self._sampler.continued(*arguments)

    @cached_property
    @one_thread()
    def _movement(self) -> Tensor | None:
        """How far the last fifth of the simulations moved each shared parameter, and each varying
        one on average."""
        if self._earlier_joint is None:
            return None
        sampler = self._after_sampling(seeded(2), self._earlier_joint.by_experiment)
        sampler.warm_up(quick=True)
        earlier = sampler.draw(math.ceil(_EARLIER_DRAWS / sampler.chains), self._thinning)
        draws = earlier.flatten(0, 1), self.reference_draws
        scales = [self._study.prior.to_scaled(part).numpy() for part in draws]
        moved = torch.from_numpy(checks.movement(*scales))
        shared, each = moved.tensor_split([len(moved) - math.prod(self._hierarchy.shape)])
        return torch.cat([shared, each.view(len(self._hierarchy.varying), -1).mean(1)])

    def _stability_finding(self) -> Finding:
        sizes = round(EARLIER_SHARE * len(self.simulations)), len(self.simulations)
        if (moved := self._movement) is None:
            return Finding(
                "stability", None, "This result cannot be refitted to fewer simulations."
            )
        shared = self._hierarchy.shared
        names = [] if shared is None else shared.scaled_names
        names += [f"{name} in an average experiment" for name in self._hierarchy.varying]
        return checks.movement_finding(names, moved.numpy(), sizes)

    def _sampler_finding(self) -> Finding:
        (name, size), chains = self._worst_mixing(self._chains), self._chains.shape[1]
        words = f"The draws of {name} are worth {size:.0f} independent ones"
        if size >= _LEAST_MIXING * chains:
            return Finding("sampler", True, f"{words}, and the {chains} chains agree.")
        return Finding(
            "sampler",
            False,
            f"{words}: the {chains} chains disagree.",
            "The posterior may have several modes, as when two rates can change places. Narrow "
            "the prior, or choose parameters that the data can tell apart.",
        )

    def _checks_of_the_prior(self) -> dict[str, Callable[[], Finding | None]]:
        return {"edge": self._edge_finding, "information": self._information_finding}

    def _edge_finding(self) -> Finding:
        """A spread may well be zero, and among many experiments a few lie at an edge by chance."""
        hierarchy, draws, edges = self._hierarchy, self.reference_draws.numpy(), []
        if (prior := hierarchy.shared) is not None:
            usual = prior.sample(_PRIOR_DRAWS, seed=0).numpy()
            edges = checks.pressed_edges(prior, draws[:, : self._shared], usual)
            edges = [edge for edge in edges if edge[0] not in self._spreads or edge[1] == "upper"]
        if hierarchy.independent:
            usual = hierarchy.own.sample(_PRIOR_DRAWS, seed=0).numpy()
            checked = range(0, len(self.experiments), len(self.experiments) // _MOST_CHECKED + 1)
            own = [
                (f"{name}[{self.experiments[e]}]", word)
                for e in checked
                for name, word in checks.pressed_edges(
                    hierarchy.own, draws[:, hierarchy.columns[e].numpy()], usual
                )
                if name in hierarchy.independent
            ]
            edges += own * (len(own) > _PRESSED_BY_CHANCE * len(checked))
        return checks.pressed_finding(edges)

    def _information_finding(self) -> Finding | None:
        """An experiment with few data is no fault, and few experiments say little of a spread."""
        if (prior := self._hierarchy.shared) is None:
            return None
        kept = [i for i, name in enumerate(prior.names) if name not in self._spreads]
        both = self.reference_draws, prior.sample(_PRIOR_DRAWS, seed=0)
        draws, usual = (part[:, kept].numpy() for part in both)
        return checks.information_finding([prior.names[i] for i in kept], draws, usual)

    @property
    def _spreads(self) -> list[str]:
        return [f"{name}.spread" for name in self._hierarchy.varying]
