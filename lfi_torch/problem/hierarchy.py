"""The prior of a study in which some parameters differ between experiments.

    φ ~ p(φ),    η_e | φ ~ N(μ(φ), diag ω(φ)²),    θ_e = g(η_e)

φ holds the shared parameters: those that do not vary, and each population's median and spread. η_e
holds experiment e's random effects. The link g is the identity or the exponential. For a parameter
whose values are independent, μ = 0, ω = 1, and g takes a normal score to the prior's quantile.
"""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Generator, Tensor
from torch.special import ndtr, ndtri

from lfi_torch._utils.numerics import in_chunks, normal_log_prob
from lfi_torch._utils.randomness import normal, sobol, uniform
from lfi_torch.problem.experiments import Varying
from lfi_torch.problem.factors.base import Factor
from lfi_torch.problem.prior import Prior, PriorFactor
from lfi_torch.problem.scaling import interpolated
from lfi_torch.problem.signature import Signature

_SCORES = torch.linspace(-6, 6, 4097, dtype=torch.float64)  # at which a prior's quantiles are kept
_DRAWS = 2**15  # behind quantiles that have no closed form
_POPULATIONS = 256  # in the mixture that stands for one value's marginal density


class _Effect(Factor):
    """One varying parameter. As a factor, it is the marginal prior of one experiment's value.

    Attributes:
        population: name -> the prior or the fixed value, of its median and its spread.
    """

    population: dict[str, Any]
    _table: Tensor  # its quantiles at `_SCORES`

    def __init__(self, name: str) -> None:
        self.names, self.discrete, self.simplices = [name], [False], []
        self.quantile = self._at_levels

    def sample(self, n: int, generator: Generator) -> Tensor:
        return self._at_scores(normal(n, 1, generator=generator))

    def link(self, effects: Tensor) -> Tensor:
        """g, entry by entry."""
        raise NotImplementedError

    def moments(self, shared: Mapping[str, Tensor], like: Tensor) -> tuple[Tensor, Tensor]:
        """μ and ω, shaped `like` the `shared` parameters' values."""
        raise NotImplementedError

    def conditional_log_prob(self, values: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
        """log p(value | φ) of each of `values` (n, E), given μ and ω (n, 1)."""
        raise NotImplementedError

    def _at_levels(self, levels: Tensor) -> Tensor:
        return self._at_scores(ndtri(levels))

    def _at_scores(self, scores: Tensor) -> Tensor:
        scores = scores.clamp(_SCORES[0], _SCORES[-1])
        if self.discrete[0]:
            return self._table[torch.bucketize(scores.detach().contiguous(), _SCORES)]
        return interpolated(scores, _SCORES, self._table)


class _Independent(_Effect):
    def __init__(self, name: str, varying: Varying) -> None:
        super().__init__(name)
        self.population, self._prior = {}, _one_parameter(name, varying.prior)
        self.discrete, self.periodic = self._prior.discrete.tolist(), tuple(self._prior.periodic)
        self.atoms = PriorFactor(self._prior).atoms
        self._table = self._prior.at_levels(ndtr(_SCORES)[:, None])[:, 0]

    def log_prob(self, values: Tensor) -> Tensor:
        return self._prior.log_prob(values)

    def link(self, effects: Tensor) -> Tensor:
        return self._at_scores(effects)

    def moments(self, shared: Mapping[str, Tensor], like: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(like), torch.ones_like(like)

    def conditional_log_prob(self, values: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
        return self._prior.log_prob(values[..., None])


class _Pooled(_Effect):
    def __init__(self, name: str, varying: Varying) -> None:
        super().__init__(name)
        self.population = {name: varying.prior, f"{name}.spread": varying.spread}
        self._log, levels, draws = varying.log, sobol(_DRAWS, 3, seed=0), {}
        for i, (key, part) in enumerate(self.population.items()):
            if isinstance(part, Real):
                draws[key] = levels.new_full((_DRAWS,), float(part))
            else:
                draws[key] = _one_parameter(key, part).at_levels(levels[:, i, None])[:, 0]
            if (i or self._log) and not (draws[key] > 0).all():
                raise ValueError(
                    f"{key!r} must be positive, but its prior allows {draws[key].min():.3g}. Use "
                    f"one such as stats.{'halfnorm(0, 0.5)' if i else 'lognorm(1)'}."
                )
        centre, spread = self.moments(draws, levels[:, 0])
        self._mixture = centre[:_POPULATIONS], spread[:_POPULATIONS]
        values = self.link(centre + spread * ndtri(levels[:, 2]))
        self._table = values.quantile(ndtr(_SCORES))

    def log_prob(self, values: Tensor) -> Tensor:
        def mixture(rows: Tensor) -> Tensor:
            return self.conditional_log_prob(rows, *self._mixture).logsumexp(1)

        return in_chunks(mixture, values, _DRAWS // 8) - math.log(_POPULATIONS)

    def link(self, effects: Tensor) -> Tensor:
        return effects.clamp(-300, 300).exp() if self._log else effects

    def moments(self, shared: Mapping[str, Tensor], like: Tensor) -> tuple[Tensor, Tensor]:
        median, spread = (shared[key] for key in self.population)
        return median.log() if self._log else median, spread

    def conditional_log_prob(self, values: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
        effects = values.log() if self._log else values
        log_prob = normal_log_prob(effects, centre, spread.square()) - self._log * effects
        return log_prob.nan_to_num(-math.inf, -math.inf, -math.inf)


class Hierarchy(Factor):
    """The prior `parts` of a study with these `experiments`, as a factor over all D parameters.

    The shared parameters come first, and then each varying one for all E experiments.

    Attributes:
        own: the marginal prior of the d parameters that one experiment's simulation takes.
        shared: the prior of φ; None if there is no shared parameter to infer.
        varying: the names of the V varying parameters.
        independent: those of them that have no population.
        columns: (E, d), where each experiment's own parameters lie among all D.
    """

    def __init__(self, parts: Mapping[str, Any], experiments: Sequence[str]) -> None:
        effects: dict[str, _Effect] = {
            name: (_Independent if part.spread is None else _Pooled)(name, part)
            for name, part in parts.items()
            if isinstance(part, Varying)
        }
        self.own = Prior(dict(parts) | effects)
        self.varying, self._effects = list(effects), list(effects.values())
        self.independent = [name for name, effect in effects.items() if not effect.population]
        shared: dict[str, Any] = {}
        for name, part in parts.items():
            shared |= effects[name].population if name in effects else {name: part}
        self._fixed = {k: float(v) for k, v in shared.items() if isinstance(v, Real)}
        free = len(self.own.names) > len(effects) or any(
            key not in self._fixed for effect in self._effects for key in effect.population
        )
        self.shared = Prior(shared) if free else None

        common = None if self.shared is None else PriorFactor(self.shared)
        self._shared_names = [] if common is None else common.names
        each = {name: [f"{name}[{key}]" for key in experiments] for name in effects}
        self.names = [*self._shared_names, *(entry for own in each.values() for entry in own)]
        self.discrete = [] if common is None else list(common.discrete)
        self.discrete += [effect.discrete[0] for effect in self._effects for _ in experiments]
        self.simplices = [] if common is None else common.simplices
        self.periodic = () if common is None else common.periodic
        self.atoms = {} if common is None else dict(common.atoms)
        for name, effect in effects.items():
            self.atoms |= dict.fromkeys(each[name], effect.atoms[name]) if effect.atoms else {}
        fixed = {**self.own.fixed, **({} if self.shared is None else self.shared.fixed)}
        self.signature = Signature([*self.names, *fixed], fixed, self.own.signature.arrays)
        self._order = [
            len(self._shared_names) + self.varying.index(name)
            if name in effects
            else self._shared_names.index(name)
            for name in self.own.names
        ]
        place = {name: i for i, name in enumerate(self.names)}
        self.columns = torch.tensor(
            [
                [place[each[name][e] if name in each else name] for name in self.own.names]
                for e in range(len(experiments))
            ]
        )

    @property
    def shape(self) -> tuple[int, int]:
        """E and V."""
        return len(self.columns), len(self.varying)

    def moments(self, shared: Tensor) -> tuple[Tensor, Tensor]:
        """μ and ω, each (n, 1, V), at the `shared` parameters (n, S)."""
        like = shared.new_zeros(len(shared))
        values = {name: like + value for name, value in self._fixed.items()}
        values |= dict(zip(self._shared_names, shared.T))
        centres, spreads = zip(*(effect.moments(values, like) for effect in self._effects))
        return torch.stack(centres, 1)[:, None], torch.stack(spreads, 1)[:, None]

    def own_parameters(self, shared: Tensor, effects: Tensor) -> Tensor:
        """The parameters (n, m, d) of any m experiments, from `shared` (n, S) and η (n, m, V)."""
        values = [effect.link(effects[..., j, None]) for j, effect in enumerate(self._effects)]
        both = torch.cat([shared[:, None].expand(-1, effects.shape[1], -1), *values], 2)
        return both[..., self._order]

    def joined(self, shared: Tensor, effects: Tensor) -> Tensor:
        """All the parameters (n, D), from the `shared` ones (n, S) and η (n, E, V)."""
        values = (effect.link(effects[..., j]) for j, effect in enumerate(self._effects))
        return torch.cat([shared, *values], 1)

    def new_experiment(self, theta: Tensor, generator: Generator) -> Tensor:
        """The parameters (n, d) of a further experiment, given all the others' `theta` (n, D)."""
        shared = theta[:, : len(self._shared_names)]
        centre, spread = self.moments(shared)
        effects = centre + spread * normal(*centre.shape, generator=generator)
        return self.own_parameters(shared, effects)[:, 0]

    def sample(self, n: int, generator: Generator) -> Tensor:
        """Draws (n, D)."""
        shared = uniform(n, 0, generator=generator)
        shared = shared if self.shared is None else self.shared.draw(n, generator)
        centre, spread = self.moments(shared)
        return self.joined(shared, centre + spread * normal(n, *self.shape, generator=generator))

    def log_prob(self, values: Tensor) -> Tensor:
        """The log density (n,) of `values` (n, D)."""
        shared, each = values.tensor_split([len(self._shared_names)], 1)
        centre, spread = self.moments(shared)
        total = values.new_zeros(len(values))
        for j, own in enumerate(each.tensor_split(len(self._effects), 1)):
            terms = self._effects[j].conditional_log_prob(own, centre[..., j], spread[..., j])
            total = total + terms.sum(1)
        return total if self.shared is None else total + self.shared.log_prob(shared)


class HierarchicalPrior(Prior):
    """The prior of all of a `hierarchy`'s parameters, however many they are."""

    most_parameters = math.inf

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy = hierarchy
        super().__init__(hierarchy)

    def _quantiles(self) -> Tensor:
        hierarchy = self.hierarchy
        columns = [hierarchy.own.names.index(name) for name in hierarchy.varying]
        each = hierarchy.own.quantiles[:, columns].repeat_interleave(hierarchy.shape[0], 1)
        shared = each[:, :0] if hierarchy.shared is None else hierarchy.shared.quantiles
        return torch.cat([shared, each], 1)


def _one_parameter(name: str, distribution: Any) -> Prior:
    if isinstance(distribution, Real | Varying):
        raise TypeError(f"Varying needs a distribution for {name!r}; got {distribution!r}.")
    prior = Prior({name: distribution})
    if prior.names != [name]:
        raise ValueError(
            f"Varying takes the distribution of a single number, but {name!r} has "
            f"{len(prior.names)} entries. Give each its own name."
        )
    return prior
